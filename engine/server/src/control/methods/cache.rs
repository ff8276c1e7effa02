//! Purging objects, and looking at them.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ringroad_http::{Usability, split_tags};
use serde_json::{Value as Json, json};

use super::{STORAGE, no_answer};
use crate::control::Control;
use crate::control::params::{Fault, Flag, List, Number, Outcome};
use crate::control::purge_forwarder::{self, Forwarded};
use crate::core::Core;
use crate::inspect::describe;
use crate::server::CORE_TIMEOUT;
use ringroad_cache::rules::{self, Mode, Test};
use ringroad_cache::{Variant, disks, lookup};
use ringroad_proxy::{OperatorRequest, Purged, purge_everywhere};
use ringroad_txn::{Tier, now};
use serde::Deserialize;

const LONGEST_WAIT: Duration = Duration::from_secs(600);

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct PurgeParams {
    url: Option<String>,
    prefix: Option<String>,
    regex: Option<String>,
    tags: List<String>,
    soft: Flag,
    /// Headers for the request that names the object, such as `Accept-Encoding: gzip`.
    fields: List<String>,
    /// How long to wait for the fleet's nodes to apply it.
    wait_ms: Option<Number>,
}

#[derive(Deserialize)]
pub struct LookupParams {
    url: String,
    #[serde(default)]
    fields: List<String>,
}

/// With `url` alone, one object. Otherwise all that lie under `prefix` and match `regex` or have one of `tags`.
pub fn purge(control: &Arc<Control>, params: PurgeParams) -> Outcome {
    let mode = if params.soft.0 { Mode::Soft } else { Mode::Hard };
    let tags = params.tags.0.join(" ");
    let tags = split_tags(tags.as_bytes()).next().map(|_| Bytes::from(tags.clone()));
    let (url, test) = match (params.url, params.prefix, params.regex.as_deref(), tags) {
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
    let wait = params.wait_ms.map(|millis| Duration::from_millis(millis.0));
    if wait.is_some_and(|wait| wait.is_zero() || wait > LONGEST_WAIT) {
        return Err(Fault::Params(format!("the wait must be from 1 ms to {} s", LONGEST_WAIT.as_secs())));
    }
    let Purged { found, position } = on_a_core(control, async move |core| {
        let purged = match (url, test) {
            (None, Some(test)) => purge_everywhere(&core.proxy, mode, test).await,
            (url, test) => route(&core, &url.unwrap_or_default(), &params.fields.0).await?.purge(mode, test).await,
        };
        purged.map_err(|reply| reply.cause().to_owned())
    })?;
    let (Some(position), Some(member)) = (position, control.server().shared.fleet.clone()) else {
        return Ok(json!({"found": found}));
    };
    let mut result = json!({"found": found, "position": position.sequence});
    if let Some(wait) = wait {
        let unknown = |cause| Fault::failed(STORAGE, format!("the purge is in the fleet's stream, but {cause}"));
        result["nodes"] = json!(member.call_roll(position, wait).map_err(unknown)?);
    }
    Ok(result)
}

pub fn inherit_purge(control: &Arc<Control>, forwarded: Forwarded) -> Outcome<bool> {
    let purge = forwarded.into_purge().ok_or_else(|| Fault::Params("this is not a purge".into()))?;
    on_a_core(control, async move |core| purge_forwarder::inherit(&core, purge).await)
}

pub fn look_up(control: &Arc<Control>, params: LookupParams) -> Outcome {
    on_a_core(control, async move |core| inspect(&core, &params.url, &params.fields.0).await)
}

async fn route(core: &Core, url: &str, headers: &[String]) -> Result<OperatorRequest, String> {
    OperatorRequest::route(&core.proxy, url, headers).await.map_err(|reply| reply.cause().to_owned())
}

async fn inspect(core: &Core, url: &str, headers: &[String]) -> Result<Json, String> {
    let request = route(core, url, headers).await?;
    let (shard, key, terms, now) = (&core.cache, request.key(), request.cache_terms(), now());
    let policy = terms.policy();
    let found = lookup::inspect(shard, key.clone()).await;
    let (object, tier) = found.object.unzip();
    let stored: &[Variant] = object.as_ref().map_or(&[], |object| &object.variants);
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
    let place = shard.cache.store.as_ref().zip(disks::stripe_of_head(shard, &key)).map(|(store, stripe)| {
        let info = &store.stripes()[stripe.index()];
        json!({"span": store.span(info.span).path.to_string_lossy(), "volume": info.volume, "stripe": stripe.0})
    });
    let not_cacheable = match policy.bypass() {
        Some(reason) => Some(reason.token()),
        None if place.is_none() => Some("no-store-online"),
        None => found.not_stored.filter(|_| chosen.is_none()).map(|reason| reason.token()),
    };
    Ok(json!({
        "key": String::from_utf8_lossy(key.text()), "variants": variants, "in_ram": tier == Some(Tier::Ram),
        "place": place, "not_cacheable": not_cacheable,
        "pinned_until": object.as_ref().map(|it| it.pinned_until_unix_seconds).filter(|&until| until > 0),
    }))
}

fn on_a_core<T: Send + 'static>(
    control: &Control,
    job: impl AsyncFnOnce(Rc<Core>) -> Result<T, String> + Send + 'static,
) -> Result<T, Fault> {
    control.server().on_a_core(CORE_TIMEOUT, job).ok_or_else(no_answer)?.map_err(|cause| Fault::failed(STORAGE, cause))
}
