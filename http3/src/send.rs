//! The sending side of a stream. Sending only queues, and a body is queued by reference.

use std::io;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use quinn_proto::{Dir, StreamId};

use crate::code::Code;
use crate::frames::{self, DATA};
use crate::link::Link;
use crate::qpack;

#[derive(Clone)]
pub struct SendSide {
    pub(crate) link: Rc<Link>,
    pub(crate) id: StreamId,
}

impl SendSide {
    /// Sends a head or trailers. If they are more than the peer takes, the stream is reset.
    pub fn send_fields<'a>(&self, fields: impl Iterator<Item = (&'a [u8], &'a [u8])>) {
        let mut frame = Vec::with_capacity(256);
        let size = frames::push_headers(&mut frame, |out| qpack::encode(fields, out));
        if size > self.link.state().peer_field_list_bytes {
            return self.reset(Code::InternalError);
        }
        self.link.change().outboxes.write(self.id, frame.into());
    }

    pub fn send_body(&self, bytes: &Bytes) {
        let (mut header, mut state) = (Vec::with_capacity(3), self.link.change());
        frames::push_numbers(&mut header, &[DATA, bytes.len() as u64]);
        [header.into(), bytes.clone()].into_iter().for_each(|it| state.outboxes.write(self.id, it));
    }

    pub fn end(&self) {
        self.link.change().outboxes.end(self.id);
    }

    /// Gives up both directions.
    pub fn reset(&self, code: Code) {
        self.stop_receiving(code);
        let state = &mut *self.link.change();
        if self.id.dir() == Dir::Bi {
            state.outboxes.reset(&mut state.quic, self.id, code.into());
        }
    }

    /// Reads no more. A response that has not been ended is reset, and so looks cut short.
    pub fn leave(&self, code: Code) {
        let is_unended = self.link.state().outboxes.get(self.id).is_some_and(|outbox| !outbox.is_ended);
        if is_unended { self.reset(code) } else { self.stop_receiving(Code::NoError) }
    }

    fn stop_receiving(&self, code: Code) {
        let mut state = self.link.change();
        let _ = state.quic.recv_stream(self.id).stop(code.into());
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
