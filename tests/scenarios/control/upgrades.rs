//! Handing the ports and the store to a new process, or failing to.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use super::*;

/// Started through the link `binary`, which a test can point elsewhere.
fn through_link(setup: Setup) -> Proxy {
    let command = setup.command_named("binary", &["run"]);
    setup.start_with(command)
}

fn replace_binary(proxy: &Proxy, script: &str) {
    // A shell writes it, so that no fork of this process can hold it open.
    let (path, write) = (proxy.setup().path("binary"), "rm \"$0\"; printf '#!/bin/sh\\n%s\\n' \"$1\" >\"$0\"");
    assert!(std::process::Command::new("sh").args(["-c", write]).arg(&path).arg(script).status().unwrap().success());
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
}

/// Runs `change` while clients on kept and on new connections check every response.
fn under_load(proxy: &Proxy, change: impl FnOnce()) {
    let (is_done, count) = (AtomicBool::new(false), AtomicUsize::new(0));
    let client = |keeps_alive: bool| {
        let mut connection = proxy.connect();
        while !is_done.load(SeqCst) {
            let target = format!("/{}", count.fetch_add(1, SeqCst) % 50);
            let reply = connection.send(get(&target));
            assert!(reply.status == 200 && reply.whole && reply.body.text().ends_with(&target), "{reply:?}");
            if !keeps_alive || reply.has("Connection") {
                connection = proxy.connect();
            }
        }
    };
    let await_progress = || {
        let before = count.load(SeqCst);
        eventually("the clients went on", || count.load(SeqCst) > before + 100);
    };
    std::thread::scope(|scope| {
        [true, true, false, false].into_iter().for_each(|keeps_alive| drop(scope.spawn(move || client(keeps_alive))));
        let outcome =
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| (await_progress(), change(), await_progress())));
        is_done.store(true, SeqCst);
        outcome.unwrap();
    });
}

#[test]
fn no_request_fails_through_reloads_good_and_bad_restarts_and_upgrades() {
    let origin = echo();
    let mut proxy = Proxy::before(&origin).start();

    under_load(&proxy, || {
        for round in 0..20 {
            let line = if round % 3 == 0 { "mop" } else { "# fine" };
            proxy.setup().rewrite("remap.config", format!("{}{line} {round}\n", rule(&origin, "/")));
            assert_eq!(proxy.try_ctl("config reload -m").code, if round % 3 == 0 { 2 } else { 0 });
        }
        for threads in [3, 1, 2] {
            proxy.ctl(&format!("config set proxy.config.exec_thread.limit {threads}"));
            proxy.upgrade();
            proxy.ctl("server restart");
        }
    });

    assert!(proxy.first_exit_status().success());
    let before = origin.requests();
    proxy.upgrade();
    assert!((0..50).all(|number| proxy.get(&format!("/{number}")).is_hit()) && origin.requests() == before);
    assert_eq!(proxy.ctl("config status -c all").matches("✔ Upgrade [success]").count(), 4);
}

#[test]
fn downloads_finish_and_then_the_old_process_ends() {
    let (gate, film) = (Gate::new(), noise(1, 24 * MIB));
    let (arriving, stored) =
        (resource("a", film.clone()).max_age(600).paused_after(MIB, &gate), resource("b", film.clone()).max_age(600));
    let origin =
        Origin::serve(move |seen| if seen.target() == "/arriving" { arriving.clone() } else { stored.clone() });
    let mut proxy = Proxy::before(&origin).store_size("512M").without_ram().start();
    proxy.get("/stored");
    eventually("it was stored", || proxy.is_cached("/stored"));
    let downloads = ["/stored", "/arriving"].map(|target| {
        let mut connection = proxy.begin(get(target));
        (connection.head(), connection)
    });

    proxy.upgrade();
    proxy.upgrade();
    assert!(proxy.get("/stored").is_hit());
    gate.open();

    for (head, mut connection) in downloads {
        assert!(connection.finish(head).body == film);
    }
    assert!(proxy.first_exit_status().success());
    assert_eq!(proxy.ctl("server status"), "Proxy -- on\n");
}

#[test]
fn purges_reach_both_processes_from_either() {
    let origin = Origin::counting("max-age=600");
    let proxy = Proxy::before(&origin).start();
    let targets = ["/purged-there", "/posted-there", "/ruled/there", "/purged-here"];
    let mut old = targets.map(|target| {
        let mut connection = proxy.connect();
        (0..3).for_each(|_| drop(connection.send(get(target))));
        connection
    });
    let before = proxy.get(targets[3]).body.text();

    proxy.upgrade();

    assert_eq!(proxy.purge(targets[3]), 200);
    assert_ne!(old[3].send(get(targets[3])).body, before);
    assert!(targets[..3].iter().all(|target| proxy.is_cached(target)));
    assert_eq!(old[0].send(request("PURGE", targets[0])).status, 200);
    assert_eq!(old[1].send(request("POST", targets[1]).body("x")).status, 200);
    assert_eq!(old[2].send(request("PURGE", "/ruled").field("Purge-By", "prefix")).status, 200);
    let proxy = proxy.restart();
    assert!(!targets.iter().any(|target| proxy.is_cached(target)));
}

#[test]
fn a_new_process_that_fails_leaves_the_old_one_serving() {
    let origin = echo();
    let proxy = through_link(Proxy::before(&origin));
    let fails = |cause: &str| proxy.try_ctl("server upgrade").assert_failed(cause);

    under_load(&proxy, || {
        proxy.setup().append("remap.config", "mop");
        fails("remap.config:2: unknown rule type");
        proxy.setup().rewrite("remap.config", rule(&origin, "/"));

        let storage = fs::read(proxy.setup().path("storage.config")).unwrap();
        proxy.setup().append("storage.config", "/dev/absent");
        proxy.setup().append("records.config", "CONFIG proxy.config.http.wait_for_cache INT 3");
        fails("asks for 2 working spans");
        assert_has(&proxy.ctl("config status"), &["✔ flush the store", "✗ recover the store", "✔ take the store back"]);
        proxy.try_ctl("server restart").assert_failed("asks for 2 working spans");
        proxy.setup().rewrite("storage.config", storage);

        replace_binary(&proxy, "exit 7");
        fails("the new process has ended with exit status: 7");
        fs::remove_file(proxy.setup().path("binary")).unwrap();
        fails("cannot run");
    });

    proxy.get("/after");
    assert!(proxy.get("/after").is_hit() && proxy.get("/1").is_hit() && proxy.purge("/1") == 200);
    proxy.setup().link("binary");
    proxy.upgrade();
    assert!(proxy.is_cached("/after") && !proxy.is_cached("/1"));
}

#[test]
fn a_change_that_hangs_refuses_others_until_it_is_forced_out_or_times_out() {
    let proxy = through_link(before_echo().record("admin.reload.check_interval", "1s"));
    replace_binary(&proxy, "exec /bin/sleep 100");

    std::thread::scope(|scope| {
        scope.spawn(|| proxy.try_ctl("server upgrade").assert_failed("given up for one that was forced"));
        eventually("it began", || proxy.ctl("config status").contains("◌ ports and configuration"));
        proxy.try_ctl("config reload").assert_failed("is in progress; wait for it, or use --force");
        proxy.ctl("config reload --force -m");
    });

    proxy.ctl("config set proxy.config.admin.reload.timeout 1s");
    proxy.try_ctl("server upgrade").assert_failed("more than the 1 s of proxy.config.admin.reload.timeout");
    assert_has(&proxy.ctl("config status"), &["✗ Upgrade [timeout]", "✗ TIMEOUT"]);
}

#[test]
fn ports_and_disks_can_change_on_the_way_and_the_admin_listener_stays() {
    let (origin, added) = (echo(), own_address());
    let (setup, admin) = Proxy::before(&origin).with_admin();
    let disk = LoopDevice::attach(64 * MIB, 512);
    let proxy = disk.iter().fold(setup, |setup, disk| setup.file("storage.config", disk.line())).start();
    proxy.get("/");
    let ports = format!("CONFIG proxy.config.http.server_ports STRING {}:ip-in={}", added.port(), added.ip());
    proxy.setup().append("records.config", &ports);

    proxy.upgrade();

    assert!(Connection::to(added).send(get("/")).is_hit());
    eventually("the old port closed", || std::net::TcpStream::connect(proxy.address).is_err());
    Metrics::at(admin).assert(&[("http.completed_requests", 1)]);
}

#[test]
fn an_old_process_does_not_outlive_the_proxy() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).held_at(&gate));
    let proxy = Proxy::before(&origin).start();
    let _waiting = proxy.begin(get("/"));
    gate.await_arrivals(1);
    proxy.upgrade();
    proxy.upgrade();

    let again = proxy.restart();

    assert_eq!(again.ctl("server status"), "Proxy -- on\n");
}

#[test]
fn http2_clients_are_sent_away_in_good_order() {
    if !installed("h2load") {
        return;
    }
    let origin = echo();
    let proxy = Proxy::before(&origin).tls().start();
    let mut h2load = tool("h2load");
    h2load.args(["-c4", "-m8", "-n10000000", &format!("https://{}/", proxy.address)]);

    let report = std::thread::scope(|scope| {
        let load = scope.spawn(|| Said::by(&mut h2load).out);
        let is_loaded = || {
            proxy.ctl_json("metric get proxy.process.http.completed_requests")["recordList"][0]["record"]["current_value"].as_str().unwrap().len() > 3
        };
        eventually("the load began", is_loaded);
        proxy.upgrade();
        load.join().unwrap()
    });

    let words: Vec<_> = report.lines().find(|line| line.starts_with("status codes:")).unwrap().split(' ').collect();
    assert!(
        report.contains(&format!("{} succeeded", words[2])) && [words[4], words[6], words[8]] == ["0"; 3],
        "{report}"
    );
}

#[test]
fn the_old_process_keeps_its_store_for_a_download_but_not_for_a_websocket() {
    let film = noise(1, 30 * MIB);
    let scripts = [
        reply(200).max_age(600).body(film.clone()),
        reply(101).field("Connection", "Upgrade").field("Upgrade", "websocket"),
    ];
    let origin = Origin::script(scripts);
    let proxy = Proxy::before(&origin).store_size("1G").without_ram().start();
    proxy.get("/film");
    let mut socket = proxy.begin(get("/chat").field("Connection", "Upgrade").field("Upgrade", "websocket"));
    assert_eq!(socket.head().status, 101);
    let (old, mut download) = (proxy.process_id(), proxy.begin(get("/film")));
    let head = download.head();
    let has_store = || {
        let files = fs::read_dir(format!("/proc/{old}/fd")).unwrap().flatten().flat_map(|it| fs::read_link(it.path()));
        files.into_iter().any(|file| file.ends_with("ringroad.span"))
    };

    proxy.upgrade();

    // It is answered when the old process no longer serves from its cache.
    assert_eq!(proxy.purge("/other"), 404);
    assert!(has_store() && download.finish(head).body == film);
    eventually("it let go", || !has_store());
    assert!(proxy.get("/film").is_hit() && origin.open_connections() > 0);
}
