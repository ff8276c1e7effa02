//! The points at which plugins are called.

use std::ops::BitOr;

/// The points of a connection and of its transactions, in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Hook {
    /// A client has connected, and finished any TLS handshake. For global plugins, in `Plugin::handle_connection`.
    ConnectionStart,
    /// The transaction begins. Global plugins only, like the next two.
    Start,
    /// The request's head has been read and found well-formed.
    ReadRequest,
    /// The remap rule is about to be looked for.
    PreRemap,
    /// For the plugins of the rule that matched. The URL is the rule's result, and `Host` is still the client's.
    Remap,
    /// The request has its origin and its `Host`, and the cache is about to be asked.
    PostRemap,
    /// The cache has a response that suits the request.
    ReadCache,
    /// The cache has been asked, or passed by.
    CacheLookupComplete,
    /// The address of the origin or the parent is known, and can still be changed.
    Dns,
    /// There is a connection upstream. It comes again for each request that the transaction sends, like the next.
    SendRequest,
    /// The upstream's head, before it is judged for storing.
    ReadResponse,
    /// The head that the client is about to get.
    SendResponse,
    /// The transaction is over, however it went. No hook is called for it afterwards, and nobody waits for this one.
    Close,
    /// The client's connection and all its transactions are over. For global plugins, in `Plugin::handle_connection`.
    ConnectionClose,
}

/// A set of hooks: `Hook::Remap | Hook::SendResponse`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hooks(u16);

/// How a transaction goes on after a hook.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Flow {
    /// The next plugin is called.
    #[default]
    Continue,
    /// The plugins after this one are not called at this hook.
    Last,
    /// The same, and the client gets the status from `Transaction::set_status`, or else a 500. Nothing is logged.
    Refuse,
}

impl Hooks {
    /// The empty set.
    pub const NONE: Self = Self(0);

    /// Whether `hook` is in the set.
    #[inline]
    pub fn contains(self, hook: Hook) -> bool {
        self.0 & Self::from(hook).0 != 0
    }

    /// The set without `others`.
    #[must_use]
    pub fn without(self, others: impl Into<Self>) -> Self {
        Self(self.0 & !others.into().0)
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
