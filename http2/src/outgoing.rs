//! The part of a stream's body that waits for its turn and for the peer's window.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes, BytesMut};

use crate::guard::Updates;

/// A smaller piece is copied if it must wait behind another, since it may keep a much larger buffer alive.
const COPY_LIMIT_BYTES: usize = 4 << 10;

/// How long a peer may take over a body before its stream is reset. Both count from the next
/// [`tick`](crate::Session::tick).
#[derive(Clone, Copy, Debug)]
pub struct BodyTimeouts {
    /// Without taking any of it.
    pub stall: Duration,
    pub whole: Duration,
}

impl BodyTimeouts {
    pub const ENDLESS: Self = Self { stall: Duration::MAX, whole: Duration::MAX };
}

/// Bytes that are sent by reference, each with the offset among the other bytes where it belongs.
pub type Blocks = Vec<(usize, Bytes)>;

pub(crate) type Trailers = Vec<(Vec<u8>, Vec<u8>)>;

pub(crate) struct Outgoing {
    /// The bytes are in these three, in this order. A body of one piece allocates nothing.
    front: Bytes,
    middle: VecDeque<Bytes>,
    back: BytesMut,
    pub len: usize,
    pub is_ended: bool,
    /// The last frame has been made, although the peer may go on sending.
    pub is_sent: bool,
    pub trailers: Trailers,
    /// The library has been told that there is nothing yet, and will not ask again by itself.
    pub is_deferred: bool,
    /// The writer is to be told when no more than this is left.
    pub awaited_level: Option<usize>,
    pub updates: Updates,
    timeout: BodyTimeouts,
    first_tick: Option<Instant>,
    stalled_since: Option<Instant>,
}

impl Outgoing {
    #[inline]
    pub fn new(timeout: BodyTimeouts) -> Self {
        Self {
            front: Bytes::new(),
            middle: VecDeque::new(),
            back: BytesMut::new(),
            len: 0,
            is_ended: false,
            is_sent: false,
            trailers: Trailers::new(),
            is_deferred: false,
            awaited_level: None,
            updates: Updates::default(),
            timeout,
            first_tick: None,
            stalled_since: None,
        }
    }

    #[inline]
    pub fn push(&mut self, bytes: &Bytes) {
        if self.len == 0 {
            self.front = bytes.clone();
        } else if bytes.len() < COPY_LIMIT_BYTES {
            self.back.extend_from_slice(bytes);
        } else {
            if !self.back.is_empty() {
                self.middle.push_back(std::mem::take(&mut self.back).freeze());
            }
            self.middle.push_back(bytes.clone());
        }
        self.len += bytes.len();
    }

    /// Moves the first `len` bytes to `out`, or large parts to `blocks`, and says how many went there. Fails if there
    /// are fewer.
    #[inline]
    pub fn move_to(&mut self, out: &mut Vec<u8>, mut blocks: Option<&mut Blocks>, mut len: usize) -> Option<usize> {
        let mut shared_bytes = 0;
        self.len = self.len.checked_sub(len)?;
        self.stalled_since = None;
        while len > 0 {
            if self.front.is_empty() {
                self.front = self.middle.pop_front().unwrap_or_else(|| std::mem::take(&mut self.back).freeze());
            }
            let part = len.min(self.front.len());
            match blocks.as_deref_mut().filter(|_| part >= COPY_LIMIT_BYTES) {
                Some(blocks) => {
                    blocks.push((out.len(), self.front.split_to(part)));
                    shared_bytes += part;
                }
                None => {
                    out.extend_from_slice(&self.front[..part]);
                    self.front.advance(part);
                }
            }
            len -= part;
        }
        Some(shared_bytes)
    }

    /// `is_held_by_peer` is false while the stream only waits for other streams, or for the socket.
    pub fn is_overdue(&mut self, now: Instant, is_held_by_peer: bool) -> bool {
        let since = |began: &mut Option<Instant>| now.saturating_duration_since(*began.get_or_insert(now));
        if !is_held_by_peer || self.is_sent || self.len == 0 && !self.is_ended {
            self.stalled_since = None;
        } else if since(&mut self.stalled_since) >= self.timeout.stall {
            return true;
        }
        since(&mut self.first_tick) >= self.timeout.whole
    }
}
