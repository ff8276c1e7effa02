//! The plugins of one configuration.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Weak};

use ringroad_config::plugins::PluginLine;
use ringroad_config::{Config, Problem, Severity};

use crate::error::{Author, contain, printable};
use crate::plugin::Erased;
use crate::setup::{ReadFile, Warning};
use crate::{Core, Error, Event, Hook, Hooks, RecordValue, Registry, Scope, Setup};

const MOST_PROBLEMS: usize = 1000;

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
    pub plugin: Box<dyn Erased>,
    pub hooks: Hooks,
    line: PluginLine,
    scope: Scope,
    files: Vec<ReadFile>,
    records: Vec<(String, Option<RecordValue>)>,
    warnings: Vec<Warning>,
}

/// What makes two lines mean the same plugin.
type Identity<'a> = (&'a str, &'a [String], Option<&'a str>, Scope);

fn identity(line: &PluginLine, scope: Scope) -> Identity<'_> {
    (&line.name, &line.arguments, line.inline.as_deref(), scope)
}

/// A set that is being put together.
struct Making<'a> {
    set: Set,
    config: &'a Config,
    earlier: HashMap<Identity<'a>, &'a Arc<Instance>>,
    /// Nothing for one that could not be made.
    known: HashMap<Identity<'a>, Option<usize>>,
    problems: Vec<Problem>,
}

impl Set {
    /// There is no set if any problem is an error.
    pub fn new(config: &Config, registry: Arc<Registry>) -> (Option<Self>, Vec<Problem>) {
        Self::make(config, registry, &[])
    }

    /// The same for a reload. A plugin whose arguments, files and heeded records are unchanged is taken over, with all its state.
    pub fn after(config: &Config, previous: &Self) -> (Option<Self>, Vec<Problem>) {
        Self::make(config, previous.registry.clone(), &previous.instances)
    }

    fn make(config: &Config, registry: Arc<Registry>, earlier: &[Arc<Instance>]) -> (Option<Self>, Vec<Problem>) {
        let set = Self { registry, instances: Vec::new(), global: Vec::new(), chains: Vec::new(), made: Vec::new() };
        let earlier = earlier.iter().map(|instance| (identity(&instance.line, instance.scope), instance)).collect();
        let mut making = Making { set, config, earlier, known: HashMap::new(), problems: Vec::new() };
        making.set.global = making.chain(&config.plugins.global, Scope::Global);
        making.set.chains =
            config.remap.plugin_chains().iter().map(|lines| making.chain(lines, Scope::Rule).into()).collect();
        let Making { set, problems, .. } = making;
        (Some(set).filter(|_| !problems.iter().any(Problem::is_error)), problems)
    }

    /// Whether a file has changed since a plugin read it.
    pub fn is_outdated(&self) -> bool {
        self.instances.iter().any(|instance| instance.is_outdated())
    }

    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.instances.iter().flat_map(|instance| &instance.files).map(|file| &*file.path)
    }

    /// The plugins that were made for this set, and not taken over.
    pub fn made(&self) -> impl Iterator<Item = &PluginLine> {
        self.made.iter().map(|&position| &self.instances[position].line)
    }

    /// Each plugin, by the first line that names it.
    pub fn lines(&self) -> impl Iterator<Item = (&PluginLine, Scope)> {
        self.instances.iter().map(|instance| (&instance.line, instance.scope))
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

    /// Whether any global plugin wants to see this request.
    #[inline]
    pub fn concerns(&self, request: &ringroad_http::Request) -> bool {
        !self.global.is_empty() && self.concerned(request).next().is_some()
    }

    pub(crate) fn concerned(&self, request: &ringroad_http::Request) -> impl Iterator<Item = usize> {
        self.global.iter().copied().filter(|&position| self.instances[position].concerns(request))
    }

    /// The global plugins, and those of a rule's chain.
    pub fn names(&self, chain: Option<usize>) -> impl Iterator<Item = &str> {
        let own = chain.into_iter().flat_map(|chain| &self.chains[chain]);
        self.global.iter().chain(own).map(|&position| self.instances[position].name)
    }

    /// Whether any plugin of a rule's chain wants to see this request.
    #[inline]
    pub fn is_active(&self, chain: usize, request: &ringroad_http::Request) -> bool {
        self.chains[chain].iter().any(|&position| self.instances[position].concerns(request))
    }
}

impl Instance {
    fn concerns(&self, request: &ringroad_http::Request) -> bool {
        let has_field = |name: &str| request.fields.named(name).next().is_some();
        self.hooks != Hooks::NONE
            && contain(|| Ok(self.plugin.concerns(request.path_and_query(), &has_field))).unwrap_or(true)
    }

    fn suits(&self, config: &Config) -> bool {
        !self.is_outdated() && self.records.iter().all(|(name, value)| config.records.get(name) == *value)
    }

    fn is_outdated(&self) -> bool {
        self.files.iter().any(ReadFile::has_changed)
    }
}

impl<'a> Making<'a> {
    fn chain(&mut self, lines: &'a [PluginLine], scope: Scope) -> Vec<usize> {
        lines.iter().filter_map(|line| self.position_of(line, scope)).collect()
    }

    fn position_of(&mut self, line: &'a PluginLine, scope: Scope) -> Option<usize> {
        let key = identity(line, scope);
        if let Some(known) = self.known.get(&key) {
            return *known;
        }
        let position = self.set.instances.len();
        let instance = match self.earlier.get(&key).filter(|instance| instance.suits(self.config)) {
            Some(&instance) => Ok(instance.clone()),
            None => self.instance(line, scope).inspect(|_| self.set.made.push(position)),
        };
        self.known.insert(key, instance.is_ok().then_some(position));
        let instance = instance.map_err(|error| self.report(error, line, scope)).ok()?;
        let room = MOST_PROBLEMS.saturating_sub(self.problems.len());
        self.problems.extend(instance.warnings.iter().take(room).map(|warning| warning.problem(line)));
        self.set.instances.push(instance);
        Some(position)
    }

    fn instance(&self, line: &PluginLine, scope: Scope) -> Result<Arc<Instance>, Error> {
        let (name, make) = self.set.registry.find(&line.name).ok_or_else(|| {
            let known: Vec<_> = self.set.registry.names().collect();
            format!("there is no such plugin. Plugins are compiled in, and these are: {}", known.join(", "))
        })?;
        let earlier_files = self.earlier.get(&identity(line, scope)).map_or(&[][..], |earlier| &earlier.files);
        let mut setup = Setup::new(line, scope, self.config, earlier_files);
        let (hooks, plugin) = contain(|| make(&mut setup).map(|plugin| (plugin.hooks(), plugin)))?;
        if scope == Scope::Global && hooks == Hook::Remap.into() {
            return Err("it works only on a remap rule, with @plugin".into());
        }
        let (files, records, warnings) = (setup.files, setup.heeded, setup.warnings);
        Ok(Arc::new(Instance { name, plugin, hooks, line: line.clone(), scope, files, records, warnings }))
    }

    fn report(&mut self, error: Error, line: &PluginLine, scope: Scope) {
        let is_dispensable = scope == Scope::Global && line.is_dispensable() && !error.is_in_guard();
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
