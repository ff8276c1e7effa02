//! Purges by prefix, pattern and tag. A rule deletes nothing: each object is held against the rules that are newer
//! than it when it is next used or swept. Every core has all the rules, and gets them in the order of their stamps.

mod index;
pub(crate) mod merge;

use bytes::{Buf, BufMut, Bytes};
use regex::bytes::{Regex, RegexBuilder};

pub(crate) use self::index::{PATTERN_LIMIT, Rules, Subject};
use crate::names::NameKind;

const COMPILED_PATTERN_LIMIT_BYTES: usize = 256 << 10;

// The first byte of a stored rule: its test, and two flags.
const ALL: u8 = 0;
const TAGS: u8 = 1;
const PATTERN: u8 = 2;
const ANY_TAG: u8 = 3;
const OF_URLS: u8 = 16;
const COVERS_UNNAMED: u8 = 32;
// The second.
const HARD: u8 = 0;
const SOFT: u8 = 1;
const DOUBT: u8 = 2;

/// What a purge does to an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    /// Marks objects stale.
    Soft,
    /// Marks objects stale, and forbids serving them so. It stands for purges that may have been missed.
    Doubt,
    /// Removes objects.
    Hard,
}

/// A purge of the objects that have a name of some kind which begins with a scope, and that pass a test.
#[derive(Clone, Debug)]
pub struct Rule {
    /// What it does to them.
    pub mode: Mode,
    /// The kind of name that it looks at.
    pub kind: NameKind,
    /// What such a name must begin with.
    pub scope: Bytes,
    /// What else must hold.
    pub test: Test,
    /// Whether a plugin may have made the keys under the scope. An object of format 1 does not say which URL it is
    /// for, so unless a request shows that, such a rule takes it to be in the scope and to match any pattern.
    pub covers_unnamed: bool,
}

/// Which of the objects in its scope a rule covers.
#[derive(Clone, Debug)]
pub enum Test {
    /// Every one.
    All,
    /// Those with any tag of this list.
    Tags(Bytes),
    /// What rules for many tags are merged into.
    AnyTag,
    /// Matched against the path that clients use, which has `client_path` in place of the scope.
    Pattern {
        /// The regular expression.
        pattern: Regex,
        /// The path that clients use for the scope.
        client_path: Bytes,
    },
}

/// Compiles a pattern, within the limit on its size.
pub fn compile(pattern: &str) -> Result<Regex, regex::Error> {
    let limit = COMPILED_PATTERN_LIMIT_BYTES;
    RegexBuilder::new(pattern).unicode(false).size_limit(limit).dfa_size_limit(limit).build()
}

impl Rule {
    /// A rule for the keys that begin with `scope`.
    pub fn of_keys(mode: Mode, scope: Bytes, test: Test) -> Self {
        Self { mode, kind: NameKind::Key, scope, test, covers_unnamed: false }
    }

    /// The rule as the store keeps it.
    pub fn encode(&self) -> Bytes {
        let (test, first, second): (u8, &[u8], &[u8]) = match &self.test {
            Test::All => (ALL, &[], &[]),
            Test::Tags(tags) => (TAGS, tags, &[]),
            Test::AnyTag => (ANY_TAG, &[], &[]),
            Test::Pattern { pattern, client_path } => (PATTERN, pattern.as_str().as_bytes(), client_path),
        };
        let flags = (u8::from(self.kind == NameKind::Url) * OF_URLS) | (u8::from(self.covers_unnamed) * COVERS_UNNAMED);
        let mut out = Vec::with_capacity(14 + self.scope.len() + first.len() + second.len());
        let mode = match self.mode {
            Mode::Hard => HARD,
            Mode::Soft => SOFT,
            Mode::Doubt => DOUBT,
        };
        out.put_slice(&[test | flags, mode]);
        for text in [&self.scope[..], first, second] {
            out.put_u32_le(text.len() as u32);
            out.put_slice(text);
        }
        out.into()
    }

    /// A rule that this release cannot read purges everything, since it is not known what it spared.
    pub fn decode(bytes: &Bytes) -> Self {
        Self::read(bytes, |pattern, client_path| {
            Some(Test::Pattern { pattern: compile(str::from_utf8(&pattern).ok()?).ok()?, client_path })
        })
    }

    /// The same without compiling a pattern: such a rule comes back as one for all of its scope, which covers it.
    pub(crate) fn decode_roughly(bytes: &Bytes) -> Self {
        Self::read(bytes, |_, _| Some(Test::All))
    }

    fn read(bytes: &Bytes, pattern: impl FnOnce(Bytes, Bytes) -> Option<Test>) -> Self {
        let read = |mut input: &[u8]| {
            let (first_byte, mode) = (input.try_get_u8().ok()?, input.try_get_u8().ok()?);
            let mut text = || {
                let len = input.try_get_u32_le().ok()?;
                Some(bytes.slice_ref(input.split_off(..len as usize)?))
            };
            let (scope, first, second) = (text()?, text()?, text()?);
            let test = match first_byte & !(OF_URLS | COVERS_UNNAMED) {
                ALL => Test::All,
                TAGS => Test::Tags(first),
                PATTERN => pattern(first, second)?,
                ANY_TAG => Test::AnyTag,
                _ => return None,
            };
            Some(Self {
                mode: match mode {
                    SOFT => Mode::Soft,
                    DOUBT => Mode::Doubt,
                    _ => Mode::Hard,
                },
                kind: if first_byte & OF_URLS == 0 { NameKind::Key } else { NameKind::Url },
                covers_unnamed: first_byte & COVERS_UNNAMED != 0,
                scope,
                test,
            })
        };
        read(bytes).unwrap_or(Self::of_keys(Mode::Hard, Bytes::new(), Test::All))
    }

    pub(crate) fn is_encoded_pattern(bytes: &[u8]) -> bool {
        bytes.first().is_some_and(|byte| byte & !(OF_URLS | COVERS_UNNAMED) == PATTERN)
    }

    pub(crate) fn is_pattern(&self) -> bool {
        matches!(self.test, Test::Pattern { .. })
    }

    fn pattern_matches(&self, kind: NameKind, name: &[u8]) -> bool {
        let (Test::Pattern { pattern, client_path }, Some(rest)) = (&self.test, name.strip_prefix(&self.scope[..]))
        else {
            return false;
        };
        if self.scope.is_empty() {
            return matches_whole_url(pattern, name);
        }
        if kind != self.kind {
            return false;
        }
        let rest = &rest[..memchr::memchr(b' ', rest).unwrap_or(rest.len())];
        if self.scope.ends_with(client_path) {
            let start = self.scope.len() - client_path.len();
            return pattern.is_match(&name[start..self.scope.len() + rest.len()]);
        }
        // Remapping joins the two paths with exactly one slash.
        let joint_is_doubled = client_path.ends_with(b"/") && !self.scope.ends_with(b"/");
        let rest = rest.strip_prefix(b"/").filter(|_| joint_is_doubled).unwrap_or(rest);
        let joint_is_lost = !client_path.ends_with(b"/") && self.scope.ends_with(b"/");
        pattern.is_match(&[client_path, rest].concat())
            || joint_is_lost && pattern.is_match(&[client_path, &b"/"[..], rest].concat())
    }
}

/// A key names its origin's URL, and before that the client's host if the origin is told it. Either form will do.
fn matches_whole_url(pattern: &Regex, name: &[u8]) -> bool {
    let mut words = name.split(|&byte| byte == b' ');
    let first = words.next().unwrap_or_default();
    let Some((url, joint)) = words.next().and_then(|url| Some((url, memchr::memmem::find(url, b"://")? + 3))) else {
        return pattern.is_match(first);
    };
    let path = memchr::memchr(b'/', &url[joint..]).map_or(&[][..], |start| &url[joint + start..]);
    pattern.is_match(url) || pattern.is_match(&[&url[..joint], first, path].concat())
}
