//! The HTTP/2 front end. One task moves a connection's frames and serves its requests. A request that has to wait gets
//! a task of its own.

mod connection;
mod head;
mod settings;
mod slow;
mod stream;
mod streams;

use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use ringroad_budget::LOW_MEMORY_BLOCK_BYTES;
use ringroad_http2::Session;
use ringroad_net::Transport;
use ringroad_ring as ring;
use ringroad_telemetry::Metric;
use ringroad_txn::Peer;

use self::connection::Connection;
use self::settings::Timeouts;
use self::streams::Streams;
use crate::core::Frontend;
use crate::permit::{CloseReason, ConnectionPermit};

/// With more than this waiting to be sent on a connection, no more of any body is, unless the operator says otherwise.
const WATER_MARK_BYTES: usize = 128 << 10;
/// Heads and answers to control frames go beyond the water mark. This far beyond, the client is no longer read.
const HEADROOM_BYTES: usize = 256 << 10;
const TICK: Duration = Duration::from_millis(250);
/// How long, and how much, is read from a client after the last frame. It sends window updates for as long as it reads,
/// and one that came after the close would destroy the rest.
const LINGER: Duration = Duration::from_secs(30);
const LINGER_IDLE_TIMEOUT: Duration = Duration::from_secs(2);
const LINGER_LIMIT_BYTES: usize = 1 << 20;

/// `input` is what has been read from the connection already.
pub async fn serve_connection(
    frontend: Rc<Frontend>,
    socket: Transport,
    peer: Peer,
    mut input: BytesMut,
    water_mark_bytes: Option<usize>,
    limits: Option<std::sync::Arc<ringroad_config::Http2Limits>>,
    permit: ConnectionPermit,
) {
    if !frontend.proxy.open_connection(&peer, Some(socket.socket().descriptor())).await {
        return permit.ends_by(CloseReason::Denied);
    }
    let records = frontend.records();
    let Ok(session) = Session::server(settings::for_session(&frontend, &records, limits.as_deref()), ring::now())
    else {
        return;
    };
    let (busy, peer, timeouts) = (frontend.proxy.busy.clone(), Rc::new(peer), Timeouts::of(&records));
    let water_mark_bytes = water_mark_bytes.or(records.http2_default_buffer_water_mark);
    socket.set_send_timeout(timeouts.stall);
    let socket = Rc::new(socket);
    let connection =
        Rc::new(Connection { session: session.into(), transport: Rc::downgrade(&socket), work: Rc::default() });
    let mut driver = Driver {
        frontend: &frontend,
        socket: &socket,
        connection: &connection,
        streams: Streams::new(&frontend, &records, &connection, &peer),
        water_mark_bytes: water_mark_bytes.map(|bytes| bytes.max(1)),
        next_tick: ring::now(),
        timeouts,
    };
    drop(records);
    let _open = frontend.metrics().raise(Metric::OpenHttp2Connections);
    frontend.metrics().increment(Metric::Http2Connections);
    let place = frontend.http2_connections.borrow_mut().insert(connection.work.clone());
    let is_orderly = driver.run(&mut input).await.is_ok();
    drop((frontend.http2_connections.borrow_mut().remove(place), driver));
    frontend.leave(&peer);
    let fault = connection.session.borrow().fault();
    permit.ends_by(if is_orderly && fault.is_none() { CloseReason::Http2Ended } else { CloseReason::Error });
    if let Some(fault) = fault {
        frontend.metrics().increment(Metric::Http2ConnectionErrors);
        let client = peer.client;
        tracing::debug!(target: "http2", client = %client.ip(), "the HTTP/2 connection from {client} is ended: {fault}");
    }
    drop(connection);
    let (timeout, linger) =
        if fault.is_some() { (LINGER_IDLE_TIMEOUT, LINGER_IDLE_TIMEOUT) } else { (timeouts.whole, LINGER) };
    if is_orderly {
        socket.announce_end();
    }
    if !is_orderly || socket.drain(0, timeout).await.is_err() {
        return drop(socket.reset_on_close());
    }
    drop(busy);
    if socket.socket().shut_down_output().is_ok() {
        Box::pin(ring::timeout(linger, discard(&socket, input))).await;
    }
}

struct Driver<'a> {
    frontend: &'a Frontend,
    socket: &'a Transport,
    connection: &'a Connection,
    streams: Streams<'a>,
    /// If the operator has set one.
    water_mark_bytes: Option<usize>,
    next_tick: Instant,
    timeouts: Timeouts,
}

impl Driver<'_> {
    /// Until the session is over or the client has closed.
    async fn run(&mut self, input: &mut BytesMut) -> io::Result<()> {
        let (socket, connection) = (self.socket, self.connection);
        while let Some((is_held_back, timeout)) = self.turn(input) {
            let is_clogged =
                socket.queued() > self.water_mark_bytes.unwrap_or(WATER_MARK_BYTES).saturating_add(HEADROOM_BYTES);
            let (_, level) = self.room_and_level();
            let (input, level) = ((!is_clogged).then_some(&mut *input), (is_held_back || is_clogged).then_some(level));
            if !socket.await_event(input, level, timeout, connection.work.added()).await? {
                break;
            }
        }
        Ok(())
    }

    /// Does all that can be done now, and sends its frames in one write. Returns whether bodies wait for the socket, and
    /// how long the next turn may be put off; `None` if there is to be none.
    fn turn(&mut self, input: &mut BytesMut) -> Option<(bool, Duration)> {
        let now = ring::now();
        self.connection.work.begin();
        if now >= self.next_tick && self.connection.session.borrow().needs_ticks() {
            self.connection.session.borrow_mut().tick(now);
            self.next_tick = now + TICK;
        }
        self.streams.take_input(input, now);
        let session = &mut *self.connection.session.borrow_mut();
        // A client that has just connected would take a GOAWAY before its first request for a failure.
        let is_drained = self.frontend.draining.get() && self.streams.last_activity.is_some();
        let is_dismissed = is_drained || self.streams.peer.is_dismissed.get();
        if is_dismissed || self.frontend.is_stopping() || self.time_left(session, now).is_zero() {
            session.shut_down();
            self.timeouts = Timeouts::none();
        }
        let (room_bytes, mut is_held_back) = (self.room_and_level().0, false);
        self.socket.write_gathered(|out, blocks| {
            is_held_back = session.send_gathered(out, Some(blocks), out.len() + room_bytes, now);
        });
        self.streams.take_notices(session, now);
        self.connection.work.done();
        let until_tick =
            if session.needs_ticks() { self.next_tick.saturating_duration_since(now) } else { Duration::MAX };
        (!session.is_over()).then(|| (is_held_back, until_tick.min(self.time_left(session, now))))
    }

    /// How many more bytes of bodies the socket may be given, and how few it must have queued to be worth another turn.
    fn room_and_level(&self) -> (usize, usize) {
        let queued_bytes = self.socket.queued();
        if self.water_mark_bytes.is_none() && self.frontend.proxy.budget.is_low() {
            // A record that is partly sent still takes all its memory.
            return (if queued_bytes == 0 { LOW_MEMORY_BLOCK_BYTES } else { 0 }, 0);
        }
        let most_bytes = self.water_mark_bytes.unwrap_or(WATER_MARK_BYTES);
        (most_bytes.saturating_sub(queued_bytes), most_bytes / 2)
    }

    /// Until the connection is to be shut down. While it has streams, their own timeouts stand in for its idle timeout.
    fn time_left(&self, session: &Session, now: Instant) -> Duration {
        let left = |limit: Duration, since| limit.saturating_sub(now.saturating_duration_since(since));
        let (streams, timeouts) = (&self.streams, &self.timeouts);
        let idle = match streams.last_activity {
            _ if streams.are_open() || session.needs_ticks() => Duration::MAX,
            Some(then) => left(timeouts.idle, then),
            None => left(timeouts.first_request, streams.began),
        };
        idle.min(left(timeouts.lifetime, streams.began))
    }
}

async fn discard(socket: &Transport, mut input: BytesMut) {
    let mut discarded_bytes = 0;
    while discarded_bytes < LINGER_LIMIT_BYTES
        && let Ok(len @ 1..) = socket.receive(&mut input, LINGER_IDLE_TIMEOUT).await
    {
        discarded_bytes += len;
        input.clear();
    }
}
