//! One stream as the proxy sees it.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use futures_lite::FutureExt;
use ringroad_http::{Malformed, Trailers};
use ringroad_http2::{BodyTimeouts, Code, Follows, StreamId};
use ringroad_ring::{self as ring, Notify};
use ringroad_txn::{Client, ClientError, LocalFuture, Response, StreamError, Traffic, Txn, unlimited_if_none};
use smallvec::SmallVec;

use super::connection::Connection;
use super::{head, settings};
use crate::multiplexed::{Block, Reply, Taken, Upload, may_be_dropped};
use crate::pacing::{active_timeout, water_marks};

pub struct Stream {
    id: StreamId,
    connection: Rc<Connection>,
    upload: RefCell<Upload>,
    reply: Cell<Reply>,
    is_tunnel: Cell<bool>,
    is_refused: Cell<bool>,
    traffic: Cell<Traffic>,
    errors: Cell<[Option<StreamError>; 2]>,
    /// The client or the task has given it up.
    is_over: Cell<bool>,
    /// With more than the first queued, nothing is produced until no more than the second is.
    water_marks: Cell<(usize, usize)>,
    /// An upload may be read by another task than the stream's own.
    reader: Notify,
    task: Notify,
}

impl Stream {
    #[inline]
    pub fn new(id: StreamId, connection: &Rc<Connection>, upload: Upload) -> Self {
        Self {
            id,
            connection: connection.clone(),
            upload: RefCell::new(upload),
            reply: Cell::new(Reply::NotBegun),
            is_tunnel: Cell::new(false),
            is_refused: false.into(),
            traffic: Cell::default(),
            errors: Cell::default(),
            is_over: Cell::new(false),
            water_marks: Cell::default(),
            reader: Notify::default(),
            task: Notify::default(),
        }
    }

    /// Waits for the `rest` of the request, within its active timeout and for as long as its client wants it.
    pub async fn finish(&self, txn: &Txn, rest: LocalFuture<'static, ()>) {
        // A request that is reset in the read that brought it costs no fetch.
        if self.is_over.get() {
            return;
        }
        let (may_be_dropped, _leaving) = (may_be_dropped(txn), Leaving(self));
        let limit = unlimited_if_none(txn.records().http_transaction_active_timeout_in);
        let is_cancelled = poll_fn(|context| {
            let is_unwanted = self.is_over.get() && (may_be_dropped || self.reply.get() != Reply::NotBegun);
            if is_unwanted { Poll::Ready(()) } else { self.task.wait(context) }
        });
        is_cancelled.or(rest).or(active_timeout(limit, &self.is_tunnel)).await;
    }

    /// Leaves the stream in order once its request is over, however that went.
    #[inline]
    pub fn leave(&self) {
        let mut upload = self.upload.borrow_mut();
        self.is_over.set(true);
        self.reader.wake();
        self.connection.change(|session| match self.reply.get() {
            Reply::Ended if upload.has_ended() => {}
            Reply::Ended => {
                // A client may not read until it has sent everything.
                session.consume(self.id, upload.discard());
                session.release(self.id);
            }
            _ if self.is_tunnel.get() => session.reset(self.id, Code::CONNECT_ERROR),
            _ => session.reset(self.id, Code::INTERNAL_ERROR),
        });
    }

    /// More of the request's body has come.
    pub fn take_data(&self, data: &[u8], is_last: bool) -> Result<(), Malformed> {
        if self.is_over.get() {
            self.connection.change(|session| session.consume(self.id, data.len()));
            return Ok(());
        }
        let added = self.upload.borrow_mut().add(data, is_last);
        // A client that has seen the head of a reply may well end the request short.
        if added.is_err() && self.is_refused.get() {
            self.connection.change(|session| session.consume(self.id, data.len()));
            return Ok(());
        }
        added?;
        self.reader.wake();
        Ok(())
    }

    /// How much of the request's body waits for the origin.
    pub fn unread_bytes(&self) -> usize {
        self.upload.borrow().unread_bytes()
    }

    /// Trailers end a request, and a tunnel has none (RFC 9113 sections 8.1 and 8.5).
    pub fn take_fields(&self, is_last: bool) -> Result<(), Malformed> {
        if !is_last || self.is_tunnel.get() {
            return Err(Malformed::Field);
        }
        self.upload.borrow_mut().trailers =
            Some(Trailers::read_list(self.connection.session.borrow().fields().iter())?);
        self.take_data(&[], true)
    }

    pub fn note_room(&self) {
        self.task.wake();
    }

    /// `errors` are the one that the client has sent, and the one that it has been sent.
    pub fn cancel(&self, errors: [Option<StreamError>; 2]) {
        self.errors.set(errors);
        self.is_over.set(true);
        self.reader.wake();
        self.task.wake();
    }

    fn end_with(&self, trailers: Option<&Trailers>) {
        if self.reply.get().may_end() {
            let fields = trailers.into_iter().flat_map(|trailers| trailers.fields().iter());
            self.connection.change(|session| session.end(self.id, fields.map(|field| (field.name, field.value))));
            self.reply.set(Reply::Ended);
        }
    }

    fn room_below(&self, level_bytes: usize) -> impl Future<Output = io::Result<()>> {
        poll_fn(move |context| match self.is_over.get() {
            true => Poll::Ready(Err(io::ErrorKind::ConnectionReset.into())),
            false if self.has_room(level_bytes) => Poll::Ready(Ok(())),
            false => self.task.wait(context),
        })
    }

    fn has_room(&self, level_bytes: usize) -> bool {
        self.connection.session.borrow_mut().has_room(self.id, level_bytes)
    }
}

/// Leaves the stream in order however its task ends, by a panic too.
struct Leaving<'a>(&'a Stream);

impl Drop for Leaving<'_> {
    fn drop(&mut self) {
        self.0.leave();
    }
}

impl Stream {
    #[inline]
    fn respond(&self, response: &Response, follows: Follows<'_>, reply: Reply) {
        let mut head_bytes = 0;
        self.connection.change(|session| head_bytes = head::send(session, self.id, response, follows) as u64);
        Traffic::count(&self.traffic, |traffic| traffic.response.head_bytes = head_bytes);
        self.is_refused.set(response.status() >= 300);
        self.reply.set(reply);
    }
}

impl Client for Stream {
    fn send_interim(&self, _: &Txn, response: &Response) {
        if self.reply.get() == Reply::NotBegun {
            self.connection.change(|session| _ = head::send(session, self.id, response, Follows::Nothing));
        }
    }

    fn send_head(&self, txn: &Txn, response: &Response, len: Option<u64>) {
        let timeouts = settings::for_body(&txn.records());
        self.water_marks.set(water_marks(&txn.records()));
        self.is_tunnel.set(txn.opens_tunnel(response.status()));
        if self.is_tunnel.get() {
            self.respond(
                response,
                Follows::Writes(BodyTimeouts { whole: Duration::MAX, ..timeouts }),
                Reply::Begun(None),
            );
        } else if txn.expects_body(response) && len != Some(0) {
            self.respond(response, Follows::Writes(timeouts), Reply::Begun(len));
        } else {
            self.respond(response, Follows::Nothing, Reply::Ended);
        }
    }

    fn send_whole(&self, txn: &Txn, response: &Response, _: Option<u64>, body: &[Bytes]) {
        let (blocks, timeouts) = (SmallVec::<[&Bytes; 8]>::from_iter(body), settings::for_body(&txn.records.borrow()));
        self.respond(response, Follows::Body(&blocks, timeouts), Reply::Ended);
        Traffic::count(&self.traffic, |it| it.response.body_bytes = body.iter().map(|it| it.len() as u64).sum());
    }

    fn turn_away(&self) -> bool {
        self.connection.change(|session| session.reset(self.id, Code::REFUSED_STREAM));
        true
    }

    fn errors(&self) -> [Option<StreamError>; 2] {
        self.errors.get()
    }

    fn send_body(&self, bytes: &Bytes) {
        match Reply::count(&self.reply, bytes.len()) {
            Block::Ignored => {}
            Block::Excess => self.cancel([None; 2]),
            Block::Sent => {
                Traffic::count(&self.traffic, |traffic| traffic.response.body_bytes += bytes.len() as u64);
                self.connection.change(|session| session.write(self.id, bytes));
            }
        }
    }

    fn room(&self) -> LocalFuture<'_, io::Result<()>> {
        let (high, low) = self.water_marks.get();
        Box::pin(self.room_below(if self.has_room(high) { high } else { low }))
    }

    fn flushed(&self) -> LocalFuture<'_, io::Result<()>> {
        Box::pin(self.room_below(0))
    }

    fn end(&self) {
        self.end_with(None);
    }

    fn with_socket(&self, act: &mut dyn FnMut(&ring::Socket)) {
        self.connection.transport.upgrade().inspect(|transport| act(transport.socket()));
    }

    fn send_trailers(&self, trailers: &Trailers) {
        self.end_with(Some(trailers));
    }

    fn receive_body(&self, timeout: Duration) -> LocalFuture<'_, Result<Option<Bytes>, ClientError>> {
        let next = poll_fn(|context| {
            if self.is_over.get() {
                return Poll::Ready(Err(ClientError::Gone));
            }
            match self.upload.borrow_mut().take() {
                Taken::Data(bytes) => {
                    self.connection.change(|session| session.consume(self.id, bytes.len()));
                    Traffic::count(&self.traffic, |traffic| traffic.request_body_bytes += bytes.len() as u64);
                    Poll::Ready(Ok(Some(bytes)))
                }
                Taken::Nothing => self.reader.wait(context),
                Taken::End => Poll::Ready(Ok(None)),
            }
        });
        Box::pin(async move { ring::timeout(timeout, next).await.unwrap_or(Err(ClientError::Timeout)) })
    }

    fn traffic(&self) -> Traffic {
        Traffic { is_ended: self.reply.get() == Reply::Ended, ..self.traffic.get() }
    }

    fn take_trailers(&self) -> Option<Trailers> {
        self.upload.borrow_mut().trailers.take()
    }
}
