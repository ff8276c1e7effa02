//! Makes memory that is given back leave the cgroup's account, also where it was part of a huge page.
//!
//! When part of a huge page is unmapped, the resident size falls, but the kernel keeps and charges the whole page until
//! memory runs short. So the page is split first. mimalloc has no hook for that, and gives back parts of huge pages
//! whatever its options say. It is linked statically, so it calls the `madvise` below in place of the C library's.

use std::ffi::{c_int, c_void};

pub(crate) const HUGE_PAGE_BYTES: usize = 2 << 20;

/// madvise(2), which splits the huge pages at both ends of a range before it unmaps the range.
///
/// A page that a disk or a socket is using cannot be split. That is tried again when its next part is given back.
///
/// # Safety
/// The advice must not take away memory that is in use.
#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn madvise(start: *mut c_void, len: usize, advice: c_int) -> c_int {
    if advice == libc::MADV_DONTNEED && len > 0 {
        let (first, end) = (start.addr(), start.addr().saturating_add(len));
        if !first.is_multiple_of(HUGE_PAGE_BYTES) {
            split_at(first);
        }
        if !end.is_multiple_of(HUGE_PAGE_BYTES) {
            split_at(end - 1);
        }
    }
    // SAFETY: the caller's promise.
    unsafe { libc::syscall(libc::SYS_madvise, start, len, advice) as c_int }
}

/// The kernel splits a huge page when it is told that only a part of it is cold.
fn split_at(address: usize) {
    // SAFETY: `sysconf` takes no pointer, and this advice does not change what memory holds.
    unsafe {
        let page_bytes = libc::sysconf(libc::_SC_PAGESIZE) as usize;
        libc::syscall(libc::SYS_madvise, address - address % page_bytes, page_bytes, libc::MADV_COLD);
    }
}
