//! A log format: literal text with `%<field>` codes in it.

use std::ops::Range;
use std::time::Duration;

use super::fields::{Field, Notation, Number};
use crate::problem::quoted;
use crate::records::Records;
use crate::text::parse_choice;

const MOST_PIECES: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Format {
    pub pieces: Vec<Piece>,
    pub escape: Escape,
    pub quotes: Quotes,
    /// For a summary, the time that each line covers.
    pub interval: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece {
    Literal(Box<[u8]>),
    Field(Field, Option<Slice>),
    Aggregate(Aggregate, Number, Notation),
    /// `a??b??c`: the first header that is present, or else the last field.
    FirstOf(Box<[(Field, Option<Slice>)]>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Escape {
    /// Control characters and the format's own [`Quotes`] are escaped.
    Plain,
    Json,
}

/// The kinds of quote in a format's literal text. A value that held one could end its field and forge others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Quotes {
    pub double: bool,
    pub single: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aggregate {
    Count,
    Sum,
    Average,
    First,
    Last,
}

/// Byte positions; a negative one counts from the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slice {
    start: i32,
    end: i32,
}

impl Format {
    /// Whether it shows the value of a metric.
    pub fn names_metric(&self) -> bool {
        let is_metric = |field: &Field| matches!(field, Field::Metric(_));
        self.pieces.iter().any(|piece| match piece {
            Piece::Field(field, _) => is_metric(field),
            Piece::FirstOf(choices) => choices.iter().any(|(field, _)| is_metric(field)),
            Piece::Literal(_) | Piece::Aggregate(..) => false,
        })
    }

    /// A format for single transactions. `records` supplies the values of `%<{name}record>`.
    pub fn parse(text: &str, records: &Records) -> Result<Format, String> {
        let mut faults = Vec::new();
        let format = Format::parse_with(text, Escape::Plain, None, records, &mut faults)?;
        faults.into_iter().next().map_or(Ok(format), Err)
    }

    /// A field that cannot be understood becomes a dash, and its cause is added to `faults`.
    pub(super) fn parse_with(
        mut text: &str,
        escape: Escape,
        interval: Option<Duration>,
        records: &Records,
        faults: &mut Vec<String>,
    ) -> Result<Format, String> {
        let mut pieces = Vec::new();
        while !text.is_empty() {
            let Some(rest) = text.strip_prefix("%<") else {
                let (literal, rest) = text.split_at(text.find("%<").unwrap_or(text.len()));
                pieces.push(Piece::Literal(unescape(literal)));
                text = rest;
                continue;
            };
            let (code, rest) = rest.split_once('>').ok_or_else(|| format!("{} lacks its \">\"", quoted(text)))?;
            let piece = piece(code, records).unwrap_or_else(|cause| {
                faults.push(cause);
                Piece::Literal(Box::new(*b"-"))
            });
            pieces.push(match (piece, interval) {
                (Piece::Aggregate(..), None) => Err(format!("{} needs a format with an interval", quoted(code)))?,
                (Piece::Field(..) | Piece::FirstOf(_), Some(_)) => {
                    Err(format!("a summary takes only COUNT, SUM, AVG, FIRST and LAST, not {}", quoted(code)))?
                }
                (piece, _) => piece,
            });
            if pieces.len() > MOST_PIECES {
                return Err(format!("the format has more than {MOST_PIECES} parts"));
            }
            text = rest;
        }
        let has = |quote| pieces.iter().any(|piece| matches!(piece, Piece::Literal(bytes) if bytes.contains(&quote)));
        let quotes = Quotes { double: has(b'"'), single: has(b'\'') };
        Ok(Format { pieces, escape, quotes, interval })
    }
}

impl Slice {
    /// The bytes that it picks from `length` of them.
    pub fn within(self, length: usize) -> Range<usize> {
        let position = |at: i32| match at.unsigned_abs() as usize {
            distance if at < 0 => length.saturating_sub(distance),
            distance => distance.min(length),
        };
        position(self.start)..position(self.end).max(position(self.start))
    }

    fn parse(text: &str) -> Option<Slice> {
        let bound = |text: &str, absent| if text.trim().is_empty() { Some(absent) } else { text.trim().parse().ok() };
        let (start, end) = text.split_once(':')?;
        Some(Slice { start: bound(start, 0)?, end: bound(end, i32::MAX)? })
    }
}

fn piece(code: &str, records: &Records) -> Result<Piece, String> {
    if code.contains("??") {
        return first_of(code, records);
    }
    if let Some((function, code)) = code.strip_suffix(')').and_then(|call| call.split_once('(')) {
        use Aggregate::{Average, Count, First, Last, Sum};
        let functions = [("COUNT", Count), ("SUM", Sum), ("AVG", Average), ("FIRST", First), ("LAST", Last)];
        let function = parse_choice("aggregate", function, &functions)?;
        return match (function, (code != "*" || function != Count).then(|| Field::parse(code, records)).transpose()?) {
            (Count, _) => Ok(Piece::Aggregate(Count, Number::StartedMillis, Notation::Plain)),
            (_, Some(Field::Number(number, notation))) => Ok(Piece::Aggregate(function, number, notation)),
            _ => Err(format!("{} is not a number, so it cannot be aggregated", quoted(code))),
        };
    }
    sliced(code, records).map(|(field, slice)| Piece::Field(field, slice))
}

/// Only text can be sliced; on any other field a slice has no effect, as in Traffic Server.
fn sliced(code: &str, records: &Records) -> Result<(Field, Option<Slice>), String> {
    let Some((code, slice)) = code.strip_suffix(']').and_then(|sliced| sliced.rsplit_once('[')) else {
        return Ok((Field::parse(code, records)?, None));
    };
    let slice = Slice::parse(slice).ok_or_else(|| format!("expected a slice such as 0:30, not {}", quoted(slice)))?;
    Ok((Field::parse(code, records)?, Some(slice)))
}

/// Headers, and then any field or a text in quotes.
fn first_of(mut code: &str, records: &Records) -> Result<Piece, String> {
    let mut choices = Vec::new();
    while let Some((first, rest)) = code.split_once("??").filter(|_| !code.trim_start().starts_with('"')) {
        let choice = sliced(first.trim(), records)?;
        if !matches!(choice.0, Field::Header(..) | Field::PercentEncodedHeader(..)) {
            return Err(format!("only a header can have ?? after it, not {}", quoted(first)));
        }
        choices.push(choice);
        code = rest;
    }
    choices.push(match code.trim().strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(text) => {
            let parts: Vec<_> = text.split(r"\\").map(|part| part.replace("\\\"", "\"")).collect();
            (Field::Constant(parts.join("\\").into()), None)
        }
        None => sliced(code.trim(), records)?,
    });
    Ok(Piece::FirstOf(choices.into()))
}

/// `\\`, `\ooo` and `\xhh` stand for bytes. Any other backslash stands for itself.
fn unescape(literal: &str) -> Box<[u8]> {
    let digits = |digits: &[u8], radix| {
        let value = digits.iter().try_fold(0, |sum, digit| Some(sum * radix + char::from(*digit).to_digit(radix)?))?;
        u8::try_from(value).ok()
    };
    let (mut bytes, mut rest) = (Vec::new(), literal.as_bytes());
    while let Some((first, after)) = rest.split_first() {
        let escaped = match rest {
            [b'\\', b'\\', after @ ..] => Some((b'\\', after)),
            [b'\\', b'x', a, b, after @ ..] => digits(&[*a, *b], 16).map(|byte| (byte, after)),
            [b'\\', a, b, c, after @ ..] => digits(&[*a, *b, *c], 8).map(|byte| (byte, after)),
            _ => None,
        };
        let (byte, after) = escaped.unwrap_or((*first, after));
        bytes.push(byte);
        rest = after;
    }
    bytes.into()
}
