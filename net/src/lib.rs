//! Listening sockets, streams, TLS, the PROXY protocol and name resolution.

mod dns;
mod listen;
mod options;
pub mod proxy_protocol;
pub mod tls;
mod transport;

pub use dns::{DnsCounts, KnownName, Lookups, Resolver};
pub use listen::{lacks_family, listen_again, listen_as_configured, listen_per_core};
pub use options::origin_socket;
/// A plain connection.
pub use ringroad_ring::Socket as Stream;
pub use transport::Transport;
