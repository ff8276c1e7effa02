//! What the steps of a transaction note for its metrics and its log line.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ringroad_http::{Stored, Version};
use ringroad_net::tls::Negotiated;
use ringroad_ring as ring;
use ringroad_telemetry::{Exchange, Milestone, Sizes, Trace, TraceParent};

use crate::outcome::Outcome;
use crate::plugin_error::Author;

/// The notes of one transaction.
#[derive(Default)]
pub struct TxnLog {
    times: [Cell<Option<Instant>>; Milestone::ALL.len()],
    /// A bit for each time that belongs to this transaction, so that the next need not clear them.
    reached: Cell<u32>,
    /// How the cache has dealt with the request.
    pub outcome: Cell<Outcome>,
    /// Set once the reply's head has been sent.
    pub reply: Cell<Option<SentReply>>,
    /// The stored response that suited the request, and its body's length. It is kept only for logs and hooks.
    pub stored: RefCell<Option<(Arc<Stored>, u64)>>,
    /// The latest request upstream.
    pub upstream: RefCell<Option<Rc<UpstreamLog>>>,
    /// How often something was tried again.
    pub retries: Cell<Retries>,
    /// The time that plugins have taken.
    pub plugin_time: Cell<PluginTime>,
    /// The plugin or the file that chose the status of a reply of the proxy's own.
    pub status_setter: Cell<Option<Author>>,
    /// Whether the request has waited for another's fetch.
    pub has_followed: Cell<bool>,
    /// With the ID of the transaction that it belongs to, so that the next need not clear it.
    pub(crate) trace: Cell<Option<(u64, Trace)>>,
}

/// How often a transaction's fetch was made anew.
#[derive(Clone, Copy, Default)]
pub struct Retries {
    /// Attempts to connect, the first too.
    pub connects: u16,
    /// For a status that asks for another parent.
    pub simple: u16,
    /// For a status that marks the parent down.
    pub unavailable: u16,
    /// For an origin's redirect.
    pub redirects: u16,
}

/// The time in a transaction's hooks. It is zero if none was called.
#[derive(Clone, Copy, Default)]
pub struct PluginTime {
    /// While a plugin's code ran.
    pub active_nanos: u64,
    /// While a plugin waited for something.
    pub waiting_nanos: u64,
}

/// A head that has been sent to the client.
#[derive(Clone, Copy)]
pub struct SentReply {
    /// Its status.
    pub status: u16,
    /// The length that it states.
    pub len: Option<u64>,
}

/// What a front end has moved for one transaction.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    /// How much of the request's body has been read.
    pub request_body_bytes: u64,
    /// How much of the response has been queued.
    pub response: Sizes,
    /// Whether the whole response has been queued.
    pub is_ended: bool,
}

/// The notes of one request to an origin or a parent, which may outlast its transaction.
pub struct UpstreamLog {
    /// `host:port`.
    pub server: String,
    host_len: usize,
    began: Instant,
    /// When the exchange ended.
    pub ended: Cell<Option<Instant>>,
    exchange: Cell<Exchange>,
    /// The first address that the host resolved to.
    pub resolved: Cell<Option<SocketAddr>>,
    /// The connection that carries the request. It is noted only for logs and hooks.
    pub connection: RefCell<Option<UpstreamConnection>>,
    /// Its place in the trace, while tracing is on.
    pub trace_parent: Option<TraceParent>,
    /// How many requests upstream the transaction has made before it, likewise.
    pub resends: u16,
}

/// A connection upstream, as one request found it.
#[derive(Clone)]
pub struct UpstreamConnection {
    /// The version that the request is sent in.
    pub version: Version,
    /// The server's end.
    pub address: SocketAddr,
    /// Our end.
    pub local: Option<SocketAddr>,
    /// The socket's file descriptor.
    pub descriptor: i32,
    /// How many requests it had carried before.
    pub reuses: u32,
    /// What its TLS handshake agreed on.
    pub tls: Option<Rc<Negotiated>>,
}

const _: () = assert!(Milestone::ALL.len() <= u32::BITS as usize);

impl TxnLog {
    /// Notes that the transaction is at `milestone` now.
    #[inline]
    pub fn mark(&self, milestone: Milestone) {
        self.times[milestone as usize].set(Some(ring::now()));
        self.reached.update(|bits| bits | 1 << milestone as u32);
    }

    /// Like [`mark`](Self::mark), unless the transaction has been there before.
    #[inline]
    pub fn mark_first(&self, milestone: Milestone) {
        if self.reached.get() >> milestone as u32 & 1 == 0 {
            self.mark(milestone);
        }
    }

    /// When the transaction was at `milestone`.
    pub fn when(&self, milestone: Milestone) -> Option<Instant> {
        match milestone {
            Milestone::UpstreamClose => self.upstream.borrow().as_ref()?.ended.get(),
            _ => self.times[milestone as usize].get().filter(|_| self.reached.get() >> milestone as u32 & 1 == 1),
        }
    }

    /// Adds one to a count of retries.
    pub fn count(&self, which: impl FnOnce(&mut Retries) -> &mut u16) {
        let mut retries = self.retries.get();
        let count = which(&mut retries);
        *count = count.saturating_add(1);
        self.retries.set(retries);
    }

    /// Adds to the time that plugins have taken.
    #[inline]
    pub(crate) fn add_plugin_time(&self, active: Duration, waiting: Duration) {
        self.plugin_time.update(|time| PluginTime {
            active_nanos: time.active_nanos + (active.as_nanos() as u64).max(1),
            waiting_nanos: time.waiting_nanos + waiting.as_nanos() as u64,
        });
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        (self.reached, self.outcome, self.reply, self.has_followed) = Default::default();
        (self.stored, self.upstream, self.retries, self.plugin_time, self.status_setter) = Default::default();
    }
}

impl Traffic {
    /// Changes the value in `cell`.
    #[inline]
    pub fn count(cell: &Cell<Self>, change: impl FnOnce(&mut Self)) {
        let mut traffic = cell.get();
        change(&mut traffic);
        cell.set(traffic);
    }
}

impl UpstreamLog {
    /// For a request that begins now.
    pub fn new(host: &str, port: u16, is_parent: bool) -> Self {
        let server = [host, ":", itoa::Buffer::new().format(port)].concat();
        let exchange = Cell::new(Exchange { is_parent, ..Exchange::default() });
        let (ended, resolved, connection, trace_parent, resends) = Default::default();
        Self {
            server,
            host_len: host.len(),
            began: ring::now(),
            ended,
            exchange,
            resolved,
            connection,
            trace_parent,
            resends,
        }
    }

    /// Changes the counts.
    #[inline]
    pub fn update(&self, change: impl FnOnce(&mut Exchange)) {
        let mut exchange = self.exchange.get();
        change(&mut exchange);
        self.exchange.set(exchange);
    }

    /// The counts so far, with the time that the exchange has taken.
    pub fn exchange(&self) -> Exchange {
        Exchange { elapsed: self.ended.get().unwrap_or_else(ring::now) - self.began, ..self.exchange.get() }
    }

    /// The server's host name, without the port.
    pub fn host(&self) -> &str {
        &self.server[..self.host_len]
    }
}
