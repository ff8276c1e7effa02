//! A client connection's place within the limits, the access rules and the metrics.

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use ringroad_budget::Counted;
use ringroad_proxy::CoreConfig;
use ringroad_telemetry::{Metric, Series};
use ringroad_txn::Peer;

use crate::core::Frontend;

/// For each core, so many clients may connect whatever has taken the memory.
const LEAST_CONNECTIONS: usize = 256;

/// Counts a connection as open until it is dropped.
pub struct ConnectionPermit {
    frontend: Rc<Frontend>,
    reason: Cell<CloseReason>,
    /// The address that it counts against.
    client: Cell<Option<IpAddr>>,
    _counted: Counted,
}

#[derive(Clone, Copy)]
pub enum CloseReason {
    ByClient,
    Idle,
    NotKeptAlive,
    Cut,
    Denied,
    Handshake,
    Tunnel,
    Http2Ended,
    Http3Ended,
    Error,
}

impl ConnectionPermit {
    /// `None` if there is no room.
    pub fn take(frontend: &Rc<Frontend>, local: SocketAddr) -> Option<Self> {
        let (budget, records, metrics) = (&frontend.proxy.budget.process, frontend.records(), frontend.metrics());
        let has_memory =
            !budget.is_full() || budget.client_connections.get() < frontend.shared.cores.count() * LEAST_CONNECTIONS;
        let has_room = has_memory && budget.has_room_for_connection(&records);
        let Some(counted) =
            has_room.then(|| budget.client_connections.add_below(records.net_max_connections_in)).flatten()
        else {
            metrics.increment(Metric::ThrottledClients);
            return None;
        };
        metrics.increment(if local.is_ipv4() { Metric::ClientConnectionsV4 } else { Metric::ClientConnectionsV6 });
        metrics.increment(Metric::OpenClientConnections);
        Some(Self {
            frontend: frontend.clone(),
            reason: Cell::new(CloseReason::Error),
            client: Cell::new(None),
            _counted: counted,
        })
    }

    /// Counts the connection against its client's own limit. It must be closed unless there was room.
    pub fn count_for(&self, peer: &Peer) -> bool {
        let records = self.frontend.records();
        let Some(limit) = records.net_per_client_max_connections_in else { return true };
        let (client, alert_delay) = (peer.subject(&records), records.http_per_client_connection_alert_delay);
        if records.http_per_client_connection_exempt_list.contains(client) {
            return true;
        }
        let has_room = self.frontend.shared.clients.add(client, limit, alert_delay, ringroad_ring::now());
        if has_room {
            self.client.set(Some(client));
        } else {
            self.frontend.metrics().increment(Metric::ThrottledClients);
            self.ends_by(CloseReason::Denied);
        }
        has_room
    }

    /// Says why the connection is closed.
    pub fn ends_by(&self, reason: CloseReason) {
        self.reason.set(reason);
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let label = match self.reason.get() {
            CloseReason::ByClient => "by_client",
            CloseReason::Idle => "idle",
            CloseReason::NotKeptAlive => "not_kept_alive",
            CloseReason::Cut => "cut",
            CloseReason::Denied => "denied",
            CloseReason::Handshake => "handshake",
            CloseReason::Tunnel => "tunnel",
            CloseReason::Http2Ended => "http2_ended",
            CloseReason::Http3Ended => "http3_ended",
            CloseReason::Error => "error",
        };
        if let Some(client) = self.client.get() {
            self.frontend.shared.clients.remove(client);
        }
        self.frontend.metrics().decrement(Metric::OpenClientConnections);
        self.frontend.metrics().add_to(Series::Closed, label, 1);
    }
}

/// Whether the access rules leave this client no request at all.
pub fn is_denied(config: &CoreConfig, peer: &Peer) -> bool {
    let (records, config) = (&config.settings.records, &config.settings.config);
    config.access.inbound(peer.subject(records)).denies_all() && !config.remap.lifts_ip_allow()
}
