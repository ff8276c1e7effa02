//! Opening a connection, with TLS if the URL asks for it.

use std::io;

use bytes::BytesMut;
use ringroad_net::Transport;
use ringroad_ring::{self as ring, Socket};

use super::outcome::Failed;
use crate::plan::Plan;
use crate::tally::Failure;
use crate::tls::HTTP_2;

pub(super) async fn connect(plan: &Plan) -> Result<Transport, Failed> {
    let connected = ring::timeout(plan.timeout, Box::pin(open(plan))).await;
    connected.unwrap_or(Err(io::ErrorKind::TimedOut.into())).map_err(|cause| Failed::new(Failure::Connect, cause))
}

async fn open(plan: &Plan) -> io::Result<Transport> {
    let socket = Socket::connect(plan.address).await?;
    let Some(tls) = &plan.tls else { return Ok(socket.into()) };
    let transport = Transport::secure(socket, tls.begin()?, BytesMut::new()).await?;
    if plan.streams.is_some() && transport.negotiated().is_none_or(|agreed| *agreed.protocol != *HTTP_2) {
        return Err(io::Error::other("the server does not offer HTTP/2"));
    }
    Ok(transport)
}
