//! The HTTP/3 edge. A task for each port receives its datagrams, a task for each connection sends its packets and
//! accepts its requests, and each request has a task of its own.

mod admission;
mod connection;
mod head;
mod request;
mod stream;

use std::cell::{Cell, RefCell};
use std::net::UdpSocket;
use std::rc::Rc;
use std::sync::Arc;

use futures_lite::FutureExt;
use ringroad_config::QuicPort;
use ringroad_http3::{Datagram, Endpoint, Relay, core_of};
use ringroad_ring::{self as ring, Question};
use ringroad_telemetry::Metric;

use crate::shard::Shard;

/// How many datagrams may be on their way between cores.
const MOST_HANDED_OVER: usize = 4096;

/// A core's socket for a port.
pub struct Door {
    pub port: QuicPort,
    pub socket: UdpSocket,
    /// A port that a server with fewer cores has bound has too few sockets. The other cores only send on them.
    pub is_read: bool,
    /// The same for all ports.
    pub relay: Arc<Relay>,
}

type Opened = (QuicPort, Rc<Endpoint>);

/// A core's `quic` ports, in the same order on every core.
#[derive(Default)]
pub struct Endpoints {
    all: RefCell<Vec<Option<Opened>>>,
    /// Dropping one stops a socket being read.
    readers: RefCell<Vec<Question<()>>>,
    relay_reader: Cell<Option<Question<()>>>,
    is_closed: Cell<bool>,
    /// Each handshake that is under way holds a clone.
    handshakes: Rc<()>,
}

impl Endpoints {
    pub fn rouse_all(&self) {
        self.all.borrow().iter().flatten().for_each(|(_, endpoint)| endpoint.rouse_all());
    }

    /// New clients are refused. The sockets are still read, for the connections that are open.
    pub fn close(&self) {
        self.is_closed.set(true);
    }

    /// Two servers cannot both read a socket. The successor passes on what is for this one.
    pub fn leave_to_successor(&self) {
        self.readers.take();
    }

    /// Reads no more, and tells every client that its connection is over.
    pub async fn abandon(&self) {
        drop((self.readers.take(), self.relay_reader.take()));
        self.all.take().iter().flatten().for_each(|(_, endpoint)| endpoint.close_all("the server is stopping"));
        // A connection's task yields once before it sends.
        for _ in 0..2 {
            ring::yield_now().await;
        }
    }
}

pub fn open(shard: &Rc<Shard>, doors: Vec<Door>) {
    if let Some(relay) = doors.first().filter(|_| shard.index == 0).map(|door| door.relay.clone()) {
        let (ports, own) = (Vec::from_iter(doors.iter().map(|door| door.port.address)), shard.clone());
        let take =
            move |port, datagram| _ = ports.iter().position(|it| *it == port).map(|at| route(&own, at, datagram));
        shard.quic.relay_reader.set(Some(until_dropped(async move { relay.receive(take).await })));
    }
    for (position, Door { port, socket, is_read, relay }) in doors.into_iter().enumerate() {
        let endpoint = Endpoint::new(socket, shard.index, shard.node.cores(), relay.tag());
        let endpoint = endpoint.inspect_err(|error| tracing::error!("no HTTP/3 on {}: {error}", port.address)).ok();
        shard.quic.all.borrow_mut().push(endpoint.clone().map(|endpoint| (port, endpoint)));
        if let Some(endpoint) = endpoint.filter(|_| is_read) {
            let own = shard.clone();
            let take = move |datagram| {
                if !relay.pass_on(port.address, &datagram) {
                    route(&own, position, datagram);
                }
            };
            shard.quic.readers.borrow_mut().push(until_dropped(async move { endpoint.receive(take).await }));
        }
    }
}

fn until_dropped(work: impl Future<Output = ()> + 'static) -> Question<()> {
    let (stop, must_stop) = ring::oneshot();
    ring::spawn(async { _ = must_stop.await }.or(work));
    stop
}

/// The kernel has nearly always chosen the right core.
fn route(shard: &Rc<Shard>, position: usize, datagram: Datagram) {
    let Some(core) = core_of(&datagram.bytes, shard.node.cores()) else { return };
    if core == shard.index {
        take(shard, position, datagram);
    } else if let Some(counted) = shard.node.handed_datagrams.add_below(Some(MOST_HANDED_OVER)) {
        shard.telemetry.metrics.increment(Metric::QuicHandedOver);
        shard.node.postbox(core).send(Box::new(move |shard| {
            take(shard, position, datagram);
            drop(counted);
        }));
    }
}

fn take(shard: &Rc<Shard>, position: usize, datagram: Datagram) {
    if let Some(Some((port, endpoint))) = shard.quic.all.borrow().get(position)
        && let Some(knock) = endpoint.take(datagram)
    {
        admission::answer(shard, *port, knock);
    }
}
