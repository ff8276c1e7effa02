//! Origins and clients that bend the protocol and mean no harm.

use std::io::{Read, Write};
use std::net::TcpListener;

use crate::kit::*;

#[test]
fn a_head_is_mended_if_its_framing_is_not_in_doubt_and_its_connection_is_not_used_again() {
    let (sized, chunks) = ("Content-Length: 2\r\n\r\nok", "\r\n2\r\nok\r\n0\r\n\r\n");
    for odd in [
        format!("HTTP/1.1 200 OK\r\nX-Frame-Options : DENY\r\n{sized}"),
        format!("HTTP/1.1  200.1 OK\r\njunk\r\nX-Frame-Options:\r\n DENY\r\n{sized}"),
        format!("HTTP/1.1 200 OK\r\nX-Frame-Options: DENY\r\nTransfer-Encoding: chunked, chunked\r\n{chunks}"),
        format!(
            "HTTP/1.1 200 OK\r\nX-Frame-Options: DENY\r\nTransfer-Encoding: chunked\r\nContent-Length: 9\r\n{chunks}"
        ),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy =
            Setup::new().file("remap.config", format!("map / http://{}/", listener.local_addr().unwrap())).start();
        let (mut client, mut origin) = (proxy.begin(get("/")), Connection::over(listener.accept().unwrap().0));

        origin.any_head();
        origin.write(&odd);

        let reply = client.reply();
        assert!(reply.status == 200 && reply.whole && reply.body == "ok", "{odd}");
        assert!(reply.field("X-Frame-Options").unwrap() == "DENY" && origin.closes(), "{odd}");
    }
}

#[test]
fn a_line_that_cannot_be_read_keeps_a_response_out_of_the_cache_only_if_it_may_have_meant_to() {
    for (line, is_stored) in [("junk", true), ("Cache-Control private", false)] {
        let head = format!("HTTP/1.1 200 OK\r\n{line}\r\nCache-Control: max-age=60\r\nContent-Length: 0\r\n\r\n");
        let origin = Origin::always(raw(head));
        let proxy = Proxy::before(&origin).start();

        assert_eq!((proxy.get("/").status, proxy.get("/").is_hit()), (200, is_stored));
    }
}

/// Sends `answer` on each connection as soon as it has a head, and then reads to the end.
fn hasty_origin(answer: String) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let rule = format!("map / http://{}/", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let _ = stream.read(&mut [0; 4096]).and_then(|_| stream.write_all(answer.as_bytes()));
            std::thread::spawn(move || std::io::copy(&mut stream, &mut std::io::sink()));
        }
    });
    rule
}

#[test]
fn a_client_that_reads_only_when_it_has_sent_everything_gets_the_early_answer() {
    let rule = hasty_origin("HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno".into());
    let proxy = Setup::new().file("remap.config", rule).start();

    let reply = proxy.send(request("POST", "/").body(vec![0; 60 * MIB]));

    assert!(reply.status == 413 && reply.body == "no");
}

#[test]
fn curl_ends_when_its_upload_over_http_2_is_refused() {
    if !installed("curl") {
        return;
    }
    for body in ["", "no"] {
        let rule = hasty_origin(format!("HTTP/1.1 413 Too Large\r\nContent-Length: {}\r\n\r\n{body}", body.len()));
        let proxy = Setup::new().file("remap.config", rule).file("body", vec![b'x'; 3 * MIB]).tls().start();
        let (upload, url) =
            (format!("@{}", proxy.setup().path("body").display()), format!("https://{}/", proxy.address));

        for _ in 0..8 {
            let options = ["-sk", "--noproxy", "*", "--http2", "-m", "20", "-w", "%{http_code}", "-d", &upload, &url];
            assert_eq!(Said::by(tool("curl").args(options)).success(), format!("{body}413"));
        }
    }
}

#[test]
fn a_small_chunked_body_follows_a_redirect_that_comes_before_its_end() {
    let target = Origin::serve(|seen| reply(200).body(seen.body.clone()));
    let answer =
        format!("HTTP/1.1 307 Moved\r\nLocation: {}/\r\nContent-Length: 0\r\n\r\n", target.url().trim_end_matches('/'));
    let setup = Setup::new().file("remap.config", hasty_origin(answer)).record("http.number_of_redirections", 1);
    let proxy = setup.record("http.redirect.actions", "default:follow").start();
    let post = |rest: &str| {
        let mut client = proxy.connect();
        client.write("POST / HTTP/1.1\r\nHost: site.test\r\nTransfer-Encoding: chunked\r\n\r\n3\r\none\r\n");
        proxy.settle();
        client.write(format!("{:x}\r\n{rest}\r\n0\r\n\r\n", rest.len())).reply()
    };

    assert_eq!(post(" two").body, "one two");
    assert_eq!(post(&"x".repeat(5000)).status, 307);
}
