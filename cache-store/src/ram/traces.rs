//! Remembers, approximately, the last so many digests that were added.

use crate::key::{Digest, mix, scale};

const WAYS: usize = 4;
const MIN_SETS: usize = 16;

#[derive(Default)]
pub struct Traces {
    sets: Vec<[Trace; WAYS]>,
    /// Counts additions.
    clock: u32,
    /// A trace lasts for this many additions.
    lifetime: u32,
}

/// A fingerprint, which is zero while unused, and when it was added. A new table of plain numbers is zeroed by the
/// kernel as it comes into use, where one of structs would be filled all at once.
type Trace = (u32, u32);

impl Traces {
    /// The table has at most this much for each of the objects that it is asked to remember.
    pub const BYTES_PER_OBJECT: usize = 4 * size_of::<Trace>();

    pub fn contains(&self, digest: Digest) -> bool {
        let (set, fingerprint) = self.locate(digest);
        let is_recent = |added| self.clock.wrapping_sub(added) < self.lifetime;
        self.sets.get(set).is_some_and(|set| set.iter().any(|&(own, added)| own == fingerprint && is_recent(added)))
    }

    /// Forgets everything when `objects` has moved so far that the table needs another size.
    pub fn add(&mut self, digest: Digest, objects: usize) {
        let most_sets = objects.max(MIN_SETS);
        if !(most_sets / 3..=most_sets).contains(&self.sets.len()) {
            self.sets = vec![[(0, 0); WAYS]; most_sets * 2 / 3];
        }
        self.lifetime = u32::try_from(objects).unwrap_or(u32::MAX).max(1);
        self.clock = self.clock.wrapping_add(1);
        let ((set, fingerprint), clock) = (self.locate(digest), self.clock);
        let staleness = |(own, added): &&mut Trace| (*own == fingerprint, clock.wrapping_sub(*added));
        if let Some(trace) = self.sets[set].iter_mut().max_by_key(staleness) {
            *trace = (fingerprint, clock);
        }
    }

    fn locate(&self, digest: Digest) -> (usize, u32) {
        let hash = mix(digest.as_u128() as u64);
        (scale(hash, self.sets.len() as u64) as usize, (hash as u32).max(1))
    }
}
