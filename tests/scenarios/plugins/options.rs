//! What the rarer options of the built-in plugins do, and those that only Traffic Server 10 has.

use super::with_plugin;
use crate::kit::*;

#[test]
fn a_key_keeps_the_parameters_that_traffic_server_keeps() {
    for (option, is_shared) in [("--remove-all-params=", false), ("--exclude-match-params=(utm)?", true)] {
        let origin = Origin::counting("max-age=60");
        let proxy = with_plugin(&origin, &format!("cachekey.so {option}")).start();

        let [first, other, tracked] = ["/?id=1", "/?id=2", "/?id=1&utm=a"].map(|it| proxy.get(it).body.text());

        assert_ne!(first, other, "{option}");
        assert_eq!(first == tracked, is_shared, "{option}");
    }
}

#[test]
fn a_line_of_regex_remap_chooses_the_strategy_and_lowers_the_path() {
    let origin = Origin::serve(|seen| reply(200).body(seen.target()));
    let parent = Origin::always(reply(200).body("parent"));
    let host = format!("{{host: 127.0.0.1, protocol: [{{scheme: http, port: {}}}]}}", parent.address.port());
    let strategy = format!("{{strategy: tier, policy: first_live, ignore_self_detect: true, groups: [[{host}]]}}");
    let rules = format!("^/up http://site.test/ @strategy=tier\n^/ {}/$l", origin.url());
    let setup = with_plugin(&origin, "regex_remap.so rules").file("rules", rules);
    let proxy = setup.file("strategies.yaml", format!("strategies: [{strategy}]")).start();

    assert_eq!(["/up", "/Read/ME"].map(|path| proxy.get(path).body.text()), ["parent", "/read/me"]);
}

#[test]
fn the_end_of_the_path_chooses_the_form_of_the_metrics() {
    let origin = Origin::always(reply(404));
    let proxy = Proxy::before(&origin).file("plugin.config", "stats_over_http.so").start();
    let form = |name| proxy.send(get(&format!("/_stats/{name}")).field("Accept", "text/csv")).body.text();

    assert_eq!(proxy.get("/_stats/other").status, 404);
    assert!(form("json").starts_with('{') && form("json").contains("\n\"current_time_epoch_ms\": \""));
    assert!(form("csv").contains("\nproxy.process.http.get_requests,"));
    assert!(form("prometheus").contains("\nproxy_process_http_get_requests "));
    assert!(form("prometheus_v2").contains("\nproxy_process_http_requests{method=\"get\"} "));
}

#[test]
fn each_enable_of_xdebug_adds_to_the_others() {
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).file("plugin.config", "xdebug.so --enable=x-cache --enable=x-remap").start();

    let reply = proxy.send(get("/").field("X-Debug", "X-Cache, X-Remap, X-Cache-Key"));

    assert_eq!(["X-Cache", "X-Remap", "X-Cache-Key"].map(|name| reply.has(name)), [true, true, false]);
}

#[test]
fn an_include_of_a_host_that_is_not_allowed_is_never_fetched() {
    let include = |host| format!(r#"<esi:include src="http://{host}/part" onerror="continue"/>"#);
    let page = ["Parts.test", "parts.test.other.test"].map(include).join("|");
    let origin = Origin::serve(move |seen| match seen.target() {
        "/" => reply(200).field("Content-Type", "text/html").field("X-Esi", 1).body(&*page),
        _ => reply(200).body("part"),
    });
    let proxy = with_plugin(&origin, r"esi.so --include-host-allow=parts\.test").start();

    assert_eq!((proxy.get("/").body.text(), origin.requests()), ("part|".into(), 2));
}

#[test]
fn patterns_of_maxmind_acl_may_name_the_host_and_a_header_bypasses_them() {
    let origin = Origin::always(reply(200));
    let acl = r"maxmind:
      database: countries
      bypass: {header: Pass, value: word}
      allow: {regex: [[SE, '^site\.test/free/'], [SE, site]]}
      deny: {regex: [[SE, '/free/no/']]}";
    let countries = geo_database(&[([127, 0, 0, 1].into(), "SE")]);
    let proxy = with_plugin(&origin, "maxmind_acl.so acl").file("countries", countries).file("acl", acl).start();
    let status = |path, pass| proxy.send(get(&format!("http://site.test{path}")).field("Pass", pass)).status;

    assert_eq!(["/free/a", "/site"].map(|path| status(path, "no")), [200; 2]);
    assert_eq!(["/paid", "/free/no/a", "/free/../paid"].map(|path| status(path, "no")), [403; 3]);
    assert_eq!(status("/paid", "word"), 200);
}

#[test]
fn the_file_of_s3_auth_overrules_the_options() {
    let origin = Origin::always(reply(200));
    let line = "s3_auth.so --config=bucket --access_key=given --secret_key=hidden";
    let proxy = with_plugin(&origin, line).file("bucket", "access_key=filed").start();

    proxy.get("/");

    assert!(origin.last().field("Authorization").unwrap().starts_with("AWS filed:"));
}

#[test]
fn an_error_is_escalated_to_a_path_of_the_same_origin() {
    let origin = Origin::serve(|seen| if seen.target() == "/sorry" { reply(200).body("sorry") } else { reply(503) });
    let proxy = with_plugin(&origin, "escalate.so 503:/sorry").start();

    assert_eq!(proxy.get("/a/b").body.text(), "sorry");
}

#[test]
fn the_back_tier_knows_a_prefetch_from_either_generation() {
    let origin = Origin::always(reply(200).max_age(60).body("whole"));
    let proxy = with_plugin(&origin, "prefetch.so --front=false").start();

    for name in ["X-AppleCDN-Prefetch", "X-CDN-Prefetch"] {
        assert_eq!(proxy.send(get(&format!("/{name}")).field(name, 1)).body.text(), "fetch scheduled\n");
    }
}
