//! The bytes queued on one socket, and the send that the kernel is working on.

use std::collections::VecDeque;
use std::os::fd::RawFd;

use bytes::Bytes;
use io_uring::{opcode, squeue, types};

const CHUNKS_PER_SEND: usize = 32;
/// A buffer that grew beyond this is freed rather than kept for the next reply.
const KEPT_BUFFER_BYTES: usize = 16 << 10;
/// `IORING_RECVSEND_POLL_FIRST`: wait for the socket instead of trying it at once.
pub(crate) const POLL_FIRST: u16 = 1;

/// Always boxed, so that `message` and `vectors` stay where the kernel was told they are.
pub(crate) struct Outbox {
    /// Bytes that a send may refer to. They are not touched until they are sent.
    chunks: VecDeque<Chunk>,
    /// How much of the first chunk is sent.
    offset: usize,
    chunk_bytes: usize,
    /// Bytes that follow the chunks and can still be appended to.
    pub tail: Vec<u8>,
    /// What the send in flight asked for.
    asked_bytes: usize,
    socket_is_full: bool,
    message: libc::msghdr,
    vectors: [libc::iovec; CHUNKS_PER_SEND],
}

enum Chunk {
    Owned(Vec<u8>),
    Shared(Bytes),
}

impl Chunk {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Owned(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }
}

impl Outbox {
    pub fn new() -> Box<Self> {
        Box::new(Self {
            chunks: VecDeque::with_capacity(4),
            offset: 0,
            chunk_bytes: 0,
            tail: Vec::new(),
            asked_bytes: 0,
            socket_is_full: false,
            // SAFETY: all zeroes is a valid `msghdr`.
            message: unsafe { std::mem::zeroed() },
            vectors: [libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 }; CHUNKS_PER_SEND],
        })
    }

    pub fn len(&self) -> usize {
        self.chunk_bytes + self.tail.len()
    }

    pub fn push_shared(&mut self, bytes: Bytes) {
        self.seal_tail();
        self.chunk_bytes += bytes.len();
        self.chunks.push_back(Chunk::Shared(bytes));
    }

    /// An entry that sends what is queued. It refers to `self` until [`advance`](Self::advance) is called.
    pub fn prepare(&mut self, descriptor: RawFd) -> squeue::Entry {
        self.seal_tail();
        let (mut skip, mut count) = (self.offset, 0);
        self.asked_bytes = 0;
        for (vector, chunk) in self.vectors.iter_mut().zip(&self.chunks) {
            let bytes = &chunk.bytes()[std::mem::take(&mut skip)..];
            *vector = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
            self.asked_bytes += bytes.len();
            count += 1;
        }
        let (socket, priority) = (types::Fd(descriptor), if self.socket_is_full { POLL_FIRST } else { 0 });
        if count == 1 {
            let len = self.asked_bytes.min(i32::MAX as usize) as u32;
            let send = opcode::Send::new(socket, self.vectors[0].iov_base.cast(), len);
            return send.flags(libc::MSG_NOSIGNAL).ioprio(priority).build();
        }
        self.message.msg_iov = self.vectors.as_mut_ptr();
        self.message.msg_iovlen = count;
        opcode::SendMsg::new(socket, &self.message).flags(libc::MSG_NOSIGNAL as u32).ioprio(priority).build()
    }

    pub fn advance(&mut self, sent_bytes: usize) {
        self.socket_is_full = sent_bytes < self.asked_bytes;
        self.chunk_bytes -= sent_bytes;
        self.offset += sent_bytes;
        while let Some(len) = self.chunks.front().map(|chunk| chunk.bytes().len()).filter(|&len| len <= self.offset) {
            self.offset -= len;
            if let Some(Chunk::Owned(mut buffer)) = self.chunks.pop_front()
                && self.tail.capacity() == 0
                && buffer.capacity() <= KEPT_BUFFER_BYTES
            {
                buffer.clear();
                self.tail = buffer;
            }
        }
    }

    fn seal_tail(&mut self) {
        if !self.tail.is_empty() {
            self.chunk_bytes += self.tail.len();
            self.chunks.push_back(Chunk::Owned(std::mem::take(&mut self.tail)));
        }
    }
}
