//! Finds the parts of an HTTP/1 request's head (RFC 9112 sections 2 to 5), sixteen bytes at a time.
//!
//! This is the largest part of what a hit executes. It takes just what httparse takes, and a test holds it to that.

use std::ops::Range;

use wide::u8x16;

use crate::head::FIELD_LIMIT;
use crate::syntax::is_token_byte;
use crate::{Fields, Malformed, Name, Version};

/// Where the parts lie in the input.
pub(super) struct Head {
    pub method: Range<usize>,
    pub target: Range<usize>,
    pub version: Version,
    pub len: usize,
}

/// Why there is no head: its fault, or `None` if it has not ended yet.
type Stop = Option<Malformed>;

/// Notes each header in `fields`, which must then get the text or be cleared.
#[inline]
pub(super) fn scan(input: &[u8], fields: &mut Fields) -> Result<Head, Stop> {
    let byte = |at: usize| input.get(at).copied().ok_or(None);
    let mut start = 0;
    while matches!(byte(start)?, b'\r' | b'\n') {
        start = line_end(input, start)?;
    }
    let method = start..token_end(input, start)?;
    if method.is_empty() || input[method.end] != b' ' {
        return Err(Some(Malformed::FirstLine));
    }
    let target = method.end + 1..find(input, method.end + 1, |bytes| controls_up_to(bytes, b' '))?;
    let text = &input[target.clone()];
    if text.is_empty() || input[target.end] != b' ' || !text.is_ascii() && str::from_utf8(text).is_err() {
        return Err(Some(Malformed::FirstLine));
    }
    let rest = &input[target.end + 1..];
    let (http_1_1, http_1_0) = const { (u64::from_ne_bytes(*b"HTTP/1.1"), u64::from_ne_bytes(*b"HTTP/1.0")) };
    let version = match rest.first_chunk().copied().map(u64::from_ne_bytes) {
        Some(word) if word == http_1_1 => Version::Http11,
        Some(word) if word == http_1_0 => Version::Http10,
        None if b"HTTP/1.".starts_with(rest) => return Err(None),
        _ => return Err(Some(Malformed::Version)),
    };
    let start = line_end(input, target.end + " HTTP/1.1".len())?;
    let end = scan_fields(input, start, fields)?;
    Ok(Head { method, target, version, len: line_end(input, end)? })
}

/// Gives the position of the empty line. It is a function of its own so that its loop has the registers to itself.
#[inline(never)]
fn scan_fields(input: &[u8], mut start: usize, fields: &mut Fields) -> Result<usize, Stop> {
    for _ in 0..=FIELD_LIMIT {
        let colon = token_end(input, start)?;
        let (name, rest) = input[start..].split_at(colon - start);
        match rest {
            [b'\r' | b'\n', ..] if name.is_empty() => return Ok(start),
            [b':', ..] if !name.is_empty() => {}
            _ => return Err(Some(Malformed::Field)),
        }
        let end = find(input, colon, |bytes| controls_up_to(bytes, 0x1f))?;
        // Nearly every line has one space after its colon, and none at its end.
        let (value, is_whole, next) = match (rest, &input[end - 1..]) {
            ([_, b' ', b'!'..=0xff, ..], [b'!'..=0xff, b'\r', b'\n', ..]) => (colon + 2..end, true, end + 2),
            _ => unusual_value(input, colon)?,
        };
        fields.note_line(Name::of(name), start..colon, value, is_whole);
        start = next;
    }
    Err(Some(Malformed::TooManyFields))
}

/// The value without the space around it, whether the line can be sent as it is, and where the next one begins.
#[cold]
fn unusual_value(input: &[u8], colon: usize) -> Result<(Range<usize>, bool, usize), Stop> {
    let mut end = colon;
    while end == colon || input[end] == b'\t' {
        end = find(input, end + 1, |bytes| controls_up_to(bytes, 0x1f))?;
    }
    let start = end - input[colon + 1..end].trim_ascii_start().len();
    let value = start..start + input[start..end].trim_ascii_end().len();
    let is_whole = start == colon + 2 && input[colon + 1] == b' ' && input[value.end] == b'\r';
    Ok((value, is_whole, line_end(input, end)?))
}

#[inline(always)]
fn line_end(input: &[u8], at: usize) -> Result<usize, Stop> {
    match input[at..] {
        [b'\r', b'\n', ..] => Ok(at + 2),
        [b'\n', ..] => Ok(at + 1),
        [] | [b'\r'] => Err(None),
        _ => Err(Some(Malformed::Field)),
    }
}

/// Nearly every token has only letters and hyphens.
#[inline(always)]
fn token_end(input: &[u8], at: usize) -> Result<usize, Stop> {
    let is_letter = |bytes: u8x16| ((bytes | u8x16::splat(0x20)) - u8x16::splat(b'a')).simd_le(u8x16::splat(25));
    let mut end = find(input, at, |bytes| !(is_letter(bytes) | bytes.simd_eq(u8x16::splat(b'-'))))?;
    while input.get(end) != Some(&b':') && is_token_byte(*input.get(end).ok_or(None)?) {
        end += 1;
    }
    Ok(end)
}

/// Marks DEL too.
#[inline(always)]
fn controls_up_to(bytes: u8x16, last: u8) -> u8x16 {
    bytes.simd_le(u8x16::splat(last)) | bytes.simd_eq(u8x16::splat(0x7f))
}

/// The position of the first byte from `at` on that `marks` marks.
#[inline(always)]
fn find(input: &[u8], mut at: usize, marks: impl Fn(u8x16) -> u8x16) -> Result<usize, Stop> {
    let mut rest = &input[at..];
    while let Some((bytes, after)) = rest.split_first_chunk() {
        match marks(u8x16::from_array(*bytes)).to_bitmask() {
            0 => (at, rest) = (at + 16, after),
            marked => return Ok(at + marked.trailing_zeros() as usize),
        }
    }
    // The last bytes overlap those before them.
    let last = input.last_chunk().copied().unwrap_or_else(|| padded(input));
    match marks(u8x16::from_array(last)).to_bitmask() >> (16 - rest.len()) {
        0 => Err(None),
        marked => Ok(at + marked.trailing_zeros() as usize),
    }
}

#[cold]
fn padded(input: &[u8]) -> [u8; 16] {
    let mut bytes = [0; 16];
    bytes[16 - input.len()..].copy_from_slice(input);
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_what_httparse_takes_and_finds_the_same_parts() {
        let sound = "\r\nGET /é?a HTTP/1.1\r\nHost: site\r\nAccept-Encoding:\t gzip,\tbr \nX-Empty:\r\nA: \r\n\r\n";
        let (mut random, mut taken) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let mut input = sound.as_bytes().to_vec();
            for _ in 0..random.usize(..3) {
                let (at, any) = (random.usize(..input.len()), random.u8(..));
                let byte = *random.choice(&[any, b'\r', b'\n', b' ', b'\t', b':', 0, 0x7f]).unwrap();
                input.splice(at..at + random.usize(..2), random.bool().then_some(byte));
            }
            let (mut slots, mut fields) = ([httparse::EMPTY_HEADER; 16], Fields::default());
            let mut theirs = httparse::Request::new(&mut slots);
            match (theirs.parse(&input), scan(&input, &mut fields)) {
                (Ok(httparse::Status::Complete(len)), Ok(head)) => {
                    fields.load_text(&input[..len]);
                    let line = (theirs.method.unwrap().as_bytes(), theirs.path.unwrap().as_bytes());
                    assert_eq!((head.len, (&input[head.method], &input[head.target])), (len, line));
                    let (mut ours, mut expected) = (Vec::new(), Vec::new());
                    fields.render(&mut ours);
                    theirs.headers.iter().for_each(|it| crate::push_field(&mut expected, it.name, it.value));
                    assert_eq!(ours, expected);
                    assert!((0..len).all(|cut| matches!(scan(&input[..cut], &mut Fields::default()), Err(None))));
                    taken += 1;
                }
                (Ok(httparse::Status::Partial), Err(None)) => {}
                (Err(error), Err(Some(fault))) => assert_eq!(Malformed::from(error), fault, "{}", input.escape_ascii()),
                (theirs, ours) => panic!("{}: {theirs:?}, {:?}", input.escape_ascii(), ours.err()),
            }
        }
        assert!(taken > 5000);
    }
}
