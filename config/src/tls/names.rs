//! The `fqdn` of a rule: a name in which each `*` stands for any text, dots included.

use crate::problem::quoted;

/// In lower case.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct NamePattern(pub Box<str>);

impl NamePattern {
    /// The empty pattern is for clients that send no name.
    pub fn parse(text: &str) -> Result<Self, String> {
        let is_legal = |character: &char| character.is_ascii_alphanumeric() || "-._*".contains(*character);
        let cause = if text.parse::<std::net::Ipv6Addr>().is_ok() {
            None
        } else if let Some(odd) = text.chars().find(|character| !is_legal(character)) {
            Some(format!("a server name never holds {odd:?}, and the only wildcard is *"))
        } else if text.starts_with('.') || text.ends_with('.') || text.contains("..") {
            Some("a server name has no empty label, and no dot at either end".into())
        } else {
            (text.replace('*', "").len() > 253).then(|| "a server name has at most 253 characters".into())
        };
        cause.map_or_else(
            || Ok(Self(text.to_ascii_lowercase().into())),
            |cause| Err(format!("{} can never match: {cause}", quoted(text))),
        )
    }

    pub fn wildcards(&self) -> usize {
        self.0.matches('*').count()
    }

    /// Gives `capture` the text of each wildcard, from the last to the first, as far as `name` matches. An earlier
    /// wildcard takes as much as it can.
    pub fn matches<'a>(&self, name: &'a str, mut capture: impl FnMut(&'a str)) -> bool {
        let (Some((first, _)), Some((_, last))) = (self.0.split_once('*'), self.0.rsplit_once('*')) else {
            return *self.0 == *name;
        };
        let Some(mut rest) = name.strip_prefix(first).and_then(|rest| rest.strip_suffix(last)) else { return false };
        for literal in self.0.rsplit('*').skip(1).take(self.wildcards() - 1) {
            let Some((before, after)) = rest.rsplit_once(literal) else { return false };
            capture(after);
            rest = before;
        }
        capture(rest);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_captures_what_a_greedy_regular_expression_would() {
        let mut random = fastrand::Rng::with_seed(6);
        for _ in 0..400 {
            let mut text =
                |letters: &[char], len| (0..len).map(|_| random.choice(letters).unwrap()).collect::<String>();
            let pattern = NamePattern(text(&['a', 'b', '*'], 5).into());
            let expression = regex::Regex::new(&format!("^{}$", pattern.0.replace('*', "(.*)"))).unwrap();
            for name in (0..9).map(|len| text(&['a', 'b'], len)) {
                let mut found = Vec::new();
                let matches = pattern.matches(&name, |text| found.insert(0, text));

                let groups = expression.captures(&name);
                let expected = groups.map(|all| all.iter().skip(1).map(|it| it.unwrap().as_str()).collect::<Vec<_>>());
                assert_eq!(matches.then_some(found), expected, "{pattern:?} on {name}");
            }
        }
    }
}
