//! A table by digest that grows a small part at a time. One table of millions would stall its core to double.

use hashbrown::HashTable;

use crate::key::Digest;

/// A part that holds this many is split. It is all that fits in 4,096 buckets.
const PART_LIMIT: usize = 3584;
/// The bits of a hash that choose its part. A `HashTable` uses those on either side.
const CHOOSING_BITS: std::ops::Range<u32> = 32..57;

/// Values need not hold their digests, so methods are given a way to tell them.
pub struct Index<T> {
    root: Part<T>,
    secret: u64,
}

enum Part<T> {
    Whole(HashTable<T>),
    Split(Box<[Part<T>; 2]>),
}

impl<T> Default for Index<T> {
    fn default() -> Self {
        Self { root: Part::Whole(HashTable::new()), secret: fastrand::u64(..) }
    }
}

impl<T> Index<T> {
    #[inline]
    pub fn get(&self, digest: Digest, digest_of: impl Fn(&T) -> Digest) -> Option<&T> {
        let (hash, mut part, mut bit) = (digest.keyed(self.secret), &self.root, CHOOSING_BITS.start);
        loop {
            match part {
                Part::Whole(table) => return table.find(hash, |value| digest_of(value) == digest),
                Part::Split(halves) => (part, bit) = (&halves[half(hash, bit)], bit + 1),
            }
        }
    }

    /// No value with its digest may be there.
    pub fn insert(&mut self, value: T, digest_of: impl Fn(&T) -> Digest) {
        let hash_of = |value: &T| digest_of(value).keyed(self.secret);
        self.root.insert(hash_of(&value), CHOOSING_BITS.start, value, &hash_of);
    }

    pub fn remove(&mut self, digest: Digest, digest_of: impl Fn(&T) -> Digest) -> Option<T> {
        let (hash, mut part, mut bit) = (digest.keyed(self.secret), &mut self.root, CHOOSING_BITS.start);
        let found = loop {
            match part {
                Part::Whole(table) => break table.find_entry(hash, |value| digest_of(value) == digest).ok()?,
                Part::Split(halves) => (part, bit) = (&mut halves[half(hash, bit)], bit + 1),
            }
        };
        Some(found.remove().0)
    }

    /// The values of the part at `position`, and the position of the next part. The first is at 0. Whatever changes
    /// between calls, no value that stays is left out or given twice.
    pub fn part(&self, position: u32) -> (impl Iterator<Item = &T>, Option<u32>) {
        // A position is the way from the root, with the first turn in its top bit.
        let (mut part, mut depth) = (&self.root, 0);
        loop {
            match part {
                Part::Whole(table) => {
                    return (table.iter(), u32::try_from(u64::from(position) + (1 << (u32::BITS - depth))).ok());
                }
                Part::Split(halves) => (part, depth) = (&halves[(position << depth >> 31) as usize], depth + 1),
            }
        }
    }
}

impl<T> Part<T> {
    fn insert(&mut self, hash: u64, bit: u32, value: T, hash_of: &impl Fn(&T) -> u64) {
        match self {
            Self::Split(halves) => halves[half(hash, bit)].insert(hash, bit + 1, value, hash_of),
            Self::Whole(table) if table.len() >= PART_LIMIT && CHOOSING_BITS.contains(&bit) => {
                let values = std::mem::take(table).into_iter().chain([value]);
                *self = Self::Split(Box::new([(); 2].map(|()| Self::Whole(HashTable::with_capacity(PART_LIMIT)))));
                values.for_each(|value| self.insert(hash_of(&value), bit, value, hash_of));
            }
            Self::Whole(table) => _ = table.insert_unique(hash, value, hash_of),
        }
    }
}

#[inline]
fn half(hash: u64, bit: u32) -> usize {
    (hash >> bit & 1) as usize
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::collections::HashSet;

    use super::*;

    fn digest_of(number: &u32) -> Digest {
        Digest::of_head(&number.to_le_bytes())
    }

    #[test]
    fn it_holds_what_a_set_holds_through_any_history() {
        let (mut index, mut set, mut random) = (Index::default(), HashSet::new(), fastrand::Rng::with_seed(7));
        for _ in 0..150_000 {
            let number = random.u32(..30_000);
            assert_eq!(index.get(digest_of(&number), digest_of), set.get(&number));
            if random.u8(..4) == 0 {
                assert_eq!(index.remove(digest_of(&number), digest_of), set.take(&number));
            } else if set.insert(number) {
                index.insert(number, digest_of);
            }
        }
        assert!(set.len() > 4 * PART_LIMIT);
    }

    #[test]
    fn no_insertion_moves_more_than_one_part() {
        let (mut index, hashed) = (Index::default(), Cell::new(0));
        for number in 0..40 * PART_LIMIT as u32 {
            index.insert(number, |number| {
                hashed.update(|count| count + 1);
                digest_of(number)
            });
            assert!(hashed.take() <= PART_LIMIT + 2);
        }
    }

    #[test]
    fn going_through_the_parts_gives_each_value_once_while_the_index_grows() {
        let (mut index, digest_of) = (Index::default(), |value: &u32| Digest::of_fragment(1, *value));
        (0..20_000).for_each(|value| index.insert(value, digest_of));
        let (mut seen, mut next, mut newer) = (Vec::new(), Some(0), 20_000..60_000);

        while let Some(position) = next {
            let (values, following) = index.part(position);
            seen.extend(values.copied().filter(|value| *value < 20_000));
            next = following;
            newer.by_ref().take(5000).for_each(|value| index.insert(value, digest_of));
        }

        seen.sort_unstable();
        assert_eq!(seen, Vec::from_iter(0..20_000));
    }
}
