//! One HTTP/1 client as the client machine sees it: the request's body coming in, and the reply going out.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use ringroad_config::{Chunking, Records};
use ringroad_http::{
    BodyDecoder, Decoded, Framing, LAST_CHUNK, Method, Response, Version, push_decimal, push_field, write_chunk_size,
};
use ringroad_net::{Transport, socks};
use ringroad_telemetry::Milestone;

use crate::account::Traffic;
use crate::client::LocalFuture;
use crate::client::{Client, Hit};
use crate::fetch::{ClientFault, take_available};
use crate::shard::Shard;
use crate::transaction::{Transaction, Tunnel};

/// With more than this waiting to be sent, nothing more is produced for a client.
pub const BACKLOG_BYTES: usize = 128 << 10;

/// What becomes of the connection after a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Then {
    NextRequest,
    Close,
    /// Close, although the client may still be sending.
    Linger,
    /// The same, but wait for the end of an upload that an origin has answered early. Its client may not read before.
    Discard,
    /// Send what is queued, then reset: only that shows the client that a body which ends with the close is cut.
    Reset,
    /// Reset at once.
    Drop,
}

pub struct Connection {
    pub stream: Transport,
    /// Absent while the body is being read, and for good if the request's end cannot be found.
    request_body: Cell<Option<(BodyDecoder, BytesMut)>>,
    reply_framing: Cell<Framing>,
    /// What follows if the reply ends as it should.
    planned: Cell<Then>,
    then: Cell<Then>,
    is_tunnel: Cell<bool>,
    traffic: Cell<Traffic>,
    /// With more than the first queued, nothing is produced until no more than the second is.
    water_marks: Cell<(usize, usize)>,
}

impl Connection {
    pub fn new(stream: Transport) -> Self {
        Self {
            stream,
            request_body: Cell::new(None),
            reply_framing: Cell::default(),
            planned: Cell::new(Then::Close),
            then: Cell::new(Then::Close),
            is_tunnel: Cell::new(false),
            traffic: Cell::default(),
            water_marks: Cell::new((BACKLOG_BYTES, BACKLOG_BYTES)),
        }
    }

    pub fn begin(&self, framing: Framing, input: BytesMut) {
        self.request_body.set(Some((BodyDecoder::new(framing), input)));
        self.then.set(Then::Close);
        self.traffic.take();
    }

    /// The reply has been sent whole.
    pub fn allow_orderly_close(&self) {
        if self.reply_framing.get() == Framing::UntilClose {
            let _ = self.stream.socket().close_in_order();
        }
    }

    pub fn is_tunnel(&self) -> bool {
        self.is_tunnel.get()
    }

    /// From here on, what either side sends is not HTTP.
    fn become_tunnel(&self, transaction: &Transaction, response: &Response) {
        if transaction.tunnel != Some(Tunnel::Blind) {
            self.write_head(|out| {
                response.render(out);
                out.extend_from_slice(b"\r\n");
            });
        }
        self.request_body
            .set(self.request_body.take().map(|(_, input)| (BodyDecoder::new(Framing::UntilClose), input)));
        self.reply_framing.set(Framing::UntilClose);
        self.planned.set(Then::Close);
        self.then.set(Then::Reset);
        self.is_tunnel.set(true);
    }

    pub fn begin_unreadable(&self) {
        self.request_body.set(None);
        self.then.set(Then::Close);
        self.traffic.take();
    }

    /// Gives back what follows the request, dropping any body that was not asked for.
    pub fn finish(&self, input: &mut BytesMut) -> Then {
        let rest = self.request_body.take().and_then(|(mut decoder, mut input)| {
            while let Ok(Decoded::Data(_)) = decoder.decode(&mut input) {}
            decoder.is_done().then_some(input)
        });
        match (rest, self.then.get()) {
            (Some(rest), then) => {
                *input = rest;
                if then == Then::Discard { Then::Close } else { then }
            }
            (None, Then::NextRequest | Then::Close) => Then::Linger,
            (None, then) => then,
        }
    }

    /// Whether the request's last byte is here, be the body read or not.
    fn has_whole_request(&self) -> bool {
        let body = self.request_body.take();
        let is_whole = body.as_ref().is_some_and(|(decoder, input)| decoder.ends_within(input.len()));
        self.request_body.set(body);
        is_whole
    }

    fn write_head(&self, write: impl FnOnce(&mut Vec<u8>)) {
        self.stream.write_with(|out| {
            let start = out.len();
            write(out);
            Traffic::count(&self.traffic, |traffic| traffic.response.head_bytes = (out.len() - start) as u64);
        });
    }

    /// Returns the size of the head.
    #[inline]
    pub fn send_hit(&self, shard: &Shard, hit: &Hit<'_>) -> usize {
        let (keeps_alive, mut head_bytes) = (may_keep_alive(shard, hit.transaction), 0);
        let head = |out: &mut Vec<u8>| {
            let start = out.len();
            out.extend_from_slice(hit.head);
            hit.decorate(|name, value| push_field(out, name.text(), value));
            end_head(out, hit.transaction, keeps_alive);
            head_bytes = out.len() - start;
        };
        self.stream.write_parts(head, hit.body);
        self.then.set(if keeps_alive { Then::NextRequest } else { Then::Close });
        head_bytes
    }

    /// What follows a hit.
    #[inline]
    pub fn then(&self) -> Then {
        self.then.get()
    }
}

impl Client for Connection {
    fn send_interim(&self, transaction: &Transaction, response: &Response) {
        if transaction.request.version == Version::Http11 {
            self.stream.write_with(|out| {
                response.render(out);
                out.extend_from_slice(b"\r\n");
            });
        }
    }

    fn send_head(&self, shard: &Shard, transaction: &Transaction, response: &Response, len: Option<u64>) {
        let records = &transaction.records;
        self.stream.set_send_patience(transaction.silence(records.http_transaction_no_activity_timeout_in));
        self.water_marks.set(water_marks(records));
        if let Some(version) = transaction.peer.awaits_socks_answer() {
            self.stream.write(socks::answer(version, transaction.opens_tunnel(response)));
        }
        if transaction.opens_tunnel(response) {
            return self.become_tunnel(transaction, response);
        }
        if transaction.tunnel == Some(Tunnel::Blind) {
            return self.reply_framing.set(Framing::None);
        }
        let is_old = transaction.plugged.answers_in_http_1_0();
        let framing = match len {
            _ if transaction.request.method == Method::Head || !response.allows_body() => Framing::None,
            Some(len) => Framing::Length(len),
            None if may_chunk(transaction, response) && !is_old => Framing::Chunked,
            None => Framing::UntilClose,
        };
        let keeps_alive = framing != Framing::UntilClose
            && !is_old
            && may_keep_alive(shard, transaction)
            && self.has_whole_request()
            && transaction.tunnel.is_none();
        self.write_head(|out| {
            let start = out.len();
            response.render(out);
            if is_old {
                out[start..][..8].copy_from_slice(b"HTTP/1.0");
            }
            if let Some(len) = len.filter(|_| response.allows_body()) {
                out.extend_from_slice(b"Content-Length: ");
                push_decimal(out, len);
                out.extend_from_slice(b"\r\n");
            } else if framing == Framing::Chunked {
                out.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
            }
            end_head(out, transaction, keeps_alive);
        });
        if framing == Framing::UntilClose {
            // However the process ends, the client must not take that for the end of the body.
            let _ = self.stream.reset_on_close();
        }
        self.reply_framing.set(framing);
        let is_early = || !self.has_whole_request() && transaction.ledger.when(Milestone::UpstreamHeadRead).is_some();
        self.planned.set(match keeps_alive {
            true => Then::NextRequest,
            false if is_early() => Then::Discard,
            false => Then::Close,
        });
        self.then.set(if framing == Framing::UntilClose { Then::Reset } else { Then::Close });
    }

    fn send_body(&self, bytes: &Bytes) {
        match self.reply_framing.get() {
            _ if bytes.is_empty() => return,
            Framing::None => return,
            Framing::Length(_) | Framing::UntilClose => self.stream.write_shared(bytes),
            Framing::Chunked => {
                self.stream
                    .write_parts(|out| write_chunk_size(out, bytes.len()), &[bytes, &Bytes::from_static(b"\r\n")]);
            }
        }
        Traffic::count(&self.traffic, |traffic| traffic.response.body_bytes += bytes.len() as u64);
    }

    fn room(&self) -> LocalFuture<'_, io::Result<()>> {
        let (high, low) = self.water_marks.get();
        Box::pin(self.stream.drain(if self.stream.queued() > high { low } else { high }, Duration::MAX))
    }

    fn flushed(&self) -> LocalFuture<'_, io::Result<()>> {
        Box::pin(self.stream.drain(0, Duration::MAX))
    }

    fn stop_sending(&self) -> LocalFuture<'_, io::Result<()>> {
        Box::pin(self.stream.finish_output())
    }

    fn with_socket(&self, act: &mut dyn FnMut(&ringroad_ring::Socket)) {
        act(self.stream.socket());
    }

    fn end(&self) {
        if self.reply_framing.get() == Framing::Chunked {
            self.stream.write(LAST_CHUNK);
        }
        self.then.set(self.planned.get());
        Traffic::count(&self.traffic, |traffic| traffic.is_ended = true);
    }

    fn traffic(&self) -> Traffic {
        self.traffic.get()
    }

    fn receive_body(&self, patience: Duration) -> LocalFuture<'_, Result<Option<Bytes>, ClientFault>> {
        Box::pin(async move {
            let (mut decoder, mut input) = self.request_body.take().ok_or(ClientFault::Gone)?;
            let bytes = loop {
                match take_available(&mut decoder, &mut input).map_err(ClientFault::Malformed)? {
                    Decoded::Data(bytes) => break Some(bytes),
                    Decoded::End => break None,
                    Decoded::NeedMore => match self.stream.receive(&mut input, patience).await {
                        Ok(0) => decoder.close().map_err(ClientFault::Malformed)?,
                        Ok(_) => {}
                        Err(error) if error.kind() == io::ErrorKind::TimedOut => return Err(ClientFault::Silent),
                        Err(_) => return Err(ClientFault::Gone),
                    },
                }
            };
            self.request_body.set(Some((decoder, input)));
            Traffic::count(&self.traffic, |traffic| {
                traffic.request_body_bytes += bytes.as_ref().map_or(0, Bytes::len) as u64
            });
            Ok(bytes)
        })
    }
}

#[inline]
fn may_keep_alive(shard: &Shard, transaction: &Transaction) -> bool {
    transaction.records.http_keep_alive_enabled_in && transaction.request.keeps_alive() && !shard.draining.get()
}

pub fn water_marks(records: &Records) -> (usize, usize) {
    let (high, low) = (records.http_flow_control_high_water, records.http_flow_control_low_water);
    let high = high.or(low).filter(|_| records.http_flow_control_enabled);
    high.map_or((BACKLOG_BYTES, BACKLOG_BYTES), |high| (high, low.unwrap_or(high).min(high)))
}

fn may_chunk(transaction: &Transaction, response: &Response) -> bool {
    transaction.request.version == Version::Http11
        && match transaction.records.http_chunking_enabled {
            Chunking::Never => false,
            Chunking::Always => true,
            Chunking::IfOriginHttp11 | Chunking::IfBothHttp11 => response.version == Version::Http11,
        }
}

#[inline]
fn end_head(out: &mut Vec<u8>, transaction: &Transaction, keeps_alive: bool) {
    out.extend_from_slice(match (keeps_alive, transaction.request.version) {
        (true, Version::Http10) => b"Connection: keep-alive\r\n\r\n",
        (true, _) => b"\r\n",
        (false, _) => b"Connection: close\r\n\r\n",
    });
}
