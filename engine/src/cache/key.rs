//! The name of an object, and the host or the list that decides its volume.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use ringroad_cache_store::{Digest, Key};

use super::Names;
use super::rules::Subject;

/// One word, since it is passed on many times.
#[derive(Clone, Debug)]
pub struct CacheKey(Arc<Parts>);

#[derive(Debug)]
struct Parts {
    text: Bytes,
    head: Key,
    host: Range<usize>,
    names: Names,
}

impl CacheKey {
    /// `host` is a place in `text`.
    pub fn new(text: &[u8], host: Range<usize>) -> Self {
        let text = Bytes::copy_from_slice(text);
        Self(Arc::new(Parts { head: Key::head(text.clone()), text, host, names: Names::default() }))
    }

    /// The same key, with the other names that a request has for it.
    pub fn asked_as(&self, names: Names) -> Self {
        let Parts { text, head, host, .. } = &*self.0;
        Self(Arc::new(Parts { text: text.clone(), head: head.clone(), host: host.clone(), names }))
    }

    /// Empty unless they were given with [`asked_as`](Self::asked_as).
    pub fn names(&self) -> &Names {
        &self.0.names
    }

    /// What purge rules hold a response for this key against.
    pub fn subject(&self) -> Subject<'_> {
        Subject { key: self.text(), names: [self.names(), Names::none()] }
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
