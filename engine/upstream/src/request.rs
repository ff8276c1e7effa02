//! The request as the origin gets it, and what hooks have changed in it since the cache lookup.
//!
//! A response is stored with the values that hooks gave to `Host` and to the headers that it varies on. Only the hooks
//! can say what they would send for the next client, so they are tried on a copy of its transaction when that matters.

use std::rc::Rc;

use ringroad_http::{Framing, Method, Name, Rewrites, Version, decimal};
use ringroad_txn::{CacheStatus, FetchError, Hook, Request, Transform, Txn, request_via};

use crate::core::Upstreams;
use crate::credentials;
use crate::fetch::{Fetch, FetchMode, Role};
use crate::identify::{extend_list, identify};
use crate::trace;

/// Makes the transaction's live server request, and has the hooks see it.
pub async fn prepare(fetch: &Fetch, role: Role, version: Version) -> Result<(), FetchError> {
    let txn = &fetch.txn;
    let mut request = Box::new(build(fetch, &fetch.request, role));
    request.version = version;
    txn.server_request.replace(Some(request));
    txn.plugins.is_server_request_touched.set(false);
    txn.run_hooks(Hook::SendRequest).await?;
    let mut request = txn.server_request.borrow_mut();
    if (role != Role::Origin || txn.records().fleet_origin_is_node && !fetch.has_left_site)
        && let Some((request, position)) = request.as_mut().zip(txn.host.fleet_position(txn))
    {
        request.headers_mut().set(Name::FleetPosition, position);
    }
    match request.as_mut().filter(|request| request.method_bytes() == fetch.request.method_bytes()) {
        Some(request) if fetch.has_left_site && txn.plugins.chain.is_active() => {
            credentials::withhold(request.headers_mut(), role, Some(txn.received.get().end));
            Ok(())
        }
        Some(_) => Ok(()),
        None => Err(txn.fail_plugin("the method cannot be changed at SendRequest").into()),
    }
}

/// What the server request has, as hooks have left it, otherwise than the request that was looked up would give.
pub fn rewrites_of(fetch: &Fetch) -> Option<Rc<Rewrites>> {
    let (looked_up, sent) = (fetch.txn.looked_up.borrow().clone()?, fetch.txn.server_request.borrow());
    if Rc::ptr_eq(&looked_up, &fetch.request) && !fetch.txn.plugins.is_server_request_touched.get() {
        return None;
    }
    let sent = sent.as_deref()?;
    let mut headers = sent.headers().clone();
    // An origin goes by `Host`, which is put back if it was removed. A parent proxy goes by the URL.
    let host = fetch.request.host_header();
    if !headers.has(Name::Host) {
        headers.add(Name::Host, &host);
    }
    let mut named = sent.url.clone();
    if named.set_authority(host).is_ok() && named.host() != sent.url.host() {
        headers.add(Name::Host, sent.url.authority());
    }
    let role = if sent.names_whole_url { Role::ParentProxy } else { Role::Origin };
    Some(Rewrites::between(build(fetch, &looked_up, role).headers(), &headers)).filter(|it| !it.is_empty()).map(Rc::new)
}

/// What hooks would change in the request if it went to the origin. Nothing if they would not let it go.
pub async fn foresee_rewrites(txn: &Txn, upstreams: &Rc<Upstreams>) -> Option<Rc<Rewrites>> {
    let mode = FetchMode::ForCache { stale: None, range: None, if_range: None };
    let trial = Fetch::new(&Rc::new(txn.trial_copy()), upstreams, mode);
    trial.txn.close();
    prepare(&trial, Role::Origin, Version::Http11).await.ok()?;
    Some(rewrites_of(&trial).unwrap_or_default())
}

fn build(fetch: &Fetch, asked: &Request, role: Role) -> Request {
    let (txn, records, mut request) = (&fetch.txn, fetch.txn.records(), asked.clone());
    request.names_whole_url = role == Role::ParentProxy;
    if request.names_whole_url || txn.plugins.chain.is_active() {
        let _ = request.url.set_authority(asked.host_header());
    }
    let headers = request.headers_mut();
    // What the client's `Connection` names is gone already. A header of that name is now the operator's.
    headers.remove_standard_hop_by_hop();
    match fetch.framing {
        Framing::Length(len) => headers.set(Name::ContentLength, itoa::Buffer::new().format(len)),
        _ => headers.remove(Name::ContentLength),
    }
    if records.http_send_100_continue_response || fetch.is_replayable() || !txn.expects_continue() {
        headers.remove(Name::Expect);
    }
    if matches!(fetch.method(), Method::Options | Method::Trace)
        && let Some(left) = headers.only(Name::MaxForwards).and_then(decimal)
    {
        headers.set(Name::MaxForwards, left.saturating_sub(1).to_string());
    }
    if let FetchMode::ForCache { stale, range, if_range } = &fetch.mode {
        [Name::IfNoneMatch, Name::IfModifiedSince, Name::IfRange, Name::Range]
            .into_iter()
            .for_each(|it| headers.remove(it));
        for (validator, condition) in [(Name::ETag, Name::IfNoneMatch), (Name::LastModified, Name::IfModifiedSince)] {
            stale
                .as_ref()
                .and_then(|it| it.response.fields.get(validator))
                .inspect(|value| headers.set(condition, value));
        }
        range.inspect(|range| headers.set(Name::Range, range.to_string()));
        if_range.as_ref().inspect(|validator| headers.set(Name::IfRange, validator));
    }
    if txn.plugins.choices.borrow().response_transforms.iter().any(|it| !it.is_optional) && !fetch.is_for_hole() {
        [Name::Range, Name::IfRange].into_iter().for_each(|name| headers.remove(name));
    }
    let is_own_tag = |tag: &[u8]| tag.starts_with(Transform::OWN_TAG.as_bytes());
    if txn.plugins.chain.is_active() && headers.only(Name::IfNoneMatch).is_some_and(is_own_tag) {
        headers.remove(Name::IfNoneMatch);
    }
    if txn.is_websocket() {
        headers.set(Name::Connection, "Upgrade");
        headers.set(Name::Upgrade, "websocket");
    }
    if role == Role::ParentProxy && records.http_forward_proxy_auth_to_parent {
        asked.headers().lines(Name::ProxyAuthorization).for_each(|line| headers.add(Name::ProxyAuthorization, line));
    }
    if fetch.has_left_site {
        credentials::withhold(headers, role, None);
    }
    identify(txn, &records, headers);
    trace::pass_on(txn, headers);
    let status = match fetch.mode {
        FetchMode::ForCache { stale: Some(_), .. } => CacheStatus::Stale,
        FetchMode::AsAsked if fetch.method().is_safe() && txn.cache_terms().policy().bypass().is_some() => {
            CacheStatus::Bypass
        }
        _ => CacheStatus::UriMiss,
    };
    request_via(txn, &records, status).inspect(|own| extend_list(headers, Name::Via, own));
    request
}
