//! What all transactions of one client connection have in common.

use std::cell::{Cell, RefCell};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use ringroad_config::{AclSubject, Records};

use ringroad_net::proxy_protocol::Version;

use crate::fetch::Link;

pub struct Peer {
    /// The two ends of the connection.
    pub client: SocketAddr,
    pub local: SocketAddr,
    /// What a PROXY header said.
    pub proxied: Option<Proxied>,
    /// An origin connection that is kept for this client alone.
    link: RefCell<Option<Rc<Link>>>,
    has_left: Cell<bool>,
}

#[derive(Clone, Copy)]
pub struct Proxied {
    pub version: Version,
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

impl Peer {
    pub fn new(client: SocketAddr, local: SocketAddr, proxied: Option<Proxied>) -> Self {
        let canonical = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
        Self {
            client: canonical(client),
            local: canonical(local),
            proxied,
            link: RefCell::new(None),
            has_left: Cell::new(false),
        }
    }

    /// The client and the address that it connected to, as far back as they are known.
    pub fn original_ends(&self) -> (SocketAddr, SocketAddr) {
        self.proxied.map_or((self.client, self.local), |proxied| (proxied.source, proxied.destination))
    }

    /// The address that access rules judge.
    #[inline]
    pub fn subject(&self, records: &Records) -> IpAddr {
        match records.acl_subjects {
            AclSubject::Peer => self.client.ip(),
            AclSubject::Proxied => self.original_ends().0.ip().to_canonical(),
        }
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
