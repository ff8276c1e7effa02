//! What a transaction keeps for its plugins, and what they can ask of its core.

use std::any::Any;
use std::cell::{Cell, OnceCell, RefCell};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use ringroad_config::Records;
use ringroad_ring::TcpInfo;
use ringroad_telemetry::{Summary, Telemetry};

use super::Txn;
use super::chain::Chain;
use super::transform::{Intercept, Keep, Transform};
use crate::LocalFuture;
use crate::body::Reader;
use crate::facts::{Lookup, ServerState, StreamError};
use crate::hook::Hook;
use crate::log::Traffic;
use crate::message::{Request, Response};
use crate::plugin_error::Result;
use crate::route::Key;
use crate::url::Url;

/// A core, as transactions and plugins see it.
pub trait PluginHost {
    /// The core's number, from 0, and how many cores there are.
    fn position(&self) -> (usize, usize);

    /// The records of the newest configuration.
    fn records(&self) -> Rc<Records>;

    /// This core's metrics and logs.
    fn telemetry(&self) -> &ringroad_telemetry::Core;

    /// The metrics of the whole process, and its UUID.
    fn process_telemetry(&self) -> &Arc<Telemetry>;

    /// A token that keeps the server from stopping before its grace period is over.
    fn busy(&self) -> Rc<()>;

    /// The volume that the object with this key is on, or would be.
    fn volume_of(&self, key: &Key) -> Option<u8>;

    /// Resolves a name as for an origin.
    fn resolve<'a>(&'a self, host: &'a str) -> LocalFuture<'a, Result<Vec<IpAddr>>>;

    /// What a parent is to be told of the fleet's purges, if the node is part of a fleet.
    fn fleet_position(&self, txn: &super::Txn) -> Option<String>;

    /// Has every node of the fleet, if there is one, purge all of the transaction's remap rule.
    fn purge_rule_in_fleet<'a>(self: Rc<Self>, txn: &'a super::Txn) -> LocalFuture<'a, Result<()>>;

    /// Makes a sub-request.
    fn fetch(self: Rc<Self>, request: SubRequest) -> LocalFuture<'static, Result<(Response, Reader)>>;

    /// The part of the store at `position`, which is 0 for the first. There is nothing after the last.
    fn list_stored(&self, position: u64) -> LocalFuture<'_, Option<StoredPart>>;
}

/// Some stored responses, each with its key, and the position of the next part of the store.
pub type StoredPart = (Vec<(Bytes, Response)>, u64);

/// Who answers a sub-request.
pub enum Addressee {
    /// The proxy, with its rules, plugins and cache.
    Proxy,
    /// The same, but the cache neither answers it nor stores its response.
    PastCache,
    /// The cache alone, for the object with this key. The method is GET, PUSH or PURGE.
    Cache(Vec<u8>),
}

/// A request that a plugin makes.
pub struct SubRequest {
    /// Its head.
    pub request: Request,
    /// Its whole body.
    pub body: Bytes,
    /// Whom it is to come from.
    pub client: SocketAddr,
    /// Who has sent the request that it is made for.
    pub asker: crate::Asker,
    /// How many sub-requests lie between a real client and this one, with this one.
    pub depth: u8,
    /// Who answers it.
    pub addressee: Addressee,
}

/// All that a transaction has only because of plugins.
#[derive(Default)]
pub struct PluginState {
    /// Who is called at which hook.
    pub chain: Chain,
    /// What plugins have asked for.
    pub choices: RefCell<Choices>,
    /// Plugins' own values, one of each type.
    pub context: RefCell<Vec<Rc<dyn Any>>>,
    /// Set when a plugin borrows the client's request for changing, so that the next step checks it.
    pub is_request_touched: Cell<bool>,
    /// Set when a plugin borrows the request upstream for changing.
    pub is_server_request_touched: Cell<bool>,
    /// Set when a plugin borrows any response for changing.
    pub is_response_touched: Cell<bool>,
    /// The stored response, in the form that plugins read. It is made when one asks for it.
    pub cached_response: RefCell<Option<Box<Response>>>,
    /// Whether that is a response which has come only after hooks were told of a miss.
    pub is_late_hit: Cell<bool>,
    /// The head that transforms may still change.
    pub transformed_response: RefCell<Option<Box<Response>>>,
    /// Whether the cache lookup found the object in RAM.
    pub is_ram_hit: Cell<bool>,
    /// How the latest request upstream went.
    pub server_state: Cell<ServerState>,
    /// Whether the reply is an error page or a redirect of the proxy's own.
    pub is_own_reply: Cell<bool>,
    /// What the front end had moved when the client's part ended, and the errors that it received and sent.
    pub ending: OnceCell<(Traffic, [Option<StreamError>; 2])>,
    /// The log line that waits for the hooks at the close.
    pub late_line: RefCell<Option<Box<LateLine>>>,
    pub(super) kept_open: Cell<u32>,
    pub(super) is_client_done: Cell<bool>,
    /// Whether it was released when no plugin held the transaction any more, so that none can have changed it since.
    pub(super) is_released_for_good: Cell<bool>,
}

/// Chooses a URL by the status that the client would get for a failed fetch.
pub type Fallback = dyn Fn(&Rc<Txn>, u16) -> Option<Url>;

/// How things stood when the client's part ended.
pub struct LateLine {
    /// Its outcome, sizes and time.
    pub summary: Summary,
    /// Of the client's connection.
    pub tcp_info: Option<TcpInfo>,
}

/// What plugins have asked for.
#[derive(Clone, Default)]
pub struct Choices {
    /// The request goes where its own URL says.
    pub skips_remap: bool,
    /// Replaces the URL in the cache key.
    pub cache_key: Option<Vec<u8>>,
    /// Whether that key is to be kept apart for each site that the origin can tell apart by `Host`.
    pub is_key_within_site: bool,
    /// What the cache said, or what a plugin has made of that.
    pub lookup: Option<Lookup>,
    /// Hooks that were told of a miss are called again if the response comes from the cache after all.
    pub tells_of_late_hit: bool,
    /// The origin's response stays out of the cache.
    pub is_not_stored: bool,
    /// The access logs do not get the transaction.
    pub is_not_logged: bool,
    /// Each call of a plugin is noted in the diagnostics.
    pub is_debugged: bool,
    /// Replaces whatever reply would have come.
    pub own_reply: OwnReply,
    /// Replaces the addresses of the origin or the parent.
    pub server_address: Option<SocketAddr>,
    /// Replaces the configured parents and the origin.
    pub parent: Option<(String, u16)>,
    /// Replaces the rule's strategy by the group at this position, or by none.
    pub strategy: Option<Option<usize>>,
    /// Replaces the usual size of a new body's fragments, if it is smaller.
    pub fragment_bytes: Option<u32>,
    /// A whole download is stored as parts are, and so has no limit to its size.
    pub is_sliced: bool,
    /// The client's address, as a plugin has found it out.
    pub verified_client: Option<IpAddr>,
    /// The response's headers whose names begin with `@`. They are kept for logs, and never sent.
    pub hidden_headers: Vec<(Vec<u8>, Vec<u8>)>,
    /// What consistent hashing goes by.
    pub parent_selection_url: Option<Box<Url>>,
    /// Where to send the request next, in place of taking the response.
    pub redirect: Option<Box<Url>>,
    /// Where to send it next if no response comes.
    pub fallback: Option<Rc<Fallback>>,
    /// Answers in the origin's place.
    pub intercept: Option<Intercept>,
    /// These run on the request's body, in their order.
    pub request_transforms: Vec<Transform>,
    /// These run on the response's body, in their order.
    pub response_transforms: Vec<Transform>,
    /// Which body is stored, whatever each transform says.
    pub keep: Option<Keep>,
}

/// A reply of the proxy's own that a plugin has asked for.
#[derive(Clone, Default)]
pub struct OwnReply {
    /// Without one, the transaction goes on.
    pub status: Option<u16>,
    /// The `Location` of a redirect.
    pub location: Option<Vec<u8>>,
    /// Replaces the error page, with its `Content-Type`.
    pub body: Option<(Bytes, String)>,
}

impl PluginState {
    /// Lets go of all that plugins have left here, since any of it may hold the transaction itself.
    pub(super) fn release(&self) {
        self.chain.clear();
        if !self.context.borrow().is_empty() {
            drop(self.context.take());
        }
        drop(self.choices.take());
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.is_client_done.set(false);
        if self.ending.take().is_some() {
            if !self.is_released_for_good.take() {
                self.release();
            }
            (self.is_request_touched, self.is_server_request_touched, self.is_response_touched) = Default::default();
            (self.cached_response, self.is_ram_hit, self.server_state, self.is_own_reply) = Default::default();
            (self.is_late_hit, self.transformed_response) = Default::default();
        }
    }

    /// Whether a plugin stands for the origin.
    pub fn has_intercept(&self) -> bool {
        self.chain.is_active() && self.choices.borrow().intercept.is_some()
    }

    /// Whether a plugin stands for the cache and the origin.
    #[inline]
    pub fn is_intercepted(&self) -> bool {
        self.chain.is_active() && self.choices.borrow().intercept.as_ref().is_some_and(|it| it.is_whole)
    }
}

impl Txn {
    /// A copy on which hooks can be tried without effect on this transaction. It has no hooks at the close, and
    /// shares the values of the plugins' context.
    pub fn trial_copy(&self) -> Self {
        let plugins = PluginState {
            chain: self.plugins.chain.without(Hook::Close),
            choices: self.plugins.choices.clone(),
            context: self.plugins.context.clone(),
            ..PluginState::default()
        };
        let copy = Self {
            id: self.id,
            received: self.received.clone(),
            request: self.request.clone(),
            looked_up: self.looked_up.clone(),
            pristine_url: self.pristine_url.clone(),
            records: self.records.clone(),
            route: self.route.clone(),
            key: self.key.clone(),
            plugins,
            ..Self::new(self.host.clone(), &self.settings, &self.peer)
        };
        copy.log.stored.replace(self.log.stored.borrow().clone());
        copy
    }
}
