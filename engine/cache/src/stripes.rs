//! The stripes that one core owns, and where records belong.

use std::cell::{Cell, RefCell};
use std::io;
use std::sync::Arc;

use ringroad_cache_store::{Placement, Store, Stripe, StripeId};
use ringroad_ring::Question;

#[derive(Default)]
pub struct OwnStripes {
    /// By stripe number: those that this core owns.
    own: RefCell<Vec<Option<Stripe>>>,
    placement: RefCell<Option<Arc<Placement>>>,
    placement_version: Cell<u64>,
    /// Those who wait for the next flush of the metadata, while one is under way.
    pub settling: RefCell<Option<Vec<Question<io::Result<()>>>>>,
}

impl OwnStripes {
    pub fn adopt(&self, id: StripeId, stripe: Stripe) {
        let mut own = self.own.borrow_mut();
        let len = own.len().max(id.index() + 1);
        own.resize(len, None);
        own[id.index()] = Some(stripe);
    }

    pub fn own(&self, id: StripeId) -> Option<Stripe> {
        self.own.borrow().get(id.index())?.clone()
    }

    pub fn all_own(&self) -> Vec<Stripe> {
        self.own.borrow().iter().flatten().cloned().collect()
    }

    pub fn placed<T>(&self, store: &Store, look: impl FnOnce(&Placement) -> T) -> T {
        let (version, mut placement) = (store.placement_version(), self.placement.borrow_mut());
        if self.placement_version.replace(version) != version {
            *placement = None;
        }
        look(placement.get_or_insert_with(|| store.placement()))
    }
}
