//! Finds the first matching rule of one table. Plain rules take a hash lookup and a binary search.

use foldhash::HashMap;

use super::Match;
use super::rule::{Rule, Traffic};
use crate::pattern::TooManySteps;
use crate::problem::Problems;
use crate::url::Scheme;

#[derive(Debug, Default)]
pub(super) struct Index {
    by_host: HashMap<Box<[u8]>, Vec<(Site, Prefixes)>>,
    any_host: Prefixes,
    /// The ranks of the rules whose host is a pattern, in order.
    patterns: Vec<(Site, usize)>,
}

/// What must be equal besides the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Site {
    pub traffic: Traffic,
    pub scheme: Scheme,
    pub port: u16,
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
        let (patterns, mut plain): (Vec<_>, Vec<_>) = rules.partition(|(_, rule)| rule.pattern.is_some());
        let patterns = patterns.into_iter().filter_map(|(rank, rule)| Some((server(rule)?.1, rank))).collect();
        let mut index = Index { patterns, ..Index::default() };
        plain.sort_unstable_by_key(|(rank, rule)| (server(rule), &rule.from_path, *rank));
        for group in plain.chunk_by(|(_, a), (_, b)| server(a) == server(b)) {
            let prefixes = Prefixes::new(group, problems);
            match group.first().and_then(|(_, rule)| server(rule)) {
                Some((host, site)) => {
                    let sites = index.by_host.entry(host.as_bytes().into());
                    sites.or_insert_with(|| Vec::with_capacity(1)).push((site, prefixes));
                }
                None => index.any_host = prefixes,
            }
        }
        index
    }

    /// Whether no rule names a host.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.by_host.is_empty() && self.patterns.is_empty()
    }

    /// The first of the rules that name a host. `path` comes without leading slashes.
    #[inline]
    pub fn find<'a>(&self, rules: &'a [Rule], host: &[u8], site: Site, path: &[u8]) -> Option<Match<'a>> {
        if self.is_empty() {
            return None;
        }
        let prefixes = self.by_host.get(host).and_then(|sites| sites.iter().find(|(known, _)| *known == site));
        let plain = prefixes.and_then(|(_, prefixes)| prefixes.find(path));
        let earlier = self.patterns.iter().take_while(|(_, rank)| plain.is_none_or(|plain| *rank < plain));
        let by_pattern = earlier.filter(|(known, _)| *known == site).find_map(|(_, rank)| {
            let rule = rules.get(*rank).filter(|rule| path.starts_with(rule.from_path.as_bytes()))?;
            Some(match rule.pattern.as_ref()?.apply(host).transpose()? {
                Ok(host) => Match { host: host.into(), ..Match::plain(rule) },
                Err(TooManySteps) => Match { is_undecided: true, ..Match::plain(rule) },
            })
        });
        by_pattern.or_else(|| rules.get(plain?).map(Match::plain))
    }

    /// The first of the rules that name no host.
    #[inline]
    pub fn find_for_any_host<'a>(&self, rules: &'a [Rule], path: &[u8]) -> Option<Match<'a>> {
        rules.get(self.any_host.find(path)?).map(Match::plain)
    }
}

fn server(rule: &Rule) -> Option<(&str, Site)> {
    let from = rule.from.as_ref()?;
    Some((&from.host, Site { traffic: rule.traffic, scheme: from.scheme, port: from.port }))
}

impl Prefix {
    /// Worth asking first: `memcmp` gives an empty slice's dangling address to a masked load, which takes Intel's
    /// processors hundreds of cycles.
    #[inline]
    fn is_root(&self) -> bool {
        self.path.is_empty()
    }

    #[inline]
    fn covers(&self, path: &[u8]) -> bool {
        self.is_root() || path.starts_with(&self.path)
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
            let is_twin = |other: &&Rule| {
                (&other.from_path, other.kind, other.traffic) == (&rule.from_path, rule.kind, rule.traffic)
            };
            if let Some(twin) = previous.replace(rule).filter(is_twin) {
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
        let nearest = self.0.partition_point(|prefix| prefix.is_root() || *prefix.path <= *path).checked_sub(1);
        Some(self.0[self.longest_from(nearest, path)?].rank)
    }

    #[inline]
    fn longest_from(&self, start: Option<usize>, path: &[u8]) -> Option<usize> {
        std::iter::successors(start, |at| self.0[*at].shorter).find(|at| self.0[*at].covers(path))
    }
}
