//! Taking in connections, within the limits and the access rules.

use std::cell::Cell;
use std::net::{SocketAddr, TcpListener};
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use futures_lite::FutureExt;
use ringroad_config::{ListenPort, PortOptions};
use ringroad_net::proxy_protocol;
use ringroad_ring::{self as ring, Answer, Listener, Question, Socket};
use ringroad_telemetry::{Metric, Series};

use crate::http1::{self, Blind};
use crate::node::Counted;
use crate::peer::{Peer, Proxied};
use crate::settings::Settings;
use crate::shard::{Shard, patience};
use crate::{socks, tls};

/// How long accepting rests after an error, such as running out of descriptors.
const REST: Duration = Duration::from_millis(50);
/// For each core, so many clients may connect whatever has taken the memory.
const LEAST_CONNECTIONS: usize = 256;
const WARNING_PERIOD: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub struct Port {
    pub listen: ListenPort,
    pub options: PortOptions,
}

impl Port {
    pub fn scheme(&self) -> &'static str {
        match self.options {
            PortOptions { socks: true, .. } => "socks",
            PortOptions { tls: true, .. } => "https",
            _ => "http",
        }
    }
}

/// A client connection's place within the limits, and in the metrics.
pub struct Seat {
    shard: Rc<Shard>,
    reason: Cell<&'static str>,
    _counted: Counted,
}

impl Seat {
    /// `None` if there is no room.
    pub fn take(shard: &Rc<Shard>, local: SocketAddr) -> Option<Self> {
        let (node, records, metrics, is_v4) = (&shard.node, shard.records(), &shard.telemetry.metrics, local.is_ipv4());
        let has_memory = !node.memory.is_full() || node.client_connections.get() < node.cores() * LEAST_CONNECTIONS;
        let counted = (has_memory && node.has_room_for_connection(&records))
            .then(|| node.client_connections.add_below(records.net_max_connections_in));
        let Some(counted) = counted.flatten() else {
            metrics.increment(Metric::ThrottledClients);
            return None;
        };
        metrics.increment(if is_v4 { Metric::ClientConnectionsV4 } else { Metric::ClientConnectionsV6 });
        metrics.increment(Metric::OpenClientConnections);
        Some(Self { shard: shard.clone(), reason: Cell::new("error"), _counted: counted })
    }

    /// Says why the connection is closed.
    pub fn ends_by(&self, reason: &'static str) {
        self.reason.set(reason);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.shard.telemetry.metrics.decrement(Metric::OpenClientConnections);
        self.shard.telemetry.metrics.add_to(Series::Closed, self.reason.get(), 1);
    }
}

pub type Ports = Vec<(Port, TcpListener)>;

/// For each socket that a core accepts on: what stops that when it is dropped, and what tells that it has stopped.
pub type Accepting = Vec<(Question<()>, Answer<()>)>;

pub fn open(shard: &Rc<Shard>, ports: Ports) {
    for (port, socket) in ports {
        let ((stop, must_stop), (stopped, has_stopped), shard) = (ring::oneshot(), ring::oneshot(), shard.clone());
        shard.accepting.borrow_mut().push((stop, has_stopped));
        ring::spawn(async move {
            let mut listener = Listener::new(socket);
            serve(&shard, port, &mut listener).or(async { _ = must_stop.await }).await;
            listener.finish().await.into_iter().for_each(|stream| _ = take_in(&shard, port, stream));
            stopped.answer(());
        });
    }
}

/// Connections stay open.
pub async fn close(shard: &Shard) {
    if shard.has_successor() {
        shard.quic.leave_to_successor()
    } else {
        shard.quic.close()
    }
    let stopping: Vec<_> = shard.accepting.take().into_iter().map(|(_, has_stopped)| has_stopped).collect();
    for has_stopped in stopping {
        has_stopped.await;
    }
}

async fn serve(shard: &Rc<Shard>, port: Port, listener: &mut Listener) {
    let mut warned = None::<Instant>;
    loop {
        let trouble = match listener.accept().await.map(|stream| take_in(shard, port, stream)) {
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
fn take_in(shard: &Rc<Shard>, port: Port, stream: Socket) -> bool {
    Seat::take(shard, port.listen.address).map(|seat| greet(shard, port, stream, seat)).is_some()
}

fn greet(shard: &Rc<Shard>, port: Port, stream: Socket, seat: Seat) {
    let is_unknown = port.listen.address.ip().is_unspecified() || port.options.passage.intercepts;
    let local = if is_unknown { stream.local_address() } else { Ok(port.listen.address) };
    let (Ok(client), Ok(local)) = (stream.peer_address(), local) else { return };
    if !port.listen.proxy_protocol {
        return admit(
            shard,
            port,
            stream,
            Peer::new(shard.telemetry.next_id(), client, local, None),
            BytesMut::new(),
            seat,
        );
    }
    let shard = shard.clone();
    ring::spawn(async move {
        let (mut input, patience) = (BytesMut::new(), patience(shard.records().http_accept_no_activity_timeout));
        if let Some(Some(proxied)) =
            ring::timeout(patience, read_proxy_header(&shard, &stream, client, &mut input)).await
        {
            admit(&shard, port, stream, Peer::new(shard.telemetry.next_id(), client, local, proxied), input, seat);
        }
    });
}

/// `None` if the connection is to be closed. A connection need not have a header, and a header need not name anyone.
async fn read_proxy_header(
    shard: &Shard,
    stream: &Socket,
    client: SocketAddr,
    input: &mut BytesMut,
) -> Option<Option<Proxied>> {
    let (records, sender) = (shard.records(), SocketAddr::new(client.ip().to_canonical(), client.port()));
    if !records.http_proxy_protocol_allowlist.contains(sender.ip()) {
        return None;
    }
    while stream.receive(input, Duration::MAX).await.ok()? > 0 {
        match proxy_protocol::parse(input) {
            Ok(None) => {}
            Ok(Some((len, header))) => {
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
                return Some(Some(Proxied { version: header.version, sender, source, destination }));
            }
            Err(proxy_protocol::Error::Absent) => return Some(None),
            Err(_) => return None,
        }
    }
    None
}

/// Whether the access rules leave this client no request at all.
pub fn denies(settings: &Settings, peer: &Peer) -> bool {
    let config = &settings.config;
    config.access.inbound(peer.subject(&settings.records)).denies_all() && !config.remap.lifts_ip_allow()
}

fn admit(shard: &Rc<Shard>, port: Port, stream: Socket, peer: Peer, input: BytesMut, seat: Seat) {
    let (shard, settings, peer) = (shard.clone(), shard.settings(), peer.on_port(port.options.passage));
    if denies(&settings, &peer) {
        return seat.ends_by("denied");
    }
    if port.listen.blind {
        let to = Blind::to_own_address(settings, &peer);
        ring::spawn(http1::tunnel_blindly(shard, to, stream.into(), peer, input, seat));
    } else if port.options.socks {
        ring::spawn(socks::greet(shard, stream, peer, input, seat));
    } else if port.options.tls {
        ring::spawn(tls::greet(shard, port.options, stream, peer, input, seat));
    } else {
        ring::spawn(http1::converse(shard, stream.into(), peer, input, seat));
    }
}
