//! Reloads: what they apply, what they report, and that a failure changes nothing.

use std::io::Write;
use std::process::Stdio;

use rustix::process::Signal;

use super::*;

const DENY_ALL: &str = "ip_allow: [{apply: in, ip_addrs: 0/0, action: deny, methods: [GET]}]\n";

fn tasks(proxy: &Proxy) -> Vec<String> {
    let status = proxy.ctl_json("config status");
    status["tasks"][0]["sub_tasks"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["description"].as_str().unwrap().into())
        .collect()
}

#[test]
fn only_what_has_changed_is_rebuilt_and_open_connections_get_it_at_once() {
    let origin = echo();
    let proxy =
        Setup::new().file("remap.config", ".include more.config\n").file("more.config", rule(&origin, "/old/")).start();
    let mut connections = Vec::from_iter((0..8).map(|_| proxy.connect()));
    assert!(connections.iter_mut().all(|it| it.send(get("/")).body == "/old/"));
    assert_eq!(proxy.ctl("config status"), "There has been no reload\nConfiguration is current\n");

    proxy.setup().rewrite("more.config", rule(&origin, "/new/"));
    assert_has(&proxy.ctl("config status"), &["Reconfiguration required"]);
    let lines = proxy.ctl("config reload -t deploy-1 -m");

    assert!(connections.iter_mut().all(|it| it.send(get("/")).body == "/new/"));
    assert_has(&lines, &["✔ Reload scheduled [deploy-1]\n", "✔ [deploy-1] ████████████████████ 2/2  success  ("]);
    assert!(!lines.contains('\r'));
    assert_eq!(tasks(&proxy), ["remap", "cores"]);
    let report =
        ["✔ Reload [success] — deploy-1\n  Started : 20", "✔ 2 success  ◌ 0 in-progress  ✗ 0 failed  (2 total)"];
    assert_has(&proxy.ctl("config status -t deploy-1"), &[report[0], report[1], "   ✔ remap.config ···"]);
    let trace = &proxy.ctl_json("config status -t deploy-1")["tasks"][0];
    assert!(
        trace["config_token"] == "deploy-1" && trace["meta"]["main_task"] == "true" && trace["status"] == "success"
    );
    assert_eq!(trace["sub_tasks"][0]["filename"], proxy.setup().path("remap.config").to_str().unwrap());

    proxy.try_ctl("config reload -t deploy-1").assert_failed("has been used already");
    proxy.try_ctl("config status -t deploy-2").assert_failed("no reload is known");
    proxy.ctl("config set proxy.config.track_config_files 0");
    assert!(!proxy.ctl("config status").contains("Configuration is current"));
}

#[test]
fn one_bad_file_keeps_the_good_ones_from_taking_effect() {
    let origin = echo();
    let (setup, admin) = Proxy::before(&origin).with_admin();
    let proxy = setup.start();
    proxy.setup().rewrite("ip_allow.yaml", DENY_ALL);
    proxy.setup().append("remap.config", "mop / http://b/");

    let said = proxy.try_ctl("config reload -t bad -m");

    said.assert_failed("remap.config:2: unknown rule type");
    assert_has(&said.out, &["✗ [bad] ██████████░░░░░░░░░░ 1/2  fail", "  Details : ringroad ctl config status -t bad"]);
    assert_has(&proxy.ctl("config status -t bad"), &["✔ ip_allow.yaml", "✗ FAIL\n       remap.config:2: unknown"]);
    assert_eq!(proxy.get("/").status, 200);

    proxy.setup().rewrite("remap.config", rule(&origin, "/"));
    assert_has(&proxy.ctl("config reload -s -l"), &["✔ Reload [success]"]);
    assert_eq!(proxy.get("/").status, 403);
    Metrics::at(admin).assert(&[("ringroad.reloads.applied", 1), ("ringroad.reloads.failed", 1)]);
    let history = Connection::to(admin).send(get("/reloads")).body.text();
    assert!(history.contains("bad: see ctl config status") && !history.contains("unknown rule"), "{history}");
}

#[test]
fn a_dry_run_shows_what_would_change_and_what_needs_a_restart() {
    let proxy = before_echo().start();
    proxy.setup().rewrite("ip_allow.yaml", DENY_ALL);
    proxy.setup().append("records.config", "CONFIG proxy.config.exec_thread.limit INT 1");
    proxy.setup().rewrite("storage.config", "");

    let report = proxy.ctl("config reload --dry-run");

    let restarts = ["exec_thread.limit: 2 -> 1 (needs a restart)", "A restart is needed for the storage files."];
    assert_has(&report, &["✔ Dry run [success]", "✔ ip_allow.yaml", restarts[0], restarts[1]]);
    assert_eq!(proxy.get("/").status, 200);
    assert_has(&proxy.ctl("config status"), &["Reconfiguration required"]);
}

#[test]
fn inline_yaml_stands_for_a_file_until_that_changes() {
    let origin = echo();
    let proxy = Proxy::before(&origin).start();
    let remap = format!("remap: [{{type: map, from: {{url: /}}, to: {{url: '{}/inline/'}}}}]", origin.url());
    proxy.setup().rewrite("given", remap + "\nrecords: {http: {insert_response_via_str: 1}}\n");

    assert_has(
        &proxy.ctl(&format!("config reload -d @{} -m", proxy.setup().path("given").display())),
        &["NOT persisted"],
    );
    proxy.reload();
    proxy.upgrade();
    assert!(proxy.get("/").body == "/inline/" && proxy.get("/").has("Via"));
    proxy.setup().rewrite("remap.config", rule(&origin, "/file/"));
    proxy.reload();
    assert_eq!(proxy.get("/").body, "/file/");

    let piped = |yaml: &str| {
        let mut command = proxy.setup().command(&["ctl", "config", "reload", "-d", "@-", "-m"]);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(yaml.as_bytes()).unwrap();
        String::from_utf8(child.wait_with_output().unwrap().stderr).unwrap()
    };
    assert_has(&piped("ip_alow: []"), &["did you mean \"ip_allow\""]);
    assert_has(&piped("ip_allow: [{apply: up}]"), &["inline ip_allow.yaml:1: "]);
    assert_has(&piped("ip_allow: ["), &["-:"]);
    assert_eq!((piped(DENY_ALL), proxy.get("/").status), (String::new(), 403));
}

#[test]
fn every_yaml_file_can_be_given_inline() {
    let origin = echo();
    let proxy = Proxy::before(&origin)
        .tls()
        .logging("%<cquup>")
        .file("new.pem", AUTHORITY.issue("site.test new.test").combined());
    let proxy = proxy.start();
    let give = |yaml: &str| {
        Said::by(proxy.setup().command(&["ctl", "config", "reload", "-s", "-l", "-d"]).arg(yaml)).success()
    };
    let fetch = || proxy.connect_securely().send(get("/x").host("site.test"));

    give("ssl_multicert: [{dest_ip: '*', ssl_cert_name: new.pem}]");
    TlsClient::new().connect(proxy.address, "new.test");
    give("sni: [{fqdn: site.test, http2: false}]");
    assert_eq!(
        TlsClient::new()
            .offering(&["h2", "http/1.1"])
            .connect(proxy.address, "site.test")
            .handshake()
            .protocol
            .unwrap(),
        "http/1.1"
    );
    give("logging: {formats: [{name: f, format: 'inline %<pssc>'}], logs: [{filename: other, format: f}]}");
    fetch();
    assert_eq!(lines_of(&proxy.setup().path("state/other.log"), 1), ["inline 200"]);
    let (parent, port) = ("[{host: 127.0.0.1, protocol: [{port: PORT}]}]", origin.address.port().to_string());
    let strategy = format!(
        "[{{strategy: s, policy: first_live, parent_is_proxy: false, ignore_self_detect: true, groups: [{}]}}]",
        parent.replace("PORT", &port)
    );
    give(&format!(
        "strategies: {strategy}\nremap: [{{type: map, from: {{url: /}}, to: {{url: 'http://no.invalid/s/'}}, strategy: s}}]"
    ));
    assert_eq!(fetch().body, "/s/x");
    give(
        "ip_categories: [{name: ALL_OF_THEM, ip_addrs: [0/0]}]\nip_allow: [{apply: in, ip_categories: ALL_OF_THEM, action: deny, methods: [GET]}]",
    );
    assert_eq!(fetch().status, 403);
    let span = proxy.setup().path("inline.span");
    assert_has(
        &give(&format!("storage: {{spans: [{{name: a, path: {}, size: 32M}}]}}", span.display())),
        &["A restart is needed"],
    );
    proxy.ctl("server restart");
    assert!(span.exists());
}

#[test]
fn a_changed_certificate_alone_is_read_anew_and_a_bad_one_is_refused() {
    let setup = before_echo().tls().file("other.pem", AUTHORITY.issue("other.test").combined());
    setup.append("ssl_multicert.config", "ssl_cert_name=other.pem");
    let (proxy, renewed) = (setup.start(), AUTHORITY.issue("site.test"));
    let shown = || proxy.connect_securely().handshake().certificates[0].clone();

    proxy.setup().rewrite("site.pem", renewed.combined());
    assert_has(
        &proxy.ctl("config reload -s -l"),
        &["✔ ssl_client_coordinator", "└─ ✔ certificates", "1 of 2 were read anew"],
    );
    assert_eq!(shown(), renewed.der());

    proxy.setup().rewrite("site.pem", "nonsense");
    let said = proxy.try_ctl("config reload -s");
    said.assert_failed("site.pem");
    assert_has(&said.out, &["✗ ssl_client_coordinator"]);
    assert_eq!(shown(), renewed.der());
}

#[test]
fn sighup_is_a_traced_reload_and_the_history_is_bounded() {
    let origin = echo();
    let proxy = Proxy::before(&origin).start();
    proxy.setup().rewrite("remap.config", rule(&origin, "/new/"));

    proxy.signal(Signal::HUP);

    eventually("it was reloaded", || proxy.ctl("config status").contains("Reload on SIGHUP [success]"));
    assert_eq!(proxy.get("/").body, "/new/");
    let set = r#"{"jsonrpc":"2.0","id":1,"method":"admin_config_set_records","params":[{"record_name":"proxy.config.proxy_name","record_value":"a"}]}"#;
    (0..105).for_each(|_| assert!(proxy.rpc(set)["error"].is_null()));
    let count = |option| proxy.ctl_json(&format!("config status -c {option}"))["tasks"].as_array().unwrap().len();
    assert_eq!([count("3"), count("all")], [3, 100]);
}

#[test]
fn a_transaction_keeps_the_configuration_that_it_began_with() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).held_at(&gate));
    let proxy = Proxy::before(&origin).start();
    let mut waiting = proxy.begin(get("/"));
    gate.await_arrivals(1);

    proxy.ctl("config set proxy.config.http.insert_response_via_str 1");
    gate.open();

    assert!(!waiting.reply().has("Via") && waiting.send(get("/")).has("Via"));
}
