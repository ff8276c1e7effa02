//! Fetching the absent fragments of a stored body, and only ever from the same version of it.

use std::ops::Range;

use super::exchange;
use super::fill::FillTask;
use super::parts::{self, SCAN_FRAGMENTS};
use crate::context::RequestContext;
use crate::wait::{failure_limit, wait_timeout};
use ringroad_cache::{BodyInfo, CacheKey, Cursor, FetchStatus, Layout, Lease, Turn, disks, lookup};
use ringroad_http::conditional::strong_validator;
use ringroad_http::{ContentRange, Method, Name, RangeSpec};
use ringroad_ring as ring;
use ringroad_txn::{FetchError, Side};
use ringroad_upstream::{Answer, Fetch, FetchMode};

/// How many stretches of stored fragments are looked at to find where a fetch can end.
const SCAN_STRETCHES: usize = 64;
/// How many fetches of others a request follows before it makes its own.
const FOLLOW_LIMIT: u32 = 8;

#[derive(Clone, Copy, Debug)]
pub enum HoleError {
    /// The origin has another version now, or this one cannot be asked for in parts.
    Unfillable,
    /// The origin gives no part for this request that others could have. That says nothing about the stored body.
    Refused,
    Origin(FetchError),
}

impl std::fmt::Display for HoleError {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Unfillable => {
                formatter.write_str("the origin has another version, or none that can be joined with it")
            }
            Self::Refused => formatter.write_str("the origin gives no part of it that can be stored"),
            Self::Origin(error) => error.fmt(formatter),
        }
    }
}

/// Whether a fetch that ended while the fragment was being looked for may have brought it.
#[derive(Clone, Copy, PartialEq)]
pub enum Doubt {
    MayHaveArrived,
    None,
}

/// Starts or joins a fetch of the first fragment of `wanted`, and of the absent ones that follow it. Fetches up to
/// `after_flight` have been tried, and it moves on to this one. There is no cursor if the fragment has just arrived.
pub async fn fetch_hole(
    cx: &RequestContext,
    key: &CacheKey,
    body: &BodyInfo,
    wanted: Range<u64>,
    after_flight: &mut u64,
    doubt: Doubt,
) -> Result<Option<Cursor>, HoleError> {
    let (shard, records, layout, response) = (cx.cache(), &cx.txn.records(), body.layout, &body.stored.response);
    let is_plain = response.status == 200 && cx.txn.request().method_kind() == Method::Get;
    let Some(len) = body.len.filter(|_| is_plain && parts::can_be_joined(cx, &response.fields)) else {
        return Err(HoleError::Unfillable);
    };
    // By the time of a second request, a signed connection may have expired, or another machine may answer.
    let is_one_request = wanted.end >= len;
    let mut run = layout.covering(&wanted);
    run.end = end_of_run(cx, key, layout, run.clone(), is_one_request).await;
    let (began, mut failures) = (ring::now(), 0);
    for followed in 0..=FOLLOW_LIMIT {
        let after = if followed < FOLLOW_LIMIT { *after_flight } else { u64::MAX };
        let flight = match lookup::claim_run(shard, key, (layout, run.clone()), !is_one_request, after).await {
            None | Some((Turn::None, _)) => break,
            Some((Turn::Follow(flight), _)) => flight,
            Some((Turn::Lead(lease) | Turn::Pass(lease), run)) => {
                *after_flight = lease.number();
                let first = run.start..run.start + 1;
                if doubt == Doubt::MayHaveArrived
                    && disks::find_fragment(shard, key, layout, first, true).await.is_some()
                {
                    return Ok(None);
                }
                let bytes = layout.start_of(run.start)..layout.start_of(run.end).min(len);
                return lead(cx, lease, body, bytes).await.map(Some);
            }
        };
        *after_flight = flight.number;
        let cursor = flight.fill.cursor(wanted.start);
        match ring::timeout(wait_timeout(records).saturating_sub(ring::now() - began), cursor.status()).await {
            None => return Err(HoleError::Origin(FetchError::Timeout)),
            Some(FetchStatus::Arriving(_)) => return Ok(Some(cursor)),
            Some(FetchStatus::Changed) => return Err(HoleError::Unfillable),
            Some(FetchStatus::Failed(error)) if failures + 1 >= failure_limit(records) => {
                return Err(HoleError::Origin(error));
            }
            Some(status) => failures += u32::from(matches!(status, FetchStatus::Failed(_))),
        }
    }
    Err(HoleError::Origin(FetchError::Closed))
}

/// Where the hole ends that `wanted` begins with, or else the last hole in it.
async fn end_of_run(cx: &RequestContext, key: &CacheKey, layout: Layout, wanted: Range<u32>, takes_all: bool) -> u32 {
    let (mut hole, end) = (wanted.start, wanted.end.min(wanted.start.saturating_add(SCAN_FRAGMENTS)));
    for _ in 0..SCAN_STRETCHES {
        let Some(stored) = disks::find_fragment(cx.cache(), key, layout, hole + 1..end, true).await else { break };
        if !takes_all {
            return stored;
        }
        match disks::find_fragment(cx.cache(), key, layout, stored + 1..end, false).await {
            Some(next) => hole = next,
            None if end == wanted.end => return stored,
            None => break,
        }
    }
    wanted.end
}

async fn lead(cx: &RequestContext, mut lease: Lease, body: &BodyInfo, bytes: Range<u64>) -> Result<Cursor, HoleError> {
    let mut if_range = strong_validator(&body.stored.response.fields).map(Vec::from);
    let answer = loop {
        let (range, is_conditional) =
            (RangeSpec::From { first: bytes.start, last: Some(bytes.end - 1) }, if_range.is_some());
        let mode = FetchMode::ForCache { stale: None, range: Some(range), if_range: if_range.take() };
        let mut fetch = Fetch::new(&cx.txn, &cx.config.upstreams, mode);
        // The client may be in the middle of a body, where an interim response has no place.
        fetch.client = None;
        match exchange(fetch).await {
            // Some origins refuse `If-Range`. The part's own validator is checked in any case.
            Ok(answer) if is_conditional && matches!(answer.response.status, 400 | 403 | 412 | 501) => {}
            answer => break answer.map_err(HoleError::Origin),
        }
    };
    let judged = answer.and_then(|answer| Ok((part_brought(cx, body, &bytes, &answer)?, answer)));
    let (part, answer) = judged.inspect_err(|error| {
        lease.announce(match *error {
            HoleError::Unfillable => FetchStatus::Changed,
            HoleError::Origin(error) if error.side() == Side::Upstream => FetchStatus::Failed(error),
            HoleError::Origin(_) | HoleError::Refused => FetchStatus::Abandoned,
        });
    })?;
    let brought = BodyInfo { origin_status: answer.response.status, ..body.clone() };
    let (task, cursor) = FillTask::new(cx, true, lease, brought, part, None);
    task.spawn(answer.body);
    Ok(cursor)
}

/// The bytes of `body` that the answer brings, if anyone may have them and they begin with a whole fragment of `asked`.
fn part_brought(
    cx: &RequestContext,
    body: &BodyInfo,
    asked: &Range<u64>,
    answer: &Answer,
) -> Result<Range<u64>, HoleError> {
    let response = &answer.response;
    let brought = match response.status {
        206 => ContentRange::of(&response.fields),
        200 if response.fields.has(Name::ContentRange) => None,
        200 => answer.len.or(body.len).map(|total| ContentRange { part: 0..total, total }),
        404 | 410 | 416 => return Err(HoleError::Unfillable),
        status @ 502.. => return Err(HoleError::Origin(FetchError::Status(status))),
        _ => return Err(HoleError::Refused),
    };
    let terms = cx.txn.cache_terms();
    let (policy, updated) = (answer.policy(&terms), answer.applied_to(&body.stored));
    let is_same_variant = policy.suits(&body.stored)
        && updated.fields.members(Name::Vary).eq(body.stored.response.fields.members(Name::Vary));
    if answer.unstorable.is_some() || !is_same_variant || policy.store(&updated, answer.exchanged).is_err() {
        return Err(HoleError::Refused);
    }
    let first_end = asked.end.min(asked.start + u64::from(body.layout.fragment_bytes));
    let fits = |ContentRange { part, total }: &ContentRange| {
        Some(*total) == body.len
            && part.start <= asked.start
            && part.end >= first_end
            && answer.len.is_none_or(|len| len == part.end - part.start)
            && parts::are_of_one_body(cx, &body.stored.response.fields, &response.fields)
    };
    brought.filter(fits).map(|brought| brought.part).ok_or(HoleError::Unfillable)
}
