//! Validators and conditional requests (RFC 9110 sections 8.8 and 13, RFC 9111 section 4.3).

use std::time::Duration;

use crate::{Fields, Name, Timestamp};

/// Whether a request with these fields gets a 304 in place of a response with this status and those.
#[inline]
pub fn is_not_modified(request: &Fields, status: u16, response: &Fields) -> bool {
    request.has_any(&[Name::IfNoneMatch, Name::IfModifiedSince])
        && (200..300).contains(&status)
        && client_is_current(request, response)
}

fn client_is_current(request: &Fields, response: &Fields) -> bool {
    if request.has(Name::IfNoneMatch) {
        let current = response.only(Name::ETag).map(opaque).map(unquoted);
        return request
            .lines(Name::IfNoneMatch)
            .flat_map(tags)
            .any(|tag| tag == b"*" || Some(unquoted(opaque(tag))) == current);
    }
    let modified = response.date(Name::LastModified).or_else(|| response.date(Name::Date));
    modified.zip(request.date(Name::IfModifiedSince)).is_some_and(|(modified, since)| modified <= since)
}

/// Whether the request's `Range` applies to this response: it has no `If-Range`, or one that holds.
pub fn range_applies(request: &Fields, response: &Fields) -> bool {
    match request.only(Name::IfRange) {
        None => !request.has(Name::IfRange),
        Some(tag) if response.only(Name::ETag).is_some_and(|own| is_same_strong(own, tag)) => true,
        Some(date) => Timestamp::parse(date).is_some_and(|date| strong_date(response) == Some(date)),
    }
}

/// The validator that is sure to change whenever a byte of the body does.
pub fn strong_validator(response: &Fields) -> Option<&[u8]> {
    if response.has(Name::ETag) {
        response.only(Name::ETag).filter(|tag| matches!(tag, [b'"', .., b'"']))
    } else {
        strong_date(response).and(response.only(Name::LastModified))
    }
}

/// Whether two responses carry bytes of the very same body, so that their parts may be joined.
pub fn same_body(one: &Fields, other: &Fields) -> bool {
    strong_validator(one).is_some_and(|validator| strong_validator(other) == Some(validator))
        && one.lines(Name::ContentEncoding).eq(other.lines(Name::ContentEncoding))
}

/// Whether nothing shows that they carry different bodies. Unlike [`same_body`], that is no proof.
pub fn seem_same_body(one: &Fields, other: &Fields) -> bool {
    [Name::ETag, Name::LastModified, Name::ContentEncoding]
        .into_iter()
        .all(|name| one.lines(name).eq(other.lines(name)))
}

/// Whether `update`, a 304 or the answer to a HEAD, speaks of the stored response (RFC 9111 sections 4.3.4 and
/// 4.3.5). Tags are compared weakly, because origins that compress weaken the tag of a 200 but not of a 304.
pub fn validators_agree(stored: &Fields, update: &Fields) -> bool {
    match (stored.get(Name::ETag), update.get(Name::ETag)) {
        (Some(one), Some(other)) => opaque(one) == opaque(other),
        _ => {
            stored.date(Name::LastModified).zip(update.date(Name::LastModified)).is_none_or(|(one, other)| one == other)
        }
    }
}

/// Whether the answer to a HEAD shows that the stored body is still the origin's: it has a validator, and each that it
/// has is the stored one. Unlike a 304, it was not asked that question.
pub fn head_confirms(stored: &Fields, head: &Fields) -> bool {
    has_validator(head)
        && [Name::ETag, Name::LastModified]
            .into_iter()
            .all(|name| !head.has(name) || head.get(name) == stored.get(name))
}

pub fn has_validator(response: &Fields) -> bool {
    response.has_any(&[Name::ETag, Name::LastModified])
}

/// Leaves those of a response's fields that the 304 in its place has (RFC 9110 section 15.4.5).
pub fn keep_for_not_modified(response: &mut Fields) {
    use Name::*;
    let has_tag = response.has(ETag);
    response.retain(|field| match field.known {
        Some(CacheControl | CdnCacheControl | CacheStatus | ContentLocation | Date | ETag | Expires) => true,
        Some(Age | Server | SetCookie | Vary | Via) => true,
        Some(LastModified) => !has_tag,
        _ => false,
    });
}

/// `Last-Modified`, if the body cannot have changed again within that second (RFC 9110 section 8.8.2.2).
fn strong_date(response: &Fields) -> Option<Timestamp> {
    let date = response.date(Name::Date)?;
    response.date(Name::LastModified).filter(|&modified| date.since(modified) >= Duration::from_secs(1))
}

fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

/// Some origins leave the quotes out, and some clients add them.
fn unquoted(tag: &[u8]) -> &[u8] {
    if let [b'"', inside @ .., b'"'] = tag { inside } else { tag }
}

fn is_same_strong(one: &[u8], other: &[u8]) -> bool {
    !one.starts_with(b"W/") && !other.starts_with(b"W/") && unquoted(one) == unquoted(other)
}

/// The tags of a list. Unlike in other lists, a backslash in a tag escapes nothing.
fn tags(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    list.split(move |&byte| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    })
    .map(<[u8]>::trim_ascii)
}
