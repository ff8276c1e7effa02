//! What became of the requests of one thread, or of all.

use std::ops::Range;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use crate::plan::Plan;
use crate::timeline::Timeline;

/// Latencies are kept to three significant figures.
const FIGURES: u8 = 3;
const LONGEST_LATENCY: Duration = Duration::from_secs(30 * 86_400);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    Connect,
    Timeout,
    Closed,
    Malformed,
    Status,
    Body,
}

impl Failure {
    pub const ALL: [Self; 6] = [Self::Connect, Self::Timeout, Self::Closed, Self::Malformed, Self::Status, Self::Body];

    pub fn name(self) -> &'static str {
        match self {
            Self::Connect => "connect",
            Self::Timeout => "timeout",
            Self::Closed => "closed",
            Self::Malformed => "malformed",
            Self::Status => "status",
            Self::Body => "body",
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct Failures {
    pub count: u64,
    /// An account of one of them.
    pub example: Option<String>,
}

pub(crate) struct Tally {
    /// Complete, acceptable responses.
    pub responses: u64,
    pub body_bytes: u64,
    /// Responses whose fields say that a cache answered, and that none did.
    pub hits: u64,
    pub misses: u64,
    /// Requests that were due at a fixed rate, and still waited for a connection when time ran out.
    pub unsent: u64,
    pub last_response: Option<Instant>,
    pub latency_nanos: Histogram<u64>,
    /// Kept only for a page of charts.
    pub timeline: Option<Timeline>,
    failures: [Failures; Failure::ALL.len()],
}

impl Default for Tally {
    fn default() -> Self {
        let latency_nanos = Histogram::new_with_max(LONGEST_LATENCY.as_nanos() as u64, FIGURES);
        Self {
            responses: 0,
            body_bytes: 0,
            hits: 0,
            misses: 0,
            unsent: 0,
            last_response: None,
            latency_nanos: latency_nanos.expect("the bounds are valid constants"),
            timeline: None,
            failures: Default::default(),
        }
    }
}

impl Tally {
    pub fn for_period(period: &Range<Instant>, plan: &Plan) -> Self {
        Self { timeline: plan.has_charts.then(|| Timeline::new(period)), ..Self::default() }
    }

    pub fn record_latency(&mut self, latency: Duration, requests: u64) {
        self.latency_nanos.saturating_record_n(latency.min(LONGEST_LATENCY).as_nanos() as u64, requests);
    }

    pub fn record_failure(&mut self, kind: Failure, describe: impl FnOnce() -> String) {
        let failures = &mut self.failures[kind as usize];
        failures.count += 1;
        failures.example.get_or_insert_with(describe);
    }

    pub fn failures(&self, kind: Failure) -> &Failures {
        &self.failures[kind as usize]
    }

    pub fn failed(&self) -> u64 {
        self.failures.iter().map(|failures| failures.count).sum()
    }

    pub fn absorb(&mut self, other: &Self) {
        self.responses += other.responses;
        self.body_bytes += other.body_bytes;
        self.hits += other.hits;
        self.misses += other.misses;
        self.unsent += other.unsent;
        self.last_response = self.last_response.max(other.last_response);
        self.latency_nanos += &other.latency_nanos;
        self.timeline.iter_mut().zip(&other.timeline).for_each(|(ours, theirs)| ours.absorb(theirs));
        Failure::ALL.into_iter().for_each(|kind| self.absorb_failures(other, kind));
    }

    pub fn absorb_failures(&mut self, other: &Self, kind: Failure) {
        let (ours, theirs) = (&mut self.failures[kind as usize], other.failures(kind));
        ours.count += theirs.count;
        ours.example = ours.example.take().or_else(|| theirs.example.clone());
    }
}
