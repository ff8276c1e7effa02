//! The result of a run, as a table and as JSON.

use std::fmt;
use std::time::Duration;

use indicatif::{BinaryBytes, HumanCount};
use serde_json::{Map, Value, json};

use crate::tally::{Failure, Tally};

const PERCENTILES: [(&str, f64); 6] =
    [("p50", 50.0), ("p90", 90.0), ("p99", 99.0), ("p99.9", 99.9), ("p99.99", 99.99), ("max", 100.0)];

pub(crate) struct Report {
    pub url: String,
    pub connections: u32,
    /// For each connection, if they speak HTTP/2 or 3.
    pub streams: Option<u32>,
    pub is_http3: bool,
    /// For a replay, the lines of the log that are not GET requests.
    pub skipped_lines: Option<u64>,
    pub threads: u32,
    pub rate: Option<u32>,
    pub verified: bool,
    pub elapsed: Duration,
    /// How many requests reached the built-in origin, if it ran in this process.
    pub origin_requests: Option<u64>,
    pub tally: Tally,
}

impl Report {
    /// Why the run counts as failed.
    pub fn failure(&self) -> Option<String> {
        let wrong = self.tally.failures(Failure::Body);
        if let Some(example) = &wrong.example {
            return Some(format!("wrong bodies: {}, such as {example}", wrong.count));
        }
        let commonest = Failure::ALL.map(|kind| self.tally.failures(kind)).into_iter().max_by_key(|each| each.count);
        let cause = commonest.and_then(|failures| failures.example.as_deref()).unwrap_or("none was sent in time");
        (self.tally.responses == 0).then(|| format!("no request succeeded: {cause}"))
    }

    pub fn to_json(&self) -> Value {
        let tally = &self.tally;
        let errors: Map<_, _> =
            Failure::ALL.iter().map(|&kind| (kind.name().into(), tally.failures(kind).count.into())).collect();
        let latency: Option<Map<_, _>> = self
            .latencies()
            .map(|rows| rows.map(|(name, time)| (name.into(), (time.as_nanos() as f64 / 1e3).into())).collect());
        json!({
            "url": self.url,
            "connections": self.connections,
            "streams": self.streams,
            "threads": self.threads,
            "rate": self.rate,
            "seconds": self.elapsed.as_secs_f64(),
            "responses": tally.responses,
            "responses_per_second": self.per_second(tally.responses),
            "body_bytes": tally.body_bytes,
            "verified": self.verified,
            "hit_ratio": self.hit_ratio(),
            "origin_requests": self.origin_requests,
            "skipped_lines": self.skipped_lines,
            "unsent": tally.unsent,
            "errors": errors,
            "latency_us": latency,
        })
    }

    fn hit_ratio(&self) -> Option<f64> {
        let Tally { responses, hits, misses, .. } = self.tally;
        let hits = match self.origin_requests {
            Some(fetched) => responses.saturating_sub(fetched),
            // Many caches mark hits alone, so an unmarked response among marked ones is a miss.
            None if hits + misses > 0 => hits,
            None => return None,
        };
        (responses > 0).then(|| hits as f64 / responses as f64)
    }

    fn latencies(&self) -> Option<impl Iterator<Item = (&'static str, Duration)>> {
        let histogram = &self.tally.latency_nanos;
        let percentiles = PERCENTILES.into_iter().map(|(name, percent)| (name, histogram.value_at_percentile(percent)));
        let rows = std::iter::once(("mean", histogram.mean() as u64)).chain(percentiles);
        (!histogram.is_empty()).then(|| rows.map(|(name, nanos)| (name, Duration::from_nanos(nanos))))
    }

    fn per_second(&self, count: u64) -> f64 {
        count as f64 / self.elapsed.as_secs_f64()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tally = &self.tally;
        let mut row = |label: &str, text: String| writeln!(out, "{label:<12}{text}");
        let unless_fixed =
            self.skipped_lines.map_or("closed loop".into(), |lines| format!("a log less {}", counted(lines, "line")));
        let pace = self.rate.map_or(unless_fixed, |rate| format!("{}/s asked", HumanCount(rate.into())));
        row("target", self.url.clone())?;
        let (connections, threads) = (counted(self.connections, "connection"), counted(self.threads, "thread"));
        let version = if self.is_http3 { 3 } else { 2 };
        let streams =
            self.streams.map(|streams| format!(" of HTTP/{version} with {} each", counted(streams, "stream")));
        let connections = connections + &streams.unwrap_or_default();
        row("load", format!("{connections}, {threads}, {pace}, {:.1?}", self.elapsed))?;
        let rate = HumanCount(self.per_second(tally.responses).round() as u64);
        row("responses", format!("{} ({rate}/s)", HumanCount(tally.responses)))?;
        let flow = BinaryBytes(self.per_second(tally.body_bytes) as u64);
        let checked = if self.verified { "verified" } else { "not verified" };
        row("bodies", format!("{} ({flow}/s), {checked}", BinaryBytes(tally.body_bytes)))?;
        let source = self.origin_requests.map_or("from response fields".into(), |fetched| {
            format!("{} reached the origin", counted(fetched, "request"))
        });
        row(
            "hit ratio",
            self.hit_ratio().map_or("unknown".into(), |ratio| format!("{:.2}% ({source})", ratio * 100.0)),
        )?;
        if tally.unsent > 0 {
            row("unsent", format!("{} (the rate was not reached)", HumanCount(tally.unsent)))?;
        }
        row("errors", HumanCount(tally.failed()).to_string())?;
        for kind in Failure::ALL {
            let failures = tally.failures(kind);
            if let Some(example) = &failures.example {
                row(&format!("  {}", kind.name()), format!("{}, such as {example}", HumanCount(failures.count)))?;
            }
        }
        let Some(latencies) = self.latencies() else { return Ok(()) };
        row(
            "latency",
            format!(
                "from when each request was {}",
                if self.rate.is_some() || self.skipped_lines.is_some() { "due" } else { "sent" }
            ),
        )?;
        latencies.into_iter().try_for_each(|(name, time)| row(&format!("  {name}"), format!("{time:.2?}")))
    }
}

fn counted(count: impl Into<u64>, noun: &str) -> String {
    let count = count.into();
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}
