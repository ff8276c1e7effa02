//! Builds the cores from their parts, and runs the control plane.
//!
//! [`Launch`] is the way in, or [`Server::start`] for a proxy without a control plane. `docs/architecture.md` has the
//! whole picture.

#![warn(missing_docs)]

mod cgroup;
mod control;
mod core;
mod governor;
mod host;
mod inspect;
mod metrics;
mod popular;
mod server;
mod topology;

pub use ringroad_proxy::{Prepared, explain, key_for_url};

pub use self::control::{Launch, Service, Switch, act_as_go_between, call};
pub use self::host::examine_host;
pub use self::inspect::{StoredVariant, describe_stored};
pub use self::server::{Server, StartError};

/// No update under this crate's locks can be left half done by a panic.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
