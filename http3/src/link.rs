//! One QUIC connection: the state that its tasks share, and the loop that sends its packets and keeps its timers.

use std::cell::{Cell, RefCell, RefMut};
use std::fmt;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_lite::FutureExt;
use hashbrown::HashMap;
use quinn_proto::{Connection, ConnectionError, ConnectionEvent, ConnectionHandle, EndpointEvent, Event};
use quinn_proto::{StreamEvent, StreamId, Transmit, TransportErrorCode};
use ringroad_ring as ring;

use crate::code::Code;
use crate::endpoint::Endpoint;
use crate::handshake::HandshakeResult;
use crate::outboxes::Outboxes;
use crate::qlog::Trace;
use crate::tuning::Limits;

/// After so many sends, the core's other work gets a turn.
const SENDS_PER_TURN: usize = 4;
/// More than a packet's header, its tag and its acknowledgements usually take.
const PACKET_OVERHEAD_BYTES: usize = 80;
/// The TLS alerts that say a certificate was absent or not trusted (RFC 8446 section 6).
const CERTIFICATE_ALERTS: [u8; 7] = [42, 43, 44, 45, 46, 48, 116];

pub struct Link {
    endpoint: Rc<Endpoint>,
    handle: ConnectionHandle,
    state: RefCell<State>,
    pub(crate) limits: Limits,
    has_work: Cell<bool>,
    /// The task that drives it, which also accepts its streams.
    driver: Cell<Option<Waker>>,
}

pub(crate) struct State {
    pub quic: Connection,
    pub outboxes: Outboxes,
    pub readers: HashMap<StreamId, Waker>,
    /// Those who wait for the peer to allow more streams.
    pub openers: Vec<Waker>,
    /// Of unfinished frames, on all streams.
    pub held_bytes: usize,
    /// About how much has arrived and not been read.
    pub unread_bytes: usize,
    /// The most that the peer takes in one list of fields.
    pub peer_field_list_bytes: u64,
    /// Whether the peer has sent GOAWAY.
    pub has_goaway: bool,
    pub ending: Option<Ending>,
    is_established: bool,
    trace: Option<Trace>,
}

/// Why a connection is over.
#[derive(Clone, Debug)]
pub enum Ending {
    /// Either side has closed it without complaint, or it was idle.
    Orderly,
    BadCertificate(String),
    Failure(String),
}

impl From<ConnectionError> for Ending {
    fn from(error: ConnectionError) -> Self {
        let is_about_certificate = |code| CERTIFICATE_ALERTS.map(TransportErrorCode::crypto).contains(&code);
        match &error {
            ConnectionError::TimedOut | ConnectionError::LocallyClosed => Self::Orderly,
            ConnectionError::ApplicationClosed(close) if is_no_error(close.error_code.into()) => Self::Orderly,
            ConnectionError::ConnectionClosed(close) if close.error_code == TransportErrorCode::NO_ERROR => {
                Self::Orderly
            }
            ConnectionError::TransportError(own) if is_about_certificate(own.code) => {
                Self::BadCertificate(error.to_string())
            }
            _ => Self::Failure(error.to_string()),
        }
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Orderly => formatter.write_str("it was closed, or ran into its idle timeout"),
            // It may quote the client.
            Self::BadCertificate(cause) | Self::Failure(cause) => cause.escape_debug().fmt(formatter),
        }
    }
}

fn is_no_error(code: u64) -> bool {
    code == 0 || code == Code::NoError as u64
}

impl Link {
    pub(crate) fn new(
        endpoint: Rc<Endpoint>,
        handle: ConnectionHandle,
        quic: Connection,
        limits: Limits,
        trace: Option<Trace>,
    ) -> Self {
        let (outboxes, readers) = Default::default();
        let state = State {
            quic,
            outboxes,
            readers,
            openers: Vec::new(),
            held_bytes: 0,
            unread_bytes: 0,
            peer_field_list_bytes: u64::MAX,
            has_goaway: false,
            ending: None,
            is_established: false,
            trace,
        };
        Self { endpoint, handle, state: state.into(), limits, has_work: Cell::new(true), driver: Cell::default() }
    }

    pub(crate) fn state(&self) -> RefMut<'_, State> {
        self.state.borrow_mut()
    }

    /// For what may leave it with something to send.
    pub(crate) fn change(&self) -> RefMut<'_, State> {
        self.wake();
        self.state()
    }

    /// Wakes the task that drives it.
    pub fn wake(&self) {
        self.has_work.set(true);
        self.driver.take().into_iter().for_each(Waker::wake);
    }

    /// The next change to the connection wakes the task that drives it, which the caller must be.
    pub fn wait<T>(&self, context: &Context<'_>) -> Poll<T> {
        self.driver.set(Some(context.waker().clone()));
        Poll::Pending
    }

    pub(crate) fn feed(&self, event: ConnectionEvent, len: usize) {
        let state = &mut *self.change();
        state.trace.iter_mut().for_each(|trace| trace.received(len));
        state.unread_bytes += len.saturating_sub(PACKET_OVERHEAD_BYTES);
        state.quic.handle_event(event);
        self.take_events(state);
    }

    /// About how much the client has sent that no stream has read, whole frames or not.
    pub fn unread_bytes(&self) -> usize {
        let state = self.state();
        state.unread_bytes + state.held_bytes
    }

    /// Waits for the end of the handshake.
    pub async fn connected(&self) -> Result<(), Ending> {
        poll_fn(|context| match &*self.state() {
            State { is_established: true, .. } => Poll::Ready(Ok(())),
            State { ending: Some(ending), .. } => Poll::Ready(Err(ending.clone())),
            _ => self.wait(context),
        })
        .await
    }

    /// The same for a server, which also learns what was agreed.
    pub async fn established(&self) -> Result<HandshakeResult, Ending> {
        self.connected().await?;
        let agreed = self.state().quic.crypto_session().handshake_data().and_then(|data| data.downcast().ok());
        agreed.map(|agreed| *agreed).ok_or(Ending::Orderly)
    }

    /// What has not been sent yet never will be.
    pub fn close(&self, code: Code, reason: &str) {
        let state = &mut *self.change();
        if state.ending.is_none() {
            state.quic.close(Instant::now(), code.into(), Bytes::copy_from_slice(reason.as_bytes()));
            let is_orderly = code == Code::NoError;
            state.end(if is_orderly { Ending::Orderly } else { Ending::Failure(format!("{code:?}: {reason}")) });
        }
    }

    pub fn ending(&self) -> Option<Ending> {
        self.state().ending.clone()
    }

    /// Whether the client has yet to acknowledge the end of a response.
    pub fn has_responses(&self) -> bool {
        self.state().outboxes.has_responses()
    }

    /// A client that is still there answers, which keeps the connection from being idle.
    pub fn ping(&self) {
        self.change().quic.ping();
    }

    pub fn round_trip(&self) -> Duration {
        self.state().quic.rtt()
    }

    /// How many packets have been sent, and how many of them were lost.
    pub fn packets(&self) -> (u64, u64) {
        let path = self.state().quic.stats().path;
        (path.sent_packets, path.lost_packets)
    }

    /// Runs until the connection has ended, and its last packets can no longer be on their way.
    pub async fn drive(&self) {
        let _departure = CloseGuard(self);
        loop {
            // The tasks that have just been woken get to answer first, so that their answers share packets.
            futures_lite::future::yield_now().await;
            self.has_work.set(false);
            if !self.send_some().await {
                ring::yield_now().await;
                continue;
            }
            if self.state().quic.is_drained() {
                return;
            }
            let mut timer = self.state().quic.poll_timeout().map(ring::sleep_until);
            let has_work = |context: &mut Context<'_>| {
                if !self.has_work.get() {
                    let _: Poll<()> = self.wait(context);
                    ready!(timer.as_mut().map_or(Poll::Pending, |timer| timer.poll(context)));
                }
                Poll::Ready(())
            };
            poll_fn(has_work).await;
        }
    }

    /// Returns whether that was all.
    async fn send_some(&self) -> bool {
        let (mut buffer, mut is_all) = (self.endpoint.buffer.take(), false);
        for _ in 0..SENDS_PER_TURN {
            buffer.clear();
            let Some(transmit) = self.next_transmit(&mut buffer) else {
                is_all = true;
                break;
            };
            self.endpoint.socket.send(&transmit, &buffer).await;
        }
        self.endpoint.buffer.set(buffer);
        is_all
    }

    fn next_transmit(&self, buffer: &mut Vec<u8>) -> Option<Transmit> {
        let (state, now) = (&mut *self.state(), Instant::now());
        if state.quic.poll_timeout().is_some_and(|deadline| deadline <= now) {
            state.quic.handle_timeout(now);
        }
        self.take_events(state);
        state.outboxes.flush(&mut state.quic);
        let transmit = state.quic.poll_transmit(now, self.endpoint.socket.segments(), buffer);
        if let Some(trace) = &mut state.trace {
            transmit.iter().for_each(|transmit| trace.sent(transmit));
            trace.observe(&state.quic);
        }
        self.take_events(state);
        transmit
    }

    fn take_events(&self, state: &mut State) {
        while let Some(event) = state.quic.poll_endpoint_events() {
            let is_last = event.is_drained();
            let answer = self.endpoint.quic.borrow_mut().handle_event(self.handle, event);
            answer.into_iter().for_each(|answer| state.quic.handle_event(answer));
            // Its handle may be another's from now on.
            if is_last {
                self.endpoint.links.borrow_mut().remove(&self.handle);
            }
            self.wake();
        }
        while let Some(event) = state.quic.poll() {
            match event {
                Event::Connected => {
                    state.is_established = true;
                    state.trace.iter_mut().for_each(Trace::keep);
                }
                Event::ConnectionLost { reason } => state.end(reason.into()),
                Event::Stream(StreamEvent::Readable { id }) => {
                    state.readers.remove(&id).into_iter().for_each(Waker::wake)
                }
                Event::Stream(StreamEvent::Available { .. }) => state.openers.drain(..).for_each(Waker::wake),
                Event::Stream(StreamEvent::Finished { id }) => state.outboxes.note_acknowledged(id),
                Event::Stream(StreamEvent::Stopped { id, error_code }) => {
                    state.outboxes.reset(&mut state.quic, id, error_code);
                }
                _ => {}
            }
            self.wake();
        }
    }
}

impl State {
    fn end(&mut self, ending: Ending) {
        if self.ending.is_none() {
            self.trace.iter_mut().for_each(|trace| trace.closed(&ending));
            (self.ending, self.outboxes) = (Some(ending), Outboxes::default());
            self.readers.drain().for_each(|(_, reader)| reader.wake());
            self.openers.drain(..).for_each(Waker::wake);
        }
    }
}

/// Leaves the endpoint in order however the driver ends, by a panic too.
struct CloseGuard<'a>(&'a Link);

impl Drop for CloseGuard<'_> {
    fn drop(&mut self) {
        let (Link { endpoint, handle, .. }, mut links) = (self.0, self.0.endpoint.links.borrow_mut());
        if links.get(handle).is_some_and(|link| std::ptr::eq(&**link, self.0)) {
            links.remove(handle);
            endpoint.quic.borrow_mut().handle_event(*handle, EndpointEvent::drained());
        }
        self.0.state().end(Ending::Orderly);
        self.0.state().trace.take();
    }
}
