//! Which requests a stored variant answers (RFC 9111 section 4.1).

use smallvec::SmallVec;

use crate::syntax::members;
use crate::{Fields, Name};

/// The most field names that a storable response may vary on.
const NAME_LIMIT: usize = 32;

/// The request fields that `Vary` names, with the normalised values that the stored request had.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Selector(Vec<Selecting>);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Selecting {
    /// In lower case.
    pub name: Vec<u8>,
    /// `None` if the request did not have the field, which is not the same as an empty one.
    pub value: Option<Vec<u8>>,
}

impl Selector {
    /// `None` if the response can answer no other request: it has `Vary: *`, or names too many fields.
    pub fn new(response: &Fields, request: &Fields) -> Option<Self> {
        let mut names: Vec<_> = response.members(Name::Vary).map(<[u8]>::to_ascii_lowercase).collect();
        names.sort_unstable();
        names.dedup();
        (names.len() <= NAME_LIMIT && !names.iter().any(|name| name == b"*")).then(|| Self::of_names(names, request))
    }

    /// The selector that `request` would get from a response that varies as this one does.
    pub fn for_request(&self, request: &Fields) -> Self {
        Self::of_names(self.0.iter().map(|field| field.name.clone()).collect(), request)
    }

    fn of_names(names: Vec<Vec<u8>>, request: &Fields) -> Self {
        let select = |name: Vec<u8>| {
            let mut value = Vec::new();
            let present = normalise(&name, request, |byte| value.push(byte));
            Selecting { name, value: present.then_some(value) }
        };
        Self(names.into_iter().map(select).collect())
    }

    pub fn from_fields(fields: Vec<Selecting>) -> Self {
        Self(fields)
    }

    #[inline]
    pub fn fields(&self) -> &[Selecting] {
        &self.0
    }
}

impl Selecting {
    /// Compares without allocating.
    pub fn matches(&self, request: &Fields) -> bool {
        let mut expected = self.value.as_deref().unwrap_or_default().iter();
        let mut same = true;
        let present = normalise(&self.name, request, |byte| same &= expected.next() == Some(&byte));
        same && expected.next().is_none() && present == self.value.is_some()
    }
}

/// Emits a form of the field that is the same for values that mean the same. Returns whether it is present.
fn normalise(name: &[u8], request: &Fields, mut emit: impl FnMut(u8)) -> bool {
    let mut parts = SmallVec::<[&[u8]; 16]>::new();
    // In these, order, case and white space mean nothing: weights give the preference.
    let weighted = matches!(name, b"accept-charset" | b"accept-encoding" | b"accept-language");
    // These are not lists, so a comma in them is just a byte.
    let opaque = matches!(name, b"authorization" | b"cookie" | b"origin" | b"referer" | b"user-agent");
    let mut present = false;
    for line in request.named(name) {
        present = true;
        if opaque { parts.push(line) } else { parts.extend(members(line)) }
    }
    if weighted {
        parts.sort_unstable_by(|one, other| squeezed(one).cmp(squeezed(other)));
    }
    for (position, part) in parts.iter().enumerate() {
        if position > 0 {
            emit(b'\n');
        }
        if weighted { squeezed(part).for_each(&mut emit) } else { part.iter().copied().for_each(&mut emit) }
    }
    present
}

fn squeezed(text: &[u8]) -> impl Iterator<Item = u8> {
    text.iter().filter(|byte| !byte.is_ascii_whitespace()).map(u8::to_ascii_lowercase)
}
