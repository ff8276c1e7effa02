//! Clients and origins that misbehave.

use std::net::TcpListener;

use crate::kit::*;

#[test]
fn a_malformed_or_ambiguous_request_gets_a_4xx_and_a_close_and_is_never_forwarded() {
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).start();
    let post = |fields: &str| format!("POST / HTTP/1.1\r\nHost: a\r\n{fields}\r\n\r\n0\r\n\r\n");

    for head in [
        "nonsense\r\n\r\n".into(),
        "GET / HTTP/2.0\r\nHost: a\r\n\r\n".into(),
        "GET / HTTP/1.1\r\n\r\n".into(),
        "GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n".into(),
        "GET / HTTP/1.1\r\nHost: a b\r\n\r\n".into(),
        "GET /a b HTTP/1.1\r\nHost: a\r\n\r\n".into(),
        "GET http://user@a/ HTTP/1.1\r\nHost: a\r\n\r\n".into(),
        post("Content-Length: 5\r\nContent-Length: 6"),
        "GET / HTTP/1.1\r\nHost: a\r\nHost: a\r\n\r\n".into(),
        "GET / HTTP/1.1\r\nHost : a\r\n\r\n".into(),
        "GET / HTTP/1.1\r\n Host: a\r\n\r\n".into(),
        "GET http://a/ HTTP/1.1\r\n\r\n".into(),
        "GET /a\0b HTTP/1.1\r\nHost: a\r\n\r\n".into(),
        "GET /a\rb HTTP/1.1\r\nHost: a\r\n\r\n".into(),
        "POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n".into(),
        post("Content-Length: 5, 6"),
        post("Content-Length: -5"),
        post("Content-Length: 0x5"),
        post("Content-Length: 18446744073709551621"),
        post("Content-Length: "),
        post("Content-Length\t: 5"),
        post("Transfer-Encoding: chunked\r\nContent-Length: 5"),
        post("Transfer-Encoding: chunked\r\nTransfer-Encoding: identity"),
        post("Transfer-Encoding: chunked, chunked"),
        post("Transfer-Encoding: xchunked"),
        post("Transfer-Encoding: \x0bchunked"),
        post("Content-Length: +5"),
        post("Content-Length: 99999999999999999999"),
        post("Content-Length: 5\r\nTransfer-Encoding: chunked"),
        post("Transfer-Encoding: chunked, gzip"),
        post("Transfer-Encoding : chunked"),
        post("X: a\0b"),
        post("X: a\rb"),
        post("X: a\r\n folded"),
    ] {
        let mut connection = proxy.connect();
        assert_eq!(connection.write(&head).reply().status, 400, "{head:?}");
        assert!(connection.closes(), "{head:?}");
    }
    assert_eq!(origin.connections(), 0);
}

#[test]
fn heads_and_bodies_beyond_the_limits_are_refused() {
    let origin =
        Origin::serve(|seen| reply(200).field("X-Long", "x".repeat(if seen.target() == "/long" { 3000 } else { 1 })));
    let limits = [
        ("request_line_max_size", 100),
        ("header_field_max_size", 1500),
        ("request_header_max_size", 2000),
        ("response_header_max_size", 1000),
        ("max_post_size", 10),
    ];
    let proxy = limits
        .iter()
        .fold(Proxy::before(&origin), |setup, (name, limit)| setup.record(&format!("http.{name}"), limit))
        .start();
    let text = |len| "x".repeat(len);

    assert_eq!(proxy.get(&format!("/{}", text(200))).status, 414);
    assert_eq!(proxy.send(get("/").field("X", text(1600))).status, 431);
    assert_eq!(proxy.send(get("/").field("X", text(1200)).field("Y", text(1200))).status, 431);
    assert_eq!(proxy.connect().write(format!("GET / HTTP/1.1\r\nX: {}", text(MIB))).reply().status, 431);
    assert_eq!(proxy.send(request("PUT", "/").body(text(MIB))).status, 413);
    let mut chunked = proxy.begin(request("PUT", "/").field("Transfer-Encoding", "chunked"));
    assert_eq!(chunked.write(format!("b\r\n{}\r\n0\r\n\r\n", text(11))).reply().status, 413);
    assert_eq!(origin.requests(), 0);
    assert_eq!(proxy.get("/long").status, 502);
    assert_eq!(proxy.send(request("PUT", "/").field("X", text(1200)).body(text(10))).status, 200);
}

#[test]
fn an_origin_that_is_down_gets_a_502_and_one_that_is_silent_a_504() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let rules =
        format!("map /down/ http://{}/\nmap /silent/ http://{}/\n", own_address(), silent.local_addr().unwrap());
    let proxy = Setup::new().file("remap.config", rules).record("http.transaction_no_activity_timeout_out", 1).start();
    let mut connection = proxy.connect();

    assert_eq!(connection.send(get("/down/")).status, 502);
    assert_eq!(connection.send(get("/silent/")).status, 504);
    assert_eq!(connection.send(request("POST", "/silent/").body("x")).status, 504);
}

#[test]
fn a_response_that_breaks_off_or_is_out_of_turn_gets_a_502() {
    for head in [
        "garbage\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-",
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: x\r\n\r\n",
        &"HTTP/1.1 102 Processing\r\n\r\n".repeat(100),
    ] {
        let origin = Origin::always(raw(head));
        assert_eq!(Proxy::before(&origin).cores(1).start().get("/").status, 502, "{head:?}");
    }
}

#[test]
fn bytes_after_a_response_never_answer_the_next_request() {
    let two = "HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\noneHTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 6\r\n\r\npoison";
    let origin = Origin::script([reply(200).preceded_by(two), reply(200).body("two")]);
    let proxy = Proxy::before(&origin).cores(1).start();

    assert_eq!(proxy.get("/a").body, "one");
    assert_eq!(proxy.get("/b").body, "two");
}

#[test]
fn a_truncated_body_is_never_stored_and_never_looks_complete() {
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).start();

    for (len, control) in [(100, "max-age=60"), (3 * MIB, "max-age=60"), (100, "no-store"), (3 * MIB, "no-store")] {
        let script = reply(200).control(control).body(noise(1, len)).cut_after(len - 1);
        for (script, request) in [
            (script.clone(), get("/")),
            (script.clone().tag("v1"), get("/")),
            (script.clone().chunked(), get("/")),
            (script.chunked(), get("/").http_1_0()),
        ] {
            origin.switch_to(script);
            let reply = proxy.send(request);
            assert!(!reply.whole || reply.status == 502, "{len} {control} {reply:?}");
            assert!(!proxy.is_cached("/"));
        }
    }
}

#[test]
fn a_pooled_connection_that_dies_is_retried_only_when_that_is_safe() {
    let origin = Origin::script([reply(200), hang_up_before_head(), reply(200).body("again"), hang_up_before_head()]);
    let proxy = Proxy::before(&origin).cores(1).start();

    proxy.get("/first");
    assert_eq!(proxy.get("/second").body, "again");
    assert_eq!(proxy.send(request("POST", "/third").body("once")).status, 502);
    assert_eq!(origin.requests(), 4);
}

#[test]
fn an_origin_may_answer_before_it_has_read_the_upload() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let proxy =
        Setup::new().file("remap.config", format!("map / http://{}/\n", listener.local_addr().unwrap())).start();

    let mut connection = proxy.begin(request("PUT", "/").field("Content-Length", 1000));
    let mut origin = Connection::over(listener.accept().unwrap().0);
    origin.any_head();
    origin.write("HTTP/1.1 403 No\r\nContent-Length: 0\r\n\r\n");

    assert_eq!(connection.reply().status, 403);
    assert!(connection.closes() && origin.closes());
}

#[test]
fn clients_that_stall_are_let_go() {
    let origin = Origin::always(reply(200));
    let timeouts = [
        "accept_no_activity_timeout",
        "keep_alive_no_activity_timeout_in",
        "transaction_no_activity_timeout_in",
        "keep_alive_no_activity_timeout_out",
    ];
    let proxy =
        timeouts.iter().fold(Proxy::before(&origin), |setup, name| setup.record(&format!("http.{name}"), 1)).start();

    let (mut mute, mut idle, mut in_head) = (proxy.connect(), proxy.begin(get("/")), proxy.connect());
    let mut in_body = proxy.begin(request("PUT", "/").field("Content-Length", 5));
    in_head.write("GET / HT");

    assert_eq!([idle.reply().status, in_head.reply().status, in_body.reply().status], [200, 408, 408]);
    assert!(mute.closes() && idle.closes() && in_head.closes() && in_body.closes());
    eventually("the pool closes its idle connections", || origin.open_connections() == 0);
}

#[test]
fn a_client_that_never_reads_is_let_go_with_its_origin_connection() {
    let origin = Origin::always(reply(200).body(noise(1, MIB)).repeated(1000));
    let proxy = Proxy::before(&origin).record("http.transaction_no_activity_timeout_in", 1).start();

    let mut connection = proxy.begin(get("/"));
    let head = connection.head();

    eventually("the origin is let go", || origin.open_connections() == 0);
    assert!(!connection.finish(head).whole);
}

#[test]
fn the_active_timeouts_end_an_exchange_that_drags_on() {
    for record in ["http.transaction_active_timeout_in", "http.transaction_active_timeout_out"] {
        let gate = Gate::new();
        let origin = Origin::always(reply(200).body("slow body").paused_after(4, &gate));
        let setup = Proxy::before(&origin).record("http.transaction_no_activity_timeout_out", 0);
        let proxy = setup.record(record, 1).start();

        assert!(!proxy.get("/").whole);
        gate.open();
    }
}

#[test]
fn connections_beyond_the_limits_are_turned_away_until_there_is_room() {
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).record("net.max_connections_in", 2).start();
    let mut held = [proxy.connect(), proxy.connect()];
    held.iter_mut().for_each(|connection| _ = connection.send(get("/")));

    assert!(proxy.begin(get("/")).closes());
    drop(held);
    eventually("there is room again", || !proxy.begin(get("/")).closes());

    let throttled = Proxy::before(&origin).record("net.connections_throttle", 1).start();
    assert_eq!(throttled.get("/").status, 503);
}

#[test]
fn the_access_rules_hold_for_clients_and_for_origins() {
    let origin = Origin::always(reply(200).max_age(60));
    let rules = "ip_allow:
  - { apply: in, ip_addrs: 127.0.0.2, action: deny }
  - { apply: in, ip_addrs: 127.0.0.3, action: allow, methods: [HEAD] }
  - { apply: in, ip_addrs: 0/0, action: allow }
  - { apply: out, ip_addrs: 127.0.0.1, action: deny, methods: [DELETE] }
";
    let proxy = Proxy::before(&origin).file("ip_allow.yaml", rules).cores(1).start();
    (0..3).for_each(|_| _ = proxy.get("/"));

    assert!(Connection::from("127.0.0.2", proxy.address).start(&get("/")).closes());
    let mut limited = Connection::from("127.0.0.3", proxy.address);
    assert_eq!(["HEAD", "GET", "PURGE"].map(|method| limited.send(request(method, "/")).status), [200, 403, 403]);
    assert_eq!(proxy.send(request("DELETE", "/")).status, 403);
    assert_eq!(Proxy::before(&origin).record("http.enabled", 0).start().get("/").status, 403);
    assert_eq!(origin.requests(), 1);
}

#[test]
fn a_body_that_ends_with_the_close_looks_cut_if_the_proxy_stops_or_dies() {
    for signal in [rustix::process::Signal::TERM, rustix::process::Signal::KILL] {
        let gate = Gate::new();
        let origin = Origin::always(reply(200).chunked().body("first half, second half").paused_after(10, &gate));
        let proxy = Proxy::before(&origin).start();
        let mut connection = proxy.begin(get("/").http_1_0());
        let head = connection.head();
        connection.read(10);

        proxy.stop_with(signal);

        assert!(!connection.finish(head).whole);
        gate.open();
    }
}
