//! Reads `cache.config`.

use super::{Action, CacheRule};
use crate::characters::check_quotes;
use crate::condition::{self, MOST_RULES};
use crate::number::parse_duration;
use crate::problem::{Place, Problems, Severity, quoted, resembles, unknown};
use crate::records::choices::{CookieCaching, Numbered};
use crate::text::{Source, pairs, unescape_quoted, without_comment};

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
        let rule = parse_rule(&unescape_quoted(line), &place, problems);
        let Some(rule) = problems.skip_unless(is_meant_as_ban(line), &place, rule) else { continue };
        if matches!(rule.action, Some(Action::Pin(_))) && !may_pin {
            problems.warn(&place, "pin-in-cache has no effect unless proxy.config.cache.permit.pinning is 1");
        }
        if let Some(cause) = condition::flaw(&rule.conditions) {
            let is_guard = matches!(rule.action, Some(Action::NeverCache));
            problems.add(if is_guard { Severity::Error } else { Severity::Warning }, &place, cause);
        }
        rules.push(rule);
    }
    report_overruled(&rules, problems);
    rules
}

/// Whether a line, however it is spelt, seems to keep responses out of the cache.
fn is_meant_as_ban(line: &str) -> bool {
    let line = line.to_ascii_lowercase();
    let is_separator = |it: char| matches!(it, ' ' | '\t' | '=' | '"' | '\'') || !it.is_ascii();
    let words: Vec<_> = without_comment(&line).split(is_separator).filter(|word| !word.is_empty()).collect();
    let is_ban = |(key, value): (&&str, &&str)| {
        resembles(key, &["action", "cache"]) && resembles(value, &["never", "no-cache", "no-store"])
            || key.ends_with("cookies") && *value == "0"
    };
    words.iter().any(|word| resembles(word, &["never-cache"])) || words.iter().zip(words.iter().skip(1)).any(is_ban)
}

/// Reports each `never-cache` rule that loses for all of its requests, whose responses would then be shared.
fn report_overruled(rules: &[CacheRule], problems: &mut Problems) {
    let rivals: Vec<_> =
        rules.iter().filter(|rule| matches!(rule.action, Some(Action::Ttl(_) | Action::StandardCache))).collect();
    for rule in rules.iter().filter(|rule| matches!(rule.action, Some(Action::NeverCache))) {
        let is_ttl = |rival: &CacheRule| matches!(rival.action, Some(Action::Ttl(_)));
        let mut stronger = rivals.iter().filter(|rival| is_ttl(rival) || rival.place.line < rule.place.line);
        let Some(rival) = stronger.find(|rival| condition::covers(&rival.conditions, &rule.conditions)) else {
            continue;
        };
        let why = if is_ttl(rival) {
            "ttl-in-cache wins in any order; narrow that rule, or use revalidate there"
        } else {
            "an earlier standard-cache wins; move this rule above that one"
        };
        problems.error(
            &rule.place,
            format!("never-cache has no effect: {} matches the same requests, and {why}", rival.place),
        );
    }
}

fn parse_rule(line: &str, place: &Place, problems: &mut Problems) -> Result<CacheRule, String> {
    check_quotes(without_comment(line))?;
    let pairs = pairs(line)?;
    let is_ban = pairs.iter().any(|(key, value)| key == "action" && value.eq_ignore_ascii_case("never-cache"));
    let conditions = condition::parse_all(&pairs, &[ACTIONS, &[COOKIES]].concat())?;
    let mut rule = CacheRule { conditions, action: None, cookies: None, place: place.clone() };
    for (key, value) in pairs {
        match key.as_str() {
            COOKIES => rule.cookies = Some(parse_cookies(value)?),
            key if !ACTIONS.contains(&key) => {}
            key if is_ban && key != "action" => {
                problems.warn(place, format!("{key} is ignored beside never-cache; Traffic Server skips this line"));
            }
            _ if rule.action.is_some() => {
                return Err("a rule takes one action; give the other a line of its own".into());
            }
            key => rule.action = Some(parse_action(key, value)?),
        }
    }
    if rule.action.is_none() && rule.cookies.is_none() {
        return Err(format!("a rule needs one of {}, {COOKIES}", ACTIONS.join(", ")));
    }
    Ok(rule)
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
