//! A host with simulated disks, on which the real store can be started again and again.

use std::ops::Range;
use std::rc::Rc;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use fastrand::Rng;
use futures_util::future::join_all;

use super::disk::Disk;
use super::executor::{self, Simulated};
use crate::open::{Parts, WitnessFile, assemble};
use crate::span::carve::shared_quotas;
use crate::span::probe::{Content, probe};
use crate::span::{Candidate, Medium};
use crate::stripe::Geometry;
use crate::{Claim, Counters, Key, Plan, SpanPlan, Stamp, Store, Stripe, StripeId, VolumeSize};

/// The front of a span and its purge rules.
const OVERHEAD_BYTES: u64 = 2 << 20;
const STRIPE_BYTES: u64 = 4 << 20;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut bytes = vec![0; 2 << 20];
    Rng::with_seed(0).fill(&mut bytes);
    bytes
});

/// Given the key and stamp of a head that is about to be copied.
type Keep = dyn Fn(&Store, &[u8], Stamp) -> Option<Stamp>;

#[derive(Clone)]
pub struct Machine {
    pub disks: Vec<Arc<Disk>>,
    /// The disks that are plugged in, in the order of the plan.
    pub present: Vec<usize>,
    /// Whether the plan lists the others too, rather than those that are present in their place.
    pub are_others_missed: bool,
    /// Whether disk 0 is all of volume 1, and so on.
    pub has_volume_per_disk: bool,
    pub witness: Option<Arc<Disk>>,
    /// Its spans are those of `present`.
    pub plan: Plan,
    pub keep: Rc<Keep>,
    pub seed: u64,
}

/// A store with all its stripes started.
#[derive(Clone)]
pub struct Running {
    pub store: Store,
    pub stripes: Vec<Stripe>,
}

/// The parts of a stripe on its disk.
pub struct Regions {
    pub journal: [Range<u64>; 2],
    pub checkpoint: [Range<u64>; 2],
    pub log: Range<u64>,
}

impl Machine {
    /// Each disk has room for this many of the smallest stripes, which is one or two.
    pub fn new(disks: usize, stripes: u64, sector_bytes: usize, seed: u64) -> Self {
        executor::reset();
        let disk = |index| {
            Arc::new(Disk::new(OVERHEAD_BYTES + stripes * STRIPE_BYTES, sector_bytes, seed ^ (index as u64) << 40))
        };
        Self {
            disks: (0..disks).map(disk).collect(),
            present: (0..disks).collect(),
            are_others_missed: true,
            has_volume_per_disk: false,
            witness: Some(Arc::new(Disk::new(OVERHEAD_BYTES, 512, !seed))),
            plan: Plan::default(),
            keep: Rc::new(|_, _, stamp| Some(stamp)),
            seed,
        }
    }

    /// One disk with one stripe.
    pub fn small() -> Self {
        Self::new(1, 1, 512, 1)
    }

    pub async fn open(&self) -> Store {
        let medium = |disk: &Arc<Disk>| Medium { blocking: disk.clone(), ring: disk.clone() };
        let mut candidates = Vec::new();
        for &index in &self.present {
            let disk = &self.disks[index];
            let size_bytes = disk.platter().size_bytes();
            let sector_bytes = disk.platter().sector_bytes as u32;
            let content = probe(&**disk, size_bytes, |_| None).await.unwrap();
            // A power cut in the very first write leaves garbage, which an operator would force.
            let content = if matches!(content, Content::Foreign(_)) { Content::Blank } else { content };
            let mut plan = SpanPlan::new(format!("disk{index}"), None);
            let claim = Claim { volume: index as u8 + 1, size: VolumeSize::Rest };
            plan.claims.extend(self.has_volume_per_disk.then_some(claim));
            let path = plan.path.clone();
            candidates.push(Candidate {
                plan,
                path,
                medium: medium(disk),
                size_bytes,
                sector_bytes,
                rotational: false,
                content,
            });
        }
        let witness = |disk| WitnessFile { path: "witness".into(), medium: medium(disk), rule_pages: 128 };
        let parts = Parts {
            quotas: shared_quotas(&self.plan, candidates.iter().map(|span| span.size_bytes).sum(), false).unwrap(),
            candidates,
            is_span_missing: self.are_others_missed && self.present.len() < self.disks.len(),
            witnesses: self.witness.iter().map(witness).collect(),
            warnings: Vec::new(),
            runtime: Arc::new(Simulated),
            random: Rng::with_seed(self.seed ^ (executor::now().as_nanos() as u64).rotate_left(20)),
        };
        assemble(&self.plan, parts).await.unwrap()
    }

    pub async fn start_stripes(&self, store: Store) -> Running {
        let start = |id| {
            let (keep, owner) = (self.keep.clone(), store.clone());
            store.start_stripe(id, move |key, _, stamp| keep(&owner, key, stamp))
        };
        let stripes = join_all(store.stripes().iter().map(|stripe| start(stripe.id))).await;
        Running { store, stripes }
    }

    /// Starts the store and runs `story` on it. The process is killed when the story ends.
    pub fn run<T: 'static>(&self, story: impl AsyncFnOnce(Running) -> T + 'static) -> T {
        let machine = self.clone();
        let outcome = executor::run(async move { story(machine.start_stripes(machine.open().await).await).await });
        self.kill();
        outcome
    }

    pub fn kill(&self) {
        executor::end_tasks();
        self.disks.iter().chain(&self.witness).for_each(|disk| disk.platter().outlive_process());
    }

    pub fn cut_power(&self) {
        executor::end_tasks();
        self.disks.iter().chain(&self.witness).for_each(|disk| disk.platter().lose_power());
    }
}

impl Running {
    /// The stripe that has `key` now.
    pub fn home(&self, key: &Key) -> Option<StripeId> {
        self.store.placement().head(b"example.test", key.digest())
    }

    pub fn stripe(&self, key: &Key) -> &Stripe {
        &self.stripes[self.home(key).unwrap().index()]
    }

    /// What the store's user does before it replaces or removes a head. Says whether a disk that is away may hold it.
    pub fn note_change(&self, key: &Key) -> bool {
        let may_be_away = self.store.placement().may_be_away(b"example.test", key.digest());
        if may_be_away {
            self.store.add_tombstone(key.digest());
        }
        may_be_away
    }

    pub async fn close(&self) {
        join_all(self.stripes.iter().map(Stripe::close)).await;
    }

    pub fn total(&self, counter: impl Fn(Counters) -> u64) -> u64 {
        self.stripes.iter().map(|stripe| counter(stripe.counters())).sum()
    }
}

impl Regions {
    pub fn of(store: &Store, stripe: StripeId) -> Self {
        let geometry: Geometry = store.0.slots[stripe.index()].geometry;
        let (piece, log) = (|copy| geometry.piece_offset(copy, 0), geometry.log_offset(0));
        let mirror = |mirror| geometry.journal_offset(mirror, 0);
        Self {
            journal: [mirror(0)..mirror(1), mirror(1)..piece(0)],
            checkpoint: [piece(0)..piece(1), piece(1)..log],
            log: log..log + geometry.log_bytes,
        }
    }
}

/// Which of a machine's disks a stripe is on.
pub fn disk_of(store: &Store, stripe: StripeId) -> usize {
    let path = &store.0.spans[store.stripes()[stripe.index()].span.index()].path;
    path.to_str().unwrap().strip_prefix("disk").unwrap().parse().unwrap()
}

pub fn head(number: usize) -> Key {
    Key::head(Bytes::from(format!("http://example.test/{number}")))
}

/// Bytes that differ for each `variant`, up to a mebibyte of them.
pub fn noise(variant: u64, len: usize) -> &'static [u8] {
    &NOISE[(variant.wrapping_mul(7919) % (1 << 20)) as usize..][..len]
}
