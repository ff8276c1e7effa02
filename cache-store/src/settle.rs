//! Keeps the disks in step with what all cores share: the layout and the purge rules. Also decides when a disk
//! has failed.
//!
//! Any core may find work to do, and one at a time acts as the clerk. A waker must stay on its thread, so the
//! others look again every millisecond.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;

use crate::device::{Device, write_in_turn};
use crate::layout::Layout;
use crate::span::header::Header;
use crate::store::{Shared, SpanId, lock};

const RETRY_PAUSE: Duration = Duration::from_millis(20);
const LOOK_AGAIN: Duration = Duration::from_millis(1);

pub struct Clerk {
    witness: Option<Witness>,
    busy: AtomicBool,
    /// The disks are another store's, and the post is never freed again.
    has_resigned: AtomicBool,
    changes: AtomicU64,
    changes_done: AtomicU64,
    /// The epoch that every online span has.
    written_epoch: AtomicU32,
    /// The epoch that the witness has.
    witnessed_epoch: AtomicU32,
}

/// A file that repeats the newest layout, for what absent disks cannot tell each other.
pub struct Witness {
    pub device: Arc<dyn Device>,
    pub header: Header,
}

impl Clerk {
    pub fn new(witness: Option<Witness>, epoch: u32) -> Self {
        Self {
            witness,
            busy: false.into(),
            has_resigned: false.into(),
            changes: 0.into(),
            changes_done: 0.into(),
            written_epoch: epoch.into(),
            witnessed_epoch: epoch.into(),
        }
    }

    pub fn note_change(&self) {
        self.changes.fetch_add(1, AcqRel);
    }
}

/// Frees the clerk's post even if its core stops first.
struct OnDuty(Arc<Shared>);

impl Drop for OnDuty {
    fn drop(&mut self) {
        self.0.clerk.busy.store(false, Release);
    }
}

impl Shared {
    /// Whether every online span has the present layout.
    #[inline]
    pub fn is_layout_settled(&self) -> bool {
        self.clerk.written_epoch.load(Acquire) >= self.epoch.load(Acquire)
    }

    pub async fn settle(self: &Arc<Self>) -> io::Result<()> {
        let clerk = &self.clerk;
        let wanted = clerk.changes.load(Acquire);
        while clerk.changes_done.load(Acquire) < wanted {
            if clerk.has_resigned.load(Acquire) {
                return Err(io::Error::other("the store has been handed over"));
            }
            if !clerk.busy.swap(true, AcqRel) {
                // A task of its own, so that a caller who gives up cannot leave a header half written.
                let duty = OnDuty(self.clone());
                self.runtime.spawn(Box::pin(async move { duty.0.write_changes().await }));
            }
            self.runtime.sleep(LOOK_AGAIN).await;
        }
        if self.spans.iter().any(|span| span.is_online()) || self.spans.is_empty() {
            return Ok(());
        }
        if clerk.witness.is_some() && clerk.witnessed_epoch.load(Acquire) == self.epoch.load(Acquire) {
            return Ok(());
        }
        Err(io::Error::other("no disk is online, and there is no witness file to record that"))
    }

    pub async fn release(self: &Arc<Self>) {
        drop(self.settle().await);
        while self.clerk.busy.swap(true, AcqRel) && !self.clerk.has_resigned.load(Acquire) {
            self.runtime.sleep(LOOK_AGAIN).await;
        }
        self.clerk.has_resigned.store(true, Release);
    }

    /// Writes until it succeeds. If it keeps failing or hangs, the span goes offline.
    pub async fn write(self: &Arc<Self>, id: SpanId, bytes: &Bytes, offset: u64) -> io::Result<()> {
        let span = &self.spans[id.index()];
        let mut failures = 0;
        while span.is_online() {
            let Err(error) = self.runtime.watch(span.device.write(bytes.clone(), offset)).await else { return Ok(()) };
            span.errors.fetch_add(1, Relaxed);
            failures += 1;
            if error.kind() == io::ErrorKind::TimedOut {
                self.fail(id, &format!("a write hangs: {error}"));
            } else if failures >= self.max_disk_errors.load(Relaxed) {
                self.fail(id, &format!("writes keep failing: {error}"));
            } else {
                self.runtime.sleep(RETRY_PAUSE).await;
            }
        }
        Err(offline())
    }

    /// Makes the span's writes durable, or takes it offline.
    ///
    /// There is no second attempt. A flush that fails may have dropped the writes of any stripe, and Linux reports
    /// that once, so the next flush would succeed without them.
    pub async fn flush(self: &Arc<Self>, id: SpanId) -> io::Result<()> {
        let span = &self.spans[id.index()];
        if span.is_online()
            && let Err(error) = self.runtime.watch(span.device.sync()).await
        {
            span.errors.fetch_add(1, Relaxed);
            self.fail(id, &format!("a flush failed: {error}"));
        }
        if span.is_online() { Ok(()) } else { Err(offline()) }
    }

    pub fn note_read(self: &Arc<Self>, id: SpanId, failure: Option<&io::Error>) {
        let span = &self.spans[id.index()];
        match failure {
            None if span.read_errors_in_a_row.load(Relaxed) == 0 => {}
            None => span.read_errors_in_a_row.store(0, Relaxed),
            Some(error) if error.kind() == io::ErrorKind::TimedOut => self.fail(id, &format!("a read hangs: {error}")),
            Some(error) => {
                span.errors.fetch_add(1, Relaxed);
                if span.read_errors_in_a_row.fetch_add(1, Relaxed) + 1 >= self.max_disk_errors.load(Relaxed) {
                    self.fail(id, &format!("reads keep failing: {error}"));
                }
            }
        }
    }

    /// Takes a span offline from a core, and has that recorded.
    pub fn fail(self: &Arc<Self>, id: SpanId, reason: &str) {
        if self.spans[id.index()].is_online() {
            self.take_offline(id, reason);
            let shared = self.clone();
            self.runtime.spawn(Box::pin(async move { drop(shared.settle().await) }));
        }
    }

    /// A span that fails here makes a new layout, which the others must have before anything is acknowledged.
    /// That can happen once per span.
    async fn write_changes(self: &Arc<Self>) {
        let clerk = &self.clerk;
        loop {
            let changes = clerk.changes.load(Acquire);
            let placement = self.placement();
            let layout = &placement.layout;
            let is_new = layout.epoch > clerk.written_epoch.load(Acquire);
            if is_new {
                self.write_witness(layout).await;
            }
            join_all((0..self.spans.len()).map(|index| self.write_span(index, is_new.then_some(layout)))).await;
            if self.placement().layout.epoch == layout.epoch {
                clerk.written_epoch.store(layout.epoch, Release);
                clerk.changes_done.store(changes, Release);
                return;
            }
        }
    }

    async fn write_span(self: &Arc<Self>, index: usize, layout: Option<&Layout>) {
        let id = SpanId(index as u32);
        let mut blocks = Vec::new();
        if let Some(layout) = layout {
            match (Header { layout: layout.clone(), ..self.spans[index].header.clone() }).copies(1) {
                Some(copies) => blocks.extend(copies),
                None => return self.fail(id, "its header has no room for the layout"),
            }
        }
        {
            let rules = &mut *lock(&self.rules);
            blocks.extend(rules.rings[index].iter_mut().flat_map(|ring| ring.take_writes(rules.retired_through)));
        }
        // Each block is retried alone: going back to a good mirror while the other is torn would risk both.
        for (bytes, offset) in &blocks {
            if self.write(id, bytes, *offset).await.is_err() || self.flush(id).await.is_err() {
                return;
            }
        }
    }

    async fn write_witness(&self, layout: &Layout) {
        let Some(Witness { device, header }) = &self.clerk.witness else { return };
        let Some(copies) = (Header { layout: layout.clone(), ..header.clone() }).copies(1) else { return };
        match self.runtime.watch(write_in_turn(&**device, &copies)).await {
            Ok(()) => self.clerk.witnessed_epoch.store(layout.epoch, Release),
            Err(error) => tracing::error!("cannot write the store's witness file: {error}"),
        }
    }
}

pub fn offline() -> io::Error {
    io::Error::other("the stripe is offline or closed")
}
