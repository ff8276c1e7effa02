//! Has a busy core wake once for several messages, as a network card does with its interrupts.
//!
//! It waits for half of the peers that it has just heard from, and only if they are many. So a few peers that each wait
//! for their replies are never held up, and neither is anyone at a low rate.

use std::time::{Duration, Instant};

/// The longest that a message waits for others.
pub(crate) const TIMEOUT: Duration = Duration::from_micros(100);
const PERIOD: Duration = Duration::from_millis(2);
const LEAST_PEERS: usize = 24;
/// A core that is nearly saturated would otherwise wait in every turn, and its turns would grow ever longer.
const LARGEST_BATCH: usize = 32;

pub(crate) struct Batching {
    period: u16,
    began: Instant,
    /// How many have been heard in this period.
    peers: usize,
    reads: usize,
    size: Option<usize>,
}

impl Batching {
    pub fn new(now: Instant) -> Self {
        Self { period: 1, began: now, peers: 0, reads: 0, size: None }
    }

    /// `heard_in` is the peer's own note of the last time.
    #[inline]
    pub fn hear(&mut self, heard_in: &mut u16) {
        self.peers += usize::from(std::mem::replace(heard_in, self.period) != self.period);
    }

    /// A peer that waits for a disk sends nothing meanwhile, so it is not waited for.
    pub fn note_read(&mut self) {
        self.reads += 1;
    }

    /// How many messages are worth waiting for, if more than one is.
    pub fn size(&mut self, now: Instant) -> Option<usize> {
        let elapsed = now - self.began;
        if elapsed >= PERIOD {
            let peers = if elapsed < 2 * PERIOD { self.peers.saturating_sub(self.reads) } else { 0 };
            self.size = (peers >= LEAST_PEERS).then_some(LARGEST_BATCH.min(peers / 2));
            (self.period, self.began, self.peers, self.reads) = (self.period.wrapping_add(1), now, 0, 0);
        }
        self.size
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After 10 ms in which `peers` take turns to send `per_second` messages, and after as long idle.
    fn sizes(peers: usize, per_second: u32) -> [Option<usize>; 2] {
        let (mut now, mut notes) = (Instant::now(), vec![0; peers]);
        let mut batching = Batching::new(now);
        for turn in 0..per_second as usize / 100 {
            batching.hear(&mut notes[turn % peers]);
            now += Duration::from_secs(1) / per_second;
            batching.size(now);
        }
        [batching.size(now), batching.size(now + Duration::from_millis(10))]
    }

    #[test]
    fn only_many_peers_at_a_high_rate_are_waited_for() {
        assert_eq!([sizes(24, 50_000), sizes(10_000, 500_000)], [[Some(12), None], [Some(32), None]]);
        assert_eq!([sizes(23, 500_000), sizes(10_000, 10_000)], [[None; 2]; 2]);
    }

    #[test]
    fn peers_that_wait_for_a_disk_are_left_out() {
        let size_with = |reads| {
            let now = Instant::now();
            let mut batching = Batching::new(now);
            (0..64).for_each(|_| batching.hear(&mut 0));
            (0..reads).for_each(|_| batching.note_read());
            batching.size(now + PERIOD)
        };
        assert_eq!([0, 32, 100].map(size_with), [Some(32), Some(16), None]);
    }
}
