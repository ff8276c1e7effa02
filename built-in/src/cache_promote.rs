//! `cache_promote.so`: keeps an object out of the cache until it has proved popular, or lucky.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use hashlink::LruCache;

use super::options::{each_option, leading_number};
use super::syntax::warn_of_argument;
use ringroad_plugins::{Flow, Hook, Hooks, Lookup, Metric, Plugin, Result, Setup, Transaction};

const OPTIONS: [&str; 9] = [
    "--policy =",
    "--sample =",
    "--buckets =",
    "--hits =",
    "--bytes =",
    "--label =",
    "--stats-enable-with-id =",
    "--internal-enabled",
    "--disable-on-redirect",
];
const FEWEST_BUCKETS: usize = 10;
const MOST_BUCKETS: usize = 100_000_000;

pub struct CachePromote {
    /// The share of misses that are considered at all. As in Traffic Server, 0 stands for all of them.
    sample: f64,
    /// Without it, each of those is promoted.
    candidates: Option<Arc<Candidates>>,
    judges_internal: bool,
    metrics: BTreeMap<&'static str, Metric>,
}

/// The objects that were last missed, by a hash of their keys.
struct Candidates {
    threshold: Threshold,
    hasher: RandomState,
    tallies: Mutex<LruCache<u64, Tally>>,
}

#[derive(Clone, Copy, PartialEq)]
struct Threshold {
    buckets: usize,
    hits: u32,
    /// Zero if bytes do not count.
    bytes: u64,
}

struct Tally {
    hits: u32,
    bytes: u64,
}

impl CachePromote {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let mut plugin = Self { sample: 1.0, candidates: None, judges_internal: false, metrics: BTreeMap::new() };
        let (mut policy, mut label, mut id, mut threshold) =
            ("", "", None, Threshold { buckets: 1000, hits: 10, bytes: 0 });
        each_option(setup, &OPTIONS, |setup, name, value| {
            match name {
                "--policy" => {
                    let is_named = |own: &&str| value.to_ascii_lowercase().starts_with(own);
                    policy = ["lru", "chance"].into_iter().find(is_named).unwrap_or_default();
                }
                "--sample" => {
                    let percent = leading_number(value.trim_end_matches('%'), 0.0..=f64::MAX, |why| setup.warn(why))?;
                    plugin.sample = percent / 100.0;
                }
                // A request is judged once, however many redirects are followed for it.
                "--disable-on-redirect" => {}
                "--stats-enable-with-id" => id = Some(value),
                "--internal-enabled" => plugin.judges_internal = true,
                "--buckets" | "--hits" | "--bytes" | "--label" if policy == "chance" => {
                    return Err("it is for --policy=lru".into());
                }
                "--buckets" => {
                    threshold.buckets = leading_number(value, 0..=usize::MAX, |why| setup.warn(why))?
                        .clamp(FEWEST_BUCKETS, MOST_BUCKETS)
                }
                "--hits" => threshold.hits = leading_number(value, 0..=u32::MAX, |why| setup.warn(why))?,
                "--bytes" => threshold.bytes = leading_number(value, 0..=u64::MAX, |why| setup.warn(why))?,
                "--label" => label = value,
                _ => warn_of_argument(setup, value),
            }
            Ok(())
        })?;
        let mut metrics = vec!["total_requests", "cache_hits", "promoted"];
        match policy {
            "chance" => {}
            "lru" => {
                plugin.candidates = Some(Candidates::labelled(label, threshold));
                metrics.extend(["lru_size", "lru_hit", "lru_miss", "lru_vacated"]);
            }
            _ => return Err("expected --policy=lru or --policy=chance".into()),
        }
        for (id, name) in id.into_iter().flat_map(|id| metrics.iter().map(move |name| (id, name))) {
            plugin.metrics.insert(name, Metric::named(&format!("plugin.cache_promote.{id}.{name}"))?);
        }
        Ok(plugin)
    }

    fn count(&self, name: &str) {
        self.metrics.get(name).inspect(|metric| metric.add(1));
    }

    fn promotes(&self, transaction: &Transaction) -> bool {
        if self.sample > 0.0 && fastrand::f64() >= self.sample {
            return false;
        }
        let Some(candidates) = &self.candidates else { return true };
        let (key, threshold, request) = (candidates.key_of(transaction), candidates.threshold, transaction.request());
        let mut tallies = candidates.tallies();
        let has_earned = match tallies.get_mut(&key) {
            Some(tally) => {
                self.count("lru_hit");
                let counts = request.method() == "GET" && !request.fields.has("Range");
                tally.hits = tally.hits.saturating_add(counts.into());
                counts && (tally.hits >= threshold.hits || threshold.bytes > 0 && tally.bytes > threshold.bytes)
            }
            None => {
                self.count("lru_miss");
                if tallies.len() == threshold.buckets {
                    self.count("lru_vacated");
                }
                tallies.insert(key, Tally { hits: 1, bytes: 0 });
                false
            }
        };
        if has_earned {
            tallies.remove(&key);
        }
        self.metrics.get("lru_size").inspect(|metric| metric.set(tallies.len() as i64));
        has_earned
    }
}

impl Candidates {
    /// Plugins with the same label and the same threshold have the same candidates.
    fn labelled(label: &str, threshold: Threshold) -> Arc<Self> {
        static LABELLED: Mutex<Vec<(String, Weak<Candidates>)>> = Mutex::new(Vec::new());
        let mut all = LABELLED.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|(_, candidates)| candidates.strong_count() > 0);
        let mut namesakes = all.iter().filter(|(name, _)| name == label).filter_map(|(_, it)| it.upgrade());
        namesakes.find(|candidates| candidates.threshold == threshold).unwrap_or_else(|| {
            let made = Arc::new(Self {
                threshold,
                hasher: RandomState::new(),
                tallies: Mutex::new(LruCache::new(threshold.buckets)),
            });
            all.extend((!label.is_empty()).then(|| (label.into(), Arc::downgrade(&made))));
            made
        })
    }

    fn key_of(&self, transaction: &Transaction) -> u64 {
        self.hasher.hash_one(transaction.cache_key())
    }

    fn tallies(&self) -> MutexGuard<'_, LruCache<u64, Tally>> {
        self.tallies.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn add_bytes(&self, transaction: &Transaction) -> Option<()> {
        let response = transaction.server_response().filter(|response| matches!(response.status(), 200 | 206))?;
        let len: u64 = str::from_utf8(&response.fields.get("Content-Length")?).ok()?.parse().ok()?;
        self.tallies().peek_mut(&self.key_of(transaction)).map(|tally| tally.bytes = tally.bytes.saturating_add(len))
    }
}

impl Plugin for CachePromote {
    fn hooks(&self) -> Hooks {
        Hook::CacheLookupComplete | Hook::ReadResponse
    }

    async fn handle(&self, hook: Hook, transaction: &Transaction) -> Result<Flow> {
        if hook == Hook::ReadResponse {
            self.candidates.as_ref().filter(|it| it.threshold.bytes > 0).and_then(|it| it.add_bytes(transaction));
            return Ok(Flow::Continue);
        }
        self.count("total_requests");
        match transaction.lookup() {
            Some(Lookup::Fresh | Lookup::Stale) => self.count("cache_hits"),
            _ if !self.judges_internal && transaction.is_internal() => {}
            _ if self.promotes(transaction) => self.count("promoted"),
            _ => transaction.set_no_store(true),
        }
        Ok(Flow::Continue)
    }
}
