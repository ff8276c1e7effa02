//! What request and response heads share: the version, the limits, and finding the end.

use crate::{Fields, Malformed, Name};

/// The most fields that one head may have.
pub(crate) const FIELD_LIMIT: usize = 512;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Version {
    Http10,
    #[default]
    Http11,
    /// HTTP/3 too, whose messages are the same.
    Http2,
}

impl Version {
    pub(crate) fn from_minor(minor: Option<u8>) -> Self {
        if minor == Some(0) { Self::Http10 } else { Self::Http11 }
    }

    /// Whether the sender of `fields` will keep the connection open (RFC 9112 section 9.3).
    #[inline]
    pub fn persists(self, fields: &Fields) -> bool {
        !fields.lists(Name::Connection, "close")
            && (self != Self::Http10 || fields.lists(Name::Connection, "keep-alive"))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub line_bytes: usize,
    pub field_bytes: usize,
    pub head_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { line_bytes: 65_535, field_bytes: 131_070, head_bytes: 131_072 }
    }
}

impl Limits {
    /// Judges a head that has not ended within `input`.
    pub(crate) fn check_partial(&self, input: &[u8]) -> Result<(), Malformed> {
        if input.len() <= self.head_bytes {
            Ok(())
        } else if memchr::memchr(b'\n', input).is_none() {
            Err(Malformed::LineTooLong)
        } else {
            Err(Malformed::HeadTooLarge)
        }
    }

    #[inline]
    pub(crate) fn check_whole(
        &self,
        head_bytes: usize,
        mut line_lens: impl Iterator<Item = usize>,
    ) -> Result<(), Malformed> {
        if head_bytes > self.head_bytes.min(u32::MAX as usize / 4) {
            Err(Malformed::HeadTooLarge)
        } else if head_bytes > self.field_bytes && line_lens.any(|len| len > self.field_bytes) {
            Err(Malformed::FieldTooLarge)
        } else {
            Ok(())
        }
    }
}

/// Says when a growing buffer is worth parsing again, so that a head sent a byte at a time costs linear time.
#[derive(Default)]
pub struct HeadScanner {
    scanned: usize,
}

impl HeadScanner {
    /// True for the first bytes, for bytes that bring an empty line, and beyond the limit.
    #[inline]
    pub fn worth_parsing(&mut self, input: &[u8], limits: &Limits) -> bool {
        let before = std::mem::replace(&mut self.scanned, input.len());
        if before == 0 || input.len() > limits.head_bytes {
            return !input.is_empty();
        }
        let new = input.get(before.saturating_sub(2)..).unwrap_or_default();
        memchr::memchr_iter(b'\n', new).any(|at| matches!(new[at + 1..], [b'\n', ..] | [b'\r', b'\n', ..]))
    }
}
