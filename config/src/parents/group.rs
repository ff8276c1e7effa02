//! A group of parents, and the order in which a request tries them.

use std::iter;
use std::net::IpAddr;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::circle::{Circle, Circles, Hashing};
use crate::problem::{Place, quoted};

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
    /// Which URL a [`Choice`] is to be made from.
    pub hash_url: HashUrl,
    pub place: Place,
    pub(super) peers_get_client_url: bool,
    pub(super) rings: Vec<Vec<Member>>,
    pub(super) policy: Policy,
    pub(super) ring_mode: RingMode,
    pub(super) hash_key: HashKey,
    pub(super) hashing: Hashing,
    pub(super) caches_from_peers: bool,
    /// One for each ring, if the policy is consistent hashing.
    pub(super) circles: Vec<Arc<Circle>>,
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
    /// The whole URL, with its port if that was written out.
    pub url: &'a [u8],
    pub path_and_query: &'a [u8],
    /// The URL that a plugin has set for choosing a parent.
    pub selection_url: Option<&'a [u8]>,
    pub client: IpAddr,
    /// A count of the group's requests.
    pub turn: u64,
    /// The position in [`Parents::hosts`](super::Parents::hosts) of the parent that last served the group. Any
    /// number that is not one of the group's parents stands for its first.
    pub latched: usize,
}

/// The URL whose parts are hashed. A request that lacks it goes by its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HashUrl {
    Request,
    CacheKey,
    /// The URL that a plugin has set for choosing a parent.
    Selection,
}

/// What is known of a parent before it is tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Up,
    /// Marked down by its failures.
    Failed,
    /// Marked down by the operator.
    TakenDown,
}

#[derive(Clone, Debug)]
pub(super) struct Member {
    pub host: usize,
    weight: f32,
    /// What is hashed, as it was written.
    name: Box<str>,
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
    /// One step in each ring in turn.
    Alternate,
    /// The best of the first ring, the other rings, then the rest of the first.
    SecondaryFirst,
    /// Like `SecondaryFirst` if the operator has taken the best parent down, and otherwise like `Exhaust`.
    SecondaryIfTakenDown,
    /// The best of the first ring unless it is `own`, then the second ring.
    Peering { own: usize },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum HashKey {
    Host,
    Path,
    PathAndQuery,
    /// The URL that a plugin has set, or else the path.
    SelectionUrlOrPath,
    SelectionUrlOrPathAndQuery,
    Url,
}

/// Positions in [`Parents::hosts`](super::Parents::hosts), which may repeat.
type Walk<'a> = Box<dyn Iterator<Item = usize> + 'a>;

impl Group {
    /// Whether it has no parents.
    pub fn is_empty(&self) -> bool {
        self.rings.iter().all(Vec::is_empty)
    }

    /// The [`candidates_given`](Self::candidates_given) that all parents are up.
    pub fn candidates<'a>(&'a self, choice: &Choice) -> impl Iterator<Item = usize> + use<'a> {
        self.candidates_given(choice, &|_| Standing::Up)
    }

    /// Positions in [`Parents::hosts`](super::Parents::hosts), best first and each once. The caller skips those
    /// that are down, which moves no request that another parent had.
    pub fn candidates_given<'a>(
        &'a self,
        choice: &Choice,
        standing: &dyn Fn(usize) -> Standing,
    ) -> impl Iterator<Item = usize> + use<'a> {
        let hash = if self.circles.is_empty() { 0 } else { self.hash_key.hash(self.hashing, choice) };
        let mut rings: Vec<_> = (0..self.rings.len()).map(|number| self.walk(number, hash, choice)).collect();
        let mut best = None;
        match (self.ring_mode, rings.first_mut()) {
            (RingMode::SecondaryFirst | RingMode::SecondaryIfTakenDown, Some(first)) => {
                best = first.next();
                let is_taken_down = best.is_some_and(|host| standing(host) == Standing::TakenDown);
                if is_taken_down || self.ring_mode == RingMode::SecondaryFirst {
                    rings.rotate_left(1);
                }
            }
            (RingMode::Peering { own }, Some(peers)) => {
                best = peers.find(|&peer| peer == own || standing(peer) == Standing::Up).filter(|&peer| peer != own);
                drop(rings.remove(0));
            }
            _ => {}
        }
        let rest =
            if self.ring_mode == RingMode::Alternate { in_turns(rings) } else { Box::new(rings.into_iter().flatten()) };
        let mut seen = Vec::new();
        best.into_iter().chain(rest).filter(move |host| {
            let place = seen.binary_search(host);
            place.inspect_err(|&place| seen.insert(place, *host)).is_err()
        })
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
            hash_url: HashUrl::Request,
            place: place.clone(),
            rings: Vec::new(),
            policy: Policy::FirstLive,
            ring_mode: RingMode::Exhaust,
            hash_key: HashKey::Path,
            hashing: Hashing::default(),
            caches_from_peers: true,
            circles: Vec::new(),
        }
    }

    /// To be called once its rings and its policy are known.
    pub(super) fn prepare(&mut self, circles: &mut Circles) {
        if self.policy == Policy::ConsistentHash {
            let mut circle = |ring: &[Member]| circles.get(self.hashing, ring.iter().map(|it| (&*it.name, it.weight)));
            self.circles = self.rings.iter().map(|ring| circle(ring)).collect();
        }
    }

    /// A name that several different parents of one ring are hashed by.
    pub(super) fn shared_name(&self) -> Option<&str> {
        self.rings.iter().zip(&self.circles).find_map(|(ring, circle)| {
            let is_repeat = |&member: &usize| ring[..member].iter().any(|earlier| earlier.host == ring[member].host);
            circle.hidden().iter().find(|member| !is_repeat(member)).map(|&member| &*ring[member].name)
        })
    }

    fn walk(&self, number: usize, hash: u64, choice: &Choice) -> Walk<'_> {
        let ring = &self.rings[number];
        if let Some(circle) = self.circles.get(number) {
            return Box::new(circle.walk(hash).map(|member| ring[member].host));
        }
        let (before, after) = ring.split_at(self.start(ring, choice));
        Box::new(after.iter().chain(before).map(|member| member.host))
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
    pub fn new(host: usize, weight: f32, name: &str) -> Member {
        Member { host, weight, name: name.into() }
    }
}

impl HashKey {
    fn hash(self, hashing: Hashing, choice: &Choice) -> u64 {
        let (path, query) = split_at_mark(choice.path_and_query, b'?');
        // Traffic Server 9.2 takes neither parameters nor extra slashes at the start for part of a path.
        let (path, _) = split_at_mark(path, b';');
        let path = &path[path.iter().take_while(|byte| **byte == b'/').count()..];
        // To a strategy an empty query is none, but not to a rule.
        let is_dropped = query == b"?" && self != HashKey::SelectionUrlOrPathAndQuery;
        let query = if is_dropped { &[] } else { query };
        let url = choice.url.strip_suffix(b"?").filter(|_| is_dropped).unwrap_or(choice.url);
        match (self, choice.selection_url) {
            (HashKey::Host, _) => hashing.of(&[choice.host]),
            (HashKey::Url, _) => hashing.of(&[url]),
            (HashKey::SelectionUrlOrPath | HashKey::SelectionUrlOrPathAndQuery, Some(url)) => hashing.of(&[url]),
            (HashKey::Path | HashKey::SelectionUrlOrPath, _) => hashing.of(&[b"/", path]),
            (HashKey::PathAndQuery | HashKey::SelectionUrlOrPathAndQuery, _) => hashing.of(&[b"/", path, query]),
        }
    }
}

/// The second part begins with the first `mark`, or is empty.
fn split_at_mark(text: &[u8], mark: u8) -> (&[u8], &[u8]) {
    text.split_at(memchr::memchr(mark, text).unwrap_or(text.len()))
}

/// One step of each walk in turn, until all have ended.
fn in_turns(walks: Vec<Walk<'_>>) -> Walk<'_> {
    let mut waiting = std::collections::VecDeque::from(walks);
    Box::new(iter::from_fn(move || {
        while let Some(mut walk) = waiting.pop_front() {
            if let Some(host) = walk.next() {
                waiting.push_back(walk);
                return Some(host);
            }
        }
        None
    }))
}

/// Fails if the list is too short or too long.
pub(super) fn finish_ring(ring: Vec<Member>) -> Result<Vec<Member>, String> {
    if ring.is_empty() || ring.len() > MOST_MEMBERS {
        return Err(format!("a list must have from 1 to {MOST_MEMBERS} parents"));
    }
    Ok(ring)
}

pub(super) fn parse_weight(text: &str) -> Result<f32, String> {
    let weight = text.parse().ok().filter(|weight: &f32| weight.is_finite() && weight.is_sign_positive());
    weight.ok_or_else(|| format!("{} is not a weight such as 1.5", quoted(text)))
}

pub(super) fn parse_status(text: &str) -> Result<u16, String> {
    let status = text.trim().parse().ok().filter(|status| (300..600).contains(status));
    status.ok_or_else(|| format!("{} is not a status from 300 to 599", quoted(text)))
}

pub(super) fn parse_retries(text: &str) -> Result<u32, String> {
    text.parse::<u8>().map(u32::from).map_err(|_| format!("{} is not a number of retries from 0 to 255", quoted(text)))
}
