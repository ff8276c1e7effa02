//! Filters: which clients and methods a rule serves.

use std::net::IpAddr;
use std::sync::Arc;

use crate::access::Categories;
use crate::address::Range;
use crate::problem::{quoted, unknown};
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

/// A request matches if it meets one entry of each list that is not empty. An allowing filter passes only what
/// matches, and a denying one only what does not.
#[derive(Debug, Default)]
pub(super) struct Filter {
    denies: bool,
    methods: Vec<Box<str>>,
    clients: Vec<Addresses>,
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
    pub fn passes(&self, query: &FilterQuery) -> bool {
        let among = |list: &[Addresses], address| list.is_empty() || list.iter().any(|entry| entry.contains(address));
        let is_method = |method: &str| method.as_bytes().eq_ignore_ascii_case(query.method);
        let matches = !self.internal
            && (self.methods.is_empty() || self.methods.iter().any(|method| is_method(method)))
            && among(&self.clients, query.client)
            && among(&self.local, query.local);
        matches != self.denies
    }

    /// Adds the setting with one of the [`KEYS`]. A tilde before addresses stands for all the others.
    pub fn set(&mut self, key: &str, value: &str, categories: &Categories) -> Result<(), String> {
        let (inverted, addresses) = value.strip_prefix('~').map_or((false, value), |rest| (true, rest));
        match key {
            "internal" => self.internal = value.is_empty() || parse_switch(value)?,
            _ if value.is_empty() => return Err(format!("{key} has no value")),
            "action" => self.denies = parse_denies(value)?,
            "method" => self.methods.push(parse_method(value)?),
            "src_ip" => self.clients.push(Addresses { ranges: parse_ranges(addresses)?, inverted }),
            "in_ip" => self.local.push(Addresses { ranges: parse_ranges(addresses)?, inverted }),
            "src_ip_category" => self.clients.push(Addresses { ranges: categories.get(addresses)?.clone(), inverted }),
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

fn parse_denies(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "allow" | "enable" | "on" | "1" => Ok(false),
        "deny" | "add_deny" | "disable" | "off" | "0" => Ok(true),
        "add_allow" | "set_allow" | "set_deny" => Err(format!(
            "{} is not implemented: a filter cannot overrule ip_allow.yaml; use allow or deny",
            quoted(text)
        )),
        _ => Err(unknown("action", text, &["allow", "deny"])),
    }
}
