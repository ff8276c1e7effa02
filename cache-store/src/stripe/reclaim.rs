//! Makes room at the tail of the log, first copying the records there that are pinned or popular.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;

use super::directory::{Entry, Name};
use super::geometry::Geometry;
use super::record::{self, Meta, View};
use super::state::Source;
use super::writer::StripeWriter;
use crate::key::Kind;

/// Popular records may take this fraction of the space that is reclaimed.
const EARNING_DIVISOR: u64 = 3;
/// Unused allowance adds up to this fraction of the log.
const SAVINGS_DIVISOR: u64 = 4;
const READS_AT_ONCE: usize = 16;
const SCANS_PER_STEP: u64 = 8;
/// Once a new batch has waited this long for room, only pinned records are saved.
const TIMEOUT: Duration = Duration::from_millis(400);

pub struct Reclaim {
    /// The bytes of popular records that may be copied.
    allowance: u64,
    next_piece: usize,
    /// Pieces that are due for a scan, times the bytes of one scan of the directory.
    scan_debt: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Saving {
    PinnedAndPopular,
    Pinned,
    Nothing,
}

impl Reclaim {
    pub fn new(geometry: &Geometry) -> Self {
        Self { allowance: geometry.log_bytes / SAVINGS_DIVISOR, next_piece: 0, scan_debt: 0 }
    }

    /// While the allowance is low, it is kept for records that were hit more than once.
    fn spend_on(&mut self, geometry: &Geometry, entry: Entry) -> bool {
        let floor = if entry.hits > 1 { 0 } else { geometry.log_bytes / SAVINGS_DIVISOR / 2 };
        let is_affordable = entry.hits > 0 && self.allowance >= floor + u64::from(entry.bytes);
        self.allowance -= if is_affordable { entry.bytes.into() } else { 0 };
        is_affordable
    }
}

impl StripeWriter {
    /// Writes the first batch of new records, after making room for it.
    pub async fn write_new_batch(&mut self) -> io::Result<()> {
        let (runtime, geometry) = (self.stripe.shared.runtime.clone(), self.geometry);
        let (began, first_tail) = (runtime.now(), self.state()?.released);
        loop {
            // Copies go first, so that the journal has a copy before any later write of its key.
            while self.write_batch(Source::Saved, 0).await? {}
            let has_copies = self.state()?.lane(Source::Saved).bytes > 0;
            if !has_copies && self.write_batch(Source::New, geometry.reserve_bytes()).await? {
                return Ok(());
            }
            let goal = self.tail_wanted()?;
            // Only the directory can nominate a record, and a small log may come round between two commits.
            if self.state()?.committed_cursor < goal + geometry.step_bytes() {
                self.commit().await?;
            }
            loop {
                let saving = match self.state()?.released - first_tail {
                    passed if passed >= geometry.log_bytes => Saving::Nothing,
                    _ if runtime.now() - began > TIMEOUT => Saving::Pinned,
                    _ => Saving::PinnedAndPopular,
                };
                self.release_step(saving).await?;
                let state = self.state()?;
                if state.released >= goal || state.lane(Source::Saved).bytes as u64 >= geometry.step_bytes() {
                    break;
                }
            }
            while self.write_batch(Source::Saved, 0).await? {}
            self.commit().await?;
        }
    }

    /// A tail that leaves room for what is waiting, so that a small log needs no commit for each batch.
    fn tail_wanted(&self) -> io::Result<u64> {
        let (state, geometry) = (self.state()?, &self.geometry);
        let (lane, cursor) = (state.lane(Source::New), state.frontier.cursor);
        let first = lane.first().map_or(0, |batch| batch.disk_bytes());
        let end = geometry.place(cursor, first) + first.max((lane.bytes as u64).min(geometry.log_bytes / 16));
        Ok((end + geometry.reserve_bytes()).saturating_sub(geometry.log_bytes).min(cursor))
    }

    /// Puts what is worth saving from the next step of the log into batches, and marks that step for release.
    async fn release_step(&mut self, saving: Saving) -> io::Result<()> {
        let (start, cursor) = self.state().map(|state| (state.released, state.frontier.cursor))?;
        let end = (start + self.geometry.step_bytes()).min(cursor);
        let most = self.geometry.log_bytes / SAVINGS_DIVISOR;
        self.reclaim.allowance = (self.reclaim.allowance + (end - start) / EARNING_DIVISOR).min(most);
        self.scan(end - start).await?;
        let (stripe, began) = (self.stripe.clone(), self.stripe.shared.runtime.now());
        loop {
            let is_late = stripe.shared.runtime.now() - began > TIMEOUT;
            let chosen =
                self.choose(end, if is_late && saving != Saving::Nothing { Saving::Pinned } else { saving })?;
            if chosen.is_empty() {
                self.state()?.released = end;
                return Ok(());
            }
            let fetched = join_all(chosen.iter().map(|(name, entry, _)| stripe.fetch(*name, *entry))).await;
            for ((name, entry, is_popular), bytes) in chosen.into_iter().zip(fetched) {
                if let Some(view) = bytes.as_deref().and_then(|bytes| stripe.view(bytes, entry)) {
                    self.save(name, entry, is_popular, &view)?;
                }
            }
        }
    }

    /// Scans the share of the directory that goes with `bytes` of the log.
    async fn scan(&mut self, bytes: u64) -> io::Result<()> {
        let scan_bytes = self.state()?.scan_bytes();
        self.reclaim.scan_debt += bytes * self.geometry.pieces as u64;
        let due = self.reclaim.scan_debt / scan_bytes;
        self.reclaim.scan_debt %= scan_bytes;
        for count in 1..=due {
            self.state()?.scan(self.reclaim.next_piece);
            self.reclaim.next_piece = (self.reclaim.next_piece + 1) % self.geometry.pieces;
            if count % SCANS_PER_STEP == 0 {
                self.stripe.shared.runtime.yield_now().await;
            }
        }
        Ok(())
    }

    /// The next few records before `end` to read, each with whether its hits have earned it a copy.
    fn choose(&mut self, end: u64, saving: Saving) -> io::Result<Vec<(Name, Entry, bool)>> {
        let (stripe, mut chosen, mut bytes) = (self.stripe.clone(), Vec::new(), 0);
        let state = &mut *stripe.state().ok_or_else(crate::settle::offline)?;
        // The directory's sizes are rounded up, so the exact test has to wait for the record.
        let limit = stripe.shared.settings.hit_evacuate_limit_bytes.unwrap_or(u64::MAX);
        let rough_limit = limit.saturating_add(limit / 8).saturating_add(8 << 10);
        while chosen.len() < READS_AT_ONCE
            && bytes < self.geometry.batch_bytes()
            && let Some(nominee) = state.nominees.first_entry().filter(|nominee| *nominee.key() < end)
        {
            let (position, name) = nominee.remove_entry();
            let Some(entry) = state.entry_at(name, position).filter(|_| saving != Saving::Nothing) else { continue };
            let is_popular = saving == Saving::PinnedAndPopular
                && u64::from(entry.bytes) <= rough_limit
                && self.reclaim.spend_on(&self.geometry, entry);
            if is_popular || entry.pinned {
                chosen.push((name, entry, is_popular));
                bytes += entry.bytes as usize;
            }
        }
        Ok(chosen)
    }

    fn save(&self, name: Name, entry: Entry, is_popular: bool, view: &View) -> io::Result<()> {
        let (shared, mut meta): (_, Meta) = (&self.stripe.shared, view.meta);
        let is_pinned = entry.pinned
            && shared.permit_pinning.load(Relaxed)
            && meta.pinned_until_unix_seconds > shared.runtime.unix_seconds();
        let is_small = shared.settings.hit_evacuate_limit_bytes.is_none_or(|limit| view.payload.len() as u64 <= limit);
        if !(is_pinned || is_popular && is_small) || !self.stripe.trusts(view) {
            return Ok(());
        }
        if !is_pinned {
            meta.pinned_until_unix_seconds = 0;
        }
        if meta.kind == Kind::Head {
            let Some(stamp) = (self.keep)(view.key, view.payload, meta.stamp) else { return Ok(()) };
            meta.stamp = stamp;
        }
        let mut state = self.state()?;
        if state.entry_at(name, entry.position).is_some() {
            meta.run = state.frontier.run();
            state.add(Source::Saved, name, meta, view.key, &[view.payload]);
            state.counters.records_saved += 1;
            state.counters.bytes_saved += record::stored_bytes(view.key, &[view.payload]) as u64;
        }
        Ok(())
    }
}
