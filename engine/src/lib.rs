//! The proxy itself: one shard on each core, and the two machines that run on them.
//!
//! ```text
//! client:  receive -> admit -> route -> look up -> deliver -> account
//!                                          |          ^
//! fetch:                    connect -> send -> classify -> fill
//! ```
//!
//! [`Server::start`] is the way in. `docs/architecture.md` has the whole picture.

mod accept;
mod account;
mod cache;
mod client;
mod fetch;
#[doc(hidden)]
mod http1;
mod http2;
mod inspect;
mod metrics;
mod node;
mod peer;
mod plugins;
mod server;
mod settings;
mod shard;
mod tls;
mod topology;
mod transaction;

pub use inspect::{StoredVariant, describe_stored, key_for_url};
pub use plugins::built_in_plugins;
pub use server::{Server, StartError};
pub use settings::Prepared;
