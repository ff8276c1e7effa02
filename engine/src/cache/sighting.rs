//! What the cache has for a key, for the operator to see.

use std::rc::Rc;
use std::sync::Arc;

use ringroad_cache_store::StripeId;
use ringroad_http::NotStored;

use super::keeper::Tier;
use super::{CacheKey, Object, disks, shelf};
use crate::shard::Shard;

#[derive(Default)]
pub struct Sighting {
    pub object: Option<Arc<Object>>,
    pub is_in_ram: bool,
    /// Where its head is, or would be.
    pub stripe: Option<StripeId>,
    /// Why the last response was not stored, if that is remembered.
    pub not_stored: Option<NotStored>,
}

/// Looking admits nothing to the RAM tier.
pub async fn look(shard: &Rc<Shard>, key: CacheKey) -> Sighting {
    let core = shard.node.keeper_of(&key);
    let look = async move |shard: Rc<Shard>| {
        let found = shelf::load(&shard, &key).await;
        Sighting {
            is_in_ram: found.as_ref().is_some_and(|found| found.tier == Tier::Ram),
            object: found.map(|found| found.object),
            stripe: disks::stripe_of_head(&shard, &key),
            not_stored: shard.keeper.borrow().markers.last_reason(key.digest()),
        }
    };
    shard.ask(core, look).await.unwrap_or_default()
}
