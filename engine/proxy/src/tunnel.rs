//! CONNECT, blind ports and WebSocket: once the head is through, bytes pass both ways unread.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::context::RequestContext;
use crate::local_reply::{LocalReply, Page};
use crate::reply::{Stream, await_room};
use crate::{fetch, pass, remap};
use bytes::BytesMut;
use futures_lite::FutureExt;
use futures_lite::future::try_zip;
use ringroad_budget::{CoreBudget, Counted};
use ringroad_http::Name;
use ringroad_ring as ring;
use ringroad_telemetry::Metric;
use ringroad_txn::{
    CacheStatus, Client, FetchError, LocalFuture, Outcome, Response, Timeouts, Tunnel, unlimited_if_none,
};
use ringroad_upstream::{Body, OriginBody, OriginConnection};

const BACKLOG_BYTES: usize = 128 << 10;

struct Opened {
    cx: Rc<RequestContext>,
    body: Box<OriginBody>,
    _counted: Option<Counted>,
}

pub async fn open(cx: &Rc<RequestContext>, kind: Tunnel) -> Result<(), LocalReply> {
    let (txn, records, outcome) = (&cx.txn, cx.txn.records(), Outcome::of(CacheStatus::Method));
    let is_port_chosen = kind == Tunnel::Connect
        || txn.peer.awaits_socks_answer().is_some()
        || txn.sni_route().is_some_and(|route| !route.states_port());
    if is_port_chosen && !records.http_connect_ports.contains(txn.request().url.port()) {
        return Err(LocalReply::new(403, "tunnels may not go to this port").page(Page::ConnectForbidden));
    }
    let count = || cx.proxy.counts.websockets.add_below(records.http_websocket_max_number_of_connections);
    let counted = (kind == Tunnel::WebSocket)
        .then(|| count().ok_or_else(|| LocalReply::new(503, "too many WebSockets are open")));
    let counted = counted.transpose()?;
    let mut answer = fetch::as_asked(cx).await.map_err(|error| LocalReply::from(error).after(outcome))?;
    if !txn.opens_tunnel(answer.response.status) {
        if kind == Tunnel::WebSocket && answer.response.status < 400 {
            remap::check_page(txn)?;
        }
        txn.log.outcome.set(outcome);
        pass::as_it_came(cx, answer);
        return Ok(());
    }
    if kind == Tunnel::WebSocket {
        answer.response.fields.set(Name::Connection, "Upgrade");
        answer.response.fields.set(Name::Upgrade, "websocket");
    }
    let Body::Origin(body) = answer.body else { return Err(FetchError::Plugin.into()) };
    txn.response.replace(Response::from_parsed(answer.response));
    cx.reply.borrow_mut().stream = Some(Box::new(Opened { cx: cx.clone(), body, _counted: counted }));
    Ok(())
}

impl Stream for Opened {
    fn send<'a>(self: Box<Self>, client: &'a dyn Client) -> LocalFuture<'a, Option<()>> {
        Box::pin(run(*self, client))
    }

    fn is_tunnel(&self) -> bool {
        true
    }
}

/// Returns whether both sides ended in good order.
async fn run(Opened { cx, body, _counted }: Opened, client: &dyn Client) -> Option<()> {
    let (txn, records, (connection, input)) = (&cx.txn, cx.txn.records(), body.into_parts());
    let _open = cx.metrics().raise(if txn.is_websocket() { Metric::OpenWebSockets } else { Metric::OpenTunnels });
    cx.metrics().increment(Metric::Tunnels);
    let (idle_timeout, lifetime) = match txn.is_websocket() {
        true => (records.websocket_no_activity_timeout, records.websocket_active_timeout),
        false => (records.http_transaction_no_activity_timeout_in, records.http_transaction_active_timeout_in),
    };
    let (idle_timeout, last_activity) = (records.idle_timeout(idle_timeout), Cell::new(ring::now()));
    connection.stream.set_send_timeout(idle_timeout);
    let upwards = pass_up(client, &connection, &last_activity, records.http_allow_half_open);
    let both = async {
        try_zip(upwards, pass_down(&cx.proxy.budget, client, &connection, input, &last_activity)).await.ok().map(drop)
    };
    let stalls = async {
        while let Some(left) =
            idle_timeout.checked_sub(ring::now() - last_activity.get()).filter(|left| !left.is_zero())
        {
            ring::sleep(left).await;
        }
        None
    };
    let outcome = ring::timeout(unlimited_if_none(lifetime), both.or(stalls)).await.flatten();
    outcome.or_else(|| connection.stream.reset_on_close().ok().and(None))
}

async fn pass_up(
    client: &dyn Client,
    connection: &OriginConnection,
    last_activity: &Cell<Instant>,
    allows_half_open: bool,
) -> Result<(), ()> {
    while let Some(bytes) = client.receive_body(Duration::MAX).await.map_err(drop)? {
        connection.stream.write_shared(&bytes);
        connection.stream.drain(BACKLOG_BYTES, Duration::MAX).await.map_err(drop)?;
        last_activity.set(ring::now());
    }
    connection.stream.finish_output().await.map_err(drop)?;
    if allows_half_open { Ok(()) } else { Err(()) }
}

async fn pass_down(
    budget: &CoreBudget,
    client: &dyn Client,
    connection: &OriginConnection,
    mut input: BytesMut,
    last_activity: &Cell<Instant>,
) -> Result<(), ()> {
    loop {
        client.send_body(&input.split().freeze());
        await_room(budget, client).await.map_err(drop)?;
        last_activity.set(ring::now());
        connection.stream.socket().limit_input(budget.input_limit());
        if connection.stream.receive(&mut input, Duration::MAX).await.map_err(drop)? == 0 {
            return client.stop_sending().await.map_err(drop);
        }
    }
}
