//! What a running stripe knows, with no I/O: the directory as of the last commit, and the changes since then.
//!
//! A write goes from a batch to the log, then to the journal, and only then into the directory. So a checkpoint
//! never names a record that a power cut could take away.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Instant;

use foldhash::fast::FixedState;

use super::Counters;
use super::batch::{Item, Lane};
use super::directory::{Directory, Entry, MAX_HITS, Name};
use super::frontier::Frontier;
use super::geometry::Geometry;
use super::journal::Change;
use super::record::{self, Meta};
use crate::key::{Digest, Key, Kind, Stamp};
use crate::plan::Settings;

/// Pinned records may have this fraction of the log.
const PIN_DIVISOR: u64 = 4;
/// The part of the log, as a fraction, that the tail passes while the whole directory is scanned.
const SCAN_DIVISOR: u64 = 64;
/// The changes that an idle stripe keeps room for.
const IDLE_CAPACITY: usize = 1024;

pub struct State {
    pub geometry: Geometry,
    pub directory: Directory,
    pub frontier: Frontier,
    /// The keys with changes that the directory does not have yet.
    pending: HashMap<Name, Pending, FixedState>,
    lanes: [Lane; 2],
    /// Removals, and writes that have reached the log, in order.
    pub uncommitted: VecDeque<Change>,
    /// The size of the newly pinned records among them.
    uncommitted_pin_bytes: u64,
    /// The serial of the latest write or removal.
    pub serial: u64,
    /// When the oldest change that no commit is under way for must go to disk.
    pub deadline: Option<Instant>,
    /// Records near the tail that are pinned or were hit, by position.
    pub nominees: BTreeMap<u64, Name>,
    /// Where the next commit will put the tail.
    pub released: u64,
    /// The directory has every record before this position.
    pub committed_cursor: u64,
    /// Whether the directory has hits that no checkpoint may have.
    pub has_hits: bool,
    pub sweep: Sweep,
    pub counters: Counters,
}

/// How far the latest sweep has come.
#[derive(Default)]
pub struct Sweep {
    /// What it checks heads up to, or the stamp of a head that has reached the log since it began, if that is older.
    pub stamp: Stamp,
    /// The next commit raises the stamps of the zones before this position.
    pub checked_before: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// Given to the stripe by its user.
    New,
    /// Copied from the tail of the log.
    Saved,
}

/// Where the present record of a key is.
#[derive(Clone, Copy)]
pub enum Location {
    Batch { serial: u64 },
    Log(Entry),
}

#[derive(Default)]
struct Pending {
    location: Option<Location>,
    /// Writes from before this serial must not reach the journal.
    removed_at: u64,
    /// Its records in batches, and its changes that are not applied yet.
    changes: u32,
    hits: u8,
    /// The key's digest, if it is a head that the stripe's user has changed.
    head: Option<Digest>,
}

impl State {
    pub fn new(geometry: Geometry, directory: Directory, frontier: Frontier) -> Self {
        Self {
            geometry,
            directory,
            released: frontier.tail,
            committed_cursor: frontier.cursor,
            frontier,
            pending: HashMap::default(),
            lanes: Default::default(),
            uncommitted: VecDeque::new(),
            uncommitted_pin_bytes: 0,
            serial: 0,
            deadline: None,
            nominees: BTreeMap::new(),
            has_hits: false,
            sweep: Sweep::default(),
            counters: Counters::default(),
        }
    }

    #[inline]
    pub fn locate(&self, name: Name) -> Option<Location> {
        match self.pending.get(&name) {
            Some(pending) => pending.location,
            None => self.directory.get(name).map(Location::Log),
        }
    }

    /// The entry for a key whose present record is in the log at `position`.
    pub fn entry_at(&self, name: Name, position: u64) -> Option<Entry> {
        match self.locate(name)? {
            Location::Log(entry) if entry.position == position && position >= self.frontier.tail => Some(entry),
            _ => None,
        }
    }

    pub fn lane(&self, source: Source) -> &Lane {
        &self.lanes[source as usize]
    }

    pub fn lane_mut(&mut self, source: Source) -> &mut Lane {
        &mut self.lanes[source as usize]
    }

    pub fn batched(&self, serial: u64) -> Option<&[u8]> {
        self.lanes.iter().find_map(|lane| lane.find(serial))
    }

    pub fn add(&mut self, source: Source, name: Name, meta: Meta, key: &[u8], parts: &[&[u8]]) {
        self.serial += 1;
        let (bytes, pinned) = (record::stored_bytes(key, parts) as u32, meta.pinned_until_unix_seconds != 0);
        let item = Item { name, serial: self.serial, offset: 0, bytes, pinned };
        self.lanes[source as usize].append(self.geometry.batch_bytes(), item, meta, key, parts);
        let pending = self.pending.entry(name).or_default();
        pending.location = Some(Location::Batch { serial: self.serial });
        pending.changes += 1;
    }

    /// Notes which key a change that has just been made belongs to.
    pub fn note_key(&mut self, name: Name, key: &Key) {
        if let Some(pending) = self.pending.get_mut(&name).filter(|_| key.kind() == Kind::Head) {
            pending.head = Some(key.digest());
        }
    }

    /// The heads with changes that are not on disk.
    pub fn changed_heads(&self) -> impl Iterator<Item = Digest> {
        self.pending.values().filter_map(|pending| pending.head)
    }

    /// Whether the key has a record, or a crash could leave it with one.
    pub fn may_return(&self, name: Name) -> bool {
        self.pending.contains_key(&name) || self.directory.get(name).is_some()
    }

    /// Journals the removal of the entries that were crowded out of the directory.
    pub fn remove_evicted(&mut self) {
        for name in std::mem::take(&mut self.directory.evicted) {
            if !self.may_return(name) {
                self.remove(name);
            }
        }
    }

    /// Journals the removal even of a key that is absent, as one may be whose piece of the checkpoint was misread.
    pub fn remove(&mut self, name: Name) {
        self.serial += 1;
        let pending = self.pending.entry(name).or_default();
        if pending.changes == 0 || pending.location.is_some() {
            let (changes, head) = (pending.changes + 1, pending.head);
            *pending = Pending { location: None, removed_at: self.serial, changes, hits: 0, head };
            self.uncommitted.push_back(Change { name, entry: None });
        }
    }

    /// Takes the first batch of a lane, which is now in the log at `position`.
    pub fn landed(&mut self, source: Source, position: u64) {
        let Some(batch) = self.lanes[source as usize].pop() else { return };
        self.frontier.append(&self.geometry, position, batch.disk_bytes(), batch.oldest);
        self.sweep.stamp = self.sweep.stamp.min(batch.oldest);
        self.counters.log_bytes_written += batch.disk_bytes();
        for item in batch.items {
            let pinned = item.pinned && (source == Source::Saved || self.grant_pin(item));
            let entry = Entry { position: position + u64::from(item.offset), bytes: item.bytes, hits: 0, pinned };
            let Some(pending) = self.pending.get_mut(&item.name) else { continue };
            if item.serial < pending.removed_at {
                self.finish(item.name);
                continue;
            }
            if matches!(pending.location, Some(Location::Batch { serial }) if serial == item.serial) {
                pending.location = Some(Location::Log(entry));
            }
            self.uncommitted.push_back(Change { name: item.name, entry: Some(entry) });
        }
    }

    /// Puts a change that the journal has into the directory.
    pub fn apply(&mut self, Change { name, entry }: Change) {
        let hits = self.finish(name);
        let entry = entry.map(|entry| Entry { hits, ..entry });
        self.directory.set(name, entry);
        self.remove_evicted();
        if let Some(entry) = entry.filter(|entry| entry.pinned || entry.hits > 0) {
            self.nominate(name, entry);
        }
    }

    /// Ends a commit of every change.
    pub fn committed(&mut self) {
        (self.frontier.tail, self.directory.tail) = (self.released, self.released);
        (self.committed_cursor, self.uncommitted_pin_bytes) = (self.frontier.cursor, 0);
        self.counters.commits += 1;
        if self.pending.is_empty() {
            self.pending.shrink_to(IDLE_CAPACITY);
            self.uncommitted.shrink_to(IDLE_CAPACITY);
        }
    }

    #[inline]
    pub fn hit(&mut self, name: Name, settings: &Settings) {
        let Geometry { log_bytes, .. } = self.geometry;
        let reach = match settings.hit_evacuate_percent {
            0 | 100.. => u64::MAX,
            percent => {
                let ahead = log_bytes / 100 * u64::from(percent) + self.geometry.reserve_bytes();
                (self.frontier.cursor + ahead).saturating_sub(log_bytes)
            }
        };
        self.has_hits = true;
        match self.pending.get_mut(&name) {
            Some(pending) => pending.hits = (pending.hits + u8::from(reach == u64::MAX)).min(MAX_HITS),
            None => {
                if let Some(entry) = self.directory.hit(name, |entry| entry.position < reach) {
                    self.nominate(name, entry);
                }
            }
        }
    }

    /// The tail moves this far during one scan of the directory.
    pub fn scan_bytes(&self) -> u64 {
        (self.geometry.log_bytes / SCAN_DIVISOR).max(self.geometry.step_bytes())
    }

    pub fn scan(&mut self, piece: usize) {
        let horizon = self.horizon();
        self.directory.scan(piece, horizon, |name, entry| _ = self.nominees.insert(entry.position, name));
    }

    /// No head of the stripe has an older stamp.
    pub fn oldest_stamp(&self) -> Stamp {
        self.lanes.iter().map(Lane::oldest_stamp).fold(self.frontier.oldest_stamp(&self.geometry), Stamp::min)
    }

    /// A record beyond this is met by another scan before the tail reaches it.
    fn horizon(&self) -> u64 {
        self.released + self.scan_bytes() + 2 * self.geometry.step_bytes()
    }

    fn nominate(&mut self, name: Name, entry: Entry) {
        if entry.position < self.horizon() {
            self.nominees.insert(entry.position, name);
        }
    }

    fn grant_pin(&mut self, item: Item) -> bool {
        let is_renewal = self.directory.get(item.name).is_some_and(|old| old.pinned && old.bytes >= item.bytes);
        let more = if is_renewal { 0 } else { u64::from(item.bytes) };
        let pinned_bytes = self.directory.usage.pinned_bytes + self.uncommitted_pin_bytes + more;
        let is_granted = is_renewal || pinned_bytes <= self.geometry.log_bytes / PIN_DIVISOR;
        if is_granted {
            self.uncommitted_pin_bytes += more;
        } else {
            self.counters.pins_refused += 1;
        }
        is_granted
    }

    /// Notes that one change of a key is over, and returns the hits that the key had meanwhile.
    fn finish(&mut self, name: Name) -> u8 {
        let Some(pending) = self.pending.get_mut(&name) else { return 0 };
        pending.changes -= 1;
        let hits = pending.hits;
        if pending.changes == 0 {
            self.pending.remove(&name);
        }
        hits
    }
}
