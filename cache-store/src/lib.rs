//! A crash-safe log of opaque records on raw disks or files, and the RAM tier in front of it. Knows no HTTP.
//!
//! [`Store::open`] takes the spans of a [`Plan`]. A [`Placement`] names the stripe for a key, and the one core that
//! started this [`Stripe`] reads and writes it. `docs/storage.md` has the guarantees, and `docs/formats.md` the format.

mod checksum;
mod configured;
mod device;
mod error;
mod held;
mod index;
mod key;
mod layout;
mod open;
mod plan;
mod ram;
mod rules;
mod settle;
mod signal;
#[cfg(test)]
mod simulation;
mod span;
mod store;
mod stripe;
pub mod tools;

pub use error::{Fault, OpenError, RuleError, Shed};
pub use held::Held;
pub use index::Index;
pub use key::{Digest, Key, Stamp};
pub use layout::{GROUP_FRAGMENTS, Placement, VOLUME_LIST};
pub use open::Checked;
pub use plan::{Claim, HostPattern, HostingRule, Plan, Settings, SpanPlan, VolumePlan, VolumeSize};
pub use ram::{Heat, RamTier, Resident};
pub use rules::{MAX_RULE_BYTES, Rule};
pub use span::file::{is_file_of, resolve as span_file};
pub use store::{SpanId, SpanInfo, Store, StripeId, StripeInfo};
#[cfg(feature = "fuzzing")]
pub use stripe::fuzzing;
pub use stripe::pieces::{PIECE_BYTES, Pieces, piece_checksums};
pub use stripe::{Counters, Judgement, MAX_KEY_BYTES, MAX_PAYLOAD_BYTES, Record, Stripe, WriteOptions};

/// The version of the on-disk format that this release writes, and the newest that it reads.
pub const FORMAT_VERSION: u32 = 1;
