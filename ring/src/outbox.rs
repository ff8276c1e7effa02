//! The bytes queued on one socket, and the send that the kernel is working on.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, RawFd};

use bytes::Bytes;
use io_uring::{opcode, squeue, types};
use socket2::SockRef;

use crate::pages::{LEAST_LENT_BYTES, may_be_lent};
use crate::splice::{Broken, Pipe};

const CHUNKS_PER_SEND: usize = 32;
/// A buffer that grew beyond this is freed rather than kept for the next reply.
const KEPT_BUFFER_BYTES: usize = 16 << 10;
/// `IORING_RECVSEND_POLL_FIRST`: wait for the socket instead of trying it at once.
pub(crate) const POLL_FIRST: u16 = 1;

thread_local! {
    static COPY_BYTES: Cell<usize> = const { Cell::new(0) };
}

/// The memory that this core's sockets hold for large copies from [`write_slices`](crate::Socket::write_slices).
#[inline]
pub fn queued_copy_bytes() -> usize {
    COPY_BYTES.get()
}

/// Always boxed, so that `message` and `vectors` stay where the kernel was told they are.
pub(crate) struct Outbox {
    /// Bytes that a send may refer to. They are not touched until they are sent.
    chunks: VecDeque<Chunk>,
    /// How much of the first chunk is sent.
    offset: usize,
    chunk_bytes: usize,
    /// How many of the chunks are lent.
    lent_chunks: usize,
    /// Bytes that follow the chunks and can still be appended to.
    pub tail: Vec<u8>,
    /// This one's part of [`queued_copy_bytes`].
    copy_bytes: usize,
    /// What the send in flight asked for.
    asked_bytes: usize,
    socket_is_full: bool,
    message: libc::msghdr,
    vectors: [libc::iovec; CHUNKS_PER_SEND],
}

enum Chunk {
    Owned(Vec<u8>),
    Shared(Bytes),
    Lent(Bytes),
}

/// How lending has ended.
pub(crate) enum Lending {
    /// What is left, if anything, is for an ordinary send.
    Done,
    SocketIsFull,
    Failed(i32),
}

impl Chunk {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Owned(bytes) => bytes,
            Self::Shared(bytes) | Self::Lent(bytes) => bytes,
        }
    }
}

impl Outbox {
    pub fn new() -> Box<Self> {
        Box::new(Self {
            chunks: VecDeque::with_capacity(4),
            offset: 0,
            chunk_bytes: 0,
            lent_chunks: 0,
            tail: Vec::new(),
            copy_bytes: 0,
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

    /// Copies the `len` bytes of `slices` that follow `skipped_bytes`.
    #[inline]
    pub fn push_copy(&mut self, slices: &[IoSlice<'_>], mut skipped_bytes: usize, len: usize) {
        self.tail.reserve(len);
        for slice in slices {
            self.tail.extend_from_slice(&slice[skipped_bytes.min(slice.len())..]);
            skipped_bytes = skipped_bytes.saturating_sub(slice.len());
        }
        if self.tail.capacity() > KEPT_BUFFER_BYTES {
            self.count_copies();
        }
    }

    fn count_copies(&mut self) {
        let owned = self.chunks.iter().filter_map(|chunk| if let Chunk::Owned(it) = chunk { Some(it) } else { None });
        let bytes = owned.chain([&self.tail]).map(Vec::capacity).filter(|&bytes| bytes > KEPT_BUFFER_BYTES).sum();
        COPY_BYTES.set(COPY_BYTES.get() - std::mem::replace(&mut self.copy_bytes, bytes) + bytes);
    }

    pub fn push_shared(&mut self, bytes: Bytes) {
        self.seal_tail();
        self.chunk_bytes += bytes.len();
        let is_lent = bytes.len() >= LEAST_LENT_BYTES && may_be_lent(&bytes);
        self.lent_chunks += usize::from(is_lent);
        self.chunks.push_back(if is_lent { Chunk::Lent(bytes) } else { Chunk::Shared(bytes) });
    }

    #[inline]
    pub fn has_lent_chunks(&self) -> bool {
        self.lent_chunks > 0
    }

    /// Sends, here and now, all up to the last lent chunk. A `pipe` that fails is taken away.
    pub fn lend(&mut self, socket: SockRef<'_>, pipe: &mut Option<Pipe>) -> Lending {
        while let (true, Some(chunk), Some(through)) = (self.has_lent_chunks(), self.chunks.front(), &*pipe) {
            let rest = &chunk.bytes()[self.offset..];
            let sent = match chunk {
                Chunk::Lent(_) => through.send(socket.as_raw_fd(), rest, self.len() > rest.len()),
                _ => Ok(socket
                    .send_with_flags(rest, libc::MSG_MORE | libc::MSG_NOSIGNAL)
                    .map(|it| (it, it == rest.len()))),
            };
            match sent {
                Ok(Ok((bytes, has_room))) => {
                    self.advance(bytes);
                    if !has_room {
                        return Lending::SocketIsFull;
                    }
                }
                Ok(Err(error)) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {
                    return Lending::SocketIsFull;
                }
                Ok(Err(error)) => return Lending::Failed(error.raw_os_error().unwrap_or(libc::EIO)),
                Err(Broken(bytes)) => {
                    self.advance(bytes);
                    *pipe = None;
                }
            }
        }
        self.socket_is_full = false;
        Lending::Done
    }

    /// An entry that sends what is queued. It refers to `self` until [`advance`](Self::advance) is called.
    /// If `is_last`, the kernel keeps a packet that is not full, for the FIN to join.
    pub fn prepare(&mut self, descriptor: RawFd, is_last: bool) -> squeue::Entry {
        self.seal_tail();
        let flags = libc::MSG_NOSIGNAL | if is_last { libc::MSG_MORE } else { 0 };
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
            return send.flags(flags).ioprio(priority).build();
        }
        self.message.msg_iov = self.vectors.as_mut_ptr();
        self.message.msg_iovlen = count;
        opcode::SendMsg::new(socket, &self.message).flags(flags as u32).ioprio(priority).build()
    }

    pub fn advance(&mut self, sent_bytes: usize) {
        self.socket_is_full = sent_bytes < self.asked_bytes;
        self.chunk_bytes -= sent_bytes;
        self.offset += sent_bytes;
        while let Some(len) = self.chunks.front().map(|chunk| chunk.bytes().len()).filter(|&len| len <= self.offset) {
            self.offset -= len;
            match self.chunks.pop_front() {
                Some(Chunk::Owned(mut buffer))
                    if self.tail.capacity() == 0 && buffer.capacity() <= KEPT_BUFFER_BYTES =>
                {
                    buffer.clear();
                    self.tail = buffer;
                }
                Some(Chunk::Lent(_)) => self.lent_chunks -= 1,
                _ => {}
            }
        }
        if self.copy_bytes > 0 {
            self.count_copies();
        }
    }

    fn seal_tail(&mut self) {
        if !self.tail.is_empty() {
            self.chunk_bytes += self.tail.len();
            self.chunks.push_back(Chunk::Owned(std::mem::take(&mut self.tail)));
        }
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        COPY_BYTES.set(COPY_BYTES.get() - self.copy_bytes);
    }
}
