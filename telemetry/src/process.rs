//! The process's part of telemetry: it opens the logs, and turns the cores' snapshots into readings.

use std::collections::{BTreeSet, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use crossbeam_channel::{RecvTimeoutError, Sender};
use jiff::Timestamp;
use ringroad_config::{Config, Records};

use crate::diagnostics::Recorder;
use crate::lock;
use crate::logs::space::Space;
use crate::logs::{Counts, Identity, LatestMetrics, LogSet, Sinks};
use crate::metrics::{Baseline, Metric, Reading, SiteNames, Snapshot};
use crate::statistics::{Cluster, Names, Processor};
use crate::traces::Exporter;

const UPTIME: &str = "proxy.process.ringroad.uptime";
const KEPT_RELOADS: usize = 50;
const LONGEST_FLUSH: Duration = Duration::from_secs(3);
/// How long a thread sleeps that has nothing to do until the configuration changes.
const IDLE: Duration = Duration::from_secs(3600);

pub struct Telemetry {
    pub(crate) shared: Arc<Shared>,
    /// Each wakes a thread, which ends when it is dropped.
    alarms: Mutex<Vec<Sender<()>>>,
}

/// An attempt to reload the configuration.
#[derive(Clone, Debug)]
pub struct Reload {
    pub unix_seconds: u64,
    pub is_applied: bool,
    /// What changed, or what was wrong.
    pub detail: String,
}

type Collect = dyn Fn() -> Option<Snapshot> + Send + Sync;

pub(crate) struct Shared {
    uuid: Arc<str>,
    machine: Arc<str>,
    started: (Instant, Timestamp),
    pub is_ready: AtomicBool,
    collect: Mutex<Arc<Collect>>,
    sinks: Mutex<Sinks>,
    counts: Arc<Counts>,
    exporter: Exporter,
    latest: LatestMetrics,
    sites: Arc<SiteNames>,
    /// The lost lines that the operator has been told of.
    reported_losses: AtomicU64,
    /// Never locked while anything is waited for.
    pub state: Mutex<State>,
}

#[derive(Default)]
pub(crate) struct State {
    records: Records,
    space: Option<Arc<Space>>,
    /// The names that formulas need from peers.
    wanted: Arc<BTreeSet<String>>,
    /// Whether a log or an error page shows a metric.
    keeps_latest: bool,
    processor: Processor,
    cluster: Cluster,
    baseline: Baseline,
    pub reloads: VecDeque<Reload>,
    reload_counts: [u64; 2],
}

impl Telemetry {
    /// Applies `config` as [`configure`](Self::configure) does. Until [`collect_with`](Self::collect_with) is called,
    /// the cores' metrics read zero.
    pub fn start(config: &Config) -> io::Result<(Telemetry, LogSet)> {
        let sinks = Sinks::default();
        let shared = Arc::new(Shared {
            // The tests have several nodes in one process.
            uuid: if cfg!(test) { uuid::Uuid::new_v4() } else { process_uuid() }.to_string().into(),
            machine: rustix::system::uname().nodename().to_string_lossy().into(),
            started: (Instant::now(), Timestamp::now()),
            is_ready: false.into(),
            collect: Mutex::new(Arc::new(|| Some(Snapshot::default()))),
            counts: sinks.counts.clone(),
            exporter: Exporter::default(),
            latest: LatestMetrics::default(),
            sites: Arc::default(),
            sinks: Mutex::new(sinks),
            reported_losses: 0.into(),
            state: Mutex::default(),
        });
        let telemetry = Telemetry { shared, alarms: Mutex::default() };
        let (logs, mut names, shared) = (telemetry.configure(config)?, Names::default(), &telemetry.shared);
        *lock(&telemetry.alarms) = vec![
            repeat("statistics", Arc::downgrade(shared), move |shared| shared.advance(&mut names))?,
            repeat("logged-metrics", Arc::downgrade(shared), Shared::keep_latest)?,
            repeat("log-space", Arc::downgrade(shared), Shared::look_after_logs)?,
        ];
        Ok((telemetry, logs))
    }

    /// Applies a configuration to diagnostics, statistics and the logs' writers. Each core is then to be given the
    /// set. It fails only if a thread cannot be started.
    pub fn configure(&self, config: &Config) -> io::Result<LogSet> {
        let (shared, named) = (&self.shared, &config.records.log_hostname);
        let host = if &**named == "localhost" { &shared.machine } else { named };
        let identity = Identity::new(host.clone(), shared.uuid.clone(), shared.latest.clone(), shared.sites.clone());
        shared.sites.limit.store(config.records.stats_max_sites, Relaxed);
        let tracer = shared.exporter.configure(config, host, &shared.uuid)?;
        let logs = LogSet::open(config, identity.clone(), tracer, &mut lock(&shared.sinks))?;
        Recorder::configure_current(config, &identity, &mut lock(&shared.sinks))?;
        let of_cluster = config.statistics.formulas.iter().filter(|formula| formula.cluster.is_some());
        let wanted = of_cluster.flat_map(|formula| {
            formula.expression.operands().filter_map(|operand| operand.name()).chain(formula.node.as_deref())
        });
        let mut state = lock(&shared.state);
        (state.records, state.space) = (config.records.clone(), Space::of(config).map(Arc::new));
        state.wanted = Arc::new(wanted.map(String::from).collect());
        let logs_metric = config.logging.logs.iter().any(|log| log.format.names_metric());
        state.keeps_latest = logs_metric || config.error_pages.names_metric();
        state.processor.configure(&config.statistics);
        lock(&self.alarms).iter().for_each(|alarm| _ = alarm.try_send(()));
        Ok(logs)
    }

    /// `collect` asks every core for its snapshot and adds them up. It gives nothing if a core does not answer in
    /// time. It is called on other threads than the cores', by several at once.
    pub fn collect_with(&self, collect: impl Fn() -> Option<Snapshot> + Send + Sync + 'static) {
        *lock(&self.shared.collect) = Arc::new(collect);
    }

    /// Whether the admin listener invites traffic: not before the start is complete, nor while draining.
    pub fn set_ready(&self, is_ready: bool) {
        self.shared.is_ready.store(is_ready, Relaxed);
    }

    pub fn is_out_of_log_space(&self) -> bool {
        lock(&self.shared.sinks).is_full
    }

    pub fn uuid(&self) -> &str {
        &self.shared.uuid
    }

    /// Every metric and statistic as of now. Nothing if the cores do not answer.
    pub fn read(&self) -> Option<Reading> {
        self.shared.read()
    }

    /// Sets to zero the counters and histograms whose names `is_chosen`, and returns how many they are.
    pub fn zero(&self, is_chosen: impl Fn(&str) -> bool) -> Option<usize> {
        let snapshot = self.shared.snapshot()?;
        Some(lock(&self.shared.state).baseline.zero(&snapshot, |name| is_chosen(name) && name != UPTIME))
    }

    pub fn note_reload(&self, reload: Reload) {
        let mut state = lock(&self.shared.state);
        state.reload_counts[usize::from(reload.is_applied)] += 1;
        state.reloads.truncate(KEPT_RELOADS - 1);
        state.reloads.push_front(reload);
    }

    /// Waits, though not for long, until the lines that the cores have handed over are written. A file that has
    /// been moved is closed.
    pub fn flush(&self) {
        lock(&self.shared.sinks).flush(Instant::now() + LONGEST_FLUSH);
    }

    /// Lets go of the collector and flushes. To be called once the cores and all sets of logs have been dropped.
    /// Dropping does the same.
    pub fn stop(&self) {
        self.set_ready(false);
        self.collect_with(|| None);
        if !std::mem::take(&mut *lock(&self.alarms)).is_empty() {
            self.flush();
        }
        self.shared.exporter.stop();
    }
}

impl Drop for Telemetry {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Shared {
    pub fn read(&self) -> Option<Reading> {
        let snapshot = self.snapshot()?;
        let State { processor, baseline, cluster, .. } = &mut *lock(&self.state);
        let reading = Reading::of(&snapshot, baseline);
        processor.refresh(&reading.values(), cluster);
        Some(reading.with_statistics(processor.results()))
    }

    pub fn snapshot(&self) -> Option<Snapshot> {
        let collect = lock(&self.collect).clone();
        let mut snapshot = collect()?;
        self.counts.add_to(&mut snapshot);
        self.exporter.add_to(&mut snapshot);
        snapshot.add(Metric::ResidentBytes, resident_bytes().unwrap_or(0));
        snapshot.add(Metric::StartTime, self.started.1.as_second().unsigned_abs());
        snapshot.add(Metric::Uptime, self.started.0.elapsed().as_nanos() as u64);
        snapshot.set_text("version.server.short", env!("CARGO_PKG_VERSION"));
        snapshot.set_text("version.server.long", concat!("ringroad ", env!("CARGO_PKG_VERSION")));
        snapshot.set_text("version.server.uuid", &self.uuid);
        snapshot.set_text("ringroad.hostname", &self.machine);
        let state = lock(&self.state);
        snapshot.add(Metric::FailedReloads, state.reload_counts[0]);
        snapshot.add(Metric::Reloads, state.reload_counts[1]);
        snapshot.add(Metric::ClusterNodes, state.cluster.peers.len() as u64 + 1);
        snapshot.add(Metric::ClusterNodesDown, state.cluster.down as u64);
        Some(snapshot)
    }

    /// Reads the peers and computes the formulas that are due. Returns the time until it is needed again.
    fn advance(&self, names: &mut Names) -> Duration {
        let state = lock(&self.state);
        let (records, wanted) = (state.records.clone(), state.wanted.clone());
        drop(state);
        let (peers, timeout) = (&records.stats_cluster_peers, Duration::from_millis(records.stats_cluster_timeout_ms));
        let cluster = Cluster::read(peers, names, &self.uuid, &wanted, timeout);
        lock(&self.state).cluster = cluster;
        let until_due = || {
            let now = Instant::now();
            lock(&self.state).processor.next_due(now).map_or(IDLE, |due| due.saturating_duration_since(now))
        };
        if until_due().is_zero() {
            let Some(snapshot) = self.snapshot() else { return Duration::from_secs(1) };
            let State { processor, baseline, cluster, .. } = &mut *lock(&self.state);
            processor.advance(Instant::now(), &Reading::of(&snapshot, baseline).values(), cluster);
        }
        until_due().min(if peers.0.is_empty() {
            IDLE
        } else {
            Duration::from_millis(records.stats_cluster_interval_ms)
        })
    }

    fn keep_latest(&self) -> Duration {
        if !lock(&self.state).keeps_latest {
            return IDLE;
        }
        if let Some(values) = self.read().map(|reading| reading.values()) {
            // The old ones are freed once no core can be waiting for the lock.
            let _old = std::mem::replace(&mut *lock(&self.latest), values);
        }
        Duration::from_secs(1)
    }

    fn look_after_logs(&self) -> Duration {
        let state = lock(&self.state);
        let (space, seconds) = (state.space.clone(), state.records.log_space_used_frequency);
        drop(state);
        let usage = space.map(|space| space.enforce()).unwrap_or_default();
        lock(&self.sinks).note(&usage);
        let lost = self.counts.lines_lost.load(Relaxed);
        if self.reported_losses.swap(lost, Relaxed) < lost {
            tracing::warn!(throttled = true, "{lost} lines of logs have been dropped since the start");
        }
        Duration::from_secs(seconds)
    }
}

/// Runs `job` on a thread of its own: at once, after each time that it returns, and when the alarm is sent to.
fn repeat(
    name: &str,
    shared: Weak<Shared>,
    mut job: impl FnMut(&Shared) -> Duration + Send + 'static,
) -> io::Result<Sender<()>> {
    let (alarm, rung) = crossbeam_channel::bounded(1);
    thread::Builder::new().name(name.into()).spawn(move || {
        while let Some(pause) = shared.upgrade().map(|shared| job(&shared)) {
            if rung.recv_timeout(pause) == Err(RecvTimeoutError::Disconnected) {
                break;
            }
        }
    })?;
    Ok(alarm)
}

fn resident_bytes() -> Option<u64> {
    let pages: u64 = fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size() as u64)
}

/// The UUID of the process, which is chosen at random at the start.
pub fn process_uuid() -> uuid::Uuid {
    static OWN: std::sync::LazyLock<uuid::Uuid> = std::sync::LazyLock::new(uuid::Uuid::new_v4);
    *OWN
}
