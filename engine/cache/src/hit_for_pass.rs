//! Remembers for a short while that a key's last response could not be shared, so that its requests do not queue.
//!
//! The core that owns the keys sets and clears the marks. Any core reads them, without a message or a lock.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Instant;

use ringroad_cache_store::Digest;
use ringroad_http::{Fields, Name, NotStored};

const LIFETIME_SECONDS: u64 = 30;
/// A mark that is in use is renewed this seldom, since that is a write to shared memory.
const RENEWAL_SECONDS: u64 = 5;
const BUCKETS: usize = 1 << 12;

/// The kind of request that a mark is for. A private page for visitors who are logged in must not stop anonymous
/// ones from collapsing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Audience {
    /// A bit each for `Cookie`, `Authorization` and `Range`.
    kind: u64,
    /// A hash of the request's credentials, or zero.
    pub credentials: u64,
}

/// The marks for one core's keys.
pub struct HitForPass {
    buckets: Box<[Bucket]>,
    began: Instant,
    /// How often any of the keys has been purged. A pass takes no lock, so this tells whether it may be stored after all.
    pub purges: AtomicU64,
}

/// One line of the processor's cache, with all marks of a key. A new mark replaces the one that ends first.
#[derive(Default)]
#[repr(align(64))]
struct Bucket([AtomicU64; 8]);

/// From the top: 29 bits of the digest, 3 of the audience, 24 of the second at which it ends, 7 of the reason, and
/// one that says that the key has no object at all.
#[derive(Clone, Copy)]
pub struct Mark(u64);

const SECONDS_MASK: u64 = (1 << 24) - 1;

impl Audience {
    /// The audience of a request with these headers.
    pub fn of(request: &Fields) -> Self {
        let bit = |name, position: u32| u64::from(request.has(name)) << position;
        let lines = request.lines(Name::Cookie).chain(request.lines(Name::Authorization));
        Self {
            kind: bit(Name::Cookie, 0) | bit(Name::Authorization, 1) | bit(Name::Range, 2),
            credentials: lines.fold(0, |all, line| all ^ Digest::of_head(line).as_u128() as u64),
        }
    }
}

impl Mark {
    fn new(tag: u64, now: u64, reason: Option<NotStored>, is_absent: bool) -> Self {
        let reason = reason.map_or(0, |reason| reason as u64 + 1);
        Self(tag << 32 | ((now + LIFETIME_SECONDS) & SECONDS_MASK) << 8 | reason << 1 | u64::from(is_absent))
    }

    /// Why the response was not stored.
    pub fn reason(self) -> Option<NotStored> {
        NotStored::ALL.get((self.0 as usize >> 1 & 0x7f).checked_sub(1)?).copied()
    }

    /// Whether nothing at all is stored under the key, so that its core need not be asked.
    pub fn is_absent(self) -> bool {
        self.0 & 1 == 1
    }

    fn tag(self) -> u64 {
        self.0 >> 32
    }

    /// How long ago it was set or renewed. The count of seconds wraps after half a year.
    fn age(self, now: u64) -> u64 {
        // Each core reads the clock for itself, so another may be a second ahead.
        let age_plus_one = (now + LIFETIME_SECONDS + 1).wrapping_sub(self.0 >> 8) & SECONDS_MASK;
        if self.0 == 0 { u64::MAX } else { age_plus_one.saturating_sub(1) }
    }
}

impl HitForPass {
    pub fn new(now: Instant) -> Self {
        Self { buckets: (0..BUCKETS).map(|_| Bucket::default()).collect(), began: now, purges: 0.into() }
    }

    /// The key's mark for this audience. Finding it begins a new lifetime.
    pub fn find(&self, digest: Digest, audience: Audience, now: Instant) -> Option<Mark> {
        let (now, tag) = (self.second(now), tag_of(digest, audience));
        let (place, mark) =
            self.marks(digest).find(|(_, mark)| mark.tag() == tag && mark.age(now) < LIFETIME_SECONDS)?;
        // No later response shows whether a refusal of a wider range was about the range at all.
        if mark.age(now) >= RENEWAL_SECONDS && mark.reason() != Some(NotStored::WiderRange) {
            let _ =
                place.compare_exchange(mark.0, Mark::new(tag, now, mark.reason(), mark.is_absent()).0, SeqCst, SeqCst);
        }
        Some(mark)
    }

    pub fn set(&self, digest: Digest, audience: Audience, reason: Option<NotStored>, is_absent: bool, now: Instant) {
        let (now, tag) = (self.second(now), tag_of(digest, audience));
        let chosen = self.marks(digest).max_by_key(|(_, mark)| (mark.tag() == tag, mark.age(now)));
        chosen.inspect(|(place, _)| place.store(Mark::new(tag, now, reason, is_absent).0, SeqCst));
    }

    pub fn clear(&self, digest: Digest, audience: Audience) {
        let own = self.marks(digest).filter(|(_, mark)| mark.tag() == tag_of(digest, audience));
        own.for_each(|(place, _)| place.store(0, SeqCst));
    }

    /// Says whether the key has no object, for every audience.
    pub fn set_absent(&self, digest: Digest, is_absent: bool) {
        for (place, _) in self.marks_of_key(digest).filter(|(_, mark)| mark.is_absent() != is_absent) {
            place.fetch_xor(1, SeqCst);
        }
    }

    /// Why the key's last response was not stored, for any audience and however long ago.
    pub fn last_reason(&self, digest: Digest, now: Instant) -> Option<NotStored> {
        self.marks_of_key(digest).min_by_key(|(_, mark)| mark.age(self.second(now)))?.1.reason()
    }

    fn marks(&self, digest: Digest) -> impl Iterator<Item = (&AtomicU64, Mark)> {
        self.buckets[digest.as_u128() as usize % BUCKETS].0.iter().map(|place| (place, Mark(place.load(SeqCst))))
    }

    fn marks_of_key(&self, digest: Digest) -> impl Iterator<Item = (&AtomicU64, Mark)> {
        self.marks(digest).filter(move |(_, mark)| mark.tag() >> 3 == tag_of(digest, Audience::default()) >> 3)
    }

    fn second(&self, now: Instant) -> u64 {
        now.saturating_duration_since(self.began).as_secs()
    }
}

fn tag_of(digest: Digest, audience: Audience) -> u64 {
    digest.as_u128() as u64 >> 35 << 3 | audience.kind
}
