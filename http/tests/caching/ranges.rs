//! Byte ranges (RFC 9110 section 14).

use ringroad_http::{ContentRange, RangeSpec, Ranges};

use crate::case::fields;

/// The parts of a body of 100 bytes, each as its first and last byte.
fn parts(value: &str) -> Option<Vec<(u64, u64)>> {
    let ranges = Ranges::of(&fields(&format!("Range: {value}")))?;
    Some(ranges.resolve(100).into_iter().map(|part| (part.start, part.end - 1)).collect())
}

#[test]
fn ranges_are_cut_to_the_body() {
    for (value, expected) in [
        ("bytes=0-0", &[(0, 0)][..]),
        ("BYTES=90-", &[(90, 99)]),
        ("bytes=90-99999999999999999999999", &[(90, 99)]),
        ("bytes=-10", &[(90, 99)]),
        ("bytes=-101", &[(0, 99)]),
        ("bytes=100-", &[]),
        ("bytes=-0", &[]),
        ("bytes=50-59, ,200-, 0-9", &[(50, 59), (0, 9)]),
        ("bytes=50-59,0-9,5-20,55-56", &[(0, 20), (50, 59)]),
    ] {
        assert_eq!(parts(value).as_deref(), Some(expected), "{value}");
    }
}

#[test]
fn an_invalid_or_excessive_range_field_is_ignored() {
    let many = |count| format!("bytes={}", "0-0,".repeat(count));
    assert_eq!(parts(&many(64)), Some(vec![(0, 0)]));
    let invalid = ["bytes=", "bytes=-", "bytes=5-4", "bytes=1", "bytes=+1-2", "bytes=0-1,x", "bytes =0-1", "lines=0-1"];
    for value in invalid.into_iter().chain(["bytes=0-1|Range: bytes=2-3", &many(65)]) {
        assert_eq!(parts(value), None, "{value}");
    }
}

#[test]
fn widening_survives_the_largest_numbers() {
    let widest = RangeSpec::From { first: u64::MAX, last: Some(u64::MAX) }.widened(1);
    assert_eq!(widest, RangeSpec::From { first: i64::MAX as u64, last: None });
    assert_eq!(RangeSpec::Suffix { len: u64::MAX }.widened(1024), RangeSpec::Suffix { len: i64::MAX as u64 });
}

#[test]
fn a_content_range_must_lie_within_a_known_length() {
    let read = |value| ContentRange::of(&fields(&format!("Content-Range: {value}")));
    assert_eq!(read("bytes 5-9/10"), Some(ContentRange { part: 5..10, total: 10 }));
    for value in ["bytes 5-10/10", "bytes 5-4/10", "bytes 5-9/*", "bytes */10", "bytes=5-9/10", "lines 5-9/10"] {
        assert_eq!(read(value), None, "{value}");
    }
}
