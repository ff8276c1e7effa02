//! Makes fewer rules of many, when they come faster than sweeps retire them.
//!
//! A merged rule has the stamp of the newest that it replaces, and purges at least as much as they did. What it purges
//! besides has been neither asked for nor swept since then.

use std::collections::BTreeMap;

use ringroad_cache_store::Stamp;

use super::{Rule, Test, compile};

/// With this, the widest merge fits on one page of rules.
const LONGEST_SCOPE_BYTES: usize = 256;
const JOINED_PATTERN_BYTES: usize = 1500;
/// Each is compiled on a core.
const JOINS_PER_CALL: usize = 8;

/// Rules with their stamps, oldest first.
pub type Stamped = Vec<(Stamp, Rule)>;

/// Which rules become one.
#[derive(Clone, Copy)]
pub enum Breadth {
    /// Those with the same scope.
    Scope,
    /// Those whose scopes agree up to the third slash, which ends a URL's host.
    Site,
    Everywhere,
}

/// Rules for tags become one for any tag, and the others one for all objects, under the prefix that they share.
pub fn widen(rules: &[(Stamp, Rule)], breadth: Breadth) -> Stamped {
    let mut groups = BTreeMap::new();
    for (stamp, rule) in rules {
        let scope = rule.scope.slice(..rule.scope.len().min(LONGEST_SCOPE_BYTES));
        let shared = match breadth {
            Breadth::Scope => scope.len(),
            Breadth::Site => memchr::memchr_iter(b'/', &scope).nth(2).unwrap_or(scope.len()),
            Breadth::Everywhere => 0,
        };
        let is_by_tag = matches!(rule.test, Test::Tags(_) | Test::AnyTag);
        let test = if is_by_tag { Test::AnyTag } else { Test::All };
        let (newest, merged) = groups
            .entry((rule.kind, rule.mode, is_by_tag, scope.slice(..shared)))
            .or_insert_with(|| (*stamp, Rule { scope: scope.clone(), test, ..rule.clone() }));
        *newest = (*newest).max(*stamp);
        merged.scope.truncate(merged.scope.iter().zip(&scope).take_while(|(one, other)| one == other).count());
        merged.covers_unnamed |= rule.covers_unnamed;
    }
    groups.into_values().collect()
}

/// Joins patterns that have the same scope into alternations. Gives the rules that go, and those that replace them.
pub fn join_patterns<'a>(patterns: impl Iterator<Item = &'a (Stamp, Rule)>) -> (Stamped, Stamped) {
    let mut groups: BTreeMap<_, Vec<Vec<_>>> = BTreeMap::new();
    for stamped @ (_, rule) in patterns {
        let Test::Pattern { pattern, client_path } = &rule.test else { continue };
        let branch = format!("(?:{})", pattern.as_str());
        let runs = groups.entry((rule.kind, rule.mode, rule.covers_unnamed, &rule.scope, client_path)).or_default();
        let bytes = |run: &Vec<(String, _)>| run.iter().map(|(branch, _)| branch.len() + 1).sum::<usize>();
        match runs.last_mut().filter(|run| bytes(run) + branch.len() <= JOINED_PATTERN_BYTES) {
            Some(run) => run.push((branch, stamped)),
            None => runs.push(vec![(branch, stamped)]),
        }
    }
    let mut runs: Vec<_> = groups.into_values().flatten().filter(|run| run.len() > 1).collect();
    runs.sort_by_key(|run| std::cmp::Reverse(run.len()));
    let (mut old, mut new) = (Vec::new(), Vec::new());
    for run in runs.into_iter().take(JOINS_PER_CALL) {
        let (branches, members): (Vec<String>, Vec<&(Stamp, Rule)>) = run.into_iter().unzip();
        if let (Ok(pattern), Some((stamp, rule))) = (compile(&branches.join("|")), members.last())
            && let Test::Pattern { client_path, .. } = &rule.test
        {
            let test = Test::Pattern { pattern, client_path: client_path.clone() };
            new.push((*stamp, Rule { test, ..rule.clone() }));
            old.extend(members.into_iter().cloned());
        }
    }
    (old, new)
}
