//! Random work on a running store, with every answer checked against the model.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;

use super::disk::Disk;
use super::executor::{now, sleep};
use super::machine::{Regions, Running, disk_of, head, noise};
use super::model::{History, Written};
use crate::key::mix;
use crate::layout::slot_of;
use crate::{Digest, Judgement, Key, Record, Rule, Shed, SpanId, Stamp, Store, StripeId, WriteOptions};

/// The first few keys are pinned.
const PINNED_KEYS: usize = 4;
const HOT_KEYS: usize = 24;
/// A rule purges one head in this many.
const RULE_CLASSES: u64 = 16;

/// What outlives the runs of one simulation.
pub struct World {
    pub keys: Vec<Key>,
    pub histories: RefCell<Vec<History>>,
    pub disks: Vec<Arc<Disk>>,
    /// The stamps of the purge rules that were acknowledged.
    pub rules: RefCell<Vec<Stamp>>,
    /// The keys that have been owed by a disk that was away, and have not been changed or read since.
    pub away_keys: RefCell<BTreeSet<Digest>>,
    pub serial: Cell<u64>,
    /// Whether the faults of this simulation leave the store able to keep what it was given.
    pub must_keep: bool,
    pub max_payload_bytes: usize,
    pub has_bursts: bool,
    /// For each stripe: the writes of its disk that have been looked at, and the bytes of those to its log.
    pub log_marks: RefCell<BTreeMap<u64, (usize, u64)>>,
    /// The records that earlier runs dropped as damaged or unreadable.
    pub lost_records: Cell<u64>,
    /// The misses that have been put down to such records. A sweep meets them before any client does.
    pub excused_misses: Cell<u64>,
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

    /// Call it whenever the placement may have changed. A key is owed by its stripe, and by one that is away and would
    /// have it if it were here.
    pub fn note_placement(&self, store: &Store) {
        let (placement, all_volumes) = (store.placement(), (0..=u8::MAX).collect());
        let layout = &placement.layout;
        for (key, history) in self.keys.iter().zip(self.histories.borrow_mut().iter_mut()) {
            let (home, slot) = (placement.head(b"example.test", key.digest()), slot_of(key.digest()));
            let nearest = layout.winner(&all_volumes, slot).map_or(f64::MAX, |it| layout.shares[it].distance(slot));
            let away = layout.away().filter(|absence| absence.share.distance(slot) < nearest);
            // Disks that come and go have one stripe each.
            let mut homes: Vec<u64> = away.map(|absence| mix(absence.share.extent ^ mix(1))).collect();
            if !homes.is_empty() && history.owed().is_some_and(|owed| homes.contains(&owed.home)) {
                self.away_keys.borrow_mut().insert(key.digest());
            }
            homes.extend(home.map(|id| store.0.slots[id.index()].geometry.salt));
            history.excuse_unless(|home| homes.contains(&home));
        }
    }

    /// When a disk returns, the keys that changed during its absence are removed wherever they are.
    pub fn excuse_tombstones(&self, store: &Store) {
        let of_stripes = store.0.slots.iter().filter_map(|slot| slot.tombstones.lock().unwrap().clone());
        let removed: BTreeSet<Digest> = of_stripes.flatten().collect();
        for (key, history) in self.keys.iter().zip(self.histories.borrow_mut().iter_mut()) {
            if removed.contains(&key.digest()) {
                history.excuse();
            }
        }
    }

    pub fn count(&self, event: &'static str, times: u64) {
        *self.tally.borrow_mut().entry(event).or_default() += times;
    }

    fn change(&self, index: usize, written: Option<Written>) -> u64 {
        self.away_keys.borrow_mut().remove(&self.keys[index].digest());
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
                985..993 => self.add_rule(&mut random).await,
                _ => _ = self.running.store.retire_rules(Stamp(u64::MAX)),
            }
            sleep(mean_pause.mul_f64(2.0 * random.f64())).await;
        }
    }

    /// Sweeps one stripe after another, and retires the rules that that frees.
    pub async fn sweep(self, mut random: Rng, mean_pause: Duration) {
        let (world, store) = (&self.world, &self.running.store);
        let judge = |key: &[u8], payload: &Bytes, stamp| match is_purged(store, key, stamp) {
            true => {
                world.count("swept out", 1);
                Judgement::Remove
            }
            false if payload.len().is_multiple_of(16) && payload.len() < 20_000 => Judgement::Replace(payload.to_vec()),
            false => Judgement::Keep,
        };
        loop {
            sleep(mean_pause.mul_f64(2.0 * random.f64())).await;
            let stripe = &self.running.stripes[random.usize(..self.running.stripes.len())];
            if stripe.sweep(store.stamp(), judge).await.is_ok() {
                world.count("retired after a sweep", store.retire_rules(Stamp(u64::MAX)).into());
            }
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
            world.count("hits after a return", world.away_keys.borrow_mut().remove(&key.digest()).into());
            return self.check_hit(index, history, &record);
        }
        let was_disturbed =
            history.last_serial() != serial_before || self.running.home(key) != Some(id) || world.is_closing.get();
        if losses() > losses_before {
            world.excused_misses.update(|count| count + u64::from(history.owed().is_some()));
            history.excuse();
        } else if let Some(owed) =
            history.owed().filter(|owed| world.must_keep && !was_disturbed && owed.home == self.name_of(id))
        {
            let (since, log_bytes) =
                (self.log_mark(id) - owed.log_mark, self.running.store.stripes()[id.index()].log_bytes);
            let lost_records = world.lost_records.get() + self.running.total(|it| it.damaged_records + it.read_errors);
            // A pinned record may have been dropped as unreadable when it was to be copied.
            if since <= log_bytes / 2 || owed.pinned && lost_records == 0 {
                assert!(world.excused_misses.get() < lost_records, "key {index} is lost after {since} bytes: {owed:?}");
                world.excused_misses.update(|count| count + 1);
                history.excuse();
            }
        }
    }

    pub fn take_disk_offline(&self, random: &mut Rng) {
        self.running.store.take_offline(SpanId(random.u32(..self.running.store.spans().len() as u32)));
        for history in self.world.histories.borrow_mut().iter_mut().filter(|history| history.is_recent(now())) {
            history.excuse_unless(|home| self.is_online(home));
        }
    }

    pub fn is_online(&self, home: u64) -> bool {
        let store = &self.running.store;
        store.stripes().iter().any(|stripe| self.name_of(stripe.id) == home && store.span(stripe.span).online)
    }

    fn note_change(&self, index: usize) {
        if self.running.note_change(&self.world.keys[index]) {
            self.world.histories.borrow_mut()[index].excuse();
        }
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
        let key = self.world.keys[index].as_bytes();
        let passed = rules.iter().find(|&&rule| rule > written.stamp && rule <= record.stamp && purges(rule, key));
        assert!(passed.is_none(), "key {index} counts as checked against the rule {passed:?}, which purges it");
        let mut applicable = rules.iter().filter(|&&stamp| stamp > record.stamp).peekable();
        if applicable.peek().is_some() {
            let live = self.running.store.rules(usize::MAX);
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
        self.note_change(index);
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
            self.note_change(index);
            self.running.stripes[id.index()].forget(key);
            self.world.change(index, None);
        }
    }

    /// A purge, as the store asks its user to make it.
    async fn remove(&self, index: usize) {
        self.note_change(index);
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
        let (store, stamp) = (&self.running.store, self.running.store.stamp());
        let bytes = [&[0], &stamp.0.to_le_bytes()[..], noise(0, random.usize(..3000))].concat();
        store.add_rule(Rule { stamp, bytes: bytes.into() }).unwrap();
        for (key, history) in self.world.keys.iter().zip(self.world.histories.borrow_mut().iter_mut()) {
            if purges(stamp, key.as_bytes()) {
                history.excuse();
            }
        }
        if store.settle().await.is_ok() {
            self.world.rules.borrow_mut().push(stamp);
        }
    }

    fn fragment_bytes(&self, index: usize) -> usize {
        8 + index * 7919 % self.world.max_payload_bytes.min(3000)
    }

    fn name_of(&self, id: StripeId) -> u64 {
        self.running.store.0.slots[id.index()].geometry.salt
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

/// Whether a live rule that is newer than `stamp` purges the head.
pub fn is_purged(store: &Store, key: &[u8], stamp: Stamp) -> bool {
    store.rules(usize::MAX).iter().any(|rule| rule.stamp > stamp && purges(rule.stamp, key))
}

fn purges(rule: Stamp, key: &[u8]) -> bool {
    (Digest::of_head(key).as_u128() as u64 ^ mix(rule.0)).is_multiple_of(RULE_CLASSES)
}

fn is_fragment(index: usize) -> bool {
    index % 5 == 4
}

fn is_version(record: &Record, version: u64, bytes: usize) -> bool {
    record.payload.strip_prefix(&version.to_le_bytes()) == Some(noise(version, bytes - 8))
}
