//! A record in the log: header, key, payload, and zeroes up to the next block.
//!
//! Its checksum is salted with its position, which is its sequence number. So neither a record of an earlier lap
//! nor a copy inside a cached body verifies.

use std::io;

use bytes::{Buf, BufMut, Bytes};

use super::directory::Entry;
use super::frontier::Frontier;
use super::geometry::Geometry;
use crate::checksum::{CHECKSUM_BYTES, resalt, seal, unseal};
use crate::device::Device;
use crate::key::{Digest, Key, Kind, Stamp, mix};

/// Records start on multiples of this.
pub const BLOCK_BYTES: usize = 512;
pub const HEADER_BYTES: usize = 44;

#[derive(Clone, Copy)]
pub struct Meta {
    pub kind: Kind,
    /// The epoch of the layout in which the record was first written.
    pub epoch: u32,
    /// The run that wrote this copy.
    pub run: u32,
    pub stamp: Stamp,
    pub pinned_until_unix_seconds: u64,
}

pub struct View<'a> {
    pub meta: Meta,
    pub key: &'a [u8],
    pub payload: &'a [u8],
}

/// The room that a record takes.
pub fn stored_bytes(key: &[u8], parts: &[&[u8]]) -> usize {
    (HEADER_BYTES + key.len() + payload_bytes(parts)).next_multiple_of(BLOCK_BYTES)
}

pub fn payload_bytes(parts: &[&[u8]]) -> usize {
    parts.iter().map(|part| part.len()).sum()
}

/// Fills `room`, which has [`stored_bytes`], with a record that has no position yet.
pub fn encode(room: &mut [u8], meta: Meta, key: &[u8], parts: &[&[u8]]) {
    let mut out = &mut room[CHECKSUM_BYTES..];
    out.put_u32_le(key.len() as u32);
    out.put_u32_le(payload_bytes(parts) as u32);
    out.put_u32_le(meta.kind as u32);
    out.put_u32_le(meta.epoch);
    out.put_u32_le(meta.run);
    out.put_u64_le(meta.stamp.0);
    out.put_u64_le(meta.pinned_until_unix_seconds);
    out.put_slice(key);
    parts.iter().for_each(|part| out.put_slice(part));
    out.fill(0);
    seal(0, &mut room[..HEADER_BYTES + key.len() + payload_bytes(parts)]);
}

/// Ties the encoded record at the front of `bytes` to its position.
pub fn bind(bytes: &mut [u8], generation: u64, position: u64) {
    resalt(salt(generation, position), bytes);
}

/// Reads whole sectors, and returns bytes that start with the record and may go on beyond it.
pub async fn fetch(device: &dyn Device, geometry: &Geometry, sector_bytes: u32, entry: Entry) -> io::Result<Bytes> {
    let (offset, sector_bytes) = (geometry.log_offset(entry.position), u64::from(sector_bytes));
    let len = u64::from(entry.bytes).min(geometry.left_in_lap(entry.position));
    let lead = offset % sector_bytes;
    let mut bytes = device.read((lead + len).next_multiple_of(sector_bytes) as usize, offset - lead).await?.freeze();
    bytes.advance(lead as usize);
    Ok(bytes)
}

/// The digest of the fragment whose record begins with `block`. No checksum is tested.
pub fn fragment_digest(block: &[u8]) -> Option<Digest> {
    let mut input = block.get(CHECKSUM_BYTES..)?;
    let (key_bytes, _payload_bytes) = (input.try_get_u32_le().ok()?, input.try_get_u32_le().ok()?);
    let is_fragment = input.try_get_u32_le().ok()? == Kind::Fragment as u32;
    block[HEADER_BYTES.min(block.len())..]
        .get(..key_bytes as usize)
        .filter(|_| is_fragment)
        .map(|key| Kind::Fragment.digest(key))
}

/// Whether `bytes` begin with a record that includes the byte at `index`, and was written to one of `positions`.
pub fn covers(bytes: &[u8], index: usize, generation: u64, mut positions: impl Iterator<Item = u64>) -> bool {
    let Some(view) = View::unverified(bytes) else { return false };
    let record = &bytes[..HEADER_BYTES + view.key.len() + view.payload.len()];
    index < record.len() && positions.any(|position| unseal(salt(generation, position), record).is_some())
}

impl<'a> View<'a> {
    /// The record at the front of `bytes`, if it is whole and was written to `position`.
    pub fn verified(bytes: &'a [u8], frontier: &Frontier, position: u64) -> Option<Self> {
        let view = Self::unverified(bytes).filter(|view| !frontier.is_leftover(view.meta.run, position))?;
        unseal(salt(frontier.generation, position), &bytes[..HEADER_BYTES + view.key.len() + view.payload.len()])?;
        Some(view)
    }

    pub fn is_of(&self, key: &Key) -> bool {
        self.meta.kind == key.kind() && self.key == key.as_bytes()
    }

    pub fn unverified(bytes: &'a [u8]) -> Option<Self> {
        let mut input = bytes.get(CHECKSUM_BYTES..)?;
        let (key_bytes, payload_bytes) = (input.try_get_u32_le().ok()?, input.try_get_u32_le().ok()?);
        let kind = input.try_get_u32_le().ok()?;
        let meta = Meta {
            kind: [Kind::Head, Kind::Fragment].into_iter().find(|&known| known as u32 == kind)?,
            epoch: input.try_get_u32_le().ok()?,
            run: input.try_get_u32_le().ok()?,
            stamp: Stamp(input.try_get_u64_le().ok()?),
            pinned_until_unix_seconds: input.try_get_u64_le().ok()?,
        };
        Some(Self { meta, key: input.split_off(..key_bytes as usize)?, payload: input.get(..payload_bytes as usize)? })
    }
}

fn salt(generation: u64, position: u64) -> u64 {
    mix(generation ^ position)
}
