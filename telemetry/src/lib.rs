//! Metrics, derived statistics, access logs, diagnostics and traces.
//!
//! A process has one [`Telemetry`], and each of its cores a [`Core`]. A core counts and formats by itself; all that
//! can block is done on other threads.

mod admin;
mod core;
mod diagnostics;
mod logs;
mod metrics;
mod process;
mod statistics;
mod summary;
pub mod top;
mod traces;

#[cfg(test)]
extern crate self as ringroad_telemetry;
#[cfg(test)]
mod tests;

pub use admin::Admin;
pub use diagnostics::{Diagnostics, ERROR_LOG, TAGGED_BY_PLUGIN};
pub use logs::{LogSet, View};
pub use metrics::{
    Description, Kind, Latency, Metric, Metrics, Reading, Series, Snapshot, Standing, Value, describe, reference,
    why_absent,
};
pub use process::{Reload, Telemetry, process_uuid};
pub use ringroad_config::logging::{End, Fact, Format, Message, Milestone, Text, Url};
pub use statistics::{FAILED, check, fetch_json};
pub use summary::{CacheResult, Exchange, Finish, Sizes, Summary};
pub use traces::{Span, SpanKind, Trace, TraceParent, Tracer};

pub use crate::core::{Core, HeldGauge};

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Telemetry is still worth having after a thread has panicked.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
