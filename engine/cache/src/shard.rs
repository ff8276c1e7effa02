//! What all cores share of the cache, and what each has for itself.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use ringroad_budget::{Budget, CoreBudget};
use ringroad_cache_store::{Digest, Placement, RamTier, Stamp, Store, StripeId};
use ringroad_config::Records;
use ringroad_ring::{self as ring, Cores, Question};

use crate::handover::Handover;
use crate::hit_for_pass::HitForPass;
use crate::hot::HotIndex;
use crate::key::CacheKey;
use crate::locks::LockTable;
use crate::ram_entry::RamEntry;
use crate::rules::{Rule, Rules};
use crate::stripes::OwnStripes;

/// A fragment's key, and a margin.
const FRAGMENT_KEY_BYTES: usize = 64;
/// With no size set, the RAM tier has a byte for this many of the store.
const STORE_BYTES_PER_RAM_BYTE: u64 = 1024;
const LEAST_AUTOMATIC_RAM_BYTES: u64 = 32 << 20;
pub(crate) const RECOVERY_POLL: Duration = Duration::from_millis(5);
/// Added to the count of recovering cores while purges are caught up with, so that a lookup has one thing to check.
const CATCHING_UP: usize = 1 << (usize::BITS - 1);

/// What all cores share of the cache. Little of it changes after the start.
pub struct Cache {
    /// The spans, unless none is configured.
    pub store: Option<Store>,
    /// The most that one record may hold, on any stripe.
    pub max_record_bytes: usize,
    /// The size of the whole RAM tier.
    pub ram_bytes: u64,
    /// How far the store has been handed to another server.
    pub handover: Handover,
    /// Reaches each core's shard.
    pub cores: Cores<CacheShard>,
    pub(crate) hit_for_pass: Vec<Arc<HitForPass>>,
    pub(crate) cores_recovering: AtomicUsize,
    /// The purge rules found at the start, the newest one retired, and a stamp above them all.
    first_rules: (Vec<(Stamp, Rule)>, Stamp, Stamp),
    /// A key keeps its core when its disk goes offline.
    first_placement: Option<Arc<Placement>>,
    target_fragment_bytes: usize,
    uses_seen_filter: bool,
}

/// One core's part of the cache.
pub struct CacheShard {
    /// The core's number.
    pub index: usize,
    /// What all cores share.
    pub cache: Arc<Cache>,
    /// What the core may hold for its clients.
    pub budget: Rc<CoreBudget>,
    /// The core's metrics.
    pub telemetry: Rc<ringroad_telemetry::Core>,
    /// Those of the newest configuration.
    pub records: RefCell<Rc<Records>>,
    /// Whether the server is stopping.
    pub stopping: Cell<bool>,
    /// Each reply that is being read from the store holds a clone.
    pub reading: Rc<()>,
    pub(crate) hot: RefCell<HotIndex>,
    pub(crate) ram: RefCell<RamTier<Arc<RamEntry>>>,
    pub(crate) locks: RefCell<LockTable>,
    pub(crate) rules: RefCell<Rules>,
    /// The same as the cache has, behind a count of this core's, so that a known pass writes to nothing that is shared.
    pub(crate) cores: Arc<Cores<CacheShard>>,
    pub(crate) stripes: OwnStripes,
    pub(crate) retirement: RetirementState,
    /// The keys that replayed purges have removed since the last bookmark.
    pub(crate) forgotten: RefCell<Vec<CacheKey>>,
    /// When what is stored here may no longer be served, since a successor takes the purges.
    pub(crate) serves_until: Cell<Option<Instant>>,
}

/// How far a core has come with retiring purge rules.
#[derive(Default)]
pub(crate) struct RetirementState {
    pub sweeping: RefCell<BTreeSet<StripeId>>,
    /// The purges that wait for the room that is being made.
    pub waiting: RefCell<Vec<Question<()>>>,
    pub waited_in_vain: Cell<Option<Instant>>,
}

impl Cache {
    /// The cache of one server, on `store`. A reload changes none of the records that this reads.
    pub fn new(records: &Records, store: Option<Store>, cores: Cores<CacheShard>) -> Self {
        let stripes = || store.iter().flat_map(Store::stripes);
        let stored_bytes: u64 = stripes().map(|stripe| stripe.log_bytes).sum();
        let automatic = (stored_bytes / STORE_BYTES_PER_RAM_BYTE).max(LEAST_AUTOMATIC_RAM_BYTES.min(stored_bytes));
        let first_rules = store.as_ref().map(|store| {
            let floor = store.retired_through();
            let rules = store.rules(usize::MAX).into_iter().map(|rule| (rule.stamp, Rule::decode(&rule.bytes)));
            (rules.collect(), floor, store.stamp())
        });
        Self {
            max_record_bytes: stripes().map(|stripe| stripe.max_record_bytes).min().unwrap_or(0),
            ram_bytes: records.cache_ram_cache_size.unwrap_or(automatic),
            handover: Handover::default(),
            hit_for_pass: (0..cores.count()).map(|_| Arc::new(HitForPass::new(Instant::now()))).collect(),
            cores_recovering: cores.count().into(),
            first_rules: first_rules.unwrap_or_default(),
            first_placement: store.as_ref().map(Store::placement),
            target_fragment_bytes: records.cache_target_fragment_size,
            uses_seen_filter: records.cache_ram_cache_use_seen_filter > 0,
            cores,
            store,
        }
    }

    /// Keeps the cache from counting as recovered while it may lack purges that were made elsewhere.
    pub fn begin_catching_up(&self) {
        self.cores_recovering.fetch_or(CATCHING_UP, Ordering::AcqRel);
    }

    /// Undoes [`begin_catching_up`](Self::begin_catching_up).
    pub fn end_catching_up(&self) {
        self.cores_recovering.fetch_and(!CATCHING_UP, Ordering::AcqRel);
    }

    pub(crate) fn has_all_stripes(&self) -> bool {
        self.cores_recovering.load(Ordering::Acquire) & !CATCHING_UP == 0
    }

    /// Whether every stripe has been recovered, and objects may be served.
    #[inline]
    pub fn is_recovered(&self) -> bool {
        self.cores_recovering.load(Ordering::Acquire) == 0
    }

    /// A core's part of the RAM tier, which follows its part of the keys.
    pub fn ram_bytes_of(&self, core: usize) -> usize {
        let stripes = || self.store.iter().flat_map(Store::stripes).filter(|stripe| stripe.ram_cache);
        let all: u128 = stripes().map(|stripe| u128::from(stripe.log_bytes)).sum();
        let own = stripes().filter(|stripe| self.owner_of(stripe.id) == core);
        let own: u128 = own.map(|stripe| u128::from(stripe.log_bytes)).sum();
        (u128::from(self.ram_bytes) * own).checked_div(all).unwrap_or(0) as usize
    }

    /// The size of the fragments of a body whose head is on `stripe`. They may lie on any other.
    pub fn fragment_bytes(&self, stripe: Option<StripeId>) -> u32 {
        let wanted = self.store.as_ref().zip(stripe).map(|(store, id)| store.stripes()[id.index()].fragment_bytes);
        let largest = self.max_record_bytes.saturating_sub(FRAGMENT_KEY_BYTES) / 4096 * 4096;
        wanted.unwrap_or(self.target_fragment_bytes).min(largest).max(4096) as u32
    }

    pub(crate) fn owner_of(&self, stripe: StripeId) -> usize {
        stripe.index() % self.cores.count()
    }

    pub(crate) fn core_of(&self, key: &CacheKey) -> usize {
        let stripe = self.first_placement.as_ref().and_then(|placement| placement.head(key.host(), key.digest()));
        stripe.map_or(0, |stripe| self.owner_of(stripe))
    }
}

impl CacheShard {
    /// The shard of the core numbered `index`. It serves nothing from disk before it is [started](Self::start).
    pub fn new(
        index: usize,
        cache: Arc<Cache>,
        budget: Arc<Budget>,
        telemetry: Rc<ringroad_telemetry::Core>,
        records: Rc<Records>,
    ) -> Self {
        let (ram_bytes, (rules, floor, horizon)) = (cache.ram_bytes_of(index), &cache.first_rules);
        Self {
            index,
            budget: Rc::new(CoreBudget::new(budget, ram_bytes)),
            telemetry,
            records: records.into(),
            stopping: Cell::new(false),
            reading: Rc::new(()),
            hot: HotIndex::new().into(),
            ram: RamTier::new(ram_bytes, cache.uses_seen_filter).into(),
            locks: LockTable::new(cache.hit_for_pass[index].clone()).into(),
            rules: Rules::new(rules, *floor, *horizon).into(),
            cores: Arc::new(cache.cores.clone()),
            stripes: OwnStripes::default(),
            retirement: RetirementState::default(),
            forgotten: RefCell::default(),
            serves_until: Cell::new(None),
            cache,
        }
    }

    /// Whether a successor has had the store for so long that nothing may be served from it here.
    #[inline]
    pub fn has_lost_cache(&self) -> bool {
        self.serves_until.get().is_some_and(|until| Instant::now() >= until)
    }

    /// Whether the stripes of all cores are recovered within `timeout`. It waits only just after a start.
    pub async fn await_recovery(&self, timeout: Duration) -> bool {
        let began = ring::now();
        while !self.cache.is_recovered() && ring::now() - began < timeout {
            ring::sleep(RECOVERY_POLL).await;
        }
        self.cache.is_recovered()
    }

    /// The size of this core's part of the RAM tier, and how much of it is in use.
    pub fn ram_usage(&self) -> (usize, usize) {
        (self.ram.borrow().capacity_bytes(), self.ram.borrow().used_bytes())
    }

    /// Lends a fragment that this core has served from RAM before, for a client to keep as long as it likes.
    #[inline]
    pub fn lend_fragment(&self, digest: Digest) -> Option<Bytes> {
        self.budget.lend(self.hot.borrow().fragment(digest)?)
    }

    /// Tells every core. The result may be awaited to know that they are done.
    pub fn tell_all<J: Fn(&Self) + Clone + Send + 'static>(&self, job: J) -> impl Future<Output = ()> + use<J> {
        let tell = |core| {
            let (job, (question, answer)) = (job.clone(), ring::oneshot());
            self.tell(core, move |shard| {
                job(shard);
                question.answer(());
            });
            answer
        };
        let answers: Vec<_> = (0..self.cache.cores.count()).map(tell).collect();
        async {
            for answer in answers {
                answer.await;
            }
        }
    }

    pub(crate) fn records(&self) -> Rc<Records> {
        self.records.borrow().clone()
    }

    /// Runs `job` on `core`, and waits for its result. `None` if that core has stopped.
    pub(crate) async fn ask<T: Send + 'static>(
        self: &Rc<Self>,
        core: usize,
        job: impl AsyncFnOnce(Rc<Self>) -> T + Send + 'static,
    ) -> Option<T> {
        if core == self.index { Some(job(self.clone()).await) } else { self.cache.cores.ask(core, job).await }
    }

    /// Runs `job` on `core`: at once if that is this one, and otherwise after what was told to it before.
    pub(crate) fn tell(&self, core: usize, job: impl FnOnce(&Self) + Send + 'static) {
        if core == self.index { job(self) } else { self.cache.cores.tell(core, move |shard| job(shard)) }
    }
}
