//! Keeps the disks in step with what all cores share: the layout, the purge rules and the tombstones. Also decides
//! when a disk has failed.
//!
//! Any core may find work to do, and one at a time acts as the metadata writer. A waker must stay on its thread, so the
//! others look again every millisecond.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

use bytes::Bytes;
use futures_lite::future::zip;
use futures_util::future::join_all;

use crate::device::{Device, write_in_turn};
use crate::key::Digest;
use crate::layout::Layout;
use crate::rules::{Loaded, Rules};
use crate::span::header::Header;
use crate::store::{Shared, SpanId, lock};

const RETRY_PAUSE: Duration = Duration::from_millis(20);
const LOOK_AGAIN: Duration = Duration::from_millis(1);
/// How long a tombstone waits for others to share its write.
const TOMBSTONE_DELAY: Duration = Duration::from_millis(250);

pub struct MetadataWriter {
    witnesses: Vec<Witness>,
    busy: AtomicBool,
    /// The disks are another store's, and the post is never freed again.
    has_resigned: AtomicBool,
    changes: AtomicU64,
    changes_done: AtomicU64,
    /// The epoch that every online span has.
    written_epoch: AtomicU32,
    /// The count of changes as of the latest tombstone.
    last_tombstone: AtomicU64,
}

/// A file that repeats the newest layout, and the rules while a span is away, for what disks cannot tell each other.
pub struct Witness {
    path: PathBuf,
    device: Arc<dyn Device>,
    header: Header,
    /// The epoch that it has, or zero if it cannot be relied on.
    epoch: AtomicU32,
    /// It has missed a rule, so it must not let any span return with its objects.
    has_lost_rules: AtomicBool,
}

impl Witness {
    pub fn new(path: PathBuf, device: Arc<dyn Device>, header: Header, has_lost_rules: bool) -> Self {
        Self { path, device, epoch: header.layout.epoch.into(), header, has_lost_rules: has_lost_rules.into() }
    }
}

impl MetadataWriter {
    pub fn new(witnesses: Vec<Witness>, epoch: u32) -> Self {
        Self {
            witnesses,
            busy: false.into(),
            has_resigned: false.into(),
            changes: 0.into(),
            changes_done: 0.into(),
            written_epoch: epoch.into(),
            last_tombstone: 0.into(),
        }
    }

    pub fn has_witness(&self) -> bool {
        !self.witnesses.is_empty()
    }

    /// From now on the witnesses take rules too. Their rings follow those of `spans` spans.
    pub fn give_witnesses_rules(&self, rules: &mut Rules, spans: usize) {
        for (witness, index) in self.witnesses.iter().zip(spans..) {
            if rules.rings[index].is_none() && !witness.has_lost_rules.load(Acquire) {
                let mut ring = Loaded::empty(&witness.header).ring;
                rules.rings[index] = rules.catch_up(&mut ring).then_some(ring);
                witness.has_lost_rules.store(rules.rings[index].is_none(), Release);
            }
        }
    }

    pub fn note_change(&self) {
        self.changes.fetch_add(1, AcqRel);
    }
}

/// Frees the metadata writer even if its core stops first.
struct WriterGuard(Arc<Shared>);

impl Drop for WriterGuard {
    fn drop(&mut self) {
        self.0.metadata_writer.busy.store(false, Release);
    }
}

impl Shared {
    /// Whether every online span has the present layout and all tombstones.
    #[inline]
    pub fn is_settled(&self) -> bool {
        let metadata_writer = &self.metadata_writer;
        metadata_writer.written_epoch.load(Acquire) >= self.epoch.load(Acquire)
            && metadata_writer.changes_done.load(Acquire) >= metadata_writer.last_tombstone.load(Acquire)
    }

    pub fn add_tombstone(self: &Arc<Self>, digest: Digest) {
        let mut rules = lock(&self.rules);
        let Some(waiting) = rules.add_tombstone(digest, self.stamp()) else { return };
        self.metadata_writer.last_tombstone.fetch_max(self.metadata_writer.changes.fetch_add(1, AcqRel) + 1, AcqRel);
        drop(rules);
        if waiting == 1 {
            let shared = self.clone();
            self.runtime.spawn(Box::pin(async move {
                shared.runtime.sleep(TOMBSTONE_DELAY).await;
                drop(shared.settle().await);
            }));
        }
    }

    pub async fn settle(self: &Arc<Self>) -> io::Result<()> {
        let metadata_writer = &self.metadata_writer;
        let epoch = self.epoch.load(Acquire);
        let wanted = metadata_writer.changes.load(Acquire);
        while metadata_writer.changes_done.load(Acquire) < wanted {
            if metadata_writer.has_resigned.load(Acquire) {
                return Err(io::Error::other("the store has been handed over"));
            }
            if !metadata_writer.busy.swap(true, AcqRel) {
                // A task of its own, so that a caller who gives up cannot leave a header half written.
                let duty = WriterGuard(self.clone());
                self.runtime.spawn(Box::pin(async move { duty.0.write_changes().await }));
            }
            self.runtime.sleep(LOOK_AGAIN).await;
        }
        let is_current = |witness: &Witness| witness.epoch.load(Acquire) >= epoch;
        if self.spans.iter().any(|span| span.is_online()) || metadata_writer.witnesses.iter().any(is_current) {
            return Ok(());
        }
        Err(io::Error::other("no disk is online, and there is no witness file to record that"))
    }

    pub async fn release(self: &Arc<Self>) {
        drop(self.settle().await);
        while self.metadata_writer.busy.swap(true, AcqRel) && !self.metadata_writer.has_resigned.load(Acquire) {
            self.runtime.sleep(LOOK_AGAIN).await;
        }
        self.metadata_writer.has_resigned.store(true, Release);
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

    /// A span that fails here, or an absence that is given up, makes a new layout, which the others must have before
    /// anything is acknowledged. That can happen once per span.
    async fn write_changes(self: &Arc<Self>) {
        let metadata_writer = &self.metadata_writer;
        loop {
            let changes = metadata_writer.changes.load(Acquire);
            let has_all_tombstones = {
                let mut rules = lock(&self.rules);
                rules.store_tombstones(self.stamp())
            };
            if !has_all_tombstones {
                self.give_up_oldest_absence();
            }
            let placement = self.placement();
            let layout = &placement.layout;
            let is_new = layout.epoch > metadata_writer.written_epoch.load(Acquire);
            let witnesses =
                join_all((0..metadata_writer.witnesses.len()).map(|index| self.write_witness(index, layout)));
            let spans = join_all((0..self.spans.len()).map(|index| self.write_span(index, is_new.then_some(layout))));
            // No span may be ahead of a witness in its layout.
            if is_new {
                witnesses.await;
                spans.await;
            } else {
                zip(witnesses, spans).await;
            }
            if self.placement().layout.epoch != layout.epoch {
                continue;
            }
            lock(&self.rules).drop_tombstones(layout);
            metadata_writer.written_epoch.store(layout.epoch, Release);
            if has_all_tombstones {
                return metadata_writer.changes_done.store(changes, Release);
            }
        }
    }

    fn take_rule_writes(&self, ring: usize) -> Vec<(Bytes, u64)> {
        let rules = &mut *lock(&self.rules);
        rules.rings[ring].as_mut().map(|ring| ring.take_writes(rules.retired_through)).unwrap_or_default()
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
        let headers = blocks.len();
        blocks.extend(self.take_rule_writes(index));
        // Each block is retried alone: going back to a good mirror while the other is torn would risk both.
        for (number, (bytes, offset)) in blocks.iter().enumerate() {
            // The second mirror of a page can share its flush with the first mirror of the next.
            let needs_flush = number < headers || number % 2 == 0 || number + 1 == blocks.len();
            if self.write(id, bytes, *offset).await.is_err() || needs_flush && self.flush(id).await.is_err() {
                return;
            }
        }
    }

    /// Writes the rules, and then the layout that relies on them.
    async fn write_witness(&self, index: usize, layout: &Layout) {
        let (witness, ring) = (&self.metadata_writer.witnesses[index], self.spans.len() + index);
        let write = async |blocks: &[(Bytes, u64)]| {
            for block in blocks.chunks(1) {
                self.runtime.watch(write_in_turn(&*witness.device, block)).await?;
            }
            io::Result::Ok(())
        };
        let give_up = |error: io::Error| {
            tracing::error!("cannot write the witness file {}: {error}", witness.path.display());
            witness.has_lost_rules.store(true, Release);
            witness.epoch.store(0, Release);
            lock(&self.rules).rings[ring] = None;
        };
        let had_lost_rules = witness.has_lost_rules.load(Acquire);
        write(&self.take_rule_writes(ring)).await.unwrap_or_else(give_up);
        let has_lost_rules = witness.has_lost_rules.load(Acquire);
        if layout.epoch == self.metadata_writer.written_epoch.load(Acquire) && has_lost_rules == had_lost_rules {
            return;
        }
        let layout = if has_lost_rules { layout.without_absences() } else { layout.clone() };
        let (epoch, header) = (layout.epoch, Header { layout, ..witness.header.clone() });
        let Some(copies) = header.copies(1) else { return give_up(io::Error::other("its header is too large")) };
        write(&copies).await.map_or_else(give_up, |()| witness.epoch.store(epoch, Release));
    }
}

pub fn offline() -> io::Error {
    io::Error::other("the stripe is offline or closed")
}
