//! Parents: the proxies or origins that requests go to in place of the server that their URL names.

mod circle;
mod file;
mod group;
mod strategies;

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

pub use group::{Choice, Group, HashUrl, Retry, Standing, StatusRetry};

use crate::condition::{Condition, Subject};
use crate::problem::{Place, Problem, Problems, quoted, suggestion};
use crate::text::Source;
use crate::url::{Scheme, Target};

/// The rules of `parent.config` and `proxy.config.http.parent_proxies`, and the strategies of `strategies.yaml`.
#[derive(Clone, Debug, Default)]
pub struct Parents {
    hosts: Vec<Parent>,
    positions: HashMap<Parent, usize>,
    groups: Vec<Group>,
    circles: circle::Circles,
    /// For the rules that say nothing of it.
    hashing: circle::Hashing,
    /// In order, each with the position of its group.
    rules: Vec<(Vec<Condition>, usize)>,
    strategies: BTreeMap<String, usize>,
    /// The strategies that could not be read, each with its first fault.
    unusable: BTreeMap<String, Problem>,
    /// The group, without parents and without a way to the origin, for a request that a pattern gives up on.
    undecided: Option<usize>,
}

/// One parent. Its scheme only tells the entries of a strategy's host apart: a request keeps its own, and goes
/// to the parent with TLS if that is `https`.
pub type Parent = Target;

impl Parents {
    /// Whether there is neither a rule nor a strategy.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// Whether a rule asks for [`destination`](crate::CacheQuery::destination), so that the origin's name must be resolved first.
    pub fn needs_destination(&self) -> bool {
        self.rules.iter().flat_map(|(conditions, _)| conditions).any(Condition::needs_destination)
    }

    /// The position in [`groups`](Self::groups) for the first rule that matches. It is not asked for a request whose
    /// remap rule has a [`strategy`](crate::Rule::strategy).
    pub fn group_for<'a>(&self, query: impl Into<Subject<'a>>) -> Option<usize> {
        let mut subject = query.into();
        for (conditions, group) in &self.rules {
            if conditions.iter().all(|each| each.holds(&mut subject)) {
                return Some(*group);
            } else if subject.is_undecided {
                return self.undecided;
            }
        }
        None
    }

    pub fn groups(&self) -> &[Group] {
        &self.groups
    }

    /// Every parent once, however many groups it is in.
    pub fn hosts(&self) -> &[Parent] {
        &self.hosts
    }

    pub(crate) fn read_rules(&mut self, source: &Source, problems: &mut Problems) {
        file::read(self, source, problems);
    }

    pub(crate) fn read_rule(&mut self, line: &str, place: &Place, problems: &mut Problems) -> Result<(), String> {
        file::read_rule(self, line, place, problems)
    }

    /// Adds the rule for requests that no earlier one covers.
    pub(crate) fn read_default(&mut self, list: &str, place: &Place, problems: &mut Problems) {
        problems.skip(place, file::read_default(self, list, place));
    }

    /// The file or folder `name` as one text, with all that it includes.
    pub(crate) fn gather_strategies(folder: &Path, name: &str, problems: &mut Problems) -> Option<Source> {
        strategies::join(folder, name, problems)
    }

    pub(crate) fn read_strategies(&mut self, source: &Source, problems: &mut Problems) {
        strategies::read(self, source, problems);
    }

    /// The position in [`groups`](Self::groups) of each strategy, by its name.
    pub fn strategies(&self) -> &BTreeMap<String, usize> {
        &self.strategies
    }

    pub fn strategy(&self, name: &str) -> Result<usize, String> {
        let missing = || match self.unusable.get(name) {
            Some(fault) => format!("the strategy {} cannot be used: {fault}", quoted(name)),
            None => format!("no strategy is named {}{}", quoted(name), suggestion(name, self.strategies.keys())),
        };
        self.strategies.get(name).copied().ok_or_else(missing)
    }

    /// For the rules that are read afterwards.
    pub(crate) fn set_hash_algorithm(&mut self, name: &str) -> Result<(), String> {
        self.hashing.set("hash_algorithm", name)
    }

    /// Warns of parents that consistent hashing cannot tell apart.
    pub(crate) fn report_shared_names(&self, problems: &mut Problems) {
        for (group, name) in self.groups.iter().filter_map(|group| Some((group, group.shared_name()?))) {
            let cause = format!(
                "several parents are hashed as {}, so the first gets all their requests; give each its own &name or hash_string",
                quoted(name)
            );
            problems.warn(&group.place, cause);
        }
    }

    fn add_host(&mut self, scheme: Scheme, host: &str, port: u16) -> usize {
        *self.positions.entry(Parent { scheme, host: host.to_ascii_lowercase(), port }).or_insert_with_key(|parent| {
            self.hosts.push(parent.clone());
            self.hosts.len() - 1
        })
    }

    fn add_group(&mut self, mut group: Group) -> usize {
        group.prepare(&mut self.circles);
        self.groups.push(group);
        self.groups.len() - 1
    }
}
