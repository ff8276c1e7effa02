//! Remembers for a short while that a key's last response could not be shared, so that its requests do not queue.

use std::time::Instant;

use ringroad_cache_store::Digest;
use ringroad_http::{Fields, Name, NotStored};
use ringroad_ring::Prefetch;

const LIFETIME_SECONDS: u32 = 30;
const BUCKETS: usize = 1 << 13;
/// A new marker takes the place of the one in its bucket that ends first.
const MARKERS_IN_BUCKET: usize = 4;

/// The kind of request that a marker is for. A private page for visitors who are logged in must not stop anonymous
/// ones from collapsing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Audience {
    kind: u64,
    /// A hash of them, or zero.
    pub credentials: u64,
}

impl Audience {
    pub fn of(request: &Fields) -> Self {
        let bit = |name, position: u32| u64::from(request.has(name)) << position;
        Self::of_kind(bit(Name::Cookie, 0) | bit(Name::Authorization, 1) | bit(Name::Range, 2))
    }

    /// The same, for a request that may wait for others, or they for it.
    pub fn with_credentials(request: &Fields) -> Self {
        let lines = request.lines(Name::Cookie).chain(request.lines(Name::Authorization));
        Self {
            credentials: lines.fold(0, |all, line| all ^ Digest::of_head(line).as_u128() as u64),
            ..Self::of(request)
        }
    }

    fn of_kind(kind: u64) -> Self {
        Self { kind, credentials: 0 }
    }
}

pub struct Markers {
    buckets: Box<[Bucket]>,
    began: Instant,
}

/// One line of the processor's cache.
#[derive(Clone, Default)]
#[repr(align(64))]
struct Bucket([Marker; MARKERS_IN_BUCKET]);

#[derive(Clone, Copy, Default)]
struct Marker {
    tag: u64,
    /// In seconds from the table's beginning; zero if the place is free.
    until: u32,
    reason: Option<NotStored>,
}

impl Default for Markers {
    fn default() -> Self {
        Self { buckets: vec![Bucket::default(); BUCKETS].into(), began: Instant::now() }
    }
}

impl Markers {
    /// A marker that is found begins a new lifetime, and this gives its reason.
    pub fn renew(&mut self, digest: Digest, audience: Audience, now: Instant) -> Option<Option<NotStored>> {
        let (second, (bucket, tag)) = (self.second(now), place(digest, audience));
        let marker = self.buckets[bucket].0.iter_mut().find(|it| it.tag == tag && second < it.until)?;
        // No later response shows whether that refusal was about the range at all.
        if marker.reason != Some(NotStored::WiderRange) {
            marker.until = second + LIFETIME_SECONDS;
        }
        Some(marker.reason)
    }

    pub fn expect(&self, digest: Digest, audience: Audience) {
        Prefetch::of(&self.buckets[place(digest, audience).0], 1).start();
    }

    pub fn set(&mut self, digest: Digest, audience: Audience, now: Instant, reason: Option<NotStored>) {
        let (until, (bucket, tag)) = (self.second(now) + LIFETIME_SECONDS, place(digest, audience));
        let chosen = self.buckets[bucket].0.iter_mut().min_by_key(|it| (it.tag != tag, it.until));
        chosen.into_iter().for_each(|marker| *marker = Marker { tag, until, reason });
    }

    /// Why the key's last response was not stored, for any audience and however long ago.
    pub fn last_reason(&self, digest: Digest) -> Option<NotStored> {
        let places = (0..8).map(|audience| place(digest, Audience::of_kind(audience)));
        let marked = places.filter_map(|(bucket, tag)| self.buckets[bucket].0.iter().find(|it| it.tag == tag));
        marked.max_by_key(|marker| marker.until)?.reason
    }

    pub fn clear(&mut self, digest: Digest, audience: Audience) {
        let (bucket, tag) = place(digest, audience);
        self.buckets[bucket].0.iter_mut().filter(|it| it.tag == tag).for_each(|marker| *marker = Marker::default());
    }

    fn second(&self, now: Instant) -> u32 {
        now.saturating_duration_since(self.began).as_secs() as u32
    }
}

fn place(digest: Digest, audience: Audience) -> (usize, u64) {
    let tag = digest.as_u128() as u64 ^ audience.kind;
    (tag as usize % BUCKETS, tag)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_marker_holds_for_one_audience_and_for_a_short_while_after_its_last_use() {
        let (mut markers, digest, now) = (Markers::default(), Digest::of_head(b"key"), Instant::now());
        markers.set(digest, Audience::of_kind(1), now, None);
        let mut holds = |audience, seconds| {
            markers.renew(digest, Audience::of_kind(audience), now + Duration::from_secs(seconds)).is_some()
        };

        assert_eq!([holds(0, 0), holds(1, 20), holds(1, 40), holds(1, 71)], [false, true, true, false]);
    }

    #[test]
    fn thousands_of_markers_hardly_displace_each_other() {
        let (mut markers, now) = (Markers::default(), Instant::now());
        let digests = || (0..10_000_u32).map(|number| Digest::of_head(&number.to_le_bytes()));
        digests().for_each(|digest| markers.set(digest, Audience::of_kind(0), now, None));

        assert!(digests().filter(|&digest| markers.renew(digest, Audience::of_kind(0), now).is_some()).count() > 9800);
    }
}
