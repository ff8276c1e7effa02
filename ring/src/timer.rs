//! The core's clock, and timers that share one kernel timeout.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::future::Future;
use std::pin::Pin;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use futures_lite::FutureExt;
use io_uring::opcode;
use io_uring::types::Timespec;

use crate::reactor::{self, Kind, Ring};

/// Stands in for a wait too long to add to an `Instant`.
const FOREVER: Duration = Duration::from_secs(10 * 365 * 86_400);

static STEADY_CLOCK: LazyLock<SteadyClock> = LazyLock::new(|| SteadyClock::new(Instant::now()));

thread_local! {
    static NOW: Cell<Option<Instant>> = const { Cell::new(None) };
    static UNIX_MILLIS: Cell<Option<u64>> = const { Cell::new(None) };
    static STEADY_UNIX_MILLIS: Cell<Option<u64>> = const { Cell::new(None) };
}

/// When this turn of the ring began.
#[inline]
pub fn now() -> Instant {
    NOW.get().unwrap_or_else(Instant::now)
}

/// The wall clock, read once per turn of the ring. It is for dates: it can be set back.
#[inline]
pub fn unix_millis() -> u64 {
    UNIX_MILLIS.get().unwrap_or_else(|| {
        let millis = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64);
        UNIX_MILLIS.set(NOW.get().map(|_| millis));
        millis
    })
}

/// The wall clock as it would be if it had not been set back while this process ran. It is for the age of what is
/// stored or shared between cores, where an `Instant` cannot go.
#[inline]
pub fn steady_unix_millis() -> u64 {
    STEADY_UNIX_MILLIS.get().unwrap_or_else(|| {
        let millis = STEADY_CLOCK.read(now(), unix_millis(), Instant::now);
        STEADY_UNIX_MILLIS.set(NOW.get().map(|_| millis));
        millis
    })
}

/// Follows the wall clock forwards, and the monotonic clock while the wall clock is behind where it has been.
struct SteadyClock {
    origin: Instant,
    /// The latest time that the wall clock has implied for `origin`.
    origin_unix_millis: AtomicU64,
}

impl SteadyClock {
    /// A smaller lead of the wall clock comes from its being read later in the turn.
    const LEAST_STEP_MILLIS: u64 = 100;

    fn new(origin: Instant) -> Self {
        Self { origin, origin_unix_millis: AtomicU64::new(0) }
    }

    /// The wall clock was read after `before`, and `after` gives a later instant. Erring towards the past on both
    /// sides means that a thread which is held up between readings cannot push this clock ahead.
    fn read(&self, before: Instant, wall_millis: u64, after: impl FnOnce() -> Instant) -> u64 {
        let millis_at = |instant: Instant| instant.saturating_duration_since(self.origin).as_millis() as u64;
        let expected = self.origin_unix_millis.load(Relaxed) + millis_at(before);
        if wall_millis > expected + Self::LEAST_STEP_MILLIS {
            self.origin_unix_millis.fetch_max(wall_millis.saturating_sub(millis_at(after()) + 1), Relaxed);
        }
        wall_millis.max(expected)
    }
}

pub fn sleep(duration: Duration) -> Sleep {
    sleep_until(Instant::now() + duration.min(FOREVER))
}

pub fn sleep_until(deadline: Instant) -> Sleep {
    Sleep { deadline, id: None, waker: 0 }
}

/// The future's result, or `None` if `limit` passes first.
pub async fn timeout<T>(limit: Duration, future: impl Future<Output = T>) -> Option<T> {
    let expiry = async {
        sleep(limit).await;
        None
    };
    async { Some(future.await) }.or(expiry).await
}

pub(crate) fn advance_clock() -> Instant {
    let now = Instant::now();
    NOW.set(Some(now));
    UNIX_MILLIS.set(None);
    STEADY_UNIX_MILLIS.set(None);
    now
}

/// The deadline for a wait that begins in this turn.
#[inline]
pub fn after(duration: Duration) -> Instant {
    now() + duration.min(FOREVER)
}

#[must_use]
pub struct Sleep {
    deadline: Instant,
    id: Option<u64>,
    /// The address of the task that will be woken, or 0.
    waker: usize,
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        if now() >= self.deadline {
            return Poll::Ready(());
        }
        let waker = context.waker().data().addr();
        if std::mem::replace(&mut self.waker, waker) == waker && waker != 0 {
            return Poll::Pending;
        }
        reactor::with(|reactor| {
            let timers = &mut reactor.timers;
            timers.last_id += 1;
            let id = *self.id.get_or_insert(timers.last_id);
            timers.waiting.insert((self.deadline, id), context.waker().clone());
        });
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            reactor::if_running(|reactor| drop(reactor.timers.waiting.remove(&(self.deadline, id))));
        }
    }
}

#[derive(Default)]
pub(crate) struct Timers {
    waiting: BTreeMap<(Instant, u64), Waker>,
    last_id: u64,
    /// When the kernel's timeout rings. It is moved only to an earlier time; ringing for nothing is cheap.
    armed: Option<Instant>,
    /// The kernel reads this on submission. The reactor is boxed, so it does not move.
    timespec: Timespec,
}

impl Timers {
    pub fn arm(&mut self, ring: &mut Ring, also: Option<Instant>) {
        let first = self.waiting.first_key_value().map(|(&(deadline, _), _)| deadline);
        let Some(next) = first.into_iter().chain(also).min() else { return };
        if self.armed.is_some_and(|armed| armed <= next) {
            return;
        }
        self.timespec = next.saturating_duration_since(Instant::now()).into();
        let entry = match self.armed.replace(next) {
            None => opcode::Timeout::new(&self.timespec).build().user_data(Kind::Timer.token(0)),
            Some(_) => opcode::TimeoutUpdate::new(Kind::Timer.token(0), &self.timespec)
                .build()
                .user_data(Kind::Ignored.token(0)),
        };
        // SAFETY: `timespec` lives as long as the reactor.
        unsafe { ring.push(entry) };
    }

    pub fn rang(&mut self) {
        self.armed = None;
    }

    pub fn expire(&mut self, now: Instant, woken: &mut Vec<Waker>) {
        while let Some(first) = self.waiting.first_entry().filter(|first| first.key().0 <= now) {
            woken.push(first.remove());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_steady_clock_follows_a_step_forwards_and_runs_on_through_a_step_back() {
        let origin = Instant::now();
        let (clock, at) = (SteadyClock::new(origin), |millis| origin + Duration::from_millis(millis));
        let read = |millis, wall| clock.read(at(millis), wall, || at(millis));

        assert_eq!([read(0, 50_000), read(1000, 51_000), read(2000, 90_000)], [50_000, 51_000, 90_000]);
        assert_eq!([read(3000, 10_000), read(4000, 11_000)], [90_999, 91_999]);
        assert_eq!(read(5000, 93_000), 93_000);
    }

    #[test]
    fn a_pause_between_readings_is_no_step() {
        let origin = Instant::now();
        let (clock, at) = (SteadyClock::new(origin), |millis| origin + Duration::from_millis(millis));
        clock.read(at(0), 50_000, || at(0));

        assert_eq!(clock.read(at(1000), 80_000, || at(30_000)), 80_000);
        assert_eq!(clock.read(at(31_000), 81_000, || at(31_000)), 81_000);
    }
}
