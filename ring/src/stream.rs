//! The reactor's side of every connected socket: what has arrived, what is queued, and who waits.
//!
//! Received bytes are copied out of the kernel's buffers as they are reaped, so a slow task never holds one.
//! Timeouts are found by a periodic sweep, so setting one costs a store.

use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, IntoRawFd, OwnedFd};
use std::task::Waker;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use io_uring::{IoUring, cqueue, opcode, squeue, types};
use slab::Slab;
use socket2::SockRef;

use crate::batching::Batching;
use crate::outbox::{Lending, Outbox, POLL_FIRST};
use crate::provided::ProvidedBuffers;
use crate::reactor::{Kind, Ring};
use crate::splice::Pipe;
use crate::timer;

const SMALL_GROUP: u16 = 0;
const LARGE_GROUP: u16 = 1;
const SMALL_BUFFER_BYTES: usize = 4 << 10;
const LARGE_BUFFER_BYTES: usize = 64 << 10;
/// With this much unread, a socket stops receiving ahead of its task.
const UNREAD_LIMIT_BYTES: usize = 16 << 10;
/// How many idle inboxes and outboxes a core keeps.
const POOL_LIMIT: usize = 512;
const SWEEP_PERIOD: Duration = Duration::from_millis(100);
/// A full sweep takes at most this many periods.
const SWEEP_STEPS: usize = 5;

#[derive(Clone, Copy, PartialEq)]
enum Receiving {
    /// One multishot receive into small buffers: the cheapest way to get short messages. Every socket begins so.
    Continuously,
    /// One receive into a large buffer each time the task asks, so that TCP holds the peer back.
    OnDemand,
}

pub(crate) struct Stream {
    pub socket: OwnedFd,
    pub inbox: BytesMut,
    pub outbox: Option<Box<Outbox>>,
    pub reader: Option<Waiter>,
    pub writer: Option<Waiter>,
    pub alarm: Option<Waiter>,
    /// The writer wakes when no more than this is queued.
    pub writer_level: usize,
    /// A send that makes no progress for this long fails the socket.
    pub send_timeout: Duration,
    /// Whether the output is to be shut down as soon as what is queued has been sent.
    pub is_ending: bool,
    last_progress: Instant,
    /// An `errno`, after which nothing more is sent.
    pub send_error: Option<i32>,
    /// Zero for an orderly end of input, otherwise an `errno`.
    pub input_end: Option<i32>,
    receiving: Receiving,
    receive_in_flight: bool,
    /// The most that a receive on demand takes.
    portion_bytes: u32,
    /// Whether the last receive left the socket empty, so that trying it before polling would be wasted.
    drained: bool,
    sending: Sending,
    /// Whether what is in flight only waits for room in the socket.
    awaits_room: bool,
    mode: Mode,
    abandoned: bool,
    /// What has been sent past the outbox in this turn. It counts as queued, so that its writer lets others have theirs.
    bypassed_bytes: usize,
    heard_in: u16,
}

pub(crate) struct Waiter {
    pub waker: Waker,
    pub deadline: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum Sending {
    Idle,
    Due,
    InFlight,
}

/// What a plain system call on the socket does when it cannot go on. Lending needs it not to wait.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Blocking,
    Nonblocking,
    /// The peer has stopped sending. That ends every poll at once, so only a send can wait for room.
    BlockingForGood,
}

pub(crate) struct Streams {
    pub table: Slab<Stream>,
    pub batching: Batching,
    /// Streams with bytes to send at the next turn.
    due: Vec<usize>,
    small: ProvidedBuffers,
    large: ProvidedBuffers,
    spare_inboxes: Vec<BytesMut>,
    #[expect(clippy::vec_box, reason = "an outbox is handed to the kernel by address")]
    spare_outboxes: Vec<Box<Outbox>>,
    /// Without one, lent pages are copied like any others.
    pipe: Option<Pipe>,
    next_sweep: Instant,
    sweep_position: usize,
}

impl Streams {
    /// # Safety
    /// The result must live until `ring` has no operation in flight.
    pub unsafe fn new(ring: &IoUring) -> io::Result<Self> {
        Ok(Self {
            table: Slab::new(),
            batching: Batching::new(Instant::now()),
            due: Vec::new(),
            // SAFETY: the caller's promise.
            small: unsafe { ProvidedBuffers::register(ring, SMALL_GROUP, 256, SMALL_BUFFER_BYTES)? },
            // SAFETY: the caller's promise.
            large: unsafe { ProvidedBuffers::register(ring, LARGE_GROUP, 64, LARGE_BUFFER_BYTES)? },
            spare_inboxes: Vec::with_capacity(POOL_LIMIT),
            spare_outboxes: Vec::with_capacity(POOL_LIMIT),
            pipe: Pipe::new().ok(),
            next_sweep: Instant::now(),
            sweep_position: 0,
        })
    }

    pub fn add(&mut self, socket: OwnedFd) -> usize {
        self.table.insert(Stream {
            socket,
            inbox: BytesMut::new(),
            outbox: None,
            reader: None,
            writer: None,
            alarm: None,
            writer_level: 0,
            send_timeout: Duration::MAX,
            is_ending: false,
            last_progress: timer::now(),
            send_error: None,
            input_end: None,
            receiving: Receiving::Continuously,
            receive_in_flight: false,
            portion_bytes: LARGE_BUFFER_BYTES as u32,
            drained: false,
            sending: Sending::Idle,
            awaits_room: false,
            mode: Mode::Blocking,
            abandoned: false,
            bypassed_bytes: 0,
            heard_in: 0,
        })
    }

    /// Empties a buffer, and keeps it for the next socket that receives something.
    #[inline]
    pub fn recycle(&mut self, mut inbox: BytesMut) {
        inbox.clear();
        if self.spare_inboxes.len() < POOL_LIMIT
            && inbox.try_reclaim(SMALL_BUFFER_BYTES)
            && inbox.capacity() <= 2 * SMALL_BUFFER_BYTES
        {
            self.spare_inboxes.push(inbox);
        }
    }

    /// The stream's outbox, to be sent at the next turn; `None` if sending has failed.
    #[inline]
    pub fn outbox(&mut self, index: usize) -> Option<&mut Outbox> {
        let stream = &mut self.table[index];
        if stream.send_error.is_some() {
            return None;
        }
        if stream.sending == Sending::Idle {
            stream.sending = Sending::Due;
            self.due.push(index);
        }
        Some(stream.outbox.get_or_insert_with(|| self.spare_outboxes.pop().unwrap_or_else(Outbox::new)))
    }

    /// Gives the kernel what it takes of `slices` here and now, if nothing is queued before them. Says how much.
    pub fn bypass(&mut self, index: usize, slices: &[IoSlice<'_>]) -> usize {
        let stream = &mut self.table[index];
        if !stream.may_send() || stream.outbox.as_ref().is_some_and(|outbox| outbox.len() > 0) {
            return 0;
        }
        // The ordinary send that follows will meet a failure too.
        let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
        let sent = SockRef::from(&stream.socket).send_vectored_with_flags(slices, flags).unwrap_or(0);
        stream.bypassed_bytes += sent;
        sent
    }

    /// Moves what has arrived on one stream to another. It gives 0 unless both are ready for that.
    pub fn splice(&mut self, from: usize, to: usize, most_bytes: usize) -> io::Result<usize> {
        let (Some((source, target)), Some(pipe)) = (self.table.get2_mut(from, to), &self.pipe) else { return Ok(0) };
        let is_clear = target.may_send() && target.outbox.as_ref().is_none_or(|outbox| outbox.len() == 0);
        if !(source.is_spliceable() && is_clear && source.stop_blocking() && target.stop_blocking()) {
            return Ok(0);
        }
        let mut rest = Vec::new();
        let Ok(moved) = pipe.relay(source.socket.as_raw_fd(), target.socket.as_raw_fd(), most_bytes, &mut rest) else {
            (self.pipe, source.input_end) = (None, Some(libc::EIO));
            return Ok(0);
        };
        let moved = moved?;
        target.bypassed_bytes += moved - rest.len();
        if let Some(outbox) = self.outbox(to).filter(|_| !rest.is_empty()) {
            outbox.push_shared(rest.into());
        }
        Ok(moved)
    }

    /// Says how many there are.
    pub fn start_sends(&mut self, ring: &mut Ring, woken: &mut Vec<Waker>) -> usize {
        let mut due = std::mem::take(&mut self.due);
        let count = due.len();
        for index in due.drain(..) {
            let stream = &mut self.table[index];
            stream.last_progress = timer::now();
            if std::mem::take(&mut stream.bypassed_bytes) > 0 {
                stream.wake_writer(woken);
            }
            self.send_next(index, ring, woken);
        }
        self.due = due;
        count
    }

    pub fn sent(&mut self, index: usize, result: i32, ring: &mut Ring, woken: &mut Vec<Waker>) {
        let stream = &mut self.table[index];
        match (usize::try_from(result), &mut stream.outbox, std::mem::take(&mut stream.awaits_room)) {
            (Ok(_), _, true) if result & i32::from(libc::POLLOUT) != 0 => {}
            (Ok(_), _, true) => stream.stop_lending(),
            (Err(_), ..) if result == -libc::EAGAIN && stream.mode == Mode::Nonblocking => stream.stop_lending(),
            (Ok(bytes), Some(outbox), false) => outbox.advance(bytes),
            _ => _ = stream.send_error.get_or_insert(-result),
        }
        stream.last_progress = timer::now();
        stream.wake_writer(woken);
        self.send_next(index, ring, woken);
    }

    /// Returns whether the stream now waits for room.
    #[cold]
    fn lend(&mut self, index: usize, ring: &mut Ring, woken: &mut Vec<Waker>) -> bool {
        let stream = &mut self.table[index];
        let may_lend = stream.stop_blocking();
        let Some(outbox) = stream.outbox.as_mut().filter(|_| may_lend) else { return false };
        match outbox.lend(SockRef::from(&stream.socket), &mut self.pipe) {
            Lending::Done => {}
            Lending::Failed(errno) => stream.send_error = Some(errno),
            Lending::SocketIsFull => {
                (stream.sending, stream.awaits_room) = (Sending::InFlight, true);
                let poll = opcode::PollAdd::new(types::Fd(stream.socket.as_raw_fd()), libc::POLLOUT as u32).build();
                // SAFETY: a poll refers to no memory, and the socket stays in the table until `sent` has seen it end.
                unsafe { ring.push(poll.user_data(Kind::Send.token(index))) };
            }
        }
        stream.wake_writer(woken);
        stream.awaits_room
    }

    fn send_next(&mut self, index: usize, ring: &mut Ring, woken: &mut Vec<Waker>) {
        let stream = &self.table[index];
        let lends = stream.outbox.as_ref().is_some_and(|outbox| outbox.has_lent_chunks()) && stream.may_send();
        if lends && self.lend(index, ring, woken) {
            return;
        }
        let stream = &mut self.table[index];
        let usable = stream.may_send();
        if let Some(outbox) = stream.outbox.as_mut().filter(|outbox| usable && outbox.len() > 0) {
            stream.sending = Sending::InFlight;
            // SAFETY: the outbox and the socket stay in the table until `sent` has seen this send complete.
            unsafe {
                ring.push(
                    outbox.prepare(stream.socket.as_raw_fd(), stream.is_ending).user_data(Kind::Send.token(index)),
                )
            };
            return;
        }
        stream.sending = Sending::Idle;
        if let Some(outbox) = stream.outbox.take()
            && outbox.len() == 0
            && self.spare_outboxes.len() < POOL_LIMIT
        {
            self.spare_outboxes.push(outbox);
        }
        self.close_if_finished(index, ring);
    }

    /// Makes sure that the kernel will report the next bytes or the end of input.
    #[inline]
    pub fn listen(&mut self, index: usize, ring: &mut Ring) {
        let stream = &mut self.table[index];
        if stream.receive_in_flight || stream.input_end.is_some() {
            return;
        }
        let socket = types::Fd(stream.socket.as_raw_fd());
        let entry = match stream.receiving {
            Receiving::Continuously => opcode::RecvMulti::new(socket, SMALL_GROUP).build(),
            Receiving::OnDemand => opcode::Recv::new(socket, std::ptr::null_mut(), stream.portion_bytes)
                .buf_group(LARGE_GROUP)
                .ioprio(if stream.drained { POLL_FIRST } else { 0 })
                .build()
                .flags(squeue::Flags::BUFFER_SELECT),
        };
        stream.receive_in_flight = true;
        let group = if stream.receiving == Receiving::OnDemand { ON_DEMAND_BIT } else { 0 };
        // SAFETY: the socket stays in the table until this receive has ended, and the buffers outlive the ring.
        unsafe { ring.push(entry.user_data(Kind::Receive.token(index | group))) };
    }

    pub fn received(&mut self, token: usize, result: i32, flags: u32, ring: &mut Ring, woken: &mut Vec<Waker>) {
        let index = token & !ON_DEMAND_BIT;
        let stream = &mut self.table[index];
        stream.receive_in_flight = cqueue::more(flags);
        self.batching.hear(&mut stream.heard_in);
        if let Some(id) = cqueue::buffer_select(flags) {
            let len = result.max(0) as usize;
            if stream.inbox.capacity() == 0 && len <= SMALL_BUFFER_BYTES {
                stream.inbox = self.spare_inboxes.pop().unwrap_or_else(|| BytesMut::with_capacity(SMALL_BUFFER_BYTES));
            }
            let buffers = if token == index { &mut self.small } else { &mut self.large };
            buffers.consume(id, len, |bytes| stream.inbox.extend_from_slice(bytes));
        }
        stream.drained = result > 0 && !cqueue::sock_nonempty(flags);
        // After these two the task wakes to find nothing, and listens again.
        if result <= 0 && result != -libc::ENOBUFS && result != -libc::ECANCELED {
            stream.input_end = Some(-result);
        }
        if stream.inbox.len() >= UNREAD_LIMIT_BYTES {
            stream.receive_on_demand(index, ring);
        }
        woken.extend(stream.reader.take().map(|waiter| waiter.waker));
        self.close_if_finished(index, ring);
    }

    #[inline]
    pub fn limit_input(&mut self, index: usize, most_bytes: Option<usize>, ring: &mut Ring) {
        let stream = &mut self.table[index];
        stream.portion_bytes = most_bytes.unwrap_or(usize::MAX).clamp(1, LARGE_BUFFER_BYTES) as u32;
        if most_bytes.is_some() {
            stream.receive_on_demand(index, ring);
        }
    }

    /// Drops what is queued, and closes the socket as soon as the kernel has let go of it.
    pub fn abandon(&mut self, index: usize, ring: &mut Ring) {
        let stream = &mut self.table[index];
        stream.abandoned = true;
        (stream.reader, stream.writer, stream.alarm) = (None, None, None);
        if stream.receive_in_flight {
            ring.cancel(Kind::Receive.token(index));
            if stream.receiving == Receiving::OnDemand {
                ring.cancel(Kind::Receive.token(index | ON_DEMAND_BIT));
            }
        }
        if stream.sending == Sending::InFlight {
            ring.cancel(Kind::Send.token(index));
        }
        self.close_if_finished(index, ring);
    }

    pub fn abandon_all(&mut self) {
        self.table.iter_mut().for_each(|(_, stream)| stream.abandoned = true);
    }

    #[inline(always)]
    fn close_if_finished(&mut self, index: usize, ring: &mut Ring) {
        let stream = &self.table[index];
        if stream.abandoned && !stream.receive_in_flight && stream.sending == Sending::Idle {
            self.close(index, ring);
        }
    }

    #[inline(never)]
    fn close(&mut self, index: usize, ring: &mut Ring) {
        let close = opcode::Close::new(types::Fd(self.table.remove(index).socket.into_raw_fd())).build();
        // SAFETY: the descriptor's ownership passes to this entry.
        unsafe { ring.push(close.user_data(Kind::Ignored.token(0))) };
    }

    pub fn next_sweep(&self) -> Option<Instant> {
        (!self.table.is_empty()).then_some(self.next_sweep)
    }

    /// Wakes waiters whose deadline has passed and fails sends that are stuck.
    pub fn sweep(&mut self, now: Instant, ring: &mut Ring, woken: &mut Vec<Waker>) {
        if now < self.next_sweep {
            return;
        }
        self.next_sweep = now + SWEEP_PERIOD;
        let capacity = self.table.capacity();
        let end = capacity.min(self.sweep_position + capacity.div_ceil(SWEEP_STEPS).max(4096));
        for index in self.sweep_position..end {
            let Some(stream) = self.table.get_mut(index) else { continue };
            for waiter in [&mut stream.reader, &mut stream.writer, &mut stream.alarm] {
                woken.extend(waiter.take_if(|waiter| waiter.deadline <= now).map(|waiter| waiter.waker));
            }
            let stuck = now.saturating_duration_since(stream.last_progress) > stream.send_timeout;
            if stream.sending == Sending::InFlight && stuck && stream.send_error.is_none() {
                stream.send_error = Some(libc::ETIMEDOUT);
                ring.cancel(Kind::Send.token(index));
            }
        }
        self.sweep_position = if end == capacity { 0 } else { end };
    }
}

/// Set in a receive's token when it draws on the large buffers.
const ON_DEMAND_BIT: usize = 1 << 40;

impl Stream {
    fn receive_on_demand(&mut self, index: usize, ring: &mut Ring) {
        let before = std::mem::replace(&mut self.receiving, Receiving::OnDemand);
        if before == Receiving::Continuously && self.receive_in_flight {
            ring.cancel(Kind::Receive.token(index));
        }
    }

    /// Whether the next bytes of input are still in the kernel, and no receive is about to take them.
    pub fn is_spliceable(&self) -> bool {
        self.receiving == Receiving::OnDemand
            && !self.receive_in_flight
            && self.inbox.is_empty()
            && self.input_end.is_none()
    }

    /// False if the socket must go on blocking.
    fn stop_blocking(&mut self) -> bool {
        if self.mode == Mode::Blocking && SockRef::from(&self.socket).set_nonblocking(true).is_ok() {
            self.mode = Mode::Nonblocking;
        }
        self.mode == Mode::Nonblocking
    }

    fn stop_lending(&mut self) {
        let _ = SockRef::from(&self.socket).set_nonblocking(false);
        self.mode = Mode::BlockingForGood;
    }

    #[inline]
    fn may_send(&self) -> bool {
        self.send_error.is_none() && !self.abandoned
    }

    #[inline(always)]
    fn wake_writer(&mut self, woken: &mut Vec<Waker>) {
        if self.send_error.is_some() || self.queued() <= self.writer_level {
            woken.extend(self.writer.take().map(|waiter| waiter.waker));
        }
        if self.send_error == Some(libc::ETIMEDOUT) {
            woken.extend(self.reader.take().map(|waiter| waiter.waker));
        }
    }

    pub fn queued(&self) -> usize {
        self.outbox
            .as_ref()
            .filter(|_| self.send_error.is_none())
            .map_or(0, |outbox| outbox.len() + self.bypassed_bytes)
    }
}
