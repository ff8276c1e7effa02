//! A group of parents, and the order in which a request tries them.

use std::net::IpAddr;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::problem::{Place, quoted};
use crate::url::split_query;

/// Every member of a ring is scored for every request.
pub(super) const MOST_MEMBERS: usize = 1024;

/// The parents of one rule or strategy. A group without parents sends its requests straight to their origins.
#[derive(Clone, Debug)]
pub struct Group {
    /// Whether a request goes to its origin when no parent can take it. Never true for parents that are origins.
    pub go_direct: bool,
    /// Whether parents get whole URLs, as proxies, rather than paths, as origins.
    pub parent_is_proxy: bool,
    /// Whether a parent is used even if it is this machine.
    pub ignore_self_detect: bool,
    /// Whether a parent gets its own name in `Host` and in the TLS handshake.
    pub host_override: bool,
    /// Responses after which the next parent is tried.
    pub simple_retry: Retry,
    /// Responses after which the parent is marked down, and the next is tried.
    pub unavailable_retry: Retry,
    pub place: Place,
    pub(super) peers_get_client_url: bool,
    pub(super) rings: Vec<Vec<Member>>,
    pub(super) policy: Policy,
    pub(super) ring_mode: RingMode,
    pub(super) hash_key: HashKey,
    pub(super) caches_from_peers: bool,
}

/// Statuses that make a request try another parent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Retry {
    pub statuses: Vec<u16>,
    /// How often one request may be retried for them.
    pub limit: u32,
}

/// Which of a group's two lists a status is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatusRetry {
    Simple,
    Unavailable,
}

/// What the order of parents can depend on. The URL is the one that remapping produced.
#[derive(Clone, Copy, Debug)]
pub struct Choice<'a> {
    pub host: &'a [u8],
    pub port: u16,
    pub path_and_query: &'a [u8],
    pub cache_key: &'a [u8],
    pub client: IpAddr,
    /// A count of the group's requests.
    pub turn: u64,
    /// The position in [`Parents::hosts`](super::Parents::hosts) of the parent that last served the group. Any
    /// number that is not one of the group's parents stands for its first.
    pub latched: usize,
}

#[derive(Clone, Debug)]
pub(super) struct Member {
    pub host: usize,
    weight: f64,
    /// The hash of its name.
    seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Policy {
    FirstLive,
    ByClient,
    Strict,
    Latched,
    ConsistentHash,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RingMode {
    /// Each ring to its end.
    Exhaust,
    /// The best of each ring, then the second best of each.
    Alternate,
    /// The best of the first ring, the other rings, then the rest of the first.
    SecondaryFirst,
    /// The best of the first ring unless it is `own`, then the second ring.
    Peering { own: usize },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum HashKey {
    Host,
    Path,
    PathAndQuery,
    CacheKey,
    Url,
}

impl Group {
    /// Whether it has no parents.
    pub fn is_empty(&self) -> bool {
        self.rings.iter().all(Vec::is_empty)
    }

    /// Positions in [`Parents::hosts`](super::Parents::hosts), best first and each once. The caller skips those
    /// that are down, which moves no request that another parent had.
    pub fn candidates(&self, choice: &Choice) -> impl Iterator<Item = usize> + use<> {
        let key = self.hash_key.hash(choice);
        let mut places = Vec::with_capacity(self.rings.iter().map(Vec::len).sum());
        for (number, ring) in self.rings.iter().enumerate() {
            let (first, start) = (places.len(), self.start(ring, choice));
            places.extend(ring.iter().enumerate().map(|(at, member)| match self.policy {
                // The bits of a float that is not negative sort as the float does.
                Policy::ConsistentHash => ((0, member.distance(key).to_bits()), member.host),
                _ => ((0, ((at + ring.len() - start) % ring.len()) as u64), member.host),
            }));
            places[first..].sort_by_key(|(order, _)| *order);
            for (rank, (order, _)) in places[first..].iter_mut().enumerate() {
                *order = match self.ring_mode {
                    RingMode::Alternate => (rank, number as u64),
                    RingMode::SecondaryFirst if number == 0 && rank > 0 => (self.rings.len(), rank as u64),
                    _ => (number, rank as u64),
                };
            }
            if let (RingMode::Peering { own }, 0) = (self.ring_mode, number) {
                places.truncate(usize::from(places.first().is_some_and(|(_, host)| *host != own)));
            }
        }
        places.sort_unstable();
        let is_new = move |at: usize| {
            let host = places.get(at)?.1;
            Some(places[..at].iter().all(|(_, earlier)| *earlier != host).then_some(host))
        };
        (0..).map_while(is_new).flatten()
    }

    /// The list that a parent's status is in. The simple one wins if it is in both.
    pub fn retry_for(&self, status: u16) -> Option<StatusRetry> {
        let lists = [(&self.simple_retry, StatusRetry::Simple), (&self.unavailable_retry, StatusRetry::Unavailable)];
        lists.into_iter().find(|(retry, _)| retry.statuses.contains(&status)).map(|(_, kind)| kind)
    }

    /// Whether a response from this parent may be stored, which `cache_peer_result` can forbid for peers.
    pub fn may_store_from(&self, host: usize) -> bool {
        self.caches_from_peers || !self.rings.iter().take(1).flatten().any(|member| member.host == host)
    }

    /// Whether this parent gets the URL that the client asked for, which `use_pristine` asks for peers.
    pub fn sends_client_url_to(&self, host: usize) -> bool {
        self.peers_get_client_url && self.rings.iter().take(1).flatten().any(|member| member.host == host)
    }

    pub(super) fn new(place: &Place) -> Group {
        Group {
            go_direct: true,
            parent_is_proxy: true,
            ignore_self_detect: false,
            host_override: false,
            peers_get_client_url: false,
            simple_retry: Retry::default(),
            unavailable_retry: Retry::default(),
            place: place.clone(),
            rings: Vec::new(),
            policy: Policy::FirstLive,
            ring_mode: RingMode::Exhaust,
            hash_key: HashKey::Path,
            caches_from_peers: true,
        }
    }

    /// Where in a ring a policy that goes round it starts.
    fn start(&self, ring: &[Member], choice: &Choice) -> usize {
        let count = match (self.policy, choice.client.to_canonical()) {
            (Policy::FirstLive | Policy::ConsistentHash, _) => 0,
            (Policy::Strict, _) => choice.turn,
            (Policy::ByClient, IpAddr::V4(client)) => client.to_bits().into(),
            (Policy::ByClient, IpAddr::V6(client)) => xxh3_64(&client.octets()),
            (Policy::Latched, _) => ring.iter().position(|member| member.host == choice.latched).unwrap_or(0) as u64,
        };
        count.checked_rem(ring.len() as u64).unwrap_or(0) as usize
    }
}

impl Member {
    pub fn new(host: usize, weight: f64, name: &str) -> Member {
        Member { host, weight, seed: xxh3_64(name.as_bytes()) }
    }

    /// Weighted rendezvous hashing: of exponential draws, each is the least in proportion to its rate. The logarithm
    /// is `libm`'s, which gives the same bits on every machine.
    fn distance(&self, key: u64) -> f64 {
        let draw = xxh3_64_with_seed(&key.to_le_bytes(), self.seed) >> 12;
        -libm::log((draw as f64 + 0.5) / (1u64 << 52) as f64) / self.weight
    }
}

impl HashKey {
    fn hash(self, choice: &Choice) -> u64 {
        let (path, query) = split_query(choice.path_and_query);
        match self {
            HashKey::Host => xxh3_64(choice.host),
            HashKey::Path => xxh3_64(path),
            HashKey::PathAndQuery => xxh3_64_with_seed(query, xxh3_64(path)),
            HashKey::CacheKey => xxh3_64(choice.cache_key),
            HashKey::Url => {
                xxh3_64_with_seed(query, xxh3_64_with_seed(path, xxh3_64_with_seed(choice.host, choice.port.into())))
            }
        }
    }
}

/// Gives members that share a name, such as two ports of one host, different places in the hash.
pub(super) fn finish_ring(mut ring: Vec<Member>) -> Result<Vec<Member>, String> {
    if ring.is_empty() || ring.len() > MOST_MEMBERS {
        return Err(format!("a list must have from 1 to {MOST_MEMBERS} parents"));
    }
    for at in 1..ring.len() {
        while ring[..at].iter().any(|earlier| earlier.seed == ring[at].seed) {
            ring[at].seed = ring[at].seed.wrapping_add(0x9e37_79b9_7f4a_7c15);
        }
    }
    Ok(ring)
}

pub(super) fn parse_weight(text: &str) -> Result<f64, String> {
    let weight = text.parse().ok().filter(|weight: &f64| weight.is_finite() && weight.is_sign_positive());
    weight.ok_or_else(|| format!("{} is not a weight such as 1.5", quoted(text)))
}

pub(super) fn parse_status(text: &str) -> Result<u16, String> {
    let status = text.trim().parse().ok().filter(|status| (300..600).contains(status));
    status.ok_or_else(|| format!("{} is not a status from 300 to 599", quoted(text)))
}

pub(super) fn parse_retries(text: &str) -> Result<u32, String> {
    text.parse::<u8>().map(u32::from).map_err(|_| format!("{} is not a number of retries from 0 to 255", quoted(text)))
}
