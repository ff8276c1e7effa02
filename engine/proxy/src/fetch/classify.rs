//! A fetch for the cache: what its response means for the stored object, and for those who wait.

use std::ops::Range;
use std::sync::Arc;

use super::fill::FillTask;
use super::parts::{self, LEAD_FRAGMENTS};
use crate::context::{Purpose, RequestContext};
use ringroad_cache::{Body, BodyInfo, Cursor, Edit, FetchStatus, Layout, Lease, Variant, disks, new_body_id, purge};
use ringroad_http::conditional::{head_confirms, same_body, validators_agree};
use ringroad_http::{ContentRange, Method, Name, NotStored, RangeSpec, Ranges, Response, Stored, Timestamp, digests};
use ringroad_ring::{self as ring, boxed};
use ringroad_txn::{FetchError, now};
use ringroad_upstream::{Answer, FetchMode};

/// Whose conditions and ranges a fetch with a lease has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Terms {
    /// Asks for what the cache needs: no conditions of the client's, and whole fragments.
    Caches,
    /// Asks what the client asked, and stores the response if it happens to be whole, or to begin with a fragment.
    Clients,
}

/// Each `response` is the origin's, with whatever is meant for this client alone, and stands for the whole body.
pub enum Fetched {
    Complete {
        response: Response,
        variant: Variant,
        origin_status: u16,
        stored: bool,
    },
    Arriving {
        response: Response,
        body: BodyInfo,
        cursor: Cursor,
        flight: u64,
    },
    Unstored {
        answer: Answer,
        reason: Option<NotStored>,
        /// Whether the origin was asked for more than the client's range.
        is_widened: bool,
    },
    /// The origin is yet to be asked for the client's own range.
    WiderRangeRefused,
    /// The origin is in trouble, and the stale variant stands in.
    Stale {
        response: Response,
        origin_status: u16,
    },
    /// The origin's 304 spoke of some other response than the stored one, which is gone now.
    Mismatch,
}

/// What a fetch with a lease asks for.
pub struct Plan {
    stale: Option<Variant>,
    terms: Terms,
    fragment_bytes: u32,
    /// The client's single range, and the one that is asked for.
    own: Option<RangeSpec>,
    range: Option<RangeSpec>,
}

impl Plan {
    pub fn new(cx: &RequestContext, lease: &Lease, stale: Option<Variant>, terms: Terms) -> Self {
        let usual_bytes = cx.cache().cache.fragment_bytes(disks::stripe_of_head(cx.cache(), &lease.key));
        let fragment_bytes =
            cx.txn.plugins.choices.borrow().fragment_bytes.map_or(usual_bytes, |it| it.min(usual_bytes));
        let request = cx.txn.request();
        let ranges = Ranges::of(request.headers()).filter(|_| request.method_kind() == Method::Get);
        let own = ranges.filter(|ranges| !ranges.is_multiple()).map(|ranges| ranges.first());
        let range = own.map(|own| if terms == Terms::Caches { own.widened(fragment_bytes.into()) } else { own });
        Self { stale, terms, fragment_bytes, own, range }
    }

    pub fn mode(&self, cx: &RequestContext) -> FetchMode {
        let if_range = self.range.and_then(|_| cx.txn.request().headers().get(Name::IfRange).map(Vec::from));
        match self.terms {
            Terms::Clients => FetchMode::AsAsked,
            Terms::Caches => FetchMode::ForCache {
                stale: self.stale.as_ref().map(|it| it.stored.clone()),
                range: self.range,
                if_range,
            },
        }
    }
}

/// Decides what becomes of the answer and of the stale variant, and does that.
pub async fn classify(cx: &RequestContext, lease: Lease, plan: Plan, answer: Answer) -> Fetched {
    let Plan { ref stale, terms, fragment_bytes, own, range } = plan;
    let (shard, stale, is_widened) = (cx.cache(), stale.as_ref(), range != own);
    // What was public may no longer be, so no variant may stand in for an error, or for a client that takes stale ones.
    let is_closed = matches!(answer.response.status, 401 | 403) && answer.unstorable != Some(NotStored::Plugin);
    let stale = match stale {
        Some(_) if is_closed => {
            Box::pin(purge::invalidate(shard, &lease.key)).await;
            None
        }
        stale => stale.filter(|_| terms == Terms::Caches),
    };
    let mut classifier = Classifier { cx, lease, stale, terms, fragment_bytes };
    let unstored = |answer, reason| Fetched::Unstored { answer, reason, is_widened };
    let is_head = cx.txn.request().method_kind() == Method::Head;
    match (answer.response.status, stale) {
        (status @ 400.., Some(stale))
            if cx.txn.cache_terms().policy().serves_on_status(&stale.stored, status, now()) =>
        {
            Box::pin(classifier.keep_stale(stale, answer.response.status)).await
        }
        (status, Some(stale))
            if answer.unstorable != Some(NotStored::Redirected) && (status == 304 || status == 200 && is_head) =>
        {
            Box::pin(classifier.refresh(stale, answer)).await
        }
        _ if is_widened && own.is_some_and(|own| parts::may_refuse_width(&answer.response, own)) => {
            classifier.lease.note_unshareable(Some(NotStored::WiderRange));
            classifier.lease.announce(FetchStatus::Unshareable);
            Fetched::WiderRangeRefused
        }
        // Such a response says nothing about whether the URL's can be stored.
        (304 | 412 | 416, _) => unstored(answer, None),
        (status, _) if is_head => {
            if let Some(stale) = stale.filter(|_| matches!(status, 404 | 410)) {
                Box::pin(classifier.lease.commit(shard, Edit::removing(stale.id))).await;
            }
            unstored(answer, None)
        }
        (206, _) if terms == Terms::Clients && !own.is_some_and(|own| classifier.is_aligned(&answer, own)) => {
            // It can but show whether the next is worth aligning.
            let reason = classifier.judge(&answer).err();
            match reason {
                _ if classifier.lease.expects() == Some(NotStored::WiderRange) => {}
                None => classifier.lease.note_shareable(),
                reason => classifier.lease.note_unshareable(reason),
            }
            unstored(answer, reason)
        }
        (status, _) => match classifier.judge(&answer) {
            Ok(storable) => boxed(|| classifier.take(answer, storable)).await,
            Err(reason) => {
                let is_gone = matches!(status, 404 | 410) && reason != NotStored::Plugin;
                if stale.is_some() && status < 500 && (is_gone || !is_about_the_request(reason)) {
                    Box::pin(classifier.lease.commit(shard, classifier.edit(None))).await;
                }
                // One error says nothing about the key's other responses.
                if !matches!(status, 429 | 500..) {
                    classifier.lease.note_unshareable(Some(reason));
                }
                classifier.lease.announce(FetchStatus::Unshareable);
                unstored(answer, Some(reason))
            }
        },
    }
}

struct Classifier<'a> {
    cx: &'a RequestContext,
    lease: Lease,
    stale: Option<&'a Variant>,
    terms: Terms,
    fragment_bytes: u32,
}

impl Classifier<'_> {
    fn edit(&self, add: Option<Variant>) -> Edit {
        let pinned_until_unix_seconds = self.cx.txn.pinned_until_unix_seconds();
        Edit { add, remove: self.stale.map(|stale| stale.id), pinned_until_unix_seconds, overrules: false }
    }

    /// Whether the answer is just the client's range, and begins with a whole fragment.
    fn is_aligned(&self, answer: &Answer, own: RangeSpec) -> bool {
        let layout = Layout { id: 0, fragment_bytes: self.fragment_bytes };
        ContentRange::of(&answer.response.fields).is_some_and(|ContentRange { part, total }| {
            own.resolve(total).as_ref() == Some(&part)
                && part.start == layout.start_of(layout.index_of(part.start))
                && !layout.within(&part, total).is_empty()
        })
    }

    /// Negative revalidation. `Expires` tells caches further down when to try again, and this one keeps to that too
    /// unless the origin gave a `max-age`.
    async fn keep_stale(mut self, stale: &Variant, origin_status: u16) -> Fetched {
        let (records, mut response) = (&self.cx.txn.records(), stale.stored.response.clone());
        if records.http_negative_revalidating_enabled && !stale.stored.states_stale_if_error() {
            let lifetime = records.http_negative_revalidating_lifetime.as_millis() as u64;
            let expires = Timestamp::from_unix_millis(ring::unix_millis().saturating_add(lifetime));
            response.fields.set(Name::Expires, expires.to_http_date());
            if !stale.stored.has_max_age() && !stale.stored.expired {
                let mut stored = Stored::clone(&stale.stored);
                stored.reprieved_until = Timestamp::from_unix_millis(now().unix_millis().saturating_add(lifetime));
                let stored = Arc::new(stored);
                self.lease.commit(self.cx.cache(), self.edit(Some(Variant { stored, ..stale.clone() }))).await;
            }
        }
        self.lease.announce(FetchStatus::Failed(FetchError::Status(origin_status)));
        Fetched::Stale { response, origin_status }
    }

    /// RFC 9111 sections 4.3.4 and 4.3.5.
    async fn refresh(mut self, stale: &Variant, answer: Answer) -> Fetched {
        let (shard, origin_status) = (self.cx.cache(), answer.response.status);
        let (old, new) = (&stale.stored.response, &answer.response);
        let has_changed = !validators_agree(&old.fields, &new.fields)
            || origin_status == 200 && (old.status != 200 || answer.len.is_some_and(|len| len != stale.len()));
        if has_changed || origin_status == 200 && !head_confirms(&old.fields, &new.fields) {
            if has_changed {
                self.lease.commit(shard, self.edit(None)).await;
            }
            return match origin_status {
                304 => Fetched::Mismatch,
                _ => Fetched::Unstored { answer, reason: None, is_widened: false },
            };
        }
        let response = answer.applied_to(&stale.stored);
        let refreshed = answer.policy(&self.cx.txn.cache_terms()).store(&response, answer.exchanged);
        let keeps_stale = refreshed.as_ref().is_err_and(|&it| it == NotStored::Cookies || is_about_the_request(it));
        let refreshed = refreshed.ok().map(|stored| Variant { stored: Arc::new(stored), ..stale.clone() });
        let stored = !keeps_stale && self.lease.commit(shard, self.edit(refreshed.clone())).await;
        if refreshed.is_none() {
            self.lease.note_unshareable(None);
        }
        self.lease.announce(
            refreshed.clone().map_or(FetchStatus::Unshareable, |it| FetchStatus::Complete(it, origin_status)),
        );
        Fetched::Complete { response, variant: refreshed.unwrap_or_else(|| stale.clone()), origin_status, stored }
    }

    /// A storable response with a body of its own.
    async fn take(mut self, mut answer: Answer, storable: Storable) -> Fetched {
        let (shard, origin_status) = (self.cx.cache(), answer.response.status);
        let Storable { stored, whole, part, len, is_sparse } = storable;
        let fits_head =
            !is_sparse && len.is_some_and(|len| len <= FillTask::inline_limit_bytes(shard, self.fragment_bytes));
        if let Some(bytes) = fits_head.then(|| answer.body.take_whole()).flatten() {
            let variant = Variant { id: new_body_id(), stored, body: Body::Inline(bytes) };
            let stored = self.lease.commit(shard, self.edit(Some(variant.clone()))).await;
            self.lease.announce(FetchStatus::Complete(variant.clone(), origin_status));
            return Fetched::Complete { response: whole.unwrap_or(answer.response), variant, origin_status, stored };
        }
        let same = |stale: &&Variant| {
            Some(stale.len()) == len && same_body(&stale.stored.response.fields, &stored.response.fields)
        };
        let known = self.stale.filter(|_| is_sparse).filter(same).and_then(Variant::layout);
        let layout = known.unwrap_or_else(|| Layout { id: new_body_id(), fragment_bytes: self.fragment_bytes });
        let body = BodyInfo { stored, layout, len, origin_status };
        self.lease.open_to_followers(shard).await;
        let commit_at_end = match len.filter(|_| is_sparse) {
            None => Some(self.edit(None)),
            // Each fragment can be told from any other version's, so the head need not wait for them.
            Some(len) => {
                let fragments = Body::Fragments { len, fragment_bytes: layout.fragment_bytes };
                let variant = Variant { id: layout.id, stored: body.stored.clone(), body: fragments };
                self.lease.narrow(shard, layout.id, layout.within(&part, len));
                self.lease.commit(shard, self.edit(Some(variant))).await;
                None
            }
        };
        let flight = self.lease.number();
        let (task, cursor) =
            FillTask::new(self.cx, self.cx.purpose == Purpose::Client, self.lease, body.clone(), part, commit_at_end);
        task.spawn(answer.body);
        Fetched::Arriving { response: whole.unwrap_or(answer.response), body, cursor, flight }
    }

    fn judge(&self, answer: &Answer) -> Result<Storable, NotStored> {
        let (cx, terms) = (self.cx, self.cx.txn.cache_terms());
        answer.unstorable.map_or(Ok(()), Err)?;
        let (mut whole, mut part, mut len) = (None, 0..answer.len.unwrap_or(u64::MAX), answer.len);
        if answer.response.status == 206 {
            let fields = &answer.response.fields;
            let range = ContentRange::of(fields).filter(|_| cx.txn.request().headers().has(Name::Range));
            let range = range.filter(|range| range.fits(answer.len));
            let range = range.filter(|range| range.is_whole() || parts::can_be_joined(cx, fields));
            let range = range.ok_or(NotStored::Partial)?;
            let response = whole.insert(answer.response.clone());
            response.set_status(200);
            response.fields.remove(Name::ContentRange);
            if !range.is_whole() {
                digests::remove_of_content(&mut response.fields);
            }
            (part, len) = (range.part, Some(range.total));
        } else if ContentRange::of(&answer.response.fields).is_some_and(|range| len != Some(range.total)) {
            return Err(NotStored::Partial);
        }
        let stored = answer.policy(&terms).store(whole.as_ref().unwrap_or(&answer.response), answer.exchanged)?;
        let (is_whole, layout) =
            (len.is_none_or(|len| part == (0..len)), Layout { id: 0, fragment_bytes: self.fragment_bytes });
        // An origin may send less than it was asked for, and then no hole could ever be filled.
        if self.terms == Terms::Caches && !is_whole && layout.within(&part, len.unwrap_or(0)).is_empty() {
            return Err(NotStored::Partial);
        }
        let fits_whole = || FillTask::may_store(self.cx, &self.lease.key, self.fragment_bytes, len.unwrap_or(0));
        // A player asks for an open range, and may want little of it.
        let is_long = |len| len > LEAD_FRAGMENTS * u64::from(self.fragment_bytes) || !fits_whole();
        let is_sparse = !is_whole
            || len.is_some_and(is_long)
                && (whole.is_some() || answer.response.status == 200 && cx.txn.plugins.choices.borrow().is_sliced)
                && parts::can_be_joined(cx, &answer.response.fields);
        let too_large = match len.filter(|_| is_sparse) {
            None => !fits_whole(),
            // Only the parts that are asked for take room.
            Some(len) => {
                cx.txn.records().cache_max_doc_size.is_some_and(|limit| len > limit) || layout.index_of(len) == u32::MAX
            }
        };
        if too_large {
            return Err(NotStored::TooLarge);
        }
        Ok(Storable { stored: Arc::new(stored), whole, part, len, is_sparse })
    }
}

struct Storable {
    stored: Arc<Stored>,
    /// For a 206, the 200 that it is a part of.
    whole: Option<Response>,
    part: Range<u64>,
    len: Option<u64>,
    /// Whether the head is stored at once, and whatever fragments come after it.
    is_sparse: bool,
}

/// Whether another client's response might have been stored, so that the stale one is still of use.
fn is_about_the_request(reason: NotStored) -> bool {
    use NotStored::*;
    matches!(reason, RequestNoStore | Authorization | Personal | Partial | Plugin)
}
