//! Whether a well-formed request is taken at all.

use bytes::Bytes;
use memchr::memmem;
use ringroad_config::MultiRange;
use ringroad_http::{Form, Framing, Method, Name, Version, decimal};

use super::{Refusal, Reply};
use crate::fetch::{ClientFault, Failure};
use crate::shard::Shard;
use crate::transaction::Transaction;

#[inline]
pub fn admit(shard: &Shard, transaction: &Transaction) -> Result<(), Refusal> {
    let (records, request) = (&transaction.records, &transaction.request);
    if !shard.node.config.access.inbound(transaction.client).allows(request.method_text()) {
        return Err(Refusal::new(403, "the access rules do not allow this method from this address"));
    }
    if request.method == Method::Connect {
        return Err(Refusal::new(403, "this proxy opens no tunnels"));
    }
    if matches!((request.framing, records.http_max_post_size), (Framing::Length(len), Some(limit)) if len > limit) {
        return Err(Failure::Client(ClientFault::TooLarge).into());
    }
    if request.fields.has_any(&[Name::Via, Name::Expect]) { check_rare_fields(shard, transaction) } else { Ok(()) }
}

fn check_rare_fields(shard: &Shard, transaction: &Transaction) -> Result<(), Refusal> {
    let request = &transaction.request;
    let passes = request.fields.lines(Name::Via).flat_map(|line| memmem::find_iter(line, &shard.node.identity));
    if passes.count() > transaction.records.http_max_proxy_cycles as usize {
        return Err(Failure::Loop.into());
    }
    if request.version == Version::Http11 && request.fields.has(Name::Expect) && !request.expects_continue() {
        return Err(Refusal::new(417, "the only expectation that can be met is 100-continue"));
    }
    Ok(())
}

/// The reply to an OPTIONS or TRACE that goes no further (RFC 9110 sections 7.6.2, 9.3.7 and 9.3.8).
pub fn own_reply(shard: &Shard, transaction: &Transaction) -> Option<Reply> {
    let request = &transaction.request;
    let is_last_hop =
        request.form == Form::Asterisk || request.fields.only(Name::MaxForwards).and_then(decimal) == Some(0);
    match request.method {
        Method::Options if is_last_hop => Some(Reply::own(shard, 200, "text/plain", Bytes::new())),
        Method::Trace if is_last_hop => {
            let (mut fields, mut echo) =
                (request.fields.clone(), [b"TRACE ", request.path_and_query(), b" HTTP/1.1\r\n"].concat());
            [Name::Authorization, Name::ProxyAuthorization, Name::Cookie]
                .into_iter()
                .for_each(|name| fields.remove(name));
            fields.render(&mut echo);
            echo.extend_from_slice(b"\r\n");
            Some(Reply::own(shard, 200, "message/http", echo.into()))
        }
        _ => None,
    }
}

/// Applies `allow_multi_range`.
pub fn settle_ranges(transaction: &mut Transaction) -> Result<(), Refusal> {
    let fields = &mut transaction.request.fields;
    match transaction.records.http_allow_multi_range {
        _ if fields.members(Name::Range).count() < 2 => {}
        MultiRange::Allow => {}
        MultiRange::Ignore => fields.remove(Name::Range),
        MultiRange::Refuse => return Err(Refusal::new(416, "a request may have one range only")),
    }
    Ok(())
}
