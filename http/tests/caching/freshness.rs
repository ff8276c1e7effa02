//! Lifetimes, and what a stored response may be used for (RFC 9111 section 4.2, RFC 5861).

use ringroad_http::Usability::*;

use crate::case::*;

const MINUTE: &str = "Cache-Control: max-age=60";

#[test]
fn a_response_is_fresh_until_its_age_reaches_its_lifetime() {
    assert_eq!([-5, 59, 60].map(|later| get("").usability(MINUTE, later)), [Fresh, Fresh, MustRevalidate]);
    let aged = format!("{MINUTE}|Age: 50");
    assert_eq!([9, 10].map(|later| get("").usability(&aged, later)), [Fresh, MustRevalidate]);
    assert_eq!([0, 25].map(|later| get("").policy().seconds_to_live(&stored(&aged), at(later))), [10, -15]);
}

#[test]
fn expires_counts_from_date_and_yields_to_max_age() {
    let expires = format!("Expires: {}", date(100));
    for (lines, expected) in [
        (expires.clone(), 100),
        (format!("{expires}|Date: {}", date(-20)), 120),
        (format!("{expires}|Date: {}", date(500)), 0),
        (format!("{expires}|Date: yesterday"), 100),
        (format!("{expires}|{expires}"), 0),
        (format!("{expires}|{MINUTE}"), 60),
        ("Expires: 0".into(), 0),
    ] {
        assert_eq!(get("").lifetime(&lines), expected, "{lines}");
    }
}

#[test]
fn a_guessed_lifetime_is_a_share_of_the_time_unchanged_within_limits() {
    let guess = |case: &Case, unchanged: i64| case.lifetime(&format!("Last-Modified: {}", date(-unchanged)));
    assert_eq!([-50, 100, 100_000, 9_000_000].map(|time| guess(&get(""), time)), [3600, 3600, 10_000, 86_400]);
    let tuned = get("")
        .with("cache.heuristic_lm_factor", 0.5)
        .with("cache.heuristic_min_lifetime", 1)
        .with("cache.heuristic_max_lifetime", 80);
    assert_eq!([0, 100, 1000].map(|time| guess(&tuned, time)), [1, 50, 80]);
}

#[test]
fn records_and_rules_bend_the_lifetime() {
    assert_eq!(get("").with("cache.guaranteed_max_lifetime", 10).lifetime(MINUTE), 10);
    assert_eq!(get("").with("cache.guaranteed_min_lifetime", 90).lifetime(MINUTE), 90);
    assert_eq!(get("").ruled(|rules| rules.revalidate = Some(seconds(7))).lifetime(MINUTE), 7);

    let revalidating = |lines, mode| get(lines).with("cache.when_to_revalidate", mode);
    assert_eq!((revalidating("", 1).lifetime(MINUTE), revalidating("", 1).lifetime("")), (60, 0));
    assert_eq!(revalidating("", 2).usability(MINUTE, 0), MustRevalidate);
    assert_eq!(revalidating("Cache-Control: min-fresh=9", 3).usability(MINUTE, 1 << 32), Fresh);
    assert_eq!(revalidating("", 4).usability(MINUTE, 0), Fresh);
    assert_eq!(revalidating("If-Modified-Since: x", 4).usability(MINUTE, 0), MustRevalidate);
}

#[test]
fn ttl_in_cache_counts_only_the_time_in_this_cache() {
    let case = get("").ruled(|rules| rules.ttl = Some(seconds(10)));
    assert_eq!([9, 10].map(|later| case.usability("Cache-Control: no-cache|Age: 500", later)), [Fresh, MustRevalidate]);
}

#[test]
fn no_cache_is_revalidated_for_every_use() {
    let lines = "Cache-Control: max-age=60, no-cache";
    assert_eq!(
        get("Cache-Control: max-stale").with("cache.guaranteed_min_lifetime", 9).usability(lines, 0),
        MustRevalidate
    );
    assert_eq!(get("").ruled(|rules| rules.ignore_server_no_cache = true).usability(lines, 0), Fresh);
}

#[test]
fn a_client_can_ask_for_a_fresher_or_staler_response() {
    for (directives, later, expected) in [
        ("no-cache", 0, ClientRevalidates),
        ("max-age=0", 0, ClientRevalidates),
        ("max-age=10", 10, Fresh),
        ("max-age=10", 11, ClientRevalidates),
        ("min-fresh=10", 50, Fresh),
        ("min-fresh=10", 51, ClientRevalidates),
        ("max-stale=10", 70, Fresh),
        ("max-stale=10", 71, MustRevalidate),
        ("max-stale", 5000, Fresh),
        ("max-stale, max-age=65", 66, MustRevalidate),
    ] {
        let case = get(&format!("Cache-Control: {directives}")).heeding_clients();
        assert_eq!(case.usability(MINUTE, later), expected, "{directives} {later}");
    }
    let reloading = || get("Cache-Control: no-cache, max-age=0");
    assert_eq!(reloading().usability(MINUTE, 5), Fresh);
    let refetching = reloading().heeding_clients().with("cache.ims_on_client_no_cache", 0);
    assert_eq!(refetching.usability(MINUTE, 5), NotForThisRequest);
}

#[test]
fn stale_while_revalidate_opens_a_window() {
    let lines = "Cache-Control: max-age=60, stale-while-revalidate=30";
    let expected = [Fresh, StaleWhileRefreshing, StaleWhileRefreshing, MustRevalidate];
    assert_eq!([59, 60, 89, 90].map(|later| get("").usability(lines, later)), expected);
    assert_eq!(get("Cache-Control: max-age=0").heeding_clients().usability(lines, 61), MustRevalidate);
}

#[test]
fn a_stated_error_window_replaces_negative_revalidation() {
    let lines = "Cache-Control: max-age=60, stale-if-error=30";
    let strict = |lines| get(lines).with("negative_revalidating_enabled", 0);
    assert!(get("").serves_on_error(MINUTE, 5000) && !strict("").serves_on_error(MINUTE, 61));
    assert!(strict("").serves_on_error(lines, 89) && !get("").serves_on_error(lines, 90));
    assert!(strict("Cache-Control: stale-if-error=100").serves_on_error(lines, 159));
}

#[test]
fn nothing_is_served_stale_against_the_origins_word_or_beyond_the_limit() {
    let willing = || get("Cache-Control: max-stale");
    let lenient = "Cache-Control: max-age=60, stale-while-revalidate=999, stale-if-error=999";
    for directive in ["must-revalidate", "proxy-revalidate", "no-cache"] {
        let lines = format!("{lenient}, {directive}");
        assert_eq!(willing().usability(&lines, 61), MustRevalidate, "{directive}");
        assert!(!willing().serves_on_error(&lines, 61) && !willing().policy().allows_stale(&stored(&lines), at(61)));
    }
    assert_eq!(willing().usability("Cache-Control: s-maxage=60", 61), MustRevalidate);
    assert!(get("").serves_on_error("Cache-Control: s-maxage=60, stale-if-error=9", 61));
    let limited = willing().with("cache.max_stale_age", 10);
    assert_eq!([70, 71].map(|later| limited.usability(lenient, later)), [Fresh, MustRevalidate]);
    assert_eq!([70, 71].map(|later| limited.serves_on_error(lenient, later)), [true, false]);
}

#[test]
fn a_soft_purge_makes_a_response_stale_but_not_useless() {
    let case = get("Cache-Control: max-stale");
    for (lines, expected) in
        [(MINUTE.into(), MustRevalidate), (format!("{MINUTE}, stale-while-revalidate=9"), StaleWhileRefreshing)]
    {
        let mut purged = stored(&lines);
        purged.expired = true;
        assert_eq!(case.policy().usability(&purged, at(1)), expected);
        assert_eq!(case.policy().seconds_to_live(&purged, at(1)), 0);
        assert!(case.policy().serves_on_error(&purged, at(1)));
    }
}

#[test]
fn a_client_with_credentials_gets_only_what_was_meant_for_all() {
    let authorised = get("Authorization: Basic eA==");
    assert_eq!(authorised.usability(MINUTE, 0), NotForThisRequest);
    assert!(!authorised.serves_on_error(MINUTE, 61));
    assert_eq!(authorised.usability(&format!("{MINUTE}, public"), 0), Fresh);
    assert_eq!(get("Cookie: a=b").with("cache.cache_responses_to_cookies", 0).usability(MINUTE, 0), NotForThisRequest);
}
