//! Whether a well-formed request is taken at all.

use memchr::memmem;
use ringroad_config::{MultiRange, UriParsing};
use ringroad_http::{Form, Framing, Method, Name, Request, Version, decimal};

use super::{Refusal, Reply};
use crate::fetch::{ClientFault, Failure};
use crate::shard::Shard;
use crate::tls;
use crate::transaction::{Transaction, Tunnel};

#[inline]
pub fn admit(shard: &Shard, transaction: &Transaction) -> Result<(), Refusal> {
    let (records, request) = (&transaction.records, &transaction.request);
    if !records.http_enabled {
        return Err(Refusal::new(403, "HTTP is switched off"));
    }
    let is_in_urls = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._~:/?[]@!$&'()*+,;=%".contains(byte);
    let is_well_spelt = match records.http_strict_uri_parsing {
        UriParsing::Lenient => true,
        UriParsing::Printable => request.path_and_query().is_ascii(),
        UriParsing::Rfc3986 => request.path_and_query().iter().all(is_in_urls),
    };
    if !is_well_spelt {
        return Err(Refusal::new(400, "the URL has a character that must be escaped"));
    }
    match transaction.tunnel {
        Some(Tunnel::Blind) => {}
        _ if request.is_over_tls || request.is_https() => tls::check(transaction)?,
        Some(Tunnel::Connect) => tls::check_tunnel(transaction)?,
        _ => {}
    }
    if request.fields.has_any(&[Name::Via, Name::Expect]) { check_rare_fields(shard, transaction) } else { Ok(()) }
}

/// Applies `ip_allow.yaml`.
#[inline]
pub fn check_method(transaction: &Transaction) -> Result<(), Refusal> {
    let methods = transaction.settings.config.access.inbound(transaction.peer.subject(&transaction.records));
    if transaction.purges_for_outsider {
        Err(Refusal::new(403, "the access rules do not allow this method for the client that it was forwarded for"))
    } else if methods.allows(transaction.request.method_text()) || transaction.peer.is_operator {
        Ok(())
    } else {
        Err(forbidden())
    }
}

pub fn forbidden() -> Refusal {
    Refusal::new(403, "the access rules do not allow this method from this address")
}

/// RFC 9110 section 9.3.6, and RFC 6455 section 4.1.
pub fn tunnel_asked_for(request: &Request) -> Option<Tunnel> {
    let upgrades =
        request.fields.lists(Name::Upgrade, "websocket") && request.fields.lists(Name::Connection, "upgrade");
    match request.method {
        Method::Connect => Some(Tunnel::Connect),
        Method::Get if upgrades && request.version == Version::Http11 => Some(Tunnel::WebSocket),
        _ => None,
    }
}

pub fn check_body(transaction: &Transaction) -> Result<(), Refusal> {
    let (records, request) = (&transaction.records, &transaction.request);
    let needs_length = records.http_post_check_content_length_enabled
        && matches!(request.method, Method::Post | Method::Put | Method::Push);
    match request.framing {
        Framing::None if needs_length => Err(Refusal::new(411, "the request must state the length of its body")),
        Framing::None | Framing::Length(0) => Ok(()),
        _ if transaction.tunnel.is_some() => Err(Refusal::new(400, "a request for a tunnel cannot have a body")),
        Framing::Length(len) if records.http_max_post_size.is_some_and(|limit| len > limit) => {
            Err(Failure::Client(ClientFault::TooLarge).into())
        }
        _ if request.method == Method::Post
            && records.http_disallow_post_100_continue
            && request.expects_continue() =>
        {
            Err(Refusal::new(405, "a POST may not expect 100-continue"))
        }
        _ => Ok(()),
    }
}

fn check_rare_fields(shard: &Shard, transaction: &Transaction) -> Result<(), Refusal> {
    let request = &transaction.request;
    let passes = request.fields.lines(Name::Via).flat_map(|line| memmem::find_iter(line, &shard.node.identity));
    if passes.count() > transaction.records.http_max_proxy_cycles as usize {
        return Err(Failure::Loop.into());
    }
    if request.version != Version::Http10 && request.fields.has(Name::Expect) && !request.expects_continue() {
        return Err(Refusal::new(417, "the only expectation that can be met is 100-continue"));
    }
    Ok(())
}

/// The reply to an OPTIONS or TRACE that goes no further (RFC 9110 sections 7.6.2, 9.3.7 and 9.3.8).
pub fn own_reply(shard: &Shard, transaction: &Transaction) -> Result<Option<Reply>, Refusal> {
    let request = &transaction.request;
    let is_last_hop =
        request.form == Form::Asterisk || request.fields.only(Name::MaxForwards).and_then(decimal) == Some(0);
    if !is_last_hop || !matches!(request.method, Method::Options | Method::Trace) {
        return Ok(None);
    }
    check_method(transaction)?;
    let mut echo = Vec::new();
    if request.method == Method::Trace {
        let mut fields = request.fields.clone();
        [Name::Authorization, Name::ProxyAuthorization, Name::Cookie].into_iter().for_each(|name| fields.remove(name));
        echo = [b"TRACE ", request.path_and_query(), b" HTTP/1.1\r\n"].concat();
        fields.render(&mut echo);
        echo.extend_from_slice(b"\r\n");
    }
    Ok(Some(Reply::own(shard, 200, "message/http", echo.into())))
}

/// Applies `allow_multi_range` 2.
pub fn check_ranges(Transaction { records, request, .. }: &Transaction) -> Result<(), Refusal> {
    if records.http_allow_multi_range == MultiRange::Refuse && request.fields.members(Name::Range).count() > 1 {
        return Err(Refusal::new(416, "a request may have one range only"));
    }
    Ok(())
}
