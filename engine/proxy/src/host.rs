//! What plugins can ask of a core, and the hooks of a connection.

use std::cell::Cell;
use std::net::{IpAddr, Ipv4Addr};
use std::rc::Rc;
use std::sync::Arc;

use ringroad_config::{Records, Scheme};
use ringroad_http::{Form, Framing, Method, Name, Version};
use ringroad_plugins::Core;
use ringroad_ring as ring;
use ringroad_telemetry::Telemetry;
use ringroad_txn::{
    Addressee, Asker, Connection, Error, Hook, Key, LocalFuture, Peer, PipeClient, PluginHost, Reader, Received,
    Response, Result, StoredPart, SubRequest, Txn, unlimited_if_none,
};

use crate::context::{Proxy, RequestContext};
use crate::fleet;
use crate::snapshot::CoreConfig;
use crate::steps::{Progress, serve, serve_with_key};

const DEPTH_LIMIT: u8 = 4;
/// On one core, at one time.
const SUB_REQUEST_LIMIT: usize = 4096;

thread_local!(static SUB_REQUESTS: Rc<()> = Rc::new(()));

/// Calls the hooks at a connection's close when it is dropped.
struct CloseHooks(Rc<Proxy>, Rc<CoreConfig>, Connection);

impl Proxy {
    /// Makes `config` the newest. Transactions that are under way keep the one that they have.
    pub fn adopt(self: &Rc<Self>, config: Rc<CoreConfig>) {
        self.cache.records.replace(config.settings.records.clone());
        self.config.replace(config.clone()).upstreams.is_retired.set(true);
        config.upstreams.is_retired.set(false);
        config.snapshot.plugins.start_on_core(&Core::new(self.clone(), 0));
        ring::spawn(ringroad_upstream::keep_warm(config.upstreams.clone()));
    }

    /// Calls the hooks at the start of a client's connection, and sees to those at its close. False if a plugin refuses
    /// the connection. `descriptor` is that of its socket.
    pub async fn open_connection(self: &Rc<Self>, peer: &Peer, descriptor: Option<i32>) -> bool {
        let config = self.config();
        if !config.plugins.wants_connections() {
            return true;
        }
        let connection = Connection::of(peer, None, descriptor);
        let _ = peer.on_close.set(Rc::new(CloseHooks(self.clone(), config.clone(), connection.clone())));
        Box::pin(config.plugins.run_for_connection(Hook::ConnectionStart, &connection, &Core::new(self.clone(), 0)))
            .await
    }
}

impl Drop for CloseHooks {
    fn drop(&mut self) {
        let (core, config, mut connection, busy) =
            (Core::new(self.0.clone(), 0), self.1.clone(), self.2.clone(), self.0.busy.clone());
        connection.descriptor = None;
        ring::spawn(async move {
            config.plugins.run_for_connection(Hook::ConnectionClose, &connection, &core).await;
            drop(busy);
        });
    }
}

impl PluginHost for Proxy {
    fn position(&self) -> (usize, usize) {
        (self.cache.index, self.cache.cache.cores.count())
    }

    fn records(&self) -> Rc<Records> {
        Proxy::records(self)
    }

    #[inline]
    fn telemetry(&self) -> &ringroad_telemetry::Core {
        &self.telemetry
    }

    fn process_telemetry(&self) -> &Arc<Telemetry> {
        &self.process_telemetry
    }

    fn busy(&self) -> Rc<()> {
        self.busy.clone()
    }

    fn volume_of(&self, key: &Key) -> Option<u8> {
        let stripe = ringroad_cache::disks::stripe_of_head(&self.cache, &crate::key::bare(key))?;
        Some(self.cache.cache.store.as_ref()?.stripes()[stripe.index()].volume)
    }

    fn resolve<'a>(&'a self, host: &'a str) -> LocalFuture<'a, Result<Vec<IpAddr>>> {
        Box::pin(async move {
            let config = self.config();
            let addresses =
                config.upstreams.resolver.resolve(host, &config.settings.records, Ipv4Addr::LOCALHOST.into()).await?;
            Ok(Some(addresses.to_vec()).filter(|all| !all.is_empty()).ok_or("the name has no address")?)
        })
    }

    fn fleet_position(&self, txn: &Txn) -> Option<String> {
        fleet::tiers::demand_of(self, txn)
    }

    fn purge_rule_in_fleet<'a>(self: Rc<Self>, txn: &'a Txn) -> LocalFuture<'a, Result<()>> {
        Box::pin(async move {
            fleet::spread::purge_remap_rule(&self, txn)
                .await
                .map_err(|reply| Error::new(reply.cause()).with_status(503))
        })
    }

    fn fetch(self: Rc<Self>, request: SubRequest) -> LocalFuture<'static, Result<(Response, Reader)>> {
        Box::pin(sub_request(self, request))
    }

    fn list_stored(&self, position: u64) -> LocalFuture<'_, Option<StoredPart>> {
        Box::pin(async move {
            let (found, next) = ringroad_cache::list(&self.cache, position).await?;
            let found = found.into_iter().map(|(key, stored)| (key, Response::from_parsed(stored.response.clone())));
            Some((found.collect(), next))
        })
    }
}

fn ask_cache_alone(cx: &Rc<RequestContext>, text: Vec<u8>) -> Progress {
    let mut records = cx.txn.settings.records.as_ref().clone();
    records.http_push_method_enabled = true;
    cx.txn.records.replace(Rc::new(records));
    cx.txn.request_mut().headers_mut().set(Name::CacheControl, "only-if-cached, max-stale");
    cx.txn.key.replace(Key { name_len: text.len(), volumes: 0..0, text });
    serve_with_key(cx)
}

/// A request that a plugin makes takes the same steps as any other.
async fn sub_request(proxy: Rc<Proxy>, asked: SubRequest) -> Result<(Response, Reader)> {
    let SubRequest { mut request, body, client: from, depth, asker, addressee } = asked;
    let (counted, method, config) = (SUB_REQUESTS.with(Rc::clone), request.method_kind(), proxy.config());
    if depth > DEPTH_LIMIT {
        return Err(format!("sub-requests may nest {DEPTH_LIMIT} deep").into());
    } else if Rc::strong_count(&counted) > SUB_REQUEST_LIMIT {
        return Err(
            Error::new(format_args!("a core may have {SUB_REQUEST_LIMIT} sub-requests under way")).with_status(503)
        );
    } else if method == Method::Connect {
        return Err("a sub-request cannot open a tunnel".into());
    }
    // Port 0 would meet the rules that are meant for Unix sockets alone.
    let local = config.upstreams.core.host.listening.first().copied().unwrap_or((from.ip(), 80).into());
    let mut peer = Peer::new(proxy.telemetry.next_id(), from, local, None);
    peer.depth = depth;
    let cx = Rc::new(RequestContext::new(&proxy, config, &Rc::new(peer)));
    let is_framing = |name| matches!(name, Some(Name::Upgrade | Name::ContentLength | Name::TransferEncoding));
    request.headers_mut().retain(|field| !is_framing(field.known));
    cx.txn.route.borrow_mut().asker = asker;
    cx.search.borrow_mut().must_pass = match addressee {
        Addressee::Proxy => asker == Asker::EdgeAhead,
        Addressee::PastCache => true,
        Addressee::Cache(_) => false,
    };
    request.version = Version::Http11;
    let has_body = !body.is_empty() || matches!(method, Method::Post | Method::Put | Method::Push);
    let is_over_tls = request.url.scheme() == Scheme::Https;
    cx.txn.received.set(Received {
        method,
        version: request.version,
        form: if is_over_tls { Form::HttpsUrl } else { Form::HttpUrl },
        framing: if has_body { Framing::Length(body.len() as u64) } else { Framing::None },
        is_over_tls,
        head_bytes: request.fields.iter().map(|(name, value)| name.len() + value.len() + 4).sum(),
        end: request.headers().mark(),
    });
    cx.txn.request.replace(Rc::new(request));
    cx.txn.body.replace(has_body.then(|| body.clone()));
    let (question, answer) = ring::oneshot();
    let reader = Reader::produced_by(async move |writer| {
        let (input, head, _counted) = (Cell::new(Some(body.into())), Cell::new(Some(question)), counted);
        cx.txn.client.replace(Some(Rc::new(PipeClient { input, head, output: Some(writer), ..PipeClient::default() })));
        let progress = match addressee {
            Addressee::Cache(key) => ask_cache_alone(&cx, key),
            Addressee::Proxy | Addressee::PastCache => serve(&cx),
        };
        if let Progress::Wait(rest) = progress {
            ring::timeout(unlimited_if_none(cx.txn.settings.records.http_transaction_active_timeout_in), rest).await;
        }
        // A body that has been finished stays so.
        Err(Error::new("the sub-request's response was cut short").with_status(502))
    });
    Ok((answer.await.ok_or_else(|| Error::new("timeout while waiting for the sub-request").with_status(504))?, reader))
}
