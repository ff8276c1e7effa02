//! What names a record, and the stamps that order heads against purge rules.

use bytes::Bytes;
use xxhash_rust::xxh3::{xxh3_128, xxh3_128_with_seed};

const FRAGMENT_SEED: u64 = 1;

/// A 128-bit hash of a key. It is part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Digest(u128);

impl Digest {
    #[inline]
    pub fn of_head(key: &[u8]) -> Self {
        Self(xxh3_128(key))
    }

    #[inline]
    pub fn of_fragment(body_id: u128, index: u32) -> Self {
        Self(xxh3_128_with_seed(&fragment_name(body_id, index), FRAGMENT_SEED))
    }

    pub(crate) fn from_u128(bits: u128) -> Self {
        Self(bits)
    }

    #[inline]
    pub fn as_u128(self) -> u128 {
        self.0
    }

    /// 64 bits that someone who chooses keys, but does not know `secret`, cannot aim at one place in a table.
    #[inline]
    pub(crate) fn keyed(self, secret: u64) -> u64 {
        let product = u128::from(self.0 as u64 ^ secret) * u128::from((self.0 >> 64) as u64 ^ secret.rotate_left(29));
        mix(product as u64 ^ (product >> 64) as u64)
    }
}

/// The name of a head, which may be replaced, or of a fragment, which never changes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    digest: Digest,
    name: Name,
}

impl Key {
    pub fn head(name: Bytes) -> Self {
        Self { digest: Digest::of_head(&name), name: Name::Head(name) }
    }

    pub fn fragment(body_id: u128, index: u32) -> Self {
        Self { digest: Digest::of_fragment(body_id, index), name: Name::Fragment(fragment_name(body_id, index)) }
    }

    #[inline]
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The key as it is stored: for a head, the bytes that it was made from.
    pub fn as_bytes(&self) -> &[u8] {
        match &self.name {
            Name::Head(name) => name,
            Name::Fragment(name) => name,
        }
    }

    pub(crate) fn kind(&self) -> Kind {
        match self.name {
            Name::Head(_) => Kind::Head,
            Name::Fragment(_) => Kind::Fragment,
        }
    }
}

/// A point in the store's history. On a head it means "checked against every purge rule up to here".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Stamp(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Head = 1,
    Fragment = 2,
}

impl Kind {
    pub fn digest(self, name: &[u8]) -> Digest {
        match self {
            Self::Head => Digest::of_head(name),
            Self::Fragment => Digest(xxh3_128_with_seed(name, FRAGMENT_SEED)),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Name {
    Head(Bytes),
    Fragment([u8; 20]),
}

/// The SplitMix64 finaliser: a bijection that spreads every input bit over the result.
#[inline]
pub(crate) fn mix(value: u64) -> u64 {
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

/// Scales a uniform `hash` to `0..count` by its high bits.
#[inline]
pub(crate) fn scale(hash: u64, count: u64) -> u64 {
    ((u128::from(hash) * u128::from(count)) >> 64) as u64
}

#[inline]
fn fragment_name(body_id: u128, index: u32) -> [u8; 20] {
    let mut name = [0; 20];
    name[..16].copy_from_slice(&body_id.to_le_bytes());
    name[16..].copy_from_slice(&index.to_le_bytes());
    name
}
