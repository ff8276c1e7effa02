//! Finds the parts of an HTTP/1 request's head (RFC 9112 sections 2 to 5), eight bytes at a time.
//!
//! This is the largest part of what a hit executes. It takes just what httparse takes, and a test holds it to that.

use std::ops::Range;

use crate::head::FIELD_LIMIT;
use crate::syntax::{below, equal, is_token, is_token_byte};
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
    let line_end = |at: usize| match byte(at)? {
        b'\n' => Ok(at + 1),
        b'\r' if byte(at + 1)? == b'\n' => Ok(at + 2),
        _ => Err(Some(Malformed::Field)),
    };
    let mut start = 0;
    while matches!(byte(start)?, b'\r' | b'\n') {
        start = line_end(start)?;
    }
    let method = start..start + input[start..].iter().position(|&byte| !is_token_byte(byte)).ok_or(None)?;
    if method.is_empty() || input[method.end] != b' ' {
        return Err(Some(Malformed::FirstLine));
    }
    let target = method.end + 1..find(input, method.end + 1, |word| below(word, b'!') | equal(word, 0x7f))?;
    let text = &input[target.clone()];
    if text.is_empty() || input[target.end] != b' ' || !text.is_ascii() && str::from_utf8(text).is_err() {
        return Err(Some(Malformed::FirstLine));
    }
    let rest = &input[target.end + 1..];
    let version = match rest.first_chunk() {
        Some(b"HTTP/1.1") => Version::Http11,
        Some(b"HTTP/1.0") => Version::Http10,
        None if b"HTTP/1.".starts_with(rest) => return Err(None),
        _ => return Err(Some(Malformed::Version)),
    };
    start = line_end(target.end + " HTTP/1.1".len())?;
    for count in 0.. {
        if matches!(byte(start)?, b'\r' | b'\n') {
            break;
        }
        let name = start..find(input, start, |word| below(word, b'!') | equal(word, b':'))?;
        let known = Name::of(&input[name.clone()]);
        if input[name.end] != b':' || known.is_none() && !is_token(&input[name.clone()]) {
            return Err(Some(Malformed::Field));
        }
        let mut value = name.end + 1..0;
        while matches!(byte(value.start)?, b' ' | b'\t') {
            value.start += 1;
        }
        let control = |from| find(input, from, |word| below(word, b' ') | equal(word, 0x7f));
        value.end = control(value.start)?;
        while input[value.end] == b'\t' {
            value.end = control(value.end + 1)?;
        }
        start = line_end(value.end)?;
        while value.end > value.start && matches!(input[value.end - 1], b' ' | b'\t') {
            value.end -= 1;
        }
        if count == FIELD_LIMIT {
            return Err(Some(Malformed::TooManyFields));
        }
        let is_whole = value.start == name.end + 2 && input[name.end + 1] == b' ' && input[value.end] == b'\r';
        fields.note_line(known, name, value, is_whole);
    }
    Ok(Head { method, target, version, len: line_end(start)? })
}

/// The position of the first byte from `at` on for which `marks` sets a bit.
#[inline(always)]
fn find(input: &[u8], at: usize, marks: impl Fn(u64) -> u64) -> Result<usize, Stop> {
    let mut rest = &input[at..];
    while let Some((word, after)) = rest.split_first_chunk() {
        match marks(u64::from_le_bytes(*word)) {
            0 => rest = after,
            marked => return Ok(input.len() - rest.len() + marked.trailing_zeros() as usize / 8),
        }
    }
    let in_rest = rest.iter().position(|&byte| marks(byte.into()) & 0x80 != 0).ok_or(None)?;
    Ok(input.len() - rest.len() + in_rest)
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
