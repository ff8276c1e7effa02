//! The plugins that a configuration can name.

use std::collections::BTreeMap;

use crate::plugin::Erased;
use crate::{Plugin, Result, Setup, built_in};

type Factory = dyn Fn(&mut Setup<'_>) -> Result<Box<dyn Erased>> + Send + Sync;

#[derive(Default)]
pub struct Registry(BTreeMap<&'static str, Box<Factory>>);

impl Registry {
    /// With the plugins of this crate.
    pub fn built_in() -> Self {
        built_in::registry()
    }

    /// Adds or replaces a plugin. `name` is its file's, such as `hello.so`. `make` runs off the cores, and also for
    /// `ringroad check`, so it should change nothing outside the process.
    #[must_use]
    pub fn with<P: Plugin>(
        mut self,
        name: &'static str,
        make: impl Fn(&mut Setup<'_>) -> Result<P> + Send + Sync + 'static,
    ) -> Self {
        self.0.insert(name, Box::new(move |setup| Ok(Box::new(make(setup)?))));
        self
    }

    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        self.0.keys().copied()
    }

    pub(crate) fn find(&self, name: &str) -> Option<(&'static str, &Factory)> {
        self.0.get_key_value(name).map(|(name, factory)| (*name, &**factory))
    }
}
