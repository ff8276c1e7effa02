//! What is stored under one key: its variants, each with a body that is either with the head or in fragments.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::names::Names;
use bytes::Bytes;
use ringroad_cache_store::{Key, Stamp};
use ringroad_http::Stored;

/// All that is stored under one key. It is never changed: an update makes a new one, with a new version.
#[derive(Debug)]
pub struct Object {
    /// The cache key.
    pub key: Bytes,
    /// The URLs that it was fetched for, and their keys before plugins changed those.
    pub names: Names,
    /// A random number that tells this state of the object from any other.
    pub version: u64,
    /// Until when the log may not overwrite it, or zero.
    pub pinned_until_unix_seconds: u64,
    /// The stored responses, the newest last.
    pub variants: Vec<Variant>,
    checked: AtomicU64,
}

/// One stored response.
#[derive(Clone, Debug)]
pub struct Variant {
    /// Names the body's bytes. It lasts through revalidations, and is never given to other bytes.
    pub id: u128,
    /// Its head, its age, and the requests that it suits.
    pub stored: Arc<Stored>,
    /// Its body, or where that is.
    pub body: Body,
}

/// Where a variant's body is.
#[derive(Clone, Debug)]
pub enum Body {
    /// In the head's record.
    Inline(Bytes),
    /// In records of its own, any of which may be absent.
    Fragments {
        /// The length of the whole body.
        len: u64,
        /// The size of each fragment but the last.
        fragment_bytes: u32,
    },
}

/// How a body is cut into fragments.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// The id of the body.
    pub id: u128,
    /// The size of each fragment but the last.
    pub fragment_bytes: u32,
}

/// An id for a new body. It starts from a random number, so that no client can guess one and no two runs repeat one.
pub fn new_body_id() -> u128 {
    thread_local! {
        static NEXT: std::cell::Cell<u128> = std::cell::Cell::new(uuid::Uuid::new_v4().as_u128());
    }
    NEXT.replace(NEXT.get().wrapping_add(1))
}

impl Object {
    pub(crate) fn new(
        key: Bytes,
        names: Names,
        version: u64,
        pinned_until_unix_seconds: u64,
        variants: Vec<Variant>,
        at: Stamp,
    ) -> Self {
        Self { key, names, version, pinned_until_unix_seconds, variants, checked: AtomicU64::new(at.0) }
    }

    /// No purge rule up to this stamp applies to it.
    #[inline]
    pub(crate) fn checked(&self) -> Stamp {
        Stamp(self.checked.load(Relaxed))
    }

    /// The heads of its variants.
    #[inline]
    pub fn responses(&self) -> impl Iterator<Item = &Stored> {
        self.variants.iter().map(|variant| &*variant.stored)
    }

    pub(crate) fn note_checked(&self, through: Stamp) {
        self.checked.fetch_max(through.0, Relaxed);
    }
}

#[expect(clippy::len_without_is_empty, reason = "the length is that of a body, not of a collection")]
impl Variant {
    /// The length of its body.
    #[inline]
    pub fn len(&self) -> u64 {
        match &self.body {
            Body::Inline(bytes) => bytes.len() as u64,
            Body::Fragments { len, .. } => *len,
        }
    }

    /// Its body, if that is stored with the head.
    pub fn inline_body(&self) -> Option<&Bytes> {
        if let Body::Inline(bytes) = &self.body { Some(bytes) } else { None }
    }

    /// How its body is cut into fragments, unless that is inline.
    #[inline]
    pub fn layout(&self) -> Option<Layout> {
        match self.body {
            Body::Inline(_) => None,
            Body::Fragments { fragment_bytes, .. } => Some(Layout { id: self.id, fragment_bytes }),
        }
    }

    /// The same variant, stale whatever its age.
    pub(crate) fn expired(&self) -> Self {
        let mut stored = Stored::clone(&self.stored);
        stored.expired = true;
        Self { stored: Arc::new(stored), ..self.clone() }
    }

    /// The same variant, not to be served before its origin has confirmed it.
    pub fn in_doubt(&self) -> Self {
        let mut stored = Stored::clone(&self.stored);
        (stored.expired, stored.is_in_doubt) = (true, true);
        Self { stored: Arc::new(stored), ..self.clone() }
    }
}

impl Layout {
    /// The store's key for a fragment.
    pub fn key(self, index: u32) -> Key {
        Key::fragment(self.id, index)
    }

    /// The fragment that holds the byte at `offset`.
    pub fn index_of(self, offset: u64) -> u32 {
        u32::try_from(offset / u64::from(self.fragment_bytes)).unwrap_or(u32::MAX)
    }

    /// The offset of a fragment's first byte.
    pub fn start_of(self, index: u32) -> u64 {
        u64::from(index) * u64::from(self.fragment_bytes)
    }

    /// The fragments that hold any of these bytes.
    #[inline]
    pub fn covering(self, bytes: &Range<u64>) -> Range<u32> {
        self.index_of(bytes.start)..self.index_of(bytes.end.saturating_add(u64::from(self.fragment_bytes) - 1))
    }

    /// The fragments of a body of `len` bytes that lie wholly within `part`.
    pub fn within(self, part: &Range<u64>, len: u64) -> Range<u32> {
        let end = if part.end == len { self.covering(part).end } else { self.index_of(part.end) };
        self.covering(&(0..part.start)).end..end
    }
}
