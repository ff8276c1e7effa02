//! Reads any bytes of one body from wherever they are: a fetch in progress, RAM, disk, or the origin.

use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use crate::context::RequestContext;
use crate::deliver::block_bytes;
use crate::fetch::{Doubt, HoleError, can_be_joined, fetch_hole};
use crate::reply::{Piece, Stream, await_room};
use bytes::Bytes;
use ringroad_budget::{LOW_MEMORY_BLOCK_BYTES, Pressure, ReadPermit};
use ringroad_cache::lookup::{self, LookupResult};
use ringroad_cache::{BodyInfo, CacheKey, Cursor, Intent, LookupRequest, Taken, disks, read_fragment, read_pieces};
use ringroad_cache_store::{Digest, PIECE_BYTES};
use ringroad_txn::{Client, FetchError, LocalFuture, Tier};

/// How far ahead a hole is looked for before the head is sent, if one found later can still be filled.
const LOOK_AHEAD_FRAGMENTS: u32 = 1024;
/// How many fetches in a row may fail to bring a byte.
const FETCH_LIMIT: usize = 2;
/// How long a client may take over a block of a fragment that is held only briefly.
const LOW_MEMORY_TIMEOUT: Duration = Duration::from_millis(4);

pub struct BodyReader {
    key: CacheKey,
    body: BodyInfo,
    cursor: Option<Cursor>,
    after_flight: u64,
    /// The fragment or the pieces read last, with their offset.
    fragment: (u64, Bytes),
    /// Set while that is held beyond the core's allowance.
    brief: Option<ReadPermit>,
    /// Whether the last one was.
    pub is_low_on_memory: bool,
    /// Set while a fragment is being read in pieces: which one, and its checksums.
    in_pieces: Option<(u32, Option<Bytes>)>,
    /// Whether a fragment has turned out to have none.
    lacks_checksums: bool,
}

/// Where the bytes of a reply will come from.
#[derive(Clone, Copy, PartialEq)]
pub enum Primed {
    Stored(Tier),
    Fetching,
}

/// These pieces of a body, as a reply.
struct Reading {
    cx: Rc<RequestContext>,
    reader: Box<BodyReader>,
    pieces: Vec<Piece>,
}

impl Stream for Reading {
    fn send<'a>(self: Box<Self>, client: &'a dyn Client) -> LocalFuture<'a, Option<()>> {
        ringroad_ring::boxed(|| async move {
            let Self { cx, mut reader, pieces } = *self;
            let _reading = cx.cache().reading.clone();
            for piece in pieces {
                match piece {
                    Piece::Text(text) => client.send_body(&text),
                    Piece::Range(mut part) => {
                        while !part.is_empty() {
                            reader.await_room(&cx, client).await.ok()?;
                            let Some(mut bytes) = reader.read(&cx, part.clone()).await.ok()? else { break };
                            bytes.truncate(block_bytes(&cx));
                            client.send_body(&bytes);
                            part.start += bytes.len() as u64;
                        }
                    }
                }
            }
            Some(())
        })
    }
}

impl BodyReader {
    /// `fetch` is a cursor on the fetch that is bringing the body, with its number.
    pub fn new(key: CacheKey, body: BodyInfo, fetch: Option<(Cursor, u64)>) -> Box<Self> {
        let (cursor, after_flight) = fetch.unzip();
        Box::new(Self {
            key,
            body,
            cursor,
            after_flight: after_flight.unwrap_or(0),
            fragment: Default::default(),
            brief: None,
            is_low_on_memory: false,
            in_pieces: None,
            lacks_checksums: false,
        })
    }

    pub fn into_stream(self: Box<Self>, cx: &Rc<RequestContext>, pieces: Vec<Piece>) -> Box<dyn Stream> {
        Box::new(Reading { cx: cx.clone(), reader: self, pieces })
    }

    pub fn len(&self) -> Option<u64> {
        self.body.len
    }

    /// Finds out what can be known before a head is sent: that the first fragment is sound, and that the first
    /// hole can be filled.
    pub async fn prime(&mut self, cx: &RequestContext, parts: &[Range<u64>]) -> Result<Primed, HoleError> {
        let (layout, mut tier) = (self.body.layout, Tier::Ram);
        let is_fillable = can_be_joined(cx, &self.body.stored.response.fields);
        for (position, part) in parts.iter().enumerate().filter(|(_, part)| !part.is_empty()) {
            let mut fragments = layout.covering(part);
            if self.is_on_its_way(part.start) {
                return Ok(Primed::Fetching);
            }
            let first = if position == 0 { self.load(cx, part.clone()).await } else { Some(Tier::Ram) };
            self.let_go_if_brief();
            let hole = match first {
                None => Some(fragments.start),
                Some(_) if self.body.len.is_none() => return Ok(Primed::Fetching),
                Some(first) if self.body.len <= Some(layout.fragment_bytes.into()) => return Ok(Primed::Stored(first)),
                Some(first) => {
                    tier = tier.max(first);
                    fragments.start += u32::from(position == 0);
                    if is_fillable {
                        fragments.end = fragments.end.min(fragments.start.saturating_add(LOOK_AHEAD_FRAGMENTS));
                    }
                    disks::find_fragment(cx.cache(), &self.key, layout, fragments, false).await
                }
            };
            if let Some(start) = hole.map(|index| layout.start_of(index).max(part.start)) {
                if !self.is_on_its_way(start) {
                    let terms = cx.txn.cache_terms();
                    if terms.policy().keeps_request_as_it_is() && !terms.policy().only_if_cached() {
                        return Err(HoleError::Refused);
                    }
                    self.fetch(cx, start..part.end, Doubt::MayHaveArrived).await?;
                }
                return Ok(Primed::Fetching);
            }
        }
        Ok(Primed::Stored(tier))
    }

    /// Waits until `client` can take more.
    pub async fn await_room(&mut self, cx: &RequestContext, client: &dyn Client) -> io::Result<()> {
        if self.in_pieces.is_some() {
            return client.flushed().await;
        } else if !self.is_low_on_memory {
            return await_room(&cx.proxy.budget, client).await;
        }
        if let Some(outcome) = ringroad_ring::timeout(LOW_MEMORY_TIMEOUT, client.flushed()).await {
            return outcome;
        }
        self.let_go_if_brief();
        client.flushed().await
    }

    fn let_go_if_brief(&mut self) {
        if self.brief.take().is_some() {
            self.fragment = Default::default();
        }
    }

    /// Some bytes from the start of `wanted`, or `None` where a body of unknown length ends.
    pub async fn read(&mut self, cx: &RequestContext, wanted: Range<u64>) -> Result<Option<Bytes>, HoleError> {
        let clip = |bytes: Bytes| Some(bytes.slice(..(bytes.len() as u64).min(wanted.end - wanted.start) as usize));
        for fetches in 0..=FETCH_LIMIT {
            if let Some(bytes) = self.in_fragment(wanted.start) {
                return Ok(clip(bytes));
            }
            self.let_go_if_brief();
            if let Some(cursor) = &self.cursor {
                match cursor.take(wanted.start).await {
                    Taken::Bytes(bytes) if cx.proxy.budget.process.is_at_least(Pressure::Squeezed) => {
                        return Ok(clip(small_copy(&bytes)));
                    }
                    Taken::Bytes(bytes) => return Ok(clip(bytes)),
                    Taken::End if self.body.len.is_none() => return Ok(None),
                    Taken::End | Taken::Elsewhere => {}
                }
            }
            self.load(cx, wanted.clone()).await;
            if let Some(bytes) = self.in_fragment(wanted.start) {
                return Ok(clip(bytes));
            }
            self.let_go_if_brief();
            if fetches < FETCH_LIMIT {
                self.fetch(cx, wanted.clone(), if fetches == 0 { Doubt::MayHaveArrived } else { Doubt::None }).await?;
            }
        }
        Err(HoleError::Origin(FetchError::Closed))
    }

    fn is_on_its_way(&self, offset: u64) -> bool {
        self.cursor.as_ref().is_some_and(|cursor| {
            cursor.offers().contains(&offset) || self.body.len.is_none() && cursor.offers().start == 0
        })
    }

    fn in_fragment(&self, offset: u64) -> Option<Bytes> {
        let (start, bytes) = &self.fragment;
        let within = offset.checked_sub(*start).filter(|&within| within < bytes.len() as u64)?;
        let rest = &bytes[within as usize..];
        Some(if self.brief.is_some() { small_copy(rest) } else { bytes.slice_ref(rest) })
    }

    /// Brings the first byte of `wanted` at hand, with as much around it as is worth holding.
    async fn load(&mut self, cx: &RequestContext, wanted: Range<u64>) -> Option<Tier> {
        let BodyInfo { layout, len, .. } = self.body;
        (self.fragment, self.brief) = Default::default();
        let index = layout.index_of(wanted.start);
        let (start, digest) = (layout.start_of(index), Digest::of_fragment(layout.id, index));
        let expected = len.map(|len| len.saturating_sub(start).min(layout.fragment_bytes.into()));
        let begun = self.in_pieces.take().filter(|(begun, _)| *begun == index);
        // Reading a fragment again has brought it into RAM, where it would use up what there is to lend.
        let (budget, may_borrow) = (&cx.proxy.budget, !self.is_low_on_memory);
        let lend = |bytes: &Bytes| may_borrow.then(|| budget.lend(bytes)).flatten();
        let in_ram = may_borrow.then(|| cx.cache().lend_fragment(digest)).flatten().map(|bytes| (bytes, Tier::Ram));
        // One that may yet be admitted to RAM must be seen to be read.
        let stays_on_disk = cx.proxy.records().cache_ram_cache_cutoff.is_some_and(|cutoff| len > Some(cutoff));
        let size = expected.unwrap_or(layout.fragment_bytes.into());
        let is_small_part = stays_on_disk && wanted.end - wanted.start <= size / 4;
        let is_new_read = in_ram.is_none() && begun.is_none();
        let is_popular = is_new_read && stays_on_disk && budget.count_reader(digest);
        let spare = is_popular.then(|| budget.reserve_spare(size as usize)).flatten();
        let is_kept = spare.is_some();
        let reservation = spare.or_else(|| (is_new_read && !is_small_part).then(|| budget.reserve(size as usize))?);
        let offered = || budget.shared_fragment(digest).filter(|_| stays_on_disk || reservation.is_none());
        let is_expected = |bytes: &Bytes| expected.is_none_or(|expected| expected == bytes.len() as u64);
        if let Some((bytes, tier)) = in_ram.or_else(|| Some((offered()?, Tier::Disk))).filter(|it| is_expected(&it.0)) {
            self.fragment = (start, bytes);
            return Some(tier);
        }
        let tries_pieces = reservation.is_none() && expected.is_some() && !self.lacks_checksums;
        if tries_pieces {
            let first = (wanted.start - start) as usize / PIECE_BYTES;
            let last = (wanted.end - start).min(size).div_ceil(PIECE_BYTES as u64) as usize;
            let pieces = first..last.min(first + budget.piece_limit() / PIECE_BYTES);
            let (fragment, checksums) = ((layout, index, size as usize), begun.and_then(|(_, checksums)| checksums));
            if let Some((pieces, tier)) = read_pieces(cx.cache(), &self.key, fragment, pieces, checksums).await {
                self.fragment = (start + (first * PIECE_BYTES) as u64, pieces.bytes);
                self.in_pieces = Some((index, pieces.checksums));
                return Some(tier);
            }
        }
        let permit = budget.permit_read(reservation.or_else(|| budget.reserve(size as usize))).await;
        let (bytes, tier) = match read_fragment(cx.cache(), &self.key, layout, index, len).await {
            None if len.is_some() && expected == len => Box::pin(self.read_inline(cx)).await?,
            found => found?,
        };
        is_expected(&bytes).then_some(())?;
        self.lacks_checksums |= tries_pieces;
        let (bytes, brief) = match ((tier == Tier::Ram).then(|| lend(&bytes)).flatten(), permit) {
            (Some(lent), _) => (lent, None),
            (None, ReadPermit::Lasting(reservation)) => (budget.share_fragment(digest, reservation, bytes), None),
            (None, brief) => (bytes, Some(brief)),
        };
        if is_kept {
            budget.keep_fragment(digest, &bytes);
        }
        (self.fragment, self.is_low_on_memory, self.brief) = ((start, bytes), brief.is_some(), brief);
        Some(tier)
    }

    /// The body, if it is stored with its head.
    async fn read_inline(&self, cx: &RequestContext) -> Option<(Bytes, Tier)> {
        let request = LookupRequest { intent: Intent::Nothing, ..LookupRequest::default() };
        let found = match lookup::in_hot_index(cx.cache(), self.key.text()) {
            Some(found) => found,
            None => match lookup::ask_owner(cx.cache(), &self.key, request).await {
                LookupResult::Found(found) => found,
                _ => return None,
            },
        };
        let variant = found.object.variants.iter().find(|variant| variant.id == self.body.layout.id)?;
        Some((variant.inline_body()?.clone(), found.tier))
    }

    /// A body that has a hole which cannot be filled is of no use to anyone, and is dropped.
    async fn fetch(&mut self, cx: &RequestContext, wanted: Range<u64>, doubt: Doubt) -> Result<(), HoleError> {
        if cx.txn.cache_terms().policy().only_if_cached() {
            return Err(HoleError::Origin(FetchError::Timeout));
        }
        let fetched = Box::pin(fetch_hole(cx, &self.key, &self.body, wanted, &mut self.after_flight, doubt)).await;
        let name = self.key.text().escape_ascii();
        match fetched {
            Err(cause @ HoleError::Unfillable) => {
                if Box::pin(lookup::discard(cx.cache(), &self.key, self.body.layout.id)).await {
                    tracing::warn!(throttled = true, "{name} lacks a part and is dropped: {cause}");
                }
            }
            Err(cause) => tracing::warn!(throttled = true, "{name} lacks a part that cannot be fetched: {cause}"),
            Ok(_) => {}
        }
        self.cursor = fetched?;
        Ok(())
    }
}

/// A slice would keep the whole.
fn small_copy(bytes: &[u8]) -> Bytes {
    Bytes::copy_from_slice(&bytes[..bytes.len().min(LOW_MEMORY_BLOCK_BYTES)])
}
