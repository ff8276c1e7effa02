//! The buffer between one fetch and its readers on any core: shared blocks, with a cursor for each reader.
//!
//! While the body is being stored, the fetch runs far ahead, and a reader that falls behind goes on from the store.
//! Otherwise it runs at the pace of its fastest reader.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use ringroad_http::{Selector, Stored};
use ringroad_ring::RemoteWaker;
use slab::Slab;

use super::{Layout, Variant};
use crate::fetch::Failure;
use crate::memory::{Share, UNCOUNTED_BYTES};
use crate::shard::Shard;

/// How much that is in the store already is also kept here, for readers that are only just behind.
const STORED_WINDOW_BYTES: u64 = 2 << 20;
/// How far a reader of a body that is not stored may fall behind the others before it is left.
const LAG_LIMIT_BYTES: u64 = 16 << 20;
/// How far such a body is fetched ahead of its fastest reader.
pub const READ_AHEAD_BYTES: u64 = 256 << 10;
/// The one that is arriving, and the next.
pub const NEAR_FRAGMENTS: u32 = 2;
/// Smaller blocks are joined, so that a body sent a byte at a time does not cost a block for each.
const SMALL_BLOCK_BYTES: usize = 4 << 10;

#[derive(Default)]
pub struct Fill(Mutex<State>);

/// What a fetch has for those who wait on it.
#[derive(Clone)]
pub enum News {
    Arriving(Arrival),
    /// The whole variant is at hand, and the origin answered with this status.
    Complete(Variant, u16),
    Unshareable,
    /// The body whose holes were to be filled is no longer the origin's.
    Changed,
    Failed(Failure),
    /// The fetch was given up for reasons that are not the origin's.
    Abandoned,
}

/// A response whose body, or a part of it, is coming through the fill.
#[derive(Clone)]
pub struct Arrival {
    pub stored: Arc<Stored>,
    pub layout: Layout,
    /// Of the whole body.
    pub len: Option<u64>,
    pub origin_status: u16,
}

pub enum Taken {
    Bytes(Bytes),
    /// The fetch has brought all that it was for.
    End,
    /// These bytes have passed, or will never come.
    Elsewhere,
}

#[derive(Default)]
struct State {
    news: Option<News>,
    /// Each with the offset of its first byte in the whole body.
    blocks: VecDeque<(u64, Bytes)>,
    held: Range<u64>,
    /// Where the fetch has begun, and where it will end.
    start: u64,
    limit: u64,
    /// How far the waiting producer may be ahead of the fastest reader.
    lead_bytes: u64,
    /// Since when waiters that go off by themselves are being counted, and how many have.
    deserters: Option<(Instant, u32)>,
    /// The bytes before this offset can be read from the store.
    stored_through: u64,
    /// Leave to keep more of those than [`UNCOUNTED_BYTES`].
    window: Option<Share>,
    ending: Option<Ending>,
    readers: Slab<Reader>,
    producer: Option<RemoteWaker>,
}

#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Complete,
    Cut,
}

struct Reader {
    offset: u64,
    waker: Option<RemoteWaker>,
}

impl Fill {
    /// Says which bytes will come. Call it before announcing them.
    pub fn expect(&self, shard: &Shard, part: Range<u64>) {
        let (mut state, most_bytes) = (self.lock(), (part.end - part.start).min(STORED_WINDOW_BYTES));
        state.window = (most_bytes > UNCOUNTED_BYTES).then(|| Share::take(shard, most_bytes as usize)).flatten();
        (state.start, state.limit) = (part.start, part.end);
        (state.held, state.stored_through) = (part.start..part.start, part.start);
    }

    pub fn announce(&self, news: News) {
        let mut state = self.lock();
        state.news.get_or_insert(news);
        state.wake_readers();
    }

    pub fn push(&self, mut bytes: Bytes, stored_through: u64) {
        let mut state = self.lock();
        let (mut offset, len) = (state.held.end, bytes.len());
        if let Some((start, last)) = state.blocks.pop_back_if(|(_, last)| last.len() + len <= SMALL_BLOCK_BYTES) {
            (offset, bytes) = (start, [last, bytes].concat().into());
        }
        state.blocks.push_back((offset, bytes));
        state.held.end += len as u64;
        state.stored_through = stored_through;
        state.trim();
        state.wake_readers();
    }

    pub fn finish(&self) {
        self.end(Ending::Complete);
    }

    /// Ends whatever has not been ended.
    pub fn abandon(&self) {
        self.end(Ending::Cut);
    }

    fn end(&self, ending: Ending) {
        let mut state = self.lock();
        state.news.get_or_insert(News::Abandoned);
        state.ending.get_or_insert(ending);
        state.wake_readers();
    }

    /// Whether it is known to bring the variant with this selector.
    pub fn brings(&self, selector: &Selector) -> bool {
        matches!(&self.lock().news, Some(News::Arriving(arrival)) if arrival.stored.selector == *selector)
    }

    pub fn has_readers(&self) -> bool {
        !self.lock().readers.is_empty()
    }

    /// Counts a waiter that would rather fetch for itself, unless `most` have done so in this `period`.
    pub fn lets_go(&self, most: u32, period: Duration, now: Instant) -> bool {
        let mut state = self.lock();
        state.deserters.take_if(|(since, _)| now.saturating_duration_since(*since) >= period);
        let (_, count) = state.deserters.get_or_insert((now, 0));
        *count = count.saturating_add(1);
        *count <= most
    }

    /// The fragments that it holds or is about to bring. For one further on, a new fetch would be sooner.
    pub fn near(&self, layout: Layout) -> Option<Range<u32>> {
        let state = self.lock();
        let held = Some(&state.held).filter(|_| state.limit > 0)?;
        Some(layout.index_of(held.start)..layout.index_of(held.end).saturating_add(NEAR_FRAGMENTS))
    }

    /// Waits until a reader is within `lead_bytes` of what has come. False if no reader is left.
    pub async fn demand(&self, lead_bytes: u64) -> bool {
        poll_fn(|context| {
            let mut state = self.lock();
            state.lead_bytes = lead_bytes;
            match state.readers.iter().map(|(_, reader)| reader.offset).max() {
                Some(fastest) if state.is_too_far_ahead_of(fastest) => {
                    state.producer = Some(RemoteWaker::new(context));
                    Poll::Pending
                }
                fastest => Poll::Ready(fastest.is_some()),
            }
        })
        .await
    }

    /// A reader that will begin at `offset`.
    pub fn cursor(self: &Arc<Self>, offset: u64) -> Cursor {
        Cursor { fill: self.clone(), index: self.lock().readers.insert(Reader { offset, waker: None }) }
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn is_too_far_ahead_of(&self, offset: u64) -> bool {
        self.held.end > offset.max(self.start).saturating_add(self.lead_bytes)
    }

    fn wake_readers(&mut self) {
        let (end, is_over) = (self.held.end, self.ending.is_some() || self.blocks.is_empty());
        let waiting = self.readers.iter_mut().filter(|(_, reader)| is_over || reader.offset < end);
        waiting.filter_map(|(_, reader)| reader.waker.take()).for_each(RemoteWaker::wake);
    }

    fn trim(&mut self) {
        let end = self.held.end;
        let slowest = self.readers.iter().map(|(_, reader)| reader.offset).min().unwrap_or(end);
        while let Some((start, bytes)) = self.blocks.front() {
            let block_end = start + bytes.len() as u64;
            let (behind, is_wanted) = (end - block_end, slowest < block_end);
            let is_kept = match block_end <= self.stored_through {
                true if self.window.is_some() => is_wanted && behind < STORED_WINDOW_BYTES,
                // A reader that is further behind is reading from the store already.
                true => {
                    behind < UNCOUNTED_BYTES
                        && self.readers.iter().any(|(_, it)| (*start..block_end).contains(&it.offset))
                }
                // Until it is stored, a reader may yet come for it.
                false => behind < if is_wanted { LAG_LIMIT_BYTES } else { self.unstored_allowance() },
            };
            if is_kept {
                break;
            }
            self.held.start = block_end;
            self.blocks.pop_front();
        }
    }

    /// The fetch holds at most a fragment that it has yet to store. More means that it has stopped storing.
    fn unstored_allowance(&self) -> u64 {
        match &self.news {
            Some(News::Arriving(arrival)) => arrival.layout.fragment_bytes.into(),
            _ => 0,
        }
    }
}

pub struct Cursor {
    fill: Arc<Fill>,
    index: usize,
}

impl Cursor {
    pub async fn news(&self) -> News {
        poll_fn(|context| {
            let mut state = self.fill.lock();
            state.news.clone().map_or_else(|| self.wait(&mut state, context), Poll::Ready)
        })
        .await
    }

    /// Waits until the fetch is over, without holding it back.
    pub async fn ending(&self) {
        poll_fn(|context| {
            let mut state = self.fill.lock();
            self.move_to(&mut state, u64::MAX);
            if state.ending.is_some() { Poll::Ready(()) } else { self.wait(&mut state, context) }
        })
        .await
    }

    /// The bytes that are here or still expected.
    pub fn offers(&self) -> Range<u64> {
        let state = self.fill.lock();
        state.held.start..if state.ending.is_some() { state.held.end } else { state.limit }
    }

    pub fn has_arrived(&self, offset: u64) -> bool {
        offset < self.fill.lock().held.end
    }

    /// The bytes from `offset` on, as many as one block has.
    pub async fn take(&self, offset: u64) -> Taken {
        poll_fn(|context| {
            let mut state = self.fill.lock();
            self.move_to(&mut state, offset);
            if state.held.contains(&offset) {
                let position = state.blocks.partition_point(|(start, _)| *start <= offset) - 1;
                let (start, bytes) = &state.blocks[position];
                return Poll::Ready(Taken::Bytes(bytes.slice((offset - start) as usize..)));
            }
            match state.ending {
                Some(Ending::Complete) if offset == state.held.end => Poll::Ready(Taken::End),
                None if (state.held.end..state.limit).contains(&offset) => self.wait(&mut state, context),
                _ => Poll::Ready(Taken::Elsewhere),
            }
        })
        .await
    }

    fn move_to(&self, state: &mut State, offset: u64) {
        state.readers[self.index].offset = offset;
        if !state.is_too_far_ahead_of(offset) {
            state.producer.take().into_iter().for_each(RemoteWaker::wake);
        }
    }

    fn wait<T>(&self, state: &mut State, context: &Context<'_>) -> Poll<T> {
        state.readers[self.index].waker = Some(RemoteWaker::new(context));
        Poll::Pending
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        let mut state = self.fill.lock();
        state.readers.remove(self.index);
        state.producer.take().into_iter().for_each(RemoteWaker::wake);
    }
}
