//! Finds guards that requests get round, because another rule matches them first and lets them pass.

use std::collections::{BTreeMap, HashMap};

use super::filter;
use super::rule::{Rule, RuleKind, Table, Traffic};
use super::{Remap, RemapQuery};
use crate::plugins::PluginLine;
use crate::problem::{Problems, quoted};

/// The work that the search may do, counted in comparisons of two rules. It is about a second.
const MOST_STEPS: usize = 100_000_000;
const STEPS_PER_PATTERN: usize = 10;

struct Search<'a> {
    remap: &'a Remap,
    /// The `map` rules that name a host, by the length of their path and by their path.
    by_path: BTreeMap<usize, HashMap<&'a [u8], Vec<&'a Rule>>>,
    patterns: usize,
    steps: usize,
}

/// What a rule lacks that another has.
#[derive(Clone, Copy, PartialEq)]
enum Guard {
    Filter,
    Referer,
    IpAllow,
    Plugin,
}

pub(super) fn report(remap: &Remap, problems: &mut Problems) {
    let mut search = Search::new(remap);
    for rule in remap.rules().iter().filter(|rule| rule.table != Table::Reverse) {
        if search.steps > MOST_STEPS {
            let cause = "there are too many guards and patterns to check, from here on, that no rule hides a guard";
            return problems.warn(&rule.place, cause);
        } else if problems.is_full() {
            return;
        }
        // Its filter is for a page that does not exist here, unless it is there to refuse everyone.
        if rule.kind == RuleKind::Inspector && !filter::refuse_all(rule, &mut search.steps) {
            continue;
        }
        let has_own_guard = rule.is_guarded() || search.guarding_plugins(rule).next().is_some();
        let may_lose_ip_allow = rule.obeys_ip_allow && remap.lifts_ip_allow();
        if !has_own_guard && !may_lose_ip_allow {
            continue;
        }
        if let Some((first, guard)) = search.hidden_wholly(rule) {
            let (guard, first_place) = (guard.name(), &first.place);
            let advice =
                if first.table == rule.table { "move this rule above that one" } else { "guard that rule too" };
            let cause =
                format!("{guard} never applies here: {first_place} matches first and lets requests pass; {advice}");
            problems.error(&rule.place, cause);
        } else if has_own_guard {
            search.report_hosts_that_escape(rule, problems);
        }
    }
}

impl<'a> Search<'a> {
    fn new(remap: &'a Remap) -> Self {
        let mut by_path: BTreeMap<_, HashMap<_, Vec<_>>> = BTreeMap::new();
        let is_map = |rule: &&Rule| matches!(rule.table, Table::Forward | Table::ReceivingPort);
        if remap.rules().iter().any(|rule| is_for_many_hosts(rule) && (rule.is_guarded() || rule.plugins.is_some())) {
            for rule in remap.rules().iter().filter(is_map).filter(|rule| rule.from.is_some()) {
                let path = rule.from_path.as_bytes();
                by_path.entry(path.len()).or_default().entry(path).or_default().push(rule);
            }
        }
        let patterns = remap.rules().iter().filter(|rule| rule.pattern.is_some()).count();
        Search { remap, by_path, patterns, steps: 0 }
    }

    /// The rule that gets all the requests that `rule` was written for, if it lacks one of its guards.
    fn hidden_wholly(&mut self, rule: &'a Rule) -> Option<(&'a Rule, Guard)> {
        let firsts = match rule.from {
            None => vec![self.remap.forward.find_for_any_host(self.remap.rules(), rule.from_path.as_bytes())?.rule],
            Some(_) => {
                hosts_of(rule).iter().map(|host| self.first_for(rule, host, &rule.from_path)).collect::<Option<_>>()?
            }
        };
        if firsts.iter().any(|first| first.position == rule.position) {
            return None;
        }
        firsts.into_iter().find_map(|first| Some((first, self.guard_lacking(first, rule)?)))
    }

    /// A rule for a path on many hosts loses to a host's own rule for a shorter path. That is a hole if both lead to
    /// one origin, or if the guard is there to refuse everyone. A rule for the root is a fallback, and meant to lose.
    fn report_hosts_that_escape(&mut self, rule: &'a Rule, problems: &mut Problems) {
        if !is_for_many_hosts(rule) {
            return;
        }
        let path = rule.from_path.as_bytes();
        let lists = self.by_path.range(..=path.len()).filter_map(|(length, rules)| rules.get(&path[..*length]));
        let rivals: Vec<&Rule> = lists.flatten().copied().collect();
        self.steps += path.len() + rivals.len();
        let (refuses_all, mut doubt) = (filter::refuse_all(rule, &mut self.steps), None);
        for rival in rivals.into_iter().filter(|rival| rule.pattern.is_none() || are_of_one_site(rival, rule)) {
            let is_hole = refuses_all || rule.pattern.is_some() || rival.pattern.is_some() || rival.to == rule.to;
            if self.steps > MOST_STEPS || !is_hole && doubt.is_some() {
                continue;
            }
            let Some(guard) = self.guard_lacking(rival, rule) else { continue };
            let Some(host) = hosts_of(rival).into_iter().find(|host| self.takes_from(rival, rule, host)) else {
                continue;
            };
            let cause = format!(
                "{} does not apply to the host {}: {} matches its requests first; give that host a guarded rule too",
                guard.name(),
                quoted(&host),
                rival.place
            );
            if guard != Guard::Plugin && (refuses_all || origin_of(rival, &host) == origin_of(rule, &host)) {
                return problems.error(&rule.place, cause);
            }
            doubt = doubt.or(Some(cause));
        }
        doubt.into_iter().for_each(|cause| problems.warn(&rule.place, cause));
    }

    /// Whether `rival` gets the requests to `host` that `rule` matches.
    fn takes_from(&mut self, rival: &Rule, rule: &Rule, host: &str) -> bool {
        self.steps += STEPS_PER_PATTERN;
        rule.pattern.as_ref().is_none_or(|pattern| matches!(pattern.apply(host.as_bytes()), Ok(Some(_))))
            && self.first_for(rival, host, &rule.from_path).is_some_and(|first| first.position == rival.position)
    }

    /// The rule that gets a request for `host` and `path`, with the scheme and the port of `like`.
    fn first_for(&mut self, like: &Rule, host: &str, path: &str) -> Option<&'a Rule> {
        self.steps += STEPS_PER_PATTERN * (1 + self.patterns);
        let (from, host) = (like.from.as_ref()?, host.as_bytes());
        let found = match like.traffic {
            Traffic::Tunnel => self.remap.decide_tunnel(host, from.port),
            traffic => self.remap.decide(&RemapQuery {
                scheme: from.scheme,
                host,
                port: from.port,
                recv_port: from.port,
                path_and_query: format!("/{path}").as_bytes(),
                is_websocket: traffic == Traffic::WebSocket,
            }),
        };
        found.map(|found| found.rule)
    }

    /// A guard of `guarded` without which `open` passes requests on to an origin.
    fn guard_lacking(&mut self, open: &Rule, guarded: &Rule) -> Option<Guard> {
        let is_same = |a: &PluginLine, b: &PluginLine| (&a.name, &a.arguments) == (&b.name, &b.arguments);
        let lacks_plugin =
            self.guarding_plugins(guarded).any(|wanted| !self.guarding_plugins(open).any(|it| is_same(it, wanted)));
        let lacks_referers = guarded
            .referers
            .as_ref()
            .is_some_and(|wanted| !open.referers.as_ref().is_some_and(|it| it.judges_as(wanted)));
        let guard = if open.kind != RuleKind::Map {
            None
        } else if filter::pass_more(open, guarded, &mut self.steps) {
            Some(Guard::Filter)
        } else if lacks_referers {
            Some(Guard::Referer)
        } else if guarded.obeys_ip_allow && !open.obeys_ip_allow && !is_for_many_hosts(guarded) {
            Some(Guard::IpAllow)
        } else {
            lacks_plugin.then_some(Guard::Plugin)
        };
        guard.filter(|_| !filter::refuse_all(open, &mut self.steps))
    }

    fn guarding_plugins(&self, rule: &Rule) -> impl Iterator<Item = &'a PluginLine> + use<'a> {
        let chain = rule.plugins.and_then(|position| self.remap.chains.get(position));
        chain.into_iter().flatten().filter(|plugin| plugin.may_guard())
    }
}

impl Guard {
    fn name(self) -> &'static str {
        match self {
            Guard::Filter => "the filter",
            Guard::Referer => "the check of Referer",
            Guard::IpAllow => "ip_allow.yaml",
            Guard::Plugin => "the plugin",
        }
    }
}

/// Whether it maps a path other than the root, on every host or on those of a pattern.
fn is_for_many_hosts(rule: &Rule) -> bool {
    (rule.from.is_none() || rule.pattern.is_some()) && !rule.from_path.is_empty() && rule.kind == RuleKind::Map
}

fn are_of_one_site(a: &Rule, b: &Rule) -> bool {
    let site = |rule: &Rule| rule.from.as_ref().map(|from| (rule.traffic, from.scheme, from.port));
    site(a) == site(b)
}

/// The rule's host, or samples of those that its pattern matches.
fn hosts_of(rule: &Rule) -> Vec<String> {
    match &rule.pattern {
        Some(pattern) => pattern.samples().into(),
        None => rule.from.iter().map(|from| from.host.clone()).collect(),
    }
}

/// The host and the port that the rule sends a request for `host` to.
fn origin_of(rule: &Rule, host: &str) -> (Vec<u8>, u16) {
    let made = rule.pattern.as_ref().and_then(|pattern| pattern.apply(host.as_bytes()).ok()?);
    (made.unwrap_or_else(|| rule.to.host.clone().into()), rule.to.port)
}
