//! One stream as the client machine sees it, and the task that takes it through that machine.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use futures_lite::FutureExt;
use ringroad_config::Records;
use ringroad_http::{Malformed, Method, Response, Trailers};
use ringroad_http2::{Code, Follows, Patience, Session, StreamId};
use ringroad_ring as ring;

use super::connection::{Bell, Connection};
use super::{head, settings};
use crate::account::Traffic;
use crate::client::{Client, LocalFuture};
use crate::fetch::ClientFault;
use crate::http1::water_marks;
use crate::memory::Admission;
use crate::multiplexed::{Block, Reply, Taken, Upload, answer, expiry};
use crate::shard::{Shard, patience};
use crate::transaction::Transaction;

pub struct Stream {
    id: StreamId,
    connection: Rc<Connection>,
    upload: RefCell<Upload>,
    reply: Cell<Reply>,
    is_tunnel: Cell<bool>,
    is_refused: Cell<bool>,
    traffic: Cell<Traffic>,
    passes_trailers: bool,
    /// The client or the task has given it up.
    is_over: Cell<bool>,
    /// With more than the first queued, nothing is produced until no more than the second is.
    water_marks: Cell<(usize, usize)>,
    /// An upload may be read by another task than the stream's own.
    reader: Bell,
    task: Bell,
}

impl Stream {
    pub fn new(id: StreamId, connection: &Rc<Connection>, upload: Upload, records: &Records) -> Self {
        Self {
            id,
            connection: connection.clone(),
            upload: RefCell::new(upload),
            reply: Cell::new(Reply::NotBegun),
            is_tunnel: Cell::new(false),
            is_refused: false.into(),
            traffic: Cell::default(),
            passes_trailers: !records.http_drop_chunked_trailers,
            is_over: Cell::new(false),
            water_marks: Cell::default(),
            reader: Bell::default(),
            task: Bell::default(),
        }
    }

    /// Answers the request, or says why its head was too large to read.
    pub async fn serve(
        self: Rc<Self>,
        shard: &Rc<Shard>,
        transaction: &mut Transaction,
        excess: Option<Malformed>,
        admission: Admission,
    ) {
        // A request that is reset in the read that brought it costs no fetch.
        if self.is_over.get() {
            return;
        }
        // What has changed the origin must get to invalidate the cache. It ends when it next needs the client.
        let may_be_dropped = transaction.request.method.is_safe() || transaction.request.method == Method::Connect;
        let _ending = Ending(&self);
        let limit = patience(transaction.records.http_transaction_active_timeout_in);
        let work = pin!(answer(shard, transaction, self.clone(), excess, Some(admission)));
        let is_cancelled = poll_fn(|context| match may_be_dropped && self.is_over.get() {
            true => Poll::Ready(()),
            false => self.task.wait(context),
        });
        is_cancelled.or(work).or(expiry(limit, &self.is_tunnel)).await;
    }

    /// More of the request's body has come.
    pub fn take_data(&self, session: &mut Session, data: &[u8], is_last: bool) -> Result<(), Malformed> {
        if self.is_over.get() {
            session.consume(self.id, data.len());
            return Ok(());
        }
        let added = self.upload.borrow_mut().add(data, is_last);
        // A client that has seen the head of a refusal may well end the request short.
        if added.is_err() && self.is_refused.get() {
            session.consume(self.id, data.len());
            return Ok(());
        }
        added?;
        self.reader.ring();
        Ok(())
    }

    /// How much of the request's body waits for the origin.
    pub fn unread_bytes(&self) -> usize {
        self.upload.borrow().unread_bytes()
    }

    /// Trailers end a request, and a tunnel has none (RFC 9113 sections 8.1 and 8.5).
    pub fn take_fields(&self, session: &mut Session, is_last: bool) -> Result<(), Malformed> {
        if !is_last || self.is_tunnel.get() {
            return Err(Malformed::Field);
        }
        self.upload.borrow_mut().trailers = Some(Trailers::read_list(session.fields().iter())?);
        self.take_data(session, &[], true)
    }

    pub fn note_room(&self) {
        self.task.ring();
    }

    pub fn cancel(&self) {
        self.is_over.set(true);
        self.reader.ring();
        self.task.ring();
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
struct Ending<'a>(&'a Stream);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        let (stream, mut upload) = (self.0, self.0.upload.borrow_mut());
        stream.is_over.set(true);
        stream.reader.ring();
        stream.connection.change(|session| match stream.reply.get() {
            Reply::Ended if upload.has_ended() => {}
            Reply::Ended => {
                // A client may not read until it has sent everything.
                session.consume(stream.id, upload.discard());
                session.release(stream.id);
            }
            _ if stream.is_tunnel.get() => session.reset(stream.id, Code::CONNECT_ERROR),
            _ => session.reset(stream.id, Code::INTERNAL_ERROR),
        });
    }
}

impl Client for Stream {
    fn send_interim(&self, _: &Transaction, response: &Response) {
        if self.reply.get() == Reply::NotBegun {
            self.connection.change(|session| head::send(session, self.id, response, None, Follows::Nothing));
        }
    }

    fn send_head(&self, _: &Shard, transaction: &Transaction, response: &Response, len: Option<u64>) {
        let (patience, is_tunnel) = (settings::for_body(&transaction.records), transaction.opens_tunnel(response));
        let is_bare = transaction.request.method == Method::Head || !response.allows_body() || len == Some(0);
        let (len, follows, reply) = match (is_tunnel, is_bare) {
            (true, _) => (None, Follows::Writes(Patience { whole: Duration::MAX, ..patience }), Reply::Begun(None)),
            (false, true) => (len, Follows::Nothing, Reply::Ended),
            (false, false) => (len, Follows::Writes(patience), Reply::Begun(len)),
        };
        self.connection.change(|session| head::send(session, self.id, response, len, follows));
        self.water_marks.set(water_marks(&transaction.records));
        Traffic::count(&self.traffic, |traffic| traffic.response.head_bytes = response.rendered_len() as u64);
        self.is_tunnel.set(is_tunnel);
        self.is_refused.set(response.status >= 300);
        self.reply.set(reply);
    }

    fn send_body(&self, bytes: &Bytes) {
        match Reply::count(&self.reply, bytes.len()) {
            Block::Ignored => {}
            Block::Excess => self.cancel(),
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

    fn stop_sending(&self) -> LocalFuture<'_, io::Result<()>> {
        self.end();
        Box::pin(async { Ok(()) })
    }

    fn end(&self) {
        self.end_with(None);
    }

    fn with_socket(&self, act: &mut dyn FnMut(&ring::Socket)) {
        self.connection.transport.upgrade().inspect(|transport| act(transport.socket()));
    }

    fn send_trailers(&self, trailers: &Trailers) {
        self.end_with(self.passes_trailers.then_some(trailers));
    }

    fn receive_body(&self, patience: Duration) -> LocalFuture<'_, Result<Option<Bytes>, ClientFault>> {
        let next = poll_fn(|context| {
            if self.is_over.get() {
                return Poll::Ready(Err(ClientFault::Gone));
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
        Box::pin(async move { ring::timeout(patience, next).await.unwrap_or(Err(ClientFault::Silent)) })
    }

    fn traffic(&self) -> Traffic {
        Traffic { is_ended: self.reply.get() == Reply::Ended, ..self.traffic.get() }
    }

    fn take_trailers(&self) -> Option<Trailers> {
        self.upload.borrow_mut().trailers.take().filter(|_| self.passes_trailers)
    }
}
