//! The store as all threads see it: spans, stripes, placement, stamps and purge rules.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;

use crate::device::{Device, Runtime};
use crate::error::{OpenError, RuleError};
use crate::held::Held;
use crate::key::{Digest, Stamp};
use crate::layout::{Absence, Hosting, LayoutInputs, Placement, Target, Volumes};
use crate::open::Checked;
use crate::plan::{Plan, Settings, SpanPlan};
use crate::rules::{MAX_RULE_BYTES, Rule, Rules};
use crate::settle::MetadataWriter;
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
        Checked::new(plan.clone(), Held::default())?.open().map(|(store, _)| store)
    }

    /// Makes the checks of [`open`](Self::open) without creating, writing or holding anything. Returns warnings.
    pub fn inspect(plan: &Plan) -> Result<Vec<String>, Vec<OpenError>> {
        Self::inspect_held(plan, &Held::default())
    }

    /// The same for spans that a running store may have `held`.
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

    /// Closes the disks of a store that has been released, once every stripe has been [let go](Stripe::let_go).
    pub fn close_disks(&self) -> std::io::Result<()> {
        self.0.spans.iter().try_for_each(|span| span.device.close())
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
        assert!(!self.0.slots[id.index()].taken.swap(true, Relaxed), "stripe {} has an owner", id.0);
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

    /// Whether a witness file is in use.
    pub fn has_witness(&self) -> bool {
        self.0.metadata_writer.has_witness()
    }

    /// Notes that a head is about to be replaced or removed, for a span that [may hold it](Placement::may_be_away)
    /// and is away. That reaches the disks no later than the change itself. Call it on a core.
    pub fn add_tombstone(&self, digest: Digest) {
        self.0.add_tombstone(digest);
    }

    /// Whether some span is online, and the disks have the present layout and all tombstones. They may lack rules.
    pub fn is_settled(&self) -> bool {
        self.0.is_settled() && self.0.spans.iter().any(Span::is_online)
    }

    /// Resolves once the rules and tombstones so far are durable, so that no disk, present or not, can bring back what
    /// they cover. Call it before acknowledging a purge.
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
        self.0.stamp()
    }

    /// Takes a purge rule. It is durable after the next [`settle`](Self::settle).
    pub fn add_rule(&self, rule: Rule) -> Result<(), RuleError> {
        lock(&self.0.rules).add(rule).inspect(|()| self.0.metadata_writer.note_change())
    }

    /// What [`set_bookmark`](Self::set_bookmark) was last given, in this run or an earlier one.
    pub fn bookmark(&self) -> Option<Bytes> {
        lock(&self.0.rules).bookmark()
    }

    /// Replaces the bookmark, whose bytes the store does not read. It is durable after the next
    /// [`settle`](Self::settle), and never before the rules that were added until now.
    pub fn set_bookmark(&self, content: &[u8]) -> Result<(), RuleError> {
        lock(&self.0.rules).set_bookmark(content, self.stamp()).inspect(|()| self.0.metadata_writer.note_change())
    }

    /// Whether a rule of any size would be taken now.
    pub fn has_room_for_rule(&self) -> bool {
        lock(&self.0.rules).has_room(&Rule { stamp: Stamp(0), bytes: Bytes::from_static(&[0; MAX_RULE_BYTES]) })
    }

    /// Puts `new` rules in the place of `old` ones, which they must cover. A crash leaves either or both.
    pub fn replace_rules(&self, old: &[Rule], new: &[Rule]) -> Result<(), RuleError> {
        lock(&self.0.rules).replace(old, new).inspect(|()| self.0.metadata_writer.note_change())
    }

    /// Up to `limit` of the live rules, oldest first.
    pub fn rules(&self, limit: usize) -> Vec<Rule> {
        lock(&self.0.rules).purges().take(limit).collect()
    }

    /// How many rules are live.
    pub fn rule_count(&self) -> usize {
        lock(&self.0.rules).purges().len()
    }

    /// The stamp of the newest rule that has retired. A head with an older stamp is neither written nor read.
    pub fn retired_through(&self) -> Stamp {
        Stamp(self.0.retired_through.load(Acquire))
    }

    /// Retires some of the rules up to `newest` that no stored head can match, and says whether there were any.
    /// Visits every stripe's counter.
    pub fn retire_rules(&self, newest: Stamp) -> bool {
        let oldest_head = self.online_stripes().map(|(_, stamp)| stamp).fold(newest, Stamp::min);
        let mut rules = lock(&self.0.rules);
        rules.retire(oldest_head);
        self.0.retired_through.swap(rules.retired_through.0, Release) < rules.retired_through.0
    }

    /// Retires the rules up to `newest` whatever is stored, which loses the heads that are older.
    pub fn abandon_rules(&self, newest: Stamp) {
        let mut rules = lock(&self.0.rules);
        rules.drop_through(newest, usize::MAX);
        self.0.retired_through.store(rules.retired_through.0, Release);
    }

    /// The stripes that are to be [swept](Stripe::sweep) now: on each span, the one that holds the most rules up.
    /// There are none while live rules take little of their room.
    pub fn sweeps_due(&self) -> Vec<StripeId> {
        let goal = lock(&self.0.rules).sweep_goal;
        let behind: Vec<_> = self.online_stripes().filter(|(_, oldest)| *oldest < goal).collect();
        let by_span = behind.chunk_by(|(one, _), (other, _)| one.span == other.span);
        by_span.filter_map(|stripes| Some(stripes.iter().min_by_key(|(_, oldest)| *oldest)?.0.id)).collect()
    }

    /// Has sweeps make haste to retire the rules up to `newest`.
    pub fn hasten_sweeps(&self, newest: Stamp) {
        let mut rules = lock(&self.0.rules);
        (rules.sweep_goal, rules.hurry_through) = (rules.sweep_goal.max(newest), rules.hurry_through.max(newest));
    }

    /// Each with the oldest stamp of its heads.
    fn online_stripes(&self) -> impl Iterator<Item = (&StripeInfo, Stamp)> {
        let online = self.0.stripes.iter().filter(|stripe| self.0.spans[stripe.span.index()].is_online());
        online.map(|stripe| (stripe, Stamp(self.0.slots[stripe.id.index()].oldest_stamp.load(Relaxed))))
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
    pub slots: Vec<StripeSlot>,
    pub targets: BTreeMap<u64, Target>,
    pub hosting: Hosting<Volumes>,
    pub placement: Mutex<Arc<Placement>>,
    /// The epoch of `placement`.
    pub epoch: AtomicU32,
    /// Boxed to keep it off the cache lines that every read loads.
    pub next_stamp: Box<AtomicU64>,
    pub rules: Mutex<Rules>,
    pub retired_through: AtomicU64,
    pub metadata_writer: MetadataWriter,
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
pub(crate) struct StripeSlot {
    pub geometry: Geometry,
    pub extent: u64,
    /// Its extent was carved in this run, so there is nothing to recover.
    pub is_new: bool,
    /// If a span has returned: the keys that changed while it was away, until their removal here is durable.
    pub tombstones: Mutex<Option<Vec<Digest>>>,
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

    pub fn stamp(&self) -> Stamp {
        Stamp(self.next_stamp.fetch_add(1, Relaxed))
    }

    pub fn take_offline(&self, id: SpanId, reason: &str) {
        let mut placement = lock(&self.placement);
        let Some(span) = self.spans.get(id.index()).filter(|span| span.is_online()) else { return };
        let absences = placement.layout.absences.clone();
        self.begin_epoch(&mut placement, Some(id), absences);
        span.online.store(false, Release);
        let remaining = self.spans.iter().filter(|span| span.is_online()).count();
        tracing::error!("{} is offline, because {reason}; {remaining} spans remain", span.path.display());
    }

    /// Notes that a stripe has applied its tombstones or is offline. After the last, the spans that have returned are
    /// absent no more.
    pub fn note_caught_up(&self, id: StripeId) {
        let mut placement = lock(&self.placement);
        lock(&self.slots[id.index()].tombstones).take();
        if placement.layout.unapplied_since().is_some() && self.slots.iter().all(|it| lock(&it.tombstones).is_none()) {
            let absences = placement.layout.away().cloned().collect();
            self.begin_epoch(&mut placement, None, absences);
        }
    }

    /// Stops following the spans that have been away the longest. They will return empty.
    pub fn give_up_oldest_absence(&self) {
        let mut placement = lock(&self.placement);
        let Some(oldest) = placement.layout.away().map(|absence| absence.stamp).min() else { return };
        let mut absences = placement.layout.absences.clone();
        absences.retain(|absence| absence.stamp != oldest || placement.layout.has_extent(absence.share.extent));
        self.begin_epoch(&mut placement, None, absences);
        tracing::warn!("too many objects have changed since a span went away; if it returns, it starts empty");
    }

    /// Replaces the placement with one for the online spans, less the one that is `leaving`.
    fn begin_epoch(&self, placement: &mut Arc<Placement>, leaving: Option<SpanId>, absences: Vec<Absence>) {
        let staying =
            self.spans.iter().enumerate().filter(|(at, span)| span.is_online() && leaving != Some(SpanId(*at as u32)));
        let layout = placement.layout.next(LayoutInputs {
            spans: staying.map(|(_, span)| (span.header.incarnation, &span.header.extents[..])).collect(),
            rules: &self.hosting,
            absences,
            discarded: &[],
            now: self.stamp(),
            token: self.random(),
        });
        {
            let rules = &mut *lock(&self.rules);
            leaving.inspect(|span| rules.rings[span.index()] = None);
            rules.note_absences(&layout);
            if !layout.absences.is_empty() {
                self.metadata_writer.give_witnesses_rules(rules, self.spans.len());
            }
        }
        *placement = Arc::new(Placement::new(layout, &self.targets, &self.hosting));
        // In this order, whoever sees a span offline or the new epoch also sees that there is something to settle.
        self.metadata_writer.note_change();
        self.epoch.store(placement.layout.epoch, Release);
    }
}

/// No update under these locks can be left half done by a panic.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
