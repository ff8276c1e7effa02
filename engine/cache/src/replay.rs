//! Purges that are durable elsewhere, and that come again after a crash. They hold at once and wait for no disk. A
//! bookmark then makes many of them durable together, and says from where on they must come again.

use std::rc::Rc;

use crate::key::CacheKey;
use crate::purge::{announce, keep_remains, withdraw};
use crate::purge_request::{Purge, PurgeError};
use crate::retirement::RULES_CORE;
use crate::rules::Mode;
use crate::shard::CacheShard;
use crate::{disks, objects};

/// Resolves when the purge holds on every core. The stripes must have been recovered.
pub async fn apply(shard: &Rc<CacheShard>, purge: Purge) -> Result<(), PurgeError> {
    let applied = match purge {
        Purge::Key(key, mode) => {
            shard.ask(shard.cache.core_of(&key), async move |shard| forget(&shard, key, mode).await).await
        }
        Purge::Rules(rules) => {
            let add = async move |shard: Rc<CacheShard>| {
                if let Some(everywhere) = announce(&shard, rules).await? {
                    everywhere.await;
                }
                Ok(())
            };
            shard.ask(RULES_CORE, add).await
        }
    };
    applied.ok_or(PurgeError::Stopping)?
}

async fn forget(shard: &Rc<CacheShard>, key: CacheKey, mode: Mode) -> Result<(), PurgeError> {
    let found = objects::load(shard, &key).await;
    if shard.cache.handover.is_released() {
        return Err(PurgeError::Stopping);
    }
    withdraw(shard, &key);
    let stripe = disks::stripe_of_head(shard, &key).filter(|_| disks::may_head_return(shard, &key));
    disks::tell_absent_spans(shard, &key);
    stripe.inspect(|&stripe| disks::forget(shard, stripe, key.head()));
    found.inspect(|found| keep_remains(shard, &key, &found.object, mode));
    if stripe.is_some() {
        shard.forgotten.borrow_mut().push(key);
    }
    Ok(())
}

/// Makes all that has been [applied](apply) durable, and then `bookmark`. One call must end before the next begins.
pub async fn save(shard: &Rc<CacheShard>, bookmark: &[u8]) -> Result<(), PurgeError> {
    let Some(store) = &shard.cache.store else { return Ok(()) };
    let (cores, mut forgotten) = (&shard.cache.cores, Vec::new());
    for core in 0..cores.count() {
        forgotten.extend(shard.ask(core, async |shard| shard.forgotten.take()).await.ok_or(PurgeError::Stopping)?);
    }
    if !forgotten.is_empty() {
        let flush = async |shard: Rc<CacheShard>| shard.on_stripes(async |stripe| drop(stripe.flush().await)).await;
        for flushed in Vec::from_iter((0..cores.count()).map(|core| cores.ask(core, flush))) {
            flushed.await.ok_or(PurgeError::Stopping)?;
        }
        // A span whose flush has failed is offline now, and must not return with these keys.
        forgotten.iter().for_each(|key| disks::tell_absent_spans(shard, key));
    }
    disks::settle(shard).await?;
    if shard.cache.handover.is_released() {
        return Err(PurgeError::Stopping);
    }
    store.set_bookmark(bookmark)?;
    Ok(disks::settle_together(shard).await?)
}
