//! The host of a `regex_` rule, and the host that it is turned into.

use regex::bytes::Regex;

use crate::address::is_host_name;
use crate::problem::quoted;
use crate::text::{Case, parse_pattern};
use crate::url::check_host;

#[derive(Debug)]
pub(super) struct HostPattern {
    pattern: Regex,
    /// The new host up to its first `$`.
    start: Box<str>,
    /// Each group to fill in, with the text that follows it.
    pieces: Vec<(usize, Box<str>)>,
}

impl HostPattern {
    pub fn new(pattern: &str, template: &str) -> Result<HostPattern, String> {
        let pattern = parse_pattern(pattern, Case::Ignored)?;
        let piece = |text: &str| match text.split_at_checked(1).map(|(digit, rest)| (digit.parse(), rest)) {
            Some((Ok(group), rest)) if group < pattern.captures_len() => Ok((group, rest.into())),
            _ => Err(format!("each $ in {} must be followed by the number of one of the groups", quoted(template))),
        };
        let mut parts = template.split('$');
        let start = parts.next().unwrap_or_default().into();
        let pieces = parts.map(piece).collect::<Result<_, _>>()?;
        check_host(&template.replace('$', ""))?;
        Ok(HostPattern { pattern, start, pieces })
    }

    /// The new host, if the pattern is found in `host`. What a client sent can only ever become a host's name.
    pub fn apply(&self, host: &[u8]) -> Option<Vec<u8>> {
        let groups = self.pattern.captures(host)?;
        let mut made = self.start.as_bytes().to_vec();
        for (group, after) in &self.pieces {
            made.extend_from_slice(groups.get(*group).map_or(b"", |found| found.as_bytes()));
            made.extend_from_slice(after.as_bytes());
        }
        (self.pieces.is_empty() || str::from_utf8(&made).is_ok_and(is_host_name)).then_some(made)
    }
}
