//! A link and its streams as h3 wants them. Sending only queues, so none of h3's futures for it ever waits.

use std::io;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::{Buf, Bytes};
use h3::error::Code;
use h3::quic::{self, ConnectionErrorIncoming, StreamErrorIncoming, WriteBuf};
use quinn_proto::{Dir, ReadError, StreamId, VarInt};

use crate::frames::{self, Excess, FrameFilter};
use crate::link::Link;

/// The most that all of a connection's unfinished frames may hold, in frames of the largest size.
const HELD_FRAMES: u64 = 8;

#[derive(Clone)]
pub struct Transport(pub Rc<Link>);

fn closed() -> ConnectionErrorIncoming {
    // The link knows better why.
    ConnectionErrorIncoming::ApplicationClose { error_code: Code::H3_NO_ERROR.value() }
}

fn closed_for_stream() -> StreamErrorIncoming {
    StreamErrorIncoming::ConnectionErrorIncoming { connection_error: closed() }
}

impl Transport {
    fn accept(&self, direction: Dir, context: &Context<'_>) -> Poll<Result<Stream, ConnectionErrorIncoming>> {
        let mut state = self.0.state();
        if state.ending.is_some() {
            return Poll::Ready(Err(closed()));
        }
        let Some(id) = state.quic.streams().accept(direction) else { return self.0.wait(context) };
        // If the client has stopped it already, so has the link.
        if direction == Dir::Bi && matches!(state.quic.send_stream(id).stopped(), Ok(None)) {
            state.outboxes.open(id);
        }
        Poll::Ready(Ok(Stream::new(&self.0, id)))
    }
}

impl quic::Connection<Bytes> for Transport {
    type RecvStream = Stream;
    type OpenStreams = Self;

    fn poll_accept_recv(&mut self, context: &mut Context<'_>) -> Poll<Result<Stream, ConnectionErrorIncoming>> {
        self.accept(Dir::Uni, context)
    }

    fn poll_accept_bidi(&mut self, context: &mut Context<'_>) -> Poll<Result<Stream, ConnectionErrorIncoming>> {
        loop {
            let stream = ready!(self.accept(Dir::Bi, context))?;
            // h3 would still take the very request that its GOAWAY names.
            if self.0.state().takes_requests {
                return Poll::Ready(Ok(stream));
            }
            stream.send_side.reset(Code::H3_REQUEST_REJECTED);
        }
    }

    fn opener(&self) -> Self {
        self.clone()
    }
}

impl quic::OpenStreams<Bytes> for Transport {
    type BidiStream = Stream;
    type SendStream = Stream;

    fn poll_open_bidi(&mut self, context: &mut Context<'_>) -> Poll<Result<Stream, StreamErrorIncoming>> {
        let mut state = self.0.state();
        if state.ending.is_some() {
            return Poll::Ready(Err(closed_for_stream()));
        }
        let Some(id) = state.quic.streams().open(Dir::Bi) else {
            state.openers.push(context.waker().clone());
            return Poll::Pending;
        };
        state.outboxes.open(id);
        Poll::Ready(Ok(Stream::new(&self.0, id)))
    }

    fn poll_open_send(&mut self, context: &mut Context<'_>) -> Poll<Result<Stream, StreamErrorIncoming>> {
        let mut state = self.0.state();
        if state.ending.is_some() {
            return Poll::Ready(Err(closed_for_stream()));
        }
        let Some(id) = state.quic.streams().open(Dir::Uni) else { return self.0.wait(context) };
        state.outboxes.open(id);
        Poll::Ready(Ok(Stream::new(&self.0, id)))
    }

    fn close(&mut self, code: Code, reason: &[u8]) {
        self.0.close(code, &String::from_utf8_lossy(reason));
    }
}

/// The sending side of a stream, for what h3 has no way to do: send a body by reference, and tell how much waits.
#[derive(Clone)]
pub struct SendSide {
    link: Rc<Link>,
    id: StreamId,
}

impl SendSide {
    pub fn of(link: &Rc<Link>, id: quic::StreamId) -> Self {
        Self { link: link.clone(), id: VarInt::try_from(id.into_inner()).unwrap_or_default().into() }
    }

    pub fn send_body(&self, bytes: &Bytes) {
        let mut state = self.link.change();
        [frames::data_header(bytes.len()), bytes.clone()].into_iter().for_each(|it| state.outboxes.write(self.id, it));
    }

    pub fn end(&self) {
        self.link.change().outboxes.end(self.id);
    }

    /// Gives up both directions.
    pub fn reset(&self, code: Code) {
        self.stop_receiving(code.value());
        let state = &mut *self.link.change();
        state.outboxes.reset(&mut state.quic, self.id, code.value());
    }

    /// Reads no more. A response that has not been ended is reset, and so looks cut short.
    pub fn leave(&self, code: Code) {
        let is_unended = self.link.state().outboxes.get(self.id).is_some_and(|outbox| !outbox.is_ended);
        if is_unended { self.reset(code) } else { self.stop_receiving(Code::H3_NO_ERROR.value()) }
    }

    fn stop_receiving(&self, code: u64) {
        let mut state = self.link.change();
        let _ = state.quic.recv_stream(self.id).stop(VarInt::try_from(code).unwrap_or_default());
        state.readers.remove(&self.id).into_iter().for_each(std::task::Waker::wake);
    }

    /// How many bytes wait for the client's windows, and since when. `None` if the stream is over.
    pub fn backlog(&self) -> Option<(usize, Instant)> {
        let state = &mut *self.link.state();
        state.outboxes.flush(&mut state.quic);
        state.outboxes.get(self.id).map(|outbox| (outbox.queued_bytes, outbox.moved))
    }

    /// Is ready when no more than `level_bytes` wait. Only one task may wait for this and for `poll_over`.
    pub fn poll_room(&self, context: &Context<'_>, level_bytes: usize) -> Poll<io::Result<()>> {
        match self.link.state().outboxes.get(self.id) {
            None => Poll::Ready(Err(io::ErrorKind::ConnectionReset.into())),
            Some(outbox) if outbox.queued_bytes <= level_bytes => Poll::Ready(Ok(())),
            Some(outbox) => {
                outbox.wake_on_change(context);
                Poll::Pending
            }
        }
    }

    /// Is ready when the response has been acknowledged whole, or can no longer be sent.
    pub fn poll_over(&self, context: &Context<'_>) -> Poll<()> {
        let mut state = self.link.state();
        let Some(outbox) = state.outboxes.get(self.id) else { return Poll::Ready(()) };
        outbox.wake_on_change(context);
        Poll::Pending
    }
}

pub struct Stream {
    send_side: SendSide,
    filter: FrameFilter,
    /// Received, and not yet sifted.
    input: Bytes,
    has_sent: bool,
}

impl Stream {
    fn new(link: &Rc<Link>, id: StreamId) -> Self {
        let filter = if id.dir() == Dir::Bi { FrameFilter::for_request } else { FrameFilter::for_one_way_stream };
        Self {
            send_side: SendSide { link: link.clone(), id },
            filter: filter(link.limits),
            input: Bytes::new(),
            has_sent: false,
        }
    }

    fn poll_input(&self, context: &Context<'_>) -> Poll<Result<Option<Bytes>, StreamErrorIncoming>> {
        let (SendSide { link, id }, state) = (&self.send_side, &mut *self.send_side.link.state());
        let stopped = |error_code| Poll::Ready(Err(StreamErrorIncoming::StreamTerminated { error_code }));
        if state.ending.is_some() {
            return Poll::Ready(Err(closed_for_stream()));
        }
        let mut stream = state.quic.recv_stream(*id);
        let Ok(mut chunks) = stream.read(true) else { return stopped(Code::H3_REQUEST_CANCELLED.value()) };
        let next = chunks.next(usize::MAX);
        if chunks.finalize().should_transmit() {
            link.wake();
        }
        match next {
            Ok(chunk) => {
                state.unread_bytes = state.unread_bytes.saturating_sub(chunk.as_ref().map_or(0, |it| it.bytes.len()));
                Poll::Ready(Ok(chunk.map(|chunk| chunk.bytes)))
            }
            Err(ReadError::Reset(code)) => stopped(code.into()),
            Err(ReadError::Blocked) => {
                state.readers.insert(*id, context.waker().clone());
                Poll::Pending
            }
        }
    }

    fn sift(&mut self) -> Result<Option<Bytes>, StreamErrorIncoming> {
        let (link, held_before) = (&self.send_side.link, self.filter.held_bytes());
        let sifted = self.filter.sift(&mut self.input);
        let held_bytes = link.state().held_bytes + self.filter.held_bytes() - held_before;
        link.state().held_bytes = held_bytes;
        let cause = match sifted {
            _ if held_bytes as u64 > HELD_FRAMES * link.limits.frame_bytes => "too many frames are unfinished",
            Ok(piece) => return Ok(piece),
            Err(Excess::Frame) if self.send_side.id.dir() == Dir::Bi => {
                self.send_side.reset(Code::H3_EXCESSIVE_LOAD);
                return Err(StreamErrorIncoming::Unknown("a frame is too long".into()));
            }
            Err(Excess::Frame) => "a frame is too long",
            Err(Excess::Settings) => "there are too many settings",
        };
        link.close(Code::H3_EXCESSIVE_LOAD, cause);
        Err(closed_for_stream())
    }

    fn id(&self) -> quic::StreamId {
        u64::from(self.send_side.id).try_into().expect("both libraries have IDs of 62 bits")
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let SendSide { link, id } = &self.send_side;
        link.state().held_bytes -= self.filter.held_bytes();
        if id.initiator().is_client() {
            // h3 does not end its own answer to fields that are too large. Any other has been ended or reset by now.
            if self.has_sent {
                self.send_side.end();
            }
            self.send_side.leave(Code::H3_REQUEST_INCOMPLETE);
        }
    }
}

impl quic::RecvStream for Stream {
    type Buf = Bytes;

    fn poll_data(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>, StreamErrorIncoming>> {
        loop {
            if let Some(piece) = self.sift()? {
                return Poll::Ready(Ok(Some(piece)));
            }
            match ready!(self.poll_input(context))? {
                Some(input) => self.input = input,
                None if self.filter.is_between_frames() => return Poll::Ready(Ok(None)),
                None => {
                    self.send_side.link.close(Code::H3_FRAME_ERROR, "a stream ends within a frame");
                    return Poll::Ready(Err(closed_for_stream()));
                }
            }
        }
    }

    fn stop_sending(&mut self, code: u64) {
        self.send_side.stop_receiving(code);
    }

    fn recv_id(&self) -> quic::StreamId {
        self.id()
    }
}

impl quic::SendStream<Bytes> for Stream {
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), StreamErrorIncoming>> {
        Poll::Ready(Ok(()))
    }

    fn send_data<T: Into<WriteBuf<Bytes>>>(&mut self, data: T) -> Result<(), StreamErrorIncoming> {
        let mut frame = data.into();
        self.has_sent = true;
        self.send_side.link.change().outboxes.write(self.send_side.id, frame.copy_to_bytes(frame.remaining()));
        Ok(())
    }

    fn poll_finish(&mut self, _: &mut Context<'_>) -> Poll<Result<(), StreamErrorIncoming>> {
        self.send_side.end();
        Poll::Ready(Ok(()))
    }

    fn reset(&mut self, code: u64) {
        self.send_side.reset(code.into());
    }

    fn send_id(&self) -> quic::StreamId {
        self.id()
    }
}
