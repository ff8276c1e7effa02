//! Opening one TCP connection: directly, or through a SOCKS server.

use std::io::{self, ErrorKind};
use std::iter::repeat_n;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::core::Upstreams;
use ringroad_config::{Parent, Records};
use ringroad_net::socks::{self, Verdict, Version};
use ringroad_net::{Source, origin_socket_from};
use ringroad_ring::{self as ring, Socket};
use ringroad_txn::{FetchError, Peer, unlimited_if_none};

/// Who a connection is made for.
#[derive(Clone, Copy)]
pub struct Dialer<'a> {
    pub upstreams: &'a Upstreams,
    pub records: &'a Records,
    pub peer: Option<&'a Peer>,
}

impl Dialer<'_> {
    /// SOCKS has timeouts of its own.
    pub async fn dial(self, address: SocketAddr, timeout: Duration) -> Result<Socket, FetchError> {
        if self.upstreams.settings.config.socks.is_needed_for(address.ip()) {
            let limit = unlimited_if_none(self.records.socks_server_retry_timeout);
            return ring::timeout(limit, Box::pin(self.through_socks(address)))
                .await
                .unwrap_or(Err(FetchError::NoSocks));
        }
        ring::timeout(timeout, self.directly(address)).await.ok_or(FetchError::ConnectTimeout)?
    }

    pub fn source_for(self, address: SocketAddr) -> Source {
        let Some((client, passage)) = self.peer.and_then(|peer| Some((peer.remote(), &peer.port.as_ref()?.passage)))
        else {
            return Source::Usual;
        };
        if passage.poses_as_client {
            let port = if self.records.http_use_client_source_port { client.port() } else { 0 };
            return Source::Foreign(SocketAddr::new(client.ip(), port));
        }
        let own = if address.is_ipv4() { passage.source_v4.map(IpAddr::V4) } else { passage.source_v6.map(IpAddr::V6) };
        own.map_or(Source::Usual, Source::Own)
    }

    async fn directly(self, address: SocketAddr) -> Result<Socket, FetchError> {
        let mut source = self.source_for(address);
        loop {
            let (cause, error) = match origin_socket_from(source, address, self.records) {
                Ok(socket) => match Socket::connect_with(socket, address).await {
                    Ok(socket) => return Ok(socket),
                    Err(error) => (error, FetchError::Connect),
                },
                Err(error) => {
                    tracing::warn!(throttled = true, "no socket could be made for an origin: {error}");
                    (error, FetchError::Throttled)
                }
            };
            let is_taken = matches!(cause.kind(), ErrorKind::AddrInUse | ErrorKind::AddrNotAvailable);
            match &mut source {
                Source::Foreign(client) if is_taken && client.port() != 0 => client.set_port(0),
                _ => return Err(error),
            }
        }
    }

    async fn through_socks(self, address: SocketAddr) -> Result<Socket, FetchError> {
        let (socks, health, records) =
            (&self.upstreams.settings.config.socks, self.upstreams.shared.socks(), self.records);
        let mut order = socks.candidates(address, self.client(), health.turn.fetch_add(1, Relaxed));
        order.sort_by_cached_key(|&index| health.servers[index].is_down(records));
        let round = order.iter().flat_map(|&index| repeat_n(index, records.socks_per_server_connection_attempts));
        for index in round.cycle().take(records.socks_connection_attempts) {
            let (server, health) = (&socks.servers()[index], &health.servers[index]);
            match self.ask(server, address).await {
                Ok((socket, verdict)) => {
                    health.failures.store(0, Relaxed);
                    return if verdict == Verdict::Connected { Ok(socket) } else { Err(FetchError::Connect) };
                }
                Err(error) => {
                    health.note_failure();
                    tracing::warn!(throttled = true, "the SOCKS server {}:{} fails: {error}", server.host, server.port);
                }
            }
        }
        Err(FetchError::NoSocks)
    }

    async fn ask(self, server: &Parent, address: SocketAddr) -> io::Result<(Socket, Verdict)> {
        let Self { upstreams, records, .. } = self;
        let late = || io::Error::from(ErrorKind::TimedOut);
        let reach = async {
            let addresses = upstreams.resolver.resolve(&server.host, records, self.client()).await?;
            let first = addresses.first().ok_or(ErrorKind::NotFound)?;
            self.directly(SocketAddr::new(first.to_canonical(), server.port))
                .await
                .map_err(|_| io::Error::other("it cannot be reached"))
        };
        let socket =
            ring::timeout(unlimited_if_none(records.socks_server_connect_timeout), reach).await.ok_or_else(late)??;
        let version = if records.socks_socks_version == 4 { Version::V4 } else { Version::V5 };
        let handshake = socks::connect(&socket, version, upstreams.settings.config.socks.credentials.as_ref(), address);
        let verdict =
            ring::timeout(unlimited_if_none(records.socks_socks_timeout), handshake).await.ok_or_else(late)??;
        Ok((socket, verdict))
    }

    fn client(self) -> IpAddr {
        self.peer.map_or([127, 0, 0, 1].into(), |peer| peer.client.ip())
    }
}
