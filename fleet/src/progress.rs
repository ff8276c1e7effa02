//! How far a node has come. The fleet's thread writes it, and any core reads it.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use crate::position::Position;
use crate::token::Demand;

/// What cores need to know of the stream.
pub struct Progress {
    /// Set once the purges up to here hold on every core.
    pub(crate) applied: SharedPosition,
    /// Set before any purge up to here is applied, so that no fetch that follows it can ask a parent for less.
    pub(crate) wanted: SharedPosition,
    /// Whether the node has caught up since its start. Until then, it may lack any purge.
    pub(crate) has_caught_up: AtomicBool,
    pub(crate) is_connected: AtomicBool,
    pub(crate) answers_roll_calls: AtomicBool,
    pub(crate) unsent: AtomicU64,
    pub(crate) last_known: AtomicU64,
    pub(crate) gaps: AtomicU64,
    applied_by_delay: [AtomicU64; 3],
    began: Instant,
    /// Milliseconds from `began` until the node last knew that it had every purge.
    current_at_millis: AtomicU64,
}

/// The node's metrics.
#[expect(missing_docs, reason = "the table of metrics describes them")]
pub struct Readings {
    pub is_connected: bool,
    pub position: u64,
    pub lag_purges: u64,
    pub lag: Duration,
    pub unsent: u64,
    pub gaps: u64,
    /// Under 100 ms, under a second, and later.
    pub applied_by_delay: [u64; 3],
}

/// A reader may get one half of a newer position. It then has one that lies between the two.
#[derive(Default)]
pub(crate) struct SharedPosition {
    sequence: AtomicU64,
    unix_nanos: AtomicU64,
}

impl Progress {
    pub(crate) fn at(position: Position) -> Self {
        let progress = Self {
            applied: SharedPosition::default(),
            wanted: SharedPosition::default(),
            has_caught_up: false.into(),
            is_connected: false.into(),
            answers_roll_calls: false.into(),
            unsent: 0.into(),
            last_known: position.sequence.into(),
            gaps: 0.into(),
            applied_by_delay: Default::default(),
            began: Instant::now(),
            current_at_millis: 0.into(),
        };
        progress.applied.set(position);
        progress.wanted.set(position);
        progress
    }

    /// What this node must ask of a parent now.
    pub fn demand(&self) -> Demand {
        match self.has_caught_up.load(Acquire) && self.unsent.load(Acquire) == 0 {
            true => Demand::Applied(self.wanted.get()),
            false => Demand::Origin,
        }
    }

    /// Whether this node's cache may answer an edge.
    pub fn meets(&self, demand: Demand) -> bool {
        matches!(demand, Demand::Applied(position) if self.applied.get().covers(position))
    }

    /// Whether it is worth waiting for this node to meet a demand.
    pub fn may_soon_meet(&self, demand: Demand) -> bool {
        demand != Demand::Origin && self.is_connected.load(Relaxed)
    }

    /// Whether the node has applied the stream up to there.
    pub fn has_applied(&self, position: Position) -> bool {
        self.applied.get().sequence >= position.sequence
    }

    /// The metrics as of now.
    pub fn read(&self) -> Readings {
        let (is_connected, position) = (self.is_connected.load(Relaxed), self.applied.get().sequence);
        let lag_purges = self.last_known.load(Relaxed).saturating_sub(position);
        let since_current =
            self.began.elapsed().saturating_sub(Duration::from_millis(self.current_at_millis.load(Relaxed)));
        Readings {
            is_connected,
            position,
            lag_purges,
            lag: if is_connected && lag_purges == 0 { Duration::ZERO } else { since_current },
            unsent: self.unsent.load(Relaxed),
            gaps: self.gaps.load(Relaxed),
            applied_by_delay: self.applied_by_delay.each_ref().map(|count| count.load(Relaxed)),
        }
    }

    /// Notes that the stream has this many messages at least.
    pub(crate) fn note_stream_has(&self, last: u64) {
        self.note_if_current();
        self.last_known.fetch_max(last, Relaxed);
    }

    pub(crate) fn note_if_current(&self) {
        if self.is_connected.load(Relaxed) && self.last_known.load(Relaxed) <= self.applied.get().sequence {
            self.current_at_millis.store(self.began.elapsed().as_millis() as u64, Relaxed);
        }
    }

    pub(crate) fn count_applied(&self, delay: Duration) {
        let class = [100, 1000].into_iter().take_while(|&millis| delay.as_millis() >= millis).count();
        self.applied_by_delay[class].fetch_add(1, Relaxed);
    }
}

impl SharedPosition {
    pub fn get(&self) -> Position {
        let unix_nanos = self.unix_nanos.load(Acquire);
        Position { unix_nanos, sequence: self.sequence.load(Acquire) }
    }

    /// The number goes first, so that nobody sees a new stream's time with an old stream's higher number.
    pub fn set(&self, position: Position) {
        self.sequence.store(position.sequence, Release);
        self.unix_nanos.store(position.unix_nanos, Release);
    }

    /// For a message of the same stream, whose time may not be known.
    pub fn raise(&self, sequence: u64, unix_nanos: Option<u64>) {
        let now = self.get();
        self.set(Position { sequence: now.sequence.max(sequence), unix_nanos: unix_nanos.unwrap_or(now.unix_nanos) });
    }
}
