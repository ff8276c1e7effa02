//! An origin connection during one exchange: the request's body going out, and the response coming in.

use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use futures_lite::FutureExt;
use ringroad_http::{BodyDecoder, Decoded, Framing, LAST_CHUNK, Malformed, Trailers, write_chunk_size};
use ringroad_ring as ring;

use super::body_copy::BodyCopy;
use super::pool::Link;
use super::pump::Source;
use super::{ClientFault, Failure};
use crate::account::{Meter, Metering};
use crate::client::Client;
use crate::client::LocalFuture;
use crate::memory;
use crate::peer::Peer;
use crate::shard::{Shard, patience};
use crate::transaction::Transaction;

const UPLOAD_BACKLOG_BYTES: usize = 128 << 10;
/// Chunks smaller than this are passed on together.
const SMALL_CHUNK_BYTES: usize = 4 << 10;

pub struct OriginBody {
    pub(super) meter: Metering,
    pub(super) link: Rc<Link>,
    pub(super) input: BytesMut,
    decoder: BodyDecoder,
    /// Goes on whenever the origin is listened to, since it may answer before it has read everything.
    upload: Option<LocalFuture<'static, Result<(), Failure>>>,
    silence: Duration,
    deadline: Option<Instant>,
    reuse: Reuse,
    upload_has_failed: bool,
    copy: BodyCopy,
    is_hurried: bool,
    /// Whether the head had a line that could not be read, and that may have forbidden storing.
    pub(super) is_garbled: bool,
    /// Whether the origin has answered that it does not take the request. A client may stop uploading then.
    pub(super) is_refused: bool,
}

/// Who may have the connection when the response has ended.
pub enum Reuse {
    Never,
    ByClient(Rc<Peer>),
    /// Within this time.
    ByAnyone(Duration),
}

impl OriginBody {
    /// The request's head must have been queued on `link`.
    pub(super) fn new(
        meter: Metering,
        link: Rc<Link>,
        transaction: &Transaction,
        client: Option<&Rc<dyn Client>>,
    ) -> Box<Self> {
        let (records, framing) = (&transaction.records, transaction.request.framing);
        let silence = transaction.silence(records.http_transaction_no_activity_timeout_out);
        link.stream.set_send_patience(silence);
        transaction.body.iter().for_each(|body| link.stream.write_shared(body));
        meter.update(|it| it.request.body_bytes = transaction.body.as_ref().map_or(0, Bytes::len) as u64);
        let copy = BodyCopy::for_request(transaction);
        let upload = client.filter(|_| !transaction.is_replayable()).map(|client| {
            let patience = transaction.silence(records.http_transaction_no_activity_timeout_in);
            upload(
                client.clone(),
                (meter.shard.clone(), link.clone(), meter.share()),
                (framing, copy.clone()),
                patience,
                records.http_max_post_size,
            )
            .boxed_local()
        });
        Box::new(Self {
            meter,
            link,
            input: BytesMut::new(),
            decoder: BodyDecoder::new(Framing::UntilClose),
            upload,
            silence,
            deadline: records.http_transaction_active_timeout_out.and_then(|limit| ring::now().checked_add(limit)),
            reuse: Reuse::Never,
            upload_has_failed: false,
            copy,
            is_hurried: false,
            is_garbled: false,
            is_refused: false,
        })
    }

    /// The head has been taken from the input.
    pub(super) fn expect(&mut self, framing: Framing, reuse: Reuse) {
        self.decoder = BodyDecoder::new(framing);
        self.reuse = if framing == Framing::UntilClose { Reuse::Never } else { reuse };
        self.release_if_done();
    }

    /// The connection, and what has arrived on it after the head.
    pub fn into_parts(self) -> (Rc<Link>, BytesMut) {
        (self.link, self.input)
    }

    /// Adds to the input. Zero at its end.
    pub(super) async fn receive(&mut self) -> Result<usize, Failure> {
        let left = |deadline: Option<Instant>| patience(deadline.map(|at| at.saturating_duration_since(ring::now())));
        if left(self.deadline).is_zero() {
            return Err(Failure::Silent);
        }
        let stream = &self.link.stream;
        stream.socket().ration_input(memory::input_ration(&self.meter.shard).filter(|_| !self.is_hurried));
        if let Some(upload) = &mut self.upload {
            let received = async { Ok(stream.receive(&mut self.input, left(self.deadline)).await) };
            match async { Err(upload.await) }.or(received).await {
                Ok(received) => return received.map_err(failure_of),
                Err(Err(failure @ Failure::Client(_))) if !self.is_refused => return Err(failure),
                // An origin that stopped reading may have answered all the same.
                Err(sent) => (self.upload, self.upload_has_failed) = (None, sent.is_err()),
            }
        }
        stream.receive(&mut self.input, self.silence.min(left(self.deadline))).await.map_err(failure_of)
    }

    /// The request's body, if it has turned out small enough to be sent again. This waits for the rest of it.
    pub async fn request_copy(&mut self) -> Option<Bytes> {
        if let Some(upload) = &mut self.upload {
            let sent = poll_fn(|context| match upload.poll(context) {
                Poll::Pending if self.copy.is_awaited() => Poll::Pending,
                Poll::Pending => Poll::Ready(None),
                Poll::Ready(sent) => Poll::Ready(Some(sent)),
            });
            if let Some(sent) = sent.await {
                (self.upload, self.upload_has_failed) = (None, sent.is_err());
            }
        }
        self.copy.whole()
    }

    /// The whole body, if it has arrived and nothing has been taken.
    pub fn take_whole(&mut self) -> Option<Bytes> {
        self.decoder.ends_within(self.input.len()).then(|| self.decode().ok())?.map(|decoded| match decoded {
            Decoded::Data(bytes) => bytes,
            Decoded::End | Decoded::NeedMore => Bytes::new(),
        })
    }

    pub fn trailers(&self) -> Option<&Trailers> {
        self.decoder.trailers()
    }

    async fn next_block(&mut self) -> Result<Option<Bytes>, Failure> {
        loop {
            match self.decode()? {
                Decoded::Data(bytes) => return Ok(Some(bytes)),
                Decoded::End => return Ok(None),
                Decoded::NeedMore if self.receive().await? == 0 => self.decoder.close().map_err(Failure::Malformed)?,
                Decoded::NeedMore => {}
            }
        }
    }

    fn decode(&mut self) -> Result<Decoded, Failure> {
        let decoded = take_available(&mut self.decoder, &mut self.input).map_err(Failure::Malformed)?;
        if let Decoded::Data(bytes) = &decoded {
            self.meter.update(|exchange| exchange.response.body_bytes += bytes.len() as u64);
        }
        self.release_if_done();
        Ok(decoded)
    }

    /// A connection in any doubt is closed instead.
    fn release_if_done(&mut self) {
        if !self.decoder.is_done() {
            return;
        }
        let is_sent = self.upload.is_none() && !self.upload_has_failed && self.link.stream.queued() == 0;
        match std::mem::replace(&mut self.reuse, Reuse::Never) {
            _ if !is_sent || !self.input.is_empty() => {}
            Reuse::Never => {}
            Reuse::ByClient(peer) => peer.keep_link(self.link.clone()),
            Reuse::ByAnyone(patience) => self.meter.shard.pool.put(self.link.clone(), patience),
        }
    }
}

impl Source for OriginBody {
    async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        let next = self.next_block().await;
        next.inspect_err(|&failure| self.meter.note_failure(failure))
    }

    fn is_done(&self) -> bool {
        self.decoder.is_done()
    }

    fn hurry(&mut self) {
        self.is_hurried = true;
    }
}

fn failure_of(error: io::Error) -> Failure {
    if error.kind() == io::ErrorKind::TimedOut { Failure::Silent } else { Failure::Closed }
}

/// Like [`BodyDecoder::decode`], but joins small chunks that have arrived together.
pub fn take_available(decoder: &mut BodyDecoder, input: &mut BytesMut) -> Result<Decoded, Malformed> {
    match decoder.decode(input)? {
        Decoded::Data(first) if first.len() < SMALL_CHUNK_BYTES && !decoder.is_done() && !input.is_empty() => {
            let mut joined = BytesMut::from(&first[..]);
            while let Decoded::Data(more) = decoder.decode(input)? {
                joined.extend_from_slice(&more);
            }
            Ok(Decoded::Data(joined.freeze()))
        }
        decoded => Ok(decoded),
    }
}

async fn upload(
    client: Rc<dyn Client>,
    (shard, link, meter): (Rc<Shard>, Rc<Link>, Rc<Meter>),
    (framing, copy): (Framing, BodyCopy),
    patience: Duration,
    limit_bytes: Option<u64>,
) -> Result<(), Failure> {
    let (stream, mut sent_bytes) = (&link.stream, 0);
    while let Some(bytes) = client.receive_body(patience).await? {
        sent_bytes += bytes.len() as u64;
        meter.update(|exchange| exchange.request.body_bytes = sent_bytes);
        if limit_bytes.is_some_and(|limit| sent_bytes > limit) {
            return Err(ClientFault::TooLarge.into());
        }
        if framing == Framing::Chunked {
            stream.write_parts(|out| write_chunk_size(out, bytes.len()), &[&bytes, &Bytes::from_static(b"\r\n")]);
        } else {
            stream.write_shared(&bytes);
        }
        let backlog_bytes = if memory::is_short(&shard) { 0 } else { UPLOAD_BACKLOG_BYTES };
        copy.add(&bytes);
        let drained = stream.drain(backlog_bytes, Duration::MAX).await;
        // An origin that redirects need not read on.
        if !copy.is_growing() {
            drained.map_err(failure_of)?;
        }
    }
    if framing == Framing::Chunked {
        match client.take_trailers() {
            None => {
                copy.end();
                stream.write(LAST_CHUNK);
            }
            Some(trailers) => stream.write_with(|out| trailers.render_last_chunk(out)),
        }
    }
    stream.drain(0, Duration::MAX).await.map_err(failure_of)
}
