//! Every metric's value at one moment, by name.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use super::latency::{Distribution, Latency, bucket_name};
use super::snapshot::Snapshot;
use super::table::{Description, Kind, Source};

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Int(i64),
    Float(f64),
    Text(String),
}

pub struct Reading {
    pub(super) samples: Vec<Sample>,
    pub(super) latencies: Vec<(&'static Description, Distribution)>,
    pub(super) statistics: Vec<(String, Value)>,
}

pub(super) struct Sample {
    pub name: String,
    pub row: &'static Description,
    pub label: Option<String>,
    pub value: Value,
}

/// What counters read when they were last set to zero. The cores' own counts are never touched.
#[derive(Default)]
pub struct Baseline {
    values: HashMap<String, Value>,
    latencies: [Option<Distribution>; Latency::ALL.len()],
}

impl Reading {
    pub fn of(snapshot: &Snapshot, baseline: &Baseline) -> Reading {
        let statistics = snapshot.of_plugins.iter().map(|(name, value)| (name.clone(), Value::Int(*value))).collect();
        let mut reading = Reading { samples: Vec::new(), latencies: Vec::new(), statistics };
        for row in Description::all() {
            let mut push = |name: String, label, value: Value| {
                reading.samples.push(Sample { value: value.less(baseline.values.get(&name)), name, row, label });
            };
            let label = row.label.as_ref().map(|(_, value)| value.clone());
            match &row.source {
                Source::Counted(metric) => push(row.name.clone(), label, Value::Int(snapshot.get(*metric))),
                Source::Derived(derivation) => push(row.name.clone(), label, derivation.value(snapshot)),
                Source::Series(series) => {
                    for (label, value) in &snapshot.series[*series as usize] {
                        push(row.name.replace('*', label), Some(label.to_string()), Value::Int(*value));
                    }
                }
                Source::Text => {
                    if let Some(text) = snapshot.texts.get(&row.name) {
                        push(row.name.clone(), None, Value::Text(text.clone()));
                    }
                }
                Source::Latency(latency) => {
                    let (all, earlier) =
                        (&snapshot.latencies[*latency as usize], &baseline.latencies[*latency as usize]);
                    reading.latencies.push((row, earlier.as_ref().map_or_else(|| all.clone(), |then| all.since(then))));
                }
            }
        }
        reading
    }

    pub(crate) fn with_statistics(mut self, statistics: Vec<(String, Value)>) -> Reading {
        self.statistics.retain(|(own, _)| statistics.iter().all(|(name, _)| name != own));
        self.statistics.extend(statistics);
        self
    }

    /// For readers who are not to learn the host's files: disks, and origins that are Unix sockets, are named by their
    /// position in the order of their paths.
    pub fn without_paths(mut self) -> Reading {
        let mut positions: BTreeMap<&str, BTreeMap<String, usize>> = BTreeMap::new();
        for (kind, path) in self.samples.iter().filter_map(Sample::path) {
            positions.entry(kind).or_default().insert(path.into(), 0);
        }
        for paths in positions.values_mut() {
            paths.values_mut().zip(0..).for_each(|(slot, position)| *slot = position);
        }
        for sample in &mut self.samples {
            if let Some(label) = sample.path().map(|(kind, path)| positions[kind][path].to_string()) {
                sample.name = sample.row.name.replace('*', &label);
                sample.label = Some(label);
            }
        }
        self
    }

    /// All values by name, derived statistics included. A histogram appears as several figures.
    pub fn values(&self) -> BTreeMap<String, Value> {
        let mut values: BTreeMap<_, _> = self.statistics.iter().cloned().collect();
        values.extend(self.samples.iter().map(|sample| (sample.name.clone(), sample.value.clone())));
        for (row, distribution) in &self.latencies {
            let buckets = distribution.buckets().map(|(bound, count)| (bucket_name(bound), count));
            let quantiles = [("p50_us", 0.5), ("p90_us", 0.9), ("p99_us", 0.99), ("p999_us", 0.999), ("max_us", 1.0)]
                .map(|(name, quantile)| (name.into(), distribution.quantile_micros(quantile)));
            let figures = buckets.chain(quantiles).chain([("count".into(), distribution.count())]);
            values.extend(figures.map(|(figure, value)| (format!("{}.{figure}", row.name), Value::Int(value as i64))));
            values.insert(format!("{}.sum", row.name), Value::Float(distribution.sum_seconds()));
        }
        values
    }
}

impl Sample {
    /// The label's name and value, if the value is a path.
    fn path(&self) -> Option<(&'static str, &str)> {
        let ((kind, _), value) = self.row.label.as_ref().zip(self.label.as_deref())?;
        let is_path = matches!(self.row.source, Source::Series(_)) && (*kind == "disk" || value.contains('/'));
        is_path.then_some((*kind, value))
    }
}

impl Baseline {
    /// Makes the counters and histograms that `is_chosen` read zero as of `snapshot`. Returns how many there are.
    pub fn zero(&mut self, snapshot: &Snapshot, is_chosen: impl Fn(&str) -> bool) -> usize {
        let (reading, mut count) = (Reading::of(snapshot, &Baseline::default()), 0);
        for sample in
            reading.samples.into_iter().filter(|sample| sample.row.kind.only_grows() && is_chosen(&sample.name))
        {
            self.values.insert(sample.name, sample.value);
            count += 1;
        }
        for (kept, (row, distribution)) in self.latencies.iter_mut().zip(reading.latencies) {
            if is_chosen(&row.name) {
                *kept = Some(distribution);
                count += 1;
            }
        }
        count
    }
}

impl Kind {
    pub(crate) fn only_grows(self) -> bool {
        !matches!(self, Kind::Gauge | Kind::Text)
    }
}

impl Value {
    pub fn number(&self) -> Option<f64> {
        match self {
            Value::Int(number) => Some(*number as f64),
            Value::Float(number) => Some(*number),
            Value::Text(_) => None,
        }
    }

    fn less(self, earlier: Option<&Value>) -> Value {
        match (self, earlier) {
            (Value::Int(now), Some(Value::Int(then))) => Value::Int(now.wrapping_sub(*then).max(0)),
            (Value::Float(now), Some(Value::Float(then))) => Value::Float((now - then).max(0.0)),
            (value, _) => value,
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Value::Int(number) => number.fmt(f),
            Value::Float(number) => write!(f, "{number:.6}"),
            Value::Text(text) => text.fmt(f),
        }
    }
}
