//! Filters: which clients and methods a rule serves.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use super::builder::Context;
use super::rule::Rule;
use crate::address::{Range, step};
use crate::method;
use crate::problem::{Place, Problems, Severity, quoted, unknown};
use crate::records::choices::FilterPolicy;
use crate::text::parse_switch;

pub(super) const KEYS: [&str; 6] = ["action", "method", "src_ip", "src_ip_category", "in_ip", "internal"];
/// Two rules' filters are compared only if that takes no more tests of a range than this.
const MOST_COMPARISON_STEPS: usize = 1 << 20;

/// What filters can ask about a client's request.
#[derive(Clone, Copy, Debug)]
pub struct FilterQuery<'a> {
    pub client: IpAddr,
    /// The address that the client connected to. It is read only if
    /// [`Remap::needs_addresses`](super::Remap::needs_addresses).
    pub local: IpAddr,
    pub method: &'a [u8],
}

/// A request matches if it meets one entry of each list that is not empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Filter {
    has_action: bool,
    denies: bool,
    /// Whether it leaves the methods that it does not list to others.
    only_adds: bool,
    methods: Vec<Box<str>>,
    clients: Vec<Addresses>,
    categories: Vec<Addresses>,
    pub local: Vec<Addresses>,
    /// It matches only requests that the proxy makes itself, which no client's request is.
    internal: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Addresses {
    ranges: Arc<[Range]>,
    inverted: bool,
}

impl Filter {
    /// An allowing filter passes only what matches, and a denying one only what does not.
    pub fn passes(&self, query: &FilterQuery) -> bool {
        (self.covers(query) && self.lists(query.method)) != self.denies
    }

    /// Whether it allows the request, if it is the first to be asked; nothing if it leaves that to the next.
    pub fn decide(&self, query: &FilterQuery) -> Option<bool> {
        let is_listed = self.lists(query.method);
        (self.covers(query) && (is_listed || !self.only_adds)).then_some(is_listed != self.denies)
    }

    fn covers(&self, query: &FilterQuery) -> bool {
        let among = |list: &[Addresses], address| list.is_empty() || list.iter().any(|entry| entry.contains(address));
        !self.internal
            && among(&self.clients, query.client)
            && among(&self.categories, query.client)
            && among(&self.local, query.local)
    }

    fn lists(&self, method: &[u8]) -> bool {
        self.methods.is_empty() || self.methods.iter().any(|own| own.as_bytes().eq_ignore_ascii_case(method))
    }

    /// Adds the setting with one of the [`KEYS`]. A tilde before addresses stands for all the others.
    pub fn set(&mut self, key: &str, value: &str, context: Context) -> Result<(), String> {
        let policy = context.records.url_remap_acl_behavior_policy;
        let (inverted, addresses) = value.strip_prefix('~').map_or((false, value), |rest| (true, rest));
        match key {
            "internal" => self.internal = matches!(value, "" | "1") || parse_switch(value)?,
            _ if value.is_empty() => return Err(format!("{key} has no value")),
            "action" if self.has_action && parse_action(value, policy) != Ok((self.denies, self.only_adds)) => {
                return Err("a filter has one action; for a second, use .definefilter and .activatefilter".into());
            }
            "action" => ((self.denies, self.only_adds), self.has_action) = (parse_action(value, policy)?, true),
            "method" => self.methods.push(value.into()),
            "src_ip" => self.clients.push(Addresses { ranges: parse_ranges(addresses)?, inverted }),
            "in_ip" => self.local.push(Addresses { ranges: parse_ranges(addresses)?, inverted }),
            "src_ip_category" => {
                let list = if policy == FilterPolicy::FirstDecides { &mut self.categories } else { &mut self.clients };
                list.push(Addresses { ranges: context.categories.get(addresses)?.clone(), inverted });
            }
            _ => return Err(unknown("filter setting", key, &KEYS)),
        }
        Ok(())
    }

    /// Whether it only refuses more requests for lacking `value`, which is a method or stands for clients.
    pub fn only_closes_without(&self, value: &str, policy: FilterPolicy) -> bool {
        let has_others = match method::is_usual(value.trim_matches(',')) {
            true => !self.methods.is_empty(),
            false => !self.clients.is_empty() && !self.clients.iter().any(|it| it.inverted) && !value.contains('~'),
        };
        has_others && !self.denies && policy == FilterPolicy::AllMustPass
    }

    /// This filter with the settings of a second definition under its name.
    pub fn extended_by(&self, more: Filter) -> Result<Filter, String> {
        let mut all = self.clone();
        if more.has_action {
            if self.has_action && (self.denies, self.only_adds) != (more.denies, more.only_adds) {
                return Err("a filter of this name already has another action".into());
            }
            (all.has_action, all.denies, all.only_adds) = (true, more.denies, more.only_adds);
        }
        all.methods.extend(more.methods);
        all.clients.extend(more.clients);
        all.categories.extend(more.categories);
        all.local.extend(more.local);
        all.internal |= more.internal;
        Ok(all)
    }

    /// Reports settings that cannot mean what they seem to. It is an error if they would let requests pass.
    pub fn check(&self, policy: FilterPolicy, place: &Place, problems: &mut Problems) {
        let mut report = |opens: bool, cause: String| {
            problems.add(if opens { Severity::Error } else { Severity::Warning }, place, cause);
        };
        for cause in self.methods.iter().filter_map(|name| method::check_spelling(name).err()) {
            report(self.denies, cause);
        }
        if let [Addresses { ranges, inverted: false }] = &self.clients[..]
            && matches!(**ranges, [only] if only.last.is_unspecified())
        {
            report(self.denies, "no client has the address of all zeros; for every client, write @src_ip=all".into());
        }
        let matching_opens = !self.denies || policy == FilterPolicy::FirstDecides && !self.methods.is_empty();
        for list in [&self.clients, &self.categories, &self.local] {
            let mut negated = list.iter().filter(|entry| entry.inverted);
            let Some(first) = negated.next() else { continue };
            let listed = || list.iter().filter(|entry| !entry.inverted).flat_map(|entry| entry.ranges.iter().copied());
            if negated.any(|other| other != first) || spans(listed(), &first.ranges) {
                let cause = "ranges are alternatives, so the others match the addresses that ~ leaves out; give those \
                             addresses a filter of their own, with the opposite action and no ~";
                report(matching_opens, cause.into());
            } else if list.len() == 1 && first.ranges.iter().filter(|range| range.is_whole_family()).count() > 1 {
                report(self.denies, "~ before all addresses matches none".into());
            }
        }
    }
}

/// Whether the filters of `open` let a request pass that those of `guarded` refuse. Adds the work to `steps`.
pub(super) fn pass_more(open: &Rule, guarded: &Rule, steps: &mut usize) -> bool {
    let is_shared = |(wanted, own): (&Arc<Filter>, &Arc<Filter>)| Arc::ptr_eq(wanted, own) || wanted == own;
    let are_same =
        guarded.filters.len() == open.filters.len() && guarded.filters.iter().zip(&open.filters).all(is_shared);
    if guarded.filters.is_empty() || are_same {
        return false;
    }
    let filters: Vec<_> = open.filters.iter().chain(&guarded.filters).map(Arc::as_ref).collect();
    match any_request(&filters, steps, |query| open.allows(query) && !guarded.allows(query)) {
        Some(found) => found,
        None => guarded.filters.iter().any(|wanted| !open.filters.iter().any(|own| is_shared((wanted, own)))),
    }
}

/// Whether the rule's filters are known to let no request pass. Adds the work to `steps`.
pub(super) fn refuse_all(rule: &Rule, steps: &mut usize) -> bool {
    let filters: Vec<_> = rule.filters.iter().map(Arc::as_ref).collect();
    !filters.is_empty() && any_request(&filters, steps, |query| rule.allows(query)) == Some(false)
}

/// Whether `holds` for one of all the requests that `filters` can tell apart. Nothing if those are too many.
fn any_request(filters: &[&Filter], steps: &mut usize, holds: impl Fn(&FilterQuery) -> bool) -> Option<bool> {
    let clients = || filters.iter().flat_map(|filter| filter.clients.iter().chain(&filter.categories));
    let locals = || filters.iter().flat_map(|filter| &filter.local);
    let ranges: usize = clients().chain(locals()).map(|entry| entry.ranges.len()).sum();
    if ranges.saturating_mul(ranges) > MOST_COMPARISON_STEPS {
        return None;
    }
    let (clients, locals) = (edges(clients()), edges(locals()));
    let listed = filters.iter().flat_map(|filter| &filter.methods).map(|method| method.as_bytes());
    let methods: Vec<&[u8]> = listed.chain([&b""[..]]).collect();
    let work =
        [clients.len(), locals.len(), methods.len()].into_iter().fold(ranges + methods.len(), usize::saturating_mul);
    if work > MOST_COMPARISON_STEPS {
        return None;
    }
    *steps += work;
    let mut ends = clients.iter().flat_map(|client| locals.iter().map(move |local| (*client, *local)));
    Some(ends.any(|(client, local)| methods.iter().any(|method| holds(&FilterQuery { client, local, method }))))
}

/// One address or more from each stretch that the entries' ranges divide all addresses into.
fn edges<'a>(entries: impl Iterator<Item = &'a Addresses>) -> Vec<IpAddr> {
    let edges = entries.flat_map(|entry| entry.ranges.iter()).flat_map(Range::edges);
    edges.chain([Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()]).collect()
}

/// Whether `ranges` together hold every address of `wanted`.
fn spans(ranges: impl Iterator<Item = Range>, wanted: &[Range]) -> bool {
    let mut ranges: Vec<_> = ranges.collect();
    ranges.sort_unstable_by_key(|range| range.first);
    ranges.dedup_by(|later, earlier| {
        let adjoins = later.first <= step(earlier.last, 1).unwrap_or(earlier.last);
        earlier.last = if adjoins { earlier.last.max(later.last) } else { earlier.last };
        adjoins
    });
    wanted.iter().all(|wanted| {
        let found = ranges.get(ranges.partition_point(|range| range.last < wanted.first));
        found.is_some_and(|range| range.first <= wanted.first && wanted.last <= range.last)
    })
}

impl Addresses {
    fn contains(&self, address: IpAddr) -> bool {
        self.ranges.iter().any(|range| range.contains(address)) != self.inverted
    }
}

fn parse_ranges(text: &str) -> Result<Arc<[Range]>, String> {
    let texts: &[&str] = if text.eq_ignore_ascii_case("all") { &["0/0", "::/0"] } else { &[text] };
    texts.iter().copied().map(Range::parse).collect()
}

/// Whether it denies, and whether it only adds.
fn parse_action(text: &str, policy: FilterPolicy) -> Result<(bool, bool), String> {
    match text.to_ascii_lowercase().as_str() {
        word @ ("allow" | "deny") if policy == FilterPolicy::FirstDecides => Err(format!(
            "{} is ambiguous with proxy.config.url_remap.acl_behavior_policy 1; use set_{word} or add_{word}",
            quoted(text)
        )),
        "allow" | "set_allow" | "enable" | "on" | "1" => Ok((false, false)),
        "deny" | "set_deny" | "disable" | "off" | "0" => Ok((true, false)),
        "add_allow" => Ok((false, true)),
        "add_deny" => Ok((true, true)),
        _ => Err(unknown("action", text, &["allow", "deny", "set_allow", "set_deny", "add_allow", "add_deny"])),
    }
}
