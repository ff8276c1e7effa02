//! The guard of a `map_with_referer` rule.

use crate::pattern::{Case, Pattern};
use crate::problem::quoted;
use crate::records::Records;

const MOST_PATTERNS: usize = 2048;

#[derive(Debug)]
pub(super) struct Referers {
    /// Without it, `referer_default_redirect`.
    redirect: Option<Box<str>>,
    from_url: Box<str>,
    to_url: Box<str>,
    /// Each with whether it accepts what it matches. The first that matches decides.
    patterns: Vec<(Pattern, bool)>,
    accepts_others: bool,
    accepts_absent: bool,
}

impl Referers {
    pub fn new(from_url: &str, to_url: &str, redirect: &str, words: &[&str]) -> Result<Referers, String> {
        if words.len() > MOST_PATTERNS {
            return Err(format!("more than {MOST_PATTERNS} patterns"));
        } else if [from_url, redirect].iter().any(|url| url.contains(|c: char| c.is_control() || c.is_whitespace())) {
            return Err(format!("{} or the rule's URL holds a space or a control character", quoted(redirect)));
        }
        let is_default = ["default", "<default>", "default_redirect_url", "<default_redirect_url>"]
            .iter()
            .any(|name| name.eq_ignore_ascii_case(redirect));
        let is_optional = |word: &&str| matches!(*word, "~*" | "~");
        let pattern = |word: &&str| {
            let refused = word.strip_prefix('~');
            Ok((Pattern::with_case(refused.unwrap_or(word), Case::Ignored)?, refused.is_none()))
        };
        let patterns = words.iter().filter(|word| **word != "*" && !is_optional(word)).map(pattern);
        Ok(Referers {
            redirect: (!is_default).then(|| redirect.into()),
            from_url: from_url.into(),
            to_url: to_url.into(),
            patterns: patterns.collect::<Result<_, String>>()?,
            accepts_others: words.contains(&"*") || words.iter().all(is_optional),
            accepts_absent: words.is_empty() || words.iter().any(is_optional),
        })
    }

    pub fn accept(&self, referer: Option<&[u8]>) -> bool {
        let Some(referer) = referer else { return self.accepts_absent };
        let first = self.patterns.iter().find(|(pattern, accepts)| pattern.matches(referer).unwrap_or(!accepts));
        first.map_or(self.accepts_others, |(_, accepts)| *accepts)
    }

    pub fn refuses_any(&self) -> bool {
        !self.accepts_absent || !self.accepts_others || self.patterns.iter().any(|(_, accepts)| !accepts)
    }

    /// Whether both have the same patterns.
    pub fn judges_as(&self, other: &Referers) -> bool {
        fn terms(of: &Referers) -> (Vec<(&str, bool)>, bool, bool) {
            let patterns = of.patterns.iter().map(|(pattern, accepts)| (pattern.as_str(), *accepts));
            (patterns.collect(), of.accepts_others, of.accepts_absent)
        }
        terms(self) == terms(other)
    }

    pub fn redirect(&self, referer: Option<&[u8]>, request_url: &[u8], records: &Records) -> Vec<u8> {
        let mut rest = match &self.redirect {
            Some(template) if records.http_referer_format_redirect => template.as_bytes(),
            Some(url) => return url.as_bytes().into(),
            None => return records.http_referer_default_redirect.as_bytes().into(),
        };
        let mut url = Vec::new();
        loop {
            let (piece, later) = match rest {
                [] => return url,
                [b'%', b'r', later @ ..] => (referer.unwrap_or_default(), later),
                [b'%', b'f', later @ ..] => (self.from_url.as_bytes(), later),
                [b'%', b't', later @ ..] => (self.to_url.as_bytes(), later),
                [b'%', b'o', later @ ..] => (request_url, later),
                _ => rest.split_at(1),
            };
            url.extend(piece.iter().filter(|byte| !byte.is_ascii_control()));
            rest = later;
        }
    }
}
