//! The extensions in a PROXY header of version 2, which logs can show.

use ringroad_txn::ProxyExtensions;

const FAMILY_AT: usize = 13;
const ADDRESSES_AT: usize = 16;
const AUTHORITY: u8 = 0x02;
const TLS: u8 = 0x20;
/// A byte of flags and the result of verification come before the extensions within that of TLS.
const TLS_PREFIX_BYTES: usize = 5;
const TLS_VERSION: u8 = 0x21;
const TLS_CIPHER: u8 = 0x23;
const TLS_GROUP: u8 = 0x26;
/// No name is longer, and a connection keeps these for as long as it lasts.
const LONGEST_VALUE_BYTES: usize = 255;

/// `header` is a whole header that names two addresses.
pub fn read(header: &[u8]) -> Option<Box<ProxyExtensions>> {
    let address_bytes = if header.get(FAMILY_AT)? >> 4 == 1 { 12 } else { 36 };
    let outer = header.get(ADDRESSES_AT + address_bytes..)?;
    let inner = find(outer, TLS).and_then(|tls| tls.get(TLS_PREFIX_BYTES..)).unwrap_or_default();
    let text = |list, kind| find(list, kind).filter(|it| it.len() <= LONGEST_VALUE_BYTES).unwrap_or_default().into();
    let extensions = ProxyExtensions {
        authority: text(outer, AUTHORITY),
        tls_version: text(inner, TLS_VERSION),
        tls_cipher: text(inner, TLS_CIPHER),
        tls_group: text(inner, TLS_GROUP),
    };
    (extensions != ProxyExtensions::default()).then(|| extensions.into())
}

fn find(mut list: &[u8], wanted: u8) -> Option<&[u8]> {
    while let [kind, high, low, rest @ ..] = list {
        let (value, rest) = rest.split_at_checked(u16::from_be_bytes([*high, *low]).into())?;
        if *kind == wanted {
            return Some(value);
        }
        list = rest;
    }
    None
}
