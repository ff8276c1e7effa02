//! Mends the head of a response that breaks the grammar, as long as there is no doubt where its body ends.

use crate::{Limits, Malformed, Name, Response, Version, is_token};

/// If a line that is dropped has one of these, it may have said where the body ends or what its bytes are.
const WORDS_OF_FRAMING: [&str; 3] = ["length", "encoding", "content-range"];
/// Or who may be given the response.
const WORDS_OF_CACHING: [&str; 5] = ["cache", "cookie", "expires", "pragma", "vary"];

/// A head that has been read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Repaired {
    /// As it came.
    pub head_bytes: usize,
    /// Whether a line was dropped that may have kept the response out of a cache.
    pub may_forbid_storing: bool,
}

impl Response {
    /// Like [`parse`](Self::parse), for what an origin sends. A head that needed mending gets `Connection: close`.
    #[inline]
    pub fn parse_and_mend(&mut self, input: &[u8], limits: &Limits) -> Result<Option<Repaired>, Malformed> {
        let mended = match self.parse(input, limits) {
            Ok(len) => len.map(|head_bytes| Repaired { head_bytes, may_forbid_storing: false }),
            Err(Malformed::FirstLine | Malformed::Version | Malformed::Field) => self.parse_odd(input, limits)?,
            Err(fault) => return Err(fault),
        };
        if mended.is_some() && self.fields.has(Name::TransferEncoding) {
            self.mend_framing();
        }
        Ok(mended)
    }

    #[cold]
    fn parse_odd(&mut self, input: &[u8], limits: &Limits) -> Result<Option<Repaired>, Malformed> {
        let text = input.trim_ascii_start();
        if !text.iter().zip(b"HTTP/").all(|(byte, expected)| byte.eq_ignore_ascii_case(expected)) {
            return Err(Malformed::FirstLine);
        }
        let (mut head_bytes, mut lines) = (input.len() - text.len(), Vec::<Vec<u8>>::new());
        for line in text.split_inclusive(|&byte| byte == b'\n') {
            head_bytes += line.len();
            if head_bytes > limits.head_bytes {
                return Err(Malformed::HeadTooLarge);
            }
            let Some(line) = line.strip_suffix(b"\n") else { break };
            // RFC 9110 section 5.5.
            let visible = line.iter().map(|&byte| if byte.is_ascii_control() { b' ' } else { byte });
            match (line, &mut lines[..]) {
                (b"" | b"\r", _) => {
                    let (head, may_forbid_storing) = well_formed(&lines)?;
                    self.parse(&head, &Limits { head_bytes: head.len(), ..*limits })?;
                    return Ok(Some(Repaired { head_bytes, may_forbid_storing }));
                }
                // A folded line (RFC 9112 section 5.2).
                ([b' ' | b'\t', ..], [_, .., last]) => last.extend(visible),
                _ => lines.push(visible.collect()),
            }
        }
        Ok(None)
    }

    /// Chunking overrides a length (RFC 9112 section 6.3). Any other coding is left to be refused.
    fn mend_framing(&mut self) {
        let fields = &mut self.fields;
        let is_chunked = |coding: &[u8]| coding.eq_ignore_ascii_case(b"chunked");
        let is_sound = fields.only(Name::TransferEncoding).is_some_and(is_chunked)
            && !fields.has(Name::ContentLength)
            && self.version == Version::Http11;
        let is_known = |coding: &[u8]| is_chunked(coding) || coding.eq_ignore_ascii_case(b"identity");
        if is_sound || !fields.members(Name::TransferEncoding).all(is_known) {
            return;
        }
        if fields.lists(Name::TransferEncoding, "chunked") {
            fields.set(Name::TransferEncoding, "chunked");
            fields.remove(Name::ContentLength);
            self.version = Version::Http11;
        } else {
            fields.remove(Name::TransferEncoding);
        }
        fields.add(Name::Connection, "close");
    }
}

/// The head that `lines` stand for, and whether one that was dropped may have forbidden storing.
fn well_formed(lines: &[Vec<u8>]) -> Result<(Vec<u8>, bool), Malformed> {
    let (first, others) = lines.split_first().ok_or(Malformed::FirstLine)?;
    let (mut head, mut may_forbid_storing) = (status_line(first).ok_or(Malformed::FirstLine)?, false);
    for line in others {
        let field = memchr::memchr(b':', line).map(|colon| (line[..colon].trim_ascii_end(), &line[colon..]));
        if let Some((name, rest)) = field.filter(|(name, _)| is_token(name)) {
            head.extend([name, rest, b"\r\n"].concat());
            continue;
        }
        let line = line.to_ascii_lowercase();
        let has_any = |words: &[&str]| words.iter().any(|word| memchr::memmem::find(&line, word.as_bytes()).is_some());
        if has_any(&WORDS_OF_FRAMING) {
            return Err(Malformed::Field);
        }
        may_forbid_storing |= has_any(&WORDS_OF_CACHING);
    }
    head.extend(b"Connection: close\r\n\r\n");
    Ok((head, may_forbid_storing))
}

fn status_line(line: &[u8]) -> Option<Vec<u8>> {
    let (version, rest) = line.split_at(memchr::memchr(b' ', line)?);
    let (status, rest) = rest.trim_ascii_start().split_at_checked(3)?;
    // Such as IIS's `401.2`.
    let reason = match rest {
        [b'.', more @ ..] => &more[more.iter().take_while(|byte| byte.is_ascii_digit()).count()..],
        [b'0'..=b'9', ..] => return None,
        _ => rest,
    };
    let version: &[u8] = if version.ends_with(b"/1.0") { b"HTTP/1.0 " } else { b"HTTP/1.1 " };
    Some([version, status, b" ", reason.trim_ascii(), b"\r\n"].concat())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Framing, Method};

    fn mend(head: &str) -> Result<(String, Framing, bool), Malformed> {
        let (mut response, mut text) = (Response::default(), Vec::new());
        let mended = response.parse_and_mend(format!("{head}\r\n\r\nbody").as_bytes(), &Limits::default())?.unwrap();
        assert_eq!(mended.head_bytes, head.len() + 4);
        assert!(!response.keeps_alive(), "{head}");
        let framing = Framing::of_response(&response, Method::Get)?;
        response.fields.remove_hop_by_hop();
        response.render(&mut text);
        Ok((String::from_utf8(text).unwrap().replace("\r\n", "|"), framing, mended.may_forbid_storing))
    }

    #[test]
    fn an_odd_head_becomes_the_one_that_was_meant() {
        for (odd, meant) in [
            ("HTTP/1.1  200  OK", "HTTP/1.1 200 OK|"),
            (" http/2\t404Gone", "HTTP/1.1 404 Gone|"),
            ("HTTP/1.1 401.2 No", "HTTP/1.1 401 No|"),
            ("HTTP/1.1 200 OK\r\nA \t: b", "HTTP/1.1 200 OK|A: b|"),
            ("HTTP/1.1 200 OK\r\nHTTP/1.1 200 OK\r\n: x\r\na b: c\r\nD: e", "HTTP/1.1 200 OK|D: e|"),
            ("HTTP/1.1 200 OK\r\nA: b\n\tc\r\nD: e\0f\rG: h", "HTTP/1.1 200 OK|A: b c|D: e f G: h|"),
        ] {
            assert_eq!(mend(odd), Ok((meant.into(), Framing::UntilClose, false)), "{odd}");
        }
        assert!(mend("HTTP/1.1 200 OK\r\nCache Control: private").unwrap().2);
    }

    #[test]
    fn framing_is_mended_only_if_it_is_not_in_doubt() {
        for (version, fields, expected) in [
            ("1.1", "Transfer-Encoding: chunked\r\nTransfer-Encoding: Chunked", Ok(Framing::Chunked)),
            ("1.1", "Content-Length: 9\r\nTransfer-Encoding: chunked", Ok(Framing::Chunked)),
            ("1.0", "Transfer-Encoding: chunked", Ok(Framing::Chunked)),
            ("1.1", "Transfer-Encoding: identity\r\nContent-Length: 4", Ok(Framing::Length(4))),
            ("1.1", "Content-Length : 4", Ok(Framing::Length(4))),
            ("1.1", "Content-Length : 4\r\nContent-Length: 5", Err(Malformed::Length)),
            ("1.1", "Content-Length 4", Err(Malformed::Field)),
            ("1.1", " Transfer-Encoding: chunked", Err(Malformed::Field)),
            ("1.1", "Transfer-Encoding : gzip, chunked", Err(Malformed::Coding)),
        ] {
            assert_eq!(mend(&format!("HTTP/{version} 200 OK\r\n{fields}")).map(|it| it.1), expected, "{fields}");
        }
        for line in ["ICY 200 OK", "HTTP/1.1 2000 OK", "HTTP/1.1 abc", "HTTP/1.1"] {
            assert_eq!(mend(line), Err(Malformed::FirstLine), "{line}");
        }
    }

    #[test]
    fn whatever_is_mended_is_sound_and_no_beginning_of_it_is_taken_for_a_head() {
        let (mut random, limits) = (fastrand::Rng::with_seed(1), Limits::default());
        for _ in 0..5000 {
            let mut head = b"HTTP/1.1 200 OK\r\nAge: 1\r\nContent-Length: 2\r\nX: y\r\n\r\n".to_vec();
            for _ in 0..3 {
                head.insert(random.usize(..head.len()), *random.choice(b" \t\r\n\0:.x\xff").unwrap());
            }
            let (mut response, mut text) = (Response::default(), Vec::new());
            let Ok(Some(mended)) = response.parse_and_mend(&head, &limits) else { continue };
            response.render(&mut text);
            text.extend(b"\r\n");
            assert_eq!(response.parse(&text, &limits), Ok(Some(text.len())), "{}", head.escape_ascii());
            assert_eq!(response.parse_and_mend(&head[..random.usize(..mended.head_bytes)], &limits), Ok(None));
        }
    }
}
