//! Running a job on another core, with the state that each core has of one kind.

use std::rc::Rc;
use std::sync::Arc;

use crate::channel::{Answer, Mailbox, Postbox, mailbox, oneshot};
use crate::executor::{spawn, yield_now};

/// How many jobs are run before the core's other work gets a turn.
const JOBS_PER_TURN: usize = 256;

type Job<T> = Box<dyn FnOnce(&Rc<T>) + Send>;

/// The addresses of all cores' values of type `T`. One sender's jobs reach a core in the order that they were sent.
pub struct Cores<T>(Arc<[Postbox<Job<T>>]>);

/// Where one core receives the jobs for its `T`.
pub struct Inbox<T>(Mailbox<Job<T>>);

impl<T: 'static> Cores<T> {
    /// The addresses of `count` cores, and an inbox for each.
    pub fn new(count: usize) -> (Self, Vec<Inbox<T>>) {
        let (postboxes, mailboxes): (Vec<_>, Vec<_>) = (0..count).map(|_| mailbox()).unzip();
        (Self(postboxes.into()), mailboxes.into_iter().map(Inbox).collect())
    }

    /// How many cores there are.
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Has `core` run `job`, and does not wait for that.
    pub fn tell(&self, core: usize, job: impl FnOnce(&Rc<T>) + Send + 'static) {
        self.0[core].send(Box::new(job));
    }

    /// Has `core` run `job` as a task, and does not wait for that.
    pub fn start(&self, core: usize, job: impl AsyncFnOnce(Rc<T>) + Send + 'static) {
        self.tell(core, move |state| {
            let state = state.clone();
            spawn(async move { job(state).await });
        });
    }

    /// Has `core` run `job` as a task. The answer is `None` if the core stops first.
    pub fn ask<R: Send + 'static>(&self, core: usize, job: impl AsyncFnOnce(Rc<T>) -> R + Send + 'static) -> Answer<R> {
        let (question, answer) = oneshot();
        self.start(core, async move |state| question.answer(job(state).await));
        answer
    }
}

impl<T> Clone for Cores<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: 'static> Inbox<T> {
    /// Starts the task that runs this core's jobs on `state`.
    pub fn serve(mut self, state: Rc<T>) {
        spawn(async move {
            loop {
                for _ in 0..JOBS_PER_TURN {
                    self.0.receive().await(&state);
                }
                yield_now().await;
            }
        });
    }
}
