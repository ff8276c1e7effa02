//! The hooks at the cache lookup. They run before any lease is taken, so a plugin that waits holds nobody else up.

use std::sync::Arc;

use ringroad_http::{Stored, Usability};
use ringroad_plugins::{Hook, Lookup, Milestone};

use super::{Plugged, Run, amend, route};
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

impl Plugged {
    /// Tells later hooks what the cache has said first, unless a hook has seen that already.
    #[inline]
    pub fn note_lookup(&self, judged: Option<(&Variant, Usability)>, is_skipped: bool) {
        self.run.iter().filter(|run| run.handle.lookup().is_none()).for_each(|run| _ = note(run, judged, is_skipped));
    }
}

fn note(run: &Run, judged: Option<(&Variant, Usability)>, is_skipped: bool) -> Lookup {
    let lookup = match judged {
        _ if is_skipped => Lookup::Skipped,
        None | Some((_, Usability::NotForThisRequest)) => Lookup::Miss,
        Some((_, Usability::Fresh | Usability::StaleWhileRefreshing)) => Lookup::Fresh,
        Some(_) => Lookup::Stale,
    };
    run.state().choices.borrow_mut().lookup = Some(lookup);
    if let Some((variant, _)) = judged.filter(|_| lookup != Lookup::Miss) {
        let _ = run.state().stored.set((variant.stored.clone(), variant.len()));
    }
    lookup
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
    let lookup = note(&run, judged, is_skipped);
    let judged = judged.filter(|_| lookup != Lookup::Miss);
    if judged.is_some() {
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
