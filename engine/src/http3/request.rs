//! A request's task: it reads the head, answers a plain RAM hit at once, and gives any other to the client machine.

use std::fmt::Display;
use std::future::{pending, poll_fn};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_lite::FutureExt;
use futures_lite::future::poll_once;
use h3::error::{Code, StreamError};
use ringroad_http::{Malformed, Method, Request, Version};
use ringroad_http3::{Outlet, Transport};
use ringroad_ring as ring;
use ringroad_telemetry::Metric;

use super::connection::{Connection, Underway};
use super::head;
use super::stream::{Part, Stream};
use crate::client::{self, Client};
use crate::memory::Admission;
use crate::metrics::Raised;
use crate::multiplexed::{answer, expiry};
use crate::shard::patience;
use crate::transaction::Transaction;

/// How long a request's head may take, once its stream has begun.
const HEAD_PATIENCE: Duration = Duration::from_secs(30);

type Resolver = h3::server::RequestResolver<Transport, Bytes>;

pub async fn serve(underway: Underway, resolver: Resolver) {
    let (connection, shard) = (&*underway.0, &underway.0.shard);
    shard.telemetry.metrics.increment(Metric::Http3Streams);
    let _open = Raised::new(shard, Metric::OpenHttp3Streams);
    let (head, stream, first) = match ring::timeout(HEAD_PATIENCE, begin(connection, resolver)).await {
        Some(Ok(begun)) => begun,
        Some(Err(StreamError::RemoteTerminate { .. })) => return connection.note_broken_request(),
        Some(Err(StreamError::ConnectionError { .. })) => return,
        Some(Err(fault)) => return note_fault(connection, fault),
        None => return note_fault(connection, "its head takes too long"),
    };
    // A request that is cancelled in the packets that brought it costs no fetch.
    if poll_once(poll_fn(|context| stream.outlet.poll_over(context))).await.is_some() {
        return connection.note_broken_request();
    }
    let (mut transaction, is_whole) = (shard.begin(&connection.peer), matches!(first, Some(Part::End(None))));
    let (read, outlet) = (head::read(&mut transaction, &head, is_whole), stream.outlet.clone());
    drop(head);
    stream.adopt(&transaction.records);
    let (stall, limit) = (stream.stall.get(), patience(transaction.records.http_transaction_active_timeout_in));
    let began = ring::now();
    match read {
        Ok(()) if is_whole && client::serve_hit(shard, &mut transaction, |hit| stream.send_hit(hit)).is_some() => {}
        Err(fault) if fault.status() == 400 => {
            outlet.reset(Code::H3_MESSAGE_ERROR);
            note_fault(connection, fault);
        }
        read => Box::pin(transact(connection, stream.into(), &mut transaction, first, read.err())).await,
    }
    shard.spares.give_back(transaction);
    let left = limit.saturating_sub(ring::now() - began);
    if ring::timeout(left, super::stream::room(&outlet, 0, stall)).await.is_none() {
        outlet.reset(Code::H3_REQUEST_CANCELLED);
    }
}

/// Gives the head, and what has followed it.
async fn begin(
    connection: &Connection,
    resolver: Resolver,
) -> Result<(http::Request<()>, Stream, Option<Part>), StreamError> {
    let (head, inner) = resolver.resolve_request().await?;
    let stream = Stream::new(Outlet::of(&connection.link, inner.id()), inner);
    // The end of a request without a body may come in a later packet than its head.
    let expects_end = head.method().is_safe()
        && !head.headers().contains_key("content-length")
        && !head.headers().contains_key("expect");
    let next = poll_fn(|context| stream.poll_part(context));
    let first = if expects_end { Some(next.await) } else { poll_once(next).await }.transpose()?;
    Ok((head, stream, first))
}

/// Answers the request, or says why its head was too large to read.
async fn transact(
    connection: &Connection,
    stream: Rc<Stream>,
    transaction: &mut Transaction,
    first: Option<Part>,
    excess: Option<Malformed>,
) {
    if excess.is_some() {
        transaction.request = Request::default();
        (transaction.request.version, transaction.request.is_over_tls) = (Version::Http2, true);
    }
    let (shard, method, _ending) = (&connection.shard, transaction.request.method, Ending(&stream));
    let declared_bytes = transaction.request.framing.length().filter(|_| method != Method::Connect && excess.is_none());
    if let Err(fault) = stream.begin_upload(declared_bytes, first) {
        return note_fault(connection, fault);
    }
    let limit = patience(transaction.records.http_transaction_active_timeout_in);
    let admission = Admission::ask(shard, transaction.head_bytes);
    let work = answer(shard, transaction, stream.clone(), excess, admission);
    let is_cancelled = async {
        poll_fn(|context| stream.outlet.poll_over(context)).await;
        let is_answered = stream.traffic().is_ended;
        if !is_answered {
            connection.note_broken_request();
        }
        // What has changed the origin must get to invalidate the cache. It ends when it next needs the client.
        if is_answered || !method.is_safe() && method != Method::Connect {
            pending().await
        }
    };
    is_cancelled.or(work).or(expiry(limit, &stream.is_tunnel)).await;
}

fn note_fault(connection: &Connection, fault: impl Display) {
    let (client, fault) = (connection.peer.client, fault.to_string());
    tracing::debug!(target: "http3", client = %client.ip(), "a request from {client} is refused: {}", fault.escape_debug());
    connection.shard.telemetry.metrics.increment(Metric::Http3StreamErrors);
    connection.note_broken_request();
}

/// Leaves the stream in order however its task ends, by a panic too.
struct Ending<'a>(&'a Stream);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.outlet.leave(if self.0.is_tunnel.get() { Code::H3_CONNECT_ERROR } else { Code::H3_INTERNAL_ERROR });
    }
}
