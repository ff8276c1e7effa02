//! Settings that Traffic Server 10 has added.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use crate::kit::h2::{ENHANCE_YOUR_CALM, INITIAL_WINDOW_SIZE};
use crate::kit::*;
use crate::tls::site;

/// Adds a descriptor to the one for the usual port, which gets `options`.
fn with_ports(setup: Setup, options: &str, more: &str) -> Setup {
    let usual = format!("{}:ip-in={}:{options}", setup.address.port(), setup.address.ip());
    setup.record("http.server_ports", format!("{usual} {more}"))
}

/// All that comes back for a GET, after `preamble`.
fn over_socket(path: &Path, preamble: &str) -> Vec<u8> {
    let (mut stream, mut answer) = (UnixStream::connect(path).unwrap(), Vec::new());
    write!(stream, "{preamble}GET / HTTP/1.1\r\nHost: site.test\r\nConnection: close\r\n\r\n").unwrap();
    stream.read_to_end(&mut answer).unwrap();
    answer
}

#[test]
fn a_unix_socket_serves_through_an_upgrade_and_after_a_crash() {
    let body = noise(1, 3000 * KIB);
    let origin = Origin::always(reply(200).max_age(600).body(body.clone()));
    let setup = Proxy::before(&origin);
    let path = setup.path("Port.sock");
    let proxy = with_ports(setup, "", &format!("{}:pp:uds-perm=0640", path.display())).start();

    assert!(over_socket(&path, "PROXY TCP4 192.0.2.7 192.0.2.8 1 80\r\n").ends_with(&body));
    assert!(over_socket(&path, "").ends_with(&body));
    assert_eq!((origin.requests(), origin.last().field("X-Forwarded-For")), (1, Some("192.0.2.7".into())));
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);

    let proxy = proxy.kill().start();
    assert!(over_socket(&path, "").ends_with(&body));
    proxy.upgrade();
    assert!(over_socket(&path, "").ends_with(&body));
}

#[test]
fn a_rule_can_be_for_the_clients_of_unix_sockets_alone() {
    let origin = Origin::always(reply(200));
    let rules = format!("map_with_recv_port http+unix://site.test/ {0}/unix/\nmap / {0}/tcp/\n", origin.url());
    let setup = Setup::new().file("remap.config", rules);
    let path = setup.path("port.sock");
    let proxy = with_ports(setup, "", &path.display().to_string()).start();

    over_socket(&path, "");
    proxy.send(get("/").host("site.test"));

    assert_eq!(origin.seen().iter().map(Seen::target).collect::<Vec<_>>(), ["/unix/", "/tcp/"]);
}

#[test]
fn a_unix_socket_replaces_no_other_file() {
    let setup = Setup::new().file("precious", "data");
    let path = setup.path("precious");

    let (has_started, said) = with_ports(setup, "", &path.display().to_string()).run(&["run"]);

    assert!(!has_started && said.contains("cannot listen on"), "{said}");
}

#[test]
fn allow_plain_serves_both_kinds_of_client_on_one_port() {
    let origin = Origin::always(reply(200));
    let proxy = with_ports(site(&origin), "ssl:allow-plain", "").start();

    assert_eq!(Connection::to(proxy.address).send(get("/")).status, 200);
    assert_eq!(TlsClient::new().connect(proxy.address, "site.test").send(get("/")).status, 200);
}

#[test]
fn one_client_gets_no_more_than_its_connections() {
    let origin = Origin::always(reply(200));
    let setup = Proxy::before(&origin).record("net.per_client.max_connections_in", 2);
    let proxy = setup.record("http.per_client.connection.exempt_list", "127.0.0.1, 127.0.0.9").start();
    let open = |source| {
        let mut connection = Connection::from(source, proxy.address);
        assert_eq!(connection.send(get("/")).status, 200);
        connection
    };

    let held = ["127.0.0.2", "127.0.0.2", "127.0.0.3", "127.0.0.9", "127.0.0.9", "127.0.0.9"].map(open);

    assert!(Connection::from("127.0.0.2", proxy.address).closes());
    drop(held);
    eventually("all have left", || proxy.metric("http.current_client_connections") == 0);
    open("127.0.0.2");
}

#[test]
fn ignore_query_gives_all_queries_one_object() {
    let origin = Origin::always(reply(200).max_age(60));
    let proxy = Proxy::before(&origin).record("http.cache.ignore_query", 1).start();

    proxy.get("/page?a");

    assert_eq!(origin.last().target(), "/page?a");
    assert!(proxy.get("/page?b").is_hit() && !proxy.get("/other?a").is_hit());
}

#[test]
fn the_listed_statuses_count_as_a_failed_revalidation() {
    for (status, expected) in [(404, 200), (403, 403), (503, 503)] {
        let origin = Origin::script([reply(200).stale().tag("a"), reply(status)]);
        let proxy = Proxy::before(&origin).record("http.negative_revalidating_list", "403 404").start();

        proxy.get("/");

        assert_eq!(proxy.get("/").status, expected);
    }
}

#[test]
fn a_waiter_gets_the_stale_object_once_its_time_is_up() {
    let gate = Gate::new();
    let origin = Origin::script([reply(200).stale().tag("a").body("old"), reply(200).body("new").held_at(&gate)]);
    let setup = Proxy::before(&origin).record("http.cache.open_write_fail_action", 6);
    let proxy = setup.record("http.cache.max_open_write_retry_timeout", 20).start();
    proxy.get("/");
    let mut first = proxy.begin(get("/"));
    gate.await_arrivals(1);

    assert_eq!(proxy.get("/").body.text(), "old");

    gate.open();
    assert_eq!((first.reply().body.text().as_str(), origin.requests()), ("new", 2));
}

#[test]
fn accept_encoding_keeps_zstd_in_the_newer_modes() {
    for (mode, expected) in [(3, "br, gzip"), (4, "zstd"), (5, "zstd, br, gzip")] {
        let origin = Origin::always(reply(200));
        let proxy = Proxy::before(&origin).record("http.normalize_ae", mode).start();

        proxy.send(get("/").field("Accept-Encoding", "gzip, deflate, br, zstd"));

        assert_eq!(origin.last().field("Accept-Encoding"), Some(expected.into()));
    }
}

#[test]
fn an_origin_that_answers_with_errors_can_be_taken_for_down() {
    let origin = Origin::always(reply(500));
    let setup = Proxy::before(&origin).cores(1).record("http.connect.down.policy", 4);
    let proxy = setup
        .record("http.connect_attempts_max_retries_down_server", 0)
        .record("http.keep_alive_enabled_out", 0)
        .start();

    assert_eq!([proxy.get("/").status, proxy.get("/").status], [500, 502]);
    assert_eq!(origin.requests(), 1);
}

#[test]
fn a_rule_of_sni_yaml_can_be_for_some_ports_alone() {
    let origin = Origin::always(reply(200));
    let setup = site(&origin);
    let rule =
        |name, ports| format!("- {{fqdn: {name}.site.test, inbound_port_ranges: {ports}, ip_allow: 10.0.0.1}}\n");
    let rules =
        ["sni:\n".into(), rule("here", format!("[1-2, {}]", setup.address.port())), rule("there", "1-2".into())];
    let proxy = setup.file("sni.yaml", rules.concat()).start();
    let connect = |name| TlsClient::new().over(std::net::TcpStream::connect(proxy.address).unwrap(), name);

    assert!(connect("here.site.test").is_err());
    let mut connection = connect("there.site.test").unwrap();
    assert_eq!(
        ["there.site.test", "here.site.test"].map(|host| connection.send(get("/").host(host)).status),
        [200, 403]
    );
}

#[test]
fn a_rule_of_sni_yaml_has_its_own_suites_groups_and_tickets() {
    let origin = Origin::always(reply(200));
    let rule = "fqdn: own.site.test, server_TLSv1_3_cipher_suites: TLS_CHACHA20_POLY1305_SHA256, \
                server_groups_list: P-384, ssl_ticket_number: 0";
    let proxy = site(&origin).file("sni.yaml", format!("sni: [{{{rule}}}]")).start();
    let second_handshake = |name| {
        let client = TlsClient::new();
        client.connect(proxy.address, name).send(get("/"));
        client.connect(proxy.address, name).handshake()
    };

    let (own, usual) = (second_handshake("own.site.test"), second_handshake("usual.site.test"));

    assert!(own.suite.contains("CHACHA20") && own.group.contains("384") && !own.is_resumed);
    assert!(!usual.suite.contains("CHACHA20") && !usual.group.contains("384") && usual.is_resumed);
}

#[test]
fn a_rule_of_sni_yaml_has_its_own_limits_for_http2() {
    const PING: u8 = 6;
    let rule = "sni: [{fqdn: site.test, http2_initial_window_size_in: 70000, http2_max_ping_frames_per_minute: 5}]";
    let proxy = Setup::new().tls().file("sni.yaml", rule).start();
    let mut client = Frames::to(proxy.address);

    assert_eq!(client.settings[&INITIAL_WINDOW_SIZE], 70_000);
    client.write(&frame(PING, 0, 0, &[0; 8]).repeat(10));
    assert_eq!(client.farewell().0, ENHANCE_YOUR_CALM);
}

#[test]
fn streams_beyond_the_limit_can_be_refused() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).held_at(&gate));
    let setup = site(&origin).record("http2.max_active_streams_in", 1);
    let proxy = setup.record("http2.max_active_streams_policy_in", 1).start();
    let mut client = Frames::to(proxy.address);
    let first = client.ask("GET", "/1", &[]);
    gate.await_arrivals(1);

    assert!(client.get("/2").statuses().is_empty());

    gate.open();
    assert!(client.finish(first).is_whole(200, "") && origin.requests() == 1);
}

#[test]
fn empty_frames_and_the_window_of_a_connection_follow_their_records() {
    let origin = Origin::always(reply(200));
    let setup = site(&origin).record("http2.max_empty_frames_per_minute", 0).record("http2.flow_control.policy_in", 1);
    let proxy = setup.record("http2.initial_window_size_in", MIB).start();
    let mut client = Frames::to(proxy.address);

    client.settle();
    assert_eq!(client.granted_bytes + 65_535, 100 * MIB);

    let stream = client.begin("PUT", "/", &[]);
    client.send(h2::DATA, 0, stream, &[]);
    assert_eq!(client.farewell().0, ENHANCE_YOUR_CALM);
}

#[test]
fn a_certificate_for_origins_can_be_made_essential() {
    let setup = || Setup::new().record("ssl.client.cert.filename", "gone.pem");

    assert!(setup().run(&["check"]).0);
    assert!(!setup().record("ssl.client.cert.exit_on_load_fail", 1).run(&["check"]).0);
}

#[test]
fn host_override_gives_a_parent_its_own_name() {
    let parent = Origin::always(reply(200)).secured(AUTHORITY.issue("parent.test").server(&[]));
    let rule =
        format!("dest_domain=. parent=parent.test:{} parent_is_proxy=false host_override=true", parent.address.port());
    let setup = Setup::new().file("remap.config", "map / https://origin.test/").file("parent.config", rule);
    let setup = setup.file("hosts", format!("{} parent.test", parent.address.ip())).file("ca.pem", AUTHORITY.pem());
    let setup = setup.record("hostdb.host_file.path", "hosts").record("ssl.client.CA.cert.filename", "ca.pem");
    let proxy = setup.record("http.parent_proxy.self_detect", 0).start();

    assert_eq!(proxy.get("/page").status, 200);
    assert_eq!((parent.last().target(), parent.last().field("Host")), ("/page", Some("parent.test".into())));
}

#[test]
fn use_pristine_asks_peers_for_the_clients_url_and_the_next_tier_for_the_origins() {
    let (peer, upper) = (Origin::always(reply(404)), Origin::always(reply(200)));
    let host = |at: &Origin| format!("{{host: {}, protocol: [{{port: {}}}]}}", at.address.ip(), at.address.port());
    let strategies = format!(
        "strategies: [{{strategy: ring, policy: consistent_hash, use_pristine: true, groups: [[{}], [{}]], \
         failover: {{ring_mode: peering_ring, response_codes: [404]}}}}]",
        host(&peer),
        host(&upper)
    );
    let setup = Setup::new().file("remap.config", "map / http://origin.test/in/ @strategy=ring");
    let proxy = setup.file("strategies.yaml", strategies).record("http.parent_proxy.self_detect", 0).start();

    assert_eq!(proxy.send(get("/page").host("site.test")).status, 200);

    assert_eq!((peer.last().target(), peer.last().field("Host")), ("http://site.test/page", Some("site.test".into())));
    assert_eq!(upper.last().target(), "http://origin.test/in/page");
}

#[test]
fn an_inspector_rule_and_a_host_that_a_pattern_gives_up_on_reach_no_origin() {
    let origin = Origin::always(reply(200));
    let rules = format!(
        "regex_map http://(a|aa)+\\1(?=b)b/ http://never.test/\nmap /cache/ http://{{cache}}\nmap / {}/\n",
        origin.url()
    );
    let proxy = Setup::new().file("remap.config", rules).start();

    assert_eq!(proxy.get("/cache/").status, 404);
    assert_eq!(proxy.send(get("/").host(&("a".repeat(60) + "-b"))).status, 400);
    assert_eq!((proxy.get("/").status, origin.requests()), (200, 1));
}
