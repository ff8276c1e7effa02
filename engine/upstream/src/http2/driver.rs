//! The task of one connection. It hands what arrives to the streams, and sends all the frames of a turn in one write.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use ringroad_budget::LOW_MEMORY_BLOCK_BYTES;
use ringroad_http::{Malformed, Version};
use ringroad_http2::{Arrival, Code, Notice, Part, Session, StreamId};
use ringroad_net::Transport;
use ringroad_ring as ring;
use ringroad_telemetry::Metric;
use ringroad_txn::{FetchError, Timeouts, UpstreamConnection};

use super::connection::{Connection, Place};
use super::pool::Opening;
use super::settings::Terms;
use crate::credentials;
use crate::fetch::Fetch;
use crate::pool::OriginConnection;
use crate::server::AttemptError;

/// With more than this waiting to be sent, no more of any body is.
const WATER_MARK_BYTES: usize = 128 << 10;
/// Heads and answers to control frames go beyond the water mark. With this much waiting, the origin is no longer read,
/// and gets no new requests.
const CLOGGED_BYTES: usize = 1 << 20;
const TICK: Duration = Duration::from_millis(250);
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);

/// Starts HTTP/2 on a new connection, and gives the fetch the first place on it.
pub fn begin(fetch: &Fetch, made: OriginConnection, opening: Option<Opening>) -> Result<Place, FetchError> {
    let OriginConnection { stream: transport, address, name, permit, parent_gauge, .. } = made;
    let (core, records, socket) = (&fetch.upstreams.core, fetch.txn.records(), transport.socket());
    let terms = Terms::of(&records, &core.budget);
    let session = Session::client(terms.for_session(&records), ring::now()).map_err(|_| FetchError::Throttled)?;
    let (local, descriptor, tls) = (socket.local_address().ok(), socket.descriptor(), transport.negotiated());
    let facts = UpstreamConnection { version: Version::Http2, address, local, descriptor, reuses: 0, tls };
    let owner = credentials::is_private(fetch, &records).then(|| Rc::downgrade(&fetch.txn.peer));
    let connection = Rc::new(Connection::new(core.clone(), session, terms, permit, facts, owner));
    let place = connection.place();
    match records.http_keep_alive_enabled_out {
        true => core.shared_pool.add(fetch, &name, connection.clone()),
        false => connection.retire(),
    }
    let is_crowded = records.http2_max_active_streams_out.is_some_and(|limit| core.host.http2_streams.get() >= limit);
    let crowded_streams = records.http2_min_concurrent_streams_out.max(1) as usize;
    let most_streams = terms.most_streams.min(if is_crowded { crowded_streams } else { usize::MAX });
    // The connection serves other rules too, so no rule's shorter timeout applies to it.
    let idle_timeout = records.origin_idle_timeout().max(fetch.txn.settings.records.origin_idle_timeout());
    transport.set_send_timeout(idle_timeout);
    core.telemetry.metrics.increment(Metric::Http2UpstreamConnections);
    let gauges = (core.telemetry.hold(Metric::OpenHttp2UpstreamConnections), parent_gauge);
    let (next_tick, written) = (ring::now() + TICK, None);
    let driver = Driver { connection, transport, address, opening, most_streams, idle_timeout, next_tick, written };
    ring::spawn(async move {
        driver.serve().await;
        drop(gauges);
    });
    Ok(place)
}

/// Dropping it fails the streams that are open.
struct Driver {
    connection: Rc<Connection>,
    transport: Transport,
    address: SocketAddr,
    /// Other requests wait for this until the server has said how many it takes.
    opening: Option<Opening>,
    most_streams: usize,
    idle_timeout: Duration,
    next_tick: Instant,
    /// No later stream can have reached the server.
    written: Option<StreamId>,
}

impl Driver {
    async fn serve(mut self) {
        let outcome = self.run().await;
        self.conclude(outcome.as_ref().err());
        if outcome.is_ok() {
            self.transport.announce_end();
            let _ = self.transport.drain(0, FAREWELL_TIMEOUT).await;
        }
    }

    /// Queues the last frames, says what went wrong if anything did, and fails the streams that are left.
    fn conclude(&mut self, error: Option<&io::Error>) {
        let mut session = self.connection.session.borrow_mut();
        let is_ended_by_us = error.is_none() && self.connection.load() == 0 && self.connection.is_retired.get();
        // The library ends a session by itself only for a frame that it cannot take.
        let is_invalid = !is_ended_by_us && session.is_over() && !session.has_heard_goaway();
        let (fault, has_begun) = (session.fault(), session.peer_stream_limit().is_some());
        let goaway = session.goaway_code().filter(|code| ![Code::NO_ERROR, Code::HTTP_1_1_REQUIRED].contains(code));
        session.say_farewell();
        self.transport.write_with(|out| _ = session.send(out, 0, ring::now()));
        drop(session);
        let cause = match (fault, goaway) {
            (Some(fault), _) => Some(fault.to_string()),
            (_, Some(code)) => Some(format!("it has sent GOAWAY with error code {}", code.0)),
            _ if !has_begun && !is_ended_by_us => {
                Some(format!("it does not answer in HTTP/2{}", error.map(|it| format!(": {it}")).unwrap_or_default()))
            }
            _ => is_invalid.then(|| Malformed::Frames.to_string()),
        };
        if let Some(cause) = cause {
            self.count(Metric::Http2UpstreamConnectionErrors);
            tracing::warn!(throttled = true, "the HTTP/2 connection to {} has failed: {cause}", self.address);
            self.opening.iter().for_each(|opening| opening.fail(FetchError::Refused));
        }
        self.end(if is_invalid { FetchError::Malformed(Malformed::Frames).into() } else { AttemptError::Unanswered });
    }

    /// Until the session is over, the server has closed, or the connection is retired and has no requests.
    async fn run(&mut self) -> io::Result<()> {
        let mut input = BytesMut::new();
        while let Some((is_held_back, timeout)) = self.turn(&mut input) {
            let (transport, (_, level)) = (&self.transport, self.room_and_level());
            let is_clogged = transport.queued() > CLOGGED_BYTES;
            if is_clogged {
                self.connection.is_retired.set(true);
            }
            let (input, level) = ((!is_clogged).then_some(&mut input), (is_held_back || is_clogged).then_some(level));
            if !transport.await_event(input, level, timeout, self.connection.work.added()).await? {
                break;
            }
        }
        Ok(())
    }

    /// Does all that can be done now. Returns whether bodies wait for the socket, and how long the next turn may be put
    /// off; `None` if there is to be none.
    fn turn(&mut self, input: &mut BytesMut) -> Option<(bool, Duration)> {
        let now = ring::now();
        self.connection.work.begin();
        if !input.is_empty() {
            self.take_input(input, now);
        }
        if now >= self.next_tick {
            self.tick(now);
        }
        let (connection, room_bytes, mut is_held_back) = (&self.connection, self.room_and_level().0, false);
        let session = &mut *connection.session.borrow_mut();
        // Whatever was queued before a GOAWAY came is refused here, and so is never sent.
        match self.transport.is_tls() {
            true => self.transport.write_gathered(|out, blocks| {
                is_held_back = session.send_gathered(out, Some(blocks), out.len() + room_bytes, now);
            }),
            false => self.transport.write_with(|out| is_held_back = session.send(out, out.len() + room_bytes, now)),
        }
        self.written = connection.newest.get();
        self.take_notices(session);
        connection.work.done();
        let is_idle = connection.load() == 0;
        let timeout = if is_idle { Duration::MAX } else { self.next_tick.saturating_duration_since(now) };
        let is_over = session.is_over() || is_idle && connection.is_retired.get();
        (!is_over).then_some((is_held_back, timeout))
    }

    fn take_input(&mut self, input: &mut BytesMut, now: Instant) {
        let (connection, mut rest) = (&self.connection, &input[..]);
        loop {
            let mut session = connection.session.borrow_mut();
            let Some(Arrival { stream: id, part, is_last }) = session.receive(&mut rest, now) else { break };
            let Some(stream) = connection.streams.borrow().get(&id).cloned() else { continue };
            let added = match part {
                Part::Data(data) => {
                    let following_bytes = || rest.len().min(session.window_left(id).unwrap_or(0));
                    stream.inbox.borrow_mut().add_data(data, is_last, following_bytes)
                }
                Part::Request | Part::Fields => stream.inbox.borrow_mut().add_fields(session.fields().iter(), is_last),
            };
            drop(session);
            if part != Part::Data(&[]) {
                stream.last_moved.set(now);
            }
            stream.reader.wake();
            if let Err(fault) = added {
                tracing::debug!(target: "http2", "stream {} to {} is reset: {fault}", id.number(), self.address);
                self.count(Metric::Http2UpstreamStreamErrors);
                connection.reset(&stream, Code::PROTOCOL_ERROR, FetchError::Malformed(fault).into());
            }
        }
        if rest.len() < input.len() {
            connection.unanswered_since.set(None);
        }
        input.advance(input.len() - rest.len());
        let mut session = connection.session.borrow_mut();
        if let Some(limit) = session.peer_stream_limit() {
            connection.capacity.set(self.most_streams.min(limit as usize));
            self.opening.take().inspect(|opening| opening.succeed(connection.capacity.get()));
            if limit == 0 || session.has_heard_goaway() {
                connection.is_retired.set(true);
            }
        }
    }

    fn take_notices(&self, session: &mut Session) {
        while let Some(notice) = session.next_notice() {
            let needs_http1 = session.goaway_code() == Some(Code::HTTP_1_1_REQUIRED);
            let (id, error) = match notice {
                Notice::Room(id) => {
                    self.connection.streams.borrow().get(&id).inspect(|stream| stream.writer.wake());
                    continue;
                }
                Notice::ResetByPeer(id, Code::HTTP_1_1_REQUIRED) => (id, AttemptError::NeedsHttp1),
                Notice::Reset(id, Code::REFUSED_STREAM) if needs_http1 => (id, AttemptError::NeedsHttp1),
                Notice::Reset(id, Code::REFUSED_STREAM) | Notice::ResetByPeer(id, Code::REFUSED_STREAM) => {
                    (id, AttemptError::Refused)
                }
                Notice::ResetByPeer(id, code) => (id, FetchError::Reset(code.0.try_into().unwrap_or(u16::MAX)).into()),
                Notice::Closed(id) | Notice::Reset(id, _) => (id, FetchError::Malformed(Malformed::Frames).into()),
            };
            if self
                .connection
                .forget(id)
                .is_some_and(|stream| stream.close(error) && matches!(error, AttemptError::Final(_)))
            {
                self.count(Metric::Http2UpstreamStreamErrors);
            }
        }
    }

    fn tick(&mut self, now: Instant) {
        let (connection, session) = (&self.connection, &mut *self.connection.session.borrow_mut());
        self.next_tick = now + TICK;
        session.tick(now);
        for stream in connection.streams.borrow().values() {
            let unsent_bytes = session.unsent_bytes(stream.id);
            if stream.unsent_bytes.replace(unsent_bytes) > unsent_bytes {
                stream.last_moved.set(now);
            }
            if stream.alarm.get().is_some_and(|at| now >= at) {
                stream.reader.wake();
            }
        }
        // New requests would keep a connection in use that has died without a word.
        if connection.unanswered_since.get().is_some_and(|since| now - since + 2 * TICK >= self.idle_timeout) {
            connection.is_retired.set(true);
            self.opening.take().inspect(|opening| opening.fail(FetchError::ConnectTimeout));
        }
    }

    /// How many more bytes of bodies the socket may be given, and how few it must have queued to be worth another turn.
    fn room_and_level(&self) -> (usize, usize) {
        let queued_bytes = self.transport.queued();
        if self.connection.core.budget.is_low() {
            return (if queued_bytes == 0 { LOW_MEMORY_BLOCK_BYTES } else { 0 }, 0);
        }
        (WATER_MARK_BYTES.saturating_sub(queued_bytes), WATER_MARK_BYTES / 2)
    }

    fn end(&mut self, error: AttemptError) {
        let connection = &self.connection;
        connection.is_retired.set(true);
        connection.permit.take();
        self.opening = None;
        let open: Vec<StreamId> = connection.streams.borrow().keys().copied().collect();
        for stream in open.into_iter().filter_map(|id| connection.forget(id)) {
            stream.close(if Some(stream.id) > self.written { AttemptError::Refused } else { error });
        }
    }

    fn count(&self, metric: Metric) {
        self.connection.core.telemetry.metrics.increment(metric);
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.end(AttemptError::Unanswered);
    }
}
