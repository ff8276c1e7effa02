//! The lines that begin with `cond`.

use std::cmp::Ordering;
use std::net::IpAddr;

use super::call::Call;
use super::findings::Findings;
use super::flaws;
use super::variable::{Kind, Variable};
use super::words::{self, Flags, Portion};
use crate::spelling::{other_spellings, start_of_path};
use crate::syntax::{Addresses, pattern};
use ringroad_plugins::{Hook, Pattern, Result};

pub const NEVER: &str = "this condition never holds";

pub struct Condition {
    subject: Subject,
    pub flags: Flags,
}

enum Subject {
    Variable(Variable, Test),
    Group(Vec<Condition>),
}

enum Test {
    Truth,
    /// The value, or the portion of it that the flags choose, equals one of these.
    Texts(Vec<String>),
    Numbers(Vec<i64>),
    TextOrder(Ordering, String),
    NumberOrder(Ordering, i64),
    Pattern(Pattern),
    Within(Addresses),
}

/// What follows the variable, as it is written.
pub enum Operand<'a> {
    Absent,
    /// With or without `=`, `<` or `>` before it.
    Word {
        order: Ordering,
        text: String,
        is_quoted: bool,
    },
    Set(Vec<String>),
    Pattern(String),
    Addresses(&'a str),
}

/// As in Traffic Server, each `AND` or `OR` joins its condition with all that follow.
pub fn all_hold(conditions: &[Condition], call: &mut Call<'_>) -> Result<bool> {
    let mut holds = true;
    for condition in conditions {
        holds = condition.passes(call)? != condition.flags.is_negated;
        if holds == condition.flags.is_alternative {
            break;
        }
    }
    Ok(holds)
}

impl Condition {
    pub fn group(members: Vec<Self>, flags: Flags) -> Self {
        Self { subject: Subject::Group(members), flags }
    }

    /// In place of one that cannot be read. Traffic Server leaves that out, and so applies the rule to more requests.
    pub fn never(flags: Flags) -> Self {
        Self::group(Vec::new(), Flags { is_negated: true, ..flags })
    }

    /// It fails where Traffic Server does: for an unknown variable, and for a damaged pattern, list or set.
    pub fn parse(name: &str, text: &str, hook: Hook, findings: &mut Findings<'_, '_>) -> Result<Self> {
        let variable = Variable::parse(name, findings).transpose().ok_or_else(|| format!("%{{{name}}} is unknown"))?;
        let written = match Operand::parse(text.trim_start(), &mut findings.flaws) {
            Err(why) if text.trim_start().starts_with(['/', '{', '(']) => return Err(why),
            written => findings.tolerate(written, NEVER),
        };
        let flags = written.as_ref().map(|(_, rest)| Flags::parse(rest)).unwrap_or_default();
        let Some((variable, (operand, _))) = findings.tolerate(variable, NEVER).zip(written) else {
            return Ok(Self::never(flags));
        };
        findings.flaws.extend(flaws::of_variable(name, hook).or(flags.flaw.map(Into::into)));
        findings.flaws.extend(flaws::of_operand(name, variable.kind(), &operand, flags));
        let is_pattern = matches!(operand, Operand::Pattern(_));
        let test = match Test::of(name, variable.kind(), operand, flags, &mut findings.flaws) {
            Err(why) if is_pattern => return Err(why),
            test => findings.tolerate(test, NEVER),
        };
        let Some(test) = test else { return Ok(Self::never(flags)) };
        if flags.portion != Portion::Whole && !matches!(test, Test::Texts(_)) {
            findings.flaws.push("PRE, SUF, MID and EXT are for tests of text with = or a set, and ignored here".into());
        }
        Ok(Self { subject: Subject::Variable(if flags.decodes { variable.decoded() } else { variable }, test), flags })
    }

    fn passes(&self, call: &mut Call<'_>) -> Result<bool> {
        let (variable, test) = match &self.subject {
            Subject::Group(members) => return all_hold(members, call),
            Subject::Variable(variable, test) => (variable, test),
        };
        let value = variable.value(call);
        if test.is_met_by(&value, self.flags, call)? {
            return Ok(true);
        }
        let (others, start) = match variable.kind() {
            Kind::Path => (other_spellings(&[b"/", &value[..]].concat(), 0), 1),
            Kind::Url => (other_spellings(&value, start_of_path(&value)), 0),
            _ => return Ok(false),
        };
        others.iter().try_fold(false, |is_met, other| Ok(is_met || test.is_met_by(&other[start..], self.flags, call)?))
    }
}

impl Test {
    fn of(name: &str, kind: Kind, operand: Operand<'_>, flags: Flags, flaws: &mut Vec<String>) -> Result<Self> {
        let texts = match (kind, operand) {
            (Kind::Address, Operand::Addresses(list)) => {
                let addresses = Some(Addresses::parse(list)?).filter(|addresses| !addresses.is_empty());
                return Ok(Self::Within(addresses.ok_or("the list of addresses is empty")?));
            }
            (_, Operand::Addresses(_)) => {
                return Err(format!("{name} is not an address, and a set of texts is written as (a,b)").into());
            }
            (Kind::Truth, _) => return Ok(Self::Truth),
            (_, Operand::Pattern(text)) if flags.ignores_case => {
                return pattern(&format!("(?i){text}")).map(Self::Pattern);
            }
            (_, Operand::Pattern(text)) => return pattern(&text).map(Self::Pattern),
            (_, Operand::Absent) => vec![String::new()],
            (_, Operand::Set(members)) => members,
            (_, Operand::Word { order: Ordering::Equal, text, .. }) => vec![text],
            (Kind::Number, Operand::Word { order, text, .. }) => {
                return Ok(Self::NumberOrder(order, leading_number(&text, flaws)?));
            }
            (_, Operand::Word { order, text, .. }) => return Ok(Self::TextOrder(order, text)),
        };
        // An IPv6 address has many spellings, and a variable has the usual one.
        let usual = |text: String| text.parse().map_or(text, |address: IpAddr| address.to_string());
        Ok(match kind {
            Kind::Number => Self::Numbers(texts.iter().map(|text| leading_number(text, flaws)).collect::<Result<_>>()?),
            Kind::Address => Self::Texts(texts.into_iter().map(usual).collect()),
            _ => Self::Texts(texts),
        })
    }

    fn is_met_by(&self, value: &[u8], flags: Flags, call: &mut Call<'_>) -> Result<bool> {
        let text = || str::from_utf8(value).unwrap_or_default();
        Ok(match self {
            Test::Truth => matches!(value, b"TRUE" | b"OK"),
            Test::Texts(texts) => texts.iter().any(|text| matches(value, text.as_bytes(), flags)),
            Test::Numbers(numbers) => text().parse().is_ok_and(|number| numbers.contains(&number)),
            Test::TextOrder(order, operand) => value.cmp(operand.as_bytes()) == *order,
            Test::NumberOrder(order, operand) => text().parse::<i64>().is_ok_and(|it| it.cmp(operand) == *order),
            Test::Pattern(pattern) if call.keeps_captures => {
                pattern.groups(value)?.map(|it| call.captures = Some(it)).is_some()
            }
            Test::Pattern(pattern) => pattern.matches(value)?,
            Test::Within(addresses) => text().parse().is_ok_and(|address| addresses.contains(address)),
        })
    }
}

impl<'a> Operand<'a> {
    /// The operand that `text` begins with, and what follows it.
    fn parse(text: &'a str, flaws: &mut Vec<String>) -> Result<(Self, &'a str)> {
        Ok(match text.as_bytes().first() {
            None | Some(b'[' | b'#') => (Self::Absent, text),
            Some(b'/') => {
                let slashes = text.match_indices('/').map(|(at, _)| at).filter(|&at| at > 0);
                let slashes = slashes.filter(|&at| !text[..at].ends_with('\\'));
                let ends_word = |at: &usize| !text[at + 1..].starts_with(|it: char| !it.is_whitespace());
                let end = slashes.clone().find(ends_word).or(slashes.max());
                let end = end.ok_or("a regular expression is not closed")?;
                (Self::Pattern(text[1..end].into()), &text[end + 1..])
            }
            Some(b'{') => {
                let (list, rest) = text[1..].split_once('}').ok_or("a list of addresses is not closed")?;
                (Self::Addresses(list), rest)
            }
            Some(b'(') => words::set(&text[1..], flaws).map(|(members, rest)| (Self::Set(members), rest))?,
            Some(sign @ (b'=' | b'<' | b'>')) => {
                let written = text[1..].trim_start();
                let (word, rest) = words::next(written)?;
                (Self::Word { order: sign.cmp(&b'='), text: word, is_quoted: written.starts_with('"') }, rest)
            }
            Some(first) => {
                let (word, rest) = words::next(text)?;
                match word.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')) {
                    Some(inner) => (Self::Pattern(inner.into()), rest),
                    None => (Self::Word { order: Ordering::Equal, text: word, is_quoted: *first == b'"' }, rest),
                }
            }
        })
    }
}

/// The number that `text` begins with, which is all that Traffic Server reads of it.
fn leading_number(text: &str, flaws: &mut Vec<String>) -> Result<i64> {
    let rest = text.trim_start_matches(['-', '+']).trim_start_matches(|it: char| it.is_ascii_digit());
    let number = text[..text.len() - rest.len()].parse().map_err(|_| format!("expected a number, not {text:?}"))?;
    if !rest.is_empty() {
        flaws.push(format!("{text:?} is read as the number {number}"));
    }
    Ok(number)
}

fn matches(value: &[u8], text: &[u8], flags: Flags) -> bool {
    let equals = |part: &[u8]| if flags.ignores_case { part.eq_ignore_ascii_case(text) } else { part == text };
    match flags.portion {
        Portion::Whole => equals(value),
        Portion::Prefix => value.get(..text.len()).is_some_and(equals),
        Portion::Suffix => value.len().checked_sub(text.len()).is_some_and(|at| equals(&value[at..])),
        Portion::Anywhere => text.is_empty() || value.windows(text.len()).any(equals),
        Portion::Extension => memchr::memrchr(b'.', value).is_some_and(|dot| equals(&value[dot + 1..])),
    }
}
