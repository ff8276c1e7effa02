//! A core's idle origin connections.

use std::cell::{Cell, OnceCell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use ringroad_net::Transport;
use ringroad_ring as ring;

use crate::limits::Permit;

const IDLE_LIMIT: usize = 4096;

/// A connection to an origin or a parent.
pub struct OriginConnection {
    /// The socket, with any TLS on it.
    pub stream: Transport,
    pub(crate) address: SocketAddr,
    /// What a request must have in common with it to use it.
    pub(crate) name: Box<[u8]>,
    pub(crate) permit: Permit,
    /// How many requests it has carried.
    pub(crate) uses: Cell<u32>,
    pub(crate) sharing: Cell<Sharing>,
    /// Our own end, once a log has asked for it.
    pub(crate) local: OnceCell<Option<SocketAddr>>,
    /// Counts it among the open connections to parents, if it was made for one.
    pub(crate) parent_gauge: Option<ringroad_telemetry::HeldGauge>,
}

/// Who may use a connection. It only ever moves down this list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sharing {
    #[default]
    Anyone,
    /// The client that has used it last, for as long as it is open.
    OneClient,
    /// The same, and the origin may take every request on it for that client's user, with or without credentials.
    LoggedIn,
}

impl OriginConnection {
    pub(crate) fn new(stream: Transport, address: SocketAddr, name: &[u8], permit: Permit) -> Self {
        let (uses, sharing, local) = Default::default();
        Self { stream, address, name: name.into(), permit, uses, sharing, local, parent_gauge: None }
    }
}

#[derive(Default)]
pub struct Pool {
    /// The newest last.
    idle: RefCell<HashMap<Box<[u8]>, Vec<Idle>>>,
    count: Cell<usize>,
}

struct Idle {
    connection: Rc<OriginConnection>,
    since: Instant,
    idle_timeout: Duration,
}

impl Pool {
    pub fn len(&self) -> usize {
        self.count.get()
    }

    pub fn take(&self, name: &[u8]) -> Option<Rc<OriginConnection>> {
        let mut idle = self.idle.borrow_mut();
        let connections = idle.get_mut(name)?;
        let newest_first = std::iter::from_fn(|| connections.pop()).inspect(|_| self.count.set(self.count.get() - 1));
        newest_first.map(|idle| idle.connection).find(|connection| connection.stream.is_quiet())
    }

    pub fn put(&self, connection: Rc<OriginConnection>, idle_timeout: Duration) {
        if self.count.get() < IDLE_LIMIT && connection.stream.is_quiet() {
            self.count.set(self.count.get() + 1);
            let idle = Idle { connection: connection.clone(), since: ring::now(), idle_timeout };
            self.idle.borrow_mut().entry_ref(&connection.name[..]).or_default().push(idle);
        }
    }

    /// Closes those that the origin has closed, and those that have waited too long while their origin has more
    /// than `minimum`.
    pub fn close_idle(&self, minimum: usize) {
        self.retain(|idle| {
            idle.connection.stream.is_quiet()
                && (ring::now() - idle.since < idle.idle_timeout || idle.connection.permit.is_among(minimum))
        });
    }

    /// Closes one for which `is_in_the_way` holds, and says whether there was one.
    pub fn make_room(&self, is_in_the_way: impl Fn(&Permit) -> bool) -> bool {
        let mut has_closed = false;
        self.retain(|idle| !is_in_the_way(&idle.connection.permit) || std::mem::replace(&mut has_closed, true));
        has_closed
    }

    fn retain(&self, mut keep: impl FnMut(&Idle) -> bool) {
        let mut idle = self.idle.borrow_mut();
        idle.retain(|_, connections| {
            connections.retain(&mut keep);
            !connections.is_empty()
        });
        self.count.set(idle.values().map(Vec::len).sum());
    }
}
