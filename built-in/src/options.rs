//! The plugins' arguments, read as `getopt_long` and `atoi` read them.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use ringroad_plugins::{Result, Setup};

use crate::syntax::number;

/// An option's first name, with its value unless that is lacking. An argument that is no option has an empty name.
pub type Found<'a> = (&'static str, Result<&'a str>);

/// Reads the arguments. An option that is not `known` gets a warning, since Traffic Server passes over it.
///
/// Each of `known` lists an option's names. If it has a value, a mark follows them:
///
/// | Mark | Without `=VALUE` |
/// |---|---|
/// | `=` | The next argument is the value |
/// | `[=]` | The value is lacking |
/// | `[=true]` | The value is `true` |
pub fn scan<'a>(setup: &mut Setup<'a>, known: &[&'static str]) -> Vec<Found<'a>> {
    let (mut found, mut arguments) = (Vec::new(), setup.arguments().iter().map(String::as_str));
    while let Some(argument) = arguments.next() {
        if argument == "--" {
            found.extend(arguments.by_ref().map(|argument| ("", Ok(argument))));
        } else if argument.len() < 2 || !argument.starts_with('-') {
            found.push(("", Ok(argument)));
        } else {
            for (name, value) in names_in(argument, known) {
                let Some(option) = find(name.as_str(), known) else {
                    setup.warn(format_args!("the option {name:?} is unknown, and ignored"));
                    continue;
                };
                let value = match (option.rsplit(' ').next(), value) {
                    (Some("="), None) => arguments.next(),
                    (Some("[=true]"), None) => Some("true"),
                    (Some("=" | "[=]" | "[=true]"), value) => value,
                    (_, None) => Some(""),
                    (_, Some(_)) => {
                        setup.warn(format_args!("{name} is ignored: it takes no value"));
                        continue;
                    }
                };
                let first_name = option.split(' ').next().unwrap_or_default();
                found.push((first_name, value.ok_or_else(|| format!("expected {first_name}=VALUE").into())));
            }
        }
    }
    found
}

/// The options in one argument, each with the value that is attached to it. Short ones may be run together.
fn names_in<'a>(argument: &'a str, known: &[&'static str]) -> Vec<(String, Option<&'a str>)> {
    if argument.starts_with("--") || find(argument, known).is_some() {
        let (name, value) = argument.split_once('=').map_or((argument, None), |(name, value)| (name, Some(value)));
        return vec![(name.into(), value)];
    }
    let mut names = Vec::new();
    for (at, letter) in argument.char_indices().skip(1) {
        let (name, rest) = (format!("-{letter}"), &argument[at + letter.len_utf8()..]);
        // What follows an unknown letter is more likely a long name, or a secret, than further options.
        let is_last = find(&name, known).is_none_or(|option| option.ends_with('='));
        names.push((name, Some(rest).filter(|rest| is_last && !rest.is_empty())));
        if is_last {
            break;
        }
    }
    names
}

/// The option with this name, or the only one whose long name begins so.
fn find(name: &str, known: &[&'static str]) -> Option<&'static str> {
    let having = |is_it: &dyn Fn(&str) -> bool| Vec::from_iter(known.iter().filter(|it| it.split(' ').any(is_it)));
    let mut candidates = having(&|own| own == name);
    if candidates.is_empty() && name.starts_with("--") {
        candidates = having(&|own| own.starts_with(name));
    }
    if let [option] = candidates[..] { Some(option) } else { None }
}

/// Calls `take` with each option. If it fails, or the value is lacking, the option is passed over with a warning. Only
/// an error that is [in a guard](ringroad_plugins::Error::in_guard) ends the reading.
pub fn each_option<'a>(
    setup: &mut Setup<'a>,
    known: &[&'static str],
    mut take: impl FnMut(&mut Setup<'a>, &'static str, &'a str) -> Result<()>,
) -> Result<()> {
    for (name, value) in scan(setup, known) {
        match value.and_then(|value| take(setup, name, value)) {
            Err(error) if error.is_in_guard() => return Err(error),
            Err(error) => setup.warn(format_args!("{name} is ignored: {error}")),
            Ok(()) => {}
        }
    }
    Ok(())
}

/// The number that `text` begins with. Anything after it gets a warning.
pub fn leading_number<T: FromStr + PartialOrd + Display>(
    text: &str,
    range: RangeInclusive<T>,
    warn: impl FnOnce(String),
) -> Result<T> {
    // Far more than any number has.
    let mut starts = (1..=text.len().min(32)).rev().filter_map(|len| text.get(..len));
    let start = starts.find(|start| start.parse::<T>().is_ok() || start.parse::<u128>().is_ok()).unwrap_or(text);
    let value = number(start, range)?;
    if start != text {
        warn(format!("{text:?} is read as {value}"));
    }
    Ok(value)
}

/// Whether `text` begins with `true`, `yes` or `1`. What is not plainly on or off gets a warning.
pub fn is_true(text: &str, warn: impl FnOnce(String)) -> bool {
    let lower = text.to_ascii_lowercase();
    let is_true = ["true", "yes", "1"].iter().any(|word| lower.starts_with(word));
    if !["true", "yes", "1", "false", "no", "0", "off"].contains(&&*lower) {
        warn(format!("{text:?} is read as {is_true}"));
    }
    is_true
}
