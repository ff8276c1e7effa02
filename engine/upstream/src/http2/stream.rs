//! What a request's tasks share with the task of its connection.

use std::cell::{Cell, RefCell};
use std::time::Instant;

use ringroad_budget::Counted;
use ringroad_http2::StreamId;
use ringroad_ring::{self as ring, Notify};

use super::inbox::Inbox;
use crate::server::AttemptError;

pub struct Stream {
    pub id: StreamId,
    pub inbox: RefCell<Inbox>,
    /// Who waits for the response, and who waits for room to send the request's body.
    pub reader: Notify,
    pub writer: Notify,
    /// When a head or a part of a body last moved, in either direction.
    pub last_moved: Cell<Instant>,
    /// When the reader is to be woken although nothing has come. The connection's tick is cheaper than a timer.
    pub alarm: Cell<Option<Instant>>,
    /// How much of the request's body was queued at the last tick.
    pub unsent_bytes: Cell<usize>,
    /// Whether the request's body is being waited for.
    pub awaits_client: Cell<bool>,
    /// Whether the connection has no more to do with it.
    pub is_closed: Cell<bool>,
    _counted: Option<Counted>,
}

impl Stream {
    pub fn new(id: StreamId, inbox: Inbox, counted: Option<Counted>) -> Self {
        Self {
            id,
            inbox: RefCell::new(inbox),
            reader: Notify::default(),
            writer: Notify::default(),
            last_moved: Cell::new(ring::now()),
            alarm: Cell::new(None),
            unsent_bytes: Cell::new(0),
            awaits_client: Cell::new(false),
            is_closed: Cell::new(false),
            _counted: counted,
        }
    }

    /// A response that is not whole by now fails with `error`. Says whether it has.
    pub fn close(&self, error: AttemptError) -> bool {
        self.is_closed.set(true);
        self.writer.wake();
        let has_failed = self.inbox.borrow_mut().fail(error);
        if has_failed {
            self.reader.wake();
        }
        has_failed
    }
}
