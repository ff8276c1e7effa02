//! The right to store what a fetch brings, unless the key is purged first.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use ringroad_cache_store::Stamp;
use ringroad_http::NotStored;
use ringroad_ring::{self as ring, Postbox};

use super::fill::{Fill, News};
use super::keeper::{FLIGHT_LIMIT, Keeper};
use super::markers::Audience;
use super::rules::Mode;
use super::slots::{Flight, Want};
use super::{CacheKey, Edit, disks, shelf};
use crate::shard::{Job, Shard};

/// Enough for the head of a body that is in fragments.
const HEAD_ROOM_BYTES: usize = 16 << 10;

/// Dropping it ends the fetch for everyone who follows it.
pub struct Lease {
    pub key: CacheKey,
    number: u64,
    began: Stamp,
    purges: Purges,
    audience: Audience,
    /// What the response showed, for the key's marker.
    shareable: Option<bool>,
    pub not_stored: Option<NotStored>,
    /// Absent until there is someone to read it.
    fill: Option<Arc<Fill>>,
    keeper: Postbox<Job>,
}

/// A count that must not have changed by the time that the response is stored.
#[derive(Clone, Copy)]
enum Purges {
    OfKey(u64),
    /// The keeper has no slot for the lease, which expects a response that cannot be stored for this reason.
    OfAnyKey(u64, Option<NotStored>),
}

impl Purges {
    fn has_changed(self, keeper: &mut Keeper, key: &CacheKey) -> bool {
        match self {
            Self::OfKey(then) => keeper.slots.get(key).is_none_or(|slot| slot.purges != then),
            Self::OfAnyKey(then, _) => keeper.purges != then,
        }
    }
}

impl Lease {
    /// Others can follow a lease that has a `want`.
    pub(super) fn grant(
        shard: &Shard,
        keeper: &mut Keeper,
        key: CacheKey,
        want: Option<Want>,
        audience: Audience,
    ) -> Self {
        let began = shard.rules.borrow().horizon();
        Self::grant_since(shard, keeper, key, want, (audience, began))
    }

    fn grant_since(
        shard: &Shard,
        keeper: &mut Keeper,
        key: CacheKey,
        want: Option<Want>,
        (audience, began): (Audience, Stamp),
    ) -> Self {
        keeper.leases += 1;
        let (number, slot) = (keeper.leases, keeper.slots.enter(&key));
        let fill = want.map(|want| {
            let fill = Arc::new(Fill::default());
            slot.flights.push((want, Flight { number, began, credentials: audience.credentials, fill: fill.clone() }));
            fill
        });
        let (keeper, purges) = (shard.node.postbox(shard.index).clone(), Purges::OfKey(slot.purges));
        Self { key, number, began, purges, audience, shareable: None, not_stored: None, fill, keeper }
    }

    /// For a key that has a marker. Unless the response is a surprise, the keeper hears no more of it.
    pub(super) fn unrecorded(
        shard: &Shard,
        keeper: &mut Keeper,
        key: CacheKey,
        audience: Audience,
        reason: Option<NotStored>,
    ) -> Self {
        keeper.leases += 1;
        let (number, purges) = (keeper.leases, Purges::OfAnyKey(keeper.purges, reason));
        let (began, keeper) = (shard.rules.borrow().horizon(), shard.node.postbox(shard.index).clone());
        Self { key, number, began, purges, audience, shareable: None, not_stored: None, fill: None, keeper }
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn fill(&mut self) -> Arc<Fill> {
        self.fill.get_or_insert_default().clone()
    }

    /// Tells the followers how the fetch went.
    pub fn announce(&mut self, news: News) {
        self.shareable = match news {
            News::Arriving(_) | News::Complete(..) => Some(true),
            News::Unshareable => Some(false),
            News::Failed(_) | News::Changed | News::Abandoned => None,
        };
        self.fill.iter().for_each(|fill| fill.announce(news.clone()));
    }

    /// For a response that is not stored itself, but shows whether the key's responses can be.
    pub fn note_shareable(&mut self, shareable: bool) {
        self.shareable = Some(shareable);
    }

    /// Releases the followers to their own fetches. One error says nothing about the key's other responses.
    pub fn announce_error(&mut self) {
        self.announce(News::Unshareable);
        self.shareable = None;
    }

    /// Why the key's last response was not stored, if this lease was given for that reason.
    pub fn expects(&self) -> Option<NotStored> {
        if let Purges::OfAnyKey(_, reason) = self.purges { reason } else { None }
    }

    /// For a storable response whose body is still to come: ends the key's marker, and lets others join.
    pub async fn open_to_followers(&mut self, shard: &Rc<Shard>) {
        if self.fill.is_some() {
            return;
        }
        let (key, audience, began, purges) = (self.key.clone(), self.audience, self.began, self.purges);
        let open = async move |shard: Rc<Shard>| {
            let mut keeper = shard.keeper.borrow_mut();
            keeper.markers.clear(key.digest(), audience);
            let has_room = keeper.slots.get(&key).is_none_or(|slot| slot.flights.len() < FLIGHT_LIMIT);
            (has_room && !purges.has_changed(&mut keeper, &key))
                .then(|| Self::grant_since(&shard, &mut keeper, key, Some(Want::Variant(None)), (audience, began)))
        };
        if let Some(Some(open)) = shard.ask(shard.node.keeper_of(&self.key), open).await {
            *self = open;
        }
    }

    /// Returns whether a variant was stored.
    pub async fn commit(&self, shard: &Rc<Shard>, mut edit: Edit) -> bool {
        let (key, began, purges) = (self.key.clone(), self.began, self.purges);
        let commit = async move |shard: Rc<Shard>| {
            if edit.add.as_ref().is_some_and(|variant| variant.layout().is_some() && Some(variant.id) != edit.remove) {
                Box::pin(disks::await_room(&shard, &key, HEAD_ROOM_BYTES)).await;
            }
            let current = shelf::load(&shard, &key).await;
            if purges.has_changed(&mut shard.keeper.borrow_mut(), &key) {
                return false;
            }
            edit.add =
                edit.add.and_then(|variant| match shard.rules.borrow().judge(key.subject(), &variant.stored, began) {
                    None => Some(variant),
                    Some(Mode::Soft) => Some(variant.expired()),
                    Some(Mode::Hard) => None,
                });
            shelf::edit(&shard, &key, current.as_ref().map(|found| &*found.object), edit)
        };
        shard.ask(shard.node.keeper_of(&self.key), commit).await.unwrap_or(false)
    }

    /// From now on the fetch is for those who need these fragments.
    pub fn narrow(&self, shard: &Shard, body: u128, run: Range<u32>) {
        let (key, number) = (self.key.clone(), self.number);
        shard.tell(shard.node.keeper_of(&key), move |shard| {
            let mut keeper = shard.keeper.borrow_mut();
            let flights = keeper.slots.get(&key).into_iter().flat_map(|slot| &mut slot.flights);
            if let Some((want, _)) = flights.into_iter().find(|(_, flight)| flight.number == number) {
                *want = Want::Fragments { body, run };
            }
        });
    }

    /// Lets nobody else join.
    pub fn close_to_followers(&self) {
        let (key, number) = (self.key.clone(), self.number);
        self.keeper.send(Box::new(move |shard| end_flight(&mut shard.keeper.borrow_mut(), &key, number)));
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.fill.iter().for_each(|fill| fill.abandon());
        let (reason, has_slot) = (self.not_stored, matches!(self.purges, Purges::OfKey(_)));
        if let Purges::OfAnyKey(_, expected) = self.purges
            && self.shareable.is_none_or(|shareable| !shareable && reason == expected)
        {
            return;
        }
        let (key, number, audience, shareable) = (self.key.clone(), self.number, self.audience, self.shareable);
        self.keeper.send(Box::new(move |shard| {
            let mut keeper = shard.keeper.borrow_mut();
            match shareable {
                Some(true) => keeper.markers.clear(key.digest(), audience),
                Some(false) => keeper.markers.set(key.digest(), audience, ring::now(), reason),
                None => {}
            }
            if has_slot {
                end_flight(&mut keeper, &key, number);
                keeper.slots.leave(&key);
            }
        }));
    }
}

fn end_flight(keeper: &mut Keeper, key: &CacheKey, number: u64) {
    if let Some(slot) = keeper.slots.get(key) {
        slot.flights.retain(|(_, flight)| flight.number != number);
    }
}
