//! Bounds what a core's requests hold while they wait.
//!
//! The governor sees memory only after it has been taken, and a few compressed bytes can stand for a large head. So each
//! request is charged as it arrives, against the room that the governor saw last.

use std::cell::Cell;
use std::rc::Rc;

use crate::allowance::{Allowance, Reservation};
use crate::process::Budget;

/// A request's task and its state, without the head.
const REQUEST_BYTES: usize = 8 << 10;
/// The head is held as the client sent it, and as the origin gets it.
const HEAD_COPIES: usize = 2;
/// A head beyond this size, which no browser needs, has an allowance of its own, so that it cannot crowd out others.
pub const LARGE_HEAD_BYTES: usize = 16 << 10;
/// So much is admitted whatever else has taken the memory, such as scripts or a configuration that has grown.
const LEAST_BYTES: usize = 8 << 20;

pub struct Requests {
    large_heads: Allowance,
    held_bytes: Rc<Cell<usize>>,
    /// The governor's reading that was seen last, and how much may be held until the next.
    limit: Cell<(u32, usize)>,
}

/// A request's place in the core's memory, until it is dropped.
pub struct RequestPermit {
    held_bytes: Rc<Cell<usize>>,
    bytes: usize,
    _large_head: Option<Reservation>,
}

impl Requests {
    pub fn new(tier_part_bytes: usize) -> Self {
        let large_heads = Allowance::new(tier_part_bytes / 16);
        Self { large_heads, held_bytes: Rc::default(), limit: Cell::new((0, LEAST_BYTES)) }
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes.get()
    }

    #[inline]
    pub fn admit(&self, memory: &Budget, head_bytes: usize) -> Option<RequestPermit> {
        let (held_bytes, (reading, room_bytes)) = (self.held_bytes(), memory.room_for_core());
        if self.limit.get().0 != reading {
            self.limit.set((reading, LEAST_BYTES.max(held_bytes.saturating_add(room_bytes))));
        }
        let bytes = REQUEST_BYTES + HEAD_COPIES * head_bytes;
        if held_bytes + bytes > self.limit.get().1 {
            return None;
        }
        let large_head = match head_bytes > LARGE_HEAD_BYTES {
            true => Some(self.large_heads.take(memory, bytes)?),
            false => None,
        };
        self.held_bytes.set(held_bytes + bytes);
        Some(RequestPermit { held_bytes: self.held_bytes.clone(), bytes, _large_head: large_head })
    }
}

impl Drop for RequestPermit {
    #[inline]
    fn drop(&mut self) {
        self.held_bytes.update(|held| held - self.bytes);
    }
}
