//! An object as the payload of a head record. `docs/formats.md` gives the format.

use std::sync::Arc;
use std::time::Duration;

use crate::names::Names;
use crate::object::{Body, Object, Variant};
use bytes::{Buf, BufMut, Bytes};
use ringroad_cache_store::Stamp;
use ringroad_http::{Limits, Response, Selecting, Selector, Stored, Timestamp, Version, digests};
use smallvec::SmallVec;

const FORMAT: u8 = 2;
/// The same but for the names.
const FORMAT_WITHOUT_NAMES: u8 = 1;
const EXPIRED: u8 = 1;
const FROM_HTTP_1_0: u8 = 2;
/// It was judged with its request's credentials in mind, and has no checksum of a part of its body.
const VETTED: u8 = 4;
const IN_DOUBT: u8 = 8;
const ABSENT: u32 = u32::MAX;
/// A head that was accepted once is read back whatever the limits are now.
const ANY_SIZE: Limits = Limits { line_bytes: usize::MAX, field_bytes: usize::MAX, head_bytes: usize::MAX };

/// The payload in parts: all that describes the variants, and then each inline body.
pub fn encode(object: &Object) -> SmallVec<[Bytes; 2]> {
    let mut out = Vec::with_capacity(512);
    out.put_u8(FORMAT);
    out.put_u64_le(object.version);
    out.put_u64_le(object.pinned_until_unix_seconds);
    put_text(&mut out, Some(object.names.as_bytes()));
    out.put_u32_le(object.variants.len() as u32);
    object.variants.iter().for_each(|variant| put_variant(&mut out, variant));
    let bodies = object.variants.iter().filter_map(|variant| match &variant.body {
        Body::Inline(bytes) => Some(bytes.clone()),
        Body::Fragments { .. } => None,
    });
    std::iter::once(out.into()).chain(bodies).collect()
}

/// Reads what `encode` wrote, or an earlier format. Inline bodies share `payload`'s memory.
pub fn decode(key: Bytes, payload: &Bytes, checked: Stamp) -> Option<Object> {
    let mut input = &payload[..];
    let format = input.try_get_u8().ok()?;
    let (version, pinned_until) = (input.try_get_u64_le().ok()?, input.try_get_u64_le().ok()?);
    let names = match format {
        FORMAT => Names::from_bytes(take_bytes(&mut input)??),
        FORMAT_WITHOUT_NAMES => Names::default(),
        _ => return None,
    };
    let count = input.try_get_u32_le().ok()?;
    let mut variants = (0..count).map(|_| take_variant(&mut input)).collect::<Option<Vec<_>>>()?;
    for variant in &mut variants {
        if let Body::Fragments { len, fragment_bytes: 0 } = variant.body {
            variant.body = Body::Inline(payload.slice_ref(input.split_off(..usize::try_from(len).ok()?)?));
        }
    }
    input.is_empty().then(|| Object::new(key, names, version, pinned_until, variants, checked))
}

fn put_variant(out: &mut Vec<u8>, variant: &Variant) {
    let stored = &variant.stored;
    out.put_u128_le(variant.id);
    out.put_u64_le(variant.len());
    out.put_u32_le(variant.layout().map_or(0, |layout| layout.fragment_bytes));
    out.put_u64_le(stored.received.unix_millis());
    out.put_u64_le(stored.initial_age.as_millis().try_into().unwrap_or(u64::MAX));
    out.put_u64_le(stored.reprieved_until.unix_millis());
    let old = stored.response.version == Version::Http10;
    let flags = [
        (stored.expired, EXPIRED),
        (stored.is_in_doubt, IN_DOUBT),
        (old, FROM_HTTP_1_0),
        (!stored.may_be_personal, VETTED),
    ];
    out.put_u8(flags.iter().map(|&(is_set, flag)| u8::from(is_set) * flag).sum());
    out.put_u8(stored.selector.fields().len() as u8);
    for field in stored.selector.fields() {
        put_text(out, Some(&field.name));
        put_text(out, field.value.as_deref());
    }
    stored.response.render(out);
    out.put_slice(b"\r\n");
}

/// An inline body comes back as fragments of size zero.
fn take_variant(input: &mut &[u8]) -> Option<Variant> {
    let (id, len) = (input.try_get_u128_le().ok()?, input.try_get_u64_le().ok()?);
    let fragment_bytes = input.try_get_u32_le().ok()?;
    let received = Timestamp::from_unix_millis(input.try_get_u64_le().ok()?);
    let initial_age = Duration::from_millis(input.try_get_u64_le().ok()?);
    let reprieved_until = Timestamp::from_unix_millis(input.try_get_u64_le().ok()?);
    let (flags, count) = (input.try_get_u8().ok()?, input.try_get_u8().ok()?);
    let selecting = |_| Some(Selecting { name: take_text(input)??, value: take_text(input)? });
    let selector = Selector::from_fields((0..count).map(selecting).collect::<Option<_>>()?);
    let mut response = Response::default();
    let head_bytes = response.parse(input, &ANY_SIZE).ok()??;
    input.advance(head_bytes);
    response.compact();
    response.version = if flags & FROM_HTTP_1_0 == 0 { Version::Http11 } else { Version::Http10 };
    if flags & VETTED == 0 && fragment_bytes != 0 {
        digests::remove_of_content(&mut response.fields);
    }
    let mut stored = Stored::restore(response, selector, received, initial_age);
    stored.is_in_doubt = flags & IN_DOUBT != 0;
    stored.may_be_personal = flags & VETTED == 0;
    (stored.expired, stored.reprieved_until) = (flags & EXPIRED != 0, reprieved_until);
    Some(Variant { id, stored: Arc::new(stored), body: Body::Fragments { len, fragment_bytes } })
}

fn put_text(out: &mut Vec<u8>, text: Option<&[u8]>) {
    out.put_u32_le(text.map_or(ABSENT, |text| text.len() as u32));
    out.put_slice(text.unwrap_or_default());
}

fn take_text(input: &mut &[u8]) -> Option<Option<Vec<u8>>> {
    Some(take_bytes(input)?.map(Vec::from))
}

fn take_bytes<'a>(input: &mut &'a [u8]) -> Option<Option<&'a [u8]>> {
    match input.try_get_u32_le().ok()? {
        ABSENT => Some(None),
        len => Some(Some(input.split_off(..len as usize)?)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Object {
        let variant = |id, value: Option<&str>, body| {
            let mut response = Response::new(200);
            response.fields.append("Vary", "Colour");
            let selector =
                Selector::from_fields(vec![Selecting { name: "colour".into(), value: value.map(Vec::from) }]);
            let mut stored =
                Stored::restore(response, selector, Timestamp::from_unix_millis(5), Duration::from_secs(7));
            stored.expired = value.is_none();
            Variant { id, stored: Arc::new(stored), body }
        };
        let variants = vec![
            variant(1, Some("red"), Body::Inline("one".into())),
            variant(2, None, Body::Fragments { len: 1 << 40, fragment_bytes: 4096 }),
            variant(3, Some(""), Body::Inline("three".into())),
        ];
        Object::new("key".into(), Names::from_bytes(b"uhttp://site.test/\n"), 9, 11, variants, Stamp(3))
    }

    #[test]
    fn an_object_comes_back_as_it_was() {
        let payload = Bytes::from(encode(&sample()).concat());
        let decoded = decode("key".into(), &payload, Stamp(3)).unwrap();
        let facts = |object: &Object| {
            let of = |it: &Variant| {
                let stored = &it.stored;
                format!("{:?}", (it.id, &it.body, &stored.selector, stored.expired, &stored.response.fields))
            };
            (object.version, object.pinned_until_unix_seconds, object.variants.iter().map(of).collect::<Vec<_>>())
        };
        assert_eq!((facts(&decoded), &decoded.names), (facts(&sample()), &sample().names));
    }

    #[test]
    fn a_payload_of_the_wrong_length_is_refused_and_a_garbled_one_is_survived() {
        let payload = encode(&sample()).concat();
        for len in 0..payload.len() {
            assert!(decode("key".into(), &Bytes::copy_from_slice(&payload[..len]), Stamp(0)).is_none(), "{len}");
        }
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut garbled = payload.clone();
            garbled[random.usize(..payload.len())] = random.u8(..);
            let object = decode("key".into(), &garbled.into(), Stamp(0));
            let mut layouts = object.iter().flat_map(|object| &object.variants).filter_map(Variant::layout);
            assert!(layouts.all(|layout| layout.fragment_bytes > 0));
        }
    }
}
