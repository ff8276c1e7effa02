//! Regular expressions in PCRE's notation, on bytes.

mod backtracking;
mod translate;

use std::fmt;
use std::ops::Range;

use self::backtracking::Backtracking;
pub(crate) use self::translate::translate;
use crate::problem::quoted;

const LARGEST_PATTERN_BYTES: usize = 4 << 20;
/// For one match that backtracks. It takes a few milliseconds.
const MOST_BACKTRACKS: usize = 200_000;

/// A regular expression. A plain one matches in linear time. One with look-around, back-references or other rarer
/// parts of PCRE backtracks, and gives up after a bounded number of steps.
#[derive(Clone, Debug)]
pub struct Pattern {
    engine: Engine,
    text: Box<str>,
}

#[derive(Clone, Debug)]
enum Engine {
    Linear(regex::bytes::Regex),
    Backtracking(Box<Backtracking>),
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
        let translation = translate(text);
        let mut linear = regex::bytes::RegexBuilder::new(&translation.text);
        linear.unicode(false).case_insensitive(case == Case::Ignored).size_limit(LARGEST_PATTERN_BYTES);
        let engine = match translation.is_plain.then(|| linear.build()) {
            Some(Ok(pattern)) => Engine::Linear(pattern),
            _ => Backtracking::new(text, case)
                .or_else(|_| Backtracking::new(&translation.text, case))
                .map(|pattern| Engine::Backtracking(Box::new(pattern)))
                .map_err(|cause| format!("bad regular expression {}: {cause}", quoted(text)))?,
        };
        Ok(Self { engine, text: text.into() })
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
            Engine::Backtracking(pattern) => pattern.group_count(),
        }
    }

    /// Whether it matches anywhere in `subject`.
    #[inline]
    pub fn matches(&self, subject: &[u8]) -> Result<bool, TooManySteps> {
        match &self.engine {
            Engine::Linear(pattern) => Ok(pattern.is_match(subject)),
            Engine::Backtracking(pattern) => Ok(pattern.find(subject)?.is_some()),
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
                let all = pattern.find(subject)?;
                all.map(|all| (0..all.len()).map(|number| all.get(number).map(|(start, end)| start..end)).collect())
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
    fn a_backtracking_match_has_its_own_start_and_groups() {
        let found = |text, subject: &str| {
            let groups = Pattern::new(text).unwrap().groups(subject.as_bytes()).unwrap().unwrap();
            (groups.start(), String::from_utf8_lossy(groups.get(groups.last()).unwrap()).into_owned())
        };

        assert_eq!(found("(?|/a/(.)|/b/(..))", "x\n/b/cd"), (2, "cd".into()));
        assert_eq!(found(r"<(?:[^<>]|(?R))*>", "a<b<c>>"), (1, "<b<c>>".into()));
        assert_eq!(found("(*UTF)(?<=a)(.)", "aé"), (1, "é".into()));
    }

    #[test]
    fn backtracking_is_bounded_and_says_so() {
        let explosive = Pattern::new(r"^(a|aa)+\1(?=b)").unwrap();

        assert_eq!(explosive.matches(&[b'a'; 200]), Err(TooManySteps));
        // No one place takes many steps, but all of them do.
        assert_eq!(Pattern::new(r"(?=a)(a|b){0,400}\d").unwrap().matches(&[b'a'; 2000]), Err(TooManySteps));
        assert!(Pattern::new("a(*SKIP)(*F)|b").unwrap_err().contains("bound on steps"));
    }

    #[test]
    fn a_mistake_is_named() {
        assert!(Pattern::new("(a").unwrap_err().ends_with("\"(a\": missing closing parenthesis"));
        assert!(Pattern::new(r"\p{Nonsense}").is_err());
        assert!(Pattern::new("(?=a))(b").is_err());
    }
}
