//! An established connection: it accepts requests until it is to end, and then lets them finish.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures_lite::FutureExt;
use ringroad_http3::{Code, Ending, Link, Session};
use ringroad_ring as ring;
use ringroad_telemetry::Metric;
use ringroad_txn::{Peer, Timeouts, unlimited_if_none};

use super::request;
use crate::core::Frontend;
use crate::permit::{CloseReason, ConnectionPermit};

/// Requests that fail or are cancelled cost a client nothing, and may each cost a fetch.
const BROKEN_REQUESTS_PER_MINUTE: u32 = 1000;
/// How many requests are begun before the core's other work gets a turn.
const REQUESTS_PER_TURN: u64 = 256;
/// What a client may add to a round trip before it acknowledges (RFC 9000 section 18.2).
const ACK_DELAY: Duration = Duration::from_millis(25);
/// What a connection may hold of uploads while memory is full.
const UNREAD_LIMIT_BYTES: usize = 128 << 10;
const LONGEST_PING_PERIOD: Duration = Duration::from_secs(10);
const LONGEST_LINGER: Duration = Duration::from_secs(1);

/// What a connection's task shares with those of its requests.
pub struct Connection {
    pub frontend: Rc<Frontend>,
    pub link: Rc<Link>,
    pub peer: Rc<Peer>,
    requests: Cell<usize>,
    /// When a request last began or ended.
    last_activity: Cell<Option<Instant>>,
    /// When the present minute began, and how many requests have broken in it.
    broken: Cell<(Instant, u32)>,
}

/// Counts a request as under way, until it is dropped.
pub struct Underway(pub Rc<Connection>);

impl Drop for Underway {
    fn drop(&mut self) {
        self.0.requests.update(|count| count - 1);
        self.0.last_activity.set(Some(ring::now()));
        self.0.link.wake();
    }
}

pub async fn serve_connection(frontend: &Rc<Frontend>, link: &Rc<Link>, peer: Peer, permit: &ConnectionPermit) {
    if !frontend.proxy.open_connection(&peer, None).await {
        link.close(Code::RequestRejected, "");
        return permit.ends_by(CloseReason::Denied);
    }
    let (_open, _busy) = (frontend.metrics().raise(Metric::OpenHttp3Connections), frontend.proxy.busy.clone());
    frontend.metrics().increment(Metric::Http3Connections);
    let connection = Rc::new(Connection {
        frontend: frontend.clone(),
        link: link.clone(),
        peer: peer.into(),
        requests: Cell::new(0),
        last_activity: Cell::new(None),
        broken: Cell::new((ring::now(), 0)),
    });
    connection.run().or(connection.overfills()).await;
    link.close(Code::NoError, "");
    frontend.leave(&connection.peer);
    match link.ending() {
        None | Some(Ending::Orderly) => permit.ends_by(CloseReason::Http3Ended),
        Some(fault) => {
            frontend.metrics().increment(Metric::Http3ConnectionErrors);
            let client = connection.peer.client;
            tracing::debug!(target: "http3", client = %client.ip(), "the HTTP/3 connection from {client} is ended: {fault}");
        }
    }
    // The core stays busy until the last packet has been sent.
    ring::yield_now().await;
}

impl Connection {
    async fn run(self: &Rc<Self>) -> Option<()> {
        let records = self.frontend.records();
        let (first_request, between_requests, stall) = (
            records.idle_timeout(records.http_accept_no_activity_timeout),
            records.idle_timeout(records.http_keep_alive_no_activity_timeout_in),
            records.idle_timeout(records.http_transaction_no_activity_timeout_in),
        );
        let idle_limit = records.quic_no_activity_timeout_in.map(|millis| Duration::from_millis(millis.into()));
        let ping_period = (unlimited_if_none(idle_limit) / 3).min(LONGEST_PING_PERIOD);
        drop(records);
        let mut session = ring::timeout(first_request, Session::begin(&self.link)).await??;
        let is_to_end = async {
            self.is_dismissed().or(self.times_out(first_request, between_requests, ping_period)).await;
            Some(())
        };
        self.accept(&mut session).or(is_to_end).await?;
        session.go_away();
        let finish = async {
            self.until(|| self.requests.get() == 0).await;
            ring::timeout(stall, self.until(|| !self.link.has_responses())).await;
            // Time for the GOAWAY to arrive, so that the client knows which requests it may send again.
            ring::sleep((2 * self.link.round_trip() + ACK_DELAY).min(LONGEST_LINGER)).await;
            Some(())
        };
        finish.or(self.accept(&mut session)).await
    }

    /// Ends only with the connection.
    async fn accept(self: &Rc<Self>, session: &mut Session) -> Option<()> {
        loop {
            for _ in 0..REQUESTS_PER_TURN {
                let stream = session.accept().await?;
                self.requests.update(|count| count + 1);
                self.last_activity.set(Some(ring::now()));
                ring::spawn(request::serve(Underway(self.clone()), stream));
            }
            ring::yield_now().await;
        }
    }

    fn until(&self, holds: impl Fn() -> bool) -> impl Future<Output = ()> {
        poll_fn(move |context| if holds() { Poll::Ready(()) } else { self.link.wait(context) })
    }

    /// Ends the connection if memory is full and it holds much that nobody reads.
    async fn overfills(&self) -> Option<()> {
        self.until(|| self.frontend.proxy.budget.process.is_full() && self.link.unread_bytes() > UNREAD_LIMIT_BYTES)
            .await;
        self.link.close(Code::ExcessiveLoad, "memory is short");
        None
    }

    /// A client that has just connected would take a GOAWAY before its first request for a failure.
    fn is_dismissed(&self) -> impl Future<Output = ()> {
        let is_drained = || self.frontend.draining.get() && self.last_activity.get().is_some();
        self.until(move || is_drained() || self.peer.is_dismissed.get() || self.frontend.is_stopping())
    }

    /// A client can keep QUIC's own timer from running out without ever making a request. Nor must that timer run out
    /// while a request waits for its origin.
    async fn times_out(&self, first_request: Duration, between_requests: Duration, ping_period: Duration) {
        ring::timeout(first_request, self.until(|| self.last_activity.get().is_some())).await;
        while let Some(then) = self.last_activity.get() {
            let left = between_requests.saturating_sub(ring::now() - then);
            match self.requests.get() {
                0 if left.is_zero() => return,
                0 => _ = ring::timeout(left, self.until(|| self.requests.get() > 0)).await,
                _ if ring::timeout(ping_period, self.until(|| self.requests.get() == 0)).await.is_some() => {}
                _ => self.link.ping(),
            }
        }
    }

    /// Ends the connection if there are too many of them.
    pub fn note_broken_request(&self) {
        let (now, (since, count)) = (ring::now(), self.broken.get());
        self.broken.set(if now - since < Duration::from_secs(60) { (since, count + 1) } else { (now, 1) });
        if self.broken.get().1 > BROKEN_REQUESTS_PER_MINUTE {
            self.link.close(Code::ExcessiveLoad, "too many requests have failed or been cancelled");
        }
    }
}
