//! The counts of one core or of several, on their way to be read.

use std::collections::BTreeMap;

use super::counters::Tallies;
use super::latency::{Distribution, Latency};
use super::table::{METRICS, Metric, PREFIX, SERIES, Series};

#[derive(Clone, Debug)]
pub struct Snapshot {
    pub(super) values: Vec<i64>,
    pub(super) tallies: Box<Tallies>,
    pub(super) latencies: [Distribution; Latency::ALL.len()],
    pub(super) series: Vec<BTreeMap<Box<str>, i64>>,
    pub(super) texts: BTreeMap<String, String>,
    /// Those that are in no table, by their full names.
    pub of_plugins: Vec<(String, i64)>,
}

impl Snapshot {
    pub fn get(&self, metric: Metric) -> i64 {
        self.values[metric as usize]
    }

    /// For what is counted elsewhere, such as by a stripe.
    pub fn add(&mut self, metric: Metric, amount: u64) {
        self.values[metric as usize] = self.get(metric).wrapping_add_unsigned(amount);
    }

    pub fn add_to(&mut self, series: Series, label: &str, amount: u64) {
        let value = self.series[series as usize].entry(label.into()).or_default();
        *value = value.wrapping_add_unsigned(amount);
    }

    /// Sets one of the table's texts, named without `proxy.process.`.
    pub(crate) fn set_text(&mut self, name: &str, text: &str) {
        self.texts.insert(format!("{PREFIX}{name}"), text.into());
    }

    pub fn merge(&mut self, other: Snapshot) {
        self.values.iter_mut().zip(other.values).for_each(|(value, more)| *value = value.wrapping_add(more));
        self.tallies.merge(&other.tallies);
        self.latencies.iter_mut().zip(&other.latencies).for_each(|(latency, more)| latency.merge(more));
        for (members, more) in self.series.iter_mut().zip(other.series) {
            for (label, amount) in more {
                let value = members.entry(label).or_default();
                *value = value.wrapping_add(amount);
            }
        }
        self.texts.extend(other.texts);
        self.of_plugins.extend(other.of_plugins);
    }
}

impl Default for Snapshot {
    fn default() -> Self {
        Snapshot {
            values: vec![0; METRICS],
            tallies: Box::default(),
            latencies: Default::default(),
            series: vec![BTreeMap::new(); SERIES],
            texts: BTreeMap::new(),
            of_plugins: Vec::new(),
        }
    }
}

impl std::iter::Sum for Snapshot {
    fn sum<I: Iterator<Item = Snapshot>>(snapshots: I) -> Snapshot {
        let mut all = Snapshot::default();
        snapshots.for_each(|snapshot| all.merge(snapshot));
        all
    }
}
