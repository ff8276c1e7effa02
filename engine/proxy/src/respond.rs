//! Applies the client's conditions and ranges to a whole response (RFC 9110 sections 13 and 14), and finds its bytes.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use ringroad_budget::UNCOUNTED_BYTES;
use ringroad_cache::lookup::Found;
use ringroad_cache::{Body, BodyInfo, Layout, Variant};
use ringroad_cache_store::Digest;
use ringroad_config::MultiRange;
use ringroad_http::conditional::range_applies;
use ringroad_http::{ContentRange, Fields, Method, Name, Ranges, digests, push_field};
use ringroad_txn::{CacheStatus, Outcome, Response, Tier};
use ringroad_upstream::Answer;
use smallvec::{SmallVec, smallvec};

use crate::context::RequestContext;
use crate::deliver::apply_conditions;
use crate::fetch::HoleError;
use crate::key;
use crate::reader::{BodyReader, Primed};
use crate::relay::Relayed;
use crate::reply::Piece;

/// The most fragments that are queued at once.
const FRAGMENT_LIMIT: usize = 8;

type Pieces = SmallVec<[Piece; 1]>;

/// The whole body that the transaction's response stands for.
pub enum Content {
    /// That of an object's variant at this position.
    Cached(Found, usize),
    /// That of a variant which can be had again from this tier, if from any.
    Variant(Box<Variant>, Option<Tier>),
    /// One that a fetch is bringing.
    Arriving(Box<BodyReader>),
}

pub enum Responded {
    /// The reply has all its bytes.
    Ready,
    /// They are on disk, or on their way.
    MustRead(Box<(Box<BodyReader>, Pieces)>),
}

#[inline]
pub fn apply_conditions_and_ranges(cx: &RequestContext, content: Content) -> Responded {
    if apply_conditions(cx) {
        return Responded::Ready;
    }
    let total = match &content {
        Content::Cached(found, position) => Some(found.object.variants[*position].len()),
        Content::Variant(variant, _) => Some(variant.len()),
        Content::Arriving(reader) => reader.len(),
    };
    let (request, mut response) = (cx.txn.request.borrow(), cx.txn.response.borrow_mut());
    let has_range = request.headers().has(Name::Range);
    let asked =
        total.filter(|_| has_range).and_then(|total| parts_asked(cx, response.status(), response.headers(), total));
    let (pieces, len) = match asked.zip(total) {
        None => (smallvec![Piece::Range(0..total.unwrap_or(u64::MAX))], total),
        Some((parts, total)) if parts.is_empty() => {
            *response = unsatisfiable(cx, total);
            return Responded::Ready;
        }
        Some((parts, total)) => {
            let pieces = make_partial(&mut response, parts, total);
            let len = pieces.iter().map(Piece::len).sum();
            (pieces, Some(len))
        }
    };
    let mut reply = cx.reply.borrow_mut();
    reply.len = len;
    reply.blocks.clear();
    let (variant, inline, tier) = match content {
        _ if request.method_kind() == Method::Head => return Responded::Ready,
        Content::Arriving(reader) => return Responded::MustRead(Box::new((reader, pieces))),
        Content::Cached(ref found, at) => (&found.object.variants[at], found.object.inline_body(at), Some(found.tier)),
        Content::Variant(ref variant, tier) => (&**variant, variant.inline_body(), tier),
    };
    let is_at_hand = match inline {
        Some(body) => cut_inline(cx, body, tier, &pieces, &mut reply.blocks),
        None => variant.layout().and_then(|layout| cut_fragments(cx, layout, &pieces, &mut reply.blocks)),
    };
    if is_at_hand.is_some() {
        return Responded::Ready;
    }
    reply.blocks.clear();
    if let Content::Cached(found, _) = &content {
        cx.search.borrow_mut().seen = Some(found.object.version);
    }
    Responded::MustRead(Box::new((reader_of(cx, variant), pieces)))
}

/// Finds out what can be known before a head is sent: that the first fragment is sound, and that the first hole can be
/// filled. Then the reader becomes the reply's body.
pub async fn check_readable(
    cx: &Rc<RequestContext>,
    (mut reader, pieces): (Box<BodyReader>, Pieces),
) -> Result<(), HoleError> {
    let parts =
        pieces.iter().filter_map(|piece| if let Piece::Range(part) = piece { Some(part.clone()) } else { None });
    let primed = reader.prime(cx, &parts.collect::<Vec<_>>()).await?;
    cx.txn.log.outcome.update(|outcome| {
        let status = match (outcome.status, primed) {
            (CacheStatus::Hit(head), Primed::Stored(body)) => CacheStatus::Hit(head.max(body)),
            (CacheStatus::Hit(_), Primed::Fetching) => CacheStatus::Partial,
            (status, _) => status,
        };
        Outcome { status, ..outcome }
    });
    cx.reply.borrow_mut().stream = Some(reader.into_stream(cx, pieces.into_vec()));
    Ok(())
}

/// For a response that was fetched for the cache and cannot be stored. Nothing if the origin was not asked for what the
/// client needs.
pub fn select_relayed(cx: &RequestContext, answer: Answer, is_widened: bool) -> Option<()> {
    let (Answer { response, mut len, body, .. }, mut wanted) = (answer, 0..u64::MAX);
    cx.txn.log.outcome.update(|outcome| Outcome { origin_status: Some(response.status), ..outcome });
    cx.txn.response.replace(Response::from_parsed(response));
    if apply_conditions(cx) {
        return Some(());
    }
    let mut response = cx.txn.response.borrow_mut();
    match (response.status(), Ranges::of(cx.txn.request().headers()).filter(|_| is_widened)) {
        (304, _) => return None,
        // It may be the part that the cache asked for, which is not the client's.
        (200, Some(_)) if response.headers().has(Name::ContentRange) => return None,
        (206, Some(ranges)) => {
            let brought = ContentRange::of(response.headers()).filter(|range| range.fits(len))?;
            let Some(part) = ranges.first().resolve(brought.total) else {
                *response = unsatisfiable(cx, brought.total);
                return Some(());
            };
            if part.start < brought.part.start || part.end > brought.part.end {
                return None;
            }
            wanted = part.start - brought.part.start..part.end - brought.part.start;
            len = Some(part.end - part.start);
            make_partial(&mut response, vec![part], brought.total);
        }
        _ => {}
    }
    let mut reply = cx.reply.borrow_mut();
    reply.len = len;
    reply.stream = Some(Relayed::new(cx, body, wanted));
    Some(())
}

/// Where the reply begins in a body, if it is to be a part of it.
pub fn first_byte_asked(cx: &RequestContext, body: &BodyInfo) -> Option<u64> {
    let head = &body.stored.response;
    Some(parts_asked(cx, head.status, &head.fields, body.len?)?.first()?.start)
}

/// Nothing if the body is large, and the core may hold no more for its clients.
#[inline]
fn cut_inline(
    cx: &RequestContext,
    body: &Bytes,
    tier: Option<Tier>,
    pieces: &[Piece],
    out: &mut Vec<Bytes>,
) -> Option<()> {
    let (budget, counted);
    let body = match tier.filter(|_| body.len() as u64 > UNCOUNTED_BYTES) {
        None => body,
        Some(tier) => {
            budget = &cx.proxy.budget;
            let lent = if tier == Tier::Ram { budget.lend(body) } else { None };
            counted = lent.or_else(|| Some(budget.reserve(body.len())?.attach(body.clone())))?;
            &counted
        }
    };
    for piece in pieces {
        out.push(match piece {
            Piece::Text(text) => text.clone(),
            Piece::Range(part) => body.slice(part.start as usize..part.end as usize),
        });
    }
    Some(())
}

/// Nothing unless this core has served all those fragments from RAM before, and they are few.
fn cut_fragments(cx: &RequestContext, layout: Layout, pieces: &[Piece], out: &mut Vec<Bytes>) -> Option<()> {
    for piece in pieces {
        match piece {
            Piece::Text(text) => out.push(text.clone()),
            Piece::Range(part) if out.len() + layout.covering(part).len() > FRAGMENT_LIMIT => return None,
            Piece::Range(part) => {
                for index in layout.covering(part) {
                    let (fragment, start) =
                        (cx.cache().lend_fragment(Digest::of_fragment(layout.id, index))?, layout.start_of(index));
                    let end = (part.end - start).min(layout.fragment_bytes.into());
                    out.push(
                        fragment.slice_ref(fragment.get(part.start.saturating_sub(start) as usize..end as usize)?),
                    );
                }
            }
        }
    }
    Some(())
}

fn reader_of(cx: &RequestContext, variant: &Variant) -> Box<BodyReader> {
    let layout = variant.layout().unwrap_or(Layout { id: variant.id, fragment_bytes: variant.len() as u32 });
    let body = BodyInfo { stored: variant.stored.clone(), layout, len: Some(variant.len()), origin_status: 200 };
    let mut reader = BodyReader::new(key::for_cache(cx), body, None);
    // Reading the head has offered an inline body to the RAM tier, and it must not be held from there for free.
    reader.is_low_on_memory = matches!(variant.body, Body::Inline(_));
    reader
}

/// `None` if the whole body is to be sent.
fn parts_asked(cx: &RequestContext, status: u16, response: &Fields, total: u64) -> Option<Vec<Range<u64>>> {
    let request = cx.txn.request.borrow();
    let ranges = Ranges::of(request.headers())?;
    let applies = request.method_kind() == Method::Get
        && status == 200
        && total > 0
        && !cx.txn.forbids_ranges()
        && (!ranges.is_multiple() || cx.txn.records().http_allow_multi_range == MultiRange::Allow)
        && range_applies(request.headers(), response);
    applies.then(|| ranges.resolve(total))
}

fn unsatisfiable(cx: &RequestContext, total: u64) -> Response {
    let mut response = cx.reply.borrow_mut().make_local(416, "", Bytes::new());
    response.headers_mut().set(Name::ContentRange, format!("bytes */{total}"));
    response
}

fn make_partial(response: &mut Response, parts: Vec<Range<u64>>, total: u64) -> Pieces {
    response.set_status(206);
    let headers = response.headers_mut();
    digests::remove_of_content(headers);
    if let [part] = &parts[..] {
        headers.remove(Name::ContentRange);
        headers.add_with(Name::ContentRange, |out| ContentRange { part: part.clone(), total }.write(out));
        return smallvec![Piece::Range(part.clone())];
    }
    headers.remove(Name::ContentRange);
    // It must not occur in the body, so it must not be possible to foresee.
    let (boundary, mut pieces) = (uuid::Uuid::new_v4().simple().to_string(), Pieces::new());
    for part in parts {
        let mut head = format!("\r\n--{boundary}\r\n").into_bytes();
        headers.get(Name::ContentType).inspect(|value| push_field(&mut head, "Content-Type", value));
        push_field(&mut head, "Content-Range", ContentRange { part: part.clone(), total }.to_string());
        head.extend_from_slice(b"\r\n");
        pieces.extend([Piece::Text(head.into()), Piece::Range(part)]);
    }
    pieces.push(Piece::Text(format!("\r\n--{boundary}--\r\n").into()));
    headers.set(Name::ContentType, format!("multipart/byteranges; boundary={boundary}"));
    pieces
}
