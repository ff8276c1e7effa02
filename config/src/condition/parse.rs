//! Reads the conditions of a line of `key=value` pairs.

use std::ops::RangeInclusive;

use jiff::tz::TimeZone;

use super::Condition;
use crate::address::{Range, is_host_name};
use crate::method;
use crate::path::normalise_rule;
use crate::pattern::{Case, Pattern};
use crate::problem::{quoted, unknown};
use crate::text::parse_switch;
use crate::url::{Scheme, parse_port};

const DESTINATIONS: &[&str] = &["dest_domain", "dest_host", "dest_ip", "host_regex", "url", "url_regex"];
const SPECIFIERS: &[&str] =
    &["port", "scheme", "prefix", "suffix", "method", "time", "src_ip", "internal", "iport", "tag"];

/// The conditions among `pairs`, in which every other key must be one of `others`.
pub(crate) fn parse_all(pairs: &[(String, &str)], others: &[&str]) -> Result<Vec<Condition>, String> {
    let (mut conditions, mut destinations) = (Vec::new(), Vec::new());
    for (key, value) in pairs.iter().filter(|(key, _)| !others.contains(&key.as_str())) {
        let list = if DESTINATIONS.contains(&key.as_str()) { &mut destinations } else { &mut conditions };
        list.push(parse_condition(key, value, others)?);
    }
    if destinations.len() != 1 {
        return Err(format!("a rule needs exactly one of {}", DESTINATIONS.join(", ")));
    }
    // A destination may be a regular expression, which costs the most to try.
    conditions.extend(destinations);
    Ok(conditions)
}

fn parse_condition(key: &str, value: &str, others: &[&str]) -> Result<Condition, String> {
    Ok(match key {
        _ if value.is_empty() => return Err(format!("{} has no value", quoted(key))),
        "dest_domain" if value == "." => Condition::Domain("".into()),
        "dest_domain" => Condition::Domain(parse_name(value)?),
        "dest_host" => Condition::Host(parse_name(value)?),
        "dest_ip" => Condition::Destination(Range::parse(value)?),
        "host_regex" => Condition::HostPattern(Pattern::with_case(value, Case::Exact)?),
        "url" => Condition::Url(value.into()),
        "url_regex" => Condition::UrlPattern(Pattern::with_case(value, Case::Exact)?),
        "port" => Condition::Port(parse_ports(value)?),
        "scheme" => Condition::Scheme(Scheme::parse(value)?),
        "prefix" => Condition::Prefix(normalise_rule(value.trim_start_matches('/'))),
        "suffix" if value == "*" => Condition::Suffix(vec!["".into()]),
        "suffix" => Condition::Suffix(value.split(',').filter(|it| !it.is_empty()).map(normalise_rule).collect()),
        "method" => Condition::Method(method::parse(value)?),
        "time" => Condition::Time(parse_times(value)?, TimeZone::system()),
        "src_ip" => Condition::Client(Range::parse(value)?),
        "internal" => Condition::Internal(parse_switch(value)?),
        "iport" => Condition::ReceivingPort(parse_port(value)?),
        "tag" => Condition::Tag,
        _ => return Err(unknown("key", key, &[DESTINATIONS, SPECIFIERS, others].concat())),
    })
}

pub(crate) fn parse_name(text: &str) -> Result<Box<str>, String> {
    match text.trim_matches('.') {
        name if is_host_name(name) => Ok(name.into()),
        _ => Err(format!("{} is not a host name; dest_domain=. matches every host", quoted(text))),
    }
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
