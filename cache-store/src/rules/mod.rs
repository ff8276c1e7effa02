//! Purge rules: those that are live, and the rings of pages that hold them on each span and witness.

mod bookmark;
mod ring;
mod tombstones;

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

pub use self::ring::{Loaded, MAX_PAGES, Ring, pages_for};
use self::ring::{MIN_PAGES, PAGE_CONTENT_BYTES, RULE_HEADER_BYTES};
#[cfg(feature = "fuzzing")]
pub use self::ring::{StoredPage, decode_rules};
use self::tombstones::Tombstones;
use crate::error::RuleError;
use crate::key::Stamp;

/// The most bytes that one rule may have.
pub const MAX_RULE_BYTES: usize = 4000;
/// New rules leave this many pages free for those that replace others.
const SPARE_PAGES: usize = 2;
/// The most rules that one call retires, so that it holds no core for long.
const RETIREMENTS_PER_STEP: usize = 4096;

/// A purge that applies to heads with an older stamp.
///
/// The store does not read its bytes, which must not begin with 254 or 255. Of two rules with the same bytes, it keeps the
/// newer.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rule {
    pub stamp: Stamp,
    pub bytes: Bytes,
}

/// A rule's stamp, and a hash of its bytes.
type RuleId = (Stamp, u64);

/// The live rules, and where each span and witness has them.
#[derive(Default)]
pub struct Rules {
    live: Live,
    /// The stamp of the newest rule that has retired. A head with an older stamp is neither written nor read.
    pub retired_through: Stamp,
    /// One for each span, and then one for each witness. `None` for those that take no rules.
    pub rings: Vec<Option<Ring>>,
    /// Stripes with older heads are due for a sweep.
    pub sweep_goal: Stamp,
    /// Sweeps hurry until the rules up to here have retired.
    pub hurry_through: Stamp,
    bytes_since_goal: usize,
}

#[derive(Default)]
struct Live {
    purges: BTreeMap<RuleId, Bytes>,
    /// The stamp of the live purge with each hash.
    stamps: BTreeMap<u64, Stamp>,
    purge_bytes: usize,
    tombstones: Tombstones,
    bookmark: Option<(RuleId, Bytes)>,
}

impl Rule {
    fn id(&self) -> RuleId {
        (self.stamp, xxh3_64(&self.bytes))
    }

    fn stored_bytes(&self) -> usize {
        RULE_HEADER_BYTES + self.bytes.len()
    }
}

impl Rules {
    /// Adds what one ring held.
    pub fn adopt(&mut self, loaded: &mut Loaded) {
        for rule in std::mem::take(&mut loaded.rules) {
            if !self.live.tombstones.adopt(&rule) && !self.live.adopt_bookmark(&rule) {
                self.live.insert(rule);
            }
        }
        self.retired_through = self.retired_through.max(loaded.retired_through);
        self.drop_through(self.retired_through, usize::MAX);
    }

    /// Gives a ring the live rules that it lacks. False if they do not fit.
    pub fn catch_up(&self, ring: &mut Ring) -> bool {
        let held: BTreeSet<RuleId> = ring.rule_ids().collect();
        let missing: Vec<Rule> = self.live.all().filter(|(id, _)| !held.contains(id)).map(to_rule).collect();
        if !ring.make_room(&missing, 0, &self.live) {
            return false;
        }
        missing.iter().for_each(|rule| ring.push(rule));
        if self.retired_through > Stamp(0) {
            ring.touch();
        }
        true
    }

    /// Puts the rings into service.
    pub fn start(&mut self, rings: Vec<Option<Ring>>) {
        self.rings = rings;
        self.bytes_since_goal = self.live.purge_bytes;
        self.advance_goal();
    }

    /// The live purges, oldest first.
    pub fn purges(&self) -> impl ExactSizeIterator<Item = Rule> {
        self.live.purges.iter().map(to_rule)
    }

    /// No rule that is stored has a newer stamp.
    pub fn newest_stamp(&self) -> Stamp {
        self.live.all().map(|((stamp, _), _)| *stamp).fold(self.retired_through, Stamp::max)
    }

    /// Whether there is room for a rule. Live rules must leave a quarter of the room free.
    pub fn has_room(&mut self, rule: &Rule) -> bool {
        self.live.bytes() + rule.stored_bytes() <= self.room_bytes() / 4 * 3
            && self.make_room(std::slice::from_ref(rule), SPARE_PAGES)
    }

    /// Takes a new purge.
    pub fn add(&mut self, rule: Rule) -> Result<(), RuleError> {
        if rule.bytes.len() > MAX_RULE_BYTES {
            return Err(RuleError::TooLarge(rule.bytes.len()));
        }
        if !self.has_room(&rule) {
            return Err(RuleError::Full(self.live.purges.len()));
        }
        self.push(std::slice::from_ref(&rule));
        self.bytes_since_goal += rule.stored_bytes();
        self.live.insert(rule);
        self.advance_goal();
        Ok(())
    }

    /// Puts `new` in the place of `old`. A ring gives up an old rule only on a page that follows all the new ones.
    pub fn replace(&mut self, old: &[Rule], new: &[Rule]) -> Result<(), RuleError> {
        if let Some(rule) = new.iter().find(|rule| rule.bytes.len() > MAX_RULE_BYTES) {
            return Err(RuleError::TooLarge(rule.bytes.len()));
        }
        let old: BTreeSet<RuleId> = old.iter().map(Rule::id).collect();
        let new_bytes: usize = new.iter().map(Rule::stored_bytes).sum();
        let has_room = self.live.bytes() + new_bytes <= self.room_bytes() / 8 * 7 && self.make_room(new, 0);
        let is_gone = |id: &RuleId| old.contains(id) || self.live.get(id).is_none();
        if !has_room && !self.rings.iter().flatten().all(|ring| ring.can_exchange(new, is_gone)) {
            return Err(RuleError::Full(self.live.purges.len()));
        }
        self.push(new);
        old.iter().for_each(|id| self.live.remove(id));
        new.iter().for_each(|rule| self.live.insert(rule.clone()));
        for ring in self.rings.iter_mut().flatten() {
            ring.trim(&self.live);
            ring.touch();
        }
        Ok(())
    }

    /// Retires some of the rules that no head with a stamp of at least `oldest_head` has yet to be checked against.
    /// None retires while a span is away, since the stamps of its heads are not known.
    pub fn retire(&mut self, oldest_head: Stamp) {
        if !self.live.tombstones.is_any_span_away() {
            self.drop_through(oldest_head, RETIREMENTS_PER_STEP);
        }
    }

    /// Retires up to `limit` rules with stamps up to `newest`, whatever heads are older.
    pub fn drop_through(&mut self, newest: Stamp, limit: usize) {
        for _ in 0..limit {
            let Some(id) = self.live.purges.keys().next().copied().filter(|(stamp, _)| *stamp <= newest) else { break };
            self.retired_through = self.retired_through.max(id.0);
            self.live.remove(&id);
        }
    }

    /// Whether sweeps should take more of their disks' time.
    pub fn is_in_a_hurry(&self) -> bool {
        self.retired_through < self.hurry_through || self.live.purge_bytes > self.room_bytes() / 8 * 3
    }

    /// A sweep falls due each time that live rules have taken another eighth of the room.
    fn advance_goal(&mut self) {
        if self.bytes_since_goal.min(self.live.purge_bytes) >= self.room_bytes() / 8 {
            self.sweep_goal = self.live.purges.keys().next_back().map_or(self.sweep_goal, |(stamp, _)| *stamp);
            self.bytes_since_goal = 0;
        }
    }

    /// What the smallest ring holds.
    fn room_bytes(&self) -> usize {
        self.rings.iter().flatten().map(Ring::capacity).min().unwrap_or(MIN_PAGES as usize) * PAGE_CONTENT_BYTES
    }

    fn make_room(&mut self, rules: &[Rule], spare_pages: usize) -> bool {
        self.rings.iter_mut().flatten().all(|ring| ring.make_room(rules, spare_pages, &self.live))
    }

    fn push(&mut self, rules: &[Rule]) {
        for ring in self.rings.iter_mut().flatten() {
            rules.iter().for_each(|rule| ring.push(rule));
        }
    }
}

impl Live {
    fn bytes(&self) -> usize {
        self.purge_bytes + self.tombstones.stored_bytes()
    }

    fn all(&self) -> impl Iterator<Item = (&RuleId, &Bytes)> {
        self.purges.iter().chain(self.tombstones.rules()).chain(self.bookmark())
    }

    fn get(&self, id: &RuleId) -> Option<Rule> {
        let listed = self.purges.get_key_value(id).or_else(|| self.tombstones.rules().get_key_value(id));
        listed.or_else(|| self.bookmark().filter(|(own, _)| *own == id)).map(to_rule)
    }

    fn insert(&mut self, rule: Rule) {
        let (stamp, hash) = rule.id();
        let twin = self.stamps.get(&hash).map(|&stamp| (stamp, hash));
        match twin.filter(|twin| self.purges.get(twin) == Some(&rule.bytes)) {
            Some((newest, _)) if newest >= stamp => return,
            Some(older) => self.remove(&older),
            None => {}
        }
        self.stamps.insert(hash, stamp);
        self.purge_bytes += rule.stored_bytes();
        self.purges.insert((stamp, hash), rule.bytes);
    }

    fn remove(&mut self, id: &RuleId) {
        let Some(bytes) = self.purges.remove(id) else { return };
        self.purge_bytes -= RULE_HEADER_BYTES + bytes.len();
        if self.stamps.get(&id.1) == Some(&id.0) {
            self.stamps.remove(&id.1);
        }
    }
}

fn to_rule(((stamp, _), bytes): (&RuleId, &Bytes)) -> Rule {
    Rule { stamp: *stamp, bytes: bytes.clone() }
}
