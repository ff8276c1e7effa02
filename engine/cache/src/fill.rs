//! The buffer between one fetch and its readers on any core: shared blocks, with a cursor for each reader.
//!
//! While the body is being stored, the fetch runs far ahead, and a reader that falls behind goes on from the store.
//! Otherwise it runs at the pace of its fastest reader.

use std::future::poll_fn;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use crate::object::{Layout, Variant};
use bytes::Bytes;
use ringroad_budget::{CoreBudget, Reservation, UNCOUNTED_BYTES};
use ringroad_http::{Selector, Stored};
use ringroad_ring::RemoteWaker;
use ringroad_txn::{Blocks, FetchError};
use slab::Slab;

/// How much that is in the store already is also kept here, for readers that are only just behind.
const STORED_WINDOW_BYTES: u64 = 2 << 20;
/// How far a reader of a body that is not stored may fall behind the others before it is left.
const LAG_LIMIT_BYTES: u64 = 16 << 20;
/// How far a body that is not stored is fetched ahead of its fastest reader.
pub const READ_AHEAD_BYTES: u64 = 256 << 10;
/// How many fragments count as about to come: the one that is arriving, and the next.
pub const NEAR_FRAGMENTS: u32 = 2;

/// The state and the bytes of one fetch, which readers on any core share.
#[derive(Default)]
pub struct Fill(Mutex<State>);

/// What a fetch has for those who wait on it.
#[derive(Clone)]
pub enum FetchStatus {
    /// The response can be shared, and its body is coming.
    Arriving(BodyInfo),
    /// The whole variant is at hand, and the origin answered with this status.
    Complete(Variant, u16),
    /// The response is for its own client alone.
    Unshareable,
    /// The body whose holes were to be filled is no longer the origin's.
    Changed,
    /// The origin could not be reached, or gave no usable response.
    Failed(FetchError),
    /// The fetch was given up for reasons that are not the origin's.
    Abandoned,
}

/// A body that is stored in fragments, or is on its way there.
#[derive(Clone)]
pub struct BodyInfo {
    /// The head that it belongs to.
    pub stored: Arc<Stored>,
    /// How it is cut into fragments.
    pub layout: Layout,
    /// The length of the whole body, if it is known.
    pub len: Option<u64>,
    /// The status of the response that brings it.
    pub origin_status: u16,
}

/// What a reader gets for an offset.
pub enum Taken {
    /// The bytes from there on, as many as one block has.
    Bytes(Bytes),
    /// The fetch has brought all that it was for.
    End,
    /// These bytes have passed, or will never come.
    Elsewhere,
}

#[derive(Default)]
struct State {
    status: Option<FetchStatus>,
    blocks: Blocks,
    /// Where the fetch has begun, and where it will end.
    start: u64,
    limit: u64,
    /// How far the waiting producer may be ahead of the fastest reader.
    lead_bytes: u64,
    /// Since when waiters that go off by themselves are being counted, and how many have.
    leavers: Option<(Instant, u32)>,
    /// The bytes before this offset can be read from the store.
    stored_through: u64,
    /// Leave to keep more of those than [`UNCOUNTED_BYTES`].
    window: Option<Reservation>,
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
    pub fn reserve_for(&self, budget: &CoreBudget, part: Range<u64>) {
        let (mut state, most_bytes) = (self.lock(), (part.end - part.start).min(STORED_WINDOW_BYTES));
        state.window = (most_bytes > UNCOUNTED_BYTES).then(|| budget.reserve(most_bytes as usize)).flatten();
        (state.start, state.limit) = (part.start, part.end);
        (state.blocks, state.stored_through) = (Blocks::starting_at(part.start), part.start);
    }

    pub(crate) fn announce(&self, status: FetchStatus) {
        let mut state = self.lock();
        state.status.get_or_insert(status);
        state.wake_readers();
    }

    /// Adds a block. The bytes before `stored_through` can be read from the store by now.
    pub fn push(&self, bytes: Bytes, stored_through: u64) {
        let mut state = self.lock();
        state.blocks.push_joining(bytes);
        state.stored_through = stored_through;
        state.trim();
        state.wake_readers();
    }

    /// Says that all the bytes have come.
    pub fn finish(&self) {
        self.end(Ending::Complete);
    }

    /// Ends whatever has not been ended.
    pub(crate) fn abandon(&self) {
        self.end(Ending::Cut);
    }

    fn end(&self, ending: Ending) {
        let mut state = self.lock();
        state.status.get_or_insert(FetchStatus::Abandoned);
        state.ending.get_or_insert(ending);
        state.wake_readers();
    }

    /// Whether it is known to bring the variant with this selector.
    pub(crate) fn brings(&self, selector: &Selector) -> bool {
        matches!(&self.lock().status, Some(FetchStatus::Arriving(body)) if body.stored.selector == *selector)
    }

    /// Whether anyone is reading it, or waiting for it.
    pub fn has_readers(&self) -> bool {
        !self.lock().readers.is_empty()
    }

    /// Counts a waiter that would rather fetch for itself, unless `most` have done so in this `period`.
    pub fn lets_go(&self, most: u32, period: Duration, now: Instant) -> bool {
        let mut state = self.lock();
        state.leavers.take_if(|(since, _)| now.saturating_duration_since(*since) >= period);
        let (_, count) = state.leavers.get_or_insert((now, 0));
        *count = count.saturating_add(1);
        *count <= most
    }

    /// The fragments that it holds or is about to bring. For one further on, a new fetch would be sooner.
    pub fn near(&self, layout: Layout) -> Option<Range<u32>> {
        let state = self.lock();
        let held = Some(state.blocks.held()).filter(|_| state.limit > 0)?;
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
        self.blocks.held().end > offset.max(self.start).saturating_add(self.lead_bytes)
    }

    fn wake_readers(&mut self) {
        let (end, is_over) = (self.blocks.held().end, self.ending.is_some() || self.blocks.held().is_empty());
        let waiting = self.readers.iter_mut().filter(|(_, reader)| is_over || reader.offset < end);
        waiting.filter_map(|(_, reader)| reader.waker.take()).for_each(RemoteWaker::wake);
    }

    fn trim(&mut self) {
        let (end, unstored_allowance) = (self.blocks.held().end, self.unstored_allowance());
        let slowest = self.readers.iter().map(|(_, reader)| reader.offset).min().unwrap_or(end);
        self.blocks.trim(|block| {
            let (behind, is_wanted) = (end - block.end, slowest < block.end);
            match block.end <= self.stored_through {
                true if self.window.is_some() => is_wanted && behind < STORED_WINDOW_BYTES,
                // A reader that is further behind is reading from the store already.
                true => behind < UNCOUNTED_BYTES && self.readers.iter().any(|(_, it)| block.contains(&it.offset)),
                // Until it is stored, a reader may yet come for it.
                false => behind < if is_wanted { LAG_LIMIT_BYTES } else { unstored_allowance },
            }
        });
    }

    /// The fetch holds at most a fragment that it has yet to store. More means that it has stopped storing.
    fn unstored_allowance(&self) -> u64 {
        match &self.status {
            Some(FetchStatus::Arriving(body)) => body.layout.fragment_bytes.into(),
            _ => 0,
        }
    }
}

/// One reader's place in a fill.
pub struct Cursor {
    fill: Arc<Fill>,
    index: usize,
}

impl Cursor {
    /// Waits for what becomes of the fetch.
    pub async fn status(&self) -> FetchStatus {
        poll_fn(|context| {
            let mut state = self.fill.lock();
            state.status.clone().map_or_else(|| self.wait(&mut state, context), Poll::Ready)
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
        state.blocks.held().start..if state.ending.is_some() { state.blocks.held().end } else { state.limit }
    }

    /// Whether the byte at `offset` has come.
    pub fn has_arrived(&self, offset: u64) -> bool {
        offset < self.fill.lock().blocks.held().end
    }

    /// The bytes from `offset` on, as many as one block has.
    pub async fn take(&self, offset: u64) -> Taken {
        poll_fn(|context| {
            let mut state = self.fill.lock();
            self.move_to(&mut state, offset);
            if let Some(bytes) = state.blocks.at(offset) {
                return Poll::Ready(Taken::Bytes(bytes));
            }
            match state.ending {
                Some(Ending::Complete) if offset == state.blocks.held().end => Poll::Ready(Taken::End),
                None if (state.blocks.held().end..state.limit).contains(&offset) => self.wait(&mut state, context),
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
