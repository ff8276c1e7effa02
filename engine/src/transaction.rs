//! One request and what has been decided about it. Transactions are reused, so that a hit allocates nothing.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use ringroad_config::{CacheControl, Records, SniRoute};
use ringroad_http::{Policy, Request, Response};

use crate::account::Ledger;
use crate::client::Route;
use crate::peer::Peer;
use crate::plugins::Plugged;
use crate::settings::Settings;
use crate::shard::patience;

const SPARE_LIMIT: usize = 256;
/// A transaction that grew beyond this is freed.
const SPARE_FOOTPRINT_LIMIT_BYTES: usize = 16 << 10;

#[derive(Clone)]
pub struct Transaction {
    pub request: Request,
    pub(crate) peer: Rc<Peer>,
    pub(crate) settings: Rc<Settings>,
    /// Those of the settings, until one is overridden.
    pub(crate) records: Rc<Records>,
    pub(crate) route: Route,
    pub(crate) control: CacheControl,
    pub(crate) tunnel: Option<Tunnel>,
    /// The position of the rule in `sni.yaml` whose route a blind tunnel follows.
    pub(crate) sni_rule: Option<usize>,
    /// The request's whole body, if it has been read ahead.
    pub(crate) body: Option<Bytes>,
    /// Whether the route is one that an origin's redirect chose.
    pub(crate) is_redirected: bool,
    /// Whether a redirect has led to another server than the one that the request's credentials are for.
    pub(crate) has_left_site: bool,
    /// Whether the client is a proxy on this host, and passes on a purge for someone who has no right to it.
    pub(crate) purges_for_outsider: bool,
    /// No other in this process has the same.
    pub(crate) id: u64,
    /// Its number on its connection, from 1.
    pub(crate) stream: u32,
    pub(crate) began: Instant,
    pub(crate) head_bytes: usize,
    pub(crate) ledger: Rc<Ledger>,
    pub(crate) plugged: Plugged,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tunnel {
    Connect,
    /// A connection to a blind port or with a route, which sends no request and gets no head.
    Blind,
    WebSocket,
}

impl Transaction {
    pub(crate) fn blank(settings: &Rc<Settings>, peer: &Rc<Peer>) -> Self {
        let (request, route, control) = Default::default();
        let (peer, settings, records) = (peer.clone(), settings.clone(), settings.records.clone());
        Self {
            request,
            peer,
            settings,
            records,
            route,
            control,
            tunnel: None,
            sni_rule: None,
            body: None,
            is_redirected: false,
            has_left_site: false,
            purges_for_outsider: false,
            id: 0,
            stream: 0,
            began: ringroad_ring::now(),
            head_bytes: 0,
            ledger: Rc::default(),
            plugged: Plugged::default(),
        }
    }

    #[inline]
    pub(crate) fn policy(&self) -> Policy<'_> {
        Policy::new(&self.records, &self.control, &self.request)
    }

    pub(crate) fn sni_route(&self) -> Option<&SniRoute> {
        self.settings.config.tls.sni.rules().get(self.sni_rule?)?.route.as_ref()
    }

    pub(crate) fn is_websocket(&self) -> bool {
        self.tunnel == Some(Tunnel::WebSocket)
    }

    pub(crate) fn opens_tunnel(&self, response: &Response) -> bool {
        self.tunnel.is_some() && if self.is_websocket() { response.status == 101 } else { response.status / 100 == 2 }
    }

    /// Whether the request can be sent more than once.
    pub(crate) fn is_replayable(&self) -> bool {
        self.request.framing.is_empty() || self.body.is_some()
    }

    /// Whether it is safe to send the request again when it is not known what became of it (RFC 9110 section 9.2.2).
    pub(crate) fn is_repeatable(&self) -> bool {
        self.request.method.is_idempotent() && self.is_replayable() || self.tunnel.is_some()
    }

    /// How long a connection may be silent, by one of the inactivity records.
    #[inline]
    pub(crate) fn silence(&self, record: Option<Duration>) -> Duration {
        patience(record.or(self.records.net_default_inactivity_timeout))
    }

    /// Zero if `cache.config` does not pin the object.
    pub(crate) fn pinned_until_unix_seconds(&self) -> u64 {
        self.control.pin.map_or(0, |time| (ringroad_ring::unix_millis() / 1000).saturating_add(time.as_secs()))
    }
}

#[derive(Default)]
#[expect(clippy::vec_box, reason = "a transaction is handed out by pointer, to keep connections' tasks small")]
pub struct Spares(RefCell<Vec<Box<Transaction>>>);

impl Spares {
    #[inline]
    pub fn take(&self, settings: &Rc<Settings>, peer: &Rc<Peer>, id: u64) -> Box<Transaction> {
        let mut transaction = self.0.borrow_mut().pop().unwrap_or_else(|| Box::new(Transaction::blank(settings, peer)));
        if !Rc::ptr_eq(&transaction.records, &settings.records) {
            (transaction.settings, transaction.records) = (settings.clone(), settings.records.clone());
        }
        transaction.request.is_over_tls = peer.tls.is_some();
        transaction.peer = peer.clone();
        (transaction.id, transaction.stream, transaction.began) = (id, peer.next_stream(), ringroad_ring::now());
        (transaction.head_bytes, transaction.purges_for_outsider) = (0, false);
        transaction.route.unset();
        transaction
    }

    /// A spare must not keep an earlier configuration in memory.
    pub fn drop_outdated(&self, settings: &Rc<Settings>) {
        self.0.borrow_mut().retain(|spare| Rc::ptr_eq(&spare.settings, settings));
    }

    #[inline]
    pub fn give_back(&self, mut transaction: Box<Transaction>) {
        (transaction.tunnel, transaction.sni_rule, transaction.body) = (None, None, None);
        let mut spares = self.0.borrow_mut();
        if spares.len() < SPARE_LIMIT && transaction.request.fields.footprint_bytes() <= SPARE_FOOTPRINT_LIMIT_BYTES {
            spares.push(transaction);
        }
    }
}
