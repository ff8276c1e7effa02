//! What a connection's task shares with the pool and with its requests.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::time::Instant;

use hashbrown::HashMap;
use ringroad_config::Records;
use ringroad_http2::{Code, Field, Follows, Session, StreamId};
use ringroad_ring::{self as ring, Work};
use ringroad_telemetry::Metric;
use ringroad_txn::{Peer, UpstreamConnection};

use super::inbox::Inbox;
use super::settings::Terms;
use super::stream::Stream;
use crate::core::UpstreamCore;
use crate::limits::Permit;
use crate::server::AttemptError;

pub struct Connection {
    pub core: Rc<UpstreamCore>,
    pub session: RefCell<Session>,
    pub work: Work,
    pub terms: Terms,
    /// How many streams it takes. That is one until the server has said.
    pub capacity: Cell<usize>,
    /// Those that are open.
    pub streams: RefCell<HashMap<StreamId, Rc<Stream>>>,
    /// The client that it is kept for, if it is not for all.
    pub owner: Option<Weak<Peer>>,
    /// It takes no more requests, and closes when it has none.
    pub is_retired: Cell<bool>,
    pub last_used: Cell<Instant>,
    /// When the first request was made since anything last came.
    pub unanswered_since: Cell<Option<Instant>>,
    /// The stream that was opened last.
    pub newest: Cell<Option<StreamId>>,
    /// It is given back as soon as the connection is to close, for a request that waits for it.
    pub permit: RefCell<Option<Permit>>,
    facts: UpstreamConnection,
    uses: Cell<u32>,
    /// Requests that have yet to open their streams.
    places: Cell<usize>,
}

/// The right to open one stream. Hooks run between getting it and using it.
pub struct Place {
    pub(super) connection: Rc<Connection>,
    reuses: u32,
}

impl Connection {
    pub fn new(
        core: Rc<UpstreamCore>,
        session: Session,
        terms: Terms,
        permit: Permit,
        facts: UpstreamConnection,
        owner: Option<Weak<Peer>>,
    ) -> Self {
        Self {
            core,
            session: RefCell::new(session),
            work: Work::default(),
            terms,
            capacity: Cell::new(1),
            streams: RefCell::default(),
            owner,
            is_retired: Cell::new(false),
            last_used: Cell::new(ring::now()),
            unanswered_since: Cell::new(None),
            newest: Cell::new(None),
            permit: RefCell::new(Some(permit)),
            facts,
            uses: Cell::new(0),
            places: Cell::new(0),
        }
    }

    /// Does something that may leave the session with frames to send.
    #[inline]
    pub fn change(&self, change: impl FnOnce(&mut Session)) {
        change(&mut self.session.borrow_mut());
        self.work.add();
    }

    /// How many requests it has.
    pub fn load(&self) -> usize {
        self.places.get() + self.streams.borrow().len()
    }

    pub fn has_room(&self) -> bool {
        !self.is_retired.get() && self.load() < self.capacity.get()
    }

    pub fn place(self: &Rc<Self>) -> Place {
        self.places.update(|count| count + 1);
        Place { connection: self.clone(), reuses: self.uses.replace(self.uses.get().saturating_add(1)) }
    }

    pub fn retire(&self) {
        self.is_retired.set(true);
        if self.load() == 0 {
            self.permit.take();
        }
        self.work.add();
    }

    /// Gives a stream up, and tells the server. Says whether that has cut its response short.
    pub fn reset(&self, stream: &Stream, code: Code, error: AttemptError) -> bool {
        if !stream.is_closed.get() {
            self.change(|session| session.reset(stream.id, code));
            self.forget(stream.id);
        }
        stream.close(error)
    }

    /// Frees the place of a stream that has closed.
    pub fn forget(&self, id: StreamId) -> Option<Rc<Stream>> {
        let stream = self.streams.borrow_mut().remove(&id)?;
        self.core.telemetry.metrics.decrement(Metric::OpenHttp2UpstreamStreams);
        self.last_used.set(ring::now());
        Some(stream)
    }
}

impl Place {
    pub fn address(&self) -> SocketAddr {
        self.connection.facts.address
    }

    pub(super) fn describe(&self) -> UpstreamConnection {
        UpstreamConnection { reuses: self.reuses, ..self.connection.facts.clone() }
    }

    /// `None` if the connection can take no more.
    pub(super) fn request(
        &self,
        fields: &[Field<'_>],
        follows: Follows<'_>,
        inbox: Inbox,
        records: &Records,
    ) -> Option<Rc<Stream>> {
        let (connection, core) = (&self.connection, &self.connection.core);
        let is_open = connection.permit.borrow().is_some();
        let Some(id) = is_open.then(|| connection.session.borrow_mut().request(fields, follows)).flatten() else {
            connection.retire();
            return None;
        };
        let counted = records.http2_max_active_streams_out.and_then(|_| core.host.http2_streams.add_below(None));
        let stream = Rc::new(Stream::new(id, inbox, counted));
        connection.streams.borrow_mut().insert(id, stream.clone());
        connection.newest.set(Some(id));
        connection.unanswered_since.update(|since| since.or(Some(ring::now())));
        connection.work.add();
        core.telemetry.metrics.increment(Metric::Http2UpstreamStreams);
        core.telemetry.metrics.increment(Metric::OpenHttp2UpstreamStreams);
        Some(stream)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.connection.places.update(|count| count - 1);
        self.connection.work.add();
    }
}
