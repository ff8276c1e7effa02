//! Opening one TCP connection: directly, or through a SOCKS server.

use std::io::{self, ErrorKind};
use std::iter::repeat_n;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use ringroad_config::{Parent, Records, Socks};
use ringroad_net::socks::{self, Verdict, Version};
use ringroad_net::{Source, origin_socket_from};
use ringroad_ring::{self as ring, Socket};

use super::Failure;
use crate::peer::Peer;
use crate::settings::Settings;
use crate::shard::patience;

/// Who a connection is made for.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub settings: &'a Settings,
    pub records: &'a Records,
    pub peer: Option<&'a Peer>,
}

/// What all cores know of the SOCKS servers.
pub struct SocksHealth {
    turn: AtomicU64,
    servers: Vec<ServerHealth>,
}

#[derive(Default)]
struct ServerHealth {
    failures: AtomicU32,
    failed_unix_millis: AtomicU64,
}

impl Caller<'_> {
    /// SOCKS has timeouts of its own.
    pub async fn dial(self, address: SocketAddr, timeout: Duration) -> Result<Socket, Failure> {
        if self.settings.config.socks.is_needed_for(address.ip()) {
            let limit = patience(self.records.socks_server_retry_timeout);
            return ring::timeout(limit, Box::pin(self.through_socks(address))).await.unwrap_or(Err(Failure::NoSocks));
        }
        ring::timeout(timeout, self.directly(address)).await.ok_or(Failure::Silent)?
    }

    pub fn source_for(self, address: SocketAddr) -> Source {
        let Some((client, passage)) = self.peer.and_then(|peer| Some((peer.remote(), &peer.way.as_ref()?.passage)))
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

    async fn directly(self, address: SocketAddr) -> Result<Socket, Failure> {
        let mut source = self.source_for(address);
        loop {
            let (error, failure) = match origin_socket_from(source, address, self.records) {
                Ok(socket) => match Socket::connect_with(socket, address).await {
                    Ok(socket) => return Ok(socket),
                    Err(error) => (error, Failure::Unreachable),
                },
                Err(error) => {
                    tracing::warn!(throttled = true, "no socket could be made for an origin: {error}");
                    (error, Failure::Throttled)
                }
            };
            let is_taken = matches!(error.kind(), ErrorKind::AddrInUse | ErrorKind::AddrNotAvailable);
            match &mut source {
                Source::Foreign(client) if is_taken && client.port() != 0 => client.set_port(0),
                _ => return Err(failure),
            }
        }
    }

    async fn through_socks(self, address: SocketAddr) -> Result<Socket, Failure> {
        let (socks, health, records) = (&self.settings.config.socks, &self.settings.socks, self.records);
        let mut order = socks.candidates(address, self.client(), health.turn.fetch_add(1, Relaxed));
        order.sort_by_cached_key(|&index| health.servers[index].is_down(records));
        let round = order.iter().flat_map(|&index| repeat_n(index, records.socks_per_server_connection_attempts));
        for index in round.cycle().take(records.socks_connection_attempts) {
            let (server, health) = (&socks.servers()[index], &health.servers[index]);
            match self.ask(server, address).await {
                Ok((socket, verdict)) => {
                    health.failures.store(0, Relaxed);
                    return if verdict == Verdict::Connected { Ok(socket) } else { Err(Failure::Unreachable) };
                }
                Err(error) => {
                    health.note_failure();
                    tracing::warn!(throttled = true, "the SOCKS server {}:{} fails: {error}", server.host, server.port);
                }
            }
        }
        Err(Failure::NoSocks)
    }

    async fn ask(self, server: &Parent, address: SocketAddr) -> io::Result<(Socket, Verdict)> {
        let Self { settings, records, .. } = self;
        let late = || io::Error::from(ErrorKind::TimedOut);
        let reach = async {
            let addresses = settings.resolver.resolve(&server.host, records, self.client()).await?;
            let first = addresses.first().ok_or(ErrorKind::NotFound)?;
            self.directly(SocketAddr::new(first.to_canonical(), server.port))
                .await
                .map_err(|_| io::Error::other("it cannot be reached"))
        };
        let socket = ring::timeout(patience(records.socks_server_connect_timeout), reach).await.ok_or_else(late)??;
        let version = if records.socks_socks_version == 4 { Version::V4 } else { Version::V5 };
        let handshake = socks::connect(&socket, version, settings.config.socks.credentials.as_ref(), address);
        let verdict = ring::timeout(patience(records.socks_socks_timeout), handshake).await.ok_or_else(late)??;
        Ok((socket, verdict))
    }

    fn client(self) -> IpAddr {
        self.peer.map_or([127, 0, 0, 1].into(), |peer| peer.client.ip())
    }
}

impl SocksHealth {
    pub fn new(socks: &Socks) -> Self {
        Self { turn: 0.into(), servers: socks.servers().iter().map(|_| ServerHealth::default()).collect() }
    }
}

impl ServerHealth {
    fn is_down(&self, records: &Records) -> bool {
        let since = Duration::from_millis(ring::steady_unix_millis().abs_diff(self.failed_unix_millis.load(Relaxed)));
        self.failures.load(Relaxed) >= records.socks_server_fail_threshold && since < records.socks_server_retry_time
    }

    fn note_failure(&self) {
        self.failed_unix_millis.store(ring::steady_unix_millis(), Relaxed);
        let _ = self.failures.fetch_update(Relaxed, Relaxed, |count| count.checked_add(1));
    }
}
