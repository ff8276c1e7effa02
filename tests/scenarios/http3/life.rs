//! Connections through moves, drains, stops, reloads, restarts and upgrades.

use rustix::process::Signal;
use serde_json::json;

use super::*;

#[test]
fn a_connection_keeps_its_core_when_its_client_moves() {
    let Some(mut client) = Quic::new() else { return };
    let origin = Origin::always(reply(200).max_age(60).body("here"));
    let (setup, admin) = before(&origin).cores(3).with_admin();
    let proxy = setup.start();
    client.connect(proxy.address);

    for _ in 0..12 {
        assert_eq!(client.get("/").body, "here");
        client.ask("move", json!({}));
    }

    Metrics::at(admin).assert(&[("http3.total_client_connections", 1), ("quic.total_datagrams_handed_over", 0)]);
}

#[test]
fn a_drain_lets_requests_finish_and_rejects_later_ones() {
    let Some(mut client) = Quic::new() else { return };
    let gate = Gate::new();
    let origin = Origin::always(reply(200).body("late").held_at(&gate));
    let proxy = before(&origin).start();
    client.connect(proxy.address);
    let stream = client.begin(json!({"fields": h3("GET", "/", &[])}));
    gate.await_arrivals(1);

    proxy.ctl("server drain");

    assert_eq!(client.ask("goaway", json!({}))["stream"], 4);
    let later = client.ask("raw", json!({"bytes": "01"}));
    assert_eq!(client.reply(&later).end, REQUEST_REJECTED);
    gate.open();
    assert_eq!(client.reply(&stream).body, "late");
    assert_eq!((client.closing_code(), origin.requests()), (NO_ERROR.into(), 1));
}

#[test]
fn a_plugins_connection_close_ends_the_connection_after_its_request() {
    let Some(mut client) = Quic::new() else { return };
    let origin = Origin::always(reply(200).body("here"));
    let rules = "cond %{SEND_RESPONSE_HDR_HOOK}\nset-header Connection close";
    let proxy = before(&origin).file("plugin.config", "header_rewrite.so rules").file("rules", rules).start();
    client.connect(proxy.address);

    assert_eq!(client.get("/").body, "here");

    assert_eq!(client.ask("goaway", json!({}))["stream"], 4);
}

#[test]
fn a_stop_waits_for_a_download_and_refuses_new_clients() {
    let Some((mut client, mut second)) = Quic::new().zip(Quic::new()) else { return };
    let (gate, body) = (Gate::new(), noise(1, 500 * KIB));
    let origin = Origin::always(reply(200).body(body.clone()).paused_after(KIB, &gate));
    let mut proxy = before(&origin).record("stop.shutdown_timeout", 60).start();
    client.connect(proxy.address);
    let stream = client.begin(json!({"fields": h3("GET", "/", &[])}));
    client.ask("head", stream.clone());

    proxy.signal(Signal::TERM);
    eventually("it refused", || second.connect_with(proxy.address, json!({}))["closed"] == CONNECTION_REFUSED);
    drop(second);
    gate.open();

    assert!(client.reply(&stream).body.0 == body);
    assert!(client.closing_code() == NO_ERROR && proxy.exit_status().success());
}

#[test]
fn a_reload_brings_new_certificates_and_keeps_connections() {
    let Some((mut client, mut second)) = Quic::new().zip(Quic::new()) else { return };
    let (origin, authority) = (Origin::always(reply(200)), Authority::new("next"));
    let proxy = before(&origin).start();
    client.connect(proxy.address);

    proxy.setup().rewrite("site.pem", authority.issue("site.test").combined());
    proxy.reload();

    second.connect_with(proxy.address, json!({"authority": authority.pem()}));
    assert_eq!([client.get("/").status(), second.get("/").status()], [200, 200]);
}

#[test]
fn the_port_outlasts_restarts_and_upgrades_with_more_or_fewer_cores() {
    let Some(mut client) = Quic::new() else { return };
    let origin = Origin::always(reply(200).body("here"));
    let (setup, admin) = before(&origin).cores(1).with_admin();
    let proxy = setup.start();

    for (cores, is_upgrade) in [(4, false), (2, true), (1, false)] {
        client.connect(proxy.address);
        assert_eq!(client.get("/").body, "here");
        proxy.setup().append("records.config", &format!("CONFIG proxy.config.exec_thread.limit INT {cores}"));
        if is_upgrade {
            proxy.upgrade()
        } else {
            drop(proxy.ctl("server restart"))
        }
        assert_eq!(client.closing_code(), NO_ERROR);
        // One socket serves all cores, so a connection is soon another core's.
        eventually("cores passed datagrams on", || {
            client.connect(proxy.address);
            assert_eq!(client.get("/").body, "here");
            cores == 1 || Metrics::at(admin).count("quic.total_datagrams_handed_over") > 0
        });
    }
}

#[test]
fn transfers_finish_through_several_restarts_and_upgrades() {
    let Some(mut clients) = (0..3).map(|_| Quic::new()).collect::<Option<Vec<_>>>() else { return };
    let (gate, body) = (Gate::new(), noise(1, 3 * MIB));
    let origin = Origin::always(reply(200).body(body.clone()).paused_after(KIB, &gate));
    let (proxy, mut streams) = (before(&origin).start(), Vec::new());

    for (client, command) in clients.iter_mut().zip(["server restart", "server upgrade", "server restart"]) {
        client.connect(proxy.address);
        streams.push(client.begin(json!({"fields": h3("GET", &format!("/{}", streams.len()), &[])})));
        client.ask("head", streams[streams.len() - 1].clone());
        if command == "server upgrade" { proxy.upgrade() } else { drop(proxy.ctl(command)) }
    }
    gate.open();

    // A body this large is sent only as its acknowledgements arrive.
    for (client, stream) in clients.iter_mut().zip(&streams) {
        assert!(client.reply(stream).body.0 == body);
        assert_eq!(client.closing_code(), NO_ERROR);
    }
}

#[test]
fn a_low_port_outlasts_an_upgrade_without_root() {
    let Some(mut client) = Quic::new().filter(|_| rustix::process::geteuid().is_root()) else {
        return eprintln!("skipped: this needs root");
    };
    let (origin, mut setup) = (Origin::always(reply(200)), Setup::new());
    setup.address.set_port(444);
    let setup = setup.quic().file("remap.config", format!("map https://site.test/ {}/\n", origin.url()));
    let setup = setup.record("admin.user_id", "nobody").file("storage.config", "");
    // The build folder may be closed to that user.
    let script = format!("cp {} copy && chown -R nobody .", env!("CARGO_BIN_EXE_ringroad"));
    assert!(tool("sh").args(["-c", &script]).current_dir(setup.folder()).status().unwrap().success());
    let mut command = std::process::Command::new(setup.path("copy"));
    command.arg("run").env_clear().env("PROXY_CONFIG_CONFIG_DIR", setup.folder());
    let proxy = setup.start_with(command);
    client.connect(proxy.address);
    assert_eq!(client.get("/").status(), 200);

    proxy.upgrade();

    assert_eq!(client.closing_code(), NO_ERROR);
    client.connect(proxy.address);
    assert_eq!(client.get("/").status(), 200);
}

#[test]
fn a_connection_without_requests_is_dismissed() {
    let Some(mut client) = Quic::new() else { return };
    let origin = Origin::always(reply(200));
    let proxy = before(&origin).record("http.keep_alive_no_activity_timeout_in", 1).start();
    client.connect(proxy.address);

    assert_eq!(client.get("/").status(), 200);

    assert_eq!(client.ask("goaway", json!({}))["stream"], 4);
    assert_eq!(client.closing_code(), NO_ERROR);
}
