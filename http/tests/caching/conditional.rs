//! Validators and conditional requests (RFC 9110 sections 8.8 and 13).

use ringroad_http::conditional::*;

use crate::case::*;

fn modified(seconds: i64) -> String {
    format!("Date: {}|Last-Modified: {}", date(0), date(seconds))
}

#[test]
fn if_none_match_compares_weakly() {
    for (condition, tag, expected) in [
        (r#""a""#, r#""a""#, true),
        (r#"W/"a""#, r#""a""#, true),
        (r#""a""#, r#"W/"a""#, true),
        (r#""b", "a,c""#, r#""a,c""#, true),
        (r#""b\", "a""#, r#""a""#, true),
        (r#""b"|If-None-Match: "a""#, r#""a""#, true),
        ("*", r#""a""#, true),
        (r#""A""#, r#""a""#, false),
        ("a", r#""a""#, true),
        (r#""a""#, "a", true),
        (r#""*""#, r#""a""#, false),
    ] {
        let (request, reply) = (fields(&format!("If-None-Match: {condition}")), fields(&format!("ETag: {tag}")));
        assert_eq!(is_not_modified(&request, 200, &reply), expected, "{condition} {tag}");
    }
}

#[test]
fn if_modified_since_counts_only_without_a_tag_condition() {
    let since = |seconds| format!("If-Modified-Since: {}", date(seconds));
    let holds = |request: &str, reply: &str| is_not_modified(&fields(request), 200, &fields(reply));
    assert_eq!([-11, -10, -9].map(|time| holds(&since(time), &modified(-10))), [false, true, true]);
    assert_eq!([-1, 0].map(|time| holds(&since(time), &format!("Date: {}", date(0)))), [false, true]);
    assert!(!holds(&format!("{}|If-None-Match: \"a\"", since(0)), &modified(-10)));
    assert!(!holds(&format!("{0}|{0}", since(0)), &modified(-10)));
    assert!(!holds("If-Modified-Since: now", &modified(-10)));
}

#[test]
fn conditions_do_not_apply_to_redirects_and_errors() {
    let applies = |status| is_not_modified(&fields("If-None-Match: *"), status, &fields(""));
    assert_eq!([200, 203, 301, 404].map(applies), [true, true, false, false]);
}

#[test]
fn if_range_needs_a_strong_and_exact_match() {
    let applies =
        |condition: &str, reply: &str| range_applies(&fields(&format!("If-Range: {condition}")), &fields(reply));
    assert!(range_applies(&fields(""), &fields("")));
    assert!(applies("\"a\"", "ETag: \"a\"") && applies(&date(-10), &modified(-10)));
    assert!(!applies("\"a\"", "ETag: \"b\"") && !applies("\"a\"", "ETag: W/\"a\""));
    assert!(!applies("W/\"a\"", "ETag: W/\"a\"") && !applies("\"a\"|If-Range: \"a\"", "ETag: \"a\""));
    assert!(applies("\"a\"", "ETag: a") && applies("a", "ETag: a") && !applies("\"b\"", "ETag: a"));
    assert!(!applies(&date(-9), &modified(-10)) && !applies(&date(0), &modified(0)));
}

#[test]
fn parts_are_joined_only_under_one_strong_validator_and_coding() {
    let joins = |one: &str, other: &str| same_body(&fields(one), &fields(other));
    assert!(joins("ETag: \"a\"", "ETag: \"a\"") && joins(&modified(-10), &modified(-10)));
    assert!(!joins("ETag: \"a\"", "ETag: \"b\"") && !joins("ETag: \"a\"", "ETag: \"a\"|Content-Encoding: gzip"));
    for weak in [String::new(), "ETag: a".into(), modified(0), format!("ETag: W/\"a\"|{}", modified(-10))] {
        assert!(strong_validator(&fields(&weak)).is_none() && !joins(&weak, &weak), "{weak}");
    }
}

#[test]
fn an_update_applies_unless_its_validator_differs() {
    let agree = |one: &str, other: &str| validators_agree(&fields(one), &fields(other));
    assert!(agree("ETag: W/\"a\"", "ETag: \"a\"") && agree("ETag: \"a\"", "") && agree(&modified(-5), &modified(-5)));
    assert!(!agree("ETag: \"a\"", "ETag: \"b\"") && !agree(&modified(-5), &modified(-4)));
}

#[test]
fn a_304_carries_what_a_cache_needs_and_no_content_fields() {
    let kept = "Cache-Control: a|Content-Location: b|Date: c|ETag: d|Expires: e|Vary: f";

    let after = |text: &str| {
        let mut all = fields(text);
        keep_for_not_modified(&mut all);
        lines(&all)
    };

    assert_eq!(after(&format!("Content-Type: x|{kept}|Content-Length: 1|Last-Modified: y")), kept);
    assert_eq!(after("Last-Modified: y"), "Last-Modified: y");
}
