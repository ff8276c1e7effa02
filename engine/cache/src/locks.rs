//! The cache lock: who fetches a key, who waits for that fetch, and whether its result may still be stored.
//!
//! The table does no I/O and takes the time as an argument, so its races are tested on a fake clock.

#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use bytes::Bytes;
use hashbrown::HashMap;
use ringroad_cache_store::Stamp;
use ringroad_http::{NotStored, Selector};

use crate::fill::{Fill, NEAR_FRAGMENTS};
use crate::hit_for_pass::{Audience, HitForPass};
use crate::key::CacheKey;
use crate::object::{Layout, Object};

/// The most fetches of one key that others can join.
const FLIGHT_LIMIT: usize = 64;

/// What one core remembers about its keys while anyone is reading or fetching them.
pub struct LockTable {
    slots: HashMap<Bytes, Slot>,
    last_ticket: u64,
    hit_for_pass: Arc<HitForPass>,
}

#[derive(Default)]
struct Slot {
    users: usize,
    /// A fetch that began before the last purge may not store what it gets.
    purges: u64,
    changes: u64,
    /// What the last change left, for the disk reads that it overtook.
    latest: Option<Arc<Object>>,
    flights: Vec<(Want, Flight)>,
}

/// A fetch that others may join.
#[derive(Clone)]
pub struct Flight {
    /// Rises with each fetch of one core's keys.
    pub number: u64,
    /// The purge rules up to here came before the fetch.
    pub began: Stamp,
    /// A hash of the credentials in its request, or zero.
    pub credentials: u64,
    /// Where its status and its bytes appear.
    pub fill: Arc<Fill>,
}

#[derive(Clone, Debug, PartialEq)]
enum Want {
    /// With no selector, it is not known yet what the response varies on.
    Variant(Option<Selector>),
    Fragments {
        body: u128,
        run: Range<u32>,
    },
}

/// What a request asks of the cache.
#[derive(Clone, Default)]
pub struct LookupRequest {
    /// The version of the object that it has found to be of no use.
    pub seen: Option<u64>,
    /// What it does if no object serves it.
    pub intent: Intent,
    /// The variant that it needs, once it is known what the object varies on.
    pub selector: Option<Selector>,
    /// Fetches up to this number are of no use to it.
    pub after_flight: u64,
    /// The kind of request that it is.
    pub audience: Audience,
}

/// What a request does if no object serves it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Intent {
    /// It does not fetch.
    Nothing,
    /// It joins a fetch, or makes one that others can join.
    #[default]
    ShareFetch,
    /// It makes a fetch of its own.
    FetchAlone,
}

/// Who is to fetch what the cache lacks. `L` is the right to store the result.
pub enum Turn<L> {
    /// Nobody, since the request does not fetch.
    None,
    /// The request itself.
    Lead(L),
    /// The request itself, which is to expect a response that cannot be stored.
    Pass(L),
    /// Another request, which is fetching it already.
    Follow(Flight),
}

/// The right to store what a fetch brings, unless the key is purged first.
#[derive(Clone)]
pub struct Ticket {
    /// Zero for a pass.
    pub number: u64,
    pub began: Stamp,
    pub audience: Audience,
    pub kind: TicketKind,
    /// Present if others can join the fetch.
    pub fill: Option<Arc<Fill>>,
}

/// Each with a count of purges that must not have changed by the time that the response is stored.
#[derive(Clone, Copy)]
pub enum TicketKind {
    /// The ticket holds the key's slot.
    Locked { purges_of_key: u64 },
    /// The table knows nothing of the ticket, which expects a response that cannot be stored.
    Pass { purges_of_any_key: u64, reason: Option<NotStored> },
}

/// What a fetch has shown about the key's responses.
#[derive(Clone, Copy, PartialEq)]
pub enum Finding {
    Nothing,
    Shareable,
    Unshareable(Option<NotStored>),
}

impl Ticket {
    /// For a key that has a hit-for-pass mark. Any core may make one.
    pub fn for_pass(marks: &HitForPass, audience: Audience, reason: Option<NotStored>, began: Stamp) -> Self {
        let kind = TicketKind::Pass { purges_of_any_key: marks.purges.load(SeqCst), reason };
        Self { number: 0, began, audience, kind, fill: None }
    }

    /// Whether the table must be told that the fetch has ended so.
    pub fn needs_release(&self, finding: Finding) -> bool {
        match self.kind {
            TicketKind::Locked { .. } => true,
            TicketKind::Pass { reason, .. } => finding != Finding::Nothing && finding != Finding::Unshareable(reason),
        }
    }
}

impl LockTable {
    pub fn new(hit_for_pass: Arc<HitForPass>) -> Self {
        Self { slots: HashMap::new(), last_ticket: 0, hit_for_pass }
    }

    /// Decides who fetches for a request that no object serves. `began` is the newest purge rule's stamp.
    pub fn acquire(&mut self, key: &CacheKey, request: LookupRequest, began: Stamp, now: Instant) -> Turn<Ticket> {
        let LookupRequest { intent, selector, after_flight, audience, .. } = request;
        if intent == Intent::Nothing {
            return Turn::None;
        } else if let Some(mark) = self.hit_for_pass.find(key.digest(), audience, now) {
            return Turn::Pass(Ticket::for_pass(&self.hit_for_pass, audience, mark.reason(), began));
        } else if intent == Intent::FetchAlone {
            return Turn::Lead(self.grant(key, None, audience, began));
        }
        let want = Want::Variant(selector);
        let may_serve = |wanted: &Want, flight: &Flight| match (wanted, &want) {
            (Want::Variant(None), Want::Variant(Some(selector))) => flight.fill.brings(selector),
            _ => *wanted == want,
        };
        match self.flights(key).iter().rfind(|(wanted, it)| it.number > after_flight && may_serve(wanted, it)) {
            Some((_, flight)) => Turn::Follow(flight.clone()),
            None => Turn::Lead(self.grant(key, Some(want), audience, began)),
        }
    }

    /// A ticket that nobody can follow, whatever else is under way.
    pub fn acquire_alone(&mut self, key: &CacheKey, began: Stamp) -> Ticket {
        self.grant(key, None, Audience::default(), began)
    }

    /// Decides who fetches the first of these absent fragments. With `may_split`, `run` is cut short where another fetch
    /// begins.
    pub fn acquire_run(
        &mut self,
        key: &CacheKey,
        (layout, run): (Layout, &mut Range<u32>),
        may_split: bool,
        (after_flight, began): (u64, Stamp),
    ) -> Turn<Ticket> {
        for (want, flight) in self.flights(key).iter().filter(|(_, flight)| flight.number > after_flight) {
            let Want::Fragments { body, run: taken } = want else { continue };
            let near = || flight.fill.near(layout).unwrap_or(taken.start..taken.start.saturating_add(NEAR_FRAGMENTS));
            if *body == layout.id && taken.contains(&run.start) && near().contains(&run.start) {
                return Turn::Follow(flight.clone());
            } else if *body == layout.id && may_split && (run.start + 1..run.end).contains(&taken.start) {
                run.end = taken.start;
            }
        }
        Turn::Lead(self.grant(
            key,
            Some(Want::Fragments { body: layout.id, run: run.clone() }),
            Audience::default(),
            began,
        ))
    }

    /// For a fetch that nobody could follow, and that has turned out storable: ends the key's mark, and gives a ticket
    /// that others can follow, unless the key has been purged meanwhile.
    pub fn open(&mut self, key: &CacheKey, ticket: &Ticket) -> Option<Ticket> {
        self.hit_for_pass.clear(key.digest(), ticket.audience);
        self.may_commit(key, ticket).then(|| self.grant(key, Some(Want::Variant(None)), ticket.audience, ticket.began))
    }

    /// From now on the fetch is for those who need these fragments.
    pub fn narrow(&mut self, key: &CacheKey, number: u64, body: u128, run: Range<u32>) {
        let mut flights = self.slots.get_mut(key.text()).into_iter().flat_map(|slot| &mut slot.flights);
        if let Some((want, _)) = flights.find(|(_, flight)| flight.number == number) {
            *want = Want::Fragments { body, run };
        }
    }

    /// Lets nobody else join the fetch.
    pub fn close(&mut self, key: &CacheKey, number: u64) {
        if let Some(slot) = self.slots.get_mut(key.text()) {
            slot.flights.retain(|(_, flight)| flight.number != number);
        }
    }

    /// Whether no purge of the key has come since the ticket was given.
    pub fn may_commit(&self, key: &CacheKey, ticket: &Ticket) -> bool {
        match ticket.kind {
            TicketKind::Locked { purges_of_key } => {
                self.slots.get(key.text()).is_some_and(|it| it.purges == purges_of_key)
            }
            TicketKind::Pass { purges_of_any_key, .. } => self.hit_for_pass.purges.load(SeqCst) == purges_of_any_key,
        }
    }

    /// Ends a fetch. `is_absent` says that the key has no object.
    pub fn release(&mut self, key: &CacheKey, ticket: &Ticket, finding: Finding, is_absent: bool, now: Instant) {
        match finding {
            Finding::Nothing => {}
            Finding::Shareable => self.hit_for_pass.clear(key.digest(), ticket.audience),
            Finding::Unshareable(reason) => {
                self.hit_for_pass.set(key.digest(), ticket.audience, reason, is_absent, now)
            }
        }
        if let TicketKind::Locked { .. } = ticket.kind {
            self.close(key, ticket.number);
            self.leave(key);
        }
    }

    /// Voids the key's tickets. Returns whether any fetch could be joined.
    pub fn purge(&mut self, key: &CacheKey) -> bool {
        self.hit_for_pass.purges.fetch_add(1, SeqCst);
        self.slots.get_mut(key.text()).is_some_and(|slot| {
            slot.purges += 1;
            !std::mem::take(&mut slot.flights).is_empty()
        })
    }

    /// Says what the key holds now.
    pub fn note_change(&mut self, key: &CacheKey, latest: Option<Arc<Object>>) {
        if latest.is_some() {
            self.hit_for_pass.set_absent(key.digest(), false);
        }
        if let Some(slot) = self.slots.get_mut(key.text()) {
            (slot.changes, slot.latest) = (slot.changes + 1, latest);
        }
    }

    /// Begins a disk read of the key, which must end with [`leave`](Self::leave). The result is for `changed_since`.
    pub fn watch(&mut self, key: &CacheKey) -> u64 {
        self.enter(key).changes
    }

    /// If the key has changed during a disk read, what it holds now.
    pub fn changed_since(&self, key: &CacheKey, changes: u64) -> Option<Option<Arc<Object>>> {
        self.slots.get(key.text()).filter(|slot| slot.changes != changes).map(|slot| slot.latest.clone())
    }

    pub fn leave(&mut self, key: &CacheKey) {
        if let Some(slot) = self.slots.get_mut(key.text()) {
            slot.users -= 1;
            if slot.users == 0 {
                self.slots.remove(key.text());
            }
        }
    }

    fn enter(&mut self, key: &CacheKey) -> &mut Slot {
        let slot = self.slots.entry(key.text().clone()).or_default();
        slot.users += 1;
        slot
    }

    fn flights(&self, key: &CacheKey) -> &[(Want, Flight)] {
        self.slots.get(key.text()).map_or(&[], |slot| &slot.flights)
    }

    /// Others can follow a ticket that has a `want`, while the key has room for that.
    fn grant(&mut self, key: &CacheKey, want: Option<Want>, audience: Audience, began: Stamp) -> Ticket {
        self.last_ticket += 1;
        let (number, slot) = (self.last_ticket, self.enter(key));
        let fill = want.filter(|_| slot.flights.len() < FLIGHT_LIMIT).map(|want| {
            let fill = Arc::new(Fill::default());
            slot.flights.push((want, Flight { number, began, credentials: audience.credentials, fill: fill.clone() }));
            fill
        });
        Ticket { number, began, audience, kind: TicketKind::Locked { purges_of_key: slot.purges }, fill }
    }
}
