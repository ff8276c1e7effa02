//! The request as the origin gets it.

use std::io::Write;

use ringroad_config::ClientIpField;
use ringroad_http::{Fields, Framing, Method, Name, RangeSpec, Stored, decimal, push_decimal, push_field};
use smallvec::SmallVec;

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

pub fn fields_for_origin(shard: &Shard, transaction: &Transaction, purpose: Purpose<'_>) -> Fields {
    let (records, request) = (&transaction.records, &transaction.request);
    let mut fields = request.fields.clone();
    fields.remove_hop_by_hop();
    [Name::Host, Name::ContentLength].into_iter().for_each(|name| fields.remove(name));
    if records.http_send_100_continue_response || !request.expects_continue() || request.framing.is_empty() {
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
    name_the_client(transaction, &mut fields);
    let course = match purpose {
        Purpose::Fill { stale: Some(_), .. } => Course::Stale,
        Purpose::Relay if request.method.is_safe() && transaction.policy().bypass().is_some() => Course::Bypass,
        _ => Course::UriMiss,
    };
    via::for_request(shard, transaction, course).inspect(|own| extend_list(&mut fields, Name::Via, own));
    fields
}

fn name_the_client(transaction: &Transaction, fields: &mut Fields) {
    let (records, mut address) = (&transaction.records, SmallVec::<[u8; 64]>::new());
    let _ = write!(address, "{}", transaction.client);
    match records.http_insert_client_ip {
        ClientIpField::Never => {}
        ClientIpField::IfMissing if fields.has(Name::ClientIp) => {}
        ClientIpField::IfMissing | ClientIpField::Always => fields.set(Name::ClientIp, &address),
    }
    if records.http_insert_squid_x_forwarded_for {
        extend_list(fields, Name::XForwardedFor, &address);
    }
}

/// Keeps the list on one line: many origins read only the first.
fn extend_list(fields: &mut Fields, name: Name, member: &[u8]) {
    if fields.has(name) {
        let list = fields.lines(name).chain([member]).collect::<Vec<_>>().join(&b", "[..]);
        fields.set(name, list);
    } else {
        fields.append(name.text(), member);
    }
}

/// The framing is always our own statement, never the client's text.
pub fn render(transaction: &Transaction, fields: &Fields, out: &mut Vec<u8>) {
    let (request, route) = (&transaction.request, &transaction.route);
    for part in [request.method_text(), b" ", route.path_and_query(), b" HTTP/1.1\r\n"] {
        out.extend_from_slice(part);
    }
    push_field(out, "Host", route.host_field());
    fields.render(out);
    match request.framing {
        Framing::Length(len) => {
            out.extend_from_slice(b"Content-Length: ");
            push_decimal(out, len);
            out.extend_from_slice(b"\r\n");
        }
        Framing::Chunked => push_field(out, "Transfer-Encoding", "chunked"),
        Framing::None | Framing::UntilClose => {}
    }
    if !transaction.records.http_keep_alive_enabled_out {
        push_field(out, "Connection", "close");
    }
    out.extend_from_slice(b"\r\n");
}
