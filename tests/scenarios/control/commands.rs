//! Records, metrics, parents and names, and the protocol beneath them.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::{fs, net::TcpListener};

use serde_json::json;

use super::*;

#[test]
fn records_are_shown_in_traffic_ctls_shapes() {
    let proxy = before_echo().record("http.cache.heuristic_lm_factor", 0.5).start();
    let factor = "proxy.config.http.cache.heuristic_lm_factor";

    assert_eq!(proxy.ctl(&format!("config get {factor}")), format!("{factor}: 0.500000\n"));
    assert_eq!(proxy.ctl(&format!("config get --records {factor}")), format!("CONFIG {factor} FLOAT 0.500000\n"));
    assert_eq!(proxy.ctl("config match ^proxy.local.incoming"), "proxy.local.incoming_ip_to_bind: NULL\n");
    assert_has(
        &proxy.ctl("config defaults --records"),
        &[&format!("CONFIG {factor} FLOAT 0.100000\n"), "LOCAL proxy.local."],
    );
    let changed = format!("{factor} has changed\n\tCurrent Value: 0.500000\n\tDefault Value: 0.100000\n");
    assert_has(&proxy.ctl("config diff"), &[&changed]);
    assert_has(&proxy.ctl("config diff --records"), &["FLOAT 0.500000 # default: 0.100000\n"]);
    assert!(!proxy.ctl("config diff").contains("heuristic_max_lifetime"));
    let rows = ["Current Value   : 0.500000", "dynamic, no restart", "administratively set", "Overridable     : yes"];
    assert_has(&proxy.ctl(&format!("config describe {factor}")), &rows);
    assert_has(&proxy.ctl("config registry"), &["/records.config\n", "/remap.config\n"]);

    proxy.try_ctl("config get proxy.config.nothing").assert_failed("failed to fetch proxy.config.nothing");
    proxy.try_ctl("config get proxy.process.http.completed_requests").assert_failed("metrics with `metric`");
    proxy.try_ctl("config match (").assert_failed("not a regular expression");
    assert_eq!(proxy.try_ctl("config gte").code, 64);
}

#[test]
fn a_record_that_is_set_takes_effect_or_waits_for_a_restart() {
    let proxy = before_echo().start();

    assert_has(&proxy.ctl("config set proxy.config.http.insert_response_via_str 1"), &["restart is not required"]);
    assert!(proxy.get("/").has("Via"));
    assert_has(&proxy.ctl("config status -l"), &["Reload for config set [success]", "insert_response_via_str: 0 -> 1"]);
    proxy.reload();
    assert!(proxy.get("/").has("Via"));
    proxy.try_ctl("config set proxy.config.http.insert_response_via_str many").assert_failed("must be an integer");
    proxy.try_ctl("config set proxy.config.http.insert_respons_via_str 1").assert_failed("did you mean");
    assert_has(&proxy.try_ctl("config set proxy.config.net.poll_timeout 3").errors, &["has no effect"]);

    let threads = "proxy.config.exec_thread.limit";
    assert_eq!(proxy.ctl(&format!("config set {threads} 3")), format!("set {threads}, restart required\n"));
    assert_has(&proxy.ctl("config status"), &[&format!("requires restarting, for {threads}")]);
    assert_has(&proxy.ctl("metric get proxy.node.config.restart_required.proxy"), &[" 1\n"]);
    proxy.ctl("server restart");
    assert_has(&proxy.ctl("server status -v"), &["Proxy -- on\n", "Threads     : 3"]);
    assert!(!proxy.ctl("config status").contains("requires restarting") && proxy.get("/").is_hit());
}

#[test]
fn metrics_are_read_and_zeroed() {
    let proxy = before_echo().start();
    let [all, hits] = ["proxy.process.http.completed_requests", "proxy.process.http.cache_hit_fresh"];
    (0..3).for_each(|_| drop(proxy.get("/")));

    assert_eq!(proxy.ctl(&format!("metric get {all} {hits}")), format!("{all} 3\n{hits} 2\n"));
    assert_eq!(proxy.ctl("metric match HTTP.COMPLETED_REQ"), format!("{all} 3\n"));
    assert_has(&proxy.ctl(&format!("metric describe {all}")), &["process metric", "COUNTER", "Description"]);
    proxy.ctl(&format!("metric zero {all}"));
    proxy.get("/");
    assert_eq!(proxy.ctl(&format!("metric get {all} {hits}")), format!("{all} 1\n{hits} 3\n"));
    proxy.ctl("metric clear");
    assert_eq!(proxy.ctl(&format!("metric get {hits}")), format!("{hits} 0\n"));
    proxy.try_ctl("metric zero nothing").assert_failed("nothing");
}

#[test]
fn a_parent_is_down_while_any_reason_holds_through_reloads_and_upgrades() {
    let [first, second] = ["first", "second"]
        .map(|name| Origin::serve_on(TcpListener::bind(own_address()).unwrap(), move |_| reply(200).body(name)));
    let (origin, host) = (echo(), first.address.ip());
    let parents = format!("dest_domain=. parent=\"{};{}\"\n", first.address, second.address);
    let proxy =
        Proxy::before(&origin).file("parent.config", &parents).record("http.parent_proxy.self_detect", 0).start();
    let up = "HOST_STATUS_UP,ACTIVE:UP:0:0,LOCAL:UP:0:0,MANUAL:UP:0:0,SELF_DETECT:UP:0";
    assert_eq!(proxy.ctl(&format!("host status {host}")), format!("proxy.process.host_status.{host} {up}\n"));

    proxy.ctl(&format!("host down {host}"));
    proxy.ctl(&format!("host down {host} --reason active"));
    proxy.ctl(&format!("host up {host}"));
    assert_eq!(proxy.get("/").body, "second");
    proxy.setup().rewrite("parent.config", format!("# changed\n{parents}"));
    proxy.reload();
    assert_eq!(proxy.get("/").body, "second");
    proxy.upgrade();
    assert_eq!(proxy.get("/").body, "second");
    assert_has(&proxy.ctl("host status"), &["HOST_STATUS_DOWN,ACTIVE:DOWN:", "MANUAL:UP:0:0", up]);

    proxy.ctl(&format!("host down {host} --reason active --time 1"));
    eventually("its time ran out", || proxy.get("/").body == "first");
    proxy.try_ctl("host status unknown.test").assert_failed("unknown.test");
}

#[test]
fn names_are_listed_kept_through_a_reload_and_flushed() {
    let [old, new] = [own_address(), own_address()].map(|it| std::net::SocketAddr::new(it.ip(), own_address().port()));
    let record = |address: std::net::SocketAddr| [format!("--host-record=moving.test,{},600", address.ip())];
    let Some(server) = Peer::dnsmasq(&record(old)) else { return };
    let _origins = [(old, "old"), (new, "new")].map(|(address, name)| {
        Origin::serve_on(TcpListener::bind(address).unwrap(), move |_| reply(200).then_close().body(name))
    });
    let setup = Setup::new().file("remap.config", format!("map / http://moving.test:{}/\n", old.port()));
    let proxy = setup.record("dns.nameservers", server.address).record("dns.resolv_conf", "/dev/null").start();
    assert_eq!(proxy.get("/").body, "old");

    let _server = server.with_other_names(&record(new));
    proxy.ctl("config set proxy.config.http.keep_alive_enabled_out 0");
    assert_has(&proxy.ctl("hostdb status moving"), &[&format!("moving.test  {}  for ", old.ip())]);
    assert_eq!((proxy.get("/").body.text(), proxy.ctl("hostdb status other")), ("old".into(), String::new()));
    proxy.ctl("hostdb flush");
    assert!((0..8).all(|_| proxy.get("/").body == "new"));
}

#[test]
fn debugging_is_switched_at_run_time() {
    let origin = echo();
    let mut proxy = Proxy::before(&origin).start();

    proxy.get("/before");
    proxy.ctl("server debug enable --tags http --client_ip 127.0.0.9");
    proxy.get("/other");
    Connection::from("127.0.0.9", proxy.address).send(get("/during"));
    proxy.ctl("server debug disable");
    Connection::from("127.0.0.9", proxy.address).send(get("/after"));

    let log = proxy.whole_log();
    assert_eq!(
        ["/before", "/other", "/during", "/after"].map(|it| log.contains(it)),
        [false, false, true, false],
        "{log}"
    );
}

#[test]
fn the_socket_speaks_json_rpc_and_survives_nonsense() {
    let proxy = before_echo().start();
    let call = |id: u32, method: &str| json!({"jsonrpc": "2.0", "id": id, "method": method});
    let code = |request: &str| proxy.rpc(request)["error"]["code"].clone();

    let batch = json!([call(1, "show_registered_handlers"), {"jsonrpc": "2.0", "method": "admin_server_stop_drain"}, call(2, "x")]);
    let answers = proxy.rpc(&batch.to_string());
    assert!(answers[0]["result"]["methods"].as_array().unwrap().contains(&"admin_config_reload".into()));
    assert_eq!((&answers[1]["id"], &answers[1]["error"]["code"], answers.get(2)), (&json!(2), &json!(-32601), None));
    assert_eq!([code("{\"a\":"), code(&"[".repeat(100_000)), code("[]"), code("{}")], [-32700, -32700, -32600, -32600]);
    assert_eq!(code(&call(3, "admin_host_set_status").to_string()), -32602);
    let yaml =
        "jsonrpc: '2.0'\nid: a\nmethod: admin_lookup_records\nparams: [{record_name: proxy.config.proxy_name}]\n";
    assert_eq!(proxy.rpc(yaml)["result"]["recordList"][0]["record"]["current_value"], "ringroad");
}

#[test]
fn others_may_read_unless_it_is_restricted_and_may_never_change() {
    if !rustix::process::geteuid().is_root() {
        return eprintln!("skipped: only root can become another user");
    }
    let proxy = before_echo().start();
    let copy = proxy.setup().path("ringroad");
    fs::copy(env!("CARGO_BIN_EXE_ringroad"), &copy).unwrap();
    fs::set_permissions(proxy.setup().folder(), fs::Permissions::from_mode(0o755)).unwrap();
    let as_nobody = |line: &str| {
        let mut command = std::process::Command::new(&copy);
        command.uid(65534).gid(65534).args(["ctl", "--config-dir"]).arg(proxy.setup().folder()).args(line.split(' '));
        // Another test's fork may still hold the copy open for writing.
        eventually("the copy could be run", || command.output().is_ok());
        Said::by(&mut command)
    };

    assert_eq!(as_nobody("server status").success(), "Proxy -- on\n");
    for line in
        ["config reload", "config set proxy.config.proxy_name x", "server stop", "cache purge --tag a", "metric clear"]
    {
        as_nobody(line).assert_failed("only the server's user and root");
    }
    proxy.ctl("config set proxy.config.admin.api.restricted 1");
    as_nobody("server status").assert_failed("only the server's user and root");
}

#[test]
fn under_traffic_servers_names_it_acts_as_those_programs() {
    let (origin, elsewhere) = (echo(), own_address());
    let setup = Proxy::before(&origin);
    let said = Said::by(&mut setup.command_named("traffic_ctl", &["server", "status"]));
    said.assert_failed(&setup.path("state/jsonrpc20.sock").display().to_string());
    Said::by(&mut setup.command_named("traffic_server", &["-C", "verify_config"])).success();
    assert_has(&Said::by(&mut setup.command_named("traffic_server", &["-V"])).success(), &["traffic_server"]);
    assert_eq!(Said::by(&mut setup.command_named("traffic_server", &["--regression", "1"])).code, 64);

    let command = setup.command_named("traffic_server", &[]);
    let proxy = setup.start_with(command);
    proxy.get("/");
    let scheduled = Said::by(&mut proxy.setup().command_named("traffic_ctl", &["config", "reload"])).success();
    assert_has(&scheduled, &["✔ Reload scheduled [rldtk-", "  Monitor : traffic_ctl config reload -t rldtk-"]);

    let (setup, ports) = (proxy.stop(), format!("{}:ip-in={}", elsewhere.port(), elsewhere.ip()));
    assert_has(
        &Said::by(&mut setup.command_named("traffic_server", &["-C", "check"])).success(),
        &["1 records, 0 damaged"],
    );
    let command = setup.command_named("traffic_server", &["-K", "-n", "1", "-p", &ports]);
    let proxy = setup.start_with(command);
    assert!(!Connection::to(elsewhere).send(get("/")).is_hit() && proxy.log().contains("on 1 threads"));
    proxy.upgrade();
    assert!(Connection::to(elsewhere).send(get("/")).is_hit());
}

#[test]
fn the_socket_is_found_however_long_its_path_and_goes_at_the_stop() {
    let name = format!("{}/state", "long".repeat(40));
    let setup = before_echo();
    let state = setup.path(&name);
    let proxy = setup.record("local_state_dir", state.display()).start();

    assert_eq!(proxy.ctl("server status"), "Proxy -- on\n");
    let setup = proxy.stop();
    assert!(!setup.path(&name).join("jsonrpc20.sock").exists());
}

#[test]
fn every_command_has_an_example_and_is_completed() {
    let help = |words: &[String]| Said::by(ringroad().args(words).arg("--help")).success();
    let scripts = ["bash", "zsh", "fish"].map(|shell| Said::by(ringroad().args(["completions", shell])).success());
    let (mut unseen, mut count) = (vec![vec!["ctl".to_owned()]], 0);
    while let Some(words) = unseen.pop() {
        let text = help(&words);
        assert_has(&text, &["Example", &format!("  ringroad {}", words.join(" "))]);
        assert!(scripts[..2].iter().all(|script| script.contains(words.last().unwrap())), "{words:?}");
        let listed = text.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
        let names = listed.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help");
        unseen.extend(names.map(|name| [&words[..], &[name.into()]].concat()));
        count += 1;
    }
    assert!(count > 35 && scripts[2].contains("hostdb"));
}
