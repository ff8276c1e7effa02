//! Reads `strategies.yaml`, with the files that it includes.

use std::fs;
use std::path::Path;

use super::Parents;
use super::circle::Hashing;
use super::group::{Group, HashKey, HashUrl, Member, Policy, Retry, RingMode};
use super::group::{finish_ring, parse_retries, parse_status, parse_weight};
use crate::problem::{Place, Problems, quoted};
use crate::text::{Source, parse_choice, parse_switch};
use crate::url::{Scheme, check_host, parse_port};
use crate::yaml::{self, Fields, Node};

const MOST_FILES: usize = 1000;
const DEEPEST_INCLUDE: usize = 16;
const MOST_RINGS: usize = 5;
/// No peer has this machine's name. It is then known by its addresses, as any parent is.
const NO_PEER: usize = usize::MAX;

const KEYS: &[&str] = &[
    "strategy",
    "policy",
    "hash_key",
    "hash_url",
    "hash_algorithm",
    "hash_seed0",
    "hash_seed1",
    "hash_replicas",
    "go_direct",
    "parent_is_proxy",
    "cache_peer_result",
    "ignore_self_detect",
    "host_override",
    "use_pristine",
    "scheme",
    "groups",
    "failover",
];

const FAILOVER_KEYS: &[&str] = &[
    "max_simple_retries",
    "max_unavailable_retries",
    "ring_mode",
    "response_codes",
    "markdown_codes",
    "health_check",
    "self",
];

const POLICIES: &[(&str, Policy)] = &[
    ("rr_ip", Policy::ByClient),
    ("rr_strict", Policy::Strict),
    ("first_live", Policy::FirstLive),
    ("latched", Policy::Latched),
    ("consistent_hash", Policy::ConsistentHash),
];

/// A request never has a fragment.
const HASH_KEYS: &[(&str, HashKey)] = &[
    ("hostname", HashKey::Host),
    ("path", HashKey::Path),
    ("path+query", HashKey::PathAndQuery),
    ("path+fragment", HashKey::Path),
    ("cache_key", HashKey::SelectionUrlOrPath),
    ("url", HashKey::Url),
];

const HASH_URLS: &[(&str, HashUrl)] =
    &[("request", HashUrl::Request), ("cache", HashUrl::CacheKey), ("parent", HashUrl::Selection)];

/// Peering has no mode until it is known which peer this machine is.
const RING_MODES: &[(&str, Option<RingMode>)] =
    &[("exhaust_ring", Some(RingMode::Exhaust)), ("alternate_ring", Some(RingMode::Alternate)), ("peering_ring", None)];

pub(super) fn join(folder: &Path, name: &str, problems: &mut Problems) -> Option<Source> {
    let mut sources = Vec::new();
    if folder.join(name).is_dir() {
        let names = problems.check(&Place::outside_files(name), Source::names_in(folder, name)).unwrap_or_default();
        let names = names.iter().filter(|name| name.ends_with(".yaml"));
        sources.extend(names.filter_map(|name| Source::read(folder, name, problems)));
    } else {
        gather(Source::read(folder, name, problems)?, folder, &mut vec![name.into()], 0, &mut sources, problems);
    }
    Some(Source::join(name, sources))
}

pub(super) fn read(parents: &mut Parents, source: &Source, problems: &mut Problems) {
    let Some(root) = yaml::parse(source, problems) else { return };
    let list =
        root.tolerant_fields(&["hosts", "groups", "strategies"], &[], problems).and_then(|it| it.get("strategies"));
    for node in list.map(Node::items).unwrap_or_default() {
        let name = node.to_json()["strategy"].as_str().unwrap_or_default().to_owned();
        if let Some(twin) = parents.strategies.get(&name) {
            let twin = &parents.groups[*twin].place;
            problems
                .warn(&node.place, format!("this strategy is skipped: {} is already defined at {twin}", quoted(&name)));
            continue;
        }
        match problems.attempt(|problems| read_strategy(parents, node, problems)) {
            Ok(Some((name, group))) => {
                let position = parents.add_group(group);
                parents.strategies.insert(name, position);
            }
            Ok(None) => {}
            Err(fault) => drop(parents.unusable.insert(name, fault)),
        }
    }
}

/// Lists the files that `source` includes, each once, and then `source`.
fn gather(
    source: Source,
    folder: &Path,
    seen: &mut Vec<String>,
    depth: usize,
    sources: &mut Vec<Source>,
    problems: &mut Problems,
) {
    for (at, line) in source.text.lines().enumerate() {
        let mut words = line.split_whitespace();
        let (Some("#include"), Some(name)) = (words.next(), words.next()) else { continue };
        // The line looks like a comment, so its characters have not been checked.
        if name.contains(|it: char| it.is_control() || it == char::REPLACEMENT_CHARACTER) {
            problems.error(&source.place(at + 1), format!("{} is not a file's name in UTF-8", quoted(name)));
        } else if seen.len() > MOST_FILES || depth == DEEPEST_INCLUDE {
            let cause = format!("more than {MOST_FILES} files, or {DEEPEST_INCLUDE} levels of them, are included");
            problems.error(&source.place(at + 1), cause);
        } else if !seen.iter().any(|earlier| earlier == name) {
            seen.push(name.into());
            match Source::read(folder, name, problems) {
                Some(included) => gather(included, folder, seen, depth + 1, sources, problems),
                None => problems.error(&source.place(at + 1), format!("{} does not exist", quoted(name))),
            }
        } else if !sources.iter().any(|finished| *finished.place(0).file == *name) {
            problems.warn(&source.place(at + 1), format!("{} includes itself, and is read only once", quoted(name)));
        }
    }
    sources.push(source);
}

fn read_strategy(parents: &mut Parents, node: &Node, problems: &mut Problems) -> Option<(String, Group)> {
    let fields = node.tolerant_fields(KEYS, &["go_direct", "parent_is_proxy", "scheme", "groups"], problems)?;
    let name = fields.required("strategy", problems)?.text(problems)?;
    let mut group = Group::new(&node.place);
    let mut switch = |key, usual| fields.parse(key, parse_switch, problems).unwrap_or(usual);
    group.parent_is_proxy = switch("parent_is_proxy", true);
    group.go_direct = switch("go_direct", true) && group.parent_is_proxy;
    group.ignore_self_detect = switch("ignore_self_detect", false);
    group.host_override = switch("host_override", false);
    group.peers_get_client_url = switch("use_pristine", false);
    let caches_from_peers = switch("cache_peer_result", true);
    group.policy =
        fields.required("policy", problems)?.parse(|text| parse_choice("policy", text, POLICIES), problems)?;
    group.hash_key = fields
        .parse_or_warn("hash_key", |text| parse_choice("hash_key", text, HASH_KEYS), problems)
        .unwrap_or(HashKey::Path);
    let hash_url = fields.parse_or_warn("hash_url", |text| parse_choice("hash_url", text, HASH_URLS), problems);
    group.hash_url = hash_url.unwrap_or(HashUrl::Request);
    for key in Hashing::KEYS {
        let Some(node) = fields.get(key) else { continue };
        if let Some(text) = node.text(problems) {
            problems.ignore(&node.place, group.hashing.set(key, text));
        }
    }
    let scheme = fields.parse("scheme", Scheme::parse, problems);
    let rings: Vec<_> =
        fields.get("groups").into_iter().flat_map(Node::items).filter(|it| !it.items().is_empty()).collect();
    if rings.is_empty() {
        let effect = if group.go_direct { "go straight to their origins" } else { "fail" };
        problems.warn(&node.place, format!("{} has no hosts, so requests that use it {effect}", quoted(name)));
    } else if let Some(excess) = rings.get(MOST_RINGS) {
        problems.warn(&excess.place, format!("only the first {MOST_RINGS} groups of a strategy are used"));
    }
    for ring in rings.into_iter().take(MOST_RINGS) {
        let members: Vec<_> = ring.items().iter().map(|host| read_member(parents, host, scheme, problems)).collect();
        let (members, portless): (Vec<_>, Vec<_>) =
            members.into_iter().collect::<Option<Vec<_>>>()?.into_iter().partition(Result::is_ok);
        // Traffic Server fails to connect to such a host, and goes on to the next.
        for (place, cause) in portless.into_iter().filter_map(Result::err) {
            if members.is_empty() {
                problems.error(&place, cause);
                return None;
            }
            problems.warn(&place, format!("a host is left out: {cause}"));
        }
        group.rings.push(problems.check(&ring.place, finish_ring(members.into_iter().flatten().collect()))?);
    }
    group.ring_mode = RingMode::Alternate;
    if let Some(failover) = fields.get("failover").filter(|failover| !failover.is_blank()) {
        read_failover(parents, &mut group, &failover.tolerant_fields(FAILOVER_KEYS, &[], problems)?, problems);
    }
    if let RingMode::Peering { own } = group.ring_mode {
        // This machine is never among the candidates, and its peers may well share its addresses.
        (group.caches_from_peers, group.ignore_self_detect) = (caches_from_peers, own != NO_PEER);
    } else if !caches_from_peers {
        problems.warn(&node.place, "cache_peer_result has no effect without peering_ring");
    }
    if !matches!(group.ring_mode, RingMode::Peering { .. }) && std::mem::take(&mut group.peers_get_client_url) {
        problems.warn(&node.place, "use_pristine has no effect without peering_ring");
    }
    Some((name.into(), group))
}

/// The error within is for a host that has no port for `scheme`.
fn read_member(
    parents: &mut Parents,
    node: &Node,
    scheme: Option<Scheme>,
    problems: &mut Problems,
) -> Option<Result<Member, (Place, String)>> {
    let fields = node.tolerant_fields(&["host", "protocol", "weight", "hash_string", "healthcheck"], &[], problems)?;
    let bracketed = |host: &str| {
        let host = if host.contains(':') && !host.starts_with('[') { format!("[{host}]") } else { host.to_owned() };
        check_host(&host).map(|()| host.to_ascii_lowercase())
    };
    let host = fields.required("host", problems)?.parse(bracketed, problems)?;
    let mut ports = Vec::new();
    for protocol in fields.required("protocol", problems)?.items() {
        let protocol = protocol.tolerant_fields(&["scheme", "port", "health_check_url"], &["scheme"], problems)?;
        let port = protocol.required("port", problems)?.parse(parse_port, problems)?;
        match protocol.parse_or_warn("scheme", Scheme::parse, problems) {
            None if protocol.get("scheme").is_some() => {}
            scheme => ports.push((scheme, port)),
        }
    }
    let only = ports.first().filter(|(listed, _)| ports.len() == 1 && (listed.is_none() || scheme.is_none()));
    let port =
        ports.iter().find(|(listed, _)| *listed == scheme).or(only).map(|(_, port)| *port).ok_or_else(
            || match scheme {
                Some(scheme) => {
                    format!("{host} has no port for {}, the scheme of a strategy that uses it", scheme.as_str())
                }
                None => format!("{host} has no port without a scheme, and a strategy that uses it names no scheme"),
            },
        );
    let position = match port {
        Ok(port) => parents.add_host(scheme.unwrap_or(Scheme::Http), &host, port),
        Err(cause) => return Some(Err((node.place.clone(), cause))),
    };
    let weight = fields.parse("weight", parse_weight, problems).unwrap_or(1.0);
    let name = fields.get("hash_string").filter(|name| !name.is_blank()).or(fields.get("host"))?;
    Some(Ok(Member::new(position, weight, name.text(problems)?)))
}

fn read_failover(parents: &Parents, group: &mut Group, fields: &Fields, problems: &mut Problems) {
    let mut retry = |statuses, limit| {
        let statuses = fields.get(statuses).map(Node::items).unwrap_or_default();
        let status = |status: &Node| problems.leniently(true, |problems| status.parse(parse_status, problems));
        let statuses = statuses.iter().filter_map(status).collect();
        Retry { statuses, limit: fields.parse_or_warn(limit, parse_retries, problems).unwrap_or(1) }
    };
    group.simple_retry = retry("response_codes", "max_simple_retries");
    group.unavailable_retry = retry("markdown_codes", "max_unavailable_retries");
    for check in fields.get("health_check").map(Node::items).unwrap_or_default() {
        // Failed requests always mark a parent down, and an outside checker always may.
        let kind = |text: &str| parse_choice("health check", text, &[("passive", ()), ("active", ())]);
        problems.leniently(true, |problems| check.parse(kind, problems));
    }
    let own_name = fields.get("self").and_then(|name| name.text(problems));
    let mode = match fields.parse_or_warn("ring_mode", |text| parse_choice("ring_mode", text, RING_MODES), problems) {
        Some(None) => problems.check(&group.place, peering(parents, group, own_name)),
        mode => mode.flatten(),
    };
    group.ring_mode = mode.unwrap_or(group.ring_mode);
}

fn peering(parents: &Parents, group: &Group, own_name: Option<&str>) -> Result<RingMode, String> {
    let peers = match &group.rings[..] {
        _ if group.policy != Policy::ConsistentHash => return Err("peering_ring needs consistent_hash".into()),
        [peers, _] => peers,
        [peers] if group.go_direct => peers,
        _ => return Err("peering_ring needs a group of peers, and then either one more group or go_direct".into()),
    };
    let machine = || fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim().to_owned();
    let name = own_name.map_or_else(machine, str::to_owned);
    let own = peers.iter().find(|peer| parents.hosts[peer.host].host.eq_ignore_ascii_case(&name));
    if own.is_none() && own_name.is_none() {
        return Ok(RingMode::Peering { own: NO_PEER });
    }
    let own = own.ok_or_else(|| format!("no peer is named {}; say which is this machine with self", quoted(&name)))?;
    Ok(RingMode::Peering { own: own.host })
}
