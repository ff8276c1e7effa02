//! Access logs: lines are made on the cores, and written by a thread for each destination.

mod buffers;
pub(crate) mod escape;
mod identity;
pub(crate) mod notation;
mod permissions;
mod render;
mod rolling;
mod sink;
pub(crate) mod space;
mod totals;
mod trouble;
mod view;
pub(crate) mod writer;

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

pub(crate) use buffers::CoreLogs;
use crossbeam_channel::{Receiver, TryRecvError};
pub(crate) use identity::{Identity, LatestMetrics};
use ringroad_config::Config;
use ringroad_config::logging::{Destination, Log, Output};
pub(crate) use sink::{Counts, Sink};
use space::{Space, Usage};
use totals::SharedTotals;
pub use view::View;
use writer::Settings;

use crate::traces::Tracer;

/// The logs of one configuration and its way to the collector of traces, to be sent to each core.
#[derive(Clone)]
pub struct LogSet(Arc<Set>);

struct Set {
    logs: Vec<OpenLog>,
    identity: Identity,
    sampling: u32,
    longest_wait: Duration,
    reports_slow: bool,
    logs_error_pages: bool,
    tracer: Option<Tracer>,
}

struct OpenLog {
    log: Log,
    sink: Arc<Sink>,
    totals: Option<SharedTotals>,
}

/// Every sink that is still running. A destination keeps its sink from one configuration to the next.
#[derive(Default)]
pub(crate) struct Sinks {
    running: Vec<Running>,
    pub counts: Arc<Counts>,
    /// The files that are stopped when their folder is full.
    limited: Vec<Destination>,
    pub is_full: bool,
}

struct Running {
    destination: Destination,
    sink: Weak<Sink>,
    ended: Receiver<()>,
}

impl LogSet {
    pub(crate) fn open(
        config: &Config,
        identity: Identity,
        tracer: Option<Tracer>,
        sinks: &mut Sinks,
    ) -> io::Result<LogSet> {
        let (records, logging) = (&config.records, &config.logging);
        let logs = logging.logs.iter().map(|log| {
            let sink = sinks.open(&log.output, config, &identity)?;
            let totals =
                log.format.interval.map(|_| SharedTotals::new(&log.format, sink.clone(), identity.zone.clone()));
            Ok(OpenLog { log: log.clone(), sink, totals })
        });
        let logs = logs.collect::<io::Result<_>>()?;
        // Diagnostics go on, since they are what tells of the trouble.
        let limited =
            logging.logs.iter().map(|log| &log.output).chain(&logging.errors).map(|output| &output.destination);
        let is_inside = |path: &std::path::Path| logging.folder.as_deref() == path.parent();
        sinks.limited =
            limited.filter(|to| matches!(to, Destination::File(path) if is_inside(path))).cloned().collect();
        Ok(LogSet(Arc::new(Set {
            logs,
            identity,
            tracer,
            sampling: records.log_sampling_frequency,
            longest_wait: records.log_max_secs_per_buffer,
            reports_slow: records.http_slow_log_threshold.is_some(),
            logs_error_pages: records.http_errors_log_error_pages && logging.errors.is_some(),
        })))
    }

    pub(crate) fn site_names(&self) -> Arc<crate::metrics::SiteNames> {
        self.0.identity.sites.clone()
    }

    pub(crate) fn sees_every_transaction(&self) -> bool {
        !self.0.logs.is_empty() || self.0.reports_slow || self.0.tracer.is_some()
    }

    pub(crate) fn tracer(&self) -> Option<Tracer> {
        self.0.tracer.clone()
    }
}

impl Sinks {
    pub fn open(&mut self, output: &Output, config: &Config, identity: &Identity) -> io::Result<Arc<Sink>> {
        let (host, zone, pause) =
            (identity.host.clone(), identity.zone.clone(), config.records.log_throttling_interval_msec);
        let settings = Settings { output: output.clone(), host, zone, pause };
        self.running.retain(|running| running.ended.try_recv() != Err(TryRecvError::Disconnected));
        let mut same = self.running.iter().filter(|running| running.destination == output.destination);
        if let Some(sink) = same.find_map(|running| running.sink.upgrade()) {
            sink.configure(settings);
            return Ok(sink);
        }
        let (sink, ended) = Sink::start(settings, &self.counts)?;
        self.running.push(Running { destination: output.destination.clone(), sink: Arc::downgrade(&sink), ended });
        Ok(sink)
    }

    /// Stops or restarts the logs in the folder.
    pub fn note(&mut self, usage: &Usage) {
        self.counts.folder_bytes.store(usage.bytes, Relaxed);
        for running in &self.running {
            let is_stopped = usage.is_full && self.limited.contains(&running.destination);
            running.sink.upgrade().inspect(|sink| sink.is_out_of_space.store(is_stopped, Relaxed));
        }
        match (std::mem::replace(&mut self.is_full, usage.is_full), usage.is_full) {
            (false, true) => {
                tracing::warn!("logs are stopped: their disk is full, or log.max_space_mb_for_logs is reached")
            }
            (true, false) => tracing::info!("there is room for logs again"),
            _ => {}
        }
    }

    /// The writers work side by side, so one that is stuck costs the others nothing.
    pub fn flush(&self, deadline: Instant) {
        for running in &self.running {
            match running.sink.upgrade() {
                Some(sink) => sink.flush(deadline),
                None => _ = running.ended.recv_deadline(deadline),
            }
        }
    }
}

impl Space {
    pub(crate) fn of(config: &Config) -> Option<Space> {
        let records = &config.records;
        let logs = config.logging.outputs().filter_map(|output| match &output.destination {
            Destination::File(path) if records.log_auto_delete_rolled_files => {
                Some((path.clone(), output.rolling.min_count))
            }
            _ => None,
        });
        Some(Space {
            folder: config.logging.folder.clone()?,
            limit_bytes: records.log_max_space_mb_for_logs << 20,
            headroom_bytes: records.log_max_space_mb_headroom << 20,
            logs: logs.collect(),
        })
    }
}
