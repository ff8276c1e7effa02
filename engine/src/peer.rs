//! What all transactions of one client connection have in common.

use std::cell::{Cell, OnceCell, RefCell};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use ringroad_config::{AclSubject, Authorities, Passage, Records};
use ringroad_net::proxy_protocol::Version;
use ringroad_net::socks;
use ringroad_net::tls::Negotiated;

use crate::fetch::Link;

pub struct Peer {
    pub id: u64,
    streams: Cell<u32>,
    /// The client that a PROXY header names, or else the other end of the connection.
    pub client: SocketAddr,
    /// Our end of the connection.
    pub local: SocketAddr,
    /// What a PROXY header said.
    pub proxied: Option<Proxied>,
    pub tls: Option<Box<Secured>>,
    /// Absent on an ordinary port.
    pub way: Option<Box<Way>>,
    /// How many sub-requests of plugins lie between a real client and this one.
    pub depth: u8,
    /// Whether it stands for the control socket, which no access rule applies to.
    pub is_operator: bool,
    /// An origin connection that is kept for this client alone.
    link: RefCell<Option<Rc<Link>>>,
    has_left: Cell<bool>,
    address_text: OnceCell<Box<str>>,
}

#[derive(Default)]
pub struct Way {
    pub passage: Passage,
    /// Where the client meant to connect to, if that was not the proxy.
    pub target: Option<SocketAddr>,
    /// Set if the client waits for the answer to a SOCKS request.
    pub socks: Option<socks::Version>,
}

pub struct Secured {
    pub negotiated: Rc<Negotiated>,
    /// The name that the client asked for, in lower case; empty if it sent none.
    pub name: Box<str>,
    /// Who was trusted when its certificate was accepted.
    pub vouched_by: Option<Authorities>,
    pub is_quic: bool,
}

impl Secured {
    /// How Traffic Server names the version in a protocol stack.
    pub fn protocol_tag(&self) -> &'static str {
        if self.negotiated.version() == "TLSv1.2" { "tls/1.2" } else { "tls/1.3" }
    }
}

#[derive(Clone, Copy)]
pub struct Proxied {
    pub version: Version,
    /// The other end of the connection, which sent the header.
    pub sender: SocketAddr,
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

impl Peer {
    pub fn new(id: u64, client: SocketAddr, local: SocketAddr, proxied: Option<Proxied>) -> Self {
        let canonical = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
        Self {
            id,
            streams: Cell::new(0),
            client: canonical(proxied.map_or(client, |proxied| proxied.source)),
            local: canonical(local),
            proxied,
            tls: None,
            way: None,
            depth: 0,
            is_operator: false,
            link: RefCell::new(None),
            has_left: Cell::new(false),
            address_text: OnceCell::new(),
        }
    }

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

    pub fn on_port(self, passage: Passage) -> Self {
        let target = passage.intercepts.then_some(self.local);
        Self { way: (passage != Passage::default()).then(|| Box::new(Way { passage, target, socks: None })), ..self }
    }

    #[inline]
    pub fn target(&self) -> Option<SocketAddr> {
        self.way.as_ref()?.target
    }

    pub fn awaits_socks_answer(&self) -> Option<socks::Version> {
        self.way.as_ref()?.socks
    }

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

    pub fn is_quic(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_quic)
    }

    pub fn keep_link(&self, link: Rc<Link>) {
        self.link.replace(Some(link).filter(|link| !self.has_left.get() && link.stream.is_quiet()));
    }

    pub fn take_link(&self, name: &[u8]) -> Option<Rc<Link>> {
        self.link.borrow_mut().take_if(|link| *link.name == *name).filter(|link| link.stream.is_quiet())
    }

    pub fn leave(&self) {
        self.has_left.set(true);
        self.link.take();
    }
}
