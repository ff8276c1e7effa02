//! What crosses between HTTP/2 and HTTP/1.1, and what must not.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::thread;

use super::before;
use crate::kit::h2::*;
use crate::kit::*;

#[test]
fn a_hit_has_the_fields_of_its_miss_and_neither_has_those_of_the_origins_connection() {
    let hop =
        [("Connection", "X-Hop"), ("X-Hop", "1"), ("Keep-Alive", "5"), ("Upgrade", "x"), ("Proxy-Connection", "x")];
    let script = reply(200).max_age(60).field("X-Mixed", "Case").field("Server", "theirs").body("hello").chunked();
    let origin = Origin::always(hop.iter().fold(script, |script, (name, value)| script.field(name, value)));
    let proxy = before(&origin).start();
    let mut client = Frames::to(proxy.address);

    let miss = client.get("/page");
    eventually("it was a hit", || client.get("/page").field("cache-status").unwrap().contains("; hit"));
    let (hit, head) = (client.get("/page"), client.ask("HEAD", "/page", &[]));
    let head = client.finish(head);

    assert!(miss.is_whole(200, "hello") && hit.is_whole(200, "hello") && head.is_whole(200, ""));
    for exchange in [&miss, &hit, &head] {
        let mut names: Vec<_> = exchange.blocks[0].iter().map(|field| &*field.0).collect();
        names.retain(|name| !["age", "content-length"].contains(name));
        assert_eq!(names, [":status", "cache-control", "x-mixed", "date", "server", "cache-status"]);
        assert_eq!(exchange.field("x-mixed"), Some("Case"));
    }
    assert_eq!((hit.field("content-length"), head.field("content-length")), (Some("5"), Some("5")));
    assert!(hit.field("age").is_some() && origin.requests() == 1);
}

#[test]
fn the_origin_gets_one_cookie_and_learns_the_protocol() {
    let origin = Origin::always(reply(204));
    let setup = before(&origin).record("http.insert_request_via_str", 4).record("url_remap.pristine_host_hdr", 1);
    let proxy = setup.record("http.insert_forwarded", "host|connection=std|connection=full").start();
    let mut client = Frames::to(proxy.address);

    let stream = client.ask("POST", "/p?q", &[("cookie", "a=1"), ("te", "trailers"), ("cookie", "b=2")]);

    assert!(client.finish(stream).is_whole(204, ""));
    let (seen, field) = (origin.last(), |name| origin.last().field(name).unwrap());
    assert_eq!((&*seen.first_line, seen.has("TE")), ("POST /p?q HTTP/1.1", false));
    assert_eq!([field("Host"), field("Cookie"), field("Content-Length")], ["site.test", "a=1; b=2", "0"]);
    assert_eq!(field("Forwarded"), "host=site.test;connection=https/2;connection=http/1.1-h2-tls/1.3-tcp-ipv4");
    assert!(field("Via").starts_with("https/2 ") && field("Via").ends_with("[http/1.1 h2 tls/1.3 tcp ipv4])"));
}

#[test]
fn a_request_that_would_be_ambiguous_as_http_1_loses_its_stream_alone() {
    let origin = Origin::always(reply(200).body("fine"));
    let proxy = before(&origin).record("http2.stream_error_rate_threshold", "1.0").start();
    let mut client = Frames::to(proxy.address);
    let bad_fields = [
        ("x", "a\r\nb: c"),
        ("x", "a\0"),
        ("x", " a"),
        ("X", "a"),
        ("x: a\r\ny", "b"),
        ("transfer-encoding", "chunked"),
        ("connection", "close"),
        ("te", "gzip"),
        ("host", "other.test"),
        ("content-length", "5"),
        (":path", "/twice"),
    ];
    let bad_lines =
        [("GET /x HTTP/1.1\r\nx:", "/"), ("GET", "/ HTTP/1.1\r\n\r\nGET /x"), ("GET", "http://other.test/")];

    let mut streams = bad_fields.map(|field| client.ask("GET", "/", &[field])).to_vec();
    streams.extend(bad_lines.map(|(method, path)| client.ask(method, path, &[])));

    for stream in streams {
        assert_eq!(client.finish(stream).reset, Some(PROTOCOL_ERROR), "stream {stream}");
    }
    assert!(client.get("/").is_whole(200, "fine"));
    assert_eq!(origin.requests(), 1);
}

#[test]
fn a_scheme_that_does_not_fit_and_a_head_that_is_too_large_get_a_status() {
    let origin = Origin::always(reply(200).field("Long", "v".repeat(40_000)));
    let setup = before(&origin).record("http.request_line_max_size", 100).record("http.header_field_max_size", 50_000);
    let proxy = setup.start();
    let mut client = Frames::to(proxy.address);

    let streams = [
        client.open_with(END_STREAM, &[(":method", "GET"), (":scheme", "http"), (":path", "/"), ("host", "site.test")]),
        client.ask("GET", &"/long".repeat(30), &[]),
        client.begin("PUT", "/", &[("x", &"v".repeat(60_000))]),
        client.ask("GET", "/", &[("x", &"v".repeat(40_000))]),
    ];

    assert_eq!(streams.map(|stream| client.finish(stream).statuses()), [[400], [414], [431], [200]]);
    assert_eq!(client.streams[&streams[3]].field("long").unwrap().len(), 40_000);
    client.until(|client| client.streams[&streams[2]].reset == Some(NO_ERROR));
}

#[test]
fn a_body_that_belies_its_length_never_reaches_the_origin_whole() {
    let origin = Origin::always(reply(200));
    let proxy = before(&origin).start();
    let mut client = Frames::to(proxy.address);

    for (number, (first, second)) in [("123", ""), ("12345", "6")].into_iter().enumerate() {
        let stream = client.begin("POST", "/", &[("content-length", "5")]);
        client.upload(stream, first.as_bytes());
        eventually("the origin was called", || origin.connections() > number);
        client.send(DATA, END_STREAM, stream, second.as_bytes());
        assert_eq!(client.finish(stream).reset, Some(PROTOCOL_ERROR));
    }

    eventually("the origin's connections closed", || origin.open_connections() == 0);
    assert_eq!(origin.requests(), 0);
}

#[test]
fn interim_responses_pass_and_a_client_may_wait_for_100() {
    let origin = Origin::always(reply(200).body("done").preceded_by("HTTP/1.1 103 Hints\r\nLink: </a>\r\n\r\n"));
    let proxy = before(&origin).start();
    let mut client = Frames::to(proxy.address);

    let stream = client.begin("PUT", "/", &[("expect", "100-continue"), ("content-length", "4")]);
    client.until(|client| client.streams[&stream].statuses() == [100]);
    client.send(DATA, END_STREAM, stream, b"body");
    let (exchange, other) = (client.finish(stream), client.ask("GET", "/", &[("expect", "more")]));

    assert_eq!((exchange.statuses(), exchange.field("link")), (vec![100, 103, 200], Some("</a>")));
    assert!(exchange.is_whole(200, "done") && origin.last().body == b"body");
    assert_eq!(client.finish(other).statuses(), [417]);
}

#[test]
fn trailers_pass_both_ways_unless_the_record_drops_them() {
    for (drops, expected_up, expected_down) in [(0, "0\r\nsum: up\r\n\r\n", Some("down")), (1, "0\r\n\r\n", None)] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let rule = format!("map https://site.test/ http://{}/\n", listener.local_addr().unwrap());
        let proxy = Setup::new().tls().file("remap.config", rule).record("http.drop_chunked_trailers", drops).start();
        let mut client = Frames::to(proxy.address);

        let stream = client.begin("POST", "/", &[]);
        client.upload(stream, b"up");
        client.send_fields(stream, END_STREAM, &[("sum", "up"), ("host", "other.test"), ("content-length", "9")]);
        let (mut origin, expected) =
            (Connection::over(listener.accept().unwrap().0), format!("2\r\nup\r\n{expected_up}"));
        let mut got = vec![0; expected.len()];
        assert_eq!(origin.any_head().field("Transfer-Encoding").unwrap(), "chunked");
        origin.input().read_exact(&mut got).unwrap();
        assert_eq!(String::from_utf8(got).unwrap(), expected);

        origin.write(
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\nSum: down\r\nSet-Cookie: a\r\n\r\n",
        );
        let exchange = client.finish(stream);
        assert!(exchange.is_whole(200, "x"));
        assert_eq!((exchange.field("sum"), exchange.field("set-cookie")), (expected_down, None));
    }
}

#[test]
fn a_body_that_the_origin_cuts_is_reset_and_not_ended() {
    let body = reply(200).body(noise(1, 200 * KIB)).cut_after(100 * KIB);
    let origin = Origin::script([body.clone(), body.clone().chunked(), body.chunked().max_age(60)]);
    let proxy = before(&origin).start();
    let mut client = Frames::to(proxy.address);

    for path in ["/counted", "/chunked", "/storable"] {
        let exchange = client.get(path);
        // The cache may learn of the cut before it has sent a head.
        let is_cut = (exchange.reset, exchange.has_ended) == (Some(INTERNAL_ERROR), false);
        assert!(is_cut || exchange.statuses() == [502], "{path}: {:?}", exchange.blocks);
    }
}

#[test]
fn connect_opens_a_tunnel_beside_other_streams() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let target = listener.local_addr().unwrap();
    thread::spawn(move || {
        let (mut socket, mut all) = (listener.accept().unwrap().0, Vec::new());
        socket.write_all(b"hello").and_then(|()| socket.read_to_end(&mut all)).and_then(|_| socket.write_all(&all))
    });
    let origin = Origin::always(reply(200).body("page"));
    let setup = before(&origin).record("url_remap.remap_required", 0);
    let proxy = setup.records_line(&format!("CONFIG proxy.config.http.connect_ports STRING {}", target.port())).start();
    let mut client = Frames::to(proxy.address);

    let tunnel = client.open_with(0, &[(":method", "CONNECT"), (":authority", &target.to_string())]);
    let refused = client.open_with(0, &[(":method", "CONNECT"), (":authority", &origin.address.to_string())]);
    client.until(|client| client.streams[&tunnel].body == b"hello");
    assert!(client.get("/").is_whole(200, "page") && client.finish(refused).statuses() == [403]);
    client.upload(tunnel, &noise(1, MIB));
    client.end(tunnel);

    assert!(client.finish(tunnel).is_whole(200, [b"hello".to_vec(), noise(1, MIB)].concat()));
}
