//! Makes a value that was just appended to a line safe, in place. One that needs nothing is only read, once.

use ringroad_config::characters::is_control;
use ringroad_config::logging::{Escape, Quotes, Words};

const PLAIN: u8 = 1;
const JSON: u8 = 2;
const PERCENT: u8 = 4;
const HEX: &[u8; 16] = b"0123456789ABCDEF";

/// For each byte, the treatments that may change it.
static CLASSES: [u8; 256] = {
    let (mut classes, mut byte) = ([0; 256], 0);
    while byte < 256 {
        classes[byte] = match byte as u8 {
            ..0x20 | 0x7f | b'"' | b'\\' => PLAIN | JSON | PERCENT,
            b'\'' => PLAIN,
            b' ' | b'#' | b'%' | b'<' | b'>' | b'[' | b']' | b'^' | b'`' | b'{' | b'|' | b'}' | b'~' => PERCENT,
            0x80.. => PLAIN | JSON,
            _ => 0,
        };
        byte += 1;
    }
    classes
};

/// The treatments that a value may need.
#[derive(Clone, Copy)]
pub struct Needs(u8);

impl Needs {
    #[inline]
    pub fn of(value: &[u8]) -> Needs {
        Needs(value.iter().fold(0, |all, byte| all | CLASSES[usize::from(*byte)]))
    }

    #[inline]
    pub fn percent_encoding(self) -> bool {
        self.0 & PERCENT != 0
    }

    #[inline]
    pub fn escaping(self, escape: Escape) -> bool {
        self.0 & if escape == Escape::Json { JSON } else { PLAIN } != 0
    }
}

/// Replaces what follows `start` by what `write` makes of it.
#[cold]
pub fn rewrite(line: &mut Vec<u8>, start: usize, scratch: &mut Vec<u8>, write: impl FnOnce(&[u8], &mut Vec<u8>)) {
    scratch.clear();
    scratch.extend(line.drain(start..));
    write(scratch, line);
}

/// What is percent-encoded already stays as it is.
pub fn percent_encode(value: &[u8], out: &mut Vec<u8>) {
    for (at, &byte) in value.iter().enumerate() {
        let is_encoded =
            byte == b'%' && value.get(at + 1..at + 3).is_some_and(|two| two.iter().all(u8::is_ascii_hexdigit));
        if CLASSES[usize::from(byte)] & PERCENT == 0 || is_encoded { out.push(byte) } else { hex(b"%", byte, out) }
    }
}

/// Escapes control characters, bytes that are not UTF-8, and whatever could end a quoted field.
pub fn escape(escape: Escape, quotes: Quotes, value: &[u8], out: &mut Vec<u8>) {
    // A backslash could hide the closing quote from a parser.
    let breaks_quotes = |character| match character {
        '"' => quotes.double,
        '\'' => quotes.single,
        '\\' => quotes.double || quotes.single,
        _ => false,
    };
    for chunk in value.utf8_chunks() {
        for character in chunk.valid().chars() {
            let mut buffer = [0; 4];
            let bytes = character.encode_utf8(&mut buffer).as_bytes();
            match escape {
                Escape::Json if matches!(character, '"' | '\\') => out.extend([b'\\', bytes[0]]),
                Escape::Json if is_control(character) => {
                    let [.., high, low] = u32::from(character).to_be_bytes();
                    hex(b"\\u", high, out);
                    hex(b"", low, out);
                }
                Escape::Plain if is_control(character) || breaks_quotes(character) => {
                    bytes.iter().for_each(|byte| hex(b"\\x", *byte, out));
                }
                _ => out.extend_from_slice(bytes),
            }
        }
        // JSON has no escape for a byte, so there they are read as Latin-1.
        let prefix: &[u8] = if escape == Escape::Json { b"\\u00" } else { b"\\x" };
        chunk.invalid().iter().for_each(|byte| hex(prefix, *byte, out));
    }
}

/// Overwrites with `X` the values of the query parameters whose names match.
pub fn wipe(url: &mut [u8], names: &Words) {
    let Some(query) = url.splitn_mut(2, |byte| *byte == b'?').nth(1) else { return };
    for parameter in query.split_mut(|byte| *byte == b'&') {
        let mut parts = parameter.splitn_mut(2, |byte| *byte == b'=');
        if let Some((_, value)) = parts.next().zip(parts.next()).filter(|(name, _)| names.matches(name)) {
            value.fill(b'X');
        }
    }
}

fn hex(prefix: &[u8], byte: u8, out: &mut Vec<u8>) {
    out.extend_from_slice(prefix);
    out.extend([HEX[usize::from(byte >> 4)], HEX[usize::from(byte & 15)]]);
}
