//! A URL that the operator names, routed as a client's GET would be, plugins and all, but past the access rules.

use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;

use ringroad_cache::rules::{Mode, Test};
use ringroad_cache::{CacheKey, Purge};
use ringroad_txn::{CacheTerms, KeepOpen, Peer, Received, Request};

use crate::context::{Proxy, Purpose, RequestContext};
use crate::explain::{receiving_port, request_for};
use crate::local_reply::LocalReply;
use crate::purge::Purged;
use crate::steps::run_without_client;
use crate::{key, purge};

/// A request that has been taken as far as its cache key, for `ringroad ctl`.
pub struct OperatorRequest {
    cx: Rc<RequestContext>,
    _open: KeepOpen,
}

impl OperatorRequest {
    /// Routes a GET of `url`. `headers` are lines such as `Accept-Encoding: gzip`.
    pub async fn route(proxy: &Rc<Proxy>, url: &str, headers: &[String]) -> Result<Self, LocalReply> {
        Self::of(proxy, request_for(url, headers).map_err(|cause| LocalReply::new(400, cause))?).await
    }

    pub(crate) async fn of(proxy: &Rc<Proxy>, request: Request) -> Result<Self, LocalReply> {
        let cx = local_request(proxy, request, |peer| peer.is_operator = true);
        let cx = Rc::new(RequestContext { purpose: Purpose::Operator, ..cx });
        let _open = cx.txn.keep_open();
        run_without_client(&cx).await.map(|()| Self { cx, _open })
    }

    /// The key of its object.
    pub fn key(&self) -> CacheKey {
        key::for_cache(&self.cx)
    }

    /// What the cache's decisions about it depend on.
    pub fn cache_terms(&self) -> CacheTerms {
        self.cx.txn.cache_terms()
    }

    /// Purges its object, or with a `test` those under its URL.
    pub async fn purge(&self, mode: Mode, test: Option<Test>) -> Result<Purged, LocalReply> {
        purge::purge_under(&self.cx, mode, test).await
    }

    /// What that comes to on this node.
    pub(crate) fn purges(&self, mode: Mode, test: Option<&Test>) -> Result<Vec<Purge>, LocalReply> {
        purge::purges_for(&self.cx, mode, test)
    }
}

/// The context of a request as if it had come from loopback, to the port that suits its URL.
pub(crate) fn local_request(proxy: &Rc<Proxy>, request: Request, adjust: impl FnOnce(&mut Peer)) -> RequestContext {
    let (config, here) = (proxy.config(), |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    let port = receiving_port(&config.settings.config, &request.url);
    let mut peer = Peer::new(proxy.telemetry.next_id(), here(0), here(port), None);
    adjust(&mut peer);
    let cx = RequestContext::new(proxy, config, &Rc::new(peer));
    let is_over_tls = request.url.scheme() == ringroad_config::Scheme::Https;
    let form = if is_over_tls { ringroad_http::Form::HttpsUrl } else { ringroad_http::Form::HttpUrl };
    cx.txn.received.set(Received { form, is_over_tls, end: request.headers().mark(), ..Received::default() });
    cx.txn.request.replace(Rc::new(request));
    cx
}
