//! One test for each behaviour that needs a clock or a misbehaving disk.

mod absences;
mod crashes;
mod disks;
mod laps;
mod rules;
mod sweeps;
mod writes;

use std::ops::Range;
use std::time::Duration;

use super::executor::sleep;
use super::machine::{Machine, Regions, Running, head, noise};
use super::model::DURABLE_AFTER;
use crate::{Rule, RuleError, Stamp, StripeId, WriteOptions};

const KIB: usize = 1024;
const FOREVER: Duration = Duration::from_secs(3600);
/// Keys from here on only take up room.
const FILLER: usize = 1_000_000;

impl Running {
    async fn put(&self, number: usize, bytes: usize) {
        self.put_pinned(number, bytes, 0).await;
    }

    async fn put_pinned(&self, number: usize, bytes: usize, pinned_until_unix_seconds: u64) {
        let (key, options) = (head(number), WriteOptions { stamp: self.store.stamp(), pinned_until_unix_seconds });
        assert!(self.stripe(&key).room(bytes, FOREVER).await);
        self.note_change(&key);
        self.stripe(&key).write(&key, &[noise(number as u64, bytes)], options).unwrap();
    }

    async fn put_all(&self, numbers: Range<usize>, bytes: usize) {
        for number in numbers {
            self.put(number, bytes).await;
        }
        sleep(DURABLE_AFTER).await;
    }

    /// The size of the key's payload, which is checked.
    async fn get(&self, number: usize) -> Option<usize> {
        let payload = self.stripe(&head(number)).read(&head(number)).await?.payload;
        assert!(payload == noise(number as u64, payload.len()), "key {number} has the wrong bytes");
        Some(payload.len())
    }

    async fn count(&self, numbers: Range<usize>) -> usize {
        let mut hits = 0;
        for number in numbers {
            hits += usize::from(self.get(number).await.is_some());
        }
        hits
    }

    async fn remove(&self, number: usize) -> bool {
        self.note_change(&head(number));
        self.stripe(&head(number)).remove(&head(number)).await.unwrap()
    }

    /// Adds a rule of this size, unlike any other.
    async fn add_rule(&self, bytes: usize) -> Result<Rule, RuleError> {
        let stamp = self.store.stamp();
        let rule = Rule { stamp, bytes: [&[0], &stamp.0.to_le_bytes()[..], noise(0, bytes - 9)].concat().into() };
        self.store.add_rule(rule.clone())?;
        self.store.settle().await?;
        Ok(rule)
    }

    /// Retires what may retire, and gives the rules that are left.
    fn live_rules(&self) -> Vec<Rule> {
        while self.store.retire_rules(Stamp(u64::MAX)) {}
        self.store.rules(usize::MAX)
    }

    /// Writes this share of all logs, in records that nobody reads.
    async fn fill(&self, laps: f64) {
        let log_bytes: u64 = self.store.stripes().iter().map(|stripe| stripe.log_bytes).sum();
        let first = FILLER + self.total(|counters| counters.records_written) as usize;
        self.put_all(first..first + (log_bytes as f64 * laps) as usize / (16 * KIB), 16 * KIB - 100).await;
    }

    fn regions(&self) -> Regions {
        Regions::of(&self.store, StripeId(0))
    }
}
