//! What a plugin is, and the points at which it is called.

use std::rc::Rc;
use std::sync::Arc;

use ringroad_txn::{Connection, Flow, Handler, Hook, Hooks, LocalFuture, Result};

use crate::core::Core;
use crate::overrides::Overrides;
use crate::transaction::Transaction;

/// One plugin on one line of the configuration. All cores share it; [`PerCore`](crate::PerCore) holds what they do not.
///
/// It lives until the last transaction under a configuration that names it has ended.
pub trait Plugin: Send + Sync + 'static {
    /// Where [`handle`](Self::handle) is called. It is asked once.
    fn hooks(&self) -> Hooks;

    /// Is called at each hook of a transaction that [`hooks`](Self::hooks) names. An error or a panic is logged, and
    /// fails this transaction with a 500.
    fn handle(&self, hook: Hook, transaction: &Transaction) -> impl Future<Output = Result<Flow>>;

    /// Is called at [`Hook::ConnectionStart`] and [`Hook::ConnectionClose`], for a global plugin. At the start,
    /// [`Flow::Refuse`], an error or a panic closes the connection.
    fn handle_connection(
        &self,
        _hook: Hook,
        _connection: &Connection,
        _core: &Core,
    ) -> impl Future<Output = Result<Flow>> {
        async { Ok(Flow::Continue) }
    }

    /// For a plugin that does nothing but apply these at [`Hook::Remap`]. If it comes before any other plugin of its
    /// rule, they are folded into the rule, and the plugin is not called.
    fn overrides(&self) -> Option<&Overrides> {
        None
    }

    /// Whether the plugin has anything to do for a request, given the client's path with its query, and a test for
    /// whether it has a field. A request that concerns no plugin pays for no hook. If a request concerns one
    /// plugin of a remap rule, all of that rule's are called.
    fn concerns(&self, _path_and_query: &[u8], _has_field: &dyn Fn(&str) -> bool) -> bool {
        true
    }

    /// Runs once on each core, when the plugin comes into use. An error is logged.
    fn start_on_core(&self, _core: &Core) -> Result<()> {
        Ok(())
    }

    /// Runs off the cores, so it may block. An error is logged.
    fn notice(&self, _event: Event<'_>) -> Result<()> {
        Ok(())
    }
}

/// What happens to the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event<'a> {
    /// Certificates and keys have been read: at the start, and in each reload.
    TlsConfigured,
    /// The ports are bound.
    PortsInitialized,
    /// The store is recovered.
    CacheReady,
    /// Connections are being accepted.
    PortsReady,
    /// A reload has taken effect, with this plugin in it.
    Reloaded,
    /// From `ringroad ctl plugin msg`. Every plugin gets every message.
    Message {
        /// What the message is about.
        tag: &'a str,
        /// The message.
        data: &'a [u8],
    },
    /// The server is about to stop.
    Shutdown,
}

/// [`Plugin`] as a trait object.
pub(crate) trait Erased: Send + Sync {
    fn hooks(&self) -> Hooks;
    fn handler(self: Arc<Self>) -> Handler;
    fn handle_connection<'a>(
        &'a self,
        hook: Hook,
        connection: &'a Connection,
        core: &'a Core,
    ) -> LocalFuture<'a, Result<Flow>>;
    fn overrides(&self) -> Option<&Overrides>;
    fn concerns(&self, path_and_query: &[u8], has_field: &dyn Fn(&str) -> bool) -> bool;
    fn start_on_core(&self, core: &Core) -> Result<()>;
    fn notice(&self, event: Event<'_>) -> Result<()>;
}

impl<P: Plugin> Erased for P {
    fn hooks(&self) -> Hooks {
        Plugin::hooks(self)
    }

    /// The calls count references that only their own core changes.
    fn handler(self: Arc<Self>) -> Handler {
        let plugin = Rc::new(self);
        Rc::new(move |hook, txn| {
            let plugin = plugin.clone();
            ringroad_ring::boxed(|| async move { plugin.handle(hook, &Transaction(txn)).await })
        })
    }

    fn handle_connection<'a>(
        &'a self,
        hook: Hook,
        connection: &'a Connection,
        core: &'a Core,
    ) -> LocalFuture<'a, Result<Flow>> {
        Box::pin(Plugin::handle_connection(self, hook, connection, core))
    }

    fn overrides(&self) -> Option<&Overrides> {
        Plugin::overrides(self)
    }

    fn concerns(&self, path_and_query: &[u8], has_field: &dyn Fn(&str) -> bool) -> bool {
        Plugin::concerns(self, path_and_query, has_field)
    }

    fn start_on_core(&self, core: &Core) -> Result<()> {
        Plugin::start_on_core(self, core)
    }

    fn notice(&self, event: Event<'_>) -> Result<()> {
        Plugin::notice(self, event)
    }
}
