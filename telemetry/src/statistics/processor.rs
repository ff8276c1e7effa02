//! Computes the formulas. It does no I/O, and the time is an argument.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Instant;

use ringroad_config::statistics::{Formula, Operand, Operation, Statistics};

use super::{Cluster, Values};
use crate::metrics::{Value, describe};

/// The result of a computation that failed.
pub const FAILED: i64 = -9999;

#[derive(Default)]
pub struct Processor {
    entries: Vec<Entry>,
    results: Results,
    /// The results whose scope is the cluster.
    cluster_names: HashSet<String>,
}

/// `None` is a failure.
type Results = BTreeMap<String, Option<f64>>;

struct Entry {
    formula: Formula,
    /// When a formula with an interval was last computed, and when it is due again.
    times: Option<(Instant, Instant)>,
    /// What its `#` operands read then, by name and by node. This node's identifier is empty.
    marks: HashMap<(String, String), f64>,
}

/// What one computation reads.
struct Inputs<'a> {
    own: &'a Values,
    cluster: &'a Cluster,
    results: &'a Results,
    cluster_names: &'a HashSet<String>,
}

impl Processor {
    /// A formula that has not changed keeps its result and its interval in progress.
    pub fn configure(&mut self, statistics: &Statistics) {
        let (mut before, earlier) = (std::mem::take(&mut self.entries), std::mem::take(&mut self.results));
        self.cluster_names =
            statistics.formulas.iter().filter_map(|formula| Some(formula.cluster.clone()?.0)).collect();
        for formula in statistics.formulas.iter() {
            let is_same = |entry: &Entry| Formula { place: formula.place.clone(), ..entry.formula.clone() } == *formula;
            let kept = before.iter().position(|entry| entry.formula.node == formula.node && is_same(entry));
            for name in formula.destinations().filter(|name| describe(name).is_none()) {
                self.results.insert(name.into(), kept.and(earlier.get(name).copied()).unwrap_or(Some(0.0)));
            }
            let fresh = || Entry { formula: formula.clone(), times: None, marks: HashMap::new() };
            self.entries.push(kept.map_or_else(fresh, |at| before.swap_remove(at)));
        }
    }

    /// When [`advance`](Self::advance) next has something to do that [`refresh`](Self::refresh) would not.
    pub fn next_due(&self, now: Instant) -> Option<Instant> {
        let timed = self.entries.iter().filter(|entry| entry.formula.interval.is_some());
        timed.map(|entry| entry.times.map_or(now, |(_, due)| due)).min()
    }

    /// Computes all formulas, except those whose interval has not passed.
    pub fn advance(&mut self, now: Instant, own: &Values, cluster: &Cluster) {
        self.compute(Some(now), own, cluster);
    }

    /// Computes the formulas that have no interval.
    pub fn refresh(&mut self, own: &Values, cluster: &Cluster) {
        self.compute(None, own, cluster);
    }

    pub fn results(&self) -> Vec<(String, Value)> {
        let value = |result: Option<f64>| match result {
            None => Value::Int(FAILED),
            Some(number) if number.fract() == 0.0 && number.abs() < 1e18 => Value::Int(number as i64),
            Some(number) => Value::Float(number),
        };
        self.results.iter().map(|(name, result)| (name.clone(), value(*result))).collect()
    }

    fn compute(&mut self, now: Option<Instant>, own: &Values, cluster: &Cluster) {
        for entry in &mut self.entries {
            let inputs = Inputs { own, cluster, results: &self.results, cluster_names: &self.cluster_names };
            let due_now = now.filter(|now| entry.times.is_none_or(|(_, due)| *now >= due));
            let is_due = entry.formula.interval.is_none() || due_now.is_some();
            let elapsed = entry.times.zip(due_now).map_or(0.0, |((last, _), now)| (now - last).as_secs_f64() * 1e3);
            let Formula { node, cluster: whole, interval, .. } = &entry.formula;
            let of_node = node.as_ref().filter(|_| is_due).map(|name| (name, entry.value(&inputs, false, elapsed)));
            let of_cluster = whole.as_ref().and_then(|(name, operation)| match (operation, node) {
                (Operation::Sum, Some(part)) => {
                    let own = of_node.map_or_else(|| inputs.own(part), |(_, value)| value);
                    Some((name, own.map(|own| own + inputs.of_peers(part).map(|(_, value)| value).sum::<f64>())))
                }
                _ => is_due.then(|| (name, entry.value(&inputs, true, elapsed))),
            });
            if let Some((now, interval)) = due_now.zip(*interval) {
                // Keeping to the beat makes the intervals right on average. After a long stall the beat starts anew.
                let on_beat = entry.times.map(|(_, due)| due + interval).filter(|due| *due > now + interval / 2);
                entry.times = Some((now, on_beat.unwrap_or(now + interval)));
                entry.marks = inputs.marks(&entry.formula);
            }
            for (name, value) in of_node.into_iter().chain(of_cluster) {
                self.results.entry(name.clone()).and_modify(|result| *result = value.filter(|sum| sum.is_finite()));
            }
        }
    }
}

impl Entry {
    fn value(&self, inputs: &Inputs, adds_peers: bool, elapsed_millis: f64) -> Option<f64> {
        let Formula { expression, minimum, maximum, default, .. } = &self.formula;
        let value = expression.compute(|operand| {
            let Some(name) = operand.name() else { return Some(elapsed_millis) };
            let peers = inputs.of_peers(name).filter(|_| adds_peers && !inputs.is_of_cluster(name));
            let nodes = peers.chain([("", inputs.own(name)?)]);
            Some(match operand {
                Operand::Change(_) => nodes.map(|(node, value)| self.change(name, node, value)).sum(),
                _ => nodes.map(|(_, value)| value).sum(),
            })
        })?;
        let bound = minimum.filter(|minimum| value < *minimum).or(maximum.filter(|maximum| value > *maximum));
        Some(bound.map_or(value, |bound| default.unwrap_or(bound)))
    }

    /// A node that has just appeared has no mark, and neither has one that restarted, since its identifier is new.
    /// A counter that has fallen was set to zero.
    fn change(&self, name: &str, node: &str, value: f64) -> f64 {
        let change = self.marks.get(&(name.into(), node.into())).map_or(0.0, |mark| value - mark);
        if change < 0.0 && describe(name).is_some_and(|row| row.kind.only_grows()) { 0.0 } else { change }
    }
}

impl Inputs<'_> {
    fn own(&self, name: &str) -> Option<f64> {
        self.results.get(name).copied().unwrap_or_else(|| self.own.get(name)?.number())
    }

    /// A peer that lacks the value, or failed to compute it, is left out.
    fn of_peers(&self, name: &str) -> impl Iterator<Item = (&str, f64)> {
        let values = self.cluster.peers.iter();
        let values = values.filter_map(move |(node, values)| Some((node.as_str(), values.get(name)?.number()?)));
        values.filter(|(_, value)| *value != FAILED as f64)
    }

    /// Whether it covers all nodes already.
    fn is_of_cluster(&self, name: &str) -> bool {
        self.cluster_names.contains(name)
            || ["proxy.cluster.", "proxy.process.cluster."].iter().any(|start| name.starts_with(start))
    }

    fn marks(&self, formula: &Formula) -> HashMap<(String, String), f64> {
        let mut marks = HashMap::new();
        for operand in formula.expression.operands() {
            if let Operand::Change(name) = operand {
                let nodes = self.of_peers(name).chain(self.own(name).map(|value| ("", value)));
                marks.extend(nodes.map(|(node, value)| ((name.clone(), node.into()), value)));
            }
        }
        marks
    }
}
