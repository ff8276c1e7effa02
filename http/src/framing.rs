//! Where an HTTP/1 body ends (RFC 9112 sections 6 and 7). Whatever two parsers could read differently is refused.

use bytes::{Buf, Bytes, BytesMut};

use crate::syntax::{decimal, is_token_byte, split_once};
use crate::{Fields, Malformed, Method, Name, Response, Trailers, Version};

const LONGEST_BODY_BYTES: u64 = i64::MAX as u64;
/// Ends a chunked body that has no trailers.
pub const LAST_CHUNK: &[u8] = b"0\r\n\r\n";
const SIZE_LINE_LIMIT_BYTES: usize = 4096;
const TRAILER_LIMIT_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Framing {
    #[default]
    None,
    Length(u64),
    Chunked,
    UntilClose,
}

impl Framing {
    #[inline]
    pub(crate) fn of_request(version: Version, fields: &Fields) -> Result<Self, Malformed> {
        if fields.has_any(&[Name::ContentLength, Name::TransferEncoding]) {
            Self::declared(version, fields)
        } else {
            Ok(Self::None)
        }
    }

    pub fn of_response(response: &Response, method: Method) -> Result<Self, Malformed> {
        if method == Method::Head || !response.allows_body() {
            Ok(Self::None)
        } else if response.fields.has_any(&[Name::ContentLength, Name::TransferEncoding]) {
            Self::declared(response.version, &response.fields)
        } else {
            Ok(Self::UntilClose)
        }
    }

    fn declared(version: Version, fields: &Fields) -> Result<Self, Malformed> {
        if !fields.has(Name::TransferEncoding) {
            if let Some(len @ ..=LONGEST_BODY_BYTES) = fields.only(Name::ContentLength).and_then(decimal) {
                return Ok(Self::Length(len));
            }
            // RFC 9110 section 8.6 lets identical repeats stand for one.
            let mut lengths = fields.lines(Name::ContentLength).flat_map(|line| line.split(|&byte| byte == b','));
            let first =
                lengths.next().and_then(|text| decimal(text.trim_ascii())).filter(|&len| len <= LONGEST_BODY_BYTES);
            let agreed = first.filter(|_| lengths.all(|other| decimal(other.trim_ascii()) == first));
            return agreed.map(Self::Length).ok_or(Malformed::Length);
        }
        if fields.has(Name::ContentLength) {
            return Err(Malformed::LengthWithChunking);
        }
        let chunked = fields.only(Name::TransferEncoding).is_some_and(|coding| coding.eq_ignore_ascii_case(b"chunked"));
        if chunked && version == Version::Http11 { Ok(Self::Chunked) } else { Err(Malformed::Coding) }
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        matches!(self, Self::None | Self::Length(0))
    }

    /// The body's length, if the head tells it.
    pub fn length(self) -> Option<u64> {
        match self {
            Self::None => Some(0),
            Self::Length(len) => Some(len),
            Self::Chunked | Self::UntilClose => None,
        }
    }
}

/// Appends the line that opens a chunk. The chunk's bytes and a CRLF must follow.
pub fn write_chunk_size(out: &mut Vec<u8>, len: usize) {
    use std::io::Write;
    // Writing to a vector cannot fail.
    let _ = write!(out, "{len:x}\r\n");
}

#[derive(Debug, PartialEq, Eq)]
pub enum Decoded {
    Data(Bytes),
    NeedMore,
    End,
}

/// Takes a body out of a connection's input, leaving whatever follows it.
#[derive(Debug)]
pub struct BodyDecoder(State, Option<Box<Trailers>>);

#[derive(Clone, Copy, Debug)]
enum State {
    Counted { left: u64 },
    UntilClose,
    SizeLine,
    InChunk { left: u64 },
    AfterChunk,
    Trailers { seen_bytes: usize },
    Done,
}

impl BodyDecoder {
    pub fn new(framing: Framing) -> Self {
        let state = match framing {
            Framing::None | Framing::Length(0) => State::Done,
            Framing::Length(left) => State::Counted { left },
            Framing::Chunked => State::SizeLine,
            Framing::UntilClose => State::UntilClose,
        };
        Self(state, None)
    }

    /// Those that followed the body, once it is done.
    pub fn trailers(&self) -> Option<&Trailers> {
        self.1.as_deref().filter(|_| self.is_done())
    }

    pub fn is_done(&self) -> bool {
        matches!(self.0, State::Done)
    }

    /// How much is still to come of a body whose length is known.
    pub fn counted_left(&self) -> Option<u64> {
        if let State::Counted { left } = self.0 { Some(left) } else { None }
    }

    /// Whether the body is sure to end within the next `len` bytes.
    pub fn ends_within(&self, len: usize) -> bool {
        self.is_done() || matches!(self.0, State::Counted { left } if left <= len as u64)
    }

    pub fn decode(&mut self, input: &mut BytesMut) -> Result<Decoded, Malformed> {
        loop {
            self.0 = match self.0 {
                State::Done => return Ok(Decoded::End),
                _ if input.is_empty() => return Ok(Decoded::NeedMore),
                State::UntilClose => return Ok(Decoded::Data(input.split().freeze())),
                State::Counted { left } | State::InChunk { left } => return Ok(self.take(input, left)),
                State::AfterChunk => match input[..] {
                    [b'\r'] => return Ok(Decoded::NeedMore),
                    [b'\r', b'\n', ..] => {
                        input.advance(2);
                        State::SizeLine
                    }
                    _ => return Err(Malformed::Chunk),
                },
                State::SizeLine => match take_line(input, SIZE_LINE_LIMIT_BYTES)? {
                    None => return Ok(Decoded::NeedMore),
                    Some(line) => match chunk_size(&line).ok_or(Malformed::Chunk)? {
                        0 => State::Trailers { seen_bytes: 0 },
                        left => State::InChunk { left },
                    },
                },
                State::Trailers { seen_bytes } => {
                    match take_line(input, TRAILER_LIMIT_BYTES.saturating_sub(seen_bytes))? {
                        None => return Ok(Decoded::NeedMore),
                        Some(line) if line.is_empty() => State::Done,
                        Some(line) if is_field_line(&line) => {
                            self.1.get_or_insert_default().add_line(&line);
                            State::Trailers { seen_bytes: seen_bytes + line.len() + 2 }
                        }
                        Some(_) => return Err(Malformed::Chunk),
                    }
                }
            };
        }
    }

    /// Tells the decoder that the peer closed in good order.
    pub fn close(&mut self) -> Result<(), Malformed> {
        if !matches!(self.0, State::UntilClose | State::Done) {
            return Err(Malformed::Truncated);
        }
        self.0 = State::Done;
        Ok(())
    }

    fn take(&mut self, input: &mut BytesMut, left: u64) -> Decoded {
        let len = left.min(input.len() as u64);
        self.0 = match (self.0, left - len) {
            (State::Counted { .. }, 0) => State::Done,
            (State::Counted { .. }, left) => State::Counted { left },
            (_, 0) => State::AfterChunk,
            (_, left) => State::InChunk { left },
        };
        Decoded::Data(input.split_to(len as usize).freeze())
    }
}

/// A line that ends in CRLF and holds no other control character than a tab.
fn take_line(input: &mut BytesMut, limit_bytes: usize) -> Result<Option<BytesMut>, Malformed> {
    let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(limit_bytes)]) else {
        return if input.len() < limit_bytes { Ok(None) } else { Err(Malformed::Chunk) };
    };
    let line = input[..end].strip_suffix(b"\r").ok_or(Malformed::Chunk)?;
    if line.iter().any(|&byte| byte.is_ascii_control() && byte != b'\t') {
        return Err(Malformed::Chunk);
    }
    let line = input.split_to(end - 1);
    input.advance(2);
    Ok(Some(line))
}

fn chunk_size(line: &[u8]) -> Option<u64> {
    let (digits, rest) = line.split_at(line.iter().position(|byte| !byte.is_ascii_hexdigit()).unwrap_or(line.len()));
    let size = u64::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok()?;
    (size <= i64::MAX as u64 && are_extensions(rest)).then_some(size)
}

/// `*( ";" token [ "=" ( token / quoted-string ) ] )`, with optional white space (RFC 9112 section 7.1.1).
fn are_extensions(mut rest: &[u8]) -> bool {
    fn after_token(text: &[u8]) -> Option<&[u8]> {
        let len = text.iter().take_while(|&&byte| is_token_byte(byte)).count();
        (len > 0).then(|| &text[len..])
    }
    fn after_value(text: &[u8]) -> Option<&[u8]> {
        let Some(mut rest) = text.strip_prefix(b"\"") else { return after_token(text) };
        loop {
            rest = match rest {
                [b'"', after @ ..] => return Some(after),
                [b'\\', _, after @ ..] | [_, after @ ..] => after,
                [] => return None,
            };
        }
    }
    fn after_extension(text: &[u8]) -> Option<&[u8]> {
        let rest = after_token(text.trim_ascii_start().strip_prefix(b";")?.trim_ascii_start())?;
        rest.trim_ascii_start().strip_prefix(b"=").map_or(Some(rest), |value| after_value(value.trim_ascii_start()))
    }
    while !rest.trim_ascii_start().is_empty() {
        let Some(after) = after_extension(rest) else { return false };
        rest = after;
    }
    true
}

fn is_field_line(line: &[u8]) -> bool {
    split_once(line, b':').is_some_and(|(name, _)| !name.is_empty() && name.iter().copied().all(is_token_byte))
}
