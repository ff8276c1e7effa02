//! What must hold for any input, tried on seeded random ones.

use std::collections::BTreeSet;

use fastrand::Rng;
use ringroad_http::*;

use crate::case::*;

const ROUNDS: usize = 5000;

fn jumble(random: &mut Rng, pieces: &[&str], most: usize) -> String {
    (0..random.usize(..=most)).map(|_| pieces[random.usize(..pieces.len())]).collect()
}

fn any_spec(random: &mut Rng) -> RangeSpec {
    let first = random.u64(..60);
    match random.u8(..3) {
        0 => RangeSpec::Suffix { len: first },
        1 => RangeSpec::From { first, last: None },
        _ => RangeSpec::From { first, last: Some(first + random.u64(..20)) },
    }
}

#[test]
fn resolved_ranges_hold_each_requested_byte_exactly_once() {
    let mut random = Rng::with_seed(1);
    for _ in 0..ROUNDS {
        let (total, specs) =
            (random.u64(..50), (0..random.u8(1..6)).map(|_| any_spec(&mut random)).collect::<Vec<_>>());
        let is_requested = |&byte: &u64| {
            specs.iter().any(|spec| match *spec {
                RangeSpec::From { first, last } => first <= byte && last.is_none_or(|last| byte <= last),
                RangeSpec::Suffix { len } => byte + len >= total,
            })
        };
        let list = specs.iter().map(RangeSpec::to_string).collect::<Vec<_>>().join(",").replace(",bytes=", ",");

        let ranges = Ranges::of(&fields(&format!("Range: {list}"))).unwrap();

        assert_eq!((ranges.first(), ranges.is_multiple()), (specs[0], specs.len() > 1));
        let mut sent: Vec<_> = ranges.resolve(total).into_iter().flatten().collect();
        sent.sort_unstable();
        assert_eq!(sent, (0..total).filter(is_requested).collect::<Vec<_>>(), "{list} of {total}");
    }
}

#[test]
fn a_widened_range_holds_every_block_that_the_range_touches() {
    let mut random = Rng::with_seed(2);
    for _ in 0..ROUNDS {
        let (spec, block, total) = (any_spec(&mut random), random.u64(1..17), random.u64(1..90));
        let Some(part) = spec.resolve(total) else { continue };

        let wide = spec.widened(block).resolve(total).unwrap();

        assert!(wide.start <= part.start / block * block && part.start - wide.start < block, "{spec} by {block}");
        assert_eq!(wide.end, part.end.next_multiple_of(block).min(total), "{spec} by {block}");
        let told = ContentRange { part: wide, total };
        assert_eq!(ContentRange::of(&fields(&format!("Content-Range: {told}"))), Some(told));
    }
}

#[test]
fn a_damaged_date_is_refused_or_read_as_written() {
    let (mut random, mut accepted) = (Rng::with_seed(3), 0);
    for _ in 0..ROUNDS {
        let mut text = date(random.i64(0..2_000_000_000)).into_bytes();
        let position = random.usize(..text.len());
        match random.u8(..4) {
            0 => text.truncate(position),
            1 => text.insert(position, random.u8(..)),
            2 => text[position] = random.u8(..),
            _ => text[position] = random.u8(b'0'..=b'9'),
        }
        let Some(time) = Timestamp::parse(&text) else { continue };
        // The day's name is not checked, earlier years count as 1970, and a leap second runs into the next minute.
        if &text[12..16] >= b"1970".as_slice() && &text[23..25] != b"60" {
            assert!(time.to_http_date().as_bytes()[3..].eq_ignore_ascii_case(&text[3..]), "{}", text.escape_ascii());
            accepted += 1;
        }
    }
    assert!(accepted > 100);
}

#[test]
fn a_selector_matches_exactly_the_requests_that_would_produce_it() {
    let (mut random, mut outcomes) = (Rng::with_seed(4), BTreeSet::new());
    let pieces = ["a", "A", ",", " ", "\"", "\\", ";q=0", "|X:", "|Cookie:", "|Accept-Language:"];
    let vary = fields("Vary: X, Cookie, Accept-Language");
    for _ in 0..ROUNDS {
        let [one, other] = [(); 2].map(|()| fields(&format!("Y:{}", jumble(&mut random, &pieces, 6))));
        let selector = Selector::new(&vary, &one).unwrap();

        let matches = selector.fields().iter().all(|field| field.matches(&other));

        assert!(selector.fields().iter().all(|field| field.matches(&one)), "{one:?}");
        assert_eq!(matches, Selector::new(&vary, &other).unwrap() == selector, "{one:?} {other:?}");
        outcomes.insert(matches);
    }
    assert_eq!(outcomes.len(), 2);
}

const DIRECTIVE_PIECES: [&str; 18] = [
    "max-age=",
    "s-maxage=",
    "stale-while-revalidate=",
    "stale-if-error=",
    "public",
    "no-cache",
    "must-revalidate",
    "=",
    ", ",
    ", ",
    "\"",
    "\\",
    "é",
    "0",
    "30",
    "99999999999999999999",
    "|Cache-Control:",
    "|Age:",
];

#[test]
fn no_other_directive_undoes_private_or_no_store() {
    let (case, mut random) = (get(""), Rng::with_seed(5));
    for _ in 0..ROUNDS {
        let others = format!("Cache-Control: max-age=9, {}", jumble(&mut random, &DIRECTIVE_PIECES, 8));
        for (directive, expected) in [("private", NotStored::Private), ("no-store", NotStored::NoStore)] {
            assert_eq!(case.refusal(200, &format!("{others}|Cache-Control: {directive}")), Some(expected), "{others}");
        }
    }
}

#[test]
fn a_response_only_gets_less_usable_with_time() {
    let (case, mut random, mut seen) = (get(""), Rng::with_seed(6), BTreeSet::new());
    let order = [Usability::Fresh, Usability::StaleWhileRefreshing, Usability::MustRevalidate];
    for _ in 0..ROUNDS {
        let name = ["Cache-Control", "CDN-Cache-Control"][random.usize(..2)];
        let kept = stored(&format!("{name}: {}", jumble(&mut random, &DIRECTIVE_PIECES, 8)));
        let rank = |later| order.iter().position(|&each| each == case.policy().usability(&kept, at(later))).unwrap();

        let ranks = [-1, 0, 29, 30, 3600, 3630, 1 << 40].map(rank);

        assert!(ranks.is_sorted() && ranks[6] == 2, "{:?}", kept.response.fields);
        seen.extend(ranks);
    }
    assert_eq!(seen.len(), order.len());
}
