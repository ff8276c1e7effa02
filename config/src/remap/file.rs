//! Reads `remap.config`.

use super::Rule;
use crate::problem::Severity::{self, Error, Warning};
use crate::problem::{Place, Problems, quoted, unknown};
use crate::text::Source;
use crate::url::{self, Scheme};

/// A word that is not implemented, how bad it is to do without it, and what would happen then.
type Missing = (&'static str, Severity, &'static str);

const MISROUTED: &str = "requests would go elsewhere";
const UNGUARDED: &str = "its restriction would not hold";

const MISSING_TYPES: &[Missing] = &[
    ("map_with_recv_port", Error, MISROUTED),
    ("map_with_referer", Error, UNGUARDED),
    ("reverse_map", Error, "redirects would lead clients past the proxy"),
    ("redirect", Error, MISROUTED),
    ("redirect_temporary", Error, MISROUTED),
    ("regex_map", Error, MISROUTED),
    ("regex_map_with_recv_port", Error, MISROUTED),
    ("regex_map_with_referer", Error, UNGUARDED),
    ("regex_redirect", Error, MISROUTED),
    ("regex_redirect_temporary", Error, MISROUTED),
    (".include", Error, MISROUTED),
    (".definefilter", Warning, "the line is ignored"),
    (".deletefilter", Warning, "the line is ignored"),
    (".activatefilter", Error, UNGUARDED),
    (".deactivatefilter", Warning, "the line is ignored"),
];

const MISSING_OPTIONS: &[Missing] = &[
    ("@action", Error, UNGUARDED),
    ("@in_ip", Error, UNGUARDED),
    ("@internal", Error, UNGUARDED),
    ("@method", Error, UNGUARDED),
    ("@src_ip", Error, UNGUARDED),
    ("@src_ip_category", Error, UNGUARDED),
    ("@plugin", Error, "requests would pass without it"),
    ("@pparam", Warning, "it is ignored"),
    ("@strategy", Error, MISROUTED),
    ("@volume", Warning, "it is ignored"),
    ("@mapid", Warning, "it is ignored"),
];

pub(super) fn read(source: &Source, problems: &mut Problems) -> Vec<Rule> {
    let mut rules = Vec::new();
    let mut lines = source.lines().peekable();
    let mut joined = String::new();
    while let Some((place, mut line)) = lines.next().filter(|_| !problems.is_full()) {
        joined.clear();
        let mut number = place.line;
        while let Some(start) = line.strip_suffix('\\') {
            joined.extend([start, " "]);
            number = number.saturating_add(1);
            line = lines.next_if(|(next, _)| next.line == number).map_or("", |(_, next)| next);
        }
        joined.push_str(line);
        rules.extend(read_rule(&joined, &place, problems));
    }
    rules
}

fn read_rule(line: &str, place: &Place, problems: &mut Problems) -> Option<Rule> {
    // Traffic Server obeys an option even behind a `#`, so a restriction there must not be taken for a comment.
    let options = line.split_whitespace().filter(|word| word.starts_with('@'));
    let mut words =
        line.split_whitespace().take_while(|word| !word.starts_with('#')).filter(|word| !word.starts_with('@'));
    let kind = words.next().or(line.split_whitespace().next())?;
    if !kind.eq_ignore_ascii_case("map") {
        report_missing("rule type", kind, &["map"], MISSING_TYPES, place, problems);
        return None;
    }
    for option in options {
        report_missing("option", option.split('=').next().unwrap_or(option), &[], MISSING_OPTIONS, place, problems);
    }
    let (Some(from), Some(to)) = (words.next(), words.next()) else {
        problems.error(place, "expected map FROM-URL TO-URL");
        return None;
    };
    if let Some(tag) = words.next() {
        problems.warn(place, format!("{} and what follows it are ignored: a rule has two URLs", quoted(tag)));
    }
    if from.split_once("://").is_some_and(|(scheme, _)| ["ws", "wss"].iter().any(|ws| scheme.eq_ignore_ascii_case(ws)))
    {
        problems.warn(place, "WebSocket is not implemented yet, so the rule is ignored");
        return None;
    }
    problems.check(place, parse_map(from, to, place))
}

pub(super) fn parse_map(from: &str, to: &str, place: &Place) -> Result<Rule, String> {
    let (from, from_path) = match from.strip_prefix('/') {
        Some(path) => url::check_path(path).map(|()| (None, path.trim_start_matches('/')))?,
        None => url::parse(from).map(|(from, path)| (Some(from).filter(|from| !from.host.is_empty()), path))?,
    };
    let (target, to_path) = url::parse(to)?;
    if target.host.is_empty() {
        return Err(format!("{} names no host", quoted(to)));
    } else if target.scheme == Scheme::Https {
        return Err(format!("{} needs TLS to the origin, which is not implemented yet", quoted(to)));
    }
    Ok(Rule { from, from_path: from_path.into(), to: target, to_path: to_path.into(), place: place.clone() })
}

fn report_missing(
    what: &str,
    word: &str,
    working: &[&str],
    missing: &[Missing],
    place: &Place,
    problems: &mut Problems,
) {
    match missing.iter().find(|(name, ..)| name.eq_ignore_ascii_case(word)) {
        Some((name, severity, outcome)) => {
            problems.add(*severity, place, format!("{name} is not implemented yet; {outcome}"))
        }
        None => {
            let known: Vec<_> = working.iter().copied().chain(missing.iter().map(|(name, ..)| *name)).collect();
            problems.error(place, unknown(what, word, &known));
        }
    }
}
