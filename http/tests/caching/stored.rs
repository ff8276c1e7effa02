//! Ages, and the fields that are kept and updated (RFC 9111 sections 3.1, 3.2 and 4.2.3).

use ringroad_http::{Exchanged, Limits, Response, Selector, Stored, Usability};

use crate::case::*;

#[test]
fn the_initial_age_is_the_larger_of_the_apparent_and_the_told() {
    let took_two_seconds = Exchanged { requested: at(-2), ..AT_ONCE };
    for (lines, expected) in [
        (String::new(), 2),
        (format!("Date: {}", date(-30)), 30),
        (format!("Date: {}", date(30)), 2),
        (format!("Date: {}|Age: 40", date(-30)), 42),
        ("Age: 10, 99|Age: 98".into(), 12),
        ("Age: -10".into(), 2),
        ("Age: 10.0".into(), 2),
        ("Age: 99999999999999999999".into(), (1 << 31) + 2),
    ] {
        assert_eq!(took_two_seconds.initial_age(&response(200, &lines)), seconds(expected), "{lines}");
    }
}

#[test]
fn age_grows_with_the_clock_and_never_falls_below_its_start() {
    assert_eq!([-9, 0, 9].map(|later| stored("Age: 5").age(at(later))), [5, 5, 14].map(seconds));
}

#[test]
fn dates_are_compared_with_the_wall_clock_after_that_was_set_back() {
    let exchanged = Exchanged { clock_setback: seconds(3600), ..AT_ONCE };
    let missing = response(404, &format!("Date: {}", date(-3605)));
    let case = get("").with("negative_caching_enabled", 1).with("negative_caching_lifetime", 60);

    let stored = case.policy().store(&missing, exchanged).unwrap();

    assert_eq!((stored.age(at(1)), case.policy().seconds_to_live(&stored, at(1))), (seconds(6), 59));
}

#[test]
fn what_was_received_in_the_future_is_revalidated() {
    let usabilities = [-5, -60].map(|later| get("").usability("Cache-Control: max-age=600", later));

    assert_eq!(usabilities, [Usability::Fresh, Usability::MustRevalidate]);
}

#[test]
fn one_clients_cookies_are_not_kept() {
    let kept = stored("A: 1|Set-Cookie: a=b|SET-COOKIE2: c=d|Age: 1|Content-Length: 5|A: 2");
    assert_eq!(lines(&kept.response.fields), "A: 1|A: 2");
}

#[test]
fn a_restored_response_is_judged_as_it_was_before() {
    let before = stored(&format!("Expires: {}|Age: 7", date(60)));

    let after = Stored::restore(before.response.clone(), Selector::default(), before.received, before.initial_age);

    assert_eq!(get("").policy().seconds_to_live(&after, at(3)), 50);
    assert!(!after.has_max_age() && stored("Cache-Control: s-maxage=1").has_max_age());
}

#[test]
fn an_update_replaces_whole_fields_but_not_those_that_describe_the_bytes() {
    let old = stored("A: 1|a: 2|B: 1|ETag: W/\"v\"|Content-Encoding: gzip");

    let new = old.updated_by(&response(304, "a: 3|C: 1|C: 2|ETag: \"v\"|Content-Encoding: br|Content-Length: 0"));

    assert_eq!((new.status, &*lines(&new.fields)), (200, "B: 1|ETag: W/\"v\"|Content-Encoding: gzip|a: 3|C: 1|C: 2"));
    assert_eq!(lines(&stored("").updated_by(&response(304, "ETag: \"v\"")).fields), "ETag: \"v\"");
}

#[test]
fn revalidating_again_and_again_takes_no_more_memory() {
    let mut first = Response::default();
    first.parse(b"HTTP/1.1 200 Fine\r\nA: 1\r\n\r\n", &Limits::default()).unwrap();
    let update = response(304, &format!("Date: {}|Cache-Control: no-cache", date(0)));
    let mut kept = Stored::new(&first, Selector::default(), AT_ONCE);

    for _ in 0..1000 {
        kept = Stored::new(&kept.updated_by(&update), Selector::default(), AT_ONCE);
    }

    assert!(kept.response.fields.footprint_bytes() < 500, "{}", kept.response.fields.footprint_bytes());
    let mut head = Vec::new();
    kept.response.render(&mut head);
    assert!(head.starts_with(b"HTTP/1.1 200 Fine\r\nA: 1\r\nDate: "));
}

#[test]
fn tags_come_from_both_fields() {
    let tagged = stored("Cache-Tag: c,d, e|Surrogate-Key: a  b");
    assert_eq!(tagged.tags().collect::<Vec<_>>(), [b"a", b"b", b"c", b"d", b"e"]);
}
