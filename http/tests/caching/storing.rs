//! What goes past the cache, and what may be stored (RFC 9111 section 3).

use ringroad_http::{Bypass, Name, NotStored};

use crate::case::*;

const FRESH: &str = "Cache-Control: max-age=60";

#[test]
fn only_plain_reads_use_the_cache() {
    for (case, expected) in [
        (get(""), None),
        (ask("HEAD /", ""), None),
        (get("Content-Length: 0|Range: bytes=0-1"), None),
        (ask("POST /", ""), Some(Bypass::Method)),
        (ask("FROBNICATE /", ""), Some(Bypass::Method)),
        (ask("POST /", "Content-Length: 3").with("cache.post_method", 1), None),
        (get("Content-Length: 3"), Some(Bypass::RequestBody)),
        (get("If-Match: \"a\""), Some(Bypass::Precondition)),
        (get("If-Unmodified-Since: x"), Some(Bypass::Precondition)),
        (get("").with("cache.http", 0), Some(Bypass::CacheOff)),
        (get("").ruled(|rules| rules.never_cache = true), Some(Bypass::NeverCacheRule)),
        (get("Range: bytes=0-1").with("cache.range.lookup", 0), Some(Bypass::RangeLookupOff)),
    ] {
        assert_eq!(case.policy().bypass(), expected, "{:?}", case.request);
    }
}

#[test]
fn urls_that_look_dynamic_can_be_kept_out() {
    let wary = |path| ask(&format!("GET {path}"), "").with("cache.cache_urls_that_look_dynamic", 0);
    for path in ["/a?b", "/a;b", "/a.ASP", "/cgi-bin/a"] {
        assert_eq!(ask(&format!("GET {path}"), "").policy().bypass(), None);
        assert_eq!(wary(path).policy().bypass(), Some(Bypass::LooksDynamic), "{path}");
        assert_eq!(wary(path).ruled(|rules| rules.ttl = Some(seconds(5))).policy().bypass(), None);
    }
    assert_eq!(wary("/a.aspect?").policy().bypass(), None);
}

#[test]
fn directives_forbid_storing() {
    for (directives, expected) in [
        ("max-age=60", None),
        ("max-age=0", None),
        ("max-age=60, No-Store", Some(NotStored::NoStore)),
        ("max-age=60|Cache-Control: no-store", Some(NotStored::NoStore)),
        ("public, private, s-maxage=60", Some(NotStored::Private)),
        ("max-age=60, no-cache", Some(NotStored::NoCache)),
        ("no-cache|ETag: \"a\"", None),
        ("max-age=60, note=\"no-store, private\"", None),
        ("max-age=60|Pragma: no-cache", None),
        ("max-age=60|Vary: a, *", Some(NotStored::VaryAll)),
    ] {
        assert_eq!(get("").refusal(200, &format!("Cache-Control: {directives}")), expected, "{directives}");
    }
}

#[test]
fn must_understand_lets_the_status_decide() {
    let lines = "Cache-Control: max-age=60, no-store, must-understand";
    assert_eq!(get("").refusal(200, lines), None);
    assert_eq!(get("").refusal(599, lines), Some(NotStored::Status));
}

#[test]
fn any_final_status_is_stored_with_a_lifetime_unless_it_answers_the_request_alone() {
    for status in [200, 204, 299, 302, 404, 500, 599] {
        assert_eq!(get("").refusal(status, FRESH), None, "{status}");
    }
    for status in [100, 103, 206, 304, 412, 416, 417] {
        assert_eq!(get("").refusal(status, FRESH), Some(NotStored::Status), "{status}");
    }
}

#[test]
fn without_a_lifetime_the_status_and_required_headers_decide() {
    let modified = format!("Last-Modified: {}", date(-1000));
    let requiring = |level| get("").with("cache.required_headers", level);
    assert_eq!(get("").refusal(200, &modified), Some(NotStored::NoLifetime));
    assert_eq!(requiring(1).refusal(200, &modified), None);
    assert_eq!(requiring(1).refusal(200, ""), Some(NotStored::NoLifetime));
    assert_eq!(requiring(0).refusal(200, ""), None);
    assert_eq!(get("").refusal(301, ""), None);
    for status in [201, 302, 403, 503, 599] {
        assert_eq!(requiring(0).refusal(status, &modified), Some(NotStored::Status), "{status}");
    }
    assert_eq!(get("").refusal(599, "Cache-Control: public"), None);
}

#[test]
fn the_answer_to_a_post_needs_a_stated_lifetime() {
    let post = ask("POST /", "").with("cache.post_method", 1).with("cache.required_headers", 0);
    assert_eq!((post.refusal(200, FRESH), post.refusal(200, "")), (None, Some(NotStored::NoLifetime)));
}

#[test]
fn an_authorised_answer_is_shared_only_if_it_says_so() {
    let authorised = get("Authorization: Basic eA==");
    for (directives, expected) in [
        ("max-age=60", Some(NotStored::Authorization)),
        ("max-age=60, proxy-revalidate", Some(NotStored::Authorization)),
        ("max-age=60, public", None),
        ("max-age=60, must-revalidate", Some(NotStored::Authorization)),
        ("public", Some(NotStored::NoLifetime)),
        ("public, s-maxage=0", Some(NotStored::Personal)),
        ("s-maxage=60", None),
    ] {
        assert_eq!(authorised.refusal(200, &format!("Cache-Control: {directives}")), expected, "{directives}");
    }
    assert_eq!(get("").refusal(401, &format!("{FRESH}|WWW-Authenticate: Basic")), Some(NotStored::Authorization));
    assert_eq!(authorised.with("cache.ignore_authentication", 1).refusal(200, FRESH), None);
}

#[test]
fn each_cookie_mode_stores_its_own_kinds_of_content() {
    let replies = [
        "Content-Type: image/png",
        "Content-Type: application/json",
        "Content-Type: text/html",
        "Content-Type: text/html|Set-Cookie: a=b|Cache-Control: public",
        "Content-Type: text/html|Set-Cookie: a=b",
    ];
    for (mode, stored_count) in [(0, 0), (1, 5), (2, 1), (3, 2), (4, 4)] {
        let with_cookie = get("Cookie: c=d").with("cache.cache_responses_to_cookies", mode);
        for (position, reply) in replies.iter().enumerate() {
            let expected = (position >= stored_count).then_some(NotStored::Cookies);
            assert_eq!(with_cookie.refusal(200, &format!("{FRESH}|{reply}")), expected, "{mode} {reply}");
        }
        assert_eq!(get("").with("cache.cache_responses_to_cookies", mode).refusal(200, FRESH), None);
    }
}

#[test]
fn an_answer_to_credentials_needs_a_lifetime_of_its_own() {
    let (later, modified) = (format!("Expires: {}", date(60)), format!("Last-Modified: {}", date(-9999)));
    for (status, lines, is_shared) in [
        (200, "max-age=60".to_owned(), true),
        (200, format!("|{later}"), true),
        (200, "max-age=60|Pragma: no-cache".into(), true),
        (200, "max-age=60, no-cache=\"Set-Cookie\"".into(), true),
        (200, "max-age=0".into(), false),
        (200, "max-age=60|Age: 60".into(), false),
        (200, "|Expires: 0".into(), false),
        (200, format!("max-age=60, no-cache|{modified}"), false),
        (301, String::new(), false),
        (410, format!("|{modified}"), false),
    ] {
        let lines = format!("Cache-Control: public, {lines}");
        assert_eq!(get("").refusal(status, &lines), None, "{lines}");
        for credentials in ["Cookie: a=b", "Authorization: Basic eA=="] {
            assert_eq!(
                get(credentials).refusal(status, &lines),
                (!is_shared).then_some(NotStored::Personal),
                "{lines}"
            );
        }
    }
    assert_eq!(get("Cookie: a=b").refusal(200, &format!("Pragma: no-cache|{later}")), Some(NotStored::Personal));
}

#[test]
fn unless_the_operator_has_decided_otherwise() {
    let (user, modified) = (|| get("Cookie: a=b"), format!("Last-Modified: {}", date(-9999)));
    let (never_fresh, no_cache) = ("Cache-Control: max-age=0", "Cache-Control: max-age=60, no-cache|ETag: \"a\"");

    assert_eq!(user().with("cache.required_headers", 1).refusal(200, &modified), None);
    assert_eq!(user().with("cache.required_headers", 0).refusal(301, ""), None);
    assert_eq!(user().with("cache.required_headers", 0).refusal(200, never_fresh), Some(NotStored::Personal));
    assert_eq!(user().ruled(|rules| rules.ttl = Some(seconds(5))).refusal(200, no_cache), None);
    assert_eq!(user().ruled(|rules| rules.revalidate = Some(seconds(5))).refusal(200, never_fresh), None);
    assert_eq!(user().ruled(|rules| rules.ignore_server_no_cache = true).refusal(200, no_cache), None);
}

#[test]
fn by_default_a_document_that_sets_a_cookie_must_invite_sharing() {
    for (content_type, is_document) in [
        ("Content-Type: Text/HTML; charset=utf-8", true),
        ("Content-Type: application/json", true),
        ("Content-Type: application/ld+JSON;v=1", true),
        ("Content-Type: application/xhtml+xml", true),
        ("Content-Type:", true),
        ("", true),
        ("Content-Type: image/svg+xml", false),
        ("Content-Type: application/octet-stream", false),
    ] {
        let refusal =
            |control| get("").refusal(200, &format!("Cache-Control: {control}|Set-Cookie: a=b|{content_type}"));

        assert_eq!(refusal("max-age=60"), is_document.then_some(NotStored::Cookies), "{content_type}");
        assert_eq!(refusal("public, max-age=0"), is_document.then_some(NotStored::Personal));
        assert_eq!([refusal("public, max-age=60"), refusal("s-maxage=60")], [None, None]);
    }
}

#[test]
fn a_part_is_not_stored_as_the_whole_whatever_the_operator_says() {
    let forcing = get("").ruled(|rules| rules.ttl = Some(seconds(5)));
    for range in ["bytes 0-3/10", "bytes 1-9/10", "bytes 0-3/*", "items 0-9/10"] {
        assert_eq!(forcing.refusal(200, &format!("Content-Range: {range}")), Some(NotStored::Partial), "{range}");
    }
    assert_eq!(forcing.refusal(200, "Content-Range: bytes 0-9/10"), None);
    assert_eq!(forcing.refusal(200, "Content-Range: none"), None);
}

#[test]
fn a_clients_no_store_counts_only_if_the_operator_allows() {
    let heeded = get("Cache-Control: no-store").heeding_clients();
    assert_eq!(get("Cache-Control: no-store").refusal(200, FRESH), None);
    assert_eq!(heeded.refusal(200, FRESH), Some(NotStored::RequestNoStore));
    assert!(heeded.policy().wants_own_fetch());
    assert_eq!(heeded.ruled(|rules| rules.ignore_client_no_cache = true).refusal(200, FRESH), None);
}

#[test]
fn the_operator_can_overrule_the_origin_but_not_authorisation() {
    let ignoring = get("").with("cache.ignore_server_no_cache", 1);
    assert_eq!(ignoring.refusal(200, "Cache-Control: max-age=60, no-cache"), None);
    assert_eq!(ignoring.refusal(200, "Cache-Control: max-age=60, no-store"), Some(NotStored::NoStore));
    assert_eq!(ignoring.refusal(200, "Cache-Control: max-age=60, private"), Some(NotStored::Private));

    let forcing = |lines| get(lines).ruled(|rules| rules.ttl = Some(seconds(5)));
    assert_eq!(forcing("").refusal(200, "Cache-Control: private, no-store"), None);
    assert_eq!(forcing("").refusal(500, ""), Some(NotStored::Status));
    assert_eq!(forcing("Authorization: Basic eA==").refusal(200, ""), Some(NotStored::Authorization));
}

#[test]
fn negative_caching_gives_listed_errors_a_lifetime() {
    let case = get("").with("negative_caching_enabled", 1).with("negative_caching_lifetime", 30);

    let kept = case.store(404, &format!("Date: {}", date(0))).unwrap();

    assert_eq!(case.policy().lifetime(&kept), seconds(30));
    assert_eq!(kept.response.fields.date(Name::Expires), Some(at(30)));
    assert_eq!(case.policy().lifetime(&case.store(404, FRESH).unwrap()), seconds(60));
    assert_eq!(case.refusal(404, "Cache-Control: no-store"), Some(NotStored::NoStore));
    assert_eq!((case.refusal(400, ""), get("").refusal(404, "")), (Some(NotStored::Status), Some(NotStored::Status)));
}
