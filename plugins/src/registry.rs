//! The plugins that a configuration can name.

use std::collections::BTreeMap;
use std::sync::Arc;

use ringroad_txn::{Author, Result};

use crate::plugin::{Erased, Plugin};
use crate::setup::Setup;

type Factory = dyn Fn(&mut Setup<'_>) -> Result<Arc<dyn Erased>> + Send + Sync;

/// The plugins that a build has, by the names of their files.
#[derive(Default)]
pub struct Registry {
    entries: BTreeMap<&'static str, Entry>,
    loader: Option<Box<Loader>>,
    pub(crate) is_for_check: bool,
}

type Loader = dyn Fn(&mut Setup<'_>) -> Result<Option<(Author, Arc<dyn Erased>)>> + Send + Sync;

struct Entry {
    make: Box<Factory>,
    is_shared: bool,
}

impl Registry {
    /// Adds or replaces a plugin, of which each remap rule gets its own. `name` is its file's, such as `hello.so`.
    /// `make` runs off the cores, and also for `ringroad check`, so it should change nothing outside the process.
    #[must_use]
    pub fn with<P: Plugin>(
        mut self,
        name: &'static str,
        make: impl Fn(&mut Setup<'_>) -> Result<P> + Send + Sync + 'static,
    ) -> Self {
        self.entries.insert(name, Entry { make: Box::new(move |setup| Ok(Arc::new(make(setup)?))), is_shared: false });
        self
    }

    /// Like [`with`](Self::with), but rules that give the plugin the same arguments share one. That keeps thousands of
    /// rules cheap, and suits a plugin that has no state of a rule's own.
    #[must_use]
    pub fn with_shared<P: Plugin>(
        self,
        name: &'static str,
        make: impl Fn(&mut Setup<'_>) -> Result<P> + Send + Sync + 'static,
    ) -> Self {
        let mut registry = self.with(name, make);
        registry.entries.entry(name).and_modify(|entry| entry.is_shared = true);
        registry
    }

    /// Has `load` make the plugins whose names are not known, such as from shared libraries. It gives the plugin with its
    /// name for the log, or nothing if it has no such plugin either.
    #[must_use]
    pub fn with_loader<P: Plugin>(
        self,
        load: impl Fn(&mut Setup<'_>) -> Result<Option<(&'static str, P)>> + Send + Sync + 'static,
    ) -> Self {
        let erase = |(name, plugin): (Author, P)| (name, Arc::new(plugin) as Arc<dyn Erased>);
        Self { loader: Some(Box::new(move |setup| Ok(load(setup)?.map(erase)))), ..self }
    }

    /// Tells the plugins that they are made only to be checked.
    #[doc(hidden)]
    #[must_use]
    pub fn for_check(self) -> Self {
        Self { is_for_check: true, ..self }
    }

    /// The names of its plugins, in alphabetical order.
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        self.entries.keys().copied()
    }

    pub(crate) fn is_shared(&self, name: &str) -> bool {
        self.entries.get(name).is_some_and(|entry| entry.is_shared)
    }

    pub(crate) fn make(&self, setup: &mut Setup<'_>) -> Result<(Author, Arc<dyn Erased>)> {
        if let Some((name, entry)) =
            self.entries.get_key_value(setup.plugin_path().rsplit('/').next().unwrap_or_default())
        {
            return Ok((name, (entry.make)(setup)?));
        }
        let unknown =
            || format!("there is no such plugin. These are built in: {}", Vec::from_iter(self.names()).join(", "));
        Ok(self.loader.as_ref().map_or(Ok(None), |load| load(setup))?.ok_or_else(unknown)?)
    }
}
