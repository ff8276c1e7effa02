//! Metrics: counted on each core, collected into a [`Snapshot`], and given their names in a [`Reading`].

mod absent;
mod counters;
mod derived;
mod json;
mod latency;
mod prometheus;
mod reading;
mod sites;
mod snapshot;
mod table;

pub use absent::why_absent;
pub use counters::Metrics;
pub use latency::Latency;
pub(crate) use latency::{bucket_micros, bucket_name};
pub use reading::{Baseline, Reading, Value};
pub(crate) use sites::SiteNames;
pub use sites::Standing;
pub use snapshot::Snapshot;
pub use table::{Description, Kind, Metric, Series, describe, reference};
