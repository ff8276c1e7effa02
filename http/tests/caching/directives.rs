//! How `Cache-Control` and `CDN-Cache-Control` are read (RFC 9111 section 5.2, RFC 9213).

use std::time::Duration;

use ringroad_http::{NotStored, RequestDirectives};

use crate::case::*;

#[test]
fn a_lifetime_is_the_first_one_and_zero_if_invalid() {
    for (directives, expected) in [
        ("MAX-AGE=0060", 60),
        ("max-age=\"60\"", 60),
        (",, other=\"max-age=1\" , max-age=60", 60),
        ("max-age=60, max-age=1", 60),
        ("max-age=600, s-maxage=60", 60),
        ("max-age=99999999999999999999999", 1 << 31),
        ("max-age", 0),
        ("max-age=-60", 0),
        ("max-age=60.0", 0),
        ("max-age= 60", 0),
        ("max-age='60'", 0),
    ] {
        let unlimited = get("").with("cache.guaranteed_max_lifetime", 0);
        assert_eq!(unlimited.lifetime(&format!("Cache-Control: {directives}")), expected, "{directives}");
    }
}

#[test]
fn a_qualified_directive_withholds_only_the_fields_that_it_names() {
    let directives = "Cache-Control: max-age=60, private=\"A, b\", no-cache=c";

    let kept = get("").store(200, &format!("{directives}|a: 1|B: 2|C: 3|D: 4")).unwrap();

    assert_eq!(lines(&kept.response.fields), format!("{directives}|D: 4"));
}

#[test]
fn a_qualifier_that_cannot_be_obeyed_covers_the_whole_response() {
    for qualifier in ["", "\"\"", "\"a", "\"a b\"", "\"Cache-Control\""] {
        let refusal = |name| get("").refusal(200, &format!("Cache-Control: max-age=60, {name}={qualifier}"));
        assert_eq!(refusal("private"), Some(NotStored::Private), "{qualifier}");
        assert_eq!(refusal("no-cache"), Some(NotStored::NoCache), "{qualifier}");
    }
}

#[test]
fn the_targeted_field_replaces_cache_control_and_expires() {
    let both = |targeted: &str, plain: &str| format!("CDN-Cache-Control: {targeted}|Cache-Control: {plain}");
    assert_eq!(get("").lifetime(&both("max-age=60", "s-maxage=5")), 60);
    assert_eq!(get("").lifetime(&both("max-age=1, other|CDN-Cache-Control: max-age=60;a=b", "max-age=5")), 60);
    assert_eq!(get("").lifetime(&both("max-age=-1", "max-age=5")), 0);
    assert_eq!(get("").refusal(200, &both("max-age=60", "no-store")), None);
    assert_eq!(get("").refusal(200, &both("max-age=60, no-store=?0", "private")), None);
    assert_eq!(get("").refusal(200, &both("no-store", "max-age=60")), Some(NotStored::NoStore));
    assert_eq!(get("").refusal(200, &both("max-age=60, private=(a b)", "public")), Some(NotStored::Private));
    let expires = format!("CDN-Cache-Control: other|Expires: {}", date(60));
    assert_eq!(get("").refusal(200, &expires), Some(NotStored::NoLifetime));
}

#[test]
fn an_empty_or_invalid_targeted_field_is_ignored() {
    for targeted in ["", "Max-Age=60", "max-age =60", "max-age=60, &", "max-age=\"60\"", "max-age=6.0", "max-age=(60)"]
    {
        assert_eq!(
            get("").lifetime(&format!("CDN-Cache-Control: {targeted}|Cache-Control: max-age=5")),
            5,
            "{targeted}"
        );
    }
}

#[test]
fn request_directives_are_read() {
    let all = "Cache-Control: No-Store, no-cache, only-if-cached, max-age=1|Cache-Control: max-stale=2, min-fresh=3, \
               stale-if-error=4";
    let [max_age, max_stale, min_fresh, stale_if_error] = [1, 2, 3, 4].map(|count| Some(seconds(count)));
    let (no_store, no_cache, only_if_cached) = (true, true, true);

    assert_eq!(
        RequestDirectives::of(&fields(all)),
        RequestDirectives { no_store, no_cache, only_if_cached, max_age, max_stale, min_fresh, stale_if_error }
    );
    assert_eq!(RequestDirectives::of(&fields("Cache-Control: max-stale")).max_stale, Some(Duration::MAX));
    assert_eq!(RequestDirectives::of(&fields("Cache-Control: max-stale=x, max-age")), RequestDirectives::default());
    assert!(get("Cache-Control: only-if-cached").policy().only_if_cached());
}

#[test]
fn pragma_counts_only_without_cache_control() {
    assert!(RequestDirectives::of(&fields("Pragma: other, No-Cache")).no_cache);
    assert!(!RequestDirectives::of(&fields("Pragma: no-cache|Cache-Control: other")).no_cache);
}
