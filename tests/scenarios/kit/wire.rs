//! Reading HTTP/1 the plain, blocking way, for both ends of the kit.

use std::io::{self, BufRead, ErrorKind, Read};

#[derive(Clone, Debug, Default)]
pub struct Head {
    pub first_line: String,
    pub fields: Vec<(String, String)>,
}

impl Head {
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut head = Self { first_line: line(input)?, fields: Vec::new() };
        while let Some((name, value)) = line(input)?.split_once(':') {
            head.fields.push((name.into(), value.trim().into()));
        }
        Ok(head)
    }

    /// The lines with this name, joined by commas.
    pub fn field(&self, name: &str) -> Option<String> {
        let lines = self.fields.iter().filter(|(each, _)| each.eq_ignore_ascii_case(name));
        lines.map(|(_, value)| value.clone()).reduce(|joined, value| format!("{joined}, {value}"))
    }

    pub fn has(&self, name: &str) -> bool {
        self.field(name).is_some()
    }
}

/// Where a reader stands in a body.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Body {
    Counted(u64),
    Chunked { left: u64 },
    UntilClose,
}

impl Body {
    pub fn of(head: &Head) -> Option<Self> {
        match (head.field("Transfer-Encoding"), head.field("Content-Length")) {
            (Some(_), Some(_)) => panic!("both a length and chunking: {head:?}"),
            (Some(_), None) => Some(Self::Chunked { left: 0 }),
            (None, Some(length)) => Some(Self::Counted(length.parse().unwrap())),
            (None, None) => None,
        }
    }

    /// Returns 0 at the body's proper end, and an error if it was cut short.
    pub fn read(&mut self, input: &mut impl BufRead, buffer: &mut [u8]) -> io::Result<usize> {
        if *self == (Self::Chunked { left: 0 }) {
            let size = u64::from_str_radix(&line(input)?, 16).map_err(io::Error::other)?;
            *self = if size == 0 { line(input).map(|_| Self::Counted(0))? } else { Self::Chunked { left: size } };
        }
        let left = match self {
            Self::UntilClose => return input.read(buffer),
            Self::Counted(0) => return Ok(0),
            Self::Counted(left) | Self::Chunked { left } => left,
        };
        let len = input.take(*left).read(buffer)?;
        *left -= len as u64;
        if *self == (Self::Chunked { left: 0 }) {
            assert_eq!(line(input)?, "");
        }
        if len == 0 { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(len) }
    }

    pub fn read_to_end(&mut self, input: &mut impl BufRead, into: &mut Vec<u8>) -> io::Result<()> {
        let mut buffer = vec![0; 64 << 10];
        while let len @ 1.. = self.read(input, &mut buffer)? {
            into.extend_from_slice(&buffer[..len]);
        }
        Ok(())
    }
}

fn line(input: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    input.read_until(b'\n', &mut line)?;
    let text = line.strip_suffix(b"\r\n").ok_or(ErrorKind::UnexpectedEof)?;
    Ok(String::from_utf8_lossy(text).into())
}
