//! Getting a connection to one origin or parent: an idle one, or a new one to whichever of its addresses answers.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use crate::core::{UpstreamCore, families_of};
use crate::dial::Dialer;
use crate::fetch::{Fetch, Hop, Naming, Role};
use crate::http2::{self, Place, Turn};
use crate::limits::{Limit, Permit};
use crate::pool::{OriginConnection, Sharing};
use crate::prewarm;
use crate::secure::{TlsPlan, TlsRequest};
use crate::server::Versions;
use ringroad_config::{DeadPolicy, OriginProtocols, ProxyProtocolOut, Records, RedirectAction, Scheme, SessionMatch};
use ringroad_http::{Method, RequestDirectives};
use ringroad_net::{Source, proxy_protocol};
use ringroad_ring as ring;
use ringroad_telemetry::{ERROR_LOG, Metric, Milestone};
use ringroad_txn::{FetchError, Hook, Txn, unlimited_if_none};
use smallvec::SmallVec;

const LEAST_QUEUE_DELAY: Duration = Duration::from_millis(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);

/// Whether a connection may be, or is, one that was idle in a pool.
#[derive(Clone, Copy, PartialEq)]
pub enum ConnectionReuse {
    Idle,
    New,
}

/// What carries a request.
pub enum Link {
    /// A connection of its own.
    Http1(Rc<OriginConnection>),
    /// A place on a connection that others share.
    Http2(Place),
}

type Obtained = (Link, ConnectionReuse);

/// The connection that a request needs.
#[derive(Clone, Copy)]
struct Wanted<'a> {
    address: SocketAddr,
    plan: Option<&'a TlsPlan>,
    offer: OriginProtocols,
    name: &'a [u8],
    reuse: ConnectionReuse,
}

impl Link {
    fn address(&self) -> SocketAddr {
        match self {
            Self::Http1(connection) => connection.address,
            Self::Http2(place) => place.address(),
        }
    }
}

pub async fn obtain(
    fetch: &Fetch,
    hop: &Hop<'_>,
    reuse: ConnectionReuse,
    versions: Versions,
) -> Result<Obtained, FetchError> {
    let (txn, core, metrics) = (&fetch.txn, &fetch.upstreams.core, fetch.metrics());
    let plan = if hop.scheme == Scheme::Https { Some(Box::pin(plan_tls(fetch, hop)).await?) } else { None };
    let sni_rule = txn.route.borrow().sni_rule;
    if let Some(rule) = sni_rule.filter(|_| hop.role == Role::Origin && txn.peer.port.is_none())
        && let Some(connection) = prewarm::take(&fetch.upstreams, rule, plan.as_ref())
    {
        return check_destination(fetch, hop, connection.address)
            .map(|()| (Link::Http1(connection), ConnectionReuse::New));
    }
    txn.log.mark(Milestone::DnsBegin);
    let (resolved, port) = locate(fetch, hop).await?;
    [Milestone::DnsEnd, Milestone::UpstreamConnect].into_iter().for_each(|milestone| txn.log.mark(milestone));
    txn.log.mark_first(Milestone::UpstreamFirstConnect);
    let records = txn.records();
    let all = || resolved.iter().map(|address| SocketAddr::new(address.to_canonical(), port));
    let is_dead = |address: &SocketAddr| core.health.is_dead(*address, records.http_down_server_cache_time);
    let mut addresses: SmallVec<[SocketAddr; 2]> = all().filter(|address| !is_dead(address)).collect();
    // Each address that is not known to be dead gets one attempt at least.
    let mut attempts_left = hop.attempts.max(addresses.len() as u32);
    if addresses.is_empty() {
        (addresses, attempts_left) = (all().collect(), records.http_connect_attempts_max_retries_dead_server);
        metrics.add(Metric::DeadOriginRequests, (attempts_left == 0).into());
    }
    let (mut last_error, offer) = (FetchError::Connect, versions.offer(fetch, hop, &records));
    for (position, &address) in addresses.iter().enumerate() {
        check_destination(fetch, hop, address)?;
        let name = name_of(fetch, hop, address, plan.as_ref(), offer);
        let wanted = Wanted { address, plan: plan.as_ref(), offer, name: &name, reuse };
        if let Some(link) = take_idle(fetch, wanted) {
            return check_destination(fetch, hop, link.address()).map(|()| (link, ConnectionReuse::Idle));
        }
        let attempts =
            share_of(attempts_left, (addresses.len() - position - 1) as u32, records.http_connect_attempts_rr_retries);
        attempts_left -= attempts;
        for attempt in 0..attempts {
            if let Some(pause) = backoff(records.http_connect_attempts_retry_backoff_base, attempt) {
                ring::sleep(pause).await;
            }
            txn.log.count(|retries| &mut retries.connects);
            last_error = match Box::pin(open(fetch, hop, wanted)).await {
                Err(error @ (FetchError::TlsHandshake | FetchError::Certificate)) => {
                    last_error = error;
                    break;
                }
                Err(error @ (FetchError::Connect | FetchError::ConnectTimeout | FetchError::TlsInterrupted)) => error,
                opened => return opened.inspect(|_| core.health.note_alive(address)),
            };
        }
        if attempts > 0 {
            tracing::warn!(target: ERROR_LOG, "CONNECT: could not connect to {address} for {}: {last_error}", hop.host);
        }
        let counts = match last_error {
            // A client can cause this by the name that it asks for.
            FetchError::TlsHandshake | FetchError::Certificate => false,
            FetchError::TlsInterrupted => {
                !matches!(records.http_connect_dead_policy, DeadPolicy::Never | DeadPolicy::Tcp)
            }
            _ => records.http_connect_dead_policy != DeadPolicy::Never,
        };
        let is_watched = hop.role == Role::Origin || records.http_parent_proxy_mark_down_hostdb;
        if is_watched && counts && !is_dead(&address) {
            core.health.note_dead(address);
        }
    }
    Err(last_error)
}

/// The pause before an attempt to connect. Attempts count from 0.
fn backoff(base: Duration, attempt: u32) -> Option<Duration> {
    let doublings = attempt.checked_sub(1).filter(|_| !base.is_zero())?;
    Some(base.saturating_mul(2u32.saturating_pow(doublings)).min(LONGEST_BACKOFF))
}

/// Takes an address for dead because of how it has answered, or failed to, if `http.connect.dead.policy` says so.
pub fn judge_answer(fetch: &Fetch, hop: &Hop<'_>, address: SocketAddr, status: Result<u16, FetchError>) {
    let records = fetch.txn.records.borrow();
    let is_failure = matches!(
        (records.http_connect_dead_policy, status),
        (DeadPolicy::AlsoTimeouts | DeadPolicy::AlsoErrors, Err(FetchError::Timeout))
            | (DeadPolicy::AlsoErrors, Ok(500..))
    );
    if is_failure && (hop.role == Role::Origin || records.http_parent_proxy_mark_down_hostdb) {
        fetch.upstreams.core.health.note_dead(address);
    }
}

async fn plan_tls(fetch: &Fetch, hop: &Hop<'_>) -> Result<TlsPlan, FetchError> {
    let (records, client_tls, mut named) =
        (fetch.txn.records(), fetch.txn.peer.tls.as_deref(), fetch.request.url.clone());
    let _ = match hop.naming {
        Naming::Usual => named.set_authority(fetch.request.host_header()),
        Naming::OwnHost => named.set_authority(hop.host.as_bytes()),
        Naming::ClientUrl => named.set_authority(fetch.txn.pristine_url().authority().as_bytes()),
    };
    let chosen = client_tls.filter(|_| fetch.txn.sni_route().is_some()).map(|tls| &*tls.negotiated.protocol);
    let (inbound, protocol) = (client_tls.map(|tls| &*tls.name), chosen.filter(|protocol| !protocol.is_empty()));
    let request = TlsRequest { records: &records, inbound, host_field: named.host(), server: hop.host, protocol };
    TlsPlan::new(&fetch.upstreams, request).await
}

/// The addresses and the port to connect to, as the hooks at [`Hook::Dns`] leave them.
async fn locate(fetch: &Fetch, hop: &Hop<'_>) -> Result<(Rc<[IpAddr]>, u16), FetchError> {
    let txn = &fetch.txn;
    let is_reload =
        || RequestDirectives::of(fetch.request.headers()).no_cache && txn.cache_terms().policy().wants_own_fetch();
    if txn.records().hostdb_re_dns_on_reload && is_reload() {
        Box::pin(fetch.upstreams.resolver.renew_in(families_of(txn), hop.host, txn.peer.client.ip())).await;
    }
    let chosen = || {
        let address = txn.plugins.choices.borrow().server_address.filter(|_| !fetch.is_redirected)?;
        Some((Rc::from([address.ip()]), if address.port() == 0 { hop.port } else { address.port() }))
    };
    let (addresses, port) = match (chosen(), fetch.target.filter(|_| hop.role == Role::Origin)) {
        (Some(chosen), _) => chosen,
        (None, Some(target)) => (Rc::from([target.address.ip()]), target.address.port()),
        (None, None) => (fetch.upstreams.resolve(txn, hop.host).await?, hop.port),
    };
    txn.log.upstream.borrow().as_ref().inspect(|log| log.resolved.set(Some(SocketAddr::new(addresses[0], port))));
    txn.run_hooks(Hook::Dns).await?;
    Ok(chosen().unwrap_or((addresses, port)))
}

/// How many of the attempts that are left go to one address, when `later` addresses follow it.
fn share_of(left: u32, later: u32, most_for_each: u32) -> u32 {
    if later == 0 { left } else { left.saturating_sub(later).min(most_for_each).max(1).min(left) }
}

fn take_idle(fetch: &Fetch, Wanted { name, offer, reuse, .. }: Wanted<'_>) -> Option<Link> {
    if reuse == ConnectionReuse::New {
        return None;
    }
    // A user has logged in on one that was not offered HTTP/2, and the origin expects all that follows there.
    let fits = |it: &OriginConnection| {
        *it.name == *name || it.sharing.get() == Sharing::LoggedIn && it.name.get(1..) == name.get(1..)
    };
    let (core, own) = (&fetch.upstreams.core, fetch.txn.peer.take_origin_connection(fits));
    let link = (own.filter(|it| it.stream.is_quiet()).map(Link::Http1))
        .or_else(|| offer.has_http2().then(|| core.shared_pool.take(fetch, name))?.map(Link::Http2))
        .or_else(|| core.pool.take(name).map(Link::Http1));
    fetch.metrics().increment(if link.is_some() { Metric::PoolHits } else { Metric::PoolMisses });
    link
}

/// What a request must have in common with an idle connection to use it. The first byte is the offer.
fn name_of(
    fetch: &Fetch,
    hop: &Hop<'_>,
    address: SocketAddr,
    plan: Option<&TlsPlan>,
    offer: OriginProtocols,
) -> Vec<u8> {
    let records = fetch.txn.records();
    // An address that a client has chosen says nothing about who has the host's name.
    let sharing = match fetch.target {
        Some(_) => SessionMatch::Both,
        None => records.http_server_session_sharing_match,
    };
    let mut name = Vec::with_capacity(128);
    name.extend([offer as u8, plan.is_some().into(), sharing as u8, proxy_version(&fetch.txn).is_some().into()]);
    plan.inspect(|plan| plan.describe(&mut name));
    name.extend_from_slice(&address.port().to_le_bytes());
    if let source @ (Source::Own(_) | Source::Foreign(_)) = dialer_of(fetch, &records).source_for(address) {
        name.extend_from_slice(format!("{source:?}").as_bytes());
    }
    if socket_settings(&records) != socket_settings(&fetch.txn.settings.records) {
        name.extend_from_slice(format!("{:?}", socket_settings(&records)).as_bytes());
    }
    match address.ip() {
        _ if sharing == SessionMatch::Host => {}
        IpAddr::V4(address) => name.extend_from_slice(&address.to_ipv6_mapped().octets()),
        IpAddr::V6(address) => name.extend_from_slice(&address.octets()),
    }
    name.extend_from_slice(if sharing == SessionMatch::Address { &[] } else { hop.host.as_bytes() });
    name
}

fn dialer_of<'a>(fetch: &'a Fetch, records: &'a Records) -> Dialer<'a> {
    Dialer { upstreams: &fetch.upstreams, records, peer: Some(&fetch.txn.peer) }
}

/// What a transaction can have of its own that stays with a socket.
pub fn socket_settings(records: &Records) -> (u32, u8, &[IpAddr]) {
    (records.net_sock_packet_mark_out, records.net_sock_packet_tos_out, &records.outgoing_ip_to_bind)
}

/// Requests that may share a connection wait for the one that is being opened, rather than open one each.
async fn open(fetch: &Fetch, hop: &Hop<'_>, wanted: Wanted<'_>) -> Result<Obtained, FetchError> {
    let (pool, records) = (&fetch.upstreams.core.shared_pool, fetch.txn.records());
    let timeout = unlimited_if_none(match (hop.role, fetch.method()) {
        (Role::Origin, Method::Post | Method::Put) => records.http_post_connect_attempts_timeout,
        (Role::Origin, _) => records.http_connect_attempts_timeout,
        _ => records.http_parent_proxy_connect_attempts_timeout,
    });
    let mut opening = None;
    if wanted.offer.has_http2() && wanted.reuse == ConnectionReuse::Idle {
        match pool.await_turn(fetch, wanted.name, wanted.address, timeout).await? {
            Turn::Join(place) => {
                check_destination(fetch, hop, place.address())?;
                return Ok((Link::Http2(place), ConnectionReuse::Idle));
            }
            Turn::Open(own) => opening = own,
        }
    }
    let connected = match await_permit(fetch, hop, wanted, timeout).await {
        Ok(Permitted::Idle(link)) => return Ok((link, ConnectionReuse::Idle)),
        Ok(Permitted::New(permit)) => connect(fetch, hop, wanted, permit, timeout).await,
        Err(error) => Err(error),
    };
    let connection = connected.inspect_err(|&error| opening.iter().for_each(|opening| opening.fail(error)))?;
    if wanted.offer.has_http2() {
        if connection.stream.negotiated().is_none_or(|tls| *tls.protocol == *b"h2") {
            return Ok((Link::Http2(http2::begin(fetch, connection, opening)?), ConnectionReuse::New));
        }
        pool.note_http1(fetch, wanted.name);
    }
    Ok((Link::Http1(Rc::new(connection)), ConnectionReuse::New))
}

enum Permitted {
    New(Permit),
    Idle(Link),
}

/// Waits for its turn if a limit has been reached, and may then find an idle connection after all.
async fn await_permit(
    fetch: &Fetch,
    hop: &Hop<'_>,
    wanted: Wanted<'_>,
    timeout: Duration,
) -> Result<Permitted, FetchError> {
    let (core, records, address) = (&fetch.upstreams.core, &fetch.txn.records(), wanted.address);
    let (group, began, mut place_in_queue) = (core.host.groups.find(records, hop.host, address), ring::now(), None);
    let metrics = fetch.metrics();
    let throttled = |limit| {
        metrics.increment(if limit == Limit::ThisOrigin {
            Metric::ThrottledForOrigin
        } else {
            Metric::ThrottledUpstreams
        });
        FetchError::Throttled
    };
    loop {
        if !core.budget.process.has_room_for_connection(records) {
            return Err(throttled(Limit::AllOrigins));
        }
        let limit = match Permit::take(&core.budget.process, records, group.as_ref()) {
            Ok(permit) => return Ok(Permitted::New(permit)),
            Err(limit) => limit,
        };
        // An idle connection on any core gives way to a request.
        let blocking = group.clone().filter(|_| limit == Limit::ThisOrigin);
        let make_room = async move |core: Rc<UpstreamCore>| {
            let is_in_the_way = |it: &Permit| blocking.as_ref().is_none_or(|group| it.is_for(group));
            if !core.pool.make_room(is_in_the_way) {
                core.shared_pool.make_room(is_in_the_way);
            }
        };
        let cores = &core.host.cores;
        for answer in Vec::from_iter((0..cores.count()).map(|number| cores.ask(number, make_room.clone()))) {
            answer.await;
        }
        match (Permit::take(&core.budget.process, records, group.as_ref()), &group) {
            (Ok(permit), _) => return Ok(Permitted::New(permit)),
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
        if let Some(link) = take_idle(fetch, wanted) {
            return Ok(Permitted::Idle(link));
        }
    }
}

async fn connect(
    fetch: &Fetch,
    hop: &Hop<'_>,
    Wanted { address, plan, offer, name, .. }: Wanted<'_>,
    permit: Permit,
    timeout: Duration,
) -> Result<OriginConnection, FetchError> {
    let (txn, core, records, metrics) = (&fetch.txn, &fetch.upstreams.core, &fetch.txn.records(), fetch.metrics());
    let socket = dialer_of(fetch, records).dial(address, timeout).await?;
    txn.log.mark(Milestone::UpstreamConnected);
    metrics.increment(Metric::UpstreamConnections);
    metrics.add(Metric::ParentConnections, (hop.role != Role::Origin).into());
    tracing::debug!(target: "http_connect", client = %txn.peer.client.ip(), "[{}] connected to {address}", txn.id);
    if let Some(version) = proxy_version(&fetch.txn) {
        let (source, destination) = txn.peer.original_ends();
        socket.write_with(|out| proxy_protocol::write(version, source, destination, out));
    }
    let stream = match plan {
        Some(plan) => {
            txn.log.mark(Milestone::UpstreamTlsStart);
            let outcome = ring::timeout(timeout, Box::pin(plan.handshake(metrics, socket, address, offer))).await;
            txn.log.mark(Milestone::UpstreamTlsEnd);
            outcome.ok_or(FetchError::TlsInterrupted)??
        }
        None => socket.into(),
    };
    let mut connection = OriginConnection::new(stream, address, name, permit);
    connection.parent_gauge = (hop.role != Role::Origin).then(|| core.telemetry.hold(Metric::OpenParentConnections));
    Ok(connection)
}

/// The version of the PROXY header that a connection for this transaction begins with.
pub fn proxy_version(txn: &Txn) -> Option<proxy_protocol::Version> {
    match txn.records.borrow().http_proxy_protocol_out? {
        ProxyProtocolOut::AsReceived => txn.peer.proxied.map(|proxied| proxied.version),
        ProxyProtocolOut::Version1 => Some(proxy_protocol::Version::V1),
        ProxyProtocolOut::Version2 => Some(proxy_protocol::Version::V2),
    }
}

fn check_destination(fetch: &Fetch, hop: &Hop<'_>, address: SocketAddr) -> Result<(), FetchError> {
    let (host, records, ip) = (&fetch.upstreams.core.host, fetch.txn.records(), address.ip());
    // The name may resolve to more than the redirect was judged by.
    let is_misled = fetch.is_redirected
        && hop.role == Role::Origin
        && records.http_redirect_actions.action_for(ip, host.has_address(ip)) != RedirectAction::Follow;
    if is_misled || !fetch.txn.config().access.outbound(ip).allows(fetch.request.method_bytes()) {
        Err(FetchError::Forbidden)
    } else if records.http_max_proxy_cycles == 0 && host.listens_at(address) {
        Err(FetchError::Loop)
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_between_attempts_doubles_up_to_a_minute() {
        let pauses = [0, 1, 2, 3, 200].map(|attempt| backoff(Duration::from_secs(2), attempt).map(|it| it.as_secs()));

        assert_eq!(pauses, [None, Some(2), Some(4), Some(8), Some(60)]);
        assert_eq!(backoff(Duration::ZERO, 3), None);
    }

    #[test]
    fn an_address_gets_its_retries_but_leaves_an_attempt_for_each_that_follows() {
        assert_eq!([0, 1, 2, 3, 9].map(|retries| share_of(4, 1, retries)), [1, 1, 2, 3, 3]);
        assert_eq!([share_of(4, 0, 1), share_of(4, 3, 3), share_of(0, 1, 3)], [4, 1, 0]);
    }
}
