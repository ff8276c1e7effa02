//! The progress line. It is drawn on standard error, and only if that is a terminal.

use std::time::Duration;

use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};

use super::worker::Worker;

pub(super) struct Progress<'a> {
    bar: ProgressBar,
    workers: &'a [Worker],
    before: (u64, u64),
}

impl<'a> Progress<'a> {
    pub fn new(title: &'static str, length: Duration, workers: &'a [Worker]) -> Self {
        let style = ProgressStyle::with_template("{prefix} [{bar:24}] {elapsed} {wide_msg}")
            .map_or_else(|_| ProgressStyle::default_bar(), |style| style.progress_chars("=> "));
        let bar = ProgressBar::new(length.as_millis() as u64).with_style(style).with_prefix(title);
        Self { bar: bar.with_finish(ProgressFinish::AndClear), workers, before: counts(workers) }
    }

    pub fn redraw(&self) {
        let ((responses, failures), elapsed) = (counts(self.workers), self.bar.elapsed());
        let rate = HumanCount(((responses - self.before.0) as f64 / elapsed.as_secs_f64()) as u64);
        self.bar.set_position(elapsed.as_millis() as u64);
        self.bar.set_message(format!("{rate} responses/s, {} errors", HumanCount(failures - self.before.1)));
    }
}

fn counts(workers: &[Worker]) -> (u64, u64) {
    workers.iter().map(Worker::counts).fold((0, 0), |sum, each| (sum.0 + each.0, sum.1 + each.1))
}
