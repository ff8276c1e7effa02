//! Waking a task on the same core.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::{Context, Poll, Waker};

/// Wakes the one task that waits for something.
#[derive(Default)]
pub struct Notify(Cell<Option<Waker>>);

/// Whether a connection's task has anything to do.
#[derive(Default)]
pub struct Work {
    is_pending: Cell<bool>,
    task: Notify,
}

impl Notify {
    pub fn wait<T>(&self, context: &Context<'_>) -> Poll<T> {
        let known = self.0.take().filter(|waker| waker.will_wake(context.waker()));
        self.0.set(known.or_else(|| Some(context.waker().clone())));
        Poll::Pending
    }

    #[inline]
    pub fn wake(&self) {
        self.0.take().into_iter().for_each(Waker::wake);
    }
}

impl Work {
    #[inline]
    pub fn add(&self) {
        if !self.is_pending.replace(true) {
            self.task.wake();
        }
    }

    /// The task is at work, so what is added until it is [`done`](Self::done) need not wake it.
    #[inline]
    pub fn begin(&self) {
        self.is_pending.set(true);
    }

    #[inline]
    pub fn done(&self) {
        self.is_pending.set(false);
    }

    pub fn added(&self) -> impl Future<Output = ()> {
        poll_fn(|context| if self.is_pending.get() { Poll::Ready(()) } else { self.task.wait(context) })
    }
}
