//! Waking a task from another thread, with one system call for a whole batch.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Waker};

use crossbeam_queue::SegQueue;
use io_uring::{opcode, types};

use crate::reactor::{self, Kind, Ring};

/// Wakes the task that made it, from any thread.
pub struct RemoteWaker {
    home: Arc<Notify>,
    waker: Option<Waker>,
}

impl RemoteWaker {
    pub fn new(context: &Context<'_>) -> Self {
        Self { home: reactor::with(|reactor| reactor.notify.clone()), waker: Some(context.waker().clone()) }
    }

    pub fn wake(mut self) {
        if self.at_home()
            && let Some(waker) = self.waker.take()
        {
            waker.wake();
        }
    }

    fn at_home(&self) -> bool {
        ptr::eq(OWN.get(), Arc::as_ptr(&self.home))
    }
}

impl Drop for RemoteWaker {
    /// glommio's waker must end on its own thread, so away from home it is sent there, which wakes the task.
    fn drop(&mut self) {
        let Some(waker) = self.waker.take().filter(|_| !self.at_home()) else { return };
        self.home.wakers.push(waker);
        if self.home.rung.swap(true, Ordering::AcqRel) {
            return;
        }
        if OWN.get().is_null() {
            self.home.ring();
        } else {
            PENDING.with_borrow_mut(|pending| pending.push(self.home.clone()));
        }
    }
}

thread_local! {
    static OWN: Cell<*const Notify> = const { Cell::new(ptr::null()) };
    /// Other cores' doorbells, to be rung when this turn's tasks have run.
    static PENDING: RefCell<Vec<Arc<Notify>>> = const { RefCell::new(Vec::new()) };
    static WAKE_UPS: Cell<u64> = const { Cell::new(0) };
}

/// How often this thread has rung another core's doorbell.
pub fn wake_ups_sent() -> u64 {
    WAKE_UPS.get()
}

pub(crate) fn enter(own: &Arc<Notify>) {
    OWN.set(Arc::as_ptr(own));
}

pub(crate) fn leave() {
    OWN.set(ptr::null());
    ring_pending_doorbells();
}

pub(crate) fn ring_pending_doorbells() {
    PENDING.with_borrow_mut(|pending| pending.drain(..).for_each(|notify| notify.ring()));
}

/// An eventfd whose reads and writes never block.
pub(crate) fn new_eventfd() -> io::Result<File> {
    // SAFETY: the call takes no pointer.
    let descriptor = unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) };
    if descriptor < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the descriptor is new and has no other owner.
    Ok(unsafe { File::from_raw_fd(descriptor) })
}

pub(crate) struct Notify {
    /// At most one for each waiting future.
    wakers: SegQueue<Waker>,
    rung: AtomicBool,
    event: File,
}

impl Notify {
    pub fn new() -> io::Result<Self> {
        Ok(Self { wakers: SegQueue::new(), rung: AtomicBool::new(false), event: new_eventfd()? })
    }

    /// Readable from the moment that the bell rings until it is answered.
    pub fn descriptor(&self) -> RawFd {
        self.event.as_raw_fd()
    }

    pub fn arm(&self, ring: &mut Ring) {
        let entry = opcode::PollAdd::new(types::Fd(self.event.as_raw_fd()), libc::POLLIN as u32).build();
        // SAFETY: a poll refers to no memory, and the reactor keeps the descriptor open.
        unsafe { ring.push(entry.user_data(Kind::Notify.token(0))) };
    }

    pub fn answer(&self, woken: &mut Vec<Waker>) {
        let _ = (&self.event).read(&mut [0; 8]);
        // Cleared before the queue is read: a waker pushed after the last pop rings again.
        self.rung.swap(false, Ordering::AcqRel);
        woken.extend(std::iter::from_fn(|| self.wakers.pop()));
    }

    fn ring(&self) {
        WAKE_UPS.set(WAKE_UPS.get() + 1);
        // This fails only if the counter is full, and then the bell is ringing already.
        let _ = (&self.event).write(&1u64.to_ne_bytes());
    }
}
