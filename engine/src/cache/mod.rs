//! HTTP objects on top of the store.
//!
//! Each key has a *keeper*: the core that owns its stripe, holds its RAM copy and decides who fetches it. Every core
//! also has a *hot* index of the RAM copies that it has served, so that a hit needs no message.

pub mod disks;
mod encoding;
pub mod fill;
pub mod hot;
pub mod keeper;
mod key;
pub mod lease;
pub mod markers;
mod names;
mod object;
pub mod purge;
pub mod resident;
pub mod retirement;
pub mod rules;
mod shelf;
pub mod sighting;
mod slots;
pub mod succession;
pub mod troubles;

pub use encoding::decode as decode_object;
pub use key::CacheKey;
pub use names::{NameKind, Names};
pub use object::{Body, Layout, Object, Variant, new_body_id};
pub use shelf::{Edit, read_fragment, read_pieces, resize_ram};
