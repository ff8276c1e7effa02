//! Origins that break the protocol, break off or fall silent.

use super::*;
use crate::kit::h2::*;

type Act = fn(&mut Frames, u32);

#[test]
fn a_body_that_does_not_end_well_is_neither_whole_nor_stored() {
    let endings: [(&str, bool, Act); 9] = [
        ("short", true, |it, stream| it.send(DATA, END_STREAM, stream, b"56")),
        ("short-with-trailers", true, |it, stream| it.send_last_fields(stream, &[("sum", "1")])),
        ("long", true, |it, stream| [&b"5678"[..], b"9"].iter().for_each(|data| it.send(DATA, 0, stream, data))),
        ("full-but-reset", true, |it, stream| {
            it.send(DATA, 0, stream, b"5678");
            it.settle();
            it.reset_with(stream, NO_ERROR);
        }),
        ("reset", false, |it, stream| it.reset_with(stream, NO_ERROR)),
        ("refused", false, |it, stream| it.reset_with(stream, REFUSED_STREAM)),
        ("second-head", false, |it, stream| it.begin_answer(stream, "200", &[])),
        ("bad-trailers", false, |it, stream| it.send_last_fields(stream, &[(":status", "200")])),
        ("closed", false, |it, _| it.connection.wire().announce_end().unwrap()),
    ];
    for control in ["max-age=60", "no-store"] {
        let origin = FrameOrigin::secure();
        let proxy = before(&origin).start();
        let mut server = warmed(&proxy, &origin);
        for (name, has_length, ending) in endings {
            let (path, fields) = (format!("/{name}"), [("cache-control", control), ("content-length", "8")]);
            let mut client = proxy.begin(get(&path));
            let stream = server.request_for(&path);
            server.begin_answer(stream, "200", &fields[..1 + usize::from(has_length)]);
            server.upload(stream, b"1234");
            let head = client.head();

            ending(&mut server, stream);

            assert!(head.status == 200 && !client.finish(head).whole, "{name}");
            assert!(!proxy.is_cached(&path), "{name}");
        }
    }
}

#[test]
fn a_malformed_head_costs_its_own_stream_and_no_other() {
    let origin = FrameOrigin::secure();
    let (setup, admin) = before(&origin).with_admin();
    let proxy = setup.start();
    let (mut patient, mut server) = (proxy.begin(get("/patient")), origin.accept());
    let (ok, huge) = ((":status", "200"), "x".repeat(50 * KIB));
    let heads: [&[(&str, &str)]; 13] = [
        &[("server", "none")],
        &[(":status", "20")],
        &[(":status", "+20")],
        &[(":status", "101")],
        &[ok, ok],
        &[ok, (":path", "/")],
        &[ok, ("Upper", "1")],
        &[ok, ("@hidden", "1")],
        &[ok, ("split", "a\r\nSet-Cookie: b")],
        &[ok, ("transfer-encoding", "chunked")],
        &[ok, ("content-length", "1"), ("content-length", "2")],
        &[ok, ("content-length", "-1")],
        &[ok, ("a", &huge), ("b", &huge), ("c", &huge)],
    ];
    let others: [Act; 3] = [
        |it, stream| it.send_last_fields(stream, &[(":status", "200"), ("content-length", "5")]),
        |it, stream| it.send_last_fields(stream, &[(":status", "103")]),
        |it, stream| (0..17).for_each(|_| it.begin_answer(stream, "103", &[])),
    ];

    for number in 0..heads.len() + others.len() {
        let mut client = proxy.begin(get(&format!("/{number}")));
        let stream = server.request_for(&format!("/{number}"));
        match heads.get(number) {
            Some(head) => server.send_fields(stream, 0, head),
            None => others[number - heads.len()](&mut server, stream),
        }
        assert_eq!(client.reply().status, 502, "{number}");
    }

    server.answer("/patient", &[], "still here");
    assert_eq!(patient.reply().body, "still here");
    assert_eq!(server.streams[&3].reset, Some(PROTOCOL_ERROR));
    assert_eq!(Metrics::at(admin).count("ringroad.http2.server_stream_errors"), 16);
}

#[test]
fn frames_that_break_the_connection_fail_its_requests_and_the_next_one_gets_another() {
    let breaches: [Act; 5] = [
        |it, stream| it.send(HEADERS, END_HEADERS, stream, &[0xff; 20]),
        |it, stream| it.send(DATA, 0, stream, b"before any head"),
        |it, stream| it.send(5, END_HEADERS, stream, &[0, 0, 0, 2]),
        |it, stream| {
            it.send(HEADERS, 0, stream, &[]);
            (0..100).for_each(|_| it.send(CONTINUATION, 0, stream, &block(&[("more", &"x".repeat(16_000))])));
        },
        |it, _| it.send(WINDOW_UPDATE, 0, 0, &[0; 4]),
    ];
    let origin = FrameOrigin::secure();
    let proxy = before(&origin).start();
    for (number, breach) in breaches.into_iter().enumerate() {
        let (mut client, mut server) = (proxy.begin(request("POST", "/").body("x")), origin.accept());
        let stream = server.request_for("/");
        server.settle();

        breach(&mut server, stream);

        assert_eq!(client.reply().status, 502, "{number}");
    }
    warmed(&proxy, &origin);
    eventually("it says why", || proxy.log().contains("has failed: the frames are not valid HTTP/2"));
}

#[test]
fn prior_knowledge_of_an_origin_that_lacks_http_2_is_named_in_the_log() {
    let origin = FrameOrigin::clear();
    let rule = format!("map / http://{}/\n", origin.address);
    let proxy = offering().file("remap.config", rule).record("http2.prior_knowledge_out", 1).start();
    let (mut client, mut old) = (proxy.begin(get("/")), origin.accept_raw());

    old.write("HTTP/1.1 400 Bad Request\r\nContent-Length: 0\r\n\r\n");

    assert_eq!(client.reply().status, 502);
    eventually("it says why", || proxy.log().contains("it does not answer in HTTP/2"));
}

#[test]
fn a_silent_stream_times_out_and_a_silent_connection_gets_no_more_requests() {
    let origin = FrameOrigin::secure();
    let proxy = before(&origin).record("http.transaction_no_activity_timeout_out", 2).start();
    let mut server = warmed(&proxy, &origin);

    let mut stalled = proxy.begin(get("/stalled"));
    let stream = server.request_for("/stalled");
    server.begin_answer(stream, "200", &[STORABLE]);
    server.upload(stream, b"part");
    assert!(!stalled.reply().whole);
    server.until(|it| it.streams[&stream].reset == Some(CANCEL));

    assert_eq!(proxy.get("/unanswered").status, 504);
    warmed(&proxy, &origin);
}

#[test]
fn a_client_may_fall_silent_in_a_conversation_that_its_origin_keeps_open() {
    let origin = FrameOrigin::secure();
    let proxy = securely_before(&origin).record("http.transaction_no_activity_timeout_in", 2).start();
    let mut client = Frames::to(proxy.address);
    let (own, mut server) = (client.begin("POST", "/talk", &[]), origin.accept());
    let stream = server.request_for("/talk");
    server.begin_answer(stream, "200", &[]);
    client.until(|it| !it.streams[&own].blocks.is_empty());

    let unanswered = client.begin("POST", "/later", &[]);
    assert_eq!(client.finish(unanswered).statuses(), [408]);

    server.send(DATA, END_STREAM, stream, b"news");
    assert!(client.finish(own).is_whole(200, "news"));
}

#[test]
fn the_active_timeout_ends_a_stream_and_a_silent_uploader_gets_a_408() {
    let origin = FrameOrigin::secure();
    let proxy = before(&origin).record("http.transaction_active_timeout_out", 1).start();
    let (mut client, _server) = (proxy.begin(get("/")), origin.accept());
    assert_eq!(client.reply().status, 504);

    let proxy = before(&origin).record("http.transaction_no_activity_timeout_in", 1).start();
    let mut client = proxy.connect();
    client.write("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\npart");
    let mut server = origin.accept();
    assert_eq!(client.reply().status, 408);
    server.request_for("/");
    let seen = server.finish(1);
    assert_eq!((seen.has_ended, seen.reset), (false, Some(CANCEL)));
}
