//! The HTTP/1 edge: reads requests from a connection one after another, and gives them to the client machine.

mod connection;

use std::future::pending;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures_lite::FutureExt;
use ringroad_config::Records;
use ringroad_http::{HeadScanner, Limits, Malformed, Method, Name, Request};
use ringroad_net::Transport;
use ringroad_ring::{self as ring, boxed};

pub use self::connection::water_marks;
use self::connection::{BACKLOG_BYTES, Connection, Then};
use crate::accept::Seat;
use crate::client::{self, Client, Refusal};
use crate::memory::{Admission, LARGE_HEAD_BYTES};
use crate::peer::Peer;
use crate::settings::Settings;
use crate::shard::{Shard, patience};
use crate::transaction::{Transaction, Tunnel};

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
pub async fn converse(shard: Rc<Shard>, stream: Transport, peer: Peer, mut input: BytesMut, seat: Seat) {
    let silence = |record: Option<Duration>| patience(record.or(shard.records().net_default_inactivity_timeout));
    stream.set_send_patience(silence(shard.records().http_transaction_no_activity_timeout_in));
    let (connection, peer) = (Rc::new(Connection::new(stream)), Rc::new(peer));
    let mut idle_patience = silence(shard.records().http_accept_no_activity_timeout);
    let mut blank_bytes = 0;
    let (then, reason) = loop {
        if input.is_empty() {
            match connection.stream.receive(&mut input, idle_patience).await {
                Ok(1..) => {}
                Ok(0) => break (Then::Close, "by_client"),
                Err(error) if error.kind() == io::ErrorKind::TimedOut => break (Then::Close, "idle"),
                Err(_) => break (Then::Close, "error"),
            }
        }
        let mut transaction = shard.begin(&peer);
        let parsed = transaction.request.parse(&input, &limits(&transaction.records));
        let hit = parsed.ok().flatten().and_then(|len| {
            transaction.head_bytes = len;
            client::serve_hit(&shard, &mut transaction, |hit| connection.send_hit(&shard, hit))?;
            input.advance(len);
            Some(connection.then())
        });
        let is_blank = parsed == Ok(None) && input.iter().all(|byte| b"\r\n".contains(byte));
        blank_bytes = if is_blank { blank_bytes + input.len() } else { 0 };
        let then = match hit {
            Some(then) => then,
            // RFC 9112 section 2.2: an empty line between requests is ignored.
            None if is_blank => {
                input.clear();
                if blank_bytes > BLANK_LIMIT_BYTES { Then::Close } else { Then::NextRequest }
            }
            None => boxed(|| transact(&shard, &connection, &mut input, &mut transaction, parsed)).await,
        };
        idle_patience = transaction.silence(transaction.records.http_keep_alive_no_activity_timeout_in);
        let active_patience = patience(transaction.records.http_transaction_active_timeout_in);
        shard.spares.give_back(transaction);
        if then != Then::NextRequest {
            break (then, if matches!(then, Then::Drop | Then::Reset) { "cut" } else { "not_kept_alive" });
        }
        let stream = &connection.stream;
        if stream.queued() > BACKLOG_BYTES && stream.drain(BACKLOG_BYTES, active_patience).await.is_err() {
            break (Then::Drop, "cut");
        }
    };
    peer.leave();
    seat.ends_by(reason);
    Box::pin(close(&shard, &connection, input, then)).await;
}

/// Where a connection goes that is not read as HTTP.
pub struct Blind {
    pub settings: Rc<Settings>,
    /// `host:port`.
    pub target: String,
    /// The position of the rule in `sni.yaml` that gave the target. Without one, remap rules translate it.
    pub rule: Option<usize>,
}

impl Blind {
    pub fn to_own_address(settings: Rc<Settings>, peer: &Peer) -> Self {
        Self { settings, target: peer.original_ends().1.to_string(), rule: None }
    }
}

/// The connection is served as if it had asked for a tunnel.
pub async fn tunnel_blindly(
    shard: Rc<Shard>,
    to: Blind,
    stream: Transport,
    peer: Peer,
    mut input: BytesMut,
    seat: Seat,
) {
    let (connection, mut transaction) =
        (Rc::new(Connection::new(stream)), shard.spares.take(&to.settings, &Rc::new(peer), shard.telemetry.next_id()));
    seat.ends_by("tunnel");
    if ask_for_tunnel(&mut transaction, &to.target) {
        transaction.sni_rule = to.rule;
        let then = transact(&shard, &connection, &mut input, &mut transaction, Ok(Some(0))).await;
        close(&shard, &connection, input, then).await;
    }
}

fn ask_for_tunnel(transaction: &mut Transaction, target: &str) -> bool {
    let head = format!("CONNECT {target} HTTP/1.0\r\n\r\n");
    let is_sound = transaction.request.parse(head.as_bytes(), &Limits::default()).is_ok();
    transaction.tunnel = is_sound.then_some(Tunnel::Blind);
    is_sound
}

/// Applies `tr-pass` to a connection whose first bytes are not HTTP.
fn passes_through(transaction: &mut Transaction) -> bool {
    let way = transaction.peer.way.as_ref().filter(|way| way.passage.passes_other_protocols);
    let target = way.and_then(|way| way.target).filter(|_| transaction.stream == 1 && transaction.peer.tls.is_none());
    target.is_some_and(|target| ask_for_tunnel(transaction, &target.to_string()))
}

#[inline]
pub fn limits(records: &Records) -> Limits {
    Limits {
        line_bytes: records.http_request_line_max_size,
        field_bytes: records.http_header_field_max_size,
        head_bytes: records.http_request_header_max_size,
    }
}

/// Any request but a plain RAM hit. `parsed` is what became of the first try at its head.
async fn transact(
    shard: &Rc<Shard>,
    connection: &Rc<Connection>,
    input: &mut BytesMut,
    transaction: &mut Transaction,
    parsed: Result<Option<usize>, Malformed>,
) -> Then {
    let records = transaction.records.clone();
    let (_busy, client): (_, Rc<dyn Client>) = (shard.busy.clone(), connection.clone());
    let work = pin!(async {
        let head = match parsed {
            Ok(None) => await_head(shard, &records, &connection.stream, input, &mut transaction.request).await,
            parsed => parsed.map_err(Refusal::from),
        };
        match head.or_else(|refusal| if passes_through(transaction) { Ok(Some(0)) } else { Err(refusal) }) {
            Ok(None) => return Then::Close,
            Ok(Some(len)) => {
                input.advance(len);
                transaction.head_bytes = len;
                connection.begin(transaction.request.framing, std::mem::take(input));
                // Whoever else reads from the client finds its end by itself.
                let is_read = !transaction.request.framing.is_empty()
                    || transaction.request.method == Method::Connect
                    || transaction.request.fields.has(Name::Upgrade);
                let is_watched = !transaction.records.http_allow_half_open && !is_read;
                let leaves =
                    async { if is_watched { connection.stream.ended_by_peer().await } else { pending().await } };
                pin!(client::respond(shard, transaction, &client, Admission::ask(shard, len))).or(leaves).await;
            }
            Err(refusal) => {
                transaction.request = Request::default();
                connection.begin_unreadable();
                Box::pin(client::refuse(shard, transaction, &client, refusal)).await;
            }
        }
        connection.finish(input)
    });
    let expiry = async {
        connection.stream.socket().alarm(patience(records.http_transaction_active_timeout_in)).await;
        // A tunnel keeps its own time.
        if connection.is_tunnel() { pending().await } else { Then::Drop }
    };
    work.or(expiry).await
}

/// The head's length, or `None` if the client has left.
async fn await_head(
    shard: &Shard,
    records: &Records,
    stream: &Transport,
    input: &mut BytesMut,
    request: &mut Request,
) -> Result<Option<usize>, Refusal> {
    let (limits, mut scanner, mut admission) = (limits(records), HeadScanner::default(), None);
    loop {
        if input.len() > LARGE_HEAD_BYTES && admission.is_none() {
            admission = Some(
                Admission::ask(shard, limits.head_bytes.min(LARGEST_CHARGE_BYTES) / 2)
                    .ok_or_else(Refusal::short_of_memory)?,
            );
        }
        match stream
            .receive(
                input,
                patience(records.http_transaction_no_activity_timeout_in.or(records.net_default_inactivity_timeout)),
            )
            .await
        {
            Ok(0) => return Err(Malformed::Truncated.into()),
            Ok(_) => {}
            Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                return Err(Refusal::new(408, "the request did not arrive in time"));
            }
            Err(_) => return Ok(None),
        }
        if scanner.worth_parsing(input, &limits)
            && let Some(len) = request.parse(input, &limits)?
        {
            return Ok(Some(len));
        }
    }
}

async fn close(shard: &Shard, connection: &Connection, mut input: BytesMut, then: Then) {
    let stream = &connection.stream;
    let active_patience = patience(shard.records().http_transaction_active_timeout_in);
    if !matches!(then, Then::Drop | Then::Reset) {
        stream.announce_end();
    }
    let drained = async { then != Then::Drop && stream.drain(0, active_patience).await.is_ok() };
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
    if (matches!(then, Then::Linger | Then::Discard) || !input.is_empty()) && stream.socket().shut_down_output().is_ok()
    {
        match then {
            Then::Discard => {
                let limit = active_patience.min(LONGEST_DISCARD);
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
