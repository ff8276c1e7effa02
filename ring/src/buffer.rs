//! Memory for direct I/O and for large tables.

use std::alloc::{self, Layout};
use std::cell::RefCell;
use std::io;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use bytes::Bytes;
use memmap2::{Advice, MmapMut};

const ALIGN_BYTES: usize = 4096;
/// Size classes are powers of two, from one page to 8 MiB. Larger buffers are not pooled.
const CLASSES: usize = 12;
const POOL_LIMIT_BYTES: usize = 24 << 20;

/// A page-aligned buffer that returns to a per-thread pool when dropped.
pub struct AlignedBuf {
    block: Option<Block>,
    len: usize,
}

impl AlignedBuf {
    /// A buffer of `len` bytes with arbitrary content.
    pub fn new(len: usize) -> Self {
        let capacity = len.max(ALIGN_BYTES).next_power_of_two();
        let pooled = POOL.try_with(|pool| pool.borrow_mut().take(capacity)).ok().flatten();
        Self { block: Some(pooled.unwrap_or_else(|| Block::allocate(capacity))), len }
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Shares the buffer without copying it.
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }

    fn start(&self) -> NonNull<u8> {
        self.block.as_ref().expect("the block is present until drop").start
    }
}

impl Deref for AlignedBuf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the block is initialised, at least `len` long, and owned by `self`.
        unsafe { std::slice::from_raw_parts(self.start().as_ptr(), self.len) }
    }
}

impl DerefMut for AlignedBuf {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.start().as_ptr(), self.len) }
    }
}

impl AsRef<[u8]> for AlignedBuf {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for AlignedBuf {
    fn drop(&mut self) {
        if let Some(block) = self.block.take() {
            // While the thread is ending there is no pool, and the block is freed instead.
            let _ = POOL.try_with(|pool| pool.borrow_mut().put(block));
        }
    }
}

/// Zeroed memory straight from the kernel, in huge pages where it has them.
pub struct Arena(MmapMut);

impl Arena {
    pub fn new(len: usize) -> io::Result<Self> {
        let map = MmapMut::map_anon(len)?;
        // Only advice: a kernel without huge pages refuses it.
        let _ = map.advise(Advice::HugePage);
        Ok(Self(map))
    }
}

impl Deref for Arena {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Arena {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

struct Block {
    start: NonNull<u8>,
    layout: Layout,
}

// SAFETY: a block is plain memory with one owner.
unsafe impl Send for Block {}
// SAFETY: a shared block can only be read.
unsafe impl Sync for Block {}

impl Block {
    fn allocate(capacity: usize) -> Self {
        let layout = Layout::from_size_align(capacity, ALIGN_BYTES).expect("buffer sizes are far below isize::MAX");
        // SAFETY: the size is at least one page.
        let start = NonNull::new(unsafe { alloc::alloc_zeroed(layout) });
        Self { start: start.unwrap_or_else(|| alloc::handle_alloc_error(layout)), layout }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        // SAFETY: `allocate` made this block with this layout.
        unsafe { alloc::dealloc(self.start.as_ptr(), self.layout) }
    }
}

#[derive(Default)]
struct Pool {
    classes: [Class; CLASSES],
    held_bytes: usize,
    requests: u64,
}

#[derive(Default)]
struct Class {
    blocks: Vec<Block>,
    last_request: u64,
}

thread_local! {
    static POOL: RefCell<Pool> = RefCell::default();
}

fn class_of(capacity: usize) -> usize {
    (capacity / ALIGN_BYTES).ilog2() as usize
}

impl Pool {
    fn take(&mut self, capacity: usize) -> Option<Block> {
        let class = self.classes.get_mut(class_of(capacity))?;
        self.requests += 1;
        class.last_request = self.requests;
        class.blocks.pop().inspect(|_| self.held_bytes -= capacity)
    }

    /// The size that was asked for longest ago gives way, or a burst of writes would leave no room for reads.
    fn put(&mut self, block: Block) {
        let capacity = block.layout.size();
        let Some(class) = self.classes.get_mut(class_of(capacity)) else { return };
        class.blocks.push(block);
        self.held_bytes += capacity;
        while self.held_bytes > POOL_LIMIT_BYTES {
            let stalest = self.classes.iter_mut().filter(|it| !it.blocks.is_empty()).min_by_key(|it| it.last_request);
            let Some(freed) = stalest.and_then(|class| class.blocks.pop()) else { return };
            self.held_bytes -= freed.layout.size();
        }
    }
}

/// Gives the kernel back what this thread has freed, if the process's allocator is mimalloc.
pub fn release_memory() {
    POOL.take();
    crate::allocator::reset(crate::reactor::is_running());
    // SAFETY: the call takes no pointer, and any thread may make it.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_pool_makes_room_for_the_size_that_is_in_demand() {
        let borrow = |count, bytes| drop(Vec::from_iter((0..count).map(|_| AlignedBuf::new(bytes))));
        let pooled = |bytes| POOL.with_borrow(|pool| pool.classes[class_of(bytes)].blocks.len());

        borrow(30, 1 << 20);
        assert_eq!(pooled(1 << 20), 24);
        borrow(32, 64 << 10);

        assert_eq!([pooled(1 << 20), pooled(64 << 10)], [22, 32]);
        assert_eq!(POOL.with_borrow(|pool| pool.held_bytes), POOL_LIMIT_BYTES);
    }
}
