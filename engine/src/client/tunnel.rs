//! CONNECT, blind ports and WebSocket: once the head is through, bytes pass both ways unread.

use std::cell::Cell;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use futures_lite::FutureExt;
use futures_lite::future::try_zip;
use ringroad_http::Name;
use ringroad_ring as ring;
use ringroad_telemetry::Metric;

use super::deliver::{Payload, Reply, await_room};
use super::forward::as_it_came;
use super::outcome::{Course, Outcome};
use super::{Client, Refusal, Visit, remap};
use crate::fetch::{Failure, Link, OriginBody, Purpose, exchange};
use crate::memory;
use crate::metrics::Raised;
use crate::node::Counted;
use crate::plugins::Body;
use crate::shard::{Shard, patience};
use crate::transaction::Tunnel;

const BACKLOG_BYTES: usize = 128 << 10;

pub struct Opened {
    body: Box<OriginBody>,
    _counted: Option<Counted>,
}

pub async fn open(visit: Visit<'_>, kind: Tunnel) -> Result<Reply, Refusal> {
    let (transaction, records, outcome) = (visit.transaction, &visit.transaction.records, Outcome::of(Course::Method));
    let is_port_chosen = kind == Tunnel::Connect
        || transaction.peer.awaits_socks_answer().is_some()
        || transaction.sni_route().is_some_and(|route| !route.states_port());
    if is_port_chosen && !records.http_connect_ports.contains(transaction.route.port()) {
        return Err(Refusal::new(403, "tunnels may not go to this port").page("access#connect_forbidden"));
    }
    let count = || visit.shard.node.websockets.add_below(records.http_websocket_max_number_of_connections);
    let counted =
        (kind == Tunnel::WebSocket).then(|| count().ok_or_else(|| Refusal::new(503, "too many WebSockets are open")));
    let counted = counted.transpose()?;
    let mut answer = exchange(visit, Purpose::Relay).await.map_err(|failure| Refusal::from(failure).after(outcome))?;
    if !transaction.opens_tunnel(&answer.response) {
        if kind == Tunnel::WebSocket && answer.response.status < 400 {
            remap::check_page(transaction)?;
        }
        return Ok(as_it_came(answer, outcome));
    }
    if kind == Tunnel::WebSocket {
        answer.response.fields.set(Name::Connection, "Upgrade");
        answer.response.fields.set(Name::Upgrade, "websocket");
    }
    let Body::Origin(body) = answer.body else { return Err(Failure::Plugin.into()) };
    let body = Payload::Tunnel(Box::new(Opened { body, _counted: counted }));
    Ok(Reply { response: answer.response, len: None, body, age: None, outcome: Outcome::default() })
}

/// Returns whether both sides ended in good order.
pub async fn run(visit: Visit<'_>, client: &dyn Client, opened: Opened) -> Option<()> {
    let Visit { shard, transaction, .. } = visit;
    let _open =
        Raised::new(shard, if transaction.is_websocket() { Metric::OpenWebSockets } else { Metric::OpenTunnels });
    shard.telemetry.metrics.increment(Metric::Tunnels);
    let (records, (link, input)) = (&transaction.records, opened.body.into_parts());
    let (silence, lifetime) = match transaction.is_websocket() {
        true => (records.websocket_no_activity_timeout, records.websocket_active_timeout),
        false => (records.http_transaction_no_activity_timeout_in, records.http_transaction_active_timeout_in),
    };
    let (silence, last_activity) = (transaction.silence(silence), Cell::new(ring::now()));
    link.stream.set_send_patience(silence);
    let upwards = pass_up(client, &link, &last_activity, records.http_allow_half_open);
    let both = async { try_zip(upwards, pass_down(shard, client, &link, input, &last_activity)).await.ok().map(drop) };
    let stalls = async {
        while let Some(left) = silence.checked_sub(ring::now() - last_activity.get()).filter(|left| !left.is_zero()) {
            ring::sleep(left).await;
        }
        None
    };
    let outcome = ring::timeout(patience(lifetime), both.or(stalls)).await.flatten();
    outcome.or_else(|| link.stream.reset_on_close().ok().and(None))
}

async fn pass_up(
    client: &dyn Client,
    link: &Link,
    last_activity: &Cell<Instant>,
    allows_half_open: bool,
) -> Result<(), ()> {
    while let Some(bytes) = client.receive_body(Duration::MAX).await.map_err(drop)? {
        link.stream.write_shared(&bytes);
        link.stream.drain(BACKLOG_BYTES, Duration::MAX).await.map_err(drop)?;
        last_activity.set(ring::now());
    }
    link.stream.finish_output().await.map_err(drop)?;
    if allows_half_open { Ok(()) } else { Err(()) }
}

async fn pass_down(
    shard: &Shard,
    client: &dyn Client,
    link: &Link,
    mut input: BytesMut,
    last_activity: &Cell<Instant>,
) -> Result<(), ()> {
    loop {
        client.send_body(&input.split().freeze());
        await_room(shard, client).await.map_err(drop)?;
        last_activity.set(ring::now());
        link.stream.socket().ration_input(memory::input_ration(shard));
        if link.stream.receive(&mut input, Duration::MAX).await.map_err(drop)? == 0 {
            return client.stop_sending().await.map_err(drop);
        }
    }
}
