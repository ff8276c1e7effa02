//! The proxy itself: one shard on each core, and the two machines that run on them.
//!
//! ```text
//! client:  receive -> admit -> route -> look up -> deliver -> account
//!                                          |          ^
//! fetch:                    connect -> send -> classify -> fill
//! ```
//!
//! [`Launch`] is the way in, or [`Server::start`] for a proxy without a control plane. `docs/architecture.md` has the whole picture.

mod accept;
mod account;
mod cache;
mod client;
mod control;
mod explain;
mod fetch;
mod host;
mod http1;
mod http2;
mod http3;
mod inspect;
mod memory;
mod metrics;
mod multiplexed;
mod node;
mod peer;
mod plugins;
mod server;
mod settings;
mod shard;
mod socks;
mod tls;
mod topology;
mod transaction;

pub use control::{Launch, Service, Switch, act_as_go_between, call};
pub use explain::explain;
pub use host::examine_host;
pub use inspect::{StoredVariant, describe_stored, key_for_url};
pub use plugins::built_in_plugins;
pub use server::{Server, StartError};
pub use settings::Prepared;

/// No update under the engine's locks can be left half done by a panic.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
