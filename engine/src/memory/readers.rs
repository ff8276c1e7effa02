//! Bounds what a core holds of bodies for its clients alone.
//!
//! Within an allowance, a fragment stays until its client has taken it. Beyond that, only a few clients have one at a
//! time. They are fed small copies, and one that stops to wait loses its fragment and has it read again.
//!
//! What TLS has sealed for a client cannot be taken back. It has an allowance of its own, beyond which blocks are small.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use async_lock::{Semaphore, SemaphoreGuardArc};
use bytes::Bytes;

use super::Pressure;
use crate::cache::keeper::Tier;
use crate::shard::Shard;

/// Each allowance also borrows a sixteenth of the core's part of the RAM tier.
const LEAST_ALLOWANCE_BYTES: usize = 16 << 20;
/// A body up to this size is not worth counting: it is no more than a connection may have queued.
pub const UNCOUNTED_BYTES: u64 = 64 << 10;
/// What a client is given of its own at a time when memory is short.
pub const THRIFTY_BLOCK_BYTES: usize = 8 << 10;
const BRIEF_READERS: usize = 8;

pub struct Readers {
    held_bytes: Arc<AtomicUsize>,
    borrowed_bytes: usize,
    turns: Arc<Semaphore>,
}

/// Leave to read one fragment.
pub enum Grant {
    Lasting(Share),
    Brief { _turn: SemaphoreGuardArc },
}

pub struct Share(Arc<AtomicUsize>, usize);

struct Charged(Bytes, #[expect(dead_code, reason = "it is held for its drop")] Share);

impl Readers {
    pub fn new(tier_part_bytes: usize) -> Self {
        let turns = Arc::new(Semaphore::new(BRIEF_READERS));
        Self { held_bytes: Arc::default(), borrowed_bytes: tier_part_bytes / 16, turns }
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes.load(Relaxed)
    }
}

/// Whether clients are to get small blocks, and each only when they have taken the last.
#[inline]
pub fn is_short(shard: &Shard) -> bool {
    shard.node.memory.is_at_least(Pressure::Squeezed)
        || ringroad_ring::queued_copy_bytes() > LEAST_ALLOWANCE_BYTES + shard.readers.borrowed_bytes
}

/// How much of what is relayed to a client may be read at a time, if there is a limit.
#[inline]
pub fn input_ration(shard: &Shard) -> Option<usize> {
    is_short(shard).then_some(THRIFTY_BLOCK_BYTES)
}

impl Grant {
    pub async fn ask(shard: &Shard, bytes: usize) -> Self {
        match Share::take(shard, bytes) {
            Some(share) => Self::Lasting(share),
            None => Self::Brief { _turn: shard.readers.turns.acquire_arc().await },
        }
    }

    /// Whether what comes from `tier` needs one. What is in RAM costs nothing until it is evicted from under its readers.
    #[inline]
    pub fn is_needed(shard: &Shard, tier: Tier) -> bool {
        tier == Tier::Disk || shard.node.memory.is_at_least(Pressure::Tight)
    }
}

impl Share {
    pub fn take(shard: &Shard, bytes: usize) -> Option<Self> {
        let Readers { held_bytes, borrowed_bytes, .. } = &shard.readers;
        let borrowed = if shard.node.memory.is_at_least(Pressure::Squeezed) { 0 } else { *borrowed_bytes };
        (held_bytes.load(Relaxed) + bytes <= LEAST_ALLOWANCE_BYTES + borrowed).then(|| {
            held_bytes.fetch_add(bytes, Relaxed);
            Self(held_bytes.clone(), bytes)
        })
    }

    /// It lasts for as long as any part of `fragment` does.
    pub fn attach(self, fragment: Bytes) -> Bytes {
        Bytes::from_owner(Charged(fragment, self))
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
