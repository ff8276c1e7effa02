//! The table from keys to places in the log: a cuckoo hash of 8-byte slots, in buckets of one cache line.
//!
//! From its low end a slot has a size (8 bits, zero in an empty slot), hits (2), a pin (1), the position in blocks
//! modulo at least two laps, and a tag of the key in what is left, up to 32 bits. Both buckets of a key lie in one
//! piece. Two keys with the same buckets and tag count as one, so the later evicts the earlier.

use std::io;
use std::ops::Range;

use ringroad_ring::{Arena, Prefetch};

use super::geometry::{BUCKET_BYTES, BUCKET_SLOTS, Geometry};
use super::record::BLOCK_BYTES;
use crate::device::PAGE_BYTES;
use crate::key::{Digest, mix, scale};

pub const MAX_HITS: u8 = 3;
const SIZE_MASK: u64 = 0xff;
const HITS_SHIFT: u32 = 8;
const HITS_MASK: u64 = (MAX_HITS as u64) << HITS_SHIFT;
const PINNED: u64 = 1 << 10;
const POSITION_SHIFT: u32 = 11;
const BLOCK: u64 = BLOCK_BYTES as u64;

/// All that the directory knows of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    /// The lower of its two buckets.
    pub bucket: u32,
    pub tag: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub position: u64,
    /// At least the size of the record; the directory rounds it up by as much as a sixteenth.
    pub bytes: u32,
    pub hits: u8,
    pub pinned: bool,
}

/// Totals over the slots in use. Those that the tail has passed count until they are scanned.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub entries: u64,
    pub bytes: u64,
    pub pinned_bytes: u64,
}

pub struct Directory {
    slots: Arena,
    piece_buckets: usize,
    buckets: usize,
    log_blocks: u64,
    position_mask: u64,
    tag_shift: u32,
    secret: u64,
    /// Records before this position are gone. Every piece must be scanned before it moves on by a lap.
    pub tail: u64,
    pub usage: Usage,
    /// Live entries that gave way to others for lack of slots.
    pub crowded_out: u64,
    /// Those of them whose removal is yet to be journaled. A replay could otherwise bring them back.
    pub evicted: Vec<Name>,
}

impl Directory {
    pub fn new(geometry: &Geometry, secret: u64, tail: u64) -> io::Result<Self> {
        let log_blocks = geometry.log_bytes / BLOCK;
        let positions = (2 * log_blocks).next_power_of_two();
        Ok(Self {
            slots: Arena::new(geometry.directory_bytes())?,
            piece_buckets: geometry.piece_buckets,
            buckets: geometry.pieces * geometry.piece_buckets,
            log_blocks,
            position_mask: positions - 1,
            tag_shift: (POSITION_SHIFT + positions.ilog2()).max(32),
            secret,
            tail,
            usage: Usage::default(),
            crowded_out: 0,
            evicted: Vec::new(),
        })
    }

    #[inline]
    pub fn name(&self, digest: Digest) -> Name {
        let hash = digest.keyed(self.secret);
        self.name_in(scale(hash, self.buckets as u64) as usize, (mix(hash) >> self.tag_shift) as u32)
    }

    /// `None` for a name that this directory cannot have made.
    pub fn piece_of(&self, name: Name) -> Option<usize> {
        ((name.bucket as usize) < self.buckets).then(|| name.bucket as usize / self.piece_buckets)
    }

    #[inline]
    pub fn get(&self, name: Name) -> Option<Entry> {
        self.decode(self.slot(self.find(name)?), self.tail)
    }

    #[inline]
    pub fn prefetch(&self, name: Name) {
        for bucket in [name.bucket as usize, self.other_bucket(name.bucket as usize, name.tag)] {
            Prefetch::of(&self.slots[bucket * BUCKET_BYTES], 1).start();
        }
    }

    /// Sets or removes the entry for `name`. An entry behind the tail is as good as none.
    pub fn set(&mut self, name: Name, entry: Option<Entry>) {
        let found = self.find(name);
        match (entry.filter(|entry| entry.position >= self.tail), found) {
            (Some(entry), _) => {
                let index = found.unwrap_or_else(|| self.vacate(name));
                self.store(index, self.encode(name.tag, entry));
            }
            (None, Some(index)) => self.store(index, 0),
            (None, None) => {}
        }
    }

    /// Counts a hit if `counts` agrees, and returns the entry if that was its first.
    #[inline]
    pub fn hit(&mut self, name: Name, counts: impl FnOnce(&Entry) -> bool) -> Option<Entry> {
        let index = self.find(name)?;
        let slot = self.slot(index);
        let entry = self.decode(slot, self.tail).filter(|entry| entry.hits < MAX_HITS && counts(entry))?;
        self.slots.as_chunks_mut().0[index] = (slot + (1 << HITS_SHIFT)).to_le_bytes();
        (entry.hits == 0).then_some(entry)
    }

    /// Clears the slots of a piece that the tail has passed, and reports what was hit or is pinned before `horizon`.
    pub fn scan(&mut self, piece: usize, horizon: u64, mut report: impl FnMut(Name, Entry)) {
        let near_blocks = (horizon.saturating_sub(self.tail) / BLOCK).min(self.log_blocks);
        let (slots, tail_blocks) = (self.slots_of(piece), self.tail / BLOCK);
        let mut near_or_behind = Vec::new();
        for (slot, index) in self.piece(piece).as_chunks().0.iter().zip(slots) {
            let slot = u64::from_le_bytes(*slot);
            let blocks = (slot >> POSITION_SHIFT).wrapping_sub(tail_blocks) & self.position_mask;
            // One comparison, which is rarely true, for both ends of the range.
            if (blocks.wrapping_sub(near_blocks) >= self.log_blocks - near_blocks) & (slot != 0) {
                near_or_behind.push((index, slot));
            }
        }
        for (index, slot) in near_or_behind {
            match self.decode(slot, self.tail) {
                None => self.store(index, 0),
                Some(entry) if slot & (HITS_MASK | PINNED) != 0 => report(self.name_at(index), entry),
                Some(_) => {}
            }
        }
    }

    pub fn entries(&self, piece: usize) -> impl Iterator<Item = Entry> {
        self.slots_of(piece).filter_map(|index| self.decode(self.slot(index), self.tail))
    }

    /// The entries of a piece whose records begin at one of `positions`.
    pub fn named_entries(&self, piece: usize, positions: Range<u64>) -> impl Iterator<Item = (Name, Entry)> {
        self.slots_of(piece).filter_map(move |index| {
            let entry = self.decode(self.slot(index), self.tail).filter(|entry| positions.contains(&entry.position))?;
            Some((self.name_at(index), entry))
        })
    }

    pub fn piece(&self, piece: usize) -> &[u8] {
        &self.slots[piece * self.piece_buckets * BUCKET_BYTES..][..self.piece_buckets * BUCKET_BYTES]
    }

    /// Has the kernel supply a piece's memory now. Left to the first commit, all of it would be cleared in one step.
    pub fn populate(&mut self, piece: usize) {
        for index in self.slots_of(piece).step_by(PAGE_BYTES / 8) {
            self.slots.as_chunks_mut().0[index] = std::hint::black_box(self.slot(index)).to_le_bytes();
        }
    }

    /// Fills an empty piece from `bytes`, which were saved when the tail was at `tail_then`.
    pub fn load(&mut self, piece: usize, bytes: &[u8], tail_then: u64) {
        let still_live = self.tail.saturating_sub(tail_then) / BLOCK..self.log_blocks;
        for (index, slot) in self.slots_of(piece).zip(bytes.as_chunks().0) {
            let slot = u64::from_le_bytes(*slot);
            if slot & SIZE_MASK != 0 && still_live.contains(&self.blocks_after(tail_then, slot)) {
                self.slots.as_chunks_mut().0[index] = slot.to_le_bytes();
                self.usage.add(slot);
            }
        }
    }

    #[inline]
    fn find(&self, name: Name) -> Option<usize> {
        let matches = |&index: &usize| {
            let slot = self.slot(index);
            slot >> self.tag_shift == u64::from(name.tag) && slot != 0
        };
        let bucket = name.bucket as usize;
        slots_in(bucket).find(matches).or_else(|| slots_in(self.other_bucket(bucket, name.tag)).find(matches))
    }

    /// A slot for `name`: a free one, else one whose entry can move to its other bucket, else the least valuable.
    fn vacate(&mut self, name: Name) -> usize {
        let buckets = [name.bucket as usize, self.other_bucket(name.bucket as usize, name.tag)];
        let emptier = buckets.into_iter().max_by_key(|&bucket| self.free_slots(bucket).count());
        if let Some(index) = emptier.and_then(|bucket| self.free_slots(bucket).next()) {
            return index;
        }
        let indexes = || buckets.into_iter().flat_map(slots_in);
        for index in indexes() {
            let slot = self.slot(index);
            let free = self.free_slots(self.other_bucket(index / BUCKET_SLOTS, (slot >> self.tag_shift) as u32)).next();
            if let Some(free) = free {
                self.store(free, slot);
                return index;
            }
        }
        self.crowded_out += 1;
        let worth = |slot| (slot & PINNED, slot & HITS_MASK != 0, self.blocks_after(self.tail, slot));
        let least = indexes().min_by_key(|&index| worth(self.slot(index))).unwrap_or(buckets[0] * BUCKET_SLOTS);
        self.evicted.push(self.name_at(least));
        least
    }

    fn free_slots(&self, bucket: usize) -> impl Iterator<Item = usize> {
        slots_in(bucket).filter(|&index| !self.is_live(self.slot(index), self.tail))
    }

    /// Applied twice, this gives `bucket` again.
    #[inline]
    fn other_bucket(&self, bucket: usize, tag: u32) -> usize {
        let within = (bucket as u32 % self.piece_buckets as u32) as usize;
        let sum = scale(mix(tag.into()), self.piece_buckets as u64) as usize;
        bucket - within + if sum >= within { sum - within } else { sum + self.piece_buckets - within }
    }

    #[inline]
    fn name_in(&self, bucket: usize, tag: u32) -> Name {
        Name { bucket: bucket.min(self.other_bucket(bucket, tag)) as u32, tag }
    }

    fn name_at(&self, index: usize) -> Name {
        self.name_in(index / BUCKET_SLOTS, (self.slot(index) >> self.tag_shift) as u32)
    }

    fn slots_of(&self, piece: usize) -> Range<usize> {
        let slots = self.piece_buckets * BUCKET_SLOTS;
        piece * slots..(piece + 1) * slots
    }

    #[inline]
    fn slot(&self, index: usize) -> u64 {
        u64::from_le_bytes(self.slots.as_chunks().0[index])
    }

    fn store(&mut self, index: usize, slot: u64) {
        self.usage.subtract(self.slot(index));
        self.usage.add(slot);
        self.slots.as_chunks_mut().0[index] = slot.to_le_bytes();
    }

    #[inline]
    fn blocks_after(&self, tail: u64, slot: u64) -> u64 {
        (slot >> POSITION_SHIFT).wrapping_sub(tail / BLOCK) & self.position_mask
    }

    #[inline]
    fn is_live(&self, slot: u64, tail: u64) -> bool {
        slot != 0 && self.blocks_after(tail, slot) < self.log_blocks
    }

    #[inline]
    fn decode(&self, slot: u64, tail: u64) -> Option<Entry> {
        self.is_live(slot, tail).then(|| Entry {
            position: tail + self.blocks_after(tail, slot) * BLOCK,
            bytes: size_of_slot(slot) as u32,
            hits: ((slot & HITS_MASK) >> HITS_SHIFT) as u8,
            pinned: slot & PINNED != 0,
        })
    }

    fn encode(&self, tag: u32, entry: Entry) -> u64 {
        u64::from(tag) << self.tag_shift
            | ((entry.position / BLOCK) & self.position_mask) << POSITION_SHIFT
            | if entry.pinned { PINNED } else { 0 }
            | u64::from(entry.hits.min(MAX_HITS)) << HITS_SHIFT
            | size_code(entry.bytes)
    }
}

impl Usage {
    #[inline]
    fn add(&mut self, slot: u64) {
        self.entries += u64::from(slot != 0);
        self.bytes += size_of_slot(slot);
        self.pinned_bytes += if slot & PINNED != 0 { size_of_slot(slot) } else { 0 };
    }

    fn subtract(&mut self, slot: u64) {
        self.entries -= u64::from(slot != 0);
        self.bytes -= size_of_slot(slot);
        self.pinned_bytes -= if slot & PINNED != 0 { size_of_slot(slot) } else { 0 };
    }
}

#[inline]
fn slots_in(bucket: usize) -> Range<usize> {
    bucket * BUCKET_SLOTS..(bucket + 1) * BUCKET_SLOTS
}

/// A count of blocks as a small floating-point number, rounded up: exact to 32, then 16 steps to each doubling.
fn size_code(bytes: u32) -> u64 {
    let blocks = u64::from(bytes).div_ceil(BLOCK).max(1);
    let exponent = blocks.ilog2().saturating_sub(4);
    (u64::from(exponent) * 16 + blocks.div_ceil(1 << exponent)).min(SIZE_MASK)
}

#[inline]
fn size_of_slot(slot: u64) -> u64 {
    let code = slot & SIZE_MASK;
    let exponent = (code / 16).saturating_sub(1);
    ((code - exponent * 16) << exponent) * BLOCK
}
