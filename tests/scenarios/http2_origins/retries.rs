//! Which requests are sent again.

use std::io::Read;

use super::*;
use crate::kit::h2::*;

#[test]
fn a_goaway_lets_earlier_streams_finish_and_moves_later_ones_with_their_bodies() {
    let origin = FrameOrigin::secure();
    let (setup, admin) = before(&origin).with_admin();
    let proxy = setup.start();
    let (mut early, mut old) = (proxy.begin(get("/early")), origin.accept());
    let last = old.request_for("/early");
    let mut late = proxy.connect();
    late.write("POST /late HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n3\r\none\r\n");
    old.until(|it| it.streams.values().any(|it| it.body == b"one"));

    old.go_away(last, NO_ERROR);
    let mut new = origin.accept();
    let stream = new.request_for("/late");
    late.write("3\r\ntwo\r\n0\r\n\r\n");

    assert_eq!(new.finish(stream).body, b"onetwo");
    new.answer("/late", &[], "late");
    old.answer("/early", &[], "early");
    assert!(late.reply().body == "late" && early.reply().body == "early");
    assert_eq!(Metrics::at(admin).count("ringroad.http2.server_streams_refused"), 1);
}

#[test]
fn a_large_upload_is_sent_again_if_the_origin_has_taken_no_more_than_its_first_window() {
    let origin = FrameOrigin::secure();
    let (proxy, body) = (before(&origin).start(), noise(1, 2 * MIB));

    std::thread::scope(|scope| {
        let client = scope.spawn(|| proxy.send(request("POST", "/up").body(body.clone())));
        let mut server = origin.accept();
        server.until(|it| it.streams.values().any(|it| it.body.len() == 65_535));
        server.reset_with(1, REFUSED_STREAM);
        server.until(|it| it.streams.contains_key(&3));
        server.grant(3, 1 << 30);

        assert!(server.finish(3).body == body);
        server.answer("/up", &[], "taken");
        assert_eq!(client.join().unwrap().body, "taken");
    });
}

#[test]
fn an_upload_whose_start_is_gone_is_not_sent_again_even_to_another_parent() {
    let (first, second) = (FrameOrigin::clear(), FrameOrigin::clear());
    let parents = format!("dest_domain=. parent=\"{};{}\" round_robin=false\n", first.address, second.address);
    let proxy = (offering().file("remap.config", "map / http://far.test/\n").file("parent.config", parents))
        .record("http2.prior_knowledge_out", 2)
        .record("http.parent_proxy.self_detect", 0)
        .record("http.uncacheable_requests_bypass_parent", 0)
        .start();

    std::thread::scope(|scope| {
        let client = scope.spawn(|| proxy.send(request("POST", "/up").body(noise(1, 4 * MIB))));
        let mut server = first.accept_with(&[(INITIAL_WINDOW_SIZE, 1 << 30)]);
        let stream = server.request_for("/up");
        server.finish(stream);
        server.reset_with(stream, REFUSED_STREAM);

        assert_eq!(client.join().unwrap().status, 502);
        server.settle();
        assert!(server.streams.len() == 1 && second.has_no_other_connection());
    });
}

#[test]
fn an_origin_that_refuses_everything_gets_six_attempts() {
    let origin = FrameOrigin::secure();
    let proxy = before(&origin).start();
    let (mut client, mut servers) = (proxy.begin(get("/")), vec![origin.accept()]);

    for (connection, stream) in [(0, 1), (0, 3), (0, 5), (0, 7), (1, 1), (2, 1)] {
        servers.extend((connection > 0).then(|| origin.accept()));
        servers[connection].until(|it| it.streams.contains_key(&stream));
        servers[connection].reset_with(stream, REFUSED_STREAM);
    }

    let reply = client.reply();
    assert!(
        reply.status == 502 && reply.body.text().contains("refused the request's HTTP/2 stream"),
        "{:?}",
        reply.body
    );
}

#[test]
fn after_a_lost_connection_only_an_idempotent_request_is_sent_again() {
    let origin = FrameOrigin::secure();
    let proxy = before(&origin).start();
    let mut server = warmed(&proxy, &origin);
    let (mut read, mut write) = (proxy.begin(get("/read")), proxy.begin(request("POST", "/write").body("x")));
    server.until(|it| it.streams.values().filter(|it| it.has_ended).count() == 3);

    drop(server);
    let mut server = origin.accept();
    server.answer("/read", &[], "read");

    assert_eq!((read.reply().status, write.reply().status), (200, 502));
    server.settle();
    assert_eq!(server.streams.len(), 1);
}

#[test]
fn a_stream_that_may_have_been_processed_is_not_sent_again() {
    let origin = FrameOrigin::secure();
    let proxy = before(&origin).start();
    let mut server = warmed(&proxy, &origin);

    let mut client = proxy.begin(request("POST", "/failed").body("x"));
    let stream = server.request_for("/failed");
    server.reset_with(stream, INTERNAL_ERROR);
    assert!(client.reply().body.text().contains("reset the request's stream, with HTTP/2 error code 2"));

    let mut client = proxy.begin(request("POST", "/begun").body("x"));
    let stream = server.request_for("/begun");
    server.begin_answer(stream, "103", &[]);
    server.reset_with(stream, REFUSED_STREAM);
    assert_eq!(client.reply().status, 502);
    server.settle();
    assert_eq!(server.streams.len(), 3);
}

#[test]
fn an_origin_that_requires_http_1_1_gets_the_request_so() {
    let demands: [fn(&mut Frames); 2] =
        [|it| it.reset_with(1, HTTP_1_1_REQUIRED), |it| it.go_away(0, HTTP_1_1_REQUIRED)];
    for demand in demands {
        let origin = FrameOrigin::secure();
        let proxy = before(&origin).start();
        let (mut client, mut server) = (proxy.begin(request("POST", "/old").body("form")), origin.accept());
        server.until(|it| it.streams.get(&1).is_some_and(|it| it.has_ended));

        demand(&mut server);

        let mut old = origin.accept_raw();
        let (head, mut body) = (old.any_head(), [0; 4]);
        old.input().read_exact(&mut body).unwrap();
        assert_eq!((&*head.first_line, &body), ("POST /old HTTP/1.1", b"form"));
        old.write("HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nold");
        assert_eq!(client.reply().body, "old");
    }
}

#[test]
fn those_who_wait_for_a_connection_share_its_failure() {
    let origin = FrameOrigin::secure();
    let proxy = before(&origin).record("http.connect_attempts_max_retries", 0).start();
    let clients = [1, 2, 3].map(|number| proxy.begin(get(&format!("/{number}"))));
    let unanswered = origin.accept_raw();
    proxy.settle();

    drop(unanswered);

    assert_eq!(clients.map(|mut client| client.reply().status), [502; 3]);
    assert!(origin.has_no_other_connection());
}
