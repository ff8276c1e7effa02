//! Purging objects, and looking at them.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ringroad_http::{Usability, split_tags};
use serde_json::{Value as Json, json};

use super::{STORAGE, no_answer};
use crate::cache::rules::{self, Mode, Rule, Test};
use crate::cache::succession::Purge;
use crate::cache::{Variant, disks, purge, sighting};
use crate::client::{Visit, names_of, purge_under, route_for_operator};
use crate::control::rpc::{Fault, Outcome, Params};
use crate::control::{Control, heir};
use crate::inspect::describe;
use crate::server::CORE_PATIENCE;
use crate::shard::{Shard, now};

/// With `url` alone, one object. Otherwise all that lie under `prefix` and match `regex` or have one of `tags`.
pub fn purge(control: &Arc<Control>, params: Params<'_>) -> Outcome {
    let (mode, fields) = (if params.flag("soft") { Mode::Soft } else { Mode::Hard }, fields(params)?);
    let tags = params.at("tags").texts()?.join(" ");
    let tags = split_tags(tags.as_bytes()).next().map(|_| Bytes::from(tags.clone()));
    let (url, test) = match (params.text("url"), params.text("prefix"), params.text("regex"), tags) {
        (url @ Some(_), None, None, None) => (url, None),
        (None, prefix @ Some(_), None, None) => (prefix, Some(Test::All)),
        (None, prefix, None, Some(tags)) => (prefix, Some(Test::Tags(tags))),
        (None, prefix, Some(pattern), None) => {
            let unusable = |error| Fault::Params(format!("the regular expression cannot be used: {error}"));
            (
                prefix,
                Some(Test::Pattern { pattern: rules::compile(pattern).map_err(unusable)?, client_path: Bytes::new() }),
            )
        }
        _ => {
            return Err(Fault::Params(
                "give url, prefix, regex or tags; prefix may go with one of the last two".into(),
            ));
        }
    };
    let found = match (url.map(String::from), test) {
        (None, Some(test)) => carry_out(control, Purge::Rules(vec![Rule::of_keys(mode, Bytes::new(), test)]))?,
        (url, test) => on_a_core(control, async move |shard| {
            let transaction = route_for_operator(&shard, &url.unwrap_or_default(), &fields).await;
            let transaction = &transaction.map_err(|refusal| refusal.cause().to_owned())?;
            let found = purge_under(Visit { shard: &shard, transaction, client: None }, mode, test).await;
            found.map_err(|refusal| refusal.cause().to_owned())
        })?,
    };
    Ok(json!({"found": found}))
}

pub fn inherit_purge(control: &Arc<Control>, params: Params<'_>) -> Outcome {
    Ok(carry_out(control, heir::decode(params.0).ok_or_else(|| Fault::Params("this is not a purge".into()))?)?.into())
}

fn carry_out(control: &Control, what: Purge) -> Result<bool, Fault> {
    on_a_core(control, async move |shard| {
        shard.await_cache(Duration::MAX).await;
        purge::carry_out(&shard, what).await.map_err(|error| error.to_string())
    })
}

pub fn look_up(control: &Arc<Control>, params: Params<'_>) -> Outcome {
    let (url, fields) = (params.required("url")?.to_owned(), fields(params)?);
    on_a_core(control, async move |shard| sight(&shard, &url, &fields).await)
}

async fn sight(shard: &Rc<Shard>, url: &str, fields: &[String]) -> Result<Json, String> {
    let transaction = route_for_operator(shard, url, fields).await.map_err(|refusal| refusal.cause().to_owned())?;
    let (key, policy, now) = (transaction.route.cache_key(), transaction.policy(), now());
    let sighting = sighting::look(shard, key.asked_as(names_of(&transaction))).await;
    let stored: &[Variant] = sighting.object.as_ref().map_or(&[], |object| &object.variants);
    let (chosen, mut variants) = (policy.choose(stored.iter().map(|variant| &*variant.stored)), Vec::new());
    for (position, variant) in stored.iter().enumerate() {
        let shown = describe(variant);
        let first_absent = match variant.layout() {
            Some(layout) => disks::find_fragment(shard, &key, layout, 0..shown.fragments, false).await,
            None => None,
        };
        variants.push(json!({
            "head": shown.head, "selected_by": shown.selected_by, "body_bytes": shown.body_bytes,
            "fragments": shown.fragments, "complete": first_absent.is_none(), "chosen": chosen == Some(position),
            "age": variant.stored.age(now).as_secs(), "ttl": policy.seconds_to_live(&variant.stored, now),
            "fresh": policy.usability(&variant.stored, now) == Usability::Fresh,
        }));
    }
    let place = shard.node.store.as_ref().zip(sighting.stripe).map(|(store, stripe)| {
        let info = &store.stripes()[stripe.index()];
        json!({"span": store.span(info.span).path.to_string_lossy(), "volume": info.volume, "stripe": stripe.0})
    });
    let not_cacheable = match policy.bypass() {
        Some(reason) => Some(reason.token()),
        None if place.is_none() => Some("no-store-online"),
        None => sighting.not_stored.filter(|_| chosen.is_none()).map(|reason| reason.token()),
    };
    Ok(json!({
        "key": String::from_utf8_lossy(key.text()), "variants": variants, "in_ram": sighting.is_in_ram,
        "place": place, "not_cacheable": not_cacheable,
        "pinned_until": sighting.object.as_ref().map(|it| it.pinned_until_unix_seconds).filter(|&until| until > 0),
    }))
}

fn fields(params: Params<'_>) -> Result<Vec<String>, Fault> {
    Ok(params.at("fields").texts()?.into_iter().map(String::from).collect())
}

fn on_a_core<T: Send + 'static>(
    control: &Control,
    job: impl AsyncFnOnce(Rc<Shard>) -> Result<T, String> + Send + 'static,
) -> Result<T, Fault> {
    control.server().on_a_core(CORE_PATIENCE, job).ok_or_else(no_answer)?.map_err(|cause| Fault::failed(STORAGE, cause))
}
