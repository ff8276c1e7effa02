//! Getting a connection to one origin or parent: an idle one, or a new one to whichever of its addresses answers.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use ringroad_config::{DeadPolicy, FamilyOrder, ProxyProtocolOut, Records, RedirectAction, Scheme, SessionMatch};
use ringroad_http::{Method, RequestDirectives};
use ringroad_net::{Source, proxy_protocol};
use ringroad_ring as ring;
use ringroad_telemetry::{ERROR_LOG, Metric, Milestone};
use smallvec::SmallVec;

use super::dial::Caller;
use super::limits::{Limit, Permit};
use super::pool::Link;
use super::secure::{Intent, Plan};
use super::upstream::{Hop, Role};
use super::{Failure, prewarm};
use crate::client::Visit;
use crate::plugins;
use crate::shard::{Shard, patience};
use crate::transaction::Transaction;

const LEAST_QUEUE_DELAY: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    MayReuse,
    New,
}

pub async fn resolve(transaction: &Transaction, host: &str) -> Result<Rc<[IpAddr]>, Failure> {
    let Transaction { settings, records, peer, .. } = transaction;
    let addresses = settings.resolver.resolve_in(families_of(transaction), host, records, peer.client.ip()).await;
    addresses.ok().filter(|addresses| !addresses.is_empty()).ok_or(Failure::Unresolved)
}

fn families_of(transaction: &Transaction) -> FamilyOrder {
    let of_port = transaction.peer.way.as_ref().and_then(|way| way.passage.families);
    of_port.unwrap_or(transaction.records.hostdb_ip_resolve)
}

/// The addresses and the port of a hop, unless a plugin chooses others.
pub async fn locate(transaction: &Transaction, hop: &Hop<'_>) -> Result<(Rc<[IpAddr]>, u16), Failure> {
    match transaction.route.target.filter(|_| hop.role == Role::Origin) {
        Some(target) => Ok((Rc::from([target.address.ip()]), target.address.port())),
        None => Ok((resolve(transaction, hop.host).await?, hop.port)),
    }
}

/// Also says whether the connection is one that was idle.
pub async fn obtain(visit: Visit<'_>, hop: &Hop<'_>, freshness: Freshness) -> Result<(Rc<Link>, Freshness), Failure> {
    let Visit { shard, transaction, .. } = visit;
    let plan = match hop.scheme {
        Scheme::Https => Some(Box::pin(Plan::new(&transaction.settings, Intent::of(transaction, hop.host))).await?),
        Scheme::Http => None,
    };
    if let Some(rule) = transaction.sni_rule.filter(|_| hop.role == Role::Origin && transaction.peer.way.is_none())
        && let Some(link) = prewarm::take(shard, &transaction.settings, rule, plan.as_ref())
    {
        return check_destination(shard, transaction, hop, link.address).map(|()| (link, Freshness::New));
    }
    let (ledger, metrics) = (&transaction.ledger, &shard.telemetry.metrics);
    ledger.mark(Milestone::DnsBegin);
    if transaction.records.hostdb_re_dns_on_reload && is_reload(transaction) {
        let (resolver, client) = (&transaction.settings.resolver, transaction.peer.client.ip());
        Box::pin(resolver.renew_in(families_of(transaction), hop.host, client)).await;
    }
    let (resolved, port) = match transaction.plugged.is_some() {
        true => Box::pin(plugins::choose_address(transaction, hop)).await?,
        false => locate(transaction, hop).await?,
    };
    [Milestone::DnsEnd, Milestone::UpstreamConnect].into_iter().for_each(|milestone| ledger.mark(milestone));
    ledger.mark_first(Milestone::UpstreamFirstConnect);
    let visit = plugins::current(visit);
    let (transaction, records) = (visit.transaction, &visit.transaction.records);
    let all = || resolved.iter().map(|address| SocketAddr::new(address.to_canonical(), port));
    let is_dead = |address: &SocketAddr| shard.health.is_dead(*address, records.http_down_server_cache_time);
    let mut addresses: SmallVec<[SocketAddr; 2]> = all().filter(|address| !is_dead(address)).collect();
    // Each address that is not known to be dead gets one attempt at least.
    let mut attempts_left = hop.attempts.max(addresses.len() as u32);
    if addresses.is_empty() {
        (addresses, attempts_left) = (all().collect(), records.http_connect_attempts_max_retries_dead_server);
        metrics.add(Metric::DeadOriginRequests, (attempts_left == 0).into());
    }
    let mut failure = Failure::Unreachable;
    for (position, &address) in addresses.iter().enumerate() {
        check_destination(shard, transaction, hop, address)?;
        let name = name_of(transaction, hop, address, plan.as_ref());
        if let Some(link) = (freshness == Freshness::MayReuse).then(|| take_idle(visit, &name)).flatten() {
            return check_destination(shard, transaction, hop, link.address).map(|()| (link, Freshness::MayReuse));
        }
        let attempts =
            share_of(attempts_left, (addresses.len() - position - 1) as u32, records.http_connect_attempts_rr_retries);
        attempts_left -= attempts;
        for _ in 0..attempts {
            ledger.connect_attempts.update(|count| count + 1);
            failure = match Box::pin(open(visit, hop, (address, plan.as_ref()), &name, freshness)).await {
                Err(failure @ (Failure::Unreachable | Failure::Silent | Failure::Closed | Failure::Insecure)) => {
                    failure
                }
                opened => return opened.inspect(|_| shard.health.note_alive(address)),
            };
            if failure == Failure::Insecure {
                break;
            }
        }
        if attempts > 0 {
            tracing::warn!(target: ERROR_LOG, "CONNECT: could not connect to {address} for {}: {failure}", hop.host);
        }
        let counts = match failure {
            // A client can cause this by the name that it asks for.
            Failure::Insecure => false,
            Failure::Closed => records.http_connect_dead_policy == DeadPolicy::TcpOrTls,
            _ => records.http_connect_dead_policy != DeadPolicy::Never,
        };
        let is_watched = hop.role == Role::Origin || records.http_parent_proxy_mark_down_hostdb;
        if is_watched && counts && !is_dead(&address) {
            shard.health.note_dead(address);
        }
    }
    Err(failure)
}

fn is_reload(transaction: &Transaction) -> bool {
    RequestDirectives::of(&transaction.request.fields).no_cache && transaction.policy().wants_own_fetch()
}

/// How many of the attempts that are left go to one address, when `later` addresses follow it.
fn share_of(left: u32, later: u32, most_for_each: u32) -> u32 {
    if later == 0 { left } else { left.saturating_sub(later).min(most_for_each).max(1).min(left) }
}

fn take_idle(visit: Visit<'_>, name: &[u8]) -> Option<Rc<Link>> {
    let link = visit.transaction.peer.take_link(name).or_else(|| visit.shard.pool.take(name));
    visit.shard.telemetry.metrics.increment(if link.is_some() { Metric::PoolHits } else { Metric::PoolMisses });
    link.inspect(|_| visit.transaction.ledger.mark(Milestone::UpstreamConnected))
}

fn name_of(transaction: &Transaction, hop: &Hop<'_>, address: SocketAddr, plan: Option<&Plan>) -> Vec<u8> {
    // An address that a client has chosen says nothing about who has the host's name.
    let sharing = match transaction.route.target {
        Some(_) => SessionMatch::Both,
        None => transaction.records.http_server_session_sharing_match,
    };
    let mut name = Vec::with_capacity(64);
    name.extend([plan.is_some().into(), sharing as u8, proxy_version(transaction).is_some().into()]);
    plan.inspect(|plan| plan.describe(&mut name));
    name.extend_from_slice(&address.port().to_le_bytes());
    if let source @ (Source::Own(_) | Source::Foreign(_)) = caller_of(transaction).source_for(address) {
        name.extend_from_slice(format!("{source:?}").as_bytes());
    }
    if transaction.plugged.is_some() {
        let own = socket_settings(&transaction.records);
        if own != socket_settings(&transaction.settings.records) {
            name.extend_from_slice(format!("{own:?}").as_bytes());
        }
    }
    match address.ip() {
        _ if sharing == SessionMatch::Host => {}
        IpAddr::V4(address) => name.extend_from_slice(&address.to_ipv6_mapped().octets()),
        IpAddr::V6(address) => name.extend_from_slice(&address.octets()),
    }
    name.extend_from_slice(if sharing == SessionMatch::Address { &[] } else { hop.host.as_bytes() });
    name
}

fn caller_of(transaction: &Transaction) -> Caller<'_> {
    Caller { settings: &transaction.settings, records: &transaction.records, peer: Some(&transaction.peer) }
}

/// What a transaction can have of its own that stays with a socket.
pub fn socket_settings(records: &Records) -> (u32, u8, &[IpAddr]) {
    (records.net_sock_packet_mark_out, records.net_sock_packet_tos_out, &records.outgoing_ip_to_bind)
}

/// Waits for its turn if a limit has been reached, and may then find an idle connection after all.
async fn open(
    visit: Visit<'_>,
    hop: &Hop<'_>,
    (address, plan): (SocketAddr, Option<&Plan>),
    name: &[u8],
    freshness: Freshness,
) -> Result<(Rc<Link>, Freshness), Failure> {
    let (Visit { shard, transaction, .. }, records) = (visit, &visit.transaction.records);
    let timeout = patience(match (hop.role, transaction.request.method) {
        (Role::Origin, Method::Post | Method::Put) => records.http_post_connect_attempts_timeout,
        (Role::Origin, _) => records.http_connect_attempts_timeout,
        _ => records.http_parent_proxy_connect_attempts_timeout,
    });
    let (group, began, mut place_in_queue) =
        (shard.node.origin_groups.find(records, hop.host, address), ring::now(), None);
    let metrics = &shard.telemetry.metrics;
    let throttled = |limit| {
        metrics.increment(if limit == Limit::ThisOrigin {
            Metric::ThrottledForOrigin
        } else {
            Metric::ThrottledUpstreams
        });
        Failure::Throttled
    };
    let permit = loop {
        if !shard.node.has_room_for_connection(records) {
            return Err(throttled(Limit::AllOrigins));
        }
        let limit = match Permit::take(&shard.node, records, group.as_ref()) {
            Ok(permit) => break permit,
            Err(limit) => limit,
        };
        // An idle connection on any core gives way to a request.
        let blocking = group.clone().filter(|_| limit == Limit::ThisOrigin);
        shard
            .tell_all(move |shard| shard.pool.make_room(|it| blocking.as_ref().is_none_or(|group| it.is_for(group))))
            .await;
        match (Permit::take(&shard.node, records, group.as_ref()), &group) {
            (Ok(permit), _) => break permit,
            _ if ring::now() - began >= timeout => return Err(throttled(limit)),
            (Err(Limit::ThisOrigin), Some(group)) if place_in_queue.is_none() => {
                group.warn_of_limit(records);
                place_in_queue = Some(
                    group
                        .waiting
                        .add_below(records.http_per_server_connection_queue_size)
                        .ok_or_else(|| throttled(limit))?,
                );
            }
            _ => {}
        }
        ring::sleep(records.http_per_server_connection_queue_delay.max(LEAST_QUEUE_DELAY)).await;
        if let Some(link) = (freshness == Freshness::MayReuse).then(|| take_idle(visit, name)).flatten() {
            return Ok((link, Freshness::MayReuse));
        }
    };
    drop(place_in_queue);
    let socket = caller_of(transaction).dial(address, timeout).await?;
    transaction.ledger.mark(Milestone::UpstreamConnected);
    metrics.increment(Metric::UpstreamConnections);
    metrics.add(Metric::ParentConnections, (hop.role != Role::Origin).into());
    tracing::debug!(target: "http_connect", client = %transaction.peer.client.ip(), "[{}] connected to {address}", transaction.id);
    if let Some(version) = proxy_version(transaction) {
        let (source, destination) = transaction.peer.original_ends();
        socket.write_with(|out| proxy_protocol::write(version, source, destination, out));
    }
    let stream = match plan {
        Some(plan) => ring::timeout(timeout, Box::pin(plan.shake_hands(shard, socket, address)))
            .await
            .ok_or(Failure::Closed)??,
        None => socket.into(),
    };
    Ok((Rc::new(Link::new(stream, address, name, permit)), Freshness::New))
}

/// The version of the PROXY header that a connection for this transaction begins with.
pub fn proxy_version(transaction: &Transaction) -> Option<proxy_protocol::Version> {
    match transaction.records.http_proxy_protocol_out? {
        ProxyProtocolOut::AsReceived => transaction.peer.proxied.map(|proxied| proxied.version),
        ProxyProtocolOut::Version1 => Some(proxy_protocol::Version::V1),
        ProxyProtocolOut::Version2 => Some(proxy_protocol::Version::V2),
    }
}

fn check_destination(
    shard: &Shard,
    transaction: &Transaction,
    hop: &Hop<'_>,
    address: SocketAddr,
) -> Result<(), Failure> {
    let (node, records, ip) = (&shard.node, &transaction.records, address.ip());
    // The name may resolve to more than the redirect was judged by.
    let is_misled = transaction.is_redirected
        && hop.role == Role::Origin
        && records.http_redirect_actions.action_for(ip, node.has_address(ip)) != RedirectAction::Follow;
    if is_misled || !transaction.settings.config.access.outbound(ip).allows(transaction.request.method_text()) {
        Err(Failure::Forbidden)
    } else if records.http_max_proxy_cycles == 0 && node.listens_at(address) {
        Err(Failure::Loop)
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_gets_its_retries_but_leaves_an_attempt_for_each_that_follows() {
        assert_eq!([0, 1, 2, 3, 9].map(|retries| share_of(4, 1, retries)), [1, 1, 2, 3, 3]);
        assert_eq!([share_of(4, 0, 1), share_of(4, 3, 3), share_of(0, 1, 3)], [4, 1, 0]);
    }
}
