//! Keeps purges whole while one server hands its store to another, and both have clients.
//!
//! Only the successor can store a purge, so the predecessor passes its own on. The predecessor does not hear of the
//! successor's, so it serves from its cache for [`OVERLAP`] at most, and the successor answers no purge before then.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

use crate::purge_request::{Purge, PurgeError};
use ringroad_ring::{self as ring, Question};

/// Long enough for every busy connection to have had its last response.
pub const OVERLAP: Duration = Duration::from_millis(500);

/// Takes the purges of a server that has released its store. The answer says whether anything was found.
pub type PurgeForwarder = SyncSender<(Purge, Question<Result<bool, String>>)>;

/// How far the store has been handed to a successor, or taken from a predecessor.
#[derive(Default)]
pub struct Handover {
    is_released: AtomicBool,
    forwarder: OnceLock<PurgeForwarder>,
    predecessor_serves_until: OnceLock<Instant>,
}

impl Handover {
    /// Says who takes this server's purges once its store is released.
    pub fn forward_to(&self, forwarder: PurgeForwarder) {
        let _ = self.forwarder.set(forwarder);
    }

    /// From now on, this server writes to the store no more.
    pub fn release(&self) {
        self.is_released.store(true, SeqCst);
    }

    /// Whether [`release`](Self::release) has been called.
    pub fn is_released(&self) -> bool {
        self.is_released.load(SeqCst)
    }

    /// Says that a predecessor may serve from the same store for a moment longer.
    pub fn note_predecessor(&self) {
        let _ = self.predecessor_serves_until.set(Instant::now() + OVERLAP);
    }

    pub(crate) async fn pass_on(&self, purge: Purge) -> Result<bool, PurgeError> {
        let (question, answer) = ring::oneshot();
        self.forwarder
            .get()
            .and_then(|forwarder| forwarder.try_send((purge, question)).ok())
            .ok_or(PurgeError::Stopping)?;
        answer.await.ok_or(PurgeError::Stopping)?.map_err(PurgeError::Successor)
    }

    /// Resolves when no predecessor serves from the store any more.
    pub async fn outlast_predecessor(&self) {
        while let Some(left) = self.predecessor_serves_until.get().and_then(|it| it.checked_duration_since(ring::now()))
        {
            ring::sleep(left + Duration::from_millis(1)).await;
        }
    }
}
