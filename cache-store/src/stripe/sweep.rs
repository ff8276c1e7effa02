//! The sweep: reads every head of a stripe and has it checked against the purge rules, so that those can retire
//! although the log does not come round.
//!
//! A head that passes is not written again. The stamp of its zone of the log is raised instead, once the removals
//! of the others are durable, and a head counts as checked up to its zone's stamp.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::directory::{Entry, Name};
use super::record::{self, BLOCK_BYTES, Meta, View};
use super::state::{Source, Sweep};
use super::{Inner, Stripe};
use crate::key::{Kind, Stamp};
use crate::settle::offline;
use crate::store::lock;

/// The most entries that are put in the order of the log at once.
const ENTRIES_PER_PASS: usize = if cfg!(test) { 48 } else { 1 << 17 };
/// Small records that lie within this many bytes are read together.
const READ_BYTES: u64 = 256 << 10;
/// Of a larger record only the first block is read, until it proves to be a head.
const SMALL_RECORD_BYTES: u32 = 64 << 10;
const RECORDS_PER_STEP: usize = 64;
const PIECES_PER_STEP: usize = 4;
/// A sweep rests after this much work: for four times as long, or for as long when rules are piling up.
const WORK_BETWEEN_RESTS: Duration = Duration::from_millis(10);
const LONGEST_REST: Duration = Duration::from_secs(1);
const ROOM_TIMEOUT: Duration = Duration::from_secs(1);

/// What the purge rules make of a head.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Judgement {
    Keep,
    Remove,
    /// It gets this payload.
    Replace(Vec<u8>),
}

impl Stripe {
    /// Calls `judge(key, payload, stamp)` for each head with a stamp older than `through`, which must apply all rules
    /// up to there. From then on the stripe keeps none of those rules alive. One sweep may run at a time.
    pub async fn sweep(&self, through: Stamp, judge: impl Fn(&[u8], &Bytes, Stamp) -> Judgement) -> io::Result<()> {
        let mut left = {
            let mut state = self.0.state().ok_or_else(offline)?;
            state.sweep = Sweep { stamp: through, checked_before: None };
            state.frontier.tail..state.frontier.cursor
        };
        // Only the directory is searched, so it must have all that the log has.
        self.flush().await?;
        let mut sweeper = Sweeper { stripe: self, through, judge, working_since: self.0.shared.runtime.now() };
        loop {
            let mut entries = sweeper.gather(&mut left).await?;
            while let Some(group) = next_group(&self.0, &mut entries) {
                sweeper.check_group(&group).await?;
                sweeper.pause().await;
            }
            // A crash must bring back neither a head that was removed, nor one that was skipped as replaced.
            self.flush().await?;
            let checked_before = if left.is_empty() { u64::MAX } else { left.start };
            self.0.state().ok_or_else(offline)?.sweep.checked_before = Some(checked_before);
            self.flush().await?;
            if left.is_empty() {
                return Ok(());
            }
        }
    }
}

struct Sweeper<'a, J> {
    stripe: &'a Stripe,
    through: Stamp,
    judge: J,
    working_since: Instant,
}

impl<J: Fn(&[u8], &Bytes, Stamp) -> Judgement> Sweeper<'_, J> {
    /// Takes the first entries out of the positions that are `left`, less those in zones without older heads.
    async fn gather(&mut self, left: &mut Range<u64>) -> io::Result<BTreeMap<u64, (Name, Entry)>> {
        let (stripe, mut entries, mut end) = (&self.stripe.0, BTreeMap::new(), left.end);
        let geometry = &stripe.slot().geometry;
        for piece in 0..geometry.pieces {
            {
                let state = stripe.state().ok_or_else(offline)?;
                for (name, entry) in state.directory.named_entries(piece, left.start..end) {
                    if entry.position < end && state.frontier.zone_stamp(geometry, entry.position) < self.through {
                        entries.insert(entry.position, (name, entry));
                    }
                    if entries.len() > ENTRIES_PER_PASS {
                        end = entries.pop_last().map_or(end, |(position, _)| position);
                    }
                }
            }
            if (piece + 1) % PIECES_PER_STEP == 0 {
                self.pause().await;
            }
        }
        left.start = end;
        Ok(entries)
    }

    async fn check_group(&self, group: &[(Name, Entry)]) -> io::Result<()> {
        let (stripe, Some(&(_, first)), Some(&(_, last))) = (&self.stripe.0, group.first(), group.last()) else {
            return Ok(());
        };
        let last_bytes = if last.bytes > SMALL_RECORD_BYTES { BLOCK_BYTES as u32 } else { last.bytes };
        let all = Entry { bytes: (last.position - first.position) as u32 + last_bytes, ..first };
        let read = stripe.read_log(all).await.unwrap_or_default();
        for &(name, entry) in group {
            let bytes = read.slice(((entry.position - first.position) as usize).min(read.len())..);
            let is_whole = {
                let state = stripe.state().filter(|_| !stripe.is_closing.get()).ok_or_else(offline)?;
                // The name shows that the first block is undamaged, as far as its kind goes.
                let is_fragment = record::fragment_digest(&bytes).is_some_and(|it| state.directory.name(it) == name);
                if is_fragment || state.entry_at(name, entry.position).is_none() {
                    continue;
                }
                View::verified(&bytes, &state.frontier, entry.position).is_some()
            };
            // A record that is damaged when it is read alone too is dropped.
            if let Some(bytes) = if is_whole { Some(bytes) } else { stripe.fetch(name, entry).await } {
                self.check_record(name, entry, &bytes).await?;
            }
        }
        Ok(())
    }

    async fn check_record(&self, name: Name, entry: Entry, bytes: &Bytes) -> io::Result<()> {
        let stripe = &self.stripe.0;
        let Some(view) = stripe.view(bytes, entry).filter(|view| view.meta.kind == Kind::Head) else { return Ok(()) };
        let judgement = match view.meta.stamp {
            _ if !stripe.trusts(&view) => Judgement::Remove,
            stamp if stamp >= self.through => Judgement::Keep,
            stamp => (self.judge)(view.key, &bytes.slice_ref(view.payload), stamp),
        };
        let payload = match judgement {
            Judgement::Keep => return Ok(()),
            Judgement::Remove => None,
            Judgement::Replace(payload) => {
                self.stripe.room(view.key.len() + payload.len(), ROOM_TIMEOUT).await;
                Some(payload)
            }
        };
        let mut state = stripe.state().filter(|_| !stripe.is_closing.get()).ok_or_else(offline)?;
        if state.entry_at(name, entry.position).is_none() {
            return Ok(());
        }
        match payload.filter(|it| stripe.objection(&state, Kind::Head, view.key, &[it], self.through).is_none()) {
            Some(payload) => {
                let pinned_until_unix_seconds = if entry.pinned { view.meta.pinned_until_unix_seconds } else { 0 };
                let meta =
                    Meta { run: state.frontier.run(), stamp: self.through, pinned_until_unix_seconds, ..view.meta };
                state.add(Source::New, name, meta, view.key, &[&payload]);
            }
            None => {
                state.remove(name);
                state.counters.removals += 1;
            }
        }
        stripe.schedule(&mut state);
        Ok(())
    }

    /// Lets the core's other tasks run, and leaves the disk alone for its share of the time.
    async fn pause(&mut self) {
        let shared = &self.stripe.0.shared;
        shared.runtime.yield_now().await;
        let worked = shared.runtime.now() - self.working_since;
        if worked >= WORK_BETWEEN_RESTS {
            let rest = if lock(&shared.rules).is_in_a_hurry() { worked } else { 4 * worked };
            shared.runtime.sleep(rest.min(LONGEST_REST)).await;
            self.working_since = shared.runtime.now();
        }
    }
}

/// The next records that one read covers. Only the last of them may be large.
fn next_group(stripe: &Inner, entries: &mut BTreeMap<u64, (Name, Entry)>) -> Option<Vec<(Name, Entry)>> {
    let (start, first) = entries.pop_first()?;
    let end = start + READ_BYTES.min(stripe.slot().geometry.left_in_lap(start));
    let mut group = vec![first];
    while group.len() < RECORDS_PER_STEP
        && group.last().is_some_and(|(_, last)| last.bytes <= SMALL_RECORD_BYTES)
        && let Some(next) = entries.first_entry().filter(|next| *next.key() < end)
    {
        group.push(next.remove());
    }
    Some(group)
}
