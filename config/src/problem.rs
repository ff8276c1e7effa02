//! What is wrong with a configuration, and where.

use std::fmt;
use std::sync::Arc;

/// More problems of one severity than anyone reads.
const MOST_PROBLEMS: usize = 1000;
const LONGEST_QUOTE: usize = 120;

/// Something wrong or doubtful, displayed as `file:line: cause`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub severity: Severity,
    pub place: Place,
    pub cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    /// The configuration can be used, though not all of it takes effect.
    Warning,
    /// The configuration cannot be used.
    Error,
}

/// Where a setting was written.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// A file as the configuration names it, or else a flag or an environment variable.
    pub file: Arc<str>,
    /// Counted from 1; 0 when no single line is meant.
    pub line: u32,
}

impl Place {
    /// A flag, a variable or a file as a whole.
    pub fn outside_files(name: &str) -> Place {
        Place { file: name.into(), line: 0 }
    }
}

impl Problem {
    pub fn is_error(&self) -> bool {
        self.severity == Severity::Error
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.place, self.cause)
    }
}

impl std::error::Error for Problem {}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Severity::Warning => "warning",
            Severity::Error => "error",
        })
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.line == 0 { self.file.fmt(f) } else { write!(f, "{}:{}", self.file, self.line) }
    }
}

/// Gathers the problems of one load.
#[derive(Default)]
pub(crate) struct Problems {
    list: Vec<Problem>,
    /// At most one for each severity, to close the list with.
    overflows: Vec<Problem>,
    errors: usize,
    warnings: usize,
    is_lenient: bool,
}

impl Problems {
    pub fn error(&mut self, place: &Place, cause: impl Into<String>) {
        self.add(Severity::Error, place, cause.into());
    }

    pub fn warn(&mut self, place: &Place, cause: impl Into<String>) {
        self.add(Severity::Warning, place, cause.into());
    }

    /// The value, or nothing once its failure is noted as an error.
    pub fn check<T>(&mut self, place: &Place, result: Result<T, String>) -> Option<T> {
        result.map_err(|cause| self.error(place, cause)).ok()
    }

    /// The value, or nothing once a warning has said that the line is skipped. If `is_needed`, since requests would be
    /// misrouted or unguarded without the line, its failure is an error.
    pub fn skip_unless<T>(&mut self, is_needed: bool, place: &Place, result: Result<T, String>) -> Option<T> {
        if is_needed { self.check(place, result) } else { self.skip(place, result) }
    }

    /// The value, or nothing once a warning has said that the line is skipped.
    pub fn skip<T>(&mut self, place: &Place, result: Result<T, String>) -> Option<T> {
        result.map_err(|cause| self.warn(place, format!("this line is skipped: {cause}"))).ok()
    }

    /// The value, or nothing once a warning has said that the setting is ignored.
    pub fn ignore<T>(&mut self, place: &Place, result: Result<T, String>) -> Option<T> {
        result.map_err(|cause| self.warn(place, format!("a setting is ignored: {cause}"))).ok()
    }

    /// Runs `read`, and notes its errors as warnings. The value is the first of them, if there was any.
    pub fn attempt<T>(&mut self, read: impl FnOnce(&mut Self) -> T) -> Result<T, Problem> {
        let mut own = Problems::default();
        let value = read(&mut own);
        own.list.iter().for_each(|problem| self.warn(&problem.place, &problem.cause));
        own.list.into_iter().find(Problem::is_error).map_or(Ok(value), Err)
    }

    /// In the order in which they were found.
    pub fn noted(&self) -> &[Problem] {
        &self.list
    }

    /// Runs `read`. If `is_lenient`, its errors are noted as warnings.
    pub fn leniently<T>(&mut self, is_lenient: bool, read: impl FnOnce(&mut Self) -> T) -> T {
        let was_lenient = self.is_lenient;
        self.is_lenient |= is_lenient;
        let value = read(self);
        self.is_lenient = was_lenient;
        value
    }

    pub fn errors(&self) -> usize {
        self.errors
    }

    /// Whether reading on is pointless. The load has failed by then.
    pub fn is_full(&self) -> bool {
        self.errors > MOST_PROBLEMS
    }

    /// The problems in order of file and line.
    pub fn finish(mut self) -> Vec<Problem> {
        self.list.sort_by(|a, b| a.place.cmp(&b.place));
        self.list.extend(self.overflows);
        self.list
    }

    pub fn add(&mut self, severity: Severity, place: &Place, cause: String) {
        let severity = if self.is_lenient { Severity::Warning } else { severity };
        let count = if severity == Severity::Error { &mut self.errors } else { &mut self.warnings };
        *count += 1;
        if *count <= MOST_PROBLEMS {
            self.list.push(Problem { severity, place: place.clone(), cause });
        } else if *count == MOST_PROBLEMS + 1 {
            let cause = format!("more than {MOST_PROBLEMS} {severity}s; the rest are not shown");
            self.overflows.push(Problem { severity, place: place.clone(), cause });
        }
    }
}

/// The operator's text, safe to print: in quotes, with control characters escaped, and not too long.
pub(crate) fn quoted(text: &str) -> String {
    let mut shown = String::from('"');
    for character in text.chars().take(LONGEST_QUOTE) {
        match character {
            '\\' | '"' | '\'' => shown.push(character),
            _ => shown.extend(character.escape_debug()),
        }
    }
    shown + if text.chars().nth(LONGEST_QUOTE).is_some() { "...\"" } else { "\"" }
}

/// `; did you mean "x"?` for the known word nearest to `word`, or nothing if none is near.
pub(crate) fn suggestion<S: AsRef<str>>(word: &str, known: impl IntoIterator<Item = S>) -> String {
    if word.len() > LONGEST_QUOTE {
        return String::new();
    }
    let word = word.to_ascii_lowercase();
    let reach = (word.len() / 3).clamp(1, 3);
    known
        .into_iter()
        .filter(|known| known.as_ref().len().abs_diff(word.len()) <= reach)
        .map(|known| (strsim::osa_distance(&word, &known.as_ref().to_ascii_lowercase()), known))
        .filter(|(distance, _)| *distance <= reach)
        .min_by_key(|(distance, _)| *distance)
        .map_or_else(String::new, |(_, known)| format!("; did you mean {}?", quoted(known.as_ref())))
}

/// Whether `word` could be a misspelling of one of the `known` ones.
pub(crate) fn resembles(word: &str, known: &[&str]) -> bool {
    !suggestion(word, known).is_empty()
}

/// The cause for a word that is none of the `known` ones: a suggestion, or else the whole list.
pub(crate) fn unknown(what: &str, word: &str, known: &[&str]) -> String {
    match suggestion(word, known) {
        hint if hint.is_empty() => format!("unknown {what} {}; expected one of {}", quoted(word), known.join(", ")),
        hint => format!("unknown {what} {}{hint}", quoted(word)),
    }
}
