//! Requests that go past the cache, and the objects that they make invalid.

use std::time::Duration;

use ringroad_cache::purge;
use ringroad_http::{self as http, Name};
use ringroad_txn::{Key, Outcome, Response};
use ringroad_upstream::Answer;

use crate::context::RequestContext;
use crate::local_reply::LocalReply;
use crate::relay::Relayed;
use crate::{fetch, key};

/// Asks the origin, or the plugin that stands for it and the cache, and makes its response the reply.
pub async fn relay(cx: &RequestContext) -> Result<(), LocalReply> {
    let is_intercepted = cx.txn.plugins.is_intercepted();
    if !is_intercepted && cx.txn.cache_terms().policy().only_if_cached() {
        return Err(LocalReply::not_cached());
    }
    let answer = fetch::as_asked(cx).await.map_err(|error| LocalReply::from(error).after(cx.txn.log.outcome.get()))?;
    if !is_intercepted {
        invalidate(cx, &answer.response).await;
    }
    as_it_came(cx, answer);
    Ok(())
}

/// Makes `answer` the reply, unchanged.
pub fn as_it_came(cx: &RequestContext, Answer { response, len, mut body, .. }: Answer) {
    cx.txn.log.outcome.update(|outcome| Outcome { origin_status: Some(response.status), ..outcome });
    cx.txn.response.replace(Response::from_parsed(response));
    let mut reply = cx.reply.borrow_mut();
    reply.clear();
    match body.take_whole() {
        Some(bytes) => reply.blocks.push(bytes),
        None => reply.stream = Some(Relayed::new(cx, body, 0..u64::MAX)),
    }
    reply.len = len;
}

/// RFC 9111 section 4.4. It is done before the client hears of the change.
pub async fn invalidate(cx: &RequestContext, response: &http::Response) {
    if !cx.txn.request().method_kind().is_safe() && response.status < 400 && cx.cache().cache.store.is_some() {
        Box::pin(remove_changed(cx, response)).await;
    }
}

async fn remove_changed(cx: &RequestContext, response: &http::Response) {
    let (txn, url, origin) = (&cx.txn, cx.txn.pristine_url().clone(), cx.txn.request().url.clone());
    let by_rules = |url: &_| key::without_plugins(txn.config(), &txn.records(), url, txn.peer.local.port()).ok();
    let named = [Name::Location, Name::ContentLocation].into_iter().filter_map(|name| response.fields.only(name));
    let others = named.filter_map(|reference| match url.join(reference).ok()? {
        other if other.has_origin_of(&url) => by_rules(&other),
        // An origin that does not see the client's host names its own.
        other => other.has_origin_of(&origin).then(|| key::of_origin_path(cx, &other)),
    });
    // Plugins may have named the object otherwise than the rules do.
    let mut keys: Vec<Key> = [key::with_method(cx, false)].into_iter().chain(by_rules(&url)).chain(others).collect();
    keys.dedup_by(|one, other| one.text == other.text);
    let shard = cx.cache();
    shard.await_recovery(Duration::MAX).await;
    for key in keys {
        // The origin has made its change whatever happens here, so a failure does not fail the request.
        if !purge::invalidate(shard, &key::bare(&key)).await
            && shard.stopping.get()
            && !shard.cache.handover.is_released()
        {
            // The process is about to end, and its client must not take the old object for gone.
            std::future::pending::<()>().await;
        }
    }
}
