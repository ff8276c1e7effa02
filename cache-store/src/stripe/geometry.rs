//! Where the parts of a stripe lie: two mirrors of the journal, two copies of the checkpoint, then the log.
//!
//! A position counts the bytes that have ever gone into the log, so it names both a place and a lap.

use super::record::{BLOCK_BYTES, HEADER_BYTES};
use super::{MAX_KEY_BYTES, MAX_PAYLOAD_BYTES};
use crate::device::PAGE_BYTES;
use crate::key::mix;
use crate::span::carve::Extent;

pub const BUCKET_SLOTS: usize = 8;
pub const BUCKET_BYTES: usize = BUCKET_SLOTS * 8;
/// With its header, a piece of the checkpoint has at most 64 KiB.
const MAX_PIECE_BUCKETS: u64 = 1023;
/// Eight bytes a slot, and a fifth of the slots spare.
const BYTES_PER_ENTRY: u64 = 10;
const MIN_ROUND_PAGES: u64 = 8;
/// The journal outlasts two rounds of the checkpoint with room to spare, so either copy of a piece will do.
const ROUNDS_PER_JOURNAL: u64 = 4;
const PAGE: u64 = PAGE_BYTES as u64;

#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub salt: u64,
    pub log_bytes: u64,
    /// The records that the directory is sized for.
    pub entries: u64,
    /// The directory is divided into this many pieces, each checkpointed alone.
    pub pieces: usize,
    pub piece_buckets: usize,
    /// Every piece is checkpointed once while the journal grows by this many pages.
    pub round_pages: u64,
    offset: u64,
    log_offset: u64,
}

impl Geometry {
    pub fn new(extent: &Extent, index: u32) -> Self {
        let buckets =
            (extent.stripe_bytes / extent.object_bytes * BYTES_PER_ENTRY).div_ceil(BUCKET_BYTES as u64).max(2);
        let pieces = buckets.div_ceil(MAX_PIECE_BUCKETS);
        let piece_buckets = buckets.div_ceil(pieces);
        let directory_bytes = pieces * piece_buckets * BUCKET_BYTES as u64;
        let mut geometry = Self {
            salt: mix(extent.id ^ mix(u64::from(index) + 1)),
            log_bytes: 0,
            entries: directory_bytes.div_ceil(BYTES_PER_ENTRY),
            pieces: pieces as usize,
            piece_buckets: piece_buckets as usize,
            round_pages: (directory_bytes / PAGE / 16).max(MIN_ROUND_PAGES),
            offset: extent.offset + u64::from(index) * extent.stripe_bytes,
            log_offset: 0,
        };
        geometry.log_offset = geometry.piece_offset(2, 0);
        geometry.log_bytes = geometry.offset + extent.stripe_bytes - geometry.log_offset;
        geometry
    }

    pub fn directory_bytes(&self) -> usize {
        self.pieces * self.piece_buckets * BUCKET_BYTES
    }

    /// The most that the key and payload of one record may have together.
    pub fn max_content_bytes(&self) -> usize {
        let third = (self.log_bytes / 3).min((MAX_KEY_BYTES + MAX_PAYLOAD_BYTES) as u64) as usize;
        third / BLOCK_BYTES * BLOCK_BYTES - HEADER_BYTES
    }

    /// Whole pages, leaving one for the key.
    pub fn max_fragment_bytes(&self) -> usize {
        (self.max_content_bytes().min(MAX_PAYLOAD_BYTES) / PAGE_BYTES - 1) * PAGE_BYTES
    }

    pub fn journal_pages(&self) -> u64 {
        self.round_pages * ROUNDS_PER_JOURNAL
    }

    pub fn journal_offset(&self, mirror: usize, page: u64) -> u64 {
        self.offset + (mirror as u64 * self.journal_pages() + page % self.journal_pages()) * PAGE
    }

    /// The size of a piece on disk, where its header takes the room of one bucket.
    pub fn piece_bytes(&self) -> usize {
        ((self.piece_buckets + 1) * BUCKET_BYTES).next_multiple_of(PAGE_BYTES)
    }

    pub fn piece_offset(&self, copy: usize, piece: usize) -> u64 {
        self.offset + 2 * self.journal_pages() * PAGE + ((copy * self.pieces + piece) * self.piece_bytes()) as u64
    }

    pub fn log_offset(&self, position: u64) -> u64 {
        self.log_offset + position % self.log_bytes
    }

    /// The bytes from `position` to the end of its lap.
    pub fn left_in_lap(&self, position: u64) -> u64 {
        self.log_bytes - position % self.log_bytes
    }

    /// Where a batch goes when the cursor is at `cursor`: no batch straddles the end of the log.
    pub fn place(&self, cursor: u64, bytes: u64) -> u64 {
        let left = self.left_in_lap(cursor);
        if bytes <= left { cursor } else { cursor + left }
    }

    /// How much of the oldest part of the log is reclaimed at a time.
    pub fn step_bytes(&self) -> u64 {
        (self.log_bytes / 128).clamp(64 << 10, 16 << 20) / PAGE * PAGE
    }

    /// The room that new records leave free, so that the records being saved can be copied before they are lost.
    pub fn reserve_bytes(&self) -> u64 {
        3 * self.step_bytes()
    }

    pub fn batch_bytes(&self) -> usize {
        1 << self.step_bytes().min(1 << 20).ilog2()
    }
}
