//! Bounds what a core holds for its clients.
//!
//! Within an allowance, a fragment stays until its clients have taken it. Beyond that, fragments are read in pieces.
//! A body that cannot be read so is held by only a few clients at a time. They are fed small copies, and one that stops
//! to wait has it read again.
//!
//! What TLS has encrypted for a client cannot be taken back. It has an allowance too, beyond which blocks are small.

use std::sync::Arc;

use async_lock::{Semaphore, SemaphoreGuardArc};
use bytes::Bytes;
use ringroad_cache_store::Digest;

use crate::allowance::{Allowance, Reservation};
use crate::loans::Loans;
use crate::process::{Budget, Pressure};
use crate::requests::{RequestPermit, Requests};

/// A body up to this size is not worth counting: it is no more than a connection may have queued.
pub const UNCOUNTED_BYTES: u64 = 64 << 10;
/// What a client is given of its own at a time when memory is short. Framed and encrypted, it still fits 8 KiB.
pub const LOW_MEMORY_BLOCK_BYTES: usize = 8000;
const BRIEF_READERS: usize = 8;

/// One core's allowances.
pub struct CoreBudget {
    /// The state of the whole process.
    pub process: Arc<Budget>,
    readers: Allowance,
    brief_readers: Arc<Semaphore>,
    loans: Loans,
    requests: Requests,
}

/// The right to read one whole fragment.
pub enum ReadPermit {
    /// The fragment may be held for as long as clients need it.
    Lasting(Reservation),
    /// The fragment must be dropped as soon as its client waits.
    Brief(SemaphoreGuardArc),
}

impl CoreBudget {
    /// For a core whose part of the RAM tier has this size.
    pub fn new(process: Arc<Budget>, ram_tier_bytes: usize) -> Self {
        Self {
            process,
            readers: Allowance::new(ram_tier_bytes / 16),
            brief_readers: Arc::new(Semaphore::new(BRIEF_READERS)),
            loans: Loans::new(ram_tier_bytes),
            requests: Requests::new(ram_tier_bytes),
        }
    }

    /// What is held now, under the labels of the memory metric.
    pub fn held_bytes(&self) -> [(&'static str, usize); 3] {
        let (requests, readers) = (self.requests.held_bytes(), self.readers.held_bytes());
        [("requests", requests), ("readers", readers), ("lent", self.loans.held_bytes())]
    }

    /// Whether clients are to get small blocks, and each only when they have taken the last.
    #[inline]
    pub fn is_low(&self) -> bool {
        self.process.is_at_least(Pressure::Squeezed) || ringroad_ring::queued_copy_bytes() > self.readers.most_bytes()
    }

    /// How much of what is relayed to a client may be read at a time, if there is a limit.
    #[inline]
    pub fn input_limit(&self) -> Option<usize> {
        self.is_low().then_some(LOW_MEMORY_BLOCK_BYTES)
    }

    /// How much of a fragment a client may hold beyond the allowance.
    pub fn piece_limit(&self) -> usize {
        match &self.process {
            process if process.is_full() || process.is_at_least(Pressure::Tight) => UNCOUNTED_BYTES as usize / 4,
            _ if self.is_low() => UNCOUNTED_BYTES as usize / 2,
            _ => UNCOUNTED_BYTES as usize,
        }
    }

    /// Charges a request that has to wait, by the size of its head. `None` if there is no room for it.
    #[inline]
    pub fn admit(&self, head_bytes: usize) -> Option<RequestPermit> {
        self.requests.admit(&self.process, head_bytes)
    }

    /// Charges bytes that are held for clients alone. `None` if the allowance is used up.
    pub fn reserve(&self, bytes: usize) -> Option<Reservation> {
        self.readers.take(&self.process, bytes)
    }

    /// Charges what an origin may send ahead of a client. That only adds speed, so it leaves half of the allowance.
    pub fn reserve_window(&self, bytes: usize) -> Option<Reservation> {
        let has_room = self.readers.held_bytes() + bytes <= self.readers.most_bytes() / 2 && !self.is_low();
        has_room.then(|| self.reserve(bytes))?
    }

    /// Waits for a turn at a brief read, unless there is a reservation.
    pub async fn permit_read(&self, reservation: Option<Reservation>) -> ReadPermit {
        match reservation {
            Some(reservation) => ReadPermit::Lasting(reservation),
            None => ReadPermit::Brief(self.brief_readers.acquire_arc().await),
        }
    }

    /// Lends a body that is in the RAM tier to a client, for as long as it likes. `None` if too much is lent.
    pub fn lend(&self, body: &Bytes) -> Option<Bytes> {
        self.loans.lend(&self.process, body)
    }

    /// Lets the core's other readers have a fragment that was read from disk, for as long as any holds it.
    pub fn share_fragment(&self, digest: Digest, reservation: Reservation, fragment: Bytes) -> Bytes {
        self.loans.offer(digest, reservation, fragment)
    }

    /// A fragment that another reader [shares](Self::share_fragment).
    pub fn shared_fragment(&self, digest: Digest) -> Option<Bytes> {
        self.loans.offered(digest)
    }

    /// Counts a reader of a fragment that the RAM tier does not take. True if it has had many of late.
    pub fn count_reader(&self, digest: Digest) -> bool {
        self.loans.count_reader(digest)
    }

    /// Charges a popular fragment to what is not lent at present. `None` if there is no room to spare.
    pub fn reserve_spare(&self, bytes: usize) -> Option<Reservation> {
        self.loans.reserve(&self.process, bytes)
    }

    /// Goes on sharing a fragment that is charged to [spare room](Self::reserve_spare), while it stays popular.
    pub fn keep_fragment(&self, digest: Digest, fragment: &Bytes) {
        self.loans.keep(digest, fragment);
    }

    /// Ends the loans that no client has any more.
    pub fn end_idle_loans(&self) {
        self.loans.settle();
    }
}
