//! The interface for plugins. `docs/plugins.md` is the guide.
//!
//! A [`Registry`] gives each name a function that makes a [`Plugin`] from its [`Setup`]. That happens off the cores,
//! once for each line that names it. The plugin is then called at each [`Hook`] that it names, on the core of the
//! [`Transaction`]. It may wait there, but must never block.

#![warn(missing_docs)]

mod certificate;
mod core;
mod core_plugins;
mod debugging;
mod metric;
mod nested;
mod overrides;
mod per_core;
mod plugin;
mod raw_response;
mod registry;
mod set;
mod setup;
mod store;
mod stream;
mod transaction;

/// The engine's side of the interface. None of this is for plugins, and it is not stable.
#[doc(hidden)]
pub mod host {
    pub use crate::core_plugins::CorePlugins;
    pub use crate::metric::metrics;
    pub use crate::per_core::{clear as clear_core, sweep as sweep_core};
    pub use crate::set::Set;
    pub use crate::setup::PluginFiles;
}

pub use bytes::{Bytes, BytesMut};
pub use certificate::{Certificate, NameKind, NameStyle};
pub use debugging::{debug, is_debugging};
pub use metric::Metric;
pub use nested::NestedPlugin;
pub use overrides::Overrides;
pub use per_core::PerCore;
pub use plugin::{Event, Plugin};
pub use raw_response::read_response;
pub use registry::Registry;
pub use ringroad_config::characters::escape_controls;
pub use ringroad_config::logging::{Format as LogFormat, Milestone};
pub use ringroad_config::{
    Groups, Kind as RecordKind, Pattern, Record, Records, Scheme, TooManySteps, Value as RecordValue,
};
pub use ringroad_http::{FieldHandle, Version};
pub use ringroad_ring::{Answer, Question, TcpInfo, oneshot};
pub use ringroad_telemetry::{Reading, Value as MetricValue, process_uuid};
pub use ringroad_txn::{
    CacheReport, Connection, Error, Fields, Flow, Hook, Hooks, ID_HEADER, Keep, Lookup, Reader, RemapRule, Request,
    Response, Result, Server, ServerState, StreamError, TAG_HEADER, TlsFacts, Url, Writer,
};
pub use setup::{Scope, Setup};
pub use store::ObjectKey;
pub use stream::{Endpoint, Stream};
pub use transaction::{Mark, Party, Timeout, Transaction, Transform};
pub use uuid::Uuid;

pub use crate::core::Core;
