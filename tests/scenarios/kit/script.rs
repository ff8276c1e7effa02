//! What an origin does with one request.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::Arc;

use super::{Gate, Seen};

#[derive(Clone, Default)]
pub struct Script {
    status: u16,
    fields: Vec<(String, String)>,
    body: Arc<Vec<u8>>,
    repeats: usize,
    framing: Framing,
    /// Sent before the head; all that is sent if there is no status.
    preamble: Vec<u8>,
    before_head: Option<Gate>,
    pause: Option<(usize, Gate)>,
    cut_after: Option<usize>,
    closes: bool,
    honours_requests: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Framing {
    #[default]
    Length,
    Chunked,
    UntilClose,
}

pub fn reply(status: u16) -> Script {
    Script { status, repeats: 1, ..Script::default() }
}

/// A 200 with this entity tag that also answers `If-None-Match`, `Range` and `If-Range`, as a file server does.
pub fn resource(tag: &str, body: impl Into<Vec<u8>>) -> Script {
    Script { honours_requests: true, ..reply(200) }.tag(tag).body(body)
}

/// Exactly these bytes, and then a close.
pub fn raw(bytes: impl Into<Vec<u8>>) -> Script {
    Script { preamble: bytes.into(), closes: true, ..Script::default() }
}

pub fn hang_up_before_head() -> Script {
    raw("")
}

impl Script {
    pub fn field(mut self, name: &str, value: impl Display) -> Self {
        self.fields.push((name.into(), value.to_string()));
        self
    }

    pub fn control(self, directives: &str) -> Self {
        self.field("Cache-Control", directives)
    }

    pub fn max_age(self, seconds: u64) -> Self {
        self.control(&format!("max-age={seconds}"))
    }

    /// Storable, and 40 seconds past its lifetime on arrival.
    pub fn stale(self) -> Self {
        self.max_age(60).field("Age", 100)
    }

    pub fn tag(self, tag: &str) -> Self {
        self.field("ETag", format!("\"{tag}\""))
    }

    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        Self { body: Arc::new(body.into()), ..self }
    }

    /// Sends the body this many times over, for sizes that should not be held in memory.
    pub fn repeated(self, repeats: usize) -> Self {
        Self { repeats, ..self }
    }

    pub fn chunked(self) -> Self {
        Self { framing: Framing::Chunked, ..self }
    }

    pub fn until_close(self) -> Self {
        Self { framing: Framing::UntilClose, closes: true, ..self }
    }

    /// Closes after the reply, without saying so.
    pub fn then_close(self) -> Self {
        Self { closes: true, ..self }
    }

    pub fn preceded_by(self, bytes: &str) -> Self {
        Self { preamble: bytes.into(), ..self }
    }

    pub fn held_at(self, gate: &Gate) -> Self {
        Self { before_head: Some(gate.clone()), ..self }
    }

    pub fn paused_after(self, body_bytes: usize, gate: &Gate) -> Self {
        Self { pause: Some((body_bytes, gate.clone())), ..self }
    }

    pub fn cut_after(self, body_bytes: usize) -> Self {
        Self { cut_after: Some(body_bytes), closes: true, ..self }
    }

    /// Returns whether the connection stays open.
    pub(super) fn play(&self, seen: &Seen, output: &mut impl Write, mut count: impl FnMut(usize)) -> io::Result<bool> {
        self.before_head.iter().for_each(Gate::pass);
        output.write_all(&self.preamble)?;
        if self.status == 0 {
            return Ok(false);
        }
        let (status, body, extra) = self.choose(seen);
        let mut head = format!("HTTP/1.1 {status} Scripted\r\n{extra}");
        self.fields.iter().for_each(|(name, value)| head += &format!("{name}: {value}\r\n"));
        match self.framing {
            _ if matches!(status, 204 | 304) => {}
            Framing::Length => head += &format!("Content-Length: {}\r\n", body.len() * self.repeats),
            Framing::Chunked => head += "Transfer-Encoding: chunked\r\n",
            Framing::UntilClose => {}
        }
        output.write_all(format!("{head}\r\n").as_bytes())?;
        if seen.method() == "HEAD" || matches!(status, 204 | 304) {
            return Ok(!self.closes);
        }
        let mut send = |bytes: &[u8]| {
            bytes.chunks(50_000).try_for_each(|chunk| {
                count(chunk.len());
                match self.framing {
                    Framing::Chunked => {
                        output.write_all(&[format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat())
                    }
                    _ => output.write_all(chunk),
                }
            })
        };
        let body = &body[..self.cut_after.unwrap_or(body.len()).min(body.len())];
        let (before, after) = body.split_at(self.pause.as_ref().map_or(0, |(at, _)| body.len().min(*at)));
        send(before)?;
        self.pause.iter().for_each(|(_, gate)| gate.pass());
        send(after)?;
        (1..self.repeats).try_for_each(|_| send(body))?;
        if self.framing == Framing::Chunked && self.cut_after.is_none() {
            output.write_all(b"0\r\n\r\n")?;
        }
        Ok(!self.closes)
    }

    /// The status, the body and any further field lines.
    fn choose(&self, seen: &Seen) -> (u16, &[u8], String) {
        let whole = (self.status, &self.body[..], String::new());
        let tag = self.fields.iter().find(|(name, _)| name == "ETag").map(|(_, tag)| tag.clone());
        if !self.honours_requests {
            return whole;
        }
        if seen.field("If-None-Match") == tag {
            return (304, &[], String::new());
        }
        let current = !seen.has("If-Range") || seen.field("If-Range") == tag;
        let Some(range) = seen.field("Range").filter(|range| current && !range.contains(',')) else { return whole };
        let total = self.body.len();
        let (first, last) = range.trim_start_matches("bytes=").split_once('-').unwrap();
        let part = match (first.parse::<usize>(), last.parse::<usize>()) {
            (Ok(first), last) => first..last.map_or(total, |last| total.min(last + 1)),
            (_, len) => total.saturating_sub(len.unwrap())..total,
        };
        if part.is_empty() {
            return (416, &[], format!("Content-Range: bytes */{total}\r\n"));
        }
        (206, &self.body[part.clone()], format!("Content-Range: bytes {}-{}/{total}\r\n", part.start, part.end - 1))
    }
}
