//! Counts for each site. Clients choose the hosts that they name, so the number of sites has a bound.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use hashbrown::HashMap;

use super::derived::HITS;
use super::snapshot::Snapshot;
use super::table::Series;
use crate::lock;
use crate::summary::Summary;

/// It stands for every host that is not counted by itself. No host can have this name.
const OTHER: &str = "(other)";
const LONGEST_NAME_BYTES: usize = 255;
/// Each counts the transactions that took up to so many microseconds.
pub(super) const BUCKETS: [(Series, u64); 7] = [
    (Series::SiteWithin1ms, 1_000),
    (Series::SiteWithin5ms, 5_000),
    (Series::SiteWithin25ms, 25_000),
    (Series::SiteWithin100ms, 100_000),
    (Series::SiteWithin500ms, 500_000),
    (Series::SiteWithin2500ms, 2_500_000),
    (Series::SiteWithin10s, 10_000_000),
];
pub(super) const CLASSES: [(Series, usize); 4] =
    [(Series::Site2xx, 2), (Series::Site3xx, 3), (Series::Site4xx, 4), (Series::Site5xx, 5)];
/// A bit for each result that is a hit.
const HIT_BITS: u32 = {
    let (mut bits, mut at) = (0, 0);
    while at < HITS.len() {
        bits |= 1 << HITS[at] as u32;
        at += 1;
    }
    bits
};

/// What right a host has to be counted by itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// A remap rule names it.
    Named,
    /// It was served under a pattern, or a rule for any host. Such hosts get half of the room at most.
    Served,
    /// The request was refused.
    Unknown,
}

/// The sites of the process, in the order of their first requests. None is ever removed.
#[derive(Default)]
pub(crate) struct SiteNames {
    names: Mutex<Vec<Arc<str>>>,
    len: AtomicUsize,
    /// How many of them no rule names.
    unnamed: AtomicUsize,
    pub limit: AtomicUsize,
}

/// One core's counts.
pub(super) struct Sites {
    of_process: Arc<SiteNames>,
    /// [`OTHER`], and then the sites of the process as far as this core has seen them.
    rows: Vec<Row>,
    by_name: HashMap<Box<[u8]>, usize>,
    /// The row of the latest request, which is likely to be the next one's too.
    latest: usize,
}

#[derive(Default)]
struct Row {
    name: Box<str>,
    /// By the hundreds of the status.
    statuses: [u64; 10],
    hits: u64,
    bytes: u64,
    nanos: u64,
    /// Those that took longer than each bucket's bound, so that a RAM hit adds to none.
    slower: [u64; BUCKETS.len()],
}

impl Sites {
    pub fn new(of_process: Arc<SiteNames>) -> Self {
        let rows = vec![Row { name: OTHER.into(), ..Row::default() }];
        Self { of_process, rows, by_name: HashMap::new(), latest: 0 }
    }

    #[inline]
    pub fn count(&mut self, host: &[u8], standing: impl FnOnce() -> Standing, summary: &Summary) {
        if self.rows[self.latest].name.as_bytes() != host {
            self.latest = self.by_name.get(host).copied().unwrap_or_else(|| self.admit(host, standing()));
        }
        let row = &mut self.rows[self.latest];
        row.statuses[usize::from(summary.status / 100).min(9)] += 1;
        row.hits += u64::from(HIT_BITS >> summary.result as u32 & 1);
        row.bytes += summary.response.total();
        if !summary.elapsed.is_zero() {
            let micros = summary.elapsed.as_micros() as u64;
            row.nanos = row.nanos.wrapping_add(summary.elapsed.as_nanos() as u64);
            row.slower.iter_mut().zip(BUCKETS).for_each(|(count, (_, bound))| *count += u64::from(micros > bound));
        }
    }

    /// The row for a host that is new to this core. Once there is no more room, it takes no lock.
    #[cold]
    fn admit(&mut self, host: &[u8], standing: Standing) -> usize {
        let all = &*self.of_process;
        let has_room = || {
            let (limit, is_served) = (all.limit.load(Relaxed), standing == Standing::Served);
            all.len.load(Relaxed) < limit
                && (standing == Standing::Named || is_served && all.unnamed.load(Relaxed) < limit / 2)
        };
        let name = str::from_utf8(host).ok().filter(|name| (1..=LONGEST_NAME_BYTES).contains(&name.len()));
        let Some(name) = name.filter(|_| has_room() || all.len.load(Relaxed) >= self.rows.len()) else { return 0 };
        let mut names = lock(&all.names);
        if has_room() && !names[self.rows.len() - 1..].iter().any(|known| &**known == name) {
            names.push(name.into());
            all.len.store(names.len(), Relaxed);
            all.unnamed.fetch_add((standing == Standing::Served).into(), Relaxed);
        }
        for name in &names[self.rows.len() - 1..] {
            self.by_name.insert(name.as_bytes().into(), self.rows.len());
            self.rows.push(Row { name: (**name).into(), ..Row::default() });
        }
        self.by_name.get(host).copied().unwrap_or(0)
    }

    pub fn add_to(&self, snapshot: &mut Snapshot) {
        for (row, requests) in self.rows.iter().map(|row| (row, row.statuses.iter().sum())).filter(|it| it.1 > 0) {
            let sums = [
                (Series::SiteRequests, requests),
                (Series::SiteHits, row.hits),
                (Series::SiteBytes, row.bytes),
                (Series::SiteTime, row.nanos),
            ];
            let classes = CLASSES.map(|(series, class)| (series, row.statuses[class]));
            let buckets = BUCKETS.iter().zip(row.slower).map(|((series, _), slower)| (*series, requests - slower));
            for (series, amount) in sums.into_iter().chain(classes).chain(buckets) {
                snapshot.add_to(series, &row.name, amount);
            }
        }
    }
}
