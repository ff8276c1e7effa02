//! Connections that a core opens for the routes of `sni.yaml` before a client needs them.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use ringroad_config::{Config, Prewarm, RouteKind, Scheme};
use ringroad_ring as ring;
use ringroad_telemetry::Metric;

use super::dial::Caller;
use super::limits::Permit;
use super::pool::Link;
use super::secure::{Intent, Plan};
use crate::settings::Settings;
use crate::shard::{Shard, patience};

const LEAST_PERIOD: Duration = Duration::from_millis(10);

/// They close with the settings that they belong to.
pub struct Prewarmed(Vec<Rc<Reserve>>);

/// The connections for one route and one protocol.
struct Reserve {
    rule: usize,
    host: Box<str>,
    port: u16,
    scheme: Scheme,
    protocol: Option<Box<[u8]>>,
    limits: Prewarm,
    /// The oldest first.
    ready: RefCell<VecDeque<(Rc<Link>, Instant)>>,
    opening: Cell<usize>,
    /// In this period: how many clients found a connection, and how many none.
    hits: Cell<usize>,
    misses: Cell<usize>,
}

impl Prewarmed {
    pub fn new(config: &Config) -> Self {
        let mut reserves = Vec::new();
        // A connection that begins with a client's address cannot be opened before the client comes.
        let rules = config.tls.sni.rules().iter().filter(|_| config.records.http_proxy_protocol_out.is_none());
        for (rule, route) in rules.enumerate().filter_map(|(at, rule)| Some((at, rule.route.as_ref()?))) {
            let Some((limits, (host, port))) = route.prewarm.zip(route.fixed_target()) else { continue };
            let scheme = if route.kind == RouteKind::PartialBlind { Scheme::Https } else { Scheme::Http };
            reserves.extend(route.alpn.iter().cloned().map(Some).chain([None]).map(|protocol| {
                let (ready, opening, hits, misses) = Default::default();
                Rc::new(Reserve {
                    rule,
                    host: host.into(),
                    port,
                    scheme,
                    protocol,
                    limits,
                    ready,
                    opening,
                    hits,
                    misses,
                })
            }));
        }
        Self(reserves)
    }
}

/// A connection for a client of `rule`, made as `plan` would make it.
pub fn take(shard: &Rc<Shard>, settings: &Rc<Settings>, rule: usize, plan: Option<&Plan>) -> Option<Rc<Link>> {
    let (name, protocol) = (name_of(plan), plan.and_then(Plan::protocol));
    let reserve = settings.prewarmed.0.iter().find(|it| it.rule == rule && it.protocol.as_deref() == protocol)?;
    reserve.close_stale();
    let found = reserve.ready.borrow_mut().pop_back_if(|(link, _)| *link.name == *name);
    if found.is_some() { &reserve.hits } else { &reserve.misses }.update(|count| count + 1);
    if found.is_some() && settings.records.tunnel_prewarm_algorithm == 2 {
        reserve.grow(shard, settings, 1);
    }
    found.map(|(link, _)| link)
}

/// Runs until the core has other settings.
pub async fn keep_warm(shard: Rc<Shard>, settings: Rc<Settings>) {
    let (records, reserves) = (&settings.records, &settings.prewarmed.0);
    while !reserves.is_empty() && Rc::ptr_eq(&settings, &shard.settings()) && !shard.stopping.get() {
        for reserve in reserves {
            reserve.close_stale();
            let (hits, misses) = (reserve.hits.take(), reserve.misses.take());
            let wanted = match records.tunnel_prewarm_algorithm {
                1 => hits + misses,
                _ => reserve.len() + (misses as f64 * reserve.limits.rate) as usize,
            };
            reserve.grow(&shard, &settings, wanted.max(reserve.limits.least).saturating_sub(reserve.len()));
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
        let limit = patience(self.limits.idle_timeout);
        self.ready.borrow_mut().retain(|(link, since)| ring::now() - *since < limit && link.stream.is_open());
    }

    fn grow(self: &Rc<Self>, shard: &Rc<Shard>, settings: &Rc<Settings>, count: usize) {
        for _ in 0..count.min(self.limits.most.saturating_sub(self.len())) {
            self.opening.update(|count| count + 1);
            let (reserve, shard, settings) = (self.clone(), shard.clone(), settings.clone());
            ring::spawn(async move {
                let limit = patience(reserve.limits.connect_timeout.or(settings.records.http_connect_attempts_timeout));
                let link = ring::timeout(limit, reserve.open(&shard, &settings)).await.flatten();
                reserve.opening.update(|count| count - 1);
                reserve.ready.borrow_mut().extend(link.map(|link| (Rc::new(link), ring::now())));
            });
        }
    }

    async fn open(&self, shard: &Shard, settings: &Settings) -> Option<Link> {
        let (records, server, protocol) = (&*settings.records, &*self.host, self.protocol.as_deref());
        let services =
            if self.limits.uses_srv { settings.resolver.resolve_service(server, self.scheme).await } else { None };
        let (host, port) = services.iter().flatten().next().map_or((server, self.port), |(host, port)| (host, *port));
        let addresses = settings.resolver.resolve(host, records, IpAddr::V4(Ipv4Addr::LOCALHOST)).await.ok()?;
        let address = SocketAddr::new(fastrand::choice(addresses.iter())?.to_canonical(), port);
        if !shard.node.has_room_for_connection(records)
            || !settings.config.access.outbound(address.ip()).allows(b"CONNECT")
        {
            return None;
        }
        let group = shard.node.origin_groups.find(records, server, address);
        let permit = Permit::take(&shard.node, records, group.as_ref()).ok()?;
        let socket = Caller { settings, records, peer: None }.dial(address, Duration::MAX).await.ok()?;
        shard.telemetry.metrics.increment(Metric::UpstreamConnections);
        if self.scheme == Scheme::Http {
            return Some(Link::new(socket.into(), address, &[], permit));
        }
        let inbound = settings.config.tls.sni.rules()[self.rule].name();
        let plan = Plan::new(settings, Intent { records, inbound, host_field: server, server, protocol }).await.ok()?;
        let stream = plan.shake_hands(shard, socket, address).await.ok()?;
        Some(Link::new(stream, address, &name_of(Some(&plan)), permit))
    }
}

fn name_of(plan: Option<&Plan>) -> Vec<u8> {
    let mut name = Vec::new();
    plan.inspect(|plan| plan.describe(&mut name));
    name
}
