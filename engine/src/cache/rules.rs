//! Purges by prefix, pattern and tag. A rule deletes nothing: each object is held against the rules that are newer
//! than it when it is next used. Every core has all the rules, and gets them in the order of their stamps.

use std::collections::{BTreeMap, VecDeque};

use bytes::{Buf, BufMut, Bytes};
use hashbrown::HashMap;
use regex::bytes::{Regex, RegexBuilder};
use ringroad_cache_store::Stamp;
use ringroad_http::{Stored, split_tags};

use super::{Object, Variant};

/// Patterns are tried one by one, so few may be live.
pub const PATTERN_LIMIT: usize = 256;
const COMPILED_PATTERN_LIMIT_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    /// Marks objects stale.
    Soft,
    Hard,
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub mode: Mode,
    /// It applies to keys that begin with this.
    pub scope: Bytes,
    pub test: Test,
}

#[derive(Clone, Debug)]
pub enum Test {
    All,
    /// A list; any one is enough.
    Tags(Bytes),
    /// Matched against the path that clients use, which has `client_path` in place of the scope.
    Pattern {
        pattern: Regex,
        client_path: Bytes,
    },
}

pub fn compile(pattern: &str) -> Result<Regex, regex::Error> {
    let limit = COMPILED_PATTERN_LIMIT_BYTES;
    RegexBuilder::new(pattern).unicode(false).size_limit(limit).dfa_size_limit(limit).build()
}

impl Rule {
    pub fn encode(&self) -> Bytes {
        let (kind, first, second): (u8, &[u8], &[u8]) = match &self.test {
            Test::All => (0, &[], &[]),
            Test::Tags(tags) => (1, tags, &[]),
            Test::Pattern { pattern, client_path } => (2, pattern.as_str().as_bytes(), client_path),
        };
        let mut out = vec![kind, u8::from(self.mode == Mode::Soft)];
        for text in [&self.scope[..], first, second] {
            out.put_u32_le(text.len() as u32);
            out.put_slice(text);
        }
        out.into()
    }

    /// A rule that this release cannot read purges everything, since it is not known what it spared.
    pub fn decode(bytes: &Bytes) -> Self {
        let read = |mut input: &[u8]| {
            let (kind, soft) = (input.try_get_u8().ok()?, input.try_get_u8().ok()?);
            let mut text = || {
                let len = input.try_get_u32_le().ok()?;
                Some(Bytes::copy_from_slice(input.split_off(..len as usize)?))
            };
            let (scope, first, second) = (text()?, text()?, text()?);
            let test = match kind {
                0 => Test::All,
                1 => Test::Tags(first),
                2 => Test::Pattern { pattern: compile(str::from_utf8(&first).ok()?).ok()?, client_path: second },
                _ => return None,
            };
            Some(Self { mode: if soft == 1 { Mode::Soft } else { Mode::Hard }, scope, test })
        };
        read(bytes).unwrap_or(Self { mode: Mode::Hard, scope: Bytes::new(), test: Test::All })
    }

    /// The entries that it makes among the scopes: one for each tag, or one with the empty tag.
    fn tags(&self) -> Vec<Bytes> {
        match &self.test {
            Test::All => vec![Bytes::new()],
            Test::Tags(list) => split_tags(list).map(|tag| list.slice_ref(tag)).collect(),
            Test::Pattern { .. } => Vec::new(),
        }
    }

    fn pattern_matches(&self, key: &[u8]) -> bool {
        let (Test::Pattern { pattern, client_path }, Some(rest)) = (&self.test, key.strip_prefix(&self.scope[..]))
        else {
            return false;
        };
        if self.scope.is_empty() {
            return matches_whole_url(pattern, key);
        }
        let rest = &rest[..memchr::memchr(b' ', rest).unwrap_or(rest.len())];
        // Remapping joins the two paths with exactly one slash.
        let joint_is_doubled = client_path.ends_with(b"/") && !self.scope.ends_with(b"/");
        let rest = rest.strip_prefix(b"/").filter(|_| joint_is_doubled).unwrap_or(rest);
        let joint_is_lost = !client_path.ends_with(b"/") && self.scope.ends_with(b"/");
        pattern.is_match(&[client_path, rest].concat())
            || joint_is_lost && pattern.is_match(&[client_path, &b"/"[..], rest].concat())
    }
}

/// A key names its origin's URL, and before that the client's host if the origin is told it. Either form will do.
fn matches_whole_url(pattern: &Regex, key: &[u8]) -> bool {
    let mut words = key.split(|&byte| byte == b' ');
    let first = words.next().unwrap_or_default();
    let Some((url, joint)) = words.next().and_then(|url| Some((url, memchr::memmem::find(url, b"://")? + 3))) else {
        return pattern.is_match(first);
    };
    let path = memchr::memchr(b'/', &url[joint..]).map_or(&[][..], |start| &url[joint + start..]);
    pattern.is_match(url) || pattern.is_match(&[&url[..joint], first, path].concat())
}

#[derive(Default)]
pub struct Rules {
    horizon: Stamp,
    /// The newest rule that has been dropped.
    floor: Stamp,
    /// Oldest first.
    live: VecDeque<(Stamp, Rule)>,
    patterns: VecDeque<(Stamp, Rule)>,
    /// By scope and then by tag, the newest soft and hard stamps.
    scopes: HashMap<Bytes, HashMap<Bytes, [Stamp; 2]>>,
    /// How many scopes have each length.
    scope_lengths: BTreeMap<usize, usize>,
}

impl Rules {
    /// `horizon` is above every stamp of earlier runs.
    pub fn new(stored: &[(Stamp, Rule)], floor: Stamp, horizon: Stamp) -> Self {
        let mut rules = Self { floor, ..Self::default() };
        stored.iter().for_each(|(stamp, rule)| rules.add(*stamp, rule.clone()));
        Self { horizon, ..rules }
    }

    /// Every rule up to this stamp is known here.
    #[inline]
    pub fn horizon(&self) -> Stamp {
        self.horizon
    }

    pub fn is_empty(&self) -> bool {
        self.live.is_empty() && self.patterns.is_empty()
    }

    pub fn patterns(&self) -> usize {
        self.patterns.len()
    }

    pub fn add(&mut self, stamp: Stamp, rule: Rule) {
        self.horizon = stamp;
        if let Test::Pattern { .. } = rule.test {
            return self.patterns.push_back((stamp, rule));
        }
        for tag in rule.tags() {
            let tags = self.scopes.entry(rule.scope.clone()).or_insert_with(|| {
                *self.scope_lengths.entry(rule.scope.len()).or_default() += 1;
                HashMap::new()
            });
            tags.entry(tag).or_default()[rule.mode as usize] = stamp;
        }
        self.live.push_back((stamp, rule));
    }

    pub fn retire_through(&mut self, floor: Stamp) {
        self.floor = self.floor.max(floor);
        self.patterns.retain(|(stamp, _)| *stamp > floor);
        while let Some((_, rule)) = self.live.pop_front_if(|(stamp, _)| *stamp <= floor) {
            let Some(tags) = self.scopes.get_mut(&rule.scope) else { continue };
            for tag in rule.tags() {
                if tags.get(&tag).is_some_and(|stamps| stamps.iter().all(|stamp| *stamp <= floor)) {
                    tags.remove(&tag);
                }
            }
            if tags.is_empty() {
                self.scopes.remove(&rule.scope);
                self.scope_lengths.entry(rule.scope.len()).and_modify(|count| *count -= 1);
            }
        }
        self.scope_lengths.retain(|_, count| *count > 0);
    }

    /// Whether the rules since `checked` are all still here.
    pub fn can_judge(&self, checked: Stamp) -> bool {
        checked >= self.floor
    }

    /// Whether no rule touches any of the object's variants. The answer is remembered in the object.
    #[inline]
    pub fn spares(&self, object: &Object) -> bool {
        object.checked() >= self.horizon || self.screen(object).is_none()
    }

    /// The variants as the rules leave them, or `None` if they change nothing.
    pub fn screen(&self, object: &Object) -> Option<Vec<Variant>> {
        let checked = object.checked();
        let verdict = |variant: &Variant| self.judge(&object.key, &variant.stored, checked);
        if object.variants.iter().all(|variant| verdict(variant).is_none()) {
            object.note_checked(self.horizon);
            return None;
        }
        let remains = |variant: &Variant| match verdict(variant) {
            None => Some(variant.clone()),
            Some(Mode::Soft) => Some(variant.expired()),
            Some(Mode::Hard) => None,
        };
        Some(object.variants.iter().filter_map(remains).collect())
    }

    /// The hardest purge since `checked` that applies to a response.
    pub fn judge(&self, key: &[u8], stored: &Stored, checked: Stamp) -> Option<Mode> {
        if checked >= self.horizon {
            return None;
        }
        if !self.can_judge(checked) {
            return Some(Mode::Hard);
        }
        let scopes = self.scope_lengths.range(..=key.len()).filter_map(|(&len, _)| self.scopes.get(&key[..len]));
        let entries = scopes.flat_map(|tags| stored.tags().chain([&b""[..]]).filter_map(|tag| tags.get(tag)));
        let newer = entries
            .flat_map(|stamps| [Mode::Soft, Mode::Hard].into_iter().filter(|&mode| stamps[mode as usize] > checked));
        let patterns = self.patterns.iter().rev().take_while(|(stamp, _)| *stamp > checked);
        newer.chain(patterns.filter(|(_, rule)| rule.pattern_matches(key)).map(|(_, rule)| rule.mode)).max()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use ringroad_http::{Response, Selector, Timestamp};

    use super::*;

    fn tagged(tags: &str) -> Stored {
        let mut response = Response::new(200);
        response.fields.append("Surrogate-Key", tags);
        Stored::restore(response, Selector::default(), Timestamp::default(), Duration::ZERO)
    }

    #[test]
    fn the_index_agrees_with_trying_every_rule_in_turn() {
        let mut random = fastrand::Rng::with_seed(7);
        let word = |random: &mut fastrand::Rng, len| (0..len).map(|_| random.char('a'..='b')).collect::<String>();
        let (mut rules, mut plain, mut floor) = (Rules::default(), Vec::new(), 0);
        for stamp in 1..2000 {
            let (len, tag) = (random.usize(..6), random.bool().then(|| word(&mut random, 3)));
            let (scope, mode) = (word(&mut random, len), if random.bool() { Mode::Soft } else { Mode::Hard });
            let test = tag.clone().map_or(Test::All, |tag| Test::Tags(tag.into()));
            rules.add(Stamp(stamp), Rule::decode(&Rule { mode, scope: scope.clone().into(), test }.encode()));
            plain.push((stamp, mode, scope, tag));
            floor = floor.max(stamp.saturating_sub(random.u64(10..40)));
            rules.retire_through(Stamp(floor));

            let (key, tag, checked) = (word(&mut random, 5), word(&mut random, 3), random.u64(floor..=stamp));
            let applying = plain.iter().filter(|(stamp, _, scope, wanted)| {
                *stamp > checked && key.starts_with(scope) && wanted.as_ref().is_none_or(|wanted| *wanted == tag)
            });
            let expected = applying.map(|(_, mode, ..)| *mode).max();
            assert_eq!(rules.judge(key.as_bytes(), &tagged(&tag), Stamp(checked)), expected, "at {stamp}");
        }
        rules.retire_through(Stamp(2000));
        assert!(rules.scopes.is_empty() && rules.scope_lengths.is_empty());
    }
}
