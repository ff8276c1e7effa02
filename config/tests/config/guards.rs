//! A guard that cannot work is an error. One that can, or a doubtful line that guards nothing, is not.

use std::fmt::Write;

use ringroad_config::{FilterQuery, Scheme};

use crate::folder::{Folder, assert_refused};
use crate::remap::decide;

const INSIDE: &str = "@action=allow @src_ip=10.0.0.0/8";

/// Each of `lines` has ` | ` between the lines of a file, and `INSIDE` for a filter.
fn folder(name: &str, lines: &str) -> Folder {
    Folder::with("records.config", "CONFIG proxy.config.http.server_ports STRING 80 443:ssl")
        .and(name, lines.replace(" | ", "\n").replace("INSIDE", INSIDE))
        .variable("PROXY_CONFIG_HTTP_REFERER_FILTER", "1")
}

/// Each file has one error, at the line and with the words beside it.
#[track_caller]
fn assert_errors(name: &str, cases: &[(&str, u32, &str)]) {
    for (lines, line, cause) in cases {
        let errors: Vec<_> = folder(name, lines).load().1.into_iter().filter(|problem| problem.is_error()).collect();
        let is_expected = matches!(&errors[..], [it] if it.place.line == *line && it.cause.contains(cause));
        assert!(is_expected && *errors[0].place.file == *name, "{lines}: {errors:#?}");
    }
}

#[track_caller]
fn assert_accepted(name: &str, cases: &[&str]) {
    for lines in cases {
        let (config, problems) = folder(name, lines).load();
        assert!(config.is_some(), "{lines}: {problems:#?}");
    }
}

#[test]
fn a_guard_that_another_rule_hides_is_an_error() {
    let never = "the filter never applies here: remap.config:1 matches first";
    assert_errors(
        "remap.config",
        &[
            ("map http://a/ http://o/ | map http://a/admin/ http://o/ INSIDE", 2, never),
            ("map http://a/ad http://o/ | map http://a/admin http://p/ @action=deny @method=put", 2, never),
            ("map http://a/ http://o/ @src_ip=10.0.0.0/7 | map http://a/x http://o/ INSIDE", 2, never),
            ("map / http://o/ | map /admin/ http://o/ INSIDE", 2, never),
            ("map ws://a/ ws://o/ | map ws://a/x ws://o/ INSIDE", 2, never),
            (r"regex_map http://.*\.a/ http://o/ | map http://www.a/ http://o/ INSIDE", 2, never),
            (r"regex_map http://(.*)\.a/ http://o/ | regex_map http://admin[0-9]+\.a/ http://o/ INSIDE", 2, never),
            (r"regex_map http://(b|c)/ http://o/ | regex_map http://(b|c)/x http://o/ INSIDE", 2, never),
            ("map_with_recv_port http://a/ http://o/ | map http://a/x http://o/ INSIDE", 2, never),
            (
                "map http://a/ http://o/ | .definefilter f INSIDE | .activatefilter f | map http://a/x http://o/",
                4,
                never,
            ),
            ("map http://a/ http://o/ | map_with_referer http://a/x http://o/ http://no/ good", 2, "of Referer"),
            ("map http://a/ http://o/ | map http://a/x http://o/ @plugin=tslua.so @pparam=a.lua", 2, "the plugin"),
            (
                ".deactivatefilter ip_allow | map http://a/ http://o/ | .activatefilter ip_allow | map http://a/x http://o/",
                4,
                "ip_allow.yaml never applies",
            ),
            ("map /admin/ http://o/admin/ INSIDE | map http://a/ http://o/", 1, "does not apply to the host \"a\""),
            ("map /admin/ http://nowhere/ @action=deny | map http://a/ http://o/", 1, "does not apply to the host"),
            (r"map /admin/ http://o/ INSIDE | regex_map http://.*\.a/ http://o/", 1, "does not apply to the host"),
            (r"map http://w.a/ http://o/ | regex_map http://.*\.a/admin http://o/ INSIDE", 2, "the host \"w.a\""),
            (".definefilter f INSIDE | map http://a/ http://o/ | .activatefilter f", 3, "guards nothing"),
        ],
    );
    let included = folder("remap.config", "map http://a/ http://o/ | .include more");
    included.and("more", format!("\nmap http://a/x http://o/ {INSIDE}")).fails(&["more:2: the filter never"]);
    let rule = |path, more| format!("- {{type: map, from: {{url: 'http://a/{path}'}}, to: {{url: o}}{more}}}\n");
    let yaml = format!("remap:\n{}{}", rule("", ""), rule("x", ", acl_filter: {action: deny}"));
    Folder::with("remap.yaml", yaml).fails(&["remap.yaml:3: the filter never"]);
}

#[test]
fn rules_that_overlap_and_leave_nothing_unguarded_are_accepted() {
    assert_accepted(
        "remap.config",
        &[
            "map http://a/admin/ http://o/ INSIDE | map http://a/ http://o/",
            "map http://a/admin/public http://o/ | map http://a/admin/ http://o/ INSIDE",
            "map http://a/ http://o/ | map http://a/x http://o/",
            "map http://a/ http://o/ INSIDE | map http://a/x http://o/ INSIDE",
            "map http://a/ http://o/ @src_ip=10.0.0.1 | map http://a/x http://o/ INSIDE",
            "map http://a/ http://o/ | map http://a/x http://o/ @plugin=cachekey.so",
            "map http://a/ http://o/ | map https://a/x http://o/ INSIDE | map http://a:81/x http://o/ INSIDE",
            "map http://a/ http://o/ | map / http://o/ @action=deny",
            "map /health http://local/ INSIDE | map http://a/ http://o/",
            "map /x http://o/ INSIDE | map http://a/x http://o/ INSIDE | map http://a/ http://o/",
            r"map http://w.a/ http://o/ | regex_map http://.*\.a/ http://o/ INSIDE",
            r"regex_map http://(b|c)\.a/ http://o/ | regex_map http://(.*)\.a/ http://o/ @action=deny",
            ".definefilter f INSIDE | .activatefilter f | map http://a/ http://o/ | map http://a/x http://o/",
            "map_with_referer http://a/ http://o/ http://no/ internal",
            ".definefilter spare INSIDE | map http://a/ http://o/",
        ],
    );
}

#[test]
fn whatever_is_accepted_lets_no_client_past_the_filter_of_a_hidden_rule() {
    let filters = ["", "", "@src_ip=10.0.0.1", "@src_ip=10.0.0.1-10.0.0.2", "@action=deny @src_ip=10.0.0.2"];
    let passes = |filter: usize, last: u8| [true, true, last == 1, last <= 2, last != 2][filter];
    let mut outcomes = [0; 2];
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut paths = ["", "a", "ab", "b", "ba"];
        random.shuffle(&mut paths);
        let rules = paths.map(|path| (path, random.usize(..filters.len())));
        let line = |(path, filter): &(&str, usize)| format!("map http://h/{path} http://o/ {}\n", filters[*filter]);
        let is_open = rules.iter().any(|(path, own)| {
            let (_, first) = rules.iter().find(|(other, _)| path.starts_with(other)).unwrap();
            (1..=3).any(|last| passes(*first, last) && !passes(*own, last))
        });

        let config = Folder::with("remap.config", rules.iter().map(line).collect::<String>()).load().0;

        assert_eq!(config.is_none(), is_open, "seed {seed}");
        outcomes[usize::from(is_open)] += 1;
    }
    assert!(outcomes.iter().all(|count| *count > 30), "{outcomes:?}");
}

#[test]
fn many_guarded_rules_are_all_checked() {
    let mut text = format!("map /health http://local/ {INSIDE}\n.definefilter f {INSIDE}\n.activatefilter f\n");
    (0..20_000).for_each(|n| writeln!(text, "map http://site{n}/x http://o/").unwrap());
    text += ".deactivatefilter f\nmap http://last/ http://o/\nmap http://last/x http://o/ @action=deny\n";

    Folder::with("remap.config", text).fails(&["remap.config:20006: the filter never applies"]);
}

#[test]
fn an_option_that_would_be_misread_is_an_error() {
    let rule = |options| format!("map http://a/ http://o/{options}");
    let cases = [
        (" @action=allow src_ip=10.0.0.1", "an option begins with @"),
        (" acton=deny", "an option begins with @"),
        (" ＠action=deny", "an option begins with @"),
        (" @action=allow internal", "an option begins with @"),
        (" plugin=tslua.so", "an option begins with @"),
        ("@action=deny", "a space is missing before \"@action=deny\""),
        (" @plugin=a.so @pparam=x@action=deny", "a space is missing"),
        (" @action=deny @src_ip=10.0.0.1 10.0.0.2", "each value needs an option"),
        (" @action=deny @method=PUT DELETE", "each value needs an option"),
        (" map http://b/ http://o/ @action=deny", "each rule a line"),
        (" @action=allow @src_ip=10.0.0.1 # @src_ip=10.0.0.2", "behind a #"),
        (" #off @action=deny", "behind a #"),
        (" deny", "an option begins with @"),
        (" @action=deny @src_ip=0.0.0.0", "all zeros"),
        (" @action=allow \\\n# @src_ip=10.0.0.1", "behind a #"),
        (" @src_ip=~10.0.0.1 @src_ip=~10.0.0.2", "ranges are alternatives"),
        (" @src_ip=10.0.0.0/8 @src_ip=~10.0.0.5", "ranges are alternatives"),
        (" @in_ip=10.0.0.0/9 @in_ip=10.128.0.0/9 @in_ip=~10.0.0.0/8", "ranges are alternatives"),
        (" @src_ip=10.0.0.0/0", "covers every address"),
        (" @src_ip=10.0.0.9-10.0.0.1", "ends before"),
        (" @action=deny @src_ip=~all", "matches none"),
        (" @action=deny @method=PUT @action=allow", "one action"),
        (" @action=deny @method=DELTE", "did you mean \"DELETE\""),
        (" @action=deny @method=ALL", "the name of one method"),
        (" @action=deny @method=PUT#old", "the name of one method"),
        (" @plugin=a.so @pparam=“x”", "typographic quote"),
        ("\u{2060} @action=deny", "U+2060"),
        ("\u{ad}", "U+00AD"),
    ]
    .map(|(options, cause)| (rule(options), cause));
    assert_refused("remap.config", &cases.each_ref().map(|(line, cause)| (&**line, *cause)));
    assert_refused(
        "remap.config",
        &[
            ("map http://a/admin/* http://o/ @action=deny", "plain prefix"),
            ("map_with_referer http://a/ http://o/ http://no/ good", "referer_filter"),
        ],
    );
    let yaml = |from, filter| format!("remap: [{{type: map, from: {from}, to: {{url: o}}, acl_filter: {filter}}}]");
    assert_refused(
        "remap.yaml",
        &[
            (&yaml("{host: a}", "{action: [deny, allow]}"), "one action"),
            (&yaml("{host: a}", "{src_ip_invert: [10.0.0.1, 10.0.0.2]}"), "ranges are alternatives"),
            (&yaml("{host: a, path: “/admin”}", "{action: deny}"), "typographic quote"),
        ],
    );
}

#[test]
fn a_comment_stays_a_comment_and_honest_options_hold() {
    let line = "map http://a/l’été/@me/ http://o/ @src_ip=~10.0.0.0/8 @src_ip=10.1.0.0/16 @method=TRACK @method=BAN \
                # ask @alice or ops@example.com about “action=deny”";
    let config = Folder::with("remap.config", line).clean();

    let allows = |client: [u8; 4]| {
        config.remap.rules()[0].allows(&FilterQuery { client: client.into(), local: client.into(), method: b"BAN" })
    };
    assert_eq!([[10, 0, 0, 1], [10, 1, 0, 1], [11, 0, 0, 1]].map(allows), [false, true, true]);
}

#[test]
fn a_pattern_matches_the_whole_host_unless_it_has_an_anchor() {
    for (pattern, matching, others) in [
        (r"(w+)\.a", &["www.a"][..], &["www.a.evil", "evil.www.a", "xwww.a"][..]),
        (r"(w)\.a|b", &["w.a"], &["w.a.evil", "evil.b", "w.ab"]),
        (r"([^.]+)\.a", &["www.a"], &["evil.www.a"]),
        (r"\.(W+)\.a$", &["x.www.a"], &["x.www.a.evil"]),
        (r"^(w+)\.", &["www.anything"], &["xwww.a"]),
        (r"^b$|(w+)\.a", &["www.a"], &["www.a.evil", "evil.www.a"]),
        (r"(^b$|w+)", &["www"], &["www.evil"]),
    ] {
        for kind in ["map", "redirect", "redirect_temporary", "map_with_recv_port"] {
            let config = Folder::with("remap.config", format!("regex_{kind} http://{pattern}/ http://o.$1/")).clean();
            let origin = |host| decide(&config, Scheme::Http, host, 80, "/").map(|found| found.host.into_owned());
            assert!(matching.iter().all(|host| origin(host).is_some_and(|it| it.starts_with(b"o.w"))), "{pattern}");
            assert!(others.iter().all(|host| origin(host).is_none()), "{pattern}");
        }
    }
}

#[test]
fn a_restriction_in_ip_allow_that_an_earlier_rule_lifts_is_an_error() {
    let file = |rules: &[&str]| {
        rules.iter().fold("ip_allow:".to_owned(), |text, rule| format!("{text} | - {{apply: in, ip_addrs: {rule}}}"))
    };
    let (all, some) = ("0/0, action: allow", "0/0, action: deny, methods: PURGE");
    assert_errors(
        "ip_allow.yaml",
        &[
            (&file(&[all, "10.0.0.1, action: deny"]), 3, "never applies to 10.0.0.1: ip_allow.yaml:2"),
            (&file(&[all, "[0/0, '::/0'], action: deny, methods: PURGE"]), 3, "never applies"),
            (&file(&[all, "10.0.0.0/8, action: allow, methods: GET"]), 3, "never applies"),
            (&file(&[some, "0/0, action: deny, methods: PUSH"]), 3, "never applies"),
            (&file(&["0/0, action: deny, methods: [PUSH, PRUGE]"]), 2, "did you mean \"PURGE\""),
            (&file(&["192.0.2.0/0, action: allow"]), 2, "covers every address"),
        ],
    );
    assert_accepted(
        "ip_allow.yaml",
        &[
            &file(&["10.0.0.1, action: allow", "[10.0.0.0/8, 10.0.0.0/24], action: deny", all]),
            &file(&["0/0, action: allow, methods: GET", "0/0, action: deny"]),
            &file(&[some, "10.0.0.1, action: allow", some]),
        ],
    );
    assert_errors("ip_allow.yml", &[(&file(&[some]), 1, "name it ip_allow.yaml")]);
}

#[test]
fn a_guard_in_sni_that_an_earlier_rule_hides_is_an_error() {
    let file = |first, second| format!("sni: | - {{fqdn: '*.a', {first}}} | - {{fqdn: b.a, {second}}}");
    assert_errors(
        "sni.yaml",
        &[
            (&file("http2: on", "verify_client: STRICT"), 3, "without its verify_client"),
            (&file("verify_client: MODERATE", "verify_client: STRICT"), 3, "without its verify_client"),
            (&file("ip_allow: 10.0.0.0/8", "ip_allow: 10.0.0.1"), 3, "without its ip_allow"),
            ("sni: | - {fqdn: a, verify_client_ca_certs: ca.pem}", 2, "needs verify_client"),
        ],
    );
    assert_accepted(
        "sni.yaml",
        &[&file("verify_client: STRICT", "verify_client: NONE"), &file("ip_allow: 10.0.0.1", "ip_allow: 10.0.0.0/8")],
    );
}

#[test]
fn a_ban_on_caching_or_on_going_direct_that_cannot_hold_is_an_error() {
    let ban = |conditions| format!("{conditions} action=never-cache");
    assert_errors(
        "cache.config",
        &[
            (&ban("dest_domain=. ttl-in-cache=1h | dest_host=a prefix=/me"), 2, "ttl-in-cache wins"),
            ("dest_domain=a prefix=/me action=never-cache | url_regex=/m ttl-in-cache=1h", 1, "ttl-in-cache wins"),
            (&ban("dest_domain=a action=standard-cache | dest_host=w.a"), 2, "standard-cache wins"),
            (&ban("dest_domain=. prefix=/me/*"), 1, "plain text"),
            (&ban("dest_domain=. suffix=*.php"), 1, "plain text"),
            (&ban("dest_domain=. prefix=“/me”"), 1, "typographic quote"),
            (&ban("url=/me"), 1, "whole URL"),
            (&ban("url_regex=^/me"), 1, "whole URL"),
            (&ban("url_regex='/me'"), 1, "single quotes"),
            (&ban("dest_domain=. method=GTE"), 1, "did you mean"),
            (&ban("dest_domain=. tag=a"), 1, "no request has a tag"),
        ],
    );
    assert_accepted(
        "cache.config",
        &[
            &ban("dest_domain=. suffix=jpg ttl-in-cache=1h | dest_domain=. prefix=/me"),
            "dest_host=w.a action=never-cache | dest_domain=a action=standard-cache",
            "dest_domain=. suffix=*.jpg revalidate=1h",
        ],
    );
    let (direct, only) = ("dest_domain=. go_direct=true", "dest_domain=a parent=p:1 go_direct=false");
    assert_errors("parent.config", &[(&format!("{direct} | {only}"), 2, "goes direct")]);
    assert_accepted("parent.config", &[&format!("{only} | {direct}")]);
}

#[test]
fn a_ban_on_caching_that_names_the_site_and_not_its_origin_is_an_error() {
    let with = |lines| folder("cache.config", lines).and("remap.config", "map http://www.site/ http://web.inner/");

    with("dest_domain=site prefix=/me action=never-cache").fails(&["cache.config:1: never-cache has no effect"]);
    with("dest_host=www.site action=never-cache").fails(&["cache.config:1: never-cache has no effect"]);
    with("dest_domain=site action=never-cache | dest_domain=inner action=never-cache").clean();
    with("dest_domain=elsewhere action=never-cache | dest_domain=site revalidate=1h").clean();
}

#[test]
fn a_guarding_record_that_would_be_passed_over_is_an_error() {
    assert_refused(
        "records.config",
        &[
            ("CONFIG proxy.config.http.proxy_protocol_alowlist STRING 10.0.0.1", "proxy_protocol_allowlist"),
            ("CONFIG proxy.config.http.proxy_protocol_allowlist STRING", "has no value"),
            ("CONFIG proxy.config.http.proxy_protocol_allowlist STRING 10.0.0.1/0", "must be"),
            ("CONFIG proxy.config.ssl.client.certificaton_level INT 2", "certification_level"),
        ],
    );
}

#[test]
fn a_filter_that_would_wipe_nothing_is_an_error() {
    let file =
        |condition| format!("logging: {{filters: [{{name: a, action: wipe_field_value, condition: '{condition}'}}]}}");
    assert_refused(
        "logging.yaml",
        &[
            (&file("cqu CONTAIN token="), "no query parameter is named"),
            (&file("cqu MATCH token password"), "no query parameter is named"),
            (&file("cqu MATCH “token”"), "typographic quote"),
            (&file("{Cookie}cqh CONTAIN session"), "only query parameters"),
        ],
    );
}
