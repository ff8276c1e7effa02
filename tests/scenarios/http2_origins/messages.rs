//! What the origin gets, and what the client gets of its answer.

use super::*;
use crate::kit::h2::*;

#[test]
fn a_request_becomes_fields_and_its_response_is_stored() {
    let origin = FrameOrigin::secure();
    let (setup, admin) = before(&origin).logging("%<sqpv> %<sshv> %<sstc> %<sssc> %<sscl>").with_admin();
    let proxy = setup.start();
    let asked = get("/a?b").field("X-Mixed-Case", "1").field("Connection", "keep-alive").field("TE", "gzip");

    let (mut client, mut server) = (proxy.begin(asked), origin.accept());
    let stream = server.answer("/a?b", &[STORABLE, ("x-padded", " text ")], "page");
    let (first, second) = (client.reply(), proxy.get("/a?b"));

    let (seen, authority) = (&server.streams[&stream], format!("origin.test:{}", origin.address.port()));
    let values = [":method", ":scheme", ":authority", "x-mixed-case"].map(|name| seen.field(name).unwrap());
    assert_eq!(values, ["GET", "https", &authority, "1"]);
    assert!(seen.has_ended && ["host", "connection", "te"].iter().all(|name| seen.field(name).is_none()));
    assert_eq!((&*first.first_line, first.field("x-padded").as_deref()), ("HTTP/1.1 200 OK", Some("text")));
    assert!(first.body == "page" && second.body == "page" && second.is_hit());
    assert_eq!(lines_of(&proxy.setup().path("state/access.log"), 2)[0], "http/2 HTTP/2.0 0 200 4");
    Metrics::at(admin).assert(&[
        ("http2.total_server_connections", 1),
        ("http2.current_server_connections", 1),
        ("http2.total_server_streams", 1),
        ("http2.current_server_streams", 0),
    ]);
}

#[test]
fn a_head_and_a_revalidation_have_no_body_whatever_length_they_state() {
    let origin = FrameOrigin::secure();
    let proxy = before(&origin).start();
    let mut server = warmed(&proxy, &origin);

    let mut client = proxy.begin(request("HEAD", "/head"));
    let stream = server.request_for("/head");
    server.send_last_fields(stream, &[(":status", "200"), ("content-length", "70")]);
    assert_eq!(client.head().field("content-length").as_deref(), Some("70"));

    let mut client = proxy.begin(get("/old"));
    server.answer("/old", &[STORABLE, ("age", "100"), ("etag", "\"1\"")], "old");
    client.reply();
    let mut client = proxy.begin(get("/old"));
    let stream = server.request_for("/old");
    server.send_last_fields(stream, &[(":status", "304"), ("etag", "\"1\""), ("content-length", "3")]);
    assert_eq!(server.streams[&stream].field("if-none-match"), Some("\"1\""));
    assert_eq!(client.reply().body, "old");
}

#[test]
fn uploads_arrive_whole_after_the_origin_has_invited_them() {
    let origin = FrameOrigin::secure();
    let (proxy, body) = (before(&origin).start(), noise(1, 300 * KIB));
    let mut client = proxy.connect();
    client.write(format!(
        "PUT /up HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: {}\r\n\r\n",
        body.len()
    ));
    let mut server = origin.accept_with(&[(INITIAL_WINDOW_SIZE, 1 << 20)]);

    let stream = server.request_for("/up");
    server.begin_answer(stream, "100", &[]);
    assert!(client.any_head().first_line.contains("100"));
    client.write(&body);
    let seen = server.finish(stream);
    server.answer("/up", &[], "taken");

    assert!(seen.body == body && seen.field("content-length") == Some("307200"));
    assert_eq!(client.reply().body, "taken");
}

#[test]
fn both_directions_move_at_once_and_end_with_trailers() {
    let origin = FrameOrigin::secure();
    let proxy = securely_before(&origin).start();
    let mut client = Frames::to(proxy.address);
    let own = client.begin("POST", "/talk", &[("te", "trailers")]);
    let mut server = origin.accept();
    let stream = server.request_for("/talk");
    server.begin_answer(stream, "200", &[]);

    for round in 1..=3 {
        client.upload(own, b"?");
        server.until(|it| it.streams[&stream].body.len() == round);
        server.upload(stream, b"!");
        client.until(|it| it.streams[&own].body.len() == round);
    }
    client.send_last_fields(own, &[("asked", "3")]);
    let seen = server.finish(stream);
    server.send_last_fields(stream, &[("answered", "3")]);

    assert_eq!((seen.field("asked"), seen.field("te")), (Some("3"), Some("trailers")));
    let reply = client.finish(own);
    assert!(reply.is_whole(200, "!!!") && reply.blocks[1] == [("answered".into(), "3".into())]);
}

#[test]
fn trailers_survive_an_empty_body_and_a_head_alone_stays_one_frame() {
    let origin = FrameOrigin::secure();
    let proxy = securely_before(&origin).start();
    let mut client = Frames::to(proxy.address);
    let (empty, alone) = (client.ask("POST", "/empty", &[]), client.ask("POST", "/alone", &[]));
    let mut server = origin.accept();

    let streams = ["/empty", "/alone"].map(|path| server.request_for(path));
    let head = frame(HEADERS, END_HEADERS, streams[0], &block(&[(":status", "200"), ("content-length", "0")]));
    server
        .write(&[head, frame(HEADERS, END_HEADERS | END_STREAM, streams[0], &block(&[("grpc-status", "0")]))].concat());
    server.send_last_fields(streams[1], &[(":status", "200"), ("grpc-status", "5")]);

    let (empty, alone) = (client.finish(empty), client.finish(alone));
    assert_eq!((empty.blocks.len(), empty.field("grpc-status")), (2, Some("0")));
    assert_eq!((alone.blocks.len(), alone.field("grpc-status")), (1, Some("5")));
    assert!(client.data_order.iter().all(|stream| *stream == 1));
}

#[test]
fn a_client_that_gives_up_resets_its_stream_and_no_other() {
    let origin = FrameOrigin::secure();
    let proxy = securely_before(&origin).start();
    let mut client = Frames::to(proxy.address);
    let call = client.ask("POST", "/call", &[("content-type", "application/grpc")]);
    let (feed, other) = (client.ask("POST", "/feed", &[]), client.ask("GET", "/other", &[]));
    let mut server = origin.accept();
    let streams = ["/call", "/feed"].map(|path| server.request_for(path));
    server.begin_answer(streams[1], "200", &[]);
    client.until(|it| !it.streams[&feed].blocks.is_empty());

    client.reset(call);
    client.reset(feed);

    server.until(|it| streams.iter().all(|stream| it.streams[stream].reset == Some(CANCEL)));
    server.answer("/other", &[], "other");
    assert!(client.finish(other).is_whole(200, "other"));
}

#[test]
fn an_early_answer_reaches_a_client_that_is_still_uploading() {
    let origin = FrameOrigin::secure();
    let proxy = before(&origin).start();
    let mut client = proxy.connect();
    client.write("POST /big HTTP/1.1\r\nHost: a\r\nContent-Length: 100000\r\n\r\nstart");
    let mut server = origin.accept();

    let stream = server.request_for("/big");
    server.begin_answer(stream, "413", &[]);
    server.send(DATA, END_STREAM, stream, b"too much");
    server.reset_with(stream, NO_ERROR);

    let reply = client.reply();
    assert!(reply.status == 413 && reply.whole && reply.body == "too much");
}

#[test]
fn a_chunked_upload_follows_a_redirect() {
    let origin = FrameOrigin::secure();
    let setup = before(&origin).record("http.number_of_redirections", 1);
    let proxy = setup.record("http.redirect.actions", "default:follow,self:follow").start();
    let mut client = proxy.connect();
    client.write("POST /old HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n3\r\none\r\n");
    let mut server = origin.accept();

    let stream = server.request_for("/old");
    server.send_last_fields(stream, &[(":status", "307"), ("location", "/new")]);
    server.settle();
    client.write("3\r\ntwo\r\n0\r\n\r\n");

    let stream = server.request_for("/new");
    assert_eq!(server.finish(stream).body, b"onetwo");
    server.answer("/new", &[], "moved");
    assert_eq!(client.reply().body, "moved");
}

#[test]
fn a_parent_gets_the_whole_url_and_clear_text_is_for_those_that_a_rule_names() {
    let (origin, parent) = (FrameOrigin::clear(), FrameOrigin::clear());
    let knows = |level| format!("@plugin=conf_remap.so @pparam=proxy.config.http2.prior_knowledge_out={level}");
    let (direct, far) = (format!("http://{}/", origin.address), "http://far.test:81/");
    let rules = [("a", &*direct, 1), ("b", &direct, 0), ("c", far, 2), ("d", far, 1)];
    let proxy = offering()
        .file("remap.config", rules.map(|(path, to, level)| format!("map /{path}/ {to} {}\n", knows(level))).concat())
        .file("parent.config", format!("dest_host=far.test parent=\"{}\" go_direct=false\n", parent.address))
        .record("http.parent_proxy.self_detect", 0)
        .start();

    for (path, to, authority) in [("/a/1", &origin, &*origin.address.to_string()), ("/c/1", &parent, "far.test:81")] {
        let (mut client, mut server) = (proxy.begin(get(path)), to.accept());
        let stream = server.answer("/1", &[], "new");
        let seen = &server.streams[&stream];
        assert_eq!((seen.field(":scheme"), seen.field(":authority")), (Some("http"), Some(authority)));
        assert_eq!(client.reply().body, "new");
    }
    for (path, to, line) in
        [("/b/2", &origin, "GET /2 HTTP/1.1"), ("/d/2", &parent, "GET http://far.test:81/2 HTTP/1.1")]
    {
        let _client = proxy.begin(get(path));
        assert_eq!(to.accept_raw().any_head().first_line, line);
    }
}

#[test]
fn plugins_see_and_change_both_messages() {
    let origin = FrameOrigin::secure();
    let rules = "cond %{SEND_REQUEST_HDR_HOOK}\nset-header X-Added yes\nset-header Host other.test\n\n\
                 cond %{READ_RESPONSE_HDR_HOOK}\nset-header X-Copy %{HEADER:X-Own}\n";
    let rule =
        format!("map / https://origin.test:{}/ @plugin=header_rewrite.so @pparam=rules\n", origin.address.port());
    let proxy = offering().file("remap.config", rule).file("rules", rules).start();

    let (mut client, mut server) = (proxy.begin(get("/")), origin.accept());
    let stream = server.answer("/", &[("x-own", "own")], "page");

    let seen = &server.streams[&stream];
    assert_eq!((seen.field("x-added"), seen.field(":authority")), (Some("yes"), Some("other.test")));
    assert_eq!(client.reply().field("x-copy").as_deref(), Some("own"));
}
