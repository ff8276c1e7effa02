//! Asking the processor for memory before it is needed, so that several cache misses overlap.

const LINE_BYTES: usize = 64;

/// A place in memory that is never read through this value, and so may outlive what is there.
#[derive(Clone, Copy, Default)]
pub struct Prefetch {
    address: usize,
    len: usize,
}

impl Prefetch {
    /// At most the first `limit_bytes` of `value`.
    pub fn of<T: ?Sized>(value: &T, limit_bytes: usize) -> Self {
        Self { address: std::ptr::from_ref(value).addr(), len: size_of_val(value).min(limit_bytes) }
    }

    #[inline]
    pub fn start(self) {
        for address in (self.address / LINE_BYTES * LINE_BYTES..self.address + self.len).step_by(LINE_BYTES) {
            fetch_line(address);
        }
    }
}

#[cfg(target_arch = "x86_64")]
#[inline]
fn fetch_line(address: usize) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: a prefetch is a hint that cannot fault, whatever the address, and every x86-64 processor has it.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::without_provenance(address)) }
}

#[cfg(not(target_arch = "x86_64"))]
fn fetch_line(_: usize) {}
