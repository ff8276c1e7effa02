//! The host of C plugins, by way of `c_plugins/trial.cc`. The differential cases have Traffic Server's own plugins.

use std::fs;
use std::path::{Path, PathBuf};

use crate::kit::*;

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/scenarios/c_plugins/trial.cc");

fn trial() -> Option<PathBuf> {
    has_c_plugins().then(|| built_plugin("trial", &[SOURCE.into()]))
}

fn with_trial(origin: &Origin) -> Option<Setup> {
    Some(Proxy::before(origin).file("plugin.config", trial()?.display().to_string()))
}

/// A plugin of these few lines.
fn built_from(name: &str, source: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.cc"));
    fs::write(&path, source).unwrap();
    built_plugin(name, &[path])
}

fn count(proxy: &Proxy, name: &str) -> i64 {
    proxy.ctl(&format!("metric get trial.{name}")).split_whitespace().last().unwrap().parse().unwrap()
}

/// It answers `/asked` with a word, a `POST` with its body, and the rest with what the plugin has told it.
fn telling_origin() -> Origin {
    Origin::serve(|seen| match (seen.target(), seen.field("Seen")) {
        ("/asked", _) => reply(200).body("answer").then_close(),
        (_, Some(told)) => reply(200).body(told),
        _ if seen.method() == "POST" => reply(200).body(seen.body.to_vec()),
        _ => reply(200).max_age(60).body("page ".repeat(100_000)),
    })
}

fn play_each_part(address: std::net::SocketAddr, origin: &Origin) {
    let text = |request| Connection::to(address).send(request).body.text();
    for order in ["thread", "task"] {
        assert_eq!(text(get(&format!("/{order}"))), format!("GET http://site.test/{order}"));
    }
    for order in ["/connect", "/fetch", "/socket"] {
        assert_eq!(text(get(order).field("Address", origin.address)), "answer", "{order}");
    }
    assert_eq!(text(get("/socket").field("Address", own_address())), "failed");
    for order in ["/intercept", "/server", "/server"] {
        assert_eq!(text(get(order)), "GET");
    }
    for order in ["/shout", "/shout", "/each", "/each"] {
        let reply = Connection::to(address).send(get(order));
        assert!(reply.body.text() == "PAGE ".repeat(100_000) && reply.has("Shouted"), "{order}");
    }
}

#[test]
fn threads_streams_and_transforms_work_as_on_the_real_server() {
    let origin = telling_origin();
    let Some(setup) = with_trial(&origin) else { return };
    let (proxy, peer) = (setup.start(), Peer::traffic_server(with_trial(&origin).unwrap()));

    play_each_part(peer.address, &origin);
    play_each_part(proxy.address, &origin);

    assert_eq!(proxy.send(request("POST", "/upload").body("sent ".repeat(50_000))).body.text(), "SENT ".repeat(50_000));
    assert!(proxy.send(request("HEAD", "/each")).status == 200 && proxy.get("/upload").status == 200);
    eventually("all is freed", || count(&proxy, "open") == 0);
    proxy.stop();
}

#[test]
fn a_transaction_whose_client_has_left_stays_valid_and_closes_after_the_plugin_lets_go() {
    let origin = telling_origin();
    let Some(proxy) = with_trial(&origin).map(|it| it.record("http.allow_half_open", 0).start()) else { return };
    let file = proxy.setup().path("go-on");
    let clients = ["/thread", "/task"].map(|path| proxy.begin(get(path).field("Wait-For", file.display())));
    eventually("both are held", || count(&proxy, "open") == 1 && proxy.metric("http.current_client_transactions") == 2);

    drop(clients);
    eventually("both are cancelled", || proxy.metric("http.current_client_transactions") == 0);
    assert_eq!(count(&proxy, "closed"), 0);
    fs::write(file, "").unwrap();

    eventually("both have closed", || ["resumed", "closed", "open"].map(|name| count(&proxy, name)) == [2, 2, 0]);
    assert_eq!(origin.requests(), 0);
}

#[test]
fn a_request_that_follows_anothers_fetch_is_transformed_too() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).max_age(60).body("page").held_at(&gate));
    let Some(proxy) = with_trial(&origin).map(Setup::start) else { return };
    let mut clients = proxy.begin_many(6, get("/each"));

    gate.open();

    assert!(clients.iter_mut().all(|client| client.reply().body == *"PAGE"));
    assert_eq!(origin.requests(), 1);
}

#[test]
fn a_client_that_does_not_read_holds_a_transform_back_and_its_leaving_frees_it() {
    let origin = Origin::always(reply(200).control("no-store").body(vec![b'a'; MIB]).repeated(1000));
    let Some(proxy) = with_trial(&origin).map(Setup::start) else { return };
    let mut client = proxy.begin(get("/shout"));
    client.head();
    proxy.settle();

    assert!(origin.body_bytes_sent() < 100 * MIB);
    drop(client);
    eventually("it is freed", || count(&proxy, "open") == 0);
}

#[test]
fn a_reload_takes_up_a_remap_plugins_file_and_its_new_version() {
    let (origin, Some(first)) = (telling_origin(), trial()) else { return };
    let setup = Setup::new().file("own.so", fs::read(first).unwrap()).file("word", "old");
    let (folder, word) = (setup.folder().display().to_string(), setup.path("word"));
    let rule = format!("map / {}/ @plugin=own.so @pparam={}", origin.url(), word.display());
    let proxy = setup.record("plugin.plugin_dir", folder).file("remap.config", rule).start();
    assert_eq!(proxy.get("/").body.text(), "old 1");

    proxy.setup().rewrite("word", "newer");
    proxy.reload();
    assert_eq!(proxy.get("/").body.text(), "newer 1");
    let second = built_from("trial_2", &format!("#define EDITION \"2\"\n#include \"{SOURCE}\"\n"));
    fs::write(proxy.setup().path("own.so"), fs::read(second).unwrap()).unwrap();
    assert_eq!(proxy.get("/").body.text(), "newer 1");
    proxy.reload();
    assert_eq!(proxy.get("/").body.text(), "newer 2");
    proxy.setup().rewrite("word", "");
    assert!(format!("{:?}", proxy.try_ctl("config reload -s -l")).contains("there is no word"));

    assert_eq!(proxy.get("/").body.text(), "newer 2");
    eventually("the earlier instances are gone", || count(&proxy, "instances") == 1);
}

#[test]
fn a_crash_names_the_plugin_and_the_hook_and_the_cache_is_whole_afterwards() {
    let origin = telling_origin();
    for (order, cause) in [("/crash", "SIGSEGV"), ("/throw", "thrown by the plugin")] {
        let Some(proxy) = with_trial(&origin).map(Setup::start) else { return };
        proxy.get("/kept");
        let proxy = proxy.restart();

        assert!(proxy.begin(get(order)).closes());

        let (log, setup) = proxy.await_crash();
        assert!(log.contains("trial.so has crashed in TS_EVENT_HTTP_READ_REQUEST_HDR") && log.contains(cause), "{log}");
        let reply = setup.start().get("/kept");
        assert!(reply.is_hit() && reply.body.text() == "page ".repeat(100_000));
    }
}

#[test]
fn a_hook_that_blocks_is_logged_with_its_plugin() {
    let origin = telling_origin();
    let Some(proxy) = with_trial(&origin).map(Setup::start) else { return };

    assert_eq!(proxy.get("/block").status, 200);

    eventually("it is logged", || proxy.log().contains("trial.so has blocked a core"));
}

#[test]
fn check_runs_no_code_of_a_plugin_and_the_server_does() {
    let Some(plugin) = trial() else { return };
    let setup = Setup::new().file("plugin.config", format!("{} own", plugin.display()));
    let (folder, log) = (setup.path("state"), setup.path("state/own.log"));
    let setup = setup.record("log.logfile_dir", folder.display());

    assert!(setup.run(&["check"]).0 && !log.exists());
    let _proxy = setup.start();

    assert_eq!(lines_of(&log, 1), ["started with 1\\nargument"]);
}

#[test]
fn what_cannot_work_is_refused_with_its_reason() {
    let Some(plugin) = trial() else { return };
    let init = |body| format!("extern \"C\" void TSPluginInit() {{ {body} }}");
    let of_10 = built_from("of_10", &format!("void TSContCreate(int);\n{}", init("TSContCreate(0);")));
    let lacking = built_from("lacking", &format!("extern \"C\" void TSAIORead();\n{}", init("TSAIORead();")));
    let setup = Setup::new().debians_plugin("sslheaders").debians_plugin("tsmemcache").debians_plugin("url_sig");
    let setup = setup.file("text.so", "no library");
    for (path, is_refused, cause) in [
        (of_10, true, "built for Traffic Server 10"),
        (setup.path("c_sslheaders.so"), true, "needs OpenSSL's objects"),
        (setup.path("c_tsmemcache.so"), true, "needs Traffic Server's internals"),
        (setup.path("c_url_sig.so"), true, "works only on a remap rule"),
        (setup.path("text.so"), true, "is not a shared library"),
        (lacking, false, "not implemented, and that fail if it calls them: TSAIORead"),
    ] {
        setup.rewrite("plugin.config", path.display().to_string());
        let (works, said) = setup.run(&["check"]);
        assert!(works != is_refused && said.contains(cause), "{said}");
    }
    setup.rewrite("plugin.config", format!("{} {} guard", plugin.display(), setup.path("own.log").display()));
    assert!(setup.run(&["run"]).1.contains("needs TS_SSL_VERIFY_CLIENT_HOOK"));
}

#[test]
fn at_least_50_of_debians_plugins_pass_the_check() {
    if !has_c_plugins() {
        return;
    }
    let passes = |name: &&String| {
        let setup = Setup::new().debians_plugin(name);
        let path = setup.path(&format!("c_{name}.so")).display().to_string();
        let (works, said) = setup.file("plugin.config", &path).run(&["check"]);
        works || said.contains("works only on a remap rule")
    };

    assert!(debians_plugins().iter().filter(passes).count() >= 50);
}

#[test]
fn a_hook_of_tls_sees_the_server_name_and_can_close_the_connection() {
    let source = r#"#include <ts/ts.h>
        #include <string>
        void TSPluginInit(int, const char **) {
          int first, second;
          TSUserArgIndexReserve(TS_USER_ARGS_VCONN, "one name", "", &first);
          TSUserArgIndexReserve(TS_USER_ARGS_VCONN, "one name", "", &second);
          TSReleaseAssert(first == second);
          TSHttpHookAdd(TS_SSL_SERVERNAME_HOOK, TSContCreate([](TSCont, TSEvent, void *data) {
            int len;
            const char *name = TSVConnSslSniGet(TSVConn(data), &len);
            TSVConnReenableEx(TSVConn(data), std::string(name, len) == "site.test" ? TS_EVENT_CONTINUE : TS_EVENT_ERROR);
            return 0;
          }, nullptr));
        }"#;
    let Some(plugin) = has_c_plugins().then(|| built_from("by_name", source)) else { return };
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).tls().file("plugin.config", plugin.display().to_string()).start();

    assert_eq!(proxy.connect_securely().send(get("/")).status, 200);
    let other = TlsClient::new().over(proxy.connect().stream().try_clone().unwrap(), &proxy.address.ip().to_string());
    assert!(!other.is_ok_and(|mut connection| !connection.start(&get("/")).closes()));
}

#[test]
fn a_sub_request_is_logged_with_its_tag() {
    let origin = telling_origin();
    let Some(proxy) = with_trial(&origin).map(|setup| setup.logging("%<cquup> %<pitag>").start()) else { return };

    proxy.get("/connect");

    let mut lines = lines_of(&proxy.setup().path("state/access.log"), 2);
    lines.sort();
    assert_eq!(lines, ["/asked plugin", "/connect *"]);
}
