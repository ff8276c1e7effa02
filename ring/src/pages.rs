//! Memory whose pages can be lent to the kernel, so that a socket sends them without a copy.
//!
//! A socket holds a lent page for as long as it likes, and does not say when it has let go. So such a page is never
//! written again: freeing unmaps it, and whoever gets its address next gets a new page.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock, PoisonError};

use bytes::Bytes;

use crate::huge_pages::{self, HUGE_PAGE_BYTES};

/// Below this size a copy is cheaper than lending.
pub(crate) const LEAST_LENT_BYTES: usize = 128 << 10;
/// A multiple of every page size.
const GRAIN_BYTES: usize = 64 << 10;
/// Address space only. The largest that the process may have is taken.
const REGION_SIZES: [usize; 3] = [4 << 40, 256 << 30, 16 << 30];

static REGION: OnceLock<Option<Region>> = OnceLock::new();
static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Region {
    addresses: Range<usize>,
    page_bytes: usize,
    free: Mutex<Gaps>,
}

/// Free addresses, by their start and by their size. No two gaps touch.
#[derive(Default)]
struct Gaps {
    by_start: BTreeMap<usize, usize>,
    by_size: BTreeSet<(usize, usize)>,
}

struct Pages {
    region: &'static Region,
    start: usize,
    len: usize,
}

/// A copy of `bytes` that is meant to be sent many times. If it is large, sockets send it without copying it again.
pub fn copy_for_sending(bytes: &[u8]) -> Bytes {
    let region = (bytes.len() >= LEAST_LENT_BYTES).then(|| REGION.get_or_init(Region::reserve).as_ref()).flatten();
    region.and_then(|region| region.copy(bytes)).map_or_else(|| Bytes::copy_from_slice(bytes), Bytes::from_owner)
}

/// The size of all large copies that anyone in the process still holds.
pub fn lendable_bytes() -> usize {
    LIVE_BYTES.load(Relaxed)
}

#[inline]
pub(crate) fn may_be_lent(bytes: &[u8]) -> bool {
    matches!(REGION.get(), Some(Some(region)) if region.addresses.contains(&bytes.as_ptr().addr()))
}

impl Region {
    fn reserve() -> Option<Self> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let map = |len| {
            // SAFETY: a new mapping overlaps nothing. It is never unmapped.
            let start =
                unsafe { libc::mmap(std::ptr::null_mut(), len, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0) };
            (start != libc::MAP_FAILED).then(|| start.expose_provenance()..start.addr() + len)
        };
        // Where commitments or addresses are rationed, a reservation would take them from everything else.
        let is_rationed = std::fs::read("/proc/sys/vm/overcommit_memory").is_ok_and(|mode| mode.starts_with(b"2"));
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: the call writes one `rlimit`.
        unsafe { libc::getrlimit(libc::RLIMIT_AS, &mut limit) };
        (!is_rationed && limit.rlim_cur == libc::RLIM_INFINITY).then_some(())?;
        let whole = REGION_SIZES.into_iter().find_map(map)?;
        let addresses = whole.start.next_multiple_of(HUGE_PAGE_BYTES)..whole.end;
        // SAFETY: neither advice changes what the memory holds, and `sysconf` takes no pointer.
        let page_bytes = unsafe {
            [libc::MADV_HUGEPAGE, libc::MADV_DONTDUMP].into_iter().for_each(|advice| _ = advise(&addresses, advice));
            libc::sysconf(libc::_SC_PAGESIZE)
        };
        let mut free = Gaps::default();
        free.give(addresses.clone());
        Some(Self { addresses, page_bytes: usize::try_from(page_bytes).unwrap_or(GRAIN_BYTES), free: Mutex::new(free) })
    }

    fn copy(&'static self, bytes: &[u8]) -> Option<Pages> {
        let size = bytes.len().next_multiple_of(self.page_bytes);
        let start = self.free.lock().unwrap_or_else(PoisonError::into_inner).take(size)?;
        // SAFETY: the addresses are mapped, and nobody else has them. Populating only spares the copy its faults.
        unsafe {
            advise(&(start..start + size), libc::MADV_POPULATE_WRITE);
            std::ptr::copy_nonoverlapping(bytes.as_ptr(), std::ptr::with_exposed_provenance_mut(start), bytes.len());
        }
        LIVE_BYTES.fetch_add(bytes.len(), Relaxed);
        Some(Pages { region: self, start, len: bytes.len() })
    }
}

impl AsRef<[u8]> for Pages {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: these bytes were written once, and stay as they are until `self` is dropped.
        unsafe { std::slice::from_raw_parts(std::ptr::with_exposed_provenance(self.start), self.len) }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        LIVE_BYTES.fetch_sub(self.len, Relaxed);
        let own = self.start..self.start + self.len.next_multiple_of(self.region.page_bytes);
        // SAFETY: no reference to these pages is left. If they cannot be unmapped, their addresses are not reused.
        if unsafe { advise(&own, libc::MADV_DONTNEED) || advise(&own, libc::MADV_DONTNEED_LOCKED) } {
            self.region.free.lock().unwrap_or_else(PoisonError::into_inner).give(own);
        }
    }
}

/// # Safety
/// The advice must not take away memory that is in use.
unsafe fn advise(addresses: &Range<usize>, advice: libc::c_int) -> bool {
    // SAFETY: the caller's promise.
    unsafe { huge_pages::madvise(std::ptr::with_exposed_provenance_mut(addresses.start), addresses.len(), advice) == 0 }
}

impl Gaps {
    /// From the smallest gap that will do, which keeps what is in use close together.
    fn take(&mut self, size: usize) -> Option<usize> {
        let &(_, start) = self.by_size.range((size, 0)..).next()?;
        let end = self.remove(start)?;
        self.insert(start + size..end);
        Some(start)
    }

    fn give(&mut self, Range { mut start, mut end }: Range<usize>) {
        if let Some((&before, _)) = self.by_start.range(..start).next_back().filter(|(_, until)| **until == start) {
            self.remove(before);
            start = before;
        }
        end = self.remove(end).unwrap_or(end);
        self.insert(start..end);
    }

    fn insert(&mut self, gap: Range<usize>) {
        if !gap.is_empty() {
            self.by_start.insert(gap.start, gap.end);
            self.by_size.insert((gap.len(), gap.start));
        }
    }

    /// Gives its end.
    fn remove(&mut self, start: usize) -> Option<usize> {
        self.by_start.remove(&start).inspect(|end| _ = self.by_size.remove(&(end - start, start)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_taken_never_overlaps_and_all_comes_together_again() {
        let (mut gaps, mut taken, mut random) =
            (Gaps::default(), Vec::<Range<usize>>::new(), fastrand::Rng::with_seed(3));
        gaps.give(100..1100);
        for _ in 0..5000 {
            let size = random.usize(1..40);
            match random.bool().then(|| gaps.take(size)).flatten() {
                Some(start) => {
                    assert!(start >= 100 && start + size <= 1100);
                    assert!(taken.iter().all(|other| other.end <= start || start + size <= other.start));
                    taken.push(start..start + size);
                }
                None if taken.is_empty() => {}
                None => gaps.give(taken.swap_remove(random.usize(..taken.len()))),
            }
        }
        taken.into_iter().for_each(|range| gaps.give(range));
        assert_eq!(
            (Vec::from_iter(gaps.by_start), Vec::from_iter(gaps.by_size)),
            (vec![(100, 1100)], vec![(1000, 100)])
        );
    }
}
