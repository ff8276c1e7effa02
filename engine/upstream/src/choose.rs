//! Chooses who is asked: an intercept, or the request's parents in their order, and then, if it may go there, its origin.

use std::sync::atomic::Ordering::Relaxed;

use ringroad_config::{Choice, Group, HashUrl, RouteKind, Scheme, SelfDetect, StatusRetry};
use ringroad_http::{Bypass, Method, NotStored};
use ringroad_telemetry::Metric;
use ringroad_txn::{FetchError, Request, Side, Tunnel, Txn, Url};

use crate::answer::{Answer, Upstream};
use crate::fetch::{Fetch, Hop, Naming, Role};
use crate::server::Server;

/// The response of whichever intercept, parent or origin answers.
pub async fn ask(fetch: &Fetch) -> Result<Answer, FetchError> {
    let (txn, url) = (&fetch.txn, &fetch.request.url);
    let (intercept, parent) = {
        let choices = txn.plugins.choices.borrow();
        (choices.intercept.clone(), choices.parent.clone())
    };
    if let Some(intercept) = intercept.filter(|_| !fetch.has_followed_redirect) {
        return Box::pin(intercept.send(fetch)).await;
    }
    if let Some((host, port)) = &parent {
        let attempts = txn.records().http_parent_proxy_per_parent_connect_attempts.max(1);
        let parent = Hop {
            scheme: scheme_of(fetch),
            host,
            port: *port,
            role: Role::ParentProxy,
            attempts,
            naming: Naming::Usual,
        };
        return Box::pin(Server(parent).send(fetch)).await;
    }
    // TLS of our own cannot be put inside a tunnel through a parent.
    let is_partial_blind = txn.sni_route().is_some_and(|route| route.kind == RouteKind::PartialBlind);
    if !txn.config().parents.is_empty()
        && !is_partial_blind
        && let Some(number) = group_of(txn, &fetch.request, fetch.is_redirected)
        && let Some(outcome) = Box::pin(ask_parents(fetch, number)).await
    {
        return outcome;
    }
    let (records, scheme) = (txn.records(), if is_partial_blind { Scheme::Https } else { scheme_of(fetch) });
    let attempts = records.http_connect_attempts_max_retries.saturating_add(1);
    let origin =
        Hop { scheme, host: url.host(), port: url.port(), role: Role::Origin, attempts, naming: Naming::Usual };
    if records.http_no_dns_just_forward_to_parent {
        return Err(FetchError::NoParent);
    }
    if records.srv_enabled
        && fetch.target.is_none()
        && let Some(outcome) = Box::pin(ask_service(fetch, origin)).await
    {
        return outcome;
    }
    Server(origin).send(fetch).await
}

/// Applies `http.no_origin_server_dns`, before the cache is asked: fails if the request needs a parent and has none.
#[inline]
pub fn check_for_parent(txn: &Txn) -> Result<(), FetchError> {
    let records = txn.records.borrow();
    let lacks_one = records.http_no_origin_server_dns
        && records.http_no_dns_just_forward_to_parent
        && group_of(txn, &txn.request(), false).is_none_or(|number| txn.config().parents.groups()[number].is_empty())
        && txn.plugins.choices.borrow().parent.is_none()
        && !txn.plugins.has_intercept();
    if lacks_one { Err(FetchError::NoParent) } else { Ok(()) }
}

fn group_of(txn: &Txn, request: &Request, is_redirected: bool) -> Option<usize> {
    let mut query = txn.rule_query(request);
    query.destination.take_if(|_| is_redirected);
    let strategy = txn.strategy().filter(|_| !is_redirected);
    strategy.or_else(|| txn.config().parents.group_for(query.received_on(txn.peer.local.port())))
}

/// A tunnel carries the client's own TLS, if any.
fn scheme_of(fetch: &Fetch) -> Scheme {
    match fetch.txn.tunnel.get() {
        Some(Tunnel::Connect | Tunnel::Blind) => Scheme::Http,
        _ => fetch.request.url.scheme(),
    }
}

/// `None` if the origin has no SRV records.
async fn ask_service(fetch: &Fetch, origin: Hop<'_>) -> Option<Result<Answer, FetchError>> {
    let mut last_error = FetchError::Dns;
    for (host, port) in &fetch.upstreams.resolver.resolve_service(origin.host, origin.scheme).await? {
        match Server(Hop { host, port: *port, ..origin }).send(fetch).await {
            Err(error) if error != FetchError::Plugin && (error.is_retry_safe() || fetch.is_repeatable()) => {
                last_error = error
            }
            outcome => return Some(outcome),
        }
    }
    Some(Err(last_error))
}

/// `None` if the request is to go to its origin.
async fn ask_parents(fetch: &Fetch, number: usize) -> Option<Result<Answer, FetchError>> {
    let (txn, records, metrics) = (&fetch.txn, &fetch.txn.records(), fetch.metrics());
    let (parents, health) = (&txn.config().parents, &fetch.upstreams.shared.parents);
    let (group, state) = (&parents.groups()[number], &health.groups[number]);
    if group.go_direct && passes_parents_by(fetch) {
        return None;
    }
    let selection_url = txn.plugins.choices.borrow().parent_selection_url.as_ref().map(|url| url.as_named());
    let stand_in = match group.hash_url {
        HashUrl::Request => None,
        HashUrl::CacheKey => key_as_url(fetch),
        HashUrl::Selection => txn.plugins.choices.borrow().parent_selection_url.as_deref().cloned(),
    };
    let url = stand_in.as_ref().unwrap_or(&fetch.request.url);
    let choice = Choice {
        host: url.host_bytes(),
        url: &url.as_named(),
        path_and_query: url.path_and_query(),
        selection_url: selection_url.as_deref(),
        client: txn.peer.client.ip(),
        turn: state.turn.fetch_add(1, Relaxed),
        latched: state.latched.load(Relaxed),
    };
    let candidates = group.candidates_given(&choice, &|host| health.hosts[host].standing(records));
    let role = if group.parent_is_proxy { Role::ParentProxy } else { Role::ParentOrigin };
    let mut attempts_left = records.http_parent_proxy_total_connect_attempts.max(1);
    let (mut retries, mut last) = (Retries::default(), None);
    for index in candidates {
        let (parent, health) = (&parents.hosts()[index], &health.hosts[index]);
        let Some(_attempt) = health.admit(records).filter(|_| attempts_left > 0) else { continue };
        if !group.ignore_self_detect && is_this_machine(fetch, &parent.host).await {
            continue;
        }
        metrics.add(Metric::ParentSwitches, last.is_some().into());
        let attempts = records.http_parent_proxy_per_parent_connect_attempts.clamp(1, attempts_left);
        let (scheme, naming) = naming_for(fetch, group, index);
        let hop = Hop { scheme, host: &parent.host, port: parent.port, role, attempts, naming };
        match Server(hop).send(fetch).await {
            Ok(mut answer) => {
                answer.unstorable = answer.unstorable.or((!group.may_store_from(index)).then_some(NotStored::Peer));
                let kind = group.retry_for(answer.response.status);
                match kind {
                    Some(StatusRetry::Unavailable) => health.note_failure(metrics, parent, records),
                    _ => health.note_success(parent, records),
                }
                if !kind.is_some_and(|kind| fetch.is_repeatable() && retries.take(group, kind)) {
                    state.latched.store(index, Relaxed);
                    return Some(Ok(answer));
                }
                metrics.increment(Metric::ParentRetries);
                txn.log.count(
                    |all| if kind == Some(StatusRetry::Simple) { &mut all.simple } else { &mut all.unavailable },
                );
                last = Some(Ok(answer));
            }
            Err(error) => {
                let is_at_fault = match error {
                    FetchError::Throttled
                    | FetchError::TlsHandshake
                    | FetchError::Certificate
                    | FetchError::NoSocks => false,
                    FetchError::Timeout => records.http_parent_proxy_enable_parent_timeout_markdowns,
                    _ => error.side() == Side::Upstream,
                };
                if is_at_fault {
                    health.note_failure(metrics, parent, records);
                }
                if !error.is_retry_safe() && !fetch.is_repeatable()
                    || matches!(error, FetchError::Client(_) | FetchError::Plugin)
                {
                    return Some(Err(error));
                }
                attempts_left -= attempts;
                last = last.filter(Result::is_ok).or(Some(Err(error)));
            }
        }
    }
    metrics.add(Metric::ParentsExhausted, last.is_some().into());
    // A parent's answer, even one that was retried, is worth more than none.
    match last {
        Some(Ok(answer)) => Some(Ok(answer)),
        _ if group.go_direct => None,
        last => last.or(Some(Err(FetchError::NoParent))),
    }
}

/// How the parent at `index` is asked.
fn naming_for(fetch: &Fetch, group: &Group, index: usize) -> (Scheme, Naming) {
    if group.sends_client_url_to(index) && !fetch.has_followed_redirect && fetch.txn.tunnel.get().is_none() {
        return (fetch.txn.pristine_url().scheme(), Naming::ClientUrl);
    }
    (scheme_of(fetch), if group.host_override { Naming::OwnHost } else { Naming::Usual })
}

/// The cache key that a plugin has set. One that names no host is taken for a path.
fn key_as_url(fetch: &Fetch) -> Option<Url> {
    let choices = fetch.txn.plugins.choices.borrow();
    let key = choices.cache_key.as_ref().filter(|_| !fetch.has_followed_redirect)?;
    Url::parse(key).ok().or_else(|| {
        let mut url = fetch.request.url.clone();
        url.set_path_and_query(key);
        Some(url)
    })
}

/// Whether a parent could add nothing to the request.
fn passes_parents_by(fetch: &Fetch) -> bool {
    let records = fetch.txn.records();
    // Traffic Server counts the methods that invalidate an object among those that use the cache.
    let changes_objects = matches!(fetch.method(), Method::Post | Method::Put | Method::Delete);
    let is_uncacheable = match fetch.txn.cache_terms().policy().bypass() {
        Some(Bypass::CacheOff | Bypass::LooksDynamic | Bypass::RangeLookupOff) => true,
        Some(Bypass::Method) => !changes_objects,
        _ => fetch.txn.tunnel.get().is_some(),
    };
    !records.http_no_dns_just_forward_to_parent
        && (fetch.method() == Method::Connect && records.http_parent_proxy_disable_connect_tunneling
            || is_uncacheable && records.http_uncacheable_requests_bypass_parent)
}

async fn is_this_machine(fetch: &Fetch, host: &str) -> bool {
    let is_own = |addresses: std::rc::Rc<[_]>| addresses.iter().any(|&it| fetch.upstreams.core.host.has_address(it));
    fetch.txn.records().http_parent_proxy_self_detect != SelfDetect::Off
        && fetch.upstreams.resolve(&fetch.txn, host).await.is_ok_and(is_own)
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
