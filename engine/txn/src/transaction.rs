//! One request, its live messages, and all that has been decided about it.

mod chain;
mod client;
mod plugins;
mod transform;

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::rc::Rc;
use std::time::Instant;

use bytes::Bytes;
use ringroad_config::{CacheControl, CacheQuery, Config, Records, Rule, SniRoute};
use ringroad_http::{self as http, Framing, Malformed, Method, Policy, RequestRef, Version};
use ringroad_ring as ring;

pub use self::chain::{Chain, Handler, KeepOpen};
pub use self::client::{Client, PipeClient};
pub use self::plugins::{Addressee, Choices, LateLine, OwnReply, PluginHost, PluginState, StoredPart, SubRequest};
pub use self::transform::{Intercept, Keep, Transform};
use crate::log::TxnLog;
use crate::message::{Request, Response};
use crate::peer::Peer;
use crate::route::{Key, Received, Route, Settings, Tunnel};
use crate::url::Url;

/// A transaction whose buffers have grown beyond this is not reused.
const REUSE_LIMIT_BYTES: usize = 16 << 10;

/// One transaction. It is reused for request after request, so that a hit allocates nothing.
///
/// The request and the records are lent by count rather than by borrow, so that a step may keep them while it waits.
/// A hook changes them in place, unless a step has kept them: then that step goes on with what it had.
pub struct Txn {
    /// No other transaction of the process has the same.
    pub id: u64,
    /// Its number on its connection, from 1, or its HTTP/2 stream.
    pub stream: Cell<u32>,
    /// When its first byte was seen.
    pub began: Instant,
    /// The client's connection.
    pub peer: Rc<Peer>,
    /// The configuration that it began with.
    pub settings: Rc<Settings>,
    /// The core that it runs on.
    pub host: Rc<dyn PluginHost>,
    /// The front end's side. It is absent once that is done, and when the cache fetches for itself.
    pub client: RefCell<Option<Rc<dyn Client>>>,
    /// How the client sent the request.
    pub received: Cell<Received>,
    /// Set if the request is for a tunnel.
    pub tunnel: Cell<Option<Tunnel>>,
    /// The client's request. Once it is remapped, its URL is the origin's, and its `Host` is what the origin is told.
    pub request: RefCell<Rc<Request>>,
    /// The request as the cache was asked about it, if hooks may change it afterwards.
    pub looked_up: RefCell<Option<Rc<Request>>>,
    /// The URL before remapping, once the request is remapped.
    pub pristine_url: RefCell<Url>,
    /// The request's whole body, if it has been read ahead.
    pub body: RefCell<Option<Bytes>>,
    /// Those of the settings, until one is overridden.
    pub records: RefCell<Rc<Records>>,
    /// What the rules have decided.
    pub route: RefCell<Route>,
    /// The cache key.
    pub key: RefCell<Key>,
    /// The latest request upstream.
    pub server_request: RefCell<Option<Box<Request>>>,
    /// The latest response from upstream. It is kept only for logs and hooks.
    pub server_response: RefCell<Option<Box<Response>>>,
    /// The head for the client: the stored or the origin's head, followed by the edits to it.
    pub response: RefCell<Response>,
    /// Whether that head is this transaction's yet.
    pub has_response: Cell<bool>,
    /// The notes for metrics and logs.
    pub log: TxnLog,
    /// Its hooks, and what plugins have asked for.
    pub plugins: PluginState,
}

/// What the cache's decisions about a transaction depend on.
pub struct CacheTerms {
    /// The request as it was at the cache lookup.
    pub request: Rc<Request>,
    /// The records, with the transaction's overrides.
    pub records: Rc<Records>,
    control: CacheControl,
    framing: Framing,
}

impl Txn {
    /// A transaction that has yet to get its request.
    pub fn new(host: Rc<dyn PluginHost>, settings: &Rc<Settings>, peer: &Rc<Peer>) -> Self {
        Self {
            id: host.telemetry().next_id(),
            stream: Cell::new(1),
            began: ring::now(),
            peer: peer.clone(),
            settings: settings.clone(),
            host,
            client: RefCell::default(),
            received: Cell::default(),
            tunnel: Cell::default(),
            request: RefCell::new(Rc::new(Request::blank())),
            looked_up: RefCell::default(),
            pristine_url: RefCell::new(Url::blank()),
            body: RefCell::default(),
            records: RefCell::new(settings.records.clone()),
            route: RefCell::default(),
            key: RefCell::default(),
            server_request: RefCell::default(),
            server_response: RefCell::default(),
            response: RefCell::new(Response::new(200)),
            has_response: Cell::default(),
            log: TxnLog::default(),
            plugins: PluginState::default(),
        }
    }

    /// Lets go of all but the buffers. False if those are too large to be worth keeping.
    #[inline(always)]
    pub fn clear(&mut self) -> bool {
        (self.client, self.tunnel, self.looked_up, self.body, self.route, self.has_response) = Default::default();
        (self.server_request, self.server_response) = Default::default();
        if !Rc::ptr_eq(self.records.get_mut(), &self.settings.records) {
            *self.records.get_mut() = self.settings.records.clone();
        }
        let key = self.key.get_mut();
        key.text.clear();
        key.name_len = 0;
        self.log.clear();
        self.plugins.clear();
        let heads = [self.request.get_mut().headers(), self.response.get_mut().headers()];
        heads.map(http::Fields::footprint_bytes).iter().sum::<usize>() <= REUSE_LIMIT_BYTES
    }

    /// Makes a [cleared](Self::clear) transaction a new one, under the same settings.
    #[inline]
    pub fn renew(&mut self, id: u64, peer: &Rc<Peer>) {
        (self.id, self.began, self.peer) = (id, ring::now(), peer.clone());
    }

    /// Has a front end parse the request into the transaction's own buffers. `parse` gives the size of the head, or
    /// `None` if it has not ended yet. Unless there is a request, the transaction has a blank one.
    #[inline]
    pub fn read_request(
        &self,
        parse: impl FnOnce(&mut http::Request, &http::Limits) -> Result<Option<usize>, Malformed>,
    ) -> Result<Option<usize>, Malformed> {
        let (mut request, limits) = (self.request_mut(), self.request_limits());
        let mut parsed = http::Request::reusing(std::mem::take(request.headers_mut()));
        parsed.is_over_tls = self.peer.tls.is_some();
        let outcome = parse(&mut parsed, &limits);
        let http::Request { method, version, form, framing, is_over_tls, .. } = parsed;
        if let Ok(Some(head_bytes)) = outcome {
            let end = parsed.fields.mark();
            self.received.set(Received { method, version, form, framing, is_over_tls, head_bytes, end });
            request.take_parsed(parsed);
        } else {
            *request = Request::blank();
            request.version = if version == Version::Http2 { version } else { Version::Http11 };
            self.received.set(Received { version: request.version, is_over_tls, ..Received::default() });
        }
        outcome
    }

    /// The limits on the size of the request's head.
    #[inline]
    pub fn request_limits(&self) -> http::Limits {
        let records = &self.settings.records;
        http::Limits {
            line_bytes: records.http_request_line_max_size,
            field_bytes: records.http_header_field_max_size,
            head_bytes: records.http_request_header_max_size,
        }
    }

    /// The client's request as it is now.
    #[inline(always)]
    pub fn request(&self) -> Rc<Request> {
        self.request.borrow().clone()
    }

    /// Lends the client's request for changing.
    #[inline(always)]
    pub fn request_mut(&self) -> RefMut<'_, Request> {
        // `make_mut` is a call even where nothing is shared, which is nearly always.
        RefMut::filter_map(self.request.borrow_mut(), Rc::get_mut).unwrap_or_else(|it| RefMut::map(it, Rc::make_mut))
    }

    /// The URL that remap rules are matched against.
    #[inline]
    pub fn pristine_url(&self) -> Ref<'_, Url> {
        match self.route.borrow().is_remapped {
            true => self.pristine_url.borrow(),
            false => Ref::map(self.request.borrow(), |request| &request.url),
        }
    }

    /// The records as they are now, with the transaction's overrides.
    #[inline(always)]
    pub fn records(&self) -> Rc<Records> {
        self.records.borrow().clone()
    }

    /// The configuration that the transaction began with.
    #[inline]
    pub fn config(&self) -> &Config {
        &self.settings.config
    }

    /// The front end's side, while there is one.
    #[inline]
    pub fn client(&self) -> Option<Rc<dyn Client>> {
        self.client.borrow().clone()
    }

    /// What the cache's decisions depend on. Hooks that change the request after the lookup do not change that.
    #[inline(always)]
    pub fn cache_terms(&self) -> CacheTerms {
        let request = self.looked_up.borrow().clone().unwrap_or_else(|| self.request());
        let (control, framing) = (self.route.borrow().cache_control, self.received.get().framing);
        CacheTerms { request, records: self.records(), control, framing }
    }

    /// The remap rule that matched.
    #[inline]
    pub fn rule(&self) -> Option<&Rule> {
        self.config().remap.rules().get(self.route.borrow().rule?)
    }

    /// The position of the group of parents that the rule's strategy, or a plugin's, stands for.
    pub fn strategy(&self) -> Option<usize> {
        self.plugins.choices.borrow().strategy.unwrap_or_else(|| self.rule()?.strategy)
    }

    /// Keeps for logs the headers of `response` that begin with `@`, which are about to be removed.
    pub fn keep_hidden_headers(&self, response: &Response) {
        if response.headers().has_initial(b'@') {
            let hidden = response.fields.iter().filter(|(name, _)| name.starts_with(b"@"));
            self.plugins.choices.borrow_mut().hidden_headers.extend(hidden.map(|(name, it)| (name.into(), it.into())));
        }
    }

    /// The route in `sni.yaml` that a blind tunnel follows.
    pub fn sni_route(&self) -> Option<&SniRoute> {
        self.config().tls.sni.rules().get(self.route.borrow().sni_rule?)?.route.as_ref()
    }

    /// What the rules of `cache.config` and `parent.config` can ask about `request`, which has been remapped.
    pub fn rule_query<'a>(&self, request: &'a Request) -> CacheQuery<'a> {
        CacheQuery {
            scheme: request.url.scheme(),
            host: request.url.host_bytes(),
            port: request.url.port(),
            path_and_query: request.url.path_and_query(),
            method: request.method_bytes(),
            client: self.peer.client.ip(),
            destination: self.route.borrow().destination,
            internal: self.peer.depth > 0,
            unix_seconds: ring::unix_millis() / 1000,
        }
    }

    /// The version to answer in. A plugin can lower it to HTTP/1.0, but a client understands no more than it says.
    #[inline]
    pub fn client_version(&self) -> Version {
        match self.received.get().version {
            Version::Http11 if self.request.borrow().version == Version::Http10 => Version::Http10,
            version => version,
        }
    }

    /// Whether the client has asked for a WebSocket.
    #[inline]
    pub fn is_websocket(&self) -> bool {
        self.tunnel.get() == Some(Tunnel::WebSocket)
    }

    /// Whether a response with this status turns the connection into a tunnel.
    #[inline]
    pub fn opens_tunnel(&self, status: u16) -> bool {
        self.tunnel.get().is_some_and(|kind| if kind == Tunnel::WebSocket { status == 101 } else { status / 100 == 2 })
    }

    /// Whether the client expects a body after this head.
    #[inline]
    pub fn expects_body(&self, response: &Response) -> bool {
        self.received.get().method != Method::Head && response.allows_body()
    }

    /// Whether the client waits for `100 Continue` before it sends the body (RFC 9110 section 10.1.1).
    pub fn expects_continue(&self) -> bool {
        self.received.get().version != Version::Http10
            && self.request.borrow().headers().lists(http::Name::Expect, "100-continue")
    }

    /// Until when `cache.config` pins the object, or zero.
    pub fn pinned_until_unix_seconds(&self) -> u64 {
        let pin = self.route.borrow().cache_control.pin;
        pin.map_or(0, |time| (ring::unix_millis() / 1000).saturating_add(time.as_secs()))
    }
}

impl CacheTerms {
    /// The decisions of RFC 9111 for this request.
    #[inline(always)]
    pub fn policy(&self) -> Policy<'_> {
        let (method, path_and_query) = (self.request.method_kind(), self.request.url.path_and_query());
        let request = RequestRef { method, framing: self.framing, path_and_query, fields: self.request.headers() };
        Policy::new(&self.records, &self.control, request)
    }
}
