//! What plugins do to a reply on its way out: their own in its place, transforms, and the last hook.

use std::future::pending;
use std::rc::Rc;

use bytes::Bytes;
use futures_lite::FutureExt;
use ringroad_http::conditional::{is_not_modified, not_modified};
use ringroad_http::{Method, Name, digests};
use ringroad_plugins::{self as plugins, Error, Hook, Transform, Writer};

use super::conduit::Conduit;
use super::{Body, Run, amend, current, has_body, put_operator_first, transforms};
use crate::client::{self, Client, Payload, Refusal, Reply, Visit};
use crate::transaction::Transaction;

pub async fn deliver(visit: Visit<'_>, client: &Rc<dyn Client>, reply: Result<Reply, Refusal>) {
    let (run, visit) = (Run::of(visit.transaction), current(visit));
    let chosen = reply.as_ref().map_or(Ok(None), |reply| {
        let is_whole = reply.response.status != 206 && !matches!(reply.body, Payload::Tunnel(_));
        let wanted = if is_whole { transforms::for_clients(&run) } else { Vec::new() };
        transforms::choose(&run, wanted, &reply.response, reply.len)
    });
    let mut reply = match (reply, chosen) {
        (Ok(reply), Ok(None)) => reply,
        (Ok(reply), Ok(Some((transforms, response)))) => {
            return Box::pin(send_transformed(visit, client, &transforms, Reply { response, ..reply })).await;
        }
        (Err(refusal), _) => own_reply(visit, refusal),
        (_, Err(failure)) => own_reply(visit, failure.into()),
    };
    client::deliver(as_asked(visit, &mut reply), client, reply).await;
}

async fn send(visit: Visit<'_>, client: &Rc<dyn Client>, mut reply: Reply) {
    client::deliver(as_asked(visit, &mut reply), client, reply).await;
}

/// Whether there is a body depends on the method that the client used, not on the one that a plugin has set.
fn as_asked<'a>(mut visit: Visit<'a>, reply: &mut Reply) -> Visit<'a> {
    let (request, was_head) = (&visit.transaction.request, Run::of(visit.transaction).method == Method::Head);
    if was_head != (request.method == Method::Head) {
        let method = if was_head { "HEAD" } else { "GET" };
        let request = request.remade(method, request.host(), request.path_and_query(), request.fields.clone());
        visit = amend(visit, Transaction { request, ..visit.transaction.clone() });
        if !was_head {
            set_body(reply, Bytes::new());
        }
    }
    visit
}

async fn send_transformed(visit: Visit<'_>, client: &Rc<dyn Client>, transforms: &[Transform], mut reply: Reply) {
    let transaction = visit.transaction;
    if transforms.iter().any(|transform| !transform.is_optional) {
        reply.response.fields.retain(|field| !field.name.eq_ignore_ascii_case(b"accept-ranges"));
    }
    let (len, original) = (reply.len.take(), std::mem::replace(&mut reply.body, Payload::Pieces(Default::default())));
    if transaction.request.method.is_safe() && is_not_modified(&transaction.request.fields, &reply.response) {
        reply.response = not_modified(&reply.response);
    }
    if !has_body(transaction, &reply.response) {
        return send(visit, client, reply).await;
    }
    let (writer, input) = Writer::new();
    len.inspect(|&len| writer.declare_len(len));
    let feed = async {
        let conduit = Conduit { output: Some(writer.clone()), ..Conduit::default() };
        match client::send_payload(visit, &conduit, original).await {
            Some(()) => conduit.end(),
            None => writer.cut(Error::new("the original was cut short").with_status(502)),
        }
        pending().await
    };
    let pass_on = async {
        let reply = match transforms::start(transaction, transforms, input).await {
            Ok(output) => {
                let (len, body) = (output.total_len(), Body::piped(output, transaction));
                Reply { len, body: Payload::Relayed(body, 0..u64::MAX), ..reply }
            }
            Err(failure) => own_reply(visit, Refusal::from(failure).after(reply.outcome)),
        };
        send(visit, client, reply).await;
    };
    feed.or(pass_on).await;
}

/// The refusal's reply, unless plugins have asked for another status or body.
fn own_reply(visit: Visit<'_>, refusal: Refusal) -> Reply {
    let run = Run::of(visit.transaction);
    run.state().facts.borrow_mut().is_own_reply = true;
    let wanted = std::mem::take(&mut run.state().choices.borrow_mut().own_reply);
    let refusal = match (wanted.status, wanted.location) {
        (None, _) => refusal,
        (Some(status), None) => Refusal::new(status, "a plugin has ended the transaction"),
        (Some(status), Some(location)) => Refusal::redirect(status, location),
    };
    let mut reply = refusal.reply(visit.shard, visit.transaction);
    wanted.body.into_iter().for_each(|(body, content_type)| replace_body(&mut reply, body, &content_type));
    reply
}

/// Runs the hooks on a reply that has the proxy's own fields.
pub async fn send_response<'a>(visit: Visit<'a>, reply: &mut Reply) -> Visit<'a> {
    let run = Run::of(visit.transaction);
    let state = run.state();
    show(&run, reply);
    state.is_response_touched.set(false);
    state.choices.borrow_mut().own_reply = Default::default();
    if run.call(Hook::SendResponse).await.is_err() {
        *reply = own_reply(visit, crate::fetch::Failure::Plugin.into());
        client::dress(visit.transaction, reply);
        show(&run, reply);
        return current(visit);
    }
    if let Some(changed) = run.handle.response().filter(|_| state.is_response_touched.get()) {
        let (had_body, status) = (reply.response.allows_body(), reply.response.status);
        let fields = changed.fields.inner();
        if fields.lists(Name::Connection, "close") {
            Rc::make_mut(&mut state.records.borrow_mut()).http_keep_alive_enabled_in = false;
        }
        let origins_end = reply.response.fields.mark();
        reply.response = changed.to_engine();
        put_operator_first(&mut reply.response.fields, origins_end);
        let is_tunnel = matches!(reply.body, Payload::Tunnel(_));
        if visit.transaction.opens_tunnel(&reply.response) != is_tunnel && !is_tunnel {
            reply.response.set_status(status);
        } else if visit.transaction.opens_tunnel(&reply.response) != is_tunnel
            || reply.response.allows_body() && !had_body
        {
            set_body(reply, Bytes::new());
        }
        if !matches!(reply.body, Payload::Tunnel(_)) {
            reply.response.fields.remove_hop_by_hop();
        }
    }
    let body = state.choices.borrow_mut().own_reply.body.take();
    if let Some((body, content_type)) = body.filter(|_| !matches!(reply.body, Payload::Tunnel(_))) {
        replace_body(reply, body, &content_type);
    }
    current(visit)
}

/// The version is the proxy's own, whatever the origin's was.
fn show(run: &Run, reply: &Reply) {
    let mut shown = plugins::Response::from_engine(&reply.response, reply.len);
    shown.version = plugins::Version::Http11;
    run.state().response.replace(Some(shown));
}

fn replace_body(reply: &mut Reply, body: Bytes, content_type: &str) {
    let fields = &mut reply.response.fields;
    [Name::ContentEncoding, Name::ContentLanguage, Name::ContentRange, Name::ETag, Name::LastModified]
        .into_iter()
        .for_each(|name| fields.remove(name));
    fields.set(Name::ContentType, content_type);
    if reply.response.status == 206 {
        reply.response.set_status(200);
    }
    set_body(reply, body);
}

fn set_body(reply: &mut Reply, body: Bytes) {
    digests::remove_all(&mut reply.response.fields);
    (reply.len, reply.body) = (Some(body.len() as u64), Payload::Pieces([body].into()));
}
