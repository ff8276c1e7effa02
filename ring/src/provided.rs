//! A ring of receive buffers that the kernel picks from, so that a waiting socket holds none.

use std::io;

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

use crate::Arena;

pub(crate) struct ProvidedBuffers {
    entries: Arena,
    /// It is reached only through `start`, since a reference would cover buffers that the kernel is writing to.
    _memory: Arena,
    start: *mut u8,
    buffer_bytes: usize,
    count: u16,
    tail: u16,
}

impl ProvidedBuffers {
    /// `count` must be a power of two.
    ///
    /// # Safety
    /// The result must live until every receive that names `group` has completed.
    pub unsafe fn register(ring: &IoUring, group: u16, count: u16, buffer_bytes: usize) -> io::Result<Self> {
        let mut entries = Arena::new(usize::from(count) * size_of::<BufRingEntry>())?;
        let mut memory = Arena::new(usize::from(count) * buffer_bytes)?;
        // SAFETY: the mapping is page-aligned, holds `count` entries, and the caller keeps it alive.
        unsafe { ring.submitter().register_buf_ring_with_flags(entries.as_mut_ptr() as u64, count, group, 0)? };
        let mut buffers = Self { entries, start: memory.as_mut_ptr(), _memory: memory, buffer_bytes, count, tail: 0 };
        (0..count).for_each(|id| buffers.give_back(id));
        Ok(buffers)
    }

    /// Shows `read` what the kernel put in buffer `id`, then hands the buffer back to the kernel.
    pub fn consume(&mut self, id: u16, len: usize, read: impl FnOnce(&[u8])) {
        assert!(id < self.count && len <= self.buffer_bytes);
        // SAFETY: the range is inside the mapping, and the kernel leaves a completed buffer alone until it gets it
        // back. Only this buffer is borrowed: the kernel may be writing to its neighbours.
        read(unsafe { std::slice::from_raw_parts(self.address(id), len) });
        self.give_back(id);
    }

    fn address(&self, id: u16) -> *mut u8 {
        self.start.wrapping_add(usize::from(id) * self.buffer_bytes)
    }

    fn give_back(&mut self, id: u16) {
        let address = self.address(id);
        let base = self.entries.as_mut_ptr().cast::<BufRingEntry>();
        // SAFETY: the index is masked to the ring's size, and the kernel does not read past the published tail.
        let entry = unsafe { &mut *base.add(usize::from(self.tail & (self.count - 1))) };
        entry.set_addr(address as u64);
        entry.set_len(self.buffer_bytes as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: `base` is the registered ring, and the entry before the new tail is filled in.
        unsafe { BufRingEntry::publish_tail(base, self.tail) };
    }
}
