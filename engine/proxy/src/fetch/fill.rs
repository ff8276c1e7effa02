//! The task that moves a storable body into the store and to its readers. It outlives the client that caused it.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::parts::{LEAD_FRAGMENTS, SCAN_FRAGMENTS};
use crate::context::RequestContext;
use bytes::{Bytes, BytesMut};
use ringroad_cache::{
    Body, BodyInfo, CacheKey, CacheShard, Cursor, Edit, FetchStatus, Fill, Lease, NEAR_FRAGMENTS, READ_AHEAD_BYTES,
    Variant, disks,
};
use ringroad_cache_store::{Stamp, WriteOptions};
use ringroad_ring as ring;
use ringroad_telemetry::{HeldGauge, Metric};
use ringroad_txn::FetchError;
use ringroad_upstream::Source;

/// A body up to this size is stored with its head, and costs one read. A slow reader cannot have it in pieces.
const INLINE_LIMIT_BYTES: u64 = 256 << 10;
/// What a record keeps free for the key and the fields beside such a body.
const HEAD_ALLOWANCE_BYTES: usize = 16 << 10;
/// Smaller blocks are copied, since each may pin a whole receive buffer.
const SMALL_BLOCK_BYTES: usize = 4 << 10;

/// While memory is full, a fetch that holds more than this of a fragment, for longer than this, stops storing.
const BRIEF_BYTES: usize = 16 << 10;
const BRIEF_TIME: Duration = Duration::from_millis(100);

pub struct FillTask {
    shard: Rc<CacheShard>,
    _busy: Rc<()>,
    lease: Lease,
    fill: Arc<Fill>,
    body: BodyInfo,
    part: Range<u64>,
    /// What to do, besides adding the variant, when the body is whole. Absent if the head is not this fetch's to store.
    commit_at_end: Option<Edit>,
    /// Absent once the body turns out to be too large, or the disk too slow.
    unwritten: Option<Unwritten>,
    /// Whether the disk has not taken the last fragment of a part, which goes on being stored all the same.
    has_skipped: bool,
    /// When the fetch began, or last wrote a fragment.
    last_write: Instant,
    largest_body: u64,
    /// No fragment is known to be absent before this one, from where the fetch is.
    next_hole: u32,
    pinned_until_unix_seconds: u64,
    /// Absent if the fetch never had a client.
    background: Option<Background>,
}

/// When a fetch goes on after its last reader has left.
struct Background {
    threshold: f64,
    timeout: Option<Duration>,
    alone: Option<Alone>,
}

/// A stretch of a fill that has no reader. It is counted when it ends.
struct Alone {
    since: Instant,
    /// Where in the body it began, and how far it has come.
    bytes: Range<u64>,
    is_aborted: bool,
    gauge: HeldGauge,
}

impl Drop for Alone {
    fn drop(&mut self) {
        let metric = if self.is_aborted { Metric::BackgroundBytesAborted } else { Metric::BackgroundBytesCompleted };
        self.gauge.metrics().add(metric, (self.bytes.end - self.bytes.start) as i64);
    }
}

/// The beginning of the next fragment.
#[derive(Default)]
struct Unwritten {
    start: u64,
    len: usize,
    blocks: Vec<Bytes>,
    tail: BytesMut,
}

impl FillTask {
    pub fn inline_limit_bytes(shard: &CacheShard, fragment_bytes: u32) -> u64 {
        let room = shard.cache.max_record_bytes.saturating_sub(HEAD_ALLOWANCE_BYTES) as u64;
        INLINE_LIMIT_BYTES.min(fragment_bytes.into()).min(room)
    }

    /// Whether a whole body of this length is not too large.
    pub fn may_store(cx: &RequestContext, key: &CacheKey, fragment_bytes: u32, len: u64) -> bool {
        cx.txn.records().cache_max_doc_size.is_none_or(|limit| len <= limit)
            && disks::has_room_for(cx.cache(), key, fragment_bytes, len)
    }

    /// Announces the response to the lease's followers. The cursor is for the client whose fetch it is.
    pub fn new(
        cx: &RequestContext,
        has_client: bool,
        mut lease: Lease,
        body: BodyInfo,
        part: Range<u64>,
        commit_at_end: Option<Edit>,
    ) -> (Self, Cursor) {
        let (fill, records, layout) = (lease.fill(), &cx.txn.records(), body.layout);
        fill.reserve_for(&cx.proxy.budget, part.clone());
        let cursor = fill.cursor(part.start);
        lease.announce(FetchStatus::Arriving(body.clone()));
        let background = has_client.then(|| Background {
            threshold: records.http_background_fill_completed_threshold,
            timeout: records.http_background_fill_active_timeout,
            alone: None,
        });
        let task = Self {
            shard: cx.cache().clone(),
            _busy: cx.proxy.busy.clone(),
            unwritten: Some(Unwritten {
                start: layout.start_of(layout.covering(&(0..part.start)).end),
                ..Unwritten::default()
            }),
            last_write: ring::now(),
            largest_body: records.cache_max_doc_size.unwrap_or(u64::MAX),
            next_hole: 0,
            has_skipped: false,
            pinned_until_unix_seconds: cx.txn.pinned_until_unix_seconds(),
            lease,
            fill,
            body,
            part,
            commit_at_end,
            background,
        };
        (task, cursor)
    }

    pub fn spawn(self, source: impl Source + 'static) {
        ring::spawn(async move { _ = self.run(source).await });
    }

    /// Returns whether a variant was stored. If this fails, readers find the body cut.
    pub async fn run(mut self, mut source: impl Source) -> Result<bool, FetchError> {
        let mut offset = self.part.start;
        source.use_large_blocks();
        loop {
            let block = source.next().await?;
            let end = offset + block.as_ref().map_or(0, Bytes::len) as u64;
            let is_last = block.is_none() || source.is_done();
            // A chunked part need not be as long as `Content-Range` says.
            if end > self.part.end || is_last && self.body.len.is_some() && end != self.part.end {
                return Err(FetchError::Malformed(ringroad_http::Malformed::Length));
            }
            let written_before = self.written_through();
            self.keep(offset, block.clone().unwrap_or_default()).await;
            // A client that has had the last byte finds the object stored.
            let is_stored = is_last && self.complete(end).await;
            let written_through = self.written_through();
            // A body that lies in its head can be read again only if its length is known.
            let stored_through = match is_stored && self.body.len.is_some() {
                true => end,
                false if self.has_skipped => written_before,
                false => written_through,
            };
            block.into_iter().for_each(|block| self.fill.push(block, stored_through));
            if let Some(alone) = self.background.as_mut().and_then(|background| background.alone.as_mut()) {
                (alone.bytes.end, alone.is_aborted) = (end, !is_last);
            }
            if is_last {
                self.fill.finish();
                return Ok(is_stored);
            }
            offset = end;
            let is_between_fragments = self.commit_at_end.is_none() && written_through > written_before;
            let goes_on = match self.unwritten.is_some() {
                false => self.fill.demand(READ_AHEAD_BYTES).await,
                true if is_between_fragments && !self.is_rest_wanted(written_through).await => false,
                true => self.is_worth_going_on(offset),
            };
            if !goes_on {
                return Ok(false);
            }
        }
    }

    fn written_through(&self) -> u64 {
        self.unwritten.as_ref().map_or(0, |unwritten| unwritten.start)
    }

    /// For a part, which may be far more than anyone will read or than the store holds. Waits for the readers to come
    /// near, and says whether to fetch from `offset` on.
    async fn is_rest_wanted(&mut self, offset: u64) -> bool {
        let (shard, key, layout) = (&self.shard, &self.lease.key, self.body.layout);
        let lead_bytes =
            (LEAD_FRAGMENTS * u64::from(layout.fragment_bytes)).min(disks::sure_room_bytes(shard, key) / 2);
        // It is older than its fragments, and they are lost with it.
        disks::touch_head(shard, key);
        // What was skipped is nowhere else, so it must be taken before more comes.
        let allowed_bytes = if std::mem::take(&mut self.has_skipped) { 0 } else { lead_bytes };
        if !self.fill.demand(allowed_bytes).await && offset - self.part.start >= lead_bytes {
            return false;
        }
        self.last_write = ring::now();
        let rest = layout.covering(&(offset..self.part.end));
        if rest.start < self.next_hole || rest.len() <= NEAR_FRAGMENTS as usize {
            return true;
        }
        // Another fetch may have stored it meanwhile.
        let end = rest.end.min(rest.start.saturating_add(SCAN_FRAGMENTS));
        self.next_hole = disks::find_fragment(shard, key, layout, rest.start..end, false).await.unwrap_or(end);
        self.next_hole < rest.end
    }

    fn is_worth_going_on(&mut self, offset: u64) -> bool {
        let Some(background) = &mut self.background else { return true };
        if self.fill.has_readers() {
            if let Some(alone) = &mut background.alone.take() {
                alone.is_aborted = false;
            }
            return true;
        }
        let alone = background.alone.get_or_insert_with(|| {
            self.shard.telemetry.metrics.increment(Metric::BackgroundFills);
            let gauge = self.shard.telemetry.hold(Metric::OpenBackgroundFills);
            Alone { since: ring::now(), bytes: offset..offset, is_aborted: true, gauge }
        });
        let progress =
            self.body.len.map_or(0.0, |_| (offset - self.part.start) as f64 / (self.part.end - self.part.start) as f64);
        let alone_for = ring::now() - alone.since;
        progress >= background.threshold && background.timeout.is_none_or(|timeout| alone_for < timeout)
    }

    /// Adds a block that begins at `offset`, and writes each fragment that is known not to be the last.
    async fn keep(&mut self, offset: u64, mut block: Bytes) {
        let fragment_bytes = self.body.layout.fragment_bytes as usize;
        // A fragment is held until it is whole, and slow origins can keep many from that.
        let is_in_the_way = self.shard.budget.process.is_full()
            && self
                .unwritten
                .as_ref()
                .is_some_and(|it| it.len > BRIEF_BYTES && ring::now() - self.last_write > BRIEF_TIME);
        if is_in_the_way || offset + block.len() as u64 - self.part.start > self.largest_body {
            self.stop_storing();
        }
        if let Some(unwritten) = &self.unwritten {
            block = block.slice((unwritten.start.saturating_sub(offset) as usize).min(block.len())..);
        }
        while let Some(unwritten) = self.unwritten.as_mut().filter(|_| !block.is_empty()) {
            match fragment_bytes - unwritten.len {
                0 => self.write_fragment().await,
                room => unwritten.push(block.split_to(room.min(block.len()))),
            }
        }
    }

    async fn write_fragment(&mut self) {
        let Some(unwritten) = &mut self.unwritten else { return };
        let (layout, len) = (self.body.layout, unwritten.len);
        let (index, parts) = (layout.index_of(unwritten.start), unwritten.take());
        unwritten.start += len as u64;
        let options =
            WriteOptions { stamp: Stamp::default(), pinned_until_unix_seconds: self.pinned_until_unix_seconds };
        let (key, end) = (&self.lease.key, unwritten.start);
        let fits = self.body.len.is_some() || disks::has_room_for(&self.shard, key, layout.fragment_bytes, end);
        match disks::stripe_of_fragment(&self.shard, key, index).filter(|_| fits) {
            Some(stripe) if disks::write_fragment(&self.shard, stripe, layout.key(index), parts, options).await => {}
            _ if self.commit_at_end.is_none() => self.has_skipped = true,
            _ => self.stop_storing(),
        }
        self.last_write = ring::now();
    }

    fn stop_storing(&mut self) {
        if self.unwritten.take().is_some() {
            self.lease.close_to_followers();
        }
    }

    /// The part has ended at `end`.
    async fn complete(&mut self, end: u64) -> bool {
        let BodyInfo { layout, len, .. } = self.body;
        let (len, Some(unwritten)) = (len.unwrap_or(end), &mut self.unwritten) else { return false };
        let body =
            if self.commit_at_end.is_some() && len <= Self::inline_limit_bytes(&self.shard, layout.fragment_bytes) {
                Body::Inline(unwritten.take().concat().into())
            } else {
                if unwritten.len == layout.fragment_bytes as usize || unwritten.len > 0 && end == len {
                    self.write_fragment().await;
                }
                Body::Fragments { len, fragment_bytes: layout.fragment_bytes }
            };
        let Some(edit) = self.commit_at_end.take().filter(|_| self.unwritten.is_some()) else { return false };
        let variant = Variant { id: layout.id, stored: self.body.stored.clone(), body };
        self.lease.commit(&self.shard, Edit { add: Some(variant), ..edit }).await
    }
}

impl Unwritten {
    fn push(&mut self, block: Bytes) {
        self.len += block.len();
        if block.len() < SMALL_BLOCK_BYTES {
            self.tail.extend_from_slice(&block);
        } else {
            self.end_tail();
            self.blocks.push(block);
        }
    }

    fn take(&mut self) -> Vec<Bytes> {
        self.end_tail();
        self.len = 0;
        std::mem::take(&mut self.blocks)
    }

    fn end_tail(&mut self) {
        if !self.tail.is_empty() {
            self.blocks.push(self.tail.split().freeze());
        }
    }
}
