//! Reading a fragment in pieces, so that a slow reader need not hold all of it.
//!
//! A fragment's payload may end with a table: a seal, and then the CRC-64/NVME of each piece before the table. The seal
//! is salted with the fragment's digest, which no origin knows, so no body's own bytes can pass for a table.

use std::ops::Range;

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, crc64_nvme};

use super::directory::{Entry, Name};
use super::record::{HEADER_BYTES, View};
use super::state::Location;
use super::{Inner, Stripe};
use crate::checksum::{CHECKSUM_BYTES, seal, unseal};
use crate::key::{Key, Kind, mix};

pub const PIECE_BYTES: usize = 16 << 10;
/// A smaller fragment is not worth a table.
const LEAST_BYTES: usize = 4 * PIECE_BYTES + 1;

/// Some consecutive pieces of a fragment, checked.
pub struct Pieces {
    pub bytes: Bytes,
    /// The fragment's table, which spares the next call a read.
    pub checksums: Option<Bytes>,
}

/// What to put after the `parts` of a fragment, if it is to be read in pieces. [`Stripe::read`] leaves it out.
pub fn piece_checksums(key: &Key, parts: &[&[u8]]) -> Vec<u8> {
    let len: usize = parts.iter().map(|part| part.len()).sum();
    if len < LEAST_BYTES {
        return Vec::new();
    }
    let (mut table, mut digest, mut done) =
        (vec![0; CHECKSUM_BYTES], crc_fast::Digest::new(CrcAlgorithm::Crc64Nvme), 0);
    for mut part in parts.iter().copied() {
        while !part.is_empty() {
            let (now, later) = part.split_at(part.len().min(PIECE_BYTES - done % PIECE_BYTES));
            digest.update(now);
            (part, done) = (later, done + now.len());
            if done % PIECE_BYTES == 0 || done == len {
                table.extend(digest.finalize_reset().to_le_bytes());
            }
        }
    }
    seal(salt(key), &mut table);
    table
}

pub(super) fn without_checksums<'a>(key: &Key, payload: &'a [u8]) -> &'a [u8] {
    if key.kind() != Kind::Fragment || payload.len() < LEAST_BYTES {
        return payload;
    }
    let count = (payload.len() - CHECKSUM_BYTES).div_ceil(PIECE_BYTES + CHECKSUM_BYTES);
    let (content, table) = payload.split_at(payload.len() - (count + 1) * CHECKSUM_BYTES);
    if unseal(salt(key), table).is_some() { content } else { payload }
}

fn salt(key: &Key) -> u64 {
    mix(key.digest().as_u128() as u64)
}

impl Stripe {
    /// The `wanted` pieces of a fragment of `len` bytes. Nothing if it is absent, damaged or has no table: only
    /// [`read`](Self::read) tells these apart.
    pub async fn read_pieces(
        &self,
        key: &Key,
        len: usize,
        wanted: Range<usize>,
        known: Option<Bytes>,
    ) -> Option<Pieces> {
        let (stripe, bytes) = (&self.0, wanted.start * PIECE_BYTES..len.min(wanted.end * PIECE_BYTES));
        let name = stripe.state()?.directory.name(key.digest());
        let location = stripe.state()?.locate(name).filter(|_| len >= LEAST_BYTES && !bytes.is_empty())?;
        let pieces = match location {
            Location::Log(entry) => stripe.read_checked(key, (name, entry), len, bytes, known).await?,
            Location::Batch { serial } => {
                let state = stripe.state()?;
                let view = View::unverified(state.batched(serial)?).filter(|view| view.is_of(key))?;
                let content = Some(without_checksums(key, view.payload)).filter(|content| content.len() == len)?;
                Pieces { bytes: Bytes::copy_from_slice(&content[bytes]), checksums: None }
            }
        };
        let mut state = stripe.state()?;
        if wanted.start == 0 {
            state.hit(name, &stripe.shared.settings);
            state.counters.records_read += 1;
        }
        state.counters.bytes_read += pieces.bytes.len() as u64;
        Some(pieces)
    }
}

impl Inner {
    async fn read_checked(
        &self,
        key: &Key,
        (name, entry): (Name, Entry),
        len: usize,
        wanted: Range<usize>,
        known: Option<Bytes>,
    ) -> Option<Pieces> {
        let read = async |part: Range<usize>| {
            let start = HEADER_BYTES + key.as_bytes().len() + part.start;
            (start + part.len() <= entry.bytes as usize).then_some(())?;
            let place = Entry { position: entry.position + start as u64, bytes: part.len() as u32, ..entry };
            let bytes = self.read_log(place).await.ok().filter(|bytes| bytes.len() >= part.len())?;
            self.state()?.entry_at(name, entry.position)?;
            Some(bytes.slice(..part.len()))
        };
        let checksums = match known {
            Some(checksums) => checksums,
            None => {
                let table = read(len..len + (len.div_ceil(PIECE_BYTES) + 1) * CHECKSUM_BYTES).await?;
                Bytes::copy_from_slice(unseal(salt(key), &table)?)
            }
        };
        let bytes = read(wanted.clone()).await?;
        let mut expected = checksums.chunks(CHECKSUM_BYTES).skip(wanted.start / PIECE_BYTES);
        let is_sound = bytes.chunks(PIECE_BYTES).all(|piece| expected.next() == Some(&crc64_nvme(piece).to_le_bytes()));
        is_sound.then(|| Pieces { bytes, checksums: Some(checksums.clone()) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_the_same_however_the_bytes_come_and_is_taken_off_under_its_own_key_alone() {
        let (mut random, key, other) = (fastrand::Rng::with_seed(1), Key::fragment(7, 0), Key::fragment(7, 1));
        for len in [LEAST_BYTES, 5 * PIECE_BYTES - 1, 5 * PIECE_BYTES, 5 * PIECE_BYTES + 1, 1 << 20] {
            let content: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(len).collect();
            let table = piece_checksums(&key, &[&content]);
            let payload = [&content[..], &table].concat();

            assert_eq!(piece_checksums(&key, &Vec::from_iter(content.chunks(random.usize(1..40_000)))), table);
            assert_eq!(table[8..16], crc64_nvme(&content[..PIECE_BYTES]).to_le_bytes());
            assert!(without_checksums(&key, &payload) == content && without_checksums(&key, &content) == content);
            assert!(without_checksums(&other, &payload) == payload);
        }
    }
}
