//! The name of an object, and the host or the list that decides its volume.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use ringroad_cache_store::{Digest, Key};

/// One word, since it is passed on many times.
#[derive(Clone, Debug)]
pub struct CacheKey(Arc<Parts>);

#[derive(Debug)]
struct Parts {
    text: Bytes,
    head: Key,
    host: Range<usize>,
}

impl CacheKey {
    /// `host` is a place in `text`.
    pub fn new(text: &[u8], host: Range<usize>) -> Self {
        let text = Bytes::copy_from_slice(text);
        Self(Arc::new(Parts { head: Key::head(text.clone()), text, host }))
    }

    pub fn text(&self) -> &Bytes {
        &self.0.text
    }

    pub fn head(&self) -> &Key {
        &self.0.head
    }

    pub fn digest(&self) -> Digest {
        self.0.head.digest()
    }

    pub fn host_place(&self) -> Range<usize> {
        self.0.host.clone()
    }

    pub fn host(&self) -> &[u8] {
        &self.0.text[self.0.host.clone()]
    }
}
