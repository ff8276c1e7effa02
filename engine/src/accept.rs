//! Taking in connections, within the limits and the access rules.

use std::future::{Future, poll_fn};
use std::net::TcpListener;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use ringroad_net::Stream;
use ringroad_ring::{self as ring, Listener};

use crate::http1;
use crate::shard::Shard;

/// How long accepting rests after an error, such as running out of descriptors.
const REST: Duration = Duration::from_millis(50);
const WARNING_PERIOD: Duration = Duration::from_secs(60);

/// Dropping the future closes the ports, and leaves the connections open.
pub async fn serve(shard: &Rc<Shard>, sockets: Vec<TcpListener>) {
    let mut ports: Vec<_> = sockets.into_iter().map(|socket| Box::pin(serve_port(shard, socket))).collect();
    poll_fn(|context| {
        ports.iter_mut().for_each(|port| _ = port.as_mut().poll(context));
        Poll::Pending
    })
    .await
}

async fn serve_port(shard: &Rc<Shard>, socket: TcpListener) {
    let (mut listener, mut warned) = (Listener::new(socket), None::<Instant>);
    loop {
        let trouble = match listener.accept().await {
            Ok(stream) if has_room(shard) => {
                admit(shard, stream);
                continue;
            }
            Ok(_) => "the connection limit has been reached".to_owned(),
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

fn has_room(shard: &Shard) -> bool {
    shard.records.net_max_connections_in.is_none_or(|limit| shard.node.client_connections.get() < limit)
        && shard.node.has_room_for_connection()
}

fn admit(shard: &Rc<Shard>, stream: Stream) {
    let Ok(peer) = stream.peer_address() else { return };
    let client = peer.ip().to_canonical();
    if !shard.node.config.access.inbound(client).denies_all() {
        ring::spawn(http1::converse(shard.clone(), stream, client, shard.node.client_connections.add()));
    }
}
