//! The transaction, and the types that all parts of the engine share.
//!
//! A [`Txn`] owns the live messages of one request. The proxy's steps, the fetch and the plugins' hooks all work on
//! those same messages. `ringroad-plugins` is the checked view of it that plugins get.

#![warn(missing_docs)]

mod blocks;
mod body;
mod clock;
mod error;
mod facts;
mod hook;
mod log;
mod log_view;
mod message;
mod outcome;
mod peer;
mod plugin_error;
mod proxy_extensions;
mod route;
mod trace;
mod transaction;
mod url;
mod via;

pub use self::blocks::Blocks;
pub use self::body::{Reader, Writer, decode_available};
pub use self::clock::{Timeouts, exchanged_since, now, unlimited_if_none, with_date};
pub use self::error::{ClientError, FetchError, Overruled, Side};
pub use self::facts::{CacheReport, Connection, Lookup, RemapRule, Server, ServerState, StreamError, TlsFacts};
pub use self::hook::{Flow, Hook, Hooks};
pub use self::log::{SentReply, Traffic, TxnLog, UpstreamConnection, UpstreamLog};
pub use self::log_view::LogView;
pub use self::message::{Fields, Request, Response, final_status};
pub use self::outcome::{CacheStatus, Detail, Outcome, ShortText, Tier};
pub use self::peer::{ClientTls, Handshake, Peer, PortContext, ProxyHeader, protocol_tag};
pub use self::plugin_error::{Author, Error, Result, contain, contain_async};
pub use self::proxy_extensions::ProxyExtensions;
pub use self::route::{Asker, Key, Received, Route, Settings, Target, Tunnel};
pub use self::trace::{describe_method, span_name, version_number};
pub use self::transaction::{
    Addressee, CacheTerms, Chain, Choices, Client, Handler, Intercept, Keep, KeepOpen, LateLine, OwnReply, PipeClient,
    PluginHost, PluginState, StoredPart, SubRequest, Transform, Txn,
};
pub use self::url::Url;
pub use self::via::{request_via, response_via};

/// A future on the heap that stays on its core.
pub type LocalFuture<'a, T> = std::pin::Pin<Box<dyn Future<Output = T> + 'a>>;

/// A plugin may name itself in this header of a sub-request. It is the log field `pitag`.
pub const TAG_HEADER: &str = "@Plugin-Tag";
/// The header of a sub-request that logs show as `piid`.
pub const ID_HEADER: &str = "@Plugin-Id";
