//! The ways to spell a path. Rules judge its normal form, and guards every reading that an origin may have of it.
//!
//! Every function here takes a path that may have a query, and leaves the query as it is.

use percent_encoding::percent_encode_byte;
use wide::u8x16;

/// The most bytes that are worked through for all the readings of one path.
const READINGS_LIMIT_BYTES: usize = 256 << 10;

/// Where servers disagree about what a path means. A reading is a set of these.
type Habits = u8;
const DECODES_SLASHES: Habits = 1;
const TAKES_BACKSLASHES: Habits = 2;
/// Java's servers read `/a;x/b` as `/a/b`, and `..;` as `..`.
const DROPS_PARAMETERS: Habits = 4;
/// Before it resolves `..`.
const MERGES_SLASHES: Habits = 8;
const DECODES_DELIMITERS: Habits = 16;
const KEEPS_DOT_SEGMENTS: Habits = 32;

/// A path has so many readings, and is so long, that they are not worked out.
#[derive(Debug, PartialEq, Eq)]
pub struct TooAmbiguous;

/// Whether it is in normal form and has one reading only. Nearly every path is. False may be a false alarm.
#[inline]
pub fn is_plain(path_and_query: &[u8]) -> bool {
    const ORDINARY: u8 = 0;
    const SLASH: u8 = 1;
    const DOT: u8 = 2;
    const OTHER: u8 = 3;
    static CLASSES: [u8; 256] = {
        let (mut classes, mut byte) = ([OTHER; 256], 0);
        while byte < 128 {
            classes[byte as usize] = match byte {
                b'/' => SLASH,
                b'.' => DOT,
                _ if is_unreserved(byte) || is_delimiter(byte) => ORDINARY,
                _ => OTHER,
            };
            byte += 1;
        }
        classes
    };
    let (mut previous, mut rest) = (ORDINARY, path_and_query);
    while let Some(len) = simple_start(rest) {
        rest = &rest[len..];
    }
    for &byte in rest {
        let class = CLASSES[usize::from(byte)];
        if class != ORDINARY && (class == OTHER || previous == SLASH || previous == class) {
            return byte == b'?';
        }
        previous = class;
    }
    true
}

/// If the first 16 bytes are letters, digits, hyphens, and slashes or dots that stand alone: all but the last of them.
#[inline(always)]
fn simple_start(path: &[u8]) -> Option<usize> {
    let bytes = u8x16::from_array(*path.first_chunk()?);
    let within = |bytes: u8x16, first: u8, last: u8| (bytes - u8x16::splat(first)).simd_le(u8x16::splat(last - first));
    let is_simple = (within(bytes | u8x16::splat(0x20), b'a', b'z') | within(bytes, b'-', b'9')).to_bitmask() == 0xffff;
    let marks = within(bytes, b'.', b'/').to_bitmask();
    (is_simple && marks & marks >> 1 == 0).then_some(15)
}

/// Whether it has a dot segment, or a letter or digit in an escape. No browser sends either.
pub fn is_disguised(path_and_query: &[u8]) -> bool {
    let path = split(path_and_query).0;
    let hides_letter = |at| escaped_at(path, at).is_some_and(|byte| byte.is_ascii_alphanumeric());
    memchr::memchr_iter(b'%', path).any(hides_letter) || has_dot_segment(&normalise_escapes(path))
}

/// RFC 3986 section 6.2.2, with runs of slashes merged and with whatever a URL cannot hold escaped.
pub fn normal_form(path_and_query: &[u8]) -> Vec<u8> {
    let (path, query) = split(path_and_query);
    let resolved = read(&normalise_escapes(path), 0, 0).path;
    [&read(&resolved, MERGES_SLASHES, 0).path, query].concat()
}

/// What different origins may take it for, without the query.
pub fn readings(path_and_query: &[u8]) -> Result<impl Iterator<Item = Vec<u8>>, TooAmbiguous> {
    let path = normalise_escapes(split(path_and_query).0);
    Ok(habits_that_matter(&path)?.map(move |habits| read(&path, habits, 0).path))
}

/// Whether any origin may take a `..` in it for a step out of its first `kept_segments` segments, or out of its root.
pub fn climbs(path_and_query: &[u8], kept_segments: usize) -> bool {
    let path = normalise_escapes(split(path_and_query).0);
    let climbs_with = |habits| read(&path, habits, kept_segments).has_climbed;
    contains(&path, b"..") && habits_that_matter(&path).map_or(true, |mut all| all.any(climbs_with))
}

/// Whether any origin may find a `..` segment in it.
pub fn may_step_up(path_and_query: &[u8]) -> bool {
    climbs(path_and_query, usize::MAX)
}

/// Decodes what needs no escape, and escapes in upper case what a path cannot hold, such as accented letters.
pub(crate) fn normalise_escapes(path: &[u8]) -> Vec<u8> {
    let (mut out, mut at) = (Vec::with_capacity(path.len()), 0);
    while let Some(&first) = path.get(at) {
        let escaped = escaped_at(path, at);
        match escaped.unwrap_or(first) {
            byte if is_unreserved(byte) => out.push(byte),
            byte if escaped.is_none() && (is_delimiter(byte) || matches!(byte, b'/' | b';')) => out.push(byte),
            byte => out.extend_from_slice(percent_encode_byte(byte).as_bytes()),
        }
        at += if escaped.is_some() { 3 } else { 1 };
    }
    out
}

/// The same for a path in a rule.
pub(crate) fn normalise_rule(path: &str) -> Box<str> {
    String::from_utf8_lossy(&normalise_escapes(path.as_bytes())).into()
}

struct Reading {
    path: Vec<u8>,
    has_climbed: bool,
}

/// `path` has its escapes in normal form.
fn read(path: &[u8], habits: Habits, kept_segments: usize) -> Reading {
    let has = |habit: Habits| habits & habit != 0;
    let decoded = decode(path, habits);
    let mut segments = decoded.strip_prefix(b"/").unwrap_or(&decoded).split(|&byte| byte == b'/').peekable();
    let (mut kept, mut has_climbed) = (Vec::<&[u8]>::new(), false);
    while let Some(mut segment) = segments.next() {
        if has(DROPS_PARAMETERS) {
            segment = &segment[..memchr::memchr(b';', segment).unwrap_or(segment.len())];
        }
        match segment {
            b"" if has(MERGES_SLASHES) => {}
            b"." if !has(KEEPS_DOT_SEGMENTS) => {}
            b".." if !has(KEEPS_DOT_SEGMENTS) => {
                has_climbed |= kept.len() <= kept_segments;
                kept.pop();
            }
            _ => {
                kept.push(segment);
                continue;
            }
        }
        if segments.peek().is_none() {
            kept.push(b"");
        }
    }
    Reading { path: [b"/", &kept.join(&b'/')[..]].concat(), has_climbed }
}

fn decode(path: &[u8], habits: Habits) -> Vec<u8> {
    let (mut out, mut at) = (Vec::with_capacity(path.len()), 0);
    while let Some(&first) = path.get(at) {
        let decoded = escaped_at(path, at).filter(|&byte| habits & habit_that_decodes(byte) != 0);
        out.push(decoded.map_or(first, |byte| if byte == b'\\' { b'/' } else { byte }));
        at += if decoded.is_some() { 3 } else { 1 };
    }
    out
}

fn habit_that_decodes(byte: u8) -> Habits {
    match byte {
        b'/' => DECODES_SLASHES,
        b'\\' => TAKES_BACKSLASHES,
        _ if byte == b';' || is_delimiter(byte) => DECODES_DELIMITERS,
        _ => 0,
    }
}

/// Every set of the habits that can make a difference to `path`.
fn habits_that_matter(path: &[u8]) -> Result<impl Iterator<Item = Habits> + use<>, TooAmbiguous> {
    let escaped = memchr::memchr_iter(b'%', path).filter_map(|at| escaped_at(path, at));
    let mut all = escaped.map(habit_that_decodes).fold(0, |all, habit| all | habit);
    let decoded = decode(path, all);
    if decoded.contains(&b';') {
        all |= DROPS_PARAMETERS;
    }
    if contains(&decoded, b"//") || contains(&decoded, b"/;") {
        all |= MERGES_SLASHES;
    }
    if contains(&decoded, b"/.") {
        all |= KEEPS_DOT_SEGMENTS;
    }
    if path.len() << all.count_ones() > READINGS_LIMIT_BYTES {
        return Err(TooAmbiguous);
    }
    Ok((0..=all).filter(move |habits| habits & !all == 0))
}

fn has_dot_segment(path: &[u8]) -> bool {
    path.split(|&byte| byte == b'/').any(|segment| matches!(segment, b"." | b".."))
}

/// The byte that the escape at this position stands for, if there is an escape.
fn escaped_at(path: &[u8], at: usize) -> Option<u8> {
    let &[b'%', high, low] = path.get(at..at + 3)? else { return None };
    Some((char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?) as u8)
}

fn split(path_and_query: &[u8]) -> (&[u8], &[u8]) {
    path_and_query.split_at(memchr::memchr(b'?', path_and_query).unwrap_or(path_and_query.len()))
}

fn contains(text: &[u8], part: &[u8]) -> bool {
    memchr::memmem::find(text, part).is_some()
}

const fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~')
}

/// What a segment can hold both plain and escaped, perhaps with different meanings. The semicolon is treated apart.
const fn is_delimiter(byte: u8) -> bool {
    matches!(byte, b'!' | b'$' | b'&' | b'\'' | b'(' | b')' | b'*' | b'+' | b',' | b'=' | b':' | b'@')
}
