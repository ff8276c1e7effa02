//! Which requests a stored variant answers (RFC 9111 section 4.1).

use smallvec::SmallVec;

use crate::syntax::members;
use crate::{Fields, Name, Rewrites};

/// The most field names that a storable response may vary on.
const NAME_LIMIT: usize = 32;

/// Begins the name of a field whose value is the one that plugins sent to the origin. No field's own name has it.
const REWRITTEN: &[u8] = b"@";

/// The request fields that a response depends on, with the normalised values that the stored request had.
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
        names.retain(|name| !name.starts_with(REWRITTEN));
        (names.len() <= NAME_LIMIT && !names.iter().any(|name| name == b"*")).then(|| Self::of_names(names, request))
    }

    /// Makes it select by a field that `Vary` does not name. `name` is in lower case.
    pub(crate) fn add(&mut self, name: &[u8], request: &Fields) {
        self.insert(Selecting::new(name.into(), name, request));
    }

    /// Makes it select by what plugins have made of a field.
    pub(crate) fn add_rewritten(&mut self, name: &[u8], rewrites: &Rewrites) {
        self.insert(Selecting::new([REWRITTEN, name].concat(), name, rewrites.fields()));
    }

    fn insert(&mut self, field: Selecting) {
        if let Err(at) = self.0.binary_search_by(|other| other.name.cmp(&field.name)) {
            self.0.insert(at, field);
        }
    }

    #[inline]
    pub(crate) fn has(&self, name: &[u8]) -> bool {
        self.0.iter().any(|field| field.name == name)
    }

    fn of_names(names: Vec<Vec<u8>>, request: &Fields) -> Self {
        Self(names.iter().map(|name| Selecting::new(name.clone(), name, request)).collect())
    }

    pub fn from_fields(fields: Vec<Selecting>) -> Self {
        Self(fields)
    }

    #[inline]
    pub fn has_rewrites(&self) -> bool {
        self.fields().iter().any(|field| field.rewritten().is_some())
    }

    #[inline]
    pub fn fields(&self) -> &[Selecting] {
        &self.0
    }
}

impl Selecting {
    fn new(name: Vec<u8>, field: &[u8], request: &Fields) -> Self {
        let mut value = Vec::new();
        let present = normalise(field, request, |byte| value.push(byte));
        Self { name, value: present.then_some(value) }
    }

    /// Compares without allocating.
    pub fn matches(&self, request: &Fields) -> bool {
        let mut expected = self.value.as_deref().unwrap_or_default().iter();
        let mut same = true;
        let name = self.rewritten().unwrap_or(&self.name);
        let present = normalise(name, request, |byte| same &= expected.next() == Some(&byte));
        same && expected.next().is_none() && present == self.value.is_some()
    }

    /// The field's name, if the value is not the client's but the one that plugins sent to the origin.
    #[inline]
    pub(crate) fn rewritten(&self) -> Option<&[u8]> {
        self.name.strip_prefix(REWRITTEN)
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
