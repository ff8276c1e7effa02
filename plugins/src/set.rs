//! The plugins of one configuration.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Weak};

use crate::core::Core;
use crate::plugin::{Erased, Event};
use crate::registry::Registry;
use crate::setup::{PluginFiles, ReadFile, Scope, Setup, Warning, printable};
use ringroad_config::plugins::PluginLine;
use ringroad_config::{Config, Problem, Rule, Severity, Value as RecordValue};
use ringroad_txn::{Author, Error, Hook, Hooks, RemapRule, Request, contain};

const MOST_PROBLEMS: usize = 1000;

/// The plugin instances of one configuration: the global ones, and those of each rule.
pub struct Set {
    registry: Arc<Registry>,
    pub(crate) instances: Vec<Arc<Instance>>,
    /// Positions in `instances`, like the next.
    pub(crate) global: Vec<usize>,
    /// For each of the rules' chains of plugins.
    pub(crate) chains: Vec<Box<[usize]>>,
    /// Those that were not taken over from the previous set.
    made: Vec<usize>,
}

pub(crate) struct Instance {
    pub name: Author,
    pub plugin: Arc<dyn Erased>,
    pub hooks: Hooks,
    line: PluginLine,
    owner: Owner,
    files: Vec<ReadFile>,
    records: Vec<(String, Option<RecordValue>)>,
    warnings: Vec<Warning>,
}

/// Who has an instance.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Owner {
    Global,
    AllRules,
    /// The rules with these two URLs.
    Rule(String),
}

/// What makes two lines mean the same instance.
type Identity<'a> = (&'a str, &'a [String], Option<&'a str>, Owner);

fn identity<'a>(line: &'a PluginLine, owner: &Owner) -> Identity<'a> {
    (&line.path, &line.arguments, line.inline.as_deref(), owner.clone())
}

/// A set that is being put together.
struct Making<'a> {
    set: Set,
    config: &'a Config,
    earlier: HashMap<Identity<'a>, &'a Arc<Instance>>,
    /// Nothing for one that could not be made.
    known: HashMap<Identity<'a>, Option<usize>>,
    restored: Option<&'a PluginFiles>,
    /// So that many rules with one file keep one copy of it.
    read: PluginFiles,
    problems: Vec<Problem>,
}

impl Set {
    /// There is no set if any problem is an error.
    pub fn new(config: &Config, registry: Arc<Registry>) -> (Option<Self>, Vec<Problem>) {
        Self::make(config, registry, &[], None)
    }

    /// The same for a reload. A plugin whose arguments, files and heeded records are unchanged is taken over, with all its state.
    pub fn after(config: &Config, previous: &Self) -> (Option<Self>, Vec<Problem>) {
        Self::make(config, previous.registry.clone(), &previous.instances, None)
    }

    /// The same for a rollback, in which plugins get `files` in place of what the disk has now.
    pub fn restored(config: &Config, previous: &Self, files: &PluginFiles) -> (Option<Self>, Vec<Problem>) {
        Self::make(config, previous.registry.clone(), &previous.instances, Some(files))
    }

    /// What the plugins were made from, for a rollback.
    pub fn files_as_read(&self) -> PluginFiles {
        PluginFiles::of(self.instances.iter().flat_map(|instance| &instance.files))
    }

    fn make(
        config: &Config,
        registry: Arc<Registry>,
        earlier: &[Arc<Instance>],
        restored: Option<&PluginFiles>,
    ) -> (Option<Self>, Vec<Problem>) {
        let set = Self { registry, instances: Vec::new(), global: Vec::new(), chains: Vec::new(), made: Vec::new() };
        let earlier = earlier.iter().map(|instance| (identity(&instance.line, &instance.owner), instance)).collect();
        let mut making = Making {
            set,
            config,
            earlier,
            known: HashMap::new(),
            restored,
            read: PluginFiles::default(),
            problems: Vec::new(),
        };
        making.set.global = making.chain(&config.plugins.global, None);
        let chains = config.remap.plugin_chains();
        making.set.chains = vec![Box::default(); chains.len()];
        for (rule, position) in config.remap.rules().iter().filter_map(|rule| Some((rule, rule.plugins?))) {
            making.set.chains[position] = making.chain(&chains[position], Some(rule)).into();
        }
        let Making { set, problems, .. } = making;
        (Some(set).filter(|_| !problems.iter().any(Problem::is_error)), problems)
    }

    /// Whether a file has changed since a plugin read it.
    pub fn is_outdated(&self) -> bool {
        self.instances.iter().any(|instance| instance.is_outdated())
    }

    /// The files that the plugins have read.
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.instances.iter().flat_map(|instance| &instance.files).map(|file| &*file.path)
    }

    /// The plugins that were made for this set, and not taken over.
    pub fn made(&self) -> impl Iterator<Item = &PluginLine> {
        self.made.iter().map(|&position| &self.instances[position].line)
    }

    /// Each plugin, by the first line that names it.
    pub fn lines(&self) -> impl Iterator<Item = (&PluginLine, Scope)> {
        self.instances
            .iter()
            .map(|instance| (&instance.line, if instance.owner == Owner::Global { Scope::Global } else { Scope::Rule }))
    }

    /// Tells every plugin. It may block, so it is not for a core.
    pub fn announce(&self, event: Event<'_>) {
        for Instance { name, plugin, .. } in self.instances.iter().map(Arc::as_ref) {
            contain(|| plugin.notice(event)).unwrap_or_else(|error| error.log(name));
        }
    }

    /// Starts on this core the plugins that have not run on it yet.
    pub fn start_on_core(&self, core: &Core) {
        thread_local!(static STARTED: std::cell::Cell<Vec<Weak<Instance>>> = Default::default());
        let earlier = STARTED.replace(self.instances.iter().map(Arc::downgrade).collect());
        let started: std::collections::HashSet<_> = earlier.iter().map(Weak::as_ptr).collect();
        for instance in self.instances.iter().filter(|instance| !started.contains(&Arc::as_ptr(instance))) {
            contain(|| instance.plugin.start_on_core(core)).unwrap_or_else(|error| error.log(instance.name));
        }
    }

    /// The global plugins, and those of a rule's chain.
    pub fn names(&self, chain: Option<usize>) -> impl Iterator<Item = &str> {
        let own = chain.into_iter().flat_map(|chain| &self.chains[chain]);
        self.global.iter().chain(own).map(|&position| self.instances[position].name)
    }
}

impl Instance {
    #[inline]
    pub fn concerns(&self, request: &Request) -> bool {
        let has_field = |name: &str| request.fields.has(name);
        self.hooks != Hooks::NONE
            && contain(|| Ok(self.plugin.concerns(request.url.path_and_query(), &has_field))).unwrap_or(true)
    }

    fn suits(&self, config: &Config, restored: Option<&PluginFiles>) -> bool {
        !self.files.iter().any(|file| file.is_replaced(restored))
            && self.records.iter().all(|(name, value)| config.records.get(name) == *value)
    }

    fn is_outdated(&self) -> bool {
        self.files.iter().any(ReadFile::has_changed)
    }
}

impl<'a> Making<'a> {
    fn chain(&mut self, lines: &'a [PluginLine], rule: Option<&Rule>) -> Vec<usize> {
        lines.iter().filter_map(|line| self.position_of(line, rule)).collect()
    }

    fn position_of(&mut self, line: &'a PluginLine, rule: Option<&Rule>) -> Option<usize> {
        let is_shared = self.set.registry.is_shared(&line.name);
        let owner = match rule.map(RemapRule::of) {
            None => Owner::Global,
            Some(_) if is_shared => Owner::AllRules,
            Some(RemapRule { from, to }) => Owner::Rule(format!("{from} {to}")),
        };
        // A line that has failed on one rule is reported once, and not tried on the others.
        let (key, on_any_rule) = (identity(line, &owner), identity(line, &Owner::AllRules));
        if let Some(known) = self.known.get(&key).or(self.known.get(&on_any_rule).filter(|_| rule.is_some())) {
            return *known;
        }
        let position = self.set.instances.len();
        let instance = match self.earlier.get(&key).filter(|instance| instance.suits(self.config, self.restored)) {
            Some(&instance) => {
                self.warn(&instance.warnings, line);
                Some(instance.clone())
            }
            None => self.instance(line, rule, owner).inspect(|_| self.set.made.push(position)),
        };
        let key = if instance.is_none() && rule.is_some() { on_any_rule } else { key };
        self.known.insert(key, instance.is_some().then_some(position));
        self.set.instances.push(instance?);
        Some(position)
    }

    /// Nothing if it cannot be made. Either way, its problems are reported.
    fn instance(&mut self, line: &PluginLine, rule: Option<&Rule>, owner: Owner) -> Option<Arc<Instance>> {
        let earlier_files = self.earlier.get(&identity(line, &owner)).map_or(&[][..], |earlier| &earlier.files);
        let make = |setup: &mut Setup<'_>| self.set.registry.make(setup);
        let mut setup = Setup::new(line, rule, self.config, earlier_files, &make);
        (setup.is_check, setup.restored) = (self.set.registry.is_for_check, self.restored);
        let made = contain(|| match make(&mut setup).map(|made| (made.1.hooks(), made))? {
            (hooks, _) if rule.is_none() && hooks == Hook::Remap.into() => {
                Err("it works only on a remap rule, with @plugin".into())
            }
            made => Ok(made),
        });
        let Setup { mut files, heeded: records, warnings, mut errors, .. } = setup;
        let made = made.map_err(|error| errors.push(error)).ok().filter(|_| errors.is_empty());
        self.warn(&warnings, line);
        errors.into_iter().for_each(|error| self.report(error, line, rule.is_none()));
        let (hooks, (name, plugin)) = made?;
        self.read.share(&mut files);
        Some(Arc::new(Instance { name, plugin, hooks, line: line.clone(), owner, files, records, warnings }))
    }

    fn warn(&mut self, warnings: &[Warning], line: &PluginLine) {
        let room = MOST_PROBLEMS.saturating_sub(self.problems.len());
        self.problems.extend(warnings.iter().take(room).map(|warning| warning.problem(line)));
    }

    fn report(&mut self, error: Error, line: &PluginLine, is_global: bool) {
        let is_dispensable = is_global && line.is_dispensable() && !error.is_in_guard();
        let ((place, cause), name) = (error.into_parts(), line.name.escape_debug());
        let (severity, cause) = match is_dispensable {
            true => (Severity::Warning, format!("{name} is not loaded: {cause}")),
            false => (Severity::Error, format!("{name}: {cause}")),
        };
        if self.problems.len() < MOST_PROBLEMS || !self.problems.iter().any(Problem::is_error) {
            self.problems.push(Problem {
                severity,
                place: place.unwrap_or_else(|| line.place.clone()),
                cause: printable(&cause),
            });
        }
    }
}
