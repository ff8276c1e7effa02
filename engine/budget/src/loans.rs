//! Bounds how much of the RAM tier a core's clients hold, since evicting that frees nothing.
//!
//! A body counts once, however many clients have it. So does a fragment that has been read from disk. What is left of
//! the allowance keeps popular fragments that the RAM tier does not take, so that they do not all come from one core.

use std::cell::RefCell;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use hashbrown::HashMap;
use ringroad_cache_store::Digest;

use crate::allowance::{Allowance, Charged, Reservation};
use crate::process::{Budget, Pressure};

/// A fragment is popular once so many readers have come to it since the loans were last settled.
const POPULAR_READERS: u32 = 4;
/// The readers of no more fragments than this are counted.
const COUNTED_FRAGMENTS: usize = 4096;

/// No two bodies that are both alive have the same.
type Place = (usize, usize);

pub struct Loans {
    allowance: Allowance,
    open: RefCell<HashMap<Place, Weak<Charged>>>,
    /// Those made lately, kept so that the next hit allocates nothing.
    recent: RefCell<HashMap<Place, Bytes>>,
    from_disk: RefCell<HashMap<Digest, Weak<Charged>>>,
    demand: RefCell<HashMap<Digest, Demand>>,
}

#[derive(Default)]
struct Demand {
    readers: u32,
    kept: Option<Bytes>,
}

struct Loan(Arc<Charged>);

impl Loans {
    pub fn new(tier_part_bytes: usize) -> Self {
        let (open, recent, from_disk, demand) = Default::default();
        Self { allowance: Allowance::new(tier_part_bytes / 4), open, recent, from_disk, demand }
    }

    pub fn held_bytes(&self) -> usize {
        self.allowance.held_bytes()
    }

    /// Ends those that no client has.
    pub fn settle(&self) {
        self.recent.borrow_mut().clear();
        self.demand
            .borrow_mut()
            .retain(|_, it| std::mem::take(&mut it.readers) >= POPULAR_READERS && it.kept.is_some());
        self.open.borrow_mut().retain(|_, loan| loan.strong_count() > 0);
        self.from_disk.borrow_mut().retain(|_, loan| loan.strong_count() > 0);
    }

    /// Counts a reader. True if the fragment is popular.
    pub fn count_reader(&self, digest: Digest) -> bool {
        let mut demand = self.demand.borrow_mut();
        if demand.len() >= COUNTED_FRAGMENTS && !demand.contains_key(&digest) {
            return false;
        }
        let readers = &mut demand.entry(digest).or_default().readers;
        *readers = readers.saturating_add(1);
        *readers >= POPULAR_READERS
    }

    pub fn reserve(&self, memory: &Budget, bytes: usize) -> Option<Reservation> {
        if memory.is_at_least(Pressure::Squeezed) { None } else { self.allowance.take(memory, bytes) }
    }

    pub fn keep(&self, digest: Digest, fragment: &Bytes) {
        self.demand.borrow_mut().entry(digest).and_modify(|demand| demand.kept = Some(fragment.clone()));
    }

    pub fn offer(&self, digest: Digest, share: Reservation, fragment: Bytes) -> Bytes {
        let held = Arc::new(share.charge(fragment));
        self.from_disk.borrow_mut().insert(digest, Arc::downgrade(&held));
        Bytes::from_owner(Loan(held))
    }

    pub fn offered(&self, digest: Digest) -> Option<Bytes> {
        Some(Bytes::from_owner(Loan(self.from_disk.borrow().get(&digest)?.upgrade()?)))
    }

    pub fn lend(&self, memory: &Budget, body: &Bytes) -> Option<Bytes> {
        let place = (body.as_ptr().addr(), body.len());
        if let Some(lent) = self.recent.borrow().get(&place) {
            return Some(lent.clone());
        }
        let known = self.open.borrow().get(&place).and_then(Weak::upgrade);
        let lent = Bytes::from_owner(Loan(known.or_else(|| self.open(memory, place, body))?));
        self.recent.borrow_mut().insert(place, lent.clone());
        Some(lent)
    }

    fn open(&self, memory: &Budget, place: Place, body: &Bytes) -> Option<Arc<Charged>> {
        if memory.is_at_least(Pressure::Tight) {
            return None;
        }
        let take = || self.allowance.take(memory, body.len());
        let share = take().or_else(|| {
            self.recent.borrow_mut().clear();
            self.demand.borrow_mut().clear();
            take()
        })?;
        let loan = Arc::new(share.charge(body.clone()));
        self.open.borrow_mut().insert(place, Arc::downgrade(&loan));
        Some(loan)
    }
}

impl AsRef<[u8]> for Loan {
    fn as_ref(&self) -> &[u8] {
        (*self.0).as_ref()
    }
}
