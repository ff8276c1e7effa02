//! Tells the operator what a core's stripes have had to drop.

use std::time::{Duration, Instant};

use ringroad_cache_store::Counters;
use ringroad_ring as ring;

use crate::shard::CacheShard;

/// The least time between two warnings of one kind.
const PAUSE: Duration = Duration::from_secs(60);

type Kind = (fn(&Counters) -> u64, &'static str);

const KINDS: [Kind; 3] = [
    (|counters| counters.damaged_records, "records were damaged, and have been dropped"),
    (|counters| counters.writes_shed, "records were not stored, because a disk was behind or offline"),
    (|counters| counters.crowded_out, "records found the directory full; lower cache.min_average_object_size"),
];

/// For each kind, the count and the time of its last warning.
#[derive(Default)]
pub struct Troubles([(u64, Option<Instant>); KINDS.len()]);

impl Troubles {
    pub fn report(&mut self, shard: &CacheShard) {
        let counters: Vec<_> = shard.stripes.all_own().iter().map(|stripe| stripe.counters()).collect();
        for ((count_of, what), (reported, when)) in KINDS.iter().zip(&mut self.0) {
            let count: u64 = counters.iter().map(count_of).sum();
            if count > *reported && when.is_none_or(|when| ring::now() - when >= PAUSE) {
                tracing::warn!("{} {what}", count - *reported);
                (*reported, *when) = (count, Some(ring::now()));
            }
        }
    }
}
