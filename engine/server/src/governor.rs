//! Keeps the process within the memory that it has announced, and within any limit that it has been given.
//!
//! What the allocator wastes and what clients hold cannot be foreseen. So a thread watches the resident size, and the
//! RAM tier gets what is left.

use std::fs::File;
use std::io::{self, Read};
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use ringroad_ring as ring;

use ringroad_budget::{Budget, Pressure};
use ringroad_cache::{Cache, CacheShard};
use ringroad_config::Records;

use crate::cgroup::Cgroups;
use crate::core::Shared;

/// For each core: receive buffers, pools, what its readers of stored bodies may hold, and connections.
const CORE_BYTES: u64 = 64 << 20;
const PERIOD: Duration = Duration::from_millis(50);
/// While the process is growing fast.
const SHORT_PERIOD: Duration = Duration::from_millis(5);
const CGROUP_PERIOD: Duration = Duration::from_millis(500);
const CORE_TIMEOUT: Duration = Duration::from_secs(10);
/// How much a core evicts before its other work gets a turn.
const EVICTION_STEP_BYTES: usize = 512 << 10;
/// The RAM tier keeps one part in so many, until a limit is near or the budget is well exceeded.
const LEAST_TIER_PART: u64 = 8;
/// What a busy core takes between two looks. It is kept free below the announced size.
const CORE_HEADROOM_BYTES: u64 = 20 << 20;

/// What is kept free below the bound for each core, for all that grows between two looks without asking.
const CORE_MARGIN_BYTES: u64 = 8 << 20;

/// What all servers in this process have announced. After a restart, the old one lives on for a while.
static ANNOUNCED_BYTES: AtomicU64 = AtomicU64::new(0);

/// The most memory that one server may hold.
pub struct MemoryBound {
    /// The RAM tier, the directory and the buffers. It is part of [`ANNOUNCED_BYTES`].
    pub announced_bytes: u64,
    /// `memory.max_usage`, or 0.
    limit_bytes: AtomicU64,
}

impl MemoryBound {
    pub fn new(records: &Records, cache: &Cache) -> Self {
        // A server that follows another in this process must not count that one's cache.
        static PROGRAM_BYTES: OnceLock<u64> = OnceLock::new();
        let program = *PROGRAM_BYTES.get_or_init(|| Usage::read().map_or(0, |usage| usage.resident_bytes));
        let store = cache.store.as_ref().map_or(0, |store| store.directory_bytes() + store.backlog_limit_bytes());
        let announced_bytes = program + store + cache.ram_bytes + cache.cores.count() as u64 * CORE_BYTES;
        ANNOUNCED_BYTES.fetch_add(announced_bytes, Relaxed);
        Self { announced_bytes, limit_bytes: records.memory_max_usage.unwrap_or(0).into() }
    }

    pub fn configure(&self, records: &Records) {
        self.limit_bytes.store(records.memory_max_usage.unwrap_or(0), Relaxed);
    }
}

impl Drop for MemoryBound {
    fn drop(&mut self) {
        ANNOUNCED_BYTES.fetch_sub(self.announced_bytes, Relaxed);
    }
}

struct Usage {
    resident_bytes: u64,
    /// Those of them that are no file's.
    own_bytes: u64,
}

impl Usage {
    fn read() -> Option<Self> {
        let mut buffer = [0; 160];
        let len = File::open("/proc/self/statm").and_then(|mut file| file.read(&mut buffer)).ok()?;
        let text = str::from_utf8(&buffer[..len]).ok()?;
        let mut bytes =
            text.split(' ').skip(1).map(|it| Some(it.parse::<u64>().ok()? * rustix::param::page_size() as u64));
        let (resident_bytes, shared_bytes) = (bytes.next()??, bytes.next()??);
        Some(Self { resident_bytes, own_bytes: resident_bytes.saturating_sub(shared_bytes) })
    }
}

/// All in bytes.
#[derive(Clone, Copy, Debug)]
struct Bounds {
    /// What has been announced, less headroom.
    budget: u64,
    /// Where the RAM tier gives up its last eighth.
    overrun: u64,
    limit: Option<u64>,
    whole_tier: u64,
}

impl Bounds {
    fn target(self) -> u64 {
        self.limit.map_or(self.budget, |limit| self.budget.min(limit / 100 * 90))
    }

    fn is_limited(self) -> bool {
        self.target() < self.budget
    }

    /// The size for a tier that holds `used`, if the process is to stay on target.
    fn tier(self, resident: u64, used: u64, size: u64) -> u64 {
        let is_near_limit = self.limit.is_some_and(|limit| resident > limit / 100 * 90);
        let is_overrun = resident > self.overrun;
        let least = if is_near_limit || is_overrun { 0 } else { size.min(self.whole_tier / LEAST_TIER_PART) };
        match self.target().checked_sub(resident) {
            // A little more than the excess goes, so that the next look finds the process below its target.
            None => size.min(used).saturating_sub(resident - self.target() + self.target() / 100).max(least),
            // An object costs somewhat more than it is charged.
            Some(room) if room > self.target() / 32 => size.clamp(used + room / 2, used + room).min(self.whole_tier),
            Some(_) => size,
        }
    }

    fn pressure(self, resident: u64, size: u64) -> Pressure {
        match self.limit {
            Some(limit) if size == 0 && resident >= limit => Pressure::Closed,
            Some(limit) if size == 0 && resident >= limit / 100 * 95 => Pressure::Shedding,
            _ if resident > self.target() && size <= self.whole_tier / LEAST_TIER_PART => Pressure::Tight,
            _ if size < self.whole_tier / 2 && resident > self.target() / 10 * 9 => Pressure::Squeezed,
            _ => Pressure::None,
        }
    }
}

/// The thread ends with the server.
pub fn watch(memory: &Arc<MemoryBound>, shared: &Shared) -> io::Result<()> {
    let (memory, cache) = (Arc::downgrade(memory), Arc::downgrade(&shared.cache));
    let mut governor = Governor {
        cgroups: Cgroups::own(),
        room: None,
        room_read: None,
        size: shared.cache.ram_bytes,
        budget: shared.budget.clone(),
        is_collected: false,
        resident: 0,
    };
    let watch = move || {
        while let Some((memory, cache)) =
            memory.upgrade().zip(cache.upgrade()).filter(|it| !it.1.handover.is_released())
        {
            let pause = governor.look(&memory, &cache).unwrap_or(PERIOD);
            drop((memory, cache));
            thread::sleep(pause);
        }
    };
    thread::Builder::new().name("memory".into()).spawn(watch).map(drop)
}

struct Governor {
    budget: Arc<Budget>,
    cgroups: Cgroups,
    /// The resident size at which a cgroup would be full, and when that was found.
    room: Option<u64>,
    room_read: Option<Instant>,
    size: u64,
    /// Whether the last look has had the allocator give back what is free.
    is_collected: bool,
    /// As the last look has left it.
    resident: u64,
}

impl Governor {
    /// Says when to look again.
    fn look(&mut self, memory: &MemoryBound, cache: &Cache) -> Option<Duration> {
        let usage = Usage::read()?;
        if self.room_read.is_none_or(|then| then.elapsed() >= CGROUP_PERIOD) {
            self.room = self.cgroups.room_bytes(usage.own_bytes);
            self.room_read = Some(Instant::now());
        }
        let configured = Some(memory.limit_bytes.load(Relaxed)).filter(|&bytes| bytes > 0);
        let limit = configured.into_iter().chain(self.room).min();
        let budget = memory.announced_bytes - cache.cores.count() as u64 * CORE_HEADROOM_BYTES;
        let overrun = budget + cache.cores.count() as u64 * (CORE_HEADROOM_BYTES - CORE_MARGIN_BYTES) / 2;
        let bounds = Bounds { budget, overrun, limit, whole_tier: cache.ram_bytes };
        let (mut resident, is_over) = (usage.resident_bytes, usage.resident_bytes > bounds.target());
        if is_over || self.size < bounds.whole_tier || bounds.is_limited() {
            let used = resize(cache, self.size, is_over && !self.is_collected)?;
            resident = Usage::read()?.resident_bytes;
            let before = self.size;
            self.size = bounds.tier(resident, used, before);
            if self.size != before {
                resize(cache, self.size, self.size < before)?;
                resident = Usage::read()?.resident_bytes;
            }
        }
        self.is_collected = is_over && !self.is_collected;
        let bound = configured.unwrap_or(ANNOUNCED_BYTES.load(Relaxed));
        share_out(&self.budget, bound, resident, cache.cores.count());
        report(&self.budget, bounds.pressure(resident, self.size), resident, bounds);
        let growth = usage.resident_bytes.saturating_sub(std::mem::replace(&mut self.resident, resident));
        Some(if growth > bounds.target() / 500 { SHORT_PERIOD } else { PERIOD })
    }
}

/// Tells the cores how much they may add to `resident`.
fn share_out(budget: &Budget, bound: u64, resident: u64, cores: usize) {
    let room = (bound.saturating_sub(resident) / cores as u64).saturating_sub(CORE_MARGIN_BYTES);
    if budget.set_room(room as usize) {
        tracing::warn!(
            throttled = true,
            "memory is at its bound of {} MiB, so further requests and connections are refused; \
            to allow more, raise proxy.config.memory.max_usage",
            bound >> 20
        );
    }
}

fn report(budget: &Budget, pressure: Pressure, resident: u64, bounds: Bounds) {
    let has_risen = budget.set_pressure(pressure);
    let mib = |bytes: u64| bytes >> 20;
    match bounds.limit {
        _ if !has_risen || pressure < Pressure::Tight => {}
        Some(limit) if pressure >= Pressure::Shedding => {
            tracing::warn!(throttled = true, "memory is near its limit of {} MiB, so load is being shed", mib(limit));
        }
        Some(limit) if bounds.is_limited() => {
            tracing::warn!(
                throttled = true,
                "the RAM tier has given way to a limit of about {} MiB",
                mib(limit).next_multiple_of(16)
            );
        }
        _ => tracing::warn!(
            throttled = true,
            "connections need so much memory that the RAM tier has given way, and {} MiB are resident",
            mib(resident).next_multiple_of(16)
        ),
    }
}

/// Gives each core its part of `size`. Returns what the tier holds then.
fn resize(cache: &Cache, size: u64, collects: bool) -> Option<u64> {
    let (sender, answers) = mpsc::channel();
    for (core, sender) in (0..cache.cores.count()).map(|core| (core, sender.clone())) {
        let part =
            (cache.ram_bytes_of(core) as u128 * u128::from(size)).checked_div(cache.ram_bytes.into()).unwrap_or(0);
        cache.cores.start(core, async move |shard| _ = sender.send(resize_part(&shard, part as usize, collects).await));
    }
    (0..cache.cores.count()).map(|_| answers.recv_timeout(CORE_TIMEOUT).ok()).sum()
}

async fn resize_part(shard: &Rc<CacheShard>, bytes: usize, collects: bool) -> u64 {
    let used = || shard.ram_usage().1;
    while !shard.has_lost_cache() {
        let step = used().saturating_sub(EVICTION_STEP_BYTES).max(bytes);
        ringroad_cache::resize_ram(shard, step);
        if step == bytes {
            break;
        }
        ring::yield_now().await;
    }
    if collects {
        // What was evicted is free once every core has let go of it.
        shard.tell_all(|shard| shard.budget.end_idle_loans()).await;
        ring::release_memory();
    }
    used() as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    const FREE: Bounds = Bounds { budget: 10_000, overrun: 10_500, limit: None, whole_tier: 8000 };
    const LIMITED: Bounds = Bounds { limit: Some(5000), ..FREE };

    /// Where the tier settles if it is always full, wastes a quarter, and has `other` beside it.
    fn settle(bounds: Bounds, other: u64, mut size: u64) -> (u64, u64, Pressure) {
        let resident = |size: u64| other + size + size / 4;
        (0..50).for_each(|_| size = bounds.tier(resident(size), size, size));
        (size, resident(size), bounds.pressure(resident(size), size))
    }

    #[test]
    fn the_tier_takes_what_is_left_from_either_side() {
        for (bounds, other) in [(FREE, 500), (FREE, 3000), (LIMITED, 1000)] {
            for (size, resident, pressure) in [0, 8000].map(|start| settle(bounds, other, start)) {
                assert!((bounds.target() * 9 / 10..=bounds.target()).contains(&resident), "{size} {resident}");
                assert_eq!(pressure, if size < 4000 { Pressure::Squeezed } else { Pressure::None });
            }
        }
        assert_eq!(settle(Bounds { budget: 20_000, overrun: 21_000, ..FREE }, 0, 0).0, 8000);
    }

    #[test]
    fn a_tier_that_would_pass_a_limit_is_cut_before_it_fills() {
        assert_eq!([FREE, LIMITED].map(|bounds| bounds.tier(500, 0, 8000)), [8000, 4000]);
    }

    #[test]
    fn load_is_shed_only_for_a_limit_and_only_after_the_tier_is_gone() {
        assert_eq!(
            [9000, 50_000].map(|other| settle(FREE, other, 1000)),
            [(1000, 10_250, Pressure::Tight), (0, 50_000, Pressure::Tight)]
        );
        assert_eq!(
            [4600, 4800, 5000].map(|other| settle(LIMITED, other, 8000)),
            [(0, 4600, Pressure::Tight), (0, 4800, Pressure::Shedding), (0, 5000, Pressure::Closed)]
        );
        assert_eq!(LIMITED.pressure(6000, 2000), Pressure::Squeezed);
    }
}
