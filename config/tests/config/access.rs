use std::net::{IpAddr, Ipv4Addr};

use ringroad_config::Methods;

use crate::folder::{Folder, assert_refused};

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn rules(rules: &[&str]) -> Folder {
    Folder::with(
        "ip_allow.yaml",
        rules.iter().fold("ip_allow:\n".to_owned(), |text, rule| text + "  - {" + rule + "}\n"),
    )
}

fn allowed(methods: &Methods) -> String {
    let probes = ["GET", "POST", "purge", "PUSH", "DELETE", "TRACE", "BREW"];
    probes.into_iter().filter(|method| methods.allows(method.as_bytes())).collect::<Vec<_>>().join(" ")
}

const EVERYTHING: &str = "GET POST purge PUSH DELETE TRACE BREW";

#[test]
fn without_a_file_dangerous_methods_are_for_loopback_only() {
    let access = Folder::with("records.config", "").clean().access;

    for client in ["127.0.0.1", "127.9.9.9", "::1", "::ffff:127.0.0.1"] {
        assert_eq!(allowed(access.inbound(ip(client))), EVERYTHING, "{client}");
    }
    for client in ["0.0.0.0", "128.0.0.0", "255.255.255.255", "::", "::2", "::ffff:192.0.2.1"] {
        assert_eq!(allowed(access.inbound(ip(client))), "GET POST BREW", "{client}");
    }
    assert_eq!(allowed(access.outbound(ip("192.0.2.1"))), EVERYTHING);
}

#[test]
fn the_first_rule_for_an_address_decides_and_uncovered_clients_are_refused() {
    let access = rules(&[
        "apply: in, ip_addrs: 10.0.0.5, action: deny",
        "apply: in, ip_addrs: [10.0.0.0/24, '2001:db8::/32'], action: allow, methods: [get, BREW]",
        "apply: in, ip_addrs: 10.0.0.0-10.0.1.9, action: set_deny, methods: PURGE",
        "apply: in, ip_addrs: 10.0.0.0/255.0.0.0, action: set_allow, methods: [GET, ALL]",
        "apply: out, ip_addrs: 10.0.0.0/8, action: deny, methods: ALL",
    ])
    .clean()
    .access;

    assert!(access.inbound(ip("10.0.0.5")).denies_all());
    assert_eq!(allowed(access.inbound(ip("10.0.0.6"))), "GET BREW");
    assert_eq!(allowed(access.inbound(ip("2001:db8::1"))), "GET BREW");
    assert_eq!(allowed(access.inbound(ip("10.0.1.9"))), "GET POST PUSH DELETE TRACE BREW");
    assert_eq!(allowed(access.inbound(ip("10.0.1.10"))), EVERYTHING);
    assert!(access.inbound(ip("127.0.0.1")).denies_all());
    assert!(access.outbound(ip("10.1.1.1")).denies_all());
    assert_eq!(allowed(access.outbound(ip("11.0.0.0"))), EVERYTHING);
}

#[test]
fn rules_can_name_categories() {
    let categories = "ip_categories:\n  - {name: OFFICE, ip_addrs: [192.0.2.0/24]}";
    let with = |name| {
        rules(&[&format!("apply: in, ip_categories: {name}, action: allow")]).and("ip_categories.yaml", categories)
    };

    let access = with("OFFICE").clean().access;

    assert_eq!(allowed(access.inbound(ip("192.0.2.7"))), EVERYTHING);
    assert!(access.inbound(ip("192.0.3.7")).denies_all());
    with("OFICE").fails(&["ip_allow.yaml:2: no category is named \"OFICE\"; did you mean \"OFFICE\"?"]);
}

#[test]
fn an_empty_file_refuses_everyone_and_says_so() {
    let config =
        Folder::with("ip_allow.yaml", "# nothing\n").warns(&["ip_allow.yaml: no inbound rule allows anything"]);

    assert!(config.access.inbound(ip("127.0.0.1")).denies_all());
}

#[test]
fn a_rule_that_cannot_be_enforced_stops_the_start() {
    assert_refused(
        "ip_allow.yaml",
        &[
            ("ip_allow: {apply: in, ip_addrs: 0/0, action: deny, method: PUT}", "did you mean \"methods\""),
            ("ip_allow: {apply: in, ip_addrs: 0/0, action: deny, methods: []}", "a value is missing"),
            ("ip_allow: {apply: in, ip_addrs: 0/0, action: deny, methods: PUT|POST}", "not a single method"),
            ("ip_allow: {apply: in, ip_addrs: 0/0, action: deny, action: allow}", "appears twice"),
            ("ip_allow: {apply: in, ip_addrs: 0/0, action: drop}", "unknown action"),
            ("ip_allow: {apply: both, ip_addrs: 0/0, action: deny}", "unknown direction"),
            ("ip_allow: {apply: in, action: deny}", "either ip_addrs or"),
            ("ip_allow: {apply: in, ip_addrs: 10.0.0.0/33, action: deny}", "not an address"),
            ("ip_allow: {apply: in, ip_addrs: 10.0.0.9-10.0.0.1, action: deny}", "ends before"),
            ("ip_allow: {apply: in, ip_addrs: '10.0.0.1-::1', action: deny}", "mixes"),
            ("ip_allow: ]", "bad YAML"),
            ("src_ip=127.0.0.1 action=ip_allow", "expected a mapping"),
        ],
    );
    let renamed = "CONFIG proxy.config.cache.ip_allow.filename STRING absent.yaml";
    assert_refused("records.config", &[(renamed, "absent.yaml does not exist")]);
}

#[test]
fn yaml_that_expands_without_bound_is_refused() {
    let levels: String = (1..30).map(|n| format!("&a{n} [*a{0}, *a{0}, *a{0}], ", n - 1)).collect();

    assert_refused("ip_allow.yaml", &[(&format!("[&a0 x, {levels}]"), "expands to"), (&"- ".repeat(200), "nested")]);
}

#[test]
fn the_table_agrees_with_trying_every_rule_in_order() {
    for seed in 0..100 {
        let mut random = fastrand::Rng::with_seed(seed);
        let ranges: Vec<_> =
            (0..12).map(|_| random.u8(..)).map(|first| first..=first.saturating_add(first % 61)).collect();
        let lines = ranges.iter().enumerate().map(|(n, range)| {
            let (first, last) = (range.start(), range.end());
            format!("apply: in, ip_addrs: 255.255.255.{first}-255.255.255.{last}, action: allow, methods: M{n}")
        });
        let lines: Vec<_> = lines.collect();
        let access = rules(&lines.iter().map(String::as_str).collect::<Vec<_>>()).clean().access;

        for last in 0..=255 {
            let methods = access.inbound(Ipv4Addr::new(255, 255, 255, last).into());
            let found = (0..ranges.len()).find(|n| methods.allows(format!("M{n}").as_bytes()));
            assert_eq!(found, ranges.iter().position(|range| range.contains(&last)), "seed {seed}");
        }
    }
}

#[test]
fn categories_may_be_in_the_file_of_rules_too() {
    let rules = "ip_categories: [{name: office, ip_addrs: 192.0.2.1}]\n\
                 ip_allow: [{apply: in, ip_categories: office, action: set_allow, methods: ALL}]";
    let more = "ip_categories: [{name: office, ip_addrs: 192.0.2.2}]";

    let access = Folder::with("ip_allow.yaml", rules).and("ip_categories.yaml", more).clean().access;

    assert_eq!([1, 2, 3].map(|last| access.inbound([192, 0, 2, last].into()).allows(b"GET")), [true, true, false]);
}
