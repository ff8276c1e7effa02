//! What plugins change in a request after the cache lookup, on its way to the origin.

use crate::{Fields, Name};

/// The fields that the origin gets otherwise than the cache lookup saw them.
#[derive(Clone, Debug, Default)]
pub struct Rewrites {
    /// In lower case, and sorted.
    names: Vec<Vec<u8>>,
    /// The lines that are sent under those names. A field that was removed has none.
    fields: Fields,
}

impl Rewrites {
    pub fn between(before: &Fields, after: &Fields) -> Self {
        let mut names: Vec<_> = before.iter().chain(after.iter()).map(|field| field.name).collect();
        // A stored coding is held against what the client accepts, whatever the origin was asked for.
        names.retain(|name| Name::of(name) != Some(Name::AcceptEncoding) && !before.named(name).eq(after.named(name)));
        let mut rewrites =
            Self { names: names.iter().map(|name| name.to_ascii_lowercase()).collect(), ..Self::default() };
        rewrites.names.sort_unstable();
        rewrites.names.dedup();
        for name in &rewrites.names {
            after.named(name).for_each(|value| rewrites.fields.append(name, value));
        }
        rewrites
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    pub(crate) fn fields(&self) -> &Fields {
        &self.fields
    }

    /// Those of the names that `response` depends on: `Host`, and any in its `Vary`.
    pub(crate) fn selecting<'a>(&'a self, response: &'a Fields) -> impl Iterator<Item = &'a [u8]> {
        let selects =
            |name: &&[u8]| *name == b"host" || response.members(Name::Vary).any(|it| it.eq_ignore_ascii_case(name));
        self.names.iter().map(Vec::as_slice).filter(selects)
    }

    /// `name` is in lower case.
    pub(crate) fn has(&self, name: &[u8]) -> bool {
        self.names.iter().any(|own| own == name)
    }
}
