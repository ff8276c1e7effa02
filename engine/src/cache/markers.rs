//! Remembers for a short while that a key's last response could not be shared, so that its requests do not queue.

use std::time::{Duration, Instant};

use ringroad_cache_store::Digest;
use ringroad_http::{Fields, Name, NotStored};

const LIFETIME: Duration = Duration::from_secs(30);
/// A new marker takes the place of any other that shares its slot.
const SLOTS: usize = 1 << 14;

/// The kind of request that a marker is for. A private page for visitors who are logged in must not stop anonymous
/// ones from collapsing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Audience(u64);

impl Audience {
    pub fn of(request: &Fields) -> Self {
        let bit = |name, position: u32| u64::from(request.has(name)) << position;
        Self(bit(Name::Cookie, 0) | bit(Name::Authorization, 1) | bit(Name::Range, 2))
    }
}

pub struct Markers(Box<[Option<Marker>]>);

/// Its tag, its end, and its reason.
type Marker = (u64, Instant, Option<NotStored>);

impl Default for Markers {
    fn default() -> Self {
        Self(vec![None; SLOTS].into())
    }
}

impl Markers {
    pub fn has(&self, digest: Digest, audience: Audience, now: Instant) -> bool {
        let (slot, tag) = place(digest, audience);
        self.0[slot].is_some_and(|(marked, until, _)| marked == tag && now < until)
    }

    pub fn set(&mut self, digest: Digest, audience: Audience, now: Instant, reason: Option<NotStored>) {
        let (slot, tag) = place(digest, audience);
        self.0[slot] = Some((tag, now + LIFETIME, reason));
    }

    /// Why the key's last response was not stored, for any audience and however long ago.
    pub fn last_reason(&self, digest: Digest) -> Option<NotStored> {
        let places = (0..8).map(|audience| place(digest, Audience(audience)));
        let marked = places.filter_map(|(slot, tag)| self.0[slot].filter(|(marked, ..)| *marked == tag));
        marked.max_by_key(|(_, until, _)| *until)?.2
    }

    pub fn clear(&mut self, digest: Digest, audience: Audience) {
        let (slot, tag) = place(digest, audience);
        self.0[slot].take_if(|(marked, ..)| *marked == tag);
    }
}

fn place(digest: Digest, audience: Audience) -> (usize, u64) {
    let tag = digest.as_u128() as u64 ^ audience.0;
    (tag as usize % SLOTS, tag)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_marker_holds_for_one_audience_and_for_a_short_while() {
        let (mut markers, digest, now) = (Markers::default(), Digest::of_head(b"key"), Instant::now());
        markers.set(digest, Audience(1), now, None);

        assert!(markers.has(digest, Audience(1), now + LIFETIME / 2));
        assert!(!markers.has(digest, Audience(1), now + LIFETIME));
        assert!(!markers.has(digest, Audience(0), now));
    }
}
