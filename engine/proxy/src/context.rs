//! What the steps work with: one core's proxy, and one request on it.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use ringroad_budget::{CoreBudget, Count};
use ringroad_cache::CacheShard;
use ringroad_config::Records;
use ringroad_http::Mark;
use ringroad_telemetry::{Metrics, Telemetry};
use ringroad_txn::{Peer, Request, Txn, Url};

use crate::local_reply::LocalReply;
use crate::reply::Reply;
use crate::search::Search;
use crate::snapshot::CoreConfig;

/// One core's proxy.
pub struct Proxy {
    /// The core's part of the cache.
    pub cache: Rc<CacheShard>,
    /// What the core may hold for its clients.
    pub budget: Rc<CoreBudget>,
    /// The core's metrics and logs.
    pub telemetry: Rc<ringroad_telemetry::Core>,
    /// The metrics of the whole process.
    pub process_telemetry: Arc<Telemetry>,
    /// What is counted across cores.
    pub counts: Arc<RequestCounts>,
    /// The node's part in its fleet, if it has one.
    pub fleet: Option<Arc<ringroad_fleet::Member>>,
    /// Whatever must end before the server stops holds a clone.
    pub busy: Rc<()>,
    /// The newest configuration.
    pub config: RefCell<Rc<CoreConfig>>,
}

/// The counts that the limits on requests apply to.
#[derive(Default)]
pub struct RequestCounts {
    /// They are counted only if there is a limit.
    pub(crate) waiting: Count,
    pub(crate) websockets: Count,
}

/// One request, with all that its steps need. Front ends reuse it for request after request.
pub struct RequestContext {
    /// The transaction, with its live messages.
    pub txn: Rc<Txn>,
    /// The configuration that it began with.
    pub config: Rc<CoreConfig>,
    pub(crate) proxy: Rc<Proxy>,
    pub(crate) purpose: Purpose,
    pub(crate) search: RefCell<Search>,
    pub(crate) reply: RefCell<Reply>,
    /// Why a request that has no client went no further.
    pub(crate) refusal: Cell<Option<LocalReply>>,
    /// Whether the client is a proxy on this host, and passes on a purge for someone who has no right to it.
    pub(crate) purges_for_outsider: Cell<bool>,
    /// What the client asks of this node. It is valid only if the client is an edge of the fleet.
    pub(crate) demand: Cell<ringroad_fleet::Demand>,
    /// The rest is valid only while the transaction has hooks before its reply. This is the request before the first of them.
    pub(crate) before_hooks: RefCell<Request>,
    /// Before remapping, the URL as the last hook left it. Afterwards, the URL before plugins chose an origin.
    pub(crate) earlier_url: RefCell<Url>,
    /// Tells whether a hook has set `Host` since the last look.
    pub(crate) host_mark: Cell<Mark>,
}

/// Whom a request is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Client,
    /// It only names an object, for `ringroad ctl`.
    Operator,
    /// It fetches a stale object anew, in the background.
    Refresh,
}

impl Proxy {
    /// The newest configuration. Whoever waits for long with no transaction must let go of it.
    #[inline]
    pub fn config(&self) -> Rc<CoreConfig> {
        self.config.borrow().clone()
    }

    /// The records of the newest configuration.
    #[inline]
    pub fn records(&self) -> Rc<Records> {
        self.config.borrow().settings.records.clone()
    }
}

impl RequestContext {
    /// A context for a request of `peer` under `config`.
    pub fn new(proxy: &Rc<Proxy>, config: Rc<CoreConfig>, peer: &Rc<Peer>) -> Self {
        Self {
            txn: Rc::new(Txn::new(proxy.clone(), &config.settings, peer)),
            config,
            proxy: proxy.clone(),
            purpose: Purpose::Client,
            search: RefCell::default(),
            reply: RefCell::default(),
            refusal: Cell::default(),
            purges_for_outsider: Cell::default(),
            demand: Cell::new(ringroad_fleet::Demand::Origin),
            before_hooks: RefCell::new(Request::blank()),
            earlier_url: RefCell::new(Url::blank()),
            host_mark: Cell::default(),
        }
    }

    /// Lets go of all but the buffers, once the request is over. False if the context cannot be used again.
    #[inline]
    pub fn clear(&mut self) -> bool {
        *self.search.get_mut() = Search::default();
        self.reply.get_mut().clear();
        Rc::get_mut(&mut self.txn).is_some_and(Txn::clear)
    }

    /// Makes a [cleared](Self::clear) context that of a new request of `peer`.
    #[inline]
    pub fn renew(&mut self, peer: &Rc<Peer>) {
        let id = self.proxy.telemetry.next_id();
        Rc::get_mut(&mut self.txn).into_iter().for_each(|txn| txn.renew(id, peer));
    }

    #[inline]
    pub(crate) fn cache(&self) -> &Rc<CacheShard> {
        &self.proxy.cache
    }

    #[inline]
    pub(crate) fn metrics(&self) -> &Metrics {
        &self.proxy.telemetry.metrics
    }

    #[inline]
    pub(crate) fn has_hooks(&self) -> bool {
        self.txn.plugins.chain.is_active()
    }

    #[inline]
    pub(crate) fn has_request_hooks(&self) -> bool {
        self.txn.plugins.chain.acts_before_reply()
    }

    /// The URL that the client asked for, whatever plugins have made of it.
    pub(crate) fn received_url(&self) -> Ref<'_, Url> {
        if self.has_request_hooks() {
            Ref::map(self.before_hooks.borrow(), |it| &it.url)
        } else {
            self.txn.pristine_url()
        }
    }
}
