//! What has been written to a connection's streams and does not fit its windows yet. Bodies are held by reference.

use std::collections::VecDeque;
use std::task::{Context, Waker};
use std::time::Instant;

use bytes::Bytes;
use hashbrown::HashMap;
use quinn_proto::{Connection, Dir, StreamId, VarInt, WriteError};
use ringroad_ring as ring;

use crate::code::Code;

/// Streams that wait for room take turns of this size.
const TURN_BYTES: usize = 32 << 10;

/// A stream has one until the client has acknowledged its end, or it is reset.
#[derive(Default)]
pub struct Outboxes {
    all: HashMap<StreamId, Outbox>,
    waiting: VecDeque<StreamId>,
}

pub struct Outbox {
    pieces: VecDeque<Bytes>,
    pub queued_bytes: usize,
    pub is_ended: bool,
    /// When the queue last began, or grew shorter.
    pub moved: Instant,
    is_waiting: bool,
    writer: Option<Waker>,
}

impl Outbox {
    pub fn wake_on_change(&mut self, context: &Context<'_>) {
        self.writer = Some(context.waker().clone());
    }

    /// Returns whether the connection has taken anything.
    fn give(&mut self, quic: &mut Connection, id: StreamId) -> Result<bool, WriteError> {
        let (mut stream, mut given_bytes) = (quic.send_stream(id), 0);
        while given_bytes < TURN_BYTES
            && let Some(mut piece) = self.pieces.pop_front()
        {
            if piece.len() > TURN_BYTES {
                self.pieces.push_front(piece.split_off(TURN_BYTES));
            }
            let written = stream.write_chunks(std::slice::from_mut(&mut piece));
            if !piece.is_empty() {
                self.pieces.push_front(piece);
            }
            match written {
                Err(WriteError::Blocked) => break,
                written => given_bytes += written?.bytes,
            }
        }
        if self.pieces.is_empty() && self.is_ended {
            stream.finish().map_err(|_| WriteError::ClosedStream)?;
        }
        if given_bytes > 0 {
            (self.queued_bytes, self.moved) = (self.queued_bytes - given_bytes, ring::now());
            self.writer.take().into_iter().for_each(Waker::wake);
        }
        Ok(given_bytes > 0)
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.writer.take().into_iter().for_each(Waker::wake);
    }
}

impl Outboxes {
    pub fn open(&mut self, id: StreamId) {
        let (pieces, moved) = (VecDeque::new(), ring::now());
        self.all
            .insert(id, Outbox { pieces, queued_bytes: 0, is_ended: false, moved, is_waiting: false, writer: None });
    }

    pub fn get(&mut self, id: StreamId) -> Option<&mut Outbox> {
        self.all.get_mut(&id)
    }

    pub fn has_responses(&self) -> bool {
        self.all.keys().any(|id| id.dir() == Dir::Bi)
    }

    pub fn write(&mut self, id: StreamId, bytes: Bytes) {
        if let Some(outbox) = self.outbox_to_fill(id).filter(|_| !bytes.is_empty()) {
            outbox.queued_bytes += bytes.len();
            outbox.pieces.push_back(bytes);
        }
    }

    pub fn end(&mut self, id: StreamId) {
        self.outbox_to_fill(id).into_iter().for_each(|outbox| outbox.is_ended = true);
    }

    fn outbox_to_fill(&mut self, id: StreamId) -> Option<&mut Outbox> {
        let outbox = self.all.get_mut(&id).filter(|outbox| !outbox.is_ended)?;
        if !std::mem::replace(&mut outbox.is_waiting, true) {
            outbox.moved = ring::now();
            self.waiting.push_back(id);
        }
        Some(outbox)
    }

    /// Gives the connection all that it has room for.
    pub fn flush(&mut self, quic: &mut Connection) {
        let mut refused = 0;
        while refused < self.waiting.len()
            && let Some(id) = self.waiting.pop_front()
        {
            let Some(outbox) = self.all.get_mut(&id) else { continue };
            match outbox.give(quic, id) {
                Err(_) => self.reset(quic, id, Code::RequestCancelled.into()),
                Ok(_) if outbox.pieces.is_empty() => outbox.is_waiting = false,
                Ok(has_moved) => {
                    refused = if has_moved { 0 } else { refused + 1 };
                    self.waiting.push_back(id);
                }
            }
        }
    }

    pub fn reset(&mut self, quic: &mut Connection, id: StreamId, code: VarInt) {
        self.all.remove(&id);
        let _ = quic.send_stream(id).reset(code);
    }

    pub fn note_acknowledged(&mut self, id: StreamId) {
        self.all.remove(&id);
    }
}
