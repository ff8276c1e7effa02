//! Who may connect, and to which name.

use serde_json::json;

use super::*;

/// TLS alerts as QUIC reports them (RFC 9001 section 4.8).
const ACCESS_DENIED: u64 = 0x100 + 49;
const CERTIFICATE_REQUIRED: u64 = 0x100 + 116;
const NO_APPLICATION_PROTOCOL: u64 = 0x100 + 120;

#[test]
fn the_rules_of_sni_yaml_apply_and_routes_refuse() {
    let Some(mut client) = Quic::new() else { return };
    let origin = Origin::always(reply(200));
    let rules = format!(
        "sni:
        - {{fqdn: near.site.test, ip_allow: 127.0.0.9}}
        - {{fqdn: known.site.test, verify_client: STRICT}}
        - {{fqdn: lax.site.test, verify_client: STRICT, host_sni_policy: DISABLED}}
        - {{fqdn: old.site.test, valid_tls_versions_in: [TLSv1_2]}}
        - {{fqdn: tcp.site.test, quic: off}}
        - {{fqdn: tunnel.site.test, tunnel_route: '{0}'}}
        - {{fqdn: forward.site.test, forward_route: '{0}'}}",
        origin.address
    );
    let setup = before(&origin).file("sni.yaml", rules).file("client.pem", AUTHORITY.issue("client").combined());
    let (folder, certificate) = (setup.folder().display().to_string(), setup.path("client.pem"));
    let proxy = setup.record("ssl.CA.cert.path", folder).record("ssl.CA.cert.filename", "ca.pem").start();
    let status =
        |client: &mut Quic, host| client.send(json!({"fields": h3("GET", "/", &[(":authority", host)])})).status();

    for name in ["near", "old", "tcp", "tunnel", "forward"] {
        let outcome = client.connect_with(proxy.address, json!({"name": format!("{name}.site.test")}));
        assert_eq!(outcome["closed"], ACCESS_DENIED, "{name}");
    }
    assert_eq!(client.connect_with(proxy.address, json!({"alpn": "h2"}))["closed"], NO_APPLICATION_PROTOCOL);
    client.connect_with(proxy.address, json!({"name": "known.site.test"}));
    assert_eq!(client.closing_code(), CERTIFICATE_REQUIRED);
    assert_eq!(origin.connections(), 0);

    client.connect_with(proxy.address, json!({"name": "near.site.test", "source": "127.0.0.9"}));
    assert_eq!(status(&mut client, "near.site.test"), 200);
    client.connect_with(proxy.address, json!({"name": "known.site.test", "certificate": certificate}));
    assert_eq!(status(&mut client, "known.site.test"), 200);
    client.connect(proxy.address);
    assert_eq!(
        ["near.site.test", "known.site.test", "lax.site.test"].map(|it| status(&mut client, it)),
        [403, 403, 200]
    );
}

#[test]
fn ip_allow_and_the_connection_limit_apply() {
    let Some((mut client, mut second)) = Quic::new().zip(Quic::new()) else { return };
    let origin = Origin::always(reply(200));
    let rules = "ip_allow:\n- {apply: in, ip_addrs: 127.0.0.1, action: allow, methods: [GET]}\n";
    let proxy = before(&origin).file("ip_allow.yaml", rules).record("net.max_connections_in", 1).start();

    assert_eq!(client.connect_with(proxy.address, json!({"source": "127.0.0.9"}))["closed"], CONNECTION_REFUSED);
    client.connect(proxy.address);
    assert_eq!([client.get("/").status(), client.send(json!({"fields": h3("PURGE", "/", &[])})).status()], [200, 403]);
    assert_eq!(second.connect_with(proxy.address, json!({}))["closed"], CONNECTION_REFUSED);

    client.ask("close", json!({}));
    eventually("there was room", || second.connect_with(proxy.address, json!({})).get("closed").is_none());
}

#[test]
fn either_record_makes_clients_prove_their_address() {
    let Some(mut client) = Quic::new() else { return };
    let origin = Origin::always(reply(200));
    let proxy = before(&origin).start();
    assert_eq!(client.connect(proxy.address)["retries"], 0);

    set(&proxy, &["quic.stateless_retry_enabled INT 1"]);
    assert_eq!((&client.connect(proxy.address)["retries"], client.get("/").status()), (&json!(1), 200));

    let proxy = before(&origin).record("quic.server.stateless_retry_enabled", 1).start();
    assert_eq!((&client.connect(proxy.address)["retries"], client.get("/").status()), (&json!(1), 200));
}

#[test]
fn unfinished_handshakes_bring_on_retries_and_stray_datagrams_cost_nothing() {
    let Some(mut client) = Quic::new() else { return };
    let origin = Origin::always(reply(200));
    let setup = before(&origin).cores(1).record("quic.no_activity_timeout_in", 0);
    let proxy = setup.record("ssl.handshake_timeout_in", 0).start();
    let (socket, mut random) = (std::net::UdpSocket::bind("127.0.0.1:0").unwrap(), fastrand::Rng::with_seed(4));
    for seed in 0..100 {
        let starts: [&[u8]; 4] = [b"", b"\x40", b"\xc0\0\0\0\x01\x08", b"\xc0\0\0\0\x07\x08"];
        let datagram = [starts[seed % 4], &noise(seed as u64, random.usize(..1400))].concat();
        socket.send_to(&datagram, proxy.address).unwrap();
    }
    assert_eq!(client.connect(proxy.address)["retries"], 0);

    (0..128).for_each(|_| _ = client.connect_with(proxy.address, json!({"abandons": true})));

    assert_eq!((&client.connect(proxy.address)["retries"], client.get("/").status()), (&json!(1), 200));
}

#[test]
fn a_client_at_its_limit_of_connections_is_closed() {
    let Some(mut client) = Quic::new() else { return };
    let origin = Origin::always(reply(200));
    let proxy = before(&origin).record("net.per_client.max_connections_in", 1).start();
    let mut held = TlsClient::new()
        .over(Connection::from("127.0.0.9", proxy.address).stream().try_clone().unwrap(), "site.test")
        .unwrap();
    assert_eq!(held.send(get("/").host("site.test")).status, 200);

    client.connect_with(proxy.address, json!({"source": "127.0.0.9"}));

    eventually("it is turned away", || proxy.log().contains("127.0.0.9 is turned away"));
    assert_eq!(origin.requests(), 1);
}
