//! Gives the library the program's allocator, which is quicker than the C library's at its several blocks a stream.

use std::alloc::{self, Layout};
use std::ffi::c_void;
use std::ptr::null_mut;

use libnghttp2_sys as sys;

/// Each block is preceded by its whole size, in as many bytes as keep it aligned as `malloc` would.
const PREFIX_BYTES: usize = 16;

pub fn allocator() -> sys::nghttp2_mem {
    sys::nghttp2_mem {
        mem_user_data: null_mut(),
        malloc: Some(malloc),
        free: Some(free),
        calloc: Some(calloc),
        realloc: Some(realloc),
    }
}

extern "C" fn malloc(size: usize, _: *mut c_void) -> *mut c_void {
    let Ok(layout) = Layout::from_size_align(size.saturating_add(PREFIX_BYTES), PREFIX_BYTES) else {
        return null_mut();
    };
    // SAFETY: the size is not zero, and a block that is given has aligned room for the prefix.
    unsafe {
        let start = alloc::alloc(layout);
        if start.is_null() {
            return null_mut();
        }
        start.cast::<usize>().write(layout.size());
        start.add(PREFIX_BYTES).cast()
    }
}

extern "C" fn calloc(count: usize, size: usize, _: *mut c_void) -> *mut c_void {
    let size = count.saturating_mul(size);
    let block = malloc(size, null_mut());
    if !block.is_null() {
        // SAFETY: the block has `size` bytes.
        unsafe { block.cast::<u8>().write_bytes(0, size) };
    }
    block
}

/// # Safety
/// `block` is null, or live and from these functions.
unsafe extern "C" fn free(block: *mut c_void, _: *mut c_void) {
    if !block.is_null() {
        // SAFETY: `malloc` made the block with the valid layout that its prefix tells.
        unsafe {
            let start = block.cast::<u8>().sub(PREFIX_BYTES);
            alloc::dealloc(start, Layout::from_size_align_unchecked(start.cast::<usize>().read(), PREFIX_BYTES));
        }
    }
}

/// # Safety
/// As for [`free`].
unsafe extern "C" fn realloc(old: *mut c_void, size: usize, _: *mut c_void) -> *mut c_void {
    let new = malloc(size, null_mut());
    if !new.is_null() && !old.is_null() {
        // SAFETY: the blocks are distinct, and no more is copied than either has.
        unsafe {
            let old_size = old.cast::<u8>().sub(PREFIX_BYTES).cast::<usize>().read() - PREFIX_BYTES;
            new.cast::<u8>().copy_from_nonoverlapping(old.cast(), old_size.min(size));
            free(old, null_mut());
        }
    }
    new
}
