//! One port on one core: gives each datagram to its connection, and tells of clients that have none yet.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use hashbrown::HashMap;
use quinn_proto::crypto::rustls::QuicClientConfig;
use quinn_proto::{ClientConfig, ConnectionHandle, DatagramEvent, EndpointConfig, ServerConfig, TransportConfig};
use ringroad_config::Records;
use ringroad_net::tls::Hello;

use crate::code::Code;
use crate::handshake::Crypto;
use crate::link::Link;
use crate::qlog::Trace;
use crate::socket::{Datagram, Socket};
use crate::steering::Ids;
use crate::tuning;

/// RFC 9000. The drafts that came before it are not spoken.
const VERSION: u32 = 1;

pub struct Endpoint {
    pub(crate) socket: Socket,
    pub(crate) quic: RefCell<quinn_proto::Endpoint>,
    pub(crate) links: RefCell<HashMap<ConnectionHandle, Rc<Link>>>,
    /// Where packets are put together. Whoever sends borrows it.
    pub(crate) buffer: Cell<Vec<u8>>,
    /// It holds the key of Retry tokens, which must outlast a reload.
    base: ServerConfig,
    crypto: Crypto,
}

impl Endpoint {
    pub fn new(socket: UdpSocket, core: usize, cores: usize, tag: u32) -> io::Result<Rc<Self>> {
        let (socket, crypto, mut config) = (Socket::new(socket)?, Crypto::new()?, EndpointConfig::default());
        config.cid_generator(move || Box::new(Ids { core, cores, tag })).supported_versions(vec![VERSION]);
        let base = ServerConfig::with_crypto(Arc::new(crypto.clone()));
        let quic = quinn_proto::Endpoint::new(config.into(), Some(base.clone().into()), !socket.may_fragment(), None);
        Ok(Rc::new(Self {
            socket,
            quic: quic.into(),
            links: RefCell::default(),
            buffer: Cell::default(),
            base,
            crypto,
        }))
    }

    /// Gives `take` all that arrives on the socket, whichever core it belongs to. It never ends.
    pub async fn receive(&self, take: impl FnMut(Datagram)) {
        self.socket.receive(take).await;
    }

    /// Takes a datagram that belongs to this core.
    pub fn take(self: &Rc<Self>, Datagram { bytes, from, to, ecn }: Datagram) -> Option<Incoming> {
        let (len, mut response) = (bytes.len(), Vec::new());
        let event = self.quic.borrow_mut().handle(Instant::now(), from, to, ecn, bytes, &mut response)?;
        match event {
            DatagramEvent::ConnectionEvent(handle, event) => {
                let link = self.links.borrow().get(&handle)?.clone();
                link.feed(event, len);
            }
            DatagramEvent::Response(transmit) => _ = self.socket.try_send(&transmit, &response),
            DatagramEvent::NewConnection(incoming) => return Some(Incoming { endpoint: self.clone(), incoming }),
        }
        None
    }

    /// Begins a connection as a client, for the load generator. The result must be [driven](Link::drive).
    pub fn connect(
        self: &Rc<Self>,
        tls: Arc<rustls::ClientConfig>,
        server: SocketAddr,
        name: &str,
        window_bytes: u32,
    ) -> io::Result<Rc<Link>> {
        let mut config = ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).map_err(io::Error::other)?));
        let mut transport = TransportConfig::default();
        transport.stream_receive_window(window_bytes.into());
        config.transport_config(transport.into());
        let begun = self.quic.borrow_mut().connect(Instant::now(), config, server, name);
        let (handle, connection) = begun.map_err(io::Error::other)?;
        let link = Rc::new(Link::new(self.clone(), handle, connection, tuning::limits(&Records::default()), None));
        self.links.borrow_mut().insert(handle, link.clone());
        Ok(link)
    }

    /// Makes each connection's task look at the world again.
    pub fn wake_all(&self) {
        self.links.borrow().values().for_each(|link| link.wake());
    }

    /// Requests that are under way are cut short.
    pub fn close_all(&self, reason: &str) {
        self.links.borrow().values().for_each(|link| link.close(Code::NoError, reason));
    }
}

/// A client's first packet. It must be answered in one of four ways.
#[must_use]
pub struct Incoming {
    endpoint: Rc<Endpoint>,
    incoming: quinn_proto::Incoming,
}

impl Incoming {
    pub fn client(&self) -> SocketAddr {
        self.incoming.remote_address()
    }

    pub fn local(&self) -> SocketAddr {
        let bound = self.endpoint.socket.address;
        SocketAddr::new(self.incoming.local_ip().unwrap_or(bound.ip()), bound.port())
    }

    /// Whether it has answered a Retry, and so is known to receive at its address.
    pub fn is_validated(&self) -> bool {
        self.incoming.remote_address_validated()
    }

    pub fn ignore(self) {
        self.endpoint.quic.borrow_mut().ignore(self.incoming);
    }

    pub fn refuse(self) {
        let mut response = Vec::new();
        let transmit = self.endpoint.quic.borrow_mut().refuse(self.incoming, &mut response);
        self.endpoint.socket.try_send(&transmit, &response);
    }

    /// Asks it to come again with a token. Nothing is kept meanwhile.
    pub fn retry(self) {
        let (mut quic, mut response) = (self.endpoint.quic.borrow_mut(), Vec::new());
        match quic.retry(self.incoming, &mut response) {
            Ok(transmit) => _ = self.endpoint.socket.try_send(&transmit, &response),
            Err(error) => quic.ignore(error.into_incoming()),
        }
    }

    /// `choose` is given the client's hello, and says how TLS goes on or why it does not. The result must be
    /// [driven](Link::drive).
    pub fn accept(
        self,
        records: &Records,
        qlog_folder: Option<&Path>,
        choose: impl Fn(&Hello) -> Result<rustls::ServerConfig, &'static str> + Send + Sync + 'static,
    ) -> Result<Rc<Link>, crate::Ending> {
        let trace = qlog_folder.map(|it| Trace::new(it, self.incoming.orig_dst_cid(), self.client(), self.local()));
        let (Self { endpoint, incoming }, mut response) = (self, Vec::new());
        let mut config = endpoint.base.clone();
        config.crypto = Arc::new(endpoint.crypto.choosing(Arc::new(choose)));
        config.transport_config(tuning::transport(records).into()).migration(!records.quic_disable_active_migration);
        let accepted = endpoint.quic.borrow_mut().accept(incoming, Instant::now(), &mut response, Some(config.into()));
        let (handle, connection) = accepted.map_err(|error| {
            error.response.inspect(|transmit| _ = endpoint.socket.try_send(transmit, &response));
            crate::Ending::from(error.cause)
        })?;
        let link = Rc::new(Link::new(endpoint.clone(), handle, connection, tuning::limits(records), trace));
        endpoint.links.borrow_mut().insert(handle, link.clone());
        Ok(link)
    }
}
