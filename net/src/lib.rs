//! Listening sockets, streams and name resolution.

mod listen;
mod resolver;

pub use listen::{lacks_family, listen_per_core};
pub use resolver::{Lookups, Resolver};
/// A connection to a client or an origin.
pub use ringroad_ring::Socket as Stream;
