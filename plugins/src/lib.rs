//! The interface for plugins, and the plugins that are built in. `docs/plugins.md` is the guide.
//!
//! A [`Registry`] gives each name a function that makes a [`Plugin`] from its [`Setup`]. That happens off the cores,
//! once for each set of arguments. The plugin is then called at each [`Hook`] that it names, on the core of the
//! [`Transaction`]. It may wait there, but must never block.

mod buffer;
mod built_in;
mod chain;
mod core;
mod debugging;
mod error;
#[doc(hidden)]
pub mod host;
mod intercept;
mod message;
mod metric;
mod overrides;
mod per_core;
mod plugin;
mod registry;
mod set;
mod setup;
mod stream;
mod transaction;
mod transform;
mod url;

pub use buffer::{Reader, Writer};
pub use bytes::{Bytes, BytesMut};
pub use debugging::{debug, is_debugging};
pub use error::{Error, Result};
pub use intercept::read_response;
pub use message::{Fields, Request, Response};
pub use metric::Metric;
pub use overrides::Overrides;
pub use per_core::PerCore;
pub use plugin::{Event, Flow, Hook, Hooks, Plugin};
pub use registry::Registry;
pub use ringroad_config::characters::escape_controls;
pub use ringroad_config::logging::{Format as LogFormat, Milestone};
pub use ringroad_config::{Kind as RecordKind, Record, Records, Scheme, Value as RecordValue};
pub use ringroad_http::Version;
pub use ringroad_ring::{Answer, Question, oneshot};
pub use ringroad_telemetry::{Reading, Value as MetricValue};
pub use setup::{Scope, Setup};
pub use stream::{Endpoint, Stream};
pub use transaction::{Connection, Lookup, Mark, RemapRule, Server, ServerState, Timeout, TlsFacts, Transaction};
pub use transform::{Keep, Transform};
pub use url::Url;
pub use uuid::Uuid;

pub use crate::core::Core;
