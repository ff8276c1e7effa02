//! Runs the load threads through the warm-up and the measurement, and adds up what they saw.
//!
//! All threads finish one phase before any starts the next, so the origin's count for the measurement is exact.

mod cache_marks;
mod connect;
mod connection;
mod multiplexed;
mod outcome;
mod progress;
mod quic;
mod schedule;
mod worker;

use std::io;
use std::sync::Arc;
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use progress::Progress;
use worker::Worker;

use crate::Origin;
use crate::error::Fault;
use crate::plan::Plan;
use crate::report::Report;
use crate::tally::{Failure, Tally};

const REDRAW_PERIOD: Duration = Duration::from_millis(200);

pub(crate) fn apply(plan: Plan, origin: Option<&Origin>) -> Result<Report, Fault> {
    let plan = Arc::new(plan);
    let workers = (0..plan.threads).map(|index| Worker::start(plan.clone(), index));
    let workers = workers.collect::<io::Result<Vec<_>>>().map_err(Fault::Thread)?;
    let (warm_up, _) = phase(&plan, &workers, "warming up", plan.warm_up)?;
    let fetched_before = origin.map_or(0, Origin::requests);
    let (mut tally, elapsed) = phase(&plan, &workers, "measuring", plan.duration)?;
    // Damage counts whenever it is seen, and the warm-up is when a cache fills.
    tally.absorb_failures(&warm_up, Failure::Body);
    Ok(Report {
        url: plan.url.clone(),
        connections: plan.connections,
        streams: plan.streams,
        is_http3: plan.is_http3,
        skipped_lines: plan.workload.replay().map(|replay| replay.skipped_lines),
        threads: plan.threads,
        rate: plan.rate,
        verified: plan.workload.is_verified(),
        elapsed,
        origin_requests: origin.map(|origin| origin.requests() - fetched_before),
        tally,
    })
}

/// Also returns how long it took: `length`, or until the last response if that came later.
fn phase(plan: &Plan, workers: &[Worker], title: &'static str, length: Duration) -> Result<(Tally, Duration), Fault> {
    if length.is_zero() {
        return Ok((Tally::default(), length));
    }
    let progress = Progress::new(title, length, workers);
    let start = Instant::now();
    let mut total = Tally::for_period(&(start..start + length), plan);
    let outcomes: Vec<_> = workers.iter().map(|worker| worker.apply_load(start..start + length)).collect();
    for outcome in outcomes {
        total.absorb(&loop {
            match outcome.recv_timeout(REDRAW_PERIOD) {
                Ok(tally) => break tally,
                Err(RecvTimeoutError::Timeout) => progress.redraw(),
                Err(RecvTimeoutError::Disconnected) => return Err(Fault::Thread(io::Error::other("it ended early"))),
            }
        });
    }
    let elapsed = total.last_response.map_or(length, |last| length.max(last - start));
    Ok((total, elapsed))
}
