//! Brings a stripe into service.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use ringroad_ring::AlignedBuf;

use super::mirrors::Mirrors;
use super::reclaim::Reclaim;
use super::recover::Recovered;
use super::state::State;
use super::writer::StripeWriter;
use super::{Inner, Keep, Stripe};
use crate::device::{Device, Io, Runtime};
use crate::signal::Signal;
use crate::store::{Shared, Span, StripeId, StripeSlot, lock};

/// The stripes of one span share this much memory for records that wait for the disk.
const SPAN_BACKLOG_BYTES: usize = 256 << 20;
const MIN_BACKLOG_BYTES: usize = 4 << 20;
const MAX_BACKLOG_BYTES: usize = 32 << 20;
const SCANS_PER_STEP: usize = 8;
const TOMBSTONES_PER_STEP: usize = 512;

impl Stripe {
    pub(crate) async fn start(shared: Arc<Shared>, id: StripeId, keep: Keep) -> Self {
        let (span_id, slot) = (shared.stripes[id.index()].span, &shared.slots[id.index()]);
        let (span, geometry) = (&shared.spans[span_id.index()], slot.geometry);
        let stripe = Rc::new(Inner {
            shared: shared.clone(),
            id,
            span: span_id,
            max_backlog_bytes: shared.backlog_limit_bytes(id),
            placement: RefCell::new(shared.placement()),
            state: RefCell::new(None),
            last_counters: Cell::default(),
            is_closing: Cell::new(false),
            goes_on_reading: Cell::new(false),
            is_kept: Cell::new(false),
            awaited: Cell::new(0),
            committed: Cell::new(0),
            flushes_asked: Cell::new(0),
            flushes_done: Cell::new(0),
            work: Signal::default(),
            progress: Signal::default(),
        });
        let Recovered { directory, frontier, journal, stale, lost_pieces, .. } =
            match recover(&shared, span, slot).await {
                Ok(recovered) => recovered,
                Err(error) => {
                    shared.fail(span_id, &format!("stripe {} cannot be recovered: {error}", id.0));
                    shared.note_caught_up(id);
                    return Self(stripe);
                }
            };
        if lost_pieces > 0 {
            let (path, pieces) = (span.path.display(), geometry.pieces);
            tracing::warn!("{path}: stripe {} lost {lost_pieces} of the {pieces} pieces of its directory", id.0);
        }

        let mut state = State::new(geometry, directory, frontier);
        state.frontier.begin_run(span.header.run);
        for piece in 0..geometry.pieces {
            state.directory.populate(piece);
            state.scan(piece);
            if (piece + 1) % SCANS_PER_STEP == 0 {
                shared.runtime.yield_now().await;
            }
        }
        state.remove_evicted();
        let tombstones = lock(&slot.tombstones).clone();
        for step in tombstones.iter().flat_map(|digests| digests.chunks(TOMBSTONES_PER_STEP)) {
            // If the directory is whole, it has every entry that a later recovery could find.
            for &digest in step {
                let name = state.directory.name(digest);
                if lost_pieces > 0 || state.may_return(name) {
                    state.remove(name);
                }
            }
            shared.runtime.yield_now().await;
        }
        slot.oldest_stamp.store(state.oldest_stamp().0, Relaxed);
        stripe.state.replace(Some(state));
        stripe.is_kept.set(true);
        let reclaim = Reclaim::new(&geometry);
        let writer = StripeWriter { stripe: stripe.clone(), geometry, journal, reclaim, keep, is_dirty: false };
        shared.runtime.spawn(Box::pin(writer.run(stale)));
        let stripe = Self(stripe);
        if tombstones.is_some() {
            // Only a span that has gone offline fails this.
            drop(stripe.flush().await);
            shared.note_caught_up(id);
            drop(shared.settle().await);
        }
        stripe
    }
}

impl Shared {
    /// The most that a stripe's records may take while they wait for its disk.
    pub fn backlog_limit_bytes(&self, id: StripeId) -> usize {
        let own = &self.stripes[id.index()];
        let siblings = self.stripes.iter().filter(|stripe| stripe.span == own.span).count();
        (SPAN_BACKLOG_BYTES / siblings).clamp(MIN_BACKLOG_BYTES, MAX_BACKLOG_BYTES).min(own.log_bytes as usize / 2)
    }
}

async fn recover(shared: &Arc<Shared>, span: &Span, slot: &StripeSlot) -> io::Result<Recovered> {
    let (geometry, generation) = (&slot.geometry, shared.random());
    if slot.is_new {
        return Recovered::empty(geometry, generation);
    }
    let device = Watched { device: &*span.device, runtime: &*shared.runtime, has_hung: false.into() };
    let mirrors = Mirrors::read(&device, geometry).await?;
    let recovered = Recovered::read(&device, geometry, &mirrors, generation).await?;
    let mut failures = 0;
    while let Err(error) = recovered.mend(&device, geometry, &mirrors).await {
        span.errors.fetch_add(1, Relaxed);
        failures += 1;
        if failures >= shared.max_disk_errors.load(Relaxed) {
            return Err(error);
        }
    }
    // Even with nothing to mend: what a killed process wrote may still be in the disk's cache.
    if !mirrors.is_blank() {
        device.sync().await?;
    }
    Ok(recovered)
}

/// A device on which an operation that hangs fails, so that one dead disk cannot hold up the start.
struct Watched<'a> {
    device: &'a dyn Device,
    runtime: &'a (dyn Runtime + 'static),
    /// After one operation has hung, the others fail at once.
    has_hung: AtomicBool,
}

impl Watched<'_> {
    fn watch<'a, T: 'a>(&'a self, operation: Io<'a, T>) -> Io<'a, T> {
        Box::pin(async {
            if self.has_hung.load(Relaxed) {
                return Err(io::ErrorKind::TimedOut.into());
            }
            let note = |error: &io::Error| _ = self.has_hung.fetch_or(error.kind() == io::ErrorKind::TimedOut, Relaxed);
            self.runtime.watch(operation).await.inspect_err(note)
        })
    }
}

impl Device for Watched<'_> {
    fn read(&self, len: usize, offset: u64) -> Io<'_, AlignedBuf> {
        self.watch(self.device.read(len, offset))
    }

    fn write(&self, bytes: Bytes, offset: u64) -> Io<'_, ()> {
        self.watch(self.device.write(bytes, offset))
    }

    fn sync(&self) -> Io<'_, ()> {
        self.watch(self.device.sync())
    }
}
