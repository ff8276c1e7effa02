//! Checking, loading and replacing scripts.

use super::*;

fn folder(arguments: &str, text: &str) -> Setup {
    Setup::new()
        .file("remap.config", format!("map / http://127.0.0.1:1/ @plugin=tslua.so {arguments}\n"))
        .file("a.lua", text)
}

#[test]
fn check_names_the_file_and_the_line() {
    let long = format!("{}/b.lua", "folder".repeat(15));
    let path = "ts.add_package_path(ts.get_config_dir() .. '/?.lua')\n";
    let cases = [
        ("a.lua", "function do_remap()\n  return 1 +\nend\n", "a.lua:3: tslua.so: unexpected symbol near 'end'"),
        ("a.lua", "\nlocal none\nnone()\n", "a.lua:3: tslua.so: attempt to call local 'none'"),
        (&long, "", &format!("{long}:2: tslua.so: unexpected symbol")),
        ("a.lua", &format!("{path}require('broken')"), "broken.lua:2: tslua.so: unexpected symbol"),
        ("a.lua", "\nrequire('missing')", "a.lua:2: tslua.so: module 'missing' not found"),
        ("a.lua", "function __init__() ts.debug('no host') return -1 end", "a.lua returned -1, after it said: no host"),
        ("a.lua @pparam=--time-limit=5", "\nwhile true do end", "a.lua:2: tslua.so: the script ran for longer"),
        ("a.lua", "ts.sleep(1)", "a.lua:1: tslua.so: ts.sleep: a script cannot wait while it is being loaded"),
        ("none.lua", "", "remap.config:1: tslua.so: "),
    ];
    for (arguments, text, expected) in cases {
        let setup = folder(&format!("@pparam={arguments}"), text).file(&long, "\n)").file("broken.lua", "\n)");

        let (is_good, said) = setup.run(&["check"]);

        assert!(!is_good && said.contains(expected), "{said}");
    }
    let (is_good, said) = folder("@pparam=a.lua", "function do_global_read_request() end").run(&["check"]);
    assert!(!is_good && said.contains("a.lua has no do_remap"), "{said}");
}

#[test]
fn check_warns_of_calls_that_would_fail_and_of_no_others() {
    let text = r#"function ts.mine() end
        function do_remap()
          ts.http.server_push('/a') -- ts.in_comment()
          --[==[ ]]
          ts.in_long_comment() ]==]
          ts.debug('\' ts.in_string()' .. ts.client_request.get_uri() .. ts.client_request.get_ury())
          ts.hook(TS_LUA_HOOK_SEND_RESPONSE_HEADER, ts.mine)
          ts.ctx.later(ts.mine(), ts.client_request.header.Host:lower(), TS_LUA_REMAP_NO_REMAP, hits.count())
        end"#;

    let (is_good, said) = folder("@pparam=a.lua", text).run(&["check"]);

    let warnings: Vec<_> = said.lines().filter(|line| line.starts_with("a.lua:")).collect();
    let expected =
        [(3, "ts.http.server_push"), (6, "ts.client_request.get_ury"), (7, "TS_LUA_HOOK_SEND_RESPONSE_HEADER")];
    assert!(is_good && warnings.len() == expected.len(), "{said}");
    for (warning, (line, name)) in warnings.iter().zip(expected) {
        assert!(warning.starts_with(&format!("a.lua:{line}: warning: ")) && warning.contains(name), "{said}");
    }
}

const COUNTED: &str = r#"
    local name
    function __init__(arguments)
      name = arguments[1]
      ts.stat_create("loads"):increment(1)
      ts.note("loaded " .. name)
    end
    function __clean__() ts.note("cleaned " .. name) end
    function do_remap() ts.http.set_resp(200, name .. " " .. ts.stat_find("loads"):get_value()) end
"#;

#[test]
fn a_script_is_loaded_once_for_each_core_and_rule() {
    let rule =
        |number| format!("map /{number}/ http://127.0.0.1:1/ @plugin=tslua.so @pparam=a.lua @pparam=n{}\n", number % 2);
    let proxy = folder("", COUNTED).file("remap.config", (0..100).map(rule).collect::<String>()).start();

    eventually("both cores loaded all", || proxy.log().matches("loaded n").count() == 200);

    (0..100)
        .for_each(|number| assert_eq!(proxy.get(&format!("/{number}/")).body.text(), format!("n{} 200", number % 2)));
}

#[test]
fn a_global_script_and_a_rules_script_read_each_others_context() {
    let global = r#"
        function do_global_txn_start() ts.ctx.user = { name = "a", groups = { 7 } } ts.ctx.own = "global" end
        function do_global_send_response() ts.client_response.header.Shown = ts.ctx.said .. " " .. ts.ctx.own end
        function do_global_txn_close() ts.note("closed with " .. ts.ctx.said) end
        ts.hook(TS_LUA_REQUEST_TRANSFORM, function(data, eos) return data:upper(), eos end)
        ts.hook(TS_LUA_RESPONSE_TRANSFORM, function(data, eos) return data:upper(), eos end)
    "#;
    let rule = "function do_remap() ts.ctx.said = ts.ctx.user.name .. ts.ctx.user.groups[1] ts.ctx.own = 'rule' end";
    let origin = Origin::always(reply(200).body("down"));
    let setup = with_script(&origin, "link.lua", "").file("link.lua", rule).file("global.lua", global);
    let proxy = setup.file("plugin.config", "tslua.so global.lua\n").start();

    let reply = proxy.send(request("POST", "/").body("up"));

    assert_eq!((&*shown(&reply), &*reply.body.text(), &*origin.last().body), ("a7 global", "DOWN", &b"UP"[..]));
    await_log(&proxy, "closed with a7");
}

#[test]
fn a_module_keeps_its_globals_for_every_script_and_request() {
    let text = r#"
        ts.add_package_path(ts.get_config_dir() .. "/?.lua")
        function do_remap() require("old") ts.http.set_resp(200, old.greet()) end
    "#;
    let module = "GREETING = 'hello'\nmodule('old', package.seeall)\nfunction greet() return GREETING end";
    let rule = |name| format!("map /{name} http://127.0.0.1:1/ @plugin=tslua.so @pparam=a.lua @pparam={name}\n");
    let proxy = folder("", text).file("remap.config", rule("a") + &rule("b")).file("old.lua", module).cores(1).start();

    ["/a", "/a", "/b"].iter().for_each(|path| assert_eq!(proxy.get(path).body, "hello"));
}

#[test]
fn a_c_module_finds_the_functions_of_lua() {
    if !installed("cc") {
        return;
    }
    let source = "void lua_pushnumber(void *, double); void luaL_checkany(void *, int);
        int luaopen_native(void *state) { luaL_checkany(state, 1); lua_pushnumber(state, 42); return 1; }";
    let origin = Origin::always(reply(200));
    let setup = with_script(&origin, "own.lua", "").file("native.c", source);
    let arguments = ["-shared", "-fPIC", "-o", "native.so", "native.c"];
    assert!(tool("cc").args(arguments).current_dir(setup.folder()).status().unwrap().success());

    assert_eq!(shown(&setup.start().send(case("native"))), "42");
}

const GENERATION: &str = r#"
    ts.add_package_path(ts.get_config_dir() .. "/?.lua")
    local word, calls = require("word"), 0
    local function again() ts.schedule(TS_LUA_THREAD_POOL_NET, 0.01, again) end
    local witness = newproxy(true)
    if not ts.process.uuid():find("^[0-]+$") then
      getmetatable(witness).__gc = function() io.stderr:write("freed " .. word .. "\n") end
    end
    package.loaded.witness = witness
    function __reload__() ts.note("replaced " .. word) end
    function __clean__() ts.note("cleaned " .. word) end
    function do_remap()
      calls = calls + 1
      again()
      ts.hook(TS_LUA_HOOK_SEND_RESPONSE_HDR, function()
        ts.client_response.header.Shown = word .. " " .. calls .. " " .. ts.mgmt.get_int("plugin.lua.remap.states")
      end)
    end
"#;

#[test]
fn a_reload_replaces_a_changed_script_and_frees_the_old_one() {
    let (gate, origin) = (Gate::new(), Origin::always(reply(200)));
    let setup = with_script(&origin, "link.lua", "@pparam=--enable-reload").file("link.lua", GENERATION);
    let proxy = setup.file("word.lua", "return 'old'").cores(1).start();
    let reload = |module: &str| {
        std::fs::write(proxy.setup().path("word.lua"), module).unwrap();
        proxy.setup().run(&["ctl", "config", "reload", "-m"])
    };
    assert_eq!(shown(&proxy.get("/")), "old 1 1");

    assert!(reload("return 'old'").0);
    let (is_good, said) = reload("\n)");
    assert!(!is_good && said.contains("word.lua:2: tslua.so: unexpected symbol"), "{said}");
    origin.switch_to(reply(200).held_at(&gate));
    let mut under_way = proxy.begin(get("/held"));
    gate.await_arrivals(1);
    origin.switch_to(reply(200));
    assert!(reload("return 'new'").0);

    assert_eq!(shown(&proxy.get("/")), "new 1 2");
    assert!(!proxy.log().contains("cleaned"));
    gate.open();
    assert_eq!(shown(&under_way.reply()), "old 2 2");
    ["replaced old", "cleaned old", "freed old"].iter().for_each(|line| await_log(&proxy, line));
    assert_eq!(shown(&proxy.get("/")), "new 2 1");
}

#[test]
fn a_function_for_the_shutdown_gets_a_warning() {
    let script = "function do_global_read_request() end function do_global_shutdown() end";
    let (works, said) = Setup::new().file("plugin.config", "tslua.so own.lua").file("own.lua", script).run(&["check"]);

    assert!(works && said.contains("do_global_shutdown of own.lua is never called"), "{said}");
}
