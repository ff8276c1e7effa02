//! What is settled between remapping and the lookup: the origin's address, `cache.config`, and a body that is read ahead.

use std::net::SocketAddr;

use bytes::BytesMut;
use ringroad_config::{ClientTarget, MultiRange};
use ringroad_http::{self as http, Form, Framing, Method, Name, normalise_accept_encoding};
use ringroad_txn::{ClientError, FetchError, Received, Response, Target, Timeouts, Txn};
use ringroad_upstream::check_for_parent;

use crate::context::RequestContext;
use crate::local_reply::LocalReply;
use crate::{forwarded, remap};

pub enum Needs {
    Nothing,
    /// The origin's name must be resolved before the cache is asked.
    Addresses,
}

/// Checks the request as the hooks have left it, and its body's framing.
#[inline]
pub fn check_routed(cx: &RequestContext) -> Result<Needs, LocalReply> {
    let txn = &cx.txn;
    remap::check_changes(txn)?;
    let (records, method) = (txn.records.borrow(), txn.request.borrow().method_kind());
    if txn.plugins.has_intercept() {
        if method == Method::Connect {
            return Err(txn.fail_plugin("a CONNECT cannot be intercepted").into());
        }
        txn.tunnel.set(None);
    }
    let needs_length =
        matches!(method, Method::Post | Method::Put | Method::Push) && records.http_post_check_content_length_enabled;
    match txn.received.get().framing {
        Framing::None if needs_length => {
            return Err(LocalReply::new(411, "the request must state the length of its body"));
        }
        Framing::None | Framing::Length(0) => {}
        _ if txn.tunnel.get().is_some() => {
            return Err(LocalReply::new(400, "a request for a tunnel cannot have a body"));
        }
        Framing::Length(len) if records.http_max_post_size.is_some_and(|limit| len > limit) => {
            return Err(FetchError::Client(ClientError::TooLarge).into());
        }
        _ if method == Method::Post && records.http_disallow_post_100_continue && txn.expects_continue() => {
            return Err(LocalReply::new(405, "a POST may not expect 100-continue"));
        }
        _ => {}
    }
    let has_target = txn.peer.target().is_some() && records.http_use_client_target_addr != ClientTarget::Ignored;
    Ok(if has_target || needs_destination(txn) { Needs::Addresses } else { Needs::Nothing })
}

/// Finds the address that an intercepted client may go to, and the one that rules ask about.
pub async fn resolve(cx: &RequestContext) -> Result<(), LocalReply> {
    let (txn, request) = (&cx.txn, cx.txn.request());
    let target = match txn.peer.target() {
        Some(address) => choose_target(cx, address).await,
        None => None,
    };
    let destination = match target {
        _ if !needs_destination(txn) => None,
        Some(target) => Some(target.address.ip()),
        None => match cx.config.upstreams.resolve(txn, request.url.host()).await {
            Err(error) if !txn.records().http_doc_in_cache_skip_dns => return Err(error.into()),
            addresses => addresses.ok().map(|addresses| addresses[0]),
        },
    };
    let mut route = txn.route.borrow_mut();
    (route.target, route.destination) = (target, destination);
    Ok(())
}

/// Applies `cache.config`, `normalize_ae`, `forward_client_host`, `no_origin_server_dns` and `allow_multi_range` 2.
#[inline]
pub fn apply_rules(cx: &RequestContext) -> Result<(), LocalReply> {
    let (txn, rules, records) = (&cx.txn, &cx.txn.config().cache_rules, cx.txn.records.borrow());
    if records.url_remap_forward_client_host {
        forwarded::tell_site(txn);
    }
    let mut request = txn.request_mut();
    normalise_accept_encoding(request.headers_mut(), records.http_normalize_ae);
    if !rules.is_empty() {
        let control = rules.decide(txn.rule_query(&request).received_on(txn.peer.local.port()));
        txn.route.borrow_mut().cache_control = control;
    }
    if records.http_allow_multi_range == MultiRange::Refuse && request.headers().members(Name::Range).count() > 1 {
        return Err(LocalReply::new(416, "a request may have one range only"));
    }
    drop(request);
    Ok(check_for_parent(txn)?)
}

/// Whether the whole body is read before it goes anywhere, so that it can be sent again or to shield the origin.
#[inline]
pub fn reads_body_ahead(cx: &RequestContext) -> bool {
    let (txn, framing) = (&cx.txn, cx.txn.received.get().framing);
    if framing.is_empty() || matches!(txn.request().method_kind(), Method::Push | Method::Purge) {
        return false;
    }
    let records = txn.records();
    let may_be_sent_again = records.http_number_of_redirections > 0 || !txn.config().parents.is_empty();
    let is_small = framing.length().is_some_and(|len| len <= records.http_post_copy_size as u64);
    records.http_request_buffer_enabled || may_be_sent_again && is_small && !txn.expects_continue()
}

pub async fn read_body(cx: &RequestContext) -> Result<(), LocalReply> {
    let (txn, records, mut body) = (&cx.txn, cx.txn.records(), BytesMut::new());
    let client = txn.client().ok_or(FetchError::Client(ClientError::Gone))?;
    let limit = records.http_max_post_size.unwrap_or(u64::MAX).min(records.http_post_copy_size as u64);
    let check = |len: u64| if len > limit { Err(FetchError::Client(ClientError::TooLarge)) } else { Ok(()) };
    check(txn.received.get().framing.length().unwrap_or(0))?;
    send_continue(txn);
    while let Some(bytes) = client.receive_body(records.client_idle_timeout()).await.map_err(FetchError::Client)? {
        check((body.len() + bytes.len()) as u64)?;
        body.extend_from_slice(&bytes);
    }
    txn.received.update(|received| Received { framing: Framing::Length(body.len() as u64), ..received });
    txn.body.replace(Some(body.freeze()));
    Ok(())
}

/// Sends `100 Continue` if the proxy is to do that rather than the origin. Gives the request's method.
#[inline]
pub fn invite_body(cx: &RequestContext) -> Method {
    let (txn, method) = (&cx.txn, cx.txn.request.borrow().method_kind());
    if !txn.received.get().framing.is_empty()
        && txn.body.borrow().is_none()
        && (method == Method::Push || txn.records().http_send_100_continue_response)
    {
        send_continue(txn);
    }
    method
}

fn send_continue(txn: &Txn) {
    if let Some(client) = txn.client().filter(|_| txn.expects_continue()) {
        client.send_interim(txn, &Response::from_parsed(http::Response::new(100)));
    }
}

#[inline]
fn needs_destination(txn: &Txn) -> bool {
    let (config, skips_dns) = (txn.config(), txn.records.borrow().http_doc_in_cache_skip_dns);
    (config.cache_rules.needs_destination() || config.parents.needs_destination() || !skips_dns)
        && !txn.plugins.has_intercept()
}

/// Applies `use_client_target_addr` to a request that was meant for `address`.
async fn choose_target(cx: &RequestContext, address: SocketAddr) -> Option<Target> {
    let (txn, request) = (&cx.txn, cx.txn.request());
    if txn.rule().is_some()
        || request.url.host() != cx.received_url().host()
        || txn.received.get().form == Form::Authority
    {
        return None;
    }
    let is_trusted = match txn.records().http_use_client_target_addr {
        ClientTarget::Ignored => return None,
        // Whoever has another port of the host does not speak for this one.
        _ if request.url.port() != address.port() => false,
        ClientTarget::Trusted => true,
        ClientTarget::Verified => {
            cx.config.upstreams.resolve(txn, request.url.host()).await.is_ok_and(|known| known.contains(&address.ip()))
        }
    };
    Some(Target { address, is_trusted })
}
