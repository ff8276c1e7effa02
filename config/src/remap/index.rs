//! Finds the first matching rule of one type with a hash lookup and a binary search.

use foldhash::HashMap;

use super::Rule;
use crate::problem::Problems;
use crate::url::Scheme;

#[derive(Debug, Default)]
pub(super) struct Index {
    by_host: HashMap<Box<[u8]>, Vec<Site>>,
    any_host: Prefixes,
}

#[derive(Debug)]
struct Site {
    scheme: Scheme,
    port: u16,
    prefixes: Prefixes,
}

/// Path prefixes in byte order. A rule behind an earlier one with a shorter prefix can never match and is left out,
/// so the longest prefix that matches belongs to the first rule that matches.
#[derive(Debug, Default)]
struct Prefixes(Vec<Prefix>);

#[derive(Debug)]
struct Prefix {
    path: Box<[u8]>,
    rank: usize,
    /// The position of the longest other prefix that this one starts with.
    shorter: Option<usize>,
}

impl Index {
    /// Indexes rules by their rank, which is their position in the file.
    pub fn new<'a>(rules: impl Iterator<Item = (usize, &'a Rule)>, problems: &mut Problems) -> Index {
        let mut rules: Vec<_> = rules.collect();
        rules.sort_unstable_by_key(|(rank, rule)| (&rule.from, &rule.from_path, *rank));
        let mut index = Index::default();
        for group in rules.chunk_by(|(_, a), (_, b)| a.from == b.from) {
            let prefixes = Prefixes::new(group, problems);
            match group.first().and_then(|(_, rule)| rule.from.as_ref()) {
                Some(from) => {
                    let sites = index.by_host.entry(from.host.as_bytes().into());
                    sites.or_insert_with(|| Vec::with_capacity(1)).push(Site {
                        scheme: from.scheme,
                        port: from.port,
                        prefixes,
                    });
                }
                None => index.any_host = prefixes,
            }
        }
        index
    }

    /// The rank of the rule for a request. `path` comes without leading slashes.
    #[inline]
    pub fn find(&self, scheme: Scheme, host: &[u8], port: u16, path: &[u8]) -> Option<usize> {
        let site = self
            .by_host
            .get(host)
            .and_then(|sites| sites.iter().find(|site| (site.scheme, site.port) == (scheme, port)));
        site.and_then(|site| site.prefixes.find(path)).or_else(|| self.any_host.find(path))
    }
}

impl Prefixes {
    /// `rules` are sorted by path, and then by rank.
    fn new(rules: &[(usize, &Rule)], problems: &mut Problems) -> Prefixes {
        let mut prefixes = Prefixes(Vec::with_capacity(rules.len()));
        let mut kept: Vec<&Rule> = Vec::new();
        let mut previous: Option<&Rule> = None;
        for &(rank, rule) in rules {
            let path = rule.from_path.as_bytes();
            let shorter = prefixes.longest_from(kept.len().checked_sub(1), path);
            if let Some(twin) = previous.replace(rule).filter(|previous| previous.from_path == rule.from_path) {
                problems.error(&rule.place, format!("the same URL is already mapped at {}", twin.place));
            } else if let Some(at) = shorter.filter(|at| prefixes.0[*at].rank < rank) {
                problems.warn(&rule.place, format!("this rule never applies: {} matches first", kept[at].place));
            } else {
                prefixes.0.push(Prefix { path: path.into(), rank, shorter });
                kept.push(rule);
            }
        }
        prefixes
    }

    #[inline]
    fn find(&self, path: &[u8]) -> Option<usize> {
        // Whatever sorts between a prefix of `path` and `path` starts with that prefix too.
        let nearest = self.0.partition_point(|prefix| *prefix.path <= *path).checked_sub(1);
        Some(self.0[self.longest_from(nearest, path)?].rank)
    }

    #[inline]
    fn longest_from(&self, start: Option<usize>, path: &[u8]) -> Option<usize> {
        std::iter::successors(start, |at| self.0[*at].shorter).find(|at| path.starts_with(&self.0[*at].path))
    }
}
