//! Completes a reply, and sends it at the pace that the client reads it. A body that cannot be finished is left cut.

use std::rc::Rc;

use bytes::Bytes;
use ringroad_budget::LOW_MEMORY_BLOCK_BYTES;
use ringroad_http::conditional::{is_not_modified, keep_for_not_modified};
use ringroad_http::{Method, Name, Version, digests};
use ringroad_telemetry::Milestone;
use ringroad_txn::{Client, Error, Hook, Keep, Outcome, PipeClient, Reader, Response, SentReply, Transform};
use ringroad_upstream::Body;

use crate::context::RequestContext;
use crate::local_reply::LocalReply;
use crate::proxy_headers::add_proxy_headers;
use crate::relay::Relayed;
use crate::reply::{Reply, await_room};

/// With TLS each client has its own copy of what is queued, so it gets no more than this at a time.
const ENCRYPTED_BLOCK_BYTES: usize = 128 << 10;

pub enum Head {
    /// The hooks at [`Hook::SendResponse`] are to see it.
    ForHooks,
    Final,
}

/// Turns the reply into a 304 if the client has the response already, and says whether it has.
#[inline(always)]
pub fn apply_conditions(cx: &RequestContext) -> bool {
    let is_unchanged = client_has(cx, &cx.txn.response.borrow()) && (!cx.has_hooks() || client_has_transformed(cx));
    is_unchanged && make_not_modified(cx)
}

#[inline(always)]
fn client_has(cx: &RequestContext, response: &Response) -> bool {
    let request = cx.txn.request.borrow();
    is_not_modified(request.headers(), response.status(), response.headers()) && request.method_kind().is_safe()
}

/// The original's validators say nothing about what a transform makes of it for this client.
#[cold]
fn client_has_transformed(cx: &RequestContext) -> bool {
    let (wanted, original) = (cx.txn.response_transforms(Keep::Original), cx.txn.response.borrow().clone());
    cx.txn.choose_transforms(wanted, &original).is_ok_and(|it| it.is_none_or(|(_, head)| client_has(cx, &head)))
}

fn make_not_modified(cx: &RequestContext) -> bool {
    let mut response = cx.txn.response.borrow_mut();
    response.set_status(304);
    keep_for_not_modified(response.headers_mut());
    let mut reply = cx.reply.borrow_mut();
    reply.blocks.clear();
    (reply.len, reply.stream) = (Some(0), None);
    true
}

/// The transforms that run on this client's body, if any do. The reply's head then describes their result.
#[inline]
pub fn choose_transforms(cx: &RequestContext) -> Result<Option<Vec<Transform>>, LocalReply> {
    let txn = &cx.txn;
    if !cx.has_hooks() || txn.plugins.choices.borrow().response_transforms.is_empty() {
        return Ok(None);
    }
    let mut response = txn.response.borrow().clone();
    response.state_len(cx.reply.borrow().len);
    let is_whole = response.status() != 206 && !cx.reply.borrow().is_tunnel();
    let wanted = if is_whole { txn.response_transforms(Keep::Original) } else { Vec::new() };
    let Some((chosen, mut head)) = txn.choose_transforms(wanted, &response)? else { return Ok(None) };
    if chosen.iter().any(|transform| !transform.is_optional) {
        head.fields.remove("Accept-Ranges");
    }
    let is_unchanged = client_has(cx, &head);
    txn.response.replace(head);
    if !(is_unchanged && make_not_modified(cx)) && txn.request().method_kind() != Method::Head {
        return Ok(Some(chosen));
    }
    let mut reply = cx.reply.borrow_mut();
    reply.set_body(Bytes::new());
    reply.len = None;
    Ok(None)
}

/// Puts the transforms between the reply's body and the client.
pub async fn transform(cx: &Rc<RequestContext>, transforms: Vec<Transform>) -> Result<(), LocalReply> {
    let (original, own, open) = (cx.reply.take(), cx.clone(), cx.txn.keep_open());
    let age = original.age;
    let input = Reader::produced_by(async move |writer| {
        original.len.inspect(|&len| writer.declare_len(len));
        let (pipe, _open) = (PipeClient { output: Some(writer), ..PipeClient::default() }, open);
        send_body(&own, &pipe, original).await.ok_or_else(|| Error::new("the original was cut short").with_status(502))
    });
    let head = cx.txn.response.borrow().clone();
    let begun = cx.txn.transform_response(&transforms, head, input).await;
    let (head, output) = begun.map_err(|error| LocalReply::from(error).after(cx.txn.log.outcome.get()))?;
    cx.txn.response.replace(head);
    let (len, body) = (output.total_len(), Body::of_plugin(output, &cx.txn));
    cx.reply.replace(Reply { len, age, stream: Some(Relayed::new(cx, body, 0..u64::MAX)), ..Reply::default() });
    Ok(())
}

/// Makes an error page or a redirect the reply, with the status and the body that plugins have asked for, if any.
#[cold]
pub fn local_reply(cx: &RequestContext, local: LocalReply) {
    let (txn, reply) = (&cx.txn, &mut *cx.reply.borrow_mut());
    let wanted = std::mem::take(&mut txn.plugins.choices.borrow_mut().own_reply);
    txn.plugins.is_own_reply.set(cx.has_hooks());
    match (wanted.status, wanted.location) {
        (None, _) => local.render(txn, reply),
        (Some(status), None) => LocalReply::new(status, "a plugin has ended the transaction").render(txn, reply),
        (Some(status), Some(location)) => LocalReply::redirect(status, location).render(txn, reply),
    }
    wanted.body.into_iter().for_each(|body| replace_body(&mut txn.response.borrow_mut(), reply, body));
}

/// Gives the reply the proxy's own headers, and its length.
#[inline]
pub fn complete_head(cx: &RequestContext) -> Head {
    let (txn, mut reply, mut response) = (&cx.txn, cx.reply.borrow_mut(), cx.txn.response.borrow_mut());
    let outcome = Outcome { is_from_http_1_0: response.version == Version::Http10, ..txn.log.outcome.get() };
    txn.log.outcome.set(outcome);
    response.version = Version::Http11;
    if cx.has_hooks() && txn.request().method_kind() == Method::Head && txn.received.get().method != Method::Head {
        // A plugin has made a HEAD of the request, and the client still expects a body.
        set_body(&mut response, &mut reply, Bytes::new());
    }
    add_proxy_headers(txn, &mut response, reply.age, &outcome);
    response.state_len(reply.len);
    txn.has_response.set(true);
    // The reply for a hook that has failed here does not go through the same hooks.
    if !txn.plugins.chain.wants(Hook::SendResponse) || txn.plugins.chain.hook() == Some(Hook::SendResponse) {
        reply.before_hooks = None;
        return Head::Final;
    }
    txn.plugins.is_response_touched.set(false);
    txn.plugins.choices.borrow_mut().own_reply = Default::default();
    reply.before_hooks = Some((response.status(), response.headers().mark()));
    Head::ForHooks
}

/// Sends the whole reply if it is at hand, and the client can be given all of it now.
#[inline]
pub fn send_at_once(cx: &RequestContext) -> bool {
    let (txn, mut reply) = (&cx.txn, cx.reply.borrow_mut());
    if reply.before_hooks.is_some() {
        accept_edits(cx, &mut reply);
    }
    let (response, client) = (txn.response.borrow(), txn.client.borrow());
    let Some(client) = &*client else { return true };
    if !txn.expects_body(&response) && !reply.is_tunnel() {
        reply.blocks.clear();
        reply.stream = None;
    }
    if reply.stream.is_some() || reply.blocks.iter().map(Bytes::len).sum::<usize>() > block_bytes(cx) {
        return false;
    }
    note_head_sent(cx, &response, &reply);
    client.send_whole(txn, &response, reply.len, &reply.blocks);
    true
}

pub async fn send_at_clients_pace(cx: &RequestContext) {
    let (Some(client), reply) = (cx.txn.client(), cx.reply.take()) else { return };
    note_head_sent(cx, &cx.txn.response.borrow(), &reply);
    client.send_head(&cx.txn, &cx.txn.response.borrow(), reply.len);
    if send_body(cx, &*client, reply).await.is_some() {
        client.end();
    }
}

/// The most that a client is given at a time. HTTP/2 and 3 hold a body by reference, and encrypt it as it is taken.
#[inline]
pub fn block_bytes(cx: &RequestContext) -> usize {
    let received = cx.txn.received.get();
    match received.is_over_tls && received.version != Version::Http2 {
        true if cx.proxy.budget.is_low() => LOW_MEMORY_BLOCK_BYTES,
        true => ENCRYPTED_BLOCK_BYTES,
        false => usize::MAX,
    }
}

/// Nothing if the body could not be sent whole.
async fn send_body(cx: &RequestContext, client: &dyn Client, reply: Reply) -> Option<()> {
    if let Some(stream) = reply.stream {
        return stream.send(client).await;
    }
    for mut rest in reply.blocks {
        while !rest.is_empty() {
            await_room(&cx.proxy.budget, client).await.ok()?;
            client.send_body(&rest.split_to(rest.len().min(block_bytes(cx))));
        }
    }
    Some(())
}

#[inline]
fn note_head_sent(cx: &RequestContext, response: &Response, reply: &Reply) {
    cx.txn.log.mark(Milestone::ClientBeginWrite);
    cx.txn.log.reply.set(Some(SentReply { status: response.status(), len: reply.len }));
}

/// Makes what the hooks at [`Hook::SendResponse`] have left fit to be sent.
fn accept_edits(cx: &RequestContext, reply: &mut Reply) {
    let (txn, response, is_tunnel) = (&cx.txn, &mut *cx.txn.response.borrow_mut(), reply.is_tunnel());
    let Some((status, mark)) = reply.before_hooks.take() else { return };
    let (is_touched, body) =
        (txn.plugins.is_response_touched.get(), txn.plugins.choices.borrow_mut().own_reply.body.take());
    if is_touched && cx.proxy.telemetry.is_logging() {
        txn.keep_hidden_headers(response);
    }
    // Most hooks only add or remove headers that say nothing about the connection or sharing.
    let is_plain = response.status() == status && !is_tunnel && !response.headers().has_hop_by_hop();
    if is_plain && is_touched {
        response.accept_edits(mark);
    } else if is_touched {
        if response.headers().lists(Name::Connection, "close") {
            txn.peer.is_dismissed.set(true);
        }
        response.accept_edits(mark);
        let (opens_tunnel, had_body) = (txn.opens_tunnel(response.status()), !matches!(status, 100..200 | 204 | 304));
        if opens_tunnel && !is_tunnel {
            response.set_status(status);
        } else if !opens_tunnel && (is_tunnel || response.allows_body() && !had_body) {
            set_body(response, reply, Bytes::new());
        }
        if !reply.is_tunnel() {
            // A plugin speaks for this hop, so its challenge is the client's to answer.
            let challenges: Vec<Vec<u8>> = response.headers().lines(Name::ProxyAuthenticate).map(Into::into).collect();
            response.headers_mut().remove_hop_by_hop();
            challenges.into_iter().for_each(|line| response.headers_mut().add(Name::ProxyAuthenticate, line));
        }
    }
    if let Some(body) = body.filter(|_| !reply.is_tunnel()) {
        replace_body(response, reply, body);
    }
    response.restate_len(reply.len);
}

fn replace_body(response: &mut Response, reply: &mut Reply, (body, content_type): (Bytes, String)) {
    let of_old_body =
        [Name::ContentEncoding, Name::ContentLanguage, Name::ContentRange, Name::ETag, Name::LastModified];
    of_old_body.into_iter().for_each(|name| response.headers_mut().remove(name));
    response.headers_mut().set(Name::ContentType, content_type);
    if response.status() == 206 {
        response.set_status(200);
    }
    set_body(response, reply, body);
}

fn set_body(response: &mut Response, reply: &mut Reply, body: Bytes) {
    digests::remove_all(response.headers_mut());
    reply.set_body(body);
}
