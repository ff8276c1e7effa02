//! Regular expressions in PCRE's notation, on bytes.

mod pcre;

use std::fmt;
use std::ops::Range;

use fancy_regex::BytesMode;

pub(crate) use self::pcre::translate;
use crate::problem::quoted;

const LARGEST_PATTERN_BYTES: usize = 4 << 20;
/// For one match with look-around or back-references. It takes a millisecond or two.
const MOST_BACKTRACKS: usize = 50_000;

/// A regular expression. One without look-around and back-references matches in linear time. Others backtrack, and
/// give up after a bounded number of steps.
#[derive(Clone, Debug)]
pub struct Pattern {
    engine: Engine,
    text: Box<str>,
}

#[derive(Clone, Debug)]
enum Engine {
    Linear(regex::bytes::Regex),
    Backtracking(Box<fancy_regex::Regex>),
}

/// A pattern has run out of steps, so it is not known whether it matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a regular expression gave up after {MOST_BACKTRACKS} steps of backtracking")]
pub struct TooManySteps;

/// What the groups of a pattern have matched. Group 0 is the whole match.
#[derive(Clone, Debug, Default)]
pub struct Groups {
    subject: Vec<u8>,
    places: Vec<Option<Range<usize>>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Case {
    Exact,
    Ignored,
}

impl Pattern {
    /// The error names what is wrong with `text`.
    pub fn new(text: &str) -> Result<Self, String> {
        Self::with_case(text, Case::Exact)
    }

    pub(crate) fn with_case(text: &str, case: Case) -> Result<Self, String> {
        let translated = translate(text);
        let mut linear = regex::bytes::RegexBuilder::new(&translated);
        linear.unicode(false).case_insensitive(case == Case::Ignored).size_limit(LARGEST_PATTERN_BYTES);
        let error = match linear.build() {
            Ok(pattern) => return Ok(Self { engine: Engine::Linear(pattern), text: text.into() }),
            Err(error) => error.to_string(),
        };
        let mut other = fancy_regex::RegexBuilder::new(&translated);
        other.bytes_mode(BytesMode::Ascii).case_insensitive(case == Case::Ignored);
        other.backtrack_limit(MOST_BACKTRACKS).delegate_size_limit(LARGEST_PATTERN_BYTES);
        other
            .build()
            .map(|pattern| Self { engine: Engine::Backtracking(Box::new(pattern)), text: text.into() })
            .map_err(|second| {
                // The last line has the cause; those before it draw the pattern.
                let cause = error.lines().next_back().unwrap_or_default().trim_start_matches("error: ");
                let cause = if cause.contains("not supported") { second.to_string() } else { cause.into() };
                format!("bad regular expression {}: {cause}", quoted(text))
            })
    }

    /// The text that it was made from.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// Whether a match can end in [`TooManySteps`].
    pub(crate) fn may_give_up(&self) -> bool {
        matches!(self.engine, Engine::Backtracking(_))
    }

    /// How many groups it has, with group 0.
    pub fn group_count(&self) -> usize {
        match &self.engine {
            Engine::Linear(pattern) => pattern.captures_len(),
            Engine::Backtracking(pattern) => pattern.captures_len(),
        }
    }

    /// Whether it matches anywhere in `subject`.
    #[inline]
    pub fn matches(&self, subject: &[u8]) -> Result<bool, TooManySteps> {
        match &self.engine {
            Engine::Linear(pattern) => Ok(pattern.is_match(subject)),
            Engine::Backtracking(pattern) => pattern.is_match(subject).map_err(|_| TooManySteps),
        }
    }

    /// Like [`matches`](Self::matches), where giving up may count as no match. That is never so in a guard.
    #[inline]
    pub fn is_match(&self, subject: &[u8]) -> bool {
        self.matches(subject) == Ok(true)
    }

    /// The groups of the first match.
    pub fn groups(&self, subject: &[u8]) -> Result<Option<Groups>, TooManySteps> {
        let places: Option<Vec<_>> = match &self.engine {
            Engine::Linear(pattern) => {
                pattern.captures(subject).map(|all| all.iter().map(|group| Some(group?.range())).collect())
            }
            Engine::Backtracking(pattern) => {
                let all = pattern.captures(subject).map_err(|_| TooManySteps)?;
                all.map(|all| (0..all.len()).map(|number| Some(all.get(number)?.range())).collect())
            }
        };
        Ok(places.map(|places| Groups { subject: subject.into(), places }))
    }
}

impl Groups {
    /// The text of a group, if it has taken part in the match.
    pub fn get(&self, number: usize) -> Option<&[u8]> {
        self.subject.get(self.places.get(number)?.clone()?)
    }

    /// The number of the last group that has taken part.
    pub fn last(&self) -> usize {
        self.places.iter().rposition(Option::is_some).unwrap_or(0)
    }

    /// Where the match begins in the subject.
    pub fn start(&self) -> usize {
        self.places.first().cloned().flatten().map_or(0, |whole| whole.start)
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn look_around_and_back_references_work_on_any_bytes() {
        let not_admin = Pattern::new(r"^/(?!admin/)(\w+)/\1").unwrap();

        assert_eq!(not_admin.groups(b"/a/a\xff").unwrap().unwrap().get(1), Some(&b"a"[..]));
        assert_eq!([&b"/admin/admin"[..], b"/a/b"].map(|path| not_admin.matches(path)), [Ok(false); 2]);
        assert!(Pattern::with_case(r"(?<=\.)JPG$", Case::Ignored).unwrap().is_match(b"a.jpg"));
    }

    #[test]
    fn backtracking_is_bounded_and_says_so() {
        let explosive = Pattern::new(r"^(a|aa)+\1(?=b)").unwrap();

        assert_eq!(explosive.matches(&[b'a'; 200]), Err(TooManySteps));
    }

    #[test]
    fn a_mistake_is_named() {
        assert!(Pattern::new("(a").unwrap_err().contains("unclosed group"));
        assert!(Pattern::new(r"\p{Nonsense}").is_err());
        assert!(!Pattern::new("(?=a").unwrap_err().contains("not supported"));
    }
}
