//! Remap rules: which origin a request goes to, and under which path.

mod file;
mod index;

use index::Index;

use crate::problem::{Place, Problems};
use crate::text::Source;
use crate::url::{Scheme, Target, split_query, unrooted};

/// The rules of `remap.config`.
#[derive(Debug, Default)]
pub struct Remap {
    /// In file order. Each rule type has an index of its own into them.
    rules: Vec<Rule>,
    forward: Index,
}

/// One `map` rule.
#[derive(Debug)]
pub struct Rule {
    /// The server that requests name; without it, any.
    from: Option<Target>,
    /// Both paths are kept without leading slashes.
    from_path: Box<str>,
    pub to: Target,
    to_path: Box<str>,
    pub place: Place,
}

impl Remap {
    /// The rule for a request: the first in the file that names its host, else the first that names no host.
    /// `host` is in lower case, and may be empty.
    #[inline]
    pub fn find(&self, scheme: Scheme, host: &[u8], port: u16, path_and_query: &[u8]) -> Option<&Rule> {
        // No rule holds a question mark, so a query never extends a match and need not be cut off.
        self.rules.get(self.forward.find(scheme, host, port, unrooted(path_and_query))?)
    }

    /// Every rule, in file order.
    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    pub(crate) fn read(source: &Source, problems: &mut Problems) -> Remap {
        Remap::new(file::read(source, problems), problems)
    }

    /// The rule `map / origin_url`.
    pub(crate) fn all_to(origin_url: &str, place: &Place, problems: &mut Problems) -> Remap {
        let rule = problems.check(place, file::parse_map("/", origin_url, place));
        Remap::new(rule.into_iter().collect(), problems)
    }

    fn new(rules: Vec<Rule>, problems: &mut Problems) -> Remap {
        Remap { forward: Index::new(rules.iter().enumerate(), problems), rules }
    }
}

impl Rule {
    /// The path that requests must begin with, without its leading slash.
    pub fn path(&self) -> &str {
        &self.from_path
    }

    /// Appends the origin's path and query for a request that this rule matched.
    pub fn translate(&self, path_and_query: &[u8], out: &mut Vec<u8>) {
        let (path, query) = split_query(path_and_query);
        let mut rest = path.get(self.from_path.len()..).unwrap_or_default();
        out.push(b'/');
        out.extend_from_slice(self.to_path.as_bytes());
        // Traffic Server joins the two with one slash, except that it adds none after a prefix that it replaced.
        if self.to_path.is_empty() {
            rest = unrooted(rest);
        } else if self.to_path.ends_with('/') {
            rest = rest.strip_prefix(b"/").unwrap_or(rest);
        } else if self.from_path.is_empty() && !rest.is_empty() {
            out.push(b'/');
        }
        out.extend_from_slice(rest);
        out.extend_from_slice(query);
    }
}
