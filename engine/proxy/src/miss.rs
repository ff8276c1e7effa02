//! A request that the cache cannot answer: it leads a fetch, or follows the request that does.

use std::rc::Rc;

use ringroad_cache::lookup::is_purged;
use ringroad_cache::{Audience, Cursor, FetchStatus, Flight, Lease, Turn, Variant};
use ringroad_config::WriteFailAction;
use ringroad_http::{Method, Name, Usability};
use ringroad_ring::boxed;
use ringroad_telemetry::{Metric, Milestone};
use ringroad_txn::{CacheStatus, Detail, FetchError, Outcome, Response, Side, Tier, now};

use crate::context::RequestContext;
use crate::fetch::{self, Fetched, HoleError, Terms};
use crate::local_reply::LocalReply;
use crate::reader::BodyReader;
use crate::respond::{self, Content};
use crate::wait::{self, Waited};
use crate::{key, lookup, pass};

/// How a miss has ended.
pub enum Missed {
    /// The transaction has a response that stands for this whole body.
    Content(Content),
    /// The transaction has a reply that is relayed from the origin.
    Relayed,
    /// The search has noted what it has learnt, and the cache is to be asked again.
    LookAgain,
}

pub async fn take_turn(cx: &Rc<RequestContext>, turn: Turn<Lease>) -> Result<Missed, LocalReply> {
    cx.search.borrow_mut().began.get_or_insert_with(now);
    let (lease, expects_pass) = match turn {
        Turn::None => return Err(LocalReply::not_cached()),
        Turn::Follow(flight) => return Box::pin(follow(cx, flight)).await,
        Turn::Lead(lease) => (lease, false),
        Turn::Pass(lease) => (lease, true),
    };
    [Milestone::CacheWriteBegin, Milestone::CacheWriteEnd].into_iter().for_each(|it| cx.txn.log.mark(it));
    let (request, stale) = (cx.txn.request(), stale_of(cx));
    if request.headers().has(Name::Range) && !cx.txn.records().http_cache_range_write && stale.is_none() {
        return Ok(must_pass(cx));
    }
    let is_as_asked = stale.is_none() && (expects_pass || request.method_kind() != Method::Get)
        || cx.txn.cache_terms().policy().keeps_request_as_it_is();
    let terms = if is_as_asked { Terms::Clients } else { Terms::Caches };
    note_flight(cx, lease.number());
    match fetch::for_cache(cx, lease, stale, terms).await {
        Ok(fetched) => take_fetched(cx, fetched, terms).await,
        Err(error) => fall_back(cx, error),
    }
}

/// Notes what is to be done about a body that turns out not to be readable. Nothing has been sent by then.
pub fn after_unreadable(cx: &RequestContext, error: HoleError) -> Result<(), LocalReply> {
    let (outcome, mut search) = (cx.txn.log.outcome.get(), cx.search.borrow_mut());
    if matches!(outcome.status, CacheStatus::Hit(_)) {
        search.missed_as = Some(CacheStatus::Partial);
    }
    match (error, search.stands_in_for) {
        (HoleError::Origin(_), _) if cx.txn.cache_terms().policy().only_if_cached() => {
            return Err(LocalReply::not_cached());
        }
        (HoleError::Origin(error), _) => return Err(LocalReply::from(error).after(Outcome::of(CacheStatus::Partial))),
        (_, Some(error)) => return Err(LocalReply::from(error).after(Outcome::of(search.status()))),
        (HoleError::Refused, _) if cx.txn.request().headers().has(Name::Range) => search.must_pass = true,
        // A whole response takes the place of the one that has holes.
        _ => search.stale = None,
    }
    // What the origin has just sent is of no use, so asking the same again would not help.
    search.must_pass |= !outcome.collapsed && outcome.origin_status.is_some_and(|status| status != 304);
    Ok(())
}

async fn take_fetched(cx: &RequestContext, fetched: Fetched, terms: Terms) -> Result<Missed, LocalReply> {
    let mut outcome = Outcome::of(cx.search.borrow().status());
    cx.reply.borrow_mut().age = None;
    let (response, stored, content) = match (fetched, stale_of(cx)) {
        (Fetched::Complete { response, variant, origin_status, stored }, _) => {
            (outcome.origin_status, outcome.stored) = (Some(origin_status), stored);
            (response, variant.stored.clone(), Content::Variant(Box::new(variant), stored.then_some(Tier::Disk)))
        }
        (Fetched::Arriving { response, body, cursor, flight }, _) => {
            (outcome.origin_status, outcome.stored) = (Some(body.origin_status), true);
            note_flight(cx, flight);
            (
                response,
                body.stored.clone(),
                Content::Arriving(BodyReader::new(key::for_cache(cx), body, Some((cursor, flight)))),
            )
        }
        (Fetched::Stale { response, origin_status }, Some(stale)) => {
            outcome = Outcome { origin_status: Some(origin_status), ..outcome.because(Detail::StaleOnError) };
            cx.reply.borrow_mut().age = Some(stale.stored.age(now()));
            (response, stale.stored.clone(), Content::Variant(Box::new(stale), Some(Tier::Disk)))
        }
        (Fetched::WiderRangeRefused, _) => return Ok(must_pass(cx)),
        (Fetched::Unstored { answer, reason, is_widened }, _) => {
            cx.txn.log.outcome.set(Outcome { detail: reason.map(Detail::NotStored), ..outcome });
            pass::invalidate(cx, &answer.response).await;
            let is_relayed = match terms {
                Terms::Clients => {
                    pass::as_it_came(cx, answer);
                    Some(())
                }
                Terms::Caches => respond::select_relayed(cx, answer, is_widened),
            };
            return Ok(is_relayed.map_or_else(|| must_pass(cx), |()| Missed::Relayed));
        }
        (Fetched::Mismatch | Fetched::Stale { .. }, _) => {
            cx.search.borrow_mut().stale = None;
            return Ok(Missed::LookAgain);
        }
    };
    pass::invalidate(cx, &response).await;
    cx.txn.response.replace(Response::from_parsed(response));
    lookup::note_outcome(cx, &stored, outcome);
    Ok(Missed::Content(content))
}

async fn follow(cx: &RequestContext, flight: Flight) -> Result<Missed, LocalReply> {
    let txn = &cx.txn;
    note_flight(cx, flight.number);
    if !txn.log.has_followed.replace(true) {
        cx.metrics().increment(Metric::CollapsedRequests);
    }
    let (began, has_seen_object) = (cx.search.borrow().began.unwrap_or_else(now), cx.search.borrow().seen.is_some());
    let is_stranger =
        !has_seen_object && flight.credentials != Audience::of(txn.cache_terms().request.headers()).credentials;
    let span = txn.span("cache wait", ringroad_ring::now());
    let waited = wait::wait(txn, &flight, now().since(began), is_stranger).await;
    span.into_iter().for_each(|mut span| _ = span.text("ringroad.cache.wait", waited.token()));
    match waited {
        Waited::Status(FetchStatus::Failed(error), _) => {
            cx.search.borrow_mut().failures += 1;
            let is_last_try = cx.search.borrow().failures >= wait::failure_limit(&txn.records());
            if is_last_try || stale_of(cx).is_some_and(|stale| stands_in(cx, &stale, error)) {
                return fall_back(cx, error);
            }
        }
        Waited::Status(FetchStatus::Unshareable, _) | Waited::Apart => cx.search.borrow_mut().must_fetch_alone = true,
        Waited::Status(status, cursor) => return Ok(share(cx, status, cursor, &flight).await),
        Waited::Over => {}
        Waited::TimedOut => return fall_back(cx, FetchError::Timeout),
        Waited::GaveUp(action) => return act_instead_of_waiting(cx, action),
    }
    Ok(Missed::LookAgain)
}

/// Serves another request's response, if this one could have had it from the cache.
async fn share(cx: &RequestContext, status: FetchStatus, cursor: Cursor, flight: &Flight) -> Missed {
    let (key, terms) = (key::for_cache(cx), cx.txn.cache_terms());
    let (stored, content, origin_status) = match status {
        FetchStatus::Complete(variant, status) => {
            let is_revalidated = stale_of(cx).is_some_and(|stale| stale.id == variant.id);
            (variant.stored.clone(), Content::Variant(Box::new(variant), is_revalidated.then_some(Tier::Ram)), status)
        }
        FetchStatus::Arriving(body) => {
            let is_far =
                |start| flight.fill.near(body.layout).is_some_and(|near| body.layout.index_of(start) >= near.end);
            let following =
                (!respond::first_byte_asked(cx, &body).is_some_and(is_far)).then_some((cursor, flight.number));
            let (stored, status) = (body.stored.clone(), body.origin_status);
            (stored, Content::Arriving(BodyReader::new(key.clone(), body, following)), status)
        }
        _ => return Missed::LookAgain,
    };
    if lookup::depends_on_hooks(cx, &terms, [&*stored].into_iter()) {
        boxed(|| lookup::foresee(cx)).await;
    }
    let mut search = cx.search.borrow_mut();
    let rewrites = search.rewrites.clone();
    let policy = terms.policy().with_rewrites(rewrites.as_deref());
    if search.must_pass || is_purged(cx.cache(), &key, flight, &stored) {
        return Missed::LookAgain;
    } else if !policy.suits(&stored) {
        search.selector = lookup::selector_for(&policy, &stored);
        return Missed::LookAgain;
    }
    let has_lifetime = !policy.lifetime(&stored).is_zero();
    match policy.usability(&stored, now()) {
        Usability::Fresh | Usability::StaleWhileRefreshing => {}
        // It is stale on arrival, but the origin would have told this request no more.
        Usability::MustRevalidate if has_lifetime && Some(stored.received) >= search.began => {}
        usability => {
            search.must_fetch_alone |= usability != Usability::MustRevalidate || !has_lifetime;
            return Missed::LookAgain;
        }
    }
    let outcome = Outcome { origin_status: Some(origin_status), collapsed: true, ..Outcome::of(search.status()) };
    lookup::load_stored(cx, &stored, outcome);
    Missed::Content(content)
}

/// Applies `http.cache.open_write_fail_action`.
fn act_instead_of_waiting(cx: &RequestContext, action: WriteFailAction) -> Result<Missed, LocalReply> {
    use WriteFailAction::*;
    let outcome = Outcome::of(cx.search.borrow().status()).because(Detail::BeingFetched);
    match (action, stale_of(cx)) {
        (Error, _) | (ErrorOnMiss | ErrorOnMissStaleOnRevalidate, None) => {
            Err(LocalReply::new(502, "another request is fetching the object").after(outcome))
        }
        (StaleOnRevalidate | ErrorOnMissStaleOnRevalidate | RetryReadThenStale, Some(stale))
            if cx.txn.cache_terms().policy().allows_stale(&stale.stored, now()) =>
        {
            Ok(serve_stale(cx, stale, outcome))
        }
        _ => Ok(must_pass(cx)),
    }
}

/// Serves the stale variant in place of a failed fetch, if that is allowed.
fn fall_back(cx: &RequestContext, error: FetchError) -> Result<Missed, LocalReply> {
    let outcome = Outcome::of(cx.search.borrow().status());
    let stale = stale_of(cx)
        .filter(|stale| stands_in(cx, stale, error))
        .ok_or_else(|| LocalReply::from(error).after(outcome))?;
    cx.search.borrow_mut().stands_in_for = Some(error);
    Ok(serve_stale(cx, stale, outcome.because(Detail::StaleOnError)))
}

/// RFC 9111 section 4.2.4 lets a cache that is cut off from the origin serve what is stale.
fn stands_in(cx: &RequestContext, stale: &Variant, error: FetchError) -> bool {
    let (terms, stored) = (cx.txn.cache_terms(), &stale.stored);
    let is_cut_off = !matches!(error, FetchError::Status(_)) && !stored.states_stale_if_error();
    error.side() == Side::Upstream
        && (terms.policy().serves_on_error(stored, now()) || is_cut_off && terms.policy().allows_stale(stored, now()))
}

fn serve_stale(cx: &RequestContext, stale: Variant, outcome: Outcome) -> Missed {
    lookup::load_stored(cx, &stale.stored, outcome);
    Missed::Content(Content::Variant(Box::new(stale), Some(Tier::Disk)))
}

fn stale_of(cx: &RequestContext) -> Option<Variant> {
    cx.search.borrow().stale.as_deref().cloned()
}

fn note_flight(cx: &RequestContext, number: u64) {
    let after_flight = &mut cx.search.borrow_mut().after_flight;
    *after_flight = number.max(*after_flight);
}

fn must_pass(cx: &RequestContext) -> Missed {
    cx.search.borrow_mut().must_pass = true;
    Missed::LookAgain
}
