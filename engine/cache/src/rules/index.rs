//! A core's copy of the live rules, indexed so that judging an object costs the same however many there are.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use hashbrown::HashMap;
use ringroad_cache_store::{self as store, Digest, Index, Stamp};
use ringroad_http::{Stored, split_tags};

use super::{Mode, Rule, Test};
use crate::{NameKind, Names, Object, Variant};

/// Patterns are tried one by one, so few may be live.
pub const PATTERN_LIMIT: usize = 512;
/// Beyond this many entries, those of rules that the store has retired go at once.
const RETAINED_ENTRY_LIMIT: usize = 1 << 17;
/// The most entries that one call retires, so that it holds the core for no more than a moment.
const RETIREMENTS_PER_STEP: usize = 4096;

/// The tags under which rules for all objects, and for all that have a tag, are entered. No real tag is like them.
const NO_TAG: &[u8] = b"";
const ANY_TAG: &[u8] = b" ";

/// What rules are held against: an object's key, and its other names.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub key: &'a [u8],
    /// Those that are stored with it, and those of the request that has found it.
    pub names: [&'a Names; 2],
}

#[derive(Default)]
pub struct Rules {
    horizon: Stamp,
    /// The newest rule that has been dropped.
    floor: Stamp,
    /// The newest rule that the store has retired.
    retired: Stamp,
    /// One for each scope, tag and mode, so a rule that is repeated takes no more room.
    entries: Index<Entry>,
    by_age: BTreeSet<(Stamp, Digest)>,
    /// For the hash of each scope, its length and how many entries have it.
    scopes: HashMap<u64, (u32, u32)>,
    /// How many scopes have each length.
    scope_lengths: BTreeMap<usize, usize>,
    /// Oldest first.
    patterns: VecDeque<(Stamp, Rule)>,
}

struct Entry {
    digest: Digest,
    stamp: Stamp,
    scope: u64,
}

/// A hash of the beginning of a name, and of the name's kind.
#[derive(Clone, Copy)]
struct Scope(u128);

impl Scope {
    fn new(kind: Option<NameKind>, text: &[u8]) -> Self {
        Self(Digest::of_head(text).as_u128() ^ kind.map_or(0, |kind| kind as u128))
    }

    fn entry(self, tag: &[u8], mode: Mode) -> Digest {
        Digest::of_fragment(self.0 ^ Digest::of_head(tag).as_u128().rotate_left(64), mode as u32)
    }
}

impl<'a> Subject<'a> {
    /// An object that no request has asked for.
    pub fn of(object: &'a Object) -> Self {
        Self { key: &object.key, names: [&object.names, Names::none()] }
    }

    fn names(self) -> impl Iterator<Item = (NameKind, &'a [u8])> {
        [(NameKind::Key, self.key)].into_iter().chain(self.names.into_iter().flat_map(Names::iter))
    }
}

impl Rules {
    /// `horizon` is above every stamp of earlier runs.
    pub fn new(stored: &[(Stamp, Rule)], floor: Stamp, horizon: Stamp) -> Self {
        let mut rules = Self { floor, retired: floor, ..Self::default() };
        stored.iter().for_each(|(stamp, rule)| rules.add(*stamp, rule));
        Self { horizon, ..rules }
    }

    /// Every rule up to this stamp is known here.
    #[inline]
    pub fn horizon(&self) -> Stamp {
        self.horizon
    }

    pub fn is_empty(&self) -> bool {
        self.by_age.is_empty() && self.patterns.is_empty()
    }

    /// The rules with a pattern that are newer than `stamp`, oldest first.
    pub fn patterns_after(&self, stamp: Stamp) -> impl ExactSizeIterator<Item = &(Stamp, Rule)> {
        self.patterns.range(self.patterns.partition_point(|(own, _)| *own <= stamp)..)
    }

    /// Adds a new rule, or with an older stamp one that others have been merged into.
    pub fn add(&mut self, stamp: Stamp, rule: &Rule) {
        self.horizon = self.horizon.max(stamp);
        if rule.is_pattern() {
            self.patterns.retain(|(older, other)| *older > stamp || !is_same_pattern(rule, other));
            self.patterns.insert(self.patterns.partition_point(|(own, _)| *own <= stamp), (stamp, rule.clone()));
        }
        let mut added = 0;
        for (scope, len, tag) in places(rule, !rule.is_pattern()) {
            let digest = scope.entry(tag, rule.mode);
            if self.stamp_of(digest).is_none_or(|known| known < stamp) {
                self.remove_entry(digest);
                self.insert_entry(Entry { digest, stamp, scope: scope.0 as u64 }, len);
                added += 1;
            }
        }
        let excess = self.by_age.len().saturating_sub(RETAINED_ENTRY_LIMIT);
        self.drop_entries(self.retired, excess.min(2 * added));
        while self.patterns.len() > PATTERN_LIMIT && self.drop_pattern(self.retired) {}
    }

    /// Takes out rules that others cover.
    pub fn remove(&mut self, rules: &[store::Rule]) {
        for store::Rule { stamp, bytes } in rules {
            let (rule, is_pattern) = (Rule::decode_roughly(bytes), Rule::is_encoded_pattern(bytes));
            for digest in places(&rule, !is_pattern).map(|(scope, _, tag)| scope.entry(tag, rule.mode)) {
                if self.stamp_of(digest) == Some(*stamp) {
                    self.remove_entry(digest);
                }
            }
            if is_pattern {
                self.patterns.retain(|(own, pattern)| own != stamp || pattern.encode() != bytes);
            }
        }
    }

    /// Notes that the store has retired the rules up to `retired`, and drops some of those up to `outdated`. Those
    /// between stay while there is room, because a fetch that began before a rule which is gone cannot be stored.
    pub fn retire(&mut self, retired: Stamp, outdated: Stamp) {
        self.retired = retired;
        self.drop_entries(outdated, RETIREMENTS_PER_STEP);
        while self.drop_pattern(outdated) {}
    }

    /// Whether the rules since `checked` are all still here.
    pub fn can_judge(&self, checked: Stamp) -> bool {
        checked >= self.floor
    }

    /// Whether no rule touches any of the object's variants. The answer is remembered in the object.
    #[inline]
    pub fn spares(&self, object: &Object) -> bool {
        object.checked() >= self.horizon || self.screen(object, Names::none()).is_none()
    }

    /// The variants as the rules leave them, or `None` if they change nothing. `asked_as` are the names in the request
    /// that has found the object.
    pub fn screen(&self, object: &Object, asked_as: &Names) -> Option<Vec<Variant>> {
        let (subject, checked) =
            (Subject { names: [&object.names, asked_as], ..Subject::of(object) }, object.checked());
        let verdict = |variant: &Variant| self.judge(subject, &variant.stored, checked);
        if object.variants.iter().all(|variant| verdict(variant).is_none()) {
            object.note_checked(self.horizon);
            return None;
        }
        let remains = |variant: &Variant| match verdict(variant) {
            None => Some(variant.clone()),
            Some(Mode::Soft) => Some(variant.expired()),
            Some(Mode::Doubt) => Some(variant.in_doubt()),
            Some(Mode::Hard) => None,
        };
        Some(object.variants.iter().filter_map(remains).collect())
    }

    /// The hardest purge since `checked` that applies to a response.
    pub fn judge(&self, subject: Subject<'_>, stored: &Stored, checked: Stamp) -> Option<Mode> {
        if checked >= self.horizon {
            return None;
        }
        if !self.can_judge(checked) {
            return Some(Mode::Hard);
        }
        let unnamed = subject.names.iter().all(|names| names.is_empty()).then_some((None, &b""[..]));
        let names = subject.names().map(|(kind, name)| (Some(kind), name)).chain(unnamed);
        let by_scope = names.filter_map(|(kind, name)| self.hardest(kind, name, || stored.tags(), checked));
        let matches = |rule: &Rule| subject.names().any(|(kind, name)| rule.pattern_matches(kind, name));
        let by_pattern = self.patterns_after(checked).filter(|(_, rule)| matches(rule)).map(|(_, rule)| rule.mode);
        by_scope.chain(by_pattern).max()
    }

    /// Whether newer rules purge all that this one does, and as hard.
    pub fn covers(&self, stamp: Stamp, rule: &Rule) -> bool {
        let is_covered = |kind, scope, tag: &[u8]| {
            self.hardest(kind, scope, || [tag].into_iter().filter(|tag| *tag != NO_TAG), stamp) >= Some(rule.mode)
        };
        // Every object has a key, so a rule for all keys covers names of any kind.
        tags_of(rule).all(|tag| {
            is_covered(Some(NameKind::Key), b"", tag)
                || is_covered(Some(rule.kind), &rule.scope, tag) && (!rule.covers_unnamed || is_covered(None, b"", tag))
        })
    }

    /// The hardest entry since `checked` for a name and its tags. A name of no kind stands for an unnamed object.
    fn hardest<'t, T: Iterator<Item = &'t [u8]>>(
        &self,
        kind: Option<NameKind>,
        name: &[u8],
        tags: impl Fn() -> T,
        checked: Stamp,
    ) -> Option<Mode> {
        let scopes = self.scope_lengths.range(..=name.len()).map(|(&len, _)| Scope::new(kind, &name[..len]));
        let in_scope = |scope: Scope| {
            let all_tags = || [NO_TAG].into_iter().chain(tags().next().map(|_| ANY_TAG)).chain(tags());
            let applies = |mode: &Mode| all_tags().any(|tag| self.stamp_of(scope.entry(tag, *mode)) > Some(checked));
            [Mode::Hard, Mode::Doubt, Mode::Soft].into_iter().find(applies)
        };
        scopes.filter(|scope| self.scopes.contains_key(&(scope.0 as u64))).filter_map(in_scope).max()
    }

    fn stamp_of(&self, digest: Digest) -> Option<Stamp> {
        self.entries.get(digest, |entry| entry.digest).map(|entry| entry.stamp)
    }

    fn insert_entry(&mut self, entry: Entry, scope_len: usize) {
        let (_, count) = self.scopes.entry(entry.scope).or_insert_with(|| {
            *self.scope_lengths.entry(scope_len).or_default() += 1;
            (scope_len as u32, 0)
        });
        *count += 1;
        self.by_age.insert((entry.stamp, entry.digest));
        self.entries.insert(entry, |entry| entry.digest);
    }

    fn remove_entry(&mut self, digest: Digest) {
        let Some(entry) = self.entries.remove(digest, |entry| entry.digest) else { return };
        self.by_age.remove(&(entry.stamp, digest));
        let Some((len, count)) = self.scopes.get_mut(&entry.scope) else { return };
        *count -= 1;
        if *count == 0 {
            let len = *len as usize;
            self.scopes.remove(&entry.scope);
            if *self.scope_lengths.entry(len).and_modify(|count| *count -= 1).or_default() == 0 {
                self.scope_lengths.remove(&len);
            }
        }
    }

    fn drop_entries(&mut self, newest: Stamp, limit: usize) {
        for _ in 0..limit {
            let Some(&(stamp, digest)) = self.by_age.first().filter(|(stamp, _)| *stamp <= newest) else { return };
            self.floor = self.floor.max(stamp);
            self.remove_entry(digest);
        }
    }

    fn drop_pattern(&mut self, newest: Stamp) -> bool {
        let dropped = self.patterns.pop_front_if(|(stamp, _)| *stamp <= newest);
        dropped.inspect(|(stamp, _)| self.floor = self.floor.max(*stamp)).is_some()
    }
}

/// The entries of a rule, each as its scope, the scope's length and a tag: for unnamed objects, and for `its_own` scope.
fn places(rule: &Rule, its_own: bool) -> impl Iterator<Item = (Scope, usize, &[u8])> {
    let own = its_own.then(|| (Scope::new(Some(rule.kind), &rule.scope), rule.scope.len()));
    let unnamed = rule.covers_unnamed.then(|| (Scope::new(None, b""), 0));
    own.into_iter().chain(unnamed).flat_map(|(scope, len)| tags_of(rule).map(move |tag| (scope, len, tag)))
}

fn tags_of(rule: &Rule) -> impl Iterator<Item = &[u8]> {
    let (list, marker): (&[u8], _) = match &rule.test {
        Test::Tags(list) => (list, None),
        Test::AnyTag => (b"", Some(ANY_TAG)),
        Test::All | Test::Pattern { .. } => (b"", Some(NO_TAG)),
    };
    split_tags(list).chain(marker)
}

fn is_same_pattern(one: &Rule, other: &Rule) -> bool {
    let (Test::Pattern { pattern, client_path }, Test::Pattern { pattern: its_pattern, client_path: its_path }) =
        (&one.test, &other.test)
    else {
        return false;
    };
    (pattern.as_str(), client_path, &one.scope) == (its_pattern.as_str(), its_path, &other.scope)
        && (one.mode, one.kind, one.covers_unnamed) == (other.mode, other.kind, other.covers_unnamed)
}

#[cfg(test)]
mod tests;
