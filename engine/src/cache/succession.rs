//! Keeps purges whole while one server hands its store to another, and both have clients.
//!
//! Only the successor can store a purge, so the predecessor passes its own on. The predecessor does not hear of the
//! successor's, so it serves from its cache for [`OVERLAP`] at most, and the successor answers no purge before then.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::SyncSender;
use std::time::{Duration, Instant};

use ringroad_ring::{self as ring, Question};

use super::CacheKey;
use super::purge::PurgeError;
use super::rules::{Mode, Rule};

/// Long enough for every busy connection to have had its last response.
pub const OVERLAP: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub enum Purge {
    Key(CacheKey, Mode),
    Rules(Vec<Rule>),
}

/// The answer says whether anything was found.
pub type Heir = SyncSender<(Purge, Question<Result<bool, String>>)>;

#[derive(Default)]
pub struct Succession {
    is_released: AtomicBool,
    heir: OnceLock<Heir>,
    predecessor_serves_until: OnceLock<Instant>,
}

impl Succession {
    pub fn appoint(&self, heir: Heir) {
        let _ = self.heir.set(heir);
    }

    pub fn release(&self) {
        self.is_released.store(true, SeqCst);
    }

    pub fn is_released(&self) -> bool {
        self.is_released.load(SeqCst)
    }

    pub fn note_predecessor(&self) {
        let _ = self.predecessor_serves_until.set(Instant::now() + OVERLAP);
    }

    pub async fn pass_on(&self, purge: Purge) -> Result<bool, PurgeError> {
        let (question, answer) = ring::oneshot();
        self.heir.get().and_then(|heir| heir.try_send((purge, question)).ok()).ok_or(PurgeError::Stopping)?;
        answer.await.ok_or(PurgeError::Stopping)?.map_err(PurgeError::Successor)
    }

    pub async fn outlast_predecessor(&self) {
        while let Some(left) = self.predecessor_serves_until.get().and_then(|it| it.checked_duration_since(ring::now()))
        {
            ring::sleep(left + Duration::from_millis(1)).await;
        }
    }
}
