//! The buffer of shared blocks that every body on its way passes through.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

/// Smaller blocks are joined, so that a body sent a byte at a time does not cost a block for each.
const SMALL_BLOCK_BYTES: usize = 4 << 10;

/// A window on a body. Any number of readers take its blocks by reference, each at its own offset. The owner decides
/// when the oldest are dropped: a [`Writer`](crate::Writer) waits for its slowest reader, and a cache fill does not.
#[derive(Default)]
pub struct Blocks {
    /// Each with the offset of its first byte. None is empty.
    blocks: VecDeque<(u64, Bytes)>,
    held: Range<u64>,
}

impl Blocks {
    /// An empty window, whose first byte will have this offset in the body.
    pub fn starting_at(offset: u64) -> Self {
        Self { blocks: VecDeque::new(), held: offset..offset }
    }

    /// The offsets of the bytes that are here. The next block will begin at their end.
    pub fn held(&self) -> &Range<u64> {
        &self.held
    }

    /// Adds a block without copying it.
    pub fn push(&mut self, block: Bytes) {
        let start = self.held.end;
        self.held.end += block.len() as u64;
        self.blocks.extend((!block.is_empty()).then_some((start, block)));
    }

    /// Adds a block, and joins it with the last one if both are small.
    pub fn push_joining(&mut self, block: Bytes) {
        match self.blocks.back_mut().filter(|(_, last)| last.len() + block.len() <= SMALL_BLOCK_BYTES) {
            Some((_, last)) => {
                self.held.end += block.len() as u64;
                *last = [&last[..], &block[..]].concat().into();
            }
            None => self.push(block),
        }
    }

    /// The bytes from `offset` to the end of the block that holds it.
    pub fn at(&self, offset: u64) -> Option<Bytes> {
        let index = self.blocks.partition_point(|(start, block)| start + block.len() as u64 <= offset);
        let (start, block) = self.blocks.get(index)?;
        Some(block.slice(offset.checked_sub(*start)? as usize..))
    }

    /// Drops the oldest blocks, up to the first whose offsets `is_kept` holds for.
    pub fn trim(&mut self, is_kept: impl Fn(Range<u64>) -> bool) {
        while let Some((start, block)) = self.blocks.pop_front_if(|(at, it)| !is_kept(*at..*at + it.len() as u64)) {
            self.held.start = start + block.len() as u64;
        }
    }
}
