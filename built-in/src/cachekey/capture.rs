//! Taking elements of a key out of a text: `REGEX`, or `/REGEX/REPLACEMENT/`.

use crate::syntax::pattern;
use ringroad_plugins::{Pattern, Result};

pub struct Capture {
    pattern: Pattern,
    /// Texts, each with the group that follows it.
    replacement: Option<Vec<(String, Option<usize>)>>,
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
        let (pattern, text) = (pattern(&inner[..middle])?, inner[middle + 1..end].replace("\\/", "/"));
        let (mut replacement, mut rest) = (Vec::new(), &*text);
        while let Some((before, after)) = rest.split_once('$') {
            let group = after.get(..1).and_then(|digit| digit.parse().ok()).filter(|&it| it < pattern.group_count());
            replacement.push((before.into(), Some(group.ok_or_else(|| format!("a $ in {text:?} names no group"))?)));
            rest = &after[1..];
        }
        replacement.push((rest.into(), None));
        Ok(Self { pattern, replacement: Some(replacement) })
    }

    /// The replacement, or else the groups up to the last that has matched, or else the whole match.
    pub fn apply(&self, subject: &[u8]) -> Result<Vec<Vec<u8>>> {
        let Some(groups) = self.pattern.groups(subject)? else { return Ok(Vec::new()) };
        let text_of = |group: Option<usize>| group.and_then(|group| groups.get(group)).unwrap_or_default();
        Ok(match &self.replacement {
            Some(parts) => {
                vec![parts.iter().flat_map(|(text, group)| text.bytes().chain(text_of(*group).to_vec())).collect()]
            }
            None => (groups.last().min(1)..=groups.last()).map(|group| text_of(Some(group)).into()).collect(),
        })
    }
}
