use std::fs;

use ringroad_config::{CacheQuery, Choice, Config, Retry, Scheme, Standing, StatusRetry};

use crate::folder::{Folder, assert_warned};

const HOSTS: &str = "\
hosts:
  - &a {host: a, protocol: [{scheme: https, port: 443}, {scheme: http, port: 81, health_check_url: 'http://a/'}]}
  - &b {host: b, protocol: [{scheme: http, port: 82}]}
  - &c {host: c, protocol: [{scheme: http, port: 83}]}
  - &d {host: d, protocol: [{scheme: http, port: 84}]}
groups:
  - &near [{<<: *a, weight: 1.0}, *b]
  - &far [*c, *d]
";

fn rule(actions: &str) -> Config {
    Folder::with("parent.config", format!("dest_domain=. {actions}")).clean()
}

fn strategy(settings: &str) -> Folder {
    let text = format!("#include hosts.yaml\nstrategies:\n  - {{strategy: s, scheme: http, {settings}}}");
    Folder::with("strategies.yaml", text).and("hosts.yaml", HOSTS)
}

fn choice(path: &str) -> Choice<'_> {
    let (path_and_query, client) = (path.as_bytes(), [10, 0, 0, 0].into());
    Choice { host: b"origin", url: b"url", path_and_query, selection_url: None, client, turn: 0, latched: usize::MAX }
}

/// The names of the first group's candidates, run together.
fn order(config: &Config, choice: Choice) -> String {
    config.parents.groups()[0].candidates(&choice).map(|host| config.parents.hosts()[host].host.as_str()).collect()
}

fn orders(config: &Config, count: usize) -> Vec<String> {
    (0..count).map(|n| order(config, choice(&format!("/object/{n}")))).collect()
}

/// Each order with the near ring's parents as `1` and the far ring's as `2`, if all agree.
fn ring_order(config: &Config) -> String {
    let mut all: Vec<_> =
        orders(config, 20).iter().map(|order| order.replace(['a', 'b'], "1").replace(['c', 'd'], "2")).collect();
    all.dedup();
    all.join(" ")
}

#[test]
fn the_first_matching_rule_wins_and_the_record_covers_the_rest() {
    let rules = "dest_domain=a.test prefix=/direct go_direct=true\n\
                 dest_domain=a.test parent=\"P:1, [::1]:2\" go_direct=false\n\
                 dest_ip=10.0.0.0/8 parent=p:1 parent_is_proxy=false ignore_self_detect=true";
    let parents =
        Folder::with("parent.config", rules).variable("PROXY_CONFIG_HTTP_PARENT_PROXIES", "q:3").clean().parents;
    let group = |host: &str, path: &str, destination| {
        let (host, path_and_query, client) = (host.as_bytes(), path.as_bytes(), [10, 0, 0, 1].into());
        let (scheme, port, method) = (Scheme::Http, 80, b"GET");
        parents.group_for(&CacheQuery {
            scheme,
            host,
            port,
            path_and_query,
            method,
            client,
            destination,
            internal: false,
            unix_seconds: 0,
        })
    };

    let inside = Some([10, 1, 1, 1].into());
    let chosen = [
        group("a.test", "/direct", None),
        group("w.a.test", "/", inside),
        group("b", "/", inside),
        group("b", "/", None),
    ];

    assert_eq!(chosen, [0, 1, 2, 3].map(Some));
    let hosts: Vec<_> =
        parents.groups().iter().map(|group| group.candidates(&choice("/")).collect::<Vec<_>>()).collect();
    assert_eq!(hosts, [vec![], vec![0, 1], vec![0], vec![2]]);
    assert_eq!(parents.groups().iter().map(|group| group.go_direct).collect::<Vec<_>>(), [true, false, false, true]);
    assert!(
        !parents.groups()[2].parent_is_proxy && parents.groups()[2].ignore_self_detect && parents.needs_destination()
    );
}

#[test]
fn each_kind_of_round_robin_starts_where_it_should() {
    let later = Choice { turn: 4, client: [10, 0, 0, 1].into(), latched: 2, ..choice("/") };
    for (kind, policy, first, second) in [
        ("false", "first_live", "abc", "abc"),
        ("strict", "rr_strict", "abc", "bca"),
        ("true", "rr_ip", "bca", "cab"),
        ("latched", "latched", "abc", "cab"),
    ] {
        let newer = strategy(&format!("policy: {policy}, groups: [[*a, *b, *c]]")).clean();
        for config in [rule(&format!("parent=a:1;b:1;c:1 round_robin={kind}")), newer] {
            assert_eq!([order(&config, choice("/")), order(&config, later)], [first, second], "{kind}");
        }
    }
}

#[test]
fn hashing_spreads_objects_by_weight() {
    let orders = orders(&rule("parent=a:1|2,b:1|3,c:1|5,d:1|0 round_robin=consistent_hash"), 10_000);

    for (name, share) in [('a', 2000), ('b', 3000), ('c', 5000)] {
        let count = orders.iter().filter(|order| order.starts_with(name)).count();
        assert!(count.abs_diff(share) < 200, "{name}: {count}");
    }
    assert!(orders.iter().all(|order| order.len() == 3 && !order.contains('d')));
}

#[test]
fn hashing_depends_on_names_alone_and_a_lost_parent_moves_only_its_own_objects() {
    let hashed = |list| orders(&rule(&format!("parent={list} round_robin=consistent_hash")), 300);
    let all = hashed("a:1,b:1,c:1");

    assert_eq!(hashed("c:9,a:8,b:7"), all);
    assert_eq!(hashed("a:1,c:1"), all.iter().map(|order| order.replace('b', "")).collect::<Vec<_>>());
    assert_eq!(hashed("a:1,x:1|1&b,c:1"), all.iter().map(|order| order.replace('b', "x")).collect::<Vec<_>>());
    // Edges that run different releases must agree too.
    assert_eq!(all[..6].join(" "), "bca cba bac abc cab bac");
}

#[test]
fn a_parent_that_is_hashed_as_an_earlier_one_comes_last_with_a_warning() {
    let (config, problems) =
        Folder::with("parent.config", "dest_domain=. parent=a:1,a:2,b:1 round_robin=consistent_hash").load();

    let group = &config.unwrap().parents.groups()[0].clone();

    assert!((0..100).all(|n| group.candidates(&choice(&format!("/{n}"))).last() == Some(1)));
    assert!(problems.iter().any(|problem| problem.cause.contains("several parents are hashed as \"a\"")));
}

#[test]
fn each_setting_of_the_hash_moves_objects_alike_in_both_files() {
    let older = |setting: &str| orders(&rule(&format!("parent=a:1,b:1 round_robin=consistent_hash {setting}")), 40);
    for (key, value) in
        [("hash_algorithm", "siphash13"), ("hash_seed0", "7"), ("hash_seed1", "7"), ("hash_replicas", "8")]
    {
        let newer = strategy(&format!("policy: consistent_hash, groups: [*near], {key}: {value}")).clean();

        assert_ne!(older(&format!("{key}={value}")), older(""), "{key}");
        assert_eq!(older(&format!("{key}={value}")), orders(&newer, 40), "{key}");
    }
    let by_record = Folder::with("parent.config", "dest_domain=. parent=a:1,b:1 round_robin=consistent_hash")
        .variable("PROXY_CONFIG_HTTP_PARENT_PROXY_CONSISTENT_HASH_ALGORITHM", "siphash13");
    assert_eq!(orders(&by_record.clean(), 40), older("hash_algorithm=siphash13"));
}

#[test]
fn the_third_secondary_mode_leaves_the_first_list_only_for_a_parent_that_is_taken_down() {
    let config = rule("parent=a:1,b:1 secondary_parent=c:1 round_robin=consistent_hash secondary_mode=3");

    let second = |standing| config.parents.groups()[0].candidates_given(&choice("/"), &|_| standing).nth(1);

    assert_eq!(second(Standing::TakenDown), Some(2));
    assert_ne!(second(Standing::Failed), Some(2));
}

#[test]
fn the_hash_key_says_which_parts_of_a_request_count() {
    let counted = |config: Config| {
        let varies = |vary: fn(&str) -> Choice| {
            (0..30).any(|n| order(&config, vary(&format!("/?{n}"))) != order(&config, vary("/?")))
        };
        [
            varies(|text| Choice { host: text.as_bytes(), ..choice("/") }),
            varies(|text| choice(&text[2..])),
            varies(choice),
            varies(|text| Choice { selection_url: Some(text.as_bytes()), ..choice("/") }),
            varies(|text| Choice { url: text.as_bytes(), ..choice("/") }),
        ]
        .map(u8::from)
    };
    let by_key = |key| counted(strategy(&format!("policy: consistent_hash, hash_key: {key}, groups: [*near]")).clean());

    assert_eq!(by_key("hostname"), [1, 0, 0, 0, 0]);
    assert_eq!(by_key("path"), [0, 1, 0, 0, 0]);
    assert_eq!(by_key("path+query"), [0, 1, 1, 0, 0]);
    assert_eq!(by_key("url"), [0, 0, 0, 0, 1]);
    assert_eq!(by_key("cache_key"), [0, 1, 0, 1, 0]);
    assert_eq!(counted(rule("parent=a:1,b:1 round_robin=consistent_hash")), [0, 1, 1, 1, 0]);
    assert_eq!(counted(rule("parent=a:1,b:1 round_robin=consistent_hash qstring=ignore")), [0, 1, 0, 1, 0]);
}

#[test]
fn modes_order_the_rings() {
    let older = |mode| {
        rule(&format!("parent=a:1,b:1 secondary_parent=c:1,d:1 round_robin=consistent_hash secondary_mode={mode}"))
    };
    let newer = |mode| {
        strategy(&format!("policy: consistent_hash, groups: [*near, *far], failover: {{ring_mode: {mode}}}")).clean()
    };

    assert_eq!([1, 2, 3].map(|mode| ring_order(&older(mode))), ["1221", "1122", "1122"]);
    assert_eq!(ring_order(&newer("exhaust_ring")), "1122");
    assert!(ring_order(&newer("alternate_ring")).split(' ').all(|order| order.starts_with("12")));
    assert_eq!(order(&strategy("policy: first_live, groups: [*near, [*b, *c]]").clean(), choice("/")), "abc");
}

#[test]
fn a_peer_asks_the_owner_of_an_object_and_the_owner_asks_upstream() {
    let peer = |name| {
        let failover = format!("failover: {{ring_mode: peering_ring, self: {name}}}");
        strategy(&format!("policy: consistent_hash, cache_peer_result: false, groups: [*near, [*c]], {failover}"))
            .clean()
    };
    let (a, b) = (peer("a"), peer("b"));

    let mut pairs: Vec<_> = orders(&a, 20).iter().zip(orders(&b, 20)).map(|(a, b)| format!("{a} {b}")).collect();

    pairs.sort();
    pairs.dedup();
    assert_eq!(pairs, ["bc c", "c ac"]);
    assert_eq!([1, 2].map(|host| a.parents.groups()[0].may_store_from(host)), [false, true]);
}

#[test]
fn listed_statuses_cause_retries() {
    let older =
        rule("parent=a:1 parent_retry=both unavailable_server_retry_responses=\"404,502\" max_simple_retries=3");
    let failover = "failover: {response_codes: [404], markdown_codes: [404, 502], max_simple_retries: 3}";
    let newer = strategy(&format!("policy: first_live, groups: [*near], {failover}")).clean();

    for group in [&older.parents.groups()[0], &newer.parents.groups()[0]] {
        assert_eq!(
            [404, 502, 503].map(|status| group.retry_for(status)),
            [Some(StatusRetry::Simple), Some(StatusRetry::Unavailable), None]
        );
        assert_eq!((&group.simple_retry, group.unavailable_retry.limit), (&Retry { statuses: vec![404], limit: 3 }, 1));
    }
    assert_eq!(rule("parent=a:1").parents.groups()[0].retry_for(503), None);
}

#[test]
fn a_remap_rule_names_a_strategy_from_a_folder_of_files() {
    let folder =
        Folder::with("remap.config", "map / http://o/ @strategy='s'").and("parent.config", "dest_domain=. parent=p:1");
    fs::create_dir(folder.path().join("tiers")).unwrap();

    let config = (folder.and("tiers/1.yaml", HOSTS).and("tiers/notes.txt", "{"))
        .and("tiers/2.yaml", "strategies: [{strategy: s, policy: latched, scheme: https, groups: [[*a]]}]")
        .variable("PROXY_CONFIG_URL_REMAP_STRATEGIES_FILENAME", "tiers")
        .clean();

    assert_eq!(config.remap.rules()[0].strategy, Some(1));
    assert_eq!(config.parents.hosts()[1].to_string(), "https://a");
}

#[test]
fn what_cannot_be_honoured_is_reported_at_its_own_line() {
    assert_warned(
        "parent.config",
        &[
            ("dest_domain=. parent=p", "host:port"),
            ("dest_domain=. parent=;", "from 1 to"),
            ("dest_domain=. parent=p:1|-1", "not a weight"),
            ("dest_domain=. go_direct=false", "needs parent="),
            ("parent=p:1", "exactly one of"),
            ("dest_domain=. parent=p:1 round_robin=stirct", "did you mean \"strict\""),
            ("dest_domain=. parent=p:1 parent_retry=both simple_server_retry_responses=200", "not a status"),
        ],
    );
    Folder::with("parent.config", "dest_domain=. parent=p:1 secondary_parent=q:1 max_simple_retries=2")
        .warns(&["parent.config:1: secondary_parent has no effect", "parent.config:1: max_simple_retries has no"]);
    strategy("policy: random, groups: [*near]").warns(&["strategies.yaml:3: unknown policy"]);
    strategy("policy: latched, groups: [*far]")
        .and("hosts.yaml", HOSTS.replace("83", "x"))
        .warns(&["hosts.yaml:4: \"x\" is not a port"]);
    strategy("policy: consistent_hash, groups: [*near], failover: {ring_mode: peering_ring, self: z}")
        .warns(&["strategies.yaml:3: no peer is named"]);
    strategy("policy: latched, groups: [*near], failover: {health_check: [active]}").clean();
}
