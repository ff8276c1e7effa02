//! What both file formats share: named filters, included files, and putting a rule together.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;

use super::filter::Filter;
use super::referer::Referers;
use super::rule::{Rule, RuleKind, RuleType, Table};
use super::urls;
use crate::access::Categories;
use crate::parents::Parents;
use crate::plugins::PluginLine;
use crate::problem::{Place, Problems, Severity, quoted, suggestion};
use crate::records::Records;
use crate::text::Source;

const DEEPEST_INCLUDE: usize = 16;
const MOST_FILES: usize = 100_000;
const MOST_BYTES: usize = 256 << 20;
const MOST_RULES: usize = 2_000_000;
/// Each may be tried on every request.
const MOST_PATTERNS: usize = 10_000;
const MOST_ACTIVE_FILTERS: usize = 64;
const MOST_PLUGINS: usize = 64;
const MOST_STRAYS: usize = 1000;
/// The filter that stands for `ip_allow.yaml`.
const IP_ALLOW: &str = "ip_allow";

/// What rules can refer to.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub folder: &'a Path,
    pub records: &'a Records,
    pub categories: &'a Categories,
    pub parents: &'a Parents,
    pub volumes: &'a [u8],
}

/// A rule as it is written.
pub(super) struct Draft<'a> {
    pub rule_type: RuleType,
    pub from: &'a str,
    pub to: &'a str,
    /// The URL for refused requests, and then the patterns.
    pub referers: &'a [&'a str],
    pub filter: Option<Filter>,
    pub strategy: Option<&'a str>,
    pub volumes: Vec<&'a str>,
    pub plugins: Vec<PluginLine>,
}

pub(super) struct Builder<'a> {
    pub context: Context<'a>,
    pub problems: &'a mut Problems,
    rules: Vec<Rule>,
    chains: Vec<Vec<PluginLine>>,
    defined: HashMap<String, Arc<Filter>>,
    active: Vec<(String, Arc<Filter>)>,
    /// The filters that no rule has had yet, with the place of their definition or of their last activation.
    unused: BTreeMap<String, Place>,
    /// Faults of rules whose requests go to other rules, each with the named filters that those must then have.
    strays: Vec<(Place, String, Vec<Arc<Filter>>)>,
    obeys_ip_allow: bool,
    /// The included files that are being read, outermost first.
    including: Vec<String>,
    files: usize,
    bytes: usize,
    patterns: usize,
}

impl<'a> Builder<'a> {
    pub fn new(context: Context<'a>, problems: &'a mut Problems) -> Builder<'a> {
        let (rules, defined, active, including) = Default::default();
        Builder {
            context,
            problems,
            rules,
            chains: Vec::new(),
            defined,
            active,
            unused: BTreeMap::new(),
            strays: Vec::new(),
            obeys_ip_allow: true,
            including,
            files: 0,
            bytes: 0,
            patterns: 0,
        }
    }

    pub fn finish(self) -> (Vec<Rule>, Vec<Vec<PluginLine>>) {
        let mut maps = self.rules.iter().filter(|rule| rule.kind == RuleKind::Map && rule.table != Table::Reverse);
        let mut everywhere = maps.next().map(|rule| rule.filters.clone()).unwrap_or_default();
        let has = |filters: &[Arc<Filter>], wanted| filters.iter().any(|filter| Arc::as_ptr(filter) == wanted);
        if !self.strays.is_empty() {
            maps.for_each(|rule| everywhere.retain(|filter| has(&rule.filters, Arc::as_ptr(filter))));
        }
        for (place, cause, filters) in &self.strays {
            let is_guarded = self.context.records.url_remap_remap_required
                && filters.iter().all(|it| has(&everywhere, Arc::as_ptr(it)));
            self.problems.add(if is_guarded { Severity::Warning } else { Severity::Error }, place, cause.clone());
        }
        for (name, place) in &self.unused {
            let is_active = self.active.iter().any(|(active, _)| active == name);
            if is_active && !self.rules.is_empty() {
                let cause =
                    format!("the filter {} guards nothing: it applies only to rules below this line", quoted(name));
                self.problems.error(place, cause);
            } else if self.problems.errors() == 0 {
                self.problems.warn(place, format!("the filter {} is not active for any rule", quoted(name)));
            }
        }
        (self.rules, self.chains)
    }

    pub fn add(&mut self, draft: Draft, place: &Place) -> Result<(), String> {
        self.patterns += usize::from(draft.rule_type.is_pattern);
        if self.rules.len() == MOST_RULES || (draft.rule_type.is_pattern && self.patterns > MOST_PATTERNS) {
            return Err(format!("more than {MOST_RULES} rules, or more than {MOST_PATTERNS} with a pattern"));
        }
        for (name, _) in &self.active {
            self.unused.remove(name);
        }
        let Some(mut rule) = self.parse_urls(&draft, place)? else { return Ok(()) };
        if draft.rule_type.checks_referer && draft.referers.is_empty() {
            self.problems.warn(place, "this rule has no patterns for Referer, so it acts as a map");
        }
        if let Some((redirect, patterns)) = draft.referers.split_first().filter(|_| draft.rule_type.checks_referer) {
            let referers = Referers::new(draft.from, draft.to, redirect, patterns)?;
            if referers.refuses_any() && !self.context.records.http_referer_filter {
                return Err(
                    "Referer is not checked unless proxy.config.http.referer_filter is 1; set it, or use map".into()
                );
            }
            rule.referers = Some(Box::new(referers));
        }
        if let Some(filter) = &draft.filter {
            filter.check(self.context.records.url_remap_acl_behavior_policy, place, self.problems);
            if rule.table == Table::Reverse {
                self.problems.warn(place, "a filter has no effect on a reverse_map");
            }
        }
        let is_like_pattern =
            rule.from_path.contains('*') || rule.from_path.contains(".+") || rule.from_path.ends_with('$');
        if is_like_pattern && (draft.filter.is_some() || !self.active.is_empty() || rule.referers.is_some()) {
            let path = quoted(&rule.from_path);
            let cause =
                format!("a rule's path is a plain prefix, so {path} guards only itself; leave out the wildcard");
            self.note_stray(&draft, place, cause)?;
        }
        match draft.strategy {
            Some(name) if draft.rule_type.is_map() => rule.strategy = Some(self.context.parents.strategy(name)?),
            Some(_) => self.problems.warn(place, "a strategy has no effect on a redirect or a reverse_map"),
            None => {}
        }
        rule.volumes = self.volumes(&draft.volumes, place);
        rule.filters =
            draft.filter.map(Arc::new).into_iter().chain(self.active.iter().map(|it| it.1.clone())).collect();
        rule.filter_policy = self.context.records.url_remap_acl_behavior_policy;
        rule.obeys_ip_allow = self.obeys_ip_allow;
        rule.position = self.rules.len();
        match draft.plugins.len() {
            0 => {}
            count if count > MOST_PLUGINS => return Err(format!("more than {MOST_PLUGINS} plugins on one rule")),
            _ if rule.kind == RuleKind::Inspector => {}
            _ if rule.kind != RuleKind::Map || rule.table == Table::Reverse => {
                self.problems.warn(place, "plugins have no effect on a redirect or a reverse_map");
            }
            _ => {
                rule.plugins = Some(self.chains.len());
                self.chains.push(draft.plugins);
            }
        }
        self.rules.push(rule);
        Ok(())
    }

    /// Reports that a rule misses requests that it was meant for. That is an error if it has a guard of its own, or a
    /// named filter that some other rule lacks.
    fn note_stray(&mut self, draft: &Draft, place: &Place, cause: String) -> Result<(), String> {
        if draft.filter.is_some() || draft.rule_type.checks_referer {
            return Err(cause);
        } else if self.active.is_empty() || self.strays.len() == MOST_STRAYS {
            let severity = if self.active.is_empty() { Severity::Warning } else { Severity::Error };
            self.problems.add(severity, place, cause);
        } else {
            self.strays.push((place.clone(), cause, self.active.iter().map(|it| it.1.clone()).collect()));
        }
        Ok(())
    }

    /// Nothing if no request can match the rule.
    fn parse_urls(&mut self, draft: &Draft, place: &Place) -> Result<Option<Rule>, String> {
        let from = match urls::source(draft.from, draft.rule_type) {
            Ok(from) => from,
            Err(cause) => {
                return self.note_stray(draft, place, format!("no request matches this rule: {cause}")).map(|()| None);
            }
        };
        if urls::is_inspector_page(draft.to) {
            let rule = Rule::parse(draft.rule_type, &from, "http://inspector.invalid/", place)?;
            let cause = format!("there is no page {}, so this rule answers 404; see ringroad ctl", quoted(draft.to));
            self.problems.warn(place, cause);
            return Ok(Some(rule.into_inspector()));
        }
        let to = urls::target(draft.to, place, self.problems);
        // No request goes by a reverse_map.
        match Rule::parse(draft.rule_type, &from, &to, place) {
            rule if draft.rule_type.is_reverse() => Ok(self.problems.skip(place, rule)),
            rule => rule.map(Some),
        }
    }

    fn volumes(&mut self, names: &[&str], place: &Place) -> Box<[u8]> {
        let mut volumes = BTreeSet::new();
        for name in names {
            match name.trim().parse().ok().filter(|number| self.context.volumes.contains(number)) {
                Some(number) => _ = volumes.insert(number),
                None => self.problems.warn(place, format!("the store has no volume {}; it is ignored", quoted(name))),
            }
        }
        volumes.into_iter().collect()
    }

    pub fn define(&mut self, name: &str, filter: Filter, place: &Place) -> Result<(), String> {
        if name.eq_ignore_ascii_case(IP_ALLOW) {
            return Err(format!("there is already a filter named {}", quoted(name)));
        }
        let name = name.to_ascii_lowercase();
        let filter = Arc::new(match self.defined.get(&name) {
            Some(earlier) => earlier.extended_by(filter)?,
            None => {
                self.unused.insert(name.clone(), place.clone());
                filter
            }
        });
        filter.check(self.context.records.url_remap_acl_behavior_policy, place, self.problems);
        self.active.iter_mut().filter(|(active, _)| *active == name).for_each(|(_, old)| *old = filter.clone());
        self.defined.insert(name, filter);
        Ok(())
    }

    pub fn activate(&mut self, name: &str, place: &Place) -> Result<(), String> {
        self.deactivate(name)?;
        if let Some(latest) = self.unused.get_mut(&name.to_ascii_lowercase()) {
            *latest = place.clone();
        }
        match self.defined.get_key_value(&name.to_ascii_lowercase()) {
            _ if self.active.len() == MOST_ACTIVE_FILTERS => {
                return Err(format!("more than {MOST_ACTIVE_FILTERS} filters are active"));
            }
            Some((name, filter)) => self.active.push((name.clone(), filter.clone())),
            None => self.obeys_ip_allow = true,
        }
        Ok(())
    }

    pub fn deactivate(&mut self, name: &str) -> Result<(), String> {
        if name.eq_ignore_ascii_case(IP_ALLOW) {
            self.obeys_ip_allow = false;
        } else if !self.defined.contains_key(&name.to_ascii_lowercase()) {
            return Err(format!("no filter is named {}{}", quoted(name), suggestion(name, self.defined.keys())));
        }
        self.active.retain(|(active, _)| !active.eq_ignore_ascii_case(name));
        Ok(())
    }

    pub fn delete(&mut self, name: &str, place: &Place) {
        let outcome = match name.eq_ignore_ascii_case(IP_ALLOW) {
            true => Err("ip_allow can be deactivated, but not deleted".into()),
            false => self.deactivate(name),
        };
        self.problems.skip(place, outcome);
        self.defined.remove(&name.to_ascii_lowercase());
    }

    /// Reads a file, or each file of a folder in the order of their names.
    pub fn include(&mut self, name: &str, read: fn(&Source, &mut Builder)) -> Result<(), String> {
        for name in Source::names_in(self.context.folder, name)? {
            self.files += 1;
            if self.including.contains(&name) {
                return Err(format!("{} includes itself", quoted(&name)));
            } else if self.including.len() == DEEPEST_INCLUDE {
                return Err(format!("files are included more than {DEEPEST_INCLUDE} levels deep"));
            } else if self.files > MOST_FILES || self.bytes > MOST_BYTES {
                return Err(format!("more than {MOST_FILES} files or {} MiB are included", MOST_BYTES >> 20));
            }
            let source = Source::read(self.context.folder, &name, self.problems);
            let source = source.ok_or_else(|| format!("{} does not exist", quoted(&name)))?;
            self.bytes += source.text.len();
            self.including.push(name);
            read(&source, self);
            self.including.pop();
        }
        Ok(())
    }
}
