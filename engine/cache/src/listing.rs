//! Lists what is stored, a part at a time.

use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use ringroad_http::Stored;

use crate::encoding;
use crate::names::Names;
use crate::shard::CacheShard;

/// The stored responses in one part of the store, each with its key, and the position of the next part. The first has
/// position 0. There is nothing after the last. What a purge has removed is left out.
pub async fn list(shard: &Rc<CacheShard>, position: u64) -> Option<(Vec<(Bytes, Arc<Stored>)>, u64)> {
    let (stripe, piece) = (position >> 32, position as u32);
    let id = shard.cache.store.as_ref()?.stripes().get(stripe as usize)?.id;
    let look = async move |shard: Rc<CacheShard>| {
        let mut found = Vec::new();
        let note = |key: &[u8], payload: &Bytes, stamp| {
            let Some(object) = encoding::decode(Bytes::copy_from_slice(key), payload, stamp) else { return };
            let variants = shard.rules.borrow().screen(&object, Names::none()).unwrap_or(object.variants);
            found.extend(variants.into_iter().map(|variant| (object.key.clone(), variant.stored)));
        };
        shard.stripes.own(id)?.scan(piece as usize, note).await.then_some(found)
    };
    Some(match shard.ask(shard.cache.owner_of(id), look).await? {
        Some(found) => (found, position + 1),
        None => (Vec::new(), (stripe + 1) << 32),
    })
}
