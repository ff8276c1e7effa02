//! The rule types and filters of `remap.config` and `remap.yaml`. Unless a test says otherwise, its expectations are
//! what Traffic Server 9.2.5 does.

use std::fs;

use ringroad_config::{Config, FilterQuery, Match, RemapQuery, RuleKind, Scheme};

use crate::folder::{Folder, assert_refused};

fn rules(text: &str) -> Folder {
    Folder::with("remap.config", text)
}

fn query<'a>(host: &'a str, path: &'a str) -> RemapQuery<'a> {
    let (host, path_and_query) = (host.as_bytes(), path.as_bytes());
    RemapQuery { scheme: Scheme::Http, host, port: 80, recv_port: 8080, path_and_query, is_websocket: false }
}

fn found<'a>(config: &'a Config, host: &str) -> Match<'a> {
    config.remap.decide(&query(host, "/")).unwrap()
}

fn url(config: &Config, query: RemapQuery) -> String {
    config.remap.decide(&query).map_or("none".into(), |found| text(found.url(query.path_and_query)))
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap()
}

fn allows(config: &Config, host: &str, method: &str, client: &str) -> bool {
    let (client, local) = (client.parse().unwrap(), [192, 0, 2, 1].into());
    found(config, host).rule.allows(&FilterQuery { client, local, method: method.as_bytes() })
}

#[test]
fn types_take_precedence_over_the_order_of_lines() {
    let config = rules(
        "redirect http://a/ https://moved/\n\
         map /any http://any/\n\
         map http://g/ http://plain/\n\
         map_with_recv_port http://g:8080/ http://by-port/\n\
         redirect_temporary http://t/p/ http://away:81/x/",
    )
    .clean();

    assert_eq!(url(&config, query("g", "/any")), "http://by-port/any");
    assert_eq!(url(&config, RemapQuery { recv_port: 1, ..query("g", "/any") }), "http://plain/any");
    assert_eq!(url(&config, query("a", "/any")), "http://any/");
    assert_eq!(url(&config, query("a", "/x?y")), "https://moved/x?y");
    assert_eq!(found(&config, "a").rule.kind, RuleKind::Redirect { permanent: true });
    let temporary = config.remap.decide(&query("t", "/p/q")).unwrap();
    assert_eq!(temporary.rule.kind, RuleKind::Redirect { permanent: false });
    assert_eq!(text(temporary.url(b"/p/q")), "http://away:81/x/q");
    assert!(config.remap.needs_addresses() && !rules("map / http://a/").clean().remap.needs_addresses());
}

#[test]
fn patterns_and_plain_rules_compete_by_their_order() {
    let config = rules(
        "map http://e1/ http://first/\n\
         regex_map http://E([0-9]+)/ http://real-$1.test:81/$1/\n\
         map http://e2/ http://never/\n\
         regex_redirect http://z(.)z:81/p http://$0.x/\n\
         regex_map http://^(.*)\\.raw$/ http://$1/",
    )
    .clean();

    assert_eq!(url(&config, query("e1", "/")), "http://first/");
    assert_eq!(url(&config, query("e2", "/a")), "http://real-2.test:81/$1/a");
    assert_eq!(url(&config, query("xe33x", "/")), "none");
    assert_eq!(url(&config, RemapQuery { port: 81, ..query("z1z", "/p") }), "http://z1z.x/");
    assert_eq!(url(&config, RemapQuery { port: 81, ..query("z1z", "/q") }), "none");
    assert_eq!(url(&config, query("z1z", "/p")), "none");
    assert_eq!(url(&config, query("inner.raw", "/")), "http://inner/");
    assert_eq!([".raw", "a/b.raw", "a@b.raw"].map(|host| url(&config, query(host, "/"))), ["none"; 3]);
}

#[test]
fn websockets_and_tunnels_have_rules_of_their_own() {
    let config =
        rules("map ws://a/ ws://chat:81/\nmap http://b/ http://web/\nmap tunnel://b:80 tunnel://db:5432").clean();
    let upgrade = |host| RemapQuery { is_websocket: true, ..query(host, "/") };

    assert_eq!([url(&config, upgrade("a")), url(&config, upgrade("b"))], ["ws://chat:81/", "none"]);
    assert_eq!([url(&config, query("a", "/")), url(&config, query("b", "/"))], ["none", "http://web/"]);
    assert_eq!(config.remap.decide_tunnel(b"b", 80).map(|found| found.port), Some(5432));
    assert_eq!(url(&rules("map / http://any/").clean(), upgrade("a")), "http://any/");
}

#[test]
fn locations_are_mapped_back() {
    let config = rules("reverse_map http://o/x/ http://pub/y/\nreverse_map http://o2:81/x https://pub:8443/").clean();
    let reverse = |location: &str| config.remap.reverse(location.as_bytes()).map(text);

    assert!(config.remap.has_reverse());
    assert_eq!(reverse("http://o/x/a?b#c").unwrap(), "http://pub/y/a?b#c");
    assert_eq!(reverse("HTTP://O:80/x/").unwrap(), "http://pub/y/");
    assert_eq!(reverse("http://o2:81/xy").unwrap(), "https://pub:8443/y");
    for other in ["/x/a", "https://o/x/", "http://o", "/?http://o/x/", "http://o:x/x/", "://"] {
        assert_eq!(reverse(other), None, "{other}");
    }
    assert_eq!(url(&config, query("o", "/x/")), "none");
}

#[test]
fn referers_are_judged_by_the_first_pattern_that_matches() {
    let referers = [None, Some("http://A.BAR.com/"), Some("http://evil.bar.com/good"), Some("http://o/")];
    for (patterns, expected) in [
        (r".*\.bar\.com ~evil", [false, true, true, false]),
        ("* ~evil", [false, true, false, true]),
        ("~evil", [false; 4]),
        ("~evil good ~*", [true, false, false, false]),
        ("~* * ~evil", [true, true, false, true]),
        ("~*", [true; 4]),
    ] {
        let config = rules(&format!("map_with_referer http://a/ http://b/ http://no/ {patterns}"))
            .variable("PROXY_CONFIG_HTTP_REFERER_FILTER", "1")
            .clean();
        let rule = found(&config, "a").rule;
        let passes =
            |referer: Option<&str>| rule.refuse_referer(referer.map(str::as_bytes), b"", &config.records).is_none();
        assert_eq!(referers.map(passes), expected, "{patterns}");
    }
}

#[test]
fn a_refused_referer_is_sent_where_the_records_say() {
    let folder = rules(
        "map_with_referer http://a/ http://b/ http://no/?%r,%f,%t,%o,%20 x$\nmap_with_referer http://d/ http://b/ default x$",
    );
    let mut config = folder.variable("PROXY_CONFIG_HTTP_REFERER_FILTER", "1").clean();
    let sent =
        |config: &Config, host| found(config, host).rule.refuse_referer(Some(b"R"), b"U", &config.records).map(text);

    assert_eq!(sent(&config, "a").unwrap(), "http://no/?%r,%f,%t,%o,%20");
    assert_eq!(sent(&config, "d").unwrap(), "http://www.example.com/");
    config.records.http_referer_format_redirect = true;
    assert_eq!(sent(&config, "a").unwrap(), "http://no/?R,http://a/,http://b/,U,%20");
}

#[test]
fn a_filter_matches_when_all_of_its_parts_do() {
    for (options, get, post) in [
        ("@action=allow @src_ip=10.0.0.1 @method=post", false, false),
        ("@action=allow @src_ip=127.0.0.1 @method=post", false, true),
        ("@action=deny @src_ip=127.0.0.0/8 @method=post", true, false),
        ("@src_ip=~127.0.0.1", false, false),
        ("@action=deny", false, false),
        ("@action=deny @src_ip=~10.0.0.1", false, false),
        ("@action=add_allow @method=get", true, false),
        ("@action=set_allow @src_ip=10.0.0.1", false, false),
        ("@action=add_deny @method=get", false, true),
        ("@action=set_deny @method=post", true, false),
        ("@action=allow @internal", false, false),
        ("@action=allow @in_ip=192.0.2.1", true, true),
        ("@action=allow @in_ip=192.0.2.2", false, false),
        ("@action=deny @src_ip_category=near @method=get", false, true),
    ] {
        let config = rules(&format!("map http://a/ http://b/ {options}"))
            .and("ip_categories.yaml", "ip_categories: [{name: near, ip_addrs: 127.0.0.1}]")
            .clean();
        assert_eq!(["GET", "POST"].map(|method| allows(&config, "a", method, "127.0.0.1")), [get, post], "{options}");
        assert_eq!(config.remap.needs_addresses(), options.contains("in_ip"));
    }
}

#[test]
fn under_the_newer_policy_the_first_filter_that_covers_the_client_decides() {
    let folder = |options: &str| {
        let named = ".definefilter a @action=add_deny @method=put\n.definefilter b @action=add_allow @method=put";
        rules(&format!("{named}\n.activatefilter a\n.activatefilter b\nmap http://a/ http://b/ {options}"))
            .and("ip_categories.yaml", "ip_categories: [{name: near, ip_addrs: 127.0.0.1}]")
            .variable("PROXY_CONFIG_URL_REMAP_ACL_BEHAVIOR_POLICY", "1")
    };
    let (yes, no, address) = (Some(true), Some(false), [127, 0, 0, 1].into());
    for (options, expected) in [
        ("@action=set_allow @method=get", [yes, no, no]),
        ("@action=set_deny @method=get", [no, yes, yes]),
        ("@action=add_allow @method=get @method=put", [yes, None, yes]),
        ("@action=add_deny @method=get", [no, None, no]),
        ("@action=set_allow @src_ip=10.0.0.1", [None, None, no]),
        ("@action=set_allow @src_ip_category=near", [yes; 3]),
        ("@action=set_allow @src_ip_category=near @src_ip=10.0.0.1", [None, None, no]),
    ] {
        let config = folder(options).clean();
        let query = |method: &'static str| FilterQuery { client: address, local: address, method: method.as_bytes() };
        assert_eq!(["GET", "POST", "PUT"].map(|it| found(&config, "a").rule.decide(&query(it))), expected, "{options}");
    }
    folder("@action=deny").fails(&["remap.config:5: \"deny\" is ambiguous"]);
}

fn assert_named_filters_apply(config: &Config) {
    let inside = |host| ["GET", "POST", "DELETE"].map(|method| allows(config, host, method, "10.0.0.1"));
    assert_eq!([inside("both"), inside("one"), inside("free")], [[false, false, true], [true; 3], [true; 3]]);
    assert_eq!(["one", "free"].map(|host| allows(config, host, "GET", "11.0.0.1")), [false, true]);
    assert_eq!(["both", "one", "free"].map(|host| found(config, host).rule.obeys_ip_allow), [true, false, true]);
    assert!(config.remap.lifts_ip_allow());
}

#[test]
fn a_request_must_pass_every_active_filter_across_included_files() {
    let folder = rules(
        ".include filters sites\n.deactivatefilter nopost\n.deactivatefilter ip_allow\nmap http://one/ http://b/\n\
         .deletefilter inside\n.activatefilter ip_allow\nmap http://free/ http://b/",
    );
    fs::create_dir(folder.path().join("sites")).unwrap();

    let config = folder
        .and("filters", ".definefilter inside @src_ip=10.0.0.0/8\n.definefilter nopost @action=deny @method=post")
        .and("sites/2", "map http://both/ http://b/ @action=allow @method=post @method=delete")
        .and("sites/1", ".activatefilter inside\n.activatefilter nopost")
        .clean();

    assert_named_filters_apply(&config);
}

#[test]
fn the_yaml_form_means_the_same_and_replaces_the_older_one() {
    let yaml = "\
remap:
  - include: filters.yaml
  - define_filter: {nopost: {action: deny, method: post}}
  - activate_filter: inside
  - activate_filter: nopost
  - {type: map, from: {url: 'http://both/'}, to: {url: b}, acl_filter: {action: allow, method: [post, delete]}}
  - deactivate_filter: nopost
  - deactivate_filter: ip_allow
  - {type: regex_map, from: {host: '^(one)$'}, to: {scheme: http, host: $1.test, port: 81, path: /x/}}
  - delete_filter: inside
  - activate_filter: ip_allow
  - {type: map_with_referer, from: {host: free}, to: {host: b}, redirect: {url: 'http://no/', regex: [good]}}
";
    let config = Folder::with("remap.yaml", yaml)
        .and("filters.yaml", "acl_filters: {inside: {action: deny, src_ip_invert: 10.0.0.0/8}}")
        .variable("PROXY_CONFIG_HTTP_REFERER_FILTER", "1")
        .warns(&["remap.config:1: this file has no effect, since there is a remap.yaml"]);

    assert_named_filters_apply(&config);
    assert_eq!(url(&config, query("one", "/y")), "http://one.test:81/x/y");
    assert_eq!(found(&config, "free").rule.refuse_referer(None, b"", &config.records).unwrap(), b"http://no/");
}

#[test]
fn bad_rules_and_directives_name_their_cause() {
    assert_refused(
        "remap.config",
        &[
            ("regex_map http://(a/ http://b/", "bad regular expression"),
            ("regex_map http://(a)/ http://$2/", "number of one of the groups"),
            ("redirect / http://b/", "names no host"),
            ("map ws://a/ http://b/", "only be mapped to another"),
            ("map / http://b/ @action=maybe", "unknown action"),
            ("map / http://b/ @src_ip=", "has no value"),
            ("map / http://b/ @srcip=10.0.0.1", "did you mean \"src_ip\""),
            ("map / http://b/ @strategy=north", "no strategy is named"),
            (".activatefilter local", "no filter is named"),
            (".definefilter ip_allow @action=deny", "already a filter"),
            (".include absent", "does not exist"),
            (".include remap.config", "includes itself"),
        ],
    );
    assert_refused(
        "remap.yaml",
        &[
            ("remap: [{type: map, from: {url: /}}]", "\"to\" is missing"),
            ("remap: [{type: map, from: {url: /}, to: {url: b}, plugins: [{params: [a]}]}]", "\"name\" is missing"),
            ("remap: [{activate_filter: ip_allow, type: map}]", "an item of its own"),
            ("acl_filters: {open: {src_ip: []}}", "a value is missing"),
        ],
    );
    rules("map / http://b/\n.include more").and("more", "\n\nmap /x").fails(&["more:3: expected map"]);
}

#[test]
fn files_that_include_each_other_many_times_over_are_cut_short() {
    let level = |n: usize| format!(".include{}", format!(" level{}", n + 1).repeat(2));
    let folder = (1..40).fold(rules(&level(0)), |folder, n| folder.and(&format!("level{n}"), level(n)));

    let (config, problems) = folder.load();

    assert!(config.is_none() && problems[0].cause.contains("levels deep"), "{problems:?}");
}
