//! The RAM tier: which objects stay in memory. The policy is S3-FIFO, by bytes.
//!
//! A new object waits in a probation queue. If it is hit there it moves to the main queue, where each hit buys
//! another round; if not it leaves a trace, so that it skips probation when it returns. A scan therefore passes
//! through probation alone, and a hit changes no list.

mod queues;
mod traces;

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use self::queues::{Queue, Queues};
use self::traces::Traces;
use crate::key::Digest;

const MAX_HEAT: u8 = 3;
/// Probation gives up objects first once it has this fraction of the tier.
const PROBATION_DIVISOR: usize = 10;
/// The most second chances that one eviction gives, however hot other cores keep the objects.
const MAX_REPRIEVES: usize = 1024;

/// Something that the RAM tier can hold.
pub trait Resident {
    fn heat(&self) -> &Heat;
}

impl<T: Resident> Resident for Arc<T> {
    #[inline]
    fn heat(&self) -> &Heat {
        T::heat(self)
    }
}

/// Recent hits on an object, from any core.
#[derive(Debug, Default)]
pub struct Heat(AtomicU8);

impl Heat {
    /// Notes a hit. A hot object's cache line is only read. Of two hits at once, one may go uncounted.
    #[inline]
    pub fn warm(&self) {
        let heat = self.0.load(Relaxed);
        if heat < MAX_HEAT {
            self.0.store(heat + 1, Relaxed);
        }
    }
}

pub struct RamTier<V: Resident> {
    capacity_bytes: usize,
    queues: Queues<V>,
    /// Objects that left probation without a hit.
    departed: Traces,
    /// Objects that the seen filter turned away.
    refused: Option<Traces>,
}

impl<V: Resident> RamTier<V> {
    /// What the tier's own tables are charged for each object.
    const OVERHEAD_BYTES: usize = Queues::<V>::BYTES_PER_OBJECT + 2 * Traces::BYTES_PER_OBJECT;

    pub fn new(capacity_bytes: usize, seen_filter: bool) -> Self {
        Self {
            capacity_bytes,
            queues: Queues::new(),
            departed: Traces::default(),
            refused: seen_filter.then(Traces::default),
        }
    }

    /// Whether an object is worth inserting. With the seen filter, a full tier takes it the second time of asking.
    pub fn admits(&mut self, digest: Digest, bytes: usize) -> bool {
        let cost = bytes.saturating_add(Self::OVERHEAD_BYTES);
        if cost > self.capacity_bytes {
            return false;
        }
        let has_room = self.used_bytes() <= self.capacity_bytes - cost;
        let Some(refused) = &mut self.refused else { return true };
        if has_room || self.queues.get(digest).is_some() || self.departed.contains(digest) || refused.contains(digest) {
            return true;
        }
        refused.add(digest, self.queues.len());
        false
    }

    /// Whatever leaves goes to `evicted`: a replaced value, and `value` itself if it is larger than the tier.
    pub fn insert(&mut self, digest: Digest, value: V, bytes: usize, mut evicted: impl FnMut(Digest, V)) {
        let mut queue = if self.departed.contains(digest) { Queue::Main } else { Queue::Probation };
        if let Some((old, its_queue)) = self.queues.remove(digest) {
            queue = its_queue;
            value.heat().0.fetch_max(old.heat().0.load(Relaxed), Relaxed);
            evicted(digest, old);
        }
        let cost = bytes.saturating_add(Self::OVERHEAD_BYTES);
        let Some(rest) = self.capacity_bytes.checked_sub(cost) else { return evicted(digest, value) };
        self.shrink_to(rest, evicted);
        self.queues.push(queue, digest, value, cost);
    }

    /// Does not count as a hit: call [`Heat::warm`] for that.
    #[inline]
    pub fn get(&self, digest: Digest) -> Option<&V> {
        self.queues.get(digest)
    }

    pub fn remove(&mut self, digest: Digest) -> Option<V> {
        self.queues.remove(digest).map(|(value, _)| value)
    }

    /// The objects' bytes and the tier's own bookkeeping for them.
    pub fn used_bytes(&self) -> usize {
        self.queues.bytes(Queue::Probation) + self.queues.bytes(Queue::Main)
    }

    pub fn resize(&mut self, capacity_bytes: usize, evicted: impl FnMut(Digest, V)) {
        self.capacity_bytes = capacity_bytes;
        self.shrink_to(capacity_bytes, evicted);
    }

    fn shrink_to(&mut self, bytes: usize, mut evicted: impl FnMut(Digest, V)) {
        while self.used_bytes() > bytes {
            let Some((digest, queue)) = self.victim() else { return };
            if queue == Queue::Probation {
                self.departed.add(digest, self.queues.len());
            }
            let Some((value, _)) = self.queues.remove(digest) else { return };
            evicted(digest, value);
        }
    }

    fn victim(&mut self) -> Option<(Digest, Queue)> {
        let mut reprieves = 0;
        loop {
            let is_over_share = self.queues.bytes(Queue::Probation) > self.capacity_bytes / PROBATION_DIVISOR;
            let queue =
                if is_over_share || self.queues.bytes(Queue::Main) == 0 { Queue::Probation } else { Queue::Main };
            let (digest, value) = self.queues.oldest(queue)?;
            let heat = value.heat().0.load(Relaxed);
            if heat == 0 || reprieves == MAX_REPRIEVES {
                return Some((digest, queue));
            }
            value.heat().0.store(heat - 1, Relaxed);
            self.queues.move_oldest_to_main(queue);
            reprieves += 1;
        }
    }
}
