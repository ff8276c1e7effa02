//! The hooks at the cache lookup. They run before any lease is taken, so a plugin that waits holds nobody else up.

use std::sync::Arc;

use ringroad_http::{Stored, Usability};
use ringroad_plugins::{Hook, Lookup, Milestone, Response};

use super::{Run, amend, route};
use crate::cache::Variant;
use crate::cache::keeper::{self, Advice, Found, Inquiry, Intent};
use crate::client::{Refusal, Visit, reason_to_pass};
use crate::shard::now;

/// What the search of the cache takes over from the lookup that plugins have seen.
#[derive(Default)]
pub struct Prior {
    pub found: Option<Found>,
    overruled: Option<(u128, Arc<Stored>, Usability)>,
}

impl Prior {
    /// What a plugin has said of this very response. A newer one is judged by itself.
    #[inline]
    pub fn usability(&self, variant: &Variant) -> Option<Usability> {
        let (id, stored, usability) = self.overruled.as_ref()?;
        (*id == variant.id && stored.received == variant.stored.received).then_some(*usability)
    }
}

pub async fn look_up(visit: Visit<'_>) -> Result<(Visit<'_>, Prior), Refusal> {
    let (Visit { shard, transaction, .. }, run) = (visit, Run::of(visit.transaction));
    let (state, policy, is_skipped) = (run.state(), transaction.policy(), reason_to_pass(visit).await.is_some());
    let inquiry = Inquiry { intent: Intent::Nothing, ..Inquiry::default() };
    transaction.ledger.mark_first(Milestone::CacheReadBegin);
    let found = match is_skipped {
        true => None,
        false => match keeper::consult(shard, &transaction.route.cache_key(), inquiry).await {
            Advice::Found(found) => Some(found),
            Advice::Unchanged(_) | Advice::Absent(_) => None,
        },
    };
    transaction.ledger.mark_first(Milestone::CacheReadEnd);
    let variant = found.as_ref().and_then(|Found { object, .. }| {
        Some(&object.variants[policy.choose(object.variants.iter().map(|variant| &*variant.stored))?])
    });
    let judged = variant.map(|variant| (variant, policy.usability(&variant.stored, now())));
    let judged = judged.filter(|(_, usability)| *usability != Usability::NotForThisRequest);
    let lookup = match judged {
        None if is_skipped => Lookup::Skipped,
        None => Lookup::Miss,
        Some((_, Usability::Fresh | Usability::StaleWhileRefreshing)) => Lookup::Fresh,
        Some(_) => Lookup::Stale,
    };
    state.choices.borrow_mut().lookup = Some(lookup);
    if let Some((variant, _)) = judged {
        state
            .cached_response
            .replace(Some(Box::new(Response::from_engine(&variant.stored.response, Some(variant.len())))));
        run.call(Hook::ReadCache).await?;
    }
    run.call(Hook::CacheLookupComplete).await?;
    let overruled = run.handle.lookup().filter(|said| *said != lookup).zip(judged).map(|(said, (variant, _))| {
        let usability = match said {
            Lookup::Fresh => Usability::Fresh,
            Lookup::Stale => Usability::MustRevalidate,
            Lookup::Miss | Lookup::Skipped => Usability::NotForThisRequest,
        };
        (variant.id, variant.stored.clone(), usability)
    });
    let is_renamed = state.choices.borrow().cache_key.as_ref().is_some_and(|key| key != transaction.route.key_prefix());
    let is_changed =
        state.is_request_touched.get() || !std::rc::Rc::ptr_eq(&run.handle.records(), &transaction.records);
    if !is_renamed && !is_changed {
        return Ok((visit, Prior { found, overruled }));
    }
    let mut amended = transaction.clone();
    route::take_routed(&run, &mut amended)?;
    let found = found.filter(|_| amended.route.key_text() == transaction.route.key_text());
    Ok((amend(visit, amended), Prior { found, overruled }))
}
