//! The proxy itself: the steps of a client's request, and those of a fetch.
//!
//! ```text
//! client:  receive -> remap -> lookup -> hit | miss | pass | tunnel -> deliver -> log     steps.rs
//! fetch:   choose upstream -> connect -> send -> classify -> fill                         fetch/mod.rs
//! ```
//!
//! Start reading at `steps.rs`. Each step is a short function in the file of its subject.

#![warn(missing_docs)]

mod context;
mod deliver;
mod explain;
mod fetch;
mod fleet;
mod forwarded;
mod host;
mod key;
mod local_reply;
mod log;
mod lookup;
mod miss;
mod operator;
mod pass;
mod prepare;
mod proxy_headers;
mod purge;
mod push;
mod reader;
mod receive;
mod refresh;
mod relay;
mod remap;
mod reply;
mod respond;
mod search;
mod snapshot;
mod spelling;
mod steps;
mod tls_rules;
mod tunnel;
mod wait;
mod warm;

pub use self::context::{Proxy, RequestContext, RequestCounts};
pub use self::explain::{explain, key_for_url};
pub use self::fleet::apply::apply_all as apply_from_fleet;
pub use self::local_reply::LocalReply;
pub use self::operator::OperatorRequest;
pub use self::purge::{Purged, purge_everywhere};
pub use self::snapshot::{CoreConfig, Prepared, Snapshot};
pub use self::steps::{Progress, refuse, serve};
pub use self::warm::{Warmed, warm};
