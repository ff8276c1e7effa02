//! Consistent hashing with the same result as Traffic Server's, so that edges of both kinds agree on each object's parent.

use std::collections::HashMap;
use std::hash::Hasher;
use std::sync::Arc;

use siphasher::sip::{SipHasher13, SipHasher24};

use crate::problem::quoted;
use crate::text::parse_choice;

/// A list whose weights ask for more is thinned in proportion.
const MOST_POINTS: u64 = 1 << 22;

/// How names and requests are hashed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Hashing {
    pub algorithm: Algorithm,
    seeds: [u64; 2],
    /// The points that a parent of weight 1 has.
    replicas: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Algorithm {
    SipHash24,
    SipHash13,
}

/// The hashes of one list's members in order, each with its member's position in the list.
#[derive(Debug)]
pub(super) struct Circle {
    hashes: Box<[u64]>,
    owners: Box<[u16]>,
    /// How many members have a point.
    owner_count: usize,
    /// The members whose points all went to an earlier one of the same name.
    hidden: Vec<usize>,
    member_count: usize,
}

/// The circles of one configuration. Thousands of rules may have the same parents, and then share one.
#[derive(Clone, Debug, Default)]
pub(super) struct Circles(HashMap<(Hashing, Vec<Share>), Arc<Circle>>);

/// A member's name, and how many points it has.
type Share = (Box<str>, u64);

impl Default for Hashing {
    fn default() -> Self {
        Self { algorithm: Algorithm::SipHash24, seeds: [0; 2], replicas: 1024 }
    }
}

impl Hashing {
    /// The keys of a rule or a strategy that [`set`](Self::set) takes.
    pub const KEYS: [&str; 4] = ["hash_algorithm", "hash_seed0", "hash_seed1", "hash_replicas"];

    pub fn set(&mut self, key: &str, text: &str) -> Result<(), String> {
        let algorithms = [("siphash24", Algorithm::SipHash24), ("siphash13", Algorithm::SipHash13)];
        let bad = |kind| format!("{key} must be {kind}, not {}", quoted(text));
        match key {
            "hash_algorithm" => self.algorithm = parse_choice(key, text, &algorithms)?,
            "hash_replicas" => {
                self.replicas = text.parse().ok().filter(|count| *count > 0).ok_or_else(|| bad("a number above 0"))?;
            }
            _ => self.seeds[usize::from(key == "hash_seed1")] = text.parse().map_err(|_| bad("a decimal number"))?,
        }
        Ok(())
    }

    /// The hash of `parts`, run together.
    pub fn of(self, parts: &[&[u8]]) -> u64 {
        fn finish(mut hasher: impl Hasher, parts: &[&[u8]]) -> u64 {
            parts.iter().for_each(|part| hasher.write(part));
            hasher.finish()
        }
        let [first, second] = self.seeds;
        match self.algorithm {
            Algorithm::SipHash24 => finish(SipHasher24::new_with_keys(first, second), parts),
            Algorithm::SipHash13 => finish(SipHasher13::new_with_keys(first, second), parts),
        }
    }
}

impl Circles {
    /// The circle for members with these names and weights.
    pub fn get<'a>(&mut self, hashing: Hashing, members: impl Iterator<Item = (&'a str, f32)>) -> Arc<Circle> {
        // The product is rounded in single precision, as it is in Traffic Server.
        let points = |weight: f32| u64::from((hashing.replicas as f32 * weight).round() as u32);
        let shares = members.map(|(name, weight)| (name.into(), points(weight))).collect();
        self.0.entry((hashing, shares)).or_insert_with_key(|(_, shares)| Circle::new(hashing, shares).into()).clone()
    }
}

impl Circle {
    fn new(hashing: Hashing, shares: &[Share]) -> Self {
        let total = shares.iter().map(|(_, count)| count).sum::<u64>().max(MOST_POINTS);
        let mut points = Vec::new();
        for ((name, count), owner) in shares.iter().zip(0u16..) {
            let point = |number| (hashing.of(&[format!("{number}-").as_bytes(), name.as_bytes()]), owner);
            points.extend((0..(count * MOST_POINTS).div_ceil(total)).map(point));
        }
        points.sort_unstable();
        points.dedup_by_key(|(hash, _)| *hash);
        let mut has_point = vec![false; shares.len()];
        points.iter().for_each(|(_, owner)| has_point[usize::from(*owner)] = true);
        Self {
            hashes: points.iter().map(|(hash, _)| *hash).collect(),
            owners: points.iter().map(|(_, owner)| *owner).collect(),
            owner_count: has_point.iter().filter(|has| **has).count(),
            hidden: (0..shares.len()).filter(|&member| shares[member].1 > 0 && !has_point[member]).collect(),
            member_count: shares.len(),
        }
    }

    /// The members that are chosen only when all others have failed, since an earlier one has their name.
    pub fn hidden(&self) -> &[usize] {
        &self.hidden
    }

    /// The owner of each point from `hash` on, until all have come up, and then the hidden members.
    pub fn walk(&self, hash: u64) -> impl Iterator<Item = usize> {
        let (before, after) = self.owners.split_at(self.hashes.partition_point(|point| *point < hash));
        let (mut is_seen, mut unseen) = (vec![false; self.member_count], self.owner_count);
        let owners = after.iter().chain(before).map_while(move |&owner| {
            let is_wanted = unseen > 0;
            unseen -= usize::from(!std::mem::replace(&mut is_seen[usize::from(owner)], true));
            is_wanted.then_some(usize::from(owner))
        });
        owners.chain(self.hidden.iter().copied())
    }
}
