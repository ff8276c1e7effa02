//! The normal form of a path, and its readings.

use ringroad_config::path::{TooAmbiguous, climbs, is_plain, normal_form, readings};

#[test]
fn the_normal_form_has_one_spelling_for_each_byte_and_no_dot_segments() {
    for (given, expected) in [
        ("/a/./b/../c/", "/a/c/"),
        ("/../..", "/"),
        ("/a/b/%2E%2e", "/a/"),
        ("//a///b//", "/a/b/"),
        ("/%7e%41%2f%2b+", "/~A%2F%2B+"),
        ("/é|%c3%a9", "/%C3%A9%7C%C3%A9"),
        ("/%%32%65%2", "/%252e%252"),
        ("/.a/..b/...?x=/../%41", "/.a/..b/...?x=/../%41"),
    ] {
        assert_eq!(String::from_utf8(normal_form(given.as_bytes())).unwrap(), expected);
    }
}

#[test]
fn for_any_path_it_is_stable_and_a_plain_path_has_no_other_reading() {
    let pieces = ["/", "/", ".", "..", "a", "%", "2", "e", "%2e", "%2F", "%5c", "\\", ";", "%3B", "é", "@", "%40", "?"];
    let (mut random, mut plain_paths) = (fastrand::Rng::with_seed(18), 0);
    for _ in 0..20_000 {
        let count = random.usize(..9);
        let text: String = ["/"].into_iter().chain((0..count).map(|_| random.choice(pieces).unwrap())).collect();
        let (path, normal) = (text.as_bytes(), normal_form(text.as_bytes()));

        assert_eq!(normal_form(&normal), normal, "{text}");
        assert!(normal.starts_with(b"/") && readings(path).unwrap().all(|it| it.starts_with(b"/")), "{text}");
        if is_plain(path) {
            let without_query = text.split('?').next().unwrap().as_bytes();
            assert!(normal == path && readings(path).unwrap().eq([without_query]) && !climbs(path, 0), "{text}");
            plain_paths += 1;
        }
    }
    assert!(plain_paths > 1000);
}

#[test]
fn the_work_on_one_path_is_bounded() {
    let path = "/.a//;%2F%5C%40".repeat(1000);

    assert_eq!(readings(path.as_bytes()).err(), Some(TooAmbiguous));
    assert!(climbs(format!("{path}/..").as_bytes(), 0));
}
