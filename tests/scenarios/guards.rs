//! Guards that cannot work stop the proxy, those that can hold, and nothing private is shown or logged.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::kit::*;

fn from_outside(proxy: &Proxy, request: Request) -> Reply {
    Connection::from("127.0.0.2", proxy.address).send(request)
}

#[test]
fn a_guard_that_cannot_work_fails_the_check_the_start_and_a_reload() {
    let origin = Origin::always(reply(200));
    let open = format!("map http://site.test/ {}/\n", origin.url());
    let guarded = format!("map http://site.test/admin/ {}/ @action=allow @src_ip=127.0.0.1\n", origin.url());
    let (setup, cause) = (Setup::new().file("remap.config", [&*open, &guarded].concat()), "remap.config:2: the filter");
    for command in ["check", "run"] {
        let (is_fine, said) = setup.run(&[command]);
        assert!(!is_fine && said.contains(cause), "{command}: {said}");
    }

    let proxy = setup.file("remap.config", [&*guarded, &open].concat()).start();
    proxy.setup().rewrite("remap.config", [open, guarded].concat());
    proxy.try_ctl("config reload -m").assert_failed(cause);

    assert_eq!(["/admin/", "/"].map(|path| from_outside(&proxy, get(path)).status), [403, 200]);
}

#[test]
fn header_rewrite_tests_against_sets_and_parts_of_a_value() {
    let origin = Origin::always(reply(200));
    let rules = "cond %{METHOD} (PUT, \"DELETE\")\nset-status 405\n\
        cond %{CLIENT-URL:PATH} (admin/,private/) [PRE,NOCASE]\nset-status 403\n\
        cond %{CLIENT-URL:PATH} (bak,sql) [EXT]\nset-status 404\n\
        cond %{CLIENT-URL:PATH} =- [SUF]\nset-status 410\n\
        cond %{CLIENT-URL:QUERY} =debug [MID]\ncond %{IP:CLIENT} (127.0.0.1,0::1)\nset-status 400\n\
        cond %{READ_RESPONSE_HDR_HOOK}\ncond %{STATUS} (200,204)\nset-header Seen yes\n";
    let remap = format!("map / {}/ @plugin=header_rewrite.so @pparam=rules", origin.url());
    let proxy = Setup::new().file("remap.config", remap).file("rules", rules).start();

    assert_eq!(["PUT", "DELETE", "POST"].map(|it| proxy.send(request(it, "/").body("x")).status), [405, 405, 200]);
    let paths = ["/ADMIN/x", "/x/admin/", "/a.sql", "/sql", "/a-", "/?a&debug=1"];
    assert_eq!(paths.map(|path| proxy.get(path).status), [403, 200, 404, 200, 410, 400]);
    assert!(proxy.get("/").has("Seen"));
}

#[test]
fn a_lua_script_that_no_request_would_reach_is_an_error() {
    let on_rule = ("remap.config", "map / http://origin.test/ @plugin=tslua.so @pparam=a.lua");
    let late = "function do_remap()\n  ts.hook(TS_LUA_HOOK_READ_REQUEST_HDR, function() end)\nend";
    for ((file, line), script, cause) in [
        (("plugin.config", "tslua.so a.lua"), "function do_remap() end", "plugin.config:1: tslua.so: a.lua has no"),
        (on_rule, late, "a.lua:2: tslua.so: TS_LUA_HOOK_READ_REQUEST_HDR is past"),
    ] {
        let (is_fine, said) = Setup::new().file(file, line).file("a.lua", script).run(&["check"]);
        assert!(!is_fine && said.contains(cause), "{said}");
    }
}

#[test]
fn metrics_for_clients_show_no_path_in_any_form() {
    let plugins = "stats_over_http.so\nstats_over_http.so --integer-counters numbers";
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).file("plugin.config", plugins).start();
    let folder = proxy.setup().folder().to_string_lossy().into_owned();

    for (path, form, disk) in [
        ("/_stats", "*/*", "disk.0.capacity"),
        ("/numbers", "*/*", "disk.0.capacity"),
        ("/_stats", "text/csv", "disk.0.capacity"),
        ("/_stats", "text/plain; version=0.0.4", "disk_capacity_bytes{disk=\"0\"}"),
    ] {
        let text = proxy.send(get(path).field("Accept", form)).body.text();
        assert!(text.contains(disk) && !text.contains(&folder), "{form}: {text}");
    }
}

#[test]
fn an_access_file_for_metrics_closes_the_other_family_and_stays_closed_when_it_is_damaged() {
    let origin = Origin::always(reply(404));
    let setup = Proxy::before(&origin).file("plugin.config", "stats_over_http.so insiders");
    let proxy = setup.file("insiders", "allow_ip6=::1").start();
    assert_eq!(proxy.get("/_stats").status, 404);

    proxy.setup().rewrite("insiders", "allow_ip6=::1\nallow_ip=127.0.0.1 # this machine");
    proxy.reload();
    for damaged in ["", "allow_ip=near"] {
        proxy.setup().rewrite("insiders", damaged);
        proxy.try_ctl("config reload -m").assert_failed("insiders");
    }
    fs::remove_file(proxy.setup().path("insiders")).unwrap();
    proxy.try_ctl("config reload -m").assert_failed("cannot read");

    assert_eq!(proxy.get("/_stats").status, 200);
    assert_eq!(["/_stats", "/insiders"].map(|path| from_outside(&proxy, get(path)).status), [404, 404]);
}

#[test]
fn a_client_can_put_neither_a_quote_nor_a_control_character_into_a_log() {
    let script = "function do_global_read_request()\n\
        local agent = ts.client_request.header['User-Agent'] ts.error('agent ' .. agent) end";
    let origin = Origin::always(reply(200));
    let setup = Proxy::before(&origin).logging("%<pssc> \"%<{User-Agent}cqh>\"");
    let printing = "print(1, nil, 'é\\27[2J\\194\\155') function do_global_txn_close() end";
    let setup = setup.file("plugin.config", "tslua.so a.lua").file("a.lua", printing);
    assert!(Said::by(&mut setup.command(&["check"])).success().contains("1\tnil\té\\u001B[2J\\u009B\n"));
    let proxy = setup.file("a.lua", script).start();

    proxy.send(get("/").field("User-Agent", "é\" 500 \"\\\u{9b}2J\u{202e}"));

    let controls = r"\xC2\x9B2J\xE2\x80\xAE";
    assert_eq!(
        lines_of(&proxy.setup().path("state/access.log"), 1),
        [format!(r#"200 "é\x22 500 \x22\x5C{controls}""#)]
    );
    eventually("the script's message", || {
        fs::read_to_string(proxy.setup().path("state/diags.log")).is_ok_and(|text| text.contains(controls))
    });
}

#[test]
fn logs_and_their_folder_are_closed_to_other_users_even_if_a_log_was_open_to_them() {
    let origin = Origin::always(reply(200));
    let setup = Proxy::before(&origin).logging("%<pssc>").file("logs/access.log", "");
    let (old, folder) = (setup.path("logs/access.log"), setup.path("logs"));
    fs::set_permissions(&old, fs::Permissions::from_mode(0o644)).unwrap();
    let setup = setup.record("log.logfile_dir", folder.display()).record("diags.logfile.filename", "new/diags.log");
    let proxy = setup.start();

    proxy.get("/");

    assert_eq!(lines_of(&old, 1), ["200"]);
    for name in ["access.log", "new", "new/diags.log"] {
        eventually(name, || fs::metadata(folder.join(name)).is_ok_and(|it| it.permissions().mode() & 0o007 == 0));
    }
}

#[test]
fn commands_print_no_control_character() {
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).file("odd/\u{9b}2J\u{202e}", "mop / http://origin.test/").start();
    proxy.setup().rewrite("remap.config", ".include odd");

    let (_, checked) = proxy.setup().run(&["check"]);
    proxy.try_ctl("config reload -m").assert_failed("unknown rule type");
    let shown = ["config status", "config status --format json"].map(|line| proxy.try_ctl(line).success());

    for text in shown.iter().chain([&checked]) {
        assert!(text.contains("2J") && !text.contains(['\u{9b}', '\u{202e}']), "{text}");
    }
}
