//! The lines that begin with `cond`.

use std::cmp::Ordering;

use regex::bytes::Regex;

use super::Findings;
use super::variable::{Kind, Variable};
use super::words::{self, Flags};
use crate::built_in::syntax::{Addresses, number, pattern};
use crate::{Hook, Result, Transaction};

pub struct Condition {
    variable: Variable,
    test: Test,
    flags: Flags,
}

enum Test {
    Truth,
    Text(Ordering, String),
    Number(Ordering, u64),
    Pattern(Regex),
    Within(Addresses),
}

/// As in Traffic Server, each `AND` or `OR` joins its condition with all that follow.
pub fn all_hold(conditions: &[Condition], hook: Hook, transaction: &Transaction) -> bool {
    let mut holds = true;
    for condition in conditions {
        holds = condition.passes(hook, transaction) != condition.flags.is_negated;
        if holds == condition.flags.is_alternative {
            break;
        }
    }
    holds
}

impl Condition {
    pub fn parse(name: &str, operand: &str, findings: &mut Findings) -> Result<(Self, Flags)> {
        let (variable, operand) = (Variable::parse(name, findings)?, operand.trim_start());
        let (test, rest) = match operand.as_bytes().first() {
            Some(b'/') => {
                let is_end = |at: &usize| {
                    !operand[..*at].ends_with('\\') && !operand[at + 1..].starts_with(|it: char| !it.is_whitespace())
                };
                let end = operand.match_indices('/').skip(1).map(|(at, _)| at).find(is_end);
                let end = end.ok_or("a regular expression is not closed")?;
                (Test::Pattern(pattern(&operand[1..end])?), &operand[end + 1..])
            }
            Some(b'{') if variable.kind() == Kind::Address => {
                let (list, rest) = operand[1..].split_once('}').ok_or("a list of addresses is not closed")?;
                (Test::Within(Addresses::parse(list)?), rest)
            }
            Some(b'{') => return Err(format!("{name} is not an address, so it cannot be looked for in a list").into()),
            None | Some(b'[' | b'#') if variable.kind() == Kind::Truth => (Test::Truth, operand),
            None | Some(b'[' | b'#') => (comparison(&variable, Ordering::Equal, String::new())?, operand),
            Some(sign @ (b'=' | b'<' | b'>')) => {
                let (word, rest) = words::next(operand[1..].trim_start())?;
                (comparison(&variable, sign.cmp(&b'='), word)?, rest)
            }
            Some(_) => {
                let (word, rest) = words::next(operand)?;
                match word.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')) {
                    Some(inner) => (Test::Pattern(pattern(inner)?), rest),
                    None => (comparison(&variable, Ordering::Equal, word)?, rest),
                }
            }
        };
        let flags = words::only_flags(rest)?;
        let is_ignored = variable.kind() == Kind::Truth && !matches!(test, Test::Truth);
        findings
            .warnings
            .extend(is_ignored.then(|| format!("{name} is true or false by itself; its operand is ignored")));
        Ok((Self { variable, test: if is_ignored { Test::Truth } else { test }, flags }, flags))
    }

    fn passes(&self, hook: Hook, transaction: &Transaction) -> bool {
        let value = self.variable.value(hook, transaction);
        let text = || str::from_utf8(&value).unwrap_or_default();
        match &self.test {
            Test::Truth => matches!(&value[..], b"TRUE" | b"OK"),
            Test::Text(order, operand) => value[..].cmp(operand.as_bytes()) == *order,
            Test::Number(order, operand) => text().parse::<u64>().is_ok_and(|number| number.cmp(operand) == *order),
            Test::Pattern(pattern) => pattern.is_match(&value),
            Test::Within(addresses) => text().parse().is_ok_and(|address| addresses.contains(address)),
        }
    }
}

fn comparison(variable: &Variable, order: Ordering, operand: String) -> Result<Test> {
    Ok(match variable.kind() {
        Kind::Number => Test::Number(order, number(&operand, 0..=u64::MAX)?),
        _ => Test::Text(order, operand),
    })
}
