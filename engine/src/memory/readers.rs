//! Bounds what a core holds of bodies for its clients alone.
//!
//! Within an allowance, a fragment stays until its clients have taken it. Beyond that, fragments are read in pieces.
//! A body that cannot be read so is held by only a few clients at a time. They are fed small copies, and one that stops
//! to wait has it read again.
//!
//! What TLS has sealed for a client cannot be taken back. It has an allowance of its own, beyond which blocks are small.

use std::sync::Arc;

use async_lock::{Semaphore, SemaphoreGuardArc};

use super::Pressure;
use super::allowance::{Allowance, Share};
use crate::shard::Shard;

/// A body up to this size is not worth counting: it is no more than a connection may have queued.
pub const UNCOUNTED_BYTES: u64 = 64 << 10;
/// What a client is given of its own at a time when memory is short. Framed and sealed, it still fits 8 KiB.
pub const THRIFTY_BLOCK_BYTES: usize = 8000;
const BRIEF_READERS: usize = 8;

pub struct Readers {
    allowance: Allowance,
    turns: Arc<Semaphore>,
}

/// Leave to read one fragment.
pub enum Grant {
    Lasting(Share),
    Brief { _turn: SemaphoreGuardArc },
}

impl Readers {
    pub fn new(tier_part_bytes: usize) -> Self {
        Self { allowance: Allowance::new(tier_part_bytes / 16), turns: Arc::new(Semaphore::new(BRIEF_READERS)) }
    }

    pub fn held_bytes(&self) -> usize {
        self.allowance.held_bytes()
    }
}

/// Whether clients are to get small blocks, and each only when they have taken the last.
#[inline]
pub fn is_short(shard: &Shard) -> bool {
    shard.node.memory.is_at_least(Pressure::Squeezed)
        || ringroad_ring::queued_copy_bytes() > shard.readers.allowance.most_bytes()
}

/// How much of what is relayed to a client may be read at a time, if there is a limit.
#[inline]
pub fn input_ration(shard: &Shard) -> Option<usize> {
    is_short(shard).then_some(THRIFTY_BLOCK_BYTES)
}

/// How much of a fragment a client may hold beyond the allowance.
pub fn piece_ration(shard: &Shard) -> usize {
    match &shard.node.memory {
        memory if memory.is_full() || memory.is_at_least(Pressure::Tight) => UNCOUNTED_BYTES as usize / 4,
        _ if is_short(shard) => UNCOUNTED_BYTES as usize / 2,
        _ => UNCOUNTED_BYTES as usize,
    }
}

impl Grant {
    pub async fn with(shard: &Shard, share: Option<Share>) -> Self {
        match share {
            Some(share) => Self::Lasting(share),
            None => Self::Brief { _turn: shard.readers.turns.acquire_arc().await },
        }
    }
}

impl Share {
    pub fn take(shard: &Shard, bytes: usize) -> Option<Self> {
        shard.readers.allowance.take(&shard.node.memory, bytes)
    }
}
