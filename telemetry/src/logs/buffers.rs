//! A core's side of the logs: a buffer for each, which goes to the log's writer when it is full or old.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use ringroad_config::logging::Format;

use super::render::Renderer;
use super::sink::BATCH_BYTES;
use super::totals::Totals;
use super::view::View;
use super::{LogSet, trouble};
use crate::metrics::{Metric, Metrics};

/// Room for a line of the usual longest length, so that a buffer need not grow.
const FULL_BYTES: usize = BATCH_BYTES - (10 << 10);
/// Ticks are about a second apart, and a line must not wait for one more than it may.
const TICK_SLACK: Duration = Duration::from_millis(500);

pub struct CoreLogs {
    set: LogSet,
    renderer: Renderer,
    /// One for each log of the set.
    buffers: Vec<Buffer>,
    /// The transactions to pass over before the next sample.
    to_skip: u32,
    last_flush: Option<Instant>,
}

struct Buffer {
    bytes: Vec<u8>,
    lines: u64,
    totals: Totals,
}

impl CoreLogs {
    pub fn new(set: LogSet) -> CoreLogs {
        let buffer = |format| Buffer { bytes: Vec::with_capacity(BATCH_BYTES), lines: 0, totals: Totals::new(format) };
        let buffers = set.0.logs.iter().map(|open| buffer(&open.log.format)).collect();
        CoreLogs { renderer: Renderer::new(set.0.identity.clone()), set, buffers, to_skip: 0, last_flush: None }
    }

    pub fn record(&mut self, view: &impl View, slow_millis: Option<u64>, metrics: &Metrics) {
        let (set, summary) = (&*self.set.0, view.summary());
        if slow_millis.is_some_and(|threshold| summary.elapsed.as_millis() >= threshold.into()) {
            trouble::report_slow(view);
        }
        if summary.status >= 400 && set.logs_error_pages {
            trouble::report_error_page(view);
        }
        if set.logs.is_empty() {
            return;
        } else if self.to_skip > 0 {
            self.to_skip -= 1;
            return metrics.increment(Metric::LogsSkipped);
        }
        self.to_skip = set.sampling - 1;
        // The transaction is counted once, by the worst that happened to it.
        let (mut is_logged, mut is_summarised, mut loss) = (false, false, None);
        for (open, buffer) in set.logs.iter().zip(&mut self.buffers) {
            if !self.renderer.accepts(&open.log, view) {
                continue;
            } else if open.sink.is_out_of_space.load(Relaxed) {
                loss = Some(Metric::LogsFull);
            } else if open.totals.is_some() {
                buffer.totals.add(&open.log.format, view);
                is_summarised = true;
            } else if self.renderer.line(&open.log, view, &mut buffer.bytes) {
                (is_logged, buffer.lines) = (true, buffer.lines + 1);
                if buffer.bytes.len() >= FULL_BYTES || set.longest_wait.is_zero() {
                    open.sink.send_batch(&mut buffer.bytes, std::mem::take(&mut buffer.lines));
                }
            } else {
                loss = Some(Metric::LogsFailed);
            }
        }
        let unlogged = if is_summarised { Metric::LogsAggregated } else { Metric::LogsSkipped };
        metrics.increment(loss.unwrap_or(if is_logged { Metric::LogsOk } else { unlogged }));
    }

    pub fn tick(&mut self, now: Instant) {
        for (open, buffer) in self.set.0.logs.iter().zip(&mut self.buffers) {
            open.totals.iter().for_each(|shared| shared.tick(&mut buffer.totals, now));
        }
        if self.last_flush.is_none_or(|last| now + TICK_SLACK >= last + self.set.0.longest_wait) {
            self.last_flush = Some(now);
            self.flush();
        }
    }

    pub fn expand(&mut self, format: &Format, view: &impl View, out: &mut Vec<u8>) {
        self.renderer.expand(format, &[], usize::MAX, view, out);
    }

    fn flush(&mut self) {
        for (open, buffer) in self.set.0.logs.iter().zip(&mut self.buffers).filter(|(_, buffer)| buffer.lines > 0) {
            open.sink.send_batch(&mut buffer.bytes, std::mem::take(&mut buffer.lines));
        }
    }
}

impl Drop for CoreLogs {
    fn drop(&mut self) {
        self.flush();
        for (open, buffer) in self.set.0.logs.iter().zip(&mut self.buffers) {
            open.totals.iter().for_each(|shared| shared.leave(&mut buffer.totals));
        }
    }
}
