//! The plugins that a configuration can name.

use std::collections::BTreeMap;
use std::sync::Arc;

use ringroad_txn::Result;

use crate::plugin::{Erased, Plugin};
use crate::setup::Setup;

type Factory = dyn Fn(&mut Setup<'_>) -> Result<Arc<dyn Erased>> + Send + Sync;

/// The plugins that a build has, by the names of their files.
#[derive(Default)]
pub struct Registry(BTreeMap<&'static str, Entry>);

pub(crate) struct Entry {
    pub make: Box<Factory>,
    pub is_shared: bool,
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
        self.0.insert(name, Entry { make: Box::new(move |setup| Ok(Arc::new(make(setup)?))), is_shared: false });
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
        registry.0.entry(name).and_modify(|entry| entry.is_shared = true);
        registry
    }

    /// The names of its plugins, in alphabetical order.
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        self.0.keys().copied()
    }

    pub(crate) fn find(&self, name: &str) -> Option<(&'static str, &Entry)> {
        self.0.get_key_value(name).map(|(name, entry)| (*name, entry))
    }
}
