//! nginx, another ringroad, and gRPC's own client and server.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use super::*;

/// Serves `/file`, `/protocol` and `/put/`, with TLS on the port that is returned.
fn nginx(options: &str, more: &str, file: &[u8]) -> (Peer, std::net::SocketAddr) {
    let (setup, address) = (Setup::new().file("origin.pem", AUTHORITY.issue("origin.test").combined()), own_address());
    let pem = setup.path("origin.pem").display().to_string();
    let server = format!(
        "listen {address} {options} http2; ssl_certificate {pem}; ssl_certificate_key {pem}; {more} \
         location /protocol {{ return 200 $server_protocol; }} location /file {{ expires 60s; }} \
         location /put/ {{ dav_methods PUT; create_full_put_path on; client_max_body_size 0; }}"
    );
    (Peer::nginx(setup.file("file", file), &server), address)
}

fn before_nginx(scheme: &str, address: std::net::SocketAddr) -> Setup {
    (offering().cores(2).file("hosts", format!("{} origin.test", address.ip())))
        .file("remap.config", format!("map / {scheme}://origin.test:{}/\n", address.port()))
        .record("http2.prior_knowledge_out", 1)
}

#[test]
fn nginx_serves_files_ranges_and_uploads_with_and_without_tls() {
    if !installed("nginx") {
        return;
    }
    let file = noise(1, 9 * MIB);
    for (scheme, options) in [("https", "ssl"), ("http", "")] {
        let (_nginx, address) = nginx(options, "", &file);
        let proxy = before_nginx(scheme, address).start();

        assert_eq!(proxy.get("/protocol").body, "HTTP/2.0");
        assert!(proxy.send(get("/file").bytes_at(5 * MIB, 5 * MIB + 9)).body == file[5 * MIB..][..10]);
        assert!(proxy.get_together(4, "/file").iter().all(|reply| reply.body == file));
        assert!(proxy.is_cached("/file"));
        assert_eq!(proxy.send(request("PUT", "/put/copy").body(file.clone())).status, 201);
        assert!(proxy.get("/put/copy").body == file);
    }
}

#[test]
fn no_request_is_lost_to_an_nginx_that_keeps_ending_its_connections() {
    if !installed("nginx") {
        return;
    }
    let (_nginx, address) = nginx("ssl", "keepalive_requests 7;", b"");
    let (setup, admin) = before_nginx("https", address).with_admin();
    let proxy = setup.start();

    for round in 0..10 {
        let put = |number| request("PUT", &format!("/put/{round}-{number}")).body(noise(number, 3000));
        let clients = Vec::from_iter((0..30).map(|number| proxy.begin(put(number))));
        for mut client in clients {
            let reply = client.reply();
            assert_eq!(reply.status, 201, "{:?}", reply.body);
        }
        assert!(proxy.get(&format!("/put/{round}-29")).body == noise(29, 3000));
    }
    assert!(Metrics::at(admin).count("ringroad.http2.server_streams_refused") > 0);
}

#[test]
fn another_ringroad_is_a_parent_over_tls() {
    let origin = Origin::always(reply(200).max_age(60).body(noise(1, MIB)));
    let rule = format!("map https://site.test/ {}/\n", origin.url());
    let parent = Setup::new().tls().file("remap.config", rule).logging("%<cqpv> %<cquuc>").start();
    let edge = (offering().file("remap.config", "map / https://site.test/\n"))
        .file("parent.config", format!("dest_domain=. parent=\"{}\" go_direct=false\n", parent.address))
        .record("http.parent_proxy.self_detect", 0)
        .start();

    assert!(edge.get("/object").body == noise(1, MIB));

    assert_eq!(lines_of(&parent.setup().path("state/access.log"), 1), ["http/2 https://site.test/object"]);
}

#[test]
fn grpc_works_end_to_end_with_the_default_limits() {
    for scheme in ["https", "http"] {
        let Some((mut server, mut client)) = python("rpc.py", "grpc").zip(python("rpc.py", "grpc")) else { return };
        let setup = offering().tls().cores(2).file("origin.pem", AUTHORITY.issue("origin.test").combined());
        server.arg("serve").args((scheme == "https").then(|| setup.path("origin.pem")));
        // It ends when its input does.
        let mut server = server.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let port = BufReader::new(server.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let rule = format!("map https://site.test/ {scheme}://origin.test:{port}/\n");
        let (setup, admin) = setup.file("remap.config", rule).record("http2.prior_knowledge_out", 1).with_admin();
        let proxy = setup.start();

        let said = Said::by(client.args(["call", &proxy.address.to_string()]).arg(proxy.setup().path("ca.pem")));

        drop(server.stdin.take());
        server.wait().unwrap();
        let expected = [
            "unary: hello, with the trailers [('checked-bin', b'\\x00\\xff'), ('token', 'Bearer t')]",
            "large: True",
            "failure: NOT_FOUND no such thing",
            "failure after messages: 2 ABORTED",
            "unknown method: UNIMPLEMENTED",
            "client stream: 3000000",
            "server stream: 2000",
            "slow reader: 5000",
            "conversation: 500",
            "together: 300",
            "cancelled at the server: 2",
        ];
        assert_eq!(said.success().lines().collect::<Vec<_>>(), expected);
        Metrics::at(admin).assert(&[("http2.connection_errors", 0), ("ringroad.http2.server_connection_errors", 0)]);
    }
}
