//! Listening sockets, streams, the PROXY protocol and name resolution.

mod dns;
mod listen;
mod options;
pub mod proxy_protocol;

pub use dns::{Lookups, Resolver};
pub use listen::{lacks_family, listen_as_configured, listen_per_core};
pub use options::origin_socket;
/// A connection to a client or an origin.
pub use ringroad_ring::Socket as Stream;
