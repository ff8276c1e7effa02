//! Connections that a core opens for the routes of `sni.yaml` before a client needs them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use crate::core::Upstreams;
use crate::dial::Dialer;
use crate::limits::Permit;
use crate::pool::OriginConnection;
use crate::reserve::Reserve;
use crate::secure::{TlsPlan, TlsRequest};
use ringroad_config::{OriginProtocols, Scheme};
use ringroad_ring as ring;
use ringroad_telemetry::Metric;
use ringroad_txn::unlimited_if_none;

const LEAST_PERIOD: Duration = Duration::from_millis(10);

/// A connection for a client of `rule`, made as `plan` would make it.
pub fn take(upstreams: &Rc<Upstreams>, rule: usize, plan: Option<&TlsPlan>) -> Option<Rc<OriginConnection>> {
    let (name, protocol) = (name_of(plan), plan.and_then(TlsPlan::protocol));
    let reserve = upstreams.prewarmed.iter().find(|it| it.rule == rule && it.protocol.as_deref() == protocol)?;
    reserve.close_stale();
    let found = reserve.ready.borrow_mut().pop_back_if(|(connection, _)| *connection.name == *name);
    if found.is_some() { &reserve.hits } else { &reserve.misses }.update(|count| count + 1);
    if found.is_some() && upstreams.settings.records.tunnel_prewarm_algorithm == 2 {
        reserve.grow(upstreams, 1);
    }
    found.map(|(connection, _)| connection)
}

/// Keeps connections open for the routes of `sni.yaml`, until the configuration is retired.
pub async fn keep_warm(upstreams: Rc<Upstreams>) {
    let (records, reserves) = (&upstreams.settings.records, &upstreams.prewarmed);
    while !reserves.is_empty() && !upstreams.is_retired.get() {
        for reserve in reserves {
            reserve.close_stale();
            let (hits, misses) = (reserve.hits.take(), reserve.misses.take());
            let wanted = match records.tunnel_prewarm_algorithm {
                1 => hits + misses,
                _ => reserve.len() + (misses as f64 * reserve.limits.rate) as usize,
            };
            reserve.grow(&upstreams, wanted.max(reserve.limits.least).saturating_sub(reserve.len()));
        }
        ring::sleep(records.tunnel_prewarm_event_period.max(LEAST_PERIOD)).await;
    }
    reserves.iter().for_each(|reserve| reserve.ready.borrow_mut().clear());
}

impl Reserve {
    fn len(&self) -> usize {
        self.ready.borrow().len() + self.opening.get()
    }

    fn close_stale(&self) {
        let limit = unlimited_if_none(self.limits.idle_timeout);
        self.ready
            .borrow_mut()
            .retain(|(connection, since)| ring::now() - *since < limit && connection.stream.is_open());
    }

    fn grow(self: &Rc<Self>, upstreams: &Rc<Upstreams>, count: usize) {
        for _ in 0..count.min(self.limits.most.saturating_sub(self.len())) {
            self.opening.update(|count| count + 1);
            let (reserve, upstreams) = (self.clone(), upstreams.clone());
            ring::spawn(async move {
                let limit = unlimited_if_none(
                    reserve.limits.connect_timeout.or(upstreams.settings.records.http_connect_attempts_timeout),
                );
                let connection = ring::timeout(limit, reserve.open(&upstreams)).await.flatten();
                reserve.opening.update(|count| count - 1);
                reserve.ready.borrow_mut().extend(connection.map(|connection| (Rc::new(connection), ring::now())));
            });
        }
    }

    async fn open(&self, upstreams: &Upstreams) -> Option<OriginConnection> {
        let (records, server, protocol) = (&*upstreams.settings.records, &*self.host, self.protocol.as_deref());
        let services =
            if self.limits.uses_srv { upstreams.resolver.resolve_service(server, self.scheme).await } else { None };
        let (host, port) = services.iter().flatten().next().map_or((server, self.port), |(host, port)| (host, *port));
        let addresses = upstreams.resolver.resolve(host, records, IpAddr::V4(Ipv4Addr::LOCALHOST)).await.ok()?;
        let address = SocketAddr::new(fastrand::choice(addresses.iter())?.to_canonical(), port);
        if !upstreams.core.budget.process.has_room_for_connection(records)
            || !upstreams.settings.config.access.outbound(address.ip()).allows(b"CONNECT")
        {
            return None;
        }
        let group = upstreams.core.host.groups.find(records, server, address);
        let permit = Permit::take(&upstreams.core.budget.process, records, group.as_ref()).ok()?;
        let socket = Dialer { upstreams, records, peer: None }.dial(address, Duration::MAX).await.ok()?;
        upstreams.core.telemetry.metrics.increment(Metric::UpstreamConnections);
        if self.scheme == Scheme::Http {
            return Some(OriginConnection::new(socket.into(), address, &[], permit));
        }
        let inbound = upstreams.settings.config.tls.sni.rules()[self.rule].name();
        let plan = TlsPlan::new(upstreams, TlsRequest { records, inbound, host_field: server, server, protocol })
            .await
            .ok()?;
        let stream =
            plan.handshake(&upstreams.core.telemetry.metrics, socket, address, OriginProtocols::Unstated).await.ok()?;
        Some(OriginConnection::new(stream, address, &name_of(Some(&plan)), permit))
    }
}

fn name_of(plan: Option<&TlsPlan>) -> Vec<u8> {
    let mut name = Vec::new();
    plan.inspect(|plan| plan.describe(&mut name));
    name
}
