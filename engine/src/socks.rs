//! A connection to the SOCKS port: one for the HTTP port is served from the cache, and any other is tunnelled.

use std::net::SocketAddr;
use std::rc::Rc;

use bytes::BytesMut;
use ringroad_net::socks::{self, Host, Request};
use ringroad_ring::{self as ring, Socket};

use crate::accept::Seat;
use crate::http1::{self, Blind};
use crate::peer::{Peer, Way};
use crate::shard::{Shard, patience};

pub async fn greet(shard: Rc<Shard>, socket: Socket, mut peer: Peer, mut input: BytesMut, seat: Seat) {
    let limit = patience(shard.records().socks_socks_timeout);
    let Some(Ok(Request { version, host, port })) = ring::timeout(limit, socks::accept(&socket, &mut input)).await
    else {
        return seat.ends_by("handshake");
    };
    if port == shard.records().socks_http_port {
        socket.write(socks::answer(version, true));
        let target = if let Host::Address(address) = host { Some(SocketAddr::new(address, port)) } else { None };
        peer.way = Some(Box::new(Way { target, ..Way::default() }));
        ring::spawn(http1::converse(shard, socket.into(), peer, input, seat));
    } else {
        peer.way = Some(Box::new(Way { socks: Some(version), ..Way::default() }));
        let to = Blind { settings: shard.settings(), target: format!("{host}:{port}"), rule: None };
        ring::spawn(http1::tunnel_blindly(shard, to, socket.into(), peer, input, seat));
    }
}
