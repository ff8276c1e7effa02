//! A log's filters: which transactions it takes, and which values it hides.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use super::fields::{End, Field, Number, Word};
use crate::address::Range;
use crate::characters::check_quotes;
use crate::problem::quoted;
use crate::records::Records;
use crate::text::parse_choice;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter {
    pub action: Action,
    pub condition: Condition,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Accept,
    Reject,
    /// Hides the values of the query parameters whose names the condition's words match.
    Wipe,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    /// The number lies in one of the ranges.
    Number(Number, Vec<RangeInclusive<i64>>),
    Address(End, Vec<RangeInclusive<IpAddr>>),
    Text(Field, Words),
}

/// Texts of which one must match. None is empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Words {
    words: Vec<Box<[u8]>>,
    is_whole: bool,
    ignores_case: bool,
}

#[derive(Clone, Copy)]
enum Operator {
    Text { is_whole: bool, ignores_case: bool },
    Below,
    AtMost,
    Above,
    AtLeast,
}

impl Operator {
    const ALL: [(&str, Operator); 8] = [
        ("MATCH", Self::Text { is_whole: true, ignores_case: false }),
        ("CASE_INSENSITIVE_MATCH", Self::Text { is_whole: true, ignores_case: true }),
        ("CONTAIN", Self::Text { is_whole: false, ignores_case: false }),
        ("CASE_INSENSITIVE_CONTAIN", Self::Text { is_whole: false, ignores_case: true }),
        ("LT", Self::Below),
        ("LTE", Self::AtMost),
        ("GT", Self::Above),
        ("GTE", Self::AtLeast),
    ];

    /// The numbers that it holds for, against `value`.
    fn range(self, value: i64) -> RangeInclusive<i64> {
        match self {
            Self::Text { .. } => value..=value,
            Self::Below => i64::MIN..=value.saturating_sub(1),
            Self::AtMost => i64::MIN..=value,
            Self::Above => value.saturating_add(1)..=i64::MAX,
            Self::AtLeast => value..=i64::MAX,
        }
    }
}

impl Words {
    pub fn matches(&self, text: &[u8]) -> bool {
        let same = |a: &[u8], b: &[u8]| if self.ignores_case { a.eq_ignore_ascii_case(b) } else { a == b };
        let found = |word: &[u8]| text.windows(word.len()).any(|window| same(window, word));
        self.words.iter().any(|word| (!self.is_whole || word.len() == text.len()) && found(word))
    }
}

impl Filter {
    /// `condition` is `FIELD OPERATOR VALUE,VALUE...`.
    pub(super) fn parse(action: Action, condition: &str, records: &Records) -> Result<Filter, String> {
        let parts =
            condition.trim().split_once(' ').and_then(|(code, rest)| Some((code, rest.trim().split_once(' ')?)));
        let (code, (operator, values)) =
            parts.ok_or_else(|| format!("expected a field, an operator and a value, not {}", quoted(condition)))?;
        let operator = parse_choice("operator", operator, &Operator::ALL)?;
        let values = values.trim();
        let values = values.strip_prefix('"').and_then(|inside| inside.strip_suffix('"')).unwrap_or(values);
        let values: Vec<_> = values.split(',').map(str::trim).filter(|value| !value.is_empty()).collect();
        if values.is_empty() {
            return Err("the condition has no value".into());
        }
        let code = code.strip_prefix("%<").and_then(|inside| inside.strip_suffix('>')).unwrap_or(code);
        let condition = match (Field::parse(code, records)?, operator) {
            (Field::Number(..) | Field::Address(..), _) if action == Action::Wipe => {
                return Err(format!("{} is not text, so it has no values to wipe", quoted(code)));
            }
            (Field::Number(number, _), _) => {
                let parse = |value: &&str| match value.parse() {
                    Ok(value) => Ok(operator.range(value)),
                    Err(_) => Err(format!("{} is not an integer", quoted(value))),
                };
                Condition::Number(number, values.iter().map(parse).collect::<Result<_, _>>()?)
            }
            (Field::Address(end, _), Operator::Text { .. }) => {
                let parse = |value: &&str| Range::parse(value).map(|range| range.first..=range.last);
                Condition::Address(end, values.iter().map(parse).collect::<Result<_, _>>()?)
            }
            (field, Operator::Text { is_whole, ignores_case }) => {
                if action == Action::Wipe {
                    check_wipe(&field, &values)?;
                }
                // Traffic Server takes the name of a code in either case.
                let is_code = matches!(field, Field::Word(word) if word != Word::Host);
                let words = values.iter().map(|value| value.as_bytes().into()).collect();
                Condition::Text(field, Words { words, is_whole, ignores_case: ignores_case || is_code })
            }
            _ => return Err(format!("{} is not a number, so it cannot be less or greater", quoted(code))),
        };
        Ok(Filter { action, condition })
    }
}

/// A filter that wipes nothing would leave the secret in the log.
fn check_wipe(field: &Field, names: &[&str]) -> Result<(), String> {
    if let Field::Header(_, header) | Field::PercentEncodedHeader(_, header) = field
        && ["authorization", "proxy-authorization", "cookie", "set-cookie"].contains(&&*header.to_ascii_lowercase())
    {
        return Err(format!("only query parameters are wiped, and {header} has none; leave it out of the format"));
    }
    for name in names {
        check_quotes(name)?;
        if name.contains(['=', '&', '?', ' ', '\t', '"', '\'', '|', '*', ';']) {
            return Err(format!(
                "no query parameter is named {}; list bare names, with commas between them",
                quoted(name)
            ));
        }
    }
    Ok(())
}
