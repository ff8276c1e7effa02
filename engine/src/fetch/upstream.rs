//! Chooses who is asked: the request's parents in their order, and then, if it may go there, its origin.

use std::sync::atomic::Ordering::Relaxed;

use ringroad_config::{Choice, Group, RouteKind, Scheme, SelfDetect, StatusRetry};
use ringroad_http::{Bypass, Method, NotStored};
use ringroad_telemetry::Metric;

use super::connect::resolve;
use super::exchange::{Setback, ask_hop};
use super::{Answer, Failure, Purpose};
use crate::client::{Route, Visit};
use crate::plugins;
use crate::transaction::{Transaction, Tunnel};

/// One server to connect to.
pub struct Hop<'a> {
    pub scheme: Scheme,
    pub host: &'a str,
    pub port: u16,
    pub role: Role,
    /// To connect, over all its addresses.
    pub attempts: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Origin,
    /// A parent that gets whole URLs.
    ParentProxy,
    /// A parent that stands for the origin.
    ParentOrigin,
}

pub async fn ask(visit: Visit<'_>, purpose: Purpose<'_>) -> Result<Answer, Failure> {
    let (parents, transaction) = (&visit.transaction.settings.config.parents, visit.transaction);
    if let Some((host, port)) = &plugins::chosen_parent(transaction) {
        let attempts = transaction.records.http_parent_proxy_per_parent_connect_attempts.max(1);
        let parent = Hop { scheme: scheme_of(transaction), host, port: *port, role: Role::ParentProxy, attempts };
        return Box::pin(ask_hop(visit, purpose, &parent)).await.map_err(|setback| setback.failure);
    }
    // TLS of our own cannot be put inside a tunnel through a parent.
    let is_partial_blind = transaction.sni_route().is_some_and(|route| route.kind == RouteKind::PartialBlind);
    if let Some(number) = (!parents.is_empty() && !is_partial_blind).then(|| group_of(transaction)).flatten()
        && let Some(outcome) = Box::pin(ask_parents(visit, purpose, number)).await
    {
        return outcome;
    }
    let (records, route) = (&transaction.records, &transaction.route);
    let scheme = if is_partial_blind { Scheme::Https } else { scheme_of(transaction) };
    let attempts = records.http_connect_attempts_max_retries.saturating_add(1);
    let origin = Hop { scheme, host: route.host(), port: route.port(), role: Role::Origin, attempts };
    if records.http_no_dns_just_forward_to_parent {
        return Err(Failure::NoParent);
    }
    if records.srv_enabled
        && route.target.is_none()
        && let Some(outcome) = Box::pin(ask_service(visit, purpose, &origin)).await
    {
        return outcome;
    }
    ask_hop(visit, purpose, &origin).await.map_err(|setback| setback.failure)
}

/// Applies `no_origin_server_dns`, before the cache is asked.
#[inline]
pub fn check_for_parent(transaction: &Transaction) -> Result<(), Failure> {
    let (records, groups) = (&transaction.records, transaction.settings.config.parents.groups());
    let needs_one = records.http_no_origin_server_dns && records.http_no_dns_just_forward_to_parent;
    if needs_one
        && group_of(transaction).is_none_or(|number| groups[number].is_empty())
        && plugins::chosen_parent(transaction).is_none()
        && !transaction.plugged.has_intercept()
    {
        Err(Failure::NoParent)
    } else {
        Ok(())
    }
}

fn group_of(transaction: &Transaction) -> Option<usize> {
    let (parents, route) = (&transaction.settings.config.parents, &transaction.route);
    route.strategy.or_else(|| parents.group_for(route.query(transaction).received_on(transaction.peer.local.port())))
}

/// A tunnel carries the client's own TLS, if any.
fn scheme_of(transaction: &Transaction) -> Scheme {
    if matches!(transaction.tunnel, Some(Tunnel::Connect | Tunnel::Blind)) {
        Scheme::Http
    } else {
        transaction.route.scheme()
    }
}

/// `None` if the origin has no SRV records.
async fn ask_service(visit: Visit<'_>, purpose: Purpose<'_>, origin: &Hop<'_>) -> Option<Result<Answer, Failure>> {
    let (servers, mut failure) =
        (visit.transaction.settings.resolver.resolve_service(origin.host, origin.scheme).await?, Failure::Unresolved);
    for (host, port) in &servers {
        match ask_hop(visit, purpose, &Hop { host, port: *port, ..*origin }).await {
            Err(setback) if !setback.was_sent || visit.transaction.is_repeatable() => failure = setback.failure,
            outcome => return Some(outcome.map_err(|setback| setback.failure)),
        }
    }
    Some(Err(failure))
}

/// `None` if the request is to go to its origin.
async fn ask_parents(visit: Visit<'_>, purpose: Purpose<'_>, number: usize) -> Option<Result<Answer, Failure>> {
    let (transaction, records) = (visit.transaction, &visit.transaction.records);
    let (parents, health, route) =
        (&transaction.settings.config.parents, &transaction.settings.parents, &transaction.route);
    let (group, state) = (&parents.groups()[number], &health.groups[number]);
    if group.go_direct && passes_parents_by(transaction) {
        return None;
    }
    let stand_in = transaction.plugged.parent_selection_url().map(|url| {
        let mut route = Route::default();
        route.aim(&url, None);
        route
    });
    let route = stand_in.as_ref().unwrap_or(route);
    let candidates = group.candidates(&Choice {
        host: route.host().as_bytes(),
        port: route.port(),
        path_and_query: route.path_and_query(),
        cache_key: route.key_text(),
        client: transaction.peer.client.ip(),
        turn: state.turn.fetch_add(1, Relaxed),
        latched: state.latched.load(Relaxed),
    });
    let role = if group.parent_is_proxy { Role::ParentProxy } else { Role::ParentOrigin };
    let (mut attempts_left, mut retries, mut last) =
        (records.http_parent_proxy_total_connect_attempts.max(1), Retries::default(), None);
    let metrics = &visit.shard.telemetry.metrics;
    for index in candidates {
        let (parent, health) = (&parents.hosts()[index], &health.hosts[index]);
        let Some(_pass) = health.admit(records).filter(|_| attempts_left > 0) else { continue };
        if !group.ignore_self_detect && is_this_machine(visit, &parent.host).await {
            continue;
        }
        metrics.add(Metric::ParentSwitches, last.is_some().into());
        let attempts = records.http_parent_proxy_per_parent_connect_attempts.clamp(1, attempts_left);
        let hop = Hop { scheme: scheme_of(transaction), host: &parent.host, port: parent.port, role, attempts };
        match ask_hop(visit, purpose, &hop).await {
            Ok(mut answer) => {
                answer.unstorable = (!group.may_store_from(index)).then_some(NotStored::Peer);
                let kind = group.retry_for(answer.response.status);
                match kind {
                    Some(StatusRetry::Unavailable) => health.note_failure(metrics, parent, records),
                    _ => health.note_success(parent, records),
                }
                if !kind.is_some_and(|kind| transaction.is_repeatable() && retries.take(group, kind)) {
                    state.latched.store(index, Relaxed);
                    return Some(Ok(answer));
                }
                metrics.increment(Metric::ParentRetries);
                last = Some(Ok(answer));
            }
            Err(Setback { failure, was_sent }) => {
                let has_stalled = was_sent && failure == Failure::Silent;
                let is_at_fault = failure.is_origins()
                    && !matches!(failure, Failure::Throttled | Failure::Insecure | Failure::NoSocks);
                if is_at_fault && (!has_stalled || records.http_parent_proxy_enable_parent_timeout_markdowns) {
                    health.note_failure(metrics, parent, records);
                }
                if was_sent && !transaction.is_repeatable() || matches!(failure, Failure::Client(_) | Failure::Plugin) {
                    return Some(Err(failure));
                }
                attempts_left -= attempts;
                last = last.filter(Result::is_ok).or(Some(Err(failure)));
            }
        }
    }
    metrics.add(Metric::ParentsExhausted, last.is_some().into());
    // A parent's answer, even one that was retried, is worth more than none.
    match last {
        Some(Ok(answer)) => Some(Ok(answer)),
        _ if group.go_direct => None,
        last => last.or(Some(Err(Failure::NoParent))),
    }
}

/// Whether a parent could add nothing to the request.
fn passes_parents_by(transaction: &Transaction) -> bool {
    let records = &transaction.records;
    // Traffic Server counts the methods that invalidate an object among those that use the cache.
    let changes_objects = matches!(transaction.request.method, Method::Post | Method::Put | Method::Delete);
    let is_uncacheable = match transaction.policy().bypass() {
        Some(Bypass::CacheOff | Bypass::LooksDynamic | Bypass::RangeLookupOff) => true,
        Some(Bypass::Method) => !changes_objects,
        _ => transaction.tunnel.is_some(),
    };
    !records.http_no_dns_just_forward_to_parent
        && (transaction.request.method == Method::Connect && records.http_parent_proxy_disable_connect_tunneling
            || is_uncacheable && records.http_uncacheable_requests_bypass_parent)
}

async fn is_this_machine(visit: Visit<'_>, host: &str) -> bool {
    visit.transaction.records.http_parent_proxy_self_detect != SelfDetect::Off
        && resolve(visit.transaction, host)
            .await
            .is_ok_and(|addresses| addresses.iter().any(|&address| visit.shard.node.has_address(address)))
}

/// How often a request has been sent on because of a parent's status.
#[derive(Default)]
struct Retries {
    simple: u32,
    unavailable: u32,
}

impl Retries {
    fn take(&mut self, group: &Group, kind: StatusRetry) -> bool {
        let (count, limit) = match kind {
            StatusRetry::Simple => (&mut self.simple, group.simple_retry.limit),
            StatusRetry::Unavailable => (&mut self.unavailable, group.unavailable_retry.limit),
        };
        *count += 1;
        *count <= limit
    }
}
