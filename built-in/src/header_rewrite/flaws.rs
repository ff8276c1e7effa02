//! Conditions that can be read, but cannot mean what their author wanted. Each function gives the cause, if any.

use std::cmp::Ordering;
use std::net::IpAddr;

use ringroad_config::method::check_spelling;

use super::condition::Operand;
use super::variable::Kind;
use super::words::{Flags, Portion};
use crate::syntax::{lookup_name, switch};
use ringroad_plugins::{Fields, Hook, Lookup};

const LOOKUPS: [Option<Lookup>; 5] =
    [None, Some(Lookup::Miss), Some(Lookup::Stale), Some(Lookup::Fresh), Some(Lookup::Skipped)];

/// Of a variable that never has a value at `hook`.
pub fn of_variable(variable: &str, hook: Hook) -> Option<String> {
    let first_hook = match variable.split_once(':').unwrap_or((variable, "")) {
        ("HEADER" | "CLIENT-HEADER" | "SERVER-HEADER", name) if Fields::default().set(name, "").is_err() => {
            return Some(format!("{name:?} is not the name of a header"));
        }
        ("STATUS", _) => Hook::ReadResponse,
        ("NEXT-HOP", "STRATEGY") => Hook::Remap,
        ("CACHE" | "NEXT-HOP" | "SERVER-HEADER" | "SERVER-URL", _) | ("IP", "SERVER" | "OUTBOUND") => Hook::SendRequest,
        ("FROM-URL" | "TO-URL", _) => Hook::Remap,
        _ => return None,
    };
    (hook < first_hook).then(|| format!("%{{{variable}}} has no value yet at this rule's hook; name a later one"))
}

/// Of an operand that no value of the variable can match, or that has syntax which would be read as plain text.
pub fn of_operand(variable: &str, kind: Kind, operand: &Operand<'_>, flags: Flags) -> Option<String> {
    match operand {
        Operand::Absent | Operand::Addresses(_) => None,
        Operand::Word { order: Ordering::Equal, text, .. }
            if kind == Kind::Truth && switch(text).is_ok_and(|it| it) =>
        {
            None
        }
        _ if kind == Kind::Truth => {
            Some(format!("{variable} is true or false by itself, and its operand is ignored; negate it with [NOT]"))
        }
        Operand::Pattern(text) => {
            let is_rooted = (text.starts_with("^/") || text.starts_with("^\\/")) && !text.contains('|');
            let is_optional = text.trim_start_matches(['^', '\\', '/']).starts_with(['?', '*', '{']);
            (is_path(variable) && is_rooted && !is_optional).then(|| rooted_path(variable))
        }
        Operand::Set(members) => {
            members.iter().find_map(|text| of_quotes(text).or(of_value(variable, kind, text, flags)))
        }
        Operand::Word { order, text, is_quoted } => {
            let of_value = of_value(variable, kind, text, flags).filter(|_| *order == Ordering::Equal);
            of_bare_word(text).filter(|_| !is_quoted).or(of_value)
        }
    }
}

fn of_bare_word(text: &str) -> Option<String> {
    let is_between = |open, close| text.len() > 2 && text.starts_with(open) && text.ends_with(close);
    let advice = if text.starts_with(['!', '=', '~', '<', '>', '^']) {
        "the tests are =, <, >, /REGEX/, (SET) and {ADDRESSES}, and [NOT] negates one"
    } else if is_between('(', ')') || is_between('{', '}') || is_between('[', ']') && text.contains(',') {
        "a set is written as (a,b), with no = before it"
    } else if is_between('/', '/') && text.contains(['^', '$', '*', '|', '(']) {
        "a regular expression has no = before it"
    } else if text.rfind('[').is_some_and(|at| Flags::parse(&text[at..]).flaw.is_none()) {
        "put a space before the flags"
    } else if text.contains('|') {
        "alternatives are written as a set, (a,b)"
    } else if text.contains("%{") {
        "variables are not expanded in a test"
    } else {
        return of_quotes(text);
    };
    Some(format!("{text:?} would be compared as plain text: {advice}. If it is plain text, put it in double quotes"))
}

fn of_quotes(text: &str) -> Option<String> {
    let is_quoted = text.len() > 1 && text.starts_with('\'') && text.ends_with('\'');
    is_quoted.then(|| format!("the single quotes of {text} would be compared too; use double quotes"))
}

fn of_value(variable: &str, kind: Kind, text: &str, flags: Flags) -> Option<String> {
    let is_whole = flags.portion == Portion::Whole;
    let is_host = variable.ends_with("URL:HOST") || variable.to_ascii_uppercase().ends_with("HEADER:HOST");
    let never = |advice: &str| Some(format!("%{{{variable}}} never equals {text:?}: {advice}"));
    match variable {
        _ if text.is_empty() => None,
        _ if flags.portion == Portion::Extension && text.contains('.') => never("an extension has no dot"),
        _ if is_path(variable) && text.starts_with('/') && (is_whole || flags.portion == Portion::Prefix) => {
            Some(rooted_path(variable))
        }
        _ if (is_path(variable) || is_host) && text.contains('*') => {
            never("* is no wildcard; use [PRE], [SUF] or /REGEX/")
        }
        _ if !is_whole => None,
        _ if is_host && text.contains([',', '|', '/']) => never("it is one host; a set is written as (a,b)"),
        _ if (kind == Kind::Address || variable.starts_with("CIDR")) && text.parse::<IpAddr>().is_err() => {
            never("it is one address; test %{IP:CLIENT} against networks and lists as in {10.0.0.0/8,192.0.2.1}")
        }
        "METHOD" if !flags.ignores_case && text.contains(|it: char| it.is_ascii_lowercase()) => {
            never("methods are written in capitals")
        }
        "METHOD" => check_spelling(text).err(),
        "CACHE" if !flags.ignores_case && !LOOKUPS.map(lookup_name).contains(&text) => {
            never(&format!("it is one of {}", LOOKUPS.map(lookup_name).join(", ")))
        }
        _ => None,
    }
}

fn is_path(variable: &str) -> bool {
    variable.ends_with("URL:PATH") || variable == "PATH"
}

fn rooted_path(variable: &str) -> String {
    format!("%{{{variable}}} comes without its first slash; leave that out of the test")
}
