//! The request as the origin gets it.

use ringroad_http::{Fields, Framing, Method, Name, RangeSpec, Stored, Version, decimal, push_decimal, push_field};

use super::credentials;
use super::identify::{extend_list, identify};
use super::upstream::Role;
use crate::client::{Course, via};
use crate::shard::Shard;
use crate::transaction::Transaction;

#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// The client's conditions and ranges go to the origin.
    Relay,
    /// The response is for the cache, which will apply the client's conditions and ranges itself.
    Fill { stale: Option<&'a Stored>, range: Option<RangeSpec>, if_range: Option<&'a [u8]> },
}

pub fn fields_for_origin(shard: &Shard, transaction: &Transaction, purpose: Purpose<'_>, role: Role) -> Fields {
    let (records, request) = (&transaction.records, &transaction.request);
    let mut fields = request.fields.clone();
    // What the client's `Connection` names is gone already. A field of that name is now the operator's.
    fields.remove_standard_hop_by_hop();
    [Name::Host, Name::ContentLength].into_iter().for_each(|name| fields.remove(name));
    if records.http_send_100_continue_response
        || transaction.body.is_some()
        || !request.expects_continue()
        || request.framing.is_empty()
    {
        fields.remove(Name::Expect);
    }
    if matches!(request.method, Method::Options | Method::Trace)
        && let Some(left) = fields.only(Name::MaxForwards).and_then(decimal)
    {
        fields.set(Name::MaxForwards, left.saturating_sub(1).to_string());
    }
    if let Purpose::Fill { stale, range, if_range } = purpose {
        [Name::IfNoneMatch, Name::IfModifiedSince, Name::IfRange, Name::Range]
            .into_iter()
            .for_each(|it| fields.remove(it));
        for (validator, condition) in [(Name::ETag, Name::IfNoneMatch), (Name::LastModified, Name::IfModifiedSince)] {
            stale.and_then(|stale| stale.response.fields.get(validator)).inspect(|value| fields.set(condition, value));
        }
        range.inspect(|range| fields.set(Name::Range, range.to_string()));
        if_range.inspect(|validator| fields.set(Name::IfRange, validator));
    }
    if transaction.is_websocket() {
        fields.set(Name::Connection, "Upgrade");
        fields.set(Name::Upgrade, "websocket");
    }
    if role == Role::ParentProxy && records.http_forward_proxy_auth_to_parent {
        request.fields.lines(Name::ProxyAuthorization).for_each(|line| fields.add(Name::ProxyAuthorization, line));
    }
    if transaction.has_left_site {
        credentials::withhold(&mut fields, role, None);
    }
    identify(shard, transaction, &mut fields);
    let course = match purpose {
        Purpose::Fill { stale: Some(_), .. } => Course::Stale,
        Purpose::Relay if request.method.is_safe() && transaction.policy().bypass().is_some() => Course::Bypass,
        _ => Course::UriMiss,
    };
    via::for_request(shard, transaction, course).inspect(|own| extend_list(&mut fields, Name::Via, own));
    fields
}

/// The framing is always our own statement, never the client's text.
pub fn render(transaction: &Transaction, role: Role, version: Version, fields: &Fields, out: &mut Vec<u8>) {
    let (request, route) = (&transaction.request, &transaction.route);
    out.extend_from_slice(request.method_text());
    out.push(b' ');
    if request.method == Method::Connect {
        out.extend_from_slice(route.host().as_bytes());
        out.push(b':');
        push_decimal(out, route.port().into());
    } else {
        if role == Role::ParentProxy {
            [route.scheme().as_str().as_bytes(), b"://", route.host_field()]
                .iter()
                .for_each(|part| out.extend_from_slice(part));
        }
        out.extend_from_slice(route.path_and_query());
    }
    out.extend_from_slice(if version == Version::Http11 { b" HTTP/1.1\r\n" } else { b" HTTP/1.0\r\n" });
    push_field(out, "Host", route.host_field());
    end_head(transaction, version, fields, out);
}

/// All that follows `Host`.
pub fn end_head(transaction: &Transaction, version: Version, fields: &Fields, out: &mut Vec<u8>) {
    fields.render(out);
    match transaction.request.framing {
        Framing::Length(len) => {
            out.extend_from_slice(b"Content-Length: ");
            push_decimal(out, len);
            out.extend_from_slice(b"\r\n");
        }
        Framing::Chunked => push_field(out, "Transfer-Encoding", "chunked"),
        Framing::None | Framing::UntilClose => {}
    }
    match (transaction.records.http_keep_alive_enabled_out, version) {
        (true, Version::Http10) => push_field(out, "Connection", "keep-alive"),
        (false, _) if transaction.tunnel.is_none() => push_field(out, "Connection", "close"),
        _ => {}
    }
    out.extend_from_slice(b"\r\n");
}
