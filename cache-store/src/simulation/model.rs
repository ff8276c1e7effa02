//! What the guarantees allow each key to be, worked out without looking inside the store.

use std::time::Duration;

use crate::Stamp;

/// A change that is this old survives a crash.
pub const DURABLE_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug)]
pub struct Written {
    pub version: u64,
    pub payload_bytes: usize,
    pub stamp: Stamp,
    pub pinned: bool,
    /// Names the stripe that took it, across runs.
    pub home: u64,
    /// What had been written to that stripe's log by then.
    pub log_mark: u64,
}

#[derive(Clone, Debug)]
struct Event {
    serial: u64,
    at: Duration,
    /// `None` for a removal.
    written: Option<Written>,
}

#[derive(Clone, Debug, Default)]
pub struct History {
    /// What an earlier run may have left, unless one of `events` has superseded it.
    inherited: Vec<Written>,
    /// A record such that it, or a later one, must be there until the log comes round.
    owed: Option<Written>,
    /// The changes in this run.
    events: Vec<Event>,
    /// The events before this index cannot come back, whatever happens.
    settled: Option<usize>,
}

impl History {
    pub fn change(&mut self, serial: u64, at: Duration, written: Option<Written>) {
        self.events.push(Event { serial, at, written });
    }

    pub fn last_serial(&self) -> Option<u64> {
        self.events.last().map(|event| event.serial)
    }

    /// The store says that the change with this serial is on disk.
    pub fn acknowledge(&mut self, serial: u64) {
        self.settled = self.settled.max(self.events.iter().position(|event| event.serial == serial));
    }

    /// What a read may return, besides nothing.
    pub fn readable(&self) -> Vec<Written> {
        self.events.last().map_or_else(|| self.inherited.clone(), |event| Vec::from_iter(event.written))
    }

    /// The record whose presence a miss would deny, unless it was evicted.
    pub fn owed(&self) -> Option<Written> {
        self.events.last().map_or(self.owed, |event| event.written).filter(|written| written.home != 0)
    }

    /// A read has shown which version the last run left.
    pub fn observe(&mut self, written: Written) {
        if self.events.is_empty() {
            self.inherited = vec![written];
        }
    }

    /// Excuses the store from having the key, unless it is in a stripe that `may_keep` it.
    pub fn excuse_unless(&mut self, may_keep: impl Fn(u64) -> bool) {
        let records = self.events.iter_mut().filter_map(|event| event.written.as_mut()).chain(&mut self.owed);
        records.filter(|written| !may_keep(written.home)).for_each(|written| written.home = 0);
    }

    /// Excuses the store from having any version so far.
    pub fn excuse(&mut self) {
        self.excuse_unless(|_| false);
    }

    /// Whether its last change may not be on disk at `now`.
    pub fn is_recent(&self, now: Duration) -> bool {
        self.events.last().is_some_and(|event| event.at + DURABLE_AFTER > now)
    }

    /// The process ends, and the changes made up to `durable_until` must have reached the disk.
    pub fn end_run(&mut self, durable_until: Option<Duration>) {
        let events = std::mem::take(&mut self.events);
        let floor = events.iter().rposition(|event| Some(event.at) <= durable_until).max(self.settled.take());
        if let Some(floor) = floor {
            (self.inherited, self.owed) = (Vec::new(), events[floor].written);
        }
        let open = &events[floor.unwrap_or(0)..];
        self.inherited.extend(open.iter().filter_map(|event| event.written));
        if open.iter().any(|event| event.written.is_none()) {
            self.owed = None;
        }
        // A record that is being replaced is not copied, so its pin ends with the attempt.
        if let Some(owed) = self.owed.as_mut().filter(|_| open.len() > usize::from(floor.is_some())) {
            owed.pinned = false;
        }
    }
}
