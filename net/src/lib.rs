//! Listening sockets, streams, TLS, the PROXY protocol, SOCKS and name resolution.

mod dns;
mod listen;
mod options;
pub mod proxy_protocol;
pub mod socks;
pub mod tls;
mod transport;
pub mod unix;

pub use dns::{DnsCounts, KnownName, Lookups, Resolver};
pub use listen::{
    intercept, lacks_family, listen_again, listen_as_configured, listen_for_port, listen_per_core, set_backlog,
};
pub use options::{Source, origin_socket, origin_socket_from};
/// A plain connection.
pub use ringroad_ring::Socket as Stream;
pub use transport::Transport;
