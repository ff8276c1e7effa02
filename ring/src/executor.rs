//! Runs tasks on glommio, with one more task that drives our ring.
//!
//! Every source of wake-ups (sockets, disks, timers, other threads) completes on our ring. So when no task is
//! runnable the driver sleeps in that ring itself, and glommio's own rings are never entered.

use std::cell::{Cell, RefCell};
use std::future::{Future, poll_fn};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_lite::FutureExt;
use glommio::{LocalExecutorBuilder, Placement};
use slab::Slab;

use crate::crash::SignalStack;
use crate::reactor::{self, Wait};
use crate::{allocator, timer};

/// How many times tasks may wake each other before I/O gets its turn.
const ROUNDS_PER_TURN: usize = 4;

thread_local! {
    static A_TASK_RAN: Cell<bool> = const { Cell::new(false) };
    static CLOSING: Cell<bool> = const { Cell::new(false) };
    /// Every live task, so that `run` can end them.
    static TASKS: RefCell<Slab<Waker>> = const { RefCell::new(Slab::new()) };
}

/// Runs `main` on this thread, pinned to `cpu` if one is given. Tasks still alive when it ends are dropped.
pub fn run<T: 'static>(cpu: Option<usize>, main: impl Future<Output = T> + 'static) -> io::Result<T> {
    if let Some(cpu) = cpu {
        pin_to(cpu)?;
    }
    let _signal_stack = SignalStack::install()?;
    reactor::install()?;
    timer::advance_clock();
    // A later step of the clock is measured against this first reading.
    timer::steady_unix_millis();
    allocator::reset(true);
    let outcome = LocalExecutorBuilder::new(Placement::Unbound)
        .io_memory(0)
        .ring_depth(8)
        .preempt_timer(Duration::from_secs(3600))
        .make()
        // Even after a panic in the reactor, the kernel must let go of its buffers before they are freed.
        .map(|executor| catch_unwind(AssertUnwindSafe(|| executor.run(drive(main)))).flatten());
    reactor::uninstall();
    allocator::reset(false);
    match outcome {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(panic)) => resume_unwind(panic),
        // glommio gives this cause only as text.
        Err(error) if error.to_string().contains("MemLockLimit") => Err(io::Error::other(
            "the limit on locked memory is below 512 KiB: raise it with `ulimit -l` or LimitMEMLOCK=",
        )),
        Err(error) => Err(io::Error::other(format!("the executor could not start: {error}"))),
    }
}

/// Starts a task on this core. A panic ends that task alone.
pub fn spawn(task: impl Future<Output = ()> + 'static) {
    let task = Task { future: Box::pin(task), index: None };
    // Unlike `spawn_local`, this never runs the task inside its caller.
    if let Ok(handle) = glommio::spawn_local_into(task, glommio::TaskQueueHandle::default()) {
        handle.detach();
    }
}

/// Lets I/O and every other task have a turn.
pub async fn yield_now() {
    let mut yielded = false;
    poll_fn(|context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        reactor::with(|reactor| reactor.woken.push(context.waker().clone()));
        Poll::Pending
    })
    .await
}

/// The CPUs in this thread's affinity mask.
pub fn allowed_cpus() -> io::Result<Vec<usize>> {
    // SAFETY: an all-zero set is valid, and the call is told its size.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        if libc::sched_getaffinity(0, size_of_val(&set), &mut set) != 0 {
            return Err(io::Error::last_os_error());
        }
        Ok((0..libc::CPU_SETSIZE as usize).filter(|&cpu| libc::CPU_ISSET(cpu, &set)).collect())
    }
}

/// Makes this thread, and those that it starts, stand back for the cores without being starved by them.
///
/// A low priority is not enough, since a thread that wakes must wait for the end of the running one's time slice.
/// Linux 6.12 and later let that slice be shortened.
pub fn stand_back() {
    const NICENESS: i32 = 10;
    const SLICE_NANOSECONDS: u64 = 100_000;
    let attributes = libc::sched_attr {
        size: size_of::<libc::sched_attr>() as u32,
        sched_policy: libc::SCHED_BATCH as u32,
        sched_flags: 0,
        sched_nice: NICENESS,
        sched_priority: 0,
        sched_runtime: SLICE_NANOSECONDS,
        sched_deadline: 0,
        sched_period: 0,
    };
    // SAFETY: the call only reads the attributes, which state their own size. If it fails, nothing has changed.
    unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
}

fn pin_to(cpu: usize) -> io::Result<()> {
    if cpu >= libc::CPU_SETSIZE as usize {
        return Err(io::Error::other(format!("there is no CPU {cpu}")));
    }
    // SAFETY: an all-zero set is valid, `cpu` is inside it, and the call is told its size.
    let status = unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::CPU_SET(cpu, &mut set);
        libc::sched_setaffinity(0, size_of_val(&set), &set)
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

async fn drive<T: 'static>(main: impl Future<Output = T> + 'static) -> std::thread::Result<T> {
    let outcome = Rc::new(Cell::new(None));
    let slot = outcome.clone();
    CLOSING.set(false);
    spawn(async move { slot.set(Some(AssertUnwindSafe(main).catch_unwind().await)) });
    let mut woken = Vec::new();
    loop {
        let wait = run_tasks().await;
        if let Some(outcome) = outcome.take() {
            end_all_tasks().await;
            return outcome;
        }
        reactor::with(|reactor| {
            reactor.turn(wait);
            std::mem::swap(&mut woken, &mut reactor.woken);
        });
        woken.drain(..).for_each(Waker::wake);
    }
}

/// The queue is first in, first out: after a round in which no task ran, none is runnable.
async fn run_tasks() -> Wait {
    for _ in 0..ROUNDS_PER_TURN {
        futures_lite::future::yield_now().await;
        if !A_TASK_RAN.replace(false) {
            return Wait::ForCompletion;
        }
    }
    Wait::No
}

async fn end_all_tasks() {
    CLOSING.set(true);
    TASKS.with_borrow(|tasks| tasks.iter().for_each(|(_, task)| task.wake_by_ref()));
    while run_tasks().await == Wait::No {}
    drop(reactor::with(|reactor| std::mem::take(&mut reactor.woken)));
}

struct Task<F> {
    future: Pin<Box<F>>,
    index: Option<usize>,
}

impl<F: Future<Output = ()>> Future for Task<F> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        A_TASK_RAN.set(true);
        let index =
            *self.index.get_or_insert_with(|| TASKS.with_borrow_mut(|tasks| tasks.insert(context.waker().clone())));
        if !CLOSING.get() {
            // The panic hook has reported a panic by the time it is caught here.
            let polled = catch_unwind(AssertUnwindSafe(|| self.future.as_mut().poll(context)));
            if let Ok(Poll::Pending) = polled {
                return Poll::Pending;
            }
        }
        drop(TASKS.with_borrow_mut(|tasks| tasks.remove(index)));
        Poll::Ready(())
    }
}
