//! Applies the client's conditions and ranges to a whole response (RFC 9110 sections 13 and 14).

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use ringroad_config::MultiRange;
use ringroad_http::conditional::{is_not_modified, not_modified, range_applies};
use ringroad_http::{ContentRange, Method, Name, Ranges, Response, digests, push_field};

use super::Visit;
use super::deliver::{Payload, Piece, Reply};
use super::outcome::{Course, Outcome};
use super::reader::{Primed, Reader};
use crate::cache::fill::{Arrival, Cursor};
use crate::cache::keeper::Tier;
use crate::cache::{Body, CacheKey, Layout, Variant};
use crate::fetch::{Answer, HoleError};
use crate::memory::{self, Share, UNCOUNTED_BYTES};
use crate::shard::Shard;

/// A response that stands for a whole body, and the means to read that.
pub struct Whole {
    pub response: Response,
    pub content: Content,
    pub age: Option<Duration>,
}

pub enum Content {
    Bytes(Bytes),
    Reader(Box<Reader>),
}

impl Content {
    pub fn of_variant(key: &CacheKey, variant: &Variant) -> Self {
        match variant.body {
            Body::Inline(ref bytes) => Self::Bytes(bytes.clone()),
            Body::Fragments { fragment_bytes, .. } => Self::Reader(Box::new(reader_of(key, variant, fragment_bytes))),
        }
    }

    /// The same for one that came from `tier`, and can be had from there again if memory is short.
    pub fn of_stored(shard: &Shard, key: &CacheKey, variant: &Variant, tier: Tier) -> Self {
        match &variant.body {
            Body::Inline(bytes) if variant.len() > UNCOUNTED_BYTES => {
                let lent = (tier == Tier::Ram).then(|| memory::lend(shard, bytes)).flatten();
                match lent.or_else(|| Some(Share::take(shard, bytes.len())?.attach(bytes.clone()))) {
                    Some(bytes) => Self::Bytes(bytes),
                    None => Self::Reader(Box::new(reader_of(key, variant, bytes.len() as u32).thrifty())),
                }
            }
            _ => Self::of_variant(key, variant),
        }
    }

    /// `fetch` is a cursor on the fetch that brings it, with its number, unless that is not to be waited for.
    pub fn arriving(key: &CacheKey, arrival: Arrival, fetch: Option<(Cursor, u64)>) -> Self {
        Self::Reader(Box::new(Reader::new(key.clone(), arrival, fetch)))
    }

    fn len(&self) -> Option<u64> {
        match self {
            Self::Bytes(bytes) => Some(bytes.len() as u64),
            Self::Reader(reader) => reader.len(),
        }
    }
}

fn reader_of(key: &CacheKey, variant: &Variant, fragment_bytes: u32) -> Reader {
    let (stored, layout) = (variant.stored.clone(), Layout { id: variant.id, fragment_bytes });
    Reader::new(key.clone(), Arrival { stored, layout, len: Some(variant.len()), origin_status: 200 }, None)
}

/// Fails if the body turns out not to be readable. Nothing has been sent then.
pub async fn select(visit: Visit<'_>, whole: Whole, mut outcome: Outcome) -> Result<Reply, HoleError> {
    let (request, Whole { mut response, content, age }) = (&visit.transaction.request, whole);
    if request.method != Method::Post && is_not_modified(&request.fields, &response) {
        return Ok(Reply { age, ..Reply::bare(not_modified(&response), Bytes::new(), outcome) });
    }
    let total = content.len();
    let (pieces, len) = match total.and_then(|total| Some((parts_asked(visit, &response, total)?, total))) {
        None => (vec![Piece::Part(0..total.unwrap_or(u64::MAX))], total),
        Some((parts, total)) if parts.is_empty() => return Ok(unsatisfiable(visit, total, outcome)),
        Some((parts, total)) => {
            let pieces = make_partial(&mut response, parts, total);
            let len = pieces.iter().map(|piece| match piece {
                Piece::Text(text) => text.len() as u64,
                Piece::Part(part) => part.end - part.start,
            });
            let len = len.sum();
            (pieces, Some(len))
        }
    };
    let body = match content {
        _ if request.method == Method::Head => Payload::Pieces(Default::default()),
        Content::Bytes(bytes) => {
            let cut = |piece| match piece {
                Piece::Text(text) => text,
                Piece::Part(part) => bytes.slice(part.start as usize..part.end as usize),
            };
            Payload::Pieces(pieces.into_iter().map(cut).collect())
        }
        Content::Reader(mut reader) => {
            let parts =
                pieces.iter().filter_map(|piece| if let Piece::Part(part) = piece { Some(part.clone()) } else { None });
            let primed = Box::pin(reader.prime(visit, &parts.collect::<Vec<_>>())).await?;
            outcome.course = match (outcome.course, primed) {
                (Course::Hit(head), Primed::Stored(body)) => Course::Hit(head.max(body)),
                (Course::Hit(_), Primed::Fetching) => Course::Partial,
                (course, _) => course,
            };
            Payload::Stored(reader, pieces)
        }
    };
    Ok(Reply { response, len, body, age, outcome })
}

/// The same for a response that was fetched for the cache and cannot be stored. `None` if the origin was not asked
/// for what the client needs.
pub fn select_relayed(visit: Visit<'_>, answer: Answer, is_widened: bool, outcome: Outcome) -> Option<Reply> {
    let (request, Answer { mut response, mut len, body, .. }) = (&visit.transaction.request, answer);
    if request.method != Method::Post && is_not_modified(&request.fields, &response) {
        return Some(Reply::bare(not_modified(&response), Bytes::new(), outcome));
    }
    let mut wanted = 0..u64::MAX;
    match (response.status, Ranges::of(&request.fields).filter(|_| is_widened)) {
        (304, _) => return None,
        // It may be the part that the cache asked for, which is not the client's.
        (200, Some(_)) if response.fields.has(Name::ContentRange) => return None,
        (206, Some(ranges)) => {
            let brought = ContentRange::of(&response.fields).filter(|range| range.fits(len))?;
            let Some(part) = ranges.first().resolve(brought.total) else {
                return Some(unsatisfiable(visit, brought.total, outcome));
            };
            (brought.part.start <= part.start && part.end <= brought.part.end).then_some(())?;
            (wanted, len) =
                (part.start - brought.part.start..part.end - brought.part.start, Some(part.end - part.start));
            make_partial(&mut response, vec![part], brought.total);
        }
        _ => {}
    }
    Some(Reply { response, len, body: Payload::Relayed(body, wanted), age: None, outcome })
}

/// Where the reply begins in a body, if it is to be a part of it.
pub fn first_byte_asked(visit: Visit<'_>, body: &Arrival) -> Option<u64> {
    Some(parts_asked(visit, &body.stored.response, body.len?)?.first()?.start)
}

/// `None` if the whole body is to be sent.
fn parts_asked(Visit { transaction, .. }: Visit<'_>, response: &Response, total: u64) -> Option<Vec<Range<u64>>> {
    let (request, ranges) = (&transaction.request, Ranges::of(&transaction.request.fields)?);
    let applies = request.method == Method::Get
        && response.status == 200
        && total > 0
        && !transaction.plugged.forbids_ranges()
        && (!ranges.is_multiple() || transaction.records.http_allow_multi_range == MultiRange::Allow)
        && range_applies(&request.fields, &response.fields);
    applies.then(|| ranges.resolve(total))
}

fn unsatisfiable(visit: Visit<'_>, total: u64, outcome: Outcome) -> Reply {
    let mut reply = Reply::own(visit.shard, 416, "", Bytes::new());
    reply.response.fields.set(Name::ContentRange, format!("bytes */{total}"));
    Reply { outcome, ..reply }
}

fn make_partial(response: &mut Response, parts: Vec<Range<u64>>, total: u64) -> Vec<Piece> {
    response.set_status(206);
    digests::remove_of_content(&mut response.fields);
    if let [part] = &parts[..] {
        response.fields.set(Name::ContentRange, ContentRange { part: part.clone(), total }.to_string());
        return vec![Piece::Part(part.clone())];
    }
    response.fields.remove(Name::ContentRange);
    // It must not occur in the body, so it must not be possible to foresee.
    let (boundary, mut pieces) = (uuid::Uuid::new_v4().simple().to_string(), Vec::new());
    for part in parts {
        let mut head = format!("\r\n--{boundary}\r\n").into_bytes();
        response.fields.get(Name::ContentType).inspect(|value| push_field(&mut head, "Content-Type", value));
        push_field(&mut head, "Content-Range", ContentRange { part: part.clone(), total }.to_string());
        head.extend_from_slice(b"\r\n");
        pieces.extend([Piece::Text(head.into()), Piece::Part(part)]);
    }
    pieces.push(Piece::Text(format!("\r\n--{boundary}--\r\n").into()));
    response.fields.set(Name::ContentType, format!("multipart/byteranges; boundary={boundary}"));
    pieces
}
