//! Draining, stopping, giving up root, and systemd.

use std::fs;
use std::net::TcpStream;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;

use rustix::process::Signal;

use super::*;

#[test]
fn draining_ends_connections_after_a_response_and_can_be_undone() {
    let origin = echo();
    let (setup, admin) = Proxy::before(&origin).with_admin();
    let proxy = setup.start();
    let (mut open, ready) = (proxy.connect(), || Connection::to(admin).send(get("/ready")).status);
    open.send(get("/"));

    proxy.ctl("server drain");
    assert!(open.send(get("/")).field("Connection").unwrap() == "close" && open.closes());
    assert_eq!((proxy.get("/").status, ready()), (200, 503));
    assert_has(&proxy.ctl("metric get proxy.node.config.draining"), &[" 1\n"]);

    proxy.ctl("server drain --undo");
    assert_eq!((proxy.get("/").has("Connection"), ready()), (false, 200));
}

#[test]
fn a_stop_with_drain_waits_for_the_threshold() {
    let origin = echo();
    let setup = Proxy::before(&origin).record("restart.active_client_threshold", 1).record("restart.stop_listening", 1);
    let mut proxy = setup.start();
    let [mut first, mut second] = [proxy.connect(), proxy.connect()];
    [&mut first, &mut second].into_iter().for_each(|connection| drop(connection.send(get("/"))));

    proxy.ctl("server stop --drain");

    eventually("the port closed", || TcpStream::connect(proxy.address).is_err());
    assert_has(&proxy.ctl("server status -v"), &["Connections : 2", "Draining    : true"]);
    assert_eq!(first.send(get("/")).status, 200);
    assert!(proxy.exit_status().success() && second.closes());
}

#[test]
fn a_restart_with_drain_waits_for_it_too_and_then_serves_as_usual() {
    let origin = echo();
    let proxy = Proxy::before(&origin).start();
    let mut open = proxy.connect();
    open.send(get("/"));

    std::thread::scope(|scope| {
        scope.spawn(|| proxy.ctl("server restart --drain"));
        eventually("it drained", || proxy.ctl("server status -v").contains("Draining    : true"));
        assert_has(&proxy.ctl("config status"), &["There has been no reload"]);
        drop(open);
    });

    assert_has(&proxy.ctl("config status"), &["Restart [success]"]);
    assert!(proxy.get("/").is_hit() && !proxy.get("/").has("Connection"));
}

#[test]
fn ports_stay_open_during_a_stop_only_if_that_is_asked_for() {
    let origin = echo();
    let setup = Proxy::before(&origin).record("stop.shutdown_timeout", 3600).record("restart.stop_listening", 0);
    let lingering = setup.start();
    let mut prompt = Proxy::before(&origin).record("stop.shutdown_timeout", 3600).start();

    lingering.signal(Signal::TERM);
    prompt.ctl("server stop");

    assert!(prompt.exit_status().success());
    eventually("it drained", || lingering.get("/").has("Connection"));
    assert_eq!(lingering.get("/").status, 200);
}

#[test]
fn root_is_given_up_once_ports_and_disks_are_open_and_is_not_needed_for_an_upgrade() {
    let Some(disk) = rustix::process::geteuid().is_root().then(|| LoopDevice::attach(64 * MIB, 512)).flatten() else {
        return eprintln!("skipped: this needs root");
    };
    let (origin, mut setup) = (echo(), Setup::new());
    setup.address.set_port(81);
    let ports = format!("81:ip-in={}", setup.address.ip());
    let setup = setup.record("http.server_ports", ports).file("remap.config", rule(&origin, "/"));
    let setup = setup.file("storage.config", disk.line()).record("admin.user_id", "nobody");
    fs::set_permissions(setup.folder(), fs::Permissions::from_mode(0o755)).unwrap();
    // The build folder may be closed to that user.
    assert!(
        std::process::Command::new("cp")
            .arg(env!("CARGO_BIN_EXE_ringroad"))
            .arg(setup.path("copy"))
            .status()
            .unwrap()
            .success()
    );
    let mut command = std::process::Command::new(setup.path("copy"));
    command.args(["run"]).env_clear().env("PROXY_CONFIG_CONFIG_DIR", setup.folder());
    let proxy = setup.start_with(command);
    let users = || {
        let threads = fs::read_dir(format!("/proc/{}/task", proxy.process_id())).unwrap().flatten();
        let statuses = threads.filter_map(|thread| fs::read_to_string(thread.path().join("status")).ok());
        let ids = |status: String| {
            status.lines().filter(|it| it.starts_with("Uid:") || it.starts_with("Gid:")).collect::<String>()
        };
        statuses.map(ids).collect::<std::collections::BTreeSet<_>>()
    };
    let nobody = ["Uid:\t65534\t65534\t65534\t65534Gid:\t65534\t65534\t65534\t65534".to_owned()].into();

    proxy.get("/");
    assert_eq!(users(), nobody);
    assert_eq!(fs::metadata(&disk.path).unwrap().mode() & 0o006, 0);
    proxy.upgrade();
    assert!(users() == nobody && proxy.get("/").is_hit());
}

#[test]
fn systemd_hears_of_readiness_reloads_liveness_upgrades_and_the_stop() {
    let setup = before_echo();
    let (path, systemd) = (setup.path("notify"), UnixDatagram::bind(setup.path("notify")).unwrap());
    systemd.set_read_timeout(Some(TIMEOUT)).unwrap();
    let next = || {
        let mut message = [0; 200];
        let len = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).into_owned()
    };
    let next = || std::iter::repeat_with(next).find(|message| !message.starts_with("EXTEND_TIMEOUT_USEC=")).unwrap();
    let news = || std::iter::repeat_with(next).find(|message| message != "WATCHDOG=1").unwrap();
    let proxy = setup.env("NOTIFY_SOCKET", path.display()).env("WATCHDOG_USEC", 2_000_000).start();

    assert_eq!([next(), next()], ["READY=1", "WATCHDOG=1"]);
    proxy.reload();
    assert!(news().starts_with("RELOADING=1\nMONOTONIC_USEC=") && news() == "READY=1");
    proxy.upgrade();
    assert!(news().starts_with("RELOADING=1"));
    assert_eq!([news(), next()], [format!("MAINPID={}\nREADY=1", proxy.process_id()), "WATCHDOG=1".into()]);
    proxy.signal(Signal::TERM);
    assert_eq!(news(), "STOPPING=1");
}

#[test]
fn the_process_that_an_upgrade_names_is_no_child_of_the_old_one_and_a_long_stop_asks_for_time() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).held_at(&gate));
    let setup = Proxy::before(&origin).record("stop.shutdown_timeout", 60);
    let (path, systemd) = (setup.path("notify"), UnixDatagram::bind(setup.path("notify")).unwrap());
    systemd.set_read_timeout(Some(TIMEOUT)).unwrap();
    let hear = |start: &str| {
        let mut message = [0; 200];
        while systemd.recv(&mut message).is_ok_and(|len| !message[..len].starts_with(start.as_bytes())) {}
        assert!(message.starts_with(start.as_bytes()), "{start} was never said");
    };
    let parent_of = |process: u32| {
        let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
        status.lines().find_map(|line| line.strip_prefix("PPid:\t")?.parse::<u32>().ok()).unwrap()
    };
    let proxy = setup.env("NOTIFY_SOCKET", path.display()).start();
    let (old, _keeps_it_alive) = (proxy.process_id(), proxy.begin(get("/old")));
    eventually("the origin was asked", || origin.requests() == 1);

    proxy.upgrade();

    hear("MAINPID=");
    let mut ancestors = std::iter::successors(Some(proxy.process_id()), |&it| (it > 1).then(|| parent_of(it)));
    assert!(!ancestors.any(|ancestor| ancestor == old));
    let mut slow = proxy.begin(get("/new"));
    eventually("the origin was asked again", || origin.requests() == 2);
    proxy.signal(Signal::TERM);
    hear("STOPPING=1");
    hear("EXTEND_TIMEOUT_USEC=30000000");
    gate.open();
    assert_eq!(slow.head().status, 200);
}

#[test]
fn one_user_signal_reports_memory_and_the_other_reopens_logs() {
    let origin = echo();
    let proxy = Proxy::before(&origin).logging("%<cqup>").start();
    let [log, moved] = ["state/access.log", "state/access.log.1"].map(|name| proxy.setup().path(name));
    proxy.get("/before");
    lines_of(&log, 1);
    fs::rename(&log, &moved).unwrap();

    [Signal::USR1, Signal::USR2].into_iter().for_each(|signal| proxy.signal(signal));

    let said = || fs::read_to_string(proxy.setup().path("state/diags.log")).unwrap_or_default();
    eventually("both were heard", || ["logs have been reopened", ", rss "].iter().all(|it| said().contains(it)));
    assert!(log.exists());
    proxy.get("/after");
    assert_eq!([lines_of(&moved, 1), lines_of(&log, 1)], [["before"], ["after"]]);
}
