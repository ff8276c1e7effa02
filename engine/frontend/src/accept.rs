//! Taking in connections, within the limits and the access rules.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::core::Frontend;
use crate::http1::{self, BlindTarget};
use crate::permit::{CloseReason, ConnectionPermit, is_denied};
use crate::{socks, tls};
use bytes::{Buf, BytesMut};
use futures_lite::FutureExt;
use ringroad_config::{ListenPort, PortOptions};
use ringroad_net::proxy_protocol;
use ringroad_ring::{self as ring, Listener, Socket};
use ringroad_txn::{Peer, ProxyExtensions, ProxyHeader, unlimited_if_none};

/// How long accepting rests after an error, such as running out of descriptors.
const REST: Duration = Duration::from_millis(50);
const WARNING_PERIOD: Duration = Duration::from_secs(60);

/// A TCP port or a Unix socket that clients connect to.
#[derive(Clone, Copy)]
pub struct Port {
    /// Its address, with the number that the kernel chose.
    pub listen: ListenPort,
    /// What is spoken on it.
    pub options: PortOptions,
    /// Whether it is a Unix socket. Its address then stands for the client's too.
    pub is_unix: bool,
}

impl Port {
    /// The scheme of the port's URL.
    pub fn scheme(&self) -> &'static str {
        match self.options {
            PortOptions { socks: true, .. } => "socks",
            PortOptions { tls: true, .. } => "https",
            _ => "http",
        }
    }
}

/// One core's listening sockets, each with its port.
pub type Ports = Vec<(Port, OwnedFd)>;

/// Starts accepting on `ports`.
pub fn open(frontend: &Rc<Frontend>, ports: Ports) {
    for (port, socket) in ports {
        let ((stop, must_stop), (stopped, has_stopped), frontend) =
            (ring::oneshot(), ring::oneshot(), frontend.clone());
        frontend.accepting.borrow_mut().push((stop, has_stopped));
        ring::spawn(async move {
            let mut listener = Listener::new(socket);
            serve(&frontend, port, &mut listener).or(async { _ = must_stop.await }).await;
            listener.finish().await.into_iter().for_each(|stream| _ = accept_one(&frontend, port, stream));
            stopped.answer(());
        });
    }
}

/// Stops accepting. The connections that are open stay so.
pub async fn close(frontend: &Frontend) {
    if frontend.proxy.cache.has_successor() {
        // Two servers cannot both read a socket. The successor passes on the datagrams that are for this one.
        frontend.quic.readers.take();
    } else {
        frontend.quic.is_closed.set(true);
    }
    let stopping: Vec<_> = frontend.accepting.take().into_iter().map(|(_, has_stopped)| has_stopped).collect();
    for has_stopped in stopping {
        has_stopped.await;
    }
}

async fn serve(frontend: &Rc<Frontend>, port: Port, listener: &mut Listener) {
    let mut warned = None::<Instant>;
    loop {
        let trouble = match listener.accept().await.map(|stream| accept_one(frontend, port, stream)) {
            Ok(true) => continue,
            Ok(false) => "the connection limit or the memory limit has been reached".to_owned(),
            Err(error) => {
                ring::sleep(REST).await;
                error.to_string()
            }
        };
        if warned.is_none_or(|when| ring::now() - when > WARNING_PERIOD) {
            tracing::warn!("clients are being turned away: {trouble}");
            warned = Some(ring::now());
        }
    }
}

/// Whether there was room for it.
fn accept_one(frontend: &Rc<Frontend>, port: Port, stream: Socket) -> bool {
    ConnectionPermit::take(frontend, port.listen.address)
        .map(|permit| identify(frontend, port, stream, permit))
        .is_some()
}

fn identify(frontend: &Rc<Frontend>, port: Port, stream: Socket, permit: ConnectionPermit) {
    let is_unknown = port.listen.address.ip().is_unspecified() || port.options.passage.intercepts;
    let local = if is_unknown { stream.local_address() } else { Ok(port.listen.address) };
    let client = if port.is_unix { Ok(port.listen.address) } else { stream.peer_address() };
    let (Ok(client), Ok(local)) = (client, local) else { return };
    if !port.listen.proxy_protocol {
        return admit(frontend, port, stream, frontend.new_peer(client, local, None), BytesMut::new(), permit);
    }
    let frontend = frontend.clone();
    ring::spawn(async move {
        let (mut input, timeout) =
            (BytesMut::new(), unlimited_if_none(frontend.records().http_accept_no_activity_timeout));
        let mut extensions = ProxyExtensions::default();
        if let Some(Some(proxied)) =
            ring::timeout(timeout, read_proxy_header(&frontend, &stream, client, &mut input, &mut extensions)).await
        {
            let mut peer = frontend.new_peer(client, local, proxied);
            peer.proxy_extensions = extensions;
            admit(&frontend, port, stream, peer, input, permit);
        }
    });
}

/// `None` if the connection is to be closed. A connection need not have a header, and a header need not name anyone.
async fn read_proxy_header(
    frontend: &Frontend,
    stream: &Socket,
    client: SocketAddr,
    input: &mut BytesMut,
    extensions: &mut ProxyExtensions,
) -> Option<Option<ProxyHeader>> {
    let (records, sender) = (frontend.records(), SocketAddr::new(client.ip().to_canonical(), client.port()));
    if !records.http_proxy_protocol_allowlist.contains(sender.ip()) {
        return None;
    }
    while stream.receive(input, Duration::MAX).await.ok()? > 0 {
        match proxy_protocol::parse(input) {
            Ok(None) => {}
            Ok(Some((len, header))) => {
                if header.version == proxy_protocol::Version::V2 && header.addresses.is_some() {
                    *extensions = ProxyExtensions::read(&input[..len]);
                }
                input.advance(len);
                let Some((source, destination)) = header.addresses else { return Some(None) };
                if !records.http_proxy_protocol_allowlist.believes(sender.ip(), source.ip().to_canonical()) {
                    tracing::warn!(
                        throttled = true,
                        "a PROXY header from {} names a client on loopback, and is refused; \
                        see proxy.config.http.proxy_protocol_allowlist",
                        sender.ip()
                    );
                    return None;
                }
                return Some(Some(ProxyHeader { version: header.version, sender, source, destination }));
            }
            Err(proxy_protocol::Error::Absent) => return Some(None),
            Err(_) => return None,
        }
    }
    None
}

fn admit(frontend: &Rc<Frontend>, port: Port, stream: Socket, peer: Peer, input: BytesMut, permit: ConnectionPermit) {
    let (frontend, settings, mut peer) = (frontend.clone(), frontend.config(), peer.on_port(port.options.passage));
    peer.is_multipath = port.options.multipath.then(|| stream.is_multipath());
    if is_denied(&settings, &peer) || !permit.count_for(&peer) {
        return permit.ends_by(CloseReason::Denied);
    }
    if port.listen.blind {
        let to = BlindTarget::to_own_address(settings, &peer);
        ring::spawn(http1::tunnel_blindly(frontend, to, stream.into(), peer, input, permit));
    } else if port.options.socks {
        ring::spawn(socks::handshake(frontend, stream, peer, input, permit));
    } else if port.options.tls {
        ring::spawn(tls::handshake(frontend, port.options, stream, peer, input, permit));
    } else {
        ring::spawn(http1::serve_connection(frontend, stream.into(), peer, input, permit));
    }
}
