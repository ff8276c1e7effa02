//! A request's task: it reads the head, and gives the request to the proxy.

use std::fmt::Display;
use std::future::{pending, poll_fn};
use std::rc::Rc;
use std::time::Duration;

use futures_lite::FutureExt;
use futures_lite::future::poll_once;
use ringroad_http::{Malformed, Method};
use ringroad_http3::{Code, FieldList, Part, ReceiveSide, StreamError};
use ringroad_proxy::{self as proxy, Progress, RequestContext};
use ringroad_ring as ring;
use ringroad_telemetry::Metric;
use ringroad_txn::{Client, unlimited_if_none};

use super::connection::{Connection, Underway};
use super::head;
use super::stream::Stream;
use crate::multiplexed::may_be_dropped;
use crate::pacing::active_timeout;

/// How long a request's head may take, once its stream has begun.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);

pub async fn serve(underway: Underway, mut input: ReceiveSide) {
    let (connection, frontend) = (&*underway.0, &underway.0.frontend);
    frontend.metrics().increment(Metric::Http3Streams);
    let _open = frontend.metrics().raise(Metric::OpenHttp3Streams);
    let (head, first) = match ring::timeout(HEAD_TIMEOUT, begin(&mut input)).await {
        Some(Ok(begun)) => begun,
        Some(Err(StreamError::Reset(_))) => return connection.note_broken_request(),
        Some(Err(StreamError::Closed)) => return,
        Some(Err(fault)) => return note_fault(connection, fault),
        None => return note_fault(connection, "timeout while waiting for its head"),
    };
    let stream = Stream::new(input);
    // A request that is cancelled in the packets that brought it costs no fetch.
    if poll_once(poll_fn(|context| stream.send_side.poll_over(context))).await.is_some() {
        return connection.note_broken_request();
    }
    let (cx, is_whole) = (frontend.begin(&connection.peer), matches!(first, Some(Part::End(None))));
    let (read, send_side) = (head::read(&cx.txn, head.as_ref(), is_whole), stream.send_side.clone());
    drop(head);
    stream.adopt(&cx.txn.records());
    let (stall, limit) = (stream.stall.get(), unlimited_if_none(cx.txn.records().http_transaction_active_timeout_in));
    let began = ring::now();
    match read {
        Err(fault) if fault.status() == 400 => {
            send_side.reset(Code::MessageError);
            note_fault(connection, fault);
        }
        read => transact(connection, stream.into(), &cx, (first, limit), read.err()).await,
    }
    frontend.end(cx);
    let left = limit.saturating_sub(ring::now() - began);
    if ring::timeout(left, super::stream::room(&send_side, 0, stall)).await.is_none() {
        send_side.reset(Code::RequestCancelled);
    }
}

/// Gives the head unless it is too large, and what has followed it.
async fn begin(input: &mut ReceiveSide) -> Result<(Option<FieldList>, Option<Part>), StreamError> {
    let head = match input.head().await {
        Err(StreamError::FieldsTooLarge) => return Ok((None, None)),
        head => head?,
    };
    let next = poll_fn(|context| input.poll_part(context));
    let first = if head::expects_end(&head) { Some(next.await) } else { poll_once(next).await }.transpose()?;
    Ok((Some(head), first))
}

/// Answers the request, or says why its head was too large to read.
async fn transact(
    connection: &Connection,
    stream: Rc<Stream>,
    cx: &Rc<RequestContext>,
    (first, limit): (Option<Part>, Duration),
    too_large: Option<Malformed>,
) {
    let (method, _ending) = (cx.txn.received.get().method, Ending(&stream));
    let declared_bytes =
        cx.txn.received.get().framing.length().filter(|_| method != Method::Connect && too_large.is_none());
    if let Err(fault) = stream.begin_upload(declared_bytes, first) {
        return note_fault(connection, fault);
    }
    cx.txn.client.replace(Some(stream.clone()));
    let progress = too_large.map_or_else(|| proxy::serve(cx), |fault| proxy::refuse(cx, fault.into()));
    let Progress::Wait(rest) = progress else { return };
    let is_cancelled = async {
        poll_fn(|context| stream.send_side.poll_over(context)).await;
        let is_answered = stream.traffic().is_ended;
        if !is_answered {
            connection.note_broken_request();
        }
        if is_answered || !may_be_dropped(&cx.txn) && cx.txn.log.reply.get().is_none() {
            pending().await
        }
    };
    is_cancelled.or(rest).or(active_timeout(limit, &stream.is_tunnel)).await;
}

fn note_fault(connection: &Connection, fault: impl Display) {
    let (client, fault) = (connection.peer.client, fault.to_string());
    tracing::debug!(target: "http3", client = %client.ip(), "a request from {client} is refused: {}", fault.escape_debug());
    connection.frontend.metrics().increment(Metric::Http3StreamErrors);
    connection.note_broken_request();
}

/// Leaves the stream in order however its task ends, by a panic too.
struct Ending<'a>(&'a Stream);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.send_side.leave(if self.0.is_tunnel.get() { Code::ConnectError } else { Code::InternalError });
    }
}
