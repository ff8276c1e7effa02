//! Counting things across cores.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// How many things of one kind exist. Each holds a [`Counted`].
#[derive(Default)]
pub struct Count(Arc<AtomicUsize>);

/// One thing's place in a [`Count`], until it is dropped.
pub struct Counted(Arc<AtomicUsize>);

impl Count {
    /// How many there are now.
    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    /// Counts one more, unless there are `limit` already.
    pub fn add_below(&self, limit: Option<usize>) -> Option<Counted> {
        let add = |count: usize| limit.is_none_or(|limit| count < limit).then_some(count + 1);
        self.0.fetch_update(Relaxed, Relaxed, add).ok().map(|_| Counted(self.0.clone()))
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
