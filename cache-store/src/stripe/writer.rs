//! The task that does all of a stripe's writing: batches to the log, commits to the journal, and the checkpoint.

use std::cell::RefMut;
use std::io;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;

use super::checkpoint::{self, Place};
use super::frontier::Frontier;
use super::geometry::Geometry;
use super::journal::{Change, Journal};
use super::reclaim::Reclaim;
use super::state::{Source, State};
use super::{Inner, Keep};
use crate::device::blank_pages;
use crate::settle::offline;

/// This many changes are committed without waiting for the deadline.
pub const COMMIT_CHANGES: usize = 8192;
/// The work between two turns of other tasks.
const CHANGES_PER_STEP: usize = 512;
const PIECES_PER_STEP: usize = 4;
/// How long a close may spend on saving hits, which only the checkpoint records.
const CLOSING_CHECKPOINT: Duration = Duration::from_secs(2);

pub struct StripeWriter {
    pub stripe: Rc<Inner>,
    pub geometry: Geometry,
    pub journal: Journal,
    pub reclaim: Reclaim,
    pub keep: Keep,
    /// Whether something was written since the last sync.
    pub is_dirty: bool,
}

impl StripeWriter {
    /// Runs until the stripe is closed or its span goes offline, which whoever found the failure has reported.
    pub async fn run(mut self, stale: Vec<Place>) {
        if self.save_pieces(&stale).await.is_ok() {
            while let Ok(true) = self.turn().await {}
        }
        // Changes that were taken will never be written, so the span must not return with what they replaced.
        let shared = &self.stripe.shared;
        if let Some(state) = &*self.stripe.state.borrow() {
            state.changed_heads().for_each(|digest| shared.add_tombstone(digest));
        }
        if !shared.is_settled() {
            drop(shared.settle().await);
        }
        self.stripe.stop();
    }

    pub fn state(&self) -> io::Result<RefMut<'_, State>> {
        self.stripe.state().ok_or_else(offline)
    }

    /// Whether a removal waits for a commit, or enough changes do.
    pub fn must_commit(&self) -> bool {
        self.stripe.awaited.get() > self.stripe.committed.get()
            || self.stripe.state().is_none_or(|state| state.uncommitted.len() >= COMMIT_CHANGES)
    }

    /// Writes the first batch of a lane if it fits while leaving `spare` bytes free.
    pub async fn write_batch(&mut self, source: Source, spare: u64) -> io::Result<bool> {
        let (bytes, position, cursor) = {
            let state = &mut *self.state()?;
            let Frontier { generation, tail, cursor, .. } = state.frontier;
            let Some(len) = state.lane(source).first().map(|batch| batch.disk_bytes()) else { return Ok(false) };
            let position = self.geometry.place(cursor, len);
            if position + len + spare > tail + self.geometry.log_bytes {
                return Ok(false);
            }
            let Some(bytes) = state.lane_mut(source).seal_first(generation, position) else { return Ok(false) };
            (bytes, position, cursor)
        };
        let mut writes = vec![(bytes, self.geometry.log_offset(position))];
        // RAID signatures lie at the end of a disk. The rest of an overwritten record could pass for one there, and
        // no checksum would show that it is ours.
        if position > cursor && self.stripe.is_last_on_span() {
            writes.push((blank_pages((position - cursor) as usize).freeze(), self.geometry.log_offset(cursor)));
        }
        self.write(&writes).await?;
        self.state()?.landed(source, position);
        self.stripe.progress.notify();
        Ok(true)
    }

    /// Makes the removals so far, the records in the log and the released tail durable.
    pub async fn commit(&mut self) -> io::Result<()> {
        let (serial, mut left, released, swept) = {
            let mut state = self.state()?;
            let swept = state.sweep.checked_before.take().map(|position| (position, state.sweep.stamp));
            (state.serial, state.uncommitted.len(), state.released, swept)
        };
        // Otherwise a disk that is away could return with what these changes replace.
        if !self.stripe.shared.is_settled() {
            self.stripe.shared.settle().await?;
        }
        loop {
            let count = left.min(Journal::max_changes(&self.geometry));
            left -= count;
            let (changes, mut frontier) = {
                let mut state = self.state()?;
                if let Some((position, stamp)) = swept.filter(|_| left == 0) {
                    state.frontier.raise_stamps(&self.geometry, position, stamp);
                }
                (state.uncommitted.drain(..count).collect::<Vec<_>>(), state.frontier.clone())
            };
            // The old records stay until the journal has all their copies.
            if left == 0 {
                frontier.tail = released;
            }
            let open_page = self.journal.page;
            self.write_journal(&frontier, &changes).await?;
            self.save_pieces(&Vec::from_iter(checkpoint::due(&self.geometry, open_page..self.journal.page))).await?;
            if left == 0 {
                break;
            }
        }
        let mut state = self.state()?;
        state.committed();
        if !state.uncommitted.is_empty() {
            self.stripe.schedule(&mut state);
        }
        self.stripe.slot().oldest_stamp.store(state.oldest_stamp().0, Relaxed);
        self.stripe.committed.set(serial);
        self.stripe.progress.notify();
        Ok(())
    }

    /// Returns whether there is more to come.
    async fn turn(&mut self) -> io::Result<bool> {
        self.wait_for_work().await?;
        let (is_closing, now) = (self.stripe.is_closing.get(), self.stripe.shared.runtime.now());
        let asked = self.stripe.flushes_asked.get();
        let is_asked = asked > self.stripe.flushes_done.get();
        if is_closing || is_asked || self.state()?.deadline.is_some_and(|deadline| deadline <= now) {
            self.flush().await?;
            self.stripe.flushes_done.set(asked);
            self.stripe.progress.notify();
        } else if self.must_commit() {
            self.commit().await?;
        }
        if is_closing {
            self.save_hits().await?;
        } else if self.has_full_batch() {
            self.write_new_batch().await?;
        }
        Ok(!is_closing)
    }

    async fn wait_for_work(&self) -> io::Result<()> {
        let stripe = &self.stripe;
        let is_asked = || stripe.flushes_asked.get() > stripe.flushes_done.get();
        let is_urgent = || stripe.is_closing.get() || is_asked() || self.must_commit() || self.has_full_batch();
        stripe.work.until(|| is_urgent() || stripe.state().is_none_or(|state| state.deadline.is_some())).await;
        let deadline = self.state()?.deadline;
        if let Some(deadline) = deadline.filter(|_| !is_urgent()) {
            let runtime = &stripe.shared.runtime;
            runtime.timeout(deadline.saturating_duration_since(runtime.now()), stripe.work.until(is_urgent)).await;
        }
        Ok(())
    }

    fn has_full_batch(&self) -> bool {
        self.stripe.state().is_some_and(|state| state.lane(Source::New).has_full_batch(self.geometry.batch_bytes()))
    }

    /// Makes everything that the stripe has taken so far durable.
    async fn flush(&mut self) -> io::Result<()> {
        let serial = self.state()?.serial;
        self.state()?.deadline = None;
        while self.state()?.lane(Source::New).first().is_some_and(|batch| batch.first_serial() <= serial) {
            self.write_new_batch().await?;
            if self.must_commit() {
                self.commit().await?;
            }
        }
        let has_news =
            self.state().map(|state| !state.uncommitted.is_empty() || state.sweep.checked_before.is_some())?;
        if has_news || self.must_commit() {
            self.commit().await?;
        }
        Ok(())
    }

    async fn write_journal(&mut self, frontier: &Frontier, changes: &[Change]) -> io::Result<()> {
        // The journal names only records that are durable, and overwrites only pages that no checkpoint needs.
        self.sync().await?;
        for writes in self.journal.append(&self.geometry, frontier, changes) {
            self.write(&writes).await?;
            self.sync().await?;
            self.state()?.counters.index_bytes_written += size_of_writes(&writes);
        }
        for (index, step) in changes.chunks(CHANGES_PER_STEP).enumerate() {
            if index > 0 {
                self.stripe.shared.runtime.yield_now().await;
            }
            let mut state = self.state()?;
            step.iter().for_each(|&change| state.apply(change));
        }
        Ok(())
    }

    async fn save_pieces(&mut self, places: &[Place]) -> io::Result<()> {
        for step in places.chunks(PIECES_PER_STEP) {
            let writes: Vec<_> = {
                let State { directory, frontier, .. } = &*self.state()?;
                let encode = |&place| {
                    checkpoint::encode(&self.geometry, frontier.generation, directory, self.journal.page, place)
                };
                step.iter().map(encode).collect()
            };
            self.write(&writes).await?;
            self.state()?.counters.index_bytes_written += size_of_writes(&writes);
        }
        Ok(())
    }

    async fn save_hits(&mut self) -> io::Result<()> {
        let runtime = self.stripe.shared.runtime.clone();
        let (began, page) = (runtime.now(), self.journal.page);
        let pieces = if self.state()?.has_hits && self.journal.commit > 0 { self.geometry.pieces } else { 0 };
        let places: Vec<_> = (0..pieces).map(|piece| checkpoint::latest(&self.geometry, piece, page).0).collect();
        self.sync().await?;
        for step in places.chunks(PIECES_PER_STEP).take_while(|_| runtime.now() - began < CLOSING_CHECKPOINT) {
            self.save_pieces(step).await?;
        }
        self.sync().await
    }

    async fn write(&mut self, writes: &[(Bytes, u64)]) -> io::Result<()> {
        self.is_dirty = true;
        let Inner { shared, span, .. } = &*self.stripe;
        let writes = writes.iter().map(|(bytes, offset)| shared.write(*span, bytes, *offset));
        join_all(writes).await.into_iter().collect()
    }

    async fn sync(&mut self) -> io::Result<()> {
        if std::mem::take(&mut self.is_dirty) {
            self.stripe.shared.flush(self.stripe.span).await?;
        }
        Ok(())
    }
}

fn size_of_writes(writes: &[(Bytes, u64)]) -> u64 {
    writes.iter().map(|(bytes, _)| bytes.len() as u64).sum()
}
