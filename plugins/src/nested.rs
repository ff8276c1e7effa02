//! A plugin that another one calls.

use std::sync::Arc;

use ringroad_txn::{Author, Flow, Handler, Hook, Result};

use crate::core::Core;
use crate::per_core::PerCore;
use crate::plugin::{Erased, Event};
use crate::transaction::Transaction;

/// A remap plugin that belongs to another plugin, which says when it applies. [`Setup::plugin`](crate::Setup::plugin)
/// makes one. Its owner passes [`start_on_core`](Self::start_on_core) and [`notice`](Self::notice) on.
pub struct NestedPlugin {
    pub(crate) name: Author,
    pub(crate) plugin: Arc<dyn Erased>,
    pub(crate) handler: PerCore<Handler>,
}

impl NestedPlugin {
    /// Calls it as a remap rule would, and has it called at its later hooks of this transaction.
    pub async fn run(&self, transaction: &Transaction) -> Result<Flow> {
        let (handler, hooks) = (self.handler.get_or(|| self.plugin.clone().handler()), self.plugin.hooks());
        transaction.0.plugins.chain.add(hooks.without(Hook::Remap), self.name, Handler::clone(&handler));
        if hooks.contains(Hook::Remap) { handler(Hook::Remap, transaction.0.clone()).await } else { Ok(Flow::Continue) }
    }

    /// See [`Plugin::start_on_core`](crate::Plugin::start_on_core).
    pub fn start_on_core(&self, core: &Core) -> Result<()> {
        self.plugin.start_on_core(core)
    }

    /// See [`Plugin::notice`](crate::Plugin::notice).
    pub fn notice(&self, event: Event<'_>) -> Result<()> {
        self.plugin.notice(event)
    }
}
