//! A core's HTTP/2 connections, and the requests that wait for one that is being opened.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use ringroad_config::Records;
use ringroad_ring::{self as ring, Question};
use ringroad_txn::{FetchError, Timeouts};

use super::connection::{Connection, Place};
use super::settings::Terms;
use crate::credentials;
use crate::fetch::Fetch;
use crate::limits::Permit;

const IDLE_LIMIT: usize = 1024;
/// How many servers are remembered to have chosen HTTP/1, and for how long.
const HTTP1_LIMIT: usize = 4096;
const HTTP1_MEMORY: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct SharedPool(RefCell<HashMap<Box<[u8]>, Server>>);

/// All that goes by one name.
#[derive(Default)]
struct Server {
    /// The oldest first, so that those beyond the need fall idle.
    connections: Vec<Rc<Connection>>,
    openings: Vec<Weak<Waiters>>,
    /// How many streams its latest connection takes.
    capacity: Rc<Cell<Option<usize>>>,
    /// When it last chose HTTP/1. Nobody waits for a connection that cannot be shared.
    chose_http1: Option<Instant>,
}

/// A connection that is being opened. When this is dropped, those who wait for it look again.
pub struct Opening {
    waiters: Rc<Waiters>,
    capacity: Rc<Cell<Option<usize>>>,
}

struct Waiters {
    address: SocketAddr,
    list: RefCell<Vec<Question<FetchError>>>,
}

pub enum Turn {
    Join(Place),
    /// With those who are to wait for it, if any may.
    Open(Option<Opening>),
}

impl SharedPool {
    pub fn take(&self, fetch: &Fetch, name: &[u8]) -> Option<Place> {
        let (records, servers) = (fetch.txn.records(), self.0.borrow());
        let terms = Terms::of(&records, &fetch.upstreams.core.budget);
        let connections = &servers.get(&*key_of(fetch, name))?.connections;
        connections.iter().find(|it| it.has_room() && it.terms == terms).map(Connection::place)
    }

    /// Waits for a connection that another request is opening, if that is likely to have room. Its failure is shared.
    pub async fn await_turn(
        &self,
        fetch: &Fetch,
        name: &[u8],
        address: SocketAddr,
        timeout: Duration,
    ) -> Result<Turn, FetchError> {
        let waits = async {
            loop {
                if let Some(place) = self.take(fetch, name) {
                    return Ok(Turn::Join(place));
                }
                let (question, answer) = ring::oneshot();
                if let Some(turn) = self.line_up(fetch, name, address, question) {
                    return Ok(turn);
                }
                answer.await.map_or(Ok(()), Err)?;
            }
        };
        // The other request has this long to connect, and again for its handshake.
        ring::timeout(timeout.saturating_mul(2), waits).await.unwrap_or(Err(FetchError::ConnectTimeout))
    }

    /// `None` if the request is to wait for the answer to `question`.
    fn line_up(&self, fetch: &Fetch, name: &[u8], address: SocketAddr, question: Question<FetchError>) -> Option<Turn> {
        let (records, mut servers) = (fetch.txn.records(), self.0.borrow_mut());
        let server = servers.entry_ref(&*key_of(fetch, name)).or_default();
        if server.chose_http1.is_some() || !records.http_keep_alive_enabled_out {
            return Some(Turn::Open(None));
        }
        server.openings.retain(|opening| opening.strong_count() > 0);
        let capacity = server.capacity.get().unwrap_or(records.http2_max_concurrent_streams_out as usize);
        let mut openings = server.openings.iter().filter_map(Weak::upgrade);
        if let Some(waiters) = openings.find(|it| it.address == address && it.list.borrow().len() + 1 < capacity) {
            waiters.list.borrow_mut().push(question);
            return None;
        }
        let waiters = Rc::new(Waiters { address, list: RefCell::default() });
        server.openings.push(Rc::downgrade(&waiters));
        Some(Turn::Open(Some(Opening { waiters, capacity: server.capacity.clone() })))
    }

    pub(super) fn add(&self, fetch: &Fetch, name: &[u8], connection: Rc<Connection>) {
        let mut servers = self.0.borrow_mut();
        let server = servers.entry_ref(&*key_of(fetch, name)).or_default();
        server.connections.retain(|it| !it.is_retired.get());
        server.connections.push(connection);
        server.chose_http1 = None;
    }

    pub fn note_http1(&self, fetch: &Fetch, name: &[u8]) {
        if let Some(server) = self.0.borrow_mut().get_mut(&*key_of(fetch, name)) {
            server.chose_http1 = Some(ring::now());
        }
    }

    pub fn idle_count(&self) -> usize {
        self.0.borrow().values().flat_map(|server| &server.connections).filter(|it| is_idle(it)).count()
    }

    /// Closes those whose client has left, and those that have had no request for too long while their origin has more
    /// than its minimum.
    pub fn close_idle(&self, records: &Records) {
        let (timeout, minimum) =
            (records.idle_timeout(records.http2_no_activity_timeout_out), records.http_per_server_connection_min);
        let (now, mut idle_count, mut http1_count) = (ring::now(), 0, 0);
        self.0.borrow_mut().retain(|_, server| {
            for connection in server.connections.iter().filter(|it| is_idle(it)) {
                let has_left = connection.owner.as_ref().is_some_and(|it| it.upgrade().is_none_or(|it| it.has_left()));
                let is_needed = connection.permit.borrow().as_ref().is_some_and(|permit| permit.is_among(minimum));
                match has_left || idle_count == IDLE_LIMIT || now - connection.last_used.get() >= timeout && !is_needed
                {
                    true => connection.retire(),
                    false => idle_count += 1,
                }
            }
            server.connections.retain(|it| !it.is_retired.get());
            server.openings.retain(|opening| opening.strong_count() > 0);
            server.chose_http1.take_if(|then| now - *then >= HTTP1_MEMORY || http1_count == HTTP1_LIMIT);
            http1_count += usize::from(server.chose_http1.is_some());
            !server.connections.is_empty() || !server.openings.is_empty() || server.chose_http1.is_some()
        });
    }

    /// Closes an idle one for which `is_in_the_way` holds, if there is one.
    pub fn make_room(&self, is_in_the_way: impl Fn(&Permit) -> bool) {
        let servers = self.0.borrow();
        let mut idle = servers.values().flat_map(|server| &server.connections).filter(|it| is_idle(it));
        idle.find(|it| it.permit.borrow().as_ref().is_some_and(&is_in_the_way)).inspect(|it| it.retire());
    }
}

impl Opening {
    pub fn fail(&self, error: FetchError) {
        self.waiters.list.take().into_iter().for_each(|question| question.answer(error));
    }

    pub(super) fn succeed(&self, capacity: usize) {
        self.capacity.set(Some(capacity));
    }
}

fn is_idle(connection: &Connection) -> bool {
    connection.load() == 0 && !connection.is_retired.get()
}

/// The name of a connection, and the client that it is kept for.
fn key_of<'a>(fetch: &Fetch, name: &'a [u8]) -> Cow<'a, [u8]> {
    match credentials::is_private(fetch, &fetch.txn.records.borrow()) {
        // No name begins so.
        true => [&[u8::MAX][..], &fetch.txn.peer.id.to_le_bytes(), name].concat().into(),
        false => name.into(),
    }
}
