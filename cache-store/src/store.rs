//! The store as all threads see it: spans, stripes, placement, stamps and purge rules.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::device::{Device, Runtime};
use crate::error::{OpenError, RuleError};
use crate::held::Held;
use crate::key::Stamp;
use crate::layout::{Hosting, Placement, Target, Volumes};
use crate::plan::{Plan, Settings, SpanPlan};
use crate::rules::{Rule, Rules};
use crate::settle::Clerk;
use crate::span::header::Header;
use crate::stripe::{Geometry, Stripe};

#[derive(Clone)]
pub struct Store(pub(crate) Arc<Shared>);

/// An index into [`Store::stripes`]. It holds for one run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct StripeId(pub u32);

/// An index into [`Store::spans`]. It holds for one run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SpanId(pub u32);

impl StripeId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl SpanId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Debug)]
pub struct StripeInfo {
    pub id: StripeId,
    pub span: SpanId,
    pub volume: u8,
    /// Whether the volume wants its objects in the RAM tier.
    pub ram_cache: bool,
    /// The space for records.
    pub log_bytes: u64,
    pub directory_bytes: u64,
    /// The records that the directory is sized for.
    pub directory_entries: u64,
    /// The most that key and payload may have together.
    pub max_record_bytes: usize,
    /// The size to cut bodies into: its volume's fragment size, or less if the stripe is too small for that.
    pub fragment_bytes: usize,
}

#[derive(Clone, Debug)]
pub struct SpanInfo {
    pub id: SpanId,
    /// The device or file, where the plan may have named its folder.
    pub path: PathBuf,
    pub uuid: u128,
    pub size_bytes: u64,
    pub sector_bytes: u32,
    pub online: bool,
    /// Failed reads, writes and syncs in this run.
    pub errors: u64,
}

impl Store {
    /// Checks every span, then takes them. Blocks, and needs no ring.
    pub fn open(plan: &Plan) -> Result<Self, Vec<OpenError>> {
        Self::take_over(plan, &Held::default()).map(|(store, _)| store)
    }

    /// The same for spans that may be `held` by a store that has been [released](Self::release). Also gives what the
    /// next store would need.
    pub fn take_over(plan: &Plan, held: &Held) -> Result<(Self, Held), Vec<OpenError>> {
        crate::open::open(plan, held)
    }

    /// Makes the checks of [`open`](Self::open) without creating, writing or holding anything. Returns warnings.
    pub fn inspect(plan: &Plan) -> Result<Vec<String>, Vec<OpenError>> {
        Self::inspect_held(plan, &Held::default())
    }

    /// The same for [`take_over`](Self::take_over).
    pub fn inspect_held(plan: &Plan, held: &Held) -> Result<Vec<String>, Vec<OpenError>> {
        crate::open::inspect(plan, held)
    }

    /// Whether a span that was left out at the start would be taken now. Blocks for as long as the span does.
    pub fn is_available(span: &SpanPlan, held: &Held) -> bool {
        crate::open::is_available(span, held)
    }

    /// Ends all writing, once every stripe has been [released](Stripe::release). What is not settled then, fails.
    pub async fn release(&self) {
        self.0.release().await;
    }

    /// What the operator should hear about the start: disks left out, and objects lost.
    pub fn warnings(&self) -> &[String] {
        &self.0.warnings
    }

    pub fn spans(&self) -> Vec<SpanInfo> {
        (0..self.0.spans.len() as u32).map(|id| self.span(SpanId(id))).collect()
    }

    /// # Panics
    /// If the span does not exist.
    pub fn span(&self, id: SpanId) -> SpanInfo {
        let span = &self.0.spans[id.index()];
        SpanInfo {
            id,
            path: span.path.clone(),
            uuid: span.header.uuid,
            size_bytes: span.header.size_bytes,
            sector_bytes: span.sector_bytes(),
            online: span.is_online(),
            errors: span.errors.load(Relaxed),
        }
    }

    pub fn stripes(&self) -> &[StripeInfo] {
        &self.0.stripes
    }

    /// The memory that all directories take.
    pub fn directory_bytes(&self) -> u64 {
        self.stripes().iter().map(|stripe| stripe.directory_bytes).sum()
    }

    /// The most memory that records may take while they wait for their disks.
    pub fn backlog_limit_bytes(&self) -> u64 {
        self.stripes().iter().map(|stripe| self.0.backlog_limit_bytes(stripe.id) as u64).sum()
    }

    /// Takes a lock: keep the result until [`placement_version`](Self::placement_version) changes.
    pub fn placement(&self) -> Arc<Placement> {
        self.0.placement()
    }

    /// Changes when a disk goes offline. Read it before [`placement`](Self::placement).
    #[inline]
    pub fn placement_version(&self) -> u64 {
        self.0.epoch.load(Acquire).into()
    }

    /// Recovers a stripe and makes the calling core its owner. A stripe that cannot be read takes its span offline,
    /// and then misses and sheds.
    ///
    /// When a head is about to be copied ahead of the write cursor, `keep(key, payload, stamp)` gives the stamp for
    /// the copy, or `None` to drop it.
    ///
    /// # Panics
    /// If the stripe does not exist or was started before.
    pub async fn start_stripe(
        &self,
        id: StripeId,
        keep: impl Fn(&[u8], &[u8], Stamp) -> Option<Stamp> + 'static,
    ) -> Stripe {
        assert!(!self.0.seats[id.index()].taken.swap(true, Relaxed), "stripe {} has an owner", id.0);
        Stripe::start(self.0.clone(), id, Box::new(keep)).await
    }

    /// Moves a span's keys to the other spans for the rest of this run. Any thread may call it. The other
    /// spans learn of it with their next commit, or with [`settle`](Self::settle).
    pub fn take_offline(&self, span: SpanId) {
        self.0.take_offline(span, "it could not be relied on");
    }

    /// The same, on the operator's word.
    pub fn withdraw(&self, span: SpanId) {
        self.0.take_offline(span, "the operator asked for that");
    }

    /// Resolves once the disks that are offline can no longer bring back what they hold. Call it before
    /// acknowledging a purge that found no stripe, or whose removal failed.
    pub async fn settle(&self) -> io::Result<()> {
        self.0.settle().await
    }

    /// Changes [`Settings::permit_pinning`].
    pub fn permit_pinning(&self, permit: bool) {
        self.0.permit_pinning.store(permit, Relaxed);
    }

    /// Changes [`Settings::max_disk_errors`].
    pub fn set_max_disk_errors(&self, count: u32) {
        self.0.max_disk_errors.store(count, Relaxed);
    }

    /// Replaces [`Settings::force_sector_bytes`](crate::Settings::force_sector_bytes). Sizes that a plan may not have
    /// are ignored.
    pub fn force_sector_bytes(&self, bytes: Option<u32>) {
        if matches!(bytes, None | Some(512 | 1024 | 2048 | 4096)) {
            self.0.spans.iter().for_each(|span| span.forced_sector_bytes.store(bytes.unwrap_or(0), Relaxed));
        }
    }

    /// A stamp above every earlier one, of any thread and any run. No clock is involved.
    pub fn stamp(&self) -> Stamp {
        Stamp(self.0.next_stamp.fetch_add(1, Relaxed))
    }

    /// Resolves when the rule is durable on every online span.
    pub async fn add_rule(&self, rule: Rule) -> Result<(), RuleError> {
        if !lock(&self.0.rules).has_room(&rule) {
            self.retired_through();
        }
        lock(&self.0.rules).add(rule)?;
        self.0.clerk.note_change();
        Ok(self.0.settle().await?)
    }

    /// The live rules, oldest first.
    pub fn rules(&self) -> Vec<Rule> {
        lock(&self.0.rules).live.iter().cloned().collect()
    }

    /// Retires the rules that no stored head can match, and gives the stamp of the newest rule ever retired.
    /// From then on, a head with an older stamp is neither written nor read. Visits every stripe's counter.
    pub fn retired_through(&self) -> Stamp {
        let shared = &self.0;
        let online = shared.stripes.iter().filter(|stripe| shared.spans[stripe.span.index()].is_online());
        let oldest = online.map(|stripe| shared.seats[stripe.id.index()].oldest_stamp.load(Relaxed)).min();
        let mut rules = lock(&shared.rules);
        rules.retire(Stamp(oldest.unwrap_or(u64::MAX)));
        shared.retired_through.store(rules.retired_through.0, Release);
        rules.retired_through
    }
}

pub(crate) struct Shared {
    pub runtime: Arc<dyn Runtime>,
    pub settings: Settings,
    pub permit_pinning: AtomicBool,
    pub max_disk_errors: AtomicU32,
    pub warnings: Vec<String>,
    pub spans: Vec<Span>,
    pub stripes: Vec<StripeInfo>,
    pub seats: Vec<Seat>,
    pub targets: BTreeMap<u64, Target>,
    pub hosting: Hosting<Volumes>,
    pub placement: Mutex<Arc<Placement>>,
    /// The epoch of `placement`.
    pub epoch: AtomicU32,
    /// Boxed to keep it off the cache lines that every read loads.
    pub next_stamp: Box<AtomicU64>,
    pub rules: Mutex<Rules>,
    pub retired_through: AtomicU64,
    pub clerk: Clerk,
    pub random: Mutex<fastrand::Rng>,
}

pub(crate) struct Span {
    pub path: PathBuf,
    pub device: Arc<dyn Device>,
    pub own_sector_bytes: u32,
    pub forced_sector_bytes: AtomicU32,
    /// As written at the start.
    pub header: Header,
    pub online: AtomicBool,
    pub errors: AtomicU64,
    pub read_errors_in_a_row: AtomicU32,
}

/// What a stripe's owner needs to start it, and what it tells the other cores.
pub(crate) struct Seat {
    pub geometry: Geometry,
    pub extent: u64,
    /// Its extent was carved in this run, so there is nothing to recover.
    pub is_new: bool,
    pub taken: AtomicBool,
    /// No head in the stripe has an older stamp.
    pub oldest_stamp: AtomicU64,
}

impl Span {
    #[inline]
    pub fn sector_bytes(&self) -> u32 {
        self.own_sector_bytes.max(self.forced_sector_bytes.load(Relaxed))
    }

    pub fn is_online(&self) -> bool {
        self.online.load(Acquire)
    }
}

impl Shared {
    pub fn placement(&self) -> Arc<Placement> {
        lock(&self.placement).clone()
    }

    pub fn random(&self) -> u64 {
        lock(&self.random).u64(1..)
    }

    pub fn take_offline(&self, id: SpanId, reason: &str) {
        let mut placement = lock(&self.placement);
        let Some(span) = self.spans.get(id.index()).filter(|span| span.is_online()) else { return };
        let others = self.spans.iter().filter(|other| other.is_online() && !std::ptr::eq(*other, span));
        let others: Vec<_> = others.map(|other| (other.header.incarnation, &other.header.extents[..])).collect();
        let layout = placement.layout.next(&others, &self.hosting, self.random());
        *placement = Arc::new(Placement::new(layout, &self.targets));
        // In this order, whoever sees the span offline or the new epoch also sees that there is something to settle.
        self.clerk.note_change();
        self.epoch.store(placement.layout.epoch, Release);
        span.online.store(false, Release);
        lock(&self.rules).rings[id.index()] = None;
        tracing::error!("{} is offline, because {reason}; {} spans remain", span.path.display(), others.len());
    }
}

/// No update under these locks can be left half done by a panic.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
