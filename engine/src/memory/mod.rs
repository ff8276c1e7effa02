//! Keeps the process within the memory that it has announced, and within any limit that it has been given.
//!
//! What the allocator wastes and what clients hold cannot be foreseen. So a thread watches the resident size, and the
//! RAM tier gets what is left.

mod allowance;
mod cgroup;
mod governor;
mod loans;
mod readers;
mod requests;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use ringroad_cache_store::Store;
use ringroad_config::Records;

pub use self::allowance::Share;
pub use self::governor::watch;
pub use self::loans::{Loans, lend};
pub use self::readers::{Grant, Readers, THRIFTY_BLOCK_BYTES, UNCOUNTED_BYTES, input_ration, is_short, piece_ration};
pub use self::requests::{Admission, LARGE_HEAD_BYTES, Requests};

/// For each core: receive buffers, pools, what its readers of stored bodies may hold, and connections.
const CORE_BYTES: u64 = 64 << 20;

pub struct Memory {
    /// All that is neither RAM tier nor directory.
    pub buffer_bytes: u64,
    /// `memory.max_usage`, or 0.
    limit_bytes: AtomicU64,
    pressure: AtomicU8,
    /// What each core may add before the process is at its bound, and how often the governor has said so.
    room_bytes: AtomicUsize,
    looks: AtomicU32,
    announcement: OnceLock<governor::Announcement>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    None,
    /// The RAM tier has given up half of its size.
    Squeezed,
    /// The RAM tier has given up all that it can.
    Tight,
    /// A limit is near, so only what is in RAM is served.
    Shedding,
    /// It has been reached, so no connection is taken either.
    Closed,
}

impl Memory {
    pub fn new(records: &Records, cores: usize, store: Option<&Store>) -> Self {
        // A server that follows another in this process must not count that one's cache.
        static PROGRAM_BYTES: OnceLock<u64> = OnceLock::new();
        let program = *PROGRAM_BYTES.get_or_init(|| governor::Usage::read().map_or(0, |usage| usage.resident_bytes));
        let buffer_bytes = program + cores as u64 * CORE_BYTES + store.map_or(0, Store::backlog_limit_bytes);
        let (limit_bytes, pressure, looks, announcement) = Default::default();
        let memory = Self { buffer_bytes, limit_bytes, pressure, room_bytes: usize::MAX.into(), looks, announcement };
        memory.configure(records);
        memory
    }

    pub fn configure(&self, records: &Records) {
        self.limit_bytes.store(records.memory_max_usage.unwrap_or(0), Relaxed);
    }

    /// Whether the process is at its bound, so that nothing may grow that can be refused.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.room_bytes.load(Relaxed) == 0
    }

    #[inline]
    fn room_for_core(&self) -> (u32, usize) {
        (self.looks.load(Relaxed), self.room_bytes.load(Relaxed))
    }

    #[inline]
    pub fn is_at_least(&self, pressure: Pressure) -> bool {
        self.pressure.load(Relaxed) >= pressure as u8
    }
}
