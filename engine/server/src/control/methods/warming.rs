//! Filling the cache before clients ask, and telling what is worth that.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use ringroad_proxy::{Warmed, warm};
use ringroad_ring as ring;
use serde::Deserialize;
use serde_json::json;

use super::{STORAGE, no_answer};
use crate::control::Control;
use crate::control::params::{Fault, List, Number, Outcome};
use crate::popular::{self, MOST_LINES};
use crate::server::CORE_TIMEOUT;

/// A response that is stored may still have no end.
const WARM_TIMEOUT: Duration = Duration::from_secs(3600);
const USUAL_LINES: u64 = 1000;

#[derive(Deserialize)]
pub struct WarmParams {
    url: String,
    #[serde(default)]
    fields: List<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct PopularParams {
    limit: Option<Number>,
    /// Another node of the fleet.
    node: Option<String>,
}

/// Returns when the whole response has been stored, or is known not to be.
pub fn fetch(control: &Arc<Control>, WarmParams { url, fields }: WarmParams) -> Outcome {
    let server = control.server();
    let warmed = server.on_core(fastrand::usize(..server.threads()), WARM_TIMEOUT + CORE_TIMEOUT, async move |core| {
        let timed_out = || Warmed::Failed("it has not ended within an hour".into());
        ring::timeout(WARM_TIMEOUT, warm(&core.proxy, &url, &fields.0)).await.unwrap_or_else(timed_out)
    });
    Ok(match warmed.ok_or_else(no_answer)? {
        Warmed::Cached => json!({"outcome": "cached"}),
        Warmed::Stored => json!({"outcome": "stored"}),
        Warmed::NotStored(reason) => json!({"outcome": "not_stored", "reason": reason}),
        Warmed::Failed(reason) => json!({"outcome": "failed", "reason": reason}),
    })
}

pub fn popular(control: &Arc<Control>, params: PopularParams) -> Outcome {
    let limit = params.limit.map_or(USUAL_LINES, |limit| limit.0) as usize;
    if !(1..=MOST_LINES).contains(&limit) {
        return Err(Fault::Params(format!("the limit must be from 1 to {MOST_LINES}")));
    }
    let server = control.server();
    let list = match (params.node, &server.shared.fleet) {
        (Some(node), Some(member)) => {
            member.ask_for_popular(node, limit).map_err(|cause| Fault::failed(STORAGE, cause))?
        }
        (Some(_), None) => {
            let cause =
                "this node is in no fleet; run `ringroad ctl cache popular` on the other, and give its output here";
            return Err(Fault::failed(STORAGE, cause));
        }
        (None, _) => {
            let (sender, listed) = mpsc::channel();
            popular::list(&server.shared.cores, limit, move |list| _ = sender.send(list));
            listed.recv().map_err(|_| no_answer())?
        }
    };
    Ok(json!({"requests": Vec::from_iter(list.lines())}))
}
