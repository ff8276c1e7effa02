//! What a keeper remembers about a key while anyone is reading or fetching it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use hashbrown::HashMap;
use ringroad_cache_store::Stamp;
use ringroad_http::Selector;

use super::fill::Fill;
use super::{CacheKey, Object};
use crate::shard::Shard;

#[derive(Default)]
pub struct Slots(HashMap<Bytes, Slot>);

#[derive(Default)]
pub struct Slot {
    users: usize,
    /// A fetch that began before the last purge may not store what it gets.
    pub purges: u64,
    pub changes: u64,
    /// What the last change left, for the reads that it overtook.
    pub latest: Option<Arc<Object>>,
    pub flights: Vec<(Want, Flight)>,
}

/// A fetch that others may join.
#[derive(Clone)]
pub struct Flight {
    /// Rises with each fetch of one keeper.
    pub number: u64,
    /// The purge rules up to here came before the fetch.
    pub began: Stamp,
    /// A hash of those that its request has.
    pub credentials: u64,
    pub fill: Arc<Fill>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Want {
    /// With no selector, it is not known yet what the response varies on.
    Variant(Option<Selector>),
    Fragments {
        body: u128,
        run: Range<u32>,
    },
}

impl Slots {
    /// Each call must be matched by one of [`leave`](Self::leave).
    pub fn enter(&mut self, key: &CacheKey) -> &mut Slot {
        let slot = self.0.entry(key.text().clone()).or_default();
        slot.users += 1;
        slot
    }

    pub fn leave(&mut self, key: &CacheKey) {
        if let Some(slot) = self.get(key) {
            slot.users -= 1;
            if slot.users == 0 {
                self.0.remove(key.text());
            }
        }
    }

    pub fn get(&mut self, key: &CacheKey) -> Option<&mut Slot> {
        self.0.get_mut(key.text())
    }
}

/// Notices whether a key changes while its disk is being read.
pub struct Watch<'a> {
    shard: &'a Shard,
    key: &'a CacheKey,
    changes: u64,
}

impl<'a> Watch<'a> {
    pub fn new(shard: &'a Shard, key: &'a CacheKey) -> Self {
        Self { shard, key, changes: shard.keeper.borrow_mut().slots.enter(key).changes }
    }

    /// If the key has changed, what it holds now.
    pub fn overtaken_by(&self) -> Option<Option<Arc<Object>>> {
        let mut keeper = self.shard.keeper.borrow_mut();
        keeper.slots.get(self.key).filter(|slot| slot.changes != self.changes).map(|slot| slot.latest.clone())
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.shard.keeper.borrow_mut().slots.leave(self.key);
    }
}
