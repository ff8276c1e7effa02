//! Asking the processor for memory before it is needed, so that several cache misses overlap.

const LINE_BYTES: usize = 64;

/// A place in memory that is never read through this value, and so may outlive what is there.
///
/// It is one word: the number of its first line of the processor's cache, above a byte that counts its lines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Prefetch(u64);

impl Prefetch {
    /// At most the first `limit_bytes` of `value`.
    #[inline]
    pub fn of<T: ?Sized>(value: &T, limit_bytes: usize) -> Self {
        let address = std::ptr::from_ref(value).addr();
        let (first, end) = (address / LINE_BYTES, (address + size_of_val(value).min(limit_bytes)).div_ceil(LINE_BYTES));
        Self((first as u64) << u8::BITS | u64::from(u8::try_from(end - first).unwrap_or(u8::MAX)))
    }

    #[inline]
    pub fn start(self) {
        self.lines().for_each(|line| fetch_line(line * LINE_BYTES));
    }

    #[inline]
    fn lines(self) -> std::ops::Range<usize> {
        let first = (self.0 >> u8::BITS) as usize;
        first..first + usize::from(self.0 as u8)
    }
}

/// With the intrinsic, the compiler unrolls loops of two or three turns eightfold, which doubles their cost.
#[cfg(target_arch = "x86_64")]
#[inline]
fn fetch_line(address: usize) {
    // SAFETY: a prefetch is a hint that cannot fault, whatever the address, and every x86-64 processor has it.
    unsafe { std::arch::asm!("prefetcht0 [{}]", in(reg) address, options(nomem, nostack, preserves_flags)) }
}

#[cfg(not(target_arch = "x86_64"))]
fn fetch_line(_: usize) {}
