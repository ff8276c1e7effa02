//! The HTTP/3 front end. A task for each port receives its datagrams, a task for each connection sends its packets and
//! accepts its requests, and each request has a task of its own.

mod admission;
mod connection;
mod head;
mod request;
mod stream;

use std::net::UdpSocket;
use std::rc::Rc;
use std::sync::Arc;

use crate::core::Frontend;
use futures_lite::FutureExt;
use ringroad_config::QuicPort;
use ringroad_http3::{Datagram, Endpoint, Relay, core_of};
use ringroad_ring::{self as ring, Question};
use ringroad_telemetry::Metric;

/// How many datagrams may be on their way between cores.
const MOST_HANDED_OVER: usize = 4096;

/// A core's socket for a port.
pub struct QuicListener {
    /// The port's address and options.
    pub port: QuicPort,
    /// The socket.
    pub socket: UdpSocket,
    /// A port that a server with fewer cores has bound has too few sockets. The other cores only send on them.
    pub is_read: bool,
    /// Passes datagrams on to a predecessor. It is the same for all ports.
    pub relay: Arc<Relay>,
}

/// Reads no more datagrams, and tells every client that its connection is over.
pub async fn abandon(frontend: &Frontend) {
    drop((frontend.quic.readers.take(), frontend.quic.relay_reader.take()));
    frontend.quic.all.take().iter().flatten().for_each(|(_, endpoint)| endpoint.close_all("the server is stopping"));
    // A connection's task yields once before it sends.
    for _ in 0..2 {
        ring::yield_now().await;
    }
}

/// Starts receiving on this core's sockets.
pub fn open(frontend: &Rc<Frontend>, listeners: Vec<QuicListener>) {
    if let Some(relay) = listeners.first().filter(|_| frontend.index() == 0).map(|listener| listener.relay.clone()) {
        let (ports, own) = (Vec::from_iter(listeners.iter().map(|listener| listener.port.address)), frontend.clone());
        let take =
            move |port, datagram| _ = ports.iter().position(|it| *it == port).map(|at| route(&own, at, datagram));
        frontend.quic.relay_reader.set(Some(until_dropped(async move { relay.receive(take).await })));
    }
    for (position, QuicListener { port, socket, is_read, relay }) in listeners.into_iter().enumerate() {
        let endpoint = Endpoint::new(socket, frontend.index(), frontend.shared.cores.count(), relay.tag());
        let endpoint = endpoint.inspect_err(|error| tracing::error!("no HTTP/3 on {}: {error}", port.address)).ok();
        frontend.quic.all.borrow_mut().push(endpoint.clone().map(|endpoint| (port, endpoint)));
        if let Some(endpoint) = endpoint.filter(|_| is_read) {
            let own = frontend.clone();
            let take = move |datagram| {
                if !relay.pass_on(port.address, &datagram) {
                    route(&own, position, datagram);
                }
            };
            frontend.quic.readers.borrow_mut().push(until_dropped(async move { endpoint.receive(take).await }));
        }
    }
}

fn until_dropped(work: impl Future<Output = ()> + 'static) -> Question<()> {
    let (stop, must_stop) = ring::oneshot();
    ring::spawn(async { _ = must_stop.await }.or(work));
    stop
}

/// The kernel has nearly always chosen the right core.
fn route(frontend: &Rc<Frontend>, position: usize, datagram: Datagram) {
    let Some(core) = core_of(&datagram.bytes, frontend.shared.cores.count()) else { return };
    if core == frontend.index() {
        take(frontend, position, datagram);
    } else if let Some(counted) = frontend.shared.handed_datagrams.add_below(Some(MOST_HANDED_OVER)) {
        frontend.metrics().increment(Metric::QuicHandedOver);
        frontend.shared.cores.tell(core, move |frontend| {
            take(frontend, position, datagram);
            drop(counted);
        });
    }
}

fn take(frontend: &Rc<Frontend>, position: usize, datagram: Datagram) {
    if let Some(Some((port, endpoint))) = frontend.quic.all.borrow().get(position)
        && let Some(incoming) = endpoint.take(datagram)
    {
        admission::answer(frontend, *port, incoming);
    }
}
