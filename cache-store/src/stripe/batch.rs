//! Records that wait in memory for their turn at the log. A batch gets its position only when it is written.

use std::collections::VecDeque;

use bytes::Bytes;
use ringroad_ring::AlignedBuf;

use super::directory::Name;
use super::record::{self, Meta};
use crate::device::PAGE_BYTES;
use crate::key::{Kind, Stamp};

/// A record in a batch.
#[derive(Clone, Copy)]
pub struct Item {
    pub name: Name,
    /// Orders the writes and removals of a stripe.
    pub serial: u64,
    pub offset: u32,
    pub bytes: u32,
    pub pinned: bool,
}

pub struct Batch {
    /// In the order of their serials, and never empty.
    pub items: Vec<Item>,
    /// The oldest stamp of its heads.
    pub oldest: Stamp,
    buffer: Buffer,
    used: usize,
}

enum Buffer {
    Filling(AlignedBuf),
    Writing(Bytes),
}

/// Batches in the order of their writing.
#[derive(Default)]
pub struct Lane {
    batches: VecDeque<Batch>,
    /// The size of the records in them.
    pub bytes: usize,
}

impl Lane {
    pub fn append(&mut self, batch_bytes: usize, mut item: Item, meta: Meta, key: &[u8], parts: &[&[u8]]) {
        let bytes = item.bytes as usize;
        if self.batches.back_mut().and_then(|batch| batch.room(bytes)).is_none() {
            let buffer = Buffer::Filling(AlignedBuf::new(batch_bytes.max(bytes.next_multiple_of(PAGE_BYTES))));
            self.batches.push_back(Batch { items: Vec::new(), oldest: Stamp(u64::MAX), buffer, used: 0 });
        }
        let Some(batch) = self.batches.back_mut() else { return };
        let Some(room) = batch.room(bytes) else { return };
        record::encode(room, meta, key, parts);
        item.offset = batch.used as u32;
        batch.items.push(item);
        batch.used += bytes;
        if meta.kind == Kind::Head {
            batch.oldest = batch.oldest.min(meta.stamp);
        }
        self.bytes += bytes;
    }

    /// The record with this serial, if it is here.
    pub fn find(&self, serial: u64) -> Option<&[u8]> {
        let batch =
            self.batches.get(self.batches.partition_point(|batch| batch.first_serial() <= serial).checked_sub(1)?)?;
        let item = batch.items[batch.items.binary_search_by_key(&serial, |item| item.serial).ok()?];
        let bytes: &[u8] = match &batch.buffer {
            Buffer::Filling(buffer) => buffer,
            Buffer::Writing(bytes) => bytes,
        };
        bytes.get(item.offset as usize..(item.offset + item.bytes) as usize)
    }

    pub fn first(&self) -> Option<&Batch> {
        self.batches.front()
    }

    /// Whether the first batch has nothing to gain by waiting for more records.
    pub fn has_full_batch(&self, batch_bytes: usize) -> bool {
        self.batches.len() > 1 || self.bytes >= batch_bytes
    }

    pub fn oldest_stamp(&self) -> Stamp {
        self.batches.iter().map(|batch| batch.oldest).min().unwrap_or(Stamp(u64::MAX))
    }

    /// Ends the first batch and ties its records to `position`. They can still be found until [`pop`](Self::pop).
    pub fn seal_first(&mut self, generation: u64, position: u64) -> Option<Bytes> {
        let batch = self.batches.front_mut()?;
        let len = batch.disk_bytes() as usize;
        let bytes = match std::mem::replace(&mut batch.buffer, Buffer::Writing(Bytes::new())) {
            Buffer::Writing(bytes) => bytes,
            Buffer::Filling(mut buffer) => {
                buffer.truncate(len);
                buffer[batch.used..].fill(0);
                for item in &batch.items {
                    record::bind(&mut buffer[item.offset as usize..], generation, position + u64::from(item.offset));
                }
                buffer.freeze()
            }
        };
        batch.buffer = Buffer::Writing(bytes.clone());
        Some(bytes)
    }

    pub fn pop(&mut self) -> Option<Batch> {
        self.batches.pop_front().inspect(|batch| self.bytes -= batch.used)
    }
}

impl Batch {
    pub fn disk_bytes(&self) -> u64 {
        self.used.next_multiple_of(PAGE_BYTES) as u64
    }

    pub fn first_serial(&self) -> u64 {
        self.items.first().map_or(0, |item| item.serial)
    }

    fn room(&mut self, bytes: usize) -> Option<&mut [u8]> {
        match &mut self.buffer {
            Buffer::Filling(buffer) => buffer.get_mut(self.used..self.used + bytes),
            Buffer::Writing(_) => None,
        }
    }
}
