//! One core's io_uring: submits what tasks queued, reaps completions, and says which tasks to wake.

use std::cell::RefCell;
use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use io_uring::types::{SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue, types};

use crate::batching;
use crate::idle::IdleWait;
use crate::operation::Operations;
use crate::remote::{self, Notify};
use crate::stream::Streams;
use crate::timer::{self, Timers};

const SUBMISSION_ENTRIES: u32 = 1024;
const COMPLETION_ENTRIES: u32 = 8192;
/// How long a closing ring waits for the kernel to let go of its buffers before it leaks them.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Reactor {
    pub ring: Ring,
    pub streams: Streams,
    pub operations: Operations,
    pub timers: Timers,
    pub notify: Arc<Notify>,
    /// Tasks to wake once the reactor is no longer borrowed.
    pub woken: Vec<Waker>,
    completions: Vec<cqueue::Entry>,
    doorbell_armed: bool,
}

/// Whether a turn may put the thread to sleep.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Wait {
    No,
    ForCompletion,
}

/// What a sleeping core waits for, which decides whether the kernel is to count the time as iowait.
#[derive(Clone, Copy)]
enum Awaited {
    Disk,
    /// Only sockets, timers and other threads.
    Events {
        notify: RawFd,
    },
}

/// What a completion belongs to. It travels in the top byte of `user_data`, above an index.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Receive,
    Send,
    Operation,
    Timer,
    Notify,
    Ignored,
}

impl Kind {
    pub fn token(self, index: usize) -> u64 {
        (self as u64) << 56 | index as u64
    }

    fn of(token: u64) -> (Self, usize) {
        let kind = match token >> 56 {
            0 => Self::Receive,
            1 => Self::Send,
            2 => Self::Operation,
            3 => Self::Timer,
            4 => Self::Notify,
            _ => Self::Ignored,
        };
        (kind, (token & (u64::MAX >> 8)) as usize)
    }
}

thread_local! {
    static REACTOR: RefCell<Option<Box<Reactor>>> = const { RefCell::new(None) };
}

/// Runs `act` on this thread's reactor. It must not call back into this function.
#[inline]
pub(crate) fn with<T>(act: impl FnOnce(&mut Reactor) -> T) -> T {
    REACTOR.with_borrow_mut(|reactor| act(reactor.as_mut().expect("I/O is only possible inside `run`")))
}

/// As [`with`], for destructors: a handle may outlive its reactor.
pub(crate) fn if_running(act: impl FnOnce(&mut Reactor)) {
    let _ = REACTOR.try_with(|reactor| reactor.borrow_mut().as_mut().map(|reactor| act(reactor)));
}

pub(crate) fn is_running() -> bool {
    REACTOR.with_borrow(Option::is_some)
}

pub(crate) fn install() -> io::Result<()> {
    if is_running() {
        return Err(io::Error::other("this thread already runs an executor"));
    }
    let ring = Ring::new()?;
    // SAFETY: `uninstall` frees the streams only after the ring has no operation in flight.
    let streams = unsafe { Streams::new(&ring.inner)? };
    let notify = Arc::new(Notify::new()?);
    remote::enter(&notify);
    REACTOR.set(Some(Box::new(Reactor {
        ring,
        streams,
        operations: Operations::default(),
        timers: Timers::default(),
        notify,
        woken: Vec::new(),
        completions: Vec::with_capacity(COMPLETION_ENTRIES as usize),
        doorbell_armed: false,
    })));
    Ok(())
}

/// Cancels what is in flight and frees the reactor.
pub(crate) fn uninstall() {
    remote::leave();
    let Some(mut reactor) = REACTOR.take() else { return };
    let deadline = Instant::now() + CLOSE_TIMEOUT;
    let pause = Timespec::from(Duration::from_millis(20));
    reactor.streams.abandon_all();
    while reactor.ring.in_flight > 0 {
        if Instant::now() > deadline {
            // A hung disk may still write to these buffers.
            std::mem::forget(reactor);
            return;
        }
        let cancel = opcode::AsyncCancel2::new(types::CancelBuilder::any()).build();
        // SAFETY: a cancellation refers to no memory.
        unsafe { reactor.ring.push(cancel.user_data(Kind::Ignored.token(0))) };
        let _ = reactor.ring.inner.submitter().submit_with_args(2, &SubmitArgs::new().timespec(&pause));
        reactor.reap();
    }
}

impl Reactor {
    /// Submits, waits if allowed, and handles every completion.
    pub fn turn(&mut self, wait: Wait) {
        let sends = self.streams.start_sends(&mut self.ring, &mut self.woken);
        if !self.doorbell_armed {
            self.notify.arm(&mut self.ring);
            self.doorbell_armed = true;
        }
        let next_review = self.ring.idle.as_ref().and_then(IdleWait::next_review);
        self.timers.arm(&mut self.ring, self.streams.next_sweep().into_iter().chain(next_review).min());
        remote::ring_pending_doorbells();
        // A send nearly always completes at once.
        let batch = self.streams.batching.size(timer::now()).map(|messages| messages + sends);
        let awaited = match self.operations.on_disks {
            0 => Awaited::Events { notify: self.notify.descriptor() },
            _ => Awaited::Disk,
        };
        self.ring.enter(if self.woken.is_empty() { wait } else { Wait::No }, awaited, batch);
        let now = timer::advance_clock();
        self.ring.observe_load(now);
        self.reap();
        self.timers.expire(now, &mut self.woken);
        self.streams.sweep(now, &mut self.ring, &mut self.woken);
    }

    fn reap(&mut self) {
        self.completions.extend(self.ring.inner.completion());
        for completion in self.completions.drain(..) {
            let (result, flags) = (completion.result(), completion.flags());
            let last = !cqueue::more(flags);
            self.ring.in_flight -= usize::from(last);
            match Kind::of(completion.user_data()) {
                (Kind::Receive, index) => self.streams.received(index, result, flags, &mut self.ring, &mut self.woken),
                (Kind::Send, index) => self.streams.sent(index, result, &mut self.ring, &mut self.woken),
                (Kind::Operation, index) => self.operations.completed(index, result, last, &mut self.woken),
                (Kind::Timer, _) => self.timers.rang(),
                (Kind::Notify, _) => {
                    self.doorbell_armed = false;
                    self.notify.answer(&mut self.woken);
                }
                (Kind::Ignored, _) => {}
            }
        }
    }
}

pub(crate) struct Ring {
    inner: IoUring,
    /// Entries that found the submission queue full while the kernel was taking none.
    overflow: Vec<squeue::Entry>,
    in_flight: usize,
    /// Only on a kernel without `IORING_ENTER_NO_IOWAIT`.
    idle: Option<IdleWait>,
}

impl Ring {
    fn new() -> io::Result<Self> {
        let inner = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_submit_all()
            .setup_cqsize(COMPLETION_ENTRIES)
            .build(SUBMISSION_ENTRIES)
            .map_err(explain)?;
        let idle = if inner.params().is_feature_no_iowait() { None } else { Some(IdleWait::new(Instant::now())?) };
        Ok(Self { inner, overflow: Vec::new(), in_flight: 0, idle })
    }

    #[cfg(test)]
    pub fn act_as_older_kernel(&mut self) {
        self.idle.get_or_insert_with(|| IdleWait::new(Instant::now()).unwrap());
    }

    /// Queues `entry` for the next turn.
    ///
    /// # Safety
    /// All that it refers to must stay valid until its last completion is reaped.
    pub unsafe fn push(&mut self, entry: squeue::Entry) {
        self.in_flight += 1;
        if self.inner.submission().is_full() {
            let _ = self.inner.submit();
        }
        // SAFETY: the caller's promise.
        if !self.overflow.is_empty() || unsafe { self.inner.submission().push(&entry) }.is_err() {
            self.overflow.push(entry);
        }
    }

    pub fn cancel(&mut self, token: u64) {
        // SAFETY: a cancellation refers to no memory.
        unsafe { self.push(opcode::AsyncCancel::new(token).build().user_data(Kind::Ignored.token(0))) }
    }

    /// With a `batch`, it waits briefly for that many completions, and not at all for the first.
    fn enter(&mut self, wait: Wait, awaited: Awaited, batch: Option<usize>) {
        if !self.overflow.is_empty() {
            let mut queue = self.inner.submission();
            let room = self.overflow.len().min(queue.capacity() - queue.len());
            for entry in self.overflow.drain(..room) {
                // SAFETY: promised when the entry was given to `push`. There is room for it.
                let _ = unsafe { queue.push(&entry) };
            }
        }
        let may_sleep = wait == Wait::ForCompletion && self.overflow.is_empty();
        let entered = match (awaited, &self.idle) {
            _ if !may_sleep => self.inner.submit(),
            (Awaited::Events { .. }, None) => self.sleep_in_ring(batch, EnterFlags::NO_IOWAIT),
            (Awaited::Events { notify }, Some(idle)) if idle.prepare() => self.sleep_outside_ring(notify),
            _ => self.sleep_in_ring(batch, EnterFlags::empty()),
        };
        match entered {
            Ok(_) => {}
            Err(error) if error.raw_os_error() == Some(libc::ETIME) => {}
            // A signal, a full completion queue or a shortage of kernel memory: the next turn tries again.
            Err(error) if matches!(error.raw_os_error(), Some(libc::EINTR | libc::EBUSY | libc::EAGAIN)) => {}
            Err(error) => {
                tracing::error!("io_uring_enter failed: {error}");
                std::thread::sleep(Duration::from_millis(100));
            }
        }
    }

    fn sleep_in_ring(&mut self, batch: Option<usize>, flags: EnterFlags) -> io::Result<usize> {
        let Some(batch) = batch else { return self.submit_and_collect(1, flags) };
        let timeout = batching::TIMEOUT.into();
        self.inner.submitter().submit_with_args_and_flags(batch, &SubmitArgs::new().timespec(&timeout), flags)
    }

    fn sleep_outside_ring(&mut self, notify: RawFd) -> io::Result<usize> {
        let submitted = self.submit_and_collect(0, EnterFlags::empty())?;
        // The kernel signals only the first work that it defers, so none may be left over.
        let has_work = self.inner.submission().taskrun() || !self.inner.submission().is_empty();
        if has_work || !self.inner.completion().is_empty() {
            return Ok(submitted);
        }
        self.idle.iter().for_each(|idle| idle.sleep(notify));
        self.submit_and_collect(0, EnterFlags::empty())
    }

    /// Runs the work that the kernel has deferred, and waits until there are at least so many `completions`.
    fn submit_and_collect(&mut self, completions: u32, flags: EnterFlags) -> io::Result<usize> {
        let (queued, flags) = (self.inner.submission().len() as u32, flags | EnterFlags::GETEVENTS);
        // SAFETY: no flag asks for an argument, and the entries were promised to be valid when they were pushed.
        unsafe { self.inner.submitter().enter::<libc::sigset_t>(queued, completions, flags.bits(), None) }
    }

    fn observe_load(&mut self, now: Instant) {
        if let Some(idle) = &mut self.idle {
            let completions = self.inner.completion().len();
            idle.observe(completions, now, &self.inner);
        }
    }
}

fn explain(error: io::Error) -> io::Error {
    let advice = match error.raw_os_error() {
        Some(libc::ENOSYS) => {
            "io_uring is missing: use Linux 6.1 or later, built with CONFIG_IO_URING; in a container, use a seccomp \
             profile that allows io_uring_setup, io_uring_enter and io_uring_register"
        }
        Some(libc::EPERM | libc::EACCES) => {
            "io_uring is blocked: run `sysctl kernel.io_uring_disabled=0`; in a container, use a seccomp profile \
             that allows io_uring_setup, io_uring_enter and io_uring_register"
        }
        Some(libc::EINVAL) => "this kernel's io_uring is too old: use Linux 6.1 or later",
        Some(libc::ENOMEM) => "io_uring ran out of locked memory: raise the limit with `ulimit -l` or LimitMEMLOCK=",
        _ => "io_uring could not be set up",
    };
    io::Error::new(error.kind(), format!("{advice} ({error})"))
}
