//! One request's stream as the proxy sees it.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use ringroad_config::Records;
use ringroad_http::{Malformed, Trailers};
use ringroad_http3::{Code, Part, ReceiveSide, SendSide};
use ringroad_ring as ring;
use ringroad_txn::{Client, ClientError, LocalFuture, Response, Timeouts, Traffic, Txn};

use super::head;
use crate::multiplexed::{Block, Reply, Taken, Upload};
use crate::pacing::water_marks;

/// An upload comes a packet at a time, and is passed on in blocks of up to so many.
const PARTS_PER_BLOCK: usize = 48;

pub struct Stream {
    pub send_side: SendSide,
    input: RefCell<ReceiveSide>,
    upload: RefCell<Upload>,
    reply: Cell<Reply>,
    pub is_tunnel: Cell<bool>,
    traffic: Cell<Traffic>,
    /// With more than the first queued, nothing is produced until no more than the second is.
    water_marks: Cell<(usize, usize)>,
    /// How long the client may take nothing.
    pub stall: Cell<Duration>,
}

impl Stream {
    pub fn new(input: ReceiveSide) -> Self {
        Self {
            send_side: input.send_side.clone(),
            input: input.into(),
            upload: Upload::new(None, false).into(),
            reply: Cell::new(Reply::NotBegun),
            is_tunnel: Cell::new(false),
            traffic: Cell::default(),
            water_marks: Cell::default(),
            stall: Cell::new(Duration::MAX),
        }
    }

    pub fn adopt(&self, records: &Records) {
        self.water_marks.set(water_marks(records));
        self.stall.set(records.client_idle_timeout());
    }

    pub fn begin_upload(&self, declared_bytes: Option<u64>, first: Option<Part>) -> Result<(), Malformed> {
        self.upload.replace(Upload::new(declared_bytes, false));
        first.map_or(Ok(()), |part| self.take_part(part))
    }

    /// A fault resets the stream.
    fn take_part(&self, part: Part) -> Result<(), Malformed> {
        let mut upload = self.upload.borrow_mut();
        let taken = match part {
            Part::Data(data) => upload.add(&data, false),
            Part::End(None) => upload.add(&[], true),
            // RFC 9114 section 4.4.
            Part::End(Some(_)) if self.is_tunnel.get() => Err(Malformed::Field),
            Part::End(Some(fields)) => Trailers::read_list(fields.iter()).and_then(|trailers| {
                upload.trailers = Some(trailers);
                upload.add(&[], true)
            }),
        };
        taken.inspect_err(|_| self.send_side.reset(Code::MessageError))
    }

    fn poll_upload(&self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>, ClientError>> {
        let mut parts = 0;
        while parts < PARTS_PER_BLOCK && !self.upload.borrow().has_ended() {
            let Poll::Ready(part) = self.input.borrow_mut().poll_part(context) else { break };
            part.ok().and_then(|part| self.take_part(part).ok()).ok_or(ClientError::Gone)?;
            parts += 1;
        }
        match self.upload.borrow_mut().take() {
            Taken::Data(bytes) => {
                Traffic::count(&self.traffic, |traffic| traffic.request_body_bytes += bytes.len() as u64);
                Poll::Ready(Ok(Some(bytes)))
            }
            Taken::End => Poll::Ready(Ok(None)),
            Taken::Nothing => {
                if parts == PARTS_PER_BLOCK {
                    context.waker().wake_by_ref();
                }
                Poll::Pending
            }
        }
    }

    fn end_with(&self, trailers: Option<&Trailers>) {
        if self.reply.get().may_end() {
            if let Some(fields) = trailers.map(Trailers::fields).filter(|it| head::carried(it).next().is_some()) {
                self.send_side.send_fields(head::carried(fields));
            }
            self.send_side.end();
            self.reply.set(Reply::Ended);
        }
    }
}

/// Waits until no more than `level_bytes` are queued. A client that takes nothing for `stall` loses the stream.
pub async fn room(send_side: &SendSide, level_bytes: usize, stall: Duration) -> io::Result<()> {
    loop {
        let (_, moved) = send_side.backlog().ok_or(io::ErrorKind::ConnectionReset)?;
        let left = stall.saturating_sub(ring::now().saturating_duration_since(moved));
        match ring::timeout(left, poll_fn(|context| send_side.poll_room(context, level_bytes))).await {
            Some(outcome) => return outcome,
            None if left.is_zero() => send_side.reset(Code::RequestCancelled),
            None => {}
        }
    }
}

impl Client for Stream {
    fn send_interim(&self, _: &Txn, response: &Response) {
        if self.reply.get() == Reply::NotBegun {
            head::send(&self.send_side, response);
        }
    }

    fn send_head(&self, txn: &Txn, response: &Response, len: Option<u64>) {
        let is_tunnel = txn.opens_tunnel(response.status());
        let (is_bare, len) = (!txn.expects_body(response), len.filter(|_| !is_tunnel));
        head::send(&self.send_side, response);
        Traffic::count(&self.traffic, |traffic| traffic.response.head_bytes = response.rendered_len() as u64);
        self.adopt(&txn.records());
        self.is_tunnel.set(is_tunnel);
        self.reply.set(Reply::Begun(if is_bare && !is_tunnel { Some(0) } else { len }));
        if self.reply.get() == Reply::Begun(Some(0)) {
            self.end();
        }
    }

    fn send_body(&self, bytes: &Bytes) {
        match Reply::count(&self.reply, bytes.len()) {
            Block::Ignored => {}
            Block::Excess => self.send_side.reset(Code::InternalError),
            Block::Sent => {
                Traffic::count(&self.traffic, |traffic| traffic.response.body_bytes += bytes.len() as u64);
                self.send_side.send_body(bytes);
            }
        }
    }

    fn room(&self) -> LocalFuture<'_, io::Result<()>> {
        let (high, low) = self.water_marks.get();
        let has_room = self.send_side.backlog().is_some_and(|(queued_bytes, _)| queued_bytes <= high);
        Box::pin(room(&self.send_side, if has_room { high } else { low }, self.stall.get()))
    }

    fn flushed(&self) -> LocalFuture<'_, io::Result<()>> {
        Box::pin(room(&self.send_side, 0, self.stall.get()))
    }

    fn end(&self) {
        self.end_with(None);
    }

    fn send_trailers(&self, trailers: &Trailers) {
        self.end_with(Some(trailers));
    }

    fn receive_body(&self, timeout: Duration) -> LocalFuture<'_, Result<Option<Bytes>, ClientError>> {
        let next = poll_fn(|context| self.poll_upload(context));
        Box::pin(async move { ring::timeout(timeout, next).await.unwrap_or(Err(ClientError::Timeout)) })
    }

    fn traffic(&self) -> Traffic {
        Traffic { is_ended: self.reply.get() == Reply::Ended, ..self.traffic.get() }
    }

    fn take_trailers(&self) -> Option<Trailers> {
        self.upload.borrow_mut().trailers.take()
    }
}
