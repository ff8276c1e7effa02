//! The checkpoint: the pieces of the directory are saved in turn, in step with the journal, to alternate copies.
//!
//! Each piece says which page of the journal was open when it was saved, and needs the journal from there on.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use super::directory::Directory;
use super::geometry::{BUCKET_BYTES, Geometry};
use crate::checksum::{CHECKSUM_BYTES, seal, unseal};
use crate::device::blank_pages;
use crate::key::mix;

/// One copy of one piece.
#[derive(Clone, Copy)]
pub struct Place {
    pub piece: usize,
    pub copy: usize,
}

pub struct Piece {
    pub page: u64,
    pub tail: u64,
    pub slots: Bytes,
}

/// The saves that fall due while the open page of the journal moves over `pages`.
pub fn due(geometry: &Geometry, pages: Range<u64>) -> impl Iterator<Item = Place> + use<> {
    let pieces = geometry.pieces as u64;
    let saves = saves_by(geometry, pages.start)..saves_by(geometry, pages.end);
    saves.map(move |save| Place { piece: (save % pieces) as usize, copy: (save / pieces % 2) as usize })
}

/// Where a piece was last due to be saved with the journal at `page`, and the page at which that fell due.
pub fn latest(geometry: &Geometry, piece: usize, page: u64) -> (Place, Option<u64>) {
    let pieces = geometry.pieces as u64;
    let Some(since_first) = saves_by(geometry, page).checked_sub(piece as u64 + 1) else {
        return (Place { piece, copy: 1 }, None);
    };
    let round = since_first / pieces;
    let due_at = round * geometry.round_pages + ((piece as u64 + 1) * geometry.round_pages).div_ceil(pieces);
    (Place { piece, copy: (round % 2) as usize }, Some(due_at))
}

/// The bytes for `place` and their offset. The directory must have every change of the journal, and no other.
pub fn encode(geometry: &Geometry, generation: u64, directory: &Directory, page: u64, place: Place) -> (Bytes, u64) {
    let mut buffer = blank_pages(geometry.piece_bytes());
    let mut out = &mut buffer[CHECKSUM_BYTES..];
    out.put_u64_le(page);
    out.put_u64_le(directory.tail);
    (&mut buffer[BUCKET_BYTES..]).put_slice(directory.piece(place.piece));
    seal(salt(generation, place.piece), &mut buffer);
    (buffer.freeze(), geometry.piece_offset(place.copy, place.piece))
}

pub fn decode(generation: u64, piece: usize, bytes: Bytes) -> Option<Piece> {
    let mut input = unseal(salt(generation, piece), &bytes)?;
    let (page, tail) = (input.try_get_u64_le().ok()?, input.try_get_u64_le().ok()?);
    Some(Piece { page, tail, slots: bytes.slice_ref(bytes.get(BUCKET_BYTES..)?) })
}

fn saves_by(geometry: &Geometry, page: u64) -> u64 {
    (u128::from(page) * geometry.pieces as u128 / u128::from(geometry.round_pages)) as u64
}

pub(super) fn salt(generation: u64, piece: usize) -> u64 {
    mix(!generation ^ piece as u64)
}
