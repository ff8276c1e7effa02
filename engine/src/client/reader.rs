//! Reads any bytes of one body from wherever they are: a fetch in progress, RAM, disk, or the origin.

use std::io;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use ringroad_cache_store::Digest;
use ringroad_http::conditional::strong_validator;

use super::deliver::await_room;
use super::{Client, Visit};
use crate::cache::fill::{Arrival, Cursor, Taken};
use crate::cache::keeper::{self, Advice, Inquiry, Intent, Tier};
use crate::cache::{Body, CacheKey, disks, read_fragment};
use crate::fetch::{Doubt, Failure, HoleError, fetch_hole};
use crate::memory::{self, Grant, Pressure, THRIFTY_BLOCK_BYTES};

/// How far ahead a hole is looked for before the head is sent, if one found later can still be filled.
const LOOK_AHEAD_FRAGMENTS: u32 = 1024;
/// How many fetches in a row may fail to bring a byte.
const FETCH_LIMIT: usize = 2;
/// How long a client may take over a block of a fragment that is held only briefly.
const THRIFTY_PATIENCE: Duration = Duration::from_millis(4);

pub struct Reader {
    key: CacheKey,
    body: Arrival,
    cursor: Option<Cursor>,
    after_flight: u64,
    /// The fragment read last, with its offset.
    fragment: (u64, Bytes),
    /// Set while that is held beyond the core's allowance.
    brief: Option<Grant>,
    /// Whether the last one was.
    is_thrifty: bool,
}

/// Where the bytes of a reply will come from.
#[derive(Clone, Copy, PartialEq)]
pub enum Primed {
    Stored(Tier),
    Fetching,
}

impl Reader {
    /// `fetch` is a cursor on the fetch that is bringing the body, with its number.
    pub fn new(key: CacheKey, body: Arrival, fetch: Option<(Cursor, u64)>) -> Self {
        let (cursor, after_flight) = fetch.unzip();
        Self {
            key,
            body,
            cursor,
            after_flight: after_flight.unwrap_or(0),
            fragment: Default::default(),
            brief: None,
            is_thrifty: false,
        }
    }

    /// For a body that has found the allowance used up. Reading it has offered it to the RAM tier, and it must not be
    /// held from there for free.
    pub fn thrifty(self) -> Self {
        Self { is_thrifty: true, ..self }
    }

    pub fn len(&self) -> Option<u64> {
        self.body.len
    }

    /// Finds out what can be known before a head is sent: that the first fragment is sound, and that the first
    /// hole can be filled.
    pub async fn prime(&mut self, visit: Visit<'_>, parts: &[Range<u64>]) -> Result<Primed, HoleError> {
        let (layout, mut tier) = (self.body.layout, Tier::Ram);
        let is_fillable = strong_validator(&self.body.stored.response.fields).is_some();
        for (position, part) in parts.iter().enumerate().filter(|(_, part)| !part.is_empty()) {
            let mut fragments = layout.covering(part);
            if self.is_on_its_way(part.start) {
                return Ok(Primed::Fetching);
            }
            let first = if position == 0 { self.load(visit, fragments.start).await } else { Some(Tier::Ram) };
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
                    disks::find_fragment(visit.shard, &self.key, layout, fragments, false).await
                }
            };
            if let Some(start) = hole.map(|index| layout.start_of(index).max(part.start)) {
                if !self.is_on_its_way(start) {
                    self.fetch(visit, start..part.end, Doubt::MayHaveArrived).await?;
                }
                return Ok(Primed::Fetching);
            }
        }
        Ok(Primed::Stored(tier))
    }

    /// Waits until `client` can take more.
    pub async fn await_room(&mut self, visit: Visit<'_>, client: &dyn Client) -> io::Result<()> {
        if !self.is_thrifty {
            return await_room(visit.shard, client).await;
        }
        if let Some(outcome) = ringroad_ring::timeout(THRIFTY_PATIENCE, client.flushed()).await {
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
    pub async fn read(&mut self, visit: Visit<'_>, wanted: Range<u64>) -> Result<Option<Bytes>, HoleError> {
        let clip = |bytes: Bytes| Some(bytes.slice(..(bytes.len() as u64).min(wanted.end - wanted.start) as usize));
        for fetches in 0..=FETCH_LIMIT {
            if let Some(bytes) = self.in_fragment(wanted.start) {
                return Ok(clip(bytes));
            }
            self.let_go_if_brief();
            if let Some(cursor) = &self.cursor {
                match cursor.take(wanted.start).await {
                    Taken::Bytes(bytes) if visit.shard.node.memory.is_at_least(Pressure::Squeezed) => {
                        return Ok(clip(small_copy(&bytes)));
                    }
                    Taken::Bytes(bytes) => return Ok(clip(bytes)),
                    Taken::End if self.body.len.is_none() => return Ok(None),
                    Taken::End | Taken::Elsewhere => {}
                }
            }
            self.load(visit, self.body.layout.index_of(wanted.start)).await;
            if let Some(bytes) = self.in_fragment(wanted.start) {
                return Ok(clip(bytes));
            }
            self.let_go_if_brief();
            if fetches < FETCH_LIMIT {
                self.fetch(visit, wanted.clone(), if fetches == 0 { Doubt::MayHaveArrived } else { Doubt::None })
                    .await?;
            }
        }
        Err(HoleError::Origin(Failure::Closed))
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

    async fn load(&mut self, visit: Visit<'_>, index: u32) -> Option<Tier> {
        let Arrival { layout, len, .. } = self.body;
        (self.fragment, self.brief) = Default::default();
        let start = layout.start_of(index);
        let expected = len.map(|len| len.saturating_sub(start).min(layout.fragment_bytes.into()));
        // Reading a fragment again has brought it into RAM, where it would use up what there is to lend.
        let lend = |bytes: &Bytes| (!self.is_thrifty).then(|| memory::lend(visit.shard, bytes)).flatten();
        let at_hand = visit.shard.hot.borrow().fragment(Digest::of_fragment(layout.id, index)).and_then(lend);
        let is_expected = |bytes: &Bytes| expected.is_none_or(|expected| expected == bytes.len() as u64);
        if let Some(bytes) = at_hand.filter(is_expected) {
            self.fragment = (start, bytes);
            return Some(Tier::Ram);
        }
        let grant = Grant::ask(visit.shard, expected.unwrap_or(layout.fragment_bytes.into()) as usize).await;
        let (bytes, tier) = match read_fragment(visit.shard, &self.key, layout, index, len).await {
            None if len.is_some() && expected == len => Box::pin(self.read_inline(visit)).await?,
            found => found?,
        };
        is_expected(&bytes).then_some(())?;
        let (bytes, brief) = match ((tier == Tier::Ram).then(|| lend(&bytes)).flatten(), grant) {
            (Some(lent), _) => (lent, None),
            (None, Grant::Lasting(share)) => (share.attach(bytes), None),
            (None, brief) => (bytes, Some(brief)),
        };
        (self.fragment, self.is_thrifty, self.brief) = ((start, bytes), brief.is_some(), brief);
        Some(tier)
    }

    /// The body, if it is stored with its head.
    async fn read_inline(&self, visit: Visit<'_>) -> Option<(Bytes, Tier)> {
        let inquiry = Inquiry { intent: Intent::Nothing, ..Inquiry::default() };
        let names = || super::names_of(visit.transaction);
        let Advice::Found(found) = keeper::consult(visit.shard, &self.key, inquiry, names).await else { return None };
        match &found.object.variants.iter().find(|variant| variant.id == self.body.layout.id)?.body {
            Body::Inline(bytes) => Some((bytes.clone(), found.tier)),
            Body::Fragments { .. } => None,
        }
    }

    /// A body that has a hole which cannot be filled is of no use to anyone, and is dropped.
    async fn fetch(&mut self, visit: Visit<'_>, wanted: Range<u64>, doubt: Doubt) -> Result<(), HoleError> {
        if visit.transaction.policy().only_if_cached() {
            return Err(HoleError::Origin(Failure::Silent));
        }
        let fetched = Box::pin(fetch_hole(visit, &self.key, &self.body, wanted, &mut self.after_flight, doubt)).await;
        if let Err(HoleError::Unfillable) = fetched {
            Box::pin(keeper::discard(visit.shard, &self.key, self.body.layout.id)).await;
        }
        self.cursor = fetched?;
        Ok(())
    }
}

/// A slice would keep the whole.
fn small_copy(bytes: &[u8]) -> Bytes {
    Bytes::copy_from_slice(&bytes[..bytes.len().min(THRIFTY_BLOCK_BYTES)])
}
