//! Reads `cache.config`.

use std::ops::RangeInclusive;

use jiff::tz::TimeZone;
use regex::bytes::{Regex, RegexBuilder};

use super::{Action, CacheRule, Condition};
use crate::address::{Range, is_host_name};
use crate::number::parse_duration;
use crate::problem::{Problems, quoted, unknown};
use crate::records::choices::{CookieCaching, Numbered};
use crate::text::{Source, pairs, parse_method, parse_switch};
use crate::url::{Scheme, parse_port};

/// Every rule is tried on every request.
const MOST_RULES: usize = 10_000;
const LARGEST_PATTERN_BYTES: usize = 1 << 20;

const DESTINATIONS: &[&str] = &["dest_domain", "dest_host", "dest_ip", "host_regex", "url", "url_regex"];
const SPECIFIERS: &[&str] = &["port", "scheme", "prefix", "suffix", "method", "time", "src_ip", "internal"];
const ACTIONS: &[&str] = &["action", "pin-in-cache", "revalidate", "ttl-in-cache"];
const COOKIES: &str = "cache-responses-to-cookies";

const NAMED_ACTIONS: [(&str, Action); 5] = [
    ("never-cache", Action::NeverCache),
    ("standard-cache", Action::StandardCache),
    ("ignore-no-cache", Action::IgnoreNoCache),
    ("ignore-client-no-cache", Action::IgnoreClientNoCache),
    ("ignore-server-no-cache", Action::IgnoreServerNoCache),
];

pub(super) fn read(source: &Source, may_pin: bool, problems: &mut Problems) -> Vec<CacheRule> {
    let mut rules = Vec::new();
    for (count, (place, line)) in source.lines().enumerate() {
        if count == MOST_RULES {
            problems.error(&place, format!("more than {MOST_RULES} rules"));
            break;
        }
        let Some(rule) = problems.check(&place, parse_rule(line)) else { continue };
        if matches!(rule.action, Some(Action::Pin(_))) && !may_pin {
            problems.warn(&place, "pin-in-cache has no effect unless proxy.config.cache.permit.pinning is 1");
        }
        rules.push(rule);
    }
    rules
}

fn parse_rule(line: &str) -> Result<CacheRule, String> {
    let mut rule = CacheRule { conditions: Vec::new(), action: None, cookies: None };
    let mut destinations = Vec::new();
    for (key, value) in pairs(line)? {
        match key.as_str() {
            COOKIES => rule.cookies = Some(parse_cookies(value)?),
            key if DESTINATIONS.contains(&key) => destinations.push(parse_condition(key, value)?),
            key if !ACTIONS.contains(&key) => rule.conditions.push(parse_condition(key, value)?),
            _ if rule.action.is_some() => {
                return Err("a rule takes one action; give the other a line of its own".into());
            }
            key => rule.action = Some(parse_action(key, value)?),
        }
    }
    if destinations.len() != 1 {
        return Err(format!("a rule needs exactly one of {}", DESTINATIONS.join(", ")));
    } else if rule.action.is_none() && rule.cookies.is_none() {
        return Err(format!("a rule needs one of {}, {COOKIES}", ACTIONS.join(", ")));
    }
    // A destination may be a regular expression, which costs the most to try.
    rule.conditions.extend(destinations);
    Ok(rule)
}

fn parse_condition(key: &str, value: &str) -> Result<Condition, String> {
    Ok(match key {
        "dest_domain" if value == "." => Condition::Domain("".into()),
        "dest_domain" => Condition::Domain(parse_name(value)?),
        "dest_host" => Condition::Host(parse_name(value)?),
        "dest_ip" => Condition::Destination(Range::parse(value)?),
        "host_regex" => Condition::HostPattern(parse_pattern(value)?),
        "url" => Condition::Url(value.into()),
        "url_regex" => Condition::UrlPattern(parse_pattern(value)?),
        "port" => Condition::Port(parse_ports(value)?),
        "scheme" => Condition::Scheme(Scheme::parse(value)?),
        "prefix" => Condition::Prefix(value.trim_start_matches('/').into()),
        "suffix" if value == "*" => Condition::Suffix(vec!["".into()]),
        "suffix" => Condition::Suffix(value.split(',').filter(|suffix| !suffix.is_empty()).map(Box::from).collect()),
        "method" => Condition::Method(parse_method(value)?),
        "time" => Condition::Time(parse_times(value)?, TimeZone::system()),
        "src_ip" => Condition::Client(Range::parse(value)?),
        "internal" => Condition::Internal(parse_switch(value)?),
        "iport" | "tag" => {
            return Err(format!("{key} is not implemented yet; the rule would match too much without it"));
        }
        _ => return Err(unknown("key", key, &[DESTINATIONS, SPECIFIERS, ACTIONS, &[COOKIES]].concat())),
    })
}

fn parse_action(key: &str, value: &str) -> Result<Action, String> {
    match key {
        "pin-in-cache" => parse_duration(value).map(Action::Pin),
        "revalidate" => parse_duration(value).map(Action::Revalidate),
        "ttl-in-cache" => parse_duration(value).map(Action::Ttl),
        _ => match NAMED_ACTIONS.iter().find(|(name, _)| name.eq_ignore_ascii_case(value)) {
            Some((_, action)) => Ok(*action),
            None => Err(unknown("action", value, &NAMED_ACTIONS.map(|(name, _)| name))),
        },
    }
}

fn parse_cookies(text: &str) -> Result<CookieCaching, String> {
    let choice = text.parse().ok().and_then(CookieCaching::from_number);
    choice.ok_or_else(|| format!("{COOKIES} must be from 0 to 4, not {}", quoted(text)))
}

fn parse_name(text: &str) -> Result<Box<str>, String> {
    match text.trim_matches('.') {
        name if is_host_name(name) => Ok(name.into()),
        _ => Err(format!("{} is not a host name; dest_domain=. matches every host", quoted(text))),
    }
}

fn parse_pattern(text: &str) -> Result<Regex, String> {
    RegexBuilder::new(text).unicode(false).size_limit(LARGEST_PATTERN_BYTES).build().map_err(|error| {
        // The last line has the cause; those before it draw the pattern.
        let message = error.to_string();
        let cause = message.lines().next_back().unwrap_or_default().trim_start_matches("error: ");
        format!("bad regular expression {}: {cause}", quoted(text))
    })
}

fn parse_ports(text: &str) -> Result<RangeInclusive<u16>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let ports = parse_port(first)?..=parse_port(last)?;
    if ports.is_empty() { Err(format!("the range {} ends before it starts", quoted(text))) } else { Ok(ports) }
}

fn parse_times(text: &str) -> Result<RangeInclusive<u32>, String> {
    let seconds = |time: &str| match time.split(':').map(|part| part.parse().ok()).collect::<Option<Vec<u32>>>()?[..] {
        [hour @ 0..24, minute @ 0..60] => Some(hour * 3600 + minute * 60),
        [hour @ 0..24, minute @ 0..60, second @ 0..60] => Some(hour * 3600 + minute * 60 + second),
        _ => None,
    };
    match text.split_once('-').and_then(|(first, last)| seconds(first).zip(seconds(last))) {
        Some((first, last)) if first <= last => Ok(first..=last),
        Some(_) => {
            Err(format!("the range {} passes midnight; write one rule up to 23:59:59 and one from 00:00", quoted(text)))
        }
        None => Err(format!("{} is not a range of times such as 08:00-14:00", quoted(text))),
    }
}
