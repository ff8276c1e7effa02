//! What happened between two readings. Names are given without `proxy.process.`.

use crate::metrics::{Value, bucket_micros, bucket_name};
use crate::statistics::Values;

const UUID: &str = "proxy.process.version.server.uuid";

#[derive(Default)]
pub struct Interval {
    before: Values,
    now: Values,
}

impl Interval {
    /// A first reading, or one after a restart, is compared with the process's start.
    pub fn advance(&mut self, now: Values) {
        self.before = std::mem::replace(&mut self.now, now);
        if self.before.get(UUID) != self.now.get(UUID) {
            self.before.clear();
        }
    }

    pub fn text(&self, name: &str) -> String {
        self.now.get(&format!("proxy.process.{name}")).map(Value::to_string).unwrap_or_default()
    }

    pub fn value(&self, name: &str) -> f64 {
        number(&self.now, name)
    }

    pub fn change(&self, name: &str) -> f64 {
        (self.value(name) - number(&self.before, name)).max(0.0)
    }

    /// Per second.
    pub fn rate(&self, name: &str) -> f64 {
        self.change(name) * 1e9 / self.change("ringroad.uptime")
    }

    /// Not a number if the whole has not changed.
    pub fn share(&self, part: &str, whole: &str) -> f64 {
        (self.change(part) / self.change(whole)).clamp(0.0, 1.0)
    }

    /// The cores, disks, sites or origins, those whose `figure` grew most first.
    pub fn members(&self, kind: &str, figure: &str) -> Vec<&str> {
        let (start, end) = (format!("proxy.process.ringroad.{kind}."), format!(".{figure}"));
        let mut labels: Vec<_> =
            self.now.keys().filter_map(|name| name.strip_prefix(&start)?.strip_suffix(&end)).collect();
        labels.sort_by_cached_key(|label| -(self.change(&format!("ringroad.{kind}.{label}.{figure}")) as i64));
        labels
    }

    /// Of the transactions' times, interpolated within its bucket.
    pub fn quantile_micros(&self, quantile: f64) -> f64 {
        let change = |figure: &str| self.change(&format!("ringroad.latency.transaction.{figure}"));
        let (rank, mut low, mut below) = (quantile * change("count"), 0.0, 0.0);
        for bound in bucket_micros() {
            let up_to = change(&bucket_name(bound));
            if up_to >= rank {
                return low + (bound as f64 - low) * (rank - below) / (up_to - below);
            }
            (low, below) = (bound as f64, up_to);
        }
        low
    }
}

fn number(values: &Values, name: &str) -> f64 {
    values.get(&format!("proxy.process.{name}")).and_then(Value::number).unwrap_or(0.0)
}
