//! Which volumes may hold the objects of a host.

use std::collections::{BTreeMap, BTreeSet};

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64;

use crate::plan::{HostPattern, HostingRule};
use crate::span::header::{get_list, put_list};

const MAX_HOST_BYTES: usize = 255;

pub type Volumes = BTreeSet<u8>;

/// Maps host names to a `T`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Hosting<T> {
    hosts: BTreeMap<Vec<u8>, T>,
    domains: BTreeMap<Vec<u8>, T>,
    default: T,
}

impl<T> Hosting<T> {
    /// `host` has no port.
    #[inline]
    pub fn get(&self, host: &[u8]) -> &T {
        if self.hosts.is_empty() && self.domains.is_empty() {
            return &self.default;
        }
        let host = host.strip_suffix(b".").unwrap_or(host);
        let mut buffer = [0; MAX_HOST_BYTES];
        let Some(name) = buffer.get_mut(..host.len()) else { return &self.default };
        name.copy_from_slice(host);
        name.make_ascii_lowercase();
        self.hosts.get(&*name).unwrap_or_else(|| self.by_domain(name))
    }

    pub fn map<U>(&self, mut convert: impl FnMut(&T) -> U) -> Hosting<U> {
        let mut all =
            |names: &BTreeMap<Vec<u8>, T>| names.iter().map(|(name, to)| (name.clone(), convert(to))).collect();
        Hosting { hosts: all(&self.hosts), domains: all(&self.domains), default: convert(&self.default) }
    }

    /// The values here and in `other` for every group of hosts that the two can tell apart.
    pub fn side_by_side<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (&'a T, &'a T)> {
        let hosts = self.hosts.keys().chain(other.hosts.keys()).map(|host| (self.get(host), other.get(host)));
        let domains = self.domains.keys().chain(other.domains.keys());
        let domains = domains.map(|domain| (self.by_domain(domain), other.by_domain(domain)));
        hosts.chain(domains).chain([(&self.default, &other.default)])
    }

    /// The value for hosts that no rule names.
    pub fn for_others(&self) -> &T {
        &self.default
    }

    fn by_domain(&self, name: &[u8]) -> &T {
        let parents = (1..name.len()).filter(|&start| name[start - 1] == b'.').map(|start| &name[start..]);
        [name].into_iter().chain(parents).find_map(|domain| self.domains.get(domain)).unwrap_or(&self.default)
    }
}

impl Hosting<Volumes> {
    pub fn new(rules: &[HostingRule]) -> Self {
        let mut hosting = Self { default: (0..=u8::MAX).collect(), ..Self::default() };
        let normal = |name: &str| name.trim_matches('.').to_ascii_lowercase().into_bytes();
        // Of two rules for one name, the first wins.
        for rule in rules.iter().rev() {
            let volumes = rule.volumes.iter().copied().collect();
            match &rule.pattern {
                HostPattern::Host(name) => drop(hosting.hosts.insert(normal(name), volumes)),
                HostPattern::Domain(name) => drop(hosting.domains.insert(normal(name), volumes)),
                HostPattern::Default => hosting.default = volumes,
            }
        }
        hosting
    }

    /// Sends hosts whose volumes have no disk to the default volumes.
    pub fn with_fallback(&self, present: &Volumes) -> Self {
        self.map(|volumes| if volumes.is_disjoint(present) { &self.default } else { volumes }.clone())
    }

    /// A hash that tells one set of rules from another.
    pub fn fingerprint(&self) -> u64 {
        let mut encoded = Vec::new();
        self.encode(&mut encoded);
        xxh3_64(&encoded)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        for names in [&self.hosts, &self.domains] {
            put_list(out, &Vec::from_iter(names), |(name, volumes), out| {
                put_list(out, name, |&byte, out| out.put_u8(byte));
                put_volumes(volumes, out);
            });
        }
        put_volumes(&self.default, out);
    }

    pub fn decode(input: &mut &[u8]) -> Option<Self> {
        let mut names = || get_list(input, |input| Some((get_bytes(input)?, get_volumes(input)?)));
        let (hosts, domains) = (names()?.into_iter().collect(), names()?.into_iter().collect());
        Some(Self { hosts, domains, default: get_volumes(input)? })
    }
}

fn get_bytes(input: &mut &[u8]) -> Option<Vec<u8>> {
    get_list(input, |input| input.try_get_u8().ok())
}

fn put_volumes(volumes: &Volumes, out: &mut Vec<u8>) {
    let mut bits = [0u8; 32];
    volumes.iter().for_each(|volume| bits[usize::from(volume / 8)] |= 1 << (volume % 8));
    out.put_slice(&bits);
}

fn get_volumes(input: &mut &[u8]) -> Option<Volumes> {
    let mut bits = [0u8; 32];
    input.try_copy_to_slice(&mut bits).ok()?;
    Some((0..=u8::MAX).filter(|volume| bits[usize::from(volume / 8)] & (1 << (volume % 8)) != 0).collect())
}
