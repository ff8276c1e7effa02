//! An origin connection during one exchange: the request's body going out, and the response coming in.

use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::core::UpstreamCore;
use crate::fetch::Fetch;
use crate::meter::Meter;
use crate::pool::OriginConnection;
use crate::request_body::RequestBody;
use bytes::{Bytes, BytesMut};
use futures_lite::FutureExt;
use ringroad_http::{BodyDecoder, Decoded, Framing, LAST_CHUNK, Trailers, write_chunk_size};
use ringroad_ring::{self as ring, Socket};
use ringroad_txn::{FetchError, LocalFuture, Peer, Timeouts, UpstreamLog, decode_available, unlimited_if_none};

const UPLOAD_BACKLOG_BYTES: usize = 128 << 10;
/// Less than this is cheaper to copy.
const LEAST_SPLICED_BYTES: u64 = 16 << 10;

/// A body that arrives in blocks, none of them empty.
pub trait Source {
    /// The next block, or `None` at the end.
    fn next(&mut self) -> impl Future<Output = Result<Option<Bytes>, FetchError>>;

    /// Whether it is known already that no block is to come.
    fn is_done(&self) -> bool;

    /// Asks for large blocks even when memory is short, for a reader that holds a fragment until it is whole.
    fn use_large_blocks(&mut self) {}
}

/// The rest of an exchange on a connection, once the request's head has been queued.
pub struct OriginBody {
    pub(crate) meter: Meter,
    pub(crate) connection: Rc<OriginConnection>,
    pub(crate) input: BytesMut,
    decoder: BodyDecoder,
    /// Goes on whenever the origin is listened to, since it may answer before it has read everything.
    upload: Option<LocalFuture<'static, Result<(), FetchError>>>,
    idle_timeout: Duration,
    deadline: Option<Instant>,
    reuse: Reuse,
    upload_has_failed: bool,
    wants_large_blocks: bool,
    /// Whether the head had a line that could not be read, and that may have forbidden storing.
    pub(crate) is_garbled: bool,
    /// Whether the origin has answered that it does not take the request. A client may stop uploading then.
    pub(crate) is_refused: bool,
}

/// Who may have the connection when the response has ended.
pub enum Reuse {
    Never,
    ByClient(Rc<Peer>),
    /// Within this time.
    ByAnyone(Duration),
}

impl OriginBody {
    pub(crate) fn new(meter: Meter, connection: Rc<OriginConnection>, fetch: &Fetch) -> Box<Self> {
        let records = fetch.txn.records();
        let idle_timeout = records.origin_idle_timeout();
        connection.stream.set_send_timeout(idle_timeout);
        fetch.body.iter().for_each(|body| connection.stream.write_shared(body));
        meter.log.update(|it| it.request.body_bytes = fetch.body.as_ref().map_or(0, Bytes::len) as u64);
        let upload = fetch.request_body().map(|body| {
            let to = (meter.core.clone(), connection.clone(), meter.log.clone());
            upload(body.clone(), to, fetch.framing, records.client_idle_timeout()).boxed_local()
        });
        Box::new(Self {
            meter,
            connection,
            input: BytesMut::new(),
            decoder: BodyDecoder::new(Framing::UntilClose),
            upload,
            idle_timeout,
            deadline: records.http_transaction_active_timeout_out.and_then(|limit| ring::now().checked_add(limit)),
            reuse: Reuse::Never,
            upload_has_failed: false,
            wants_large_blocks: false,
            is_garbled: false,
            is_refused: false,
        })
    }

    /// The head has been taken from the input.
    pub(crate) fn set_framing(&mut self, framing: Framing, reuse: Reuse) {
        self.decoder = BodyDecoder::new(framing);
        self.reuse = if framing == Framing::UntilClose { Reuse::Never } else { reuse };
        self.release_if_done();
    }

    /// The connection, and what has arrived on it after the head.
    pub fn into_parts(self) -> (Rc<OriginConnection>, BytesMut) {
        (self.connection, self.input)
    }

    /// Adds to the input. Zero at its end.
    pub(crate) async fn receive(&mut self) -> Result<usize, FetchError> {
        let left =
            |deadline: Option<Instant>| unlimited_if_none(deadline.map(|at| at.saturating_duration_since(ring::now())));
        if left(self.deadline).is_zero() {
            return Err(FetchError::Timeout);
        }
        let stream = &self.connection.stream;
        stream.socket().limit_input(self.meter.core.budget.input_limit().filter(|_| !self.wants_large_blocks));
        if let Some(upload) = &mut self.upload {
            let received = async { Ok(stream.receive(&mut self.input, left(self.deadline)).await) };
            match async { Err(upload.await) }.or(received).await {
                Ok(received) => return received.map_err(error_of),
                Err(Err(error @ FetchError::Client(_))) if !self.is_refused => return Err(error),
                // An origin that stopped reading may have answered all the same.
                Err(sent) => (self.upload, self.upload_has_failed) = (None, sent.is_err()),
            }
        }
        stream.receive(&mut self.input, self.idle_timeout.min(left(self.deadline))).await.map_err(error_of)
    }

    /// Whether enough of the body is to come, and in such a form, that [`splice_to`](Self::splice_to) is worth trying.
    pub fn is_spliceable(&self) -> bool {
        let stream = &self.connection.stream;
        self.decoder.counted_left().is_some_and(|left| left >= LEAST_SPLICED_BYTES)
            && self.input.is_empty()
            && self.upload.is_none()
            && self.deadline.is_none()
            && !stream.is_tls()
            && stream.socket().is_spliceable()
    }

    /// Passes the next bytes of the body to `target` within the kernel, and says how many. After 0, read a block.
    pub async fn splice_to(&mut self, target: &Socket) -> Result<usize, FetchError> {
        let Some(left) = self.decoder.counted_left() else { return Ok(0) };
        let splice = self.connection.stream.socket().splice_to(target, left.try_into().unwrap_or(usize::MAX));
        let moved = ring::timeout(self.idle_timeout, splice).await.ok_or(FetchError::Timeout);
        let moved = moved.inspect_err(|error| self.meter.note_error(error))?;
        self.decoder = BodyDecoder::new(Framing::Length(left - moved as u64));
        self.meter.log.update(|exchange| exchange.response.body_bytes += moved as u64);
        self.release_if_done();
        Ok(moved)
    }

    /// The whole body, if it has arrived and nothing has been taken.
    pub(crate) fn take_whole(&mut self) -> Option<Bytes> {
        self.decoder.ends_within(self.input.len()).then(|| self.decode().ok())?.map(|decoded| match decoded {
            Decoded::Data(bytes) => bytes,
            Decoded::End | Decoded::NeedMore => Bytes::new(),
        })
    }

    pub(crate) fn trailers(&self) -> Option<&Trailers> {
        self.decoder.trailers()
    }

    async fn next_block(&mut self) -> Result<Option<Bytes>, FetchError> {
        loop {
            match self.decode()? {
                Decoded::Data(bytes) => return Ok(Some(bytes)),
                Decoded::End => return Ok(None),
                Decoded::NeedMore if self.receive().await? == 0 => {
                    self.decoder.close().map_err(FetchError::Malformed)?
                }
                Decoded::NeedMore => {}
            }
        }
    }

    fn decode(&mut self) -> Result<Decoded, FetchError> {
        let decoded = decode_available(&mut self.decoder, &mut self.input).map_err(FetchError::Malformed)?;
        if let Decoded::Data(bytes) = &decoded {
            self.meter.log.update(|exchange| exchange.response.body_bytes += bytes.len() as u64);
        }
        self.release_if_done();
        Ok(decoded)
    }

    /// A connection in any doubt is closed instead.
    fn release_if_done(&mut self) {
        if !self.decoder.is_done() {
            return;
        }
        let is_sent = self.upload.is_none() && !self.upload_has_failed && self.connection.stream.queued() == 0;
        match std::mem::replace(&mut self.reuse, Reuse::Never) {
            _ if !is_sent || !self.input.is_empty() => {}
            Reuse::Never => {}
            Reuse::ByClient(peer) => peer.keep_origin_connection(self.connection.clone()),
            Reuse::ByAnyone(idle_timeout) => self.meter.core.pool.put(self.connection.clone(), idle_timeout),
        }
    }
}

impl Source for OriginBody {
    async fn next(&mut self) -> Result<Option<Bytes>, FetchError> {
        let next = self.next_block().await;
        next.inspect_err(|error| self.meter.note_error(error))
    }

    fn is_done(&self) -> bool {
        self.decoder.is_done()
    }

    fn use_large_blocks(&mut self) {
        self.wants_large_blocks = true;
    }
}

fn error_of(error: io::Error) -> FetchError {
    if error.kind() == io::ErrorKind::TimedOut { FetchError::Timeout } else { FetchError::Closed }
}

async fn upload(
    body: Rc<RequestBody>,
    (core, connection, log): (Rc<UpstreamCore>, Rc<OriginConnection>, Rc<UpstreamLog>),
    framing: Framing,
    idle_timeout: Duration,
) -> Result<(), FetchError> {
    let stream = &connection.stream;
    while let Some(bytes) = body.next_within(idle_timeout).await? {
        log.update(|exchange| exchange.request.body_bytes += bytes.len() as u64);
        if framing == Framing::Chunked {
            stream.write_parts(|out| write_chunk_size(out, bytes.len()), &[&bytes, &Bytes::from_static(b"\r\n")]);
        } else {
            stream.write_shared(&bytes);
        }
        let backlog_bytes = if core.budget.is_low() { 0 } else { UPLOAD_BACKLOG_BYTES };
        stream.drain(backlog_bytes, Duration::MAX).await.map_err(error_of)?;
    }
    if framing == Framing::Chunked {
        match body.trailers() {
            None => stream.write(LAST_CHUNK),
            Some(trailers) => stream.write_with(|out| trailers.render_last_chunk(out)),
        }
    }
    stream.drain(0, Duration::MAX).await.map_err(error_of)
}
