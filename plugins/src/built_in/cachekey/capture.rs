//! Taking elements of a key out of a text: `REGEX`, or `/REGEX/REPLACEMENT/`.

use regex::bytes::Regex;

use crate::Result;
use crate::built_in::syntax::pattern;

pub struct Capture {
    pattern: Regex,
    /// In the notation of the `regex` crate.
    replacement: Option<String>,
}

impl Capture {
    pub fn parse(definition: &str) -> Result<Self> {
        let Some(inner) = definition.strip_prefix('/') else {
            return Ok(Self { pattern: pattern(definition)?, replacement: None });
        };
        let is_end = |&(at, _): &(usize, &str)| !inner[..at].ends_with('\\');
        let [(middle, _), (end, _), ..] = inner.match_indices('/').filter(is_end).collect::<Vec<_>>()[..] else {
            return Err(format!("expected /REGEX/REPLACEMENT/, not {definition:?}").into());
        };
        let (pattern, mut replacement) = (pattern(&inner[..middle])?, String::new());
        let text = inner[middle + 1..end].replace("\\/", "/");
        let mut characters = text.chars();
        while let Some(character) = characters.next() {
            if character != '$' {
                replacement.push(character);
                continue;
            }
            let group =
                characters.next().and_then(|it| it.to_digit(10)).filter(|&it| (it as usize) < pattern.captures_len());
            replacement += &format!("${{{}}}", group.ok_or_else(|| format!("a $ in {text:?} names no group"))?);
        }
        Ok(Self { pattern, replacement: Some(replacement) })
    }

    /// The replacement, or else the groups up to the last that has matched, or else the whole match.
    pub fn apply(&self, subject: &[u8]) -> Vec<Vec<u8>> {
        let Some(groups) = self.pattern.captures(subject) else { return Vec::new() };
        if let Some(replacement) = &self.replacement {
            let mut element = Vec::new();
            groups.expand(replacement.as_bytes(), &mut element);
            return vec![element];
        }
        let last = (0..groups.len()).rfind(|&group| groups.get(group).is_some()).unwrap_or(0);
        (last.min(1)..=last).map(|group| groups.get(group).map(|it| it.as_bytes().into()).unwrap_or_default()).collect()
    }
}
