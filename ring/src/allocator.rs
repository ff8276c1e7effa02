//! mimalloc, behind a short stack of freed blocks for each size on each core.
//!
//! mimalloc works through a whole page before it reuses a block, so a request would begin with memory that has left
//! the processor's cache. Here it gets what the last request has freed.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::pin::Pin;
use std::ptr::{copy_nonoverlapping, null_mut};

use libmimalloc_sys::{mi_free, mi_malloc_aligned, mi_realloc_aligned, mi_zalloc_aligned};

const GRAIN_BYTES: usize = 16;
/// Room for a whole TLS record.
const LARGEST_BYTES: usize = 20 << 10;
const CLASSES: usize = class_of(LARGEST_BYTES) + 1;
/// For each class. They come to 5 MiB at most.
const MOST_KEPT_BLOCKS: usize = 128;
const MOST_KEPT_BYTES: usize = 256 << 10;

pub struct Allocator;

/// Each block begins with the address of the one below it.
struct Stack {
    top: Cell<*mut u8>,
    room: Cell<usize>,
}

thread_local! {
    /// They have no room outside `run`, so nothing is left in them when a thread ends.
    static STACKS: [Stack; CLASSES] =
        const { [const { Stack { top: Cell::new(null_mut()), room: Cell::new(0) } }; CLASSES] };
}

/// Like `Box::pin(make())`, but the future is made in its place and not copied there.
#[inline(always)]
pub fn boxed<F>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::into_pin(Box::write(Box::new_uninit(), make()))
}

/// Frees what this thread has kept, and says whether it goes on keeping blocks.
pub(crate) fn reset(keeps_blocks: bool) {
    STACKS.with(|stacks| {
        for (class, stack) in stacks.iter().enumerate() {
            while let Some(block) = stack.pop() {
                // SAFETY: it came from mimalloc, and only the stack had it.
                unsafe { mi_free(block.cast()) };
            }
            stack.room.set(if keeps_blocks { MOST_KEPT_BLOCKS.min(MOST_KEPT_BYTES / bytes_of(class)) } else { 0 });
        }
    });
}

impl Stack {
    #[inline]
    fn pop(&self) -> Option<*mut u8> {
        let block = Some(self.top.get()).filter(|top| !top.is_null())?;
        // SAFETY: `dealloc` has written an address there, and nobody has had the block since.
        self.top.set(unsafe { block.cast::<*mut u8>().read() });
        self.room.set(self.room.get() + 1);
        Some(block)
    }
}

// SAFETY: every block is mimalloc's, which any thread may free. One that has a class is as large as that class and
// aligned to the grain, so it will do for every layout of the class.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (bytes, align) = match class_for(layout) {
            Some(class) => match STACKS.with(|stacks| stacks[class].pop()) {
                Some(block) => return block,
                None => (bytes_of(class), GRAIN_BYTES),
            },
            None => (layout.size(), layout.align()),
        };
        // SAFETY: the alignment is a power of two.
        unsafe { mi_malloc_aligned(bytes, align).cast() }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives the block up. One that has a class has room for an address.
        STACKS.with(|stacks| unsafe {
            match class_for(layout).map(|class| &stacks[class]).filter(|stack| stack.room.get() > 0) {
                Some(stack) => {
                    block.cast::<*mut u8>().write(stack.top.replace(block));
                    stack.room.set(stack.room.get() - 1);
                }
                None => mi_free(block.cast()),
            }
        });
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let bytes = class_for(layout).map_or(layout.size(), bytes_of);
        // SAFETY: the alignment is a power of two.
        unsafe { mi_zalloc_aligned(bytes, layout.align().max(GRAIN_BYTES)).cast() }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, bytes: usize) -> *mut u8 {
        // SAFETY: the caller promises a live block, and a size that suits its alignment. The copy fits both blocks.
        unsafe {
            let wanted = Layout::from_size_align_unchecked(bytes, layout.align());
            match (class_for(layout), class_for(wanted)) {
                (None, None) => mi_realloc_aligned(block.cast(), bytes, layout.align()).cast(),
                (old, new) if old == new => block,
                _ => {
                    let moved = self.alloc(wanted);
                    if !moved.is_null() {
                        copy_nonoverlapping(block, moved, bytes.min(layout.size()));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }
}

#[inline]
fn class_for(layout: Layout) -> Option<usize> {
    (layout.size() <= LARGEST_BYTES && layout.align() <= GRAIN_BYTES).then(|| class_of(layout.size()))
}

/// mimalloc's own steps, so that no more is wasted: by grains up to eight of them, and then four for each doubling.
#[inline]
const fn class_of(bytes: usize) -> usize {
    let grains = bytes.saturating_sub(1) / GRAIN_BYTES;
    let shift = (grains | 4).ilog2() as usize - 2;
    4 * shift + (grains >> shift)
}

#[inline]
const fn bytes_of(class: usize) -> usize {
    let shift = (class / 4).saturating_sub(1);
    ((class - 4 * shift + 1) << shift) * GRAIN_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_gets_the_smallest_class_that_holds_it() {
        for bytes in 1..=LARGEST_BYTES {
            let class = class_of(bytes);
            assert!(class < CLASSES && bytes <= bytes_of(class) && (class == 0 || bytes > bytes_of(class - 1)));
        }
        assert_eq!([1, 17, 128, 129, 4096, 4097].map(|it| bytes_of(class_of(it))), [16, 32, 128, 160, 4096, 5120]);
    }

    #[test]
    fn live_blocks_keep_their_bytes_and_their_alignment_through_any_history() {
        let (mut random, mut live) = (fastrand::Rng::with_seed(5), Vec::<(*mut u8, Layout, u8)>::new());
        for step in 0..20_000 {
            if step % 3000 == 0 {
                reset(step != 6000);
            }
            let (bytes, mark) = (1 + (random.usize(..2 * LARGEST_BYTES) >> random.u32(..12)), random.u8(1..));
            // SAFETY: each block is used within its layout, and freed once.
            unsafe {
                let holds = |block, len, mark| std::slice::from_raw_parts(block, len) == vec![mark; len];
                let mut layout = Layout::from_size_align(bytes, 1 << random.u32(..7)).unwrap();
                let block = match random.u8(if live.len() > 300 { 2..4 } else { 0..4 }) {
                    0 => Allocator.alloc(layout),
                    kind if kind == 1 || live.is_empty() => {
                        let block = Allocator.alloc_zeroed(layout);
                        assert!(holds(block, bytes, 0));
                        block
                    }
                    kind => {
                        let (block, old, mark) = live.swap_remove(random.usize(..live.len()));
                        assert!(holds(block, old.size(), mark));
                        if kind == 2 {
                            Allocator.dealloc(block, old);
                            continue;
                        }
                        layout = Layout::from_size_align(bytes, old.align()).unwrap();
                        let block = Allocator.realloc(block, old, bytes);
                        assert!(holds(block, bytes.min(old.size()), mark));
                        block
                    }
                };
                assert_eq!(block.addr() % layout.align(), 0);
                block.write_bytes(mark, bytes);
                live.push((block, layout, mark));
            }
        }
        reset(false);
    }
}
