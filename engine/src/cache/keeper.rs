//! Asking a key's keeper for the object or, failing that, who is to fetch it.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use ringroad_cache_store::{Digest, RamTier};
use ringroad_http::Selector;
use ringroad_ring as ring;

use super::fill::NEAR_FRAGMENTS;
use super::lease::Lease;
use super::markers::{Audience, Markers};
use super::resident::Resident;
pub use super::slots::Flight;
use super::slots::{Slots, Want};
use super::{CacheKey, Edit, Layout, Names, Object, disks, shelf};
use crate::shard::Shard;

/// The most fetches of one key that others can join.
pub(super) const FLIGHT_LIMIT: usize = 64;

/// A core's state for the keys that it keeps.
pub struct Keeper {
    pub(super) ram: RamTier<Arc<Resident>>,
    pub(super) slots: Slots,
    pub(super) markers: Markers,
    pub(super) leases: u64,
    /// Of any of its keys.
    pub(super) purges: u64,
}

#[derive(Clone, Default)]
pub struct Inquiry {
    /// The version of the object that the asker has found to be of no use.
    pub seen: Option<u64>,
    pub intent: Intent,
    /// The variant that the asker needs, once it is known what the object varies on.
    pub selector: Option<Selector>,
    /// Fetches up to this number are of no use to the asker.
    pub after_flight: u64,
    pub audience: Audience,
}

/// What the asker does if no object serves it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Intent {
    Nothing,
    #[default]
    ShareFetch,
    FetchAlone,
}

pub enum Advice {
    Found(Found),
    /// The object is still the one that the asker has seen.
    Unchanged(Turn),
    Absent(Turn),
}

pub enum Turn {
    None,
    Lead(Lease),
    /// Fetch alone, and expect a response that cannot be stored.
    Pass(Lease),
    Follow(Flight),
}

pub struct Found {
    pub object: Arc<Object>,
    pub tier: Tier,
    pub(super) resident: Option<Arc<Resident>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    Ram,
    Disk,
}

impl Keeper {
    pub fn new(ram_bytes: usize, seen_filter: bool) -> Self {
        let ram = RamTier::new(ram_bytes, seen_filter);
        Self { ram, slots: Slots::default(), markers: Markers::default(), leases: 0, purges: 0 }
    }

    pub fn ram_bytes(&self) -> usize {
        self.ram.capacity_bytes()
    }

    pub fn ram_bytes_used(&self) -> usize {
        self.ram.used_bytes()
    }
}

/// Says that the key will soon be asked for. If this core keeps it, what that reads is on its way from memory by then.
#[inline(never)]
pub fn expect(shard: &Shard, home: &[u8], digest: Digest, audience: Audience) {
    if let Some(stripe) = disks::own_stripe_for(shard, home, digest) {
        stripe.expect(digest);
        shard.keeper.borrow().markers.expect(digest, audience);
    }
}

/// `names` gives the request's other names for the object, and is not called for a hit in this core's own index.
pub async fn consult(shard: &Rc<Shard>, key: &CacheKey, inquiry: Inquiry, names: impl FnOnce() -> Names) -> Advice {
    if let Some(found) = from_hot(shard, key).filter(|_| inquiry.seen.is_none()) {
        return Advice::Found(found);
    }
    let owned = key.asked_as(names());
    let advice = shard.ask(shard.node.keeper_of(key), async move |shard| advise(&shard, owned, inquiry).await).await;
    if let Some(Advice::Found(Found { resident: Some(resident), .. })) = &advice {
        shard.hot.borrow_mut().insert(key.digest(), resident);
    }
    advice.unwrap_or(Advice::Absent(Turn::None))
}

fn from_hot(shard: &Shard, key: &CacheKey) -> Option<Found> {
    let hot = shard.hot.borrow();
    let object = hot.get(key.digest())?.resident.object()?;
    let usable = object.key == key.text() && shard.rules.borrow().spares(object);
    usable.then(|| Found { object: object.clone(), tier: Tier::Ram, resident: None })
}

async fn advise(shard: &Rc<Shard>, key: CacheKey, inquiry: Inquiry) -> Advice {
    match shelf::load(shard, &key).await {
        Some(found) if inquiry.seen == Some(found.object.version) => Advice::Unchanged(take_turn(shard, key, inquiry)),
        Some(mut found) => {
            shelf::offer(shard, &key, &mut found);
            Advice::Found(found)
        }
        None => Advice::Absent(take_turn(shard, key, inquiry)),
    }
}

fn take_turn(shard: &Shard, key: CacheKey, inquiry: Inquiry) -> Turn {
    let Inquiry { intent, selector, after_flight, audience, .. } = inquiry;
    let (mut keeper, want) = (shard.keeper.borrow_mut(), Want::Variant(selector));
    if intent == Intent::Nothing {
        return Turn::None;
    } else if let Some(reason) = keeper.markers.renew(key.digest(), audience, ring::now()) {
        return Turn::Pass(Lease::unrecorded(shard, &mut keeper, key, audience, reason));
    }
    let flights = keeper.slots.get(&key).map(|slot| &slot.flights[..]).unwrap_or_default();
    let has_room = flights.len() < FLIGHT_LIMIT;
    let may_serve = |wanted: &Want, flight: &Flight| match (wanted, &want) {
        (Want::Variant(None), Want::Variant(Some(selector))) => flight.fill.brings(selector),
        _ => *wanted == want,
    };
    let joinable = flights.iter().rfind(|(wanted, flight)| flight.number > after_flight && may_serve(wanted, flight));
    let joinable = joinable.map(|(_, flight)| flight.clone());
    match (intent, joinable) {
        (Intent::ShareFetch, Some(flight)) => Turn::Follow(flight),
        _ => {
            let want = (intent == Intent::ShareFetch && has_room).then_some(want);
            Turn::Lead(Lease::grant(shard, &mut keeper, key, want, audience))
        }
    }
}

/// A lease whatever is stored, and whether anything is.
pub async fn claim(shard: &Rc<Shard>, key: &CacheKey) -> Option<(Lease, bool)> {
    let (core, key) = (shard.node.keeper_of(key), key.clone());
    let claim = async move |shard: Rc<Shard>| {
        let is_stored = shelf::load(&shard, &key).await.is_some();
        (Lease::grant(&shard, &mut shard.keeper.borrow_mut(), key, None, Audience::default()), is_stored)
    };
    shard.ask(core, claim).await
}

pub enum RunTurn {
    /// The run may be shorter than was asked for: another fetch has the rest.
    Lead(Lease, Range<u32>),
    Follow(Flight),
}

/// Who is to fetch the first of these absent fragments. With `may_split`, the run ends where another fetch begins.
pub async fn claim_run(
    shard: &Rc<Shard>,
    key: &CacheKey,
    (layout, mut run): (Layout, Range<u32>),
    may_split: bool,
    after_flight: u64,
) -> Option<RunTurn> {
    let (core, key) = (shard.node.keeper_of(key), key.clone());
    let claim = async move |shard: Rc<Shard>| {
        let mut keeper = shard.keeper.borrow_mut();
        let flights = keeper.slots.get(&key).map(|slot| &slot.flights[..]).unwrap_or_default();
        for (want, flight) in flights.iter().filter(|(_, flight)| flight.number > after_flight) {
            let Want::Fragments { body, run: taken } = want else { continue };
            let near = || flight.fill.near(layout).unwrap_or(taken.start..taken.start.saturating_add(NEAR_FRAGMENTS));
            if *body == layout.id && taken.contains(&run.start) && near().contains(&run.start) {
                return RunTurn::Follow(flight.clone());
            } else if *body == layout.id && may_split && (run.start + 1..run.end).contains(&taken.start) {
                run.end = taken.start;
            }
        }
        let want = (flights.len() < FLIGHT_LIMIT).then(|| Want::Fragments { body: layout.id, run: run.clone() });
        RunTurn::Lead(Lease::grant(&shard, &mut keeper, key, want, Audience::default()), run)
    };
    shard.ask(core, claim).await
}

/// Removes the variant with this body, which is damaged or no longer what the origin has. Says whether it was there.
pub async fn discard(shard: &Rc<Shard>, key: &CacheKey, body: u128) -> bool {
    let (core, key) = (shard.node.keeper_of(key), key.clone());
    let discard = async move |shard: Rc<Shard>| {
        let current = shelf::load(&shard, &key).await;
        shelf::edit(&shard, &key, current.as_ref().map(|found| &*found.object), Edit::removing(body));
        current.is_some_and(|found| found.object.variants.iter().any(|variant| variant.id == body))
    };
    shard.ask(core, discard).await.unwrap_or(false)
}
