//! Which addresses connect most often. As a limit comes near, they are the first to be refused.

use std::net::IpAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use hashlink::LruCache;

use crate::syntax::lock;

#[derive(Clone, Copy)]
pub struct Settings {
    /// An address climbs a rank each time that its count doubles, up to this many.
    pub ranks: u32,
    /// Two to this power is how many addresses are known.
    pub size_bits: u32,
    /// From this share of the limit on, addresses are refused.
    pub load_percent: usize,
    /// An address that has not connected for this long is forgotten. Zero means never.
    pub max_age: Duration,
    /// An address with this count, which is refused under at least `block_pressure`, is refused for `block_time`.
    pub block_count: u64,
    pub block_pressure: u32,
    pub block_time: Duration,
}

pub struct Reputation {
    settings: Settings,
    addresses: Mutex<LruCache<IpAddr, Record>>,
}

#[derive(Clone, Copy)]
struct Record {
    count: u64,
    seen: Instant,
    blocked_until: Instant,
}

impl Default for Settings {
    fn default() -> Self {
        let (max_age, block_time) = Default::default();
        Self { ranks: 10, size_bits: 15, load_percent: 90, max_age, block_count: 0, block_pressure: 0, block_time }
    }
}

impl Reputation {
    pub fn new(settings: Settings) -> Self {
        Self { settings, addresses: Mutex::new(LruCache::new(1 << settings.size_bits.min(24))) }
    }

    /// Counts a connection from `address`, and says whether it may go on under this load.
    pub fn admits(&self, address: IpAddr, load_percent: usize, now: Instant) -> bool {
        let (settings, mut addresses) = (&self.settings, lock(&self.addresses));
        let is_current =
            |it: &Record| settings.max_age.is_zero() || now < it.blocked_until || now - it.seen <= settings.max_age;
        let known = addresses.peek(&address).copied().filter(is_current);
        let mut record = known.unwrap_or(Record { count: 0, seen: now, blocked_until: now });
        (record.count, record.seen) = (record.count + 1, now);
        // The pressure is how many of the highest ranks are refused. The lowest never is.
        let span = 100_usize.saturating_sub(settings.load_percent).max(1);
        let excess = (load_percent + 1).saturating_sub(settings.load_percent).min(span);
        let pressure = (excess * settings.ranks.saturating_sub(1) as usize).div_ceil(span) as u32;
        let is_refused = pressure > 0 && record.count.ilog2() + pressure >= settings.ranks;
        if is_refused && (1..=record.count).contains(&settings.block_count) && pressure >= settings.block_pressure {
            record.blocked_until = now + settings.block_time;
        }
        addresses.insert(address, record);
        !is_refused && now >= record.blocked_until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn under_load_the_busiest_address_is_refused_first_and_may_stay_so() {
        let block_time = Duration::from_secs(60);
        let reputation = Reputation::new(Settings { block_count: 100, block_time, ..Settings::default() });
        let (busy, quiet, now) = (IpAddr::from([10, 0, 0, 1]), IpAddr::from([10, 0, 0, 2]), Instant::now());

        assert!((0..1000).all(|_| reputation.admits(busy, 50, now)));
        assert_eq!([busy, quiet].map(|address| reputation.admits(address, 95, now)), [false, true]);
        assert_eq!([now, now + block_time].map(|time| reputation.admits(busy, 0, time)), [false, true]);
    }
}
