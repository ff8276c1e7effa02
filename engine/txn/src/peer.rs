//! What all transactions of one client connection have in common.

use std::any::Any;
use std::cell::{Cell, OnceCell, RefCell};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use ringroad_config::{AclSubject, Authorities, Passage, Records};
use ringroad_http::Version;
use ringroad_net::tls::Negotiated;
use ringroad_net::{proxy_protocol, socks};

use crate::ProxyExtensions;

/// A client's connection.
pub struct Peer {
    /// No other connection of the process has the same.
    pub id: u64,
    streams: Cell<u32>,
    /// The client that a PROXY header names, or else the other end of the connection.
    pub client: SocketAddr,
    /// Our end of the connection.
    pub local: SocketAddr,
    /// What a PROXY header said.
    pub proxied: Option<ProxyHeader>,
    /// What else it said.
    pub proxy_extensions: ProxyExtensions,
    /// Whether the connection uses Multipath TCP, on a port that offers it.
    pub is_multipath: Option<bool>,
    /// What the TLS handshake agreed on, if there was one.
    pub tls: Option<Box<ClientTls>>,
    /// What is special about the port that it came to. It is absent on an ordinary one.
    pub port: Option<Box<PortContext>>,
    /// How many sub-requests of plugins lie between a real client and this one.
    pub depth: u8,
    /// Whether it stands for the control socket, which no access rule applies to.
    pub is_operator: bool,
    /// An origin connection that is kept for this client alone.
    origin_connection: RefCell<Option<Rc<dyn Any>>>,
    /// Dropped when the connection and all its transactions are over, for the hooks at its close.
    pub on_close: OnceCell<Rc<dyn Any>>,
    /// Plugins' own values for the connection, one of each type.
    pub context: RefCell<Vec<Rc<dyn Any>>>,
    /// Whether a plugin has limited the socket's rate for the latest request.
    pub is_paced: Cell<bool>,
    /// Whether a plugin has asked for the connection to end once its requests are answered.
    pub is_dismissed: Cell<bool>,
    has_left: Cell<bool>,
    address_text: OnceCell<Box<str>>,
}

/// What is special about a transparent port, or the SOCKS port.
#[derive(Default)]
pub struct PortContext {
    /// The options of the port.
    pub passage: Passage,
    /// Where the client meant to connect to, if that was not the proxy.
    pub target: Option<SocketAddr>,
    /// Set if the client waits for the answer to a SOCKS request.
    pub socks: Option<socks::Version>,
}

/// The result of a TLS handshake with a client.
pub struct ClientTls {
    /// The version, the cipher and the protocol.
    pub negotiated: Rc<Negotiated>,
    /// The name that the client asked for, in lower case; empty if it sent none.
    pub name: Box<str>,
    /// Who was trusted when its certificate was accepted.
    pub vouched_by: Option<Authorities>,
    /// Whether the handshake was that of QUIC.
    pub is_quic: bool,
    /// What it took.
    pub handshake: Handshake,
}

/// The time and the bytes that a TLS handshake took.
#[derive(Clone, Copy)]
pub struct Handshake {
    /// When it began.
    pub began: Instant,
    /// When it ended.
    pub ended: Instant,
    /// What had arrived on the connection by then. It is measured only for logs, and only on TCP.
    pub bytes_received: u32,
    /// What had been sent by then, likewise.
    pub bytes_sent: u32,
}

/// What a header of the PROXY protocol said.
#[derive(Clone, Copy)]
pub struct ProxyHeader {
    /// The header's version.
    pub version: proxy_protocol::Version,
    /// The other end of the connection, which sent the header.
    pub sender: SocketAddr,
    /// The client.
    pub source: SocketAddr,
    /// The address that the client connected to.
    pub destination: SocketAddr,
}

impl Handshake {
    /// One that ends now.
    pub fn since(began: Instant) -> Self {
        Self { began, ended: ringroad_ring::now(), bytes_received: 0, bytes_sent: 0 }
    }
}

impl Peer {
    /// A connection between `client` and `local`, on an ordinary port and without TLS.
    pub fn new(id: u64, client: SocketAddr, local: SocketAddr, proxied: Option<ProxyHeader>) -> Self {
        let canonical = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
        Self {
            id,
            streams: Cell::new(0),
            client: canonical(proxied.map_or(client, |proxied| proxied.source)),
            local: canonical(local),
            proxied,
            proxy_extensions: ProxyExtensions::default(),
            is_multipath: None,
            tls: None,
            port: None,
            depth: 0,
            is_operator: false,
            origin_connection: RefCell::new(None),
            on_close: OnceCell::new(),
            context: RefCell::default(),
            is_paced: Cell::new(false),
            is_dismissed: Cell::new(false),
            has_left: Cell::new(false),
            address_text: OnceCell::new(),
        }
    }

    /// Counts one more transaction, and gives its number.
    #[inline]
    pub fn next_stream(&self) -> u32 {
        self.streams.update(|count| count.saturating_add(1));
        self.streams.get()
    }

    /// The client and the address that it connected to, as far back as they are known.
    pub fn original_ends(&self) -> (SocketAddr, SocketAddr) {
        self.proxied.map_or((self.client, self.local), |proxied| (proxied.source, proxied.destination))
    }

    /// The other end of the connection.
    pub fn remote(&self) -> SocketAddr {
        self.proxied.map_or(self.client, |proxied| proxied.sender)
    }

    /// The same connection, on a port with these options.
    pub fn on_port(self, passage: Passage) -> Self {
        let target = passage.intercepts.then_some(self.local);
        Self {
            port: (passage != Passage::default()).then(|| Box::new(PortContext { passage, target, socks: None })),
            ..self
        }
    }

    /// Where an intercepted client meant to connect to.
    #[inline]
    pub fn target(&self) -> Option<SocketAddr> {
        self.port.as_ref()?.target
    }

    /// The version of SOCKS, if the client waits for the answer to its request.
    pub fn awaits_socks_answer(&self) -> Option<socks::Version> {
        self.port.as_ref()?.socks
    }

    /// The client's address, as headers spell it.
    pub fn address_text(&self) -> &str {
        self.address_text.get_or_init(|| self.client.ip().to_string().into())
    }

    /// The address that access rules judge.
    #[inline]
    pub fn subject(&self, records: &Records) -> IpAddr {
        match records.acl_subjects {
            AclSubject::Peer => self.remote().ip(),
            AclSubject::Proxied => self.client.ip(),
        }
    }

    /// Whether all that the client has sent could be a replay.
    #[inline]
    pub fn is_early(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.negotiated.is_early())
    }

    /// Whether the connection is one of QUIC.
    pub fn is_quic(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_quic)
    }

    /// The version of HTTP that the handshake chose. HTTP/3 counts as HTTP/2.
    pub fn version(&self) -> Version {
        let is_multiplexed = self.tls.as_ref().is_some_and(|tls| tls.is_quic || *tls.negotiated.protocol == *b"h2");
        if is_multiplexed { Version::Http2 } else { Version::Http11 }
    }

    /// The protocols under a request in `version`, from the top down, as Traffic Server names them.
    pub fn protocols(&self, version: Version) -> impl Iterator<Item = &'static str> {
        let (is_multiplexed, has_socket, is_quic) = (version == Version::Http2, self.depth == 0, self.is_quic());
        let layers = [
            Some(if version == Version::Http10 { "http/1.0" } else { "http/1.1" }),
            is_multiplexed.then_some(if is_quic { "h3" } else { "h2" }),
            self.tls.as_ref().map(|tls| tls_tag(&tls.negotiated)),
            is_quic.then_some("quic"),
            has_socket.then_some(if is_quic { "udp" } else { "tcp" }),
            has_socket.then_some(if self.remote().is_ipv4() { "ipv4" } else { "ipv6" }),
        ];
        layers.into_iter().flatten()
    }

    /// Keeps an origin connection for this client alone, until it leaves.
    pub fn keep_origin_connection(&self, connection: Rc<dyn Any>) {
        self.origin_connection.replace(Some(connection).filter(|_| !self.has_left.get()));
    }

    /// Takes the origin connection that is kept for this client, if it `fits`.
    pub fn take_origin_connection<T: 'static>(&self, fits: impl Fn(&T) -> bool) -> Option<Rc<T>> {
        let kept = self.origin_connection.borrow_mut().take_if(|kept| (**kept).downcast_ref().is_some_and(fits));
        kept?.downcast().ok()
    }

    /// Whether the client has closed its connection.
    #[inline]
    pub fn has_left(&self) -> bool {
        self.has_left.get()
    }

    /// Says that the client has closed its connection.
    pub fn leave(&self) {
        self.has_left.set(true);
        self.origin_connection.take();
    }
}

/// How Traffic Server names the version of TLS in a protocol stack.
pub(crate) fn tls_tag(negotiated: &Negotiated) -> &'static str {
    if negotiated.version() == "TLSv1.2" { "tls/1.2" } else { "tls/1.3" }
}

/// How Traffic Server names a version of HTTP in `Via`, in logs and in a protocol stack.
pub fn protocol_tag(version: Version) -> &'static str {
    match version {
        Version::Http10 => "http/1.0",
        Version::Http11 => "http/1.1",
        Version::Http2 => "http/2",
    }
}
