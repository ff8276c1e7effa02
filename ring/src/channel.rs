//! Messages between threads. The receiving ends are awaited on a core; the sending ends work anywhere.

use std::cell::Cell;
use std::future::{Future, poll_fn};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};

use crossbeam_queue::SegQueue;

use crate::RemoteWaker;

thread_local! {
    static MESSAGES: Cell<u64> = const { Cell::new(0) };
}

/// How many messages this thread has put in mailboxes. Answers are not counted.
pub fn messages_sent() -> u64 {
    MESSAGES.get()
}

/// A queue with many senders and one receiving task. Senders bound it, by waiting for answers.
pub fn mailbox<T>() -> (Postbox<T>, Mailbox<T>) {
    let queue = Arc::new(Queue { messages: SegQueue::new(), asleep: AtomicBool::new(false), waker: Mutex::new(None) });
    (Postbox(queue.clone()), Mailbox(queue))
}

/// A channel for one value.
pub fn oneshot<T>() -> (Question<T>, Answer<T>) {
    let slot = Arc::new(Mutex::new(Slot { value: None, closed: false, waker: None }));
    (Question(slot.clone()), Answer(slot))
}

pub struct Postbox<T>(Arc<Queue<T>>);

impl<T> Postbox<T> {
    pub fn send(&self, message: T) {
        MESSAGES.set(MESSAGES.get() + 1);
        self.0.messages.push(message);
        if self.0.asleep.swap(false, Ordering::AcqRel) {
            let waker = lock(&self.0.waker).take();
            waker.into_iter().for_each(RemoteWaker::wake);
        }
    }
}

impl<T> Clone for Postbox<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

pub struct Mailbox<T>(Arc<Queue<T>>);

impl<T> Mailbox<T> {
    pub async fn receive(&mut self) -> T {
        poll_fn(|context| {
            if let Some(message) = self.0.messages.pop() {
                return Poll::Ready(message);
            }
            *lock(&self.0.waker) = Some(RemoteWaker::new(context));
            self.0.asleep.swap(true, Ordering::AcqRel);
            // A sender that missed the flag has pushed by now.
            self.0.messages.pop().map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}

/// The sending end of [`oneshot`].
pub struct Question<T>(Arc<Mutex<Slot<T>>>);

impl<T> Question<T> {
    pub fn answer(self, value: T) {
        lock(&self.0).value = Some(value);
    }
}

impl<T> Drop for Question<T> {
    fn drop(&mut self) {
        let waker = {
            let mut slot = lock(&self.0);
            slot.closed = true;
            slot.waker.take()
        };
        waker.into_iter().for_each(RemoteWaker::wake);
    }
}

/// Resolves to the value, or to `None` if the question was dropped unanswered.
pub struct Answer<T>(Arc<Mutex<Slot<T>>>);

impl<T> Future for Answer<T> {
    type Output = Option<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        let mut slot = lock(&self.0);
        if slot.closed {
            return Poll::Ready(slot.value.take());
        }
        slot.waker = Some(RemoteWaker::new(context));
        Poll::Pending
    }
}

struct Queue<T> {
    messages: SegQueue<T>,
    asleep: AtomicBool,
    waker: Mutex<Option<RemoteWaker>>,
}

struct Slot<T> {
    value: Option<T>,
    closed: bool,
    waker: Option<RemoteWaker>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
