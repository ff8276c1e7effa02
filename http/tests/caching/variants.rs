//! `Vary` and the `Accept` family (RFC 9111 section 4.1, RFC 9110 section 12.5).

use ringroad_config::NormalizeAe;
use ringroad_http::{Name, NotStored, Stored, normalise_accept_encoding};

use crate::case::*;

fn variant(request: &str, reply: &str) -> Stored {
    get(request).store(200, &format!("Cache-Control: max-age=60|{reply}")).unwrap()
}

#[test]
fn a_variant_suits_requests_that_mean_the_same() {
    for (vary, first, second, expected) in [
        ("A", "A: 1|B: 1", "a: 1|B: 2", true),
        ("A", "", "B: 1", true),
        ("A", "A: 1, 2", "A: 1|A:2", true),
        ("b,, a|Vary: A", "A: 1|B: 2", "B: 2|A: 1", true),
        ("Accept-Language", "Accept-Language: en, de; q=0.5", "Accept-Language: DE;q=0.5,en", true),
        ("Accept-Language", "Accept-Language: en, de;q=0.5", "Accept-Language: en;q=0.5, de", false),
        ("A", "A: 1", "A: 2", false),
        ("A", "A: 1", "A: 11", false),
        ("A", "A: 1, 2", "A: 12", false),
        ("A", "A: 1, 2", "A: 2, 1", false),
        ("A", "A: x", "A: X", false),
        ("A", "A:", "", false),
        ("A", "A: \"1, 2\"", "A: \"1,2\"", false),
        ("A, B", "A: 1", "B: 1", false),
        ("Cookie", "Cookie: a=1, 2", "Cookie: a=1,2", false),
    ] {
        for (stored_for, asked_with) in [(first, second), (second, first)] {
            let kept = variant(stored_for, &format!("Vary: {vary}"));
            assert_eq!(get(asked_with).policy().suits(&kept), expected, "{stored_for} and {asked_with}");
        }
    }
}

#[test]
fn a_response_that_varies_on_too_much_is_not_stored() {
    let names = |count| (0..count).map(|number| format!("n{number},")).collect::<String>();
    let refusal = |vary: &str| get("").refusal(200, &format!("Cache-Control: max-age=60|Vary: {vary}"));
    assert_eq!(refusal(&names(32)), None);
    for vary in [&names(33), "*", "|Vary: *"] {
        assert_eq!(refusal(vary), Some(NotStored::VaryAll), "{vary}");
    }
}

#[test]
fn the_choice_is_the_latest_suitable_variant_in_any_order() {
    let dated = |request, vary, seconds| variant(request, &format!("Vary: {vary}|Date: {}", date(seconds)));
    let variants =
        [dated("A: 1|B: 1", "A, B", -9), dated("A: 1", "A", -5), dated("B: 1", "B", -5), dated("A: 2", "A", 0)];
    let (case, mut random) = (get("A: 1|B: 1"), fastrand::Rng::with_seed(1));
    let mut order = [0, 1, 2, 3];
    for _ in 0..50 {
        random.shuffle(&mut order);
        let position = case.policy().choose(order.iter().map(|&index| &variants[index]));
        assert_eq!(position.map(|position| order[position]), Some(2), "{order:?}");
    }
    assert_eq!(get("A: 3").policy().choose(variants.iter()), None);
}

#[test]
fn a_variant_that_matches_by_vary_beats_a_later_one_without() {
    let variants =
        [variant("A: 1", &format!("Vary: A|Date: {}", date(-9))), variant("", &format!("Date: {}", date(0)))];

    assert_eq!(["A: 1", "A: 2"].map(|request| get(request).policy().choose(variants.iter())), [Some(0), Some(1)]);
}

#[test]
fn a_type_is_served_only_to_clients_that_the_origin_might_send_it_to() {
    for (accept, reply, expected) in [
        ("image/png, image/*, */*", "image/webp", false),
        ("image/webp, */*", "image/avif", false),
        ("image/png", "image/jpeg", false),
        ("image/png, IMAGE/WEBP;q=0.1", "image/webp", true),
        ("image/webp;q=0, */*", "image/webp", false),
        ("image/webp, */*", "image/jpeg", true),
        ("*/*", "image/webp", true),
        ("*/*", "image/webp|Vary: Origin", false),
        ("text/html", "application/json", true),
        ("text/html", "application/json|Vary: Origin", false),
        ("text/html, */*;q=0.1", "application/json|Vary: Origin", true),
    ] {
        let (request, reply) = (format!("Accept: {accept}"), format!("Content-Type: {reply}"));

        assert_eq!(get(&request).policy().suits(&variant("", &reply)), expected, "{accept} and {reply}");
        assert!(get(&request).policy().suits(&variant(&request, &reply)), "the origin did send it for {accept}");
    }
}

#[test]
fn a_coding_that_the_origin_sends_unasked_is_served_to_those_who_ask_the_same() {
    let kept = variant("", "Content-Encoding: gzip");

    assert!(get("").policy().suits(&kept) && !get("Accept-Encoding: br").policy().suits(&kept));
}

#[test]
fn records_can_have_a_mismatch_ignored() {
    let english = variant("Accept-Language: en|A: 1", "Vary: Accept-Language, A");
    let lenient = |lines| get(lines).with("cache.ignore_accept_language_mismatch", 1);
    assert!(lenient("Accept-Language: de|A: 1").policy().suits(&english));
    assert!(!lenient("Accept-Language: de|A: 2").policy().suits(&english));
}

#[test]
fn records_can_have_the_accept_fields_checked_without_vary() {
    let html = "Content-Type: text/html; charset=\"UTF-8\"|Content-Language: en-GB";
    for (record, request, reply, expected) in [
        ("accept", "", html, true),
        ("accept", "Accept: TEXT/*", html, true),
        ("accept", "Accept: image/*", html, false),
        ("accept", "Accept: */*, text/html; q=0.0", html, false),
        ("accept", "Accept: */*;q=0, text/html;q=0.001", html, true),
        ("accept_charset", "Accept-Charset: utf-8", html, true),
        ("accept_charset", "Accept-Charset: *, utf-8;q=0", html, false),
        ("accept_language", "Accept-Language: de, en;q=0.1", html, true),
        ("accept_language", "Accept-Language: e, en-US", html, false),
        ("accept_encoding", "Accept-Encoding: br", html, true),
        ("accept_encoding", "Accept-Encoding: x-gzip", "Content-Encoding: gzip", true),
        ("accept_encoding", "Accept-Encoding: gzip", "Content-Encoding: gzip, br", false),
        ("accept_encoding", "", "Content-Encoding: gzip", false),
    ] {
        let kept = variant("Accept-Encoding: *", reply);
        let strict = get(request).with(&format!("cache.ignore_{record}_mismatch"), 0);
        assert_eq!(strict.policy().suits(&kept), expected, "{request} and {reply}");
        assert_eq!(get(request).policy().suits(&kept), expected || record != "accept_encoding");
        assert!(get(request).with(&format!("cache.ignore_{record}_mismatch"), 1).policy().suits(&kept));
    }
}

#[test]
fn accept_encoding_is_reduced_to_what_the_mode_allows() {
    let modes = [NormalizeAe::Gzip, NormalizeAe::BrotliOrGzip, NormalizeAe::BrotliAndGzip];
    for (offered, expected) in [
        ("GZIP, deflate, br", [Some("gzip"), Some("br"), Some("br, gzip")]),
        ("x-gzip;q=0.5, br;q=0", [Some("gzip"); 3]),
        ("br, gzip; Q=0.000", [None, Some("br"), Some("br")]),
        ("zstd, notgzip", [None; 3]),
    ] {
        for (mode, expected) in modes.into_iter().zip(expected).chain([(NormalizeAe::Off, Some(offered))]) {
            let mut request = fields(&format!("Accept-Encoding: {offered}"));
            normalise_accept_encoding(&mut request, mode);
            assert_eq!(request.only(Name::AcceptEncoding), expected.map(str::as_bytes), "{offered} {mode:?}");
        }
    }
}
