//! Which parents are up, as all cores see it. While they are, nothing here is written to.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use ringroad_budget::{Count, Counted};
use ringroad_config::{Parent, Parents, Records, Standing};
use ringroad_ring as ring;
use ringroad_telemetry::{Metric, Metrics};

/// The state of all parents of one configuration.
pub struct ParentHealth {
    /// One for each of the configuration's parents, in their order.
    pub hosts: Vec<Arc<HostHealth>>,
    pub(crate) groups: Vec<GroupState>,
}

/// The state of one parent.
#[derive(Default)]
pub struct HostHealth {
    failures: AtomicU32,
    failed_unix_millis: AtomicU64,
    probes: Count,
    /// Until when the operator has it down.
    down_until_unix_millis: AtomicU64,
}

pub struct GroupState {
    pub turn: AtomicU64,
    /// The parent that last served the group.
    pub latched: AtomicUsize,
}

/// The right to try a parent. For one that is down, it counts as one of the few requests that may find out if it is back.
pub struct Attempt {
    _probe: Option<Counted>,
}

impl ParentHealth {
    /// A parent that was one `before` is as healthy as it was.
    pub(crate) fn new(parents: &Parents, before: Option<(&Parents, &Self)>) -> Self {
        let known: HashMap<_, _> =
            before.iter().flat_map(|(old, health)| old.hosts().iter().zip(&health.hosts)).collect();
        let group = |_| GroupState { turn: AtomicU64::new(0), latched: AtomicUsize::new(usize::MAX) };
        Self {
            hosts: parents.hosts().iter().map(|it| known.get(it).copied().cloned().unwrap_or_default()).collect(),
            groups: parents.groups().iter().map(group).collect(),
        }
    }
}

impl HostHealth {
    pub(crate) fn admit(&self, records: &Records) -> Option<Attempt> {
        if ring::unix_millis() < self.down_until_unix_millis.load(Relaxed) {
            return None;
        }
        if !self.is_down(records) {
            return Some(Attempt { _probe: None });
        }
        let limit = Some(records.http_parent_proxy_max_trans_retries as usize);
        Some(Attempt { _probe: Some(self.has_rested(records).then(|| self.probes.add_below(limit))??) })
    }

    /// One that may be tried again counts as up.
    pub(crate) fn standing(&self, records: &Records) -> Standing {
        if ring::unix_millis() < self.down_until_unix_millis.load(Relaxed) {
            Standing::TakenDown
        } else if self.is_down(records) && !self.has_rested(records) {
            Standing::Failed
        } else {
            Standing::Up
        }
    }

    pub(crate) fn note_failure(&self, metrics: &Metrics, parent: &Parent, records: &Records) {
        if records.http_parent_proxy_disable_parent_markdowns {
            return;
        }
        // Failures that are far apart do not add up.
        if !self.is_down(records) && self.has_rested(records) {
            self.failures.store(0, Relaxed);
        }
        self.failed_unix_millis.store(ring::steady_unix_millis(), Relaxed);
        let before = self.failures.fetch_update(Relaxed, Relaxed, |count| count.checked_add(1));
        if before == Ok(threshold(records) - 1) {
            metrics.increment(Metric::ParentsMarkedDown);
            tracing::warn!("the parent {}:{} is marked down", parent.host, parent.port);
        }
    }

    pub(crate) fn note_success(&self, parent: &Parent, records: &Records) {
        if self.failures.load(Relaxed) > 0 && self.failures.swap(0, Relaxed) >= threshold(records) {
            tracing::info!("the parent {}:{} is up again", parent.host, parent.port);
        }
    }

    /// Takes the parent out of use until this time, as the operator asks.
    pub fn mark_down_until(&self, unix_millis: u64) {
        self.down_until_unix_millis.store(unix_millis, Relaxed);
    }

    /// Whether its own failures have marked it down.
    pub fn is_down(&self, records: &Records) -> bool {
        self.failures.load(Relaxed) >= threshold(records)
    }

    fn has_rested(&self, records: &Records) -> bool {
        let since_millis = ring::steady_unix_millis().abs_diff(self.failed_unix_millis.load(Relaxed));
        u128::from(since_millis) >= records.http_parent_proxy_retry_time.as_millis()
    }
}

fn threshold(records: &Records) -> u32 {
    records.http_parent_proxy_fail_threshold.max(1)
}
