//! Runs tasks on one thread against a clock that jumps to the next timer, so a run depends on its seed alone.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::{Arc, LazyLock, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use futures_lite::future::BoxedLocal;

use crate::device::Runtime;

/// The wall clock when a simulation begins.
pub const FIRST_UNIX_SECOND: u64 = 1_800_000_000;
const MAX_POLLS_WITHOUT_TIME: u32 = 1_000_000;

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

thread_local! {
    static NOW: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static NEXT_ID: Cell<u64> = const { Cell::new(0) };
    static TASKS: RefCell<BTreeMap<u64, (BoxedLocal<()>, Waker)>> = RefCell::default();
    static TIMERS: RefCell<BTreeMap<(Duration, u64), Waker>> = RefCell::default();
    static READY: Arc<Mutex<VecDeque<u64>>> = Arc::default();
}

pub struct Simulated;

impl Runtime for Simulated {
    fn now(&self) -> Instant {
        *ORIGIN + now()
    }

    fn unix_seconds(&self) -> u64 {
        FIRST_UNIX_SECOND + now().as_secs()
    }

    fn sleep(&self, duration: Duration) -> BoxedLocal<()> {
        Box::pin(sleep(duration))
    }

    fn yield_now(&self) -> BoxedLocal<()> {
        Box::pin(sleep(Duration::from_micros(20)))
    }

    fn spawn(&self, task: BoxedLocal<()>) {
        spawn(task);
    }
}

pub fn reset() {
    end_tasks();
    NOW.set(Duration::ZERO);
}

pub fn now() -> Duration {
    NOW.get()
}

/// The process stands still, as under `SIGSTOP`, while the clock goes on.
pub fn pause(duration: Duration) {
    NOW.set(now() + duration);
}

pub fn sleep(duration: Duration) -> impl Future<Output = ()> {
    Timer((now() + duration, next_id()))
}

pub fn spawn(task: impl Future<Output = ()> + 'static) {
    let id = next_id();
    let waker = Waker::from(Arc::new(Wakeup(id, READY.with(Arc::clone))));
    waker.wake_by_ref();
    TASKS.with_borrow_mut(|tasks| tasks.insert(id, (Box::pin(task), waker)));
}

/// Runs all tasks until `main` ends, or for `limit`. Those that are left go on in the next call.
pub fn run_for<T: 'static>(limit: Duration, main: impl Future<Output = T> + 'static) -> Option<T> {
    let (end, outcome) = (now() + limit, Rc::new(Cell::new(None)));
    let slot = outcome.clone();
    spawn(async move { slot.set(Some(main.await)) });
    loop {
        poll_ready_tasks();
        if let Some(outcome) = outcome.take() {
            return Some(outcome);
        }
        let next = TIMERS
            .with_borrow_mut(|timers| timers.first_entry().filter(|it| it.key().0 <= end).map(|it| it.remove_entry()));
        let Some(((time, _), waker)) = next else {
            NOW.set(end);
            return None;
        };
        NOW.set(time.max(now()));
        waker.wake();
    }
}

pub fn run<T: 'static>(main: impl Future<Output = T> + 'static) -> T {
    run_for(Duration::from_secs(86_400), main).expect("a task waits for something that never happens")
}

/// The end of the process.
pub fn end_tasks() {
    drop(TASKS.take());
    READY.with(|ready| ready.lock().unwrap().clear());
}

fn poll_ready_tasks() {
    for _ in 0..MAX_POLLS_WITHOUT_TIME {
        let Some(id) = READY.with(|ready| ready.lock().unwrap().pop_front()) else { return };
        if let Some((mut task, waker)) = TASKS.with_borrow_mut(|tasks| tasks.remove(&id))
            && task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending()
        {
            TASKS.with_borrow_mut(|tasks| tasks.insert(id, (task, waker)));
        }
    }
    panic!("tasks keep waking each other");
}

fn next_id() -> u64 {
    NEXT_ID.replace(NEXT_ID.get() + 1)
}

struct Wakeup(u64, Arc<Mutex<VecDeque<u64>>>);

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        self.1.lock().unwrap().push_back(self.0);
    }
}

struct Timer((Duration, u64));

impl Future for Timer {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if now() >= self.0.0 {
            return Poll::Ready(());
        }
        TIMERS.with_borrow_mut(|timers| timers.insert(self.0, context.waker().clone()));
        Poll::Pending
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        let _ = TIMERS.try_with(|timers| timers.borrow_mut().remove(&self.0));
    }
}
