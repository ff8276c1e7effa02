//! Reads `parent.config`.

use super::Parents;
use super::circle::Hashing;
use super::group::{Group, HashKey, Member, Policy, Retry, RingMode};
use super::group::{finish_ring, parse_retries, parse_status, parse_weight};
use crate::characters::check_quotes;
use crate::condition::{self, Condition, MOST_RULES};
use crate::problem::{Place, Problems, Severity, quoted};
use crate::text::{Source, pairs_as_written, parse_choice, parse_switch, unescape_quoted, without_comment};
use crate::url::{Scheme, check_host, parse_port};

const ACTIONS: &[&str] = &[
    "parent",
    "primary_parent",
    "secondary_parent",
    "secondary_mode",
    "round_robin",
    "go_direct",
    "qstring",
    "parent_is_proxy",
    "ignore_self_detect",
    "host_override",
    "parent_retry",
    "simple_server_retry_responses",
    "unavailable_server_retry_responses",
    "max_simple_retries",
    "max_unavailable_server_retries",
    "hash_algorithm",
    "hash_seed0",
    "hash_seed1",
    "hash_replicas",
];

const POLICIES: &[(&str, Policy)] = &[
    ("true", Policy::ByClient),
    ("strict", Policy::Strict),
    ("false", Policy::FirstLive),
    ("consistent_hash", Policy::ConsistentHash),
    ("latched", Policy::Latched),
];

const SECONDARY_MODES: &[(&str, RingMode)] =
    &[("1", RingMode::SecondaryFirst), ("2", RingMode::Exhaust), ("3", RingMode::SecondaryIfTakenDown)];

const QUERIES: &[(&str, HashKey)] =
    &[("consider", HashKey::SelectionUrlOrPathAndQuery), ("ignore", HashKey::SelectionUrlOrPath)];

/// Whether each kind of retry is on.
const RETRIES: &[(&str, [bool; 2])] =
    &[("simple_retry", [true, false]), ("unavailable_server_retry", [false, true]), ("both", [true, true])];

/// For each kind of retry, the keys of its statuses and of its limit, and its usual status.
const RETRY_KEYS: [(&str, &str, &str); 2] = [
    ("simple_server_retry_responses", "max_simple_retries", "404"),
    ("unavailable_server_retry_responses", "max_unavailable_server_retries", "503"),
];

pub(super) fn read(parents: &mut Parents, source: &Source, problems: &mut Problems) {
    for (count, (place, line)) in source.lines().enumerate() {
        if count == MOST_RULES {
            problems.error(&place, format!("more than {MOST_RULES} rules"));
            break;
        }
        let outcome = check_quotes(without_comment(line))
            .and_then(|()| read_rule(parents, &unescape_quoted(line), &place, problems));
        problems.skip_unless(is_only_way(line), &place, outcome);
    }
}

/// Whether a line, however it is spelt, seems to name parents that its requests must not go round.
fn is_only_way(line: &str) -> bool {
    let line = line.to_ascii_lowercase().replace('"', "");
    let has_port = line.as_bytes().windows(2).any(|pair| pair[0] == b':' && pair[1].is_ascii_digit());
    let has_parents =
        has_port || line.split("parent=").skip(1).any(|rest| rest.starts_with(|it: char| !it.is_whitespace()));
    let forbids = |key| line.split(key).skip(1).any(|rest| !rest.starts_with("=true"));
    has_parents && (forbids("direct") || forbids("is_proxy"))
}

pub(super) fn read_default(parents: &mut Parents, list: &str, place: &Place) -> Result<(), String> {
    let group = Group { rings: vec![parse_ring(parents, list)?], ..Group::new(place) };
    let group = parents.add_group(group);
    parents.rules.push((Vec::new(), group));
    Ok(())
}

pub(super) fn read_rule(
    parents: &mut Parents,
    line: &str,
    place: &Place,
    problems: &mut Problems,
) -> Result<(), String> {
    let pairs = pairs_as_written(line)?;
    let conditions = condition::parse_all(&pairs, ACTIONS)?;
    let get =
        |wanted: &str| pairs.iter().rfind(|(key, value)| key == wanted && !value.is_empty()).map(|(_, value)| *value);
    let mut group = Group::new(place);
    group.policy = parse_choice("round_robin", get("round_robin").unwrap_or("false"), POLICIES)?;
    let mode = parse_choice("secondary_mode", get("secondary_mode").unwrap_or("1"), SECONDARY_MODES);
    group.ring_mode = problems.ignore(place, mode).unwrap_or(RingMode::SecondaryFirst);
    let hash_key = parse_choice("qstring", get("qstring").unwrap_or("consider"), QUERIES);
    group.hash_key = problems.ignore(place, hash_key).unwrap_or(HashKey::SelectionUrlOrPathAndQuery);
    group.hashing = parents.hashing;
    for (key, text) in Hashing::KEYS.into_iter().filter_map(|key| Some((key, get(key)?))) {
        problems.ignore(place, group.hashing.set(key, text));
    }
    group.parent_is_proxy = get("parent_is_proxy").map_or(Ok(true), parse_switch)?;
    group.ignore_self_detect =
        problems.ignore(place, get("ignore_self_detect").map_or(Ok(false), parse_switch)) == Some(true);
    group.host_override = get("host_override").map_or(Ok(false), parse_switch)?;
    group.go_direct = get("go_direct").map_or(Ok(true), parse_switch)?;
    match get("parent").or(get("primary_parent")) {
        Some(list) => {
            group.rings.push(parse_ring(parents, list)?);
            group.go_direct &= group.parent_is_proxy;
        }
        None if group.go_direct && pairs.iter().all(|(key, _)| !key.ends_with("parent")) => {}
        None => return Err("a rule needs parent=, or else go_direct=true".into()),
    }
    match get("secondary_parent") {
        Some(list) if group.policy == Policy::ConsistentHash => group.rings.push(parse_ring(parents, list)?),
        Some(_) => problems.warn(place, "secondary_parent has no effect without round_robin=consistent_hash"),
        None => {}
    }
    let wanted = get("parent_retry").map_or(Ok([false; 2]), |kind| parse_choice("parent_retry", kind, RETRIES))?;
    let retries = [&mut group.simple_retry, &mut group.unavailable_retry].into_iter().zip(wanted);
    for ((retry, is_wanted), (statuses, limit, usual)) in retries.zip(RETRY_KEYS) {
        if is_wanted {
            let listed = get(statuses).unwrap_or(usual).split([',', ' ']).filter(|status| !status.is_empty());
            let statuses = listed.filter_map(|status| problems.ignore(place, parse_status(status))).collect();
            *retry = Retry { statuses, limit: get(limit).map_or(Ok(1), parse_retries)? };
        } else if let Some(key) = [statuses, limit].into_iter().find(|key| get(key).is_some()) {
            problems.warn(place, format!("{key} has no effect unless parent_retry asks for that kind of retry"));
        }
    }
    if let Some(cause) = condition::flaw(&conditions) {
        problems.add(if group.go_direct { Severity::Warning } else { Severity::Error }, place, cause);
    }
    if !group.go_direct {
        check_ban_on_going_direct(parents, &conditions)?;
    }
    let group = parents.add_group(group);
    if parents.undecided.is_none() && conditions.iter().any(Condition::may_give_up) {
        parents.undecided = Some(parents.add_group(Group { go_direct: false, ..Group::new(place) }));
    }
    parents.rules.push((conditions, group));
    Ok(())
}

/// A rule that forbids going direct must not lie behind one that allows it for all the same requests.
fn check_ban_on_going_direct(parents: &Parents, conditions: &[Condition]) -> Result<(), String> {
    let first = parents.rules.iter().find(|(earlier, _)| condition::covers(earlier, conditions));
    match first.map(|(_, group)| &parents.groups()[*group]).filter(|group| group.go_direct) {
        Some(group) => {
            Err(format!("this rule never applies: {} matches first and goes direct; move it above", group.place))
        }
        None => Ok(()),
    }
}

/// A list of `host:port[|weight][&name]`.
fn parse_ring(parents: &mut Parents, list: &str) -> Result<Vec<Member>, String> {
    let member = |item: &str| {
        let (item, name) = item.split_once('&').map_or((item, None), |(item, name)| (item, Some(name)));
        let (server, weight) = item.split_once('|').unwrap_or((item, "1"));
        let parts = server.rsplit_once(':').filter(|(host, _)| !host.is_empty() && !server.ends_with(']'));
        let (host, port) = parts.ok_or_else(|| format!("expected a parent as host:port, not {}", quoted(server)))?;
        check_host(host)?;
        let position = parents.add_host(Scheme::Http, host, parse_port(port)?);
        Ok(Member::new(position, parse_weight(weight)?, name.filter(|name| !name.is_empty()).unwrap_or(host)))
    };
    let items = list.split([',', ';', ' ', '\t']).filter(|item| !item.is_empty());
    finish_ring(items.map(member).collect::<Result<_, String>>()?)
}
