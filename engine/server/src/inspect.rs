//! Reading stored objects without a running proxy.

use bytes::Bytes;
use ringroad_cache::{Variant, decode_object};
use ringroad_cache_store::Stamp;

/// One variant of a stored object.
#[derive(Debug)]
#[non_exhaustive]
pub struct StoredVariant {
    /// The status line and the fields, as HTTP/1.1.
    pub head: String,
    /// The request fields that select it, each with its value if it had one.
    pub selected_by: Vec<(String, Option<String>)>,
    /// The length of the body.
    pub body_bytes: u64,
    /// Zero if the body is kept with the head.
    pub fragments: u32,
}

/// `None` if `payload` is not that of an object's head.
pub fn describe_stored(payload: &[u8]) -> Option<Vec<StoredVariant>> {
    let object = decode_object(Bytes::new(), &Bytes::copy_from_slice(payload), Stamp(0))?;
    Some(object.variants.iter().map(describe).collect())
}

pub(crate) fn describe(variant: &Variant) -> StoredVariant {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let (mut head, selector) = (Vec::new(), variant.stored.selector.fields());
    variant.stored.response.render(&mut head);
    StoredVariant {
        head: text(&head),
        selected_by: selector.iter().map(|field| (text(&field.name), field.value.as_deref().map(text))).collect(),
        body_bytes: variant.len(),
        fragments: variant.layout().map_or(0, |layout| layout.covering(&(0..variant.len())).end),
    }
}
