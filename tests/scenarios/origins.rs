//! Connections to origins: reuse, limits, several addresses, dead servers, redirects and the PROXY protocol.

use std::io::BufRead;
use std::net::{SocketAddr, TcpListener};

use crate::kit::*;

/// A folder that maps everything to `name` at `port`, and knows these hosts.
fn with_hosts(hosts: &str, name: &str, port: u16) -> Setup {
    let setup =
        Setup::new().cores(1).file("hosts", hosts).file("remap.config", format!("map / http://{name}:{port}/\n"));
    let path = setup.path("hosts");
    setup.record("hostdb.host_file.path", path.display())
}

/// A port that neither accepts nor refuses: its queue is full.
fn black_hole() -> (SocketAddr, impl Sized) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    socket2::SockRef::from(&listener).listen(0).unwrap();
    let address = listener.local_addr().unwrap();
    (address, (listener, Connection::to(address)))
}

#[test]
fn a_connection_that_the_origin_has_closed_causes_no_error() {
    let origin = Origin::always(reply(200).then_close());
    let proxy = Proxy::before(&origin).cores(1).start();

    assert!((0..200).all(|_| proxy.get("/").status == 200));
}

#[test]
fn the_records_decide_which_connections_are_reused_and_by_whom() {
    let (plain, authorised, post) =
        (get("/"), get("/").field("Authorization", "secret"), request("POST", "/").body("x"));
    for (record, value, first, second, by_same_client, by_another) in [
        ("auth_server_session_private", "1", &authorised, &plain, true, false),
        ("auth_server_session_private", "0", &authorised, &plain, true, true),
        ("attach_server_session_to_client", "1", &plain, &plain, true, false),
        ("server_session_sharing.match", "none", &plain, &plain, true, false),
        ("keep_alive_post_out", "1", &plain, &post, true, true),
        ("keep_alive_post_out", "0", &plain, &post, false, false),
        ("keep_alive_enabled_out", "0", &plain, &plain, false, false),
    ] {
        for (is_same_client, is_reused) in [(true, by_same_client), (false, by_another)] {
            let origin = Origin::always(reply(200));
            let proxy = Proxy::before(&origin).cores(1).record(&format!("http.{record}"), value).start();
            let mut clients = [proxy.connect(), proxy.connect()];

            clients[0].send(first.clone());
            clients[usize::from(!is_same_client)].send(second.clone());

            assert_eq!(origin.seen()[0].peer == origin.last().peer, is_reused, "{record} {value} {is_same_client}");
        }
    }
}

#[test]
fn two_names_of_one_address_share_connections_only_when_matching_by_address() {
    for (sharing, connections) in [("ip", 1), ("host", 2), ("both", 2)] {
        let origin = Origin::always(reply(200));
        let port = origin.address.port();
        let rules = format!("map /a/ http://a.test:{port}/\nmap /b/ http://b.test:{port}/\n");
        let setup = with_hosts("127.0.0.1 a.test b.test\n", "a.test", port).file("remap.config", rules);
        let proxy = setup.record("http.server_session_sharing.match", sharing).start();

        assert!(["/a/", "/b/", "/a/"].iter().all(|target| proxy.get(target).status == 200));
        assert_eq!(origin.connections(), connections, "{sharing}");
    }
}

#[test]
fn when_the_first_of_two_addresses_is_down_the_same_request_succeeds_on_the_second() {
    let alive = own_address();
    let origin = Origin::serve_on(TcpListener::bind(alive).unwrap(), |seen| reply(200).body(seen.body.clone()));
    let hosts = format!("{} twin.test\n{} twin.test\n", own_address().ip(), alive.ip());

    for retries in [0, 3] {
        let proxy =
            with_hosts(&hosts, "twin.test", alive.port()).record("http.connect_attempts_max_retries", retries).start();
        assert!(proxy.send(request("POST", "/").body(noise(1, MIB))).body == noise(1, MIB));
    }
    assert_eq!(origin.requests(), 2);
}

#[test]
fn a_dead_origin_is_left_alone_for_as_long_as_the_records_say() {
    for (record, value, is_left_alone) in [
        ("down_server.cache_time", 600, true),
        ("down_server.cache_time", 0, false),
        ("connect.dead.policy", 0, false),
        ("connect_attempts_max_retries_dead_server", 1, false),
    ] {
        let address = own_address();
        let setup = Setup::new().cores(1).file("remap.config", format!("map / http://{address}/\n"));
        let proxy = setup
            .record("http.connect_attempts_max_retries_dead_server", 0)
            .record(&format!("http.{record}"), value)
            .start();
        assert_eq!(proxy.get("/").status, 502);

        let _origin = Origin::serve_on(TcpListener::bind(address).unwrap(), |_| reply(200));

        assert_eq!(proxy.get("/").status == 502, is_left_alone, "{record} {value}");
    }
}

#[test]
fn each_kind_of_connection_attempt_has_its_timeout() {
    let (address, _held) = black_hole();
    let timeouts =
        ["connect_attempts_timeout", "post_connect_attempts_timeout", "parent_proxy.connect_attempts_timeout"];
    let parent = format!("url_regex=/parent parent=\"{address}\" go_direct=false ignore_self_detect=true\n");

    for (timeout, request) in timeouts.into_iter().zip([get("/"), request("PUT", "/").body("x"), get("/parent")]) {
        let setup =
            Setup::new().file("remap.config", format!("map / http://{address}/\n")).file("parent.config", &parent);
        let setup = timeouts
            .iter()
            .fold(setup, |setup, name| setup.record(&format!("http.{name}"), if *name == timeout { 1 } else { 600 }));
        assert_eq!(setup.record("http.connect_attempts_max_retries", 0).start().send(request).status, 504);
    }
}

#[test]
fn an_origin_at_its_limit_has_a_bounded_queue() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).held_at(&gate));
    let setup = Proxy::before(&origin)
        .record("http.per_server.connection.max", 2)
        .record("http.per_server.connection.queue_size", 3);
    let proxy = setup.record("http.per_server.connection.queue_delay", 10).record("http.cache.http", 0).start();

    let (finished, replies) = std::sync::mpsc::channel();
    for mut connection in (0..8).map(|_| proxy.begin(get("/"))) {
        let finished = finished.clone();
        std::thread::spawn(move || finished.send(connection.reply().status));
    }
    assert_eq!(replies.iter().take(3).collect::<Vec<_>>(), [503; 3]);
    gate.await_arrivals(2);
    assert_eq!(origin.connections(), 2);
    gate.open();

    assert_eq!(replies.iter().take(5).collect::<Vec<_>>(), [200; 5]);
    eventually("the limit is reported", || proxy.log().contains("per_server.connection.max"));
    assert_eq!(proxy.log().matches("per_server.connection.max").count(), 1);
}

#[test]
fn with_no_alert_delay_each_refusal_at_the_limit_is_reported() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).held_at(&gate));
    let setup = Proxy::before(&origin).record("http.per_server.connection.max", 1);
    let proxy = setup.record("http.per_server.connection.alert_delay", 0).start();
    let _first = proxy.begin(get("/"));
    gate.await_arrivals(1);

    assert_eq!(["/a", "/b"].map(|target| proxy.get(target).status), [503; 2]);

    eventually("both are reported", || proxy.log().matches("per_server.connection.max").count() == 2);
    gate.open();
}

#[test]
fn idle_connections_on_any_core_give_way_under_the_limits() {
    let (one, other) = (Origin::always(reply(200)), Origin::always(reply(200)));
    let rules = format!("map /one/ {}/\nmap /other/ {}/\n", one.url(), other.url());
    for limit in ["server_max_connections", "per_server.connection.max"] {
        let setup = Setup::new().file("remap.config", &rules).record("http.per_server.connection.match", "ip");
        let proxy = setup.record(&format!("http.{limit}"), 1).start();

        assert!((0..20).all(|number| proxy.get(["/one/", "/other/"][number % 2]).status == 200));
        eventually("one connection is left", || one.open_connections() + other.open_connections() == 1);
    }
}

#[test]
fn the_minimum_of_idle_connections_outlasts_their_timeout() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).held_at(&gate));
    let setup = Proxy::before(&origin)
        .cores(1)
        .record("http.cache.http", 0)
        .record("http.keep_alive_no_activity_timeout_out", 1);
    let proxy = setup.record("http.per_server.connection.min", 2).start();
    let _clients: Vec<_> = (0..5).map(|_| proxy.begin(get("/"))).collect();
    gate.await_arrivals(5);
    gate.open();

    eventually("the others are closed", || origin.open_connections() == 2);
    assert_eq!((proxy.get("/").status, origin.connections()), (200, 5));
}

#[test]
fn max_requests_in_counts_requests_in_progress() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).held_at(&gate));
    let proxy = Proxy::before(&origin).record("net.max_requests_in", 1).start();
    let mut first = proxy.begin(get("/"));
    gate.await_arrivals(1);

    assert_eq!(proxy.get("/other").status, 503);
    gate.open();
    assert_eq!(first.reply().status, 200);
    eventually("there is room again", || proxy.get("/other").status == 200);
}

#[test]
fn the_default_inactivity_timeout_applies_where_another_is_switched_off() {
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin)
        .record("http.accept_no_activity_timeout", 0)
        .record("net.default_inactivity_timeout", 1)
        .start();

    assert!(proxy.connect().closes());
}

#[test]
fn flow_control_sets_how_far_the_origin_runs_ahead_of_a_client() {
    let origin = Origin::always(reply(200).body(noise(1, MIB)).repeated(500));
    let setup =
        Proxy::before(&origin).record("http.flow_control.enabled", 1).record("http.flow_control.high_water", "100M");
    let proxy = setup.record("http.flow_control.low_water", "90M").start();
    let mut connection = proxy.begin(get("/"));
    connection.head();

    eventually("the high mark is reached", || origin.body_bytes_sent() > 100 * MIB);
    connection.read(50 * MIB);

    eventually("reading resumes", || origin.body_bytes_sent() > 140 * MIB);
    assert!(origin.body_bytes_sent() < 250 * MIB);
}

#[test]
fn request_buffering_keeps_a_slow_upload_from_the_origin() {
    let origin = Origin::always(reply(200));
    let proxy =
        Proxy::before(&origin).record("http.request_buffer_enabled", 1).record("http.post_copy_size", 10).start();
    let mut connection = proxy.begin(request("POST", "/").field("Transfer-Encoding", "chunked"));

    connection.write("3\r\nabc\r\n");
    proxy.settle();
    assert_eq!(origin.connections(), 0);

    assert_eq!(connection.write("0\r\n\r\n").reply().status, 200);
    assert_eq!((origin.last().field("Content-Length").unwrap(), origin.last().body), ("3".into(), b"abc".into()));
    assert_eq!(proxy.send(request("POST", "/").body("more than ten")).status, 413);
}

#[test]
fn the_version_that_origins_are_spoken_to_in_can_be_chosen() {
    for (mode, expected) in [(0, "000"), (1, "111"), (2, "011"), (3, "010")] {
        let origin = Origin::always(reply(200));
        let proxy = Proxy::before(&origin).cores(1).record("http.send_http11_requests", mode).start();

        [get("/"), get("/"), get("/").http_1_0()].into_iter().for_each(|request| _ = proxy.send(request));

        assert_eq!(
            origin.seen().iter().filter_map(|seen| seen.first_line.chars().last()).collect::<String>(),
            expected
        );
    }
}

#[test]
fn redirects_are_followed_only_to_addresses_that_are_allowed_and_only_so_often() {
    let target = Origin::serve(|seen| reply(200).max_age(60).body([seen.method().as_bytes(), &seen.body].concat()));
    let elsewhere = format!("{}/end", target.url());
    let origin = Origin::serve(move |seen| match seen.target() {
        "/loop" => reply(302).field("Location", "loop"),
        "/start" => reply(301).field("Location", "/307"),
        status => reply(status[1..].parse().unwrap()).field("Location", &elsewhere),
    });
    let start = |actions| {
        Proxy::before(&origin).record("http.number_of_redirections", 2).record("http.redirect.actions", actions).start()
    };

    assert_eq!(start("routable:follow").get("/307").status, 307);
    assert_eq!(start("self:reject,loopback:follow").get("/307").status, 403);
    assert_eq!(target.requests(), 0);

    let unstored = start("default:follow");
    assert!((0..2).all(|_| unstored.get("/start").cache_status().ends_with("detail=redirected")));
    let proxy = unstored.stop().record("http.redirect_use_orig_cache_key", 1).start();
    assert_eq!(proxy.send(get("/start").field("Cookie", "secret")).body, "GET");
    assert!(!target.last().has("Cookie") && proxy.get("/start").is_hit());
    assert_eq!(proxy.send(request("POST", "/307").body(" again")).body, "POST again");
    assert_eq!(proxy.send(request("POST", "/303").body(" again")).body, "GET");
    assert_eq!(proxy.send(request("POST", "/307").body(noise(1, MIB))).status, 307);
    let asked = origin.requests();
    assert_eq!((proxy.get("/loop").status, origin.requests()), (302, asked + 3));
}

fn behind_proxy_header(origin: &Origin) -> Setup {
    let setup = Proxy::before(origin).record("http.insert_forwarded", "for");
    let port = format!("{}:ip-in={}:pp", setup.address.port(), setup.address.ip());
    setup.record("http.server_ports", port)
}

#[test]
fn a_proxy_header_names_the_client_if_it_comes_from_an_allowed_peer() {
    let origin = Origin::serve(|seen| reply(200).body(seen.field("Forwarded").unwrap()));
    let setup = behind_proxy_header(&origin).record("http.proxy_protocol_allowlist", "127.0.0.1");
    let proxy = setup.start();
    let header = "PROXY TCP4 192.0.2.7 192.0.2.8 1000 80\r\n";

    assert_eq!(proxy.connect().write(header).send(get("/")).body, "for=192.0.2.7");
    assert_eq!(proxy.connect().write(header).send(request("PURGE", "/")).status, 403);
    assert_eq!(proxy.get("/").body, "for=127.0.0.1");
    assert!(proxy.connect().write("PROXY TCP4 nonsense\r\n").closes());
    assert!(Connection::from("127.0.0.2", proxy.address).write(header).start(&get("/")).closes());
}

#[test]
fn the_received_proxy_header_can_be_passed_on() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let rule = format!("map / http://{}/\n", listener.local_addr().unwrap());
    let proxy = behind_proxy_header(&Origin::always(reply(200)))
        .file("remap.config", rule)
        .record("http.proxy_protocol_out", 0)
        .start();
    let (header, mut line) = ("PROXY TCP4 192.0.2.7 192.0.2.8 1000 80\r\n", String::new());

    let mut client = proxy.connect();
    client.write(header).start(&get("/"));
    Connection::over(listener.accept().unwrap().0).input().read_line(&mut line).unwrap();

    assert_eq!(line, header);
}

#[test]
fn haproxy_and_ringroad_understand_each_others_proxy_headers() {
    if !installed("haproxy") {
        return;
    }
    for (version, sends) in [(1, "send-proxy"), (2, "send-proxy-v2")] {
        let back = Peer::haproxy(
            "accept-proxy",
            "http-request return status 200 content-type text/plain lf-string '%[src] %[req.fhdr(Forwarded)]'",
        );
        let setup = behind_proxy_header(&Origin::always(reply(200)))
            .file("remap.config", format!("map / http://{}/\n", back.address));
        let proxy = setup.record("http.proxy_protocol_out", version).start();
        let front = Peer::haproxy("", &format!("server ringroad {} {sends}", proxy.address));

        for client in ["127.0.0.5", "127.0.0.6"] {
            assert_eq!(Connection::from(client, front.address).send(get("/")).body, format!("{client} for={client}"));
        }
    }
}

#[test]
fn a_dead_address_gets_its_share_of_attempts_before_the_next() {
    let (dead, alive) = (own_address(), own_address());
    let _origin = Origin::serve_on(std::net::TcpListener::bind(alive).unwrap(), |_| reply(200));
    let attempts = |share: u32| {
        let setup = Setup::new().file("remap.config", format!("map / http://twin.test:{}/\n", alive.port()));
        let hosts = setup.path("hosts");
        let setup = setup.file("hosts", format!("{} twin.test\n{} twin.test\n", dead.ip(), alive.ip()));
        let setup = setup.record("hostdb.host_file.path", hosts.display()).record("hostdb.timed_round_robin", u32::MAX);
        let setup = setup.record("http.connect_attempts_max_retries", 9).logging("%<pssc> %<sca>");
        let proxy = setup.record("http.connect_attempts_rr_retries", share).start();
        proxy.get("/");
        lines_of(&proxy.setup().path("state/access.log"), 1).remove(0)
    };

    assert_eq!([2, 5].map(attempts), ["200 2", "200 5"]);
}

#[test]
fn a_followed_redirect_names_a_default_port_only_if_the_record_says_so() {
    let elsewhere = own_address().ip();
    let parent = Origin::serve(move |seen| match seen.target().ends_with("/start") {
        true => reply(302).field("Location", format!("http://{elsewhere}/end")),
        false => reply(200).body(seen.field("Host").unwrap()),
    });
    let host = |leaves_out: u8| {
        let rule = format!("dest_domain=. parent={} go_direct=false\n", parent.address);
        let setup = Proxy::before(&parent).file("parent.config", rule).record("http.parent_proxy.self_detect", 0);
        let setup = setup
            .record("http.number_of_redirections", 1)
            .record("http.redirect.actions", "loopback:follow,self:follow");
        setup.record("http.redirect_host_no_port", leaves_out).start().get("/start").body.text()
    };

    assert_eq!([1, 0].map(host), [format!("{elsewhere}"), format!("{elsewhere}:80")]);
}
