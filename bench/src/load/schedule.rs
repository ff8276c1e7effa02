//! When each of one thread's requests is due.
//!
//! At a fixed rate the times are settled in advance and latency counts from them. A server that stalls is thus
//! charged for every request that it held up, not only for those that happened to be in flight.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

const NANOS_PER_SECOND: u128 = 1_000_000_000;
/// The waits of unsent requests are reported in at most this many groups.
const BACKLOG_GROUPS: u64 = 10_000;

pub(super) struct Schedule {
    period: Range<Instant>,
    rate: Option<u32>,
    /// The times of a log, and how much of it earlier periods have sent.
    log: Option<(Arc<[Duration]>, Duration)>,
    /// Requests are numbered over all threads, which take turns.
    next: u64,
    threads: u64,
}

impl Schedule {
    pub fn new(period: Range<Instant>, rate: Option<u32>, thread: u32, threads: u32) -> Self {
        Self { period, rate, log: None, next: thread.into(), threads: threads.into() }
    }

    /// The same schedule, but for the requests of a log from `passed` on.
    pub fn replaying(self, times: Arc<[Duration]>, passed: Duration) -> Self {
        let next = self.next + times.partition_point(|&time| time < passed) as u64;
        Self { log: Some((times, passed)), next, ..self }
    }

    /// The number of the request that is claimed next.
    pub fn next_number(&self) -> u64 {
        self.next
    }

    /// Takes the next request for a connection that is free at `now`, and says when it is due.
    pub fn claim(&mut self, now: Instant) -> Option<Instant> {
        let due = match &self.log {
            Some((times, passed)) => self.period.start + (*times.get(self.next as usize)? - *passed),
            None => self.rate.map_or(now, |rate| self.due(self.next, rate)),
        };
        (due.max(now) < self.period.end).then(|| {
            self.next += self.threads;
            due
        })
    }

    /// The requests that were due and never claimed: how long they had waited by the end, and how many they are.
    pub fn backlog(&self) -> Vec<(Duration, u64)> {
        let length = self.period.end - self.period.start;
        if let Some((times, passed)) = &self.log {
            let left = times.iter().skip(self.next as usize).step_by(self.threads as usize);
            return left
                .map_while(|&time| Some(((*passed + length).checked_sub(time)?, 1)))
                .filter(|(wait, _)| !wait.is_zero())
                .collect();
        }
        let Some(rate) = self.rate else { return Vec::new() };
        let all = (length.as_nanos() * u128::from(rate)).div_ceil(NANOS_PER_SECOND) as u64;
        let left = all.saturating_sub(self.next).div_ceil(self.threads);
        let group = left.div_ceil(BACKLOG_GROUPS).max(1);
        let wait = |first| self.period.end - self.due(self.next + first * self.threads, rate);
        (0..left).step_by(group as usize).map(|first| (wait(first), group.min(left - first))).collect()
    }

    fn due(&self, number: u64, rate: u32) -> Instant {
        self.period.start + Duration::from_nanos((u128::from(number) * NANOS_PER_SECOND / u128::from(rate)) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn millis(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    #[test]
    fn a_closed_loop_is_always_due_now_until_the_end() {
        let start = Instant::now();
        let mut schedule = Schedule::new(start..start + millis(10), None, 0, 1);
        assert_eq!(schedule.claim(start + millis(7)), Some(start + millis(7)));
        assert_eq!(schedule.claim(start + millis(10)), None);
        assert_eq!(schedule.backlog(), []);
    }

    #[test]
    fn threads_take_turns_at_a_fixed_rate() {
        let start = Instant::now();
        let times = |thread| {
            let mut schedule = Schedule::new(start..start + millis(50), Some(100), thread, 2);
            let times: Vec<_> = std::iter::from_fn(|| schedule.claim(start)).map(|due| due - start).collect();
            assert_eq!(schedule.backlog(), []);
            times
        };
        assert_eq!(times(0), [0, 20, 40].map(millis));
        assert_eq!(times(1), [10, 30].map(millis));
    }

    #[test]
    fn a_stall_does_not_move_the_schedule() {
        let start = Instant::now();
        let mut schedule = Schedule::new(start..start + millis(50), Some(100), 0, 1);
        assert_eq!(schedule.claim(start), Some(start));
        assert_eq!(schedule.claim(start + millis(45)), Some(start + millis(10)));
        assert_eq!(schedule.claim(start + millis(60)), None);
        assert_eq!(schedule.backlog(), [(millis(30), 1), (millis(20), 1), (millis(10), 1)]);
    }

    #[test]
    fn a_vast_backlog_is_counted_exactly_in_few_groups() {
        let start = Instant::now();
        let backlog = Schedule::new(start..start + Duration::from_secs(86_400), Some(99_999_999), 0, 1).backlog();
        assert!(backlog.len() as u64 <= BACKLOG_GROUPS);
        assert_eq!(backlog.iter().map(|(_, count)| count).sum::<u64>(), 86_400 * 99_999_999);
    }
}
