//! The name of an object, and the host or the list that decides its volume.

use std::ops::Range;

use bytes::Bytes;
use ringroad_cache_store::{Digest, Key};

#[derive(Clone, Debug)]
pub struct CacheKey {
    text: Bytes,
    head: Key,
    host: Range<usize>,
}

impl CacheKey {
    /// `host` is a place in `text`.
    pub fn new(text: &[u8], host: Range<usize>) -> Self {
        let text = Bytes::copy_from_slice(text);
        Self { head: Key::head(text.clone()), text, host }
    }

    pub fn text(&self) -> &Bytes {
        &self.text
    }

    pub fn head(&self) -> &Key {
        &self.head
    }

    pub fn digest(&self) -> Digest {
        self.head.digest()
    }

    pub fn host_place(&self) -> Range<usize> {
        self.host.clone()
    }

    pub fn host(&self) -> &[u8] {
        &self.text[self.host.clone()]
    }
}
