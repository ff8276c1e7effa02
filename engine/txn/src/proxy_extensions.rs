//! The extensions in a PROXY header of version 2, for logs and plugins.

const FAMILY_AT: usize = 13;
const ADDRESSES_AT: usize = 16;
const PADDING: u8 = 0x04;
const TLS: u8 = 0x20;
/// A byte of flags and the result of verification come before the extensions within that of TLS.
const TLS_PREFIX_BYTES: usize = 5;
/// No name is longer, and a connection keeps these for as long as it lasts.
const LONGEST_VALUE_BYTES: usize = 255;
const MOST_KEPT: usize = 16;

/// Each value with its type. Those within the extension for TLS count like the others.
#[derive(Default)]
pub struct ProxyExtensions(Box<[(u8, Box<[u8]>)]>);

impl ProxyExtensions {
    /// The name that the client asked for.
    pub const AUTHORITY: u8 = 0x02;
    /// Such as `TLSv1.3`.
    pub const TLS_VERSION: u8 = 0x21;
    /// The cipher suite.
    pub const TLS_CIPHER: u8 = 0x23;
    /// The group of the key exchange.
    pub const TLS_GROUP: u8 = 0x26;

    /// `header` is a whole header that names two addresses.
    pub fn read(header: &[u8]) -> Self {
        let address_bytes = if header.get(FAMILY_AT).is_some_and(|family| family >> 4 == 1) { 12 } else { 36 };
        let outer = header.get(ADDRESSES_AT + address_bytes..).unwrap_or_default();
        let inner = entries(outer).find(|(kind, _)| *kind == TLS).and_then(|(_, tls)| tls.get(TLS_PREFIX_BYTES..));
        let all = entries(outer).chain(entries(inner.unwrap_or_default()));
        let kept = all.filter(|(kind, value)| *kind != PADDING && value.len() <= LONGEST_VALUE_BYTES).take(MOST_KEPT);
        Self(kept.map(|(kind, value)| (kind, value.into())).collect())
    }

    /// The first value of this type.
    pub fn get(&self, kind: u8) -> Option<&[u8]> {
        self.0.iter().find(|(own, _)| *own == kind).map(|(_, value)| &**value)
    }
}

/// It ends at an entry that is cut short.
fn entries(mut list: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let [kind, high, low, rest @ ..] = list else { return None };
        let (value, rest) = rest.split_at_checked(u16::from_be_bytes([*high, *low]).into())?;
        list = rest;
        Some((*kind, value))
    })
}
