//! Loads plugins that were built for Traffic Server 9.2's C API. `docs/c-plugins.md` is the guide.
//!
//! Each function whose name begins with `TS` is one of that API. The program must export them: see `build.rs` of the
//! `ringroad` package. A plugin is trusted to pass what the API's contract says, and [`boundary`] has the types that
//! rest on that trust.

#![allow(non_snake_case, reason = "the API's own names")]

mod boundary;
mod buffer;
mod cache;
mod continuation;
mod diagnostics;
mod event;
mod fetch;
mod heap;
mod hooks;
mod intercept;
mod library;
mod missing;
mod mutex;
mod names;
mod net;
mod plugin;
mod records;
mod running;
mod schedule;
mod session;
mod stats;
mod text_log;
mod transform;
mod txn;
mod user_args;
mod utilities;
mod vconn;
mod worker;

use ringroad_plugins::Registry;

/// Has `registry` look for a shared library when a configuration names a plugin that it does not know.
pub fn register(registry: Registry) -> Registry {
    registry.with_loader(plugin::load)
}
