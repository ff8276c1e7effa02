//! A measurement cut into equal slices of time, for charts.

use std::ops::Range;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

const MOST_SLICES: u32 = 120;
const SHORTEST_SLICE: Duration = Duration::from_millis(100);

pub(crate) struct Timeline {
    start: Instant,
    pub step: Duration,
    pub slices: Vec<Slice>,
}

#[derive(Clone)]
pub(crate) struct Slice {
    /// Of the responses that ended in it, to two significant figures.
    pub latency_micros: Histogram<u64>,
    pub failures: u64,
}

impl Timeline {
    pub fn new(period: &Range<Instant>) -> Self {
        let length = period.end - period.start;
        let count = (length.div_duration_f64(SHORTEST_SLICE) as u32).clamp(1, MOST_SLICES);
        let slice =
            Slice { latency_micros: Histogram::new(2).expect("the precision is a valid constant"), failures: 0 };
        Self { start: period.start, step: length / count, slices: vec![slice; count as usize] }
    }

    /// `latency` is absent for a failure. What ends after the period counts towards its last slice.
    pub fn record(&mut self, end: Instant, latency: Option<Duration>) {
        let index = (end - self.start).div_duration_f64(self.step) as usize;
        let last = self.slices.len() - 1;
        let slice = &mut self.slices[index.min(last)];
        match latency {
            // The histogram grows as needed.
            Some(latency) => _ = slice.latency_micros.record(latency.as_micros() as u64),
            None => slice.failures += 1,
        }
    }

    pub fn absorb(&mut self, other: &Self) {
        for (ours, theirs) in self.slices.iter_mut().zip(&other.slices) {
            ours.latency_micros += &theirs.latency_micros;
            ours.failures += theirs.failures;
        }
    }
}
