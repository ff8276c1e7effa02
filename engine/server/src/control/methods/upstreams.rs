//! Parents that are down, and names that are known.

use std::sync::Arc;

use serde_json::json;

use super::{SERVER, no_answer, success};
use crate::control::Control;
use crate::control::hosts::Reason;
use crate::control::params::{Fault, Ignored, List, Number, Outcome};
use crate::core::Core;
use crate::lock;
use crate::server::CORE_TIMEOUT;
use serde::Deserialize;

const MOST_NAMES: usize = 10_000;
const LONGEST_NAME_BYTES: usize = 254;

#[derive(Deserialize)]
pub struct MarkParams {
    operation: Operation,
    host: List<String>,
    reason: Option<Reason>,
    /// For how many seconds the hosts are down. Without it, or with 0, until they are marked up.
    time: Option<Number>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Operation {
    Up,
    Down,
}

#[derive(Deserialize)]
pub struct NamesParams {
    hostname: Option<String>,
}

pub fn mark_hosts(control: &Arc<Control>, params: MarkParams) -> Outcome {
    let (seconds, state) = match params.operation {
        Operation::Up => (None, "up"),
        Operation::Down => (Some(params.time.map_or(0, |time| time.0)), "down"),
    };
    let (List(names), reason) = (params.host, params.reason.unwrap_or_default());
    let is_name =
        |name: &String| (1..=LONGEST_NAME_BYTES).contains(&name.len()) && name.bytes().all(|it| it.is_ascii_graphic());
    if names.is_empty() || !names.iter().all(is_name) {
        return Err(Fault::Params("host must be a list of names".into()));
    }
    let mut hosts = lock(&control.hosts);
    let marked = names.iter().try_for_each(|name| hosts.mark(name, reason, seconds));
    hosts.impose_on(&control.server().snapshot());
    marked.map_err(|cause| Fault::failed(SERVER, cause))?;
    tracing::info!("marked {state} for the reason {}: {}", format!("{reason:?}").to_lowercase(), names.join(", "));
    success()
}

pub fn names(control: &Arc<Control>, params: NamesParams) -> Outcome {
    let part = params.hostname.unwrap_or_default().to_ascii_lowercase();
    let mut known = control.server().snapshot().upstreams.lookups.known(MOST_NAMES, |name| name.contains(&part));
    known.sort_by(|one, other| one.name.cmp(&other.name));
    let names = known.iter().map(|it| json!({"name": it.name, "answers": it.answers, "ttl": it.lasts.as_secs()}));
    Ok(json!({"data": {"names": names.collect::<Vec<_>>()}}))
}

pub fn forget_names(control: &Arc<Control>, _: Ignored) -> Outcome {
    let server = control.server();
    server.snapshot().upstreams.lookups.forget();
    let forget = async |core: std::rc::Rc<Core>| {
        core.proxy.config().upstreams.resolver.forget();
        core.upstream.forget_dead_addresses();
    };
    server.on_cores(CORE_TIMEOUT, forget).ok_or_else(no_answer)?;
    success()
}
