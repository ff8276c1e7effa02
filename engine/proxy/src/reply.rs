//! The body of the reply that is being put together. Its head is the transaction's live response.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use ringroad_budget::CoreBudget;
use ringroad_http::{Mark, Name};
use ringroad_txn::{Client, LocalFuture, Response, with_date};

/// What is to be sent with the head.
#[derive(Default)]
pub struct Reply {
    /// The body's length, if it is known.
    pub len: Option<u64>,
    /// Set if the response comes from the store.
    pub age: Option<Duration>,
    /// The whole body, unless there is a stream.
    pub blocks: Vec<Bytes>,
    pub stream: Option<Box<dyn Stream>>,
    /// While the last hooks have the head: its status before them, and where their edits begin.
    pub before_hooks: Option<(u16, Mark)>,
}

/// A body that is not all at hand: one in the store, one that an origin is sending, or a tunnel.
pub trait Stream {
    /// Sends it at the client's pace. Nothing if it could not be sent whole.
    fn send<'a>(self: Box<Self>, client: &'a dyn Client) -> LocalFuture<'a, Option<()>>;

    fn is_tunnel(&self) -> bool {
        false
    }
}

/// A part of a body that is made of ranges.
pub enum Piece {
    Text(Bytes),
    Range(Range<u64>),
}

impl Reply {
    #[inline]
    pub fn clear(&mut self) {
        self.blocks.clear();
        (self.len, self.age, self.stream) = (None, None, None);
    }

    pub fn set_body(&mut self, body: Bytes) {
        self.blocks.clear();
        (self.len, self.stream) = (Some(body.len() as u64), None);
        self.blocks.push(body);
    }

    /// Makes this a reply of the proxy's own, and gives its head.
    pub fn make_local(&mut self, status: u16, content_type: &str, body: Bytes) -> Response {
        let mut response = Response::new(status);
        let headers = response.headers_mut();
        with_date(|date| headers.add(Name::Date, date));
        headers.add(Name::CacheControl, "no-store");
        if !body.is_empty() {
            headers.add(Name::ContentType, content_type);
            headers.append("X-Content-Type-Options", "nosniff");
        }
        self.age = None;
        self.set_body(body);
        response
    }

    pub fn is_tunnel(&self) -> bool {
        self.stream.as_ref().is_some_and(|stream| stream.is_tunnel())
    }
}

impl Piece {
    pub fn len(&self) -> u64 {
        match self {
            Self::Text(text) => text.len() as u64,
            Self::Range(range) => range.end - range.start,
        }
    }
}

/// When memory is short, a client gets its next block only once it has taken the last.
pub fn await_room<'a>(budget: &CoreBudget, client: &'a dyn Client) -> LocalFuture<'a, std::io::Result<()>> {
    if budget.is_low() { client.flushed() } else { client.room() }
}
