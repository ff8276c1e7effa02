//! Filters: which clients and methods a rule serves.

use std::net::IpAddr;
use std::sync::Arc;

use super::builder::Context;
use crate::address::Range;
use crate::problem::{quoted, unknown};
use crate::records::choices::FilterPolicy;
use crate::text::{parse_method, parse_switch};

pub(super) const KEYS: [&str; 6] = ["action", "method", "src_ip", "src_ip_category", "in_ip", "internal"];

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
#[derive(Debug, Default)]
pub(super) struct Filter {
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

#[derive(Debug)]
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
            "internal" => self.internal = value.is_empty() || parse_switch(value)?,
            _ if value.is_empty() => return Err(format!("{key} has no value")),
            "action" => (self.denies, self.only_adds) = parse_action(value, policy)?,
            "method" => self.methods.push(parse_method(value)?),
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
