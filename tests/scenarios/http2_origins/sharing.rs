//! Who shares a connection, how many do, and for how long.

use super::*;
use crate::kit::h2::*;

fn begin_many(proxy: &Proxy, count: usize) -> Vec<Connection> {
    (0..count).map(|number| proxy.begin(get(&format!("/{number}")))).collect()
}

/// Waits for `count` requests, and then answers each with its path.
fn answer_all(server: &mut Frames, count: usize) {
    server.until(|it| it.streams.values().filter(|it| it.has_ended).count() == count);
    let paths: Vec<String> = server.streams.values().map(|it| it.field(":path").unwrap().into()).collect();
    paths.iter().rev().for_each(|path| _ = server.answer(path, &[], path));
}

fn assert_each_has_its_own(clients: Vec<Connection>) {
    for (number, mut client) in clients.into_iter().enumerate() {
        assert_eq!(client.reply().body.text(), format!("/{number}"));
    }
}

#[test]
fn a_burst_of_requests_shares_one_handshake() {
    let origin = FrameOrigin::secure();
    let proxy = before(&origin).start();

    let clients = begin_many(&proxy, 40);
    answer_all(&mut origin.accept(), 40);

    assert_each_has_its_own(clients);
    assert!(origin.has_no_other_connection());
}

#[test]
fn a_connection_takes_as_many_streams_as_both_sides_allow() {
    for (ours, theirs) in [(3, 100), (100, 3)] {
        let origin = FrameOrigin::secure();
        let proxy = before(&origin).record("http2.max_concurrent_streams_out", ours).start();

        let clients = begin_many(&proxy, 6);
        let mut servers = [(); 2].map(|()| origin.accept_with(&[(MAX_CONCURRENT_STREAMS, theirs)]));
        servers.iter_mut().for_each(|server| server.until(|it| it.streams.len() == 3));
        servers.iter_mut().for_each(|server| answer_all(server, 3));

        assert_each_has_its_own(clients);
        assert!(origin.has_no_other_connection());
    }
}

#[test]
fn beyond_the_active_streams_a_new_connection_takes_the_minimum() {
    let origin = FrameOrigin::secure();
    let setup = before(&origin).record("http2.max_active_streams_out", 2).record("http2.min_concurrent_streams_out", 1);
    let proxy = setup.record("http2.max_concurrent_streams_out", 2).start();
    let (_clients, mut first) = (begin_many(&proxy, 2), origin.accept());
    first.until(|it| it.streams.len() == 2);

    let (_third, mut second) = (proxy.begin(get("/third")), origin.accept());
    second.request_for("/third");
    second.settle();

    let (_fourth, mut third) = (proxy.begin(get("/fourth")), origin.accept());
    assert_eq!(third.request_for("/fourth"), 1);
}

#[test]
fn requests_with_other_names_or_tls_settings_do_not_share() {
    let origin = FrameOrigin::secure();
    let rule = |path: &str, host: &str, record: &str| {
        let plugin = if record.is_empty() { "" } else { "@plugin=conf_remap.so @pparam=proxy.config.ssl.client." };
        format!("map /{path}/ https://{host}.origin.test:{}/{path}/ {plugin}{record}\n", origin.address.port())
    };
    let rules = [
        rule("plain", "a", ""),
        rule("host", "b", ""),
        rule("name", "a", "sni_policy=@c.origin.test"),
        rule("lax", "a", "verify.server.policy=DISABLED"),
        rule("certificate", "a", "cert.filename=client.pem"),
    ];
    let setup = offering().file("remap.config", rules.concat()).file("client.pem", AUTHORITY.issue("c").combined());
    let proxy = setup.record("http.server_session_sharing.match", "ip").start();

    let mut servers = ["plain", "host", "name", "lax", "certificate"].map(|kind| {
        let path = format!("/{kind}/");
        let (mut client, mut server) = (proxy.begin(get(&path)), origin.accept());
        server.answer(&path, &[], kind);
        assert_eq!(client.reply().body, kind);
        server
    });

    let names = servers.each_ref().map(|it| it.connection.handshake().name.unwrap().replace(".origin.test", ""));
    assert_eq!(names, ["a", "b", "c", "a", "a"]);
    let _client = proxy.begin(get("/lax/again"));
    assert_eq!(servers[3].request_for("/lax/again"), 3);
}

#[test]
fn credentials_keep_a_connection_for_their_client_until_it_leaves() {
    let origin = FrameOrigin::secure();
    let proxy = before(&origin).start();
    let (mut shared, with_token) = (warmed(&proxy, &origin), |path| get(path).field("Authorization", "Bearer t"));

    let (mut client, mut own) = (proxy.begin(with_token("/1")), origin.accept());
    own.answer("/1", &[], "1");
    client.reply();
    client.start(&with_token("/2"));
    own.answer("/2", &[], "2");
    client.reply();
    let (_other, mut others) = (proxy.begin(with_token("/3")), origin.accept());
    let _anonymous = proxy.begin(get("/4"));

    assert_eq!((others.request_for("/3"), shared.request_for("/4")), (1, 3));
    drop(client);
    assert_eq!(own.farewell().0, NO_ERROR);
}

#[test]
fn a_login_on_the_connection_moves_its_client_to_http_1_1() {
    let origin = FrameOrigin::secure();
    let proxy = before(&origin).start();
    let (mut client, mut server) = (proxy.begin(get("/in")), origin.accept());
    let stream = server.request_for("/in");
    server.send_last_fields(stream, &[(":status", "401"), ("www-authenticate", "NTLM")]);
    assert_eq!(client.reply().status, 401);

    client.start(&get("/in").field("Authorization", "NTLM abc"));
    let mut own = origin.accept_raw();
    assert_eq!(own.any_head().field("authorization").as_deref(), Some("NTLM abc"));
    own.write("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nin");
    assert_eq!((client.reply().status, own.handshake().protocol.as_deref()), (200, Some("http/1.1")));

    let _stranger = proxy.begin(get("/stranger"));
    server.request_for("/stranger");
    client.start(&get("/mine"));
    assert_eq!(own.any_head().first_line, "GET /mine HTTP/1.1");
}

#[test]
fn a_login_that_a_plugin_adds_and_a_websocket_go_in_http_1_1() {
    let origin = FrameOrigin::secure();
    let port = origin.address.port();
    let rules = format!(
        "map ws://a/ wss://origin.test:{port}/\nmap /in https://origin.test:{port}/in @plugin=header_rewrite.so \
         @pparam=rules\nmap / https://origin.test:{port}/\n"
    );
    let login = "cond %{SEND_REQUEST_HDR_HOOK}\nset-header Authorization \"Negotiate abc\"\n";
    let proxy = offering().file("remap.config", rules).file("rules", login).start();
    let mut server = warmed(&proxy, &origin);

    let _client = proxy.begin(get("/in"));
    let mut first = origin.accept_raw();
    assert_eq!(first.any_head().field("authorization").as_deref(), Some("Negotiate abc"));
    let _client = proxy.begin(get("/chat").host("a").field("Connection", "Upgrade").field("Upgrade", "websocket"));
    assert_eq!(origin.accept_raw().any_head().field("upgrade").as_deref(), Some("websocket"));

    server.settle();
    assert_eq!(server.streams.len(), 1);
}

#[test]
fn an_origin_that_chooses_http_1_1_gets_a_connection_for_each_request_and_keeps_them() {
    for protocols in [&["http/1.1"][..], &[]] {
        let gate = Gate::new();
        let origin =
            Origin::always(reply(200).held_at(&gate)).secured(AUTHORITY.issue("origin.test").server(protocols));
        let rule = format!("map / https://origin.test:{}/\n", origin.address.port());
        let proxy = offering().file("remap.config", rule).start();

        let clients = begin_many(&proxy, 5);
        gate.await_arrivals(5);
        gate.open();

        assert!(clients.into_iter().all(|mut client| client.reply().status == 200));
        assert_eq!((proxy.get("/again").status, origin.connections()), (200, 5));
    }
}

#[test]
fn an_idle_connection_is_closed_after_its_timeout_or_to_make_room() {
    let origin = FrameOrigin::secure();
    let proxy = before(&origin).record("http2.no_activity_timeout_out", 1).start();
    assert_eq!(warmed(&proxy, &origin).farewell().0, NO_ERROR);

    let proxy = before(&origin).record("http.server_max_connections", 1).start();
    let mut idle = warmed(&proxy, &origin);
    let _client = proxy.begin(get("/own").field("Authorization", "Bearer t"));
    origin.accept().request_for("/own");
    assert_eq!(idle.farewell().0, NO_ERROR);
}

#[test]
fn without_keep_alive_a_connection_has_one_stream() {
    let origin = FrameOrigin::secure();
    let proxy = before(&origin).record("http.keep_alive_enabled_out", 0).start();

    assert_eq!(warmed(&proxy, &origin).farewell().0, NO_ERROR);
}

#[test]
fn a_stream_outlasts_a_reload_and_an_upgrade_and_new_requests_get_the_new_settings() {
    let origin = FrameOrigin::secure();
    let proxy = before(&origin).start();
    let (mut client, mut old) = (proxy.begin(get("/long")), origin.accept());
    let stream = old.request_for("/long");
    old.begin_answer(stream, "200", &[]);
    old.upload(stream, b"before ");
    let head = client.head();

    proxy.setup().append("records.config", "CONFIG proxy.config.http2.initial_window_size_out INT 20000");
    proxy.reload();
    let (mut other, mut new) = (proxy.begin(get("/new")), origin.accept());
    new.answer("/new", &[], "new");
    assert_eq!((other.reply().status, new.settings[&INITIAL_WINDOW_SIZE]), (200, 20_000));
    proxy.upgrade();
    old.send(DATA, END_STREAM, stream, b"after");

    assert_eq!(client.finish(head).body, "before after");
}
