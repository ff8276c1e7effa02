//! One core's part of telemetry.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;
use std::time::Instant;

use ringroad_config::logging::Format;

use crate::logs::{CoreLogs, LogSet, View};
use crate::metrics::{Metric, Metrics};
use crate::traces::Tracer;

/// Dropping it hands its waiting lines to the writers.
pub struct Core {
    pub metrics: Metrics,
    logs: RefCell<CoreLogs>,
    /// Whether anything but counting is done with a transaction that went well.
    is_logging: Cell<bool>,
    tracer: RefCell<Option<Tracer>>,
    next_id: Cell<u64>,
    cores: u64,
}

/// Holds a gauge one higher until it is dropped.
pub struct HeldGauge(Rc<Core>, Metric);

impl HeldGauge {
    /// The metrics that it counts in.
    pub fn metrics(&self) -> &Metrics {
        &self.0.metrics
    }
}

impl Drop for HeldGauge {
    fn drop(&mut self) {
        self.0.metrics.decrement(self.1);
    }
}

impl Core {
    /// For the core numbered `index` of `cores`.
    pub fn new(index: usize, cores: usize, logs: LogSet) -> Core {
        Core {
            metrics: Metrics::sharing(index, logs.site_names()),
            is_logging: Cell::new(logs.sees_every_transaction()),
            tracer: RefCell::new(logs.tracer()),
            logs: RefCell::new(CoreLogs::new(logs)),
            next_id: Cell::new(index as u64),
            cores: cores as u64,
        }
    }

    /// Like [`Metrics::raise`], for what outlives the borrow.
    pub fn hold(self: &Rc<Self>, gauge: Metric) -> HeldGauge {
        self.metrics.increment(gauge);
        HeldGauge(self.clone(), gauge)
    }

    /// Offers a transaction that has ended to the logs. It is reported as slow if it has taken `slow_millis`.
    pub fn log(&self, transaction: &impl View, slow_millis: Option<u64>) {
        self.logs.borrow_mut().record(transaction, slow_millis, &self.metrics);
    }

    /// Counts a transaction that has ended, and offers it to the logs.
    #[cfg(test)]
    pub(crate) fn finish(&self, transaction: &impl View) {
        self.metrics.count(transaction.summary());
        self.log(transaction, None);
    }

    /// Whether it is worth keeping what only logs use, such as milestones and the heads exchanged upstream.
    #[inline]
    pub fn is_logging(&self) -> bool {
        self.is_logging.get()
    }

    /// `None` while tracing is off. While it is on, so is [`is_logging`](Self::is_logging).
    #[inline]
    pub fn tracer(&self) -> Ref<'_, Option<Tracer>> {
        self.tracer.borrow()
    }

    /// A number for a transaction or a connection that no core gives out again.
    #[inline]
    pub fn next_id(&self) -> u64 {
        self.next_id.replace(self.next_id.get() + self.cores)
    }

    /// To be called about once a second.
    pub fn tick(&self, now: Instant) {
        self.logs.borrow_mut().tick(now);
    }

    /// Lines that are waiting still go to the logs that they were made for.
    pub fn replace_logs(&self, logs: LogSet) {
        self.is_logging.set(logs.sees_every_transaction());
        self.tracer.replace(logs.tracer());
        self.logs.replace(CoreLogs::new(logs));
    }

    /// Appends what `format` says about a transaction, escaped as in a log and without a line break.
    pub fn expand(&self, format: &Format, transaction: &impl View, out: &mut Vec<u8>) {
        self.logs.borrow_mut().expand(format, transaction, out);
    }
}
