//! `ctl config rollback`.

use crate::kit::*;

const NOTHING: &str = "nothing to go back to";

#[test]
fn a_rollback_brings_back_rules_records_certificates_and_plugins_files_until_the_files_are_read_again() {
    let [old, new] = ["old", "new"].map(|body| Origin::always(reply(200).body(body)));
    let script = |word| format!("function do_global_send_response() ts.client_response.header['X-Lua'] = '{word}' end");
    let rules = |word| format!("cond %{{SEND_RESPONSE_HDR_HOOK}}\nset-header X-Rule {word}\n");
    let remap = |origin: &Origin| format!("map https://site.test/ {}/", origin.url());
    let setup = Setup::new().tls().file("remap.config", remap(&old)).record("http.response_server_str", "old");
    let setup = setup.file("plugin.config", "header_rewrite.so rules\ntslua.so script.lua");
    let proxy = setup.file("rules", rules("old")).file("script.lua", script("old")).start();
    let shown = || {
        let mut connection = proxy.connect_securely();
        let reply = connection.send(get("/").host("site.test"));
        let fields = ["Server", "X-Rule", "X-Lua"].map(|name| reply.field(name).unwrap_or_default());
        (format!("{} {}", reply.body.text(), fields.join(" ")), connection.handshake().certificates)
    };
    let (before, files) = (shown(), proxy.setup());
    files.rewrite("remap.config", remap(&new));
    files.append("records.config", "CONFIG proxy.config.http.response_server_str STRING new");
    files.rewrite("site.pem", AUTHORITY.issue("site.test").combined());
    files.rewrite("rules", rules("new"));
    files.rewrite("script.lua", script("new"));
    proxy.ctl("config reload -m -t deploy");
    let after = shown();
    assert_eq!([&before.0, &after.0], ["old old old old", "new new new new"]);
    assert_ne!(before.1, after.1);
    proxy.reload();

    assert!(proxy.ctl("config rollback").contains("Rolled back to before deploy"));

    assert_eq!(shown(), before);
    let status = proxy.ctl("config status");
    assert!(
        status.contains("[success]") && status.contains("rollback-") && status.contains("Reconfiguration required"),
        "{status}"
    );
    proxy.try_ctl("config rollback").assert_failed(NOTHING);
    for _ in 0..2 {
        proxy.ctl("config set proxy.config.http.insert_response_via_str 1");
        assert_eq!(shown(), before);
    }
    proxy.reload();
    assert_eq!(shown(), after);
}

#[test]
fn a_rollback_undoes_a_set_record_and_passes_over_failed_reloads_and_dry_runs() {
    let origin = Origin::always(reply(200).max_age(600));
    let proxy = Proxy::before(&origin).start();
    proxy.try_ctl("config rollback").assert_failed(NOTHING);
    proxy.get("/kept");
    proxy.ctl("config set proxy.config.http.cache.http 0");
    proxy.setup().append("records.config", "CONFIG proxy.config.http.insert_response_via_str INT 1");
    proxy.ctl("config reload --dry-run");
    proxy.setup().append("remap.config", "mop");
    proxy.try_ctl("config reload -m").assert_failed("mop");
    assert!(!proxy.get("/kept").is_hit());

    proxy.ctl("config rollback");

    assert!(proxy.get("/kept").is_hit());
    proxy.ctl("config set proxy.config.http.insert_age_in_response 0");
    assert!(proxy.get("/kept").is_hit());
}

#[test]
fn a_removed_plugin_comes_back_though_its_file_is_gone_and_a_request_under_way_is_not_disturbed() {
    let gate = Gate::new();
    let origin = Origin::script([reply(200).body("slow").held_at(&gate), reply(200)]);
    let setup = Proxy::before(&origin).file("plugin.config", "header_rewrite.so rules");
    let proxy = setup.file("rules", "cond %{SEND_RESPONSE_HDR_HOOK}\nset-header X-Rule yes\n").start();
    proxy.setup().rewrite("plugin.config", "");
    std::fs::remove_file(proxy.setup().path("rules")).unwrap();
    proxy.reload();
    let mut under_way = proxy.begin(get("/slow"));
    gate.await_arrivals(1);

    proxy.ctl("config rollback");
    gate.open();

    let slow = under_way.reply();
    assert_eq!((slow.body.text(), slow.field("X-Rule")), ("slow".into(), None));
    assert_eq!(proxy.get("/next").field("X-Rule").unwrap(), "yes");
}

#[test]
fn there_is_no_going_back_past_a_restart_or_an_upgrade() {
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).start();

    proxy.ctl("config set proxy.config.http.insert_response_via_str 1");
    proxy.ctl("server restart");
    proxy.try_ctl("config rollback").assert_failed(NOTHING);

    proxy.ctl("config set proxy.config.http.insert_response_via_str 2");
    proxy.upgrade();
    proxy.try_ctl("config rollback").assert_failed(NOTHING);
}
