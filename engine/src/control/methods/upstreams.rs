//! Parents that are down, and names that are known.

use std::sync::Arc;

use serde_json::json;

use super::{SERVER, no_answer, success};
use crate::control::Control;
use crate::control::hosts::REASONS;
use crate::control::rpc::{Fault, Outcome, Params};
use crate::lock;
use crate::server::CORE_PATIENCE;

const MOST_NAMES: usize = 10_000;
const LONGEST_NAME_BYTES: usize = 254;

pub fn mark_hosts(control: &Arc<Control>, params: Params<'_>) -> Outcome {
    let seconds = match params.required("operation")? {
        "up" => None,
        "down" => Some(params.number("time")?.unwrap_or(0)),
        _ => return Err(Fault::Params("operation must be up or down".into())),
    };
    let reason = REASONS.iter().position(|reason| *reason == params.text("reason").unwrap_or("manual"));
    let reason = reason.ok_or_else(|| Fault::Params(format!("reason must be one of {}", REASONS.join(", "))))?;
    let is_name =
        |name: &&str| (1..=LONGEST_NAME_BYTES).contains(&name.len()) && name.bytes().all(|it| it.is_ascii_graphic());
    let names = Some(params.at("host").texts()?).filter(|names| !names.is_empty() && names.iter().all(is_name));
    let names = names.ok_or_else(|| Fault::Params("host must be a list of names".into()))?;
    let mut hosts = lock(&control.hosts);
    let marked = names.iter().try_for_each(|name| hosts.mark(name, reason, seconds));
    hosts.impose_on(&control.server().snapshot());
    marked.map_err(|cause| Fault::failed(SERVER, cause))?;
    tracing::info!("marked {} for the reason {}: {}", params.required("operation")?, REASONS[reason], names.join(", "));
    success()
}

pub fn names(control: &Arc<Control>, params: Params<'_>) -> Outcome {
    let part = params.text("hostname").unwrap_or_default().to_ascii_lowercase();
    let mut known = control.server().snapshot().lookups.known(MOST_NAMES, |name| name.contains(&part));
    known.sort_by(|one, other| one.name.cmp(&other.name));
    let names = known.iter().map(|it| json!({"name": it.name, "answers": it.answers, "ttl": it.lasts.as_secs()}));
    Ok(json!({"data": {"names": names.collect::<Vec<_>>()}}))
}

pub fn forget_names(control: &Arc<Control>, _: Params<'_>) -> Outcome {
    let server = control.server();
    server.snapshot().lookups.forget();
    let forget = async |shard: std::rc::Rc<crate::shard::Shard>| {
        shard.settings().resolver.forget();
        shard.health.forget_dead();
    };
    server.on_cores(CORE_PATIENCE, forget).ok_or_else(no_answer)?;
    success()
}
