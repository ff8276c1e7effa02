//! Finds a response in the cache, or sees to it that one is fetched: by this request, or by one that it follows.

mod follow;

use std::rc::Rc;
use std::time::Duration;

use ringroad_cache_store::MAX_KEY_BYTES;
use ringroad_http::{Method, Name, Policy, Stored, Timestamp, Usability};
use ringroad_ring::{self as ring, boxed};
use ringroad_telemetry::Milestone;

use super::deliver::Reply;
use super::forward::{as_it_came, forward, invalidate, not_cached};
use super::hit::reply_at_hand;
use super::names::names_of;
use super::outcome::{Course, Outcome};
use super::select::{Content, Whole, select, select_relayed};
use super::{Refusal, Visit};
use crate::cache::keeper::{self, Advice, Found, Inquiry, Intent, Tier, Turn};
use crate::cache::lease::Lease;
use crate::cache::markers::Audience;
use crate::cache::{CacheKey, Variant};
use crate::fetch::{self, Failure, Fetched, HoleError, Manner};
use crate::plugins::{self, Prior};
use crate::shard::now;

/// How long a request waits for the store's recovery, just after a start, before it goes past the cache.
const RECOVERY_PATIENCE: Duration = Duration::from_secs(1);
/// After this many rounds a request stops following others, and after twice as many it goes past the cache.
const SHARING_ROUNDS: usize = 12;

/// If the origin gets these as the client has sent them, its answer is of no use to others.
const OWN_TERMS: [Name; 3] = [Name::Range, Name::IfNoneMatch, Name::IfModifiedSince];

/// A reply, or `None` to ask the keeper again.
type Step = Result<Option<Reply>, Refusal>;

pub async fn look_up(visit: Visit<'_>) -> Result<Reply, Refusal> {
    let (visit, prior) = match visit.transaction.plugged.watches_lookup() {
        true => boxed(|| plugins::look_up(visit)).await?,
        false => (visit, Prior::default()),
    };
    let outcome = match reason_to_pass(visit).await {
        Some(outcome) => {
            visit.transaction.plugged.note_lookup(None, true);
            outcome
        }
        None => {
            let plugged = &visit.transaction.plugged;
            if plugged.is_some()
                && !plugged.watches_lookup()
                && let Some(reply) = reply_at_hand(visit.shard, visit.transaction)
            {
                return Ok(reply);
            }
            let mut search = Search { prior, ..Search::new(visit) };
            for round in 0..2 * SHARING_ROUNDS {
                if round == SHARING_ROUNDS {
                    search.go_alone();
                }
                match search.step().await? {
                    Some(reply) => return Ok(reply),
                    None if search.must_pass => break,
                    None => {}
                }
            }
            Outcome::of(search.course)
        }
    };
    boxed(|| forward(visit, outcome)).await
}

/// Why the request goes past the cache, if it does.
#[inline]
pub async fn reason_to_pass(Visit { shard, transaction, .. }: Visit<'_>) -> Option<Outcome> {
    let bypass = |detail| Outcome::of(Course::Bypass).because(detail);
    Some(match transaction.policy().bypass() {
        Some(reason) => Outcome::bypassing(reason),
        None if transaction.settings.config.storage.spans.is_empty() => bypass("no-store-configured"),
        None if shard.has_lost_cache() => bypass("handed-over"),
        None if transaction.route.target.is_some_and(|target| !target.is_trusted) => bypass("unverified-address"),
        None if transaction.route.key_text().len() > MAX_KEY_BYTES => bypass("url-too-long"),
        None if !shard.node.is_cache_ready() && !Box::pin(shard.await_cache(RECOVERY_PATIENCE)).await => {
            bypass("recovering")
        }
        None => return None,
    })
}

struct Search<'a> {
    visit: Visit<'a>,
    prior: Prior,
    key: CacheKey,
    inquiry: Inquiry,
    /// The stored variant that suits the request, and needs the origin's word.
    stale: Option<Variant>,
    /// Why the cache's own content has not been enough.
    course: Course,
    began: Timestamp,
    failures: u32,
    must_pass: bool,
}

impl<'a> Search<'a> {
    fn new(visit: Visit<'a>) -> Self {
        let (request, policy) = (&visit.transaction.request, visit.transaction.policy());
        let intent = match request.method {
            _ if policy.only_if_cached() => Intent::Nothing,
            Method::Get if request.fields.has_any(&OWN_TERMS) && policy.keeps_request_as_it_is() => Intent::FetchAlone,
            Method::Get if !policy.wants_own_fetch() => Intent::ShareFetch,
            _ => Intent::FetchAlone,
        };
        let inquiry = Inquiry { intent, audience: Audience::with_credentials(&request.fields), ..Inquiry::default() };
        let key = visit.transaction.route.cache_key();
        Self {
            visit,
            prior: Prior::default(),
            key,
            inquiry,
            stale: None,
            course: Course::UriMiss,
            began: now(),
            failures: 0,
            must_pass: false,
        }
    }

    fn go_alone(&mut self) {
        if self.inquiry.intent == Intent::ShareFetch {
            self.inquiry.intent = Intent::FetchAlone;
        }
    }

    fn pass(&mut self) -> Step {
        self.must_pass = true;
        Ok(None)
    }

    async fn step(&mut self) -> Step {
        let ledger = &self.visit.transaction.ledger;
        ledger.mark_first(Milestone::CacheReadBegin);
        let advice = match self.prior.found.take() {
            Some(found) => Advice::Found(found),
            None => {
                let names = || names_of(self.visit.transaction);
                keeper::consult(self.visit.shard, &self.key, self.inquiry.clone(), names).await
            }
        };
        ledger.mark_first(Milestone::CacheReadEnd);
        ledger.cache_reads.update(|count| count + 1);
        let turn = match advice {
            Advice::Found(found) => return self.examine(found).await,
            Advice::Unchanged(turn) => turn,
            Advice::Absent(turn) => {
                (self.stale, self.course) = (None, Course::UriMiss);
                turn
            }
        };
        self.visit.transaction.plugged.note_lookup(None, false);
        let (lease, expects_nothing) = match turn {
            Turn::None => return Err(not_cached()),
            Turn::Follow(flight) => return Box::pin(self.follow(flight)).await,
            Turn::Lead(lease) => (lease, false),
            Turn::Pass(lease) => (lease, true),
        };
        [Milestone::CacheWriteBegin, Milestone::CacheWriteEnd].into_iter().for_each(|it| ledger.mark(it));
        let (request, records) = (&self.visit.transaction.request, &self.visit.transaction.records);
        if request.fields.has(Name::Range) && !records.http_cache_range_write && self.stale.is_none() {
            return self.pass();
        }
        let as_asked = self.stale.is_none() && (expects_nothing || request.method != Method::Get)
            || self.visit.transaction.policy().keeps_request_as_it_is();
        boxed(|| self.lead(lease, if as_asked { Manner::AsAsked } else { Manner::ForCache })).await
    }

    async fn examine(&mut self, found: Found) -> Step {
        let (policy, object) = (self.visit.transaction.policy(), &found.object);
        (self.inquiry.seen, self.stale) = (Some(object.version), None);
        if self.must_foresee(object.responses()) && !Box::pin(self.foresee()).await {
            return self.pass();
        }
        let Some(position) = self.choosing_policy().choose(object.responses()) else {
            self.course = Course::VaryMiss;
            object.variants.last().inspect(|newest| self.learn_selector(&newest.stored));
            return Ok(None);
        };
        let variant = &object.variants[position];
        self.learn_selector(&variant.stored);
        if self.visit.shard.telemetry.is_logging() {
            self.visit.transaction.ledger.stored.replace(Some((variant.stored.clone(), variant.len())));
        }
        let usability = self.prior.usability(variant).unwrap_or_else(|| policy.usability(&variant.stored, now()));
        self.visit.transaction.plugged.note_lookup(Some((variant, usability)), false);
        match usability {
            Usability::Fresh | Usability::StaleWhileRefreshing => {
                if usability == Usability::StaleWhileRefreshing {
                    self.refresh_in_background(variant);
                }
                self.course = Course::Partial;
                return self.serve_stored(variant, Outcome::of(Course::Hit(found.tier))).await;
            }
            Usability::MustRevalidate => (self.course, self.stale) = (Course::Stale, Some(variant.clone())),
            Usability::ClientRevalidates => (self.course, self.stale) = (Course::Request, Some(variant.clone())),
            Usability::NotForThisRequest => self.course = Course::Request,
        }
        // No other request's response would do for this one.
        if usability != Usability::MustRevalidate || policy.lifetime(&variant.stored).is_zero() {
            self.go_alone();
        }
        // A body cannot be sent twice, as a 304 for some other response would need.
        self.stale.take_if(|_| self.visit.transaction.request.method == Method::Post);
        Ok(None)
    }

    /// Whether it takes plugins' word to choose among these responses, and they have not given it yet.
    fn must_foresee<'s>(&self, responses: impl Iterator<Item = &'s Stored>) -> bool {
        let transaction = self.visit.transaction;
        transaction.plugged.is_some()
            && self.prior.rewrites.is_none()
            && transaction.plugged.may_rewrite(&transaction.policy(), responses)
    }

    /// False if plugins would not let the request go to the origin.
    async fn foresee(&mut self) -> bool {
        self.prior.rewrites = plugins::foresee_rewrites(self.visit).await;
        self.prior.rewrites.is_some()
    }

    fn choosing_policy(&self) -> Policy<'_> {
        self.visit.transaction.policy().with_rewrites(self.prior.rewrites.as_deref())
    }

    /// Notes which variant the request would get from an origin that varies as it did for `stored`.
    fn learn_selector(&mut self, stored: &Stored) {
        let varies = !stored.selector.fields().is_empty();
        self.inquiry.selector = varies.then(|| self.choosing_policy().selector(&stored.response)).flatten();
    }

    async fn serve_stored(&mut self, variant: &Variant, outcome: Outcome) -> Step {
        let tier = if let Course::Hit(tier) = outcome.course { tier } else { Tier::Disk };
        let content = Content::of_stored(self.visit.shard, &self.key, variant, tier);
        let response = variant.stored.response.clone();
        self.serve(Whole { response, content, age: Some(variant.stored.age(now())) }, &variant.stored, outcome).await
    }

    async fn serve(&mut self, whole: Whole, stored: &Stored, outcome: Outcome) -> Step {
        let seconds_to_live = Some(self.visit.transaction.policy().seconds_to_live(stored, now()));
        match select(self.visit, whole, Outcome { seconds_to_live, ..outcome }).await {
            Ok(reply) => Ok(Some(reply)),
            Err(HoleError::Refused) if self.visit.transaction.request.fields.has(Name::Range) => self.pass(),
            // A whole response takes the place of the one that has holes.
            Err(HoleError::Refused | HoleError::Unfillable) => {
                self.stale = None;
                Ok(None)
            }
            Err(HoleError::Origin(_)) if self.inquiry.intent == Intent::Nothing => Err(not_cached()),
            Err(HoleError::Origin(failure)) => Err(Refusal::from(failure).after(Outcome::of(Course::Partial))),
        }
    }

    async fn lead(&mut self, lease: Lease, manner: Manner) -> Step {
        let (visit, stale, mut outcome) = (self.visit, self.stale.clone(), Outcome::of(self.course));
        self.inquiry.after_flight = lease.number();
        let fetched = match fetch::lead(visit, lease, stale.as_ref(), manner).await {
            Ok(fetched) => fetched,
            Err(failure) => return Box::pin(self.fall_back(failure)).await,
        };
        let (whole, stored) = match (fetched, stale) {
            (Fetched::Complete { response, variant, origin_status, stored }, _) => {
                (outcome.origin_status, outcome.stored) = (Some(origin_status), stored);
                let content = match stored {
                    true => Content::of_stored(visit.shard, &self.key, &variant, Tier::Disk),
                    false => Content::of_variant(&self.key, &variant),
                };
                (Whole { response, content, age: None }, variant.stored)
            }
            (Fetched::Arriving { response, arrival, cursor, flight }, _) => {
                (outcome.origin_status, outcome.stored) = (Some(arrival.origin_status), true);
                self.inquiry.after_flight = flight;
                let stored = arrival.stored.clone();
                (
                    Whole {
                        response,
                        content: Content::arriving(&self.key, arrival, Some((cursor, flight))),
                        age: None,
                    },
                    stored,
                )
            }
            (Fetched::Stale { response, origin_status }, Some(stale)) => {
                outcome = Outcome { origin_status: Some(origin_status), ..outcome.because("stale-on-error") };
                let content = Content::of_stored(visit.shard, &self.key, &stale, Tier::Disk);
                (Whole { response, content, age: Some(stale.stored.age(now())) }, stale.stored)
            }
            (Fetched::WiderRangeRefused, _) => return self.pass(),
            (Fetched::Unstored { answer, reason, is_widened }, _) => {
                (outcome.origin_status, outcome.detail) = (Some(answer.response.status), reason.map(|it| it.token()));
                invalidate(visit, &answer.response).await;
                return match manner {
                    Manner::AsAsked => Ok(Some(as_it_came(answer, outcome))),
                    Manner::ForCache => select_relayed(visit, answer, is_widened, outcome)
                        .map_or_else(|| self.pass(), |it| Ok(Some(it))),
                };
            }
            (Fetched::Mismatch | Fetched::Stale { .. }, _) => {
                self.stale = None;
                return Ok(None);
            }
        };
        invalidate(visit, &whole.response).await;
        let reply = self.serve(whole, &stored, outcome).await?;
        // What the origin has just sent is of no use, so asking the same again would not help.
        if reply.is_none() && outcome.origin_status != Some(304) { self.pass() } else { Ok(reply) }
    }

    /// Serves the stale variant in place of a failed fetch, if that is allowed.
    async fn fall_back(&mut self, failure: Failure) -> Step {
        let outcome = Outcome::of(self.course);
        let reply = match self.stale.clone().filter(|stale| self.stands_in(stale, failure)) {
            Some(stale) => self.serve_stored(&stale, outcome.because("stale-on-error")).await?,
            None => None,
        };
        reply.map(Some).ok_or_else(|| Refusal::from(failure).after(outcome))
    }

    /// RFC 9111 section 4.2.4 lets a cache that is cut off from the origin serve what is stale.
    fn stands_in(&self, stale: &Variant, failure: Failure) -> bool {
        let (policy, stored) = (self.visit.transaction.policy(), &stale.stored);
        let is_cut_off = !matches!(failure, Failure::Status(_)) && !stored.states_stale_if_error();
        failure.is_origins()
            && (policy.serves_on_error(stored, now()) || is_cut_off && policy.allows_stale(stored, now()))
    }

    /// RFC 5861 section 3. Nothing happens if a fetch is under way already.
    fn refresh_in_background(&self, stale: &Variant) {
        if self.inquiry.intent == Intent::Nothing || self.visit.transaction.request.method == Method::Post {
            return;
        }
        let (shard, mut transaction) = (Rc::clone(self.visit.shard), self.visit.transaction.clone());
        transaction.ledger = Rc::default();
        transaction.plugged = transaction.plugged.fork();
        transaction.request.make_plain_get();
        transaction.request.fields.remove(Name::Range);
        let (key, stale, inquiry) =
            (self.key.clone(), stale.clone(), Inquiry { intent: Intent::ShareFetch, ..self.inquiry.clone() });
        ring::spawn(async move {
            let advice = keeper::consult(&shard, &key, inquiry, || names_of(&transaction)).await;
            if let Advice::Unchanged(Turn::Lead(lease)) = advice {
                let visit = Visit { shard: &shard, transaction: &transaction, client: None };
                let _ = fetch::lead(visit, lease, Some(&stale), Manner::ForCache).await;
            }
        });
    }
}
