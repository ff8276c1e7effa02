//! Tombstones: the digests of heads that were replaced or removed while a span that may hold them was away.
//!
//! They are stored among the purge rules, many to a rule. A span that returns removes those keys before it serves.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{MAX_RULE_BYTES, RULE_HEADER_BYTES, Rule, RuleId, Rules, SPARE_PAGES};
use crate::key::{Digest, Stamp};
use crate::layout::Layout;

/// The first byte of a rule that lists tombstones.
const MARK: u8 = 255;
const DIGEST_BYTES: usize = 16;

#[derive(Default)]
pub struct Tombstones {
    rules: BTreeMap<RuleId, Bytes>,
    stored_bytes: usize,
    /// When each key was last noted, so that one that changes often is stored once.
    noted: BTreeMap<Digest, Stamp>,
    unwritten: Vec<Digest>,
    /// Whether a key could not even be kept in memory.
    has_overflowed: bool,
    /// The stamp of the latest departure, while any span is away.
    last_departure: Option<Stamp>,
}

impl Tombstones {
    pub fn rules(&self) -> &BTreeMap<RuleId, Bytes> {
        &self.rules
    }

    pub fn stored_bytes(&self) -> usize {
        self.stored_bytes
    }

    pub fn is_any_span_away(&self) -> bool {
        self.last_departure.is_some()
    }

    /// Takes a rule if it lists tombstones, and says whether it does.
    pub fn adopt(&mut self, rule: &Rule) -> bool {
        if rule.bytes.first() != Some(&MARK) {
            return false;
        }
        if self.rules.insert(rule.id(), rule.bytes.clone()).is_none() {
            self.stored_bytes += rule.stored_bytes();
            for digest in digests(&rule.bytes) {
                let noted = self.noted.entry(digest).or_default();
                *noted = rule.stamp.max(*noted);
            }
        }
        true
    }
}

impl Rules {
    /// To be called with each new layout, before it is used.
    pub fn note_absences(&mut self, layout: &Layout) {
        let tombstones = &mut self.live.tombstones;
        tombstones.last_departure = layout.away().map(|absence| absence.stamp).max();
        if tombstones.last_departure.is_none() {
            (tombstones.unwritten, tombstones.has_overflowed) = (Vec::new(), false);
        }
    }

    /// Notes that a key has changed. Returns how many are now waiting to be written, or `None` if it adds nothing.
    pub fn add_tombstone(&mut self, digest: Digest, now: Stamp) -> Option<usize> {
        let limit_bytes = self.tombstone_limit_bytes();
        let tombstones = &mut self.live.tombstones;
        let last_departure = tombstones.last_departure?;
        if tombstones.noted.get(&digest).is_some_and(|&noted| noted > last_departure) {
            return None;
        }
        if tombstones.unwritten.len() * DIGEST_BYTES > limit_bytes {
            tombstones.has_overflowed = true;
        } else {
            tombstones.noted.insert(digest, now);
            tombstones.unwritten.push(digest);
        }
        Some(tombstones.unwritten.len())
    }

    /// Puts the waiting tombstones on the rings. False if there is no room for them.
    pub fn store_tombstones(&mut self, now: Stamp) -> bool {
        let tombstones = &self.live.tombstones;
        let encode = |digests: &[Digest]| {
            let bytes = digests.iter().flat_map(|digest| digest.as_u128().to_le_bytes());
            Rule { stamp: now, bytes: [MARK].into_iter().chain(bytes).collect() }
        };
        let rules: Vec<Rule> = tombstones.unwritten.chunks((MAX_RULE_BYTES - 1) / DIGEST_BYTES).map(encode).collect();
        if rules.is_empty() {
            return true;
        }
        let bytes = tombstones.stored_bytes + rules.iter().map(Rule::stored_bytes).sum::<usize>();
        if tombstones.has_overflowed || bytes > self.tombstone_limit_bytes() || !self.make_room(&rules, SPARE_PAGES / 2)
        {
            return false;
        }
        self.push(&rules);
        self.live.tombstones.unwritten.clear();
        rules.iter().for_each(|rule| _ = self.live.tombstones.adopt(rule));
        true
    }

    /// The keys that have changed since a span left.
    pub fn tombstones_since(&self, departure: Stamp) -> impl Iterator<Item = Digest> {
        self.live.tombstones.rules.range((departure, 0)..).flat_map(|(_, bytes)| digests(bytes))
    }

    /// Drops those that no span of `layout` needs. Every ring's holder must have that layout already.
    pub fn drop_tombstones(&mut self, layout: &Layout) {
        let first_departure = layout.absences.iter().map(|absence| absence.stamp).min().unwrap_or(Stamp(u64::MAX));
        let tombstones = &mut self.live.tombstones;
        while let Some(oldest) = tombstones.rules.first_entry().filter(|rule| rule.key().0 < first_departure) {
            let ((stamp, _), bytes) = oldest.remove_entry();
            tombstones.stored_bytes -= RULE_HEADER_BYTES + bytes.len();
            for digest in digests(&bytes) {
                if tombstones.noted.get(&digest).is_some_and(|&noted| noted <= stamp) {
                    tombstones.noted.remove(&digest);
                }
            }
        }
    }

    fn tombstone_limit_bytes(&self) -> usize {
        self.room_bytes() / 2
    }
}

fn digests(rule: &[u8]) -> impl Iterator<Item = Digest> {
    let listed = rule.get(1..).unwrap_or_default().as_chunks::<DIGEST_BYTES>().0;
    listed.iter().map(|bytes| Digest::from_u128(u128::from_le_bytes(*bytes)))
}
