//! Reads a head that arrives in parts. It is lenient: what goes on to the proxy is checked there.

use std::ffi::c_int;

use ringroad_http::decimal;
use ringroad_plugins::Result;

use super::Head;
use super::head::{REQUEST, RESPONSE};
use crate::boundary::{Chars, Opaque};

pub(super) const FAILED: c_int = -1;
pub(super) const DONE: c_int = 0;
const NEEDS_MORE: c_int = 1;
const LARGEST_HEAD_BYTES: usize = 256 << 10;
const MIME: c_int = 0;

#[derive(Default)]
pub struct Parser {
    text: Vec<u8>,
}

impl Parser {
    /// How much of `input` belongs to the head, once that has ended.
    pub fn read_request(&mut self, head: &Head, input: &[u8]) -> Result<Option<usize>> {
        Ok(self.read(head, REQUEST, input).ok_or("the request's head is malformed")?)
    }

    fn read(&mut self, head: &Head, kind: c_int, input: &[u8]) -> Option<Option<usize>> {
        let mut len = 0;
        for part in input.split_inclusive(|&byte| byte == b'\n') {
            len += part.len();
            (self.text.len() + part.len() <= LARGEST_HEAD_BYTES).then(|| self.text.extend_from_slice(part))?;
            match self.text[..] {
                [b'\n'] | [b'\r', b'\n'] if kind != MIME => self.text.clear(),
                [b'\n'] | [b'\r', b'\n'] | [.., b'\n', b'\n'] | [.., b'\n', b'\r', b'\n'] => {
                    return fill(head, kind, &std::mem::take(&mut self.text)).map(|()| Some(len));
                }
                _ => {}
            }
        }
        Some(None)
    }

    fn read_for_plugin(&mut self, head: &Head, kind: c_int, start: &mut Chars, end: Chars) -> c_int {
        let (input, mut outcome) = (start.until(end), None);
        head.heap.change(|| outcome = self.read(head, kind, input));
        *start = start.advanced(outcome.flatten().unwrap_or(input.len()));
        outcome.map_or(FAILED, |len| len.map_or(NEEDS_MORE, |_| DONE))
    }
}

fn fill(head: &Head, kind: c_int, text: &[u8]) -> Option<()> {
    let mut lines = text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii_end).filter(|line| !line.is_empty());
    if kind != MIME {
        let mut words = lines.next()?.splitn(3, |&byte| byte == b' ');
        let (first, second, third) = (words.next()?, words.next()?, words.next().unwrap_or_default());
        let [b'H', b'T', b'T', b'P', b'/', major, b'.', minor] = *(if kind == REQUEST { third } else { first }) else {
            return None;
        };
        head.kind.set(kind);
        head.version.set((decimal(&[major])? << 16 | decimal(&[minor])?) as c_int);
        if kind == REQUEST {
            head.set_method(first);
            head.url().parse(second)?;
        } else {
            head.status.set(decimal(second)?.try_into().ok()?);
            head.set_reason(third);
        }
    }
    for line in lines {
        match (line, head.last.get(), memchr::memchr(b':', line)) {
            ([b' ' | b'\t', ..], Some(last), _) => {
                _ = last.set_value(&[last.value.get(), b" ", line.trim_ascii()].concat())
            }
            (_, _, Some(colon)) => {
                head.append(head.heap.field(line[..colon].trim_ascii(), line[colon + 1..].trim_ascii()))
            }
            _ => {}
        }
    }
    Some(())
}

macro_rules! parsers {
    ($($create:ident $clear:ident $destroy:ident,)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $create() -> Box<Parser> {
            Box::default()
        }

        #[unsafe(no_mangle)]
        extern "C" fn $clear(parser: &mut Parser) {
            parser.text.clear();
        }

        #[unsafe(no_mangle)]
        extern "C" fn $destroy(_parser: Option<Box<Parser>>) {}
    )*};
}

parsers! {
    TSHttpParserCreate TSHttpParserClear TSHttpParserDestroy,
    TSMimeParserCreate TSMimeParserClear TSMimeParserDestroy,
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrParseReq(
    parser: &mut Parser,
    _heap: Opaque,
    head: &Head,
    start: &mut Chars,
    end: Chars,
) -> c_int {
    parser.read_for_plugin(head, REQUEST, start, end)
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrParseResp(
    parser: &mut Parser,
    _heap: Opaque,
    head: &Head,
    start: &mut Chars,
    end: Chars,
) -> c_int {
    parser.read_for_plugin(head, RESPONSE, start, end)
}

#[unsafe(no_mangle)]
extern "C" fn TSMimeHdrParse(parser: &mut Parser, _heap: Opaque, head: &Head, start: &mut Chars, end: Chars) -> c_int {
    parser.read_for_plugin(head, MIME, start, end)
}

#[cfg(test)]
mod tests {
    use super::super::Heap;
    use super::*;

    #[test]
    fn a_head_is_the_same_however_it_is_cut_and_no_damage_makes_a_panic() {
        let (sound, mut random) =
            (b"GET http://site/a?b HTTP/1.1\r\nA: 1\r\nB: 2, 3\r\n\r\n", fastrand::Rng::with_seed(1));
        for _ in 0..2000 {
            let (heap, mut parser, cut) = (Heap::new(), Parser::default(), random.usize(..sound.len()));
            let (head, mut input) = (heap.head(), [&sound[..], b"body"].concat());

            assert_eq!(parser.read_request(head, &input[..cut]).unwrap(), None);
            assert_eq!(parser.read_request(head, &input[cut..]).unwrap(), Some(sound.len() - cut));
            assert_eq!(head.print(), sound);
            input[cut] = *random.choice(b" \n\r:/@[\0\xff9").unwrap();
            let _ = parser.read_request(heap.head(), &input);
        }
    }
}
