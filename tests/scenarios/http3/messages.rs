//! Requests and replies, good and bad.

use serde_json::json;

use super::*;

#[test]
fn misses_hits_ranges_and_heads_are_served_counted_and_logged() {
    let Some(mut client) = Quic::new() else { return };
    let page = noise(1, 300 * KIB);
    let origin = Origin::always(resource("page", page.clone()).max_age(60).field("Keep-Alive", "timeout=5"));
    let (setup, admin) = before(&origin).record("http.insert_forwarded", "connection=full").with_admin();
    let proxy = setup.logging("%<cqpv> %<cqssv> %<cssn> %<cqssa> %<pssc> %<pscl>").start();
    client.connect(proxy.address);

    let replies = [(); 4].map(|()| client.get("/page"));
    let part = client.send(json!({"fields": h3("GET", "/page", &[("range", "bytes=1000-1999")])}));
    let head = client.send(json!({"fields": h3("HEAD", "/page", &[])}));
    let same =
        client.send(json!({"fields": h3("GET", "/page", &[("if-none-match", replies[0].field("etag").unwrap())])}));

    assert!(replies.iter().all(|it| it.status() == 200 && it.body.0 == page && it.field("keep-alive").is_none()));
    assert!(!replies[0].is_hit() && replies[3].is_hit() && replies[3].field("age").is_some());
    assert!(part.status() == 206 && part.body.0 == page[1000..2000]);
    assert_eq!((head.status(), head.field("content-length"), head.body.0.len()), (200, Some("307200"), 0));
    assert_eq!((same.status(), origin.requests()), (304, 1));
    assert!(origin.last().field("Forwarded").unwrap().contains("http/1.1-h3-tls/1.3-quic-udp-ipv4"));
    assert!(origin.last().field("Via").unwrap().starts_with("https/3 "));
    assert!(
        lines_of(&proxy.setup().path("state/access.log"), 7).contains(&"http/3 TLSv1.3 site.test h3 206 1000".into())
    );
    Metrics::at(admin).assert(&[("http3.current_client_connections", 1), ("http3.total_client_streams", 7)]);
}

#[test]
fn uploads_and_trailers_pass_in_both_directions() {
    let Some(mut client) = Quic::new() else { return };
    let with_trailers = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nSum: 7\r\n\r\n";
    let (origin, body) = (Origin::script([reply(201), reply(201), raw(with_trailers)]), noise(2, 700 * KIB));
    let proxy = before(&origin).record("http.drop_chunked_trailers", 0).start();
    client.connect(proxy.address);

    let sized = h3("PUT", "/", &[("content-length", "716800")]);
    assert_eq!(client.send(json!({"fields": sized, "body": Quic::hex(&body)})).status(), 201);
    assert!(origin.last().body == body && origin.last().has("Content-Length"));

    // An empty DATA frame and one of an unknown type end nothing.
    let mut stream = client.begin(json!({"fields": h3("POST", "/", &[]), "body": "61", "ends": false}));
    client.ask("raw", json!({"stream": stream["stream"], "bytes": "0000210178"}));
    (stream["body"], stream["trailers"]) = ("62".into(), json!([["sum", "2"]]));
    assert_eq!(client.send(stream).status(), 201);
    assert!(origin.last().body == b"ab" && origin.last().has("Transfer-Encoding"));

    let reply = client.get("/");
    assert_eq!((reply.status(), reply.body.text(), reply.field("sum")), (200, "ok".into(), Some("7")));
}

#[test]
fn a_body_that_is_cut_short_is_reset_and_a_cancelled_request_ends() {
    let Some(mut client) = Quic::new() else { return };
    let (body, gate) = (reply(200).body(noise(3, 100 * KIB)), Gate::new());
    let origin = Origin::script([body.clone().chunked().cut_after(KIB), body.clone().held_at(&gate), body]);
    let (setup, admin) = before(&origin).with_admin();
    let proxy = setup.start();
    client.connect(proxy.address);

    assert_eq!(client.get("/cut").end, INTERNAL_ERROR);
    let stream = client.begin(json!({"fields": h3("GET", "/held", &[])}));
    gate.await_arrivals(1);
    client.ask("cancel", stream);

    eventually("the request ended", || Metrics::at(admin).count("http3.current_client_streams") == 0);
    assert_eq!(client.get("/next").status(), 200);
    gate.open();
}

#[test]
fn malformed_and_oversized_requests_cost_their_stream_alone() {
    let Some(mut client) = Quic::new() else { return };
    let origin = Origin::always(reply(200));
    let proxy = before(&origin).record("http3.max_header_list_size", 2000).start();
    client.connect(proxy.address);

    for field in
        [("connection", "close"), ("transfer-encoding", "chunked"), ("host", "other"), ("x", "a\r\nb: c"), ("Up", "1")]
    {
        assert_eq!(client.send(json!({"fields": h3("GET", "/", &[field])})).end, MESSAGE_ERROR, "{field:?}");
    }
    let longer_than_told = json!({"fields": h3("POST", "/", &[("content-length", "1")]), "body": "6162"});
    assert_eq!(client.send(longer_than_told).end, MESSAGE_ERROR);
    assert_eq!(client.send(json!({"fields": h3("GET", "/", &[("x", &"y".repeat(2000))])})).status(), 431);
    let endless_head = client.ask("raw", json!({"bytes": "01ffffffffffffffff"}));
    assert_eq!(client.reply(&endless_head).end, EXCESSIVE_LOAD);

    assert_eq!((client.get("/").status(), origin.requests()), (200, 1));
    set(&proxy, &["http3.max_header_list_size INT 3000"]);
    client.connect(proxy.address);
    assert_eq!(client.send(json!({"fields": h3("GET", "/", &[("x", &"y".repeat(2000))])})).status(), 200);
}

#[test]
fn floods_and_broken_frames_end_the_connection() {
    let Some(mut client) = Quic::new() else { return };
    let origin = Origin::always(reply(200));
    let proxy = before(&origin).record("http3.max_header_list_size", 2000).start();

    client.connect(proxy.address);
    client.ask("raw", json!({"bytes": "010500", "ends": true}));
    assert_eq!(client.closing_code(), FRAME_ERROR);

    client.connect(proxy.address);
    (0..9).for_each(|_| _ = client.ask("raw", json!({"bytes": format!("018000ffff{}", "00".repeat(60_000))})));
    assert_eq!(client.closing_code(), EXCESSIVE_LOAD);

    client.connect(proxy.address);
    (0..1001).for_each(|_| _ = client.ask("raw", json!({"bytes": "", "ends": true})));
    assert_eq!(client.closing_code(), EXCESSIVE_LOAD);

    set(&proxy, &["http3.max_settings INT 1"]);
    client.connect_with(proxy.address, json!({}));
    assert_eq!(client.closing_code(), EXCESSIVE_LOAD);
    assert_eq!(origin.requests(), 0);
}

#[test]
fn each_breach_of_the_protocol_ends_the_connection_with_its_own_code() {
    let Some(mut client) = Quic::new() else { return };
    let origin = Origin::always(reply(200));
    let proxy = before(&origin).start();
    // The client's control stream is 2, and its encoder's is 6.
    for (breach, raw, code) in [
        ("data before headers", json!({"bytes": "000161"}), 0x105),
        ("settings on a request", json!({"bytes": "0400"}), 0x105),
        ("a field of a dynamic table", json!({"bytes": "0103000080"}), 0x200),
        ("a second control stream", json!({"one_way": true, "bytes": "00"}), 0x103),
        ("a push", json!({"one_way": true, "bytes": "01"}), 0x103),
        ("data on the control stream", json!({"stream": 2, "bytes": "0000"}), 0x105),
        ("settings again", json!({"stream": 2, "bytes": "0400"}), 0x105),
        ("a push is cancelled", json!({"stream": 2, "bytes": "030100"}), 0x108),
        ("a GOAWAY with two IDs", json!({"stream": 2, "bytes": "07020000"}), FRAME_ERROR),
        ("the control stream ends", json!({"stream": 2, "bytes": "", "ends": true}), 0x104),
        ("a dynamic table", json!({"stream": 6, "bytes": "3fe101"}), 0x201),
    ] {
        client.connect(proxy.address);
        client.ask("raw", raw);
        assert_eq!(client.closing_code(), code, "{breach}");
    }

    client.connect(proxy.address);
    client.ask("raw", json!({"one_way": true, "bytes": "21aabb"}));
    client.ask("raw", json!({"stream": 2, "bytes": "2101aa"}));
    assert_eq!(
        client.send(json!({"fields": h3("GET", "/", &[(":path", "/once"), (":path", "/again")])})).end,
        MESSAGE_ERROR
    );
    assert_eq!((client.get("/").status(), origin.requests()), (200, 1));
}

#[test]
fn tls_replies_name_the_quic_port_unless_the_origin_or_a_plugin_has_spoken() {
    let origin = Origin::serve(|seen| match seen.target() {
        "/own" => reply(200).max_age(60).field("Alt-Svc", "clear"),
        _ => reply(200).max_age(60),
    });
    let (setup, plain, url) = (before(&origin), own_address(), origin.url());
    let (ip, port) = (setup.address.ip(), setup.address.port());
    let ports = format!("{port}:ssl:ip-in={ip} {port}:quic:ip-in={ip} {}:ip-in={}", plain.port(), plain.ip());
    let rules = format!(
        "map https://site.test/set {url}/set @plugin=header_rewrite.so @pparam=set.conf\n\
         map https://site.test/ {url}/\nmap / {url}/\n"
    );
    let setup = setup.file("set.conf", "cond %{SEND_RESPONSE_HDR_HOOK}\nset-header Alt-Svc other\n");
    let proxy = setup.record("http.server_ports", ports).file("remap.config", rules).start();

    let mut connection = proxy.connect_securely();
    for (path, expected) in [("/", &*format!("h3=\":{port}\"; ma=3600")), ("/own", "clear"), ("/set", "other")] {
        for _ in 0..4 {
            assert_eq!(connection.send(get(path).host("site.test")).field("Alt-Svc").unwrap(), expected);
        }
    }
    assert!(!Connection::to(plain).send(get("/")).has("Alt-Svc"));
}

#[test]
fn connect_opens_a_tunnel_whose_head_names_no_alternative() {
    let Some(mut client) = Quic::new() else { return };
    let origin = Origin::always(reply(200).body("far").then_close());
    let setup = before(&origin).record("url_remap.remap_required", 0);
    let proxy = setup.record("http.connect_ports", format!("{0} {0}", origin.address.port())).start();
    client.connect(proxy.address);

    let fields = json!([[":method", "CONNECT"], [":authority", origin.address.to_string()]]);
    let mut stream = client.begin(json!({"fields": fields, "ends": false}));
    client.ask("head", stream.clone());
    stream["body"] = Quic::hex(b"GET / HTTP/1.1\r\nHost: far\r\n\r\n").into();
    let reply = client.send(stream);

    assert_eq!((reply.status(), reply.field("alt-svc")), (200, None));
    assert!(reply.body.text().ends_with("\r\n\r\nfar"), "{reply:?}");
}
