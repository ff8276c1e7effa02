//! The cores as plugins' threads reach them: each has a task that runs what others post to it.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Once, mpsc};
use std::time::Duration;
use std::{mem, thread};

use parking_lot::Mutex;
use ringroad_plugins::{Core, Question, oneshot};

use crate::running::Call;

pub const HOST_NAME: &str = "the host of C plugins";
/// How soon a core that waits for a plugin's thread answers that thread's own calls.
pub const WAITING_STEP: Duration = Duration::from_micros(200);
/// A call that two looks at a core both see is logged.
const WATCH_PERIOD: Duration = Duration::from_millis(250);

type Job = Box<dyn FnOnce(&Core) + Send>;

/// Wakes one task, from any thread.
#[derive(Default)]
pub struct Signal {
    is_raised: AtomicBool,
    waiter: Mutex<Option<Question<()>>>,
}

#[derive(Default)]
pub struct Worker {
    queues: Mutex<Queues>,
    signal: Signal,
    /// The call into a plugin that is under way, and how many there have been.
    running: Mutex<(Option<Call>, u64)>,
}

#[derive(Default)]
struct Queues {
    jobs: VecDeque<Job>,
    /// Other threads wait for these. They run no plugin's code, so they may run within a plugin's call.
    calls: VecDeque<Box<dyn FnOnce() + Send>>,
    has_stopped: bool,
}

/// The cores that have started, and what was posted before any had.
static ALL: Mutex<(Vec<&'static Worker>, Vec<Job>)> = Mutex::new((Vec::new(), Vec::new()));

thread_local!(static OWN: Cell<Option<&'static Worker>> = const { Cell::new(None) });

impl Signal {
    pub fn raise(&self) {
        self.is_raised.store(true, SeqCst);
        let waiter = self.waiter.lock().take();
        drop(waiter);
    }

    /// Returns at once if it has been raised since the last wait ended.
    pub async fn wait(&self) {
        while !self.is_raised.swap(false, SeqCst) {
            let (question, answer) = oneshot();
            let earlier = self.waiter.lock().replace(question);
            drop(earlier);
            if !self.is_raised.load(SeqCst) {
                answer.await;
            }
        }
    }
}

impl Worker {
    #[inline]
    pub fn of_this_thread() -> Option<&'static Self> {
        OWN.get()
    }

    /// This core's worker, which is started if need be.
    pub fn start(core: &Core) -> &'static Self {
        if let Some(worker) = OWN.get() {
            return worker;
        }
        let (worker, own): (&'static Self, _) = (Box::leak(Box::default()), core.clone());
        OWN.set(Some(worker));
        let mut all = ALL.lock();
        all.0.push(worker);
        all.1.drain(..).for_each(|job| worker.post(job));
        if all.0.len() == 1 {
            core.spawn(HOST_NAME, crate::records::follow(core.clone()));
        }
        let stopping = Stopping(worker);
        core.spawn(HOST_NAME, async move {
            let _stopping = stopping;
            loop {
                worker.signal.wait().await;
                worker.answer_calls();
                let jobs = mem::take(&mut worker.queues.lock().jobs);
                jobs.into_iter().for_each(|job| job(&own));
                own.sleep(Duration::ZERO).await;
            }
        });
        static WATCHER: Once = Once::new();
        WATCHER.call_once(|| _ = thread::Builder::new().name("plugin watch".into()).spawn(watch));
        worker
    }

    #[inline]
    pub fn is_this_thread(&self) -> bool {
        OWN.get().is_some_and(|own| std::ptr::eq(own, self))
    }

    /// Runs `job` on this core, outside any plugin's call.
    pub fn post(&self, job: impl FnOnce(&Core) + Send + 'static) {
        let mut queues = self.queues.lock();
        if queues.has_stopped {
            // It may hold what only the core may drop.
            return mem::forget(job);
        }
        queues.jobs.push_back(Box::new(job));
        drop(queues);
        self.signal.raise();
    }

    /// Runs `work` on this core, and waits for it. Nothing if the core has stopped.
    ///
    /// # Safety
    /// `work` and its result cross between threads, so neither may hold what is bound to one.
    pub unsafe fn call<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        let (sender, receiver) = mpsc::sync_channel(1);
        let call: Box<dyn FnOnce() + '_> = Box::new(move || _ = sender.send(work()));
        // SAFETY: this function returns only once the call has run or has been dropped, so what it borrows outlives it.
        let call = unsafe { mem::transmute::<Box<dyn FnOnce() + '_>, Box<dyn FnOnce() + Send>>(call) };
        Some(self.queues.lock()).filter(|queues| !queues.has_stopped)?.calls.push_back(call);
        self.signal.raise();
        let Some(own) = OWN.get() else { return receiver.recv().ok() };
        loop {
            match receiver.recv_timeout(WAITING_STEP) {
                Err(mpsc::RecvTimeoutError::Timeout) => own.answer_calls(),
                outcome => return outcome.ok(),
            }
        }
    }

    pub fn answer_calls(&self) {
        let calls = mem::take(&mut self.queues.lock().calls);
        calls.into_iter().for_each(|call| call());
    }

    #[inline]
    pub fn note_call(&self, call: Option<Call>) {
        let mut running = self.running.lock();
        *running = (call, running.1 + 1);
    }
}

/// Runs the task that `make` gives on `worker`'s core, or else on this thread's, or else on each in turn. It begins
/// after the plugin's call has returned.
pub fn spawn<F: Future<Output = ()> + 'static>(worker: Option<&Worker>, make: impl FnOnce(Core) -> F + Send + 'static) {
    static TURN: AtomicUsize = AtomicUsize::new(0);
    let job = move |core: &Core| {
        let task = make(core.clone());
        core.spawn(HOST_NAME, async move {
            task.await;
            Ok(())
        });
    };
    if let Some(worker) = worker.or(OWN.get()) {
        return worker.post(job);
    }
    let (workers, early) = &mut *ALL.lock();
    match TURN.fetch_add(1, Relaxed).checked_rem(workers.len()) {
        Some(position) => workers[position].post(job),
        None => early.push(Box::new(job)),
    }
}

/// Is dropped with the worker's task.
struct Stopping(&'static Worker);

impl Drop for Stopping {
    fn drop(&mut self) {
        let left = mem::replace(&mut *self.0.queues.lock(), Queues { has_stopped: true, ..Queues::default() });
        drop(left);
    }
}

fn watch() {
    // For each core, the call that was seen last, and how often.
    let mut seen = Vec::new();
    loop {
        thread::sleep(WATCH_PERIOD);
        let workers = ALL.lock().0.clone();
        seen.resize(workers.len(), (0, 0u64));
        for (worker, (last, times)) in workers.into_iter().zip(&mut seen) {
            let (call, number) = *worker.running.lock();
            (*last, *times) = (number, if *last == number { *times + 1 } else { 0 });
            if let (Some((library, occasion)), 1) = (call, *times) {
                let (name, occasion) = (library.name, occasion.name());
                tracing::warn!(throttled = true, "{name} has blocked a core for over {WATCH_PERIOD:?} in {occasion}");
            }
        }
    }
}
