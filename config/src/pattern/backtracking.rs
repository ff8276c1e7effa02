//! PCRE2 itself, for the patterns that need it, with a bound on its steps.

use pcre2::bytes::{CaptureLocations, Regex, RegexBuilder};

use super::{Case, MOST_BACKTRACKS, TooManySteps};

/// PCRE counts its steps anew at each place where a match could start. So the pattern is tied to the first place, and
/// begins by moving on from there itself, unless it has been called from within.
const MOVES_ON: &str = r"(?(R)|\A(?s:.*?)\K)";
/// These steer the loop that [`MOVES_ON`] replaces.
const UNBOUNDED_VERBS: [&str; 3] = ["(*SKIP", "(*PRUNE", "(*THEN"];
const VERBS: [&str; 4] = ["(*ACCEPT", "(*COMMIT", "(*F", "(*MARK"];

#[derive(Clone, Debug)]
pub struct Backtracking(Regex);

impl Backtracking {
    pub fn new(text: &str, case: Case) -> Result<Self, String> {
        let compile = |text: &str| {
            let compiled = RegexBuilder::new().caseless(case == Case::Ignored).build(text);
            // The cause follows the library's name and an offset.
            compiled.map_err(|error| error.to_string().splitn(3, ": ").last().unwrap_or_default().to_owned())
        };
        compile(text)?;
        if let Some(verb) = UNBOUNDED_VERBS.iter().find(|verb| text.contains(**verb)) {
            return Err(format!("{verb}) cannot be held to a bound on steps"));
        }
        let (options, rest) = text.split_at(options_len(text));
        // The line break ends a comment in `(?x)`.
        compile(&format!("{options}(*LIMIT_MATCH={MOST_BACKTRACKS}){MOVES_ON}(?:{rest}\\E(?x)\n)")).map(Self)
    }

    pub fn group_count(&self) -> usize {
        self.0.captures_len()
    }

    /// The places hold the memory that the match has taken, so they are not kept for the next one.
    pub fn find(&self, subject: &[u8]) -> Result<Option<CaptureLocations>, TooManySteps> {
        let mut places = self.0.capture_locations();
        let has_matched = self.0.captures_read(&mut places, subject).map_err(|_| TooManySteps)?.is_some();
        Ok(has_matched.then_some(places))
    }
}

/// The length of options such as `(*UTF)`, which have to stay at the start.
fn options_len(text: &str) -> usize {
    let is_option = |item: &&str| {
        item.strip_prefix("(*").is_some_and(|name| name.starts_with(|it: char| it.is_ascii_uppercase()))
            && !VERBS.iter().any(|verb| item.starts_with(verb))
    };
    text.split_inclusive(')').take_while(is_option).map(str::len).sum()
}
