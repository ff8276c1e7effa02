//! The built-in origin's objects. A body follows from its path alone, so any process can make or check it.
//!
//! Every body is a stretch of one endless, repeating noise, from a start that the path chooses. Serving one is
//! slicing and checking one is comparing memory. Caches keep bodies between runs, so the noise must never change.

use std::ops::Range;
use std::sync::LazyLock;

use bytes::Bytes;
use ringroad_http::push_decimal;

use crate::size;

/// A prime, so that a block of any power of two in size differs from those around it.
const PERIOD_BYTES: u64 = 1_048_573;
const CACHEABLE: &[u8] = b"/objects/";
const UNCACHEABLE: &[u8] = b"/uncacheable/";

static NOISE: LazyLock<Vec<u8>> =
    LazyLock::new(|| (1..).flat_map(|n| scramble(n).to_le_bytes()).take(PERIOD_BYTES as usize).collect());

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Object {
    pub len: u64,
    pub cacheable: bool,
    /// Tells this object's body from any other's.
    pub fingerprint: u64,
}

impl Object {
    /// Reads `/objects/SIZE/NAME` or `/uncacheable/SIZE/NAME`.
    pub fn at(path: &[u8]) -> Option<Self> {
        let rest = path.strip_prefix(CACHEABLE).or_else(|| path.strip_prefix(UNCACHEABLE))?;
        let len = size::parse(&rest[..rest.iter().position(|&byte| byte == b'/')?])?;
        let sum = path.iter().fold(0u64, |sum, &byte| (sum ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
        Some(Self { len, cacheable: path.starts_with(CACHEABLE), fingerprint: scramble(sum) })
    }

    /// Appends the path of the object with this number.
    pub fn push_path(out: &mut Vec<u8>, number: u64, len: u64, cacheable: bool) {
        out.extend_from_slice(if cacheable { CACHEABLE } else { UNCACHEABLE });
        push_decimal(out, len);
        out.push(b'/');
        push_decimal(out, number);
    }

    pub fn tag(self) -> String {
        format!("\"{:016x}\"", self.fingerprint)
    }

    /// The bytes of `part`, in pieces of at most a mebibyte.
    pub fn pieces(self, mut part: Range<u64>) -> impl Iterator<Item = Bytes> {
        std::iter::from_fn(move || {
            let from = (self.fingerprint % PERIOD_BYTES + part.start) % PERIOD_BYTES;
            let len = (part.end - part.start).min(PERIOD_BYTES - from);
            part.start += len;
            (len > 0).then(|| Bytes::from_static(&NOISE[from as usize..][..len as usize]))
        })
    }

    /// Where `data`, which was received at `offset`, first departs from the body.
    pub fn first_difference(self, offset: u64, data: &[u8]) -> Option<u64> {
        let (mut position, end) = (offset, offset + data.len() as u64);
        for expected in self.pieces(offset.min(self.len)..end.min(self.len)) {
            let got = &data[(position - offset) as usize..][..expected.len()];
            if got != expected {
                return Some(
                    position + got.iter().zip(&expected).take_while(|(one, other)| one == other).count() as u64,
                );
            }
            position += expected.len() as u64;
        }
        (position < end).then_some(position)
    }
}

/// Spreads every bit of `value` over the result. The constants are SplitMix64's.
pub(crate) fn scramble(value: u64) -> u64 {
    let rounds = [(30, 0xbf58_476d_1ce4_e5b9), (27, 0x94d0_49bb_1331_11eb), (31, 1)];
    let start = value.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    rounds.iter().fold(start, |state, &(shift, factor)| (state ^ (state >> shift)).wrapping_mul(factor))
}
