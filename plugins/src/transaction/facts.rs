//! Plain values that a transaction gives and takes.

use std::net::SocketAddr;

use crate::Url;

/// The client's connection.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Connection {
    /// The two ends of the socket.
    pub client: SocketAddr,
    pub local: SocketAddr,
    /// The client and the address that it connected to, as a PROXY header gave them.
    pub proxied: Option<(SocketAddr, SocketAddr)>,
    pub tls: Option<TlsFacts>,
    /// From the top down, as Traffic Server names them: `http/1.1`, `h2`, `tls/1.3`, `tcp`, `ipv4`.
    pub protocols: Vec<&'static str>,
    /// No other connection of the process has it.
    pub id: u64,
    /// How many transactions it has had, with this one.
    pub transactions: u64,
    /// Whether a plugin made the request, so that there is no socket.
    pub is_internal: bool,
    pub descriptor: Option<i32>,
}

/// The names are OpenSSL's.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TlsFacts {
    pub version: &'static str,
    pub cipher: &'static str,
    pub group: &'static str,
    pub is_resumed: bool,
    /// Empty if the client sent none.
    pub server_name: String,
}

/// The two URLs of a remap rule. A rule for any host has an empty one in `from`, and a pattern stays as it is written.
#[derive(Clone, Debug)]
pub struct RemapRule {
    pub from: Url,
    pub to: Url,
}

/// An origin or a parent.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Server {
    pub name: String,
    pub address: SocketAddr,
    pub is_parent: bool,
    /// Our end of the connection, once there is one.
    pub local: Option<SocketAddr>,
    pub descriptor: Option<i32>,
}

/// How the latest request upstream went.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ServerState {
    #[default]
    NotAsked,
    /// It is connected, or has answered.
    Alive,
    Unreachable,
    TimedOut,
    Closed,
    Malformed,
}

/// What the cache has for a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    Miss,
    Stale,
    Fresh,
    /// The request goes past the cache.
    Skipped,
}

/// The limits on a request that goes upstream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Timeout {
    Dns,
    Connect,
    NoActivity,
    Active,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// `SO_MARK`, which takes `CAP_NET_ADMIN`.
    Firewall(u32),
    /// The whole byte; a DSCP value is its upper six bits.
    TypeOfService(u8),
}

impl Connection {
    #[doc(hidden)]
    pub fn between(client: SocketAddr, local: SocketAddr) -> Self {
        let (proxied, tls, protocols, id, transactions, is_internal, descriptor) = Default::default();
        Self { client, local, proxied, tls, protocols, id, transactions, is_internal, descriptor }
    }
}

impl Server {
    #[doc(hidden)]
    pub fn new(name: &str, address: SocketAddr, is_parent: bool) -> Self {
        Self { name: name.into(), address, is_parent, local: None, descriptor: None }
    }
}
