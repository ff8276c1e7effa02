//! One core's counters. Nothing here is shared, so an increment is one add.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ringroad_config::logging::Milestone;
use ringroad_http::Method;
use rustix::time::{ClockId, clock_gettime};

use super::latency::{Distribution, Latency};
use super::sites::{SiteNames, Sites, Standing};
use super::snapshot::Snapshot;
use super::table::{METRICS, Metric, SERIES, Series};
use crate::summary::{CacheResult, Exchange, Finish, Summary};

/// The name of each class of bodies, and its largest size.
pub(super) const SIZE_CLASSES: [(&str, u64); 7] = [
    ("100", 100),
    ("1K", 1 << 10),
    ("3K", 3 << 10),
    ("5K", 5 << 10),
    ("10K", 10 << 10),
    ("1M", 1 << 20),
    ("inf", u64::MAX),
];
/// The name of each class of transfers, and its highest rate in bytes a second.
pub(super) const SPEED_CLASSES: [(&str, u64); 7] = [
    ("100", 100),
    ("1K", 1 << 10),
    ("10K", 10 << 10),
    ("100K", 100 << 10),
    ("1M", 1 << 20),
    ("10M", 10 << 20),
    ("100M", u64::MAX),
];
/// A status has three digits.
pub(super) const STATUS_LIMIT: u16 = 1000;
/// A forward proxy's clients choose its origins, so their number needs a bound.
const MOST_LABELS: usize = 128;
const LONGEST_LABEL: usize = 255;
/// Stands for the labels beyond the bound.
const OTHER: &str = "other";
/// They are kept together, so that a fetch looks for its label once.
const OF_ORIGINS: [Series; 4] =
    [Series::OriginRequests, Series::OriginFailures, Series::OriginBytes, Series::OriginTime];

pub struct Metrics {
    core: usize,
    values: [Cell<i64>; METRICS],
    tallies: Tallies,
    latencies: [RefCell<Distribution>; Latency::ALL.len()],
    /// The transactions that ended in the turn in which they began. They enter their histogram when it is read.
    without_time: Cell<u64>,
    series: [RefCell<BTreeMap<Box<str>, i64>>; SERIES],
    origins: RefCell<BTreeMap<Box<str>, [i64; OF_ORIGINS.len()]>>,
    sites: RefCell<Sites>,
}

/// What is added up for each result.
#[derive(Clone, Copy, Debug)]
pub(super) enum Column {
    Count,
    Nanos,
    RequestHead,
    RequestBody,
    ResponseHead,
    ResponseBody,
    Upstream,
}

/// Finished transactions.
#[derive(Clone, Debug)]
pub(super) struct Tallies {
    results: [[Cell<u64>; Column::Upstream as usize + 1]; CacheResult::COUNT],
    pub methods: [Cell<u64>; Method::Other as usize + 1],
    pub request_sizes: [Cell<u64>; SIZE_CLASSES.len()],
    pub response_sizes: [Cell<u64>; SIZE_CLASSES.len()],
    pub statuses: [Cell<u64>; STATUS_LIMIT as usize],
    /// Those that took no time are in none of these, and so cost a hit nothing. They belong to the last.
    pub client_speeds: [Cell<u64>; SPEED_CLASSES.len()],
    pub upstream_speeds: [Cell<u64>; SPEED_CLASSES.len()],
    /// The milliseconds from the start to each.
    pub milestones: [Cell<u64>; Milestone::ALL.len()],
}

impl Metrics {
    /// Without a process, so that it counts no site by itself.
    pub fn new(core: usize) -> Metrics {
        Metrics::sharing(core, Arc::default())
    }

    pub(crate) fn sharing(core: usize, sites: Arc<SiteNames>) -> Metrics {
        Metrics {
            core,
            values: [const { Cell::new(0) }; METRICS],
            tallies: Tallies::default(),
            latencies: Default::default(),
            without_time: Cell::new(0),
            series: [const { RefCell::new(BTreeMap::new()) }; SERIES],
            origins: RefCell::default(),
            sites: RefCell::new(Sites::new(sites)),
        }
    }

    #[inline]
    pub fn increment(&self, metric: Metric) {
        self.add(metric, 1);
    }

    /// Holds a gauge one higher until the result is dropped.
    pub fn raise(&self, gauge: Metric) -> impl Drop + '_ {
        struct Raised<'a>(&'a Metrics, Metric);
        impl Drop for Raised<'_> {
            fn drop(&mut self) {
                self.0.decrement(self.1);
            }
        }
        self.increment(gauge);
        Raised(self, gauge)
    }

    #[inline]
    pub fn decrement(&self, gauge: Metric) {
        self.add(gauge, -1);
    }

    #[inline]
    pub fn add(&self, metric: Metric, amount: i64) {
        self.values[metric as usize].update(|value| value.wrapping_add(amount));
    }

    /// Allocates only the first time that it sees a label.
    pub fn add_to(&self, series: Series, label: &str, amount: i64) {
        update(&mut self.series[series as usize].borrow_mut(), label, |value| *value = value.wrapping_add(amount));
    }

    #[inline]
    pub fn time(&self, latency: Latency, elapsed: Duration) {
        self.latencies[latency as usize].borrow_mut().record(nanos(elapsed));
    }

    /// Counts a finished transaction. Its fetch is counted by [`count_fetch`](Self::count_fetch), when that ends.
    #[inline]
    pub fn count(&self, summary: &Summary) {
        let Summary { request, response, .. } = summary;
        let (tallies, row) = (&self.tallies, &self.tallies.results[summary.result as usize]);
        let amounts = [
            1,
            nanos(summary.elapsed),
            request.head_bytes,
            request.body_bytes,
            response.head_bytes,
            response.body_bytes,
        ];
        row.iter().zip(amounts).for_each(|(cell, amount)| bump(cell, amount));
        if let Some(exchange) = &summary.upstream {
            bump(&row[Column::Upstream as usize], exchange.request.total() + exchange.response.total());
        }
        bump(&tallies.methods[summary.method as usize], 1);
        bump(&tallies.request_sizes[size_class(request.body_bytes)], 1);
        bump(&tallies.response_sizes[size_class(response.body_bytes)], 1);
        if let Some(status) = tallies.statuses.get(usize::from(summary.status)) {
            bump(status, 1);
        }
        match summary.elapsed {
            Duration::ZERO => bump(&self.without_time, 1),
            elapsed => self.time(Latency::Transaction, elapsed),
        }
    }

    /// Counts a finished transaction for the site `host`. `standing` is asked only about one that has no counts yet.
    #[inline]
    pub fn count_for_site(&self, host: &[u8], standing: impl FnOnce() -> Standing, summary: &Summary) {
        self.sites.borrow_mut().count(host, standing, summary);
    }

    /// Adds the times and the speed of a transaction that had to wait. Any other would add only zeros.
    pub fn count_times(&self, summary: &Summary, time_to: impl Fn(Milestone) -> Option<Duration>) {
        for (&(_, milestone), sum) in Milestone::ALL.iter().zip(&self.tallies.milestones) {
            let is_end = matches!(milestone, Milestone::ClientClose | Milestone::Finish);
            let time = if is_end { Some(summary.elapsed) } else { time_to(milestone) };
            bump(sum, time.map_or(0, |time| time.as_millis() as u64));
        }
        let sending =
            time_to(Milestone::ClientBeginWrite).map_or(Duration::ZERO, |at| summary.elapsed.saturating_sub(at));
        bump(&self.tallies.client_speeds[speed_class(summary.response.total(), sending)], 1);
    }

    /// Counts a fetch from `origin`, such as `example.com:80`, whether or not a client was still waiting for it.
    pub fn count_fetch(&self, origin: &str, exchange: &Exchange) {
        let Exchange { request, response, .. } = exchange;
        let has_failed = exchange.status == 0 || exchange.finish != Finish::Complete;
        let of_parent = |bytes| if exchange.is_parent { bytes } else { 0 };
        for (metric, amount) in [
            (Metric::UpstreamRequests, 1),
            (Metric::UpstreamResponses, u64::from(exchange.status != 0)),
            (Metric::UpstreamFailures, u64::from(has_failed)),
            (Metric::UpstreamRequestHeadBytes, request.head_bytes),
            (Metric::UpstreamRequestBodyBytes, request.body_bytes),
            (Metric::UpstreamResponseHeadBytes, response.head_bytes),
            (Metric::UpstreamResponseBodyBytes, response.body_bytes),
            (Metric::ParentNanos, of_parent(nanos(exchange.elapsed))),
            (Metric::ParentRequestBytes, of_parent(request.total())),
            (Metric::ParentResponseBytes, of_parent(response.total())),
        ] {
            self.add(metric, amount as i64);
        }
        if exchange.status != 0 {
            bump(&self.tallies.upstream_speeds[speed_class(response.total(), exchange.elapsed)], 1);
        }
        let has_erred = has_failed || exchange.status >= 500;
        let amounts = [1, has_erred.into(), response.total() as i64, nanos(exchange.elapsed) as i64];
        update(&mut self.origins.borrow_mut(), origin, |sums| {
            sums.iter_mut().zip(amounts).for_each(|(sum, amount)| *sum = sum.wrapping_add(amount));
        });
        self.time(Latency::Fetch, exchange.elapsed);
    }

    /// A copy to send to another thread. The calling thread's processor time is taken to be the core's.
    pub fn snapshot(&self) -> Snapshot {
        let mut snapshot = Snapshot {
            of_plugins: Vec::new(),
            values: self.values.iter().map(Cell::get).collect(),
            tallies: Box::new(self.tallies.clone()),
            latencies: self.latencies.each_ref().map(|latency| latency.borrow().clone()),
            series: self.series.iter().map(|members| members.borrow().clone()).collect(),
            texts: BTreeMap::new(),
        };
        snapshot.latencies[Latency::Transaction as usize].record_zeros(self.without_time.get());
        for (origin, sums) in self.origins.borrow().iter() {
            OF_ORIGINS.iter().zip(sums).for_each(|(&series, &sum)| snapshot.add_to(series, origin, sum as u64));
        }
        self.sites.borrow().add_to(&mut snapshot);
        let (core, cpu) = (self.core.to_string(), clock_gettime(ClockId::ThreadCPUTime));
        snapshot.add_to(Series::CoreRequests, &core, self.tallies.sum(&[Column::Count]));
        snapshot.add_to(Series::CoreCpu, &core, cpu.try_into().map_or(0, nanos));
        let connections = snapshot.get(Metric::OpenClientConnections);
        snapshot.add_to(Series::CoreConnections, &core, connections.try_into().unwrap_or(0));
        snapshot
    }
}

#[inline]
fn update<T: Default>(members: &mut BTreeMap<Box<str>, T>, label: &str, change: impl FnOnce(&mut T)) {
    if let Some(value) = members.get_mut(label) {
        return change(value);
    }
    let has_room = members.len() < MOST_LABELS && label.len() <= LONGEST_LABEL;
    change(members.entry(if has_room { label } else { OTHER }.into()).or_default());
}

impl Tallies {
    pub fn sum(&self, columns: &[Column]) -> u64 {
        total(self.results.iter().flat_map(|row| columns.iter().map(|column| &row[*column as usize])))
    }

    pub fn sum_of(&self, columns: &[Column], results: &[CacheResult]) -> u64 {
        let rows = results.iter().map(|result| &self.results[*result as usize]);
        total(rows.flat_map(|row| columns.iter().map(|column| &row[*column as usize])))
    }

    pub fn merge(&mut self, other: &Tallies) {
        self.cells().zip(other.cells()).for_each(|(cell, other)| bump(cell, other.get()));
    }

    fn cells(&self) -> impl Iterator<Item = &Cell<u64>> {
        let Tallies { results, methods, request_sizes, response_sizes, statuses, .. } = self;
        let of_time = [&self.client_speeds[..], &self.upstream_speeds, &self.milestones];
        [results.as_flattened(), methods, request_sizes, response_sizes, statuses].into_iter().chain(of_time).flatten()
    }
}

impl Default for Tallies {
    fn default() -> Self {
        Tallies {
            results: Default::default(),
            methods: Default::default(),
            request_sizes: Default::default(),
            response_sizes: Default::default(),
            statuses: [const { Cell::new(0) }; STATUS_LIMIT as usize],
            client_speeds: Default::default(),
            upstream_speeds: Default::default(),
            milestones: Default::default(),
        }
    }
}

fn total<'a>(cells: impl Iterator<Item = &'a Cell<u64>>) -> u64 {
    cells.fold(0, |sum, cell| sum.wrapping_add(cell.get()))
}

#[inline]
fn bump(cell: &Cell<u64>, amount: u64) {
    cell.update(|value| value.wrapping_add(amount));
}

#[inline]
fn nanos(time: Duration) -> u64 {
    time.as_nanos() as u64
}

#[inline]
fn size_class(bytes: u64) -> usize {
    SIZE_CLASSES.iter().position(|(_, largest)| bytes <= *largest).unwrap_or_default()
}

fn speed_class(bytes: u64, time: Duration) -> usize {
    let per_second = bytes.saturating_mul(1_000_000).checked_div(time.as_micros() as u64).unwrap_or(u64::MAX);
    SPEED_CLASSES.iter().position(|(_, highest)| per_second <= *highest).unwrap_or_default()
}
