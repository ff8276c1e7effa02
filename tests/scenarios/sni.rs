//! The inbound keys of `sni.yaml`: who may connect, with what, and where whole connections are sent.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::Duration;

use rustls::version::{TLS12, TLS13};

use crate::kit::*;
use crate::tls::{s_client, site};

fn with_rules(origin: &Origin, rules: &[&str]) -> Setup {
    let rules: String = rules.iter().map(|rule| format!("- {{{rule}}}\n")).collect();
    site(origin).file("sni.yaml", format!("sni:\n{rules}")).record("ssl.CA.cert.filename", "ca.pem")
}

/// The status of a request for `host` on a connection for `name`, both beneath `site.test`; 0 if TLS refuses.
fn status(client: &TlsClient, stream: TcpStream, name: &str, host: &str) -> u16 {
    let Ok(mut connection) = client.over(stream, &format!("{name}.site.test")) else { return 0 };
    connection.start(&get("/").host(&format!("{host}.site.test{}", if host == "DOT" { "." } else { "" })));
    if connection.closes() { 0 } else { connection.reply().status }
}

fn from(source: &str, address: SocketAddr) -> TcpStream {
    Connection::from(source, address).stream().try_clone().unwrap()
}

fn near(proxy: &Proxy) -> TcpStream {
    from("127.0.0.1", proxy.address)
}

#[test]
fn addresses_are_checked_by_the_first_rule_that_matches() {
    let origin = Origin::always(reply(200).max_age(60));
    let rules = [
        "fqdn: 'A*.Site.test', ip_allow: '127.0.0.2, 127.0.0.8/30'",
        "fqdn: ab.site.test, ip_allow: 127.0.0.0/24",
        "fqdn: dot.site.test, ip_allow: '@allowed.txt'",
    ];
    let proxy =
        with_rules(&origin, &rules).file("allowed.txt", "# ours\n10.0.0.0/8, ::1\n127.0.0.3-127.0.0.4\n").start();
    let ask =
        |last: u8, name, host| status(&TlsClient::new(), from(&format!("127.0.0.{last}"), proxy.address), name, host);

    assert_eq!([2, 3, 9, 12].map(|last| ask(last, "ab", "ab")), [200, 0, 200, 0]);
    assert_eq!([2, 4].map(|last| ask(last, "dot", "dot")), [0, 200]);
    assert_eq!([ask(3, "other", "ab"), ask(2, "other", "DOT"), ask(2, "other", "ab")], [403, 403, 200]);
    assert!(proxy.log().contains("sni.yaml:3: warning: this rule has no effect"));
}

#[test]
fn client_certificates_are_demanded_as_each_rule_says() {
    let (origin, partner) = (Origin::always(reply(200).max_age(60)), Authority::new("partner"));
    let rules = [
        "fqdn: none.site.test, verify_client: NONE",
        "fqdn: moderate.site.test, verify_client: MODERATE",
        "fqdn: file.site.test, verify_client: STRICT, verify_client_ca_certs: partner.pem",
        "fqdn: dir.site.test, verify_client_ca_certs: {dir: partners}",
    ];
    let setup =
        with_rules(&origin, &rules).file("partner.pem", partner.pem()).file("partners/00c0ffee.0", partner.pem());
    let proxy = setup.record("ssl.client.certification_level", 2).start();
    let clients =
        [TlsClient::new(), TlsClient::showing(&AUTHORITY.issue("own")), TlsClient::showing(&partner.issue("guest"))];
    let statuses = |name, host| clients.each_ref().map(|client| status(client, near(&proxy), name, host));

    assert_eq!(statuses("none", "none"), [200, 200, 200]);
    assert_eq!(statuses("moderate", "moderate"), [200, 200, 0]);
    assert_eq!(statuses("usual", "usual"), [0, 200, 0]);
    assert_eq!(statuses("file", "file"), [0, 0, 200]);
    assert_eq!(statuses("dir", "dir"), [0, 0, 200]);
    // The pages are in the cache by now, and no other name is a way to them.
    assert_eq!(statuses("none", "usual"), [403; 3]);
    assert_eq!(statuses("none", "file"), [403; 3]);
    assert_eq!(statuses("file", "usual"), [0, 0, 403]);
    assert_eq!(statuses("usual", "dir"), [0, 403, 0]);
    assert_eq!(statuses("usual", "other"), [0, 200, 0]);
}

#[test]
fn the_host_sni_policy_may_let_a_mismatch_pass() {
    let origin = Origin::always(reply(200));
    let rules = [
        "fqdn: a.site.test, verify_client: STRICT",
        "fqdn: b.site.test, verify_client: STRICT, host_sni_policy: PERMISSIVE",
        "fqdn: c.site.test, verify_client: STRICT, host_sni_policy: ENFORCED",
        "fqdn: d.site.test, verify_client: STRICT, host_sni_policy: DISABLED",
    ];
    for (policy, expected) in [(2, [403, 200, 403, 200]), (0, [200, 200, 403, 200])] {
        let proxy = with_rules(&origin, &rules).record("http.host_sni_policy", policy).start();

        assert_eq!(["a", "b", "c", "d"].map(|host| status(&TlsClient::new(), near(&proxy), "open", host)), expected);
        eventually("it warns", || proxy.log().contains("for b.site.test is served although"));
    }
}

#[test]
fn a_shared_http2_connection_is_no_way_round_another_hosts_rule() {
    let origin = Origin::always(reply(200).max_age(60));
    let rules = ["fqdn: vault.site.test, verify_client: STRICT", "fqdn: inner.site.test, ip_allow: 127.0.0.2"];
    let proxy = with_rules(&origin, &rules).cores(1).start();
    assert_eq!(status(&TlsClient::showing(&AUTHORITY.issue("own")), near(&proxy), "vault", "vault"), 200);
    assert_eq!(status(&TlsClient::new(), from("127.0.0.2", proxy.address), "inner", "inner"), 200);
    let mut client = Frames::to(proxy.address);
    let mut ask = |field, host| {
        let fields = [(":method", "GET"), (":scheme", "https"), (":path", "/"), (field, host)];
        let stream = client.open_with(h2::END_STREAM, &fields);
        client.finish(stream).statuses()
    };

    for field in [":authority", "host"] {
        // Its object is now in the core's RAM, and is that of every host.
        assert_eq!([ask(field, "open.site.test"), ask(field, "open.site.test")], [[200]; 2]);
        for host in ["vault.site.test", "VAULT.site.test.:443", "inner.site.test"] {
            assert_eq!(ask(field, host), [403], "{field} {host}");
        }
    }
}

#[test]
fn a_value_that_a_key_cannot_take_stops_the_start_and_names_its_line() {
    let origin = Origin::always(reply(200));
    let faults = "ip_allow: 10.0.0.300 | ip_allow: '@gone' | verify_client: SOME | host_sni_policy: SOME \
        | verify_client: STRICT, verify_client_ca_certs: gone.pem | verify_client_ca_certs: {folder: a} \
        | valid_tls_version_min_in: SSLv3 | valid_tls_version_max_in: TLSv2 | valid_tls_versions_in: [TLS] \
        | http2: maybe | verify_server_policy: SOME \
        | verify_server_properties: SOME | client_cert: gone.pem | client_cert: site.pem, client_key: ca.pem \
        | tunnel_route: '$1.test:1' | forward_route: 'a:99999' \
        | partial_blind_route: 'a b:1' | verify_clients: STRICT";
    let rules = faults.split(" | ").map(|keys| format!("fqdn: a.test, {keys}"));
    for rule in rules.chain(["fqdn: a..test, ip_allow: 10.0.0.1".into(), "http2: off".into()]) {
        let setup = with_rules(&origin, &[&rule]).file("remap.config", format!("map / https://{}/", origin.address));

        let (is_usable, said) = setup.run(&["check"]);

        assert!(!is_usable && said.contains("sni.yaml:2: ") && !said.contains("sni.yaml:2: warning"), "{rule}: {said}");
    }
}

#[test]
fn a_bad_value_that_only_tunes_gets_a_warning_with_its_line() {
    let origin = Origin::always(reply(200));
    let faults = "disable_h2: maybe | tunnel_prewarm: maybe | partial_blind_route: 'a:1', tunnel_alpn: [{a: b}] \
        | tunnel_prewarm_srv: maybe | tunnel_prewarm_rate: -1 | tunnel_prewarm_min: few | tunnel_prewarm_max: -2 \
        | tunnel_prewarm_connect_timeout: soon | tunnel_prewarm_inactive_timeout: -1";
    for keys in faults.split(" | ") {
        let (is_usable, said) = with_rules(&origin, &[&format!("fqdn: a.test, {keys}")]).run(&["check"]);

        assert!(is_usable && said.contains("sni.yaml:2: warning"), "{keys}: {said}");
    }
}

#[test]
fn a_session_does_not_resume_under_another_name_or_a_stricter_rule() {
    if !installed("openssl") {
        return;
    }
    let origin = Origin::always(reply(200));
    for version in ["-tls1_2", "-tls1_3"] {
        let setup = with_rules(&origin, &["fqdn: vault.site.test, verify_client: STRICT"]);
        let proxy = setup.record("ssl.server.ticket_key.filename", "tickets").file("tickets", noise(1, 48)).start();
        let again = |proxy: &Proxy, name| s_client(proxy, &format!("{version} -sess_in session -servername {name}"));
        s_client(&proxy, &format!("{version} -sess_out session -servername site.test"));

        assert!(again(&proxy, "site.test").contains("Reused,"));
        assert!(!again(&proxy, "vault.site.test").contains("HTTP/1.1"));
        let proxy = proxy.stop().file("sni.yaml", "sni: [{fqdn: site.test, verify_client: STRICT}]").start();
        assert!(!again(&proxy, "site.test").contains("HTTP/1.1"));
    }
}

#[test]
fn a_rule_chooses_versions_and_protocols() {
    let origin = Origin::always(reply(200));
    let rules = [
        "fqdn: min.site.test, valid_tls_version_min_in: TLSv1_3, http2: off",
        "fqdn: max.site.test, valid_tls_version_max_in: TLSv1_2, http2: on",
        "fqdn: list.site.test, valid_tls_versions_in: [TLSv1_1, TLSv1_2], disable_h2: true",
    ];
    let proxy = with_rules(&origin, &rules).start();
    let statuses =
        |name| [&TLS12, &TLS13].map(|version| status(&TlsClient::of_version(version), near(&proxy), name, name));
    assert_eq!(["min", "max", "list", "other"].map(statuses), [[0, 200], [200, 0], [200, 0], [200, 200]]);

    let chosen = |proxy: &Proxy, name: &str, offered: &[&str]| {
        let connection = TlsClient::new().offering(offered).over(near(proxy), &format!("{name}.site.test"));
        connection.map_or("refused".into(), |connection| connection.handshake().protocol.unwrap_or_default())
    };
    let both = ["http/1.1", "h2"];
    assert_eq!(
        [chosen(&proxy, "min", &both), chosen(&proxy, "other", &both), chosen(&proxy, "other", &["x"])],
        ["http/1.1", "h2", ""]
    );
    assert_eq!(chosen(&proxy, "list", &both), "http/1.1");
    let port = |protocols| format!("{}:ssl:proto={protocols}:ip-in={}", proxy.address.port(), proxy.address.ip());
    let [older, newer] = ["http", "http2"].map(port);
    let proxy = proxy.stop().record("http.server_ports", older).start();
    assert_eq!([chosen(&proxy, "max", &both), chosen(&proxy, "other", &both)], ["h2", "http/1.1"]);
    let proxy = proxy.stop().record("http.server_ports", newer).start();
    assert_eq!([chosen(&proxy, "other", &both), chosen(&proxy, "other", &both[..1])], ["h2", "refused"]);
}

/// A TLS server with a certificate of its own, for names beneath `far.test`.
fn far_end(protocols: &[&str]) -> (Origin, Identity) {
    let identity = AUTHORITY.issue("*.far.test *.*.far.test 1.at.0.far.test 127.0.0.1");
    (
        Origin::serve(|seen| reply(200).body([&seen.body[..], b"far"].concat())).secured(identity.server(protocols)),
        identity,
    )
}

fn reaches(proxy: &Proxy, name: &str, preamble: &str) -> bool {
    let mut stream = near(proxy);
    stream.write_all(preamble.as_bytes()).unwrap();
    TlsClient::new().over(stream, name).is_ok_and(|mut connection| connection.send(get("/")).body == "far")
}

#[test]
fn a_tunnel_route_passes_the_handshake_on_even_if_the_hello_comes_in_pieces() {
    let ((far, identity), origin) = (far_end(&[]), Origin::always(reply(200)));
    let rule = format!("fqdn: '*.at.*.far.test', tunnel_route: '127.$2.0.$1:{}'", far.address.port());
    let proxy = with_rules(&origin, &[&rule]).start();
    let (mut tls, mut stream, mut hello) = (TlsClient::new().begin("1.at.0.far.test"), near(&proxy), Vec::new());

    tls.write_tls(&mut hello).unwrap();
    for piece in hello[5..].chunks(400) {
        let record = [&[22, 3, 1], &(piece.len() as u16).to_be_bytes()[..], piece].concat();
        for part in record.chunks(3 + record.len() / 2) {
            stream.write_all(part).unwrap();
            thread::sleep(Duration::from_millis(5));
        }
    }
    let mut connection = Connection::on(Wire::Client(Box::new(rustls::StreamOwned::new(tls, stream))));

    assert_eq!(connection.send(request("PUT", "/").body(noise(1, MIB))).body, [&noise(1, MIB)[..], b"far"].concat());
    assert_eq!((connection.handshake().certificates[0].clone(), origin.connections()), (identity.der(), 0));
}

#[test]
fn a_tunnel_is_only_for_the_addresses_that_its_rule_allows() {
    let ((far, _), origin) = (far_end(&[]), Origin::always(reply(200)));
    let rule = |name, client| format!("fqdn: {name}.far.test, tunnel_route: '{}', ip_allow: {client}", far.address);
    let proxy = with_rules(&origin, &[&rule("a", "127.0.0.1"), &rule("b", "127.0.0.2")]).start();

    assert_eq!(
        (["b.far.test", "A.far.test"].map(|name| reaches(&proxy, name, "")), far.connections()),
        ([false, true], 1)
    );
}

#[test]
fn a_port_that_the_client_has_a_say_in_must_be_among_the_connect_ports() {
    let ((far, identity), origin) = (far_end(&[]), Origin::always(reply(200)));
    let rules = [
        "fqdn: 'port*.far.test', tunnel_route: '127.0.0.1:$1'",
        "fqdn: proxied.far.test, tunnel_route: '127.0.0.1:{proxy_protocol_port}'",
        "fqdn: local.far.test, tunnel_route: 'BESIDE:{inbound_local_port}'",
    ];
    let (setup, beside) = (with_rules(&origin, &rules), own_address());
    let (port, own) = (far.address.port(), setup.address);
    let _beside = Origin::serve_on(std::net::TcpListener::bind(beside).unwrap(), |_| reply(200).body("far"))
        .secured(identity.server(&[]));
    let rules = std::fs::read_to_string(setup.path("sni.yaml")).unwrap().replace("BESIDE", &beside.ip().to_string());
    let setup =
        setup.file("sni.yaml", rules).record("http.server_ports", format!("{}:ssl:pp:ip-in={}", own.port(), own.ip()));
    let header = format!("PROXY TCP4 192.0.2.1 192.0.2.2 1 {port}\r\n");
    let all = |proxy: &Proxy| {
        [
            (&*format!("port{port}.far.test"), ""),
            ("proxied.far.test", &header),
            ("local.far.test", ""),
            ("proxied.far.test", ""),
        ]
        .map(|(name, preamble)| reaches(proxy, name, preamble))
    };

    let proxy = setup.start();
    assert_eq!((all(&proxy), far.connections()), ([false; 4], 0));
    let proxy = proxy.stop().record("http.connect_ports", format!("{port} {}", own.port())).start();
    assert_eq!(all(&proxy), [true, true, true, false]);
}

#[test]
fn a_certificate_with_action_tunnel_sends_its_names_where_the_remap_rule_says() {
    let ((far, identity), origin) = (far_end(&[]), Origin::always(reply(200)));
    let setup = site(&origin).file("far.pem", identity.combined());
    let rules = format!("map tunnel://{} tunnel://{}\nmap / {}", setup.address, far.address, origin.url());
    let list = "dest_ip=* ssl_cert_name=site.pem\nssl_cert_name=far.pem action=tunnel\n";
    let proxy = setup.file("remap.config", rules).file("ssl_multicert.config", list).start();

    assert!(reaches(&proxy, "a.far.test", "") && !reaches(&proxy, "site.test", ""));
}

#[test]
fn a_forward_route_decrypts_and_a_partial_blind_route_encrypts_again() {
    let ((far, _), plain) = (far_end(&["one", "two"]), Origin::always(reply(200).body("far")));
    let rules = [
        format!("fqdn: forward.site.test, forward_route: '{}'", plain.address),
        format!("fqdn: blind.site.test, partial_blind_route: '{}', tunnel_alpn: [two, three]", far.address),
        format!("fqdn: strict.site.test, forward_route: '{}', verify_client: STRICT", plain.address),
    ];
    let setup = with_rules(&plain, &rules.each_ref().map(String::as_str));
    let proxy = setup.record("ssl.client.CA.cert.filename", "ca.pem").start();
    let through = |name, protocols| TlsClient::new().offering(protocols).connect(proxy.address, name);

    assert_eq!(through("forward.site.test", &["h2"]).send(get("/").field("X-As", "is")).body, "far");
    assert!(plain.last().has("X-As") && !plain.last().has("Via"));
    let mut blind = through("blind.site.test", &["one", "two"]);
    assert_eq!(blind.send(get("/")).body, "far");
    assert_eq!([blind.handshake().protocol.unwrap(), far.last().tls.protocol.unwrap()], ["two"; 2]);
    assert!(through("blind.site.test", &["three"]).start(&get("/")).closes());
    assert!(through("strict.site.test", &[]).start(&get("/")).closes());

    let proxy = proxy.stop().file("ca.pem", Authority::new("other").pem()).start();
    assert!(TlsClient::new().connect(proxy.address, "blind.site.test").start(&get("/")).closes());
    assert_eq!((far.requests(), plain.requests()), (1, 1));
}

fn warmed(far: &Origin, kind: &str, keys: &str) -> Setup {
    let rule = format!("fqdn: site.test, {kind}_route: '{}', {keys}", far.address);
    with_rules(far, &[&rule])
        .cores(1)
        .file("remap.config", "map / http://unused.test/")
        .record("ssl.client.CA.cert.filename", "ca.pem")
}

#[test]
fn prewarmed_connections_are_used_and_replaced() {
    let (secure, plain) = (far_end(&[]).0, Origin::always(reply(200).body("far")));
    for (far, kind) in [(&secure, "partial_blind"), (&plain, "forward")] {
        let setup = warmed(far, kind, "tunnel_prewarm_min: 3").record("tunnel.prewarm", 1);
        let proxy = setup.record("tunnel.prewarm.event_period", 600_000).start();
        eventually("three are open", || far.open_connections() == 3);

        // A client that finds none opens its own, so only a client that is given one leaves its place to another.
        eventually("a client gets one of them", || {
            let before = far.peers();
            assert_eq!(proxy.connect_securely().send(get("/")).body, "far");
            before.contains(&far.last().peer)
        });
        eventually("it is replaced", || far.connections() == 3 + far.requests() && far.open_connections() == 3);
    }
}

#[test]
fn a_rule_can_decline_prewarming() {
    let [cold, warm] = [(); 2].map(|()| Origin::always(reply(200)));
    let rule = |name, far: &Origin| format!("fqdn: {name}, forward_route: '{}', tunnel_prewarm_min: 2", far.address);
    let rules = [rule("site.test", &cold) + ", tunnel_prewarm: false", rule("b.site.test", &warm)];
    let proxy = with_rules(&cold, &[&rules[0], &rules[1]]).cores(1).record("tunnel.prewarm", 1).start();
    eventually("the other route is warm", || warm.connections() == 2);

    assert_eq!((proxy.connect_securely().send(get("/")).status, cold.connections()), (200, 1));
}

#[test]
fn a_prewarmed_pool_grows_with_misses_within_its_limit_and_lets_idle_connections_go() {
    let start = |far: &Origin, keys: &str, algorithm| {
        let setup = warmed(far, "forward", &format!("tunnel_prewarm: true, {keys}"));
        setup.record("tunnel.prewarm.event_period", 20).record("tunnel.prewarm.algorithm", algorithm).start()
    };
    for (keys, algorithm, pooled) in [("rate: 4", 2, 4), ("rate: 4, tunnel_prewarm_max: 2", 2, 2), ("rate: 4", 1, 1)] {
        let far = Origin::always(reply(200));
        let proxy = start(&far, &format!("tunnel_prewarm_inactive_timeout: 1, tunnel_prewarm_{keys}"), algorithm);

        proxy.connect_securely().send(get("/"));

        eventually("the pool has come and gone", || far.connections() > 1 && far.open_connections() == 0);
        assert_eq!(far.connections(), 1 + pooled, "{keys}");
    }
}

#[test]
fn prewarming_gives_up_on_a_silent_server_and_can_follow_srv_records() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let Some((far, dns)) = Some(Origin::always(reply(200).body("far"))).and_then(|far| {
        let records = [
            format!("--srv-host=_http._tcp.far.test,real.test,{}", far.address.port()),
            "--host-record=real.test,127.0.0.1".into(),
        ];
        Some((far, Peer::dnsmasq(&records)?))
    }) else {
        return;
    };
    let warm = "tunnel_prewarm: true, tunnel_prewarm_min: 1";
    let rules = [
        format!("fqdn: site.test, forward_route: 'far.test:1', tunnel_prewarm_srv: true, {warm}"),
        format!(
            "fqdn: b, partial_blind_route: '{}', tunnel_prewarm_connect_timeout: 1, {warm}",
            silent.local_addr().unwrap()
        ),
    ];
    let setup = with_rules(&far, &rules.each_ref().map(String::as_str)).cores(1).record("dns.nameservers", dns.address);
    let proxy = setup.record("dns.resolv_conf", "NULL").record("http.connect_attempts_timeout", 0).start();

    eventually("the service is reached", || !proxy.connect_securely().start(&get("/")).closes());
    let (mut attempt, _) = silent.accept().unwrap();
    attempt.set_read_timeout(Some(TIMEOUT)).unwrap();
    assert!(attempt.read_to_end(&mut Vec::new()).unwrap() > 0);
}
