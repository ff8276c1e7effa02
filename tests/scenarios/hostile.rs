//! Peers that try to be read in two ways, to poison the cache, or to be costly.

use std::net::TcpListener;

use crate::kit::*;

fn bad_chunks() -> Vec<String> {
    let sizes = ["-1", "+1", "0x1", "", " 1", "1 1", "g", "10000000000000001", "ffffffffffffffff"];
    let extensions = ["1;", "1;=a", "1;a=\"b", "1;a\nb", "1;a=\"\r\"", "1;a\0", &format!("1;{}", "a".repeat(4096))];
    let lines = sizes.into_iter().chain(extensions).map(|line| format!("{line}\r\nx\r\n0\r\n\r\n"));
    let ends = ["1\nx\r\n0\r\n\r\n", "1\r\nx\n0\r\n\r\n", "1\r\nxyz0\r\n\r\n", "0\r\nGET /a HTTP/1.1\r\n\r\n"];
    lines.chain(ends.map(String::from)).chain([format!("0\r\n{}\r\n", "A: b\r\n".repeat(3000))]).collect()
}

#[test]
fn a_bad_chunk_gets_a_400_and_the_origin_never_sees_the_upload_end() {
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).start();

    for chunk in bad_chunks() {
        let mut connection = proxy.begin(request("POST", "/").field("Transfer-Encoding", "chunked"));

        assert_eq!(connection.write(format!("3\r\nabc\r\n{chunk}")).reply().status, 400, "{chunk:?}");
        assert!(connection.closes());
    }
    assert_eq!(origin.requests(), 0);
}

#[test]
fn a_response_in_doubt_is_not_passed_for_whole_or_stored_and_its_connection_is_not_kept() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let rule = format!("map / http://{}/\n", listener.local_addr().unwrap());
    let proxy = Setup::new().file("remap.config", rule).cores(1).start();
    let heads = [
        "Content-Length: 5\r\nContent-Length: 6",
        "Content-Length: 5, 6",
        "Content-Length: +5",
        "Content-Length: -5",
        "Content-Length: 18446744073709551621",
        "Transfer-Encoding: chunked, gzip",
        "Content-Length: 5\r\nTransfer-Encoding chunked",
        "Content-Length: 5\r\nContent-Length : 6",
        "Content-Length: 5\r\n 6",
        &format!("{}Content-Length: 5", "A: b\r\n".repeat(512)),
    ];
    let bodies = bad_chunks().into_iter().map(|chunk| format!("Transfer-Encoding: chunked\r\n\r\n{chunk}"));

    for rest in heads.iter().map(|fields| format!("{fields}\r\n\r\n0\r\n\r\n")).chain(bodies) {
        let mut client = proxy.begin(get("/"));
        let mut origin = Connection::over(listener.accept().unwrap().0);
        origin.any_head();
        origin.write(format!("HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\n{rest}"));

        assert!(origin.closes(), "{rest:?}");
        let reply = client.reply();
        assert!(reply.status == 502 || !reply.whole, "{rest:?}");
        assert!(!proxy.is_cached("/"), "{rest:?}");
    }
}

/// The origin's body is what it was asked, so a reply from the cache must equal the one that passes it.
#[test]
fn no_spelling_of_a_url_gets_a_response_that_the_origin_gave_for_another() {
    let echo = |seen: &Seen| format!("{} {}", seen.field("Host").unwrap(), seen.target());
    let origin = Origin::serve(move |seen| reply(200).max_age(600).body(echo(seen)));
    let hosts = "site.test SITE.test site.test. site.test:80 site.test:080 site.test: site.test:443 site.test:81 \
                 site.test:65616 other.test site.test/a site.test?a site.test#a a@site.test site%2etest [::1] [0::1]";
    let targets = "/a /A /%61 //a /./a /b/../a /a? /a?b /a%3Fb /a;b /a#b /a%20POST /a\\b http://site.test/a \
                   https://site.test/a http://site.test:443/a HTTP://other.test/a http://site.test?a http://site.test";
    let pairs = || hosts.split(' ').flat_map(|host| targets.split(' ').map(move |target| (host, target)));
    let rules = format!("map / {0}/\nmap https://site.test/ {0}/secure/\n", origin.url());

    for is_pristine in [0, 1] {
        let start = |caches| {
            let setup = Setup::new().file("remap.config", &rules).record("url_remap.pristine_host_hdr", is_pristine);
            setup.record("http.cache.http", caches).start()
        };
        let (caching, passing, mut hits) = (start(1), start(0), 0);
        for (host, target) in pairs() {
            let [stored, direct] = [&caching, &passing].map(|proxy| proxy.send(get(target).host(host)));

            assert_eq!((stored.status, stored.body.text()), (direct.status, direct.body.text()), "{host} {target}");
            hits += usize::from(stored.status == 200 && stored.is_hit());
        }
        assert!(hits > 50, "{hits}");
    }
}

#[test]
fn many_ranges_never_cost_more_than_the_object() {
    let origin = Origin::always(resource("v1", noise(1, 100 * KIB)).max_age(60));
    let proxy = Proxy::before(&origin).record("http.allow_multi_range", 1).start();
    proxy.get("/");
    let ask = |ranges: Vec<String>| {
        let reply = proxy.send(get("/").range(ranges.join(",")));
        (reply.status, reply.body.len() / KIB)
    };
    let apart = |count| (0..count).map(|number| format!("{0}-{0}", number * 2)).collect();

    assert_eq!(ask(vec!["0-".into(); 64]), (206, 100));
    assert_eq!(ask(vec!["0-".into(); 10_000]), (200, 100));
    assert_eq!(ask(apart(64)).0, 206);
    assert_eq!([65, 8000].map(|count| ask(apart(count))), [(200, 100); 2]);
    assert_eq!(origin.requests(), 1);
}

#[test]
fn a_head_may_have_512_fields() {
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).start();

    let status = |count| proxy.send((1..count).fold(get("/"), |request, _| request.field("A", "b"))).status;

    assert_eq!([512, 513].map(status), [200, 431]);
}

#[test]
fn heads_and_bodies_that_drip_hold_up_nobody_and_end_with_the_active_timeout() {
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).cores(1).record("http.transaction_active_timeout_in", 1).start();
    let starts = ["GET / HTTP/1.1\r\nHost: a\r\nX: ", "PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 1000000\r\n\r\n"];
    let mut slow: Vec<_> = (0..100).map(|_| proxy.connect()).collect();
    slow.iter_mut().zip(starts.iter().cycle()).for_each(|(connection, start)| _ = connection.write(start));
    slow.iter().for_each(|connection| connection.stream().set_nonblocking(true).unwrap());

    eventually("all were let go", || {
        assert_eq!(proxy.get("/other").status, 200);
        let is_waiting = |error: std::io::Error| error.kind() == std::io::ErrorKind::WouldBlock;
        slow.retain_mut(|connection| connection.write("x").stream().peek(&mut [0]).is_err_and(is_waiting));
        slow.is_empty()
    });

    assert!(origin.seen().iter().all(|seen| seen.target() == "/other"));
}

#[test]
fn empty_lines_cannot_keep_a_connection_for_ever() {
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).start();
    let mut connection = proxy.connect();

    assert!((0..100).all(|_| connection.write("\r\n").send(get("/")).status == 200));
    assert!(connection.write("\r\n".repeat(33)).closes());
}
