//! Byte ranges (RFC 9110 section 14).

use std::fmt;
use std::ops::Range;

use smallvec::SmallVec;

use crate::syntax::{decimal, members, push_decimal, saturating_decimal, split_once};
use crate::{Fields, Name};

/// A request with more ranges than this gets the whole body, as RFC 9110 section 14.2 allows.
const RANGE_LIMIT: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RangeSpec {
    /// `first-last` or `first-`.
    From { first: u64, last: Option<u64> },
    /// `-len`.
    Suffix { len: u64 },
}

impl RangeSpec {
    /// The bytes that it names in a body of `total` bytes, if any.
    pub fn resolve(self, total: u64) -> Option<Range<u64>> {
        let range = match self {
            Self::From { first, last } => first..last.map_or(total, |last| total.min(last.saturating_add(1))),
            Self::Suffix { len } => total.saturating_sub(len)..total,
        };
        (!range.is_empty()).then_some(range)
    }

    /// The range that covers this one and every block of `block_bytes` that it touches.
    pub fn widened(self, block_bytes: u64) -> Self {
        const LARGEST: u64 = i64::MAX as u64;
        match self {
            Self::From { first, last } => Self::From {
                first: first.min(LARGEST) / block_bytes * block_bytes,
                last: last.and_then(|last| {
                    (last / block_bytes)
                        .checked_add(1)?
                        .checked_mul(block_bytes)
                        .filter(|&end| end <= LARGEST)
                        .map(|end| end - 1)
                }),
            },
            // Where blocks begin is not known until the length is.
            Self::Suffix { len } => Self::Suffix { len: len.saturating_add(block_bytes - 1).min(LARGEST) },
        }
    }

    fn parse(text: &[u8]) -> Option<Self> {
        match split_once(text, b'-')? {
            ([], len) => Some(Self::Suffix { len: saturating_decimal(len)? }),
            (first, []) => Some(Self::From { first: saturating_decimal(first)?, last: None }),
            (first, last) => {
                let (first, last) = (saturating_decimal(first)?, saturating_decimal(last)?);
                (first <= last).then_some(Self::From { first, last: Some(last) })
            }
        }
    }
}

/// As the value of `Range`.
impl fmt::Display for RangeSpec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::From { first, last: Some(last) } => write!(formatter, "bytes={first}-{last}"),
            Self::From { first, last: None } => write!(formatter, "bytes={first}-"),
            Self::Suffix { len } => write!(formatter, "bytes=-{len}"),
        }
    }
}

/// The ranges of one request: at least one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ranges(SmallVec<[RangeSpec; 1]>);

impl Ranges {
    /// `None` if there is no `Range` field, or one that must be ignored.
    pub fn of(fields: &Fields) -> Option<Self> {
        let (unit, list) = split_once(fields.only(Name::Range)?, b'=')?;
        let specs = match RangeSpec::parse(list) {
            Some(only) => SmallVec::from_buf([only]),
            None => members(list).take(RANGE_LIMIT + 1).map(RangeSpec::parse).collect::<Option<_>>()?,
        };
        (unit.eq_ignore_ascii_case(b"bytes") && (1..=RANGE_LIMIT).contains(&specs.len())).then_some(Self(specs))
    }

    pub(crate) fn are_in_other_unit(fields: &Fields) -> bool {
        let units = fields
            .lines(Name::Range)
            .filter(|line| !line.starts_with(b"bytes="))
            .filter_map(|line| Some(split_once(line, b'=')?.0));
        units.into_iter().any(|unit| !unit.trim_ascii().eq_ignore_ascii_case(b"bytes"))
    }

    pub fn first(&self) -> RangeSpec {
        self.0[0]
    }

    pub fn is_multiple(&self) -> bool {
        self.0.len() > 1
    }

    /// The parts to send; none means 416. They keep their order unless some overlap, and are then merged, so that
    /// no byte is sent twice.
    pub fn resolve(&self, total: u64) -> Vec<Range<u64>> {
        let parts: Vec<_> = self.0.iter().filter_map(|spec| spec.resolve(total)).collect();
        if parts.len() < 2 {
            return parts;
        }
        let mut merged = parts.clone();
        merged.sort_unstable_by_key(|part| part.start);
        merged.dedup_by(|later, earlier| {
            let overlaps = later.start < earlier.end;
            if overlaps {
                earlier.end = earlier.end.max(later.end);
            }
            overlaps
        });
        if merged.len() < parts.len() { merged } else { parts }
    }
}

/// The part of a body of known length that a 206 carries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ContentRange {
    pub part: Range<u64>,
    pub total: u64,
}

impl ContentRange {
    pub fn of(fields: &Fields) -> Option<Self> {
        let (unit, rest) = split_once(fields.only(Name::ContentRange)?, b' ')?;
        let (part, total) = split_once(rest, b'/')?;
        let (first, last) = split_once(part, b'-')?;
        let (first, last, total) = (decimal(first)?, decimal(last)?, decimal(total)?);
        let valid = unit.eq_ignore_ascii_case(b"bytes") && first <= last && last < total && total <= i64::MAX as u64;
        valid.then(|| Self { part: first..last + 1, total })
    }

    pub fn is_whole(&self) -> bool {
        self.part == (0..self.total)
    }

    /// Whether a body of this length, if that is known, can be the part.
    pub fn fits(&self, len: Option<u64>) -> bool {
        len.is_none_or(|len| len == self.part.end - self.part.start)
    }
}

impl ContentRange {
    /// Appends the value of the header.
    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(b"bytes ");
        push_decimal(out, self.part.start);
        out.push(b'-');
        push_decimal(out, self.part.end - 1);
        out.push(b'/');
        push_decimal(out, self.total);
    }
}

impl fmt::Display for ContentRange {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Vec::new();
        self.write(&mut text);
        text.escape_ascii().fmt(formatter)
    }
}
