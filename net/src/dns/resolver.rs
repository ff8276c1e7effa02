//! A core's side of name resolution: its own cache, and the order in which a name's addresses are used.

use std::cell::{Cell, RefCell};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use ringroad_config::{FamilyOrder, Records, Scheme};
use ringroad_ring as ring;

use super::cache::Cache;
use super::lookups::Memory;
use super::{Found, KNOWN, Lookups, NEEDED, Service, Wanted};

const LITERAL_SLOTS: usize = 64;
const LONGEST_NAME_BYTES: usize = 254;
/// The least time between two attempts to replace a stale answer.
const REFRESH_PAUSE: Duration = Duration::from_secs(1);

pub struct Resolver {
    names: Rc<Names>,
    /// Recent hosts that are addresses, so that they need no parsing or allocation.
    literals: RefCell<[Option<Literal>; LITERAL_SLOTS]>,
}

struct Literal {
    host: Box<str>,
    address: Rc<[IpAddr]>,
}

/// What a refresh in the background needs.
struct Names {
    lookups: Lookups,
    known: RefCell<Cache<Known>>,
}

struct Known {
    entry: Result<Rc<Entry>, ErrorKind>,
    expires: Instant,
    /// Until when it may be used while it is being replaced.
    usable_until: Instant,
    /// When the next refresh may start.
    refresh_at: Instant,
}

struct Entry {
    addresses: Rc<[IpAddr]>,
    services: Vec<Service>,
    /// How often the name has been used on this core.
    turn: Cell<u64>,
}

impl Resolver {
    pub fn new(lookups: Lookups) -> Self {
        let known = RefCell::new(Cache::new(&lookups.records));
        Self { names: Rc::new(Names { lookups, known }), literals: RefCell::new([const { None }; LITERAL_SLOTS]) }
    }

    /// A host's addresses in the order to try them; never none. They are of one family, which `hostdb.ip_resolve`
    /// chooses. Unless a round-robin record is set, a client always gets the same one first. A name that does not
    /// exist fails with `NotFound`.
    pub async fn resolve(&self, host: &str, records: &Records, client: IpAddr) -> io::Result<Rc<[IpAddr]>> {
        self.resolve_in(records.hostdb_ip_resolve, host, records, client).await
    }

    /// The same, with another order of families than the record's.
    pub async fn resolve_in(
        &self,
        families: FamilyOrder,
        host: &str,
        records: &Records,
        client: IpAddr,
    ) -> io::Result<Rc<[IpAddr]>> {
        if let Some(address) = self.literal(host) {
            return Ok(address);
        }
        let entry = self.names.get(host, Wanted::Addresses(families.for_client(client))).await?;
        let turn = match records.hostdb_timed_round_robin {
            _ if records.hostdb_strict_round_robin => entry.turn.replace(entry.turn.get().wrapping_add(1)),
            Some(period) => (ring::unix_millis() / 1000).checked_div(period.as_secs()).unwrap_or(0),
            None => hash(client),
        };
        Ok(match entry.addresses.split_at(turn.checked_rem(entry.addresses.len() as u64).unwrap_or(0) as usize) {
            ([], _) => entry.addresses.clone(),
            (last, first) => first.iter().chain(last).copied().collect(),
        })
    }

    pub fn forget(&self) {
        self.names.known.borrow_mut().clear();
    }

    /// Asks the name servers about a host whatever is known of it. If they fail, what is known stays.
    pub async fn renew(&self, host: &str, records: &Records, client: IpAddr) {
        self.renew_in(records.hostdb_ip_resolve, host, client).await;
    }

    pub async fn renew_in(&self, families: FamilyOrder, host: &str, client: IpAddr) {
        if address_in(host).is_none() && host.len() <= LONGEST_NAME_BYTES {
            let wanted = Wanted::Addresses(families.for_client(client));
            drop(self.names.fetch(host, wanted, Memory::Ignored).await);
        }
    }

    /// The hosts and ports in a host's SRV records, by priority and then drawn by weight (RFC 2782); nothing if it
    /// has none.
    pub async fn resolve_service(&self, host: &str, scheme: Scheme) -> Option<Vec<(String, u16)>> {
        if address_in(host).is_some() {
            return None;
        }
        let entry = self.names.get(&format!("_{}._tcp.{host}", scheme.as_str()), Wanted::Services).await.ok()?;
        // Of exponential draws, each is the least in proportion to its rate.
        let draw = |service: &Service| -(1.0 - fastrand::f64()).ln() / f64::from(service.weight).max(0.001);
        let mut drawn: Vec<_> = entry.services.iter().map(|service| (draw(service), service)).collect();
        drawn.sort_by(|a, b| a.1.priority.cmp(&b.1.priority).then(a.0.total_cmp(&b.0)));
        Some(drawn.into_iter().map(|(_, service)| (service.host.clone(), service.port)).collect())
    }

    fn literal(&self, host: &str) -> Option<Rc<[IpAddr]>> {
        // The addresses of a site's origins differ at their ends.
        let ending = host.bytes().rev().take(4).fold(0, |sum, byte| sum * 11 + usize::from(byte));
        let slot = &mut self.literals.borrow_mut()[ending % LITERAL_SLOTS];
        if slot.as_ref().is_none_or(|known| *known.host != *host) {
            *slot = Some(Literal { address: Rc::new([address_in(host)?]), host: host.into() });
        }
        slot.as_ref().map(|known| known.address.clone())
    }
}

impl Names {
    async fn get(self: &Rc<Self>, name: &str, wanted: Wanted) -> Result<Rc<Entry>, ErrorKind> {
        if name.len() > LONGEST_NAME_BYTES {
            return Err(ErrorKind::NotFound);
        }
        NEEDED.set(NEEDED.get() + 1);
        match self.recall(name, wanted) {
            Some(entry) => {
                KNOWN.set(KNOWN.get() + 1);
                entry
            }
            None => self.fetch(name, wanted, Memory::Used).await,
        }
    }

    fn recall(self: &Rc<Self>, name: &str, wanted: Wanted) -> Option<Result<Rc<Entry>, ErrorKind>> {
        let (now, mut cache) = (ring::now(), self.known.borrow_mut());
        let known = cache.get(name, wanted).filter(|known| now < known.usable_until)?;
        if now >= known.expires && now >= known.refresh_at {
            known.refresh_at = now + REFRESH_PAUSE;
            let (names, name) = (self.clone(), name.to_owned());
            ring::spawn(async move { drop(names.fetch(&name, wanted, Memory::Used).await) });
        }
        Some(known.entry.clone())
    }

    async fn fetch(&self, name: &str, wanted: Wanted, memory: Memory) -> Result<Rc<Entry>, ErrorKind> {
        let outcome = self.lookups.ask(name, wanted, memory).await.ok_or(ErrorKind::ResourceBusy)?;
        let (now, records, mut cache) = (ring::now(), &self.lookups.records, self.known.borrow_mut());
        let earlier = cache.get(name, wanted).and_then(|known| Some((known.entry.as_ref().ok()?, known.usable_until)));
        // A stale answer is better than a failure.
        if let Some((entry, _)) = earlier.filter(|(_, until)| outcome.found.is_err() && now < *until) {
            return Ok(entry.clone());
        }
        let turn = Cell::new(earlier.map_or(0, |(entry, _)| entry.turn.get()));
        let entry = outcome
            .found
            .map(|Found { addresses, services }| Rc::new(Entry { addresses: addresses.into(), services, turn }));
        let grace = if entry.is_ok() && records.hostdb { records.hostdb_serve_stale_for } else { Duration::ZERO };
        // The core's clock may lag, and must not revive what has already expired.
        let expires = if outcome.expires <= Instant::now() { now } else { outcome.expires };
        if entry.is_ok() || now < expires {
            let known =
                Known { entry: entry.clone(), expires, usable_until: expires + grace, refresh_at: now + REFRESH_PAUSE };
            cache.insert(name, wanted, known, |known| now < known.usable_until);
        }
        entry
    }
}

fn address_in(host: &str) -> Option<IpAddr> {
    host.trim_matches(['[', ']']).parse().ok()
}

fn hash(address: IpAddr) -> u64 {
    let mut hasher = DefaultHasher::new();
    address.to_canonical().hash(&mut hasher);
    hasher.finish()
}
