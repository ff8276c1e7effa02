//! An object or a fragment in the RAM tier. The bytes exist once; any core may hold a reference.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crate::object::{Body, Object, Variant};
use bytes::Bytes;
use ringroad_cache_store::{Heat, StripeId};
use ringroad_http::Stored;
use ringroad_ring::copy_for_sending;

/// The tier's entry, the allocator's headers, and one core's hot entry.
const OVERHEAD_BYTES: usize = 560;

pub struct RamEntry {
    pub content: Content,
    /// Where its copy on disk was when it was admitted.
    pub stripe: StripeId,
    alive: AtomicBool,
    /// A bit for each core that has it in its hot index, modulo 64.
    holders: AtomicU64,
    heat: Heat,
}

pub enum Content {
    Object(Arc<Object>),
    Fragment(Bytes),
}

impl ringroad_cache_store::Resident for RamEntry {
    #[inline]
    fn heat(&self) -> &Heat {
        &self.heat
    }
}

impl RamEntry {
    /// Copies what it is given, which may be a small part of a large buffer.
    pub fn of_object(object: &Object, stripe: StripeId) -> Self {
        let own = |variant: &Variant| match &variant.body {
            Body::Inline(bytes) => Variant { body: Body::Inline(copy_for_sending(bytes)), ..variant.clone() },
            Body::Fragments { .. } => variant.clone(),
        };
        let Object { key, names, version, pinned_until_unix_seconds: pinned, variants, .. } = object;
        let copies = variants.iter().map(own).collect();
        let copy = Object::new(key.clone(), names.clone(), *version, *pinned, copies, object.checked());
        Self::new(Content::Object(Arc::new(copy)), stripe)
    }

    pub fn of_fragment(bytes: &[u8], stripe: StripeId) -> Self {
        Self::new(Content::Fragment(copy_for_sending(bytes)), stripe)
    }

    fn new(content: Content, stripe: StripeId) -> Self {
        Self { content, stripe, alive: AtomicBool::new(true), holders: AtomicU64::new(0), heat: Heat::default() }
    }

    #[inline]
    pub fn object(&self) -> Option<&Arc<Object>> {
        match &self.content {
            Content::Object(object) => Some(object),
            Content::Fragment(_) => None,
        }
    }

    #[inline]
    pub fn is_alive(&self) -> bool {
        self.alive.load(SeqCst)
    }

    /// Makes `core` one of those that [`kill`](Self::kill) names. True if it is new, and is not the first.
    pub fn enlist(&self, core: usize) -> bool {
        let (bit, holders) = (1 << (core % 64), self.holders.load(SeqCst));
        holders & bit == 0 && self.holders.fetch_or(bit, SeqCst) != 0
    }

    /// Stops every core from serving it. Returns a test for the cores that may still index it.
    pub fn kill(&self) -> impl Fn(&usize) -> bool + use<> {
        self.alive.store(false, SeqCst);
        let holders = self.holders.load(SeqCst);
        move |core| holders >> (core % 64) & 1 == 1
    }
}

/// The memory that `object` would take in the RAM tier.
pub fn object_bytes(object: &Object) -> usize {
    let of = |variant: &Variant| {
        let stored = &variant.stored;
        let selecting = stored.selector.fields().iter();
        let selector: usize = selecting.map(|it| 96 + it.name.len() + it.value.as_ref().map_or(0, Vec::len)).sum();
        let body = if let Body::Inline(bytes) = &variant.body { bytes.len() } else { 0 };
        size_of::<(Variant, Stored)>() + stored.response.fields.footprint_bytes() + selector + body
    };
    let names = object.key.len() + object.names.as_bytes().len();
    fragment_bytes(size_of::<Object>() + names + object.variants.iter().map(of).sum::<usize>())
}

pub fn fragment_bytes(len: usize) -> usize {
    OVERHEAD_BYTES + size_of::<RamEntry>() + len
}
