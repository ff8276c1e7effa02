use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use jiff::civil::date;
use jiff::tz::TimeZone;
use ringroad_config::{CacheControl, CacheQuery, CookieCaching, Scheme};

use crate::folder::{Folder, assert_refused, assert_warned};

const QUERY: CacheQuery = CacheQuery {
    scheme: Scheme::Http,
    host: b"www.site.test",
    port: 8000,
    path_and_query: b"/my%20files/app.JS;v=1?at=a.css",
    method: b"GET",
    client: IpAddr::V4(Ipv4Addr::new(192, 0, 2, 7)),
    destination: Some(IpAddr::V4(Ipv4Addr::new(198, 51, 100, 7))),
    internal: false,
    unix_seconds: 0,
};

fn decide(rules: &str, query: &CacheQuery) -> CacheControl {
    let folder =
        Folder::with("cache.config", rules).and("records.config", "CONFIG proxy.config.cache.permit.pinning INT 1");
    folder.clean().cache_rules.decide(query)
}

fn matches(conditions: &str, query: &CacheQuery) -> bool {
    decide(&format!("{conditions} action=never-cache"), query).never_cache
}

/// The effect of one rule for every host per action.
fn effect(actions: &[&str]) -> CacheControl {
    decide(&actions.iter().map(|action| format!("dest_domain=. {action}\n")).collect::<String>(), &QUERY)
}

#[test]
fn each_destination_selects_its_requests() {
    let pairs = [
        ("dest_domain=Site.test", "dest_domain=ite.test"),
        ("dest_domain=www.site.test.", "dest_domain=a.www.site.test"),
        ("dest_host=www.site.test", "dest_host=site.test"),
        ("dest_ip=198.51.100.0-198.51.100.7", "dest_ip=192.0.2.7"),
        (r"host_regex=^w+\.site", "host_regex=files"),
        (r#"url_regex="^http://www.site.test:8000/my files/.*\.css$""#, "url_regex=my%20files"),
        (r#"url="http://www.site.test:8000/my files/app.JS;v=1?at=a.css""#, "url=http://www.site.test:8000/"),
    ];
    for (matching, other) in pairs {
        assert!(matches(matching, &QUERY), "{matching}");
        assert!(!matches(other, &QUERY), "{other}");
    }
    assert!(matches("url_regex=site.test/my", &CacheQuery { port: 80, ..QUERY }));
    assert!(!matches("dest_ip=0/0", &CacheQuery { destination: None, ..QUERY }));
}

#[test]
fn each_specifier_narrows_a_rule() {
    let pairs = [
        ("port=8000", "port=80"),
        ("port=7000-8000", "port=8001-9000"),
        ("scheme=HTTP", "scheme=https"),
        ("prefix=/my%20files", "prefix=app"),
        ("suffix=gif,js", "suffix=css"),
        ("suffix=*", "suffix=1"),
        ("method=get", "method=post"),
        ("src_ip=192.0.2.0/24", "src_ip=198.51.100.7"),
        ("internal=false", "internal=true"),
        ("method=get port=8000", "method=get port=80"),
    ];
    for (matching, other) in pairs {
        assert!(matches(&format!("dest_domain=. {matching}"), &QUERY), "{matching}");
        assert!(!matches(&format!("dest_domain=. {other}"), &QUERY), "{other}");
    }
}

#[test]
fn times_are_local_and_include_both_ends() {
    for (hour, minute, second, expected) in [(7, 59, 59, false), (8, 0, 0, true), (14, 0, 30, true), (14, 0, 31, false)]
    {
        let time = date(2025, 1, 15).at(hour, minute, second, 0).to_zoned(TimeZone::system()).unwrap();
        let query = CacheQuery { unix_seconds: time.timestamp().as_second() as u64, ..QUERY };
        assert_eq!(matches("dest_domain=. time=08:00-14:00:30", &query), expected, "{time}");
    }
}

#[test]
fn actions_add_up_and_the_first_time_wins() {
    let control = effect(&[
        "revalidate=1d cache-responses-to-cookies=0",
        "pin-in-cache=1h15m",
        "action=ignore-client-no-cache",
        "revalidate=7d",
        "cache-responses-to-cookies=2",
        "suffix=gif revalidate=1s cache-responses-to-cookies=4",
    ]);

    let expected = CacheControl {
        revalidate: Some(Duration::from_secs(86_400)),
        pin: Some(Duration::from_secs(4500)),
        ignore_client_no_cache: true,
        cookies: Some(CookieCaching::Images),
        ..CacheControl::default()
    };
    assert_eq!(control, expected);
    let server = CacheControl { ignore_server_no_cache: true, ..CacheControl::default() };
    assert_eq!(effect(&["action=ignore-server-no-cache"]), server);
    assert_eq!(effect(&["action=ignore-no-cache"]), CacheControl { ignore_client_no_cache: true, ..server });
}

#[test]
fn never_cache_yields_to_any_ttl_and_to_an_earlier_standard_cache() {
    let forced = CacheControl { ttl: Some(Duration::from_secs(60)), ..CacheControl::default() };

    assert_eq!(effect(&["action=never-cache", "suffix=js ttl-in-cache=1m"]), forced);
    assert_eq!(effect(&["suffix=js ttl-in-cache=1m", "action=never-cache"]), forced);
    assert!(effect(&["action=never-cache", "action=standard-cache"]).never_cache);
    assert!(!effect(&["suffix=js action=standard-cache", "action=never-cache"]).never_cache);
}

#[test]
fn only_address_rules_need_the_origin_resolved() {
    let rules = |text| Folder::with("cache.config", text).clean().cache_rules;

    assert!(rules("# none").is_empty());
    assert!(rules("dest_ip=10.0.0.1 revalidate=1h").needs_destination());
    assert!(!rules("dest_domain=. src_ip=10.0.0.1 revalidate=1h").needs_destination());
}

#[test]
fn pinning_that_is_not_permitted_is_reported() {
    Folder::with("cache.config", "dest_domain=. pin-in-cache=1h")
        .warns(&["cache.config:1: pin-in-cache has no effect"]);
}

#[test]
fn bad_rules_name_their_cause() {
    assert_refused(
        "cache.config",
        &[
            ("action=never-cache", "exactly one of dest_domain"),
            ("dest_domain=a dest_host=b action=never-cache", "exactly one of"),
            ("dest_domain=a action=never_cache", "did you mean \"never-cache\""),
            ("dest_domain=a sufix=js action=never-cache", "did you mean \"suffix\""),
            ("dest_domain=a port=1 port=2 action=never-cache", "appears twice"),
            ("dest_domain=* action=never-cache", "dest_domain=. matches every host"),
            ("dest_domain=a time=22:00-02:00 action=never-cache", "passes midnight"),
            ("dest_domain=a time=08:00-24:00 action=never-cache", "not a range of times"),
            ("dest_domain=a iport=web action=never-cache", "port"),
            ("dest_domain = a action=never-cache", "no spaces around"),
        ],
    );
    assert_warned(
        "cache.config",
        &[
            ("dest_domain=a", "needs one of action"),
            ("dest_domain=a revalidate=1h ttl-in-cache=1h", "one action"),
            ("dest_domain=a revalidate=soon", "not a time"),
            ("dest_domain=a cache-responses-to-cookies=5", "from 0 to 4"),
        ],
    );
}
