//! A number of bytes that a core's clients may hold, and the reservations on it that they have.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;

use crate::process::{Budget, Pressure};

const LEAST_BYTES: usize = 16 << 20;

pub struct Allowance {
    held_bytes: Arc<AtomicUsize>,
    /// What it has beyond the least, until the RAM tier is squeezed.
    borrowed_bytes: usize,
}

/// Bytes that count against an allowance until this is dropped.
pub struct Reservation(Arc<AtomicUsize>, usize);

pub struct Charged(Bytes, #[expect(dead_code, reason = "it is held for its drop")] Reservation);

impl Allowance {
    pub fn new(borrowed_bytes: usize) -> Self {
        Self { held_bytes: Arc::default(), borrowed_bytes }
    }

    #[inline]
    pub fn most_bytes(&self) -> usize {
        LEAST_BYTES + self.borrowed_bytes
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes.load(Relaxed)
    }

    pub fn take(&self, memory: &Budget, bytes: usize) -> Option<Reservation> {
        let limit = if memory.is_at_least(Pressure::Squeezed) { LEAST_BYTES } else { self.most_bytes() };
        (self.held_bytes() + bytes <= limit).then(|| {
            self.held_bytes.fetch_add(bytes, Relaxed);
            Reservation(self.held_bytes.clone(), bytes)
        })
    }
}

impl Reservation {
    /// Makes the reservation last for as long as any part of `fragment` does.
    pub fn attach(self, fragment: Bytes) -> Bytes {
        Bytes::from_owner(self.charge(fragment))
    }

    pub(crate) fn charge(self, body: Bytes) -> Charged {
        Charged(body, self)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
