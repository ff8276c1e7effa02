//! The name of an object, and the host or the list that decides its volume.

use std::ops::Range;
use std::sync::Arc;

use crate::names::Names;
use crate::rules::Subject;
use bytes::Bytes;
use ringroad_cache_store::{Digest, Key};

/// The key of an object. It is cheap to clone, and can go to other cores.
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
    /// `host` is the part of `text` that decides the object's volume.
    pub fn new(text: &[u8], host: Range<usize>) -> Self {
        Self::with_names(text, host, Names::default())
    }

    /// A key, with the other names that a request has for its object.
    pub fn with_names(text: &[u8], host: Range<usize>, names: Names) -> Self {
        let text = Bytes::copy_from_slice(text);
        Self(Arc::new(Parts { head: Key::head(text.clone()), text, host, names }))
    }

    pub(crate) fn names(&self) -> &Names {
        &self.0.names
    }

    /// What purge rules hold a response for this key against.
    pub(crate) fn subject(&self) -> Subject<'_> {
        Subject { key: self.text(), names: [self.names(), Names::none()] }
    }

    /// The whole key.
    pub fn text(&self) -> &Bytes {
        &self.0.text
    }

    /// The store's key for the object's head.
    pub fn head(&self) -> &Key {
        &self.0.head
    }

    /// The hash that the directory and the RAM tier go by.
    pub fn digest(&self) -> Digest {
        self.0.head.digest()
    }

    /// Where [`host`](Self::host) is in the text.
    pub fn host_place(&self) -> Range<usize> {
        self.0.host.clone()
    }

    /// The host, or the list of volumes, that decides where the object is stored.
    pub fn host(&self) -> &[u8] {
        &self.0.text[self.0.host.clone()]
    }
}
