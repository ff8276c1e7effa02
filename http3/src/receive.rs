//! The receiving side of a stream: its frames, and the parts of the message that they make (RFC 9114 section 4.1).

use std::fmt;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use quinn_proto::{Dir, ReadError, StreamId};

use crate::code::Code;
use crate::frames::{Frame, FrameReader, HEADERS, TooLong};
use crate::link::Link;
use crate::qpack::{FieldList, Undecodable};
use crate::send::SendSide;

/// The most that all of a connection's unfinished frames may hold, in frames of the largest size.
const HELD_FRAMES: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StreamError {
    /// The connection is over. Its link knows why.
    Closed,
    /// With this code.
    Reset(u64),
    NoHead,
    FrameTooLong,
    /// The stream can still be answered.
    FieldsTooLarge,
}

impl fmt::Display for StreamError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Closed => formatter.write_str("the connection has ended"),
            Self::Reset(code) => write!(formatter, "the stream was reset with code {code:#x}"),
            Self::NoHead => formatter.write_str("the stream ended before its headers"),
            Self::FrameTooLong => formatter.write_str("a frame is too long"),
            Self::FieldsTooLarge => formatter.write_str("the headers are too large"),
        }
    }
}

/// What follows a message's head.
pub enum Part {
    Data(Bytes),
    /// With any trailers.
    End(Option<FieldList>),
}

/// Dropping it stops the stream, and resets a message on its other side that has not been ended.
pub struct ReceiveSide {
    pub send_side: SendSide,
    reader: FrameReader,
    /// Received, and not yet cut into frames.
    input: Bytes,
    trailers: Option<FieldList>,
}

impl ReceiveSide {
    pub(crate) fn new(link: &Rc<Link>, id: StreamId) -> Self {
        let reader = FrameReader::new(id.dir() == Dir::Uni, link.limits.frame_bytes);
        Self { send_side: SendSide { link: link.clone(), id }, reader, input: Bytes::new(), trailers: None }
    }

    /// A client asks again after an interim response.
    pub async fn head(&mut self) -> Result<FieldList, StreamError> {
        loop {
            match poll_fn(|context| self.poll_frame(context)).await? {
                Some(Frame::Whole(HEADERS, block)) => return self.decode(&block),
                Some(Frame::Unknown) => {}
                Some(_) => return Err(self.close(Code::FrameUnexpected, "a stream does not begin with headers")),
                None => return Err(StreamError::NoHead),
            }
        }
    }

    pub fn poll_part(&mut self, context: &Context<'_>) -> Poll<Result<Part, StreamError>> {
        Poll::Ready(loop {
            match (ready!(self.poll_frame(context))?, &self.trailers) {
                (Some(Frame::Data(data)), None) if data.is_empty() => {}
                (Some(Frame::Data(data)), None) => break Ok(Part::Data(data)),
                (Some(Frame::Whole(HEADERS, block)), None) => self.trailers = Some(self.decode(&block)?),
                (Some(Frame::Unknown), _) => {}
                (Some(_), _) => break Err(self.close(Code::FrameUnexpected, "a message has a frame out of place")),
                (None, _) => break Ok(Part::End(self.trailers.take())),
            }
        })
    }

    /// `None` at the stream's end.
    pub(crate) fn poll_frame(&mut self, context: &Context<'_>) -> Poll<Result<Option<Frame>, StreamError>> {
        Poll::Ready(loop {
            if let Some(frame) = self.next_frame()? {
                break Ok(Some(frame));
            }
            match ready!(self.poll_input(context))? {
                Some(input) => self.input = input,
                None if self.reader.is_between_frames() => break Ok(None),
                None => break Err(self.close(Code::FrameError, "a stream ends within a frame")),
            }
        })
    }

    fn next_frame(&mut self) -> Result<Option<Frame>, StreamError> {
        let (link, held_before) = (&self.send_side.link, self.reader.held_bytes());
        let frame = self.reader.next(&mut self.input);
        let held_bytes = link.state().held_bytes + self.reader.held_bytes() - held_before;
        link.state().held_bytes = held_bytes;
        if held_bytes as u64 > HELD_FRAMES * link.limits.frame_bytes {
            return Err(self.close(Code::ExcessiveLoad, "too many frames are unfinished"));
        }
        frame.map_err(|TooLong| {
            self.send_side.reset(Code::ExcessiveLoad);
            StreamError::FrameTooLong
        })
    }

    fn poll_input(&self, context: &Context<'_>) -> Poll<Result<Option<Bytes>, StreamError>> {
        let (SendSide { link, id }, state) = (&self.send_side, &mut *self.send_side.link.state());
        if state.ending.is_some() {
            return Poll::Ready(Err(StreamError::Closed));
        }
        let mut stream = state.quic.recv_stream(*id);
        let mut chunks = stream.read(true).map_err(|_| StreamError::Reset(Code::RequestCancelled as u64))?;
        let next = chunks.next(usize::MAX);
        if chunks.finalize().should_transmit() {
            link.wake();
        }
        match next {
            Ok(chunk) => {
                state.unread_bytes = state.unread_bytes.saturating_sub(chunk.as_ref().map_or(0, |it| it.bytes.len()));
                Poll::Ready(Ok(chunk.map(|chunk| chunk.bytes)))
            }
            Err(ReadError::Reset(code)) => Poll::Ready(Err(StreamError::Reset(code.into()))),
            Err(ReadError::Blocked) => {
                state.readers.insert(*id, context.waker().clone());
                Poll::Pending
            }
        }
    }

    fn decode(&self, block: &[u8]) -> Result<FieldList, StreamError> {
        FieldList::decode(block, self.send_side.link.limits.field_list_bytes).map_err(|fault| match fault {
            Undecodable::Invalid => self.close(Code::QpackDecompressionFailed, "headers cannot be decoded"),
            Undecodable::TooLarge => StreamError::FieldsTooLarge,
        })
    }

    fn close(&self, code: Code, reason: &str) -> StreamError {
        self.send_side.link.close(code, reason);
        StreamError::Closed
    }
}

impl Drop for ReceiveSide {
    fn drop(&mut self) {
        self.send_side.link.state().held_bytes -= self.reader.held_bytes();
        self.send_side.leave(Code::RequestIncomplete);
    }
}
