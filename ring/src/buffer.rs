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
    classes: [Vec<Block>; CLASSES],
    held_bytes: usize,
}

thread_local! {
    static POOL: RefCell<Pool> = RefCell::default();
}

impl Pool {
    fn class(&mut self, capacity: usize) -> Option<&mut Vec<Block>> {
        self.classes.get_mut((capacity / ALIGN_BYTES).ilog2() as usize)
    }

    fn take(&mut self, capacity: usize) -> Option<Block> {
        let block = self.class(capacity)?.pop()?;
        self.held_bytes -= capacity;
        Some(block)
    }

    fn put(&mut self, block: Block) {
        let capacity = block.layout.size();
        if self.held_bytes + capacity <= POOL_LIMIT_BYTES
            && let Some(class) = self.class(capacity)
        {
            class.push(block);
            self.held_bytes += capacity;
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
