//! Keeps the process within the memory that it has announced, and counts the things that have limits.
//!
//! What the allocator wastes and what clients hold cannot be foreseen. So the server's governor watches the resident
//! size and publishes what it finds in the [`Budget`]. Each core charges its clients to its own [`CoreBudget`].

#![warn(missing_docs)]

mod allowance;
mod core;
mod count;
mod loans;
mod process;
mod requests;

pub use self::allowance::Reservation;
pub use self::core::{CoreBudget, LOW_MEMORY_BLOCK_BYTES, ReadPermit, UNCOUNTED_BYTES};
pub use self::count::{Count, Counted};
pub use self::process::{Budget, Pressure};
pub use self::requests::{LARGE_HEAD_BYTES, RequestPermit};
