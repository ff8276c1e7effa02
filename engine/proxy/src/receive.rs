//! Whether a well-formed request is taken at all, and which global plugins see it.

use std::net::SocketAddr;

use memchr::memmem;
use ringroad_config::{Records, UriParsing};
use ringroad_http::{Form, Method, Name, Version, decimal};
use ringroad_telemetry::{Metric, Milestone};
use ringroad_txn::{FetchError, Request, Tunnel, Txn};

use crate::context::RequestContext;
use crate::fleet::tiers;
use crate::local_reply::LocalReply;
use crate::{forwarded, spelling, tls_rules};

pub enum Admitted {
    /// The request was for the proxy itself, and has its reply.
    Answered,
    WithoutPlugins,
    WithPlugins,
    /// The request is from an edge that has come further than this node.
    AheadOfNode,
}

#[inline]
pub fn admit(cx: &RequestContext) -> Result<Admitted, LocalReply> {
    let (txn, plugins) = (&cx.txn, &cx.config.plugins);
    txn.log.mark(Milestone::ClientHeadRead);
    let mut verdict = check(cx);
    // A request that goes no further still shows plugins its reply.
    if plugins.has_global() && txn.tunnel.get() != Some(Tunnel::Blind) {
        if matches!(verdict, Ok(Admitted::WithoutPlugins | Admitted::AheadOfNode)) {
            verdict = spelling::respell_for_plugins(txn, plugins).and(verdict);
        }
        plugins.attach_global(txn);
    }
    if !cx.has_request_hooks() {
        return verdict;
    }
    let mut request = txn.request_mut();
    if txn.received.get().form != Form::Path && !request.url.host().is_empty() {
        // RFC 9112 section 3.2.2: a host in the request line wins.
        request.set_host_from_url();
    }
    cx.before_hooks.borrow_mut().copy_from(&request);
    cx.earlier_url.borrow_mut().clone_from(&request.url);
    cx.host_mark.set(request.headers().mark());
    verdict.map(|admitted| if let Admitted::WithoutPlugins = admitted { Admitted::WithPlugins } else { admitted })
}

/// Applies `ip_allow.yaml`.
#[inline(always)]
pub fn check_method(cx: &RequestContext, request: &Request, records: &Records) -> Result<(), LocalReply> {
    let methods = cx.txn.config().access.inbound(cx.txn.peer.subject(records));
    if cx.purges_for_outsider.get() {
        Err(LocalReply::new(403, "the access rules do not allow this method for the client that it was forwarded for"))
    } else if methods.allows(request.method_bytes()) || cx.txn.peer.is_operator {
        Ok(())
    } else {
        Err(LocalReply::forbidden())
    }
}

#[inline]
fn check(cx: &RequestContext) -> Result<Admitted, LocalReply> {
    let (txn, records) = (&cx.txn, &*cx.txn.settings.records);
    txn.peer.target().inspect(|&target| name_target(txn, target));
    if txn.peer.is_paced.take() {
        txn.client().inspect(|client| client.with_socket(&mut |socket| _ = socket.set_pacing_rate(None)));
    }
    cx.purges_for_outsider.set(forwarded::purges_for_outsider(txn));
    if txn.request.borrow().headers().has_connection_options() {
        // The origin will not see these, so they must not select a variant.
        txn.request_mut().headers_mut().remove_connection_options();
    }
    let request = txn.request.borrow();
    txn.tunnel.update(|tunnel| tunnel.or(tunnel_asked_for(&request)));
    if !records.http_enabled {
        return Err(LocalReply::new(403, "HTTP is switched off"));
    }
    let is_in_urls = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._~:/?[]@!$&'()*+,;=%".contains(byte);
    let is_well_spelt = match records.http_strict_uri_parsing {
        UriParsing::Lenient => true,
        UriParsing::Printable => request.url.path_and_query().is_ascii(),
        UriParsing::Rfc3986 => request.url.path_and_query().iter().all(is_in_urls),
    };
    if !is_well_spelt {
        return Err(LocalReply::new(400, "the URL has a character that must be escaped"));
    }
    tls_rules::check(txn, &request.url)?;
    if request.headers().has_any(&[Name::Via, Name::Expect, Name::FleetPosition]) {
        drop(request);
        return admit_with_rare_headers(cx);
    }
    admit_method(cx, &request)
}

#[inline]
fn admit_method(cx: &RequestContext, request: &Request) -> Result<Admitted, LocalReply> {
    match request.method_kind() {
        Method::Options | Method::Trace => answer_as_last_hop(cx, request),
        _ => Ok(Admitted::WithoutPlugins),
    }
}

#[inline(never)]
fn admit_with_rare_headers(cx: &RequestContext) -> Result<Admitted, LocalReply> {
    let is_from_edge = cx.txn.request.borrow().headers().has(Name::FleetPosition);
    let is_ahead = is_from_edge && tiers::take_demand(cx);
    let request = cx.txn.request.borrow();
    check_rare_headers(&cx.txn, &request)?;
    match admit_method(cx, &request)? {
        Admitted::WithoutPlugins if is_ahead => Ok(Admitted::AheadOfNode),
        admitted => Ok(admitted),
    }
}

/// Gives an intercepted request that names no host the address that it was meant for.
#[cold]
fn name_target(txn: &Txn, target: SocketAddr) {
    let url = &mut txn.request_mut().url;
    if url.host().is_empty() && txn.received.get().form == Form::Path && url.set_host(target.ip().to_string()).is_ok() {
        url.set_port(target.port());
    }
}

/// RFC 9110 section 9.3.6, and RFC 6455 section 4.1.
#[inline]
fn tunnel_asked_for(request: &Request) -> Option<Tunnel> {
    let headers = request.headers();
    let upgrades = headers.lists(Name::Upgrade, "websocket") && headers.lists(Name::Connection, "upgrade");
    match request.method_kind() {
        Method::Connect => Some(Tunnel::Connect),
        Method::Get if upgrades && request.version == Version::Http11 => Some(Tunnel::WebSocket),
        _ => None,
    }
}

fn check_rare_headers(txn: &Txn, request: &Request) -> Result<(), LocalReply> {
    let uuid = txn.host.process_telemetry().uuid();
    let passes = request.headers().lines(Name::Via).flat_map(|line| memmem::find_iter(line, uuid));
    if passes.count() > txn.settings.records.http_max_proxy_cycles as usize {
        txn.host.telemetry().metrics.increment(Metric::LoopsThroughOthers);
        return Err(FetchError::Loop.into());
    }
    if request.version != Version::Http10 && request.headers().has(Name::Expect) && !txn.expects_continue() {
        return Err(LocalReply::new(417, "the only expectation that can be met is 100-continue"));
    }
    Ok(())
}

/// Answers an OPTIONS or a TRACE that goes no further (RFC 9110 sections 7.6.2, 9.3.7 and 9.3.8).
fn answer_as_last_hop(cx: &RequestContext, request: &Request) -> Result<Admitted, LocalReply> {
    let hops_left = request.headers().only(Name::MaxForwards).and_then(decimal);
    if cx.txn.received.get().form != Form::Asterisk && hops_left != Some(0) {
        return Ok(Admitted::WithoutPlugins);
    }
    check_method(cx, request, &cx.txn.settings.records)?;
    let mut echo = Vec::new();
    if request.method_kind() == Method::Trace {
        let mut headers = request.headers().clone();
        [Name::Authorization, Name::ProxyAuthorization, Name::Cookie].into_iter().for_each(|name| headers.remove(name));
        echo = [b"TRACE ", request.url.path_and_query(), b" HTTP/1.1\r\n"].concat();
        headers.render(&mut echo);
        echo.extend_from_slice(b"\r\n");
    }
    let mut response = cx.reply.borrow_mut().make_local(200, "message/http", echo.into());
    if request.method_kind() == Method::Options {
        response.headers_mut().append("Allow", "CONNECT, DELETE, GET, HEAD, OPTIONS, POST, PURGE, PUT, PUSH, TRACE");
    }
    cx.txn.response.replace(response);
    Ok(Admitted::Answered)
}
