//! What the front ends of one core have in common.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use ringroad_budget::Count;
use ringroad_config::{QuicPort, Records};
use ringroad_http3::Endpoint;
use ringroad_proxy::{CoreConfig, Proxy, RequestContext};
use ringroad_ring::Work;
use ringroad_ring::{Answer, Cores, Question};
use ringroad_telemetry::Metrics;
use ringroad_txn::Peer;
use slab::Slab;

use crate::per_client::ClientCounts;

const SPARE_LIMIT: usize = 256;

/// What the front ends of all cores share.
pub struct SharedFrontend {
    pub(crate) cores: Cores<Frontend>,
    /// They are counted only if there is a limit.
    pub(crate) http2_streams: Count,
    /// Those on their way from one core to another.
    pub(crate) handed_datagrams: Count,
    /// They are counted only if there is a limit.
    pub(crate) clients: ClientCounts,
}

/// One core's listeners and client connections.
pub struct Frontend {
    /// Where requests go.
    pub proxy: Rc<Proxy>,
    pub(crate) shared: Arc<SharedFrontend>,
    /// Whether connections are to end after their next response.
    pub(crate) draining: Cell<bool>,
    /// So that idle connections can hear of a stop without looking out for it.
    pub(crate) http2_connections: RefCell<Slab<Rc<Work>>>,
    pub(crate) quic: QuicEndpoints,
    /// For each socket that it accepts on: what stops that when it is dropped, and what tells that it has stopped.
    pub(crate) accepting: RefCell<Vec<(Question<()>, Answer<()>)>>,
    /// Contexts that are reused, so that a hit allocates nothing.
    spares: RefCell<Vec<Rc<RequestContext>>>,
}

/// A core's `quic` ports, in the same order on every core.
#[derive(Default)]
pub(crate) struct QuicEndpoints {
    pub all: RefCell<Vec<Option<OpenQuicPort>>>,
    /// Dropping one stops a socket being read.
    pub readers: RefCell<Vec<Question<()>>>,
    pub relay_reader: Cell<Option<Question<()>>>,
    /// New clients are refused. The sockets are still read, for the connections that are open.
    pub is_closed: Cell<bool>,
    /// Each handshake that is under way holds a clone.
    pub handshakes: Rc<()>,
}

type OpenQuicPort = (QuicPort, Rc<Endpoint>);

impl SharedFrontend {
    /// `cores` reaches each core's front end.
    pub fn new(cores: Cores<Frontend>) -> Self {
        Self {
            cores,
            http2_streams: Count::default(),
            handed_datagrams: Count::default(),
            clients: ClientCounts::default(),
        }
    }
}

impl Frontend {
    /// A front end that accepts on no port yet.
    pub fn new(proxy: Rc<Proxy>, shared: Arc<SharedFrontend>) -> Self {
        let (draining, http2_connections, quic, accepting, spares) = Default::default();
        Self { proxy, shared, draining, http2_connections, quic, accepting, spares }
    }

    /// While it drains, each connection ends after its next response.
    pub fn drain(&self, is_draining: bool) {
        self.draining.set(is_draining);
        self.wake_connections();
    }

    /// Has every idle connection of HTTP/2 and 3 look at whether it is to end.
    pub fn wake_connections(&self) {
        self.http2_connections.borrow().iter().for_each(|(_, work)| work.add());
        self.quic.all.borrow().iter().flatten().for_each(|(_, endpoint)| endpoint.wake_all());
    }

    /// Frees the spare contexts that would keep an earlier configuration in memory.
    pub fn drop_outdated_spares(&self) {
        self.spares.borrow_mut().retain(|spare| Rc::ptr_eq(&spare.config, &self.proxy.config.borrow()));
    }

    pub(crate) fn index(&self) -> usize {
        self.proxy.cache.index
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.proxy.cache.stopping.get()
    }

    #[inline]
    pub(crate) fn metrics(&self) -> &Metrics {
        &self.proxy.telemetry.metrics
    }

    #[inline]
    pub(crate) fn records(&self) -> Rc<Records> {
        self.proxy.records()
    }

    pub(crate) fn config(&self) -> Rc<CoreConfig> {
        self.proxy.config()
    }

    pub(crate) fn new_peer(
        &self,
        client: std::net::SocketAddr,
        local: std::net::SocketAddr,
        proxied: Option<ringroad_txn::ProxyHeader>,
    ) -> Peer {
        Peer::new(self.proxy.telemetry.next_id(), client, local, proxied)
    }

    /// A context under the newest configuration. Give it back with [`end`](Self::end).
    #[inline]
    pub(crate) fn begin(&self, peer: &Rc<Peer>) -> Rc<RequestContext> {
        let mut spare = self.spares.borrow_mut().pop();
        spare.as_mut().and_then(Rc::get_mut).into_iter().for_each(|cx| cx.renew(peer));
        let cx = spare.unwrap_or_else(|| Rc::new(RequestContext::new(&self.proxy, self.config(), peer)));
        cx.txn.stream.set(peer.next_stream());
        cx
    }

    #[inline]
    pub(crate) fn end(&self, mut cx: Rc<RequestContext>) {
        let is_wanted = Rc::ptr_eq(&cx.config, &self.proxy.config.borrow()) && !cx.txn.peer.has_left();
        if is_wanted
            && Rc::get_mut(&mut cx).is_some_and(RequestContext::clear)
            && self.spares.borrow().len() < SPARE_LIMIT
        {
            self.spares.borrow_mut().push(cx);
        }
    }

    /// Says that a client's connection has ended.
    pub(crate) fn leave(&self, peer: &Rc<Peer>) {
        peer.leave();
        if peer.on_close.get().is_some() {
            self.spares.borrow_mut().retain(|spare| !Rc::ptr_eq(&spare.txn.peer, peer));
        }
    }
}
