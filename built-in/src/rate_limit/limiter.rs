//! One limit on how many are active and how many may begin each second, with its queue. All cores share it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ringroad_plugins::{Core, Metric, Question, Result, oneshot};

use crate::options::leading_number;
use crate::syntax::lock;

const NANOS_IN_SECOND: u64 = 1_000_000_000;
const USUAL_LIMIT: usize = 100;

#[derive(Clone)]
pub struct Limits {
    pub active: usize,
    pub per_second: u64,
    pub queue: usize,
    /// How long one may wait in the queue. Zero means no limit.
    pub max_age: Duration,
    pub metrics_prefix: String,
    pub metrics_tag: Option<String>,
}

pub struct Limiter {
    limits: Limits,
    active: AtomicUsize,
    /// When those that have begun so far would have, if they had kept to the rate. In nanoseconds since `made`.
    paid_until: AtomicU64,
    made: Instant,
    /// The length of the queue, so that nobody takes its lock while it is empty.
    waiting: AtomicUsize,
    /// With the number of the latest to join it.
    queue: Mutex<(u64, Queue)>,
    queued: Metric,
    rejected: Metric,
    expired: Metric,
    resumed: Metric,
}

/// In the order of their coming. Each has a way to be woken, unless it has been and has yet to look.
type Queue = BTreeMap<u64, Option<Question<()>>>;

/// Counts as active until it is dropped.
pub struct Permit(Arc<Limiter>);

/// A place in the queue.
struct Place<'a>(&'a Limiter, u64);

impl Default for Limits {
    fn default() -> Self {
        let metrics_prefix = "plugin.rate_limiter".into();
        Self { active: usize::MAX, per_second: 0, queue: 0, max_age: Duration::ZERO, metrics_prefix, metrics_tag: None }
    }
}

impl Limits {
    /// What is given as options, and not in a file, has a limit unless it has a rate.
    pub fn from_options(options: &[(&str, &str)], warn: &mut dyn FnMut(String)) -> Result<Self> {
        let has = |name| options.iter().any(|(own, _)| *own == name);
        let mut limits = Self::default();
        if !has("--rate") {
            limits.active = USUAL_LIMIT;
        }
        options.iter().try_for_each(|(name, value)| limits.set(name, value, warn))?;
        if !has("--queue") && !has("--rate") && limits.active > 0 {
            warn("without --queue nothing waits, as in Traffic Server 10; in 9.2 the queue had no limit".into());
        }
        Ok(limits)
    }

    pub fn set(&mut self, option: &str, value: &str, warn: &mut dyn FnMut(String)) -> Result<()> {
        match option {
            "--limit" if value == "-1" => self.active = usize::MAX,
            "--queue" if value == "-1" => self.queue = usize::MAX,
            "--limit" => self.active = leading_number(value, 0..=usize::MAX, warn)?,
            "--rate" => self.per_second = leading_number(value, 0..=NANOS_IN_SECOND, warn)?,
            "--queue" => self.queue = leading_number(value, 0..=usize::MAX, warn)?,
            "--maxage" => self.max_age = Duration::from_millis(leading_number(value, 0..=u32::MAX.into(), warn)?),
            "--prefix" => self.metrics_prefix = value.into(),
            _ => self.metrics_tag = Some(value.into()),
        }
        Ok(())
    }
}

impl Limiter {
    /// `kind` and `name` are for its metrics.
    pub fn new(limits: Limits, kind: &str, name: &str) -> Result<Arc<Self>> {
        let (prefix, tag) = (&limits.metrics_prefix, limits.metrics_tag.as_deref().unwrap_or(name));
        let metric = |name| Metric::named(&format!("{prefix}.{kind}.{tag}.{name}"));
        let (queued, rejected, expired, resumed) =
            (metric("queued")?, metric("rejected")?, metric("expired")?, metric("resumed")?);
        let (active, paid_until, waiting, queue) = Default::default();
        let made = Instant::now();
        Ok(Arc::new(Self { limits, active, paid_until, made, waiting, queue, queued, rejected, expired, resumed }))
    }

    /// Nothing if a limit has been reached, or others wait already.
    #[inline]
    pub fn try_enter(self: &Arc<Self>) -> Option<Permit> {
        if self.waiting.load(SeqCst) == 0 { self.take() } else { None }
    }

    /// Waits in the queue, if that has room. Gives the permit, if there is one in the end, and how long that took.
    pub async fn wait(self: &Arc<Self>, core: &Core) -> (Option<Permit>, Duration) {
        let (Some(place), began) = (self.join_queue(), Instant::now()) else {
            self.rejected.add(1);
            return (None, Duration::ZERO);
        };
        self.queued.add(1);
        let max_age = Some(self.limits.max_age).filter(|age| !age.is_zero()).unwrap_or(Duration::MAX);
        while let Some(left) = max_age.checked_sub(began.elapsed()) {
            let (question, woken) = oneshot();
            let is_first = {
                let queue = &mut lock(&self.queue).1;
                queue.insert(place.1, Some(question));
                queue.keys().next() == Some(&place.1)
            };
            if let Some(permit) = is_first.then(|| self.take()).flatten() {
                self.resumed.add(1);
                return (Some(permit), began.elapsed());
            }
            // Nobody says when the rate allows another.
            let pause =
                NANOS_IN_SECOND.checked_div(self.limits.per_second).filter(|_| is_first).map(Duration::from_nanos);
            core.timeout(pause.map_or(left, |pause| pause.max(Duration::from_millis(1)).min(left)), woken).await;
        }
        self.expired.add(1);
        (None, began.elapsed())
    }

    /// How much of the limit is in use, in percent.
    pub fn load_percent(&self) -> usize {
        (self.active.load(SeqCst) * 100).checked_div(self.limits.active).unwrap_or(100)
    }

    pub fn note_rejection(&self) {
        self.rejected.add(1);
    }

    #[inline]
    fn take(self: &Arc<Self>) -> Option<Permit> {
        self.active.fetch_update(SeqCst, SeqCst, |count| (count < self.limits.active).then_some(count + 1)).ok()?;
        if let Some(cost) = NANOS_IN_SECOND.checked_div(self.limits.per_second) {
            // A second's worth may begin at once.
            let now = self.made.elapsed().as_nanos() as u64;
            let pay = |until: u64| Some(until.max(now) + cost).filter(|until| until - now <= NANOS_IN_SECOND);
            if self.paid_until.fetch_update(SeqCst, SeqCst, pay).is_err() {
                self.active.fetch_sub(1, SeqCst);
                return None;
            }
        }
        Some(Permit(self.clone()))
    }

    fn join_queue(&self) -> Option<Place<'_>> {
        let (last, queue) = &mut *lock(&self.queue);
        (queue.len() < self.limits.queue).then(|| {
            *last += 1;
            queue.insert(*last, None);
            self.waiting.fetch_add(1, SeqCst);
            Place(self, *last)
        })
    }

    fn wake_first(&self) {
        let first = lock(&self.queue).1.values_mut().next().and_then(Option::take);
        first.into_iter().for_each(|question| question.answer(()));
    }
}

impl Permit {
    pub fn is_of(&self, limiter: &Arc<Limiter>) -> bool {
        Arc::ptr_eq(&self.0, limiter)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.active.fetch_sub(1, SeqCst);
        if self.0.waiting.load(SeqCst) > 0 {
            self.0.wake_first();
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let own = lock(&self.0.queue).1.remove(&self.1);
        drop(own);
        self.0.waiting.fetch_sub(1, SeqCst);
        self.0.wake_first();
    }
}
