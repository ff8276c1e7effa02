//! Random work on a running store, with every answer checked against the model.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;

use super::disk::Disk;
use super::executor::{now, sleep};
use super::machine::{Regions, Running, disk_of, head, noise};
use super::model::{History, Written};
use crate::{Key, Record, Rule, Shed, SpanId, Stamp, StripeId, WriteOptions};

/// The first few keys are pinned.
const PINNED_KEYS: usize = 4;
const HOT_KEYS: usize = 24;

/// What outlives the runs of one simulation.
pub struct World {
    pub keys: Vec<Key>,
    pub histories: RefCell<Vec<History>>,
    pub disks: Vec<Arc<Disk>>,
    /// The stamps of the purge rules that were acknowledged.
    pub rules: RefCell<Vec<Stamp>>,
    pub serial: Cell<u64>,
    /// Whether the faults of this simulation leave the store able to keep what it was given.
    pub must_keep: bool,
    pub max_payload_bytes: usize,
    pub has_bursts: bool,
    /// For each stripe: the writes of its disk that have been looked at, and the bytes of those to its log.
    pub log_marks: RefCell<BTreeMap<u64, (usize, u64)>>,
    /// Whether an earlier run dropped a record as damaged or unreadable.
    pub has_lost_records: Cell<bool>,
    /// Clients stop before the stripes are closed.
    pub is_closing: Cell<bool>,
    pub tally: RefCell<Tally>,
}

/// Shows that the simulation reaches what it is meant to test.
pub type Tally = BTreeMap<&'static str, u64>;

#[derive(Clone)]
pub struct Client {
    pub world: Rc<World>,
    pub running: Running,
}

impl World {
    pub fn keys(count: usize) -> Vec<Key> {
        (0..count).map(|index| if is_fragment(index) { Key::fragment(index as u128, 0) } else { head(index) }).collect()
    }

    /// Call it whenever the placement may have changed.
    pub fn note_placement(&self, store: &crate::Store) {
        let placement = store.placement();
        for (key, history) in self.keys.iter().zip(self.histories.borrow_mut().iter_mut()) {
            let home = placement.head(b"example.test", key.digest());
            history.excuse_unless_at(home.map(|id| store.0.seats[id.index()].geometry.salt));
        }
    }

    pub fn count(&self, event: &'static str, times: u64) {
        *self.tally.borrow_mut().entry(event).or_default() += times;
    }

    fn change(&self, index: usize, written: Option<Written>) -> u64 {
        self.serial.set(self.serial.get() + 1);
        self.histories.borrow_mut()[index].change(self.serial.get(), now(), written);
        self.serial.get()
    }
}

impl Client {
    pub async fn work(self, mut random: Rng, mean_pause: Duration) {
        while !self.world.is_closing.get() {
            let count = if random.u8(..4) == 0 { HOT_KEYS } else { self.world.keys.len() };
            let index = random.usize(..count);
            match random.u32(..1000) {
                0..500 => self.write(index, &mut random),
                500..520 if self.world.has_bursts => self.burst(&mut random),
                500..880 => self.read(index).await,
                880..920 => self.touch(index),
                920..950 => self.remove(index).await,
                950..985 => self.forget(index),
                985..990 => self.add_rule(&mut random).await,
                _ => _ = self.running.store.retired_through(),
            }
            sleep(mean_pause.mul_f64(2.0 * random.f64())).await;
        }
    }

    pub async fn read(&self, index: usize) {
        let (world, key) = (&self.world, &self.world.keys[index]);
        let Some(id) = self.running.home(key) else { return };
        let stripe = &self.running.stripes[id.index()];
        let losses = || stripe.counters().damaged_records + stripe.counters().read_errors;
        let (losses_before, serial_before) = (losses(), world.histories.borrow()[index].last_serial());
        let record = stripe.read(key).await;
        let history = &mut world.histories.borrow_mut()[index];
        if let Some(record) = record {
            world.count("hits", 1);
            return self.check_hit(index, history, &record);
        }
        let was_disturbed =
            history.last_serial() != serial_before || self.running.home(key) != Some(id) || world.is_closing.get();
        if losses() > losses_before {
            history.excuse_unless_at(None);
        } else if let Some(owed) =
            history.owed().filter(|owed| world.must_keep && !was_disturbed && owed.home == self.name_of(id))
        {
            let (since, log_bytes) =
                (self.log_mark(id) - owed.log_mark, self.running.store.stripes()[id.index()].log_bytes);
            // A pinned record may have been dropped as unreadable when it was to be copied.
            let is_held_by_pin = owed.pinned && !world.has_lost_records.get() && losses() == 0;
            assert!(since > log_bytes / 2 && !is_held_by_pin, "key {index} is lost after {since} bytes: {owed:?}");
        }
    }

    pub fn take_disk_offline(&self, random: &mut Rng) {
        self.running.store.take_offline(SpanId(random.u32(..self.running.store.spans().len() as u32)));
    }

    fn check_hit(&self, index: usize, history: &mut History, record: &Record) {
        if is_fragment(index) {
            assert!(is_version(record, index as u64, self.fragment_bytes(index)), "fragment {index} is wrong");
            return;
        }
        let readable = history.readable();
        let is_it = |it: &&Written| is_version(record, it.version, it.payload_bytes);
        let Some(&written) = readable.iter().find(is_it) else {
            let version = record.payload.first_chunk().map(|bytes| u64::from_le_bytes(*bytes));
            panic!(
                "key {index} has version {version:?} with {} bytes, and may have {readable:?}",
                record.payload.len()
            );
        };
        history.observe(written);
        assert!(record.stamp >= written.stamp, "key {index} has an older stamp than it was given");
        let rules = self.world.rules.borrow();
        let mut applicable = rules.iter().filter(|&&stamp| stamp > record.stamp).peekable();
        if applicable.peek().is_some() {
            let live = self.running.store.rules();
            let lost = applicable.find(|&&stamp| live.binary_search_by_key(&stamp, |rule| rule.stamp).is_err());
            assert!(lost.is_none(), "key {index} with {:?} has outlived the rule {lost:?}", record.stamp);
        }
    }

    fn write(&self, index: usize, random: &mut Rng) {
        let most = if index < PINNED_KEYS || random.u8(..3) > 0 { 20_000 } else { usize::MAX };
        self.write_sized(index, random.usize(8..=self.world.max_payload_bytes.min(most)));
    }

    /// Many small records at once, which fill pages of the journal.
    fn burst(&self, random: &mut Rng) {
        for _ in 0..random.usize(..self.world.keys.len() * 3 / 2) {
            self.write_sized(random.usize(HOT_KEYS..self.world.keys.len()), random.usize(8..400));
        }
    }

    fn write_sized(&self, index: usize, bytes: usize) {
        let key = &self.world.keys[index];
        let Some(id) = self.running.home(key) else { return };
        // A fragment never changes.
        let (version, payload_bytes) = if is_fragment(index) {
            (index as u64, self.fragment_bytes(index))
        } else {
            (self.world.serial.get(), bytes)
        };
        let (stamp, pinned) = (self.running.store.stamp(), index < PINNED_KEYS);
        let options = WriteOptions { stamp, pinned_until_unix_seconds: if pinned { u64::MAX } else { 0 } };
        let parts = [&version.to_le_bytes()[..], noise(version, payload_bytes - 8)];
        match self.running.stripes[id.index()].write(key, &parts, options) {
            Ok(()) => {
                let (home, log_mark) = (self.name_of(id), self.log_mark(id));
                self.world.change(index, Some(Written { version, payload_bytes, stamp, pinned, home, log_mark }));
            }
            Err(Shed::Backlog | Shed::Offline) => self.world.count("shed", 1),
            Err(reason) => panic!("key {index} was shed: {reason}"),
        }
    }

    fn touch(&self, index: usize) {
        let key = &self.world.keys[index];
        if let Some(id) = self.running.home(key) {
            self.running.stripes[id.index()].touch(key.digest());
        }
    }

    fn forget(&self, index: usize) {
        let key = &self.world.keys[index];
        if let Some(id) = self.running.home(key) {
            self.running.stripes[id.index()].forget(key);
            self.world.change(index, None);
        }
    }

    /// A purge, as the store asks its user to make it.
    async fn remove(&self, index: usize) {
        let (key, serial) = (&self.world.keys[index], self.world.change(index, None));
        let is_removed = match self.running.home(key) {
            Some(id) => self.running.stripes[id.index()].remove(key).await.is_ok(),
            None => false,
        };
        if is_removed || self.running.store.settle().await.is_ok() {
            self.world.histories.borrow_mut()[index].acknowledge(serial);
            self.world.count("removals", 1);
        }
    }

    async fn add_rule(&self, random: &mut Rng) {
        let rule =
            Rule { stamp: self.running.store.stamp(), bytes: Bytes::from_static(noise(0, random.usize(..3000))) };
        if self.running.store.add_rule(rule.clone()).await.is_ok() {
            self.world.rules.borrow_mut().push(rule.stamp);
        }
    }

    fn fragment_bytes(&self, index: usize) -> usize {
        8 + index * 7919 % self.world.max_payload_bytes.min(3000)
    }

    fn name_of(&self, id: StripeId) -> u64 {
        self.running.store.0.seats[id.index()].geometry.salt
    }

    /// The bytes that the disk has ever been given for the stripe's log.
    fn log_mark(&self, id: StripeId) -> u64 {
        let (store, mut marks) = (&self.running.store, self.world.log_marks.borrow_mut());
        let (seen, bytes) = marks.entry(self.name_of(id)).or_default();
        let platter = self.world.disks[disk_of(store, id)].platter();
        if *seen < platter.writes.len() {
            let log = Regions::of(store, id).log;
            *bytes += platter.writes[*seen..]
                .iter()
                .filter(|(at, _)| log.contains(at))
                .map(|&(_, len)| len as u64)
                .sum::<u64>();
            *seen = platter.writes.len();
        }
        *bytes
    }
}

fn is_fragment(index: usize) -> bool {
    index % 5 == 4
}

fn is_version(record: &Record, version: u64, bytes: usize) -> bool {
    record.payload.strip_prefix(&version.to_le_bytes()) == Some(noise(version, bytes - 8))
}
