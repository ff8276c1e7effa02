//! Requests to origins, parents and intercepts.
//!
//! A [`Fetch`] says what is to be asked. [`ask`] chooses whom, and each kind of server is an [`Upstream`]: it takes the
//! request with its body, and gives an [`Answer`] with its body.

#![warn(missing_docs)]

mod answer;
mod body;
mod choose;
mod connect;
mod core;
mod credentials;
mod dial;
mod fetch;
mod health;
mod http1;
mod http2;
mod identify;
mod intercept;
mod limits;
mod meter;
mod parents;
mod pool;
mod prewarm;
mod request;
mod request_body;
mod reserve;
mod secure;
mod server;
mod socks;
mod trace;

pub use self::answer::{Answer, Body, Upstream};
pub use self::body::{OriginBody, Source};
pub use self::choose::{ask, check_for_parent};
pub use self::core::{Host, SharedUpstreams, UpstreamCore, Upstreams};
pub use self::fetch::{Fetch, FetchMode};
pub use self::intercept::transform_request;
pub use self::parents::{HostHealth, ParentHealth};
pub use self::pool::OriginConnection;
pub use self::prewarm::keep_warm;
pub use self::request::{foresee_rewrites, rewrites_of};
