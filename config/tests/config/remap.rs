use std::fmt::Write;

use ringroad_config::{Config, Match, RemapQuery, Scheme};

use crate::folder::{Folder, assert_refused};

fn rules(text: &str) -> Folder {
    Folder::with("remap.config", text)
}

pub fn decide<'a>(config: &'a Config, scheme: Scheme, host: &str, port: u16, path: &str) -> Option<Match<'a>> {
    let (host, path_and_query) = (host.as_bytes(), path.as_bytes());
    config.remap.decide(&RemapQuery { scheme, host, port, recv_port: port, path_and_query, is_websocket: false })
}

fn route(config: &Config, scheme: Scheme, host: &str, port: u16, path: &str) -> Option<String> {
    Some(String::from_utf8(decide(config, scheme, host, port, path)?.url(path.as_bytes())).unwrap())
}

fn get(config: &Config, host: &str, path: &str) -> Option<String> {
    route(config, Scheme::Http, host, 80, path)
}

/// The last column is what Traffic Server 9.2.5 sends to the origin.
#[test]
fn paths_are_joined_as_traffic_server_joins_them() {
    let cases = [
        ("/", "/x", "/", "/x"),
        ("/", "/x", "/q?z", "/x/q?z"),
        ("/", "/x", "/?z", "/x?z"),
        ("/", "/x", "//q", "/x/q"),
        ("/p/", "/x/y", "/p/c", "/x/yc"),
        ("/p/", "/x/y", "/p//c", "/x/y/c"),
        ("/p", "/x/", "/p/c", "/x/c"),
        ("/p", "/x/", "/pq", "/x/q"),
        ("/p", "/x/", "/p", "/x/"),
        ("/p", "", "/p/c", "/c"),
        ("/p", "", "/p", "/"),
        ("/p", "", "/p//c", "/c"),
        ("/p", "/x", "/p/c", "/x/c"),
        ("/p", "/x", "/pq", "/xq"),
        ("", "/x/", "/q", "/x/q"),
        ("/", "", "///q", "/q"),
        ("/", "", "/a//q", "/a//q"),
    ];
    for (from, to, asked, sent) in cases {
        let config = rules(&format!("map http://a{from} http://b{to}")).clean();
        assert_eq!(get(&config, "a", asked), Some(format!("http://b{sent}")), "{from} {to} {asked}");
    }
}

#[test]
fn a_rule_matches_only_its_scheme_host_port_and_path() {
    let config = rules("MAP HTTP://A.test/Docs/ http://B.test:81/\nmap https://[::1]:8443 http://[::2]/").clean();

    assert_eq!(get(&config, "a.test", "/Docs/x").unwrap(), "http://b.test:81/x");
    assert_eq!(route(&config, Scheme::Https, "[::1]", 8443, "/x").unwrap(), "http://[::2]/x");
    assert_eq!(route(&config, Scheme::Https, "a.test", 80, "/Docs/x"), None);
    assert_eq!(route(&config, Scheme::Http, "a.test", 81, "/Docs/x"), None);
    for (host, path) in [("a.test", "/docs/x"), ("a.test", "/Docs"), ("a.test", "/?/Docs/"), ("", "/Docs/")] {
        assert_eq!(get(&config, host, path), None, "{host}{path}");
    }
}

#[test]
fn a_rule_with_a_host_beats_an_earlier_one_without() {
    let config = rules("map / http://any/\nmap http://a/admin http://guard/").clean();

    assert_eq!(get(&config, "a", "/admin").unwrap(), "http://guard/");
    assert_eq!(get(&config, "a", "//admin").unwrap(), "http://guard/");
    assert_eq!(get(&config, "a", "/page").unwrap(), "http://any/page");
    assert_eq!(route(&config, Scheme::Https, "", 1, "/page").unwrap(), "http://any/page");
}

#[test]
fn a_rule_behind_a_wider_one_is_reported_and_never_applies() {
    let folder = rules("map http://a/ http://first/\nmap http://a/stuff/ http://second/");

    let config = folder.warns(&["remap.config:2: this rule never applies: remap.config:1 matches first"]);

    assert_eq!(get(&config, "a", "/stuff/x").unwrap(), "http://first/stuff/x");
}

#[test]
fn lines_continue_and_keep_the_number_of_their_start() {
    let text = "# rules\nmap http://a/ \\\n  http://b/ # main\nmap http://c/ \\\n\nmop / http://d/ \\";

    rules(text).fails(&[
        "remap.config:4: expected map FROM-URL TO-URL",
        "remap.config:6: unknown rule type \"mop\"; did you mean \"map\"?",
    ]);
    assert_eq!(get(&rules("map http://a/ \\\n  http://b/ # main").clean(), "a", "/").unwrap(), "http://b/");
}

#[test]
fn bad_rules_name_their_cause() {
    assert_refused(
        "remap.config",
        &[
            ("map / ftp://b/", "unknown scheme"),
            ("map / http:///x", "names no host"),
            ("map / http://b:0/", "not a port"),
            ("map / http://b:65536/", "not a port"),
            ("map / http://::1/", "in brackets"),
        ],
    );
    rules("map http://a http://b/\nmap http://A:80/ http://c/")
        .fails(&["remap.config:2: the same URL is already mapped at"]);
}

#[test]
fn each_pparam_belongs_to_the_plugin_before_it() {
    let config = rules("map / http://b/ @plugin=/lib/a.so @pparam=x=1 @pparam=y @plugin=b.so").clean();
    let lines: Vec<_> = config.remap.plugin_chains()[0].iter().map(|it| (&*it.name, it.arguments.join(" "))).collect();

    assert_eq!(lines, [("a.so", "x=1 y".into()), ("b.so", String::new())]);
    rules("map / http://b/ @pparam=1").warns(&["remap.config:1: @pparam"]);
    rules("redirect http://a/ http://b/ @plugin=a.so").warns(&["remap.config:1: plugins have no effect"]);
    rules("map / http://b/ @mapid=1").warns(&["remap.config:1: @mapid"]);
}

#[test]
fn the_index_agrees_with_trying_every_rule_in_order() {
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut pick = |hosts: [&'static str; 3], longest| {
            let path: String = (0..random.usize(..longest)).map(|_| ["a", "b", "b/"][random.usize(..3)]).collect();
            (hosts[random.usize(..3)], format!("/{path}"))
        };
        let mut list = Vec::new();
        for rule in (0..40).map(|_| pick(["", "x", "y"], 5)).filter(|(_, path)| path != "/" || seed % 2 == 0) {
            if !list.contains(&rule) {
                list.push(rule);
            }
        }
        let text: String = list.iter().map(|(host, path)| format!("map http://{host}{path} http://b/\n")).collect();
        let config = rules(&text).load().0.unwrap();

        for (host, path) in (0..100).map(|_| pick(["x", "y", "z"], 7)) {
            let first = |wanted| list.iter().position(|rule| rule.0 == wanted && path.starts_with(&rule.1));
            let found = decide(&config, Scheme::Http, host, 80, &path).map(|found| found.rule);
            assert_eq!(found.map(|rule| rule.place.line as usize - 1), first(host).or(first("")), "seed {seed}");
        }
    }
}

#[test]
fn a_hundred_thousand_rules_all_take_effect() {
    let mut text = String::new();
    for n in 0..50_000 {
        writeln!(text, "map http://site{n}.test/ http://a{n}/\nmap http://one.test/{n}/ http://b{n}/").unwrap();
    }

    let config = rules(&text).clean();

    for n in 0..50_000 {
        assert_eq!(get(&config, &format!("site{n}.test"), "/x"), Some(format!("http://a{n}/x")));
        assert_eq!(get(&config, "one.test", &format!("/{n}/x")), Some(format!("http://b{n}/x")));
    }
}
