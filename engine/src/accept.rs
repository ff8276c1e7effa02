//! Taking in connections, within the limits and the access rules.

use std::cell::Cell;
use std::future::{Future, poll_fn};
use std::net::{SocketAddr, TcpListener};
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use ringroad_config::{ListenPort, PortOptions};
use ringroad_net::proxy_protocol;
use ringroad_ring::{self as ring, Listener, Socket};
use ringroad_telemetry::{Metric, Series};

use crate::http1::{self, Blind};
use crate::node::Counted;
use crate::peer::{Peer, Proxied};
use crate::shard::{Shard, patience};
use crate::tls;

/// How long accepting rests after an error, such as running out of descriptors.
const REST: Duration = Duration::from_millis(50);
const WARNING_PERIOD: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub struct Port {
    pub listen: ListenPort,
    pub options: PortOptions,
}

/// A client connection's place within the limits, and in the metrics.
pub struct Seat {
    shard: Rc<Shard>,
    reason: Cell<&'static str>,
    _counted: Counted,
}

impl Seat {
    fn new(shard: &Rc<Shard>, port: Port, counted: Counted) -> Self {
        let (metrics, is_v4) = (&shard.telemetry.metrics, port.listen.address.is_ipv4());
        metrics.increment(if is_v4 { Metric::ClientConnectionsV4 } else { Metric::ClientConnectionsV6 });
        metrics.increment(Metric::OpenClientConnections);
        Self { shard: shard.clone(), reason: Cell::new("error"), _counted: counted }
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

/// Dropping the future closes the ports, and leaves the connections open.
pub async fn serve(shard: &Rc<Shard>, sockets: Vec<(Port, TcpListener)>) {
    let mut ports: Vec<_> =
        sockets.into_iter().map(|(port, socket)| Box::pin(serve_port(shard, port, socket))).collect();
    poll_fn(|context| {
        ports.iter_mut().for_each(|port| _ = port.as_mut().poll(context));
        Poll::Pending
    })
    .await
}

async fn serve_port(shard: &Rc<Shard>, port: Port, socket: TcpListener) {
    let (mut listener, mut warned, node) = (Listener::new(socket), None::<Instant>, &shard.node);
    let count = || {
        node.has_room_for_connection(&shard.records())
            .then(|| node.client_connections.add_below(shard.records().net_max_connections_in))?
    };
    loop {
        let trouble = match listener.accept().await.map(|stream| (stream, count())) {
            Ok((stream, Some(counted))) => {
                greet(shard, port, stream, Seat::new(shard, port, counted));
                continue;
            }
            Ok(_) => {
                shard.telemetry.metrics.increment(Metric::ThrottledClients);
                "the connection limit has been reached".to_owned()
            }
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

fn greet(shard: &Rc<Shard>, port: Port, stream: Socket, seat: Seat) {
    let local =
        if port.listen.address.ip().is_unspecified() { stream.local_address() } else { Ok(port.listen.address) };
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
    shard.records().http_proxy_protocol_allowlist.contains(client.ip().to_canonical()).then_some(())?;
    while stream.receive(input, Duration::MAX).await.ok()? > 0 {
        match proxy_protocol::parse(input) {
            Ok(None) => {}
            Ok(Some((len, header))) => {
                input.advance(len);
                return Some(header.addresses.map(|(source, destination)| Proxied {
                    version: header.version,
                    source,
                    destination,
                }));
            }
            Err(proxy_protocol::Error::Absent) => return Some(None),
            Err(_) => return None,
        }
    }
    None
}

fn admit(shard: &Rc<Shard>, port: Port, stream: Socket, peer: Peer, input: BytesMut, seat: Seat) {
    let (shard, settings) = (shard.clone(), shard.settings());
    let config = &settings.config;
    if config.access.inbound(peer.subject(&settings.records)).denies_all() && !config.remap.lifts_ip_allow() {
        return seat.ends_by("denied");
    }
    if port.listen.blind {
        let to = Blind::to_own_address(settings, &peer);
        ring::spawn(http1::tunnel_blindly(shard, to, stream.into(), peer, input, seat));
    } else if port.options.tls {
        ring::spawn(tls::greet(shard, port.options, stream, peer, input, seat));
    } else {
        ring::spawn(http1::converse(shard, stream.into(), peer, input, seat));
    }
}
