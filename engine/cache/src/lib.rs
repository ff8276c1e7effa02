//! HTTP objects on top of the store.
//!
//! Each key is owned by one core: the one that has its stripe. That core's [`CacheShard`] holds the key's RAM copy and
//! its lock, and so decides who fetches it. Every core also has a *hot index* of the RAM copies that it has served, and
//! can read every core's hit-for-pass table, so that neither a RAM hit nor a known pass needs a message.

#![warn(missing_docs)]

pub mod disks;
mod encoding;
mod fill;
mod handover;
mod hit_for_pass;
mod hot;
mod key;
mod lease;
mod life_cycle;
mod listing;
mod locks;
pub mod lookup;
mod names;
mod object;
mod objects;
mod popular;
pub mod purge;
mod purge_request;
mod ram_entry;
pub mod replay;
mod retirement;
pub mod rules;
mod shard;
mod stripes;
mod troubles;

pub use self::encoding::{decode as decode_object, encode as encode_object};
pub use self::fill::{BodyInfo, Cursor, FetchStatus, Fill, NEAR_FRAGMENTS, READ_AHEAD_BYTES, Taken};
pub use self::handover::{Handover, PurgeForwarder};
pub use self::hit_for_pass::Audience;
pub use self::hot::LocalObject;
pub use self::key::CacheKey;
pub use self::lease::Lease;
pub use self::listing::list;
pub use self::locks::{Flight, Intent, LookupRequest, Turn};
pub use self::names::{NameKind, Names};
pub use self::object::{Body, Layout, Object, Variant, new_body_id};
pub use self::objects::{Edit, read_fragment, read_pieces, resize_ram};
pub use self::popular::most_popular;
pub use self::purge_request::{Purge, PurgeError};
pub use self::shard::{Cache, CacheShard};
