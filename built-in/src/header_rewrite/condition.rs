//! The lines that begin with `cond`.

use std::cmp::Ordering;
use std::net::IpAddr;

use super::call::Call;
use super::findings::Findings;
use super::flaws;
use super::variable::{Kind, Variable};
use super::words::{self, Flags, Portion};
use crate::spelling::{other_spellings, start_of_path};
use crate::syntax::{Addresses, number, pattern};
use ringroad_plugins::{Hook, Pattern, Result};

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
    Numbers(Vec<u64>),
    TextOrder(Ordering, String),
    NumberOrder(Ordering, u64),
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

    pub fn parse(name: &str, text: &str, hook: Hook, findings: &mut Findings<'_, '_>) -> Result<Self> {
        let variable = Variable::parse(name, findings)?.ok_or_else(|| format!("%{{{name}}} is unknown"))?;
        let (operand, rest) = Operand::parse(text.trim_start())?;
        let flags = words::only_flags(rest)?;
        findings.flaws.extend(flaws::of_variable(name, hook).or(flags.flaw()));
        findings.flaws.extend(flaws::of_operand(name, variable.kind(), &operand, flags));
        let test = match (variable.kind(), operand) {
            (Kind::Address, Operand::Addresses(list)) => match Addresses::parse(list)? {
                addresses if addresses.is_empty() => return Err("the list of addresses is empty".into()),
                addresses => Test::Within(addresses),
            },
            (_, Operand::Addresses(_)) => {
                return Err(format!("{name} is not an address; a set of texts is written as (a,b)").into());
            }
            (Kind::Truth, _) => Test::Truth,
            (_, Operand::Pattern(text)) if flags.ignores_case => Test::Pattern(pattern(&format!("(?i){text}"))?),
            (_, Operand::Pattern(text)) => Test::Pattern(pattern(&text)?),
            (kind, Operand::Absent) => equality(kind, vec![String::new()])?,
            (kind, Operand::Set(members)) => equality(kind, members)?,
            (kind, Operand::Word { order: Ordering::Equal, text, .. }) => equality(kind, vec![text])?,
            (Kind::Number, Operand::Word { order, text, .. }) => Test::NumberOrder(order, number(&text, 0..=u64::MAX)?),
            (_, Operand::Word { order, text, .. }) => Test::TextOrder(order, text),
        };
        match test {
            Test::Texts(_) => {}
            Test::Pattern(_) if flags.portion == Portion::Whole => {}
            _ if flags.change_comparison() => {
                return Err("NOCASE, PRE, SUF, MID and EXT are for tests of text with = or a set".into());
            }
            _ => {}
        }
        Ok(Self { subject: Subject::Variable(variable, test), flags })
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
    fn is_met_by(&self, value: &[u8], flags: Flags, call: &mut Call<'_>) -> Result<bool> {
        let text = || str::from_utf8(value).unwrap_or_default();
        Ok(match self {
            Test::Truth => matches!(value, b"TRUE" | b"OK"),
            Test::Texts(texts) => texts.iter().any(|text| matches(value, text.as_bytes(), flags)),
            Test::Numbers(numbers) => text().parse().is_ok_and(|number| numbers.contains(&number)),
            Test::TextOrder(order, operand) => value.cmp(operand.as_bytes()) == *order,
            Test::NumberOrder(order, operand) => text().parse::<u64>().is_ok_and(|it| it.cmp(operand) == *order),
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
    fn parse(text: &'a str) -> Result<(Self, &'a str)> {
        Ok(match text.as_bytes().first() {
            None | Some(b'[' | b'#') => (Self::Absent, text),
            Some(b'/') => {
                let is_end = |at: &usize| {
                    !text[..*at].ends_with('\\') && !text[at + 1..].starts_with(|it: char| !it.is_whitespace())
                };
                let end = text.match_indices('/').skip(1).map(|(at, _)| at).find(is_end);
                let end = end.ok_or("a regular expression is not closed")?;
                (Self::Pattern(text[1..end].into()), &text[end + 1..])
            }
            Some(b'{') => {
                let (list, rest) = text[1..].split_once('}').ok_or("a list of addresses is not closed")?;
                (Self::Addresses(list), rest)
            }
            Some(b'(') => words::set(&text[1..]).map(|(members, rest)| (Self::Set(members), rest))?,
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

fn equality(kind: Kind, texts: Vec<String>) -> Result<Test> {
    // An IPv6 address has many spellings, and a variable has the usual one.
    let usual = |text: String| text.parse().map_or(text, |address: IpAddr| address.to_string());
    Ok(match kind {
        Kind::Number => Test::Numbers(texts.iter().map(|text| number(text, 0..=u64::MAX)).collect::<Result<_>>()?),
        Kind::Address => Test::Texts(texts.into_iter().map(usual).collect()),
        _ => Test::Texts(texts),
    })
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
