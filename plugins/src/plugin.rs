//! What a plugin is, and the points at which it is called.

use std::ops::BitOr;

use crate::host::LocalFuture;
use crate::{Core, Result, Transaction};

/// One plugin with one set of arguments. All cores share it; [`PerCore`](crate::PerCore) holds what they do not.
///
/// It lives until the last transaction under a configuration that names it has ended.
pub trait Plugin: Send + Sync + 'static {
    /// Where [`handle`](Self::handle) is called. It is asked once.
    fn hooks(&self) -> Hooks;

    /// An error or a panic is logged, and fails this transaction with a 500.
    fn handle(&self, hook: Hook, transaction: &Transaction) -> impl Future<Output = Result<Flow>>;

    /// Whether the plugin has anything to do for a request, given the client's path with its query, and a test for
    /// whether it has a field. A RAM hit that concerns no plugin stays on the shortest path. If a request concerns one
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

/// The points of a transaction, in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Hook {
    /// The request's head has been read and found well-formed. Global plugins only, like the next.
    ReadRequest,
    PreRemap,
    /// For the plugins of the rule that matched. The URL is the rule's result, and `Host` is still the client's.
    Remap,
    PostRemap,
    /// The cache has a response that suits the request.
    ReadCache,
    CacheLookupComplete,
    /// The address of the origin or the parent is known, and can still be changed.
    Dns,
    /// There is a connection upstream. It comes again for each request that the transaction sends, like the next.
    SendRequest,
    /// The upstream's head, before it is judged for storing.
    ReadResponse,
    SendResponse,
    /// The transaction is over, however it went. Nobody waits for this one.
    Close,
}

/// A set of hooks: `Hook::Remap | Hook::SendResponse`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hooks(u16);

/// How a transaction goes on after a hook.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flow {
    #[default]
    Continue,
    /// The plugins after this one are not called at this hook.
    Last,
    /// The same, and the client gets the status from [`Transaction::set_status`], or else a 500. Nothing is logged.
    Refuse,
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
        tag: &'a str,
        data: &'a [u8],
    },
    Shutdown,
}

impl Hooks {
    pub const NONE: Self = Self(0);

    #[inline]
    pub fn contains(self, hook: Hook) -> bool {
        self.0 & Self::from(hook).0 != 0
    }

    pub(crate) fn without(self, hook: Hook) -> Self {
        Self(self.0 & !Self::from(hook).0)
    }
}

impl From<Hook> for Hooks {
    #[inline]
    fn from(hook: Hook) -> Self {
        Self(1 << hook as u16)
    }
}

impl<H: Into<Hooks>> BitOr<H> for Hooks {
    type Output = Self;

    #[inline]
    fn bitor(self, other: H) -> Self {
        Self(self.0 | other.into().0)
    }
}

impl<H: Into<Hooks>> BitOr<H> for Hook {
    type Output = Hooks;

    fn bitor(self, other: H) -> Hooks {
        Hooks::from(self) | other
    }
}

impl FromIterator<Hook> for Hooks {
    fn from_iter<I: IntoIterator<Item = Hook>>(hooks: I) -> Self {
        hooks.into_iter().fold(Self::NONE, Self::bitor)
    }
}

/// [`Plugin`] as a trait object.
pub(crate) trait Erased: Send + Sync {
    fn hooks(&self) -> Hooks;
    fn handle<'a>(&'a self, hook: Hook, transaction: &'a Transaction) -> LocalFuture<'a, Result<Flow>>;
    fn concerns(&self, path_and_query: &[u8], has_field: &dyn Fn(&str) -> bool) -> bool;
    fn start_on_core(&self, core: &Core) -> Result<()>;
    fn notice(&self, event: Event<'_>) -> Result<()>;
}

impl<P: Plugin> Erased for P {
    fn hooks(&self) -> Hooks {
        Plugin::hooks(self)
    }

    fn handle<'a>(&'a self, hook: Hook, transaction: &'a Transaction) -> LocalFuture<'a, Result<Flow>> {
        ringroad_ring::boxed(|| Plugin::handle(self, hook, transaction))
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
