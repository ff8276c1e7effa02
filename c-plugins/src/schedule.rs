//! Events that come later, on a core or on a task thread, and plugins' own threads.

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Once};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use futures_lite::future;
use parking_lot::{Condvar, Mutex};
use ringroad_plugins::Core;

use crate::boundary::{Handle, Opaque, retire};
use crate::continuation::Cont;
use crate::event::{self, Event};
use crate::running::{self, Occasion};
use crate::txn::Txn;
use crate::worker::{self, Signal, Worker};

/// The pool of the cores. Any other stands for the task threads.
const NET_POOL: c_int = 0;
/// Plugins expect as much as Traffic Server's threads have.
const STACK_BYTES: usize = 2 << 20;

/// `TSAction`: something under way for a continuation. It is valid until its last event, or until it is cancelled.
pub struct Action {
    pub cont: Arc<Cont>,
    is_cancelled: AtomicBool,
    cancellation: Signal,
}

struct Timer {
    action: Arc<Action>,
    delay: Duration,
    repeats: bool,
}

/// The task threads' timers by their times, and how many there have been.
type Timers = (BTreeMap<(Instant, u64), Timer>, u64);

static TIMERS: Mutex<Timers> = Mutex::new((BTreeMap::new(), 0));
static TIMERS_CHANGED: Condvar = Condvar::new();

impl Action {
    pub fn new(cont: Handle<Cont>) -> Arc<Self> {
        Arc::new(Self { cont: cont.shared(), is_cancelled: false.into(), cancellation: Signal::default() })
    }

    /// Runs `work` on a core, until it ends or the action is cancelled.
    pub fn spawn<F: Future<Output = ()> + 'static>(
        self: Arc<Self>,
        worker: Option<&Worker>,
        work: impl FnOnce(Core, Arc<Self>) -> F + Send + 'static,
    ) -> Handle<Self> {
        let handle = Handle::borrowing(&self);
        // The event may be over on another thread before the plugin has seen the handle.
        retire(self.clone());
        worker::spawn(worker, async move |core| {
            future::or(self.cancellation.wait(), work(core, self.clone())).await;
            retire(self);
        });
        handle
    }

    /// Plugins cancel while they hold the mutex, so that is taken before looking. False if it has been cancelled.
    pub async fn deliver(&self, core: &Core, event: Event, data: Opaque) -> bool {
        self.ask(core, event, data).await.is_some()
    }

    /// The same, with what the plugin has returned.
    pub async fn ask(&self, core: &Core, event: Event, data: Opaque) -> Option<c_int> {
        let _locked = self.cont.lock_on(core).await;
        self.is_wanted().then(|| self.cont.call(event, data))
    }

    pub fn cancel(&self) {
        self.is_cancelled.store(true, SeqCst);
        self.cancellation.raise();
    }

    pub fn is_wanted(&self) -> bool {
        !self.is_cancelled.load(SeqCst) && !self.cont.is_destroyed()
    }
}

impl Timer {
    fn new(cont: Handle<Cont>, millis: i64, repeats: bool) -> Self {
        let delay = Duration::from_millis(millis.clamp(repeats.into(), u32::MAX.into()) as u64);
        Self { action: Action::new(cont), delay, repeats }
    }

    fn event(&self) -> Event {
        if self.delay.is_zero() { event::IMMEDIATE } else { event::TIMEOUT }
    }

    fn on_core(self, worker: Option<&'static Worker>) -> Handle<Action> {
        let worker = worker.or(*self.action.cont.affinity.lock());
        self.action.clone().spawn(worker, async move |core, action| {
            loop {
                core.sleep(self.delay).await;
                if !action.deliver(&core, self.event(), Opaque::of(&*action)).await || !self.repeats {
                    break;
                }
            }
        })
    }

    fn on_pool(self, pool: c_int) -> Handle<Action> {
        if pool == NET_POOL {
            return self.on_core(None);
        }
        let handle = Handle::borrowing(&self.action);
        retire(self.action.clone());
        self.queue();
        handle
    }

    fn queue(self) {
        let (timers, count) = &mut *TIMERS.lock();
        *count += 1;
        if count.is_multiple_of(timers.len().max(1024) as u64) {
            timers.retain(|_, timer| timer.action.is_wanted());
        }
        timers.insert((Instant::now() + self.delay, *count), self);
        TIMERS_CHANGED.notify_one();
    }
}

/// Until then, their events wait.
pub fn start_task_threads(count: usize) {
    static STARTED: Once = Once::new();
    let start = |_| _ = thread::Builder::new().name("plugin task".into()).stack_size(STACK_BYTES).spawn(run_timers);
    STARTED.call_once(|| (0..count).for_each(start));
}

fn run_timers() {
    loop {
        let timer = next_timer();
        let locked = timer.action.cont.mutex().map(crate::mutex::Mutex::lock);
        if timer.action.is_wanted() {
            timer.action.cont.call(timer.event(), Opaque::of(&*timer.action));
        }
        drop(locked);
        if timer.repeats && timer.action.is_wanted() { timer.queue() } else { retire(timer.action) }
    }
}

fn next_timer() -> Timer {
    let mut timers = TIMERS.lock();
    loop {
        match timers.0.first_entry() {
            Some(first) if first.key().0 <= Instant::now() => {
                TIMERS_CHANGED.notify_one();
                return first.remove();
            }
            Some(first) => {
                let due = first.key().0;
                TIMERS_CHANGED.wait_until(&mut timers, due);
            }
            None => TIMERS_CHANGED.wait(&mut timers),
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn TSContSchedule(cont: Handle<Cont>, millis: i64) -> Handle<Action> {
    Timer::new(cont, millis, false).on_core(None)
}

#[unsafe(no_mangle)]
extern "C" fn TSContScheduleOnPool(cont: Handle<Cont>, millis: i64, pool: c_int) -> Handle<Action> {
    Timer::new(cont, millis, false).on_pool(pool)
}

#[unsafe(no_mangle)]
extern "C" fn TSContScheduleOnThread(
    cont: Handle<Cont>,
    millis: i64,
    worker: Option<&'static Worker>,
) -> Handle<Action> {
    Timer::new(cont, millis, false).on_core(worker)
}

#[unsafe(no_mangle)]
extern "C" fn TSContScheduleEvery(cont: Handle<Cont>, millis: i64) -> Handle<Action> {
    Timer::new(cont, millis, true).on_core(None)
}

#[unsafe(no_mangle)]
extern "C" fn TSContScheduleEveryOnPool(cont: Handle<Cont>, millis: i64, pool: c_int) -> Handle<Action> {
    Timer::new(cont, millis, true).on_pool(pool)
}

#[unsafe(no_mangle)]
extern "C" fn TSContScheduleEveryOnThread(
    cont: Handle<Cont>,
    millis: i64,
    worker: Option<&'static Worker>,
) -> Handle<Action> {
    Timer::new(cont, millis, true).on_core(worker)
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpSchedule(cont: Handle<Cont>, txn: &Txn, millis: i64) -> Handle<Action> {
    Timer::new(cont, millis, false).on_core(Some(txn.home))
}

#[unsafe(no_mangle)]
extern "C" fn TSActionCancel(action: Option<&Action>) {
    action.inspect(|action| action.cancel());
}

/// No event ever comes before the call that asks for it has returned.
#[unsafe(no_mangle)]
extern "C" fn TSActionDone(action: Option<&Action>) -> c_int {
    action.is_none().into()
}

#[unsafe(no_mangle)]
extern "C" fn TSEventThreadSelf() -> Option<&'static Worker> {
    Worker::of_this_thread()
}

type Thread = Mutex<Option<JoinHandle<()>>>;

#[unsafe(no_mangle)]
extern "C" fn TSThreadCreate(function: Opaque, data: Opaque) -> Option<Handle<Thread>> {
    let call = (running::library(), Occasion::Function("a thread of its own"));
    let builder = thread::Builder::new().name("plugin".into()).stack_size(STACK_BYTES);
    let thread = builder.spawn(move || _ = running::call(call, function, [data.0])).ok()?;
    Some(Handle::owning(Arc::new(Mutex::new(Some(thread)))))
}

/// Any thread may call the API, so there is nothing to set up.
#[unsafe(no_mangle)]
extern "C" fn TSThreadInit() -> Handle<Thread> {
    Handle::owning(Arc::default())
}

#[unsafe(no_mangle)]
extern "C" fn TSThreadWait(thread: &Thread) {
    let own = thread.lock().take();
    own.into_iter().for_each(|thread| _ = thread.join());
}

#[unsafe(no_mangle)]
extern "C" fn TSThreadDestroy(thread: Handle<Thread>) {
    thread.release();
}

/// It only tells threads apart.
#[unsafe(no_mangle)]
extern "C" fn TSThreadSelf() -> Opaque {
    thread_local!(static MARK: u8 = const { 0 });
    MARK.with(Opaque::of)
}
