//! The HTTP/1 front end: reads requests from a connection one after another, and gives them to the proxy.

mod connection;

use std::future::pending;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures_lite::FutureExt;
use ringroad_budget::LARGE_HEAD_BYTES;
use ringroad_http::{Form, HeadScanner, Malformed, Method, Version};
use ringroad_net::Transport;
use ringroad_proxy::{CoreConfig, LocalReply, Progress, RequestContext, refuse, serve};
use ringroad_ring::{self as ring, boxed};
use ringroad_txn::{LocalFuture, Peer, Received, Request, Timeouts, Tunnel, Txn, unlimited_if_none};

use self::connection::{Connection, Then};
use crate::core::Frontend;
use crate::pacing::BACKLOG_BYTES;
use crate::permit::{CloseReason, ConnectionPermit};

/// How long, and how much, is read from a client after the last reply, so that the close does not destroy it.
const LINGER: Duration = Duration::from_secs(2);
const LINGER_LIMIT_BYTES: usize = 16 << 20;
/// The bounds for an upload that is dropped after the origin's answer.
const UPLOAD_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_DISCARD: Duration = Duration::from_secs(900);
/// A large head that has not ended is charged for all that it may come to, up to this.
const LARGEST_CHARGE_BYTES: usize = 1 << 20;
/// Of empty lines before a request. Each starts the idle timeout anew.
const BLANK_LIMIT_BYTES: usize = 64;

/// `input` is what has been read from the connection already.
pub async fn serve_connection(
    frontend: Rc<Frontend>,
    stream: Transport,
    peer: Peer,
    mut input: BytesMut,
    permit: ConnectionPermit,
) {
    if !frontend.proxy.open_connection(&peer, Some(stream.socket().descriptor())).await {
        return permit.ends_by(CloseReason::Denied);
    }
    let (connection, peer) = (Rc::new(Connection::new(frontend.clone(), stream)), Rc::new(peer));
    let mut idle_timeout = frontend.records().idle_timeout(frontend.records().http_accept_no_activity_timeout);
    let mut blank_bytes = 0;
    let (then, reason) = loop {
        if input.is_empty() {
            match connection.stream.receive(&mut input, idle_timeout).await {
                Ok(1..) => {}
                Ok(0) => break (Then::Close, CloseReason::ByClient),
                Err(error) if error.kind() == io::ErrorKind::TimedOut => break (Then::Close, CloseReason::Idle),
                Err(_) => break (Then::Close, CloseReason::Error),
            }
        }
        let cx = frontend.begin(&peer);
        let parsed = cx.txn.read_request(|request, limits| request.parse(&input, limits));
        let is_blank = parsed == Ok(None) && input.iter().all(|byte| b"\r\n".contains(byte));
        blank_bytes = if is_blank { blank_bytes + input.len() } else { 0 };
        let then = match parsed {
            Ok(Some(len)) => match begin(&cx, &connection, &mut input, len) {
                Progress::Done => connection.finish(&mut input),
                Progress::Wait(rest) => boxed(|| finish(&cx, &connection, &mut input, rest)).await,
            },
            // RFC 9112 section 2.2: an empty line between requests is ignored.
            _ if is_blank => {
                input.clear();
                if blank_bytes > BLANK_LIMIT_BYTES { Then::Close } else { Then::NextRequest }
            }
            parsed => boxed(|| serve_late(&frontend, &cx, &connection, &mut input, parsed.err())).await,
        };
        idle_timeout =
            cx.txn.records.borrow().idle_timeout(cx.txn.records.borrow().http_keep_alive_no_activity_timeout_in);
        let active_timeout = active_timeout_of(&cx.txn);
        frontend.end(cx);
        if then != Then::NextRequest {
            break (
                then,
                if matches!(then, Then::Drop | Then::Reset) { CloseReason::Cut } else { CloseReason::NotKeptAlive },
            );
        }
        let stream = &connection.stream;
        if stream.queued() > BACKLOG_BYTES && stream.drain(BACKLOG_BYTES, active_timeout).await.is_err() {
            break (Then::Drop, CloseReason::Cut);
        }
    };
    frontend.leave(&peer);
    permit.ends_by(reason);
    Box::pin(close(&frontend, &connection, input, then)).await;
}

/// Where a connection goes that is not read as HTTP.
pub struct BlindTarget {
    pub settings: Rc<CoreConfig>,
    /// `host:port`.
    pub target: String,
    /// The position of the rule in `sni.yaml` that gave the target. Without one, remap rules translate it.
    pub rule: Option<usize>,
}

impl BlindTarget {
    pub fn to_own_address(settings: Rc<CoreConfig>, peer: &Peer) -> Self {
        Self { settings, target: peer.original_ends().1.to_string(), rule: None }
    }
}

/// The connection is served as if it had asked for a tunnel.
pub async fn tunnel_blindly(
    frontend: Rc<Frontend>,
    to: BlindTarget,
    stream: Transport,
    peer: Peer,
    mut input: BytesMut,
    permit: ConnectionPermit,
) {
    if !frontend.proxy.open_connection(&peer, Some(stream.socket().descriptor())).await {
        return permit.ends_by(CloseReason::Denied);
    }
    let connection = Rc::new(Connection::new(frontend.clone(), stream));
    let cx = Rc::new(RequestContext::new(&frontend.proxy, to.settings, &Rc::new(peer)));
    permit.ends_by(CloseReason::Tunnel);
    if make_blind(&cx.txn, &to.target) {
        cx.txn.route.borrow_mut().sni_rule = to.rule;
        let then = match begin(&cx, &connection, &mut input, 0) {
            Progress::Done => connection.finish(&mut input),
            Progress::Wait(rest) => finish(&cx, &connection, &mut input, rest).await,
        };
        close(&frontend, &connection, input, then).await;
    }
}

/// Makes the transaction a blind tunnel to `target`, which is `host:port`. Rules and logs see it as a CONNECT.
fn make_blind(txn: &Txn, target: &str) -> bool {
    let Ok(mut request) =
        ringroad_txn::Url::parse(format!("http://{target}/")).and_then(|url| Request::new("CONNECT", url))
    else {
        return false;
    };
    request.version = Version::Http10;
    let (version, is_over_tls) = (request.version, txn.peer.tls.is_some());
    txn.received.set(Received {
        method: Method::Connect,
        form: Form::Authority,
        version,
        is_over_tls,
        ..Received::default()
    });
    txn.request.replace(Rc::new(request));
    txn.tunnel.set(Some(Tunnel::Blind));
    true
}

/// Applies `tr-pass` to a connection whose first bytes are not HTTP.
fn passes_through(txn: &Txn) -> bool {
    let port = txn.peer.port.as_ref().filter(|port| port.passage.passes_other_protocols);
    let target = port.and_then(|port| port.target).filter(|_| txn.stream.get() == 1 && txn.peer.tls.is_none());
    target.is_some_and(|target| make_blind(txn, &target.to_string()))
}

/// Serves the request whose head is the first `len` bytes of `input`, as far as that goes without waiting.
#[inline]
fn begin(cx: &Rc<RequestContext>, connection: &Rc<Connection>, input: &mut BytesMut, len: usize) -> Progress {
    input.advance(len);
    connection.begin(&cx.txn, input);
    cx.txn.client.replace(Some(connection.clone()));
    serve(cx)
}

/// Waits for the `rest` of a request, within its active timeout and for as long as its client stays.
async fn finish(
    cx: &RequestContext,
    connection: &Connection,
    input: &mut BytesMut,
    rest: LocalFuture<'static, ()>,
) -> Then {
    let is_watched = !cx.txn.settings.records.http_allow_half_open && !connection.has_body();
    let leaves = async { if is_watched { connection.stream.ended_by_peer().await } else { pending().await } };
    let work = async {
        rest.or(leaves).await;
        connection.finish(input)
    };
    let times_out = async {
        connection.stream.socket().alarm(active_timeout_of(&cx.txn).saturating_sub(ring::now() - cx.txn.began)).await;
        // A tunnel keeps its own time.
        if connection.is_tunnel() { pending().await } else { Then::Drop }
    };
    work.or(times_out).await
}

/// Serves a request whose head has not all arrived, or has this `fault`.
async fn serve_late(
    frontend: &Frontend,
    cx: &Rc<RequestContext>,
    connection: &Rc<Connection>,
    input: &mut BytesMut,
    fault: Option<Malformed>,
) -> Then {
    let _busy = frontend.proxy.busy.clone();
    let head = match fault {
        Some(fault) => Some(Err(fault.into())),
        None => {
            ring::timeout(active_timeout_of(&cx.txn), await_head(frontend, &cx.txn, &connection.stream, input)).await
        }
    };
    let progress = match head {
        None => return Then::Drop,
        Some(Ok(None)) => return Then::Close,
        Some(Ok(Some(len))) => begin(cx, connection, input, len),
        Some(Err(_)) if passes_through(&cx.txn) => begin(cx, connection, input, 0),
        Some(Err(reply)) => {
            connection.begin_unreadable();
            cx.txn.client.replace(Some(connection.clone()));
            refuse(cx, reply)
        }
    };
    match progress {
        Progress::Done => connection.finish(input),
        Progress::Wait(rest) => finish(cx, connection, input, rest).await,
    }
}

/// The head's length, or `None` if the client has left.
async fn await_head(
    frontend: &Frontend,
    txn: &Txn,
    stream: &Transport,
    input: &mut BytesMut,
) -> Result<Option<usize>, LocalReply> {
    let (limits, mut scanner, mut permit) = (txn.request_limits(), HeadScanner::default(), None);
    loop {
        if input.len() > LARGE_HEAD_BYTES && permit.is_none() {
            let charged = frontend.proxy.budget.admit(limits.head_bytes.min(LARGEST_CHARGE_BYTES) / 2);
            permit = Some(charged.ok_or_else(LocalReply::short_of_memory)?);
        }
        match stream.receive(input, txn.settings.records.client_idle_timeout()).await {
            Ok(0) => return Err(Malformed::Truncated.into()),
            Ok(_) => {}
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                return Err(LocalReply::new(408, "timeout while waiting for the request"));
            }
            Err(_) => return Ok(None),
        }
        if scanner.worth_parsing(input, &limits)
            && let Some(len) = txn.read_request(|request, limits| request.parse(input, limits))?
        {
            return Ok(Some(len));
        }
    }
}

#[inline]
fn active_timeout_of(txn: &Txn) -> Duration {
    unlimited_if_none(txn.records.borrow().http_transaction_active_timeout_in)
}

async fn close(frontend: &Frontend, connection: &Connection, mut input: BytesMut, then: Then) {
    let stream = &connection.stream;
    let active_timeout = unlimited_if_none(frontend.records().http_transaction_active_timeout_in);
    if !matches!(then, Then::Drop | Then::Reset) {
        stream.announce_end();
        stream.socket().prepare_to_end();
    }
    let drained = async { then != Then::Drop && stream.drain(0, active_timeout).await.is_ok() };
    let make_way = async {
        if then == Then::Discard {
            discard(stream, &mut input, usize::MAX, UPLOAD_PAUSE).await;
        }
        pending().await
    };
    let is_drained = drained.or(make_way).await;
    if !is_drained || then == Then::Reset {
        let _ = stream.reset_on_close();
        return;
    }
    connection.allow_orderly_close();
    if stream.socket().shut_down_output().is_ok() && (matches!(then, Then::Linger | Then::Discard) || !input.is_empty())
    {
        match then {
            Then::Discard => {
                let limit = active_timeout.min(LONGEST_DISCARD);
                ring::timeout(limit, discard(stream, &mut input, usize::MAX, UPLOAD_PAUSE)).await
            }
            _ => ring::timeout(LINGER, discard(stream, &mut input, LINGER_LIMIT_BYTES, LINGER)).await,
        };
    }
}

/// Closing with unread input would reset the connection, and the client could lose its response.
async fn discard(stream: &Transport, input: &mut BytesMut, most_bytes: usize, pause: Duration) {
    let mut discarded_bytes = 0;
    while discarded_bytes < most_bytes
        && let Ok(len @ 1..) = stream.receive(input, pause).await
    {
        discarded_bytes += len;
        input.clear();
    }
}
