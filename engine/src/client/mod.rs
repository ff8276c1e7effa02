//! The client machine, the same for every protocol: admit, route, look up, deliver.

mod admit;
mod decorate;
mod deliver;
mod forward;
mod forwarded;
mod hit;
mod intercepted;
mod look_up;
mod names;
mod operator;
mod outcome;
mod pages;
mod purge;
mod push;
mod reader;
mod refusal;
mod remap;
mod route;
mod select;
mod spelling;
mod tunnel;
mod upload;
pub mod via;
mod wait;

use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use ringroad_http::{Method, Response, Trailers};
pub use ringroad_plugins::host::LocalFuture;
use ringroad_ring::boxed;
use ringroad_telemetry::Metric;

pub use self::admit::check_method;
pub use self::deliver::{Payload, Reply, deliver, dress, send_payload};
pub use self::hit::{Hit, serve_hit};
pub use self::look_up::reason_to_pass;
pub use self::names::{client_url, names_of};
pub use self::operator::route_for_operator;
pub use self::outcome::{Course, Outcome};
pub use self::purge::purge_under;
pub use self::refusal::Refusal;
pub use self::route::{Route, remap_query, rule_for};
pub use self::spelling::{respelt, rules_passed_by};
pub use self::wait::{failure_limit, waiting_patience};
use crate::account::{Account, Traffic};
use crate::fetch::{self, ClientFault};
use crate::memory::{Admission, Pressure};
use crate::plugins;
use crate::shard::Shard;
use crate::transaction::Transaction;

/// A protocol's side of one transaction. Sending only queues.
pub trait Client {
    fn send_interim(&self, transaction: &Transaction, response: &Response);

    /// `len` is the body's, if it is known; for HEAD, that which it would have. After a head that opens a tunnel,
    /// both bodies are all that either side sends.
    fn send_head(&self, shard: &Shard, transaction: &Transaction, response: &Response, len: Option<u64>);

    fn send_body(&self, bytes: &Bytes);

    /// Waits until the client can take more. Fails if it has left.
    fn room(&self) -> LocalFuture<'_, io::Result<()>>;

    /// The same, until little or nothing is queued for it.
    fn flushed(&self) -> LocalFuture<'_, io::Result<()>> {
        self.room()
    }

    /// Ends this direction of a tunnel, and leaves the other open.
    fn stop_sending(&self) -> LocalFuture<'_, io::Result<()>>;

    /// A reply that is never ended must look cut short to the client.
    fn end(&self);

    /// The next block of the request's body.
    fn receive_body(&self, patience: Duration) -> LocalFuture<'_, Result<Option<Bytes>, ClientFault>>;

    /// Lends the connection's socket, if there is one.
    fn with_socket(&self, _: &mut dyn FnMut(&ringroad_ring::Socket)) {}

    /// Follows the reply's whole body. A protocol need not pass trailers on, in either direction.
    fn send_trailers(&self, _: &Trailers) {}

    /// Those of the request, once its body has been received.
    fn take_trailers(&self) -> Option<Trailers> {
        None
    }

    /// What has passed so far.
    fn traffic(&self) -> Traffic {
        Traffic { is_ended: true, ..Traffic::default() }
    }
}

/// A routed transaction on its core.
#[derive(Clone, Copy)]
pub struct Visit<'a> {
    pub shard: &'a Rc<Shard>,
    pub transaction: &'a Transaction,
    /// Absent when the cache fetches for itself.
    pub client: Option<&'a Rc<dyn Client>>,
}

/// Without an `admission`, the request is refused for lack of memory.
pub async fn respond(
    shard: &Rc<Shard>,
    transaction: &mut Transaction,
    client: &Rc<dyn Client>,
    admission: Option<Admission>,
) {
    let account = Account::open(shard, &**client, transaction);
    let transaction = &mut *account.transaction;
    let counted =
        transaction.settings.records.net_max_requests_in.map(|limit| shard.node.requests.add_below(Some(limit)));
    let prepared = match counted {
        Some(None) => {
            shard.telemetry.metrics.increment(Metric::ThrottledRequests);
            Err(Refusal::new(503, "too many requests are in progress").page("congestion#retryAfter"))
        }
        _ if admission.is_none() || shard.node.memory.is_at_least(Pressure::Shedding) => {
            shard.telemetry.metrics.increment(Metric::ThrottledRequests);
            Err(Refusal::short_of_memory())
        }
        _ => prepare(shard, transaction, client).await,
    };
    // A request that went no further than being admitted still shows plugins its reply.
    let is_plugged = if matches!(prepared, Ok(None)) {
        transaction.plugged.is_some()
    } else {
        plugins::attach(shard, transaction, client)
    };
    let visit = Visit { shard, transaction, client: Some(client) };
    let reply = match prepared {
        Err(refusal) => Err(refusal),
        Ok(Some(reply)) => Ok(*reply),
        Ok(None) => answer(visit, client).await,
    };
    if is_plugged {
        return boxed(|| plugins::deliver(visit, client, reply)).await;
    }
    deliver(visit, client, reply.unwrap_or_else(|refusal| refusal.reply(shard, transaction))).await;
}

/// Answers a request that could not be read.
pub async fn refuse(shard: &Rc<Shard>, transaction: &mut Transaction, client: &Rc<dyn Client>, refusal: Refusal) {
    let account = Account::open(shard, &**client, transaction);
    let transaction = &*account.transaction;
    deliver(Visit { shard, transaction, client: Some(client) }, client, refusal.reply(shard, transaction)).await;
}

/// Gives a reply if the request is for the proxy itself.
async fn prepare(
    shard: &Rc<Shard>,
    transaction: &mut Transaction,
    client: &Rc<dyn Client>,
) -> Result<Option<Box<Reply>>, Refusal> {
    let settings = transaction.settings.clone();
    let config = &settings.config;
    let meant = transaction.peer.target().map(|target| (target, intercepted::name_host(transaction, target)));
    // `serve_hit` may have admitted and routed the very same request.
    if !transaction.route.is_set() || meant.is_some() || transaction.request.fields.has_connection_options() {
        transaction.purges_for_outsider = forwarded::purges_for_outsider(transaction);
        // The origin will not see these, so they must not select a variant.
        transaction.request.fields.remove_connection_options();
        transaction.tunnel = transaction.tunnel.or(admit::tunnel_asked_for(&transaction.request));
        admit::admit(shard, transaction)?;
        if let Some(reply) = admit::own_reply(shard, transaction)? {
            return Ok(Some(Box::new(reply)));
        }
        if settings.plugins.concerns(&transaction.request) {
            spelling::respell_for_plugins(transaction)?;
        }
        if !plugins::attach(shard, transaction, client) || !boxed(|| plugins::before_remap(transaction)).await? {
            remap::remap(transaction)?;
        }
    }
    if transaction.plugged.is_some() || transaction.route.plugins.is_some() {
        boxed(|| plugins::after_remap(shard, transaction, client)).await?;
    }
    admit::check_body(transaction)?;
    if let Some((target, host)) = meant {
        Box::pin(intercepted::choose_target(transaction, target, &host)).await;
    }
    let destination =
        match remap::needs_destination(config, &transaction.records) && !transaction.plugged.has_intercept() {
            true if transaction.route.target.is_some() => transaction.route.target.map(|target| target.address.ip()),
            true => match Box::pin(fetch::resolve(transaction, transaction.route.host())).await {
                Err(failure) if !transaction.records.http_doc_in_cache_skip_dns => return Err(failure.into()),
                addresses => addresses.ok().map(|addresses| addresses[0]),
            },
            false => None,
        };
    remap::apply_rules(transaction, destination);
    fetch::check_for_parent(transaction)?;
    admit::check_ranges(transaction)?;
    if upload::is_read_ahead(config, transaction) {
        Box::pin(upload::read_ahead(transaction, &**client)).await?;
    }
    if transaction.plugged.is_some() {
        plugins::settle(transaction);
    }
    Ok(None)
}

async fn answer(visit: Visit<'_>, client: &Rc<dyn Client>) -> Result<Reply, Refusal> {
    let (request, records) = (&visit.transaction.request, &visit.transaction.records);
    let wants_body = request.method == Method::Push || records.http_send_100_continue_response;
    if wants_body && request.expects_continue() && !visit.transaction.is_replayable() {
        client.send_interim(visit.transaction, &Response::new(100));
    }
    if let Some(kind) = visit.transaction.tunnel {
        return Box::pin(tunnel::open(visit, kind)).await;
    }
    match request.method {
        _ if visit.transaction.plugged.is_intercepted() => Box::pin(forward::intercepted(visit)).await,
        Method::Purge => Box::pin(purge::purge(visit)).await,
        Method::Push => Box::pin(push::push(visit, client)).await,
        _ => look_up::look_up(visit).await,
    }
}
