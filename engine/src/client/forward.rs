//! Requests that go past the cache, and the objects that they make invalid.

use std::time::Duration;

use ringroad_http::{Name, Response};

use super::deliver::{Payload, Reply};
use super::outcome::Outcome;
use super::{Refusal, Route, Visit};
use crate::cache::purge;
use crate::fetch::{Answer, Purpose, exchange};

pub async fn forward(visit: Visit<'_>, outcome: Outcome) -> Result<Reply, Refusal> {
    if visit.transaction.policy().only_if_cached() {
        return Err(not_cached());
    }
    let answer = exchange(visit, Purpose::Relay).await.map_err(|failure| Refusal::from(failure).after(outcome))?;
    invalidate(visit, &answer.response).await;
    Ok(as_it_came(answer, outcome))
}

/// A plugin answers, and the cache has no part in it.
pub async fn intercepted(visit: Visit<'_>) -> Result<Reply, Refusal> {
    Ok(as_it_came(exchange(visit, Purpose::Relay).await?, Outcome::default()))
}

pub fn not_cached() -> Refusal {
    Refusal::new(504, "the request asks for a cached response only, and there is none").page("cache#not_in_cache")
}

pub fn as_it_came(answer: Answer, outcome: Outcome) -> Reply {
    let Answer { response, len, mut body, .. } = answer;
    let outcome = Outcome { origin_status: Some(response.status), ..outcome };
    let body = match body.take_whole() {
        Some(bytes) => Payload::Pieces([bytes].into()),
        None => Payload::Relayed(body, 0..u64::MAX),
    };
    Reply { response, len, body, age: None, outcome }
}

/// RFC 9111 section 4.4. It is done before the client hears of the change.
pub async fn invalidate(visit: Visit<'_>, response: &Response) {
    if !visit.transaction.request.method.is_safe() && response.status < 400 && visit.shard.node.store.is_some() {
        Box::pin(purge_changed(visit, response)).await;
    }
}

async fn purge_changed(visit: Visit<'_>, response: &Response) {
    let (Visit { shard, transaction, .. }, mut route) = (visit, Route::default());
    let (config, request) = (&transaction.settings.config, &transaction.request);
    let mut own = request.clone();
    own.make_plain_get();
    let named = [Name::Location, Name::ContentLocation].map(|name| response.fields.only(name));
    let others = named.into_iter().flatten().filter_map(|reference| {
        // An origin that does not see the client's host names its own.
        request.sibling(reference).map(Ok).or_else(|| Some(Err(reference.strip_prefix(transaction.route.origin())?)))
    });
    shard.await_cache(Duration::MAX).await;
    if transaction.plugged.is_some() {
        // Plugins may have named the object.
        route = transaction.route.clone();
        route.name_object(&transaction.records, &own);
        remove(visit, &route).await;
    }
    for target in others.chain([Ok(own.clone())]) {
        match target {
            Ok(request)
                if route
                    .find(
                        config,
                        &transaction.records,
                        &request,
                        transaction.peer.local.port(),
                        request.path_and_query(),
                    )
                    .is_ok() => {}
            Err(path @ [b'/', ..]) if !path.contains(&b' ') => {
                route = transaction.route.with_origin_path(path);
                route.name_object(&transaction.records, &own);
            }
            _ => continue,
        }
        remove(visit, &route).await;
    }
}

/// The origin has made its change whatever happens here, so a failure does not fail the request.
async fn remove(Visit { shard, .. }: Visit<'_>, route: &Route) {
    let is_durable = purge::invalidate(shard, &route.cache_key()).await;
    if !is_durable && shard.stopping.get() && !shard.node.succession.is_released() {
        // The process is about to end, and its client must not take the old object for gone.
        std::future::pending::<()>().await;
    }
}
