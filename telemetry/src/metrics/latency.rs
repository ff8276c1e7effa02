//! Histograms of times.

use hdrhistogram::Histogram;

use super::table::{Description, Family, Kind, Source};

/// The bounds of the buckets that Prometheus gets, since each is a series that it has to keep.
pub(super) const COARSE_MICROS: [u64; 21] = [
    10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 5_000_000, 10_000_000, 30_000_000, 60_000_000,
];
const LONGEST_MICROS: u64 = 3_600_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Latency {
    Transaction,
    Fetch,
}

/// Microseconds to two significant digits, and their exact sum.
#[derive(Clone, Debug)]
pub(super) struct Distribution {
    micros: Histogram<u64>,
    sum_nanos: u64,
}

impl Latency {
    pub(super) const ALL: [Latency; 2] = [Latency::Transaction, Latency::Fetch];

    pub(super) fn rows() -> [Description; 2] {
        Latency::ALL.map(|latency| {
            let (name, family, help) = match latency {
                Latency::Transaction => ("transaction", "transaction_duration_seconds", "How long transactions took."),
                Latency::Fetch => ("fetch", "fetch_duration_seconds", "How long fetches took."),
            };
            Family(Kind::Histogram, family, "", help).row(
                &format!("ringroad.latency.{name}"),
                "",
                Source::Latency(latency),
            )
        })
    }
}

/// The upper bounds of all buckets: ten in each decade, from 10 µs to 80 s.
pub(crate) fn bucket_micros() -> impl Iterator<Item = u64> {
    (0..7).flat_map(|decade| [10, 12, 15, 20, 25, 30, 40, 50, 60, 80].map(|step| step * 10_u64.pow(decade)))
}

/// The last part of the name of a bucket's count.
pub(crate) fn bucket_name(micros: u64) -> String {
    format!("le_{micros}us")
}

impl Distribution {
    #[inline]
    pub fn record(&mut self, nanos: u64) {
        self.micros.saturating_record(nanos / 1000);
        self.sum_nanos = self.sum_nanos.wrapping_add(nanos);
    }

    pub fn record_zeros(&mut self, count: u64) {
        if count > 0 {
            self.micros.saturating_record_n(0, count);
        }
    }

    pub fn merge(&mut self, other: &Distribution) {
        // All have the same bounds, so this cannot fail.
        let _ = self.micros.add(&other.micros);
        self.sum_nanos = self.sum_nanos.wrapping_add(other.sum_nanos);
    }

    /// What has been recorded since `earlier`. All of it, if that is not a part of this.
    pub fn since(&self, earlier: &Distribution) -> Distribution {
        let mut micros = self.micros.clone();
        match micros.subtract(&earlier.micros) {
            Ok(()) => Distribution { micros, sum_nanos: self.sum_nanos.wrapping_sub(earlier.sum_nanos) },
            Err(_) => self.clone(),
        }
    }

    pub fn count(&self) -> u64 {
        self.micros.len()
    }

    pub fn sum_seconds(&self) -> f64 {
        self.sum_nanos as f64 / 1e9
    }

    /// Each bound, with the count up to it.
    pub fn buckets(&self) -> impl Iterator<Item = (u64, u64)> {
        let (mut low, mut count) = (0, 0);
        bucket_micros().map(move |bound| {
            count += self.micros.count_between(low, bound);
            low = self.micros.next_non_equivalent(bound);
            (bound, count)
        })
    }

    pub fn quantile_micros(&self, quantile: f64) -> u64 {
        self.micros.value_at_quantile(quantile)
    }
}

impl Default for Distribution {
    fn default() -> Self {
        Distribution { micros: Histogram::new_with_max(LONGEST_MICROS, 2).expect("the bounds are valid"), sum_nanos: 0 }
    }
}
