//! What an object is known by besides its key, so that a purge finds it whatever a plugin has made of that.

use bytes::Bytes;

/// An object keeps this many names.
const NAME_LIMIT: usize = 16;
/// No URL and no key can hold it.
const END: u8 = b'\n';

/// The kind of a name, and of the names that a purge rule looks at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum NameKind {
    /// The object's key, or the one that the remap rule would have given it without plugins.
    Key = b'k' as isize,
    /// A URL as a client asked for it.
    Url = b'u' as isize,
}

/// A list of names, each a byte for its kind, its text and a line feed. Objects of format 1 have none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Names(Bytes);

impl Names {
    pub(crate) fn none() -> &'static Self {
        static NONE: Names = Names(Bytes::new());
        &NONE
    }

    /// A list of these names.
    pub fn new<'a>(names: impl Iterator<Item = (NameKind, &'a [u8])> + Clone) -> Self {
        let mut encoded = Vec::with_capacity(names.clone().map(|(_, text)| text.len() + 2).sum());
        for (kind, text) in names {
            encoded.push(kind as u8);
            encoded.extend_from_slice(text);
            encoded.push(END);
        }
        Self(encoded.into())
    }

    /// Copies what [`as_bytes`](Self::as_bytes) gave.
    pub(crate) fn from_bytes(encoded: &[u8]) -> Self {
        Self(Bytes::copy_from_slice(encoded))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (NameKind, &[u8])> + Clone {
        self.0.split(|&byte| byte == END).filter_map(|name| match name.split_first()? {
            (b'k', text) => Some((NameKind::Key, text)),
            (_, text) => Some((NameKind::Url, text)),
        })
    }

    /// These names and the `newer` ones, or `None` if they are too many. Of two that differ only in their query, the
    /// newer is kept, as a key that ignores a parameter would otherwise collect names without end.
    pub(crate) fn with(&self, newer: &Self) -> Option<Self> {
        if self.is_empty() || self == newer {
            return Some(newer.clone());
        }
        let is_renewed =
            |kind, text| newer.iter().any(|new| new.0 == kind && without_query(new.1) == without_query(text));
        let all = self.iter().filter(|&(kind, text)| !is_renewed(kind, text)).chain(newer.iter());
        (all.clone().count() <= NAME_LIMIT).then(|| Self::new(all))
    }
}

fn without_query(url: &[u8]) -> &[u8] {
    &url[..memchr::memchr(b'?', url).unwrap_or(url.len())]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn urls(urls: &[&str]) -> Names {
        Names::new(urls.iter().map(|url| (NameKind::Url, url.as_bytes())))
    }

    #[test]
    fn names_add_up_to_a_limit_and_a_new_query_replaces_the_old_one() {
        assert_eq!(urls(&["a/x?1", "b/x"]).with(&urls(&["a/x?2"])), Some(urls(&["b/x", "a/x?2"])));
        let many = (0..NAME_LIMIT).try_fold(Names::default(), |all, number| all.with(&urls(&[&number.to_string()])));
        assert_eq!(many.unwrap().with(&urls(&["one more"])), None);
    }
}
