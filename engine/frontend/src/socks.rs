//! A connection to the SOCKS port: one for the HTTP port is served from the cache, and any other is tunnelled.

use std::net::SocketAddr;
use std::rc::Rc;

use crate::core::Frontend;
use crate::http1::{self, BlindTarget};
use crate::permit::{CloseReason, ConnectionPermit};
use bytes::BytesMut;
use ringroad_net::socks::{self, Host, Request};
use ringroad_ring::{self as ring, Socket};
use ringroad_txn::{Peer, PortContext, unlimited_if_none};

pub async fn handshake(
    frontend: Rc<Frontend>,
    socket: Socket,
    mut peer: Peer,
    mut input: BytesMut,
    permit: ConnectionPermit,
) {
    let limit = unlimited_if_none(frontend.records().socks_socks_timeout);
    let Some(Ok(Request { version, host, port })) = ring::timeout(limit, socks::accept(&socket, &mut input)).await
    else {
        return permit.ends_by(CloseReason::Handshake);
    };
    if port == frontend.records().socks_http_port {
        socket.write(socks::answer(version, true));
        let target = if let Host::Address(address) = host { Some(SocketAddr::new(address, port)) } else { None };
        peer.port = Some(Box::new(PortContext { target, ..PortContext::default() }));
        ring::spawn(http1::serve_connection(frontend, socket.into(), peer, input, permit));
    } else {
        peer.port = Some(Box::new(PortContext { socks: Some(version), ..PortContext::default() }));
        let to = BlindTarget { settings: frontend.config(), target: format!("{host}:{port}"), rule: None };
        ring::spawn(http1::tunnel_blindly(frontend, to, socket.into(), peer, input, permit));
    }
}
