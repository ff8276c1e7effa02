//! A stripe: a circular log of records, a directory of it in memory, and a journal and checkpoint of the directory.
//! One core owns it.

mod batch;
mod checkpoint;
mod directory;
mod frontier;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod geometry;
mod journal;
mod mirrors;
mod offline;
pub mod pieces;
mod read;
mod reclaim;
mod record;
mod recover;
mod scan;
mod start;
mod state;
mod sweep;
mod writer;

use std::cell::{Cell, RefCell, RefMut};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::Duration;

use bytes::Bytes;

use self::directory::Name;
pub(crate) use self::geometry::Geometry;
pub(crate) use self::offline::{Snapshot, is_in_record};
use self::record::Meta;
use self::state::{Source, State};
pub use self::sweep::Judgement;
use self::writer::COMMIT_CHANGES;
use crate::error::Shed;
use crate::key::{Digest, Key, Kind, Stamp};
use crate::layout::Placement;
use crate::settle::offline;
use crate::signal::Signal;
use crate::store::{Shared, SpanId, StripeId, StripeSlot};

pub const MAX_KEY_BYTES: usize = 256 << 10;
/// A small stripe takes less: see [`StripeInfo::max_record_bytes`](crate::StripeInfo::max_record_bytes).
pub const MAX_PAYLOAD_BYTES: usize = 7 << 20;

/// How long a change may wait in memory before it goes to disk.
const FLUSH_DELAY: Duration = Duration::from_millis(750);
/// With this many changes waiting for a disk that is stuck, keys that the stripe does not hold are not journaled.
const MAX_UNCOMMITTED: usize = 8 * COMMIT_CHANGES;

/// A handle on a stripe, for the core that started it.
#[derive(Clone)]
pub struct Stripe(Rc<Inner>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// A slice of the buffer that the disk filled, which may be up to twice as large.
    pub payload: Bytes,
    pub stamp: Stamp,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct WriteOptions {
    pub stamp: Stamp,
    /// Until then the record is copied rather than overwritten, if pinning is permitted. Zero for no pin.
    pub pinned_until_unix_seconds: u64,
}

/// What a stripe holds, and what it has done in this run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Records in the directory. This lags by up to a commit, and by a sixty-fourth of a lap for overwritten ones.
    pub entries: u64,
    /// The size of those records.
    pub used_bytes: u64,
    pub pinned_bytes: u64,
    /// Records that wait for the disk.
    pub backlog_bytes: u64,
    pub records_read: u64,
    pub bytes_read: u64,
    pub records_written: u64,
    /// The room that the written records take in the log.
    pub bytes_written: u64,
    pub writes_shed: u64,
    pub removals: u64,
    /// Records that failed their checksum.
    pub damaged_records: u64,
    pub read_errors: u64,
    /// Pinned and popular records that were copied ahead of the write cursor.
    pub records_saved: u64,
    pub bytes_saved: u64,
    /// Records stored without their pin, because pinned records have a quarter of the log.
    pub pins_refused: u64,
    /// Records dropped because the directory was full: objects are smaller than it was sized for.
    pub crowded_out: u64,
    /// All that went to the log: new records, copies and padding.
    pub log_bytes_written: u64,
    /// All that went to the journal and the checkpoint.
    pub index_bytes_written: u64,
    pub commits: u64,
    /// Times that the write cursor has wrapped, in this run or before.
    pub laps: u64,
}

impl Stripe {
    /// Whether a read is worth trying. It is wrongly true less than once in 100,000 times.
    #[inline]
    pub fn may_hold(&self, digest: Digest) -> bool {
        self.0.state().is_some_and(|state| state.locate(state.directory.name(digest)).is_some())
    }

    /// Whether the key has a record, or a crash could leave it with one. If not, a removal has nothing to wait for.
    pub fn may_return(&self, digest: Digest) -> bool {
        self.0.state().is_none_or(|state| state.may_return(state.directory.name(digest)))
    }

    /// Says that the key will soon be asked for.
    #[inline]
    pub fn prefetch(&self, digest: Digest) {
        self.0.state().inspect(|state| state.directory.prefetch(state.directory.name(digest)));
    }

    /// The key's present record, which counts as a hit. A damaged one is counted and dropped.
    pub async fn read(&self, key: &Key) -> Option<Record> {
        self.0.read(key).await
    }

    /// Copies `parts` into a batch as the payload of a record that replaces any earlier one of `key`.
    pub fn write(&self, key: &Key, parts: &[&[u8]], options: WriteOptions) -> Result<(), Shed> {
        let (stripe, shared) = (&self.0, &self.0.shared);
        let mut state = stripe.state_to_change(key).filter(|_| !stripe.is_closing.get()).ok_or(Shed::Offline)?;
        let bytes = record::stored_bytes(key.as_bytes(), parts);
        if let Some(reason) = stripe.objection(&state, key.kind(), key.as_bytes(), parts, options.stamp) {
            state.counters.writes_shed += 1;
            return Err(reason);
        }
        let pin = options.pinned_until_unix_seconds;
        let is_pinned = pin != 0 && shared.permit_pinning.load(Relaxed) && pin > shared.runtime.unix_seconds();
        let meta = Meta {
            kind: key.kind(),
            epoch: shared.epoch.load(Acquire),
            run: state.frontier.run(),
            stamp: options.stamp,
            pinned_until_unix_seconds: if is_pinned { pin } else { 0 },
        };
        let oldest_stamp = &stripe.slot().oldest_stamp;
        if meta.kind == Kind::Head && meta.stamp.0 < oldest_stamp.load(Relaxed) {
            oldest_stamp.store(meta.stamp.0, Relaxed);
        }
        let name = state.directory.name(key.digest());
        state.add(Source::New, name, meta, key.as_bytes(), parts);
        state.note_key(name, key);
        state.counters.records_written += 1;
        state.counters.bytes_written += bytes as u64;
        stripe.schedule(&mut state);
        Ok(())
    }

    /// Waits until a record with `bytes` of key and payload would not be shed for backlog. False if `timeout`
    /// runs out first, or the stripe is offline or closed.
    pub async fn room(&self, bytes: usize, timeout: Duration) -> bool {
        let stripe = &self.0;
        let bytes = bytes.saturating_add(record::HEADER_BYTES + record::BLOCK_BYTES);
        let has_room =
            || stripe.state().filter(|_| !stripe.is_closing.get()).map(|state| stripe.has_room(&state, bytes));
        if has_room() == Some(false) {
            stripe.shared.runtime.timeout(timeout, stripe.progress.until(|| has_room() != Some(false))).await;
        }
        has_room() == Some(true)
    }

    /// Hides the key from reads at the first poll, and resolves when that is on disk. Says whether it was held.
    pub async fn remove(&self, key: &Key) -> io::Result<bool> {
        let stripe = &self.0;
        let (was_held, serial) = {
            let mut state = stripe.state_to_change(key).ok_or_else(offline)?;
            let name = state.directory.name(key.digest());
            let was_held = state.locate(name).is_some();
            state.remove(name);
            state.note_key(name, key);
            state.counters.removals += u64::from(was_held);
            (was_held, state.serial)
        };
        stripe.awaited.set(serial);
        stripe.work.notify();
        stripe.progress.until(|| stripe.committed.get() >= serial || stripe.has_stopped()).await;
        if stripe.committed.get() >= serial { Ok(was_held) } else { Err(offline()) }
    }

    /// Removes the key at once. That reaches the disk as late as a write would.
    pub fn forget(&self, key: &Key) {
        let Some(mut state) = self.0.state_to_change(key) else { return };
        let name = state.directory.name(key.digest());
        state.counters.removals += u64::from(state.locate(name).is_some());
        drop(state);
        self.0.forget(name);
        self.0.state().into_iter().for_each(|mut state| state.note_key(name, key));
    }

    /// Resolves when all writes and removals so far are on disk.
    pub async fn flush(&self) -> io::Result<()> {
        let (stripe, number) = (&self.0, self.0.flushes_asked.get() + 1);
        stripe.flushes_asked.set(number);
        stripe.work.notify();
        stripe.progress.until(|| stripe.flushes_done.get() >= number || stripe.has_stopped()).await;
        if stripe.flushes_done.get() >= number { Ok(()) } else { Err(offline()) }
    }

    /// Counts a hit that was served from elsewhere.
    #[inline]
    pub fn touch(&self, digest: Digest) {
        if let Some(mut state) = self.0.state() {
            let name = state.directory.name(digest);
            state.hit(name, &self.0.shared.settings);
        }
    }

    /// Makes every write durable and checkpoints the hits. From then on the stripe misses and sheds.
    pub async fn close(&self) {
        self.0.is_closing.set(true);
        self.0.work.notify();
        self.0.progress.until(|| self.0.has_stopped()).await;
    }

    /// Closes the stripe for writing alone, so that another store can take it over. What that one overwrites fails
    /// its check here, and is a miss.
    pub async fn release(&self) {
        self.0.goes_on_reading.set(true);
        self.close().await;
    }

    /// Frees the directory of a stripe that has been released. From then on it misses.
    pub fn let_go(&self) {
        self.0.state.take();
    }

    pub fn counters(&self) -> Counters {
        let state = self.0.state.borrow();
        let Some(state) = &*state else { return self.0.last_counters.get() };
        Counters {
            entries: state.directory.usage.entries,
            used_bytes: state.directory.usage.bytes,
            pinned_bytes: state.directory.usage.pinned_bytes,
            backlog_bytes: state.lane(Source::New).bytes as u64,
            crowded_out: state.directory.crowded_out,
            laps: state.frontier.cursor / state.geometry.log_bytes,
            ..state.counters
        }
    }
}

type Keep = Box<dyn Fn(&[u8], &[u8], Stamp) -> Option<Stamp>>;

/// What the handles share with the writer.
struct Inner {
    shared: Arc<Shared>,
    id: StripeId,
    span: SpanId,
    max_backlog_bytes: usize,
    /// A recent placement, to spare reads its lock.
    placement: RefCell<Arc<Placement>>,
    /// `None` once the stripe is closed.
    state: RefCell<Option<State>>,
    last_counters: Cell<Counters>,
    is_closing: Cell<bool>,
    goes_on_reading: Cell<bool>,
    /// Whether the writer runs.
    is_kept: Cell<bool>,
    /// The serial of the latest removal that someone waits for.
    awaited: Cell<u64>,
    /// Removals up to this serial are on disk.
    committed: Cell<u64>,
    flushes_asked: Cell<u64>,
    flushes_done: Cell<u64>,
    /// Wakes the writer.
    work: Signal,
    /// Wakes those who wait for the writer.
    progress: Signal,
}

impl Inner {
    /// `None` if the stripe is closed or offline.
    #[inline]
    fn state(&self) -> Option<RefMut<'_, State>> {
        let is_online = self.shared.spans[self.span.index()].is_online();
        RefMut::filter_map(self.state.borrow_mut(), |state| state.as_mut().filter(|_| is_online)).ok()
    }

    /// The same for a change to `key`. If the span is offline, it must not return with the key as it is.
    fn state_to_change(&self, key: &Key) -> Option<RefMut<'_, State>> {
        let state = self.state();
        if state.is_none() && key.kind() == Kind::Head {
            self.shared.add_tombstone(key.digest());
        }
        state
    }

    #[inline]
    fn slot(&self) -> &StripeSlot {
        &self.shared.slots[self.id.index()]
    }

    fn is_last_on_span(&self) -> bool {
        self.shared.stripes.get(self.id.index() + 1).is_none_or(|next| next.span != self.span)
    }

    fn objection(&self, state: &State, kind: Kind, key: &[u8], parts: &[&[u8]], stamp: Stamp) -> Option<Shed> {
        let (key_bytes, payload_bytes) = (key.len(), record::payload_bytes(parts));
        if key_bytes > MAX_KEY_BYTES
            || payload_bytes > MAX_PAYLOAD_BYTES
            || key_bytes + payload_bytes > state.geometry.max_content_bytes()
        {
            Some(Shed::TooLarge)
        } else if kind == Kind::Head && stamp.0 < self.shared.retired_through.load(Acquire) {
            Some(Shed::Outdated)
        } else {
            (!self.has_room(state, record::stored_bytes(key, parts))).then_some(Shed::Backlog)
        }
    }

    /// A batch that is still filling is no backlog: nothing would write it before its deadline.
    fn has_room(&self, state: &State, bytes: usize) -> bool {
        let lane = state.lane(Source::New);
        lane.bytes.saturating_add(bytes) <= self.max_backlog_bytes || !lane.has_full_batch(state.geometry.batch_bytes())
    }

    fn forget(&self, name: Name) {
        if let Some(mut state) = self.state()
            && (state.uncommitted.len() < MAX_UNCOMMITTED || state.locate(name).is_some())
        {
            state.remove(name);
            self.schedule(&mut state);
        }
    }

    /// Sees to it that the writer takes up a change in time.
    fn schedule(&self, state: &mut State) {
        if state.deadline.is_none() {
            state.deadline = Some(self.shared.runtime.now() + FLUSH_DELAY);
        } else if !state.lane(Source::New).has_full_batch(state.geometry.batch_bytes())
            && state.uncommitted.len() < COMMIT_CHANGES
        {
            return;
        }
        self.work.notify();
    }

    fn stop(self: &Rc<Self>) {
        let counters = Stripe(self.clone()).counters();
        self.last_counters.set(Counters { entries: 0, used_bytes: 0, pinned_bytes: 0, backlog_bytes: 0, ..counters });
        if !self.goes_on_reading.get() {
            self.state.take();
        }
        self.is_kept.set(false);
        self.progress.notify();
    }

    fn has_stopped(&self) -> bool {
        !self.is_kept.get()
    }
}
