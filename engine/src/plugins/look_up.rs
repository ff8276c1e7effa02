//! The hooks at the cache lookup. They run before any lease is taken, so a plugin that waits holds nobody else up.

use std::rc::Rc;
use std::sync::Arc;

use ringroad_http::{Rewrites, Stored, Usability};
use ringroad_plugins::{Hook, Lookup, Milestone};

use super::{Plugged, Run, amend, foresee_rewrites, route};
use crate::cache::Variant;
use crate::cache::keeper::{self, Advice, Found, Inquiry, Intent};
use crate::client::{Refusal, Visit, names_of, reason_to_pass};
use crate::shard::now;

/// What the search of the cache takes over from the lookup that plugins have seen.
#[derive(Default)]
pub struct Prior {
    pub found: Option<Found>,
    /// What plugins would change on the way to the origin, if that is known.
    pub rewrites: Option<Rc<Rewrites>>,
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
        false => {
            match keeper::consult(shard, &transaction.route.cache_key(), inquiry, || names_of(transaction)).await {
                Advice::Found(found) => Some(found),
                Advice::Unchanged(_) | Advice::Absent(_) => None,
            }
        }
    };
    transaction.ledger.mark_first(Milestone::CacheReadEnd);
    let variant = found
        .as_ref()
        .and_then(|Found { object, .. }| Some(&object.variants[policy.choose_before_rewrites(object.responses())?]));
    let judged = variant.map(|variant| (variant, policy.usability(&variant.stored, now())));
    let lookup = note(&run, judged, is_skipped);
    let judged = judged.filter(|_| lookup != Lookup::Miss);
    let key = state.choices.borrow().cache_key.clone();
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
    let mut latest = take_over(&run, visit, visit, key.as_deref())?;
    let has_first_key = |latest: Visit<'_>| latest.transaction.route.key_text() == transaction.route.key_text();
    let mut rewrites = None;
    if let Some(Found { object, .. }) = found.as_ref().filter(|_| judged.is_some() && has_first_key(latest))
        && latest.transaction.plugged.may_rewrite(&latest.transaction.policy(), object.responses())
    {
        rewrites = Box::pin(foresee_rewrites(latest)).await;
        let policy = latest.transaction.policy().with_rewrites(rewrites.as_deref());
        if policy.choose(object.responses()).is_none() && run.handle.lookup() != Some(Lookup::Miss) {
            // The hooks were told of a response that is not for this client, and may prepare a fetch only on a miss.
            (state.choices.borrow_mut().lookup, rewrites) = (Some(Lookup::Miss), None);
            run.call(Hook::CacheLookupComplete).await?;
            latest = take_over(&run, visit, latest, key.as_deref())?;
        }
    }
    Ok((latest, Prior { found: found.filter(|_| has_first_key(latest)), rewrites, overruled }))
}

/// Takes over what the hooks have changed. The key stays the one that was `looked_up`, unless a hook has set another
/// in place of `key`.
fn take_over<'a>(run: &Run, looked_up: Visit<'a>, latest: Visit<'a>, key: Option<&[u8]>) -> Result<Visit<'a>, Refusal> {
    let (state, first) = (run.state(), &looked_up.transaction.route);
    let is_renamed = state.choices.borrow().cache_key.as_deref() != key;
    let is_changed = state.is_request_touched.get() || !Rc::ptr_eq(&run.handle.records(), &latest.transaction.records);
    if !is_renamed && !is_changed {
        return Ok(latest);
    }
    let mut amended = latest.transaction.clone();
    route::take_routed(run, &mut amended)?;
    if is_renamed {
        route::name_object(run, &mut amended);
        run.looked_up_host.take();
    } else {
        amended.route.keep_key_of(first);
        let is_moved = amended.route.host_field() != first.host_field();
        run.looked_up_host.replace(is_moved.then(|| first.host_field().into()));
    }
    Ok(amend(latest, amended))
}
