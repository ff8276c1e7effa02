//! Plain values that plugins are told.

use std::net::SocketAddr;

use ringroad_config::{Rule, Scheme, Target};
use ringroad_http::Version;

use crate::url::Url;

/// The client's connection.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Connection {
    /// The client's end of the socket, or the client that a PROXY header names.
    pub client: SocketAddr,
    /// The other end of the socket, whatever a PROXY header says.
    pub remote: SocketAddr,
    /// Our end of the socket.
    pub local: SocketAddr,
    /// The client and the address that it connected to, as a PROXY header gave them.
    pub proxied: Option<(SocketAddr, SocketAddr)>,
    /// The version of that header: 1 or 2.
    pub proxy_protocol_version: Option<u8>,
    /// What the TLS handshake agreed on, if there was one.
    pub tls: Option<TlsFacts>,
    /// From the top down, as Traffic Server names them: `http/1.1`, `h2`, `tls/1.3`, `tcp`, `ipv4`.
    pub protocols: Vec<&'static str>,
    /// No other connection of the process has it.
    pub id: u64,
    /// How many transactions it has had, with this one.
    pub transactions: u64,
    /// Whether a plugin made the request, so that there is no socket.
    pub is_internal: bool,
    /// The file descriptor of the socket.
    pub descriptor: Option<i32>,
}

/// What a TLS handshake agreed on, in OpenSSL's names.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TlsFacts {
    /// Such as `TLSv1.3`.
    pub version: &'static str,
    /// The cipher suite.
    pub cipher: &'static str,
    /// The group of the key exchange.
    pub group: &'static str,
    /// Whether an earlier session was resumed.
    pub is_resumed: bool,
    /// The name that the client asked for. It is empty if it sent none.
    pub server_name: String,
}

/// The two URLs of a remap rule. A rule for any host has an empty one in `from`, and a pattern stays as it is written.
#[derive(Clone, Debug)]
pub struct RemapRule {
    /// What requests must begin with.
    pub from: Url,
    /// What that is replaced by.
    pub to: Url,
}

/// An origin or a parent.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Server {
    /// The host name.
    pub name: String,
    /// The address that is connected to.
    pub address: SocketAddr,
    /// Whether it is a parent.
    pub is_parent: bool,
    /// Our end of the connection, once there is one.
    pub local: Option<SocketAddr>,
    /// The file descriptor of the connection's socket, once there is one.
    pub descriptor: Option<i32>,
    /// How many requests the connection has carried, with this one.
    pub transactions: u64,
    /// The connection's protocols from the top down, as Traffic Server names them.
    pub protocols: Vec<&'static str>,
}

/// How the latest request upstream went.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ServerState {
    /// No request has gone upstream.
    #[default]
    NotAsked,
    /// It is connected, or has answered.
    Alive,
    /// No connection could be made.
    Unreachable,
    /// It did not answer in time.
    TimedOut,
    /// It closed the connection.
    Closed,
    /// Its response was not usable.
    Malformed,
}

/// What the cache has for a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    /// Nothing that suits it.
    Miss,
    /// A response that must be revalidated.
    Stale,
    /// A response that can be served.
    Fresh,
    /// The request goes past the cache.
    Skipped,
}

/// How the cache lookup went.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct CacheReport {
    /// Whether the object was found in RAM.
    pub is_ram_hit: bool,
    /// Whether the response comes from the fetch of another request.
    pub is_collapsed: bool,
    /// The volume that the object's head is on, or would be.
    pub volume: Option<u8>,
}

/// An error of HTTP/2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StreamError {
    /// The whole connection was ended with this code.
    Connection(u32),
    /// The transaction's stream was reset with this code.
    Stream(u32),
}

impl CacheReport {
    #[doc(hidden)]
    pub fn new(is_ram_hit: bool, log: &crate::log::TxnLog, volume: Option<u8>) -> Self {
        Self { is_ram_hit, is_collapsed: log.outcome.get().collapsed, volume }
    }
}

impl RemapRule {
    #[doc(hidden)]
    pub fn of(rule: &Rule) -> Self {
        let url = |target: Option<&Target>, path: &str| {
            let (scheme, host) = target.map_or((Scheme::Http, ""), |it| (it.scheme, &*it.host));
            Url::from_valid_parts(scheme, host.as_bytes(), target.map(|it| it.port), format!("/{path}").as_bytes())
        };
        Self { from: url(rule.site(), rule.path()), to: url(Some(&rule.to), rule.to_path()) }
    }
}

impl Server {
    #[doc(hidden)]
    pub fn of(log: &crate::log::UpstreamLog) -> Option<Self> {
        let connection = log.connection.borrow().clone();
        let address = connection.as_ref().map(|it| it.address).or(log.resolved.get())?;
        let mut protocols = Vec::new();
        if let Some(connection) = &connection {
            match connection.version {
                Version::Http2 => protocols.extend(["http/1.1", "h2"]),
                version => protocols.push(crate::peer::protocol_tag(version)),
            }
            protocols.extend(connection.tls.as_deref().map(crate::peer::tls_tag));
            protocols.extend(["tcp", if address.is_ipv4() { "ipv4" } else { "ipv6" }]);
        }
        Some(Self {
            name: log.host().into(),
            address,
            is_parent: log.exchange().is_parent,
            local: connection.as_ref().and_then(|it| it.local),
            descriptor: connection.as_ref().map(|it| it.descriptor),
            transactions: connection.map_or(0, |it| u64::from(it.reuses) + 1),
            protocols,
        })
    }
}

impl Connection {
    /// `stream` and `version` are those of a transaction, if there is one.
    #[doc(hidden)]
    pub fn of(peer: &crate::peer::Peer, transaction: Option<(u32, Version)>, descriptor: Option<i32>) -> Self {
        let tls = peer.tls.as_ref().map(|tls| TlsFacts {
            version: tls.negotiated.version(),
            cipher: tls.negotiated.cipher_suite(),
            group: tls.negotiated.group(),
            is_resumed: tls.negotiated.is_resumed,
            server_name: tls.name.to_string(),
        });
        let (stream, version) = transaction.unwrap_or((0, peer.version()));
        Self {
            client: peer.client,
            remote: peer.remote(),
            local: peer.local,
            proxied: peer.proxied.map(|_| peer.original_ends()),
            proxy_protocol_version: peer.proxied.map(|header| header.version as u8),
            tls,
            protocols: peer.protocols(version).collect(),
            id: peer.id,
            transactions: if version == Version::Http2 && !peer.is_quic() { stream.div_ceil(2) } else { stream }.into(),
            is_internal: peer.depth > 0,
            descriptor,
        }
    }
}
