//! One HTTP/1 client as the proxy sees it: the request's body coming in, and the reply going out.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use crate::core::Frontend;
use crate::pacing::{BACKLOG_BYTES, water_marks};
use bytes::{Bytes, BytesMut};
use ringroad_config::Chunking;
use ringroad_http::{BodyDecoder, Decoded, Framing, LAST_CHUNK, Method, Name, Version, write_chunk_size};
use ringroad_net::{Transport, socks};
use ringroad_telemetry::Milestone;
use ringroad_txn::{Client, ClientError, LocalFuture, Response, Timeouts, Traffic, Tunnel, Txn, decode_available};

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
    frontend: Rc<Frontend>,
    /// Whether the request has a body, or may open a tunnel. Only then is its input here.
    has_body: Cell<bool>,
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
    pub fn new(frontend: Rc<Frontend>, stream: Transport) -> Self {
        Self {
            stream,
            frontend,
            has_body: Cell::new(false),
            request_body: Cell::new(None),
            reply_framing: Cell::default(),
            planned: Cell::new(Then::Close),
            then: Cell::new(Then::Close),
            is_tunnel: Cell::new(false),
            traffic: Cell::default(),
            water_marks: Cell::new((BACKLOG_BYTES, BACKLOG_BYTES)),
        }
    }

    /// Takes `input`, which follows the head, if the request may need it.
    #[inline]
    pub fn begin(&self, txn: &Txn, input: &mut BytesMut) {
        let received = txn.received.get();
        let may_tunnel = received.method == Method::Connect || txn.request.borrow().headers().has(Name::Upgrade);
        self.has_body.set(!received.framing.is_empty() || may_tunnel);
        if self.has_body.get() {
            self.request_body.set(Some((BodyDecoder::new(received.framing), std::mem::take(input))));
        }
        self.then.set(Then::Close);
        self.traffic.take();
    }

    /// Whether anything but the connection's own task reads from the client, and so finds its end.
    pub fn has_body(&self) -> bool {
        self.has_body.get()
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
    fn become_tunnel(&self, txn: &Txn, response: &Response) {
        if txn.tunnel.get() != Some(Tunnel::Blind) {
            self.write_head(response, b"\r\n", &[]);
        }
        self.request_body
            .set(self.request_body.take().map(|(_, input)| (BodyDecoder::new(Framing::UntilClose), input)));
        self.stream.set_send_timeout(txn.records().client_idle_timeout());
        self.reply_framing.set(Framing::UntilClose);
        self.planned.set(Then::Close);
        self.then.set(Then::Reset);
        self.is_tunnel.set(true);
    }

    pub fn begin_unreadable(&self) {
        self.has_body.set(true);
        self.request_body.set(None);
        self.then.set(Then::Close);
        self.traffic.take();
    }

    /// Gives back what follows the request, dropping any body that was not asked for.
    #[inline]
    pub fn finish(&self, input: &mut BytesMut) -> Then {
        if !self.has_body.get() {
            return self.then.get();
        }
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
    #[inline]
    fn has_whole_request(&self) -> bool {
        if !self.has_body.get() {
            return true;
        }
        let body = self.request_body.take();
        let is_whole = body.as_ref().is_some_and(|(decoder, input)| decoder.ends_within(input.len()));
        self.request_body.set(body);
        is_whole
    }

    /// `end` has the headers that concern the connection, and the empty line.
    #[inline(always)]
    fn write_head(&self, response: &Response, end: &[u8], body: &[Bytes]) {
        let head = |out: &mut Vec<u8>| {
            let start = out.len();
            response.render(response.version, out);
            out.extend_from_slice(end);
            Traffic::count(&self.traffic, |traffic| traffic.response.head_bytes = (out.len() - start) as u64);
        };
        self.stream.write_parts(head, body);
    }

    /// Sends the head of a reply that opens no tunnel, with the first blocks of a body whose length is known.
    #[inline(always)]
    fn begin_reply(&self, txn: &Txn, response: &Response, len: Option<u64>, body: &[Bytes]) {
        let (records, is_old) = (txn.records.borrow(), response.version == Version::Http10);
        let framing = match len {
            _ if !txn.expects_body(response) => Framing::None,
            Some(len) => Framing::Length(len),
            None if may_chunk(txn) && !is_old => Framing::Chunked,
            None => Framing::UntilClose,
        };
        let keeps_alive = framing != Framing::UntilClose
            && !is_old
            && records.http_keep_alive_enabled_in
            && txn.client_version().persists(txn.request.borrow().headers())
            && !self.frontend.draining.get()
            && !txn.peer.is_dismissed.get()
            && self.has_whole_request()
            && txn.tunnel.get().is_none();
        let end: &[u8] = match (framing, keeps_alive) {
            (Framing::Chunked, true) => b"Transfer-Encoding: chunked\r\n\r\n",
            (Framing::Chunked, false) => b"Transfer-Encoding: chunked\r\nConnection: close\r\n\r\n",
            (_, true) if txn.client_version() == Version::Http10 => b"Connection: keep-alive\r\n\r\n",
            (_, true) => b"\r\n",
            (_, false) => b"Connection: close\r\n\r\n",
        };
        self.stream.set_send_timeout(records.client_idle_timeout());
        self.write_head(response, end, body);
        self.reply_framing.set(framing);
        self.planned.set(match keeps_alive {
            true => Then::NextRequest,
            false if !self.has_whole_request() && txn.log.when(Milestone::UpstreamHeadRead).is_some() => Then::Discard,
            false => Then::Close,
        });
        if framing == Framing::UntilClose {
            // However the process ends, the client must not take that for the end of the body.
            let _ = self.stream.reset_on_close();
            self.then.set(Then::Reset);
        }
    }
}

impl Client for Connection {
    fn send_interim(&self, txn: &Txn, response: &Response) {
        if txn.client_version() == Version::Http11 {
            self.stream.write_with(|out| {
                response.render(Version::Http11, out);
                out.extend_from_slice(b"\r\n");
            });
        }
    }

    fn send_head(&self, txn: &Txn, response: &Response, len: Option<u64>) {
        let opens_tunnel = txn.opens_tunnel(response.status());
        self.water_marks.set(water_marks(&txn.records()));
        if let Some(version) = txn.peer.awaits_socks_answer() {
            self.stream.write(socks::answer(version, opens_tunnel));
        }
        match txn.tunnel.get() {
            _ if opens_tunnel => self.become_tunnel(txn, response),
            Some(Tunnel::Blind) => self.reply_framing.set(Framing::None),
            _ => self.begin_reply(txn, response, len, &[]),
        }
    }

    fn send_whole(&self, txn: &Txn, response: &Response, len: Option<u64>, body: &[Bytes]) {
        if len.is_some() && txn.tunnel.get().is_none() {
            // With TLS, the head and the body share a record.
            self.begin_reply(txn, response, len, body);
            Traffic::count(&self.traffic, |it| it.response.body_bytes = body.iter().map(|it| it.len() as u64).sum());
        } else {
            self.send_head(txn, response, len);
            body.iter().for_each(|block| self.send_body(block));
        }
        self.end();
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
        self.count_body(bytes.len());
    }

    fn body_socket(&self) -> Option<&ringroad_ring::Socket> {
        let is_bare = matches!(self.reply_framing.get(), Framing::Length(_)) && !self.stream.is_tls();
        is_bare.then(|| self.stream.socket())
    }

    fn count_body(&self, len: usize) {
        Traffic::count(&self.traffic, |traffic| traffic.response.body_bytes += len as u64);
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

    fn receive_body(&self, timeout: Duration) -> LocalFuture<'_, Result<Option<Bytes>, ClientError>> {
        Box::pin(async move {
            if !self.has_body.get() {
                return Ok(None);
            }
            let (mut decoder, mut input) = self.request_body.take().ok_or(ClientError::Gone)?;
            let bytes = loop {
                match decode_available(&mut decoder, &mut input).map_err(ClientError::Malformed)? {
                    Decoded::Data(bytes) => break Some(bytes),
                    Decoded::End => break None,
                    Decoded::NeedMore => match self.stream.receive(&mut input, timeout).await {
                        Ok(0) => decoder.close().map_err(ClientError::Malformed)?,
                        Ok(_) => {}
                        Err(error) if error.kind() == io::ErrorKind::TimedOut => return Err(ClientError::Timeout),
                        Err(_) => return Err(ClientError::Gone),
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

fn may_chunk(txn: &Txn) -> bool {
    txn.client_version() == Version::Http11
        && match txn.records().http_chunking_enabled {
            Chunking::Never => false,
            Chunking::Always => true,
            Chunking::IfOriginHttp11 | Chunking::IfBothHttp11 => !txn.log.outcome.get().is_from_http_1_0,
        }
}
