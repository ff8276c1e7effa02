//! Fetching the absent fragments of a stored body, and only ever from the same version of it.

use std::ops::Range;

use ringroad_http::conditional::{same_body, strong_validator};
use ringroad_http::{ContentRange, Method, RangeSpec};
use ringroad_ring as ring;

use super::{Failure, Pump, Purpose, exchange};
use crate::cache::fill::{Arrival, Cursor, News};
use crate::cache::keeper::{self, RunTurn};
use crate::cache::lease::Lease;
use crate::cache::{CacheKey, disks};
use crate::client::{Visit, waiting_patience};

/// The most fragments in one request, so that a client that leaves does not cause much to be fetched.
const RUN_LIMIT: u32 = 32;

#[derive(Clone, Copy, Debug)]
pub enum HoleError {
    /// The origin has another version now, or this one cannot be asked for in parts.
    Unfillable,
    Origin(Failure),
}

/// Starts or joins a fetch of the first fragment of `wanted`, and of the absent ones that follow it. Fetches up to
/// `after_flight` have been tried, and it moves on to this one.
pub async fn fetch_hole(
    visit: Visit<'_>,
    key: &CacheKey,
    body: &Arrival,
    wanted: Range<u64>,
    after_flight: &mut u64,
) -> Result<Cursor, HoleError> {
    let (shard, layout, response) = (visit.shard, body.layout, &body.stored.response);
    let is_plain = response.status == 200 && visit.transaction.request.method == Method::Get;
    let (Some(len), Some(validator), true) = (body.len, strong_validator(&response.fields), is_plain) else {
        return Err(HoleError::Unfillable);
    };
    let mut run = layout.covering(&wanted);
    run.end = run.end.min(run.start.saturating_add(RUN_LIMIT));
    run.end = disks::find_fragment(shard, key, layout, run.start + 1..run.end, true).await.unwrap_or(run.end);
    for attempt in 0.. {
        let after = if attempt < 2 { *after_flight } else { u64::MAX };
        match keeper::claim_run(shard, key, layout.id, run.clone(), after).await {
            None => break,
            Some(RunTurn::Lead(lease, run)) => {
                *after_flight = lease.number();
                let bytes = layout.start_of(run.start)..layout.start_of(run.end).min(len);
                return lead(visit, lease, body, validator, bytes).await;
            }
            Some(RunTurn::Follow(flight)) => {
                *after_flight = flight.number;
                let cursor = flight.fill.cursor(wanted.start);
                match ring::timeout(waiting_patience(&visit.transaction.records), cursor.news()).await {
                    Some(News::Arriving(_)) => return Ok(cursor),
                    None => return Err(HoleError::Origin(Failure::Silent)),
                    Some(_) => {}
                }
            }
        }
    }
    Err(HoleError::Origin(Failure::Closed))
}

async fn lead(
    visit: Visit<'_>,
    lease: Lease,
    body: &Arrival,
    validator: &[u8],
    bytes: Range<u64>,
) -> Result<Cursor, HoleError> {
    let range = RangeSpec::From { first: bytes.start, last: Some(bytes.end - 1) };
    let purpose = Purpose::Fill { stale: None, range: Some(range), if_range: Some(validator) };
    // The client may be in the middle of a body, where an interim response has no place.
    let answer = exchange(Visit { client: None, ..visit }, purpose).await.map_err(HoleError::Origin)?;
    let (response, origin_status) = (&answer.response, answer.response.status);
    let brought = match origin_status {
        206 => ContentRange::of(&response.fields),
        200 => answer.len.or(body.len).map(|total| ContentRange { part: 0..total, total }),
        500.. => return Err(HoleError::Origin(Failure::Status(origin_status))),
        _ => None,
    };
    let fits = |brought: &ContentRange| {
        Some(brought.total) == body.len
            && brought.part.contains(&bytes.start)
            && answer.len.is_none_or(|len| len == brought.part.end - brought.part.start)
            && same_body(&body.stored.response.fields, &response.fields)
    };
    let part = brought.filter(fits).ok_or(HoleError::Unfillable)?.part;
    let (pump, cursor) = Pump::new(visit, lease, Arrival { origin_status, ..body.clone() }, part, None);
    pump.spawn(answer.body);
    Ok(cursor)
}
