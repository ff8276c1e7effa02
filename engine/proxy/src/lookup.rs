//! Looks a request up in the cache, shows hooks the result, and selects the variant that answers it.

use std::rc::Rc;
use std::time::Duration;

use ringroad_cache::lookup::{self as cache, Found, LookupResult};
use ringroad_cache::{Audience, Intent, Lease, LookupRequest, Turn, Variant};
use ringroad_cache_store::MAX_KEY_BYTES;
use ringroad_http::{Bypass, Method, Name, Policy, Stored, Usability};
use ringroad_telemetry::Milestone;
use ringroad_txn::{Asker, CacheStatus, CacheTerms, Detail, Hook, Lookup, Outcome, Tier, now};
use ringroad_upstream::foresee_rewrites;

use crate::context::{Purpose, RequestContext};
use crate::local_reply::LocalReply;
use crate::respond::Content;
use crate::search::Shown;
use crate::{key, remap};

/// How long a request waits for the store's recovery, just after a start, before it goes past the cache.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(1);
/// After this many rounds a request stops following others, and after twice as many it goes past the cache.
const SHARING_ROUNDS: u32 = 12;
/// If the origin gets these as the client has sent them, its answer is of no use to others.
const CLIENTS_OWN_TERMS: [Name; 3] = [Name::Range, Name::IfNoneMatch, Name::IfModifiedSince];

/// The result of one look at the cache.
pub enum Looked {
    /// The request goes past the cache. The transaction's outcome says why.
    Skipped,
    Found(Found),
    Miss(Box<Turn<Lease>>),
}

/// What an object that was found is good for.
pub enum Selected {
    /// The variant at this position is a hit.
    Fresh(usize),
    StaleWhileRefreshing(usize),
    /// The origin must be asked. The search has noted why.
    Unusable,
    /// It depends on what hooks would send to the origin: see [`foresee`].
    DependsOnHooks,
    /// The hooks at the lookup were told of a response that turns out not to be for this client. They may prepare a
    /// fetch only on a miss, so they are to be told again.
    NotAsHooksWereTold,
}

/// `None` if the core that owns the key must be asked.
#[inline]
pub fn without_waiting(cx: &RequestContext) -> Option<Looked> {
    let (txn, mut search) = (&cx.txn, cx.search.borrow_mut());
    search.rounds += 1;
    let is_given_up = search.must_pass || search.rounds > 2 * SHARING_ROUNDS;
    if let Some(outcome) = reason_to_pass(cx).or(is_given_up.then(|| given_up(cx, search.status()))) {
        return Some(skip(cx, outcome));
    } else if !cx.cache().cache.is_recovered() {
        return None;
    }
    txn.log.mark_first(Milestone::CacheReadBegin);
    let hot = if search.seen.is_none() { cache::in_hot_index(cx.cache(), &txn.key.borrow().text) } else { None };
    let lease = if search.seen.is_some() { search.lease.take() } else { None };
    drop(search);
    let looked = match (hot, lease) {
        (Some(found), _) => Looked::Found(found),
        (None, Some(lease)) if lease.key.text() == key::for_cache(cx).text() => miss(cx, Turn::Lead(*lease)),
        (None, _) => {
            let key = key::for_cache(cx);
            cache::prefetch(cx.cache(), &key);
            let turn = cache::known_pass(cx.cache(), &key, &request_for(cx))?;
            absent(cx, turn)
        }
    };
    count_read(cx);
    Some(looked)
}

pub async fn ask_cache(cx: &RequestContext) -> Looked {
    if !cx.cache().await_recovery(RECOVERY_TIMEOUT).await {
        return skip(cx, Outcome::of(CacheStatus::Bypass).because(Detail::Recovering));
    }
    cx.txn.log.mark_first(Milestone::CacheReadBegin);
    let result = cache::ask_owner(cx.cache(), &key::for_cache(cx), request_for(cx)).await;
    count_read(cx);
    match result {
        LookupResult::Found(found) => Looked::Found(found),
        LookupResult::Unchanged(turn) => miss(cx, turn),
        LookupResult::Absent(turn) => absent(cx, turn),
    }
}

/// Whether hooks are to see the result of the lookup. Until they have, no lease is taken, so that a plugin which waits
/// holds nobody else up.
#[inline]
pub fn hooks_have_yet_to_see(cx: &RequestContext) -> bool {
    let chain = &cx.txn.plugins.chain;
    (chain.wants(Hook::ReadCache) || chain.wants(Hook::CacheLookupComplete)) && cx.search.borrow().shown.is_none()
}

/// Gives back what was found, and says whether any of it suits the request.
pub fn show_to_hooks(cx: &RequestContext, looked: Looked) -> (Option<Found>, bool) {
    let (terms, is_skipped) = (cx.txn.cache_terms(), matches!(looked, Looked::Skipped));
    let found = if let Looked::Found(found) = looked { Some(found) } else { None };
    let (policy, object) = (terms.policy(), found.as_ref().map(|found| &found.object));
    let variant = object.and_then(|object| Some(&object.variants[policy.choose_before_rewrites(object.responses())?]));
    let judged = variant.map(|variant| (variant, usability(cx, &policy, variant)));
    let lookup = if is_skipped { Lookup::Skipped } else { note(cx, judged, found.as_ref()) };
    let variant = variant.filter(|_| lookup != Lookup::Miss).map(|variant| (variant.id, variant.stored.received));
    let mut choices = cx.txn.plugins.choices.borrow_mut();
    choices.lookup = Some(lookup);
    cx.search.borrow_mut().shown =
        Some(Box::new(Shown { lookup, variant, overruled: None, key: choices.cache_key.clone() }));
    (found, variant.is_some())
}

/// Whether hooks that were told of a miss are to be told of the response that the cache has after all.
pub fn show_late_hit(cx: &RequestContext) -> bool {
    let (txn, mut choices) = (&cx.txn, cx.txn.plugins.choices.borrow_mut());
    let is_late = choices.tells_of_late_hit
        && choices.lookup.is_some_and(|it| it != Lookup::Fresh)
        && txn.server_response.borrow().is_none()
        && choices.response_transforms.iter().all(|it| it.is_optional || it.is_for_one_response);
    if is_late {
        choices.lookup = Some(Lookup::Fresh);
        txn.plugins.is_late_hit.set(true);
        txn.plugins.cached_response.replace(Some(Box::new(txn.response.borrow().clone())));
    }
    is_late
}

/// Takes over what the hooks at the lookup have said. Nothing if the cache is to be asked again.
pub fn review(cx: &RequestContext, found: Option<Found>) -> Result<Option<Found>, LocalReply> {
    remap::check_changes(&cx.txn)?;
    let (choices, mut search) = (cx.txn.plugins.choices.borrow(), cx.search.borrow_mut());
    let Some(shown) = &mut search.shown else { return Ok(found) };
    if let Some(said) = choices.lookup.filter(|said| *said != shown.lookup) {
        shown.overruled = Some(match said {
            Lookup::Fresh => Usability::Fresh,
            Lookup::Stale => Usability::MustRevalidate,
            Lookup::Miss | Lookup::Skipped => Usability::NotForThisRequest,
        });
    }
    if choices.cache_key == shown.key {
        return Ok(found.filter(|_| reason_to_pass(cx).is_none()));
    }
    (shown.key, search.key) = (choices.cache_key.clone(), None);
    key::fix(cx);
    Ok(None)
}

/// Chooses the variant that suits the request, and judges its freshness.
#[inline]
pub fn select(cx: &RequestContext, found: &Found) -> Selected {
    let (terms, object) = (cx.txn.cache_terms(), &found.object);
    if cx.has_request_hooks() && depends_on_hooks(cx, &terms, object.responses()) {
        return Selected::DependsOnHooks;
    }
    let mut search = cx.search.borrow_mut();
    let rewrites = search.rewrites.clone();
    let policy = terms.policy().with_rewrites(rewrites.as_deref());
    let variant = policy.choose(object.responses()).map(|position| (position, &object.variants[position]));
    if variant.is_none()
        && rewrites.is_some()
        && let Some(shown) = search.shown.as_mut().filter(|it| it.variant.is_some() && it.lookup != Lookup::Miss)
        && cx.txn.plugins.choices.borrow_mut().lookup.replace(Lookup::Miss) != Some(Lookup::Miss)
    {
        (shown.lookup, search.rewrites) = (Lookup::Miss, None);
        return Selected::NotAsHooksWereTold;
    }
    let overruled = |variant: &Variant| {
        search.shown.as_ref().filter(|shown| shown.variant == Some((variant.id, variant.stored.received)))?.overruled
    };
    let judged = variant.map(|(_, it)| (it, overruled(it).unwrap_or_else(|| usability(cx, &policy, it))));
    if cx.has_hooks() || cx.proxy.telemetry.is_logging() {
        note(cx, judged, Some(found));
    }
    if let (Some((position, _)), Some((_, Usability::Fresh))) = (variant, judged) {
        return Selected::Fresh(position);
    }
    (search.seen, search.stale) = (Some(object.version), None);
    let model = variant.map(|(_, variant)| variant).or(object.variants.last());
    search.selector = model.and_then(|model| selector_for(&policy, &model.stored));
    let Some(((position, variant), (_, usability))) = variant.zip(judged) else {
        search.missed_as = Some(CacheStatus::VaryMiss);
        return Selected::Unusable;
    };
    if usability == Usability::StaleWhileRefreshing {
        return Selected::StaleWhileRefreshing(position);
    }
    let is_stale = usability == Usability::MustRevalidate;
    search.missed_as = Some(if is_stale { CacheStatus::Stale } else { CacheStatus::Request });
    search.must_fetch_alone |= !is_stale || policy.lifetime(&variant.stored).is_zero();
    // A body cannot be sent twice, as a 304 for some other response would need.
    let can_revalidate = usability != Usability::NotForThisRequest && terms.request.method_kind() != Method::Post;
    let stale = || if is_purged_for_edge(cx, variant) { variant.in_doubt() } else { variant.clone() };
    search.stale = can_revalidate.then(|| Box::new(stale()));
    Selected::Unusable
}

/// Makes the variant at `position` the transaction's response.
#[inline]
pub fn hit(cx: &RequestContext, found: Found, position: usize) -> Content {
    load_stored(cx, &found.object.variants[position].stored, Outcome::of(CacheStatus::Hit(found.tier)));
    Content::Cached(found, position)
}

/// Begins the transaction's response with a stored head.
#[inline(always)]
pub fn load_stored(cx: &RequestContext, stored: &Stored, outcome: Outcome) {
    cx.txn.response.borrow_mut().load(&stored.response);
    cx.reply.borrow_mut().age = Some(stored.age(now()));
    note_outcome(cx, stored, outcome);
}

/// Notes how the cache has come by `stored`, with its time to live if `Cache-Status` is to tell that.
#[inline(always)]
pub fn note_outcome(cx: &RequestContext, stored: &Stored, outcome: Outcome) {
    let is_told = cx.txn.records.borrow().http_insert_cache_status;
    let seconds_to_live = is_told.then(|| cx.txn.cache_terms().policy().seconds_to_live(stored, now()));
    cx.txn.log.outcome.set(Outcome { seconds_to_live, ..outcome });
}

/// Whether the choice among these responses depends on what hooks would send to the origin, and that is not known yet.
pub fn depends_on_hooks<'a>(
    cx: &RequestContext,
    terms: &CacheTerms,
    mut responses: impl Iterator<Item = &'a Stored>,
) -> bool {
    if !cx.has_request_hooks() || cx.search.borrow().rewrites.is_some() {
        return false;
    }
    let (request, received, policy) = (cx.txn.request.borrow(), cx.before_hooks.borrow(), terms.policy());
    let is_changed = !Rc::ptr_eq(&request, &terms.request);
    // A header that was hidden from the lookup and then restored is one that the operator wants the cache to ignore.
    let is_set_since = |name: &[u8]| {
        let differs_from =
            |other: &ringroad_txn::Request| !request.headers().named(name).eq(other.headers().named(name));
        name != b"cookie" && differs_from(&terms.request) && differs_from(&received)
    };
    let depends = |stored: &Stored| {
        let may_be_rewritten = cx.txn.plugins.chain.wants(Hook::SendRequest) || stored.selector.has_rewrites();
        may_be_rewritten && policy.depends_on_rewrites(stored)
            || is_changed && stored.selector.fields().iter().any(|field| is_set_since(&field.name))
    };
    is_changed && request.host_header() != terms.request.host_header() || responses.any(depends)
}

/// Finds out what hooks would send to the origin. If they would not let the request go there, it must pass.
pub async fn foresee(cx: &RequestContext) {
    let rewrites = foresee_rewrites(&cx.txn, &cx.config.upstreams).await;
    let mut search = cx.search.borrow_mut();
    (search.must_pass, search.rewrites) = (rewrites.is_none(), rewrites);
}

/// The variant that the request would get from an origin that varies as it did for `stored`.
pub fn selector_for(policy: &Policy<'_>, stored: &Stored) -> Option<ringroad_http::Selector> {
    (!stored.selector.fields().is_empty()).then(|| policy.selector(&stored.response)).flatten()
}

/// What the request asks of the cache now.
pub fn request_for(cx: &RequestContext) -> LookupRequest {
    let (terms, search) = (cx.txn.cache_terms(), cx.search.borrow());
    let (policy, headers) = (terms.policy(), terms.request.headers());
    let intent = match terms.request.method_kind() {
        _ if policy.only_if_cached() || cx.purpose == Purpose::Refresh || hooks_have_yet_to_see(cx) => Intent::Nothing,
        _ if search.must_fetch_alone || search.rounds > SHARING_ROUNDS || policy.wants_own_fetch() => {
            Intent::FetchAlone
        }
        Method::Get if headers.has_any(&CLIENTS_OWN_TERMS) && policy.keeps_request_as_it_is() => Intent::FetchAlone,
        Method::Get => Intent::ShareFetch,
        _ => Intent::FetchAlone,
    };
    let (seen, selector, after_flight) = (search.seen, search.selector.clone(), search.after_flight);
    LookupRequest { seen, intent, selector, after_flight, audience: Audience::of(headers) }
}

/// Why the request goes past the cache, if it does.
#[inline(always)]
fn reason_to_pass(cx: &RequestContext) -> Option<Outcome> {
    let txn = &cx.txn;
    let detail = match txn.cache_terms().policy().bypass() {
        Some(Bypass::Method) => return Some(Outcome::of(CacheStatus::Method)),
        Some(reason) => Detail::Bypass(reason),
        None if txn.config().storage.spans.is_empty() => Detail::NoStore,
        None if cx.cache().has_lost_cache() => Detail::HandedOver,
        None if txn.route.borrow().target.is_some_and(|target| !target.is_trusted) => Detail::UnverifiedAddress,
        None if txn.key.borrow().text.len() > MAX_KEY_BYTES => Detail::UrlTooLong,
        None => return None,
    };
    Some(Outcome::of(CacheStatus::Bypass).because(detail))
}

/// To a refresh in the background, what may be served stale is what it is to revalidate.
#[inline]
fn usability(cx: &RequestContext, policy: &Policy<'_>, variant: &Variant) -> Usability {
    match policy.usability(&variant.stored, now()) {
        Usability::StaleWhileRefreshing if cx.purpose == Purpose::Refresh || is_purged_for_edge(cx, variant) => {
            Usability::MustRevalidate
        }
        usability => usability,
    }
}

/// Nothing in a response says that a soft purge has made it stale, so an edge would store it as fresh.
#[inline]
fn is_purged_for_edge(cx: &RequestContext, variant: &Variant) -> bool {
    variant.stored.expired && cx.txn.route.borrow().asker != Asker::Client
}

#[cold]
fn given_up(cx: &RequestContext, status: CacheStatus) -> Outcome {
    match cx.txn.route.borrow().asker {
        Asker::EdgeAhead => Outcome::of(CacheStatus::Bypass).because(Detail::BehindEdge),
        _ => Outcome::of(status),
    }
}

#[inline]
fn count_read(cx: &RequestContext) {
    cx.txn.log.mark_first(Milestone::CacheReadEnd);
}

fn skip(cx: &RequestContext, outcome: Outcome) -> Looked {
    cx.txn.log.outcome.set(outcome);
    if cx.has_hooks() {
        cx.txn.plugins.choices.borrow_mut().lookup.get_or_insert(Lookup::Skipped);
    }
    Looked::Skipped
}

fn absent(cx: &RequestContext, turn: Turn<Lease>) -> Looked {
    let mut search = cx.search.borrow_mut();
    (search.stale, search.missed_as) = (None, None);
    drop(search);
    miss(cx, turn)
}

fn miss(cx: &RequestContext, turn: Turn<Lease>) -> Looked {
    note(cx, None, None);
    Looked::Miss(Box::new(turn))
}

/// Keeps what the cache has said first, for logs and for later hooks.
fn note(cx: &RequestContext, judged: Option<(&Variant, Usability)>, found: Option<&Found>) -> Lookup {
    let lookup = match judged {
        None | Some((_, Usability::NotForThisRequest)) => Lookup::Miss,
        Some((_, Usability::Fresh | Usability::StaleWhileRefreshing)) => Lookup::Fresh,
        Some(_) => Lookup::Stale,
    };
    if let Some((variant, _)) = judged.filter(|_| lookup != Lookup::Miss) {
        cx.txn.log.stored.replace(Some((variant.stored.clone(), variant.len())));
    }
    if cx.has_hooks() && cx.txn.plugins.choices.borrow().lookup.is_none() {
        cx.txn.plugins.choices.borrow_mut().lookup = Some(lookup);
        cx.txn.plugins.is_ram_hit.set(found.is_some_and(|found| found.tier == Tier::Ram));
    }
    lookup
}
