//! ngtcp2's client, which is fast enough for large bodies.

use std::fs;
use std::net::SocketAddr;

use super::*;

/// Saves what it downloads in the proxy's folder, under the last part of each path.
#[track_caller]
fn gtlsclient(proxy: &Proxy, address: SocketAddr, options: &str, paths: &[&str]) {
    let mut client = tool("gtlsclient");
    client.current_dir(proxy.setup().folder()).args(["-q", "--sni=site.test", "--download=.", "--timeout=60s"]);
    client.args(["--exit-on-all-streams-close", "--handshake-timeout=60s"]).args(options.split_whitespace());
    client.args([address.ip().to_string(), address.port().to_string()]);
    let output = client.args(paths.iter().map(|path| format!("https://site.test{path}"))).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

fn take(proxy: &Proxy, name: &str) -> Vec<u8> {
    let content = fs::read(proxy.setup().path(name)).unwrap();
    fs::remove_file(proxy.setup().path(name)).unwrap();
    content
}

fn film_origin(film: &[u8]) -> Origin {
    let served = reply(200).max_age(60).body(film);
    Origin::serve(move |seen| match (seen.method(), seen.target()) {
        ("PUT", _) => reply(201),
        (_, "/small") => reply(200).max_age(60).body("small"),
        _ => served.clone(),
    })
}

#[test]
fn ngtcp2_downloads_uploads_resumes_and_moves() {
    if !installed("gtlsclient") {
        return;
    }
    let film = noise(1, 6 * MIB);
    let origin = film_origin(&film);
    let (setup, admin) = before(&origin).file("upload", &film).with_admin();
    let proxy = setup.start();
    // This client aborts if it resumes and is asked for another group.
    let resuming = "--session-file=session --tp-file=parameters --groups=-GROUP-ALL:+GROUP-X25519";

    for options in [resuming, resuming, "--change-local-addr=20ms --delay-stream=10ms"] {
        gtlsclient(&proxy, proxy.address, options, &["/one", "/two"]);
        assert!(take(&proxy, "one") == film && take(&proxy, "two") == film, "{options}");
    }
    assert_eq!(origin.requests(), 2);

    gtlsclient(&proxy, proxy.address, "-m PUT -d upload", &["/put"]);
    assert!(origin.last().body == film);

    // Far more than may be open at once, after a hello that has to be sent again with another group.
    gtlsclient(&proxy, proxy.address, "-n 500 --groups=-GROUP-ALL:+GROUP-SECP521R1:+GROUP-SECP256R1", &["/small"]);
    Metrics::at(admin).assert(&[
        ("http3.total_client_streams", 507),
        ("http3.stream_errors", 0),
        ("ssl.user_agent_session_hit", 1),
    ]);
}

#[test]
fn bodies_cross_a_link_that_loses_packets_to_any_address_of_a_wildcard_port() {
    let Some((near, far)) = Namespace::new().zip(Namespace::new()).filter(|_| installed("gtlsclient")) else { return };
    near.attach(&far, "lossy", 1);
    near.run("ip address add 10.1.0.7/24 dev lossy; ip address add fd00:1::7/64 dev lossy nodad");
    for host in [&near, &far] {
        host.run(
            "nft add table inet loss
             nft 'add chain inet loss in { type filter hook input priority 0; }'
             nft add rule inet loss in meta l4proto udp numgen inc mod 13 == 5 drop",
        );
    }
    let film = noise(2, MIB);
    let (origin, proxy, admin) = near.enter(|| {
        let origin = film_origin(&film);
        let (setup, admin) = before(&origin).file("upload", &film).with_admin();
        let setup = setup
            .file("ip_allow.yaml", "ip_allow:\n- {apply: in, ip_addrs: [10.1.0.0/24, 'fd00:1::/64'], action: allow}\n");
        (origin, setup.record("http.server_ports", "443:ssl 443:quic 443:quic:ipv6").start(), admin)
    });

    for address in ["10.1.0.1:443", "10.1.0.7:443", "[fd00:1::1]:443", "[fd00:1::7]:443"] {
        far.enter(|| gtlsclient(&proxy, address.parse().unwrap(), "", &["/film"]));
        assert!(take(&proxy, "film") == film, "{address}");
    }
    far.enter(|| gtlsclient(&proxy, "10.1.0.7:443".parse().unwrap(), "-m PUT -d upload", &["/put"]));

    assert!(origin.last().body == film);
    near.enter(|| eventually("losses were counted", || Metrics::at(admin).count("quic.total_packets_lost") > 0));
}
