//! A connected stream socket.
//!
//! Writing only queues: all that a turn's tasks wrote goes out in one send per socket, and a writer waits only if it
//! asks to. Timeouts are met to within half a second.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::marker::PhantomData;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsRawFd;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use io_uring::{opcode, types};
use socket2::{Domain, SockAddr, SockRef, Type};

use crate::operation::{Held, Operation};
use crate::reactor;
use crate::stream::{Stream, Waiter};
use crate::timer;

/// Up to this size, copying is cheaper than a vectored send.
const COPY_LIMIT_BYTES: usize = 4 << 10;

/// From this size on, a system call is cheaper than a copy into the queue.
const LEAST_BYPASSING_BYTES: usize = 32 << 10;

/// Dropping it discards what is still queued; wait with [`drain`](Self::drain) first.
pub struct Socket {
    index: usize,
    on_its_core: PhantomData<*const ()>,
}

impl Socket {
    /// Opens a TCP connection, with `TCP_NODELAY` set. Bound it with [`timeout`](crate::timeout).
    pub async fn connect(address: SocketAddr) -> io::Result<Self> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_tcp_nodelay(true)?;
        Self::connect_with(socket, address).await
    }

    /// The same, with a socket whose options the caller has chosen.
    pub async fn connect_with(socket: socket2::Socket, address: impl Into<SockAddr>) -> io::Result<Self> {
        let address = Box::new(address.into());
        let entry = opcode::Connect::new(types::Fd(socket.as_raw_fd()), address.as_ptr().cast(), address.len()).build();
        let held = Held::Connect { socket: socket.into(), _address: address };
        // SAFETY: the entry refers to the boxed address and to the socket.
        let (result, held) = unsafe { Operation::submit(entry, held) }.finish().await;
        let Held::Connect { socket, .. } = held else { unreachable!("an operation returns what it held") };
        result.map(|_| Self::adopt(socket))
    }

    /// Takes over a stream socket that is connected.
    pub fn adopt(socket: std::os::fd::OwnedFd) -> Self {
        Self { index: reactor::with(|reactor| reactor.streams.add(socket)), on_its_core: PhantomData }
    }

    /// Appends what arrives next to `buffer` and returns its length, or 0 at the end of input. Fails with
    /// `TimedOut` after `timeout`. While it waits, an empty `buffer` gives up its memory. Cancelling it loses
    /// nothing.
    #[inline]
    pub fn receive(&self, buffer: &mut BytesMut, timeout: Duration) -> impl Future<Output = io::Result<usize>> {
        let deadline = timer::after(timeout);
        poll_fn(move |context| self.poll_receive(context, buffer, deadline))
    }

    /// One try at [`receive`](Self::receive).
    pub fn poll_receive(
        &self,
        context: &Context<'_>,
        buffer: &mut BytesMut,
        deadline: Instant,
    ) -> Poll<io::Result<usize>> {
        reactor::with(|reactor| {
            if buffer.is_empty() && buffer.capacity() > 0 {
                reactor.streams.recycle(std::mem::take(buffer));
            }
            let stream = &mut reactor.streams.table[self.index];
            let len = stream.inbox.len();
            if len > 0 {
                let arrived = std::mem::take(&mut stream.inbox);
                if buffer.is_empty() {
                    *buffer = arrived;
                } else {
                    buffer.extend_from_slice(&arrived);
                    reactor.streams.recycle(arrived);
                }
                return Poll::Ready(Ok(len));
            }
            match stream.input_end {
                Some(0) => return Poll::Ready(Ok(0)),
                Some(errno) => return Poll::Ready(Err(io::Error::from_raw_os_error(errno))),
                None if stream.send_error == Some(libc::ETIMEDOUT) || timer::now() >= deadline => {
                    return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
                }
                None => stream.reader = Some(Waiter { waker: context.waker().clone(), deadline }),
            }
            reactor.streams.listen(self.index, &mut reactor.ring);
            Poll::Pending
        })
    }

    /// Whether [`splice_to`](Self::splice_to) is worth trying. That is only so once a large message is arriving.
    pub fn is_spliceable(&self) -> bool {
        self.with(|stream| stream.is_spliceable())
    }

    /// Passes what arrives next, up to `most_bytes`, to `target` without a copy. What that socket has no room for is
    /// queued on it. The result is 0 if this cannot be done now, or if the input has ended or failed: then
    /// [`receive`](Self::receive) is to be used. Cancelling it loses nothing.
    pub async fn splice_to(&self, target: &Self, most_bytes: usize) -> usize {
        let mut has_waited = false;
        loop {
            match reactor::with(|reactor| reactor.streams.splice(self.index, target.index, most_bytes)) {
                // Urgent data keeps a socket readable that has nothing to splice, so this waits only once.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock && !has_waited => has_waited = true,
                moved => return moved.unwrap_or(0),
            }
            let poll = opcode::PollAdd::new(types::Fd(self.descriptor()), libc::POLLIN as u32).build();
            // SAFETY: a poll refers to no memory, and the socket's close can only be submitted after it.
            drop(unsafe { Operation::submit(poll, Held::Nothing) }.finish().await);
        }
    }

    /// Has the next [`receive`](Self::receive) begin with `bytes`.
    pub fn put_back(&self, mut bytes: BytesMut) {
        if !bytes.is_empty() {
            self.with(|stream| {
                bytes.extend_from_slice(&stream.inbox);
                stream.inbox = bytes;
            });
        }
    }

    /// Whether the connection is open with nothing unread, as far as the last turn saw. It also has the kernel
    /// watch the socket, so that a later call notices a close.
    pub fn is_quiet(&self) -> bool {
        reactor::with(|reactor| {
            let stream = &reactor.streams.table[self.index];
            let quiet = stream.inbox.is_empty() && stream.input_end.is_none() && stream.send_error.is_none();
            if quiet {
                reactor.streams.listen(self.index, &mut reactor.ring);
            }
            quiet
        })
    }

    /// Whether the end of input has been seen, although bytes before it may be unread.
    pub fn has_ended(&self) -> bool {
        self.with(|stream| stream.input_end.is_some())
    }

    /// Resolves when the peer is seen to have stopped sending. It consumes nothing, and must not be awaited
    /// together with [`receive`](Self::receive).
    pub async fn ended_by_peer(&self) {
        poll_fn(|context| {
            self.is_quiet();
            self.with(|stream| {
                if stream.input_end.is_some() {
                    return Poll::Ready(());
                }
                stream.reader = Some(Waiter { waker: context.waker().clone(), deadline: timer::after(Duration::MAX) });
                Poll::Pending
            })
        })
        .await
    }

    /// Queues a copy of `bytes`.
    pub fn write(&self, bytes: &[u8]) {
        self.write_with(|buffer| buffer.extend_from_slice(bytes));
    }

    /// Queues what `append` adds to the buffer. It must only append, and must not use sockets or timers.
    #[inline]
    pub fn write_with(&self, append: impl FnOnce(&mut Vec<u8>)) {
        reactor::with(|reactor| reactor.streams.outbox(self.index).map(|outbox| append(&mut outbox.tail)));
    }

    /// Queues `bytes`, without a copy unless they are few.
    #[inline]
    pub fn write_shared(&self, bytes: &Bytes) {
        reactor::with(|reactor| match reactor.streams.outbox(self.index) {
            Some(outbox) if bytes.len() <= COPY_LIMIT_BYTES => outbox.tail.extend_from_slice(bytes),
            Some(outbox) => outbox.push_shared(bytes.clone()),
            None => {}
        });
    }

    /// Queues a copy of `slices`, unless they are large and the kernel takes them at once.
    #[inline]
    pub fn write_slices(&self, slices: &[IoSlice<'_>]) {
        let len: usize = slices.iter().map(|slice| slice.len()).sum();
        reactor::with(|reactor| {
            let sent = if len >= LEAST_BYPASSING_BYTES { reactor.streams.bypass(self.index, slices) } else { 0 };
            if let Some(outbox) = reactor.streams.outbox(self.index) {
                outbox.push_copy(slices, sent, len - sent);
            }
        });
    }

    /// Like [`sleep`](crate::sleep), but cheaper and less exact. One task at a time may wait for it.
    #[inline]
    pub fn alarm(&self, duration: Duration) -> impl Future<Output = ()> {
        let deadline = timer::after(duration);
        poll_fn(move |context| {
            if timer::now() >= deadline {
                return Poll::Ready(());
            }
            self.with(|stream| match &mut stream.alarm {
                Some(waiter) if waiter.waker.will_wake(context.waker()) => waiter.deadline = deadline,
                alarm => *alarm = Some(Waiter { waker: context.waker().clone(), deadline }),
            });
            Poll::Pending
        })
    }

    /// How many bytes the kernel has not yet taken.
    #[inline]
    pub fn queued(&self) -> usize {
        self.with(|stream| stream.queued())
    }

    /// Waits until at most `level` bytes are queued. Fails if a send has failed, or after `timeout`.
    pub fn drain(&self, level: usize, timeout: Duration) -> impl Future<Output = io::Result<()>> {
        let deadline = timer::after(timeout);
        poll_fn(move |context| {
            self.with(|stream| match stream.send_error {
                Some(errno) => Poll::Ready(Err(io::Error::from_raw_os_error(errno))),
                None if stream.queued() <= level => Poll::Ready(Ok(())),
                None if timer::now() >= deadline => Poll::Ready(Err(io::ErrorKind::TimedOut.into())),
                None => {
                    stream.writer = Some(Waiter { waker: context.waker().clone(), deadline });
                    stream.writer_level = level;
                    Poll::Pending
                }
            })
        })
    }

    /// Fails the socket, for reading too, when a send makes no progress for this long.
    #[inline]
    pub fn set_send_timeout(&self, timeout: Duration) {
        self.with(|stream| stream.send_timeout = timeout);
    }

    /// With `most_bytes`, no more than that is received at a time, and what follows stays with the kernel.
    #[inline]
    pub fn limit_input(&self, most_bytes: Option<usize>) {
        reactor::with(|reactor| reactor.streams.limit_input(self.index, most_bytes, &mut reactor.ring));
    }

    /// Lets the last of what is queued travel in one packet with the end of the output. Drain next, and then
    /// [shut down](Self::shut_down_output): until then the kernel holds those bytes back.
    pub fn prepare_to_end(&self) {
        self.with(|stream| stream.is_ending = true);
    }

    /// Tells the peer that nothing more will be sent. Drain first.
    pub fn shut_down_output(&self) -> io::Result<()> {
        self.options(|socket| socket.shutdown(Shutdown::Write))
    }

    /// Makes the close a reset, so that the peer cannot take it for the end of a message.
    pub fn reset_on_close(&self) -> io::Result<()> {
        self.options(|socket| socket.set_linger(Some(Duration::ZERO)))
    }

    /// Undoes [`reset_on_close`](Self::reset_on_close).
    pub fn close_in_order(&self) -> io::Result<()> {
        self.options(|socket| socket.set_linger(None))
    }

    pub fn peer_address(&self) -> io::Result<SocketAddr> {
        self.options(|socket| socket.peer_addr()).and_then(internet_address)
    }

    pub fn local_address(&self) -> io::Result<SocketAddr> {
        self.options(|socket| socket.local_addr()).and_then(internet_address)
    }

    pub fn descriptor(&self) -> std::os::fd::RawFd {
        self.with(|stream| stream.socket.as_raw_fd())
    }

    pub fn options<T>(&self, act: impl FnOnce(SockRef<'_>) -> T) -> T {
        self.with(|stream| act(SockRef::from(&stream.socket)))
    }

    /// Limits how fast the kernel sends on it, or lifts the limit.
    pub fn set_pacing_rate(&self, bytes_per_second: Option<u64>) -> io::Result<()> {
        let (rate, option) = (bytes_per_second.unwrap_or(u64::MAX), libc::SO_MAX_PACING_RATE);
        // SAFETY: the pointer and the length are those of `rate`, which outlives the call.
        let result =
            unsafe { libc::setsockopt(self.descriptor(), libc::SOL_SOCKET, option, (&raw const rate).cast(), 8) };
        if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    /// Whether it is a socket of Multipath TCP. A listener of that kind gives plain ones to plain clients.
    pub fn is_multipath(&self) -> bool {
        self.options(|socket| socket.protocol().is_ok_and(|protocol| protocol == Some(socket2::Protocol::MPTCP)))
    }

    /// What the kernel has measured of the connection, if it is one of TCP.
    pub fn tcp_info(&self) -> Option<TcpInfo> {
        // SAFETY: the struct has only numbers, for which zero is valid.
        let (mut info, mut len) = (unsafe { std::mem::zeroed::<libc::tcp_info>() }, size_of::<libc::tcp_info>() as _);
        // SAFETY: the kernel writes at most `len` bytes, which is the size of `info`.
        let result = unsafe {
            libc::getsockopt(self.descriptor(), libc::IPPROTO_TCP, libc::TCP_INFO, (&raw mut info).cast(), &mut len)
        };
        (result == 0).then_some(TcpInfo {
            round_trip_micros: info.tcpi_rtt,
            retransmit_timeout_micros: info.tcpi_rto,
            congestion_window: info.tcpi_snd_cwnd,
            retransmits: info.tcpi_total_retrans,
            bytes_received: info.tcpi_bytes_received,
            bytes_sent: info.tcpi_bytes_sent.saturating_sub(info.tcpi_bytes_retrans),
        })
    }

    #[inline]
    fn with<T>(&self, act: impl FnOnce(&mut Stream) -> T) -> T {
        reactor::with(|reactor| act(&mut reactor.streams.table[self.index]))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        reactor::if_running(|reactor| reactor.streams.abandon(self.index, &mut reactor.ring));
    }
}

/// Whether any socket of this core has bytes queued. It looks at every one.
pub fn has_unsent_bytes() -> bool {
    reactor::with(|reactor| reactor.streams.table.iter().any(|(_, stream)| stream.queued() > 0))
}

fn internet_address(address: SockAddr) -> io::Result<SocketAddr> {
    address.as_socket().ok_or_else(|| io::ErrorKind::Unsupported.into())
}

/// What the kernel has measured of a TCP connection.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct TcpInfo {
    /// The smoothed round-trip time.
    pub round_trip_micros: u32,
    /// How long an acknowledgement is waited for.
    pub retransmit_timeout_micros: u32,
    /// In segments.
    pub congestion_window: u32,
    /// How many segments have been sent again.
    pub retransmits: u32,
    /// The payload that has arrived, whether or not it has been read.
    pub bytes_received: u64,
    /// The payload that has been sent, with each byte counted once.
    pub bytes_sent: u64,
}
