//! Numbers that plugins keep, which are read with the proxy's own metrics.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::Result;

const MOST_METRICS: usize = 1 << 16;
const LONGEST_NAME: usize = 200;
/// Cores add to different parts, so that they seldom share a cache line.
const PARTS: usize = 16;

/// A number for the whole process. It lasts through reloads.
#[derive(Clone, Default)]
pub struct Metric(Arc<[Part; PARTS]>);

#[derive(Default)]
#[repr(align(64))]
struct Part(AtomicI64);

fn all() -> MutexGuard<'static, BTreeMap<String, Metric>> {
    static ALL: Mutex<BTreeMap<String, Metric>> = Mutex::new(BTreeMap::new());
    ALL.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Metric {
    /// The metric with this name, which starts at zero if there was none. It takes a lock, so keep the result.
    pub fn named(name: &str) -> Result<Self> {
        if name.is_empty() || name.len() > LONGEST_NAME || !name.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(format!("a metric's name has 1 to {LONGEST_NAME} visible ASCII characters").into());
        } else if name.starts_with("proxy.process.") {
            return Err(format!("{name} is among the proxy's own metrics").into());
        }
        let mut all = all();
        if all.len() >= MOST_METRICS && !all.contains_key(name) {
            return Err(format!("plugins may have {MOST_METRICS} metrics").into());
        }
        Ok(all.entry(name.into()).or_default().clone())
    }

    /// The metric of this name, if a plugin has made it.
    pub fn find(name: &str) -> Option<Self> {
        all().get(name).cloned()
    }

    /// Adds `amount`, which may be negative.
    #[inline]
    pub fn add(&self, amount: i64) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static PART: usize = THREADS.fetch_add(1, Relaxed) % PARTS);
        self.0[PART.with(|part| *part)].0.fetch_add(amount, Relaxed);
    }

    /// Replaces the value.
    pub fn set(&self, value: i64) {
        let others = self.0[1..].iter().fold(0, |sum: i64, part| sum.wrapping_add(part.0.load(Relaxed)));
        self.0[0].0.store(value.wrapping_sub(others), Relaxed);
    }

    /// The value, summed over all cores.
    pub fn get(&self) -> i64 {
        self.0.iter().fold(0, |sum, part| sum.wrapping_add(part.0.load(Relaxed)))
    }
}

/// Every metric's name and value.
pub fn metrics() -> Vec<(String, i64)> {
    all().iter().map(|(name, metric)| (name.clone(), metric.get())).collect()
}
