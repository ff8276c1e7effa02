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
/// The seen filter acts once the newcomers that were never asked for again are this far ahead.
const FUTILITY_THRESHOLD: u32 = 64;
/// A newcomer that is asked for again makes up for this many that are not.
const WORTH_OF_A_RETURN: u32 = 16;
/// Room is reserved for a tier that is full of objects of this size. It takes no memory until it is used.
const SMALL_OBJECT_BYTES: usize = 1024;
const EXPECTED_OBJECT_LIMIT: usize = 1 << 24;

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
    /// Rises while newcomers go unused, as in a scan.
    futility: u32,
}

impl<V: Resident> RamTier<V> {
    /// What the tier's own tables are charged for each object.
    const OVERHEAD_BYTES: usize = Queues::<V>::BYTES_PER_OBJECT + 2 * Traces::BYTES_PER_OBJECT;

    pub fn new(capacity_bytes: usize, seen_filter: bool) -> Self {
        Self {
            capacity_bytes,
            queues: Queues::new((capacity_bytes / SMALL_OBJECT_BYTES).min(EXPECTED_OBJECT_LIMIT)),
            departed: Traces::default(),
            refused: seen_filter.then(Traces::default),
            futility: 0,
        }
    }

    /// Whether an object is worth inserting. With the seen filter, a full tier whose newcomers have lately gone
    /// unused takes it only the second time of asking.
    ///
    /// A filter that always acted would turn every second request into a miss, which on real traffic costs more
    /// than the policy gains over LRU.
    pub fn admits(&mut self, digest: Digest, bytes: usize) -> bool {
        let Some(rest) = self.capacity_bytes.checked_sub(bytes.saturating_add(Self::OVERHEAD_BYTES)) else {
            return false;
        };
        let is_choosy = self.used_bytes() > rest && self.futility >= FUTILITY_THRESHOLD;
        let Some(refused) = self.refused.as_mut().filter(|_| is_choosy && self.queues.get(digest).is_none()) else {
            return true;
        };
        let was_seen = refused.contains(digest) || self.departed.contains(digest);
        if !was_seen {
            refused.add(digest, self.queues.len());
        }
        self.note_newcomer(was_seen);
        was_seen
    }

    /// Whatever leaves goes to `evicted`: a replaced value, and `value` itself if it is larger than the tier.
    pub fn insert(&mut self, digest: Digest, value: V, bytes: usize, mut evicted: impl FnMut(Digest, V)) {
        let mut queue = if self.departed.contains(digest) { Queue::Main } else { Queue::Probation };
        if queue == Queue::Main {
            self.note_newcomer(true);
        }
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

    /// Charges an object for more memory, until it leaves. Whatever makes room for that goes to `evicted`.
    pub fn charge(&mut self, digest: Digest, bytes: usize, evicted: impl FnMut(Digest, V)) {
        self.queues.add_bytes(digest, bytes);
        self.shrink_to(self.capacity_bytes, evicted);
    }

    /// Does not count as a hit: call [`Heat::warm`] for that.
    #[inline]
    pub fn get(&self, digest: Digest) -> Option<&V> {
        self.queues.get(digest)
    }

    pub fn remove(&mut self, digest: Digest) -> Option<V> {
        self.queues.remove(digest).map(|(value, _)| value)
    }

    pub fn capacity_bytes(&self) -> usize {
        self.capacity_bytes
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
                self.note_newcomer(false);
            }
            let Some((value, _)) = self.queues.remove(digest) else { return };
            evicted(digest, value);
        }
    }

    fn note_newcomer(&mut self, was_asked_for_again: bool) {
        self.futility = if was_asked_for_again {
            self.futility.saturating_sub(WORTH_OF_A_RETURN)
        } else {
            (self.futility + 1).min(2 * FUTILITY_THRESHOLD)
        };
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
            if queue == Queue::Probation {
                self.note_newcomer(true);
            }
            reprieves += 1;
        }
    }
}
