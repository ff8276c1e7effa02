//! Requests that spell a URL otherwise than the rules do, and the rules that such a spelling could slip past.

use super::index::Site;
use super::rule::{Rule, RuleKind, Traffic};
use super::{Match, Remap, RemapQuery};
use crate::path::{self, TooAmbiguous};
use crate::url::{split_query, unrooted};

/// The host and the path that a request is to go on with.
#[derive(Debug, PartialEq, Eq)]
pub struct Normalised {
    pub host: Vec<u8>,
    pub path_and_query: Vec<u8>,
}

impl RemapQuery<'_> {
    /// Whether there is no other way to read its host and path.
    #[inline]
    pub fn is_plain(&self) -> bool {
        self.host.last() != Some(&b'.') && path::is_plain(self.path_and_query)
    }

    /// The form in which plugins get it, if that is not the client's. They compare texts, and may be guards.
    pub fn respelt_for_plugins(&self) -> Option<Normalised> {
        let (host, is_disguised) = (without_root(self.host), path::is_disguised(self.path_and_query));
        (is_disguised || host != self.host).then(|| Normalised {
            host: host.into(),
            path_and_query: if is_disguised {
                path::normal_form(self.path_and_query)
            } else {
                self.path_and_query.into()
            },
        })
    }
}

impl Remap {
    /// The normal form of whichever of host and path would otherwise meet another rule, or leave the rule's target.
    pub fn respell(&self, query: &RemapQuery) -> Option<Normalised> {
        let (normal_host, normal_path) = (without_root(query.host), path::normal_form(query.path_and_query));
        let rule_for = |host, path_and_query| Some(self.decide(&RemapQuery { host, path_and_query, ..*query })?.rule);
        let is_same =
            |one: Option<&Rule>, other: Option<&Rule>| one.map(|it| it.position) == other.map(|it| it.position);

        let (as_given, normal) = (rule_for(query.host, &normal_path), rule_for(normal_host, &normal_path));
        let names_root = |rule: &Rule| rule.pattern.is_none() && rule.site().is_some_and(|it| it.host.ends_with('.'));
        let host = if is_same(as_given, normal) || as_given.is_some_and(names_root) { query.host } else { normal_host };

        let (as_given, normal) = (rule_for(host, query.path_and_query), rule_for(host, &normal_path));
        let agrees = is_same(as_given, normal) || as_given.is_some_and(|rule| rule.from_path.contains("//"));
        let keeps_path = agrees && !as_given.is_some_and(|rule| rule.is_left_by(query.path_and_query));
        let (path_and_query, rule) =
            if keeps_path { (query.path_and_query, as_given) } else { (&normal_path[..], normal) };

        let chosen = RemapQuery { host, path_and_query, ..*query };
        let for_plugins = rule.and_then(|rule| rule.plugins).and_then(|_| chosen.respelt_for_plugins());
        let is_changed = (host, path_and_query) != (query.host, query.path_and_query);
        for_plugins
            .or_else(|| is_changed.then(|| Normalised { host: host.into(), path_and_query: path_and_query.into() }))
    }

    /// Whether any rule has a filter, a check of `Referer` or a plugin, so that it matters which one a request meets.
    #[inline]
    pub fn has_guards(&self) -> bool {
        self.has_guards
    }

    /// The rules that the request would meet if the proxy read its path as some origin may.
    pub fn rules_of_readings(&self, query: &RemapQuery) -> Result<Vec<&Rule>, TooAmbiguous> {
        let (mut rules, own) = (Vec::<&Rule>::new(), self.decide(query));
        for path_and_query in path::readings(query.path_and_query)? {
            let query = RemapQuery { path_and_query: &path_and_query, ..*query };
            let found = self.decide(&query);
            rules.extend(found.iter().flat_map(|found| self.rules_on_other_ports(&query, found)));
            rules.extend(found.map(|found| found.rule));
        }
        rules.retain(|rule| {
            rule.kind == RuleKind::Map && own.as_ref().is_none_or(|own| own.rule.position != rule.position)
        });
        rules.sort_unstable_by_key(|rule| rule.position);
        rules.dedup_by_key(|rule| rule.position);
        Ok(rules)
    }

    /// If `found` is a rule for any host: the guarded rules for the request's host that lead to the very same URL, and
    /// that the request has missed only by the port or the scheme that it names.
    #[inline]
    pub fn rules_on_other_ports<'a>(&'a self, query: &RemapQuery, found: &Match<'_>) -> Vec<&'a Rule> {
        if self.guarded_sites.is_empty() || found.rule.site().is_some() {
            return Vec::new();
        }
        let (host, path) = (without_root(query.host), query.path_and_query);
        let others =
            self.guarded_sites.iter().filter_map(|&site| self.forward.find(&self.rules, host, site, unrooted(path)));
        others.filter(|other| other.rule.is_guarded() && other.url(path) == found.url(path)).map(|it| it.rule).collect()
    }
}

/// The schemes and ports that guarded rules name.
pub(super) fn guarded_sites(rules: &[Rule]) -> Vec<Site> {
    let guarded = rules.iter().filter(|rule| rule.is_guarded() && rule.traffic == Traffic::Http).filter_map(Rule::site);
    let mut sites: Vec<_> =
        guarded.map(|it| Site { traffic: Traffic::Http, scheme: it.scheme, port: it.port }).collect();
    sites.sort_unstable();
    sites.dedup();
    sites
}

impl Rule {
    /// Whether an origin may read what this rule makes of a path as one outside of the rule's target.
    pub fn is_left_by(&self, path_and_query: &[u8]) -> bool {
        let (from_path, to_path) = (self.path(), self.to_path());
        if self.kind != RuleKind::Map || from_path.is_empty() && to_path.is_empty() {
            return false;
        }
        let rest = split_query(path_and_query).0.get(from_path.len()..).unwrap_or_default();
        match from_path.is_empty() || to_path.is_empty() || to_path.ends_with('/') {
            true => path::climbs(rest, 0),
            // The rest lengthens the target's last segment.
            false => path::climbs(&[b"/target", rest].concat(), 1),
        }
    }
}

/// A host name without the dot that makes it absolute.
pub(super) fn without_root(host: &[u8]) -> &[u8] {
    &host[..host.len() - host.iter().rev().take_while(|&&byte| byte == b'.').count()]
}
