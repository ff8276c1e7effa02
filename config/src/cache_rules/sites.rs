//! Finds `never-cache` rules that name a site as its clients do. Rules see the origin's name, so those never match.

use std::collections::{HashMap, HashSet};

use super::{Action, CacheRule, CacheRules};
use crate::condition::{self, Condition};
use crate::problem::{Problems, quoted};
use crate::remap::{Remap, Rule};

impl CacheRules {
    pub(crate) fn report_names_of_sites(&self, remap: &Remap, problems: &mut Problems) {
        let bans: Vec<_> = self.rules.iter().filter(|rule| matches!(rule.action, Some(Action::NeverCache))).collect();
        if bans.iter().all(|ban| name_in(ban).is_none()) {
            return;
        }
        // Each name is there with all the domains that it lies beneath.
        let origins: HashSet<&str> = remap.origins().flat_map(domains).collect();
        let mut sites: HashMap<&str, &Rule> = HashMap::new();
        for rule in remap.fixed_routes() {
            sites.extend(rule.site().into_iter().flat_map(|site| domains(&site.host)).map(|name| (name, rule)));
        }
        let exact: HashSet<&str> = remap.origins().collect();
        for ban in &bans {
            let Some((name, is_exact)) = name_in(ban) else { continue };
            let is_origin = if is_exact { exact.contains(&*name) } else { origins.contains(&*name) };
            let Some(rule) = sites.get(&*name).filter(|_| !is_origin) else { continue };
            if is_exact && rule.site().is_none_or(|site| site.host != name) {
                continue;
            }
            // A rule's destination is its last condition.
            let mut meant = ban.conditions.clone();
            meant.pop();
            meant.push(Condition::Host(rule.to.host.as_str().into()));
            let is_made_up_for = |other: &&CacheRule| {
                condition::covers(&other.conditions, &meant)
                    || other.conditions.iter().any(Condition::needs_destination)
            };
            if !bans.iter().any(is_made_up_for) {
                let cause = format!(
                    "never-cache has no effect: rules see the host after remapping, which {} makes {}; name that",
                    rule.place,
                    quoted(&rule.to.host)
                );
                problems.error(&ban.place, cause);
            }
        }
    }
}

/// The host or the domain that a rule is for, in lower case, and whether it is a host.
fn name_in(rule: &CacheRule) -> Option<(String, bool)> {
    match rule.conditions.last()? {
        Condition::Host(name) => Some((name.to_ascii_lowercase(), true)),
        Condition::Domain(name) if !name.is_empty() => Some((name.to_ascii_lowercase(), false)),
        _ => None,
    }
}

fn domains(host: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(host.trim_end_matches('.')), |name| Some(name.split_once('.')?.1))
}
