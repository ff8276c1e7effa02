//! Carrying out purges: on every core and on disk before they are answered.

use std::io;
use std::pin::pin;
use std::rc::Rc;

use futures_lite::future::poll_once;
use ringroad_cache_store::{RuleError, Stamp};

use super::rules::{Mode, PATTERN_LIMIT, Rule, Test};
use super::{CacheKey, Variant, disks, encoding, shelf};
use crate::shard::Shard;

/// The core that stamps rules and sends them out, so that all cores get them in one order.
const RULING_CORE: usize = 0;

#[derive(Debug, thiserror::Error)]
pub enum PurgeError {
    #[error("{PATTERN_LIMIT} purges by pattern are live; each stays until the objects older than it are gone")]
    TooManyPatterns,
    #[error(transparent)]
    Rule(#[from] RuleError),
    #[error("the purge could not be stored: {0}")]
    Disk(#[from] io::Error),
    #[error("the cache is stopping")]
    Stopping,
}

/// Returns whether there was anything to purge, stored or on its way.
pub async fn by_key(shard: &Rc<Shard>, key: &CacheKey, mode: Mode) -> Result<bool, PurgeError> {
    let (core, key) = (shard.node.keeper_of(key), key.clone());
    let purge = async move |shard: Rc<Shard>| {
        let found = shelf::load(&shard, &key).await;
        let was_arriving = shard.keeper.borrow_mut().slots.get(&key).is_some_and(|slot| {
            slot.purges += 1;
            !std::mem::take(&mut slot.flights).is_empty()
        });
        let watch = super::slots::Watch::new(&shard, &key);
        let purges = shard.keeper.borrow_mut().slots.get(&key).map(|slot| slot.purges);
        shelf::note_removed(&shard, &key);
        // A soft purge removes the fresh copy too: whatever a crash leaves, it is not that.
        let removal = disks::remove(&shard, &key).await;
        let is_untouched = shard.keeper.borrow_mut().slots.get(&key).map(|slot| slot.purges) == purges
            && watch.overtaken_by().flatten().is_none();
        if let Some(found) = found.as_ref().filter(|_| mode == Mode::Soft && is_untouched) {
            let object = &found.object;
            let remaining = shard.rules.borrow().screen(object);
            let stale = remaining.as_ref().unwrap_or(&object.variants).iter().map(Variant::expired).collect();
            shelf::put(&shard, &key, stale, None, object.pinned_until_unix_seconds);
        }
        removal.map(|()| found.is_some() || was_arriving)
    };
    Ok(shard.ask(core, purge).await.ok_or(PurgeError::Stopping)??)
}

pub async fn by_rule(shard: &Rc<Shard>, rule: Rule) -> Result<(), PurgeError> {
    shard.ask(RULING_CORE, async move |shard| issue(&shard, rule).await).await.ok_or(PurgeError::Stopping)?
}

async fn issue(shard: &Rc<Shard>, rule: Rule) -> Result<(), PurgeError> {
    let Some(store) = &shard.node.store else { return Ok(()) };
    if matches!(rule.test, Test::Pattern { .. }) && shard.rules.borrow().patterns() >= PATTERN_LIMIT {
        return Err(PurgeError::TooManyPatterns);
    }
    let stamp = store.stamp();
    let mut storing = pin!(store.add_rule(ringroad_cache_store::Rule { stamp, bytes: rule.encode() }));
    // The store takes or refuses the rule without waiting, so no later stamp can be sent out before this one.
    let at_once = match poll_once(&mut storing).await {
        Some(Err(refusal @ (RuleError::Full(_) | RuleError::TooLarge(_)))) => return Err(refusal.into()),
        at_once => at_once,
    };
    let everywhere = shard.tell_all(move |shard| shard.rules.borrow_mut().add(stamp, rule.clone()));
    let stored = match at_once {
        Some(stored) => stored,
        None => storing.await,
    };
    everywhere.await;
    Ok(stored?)
}

/// Drops, on all cores, the rules that no stored object is older than.
pub fn retire_rules(shard: &Shard) {
    if let Some(store) = shard.node.store.as_ref().filter(|_| shard.index == RULING_CORE)
        && !shard.rules.borrow().is_empty()
    {
        let floor = store.retired_through();
        drop(shard.tell_all(move |shard| shard.rules.borrow_mut().retire_through(floor)));
    }
}

/// The stamp for a head that is to be copied ahead of the write cursor, or `None` if it has been purged.
pub fn restamp(shard: &Shard, key: &[u8], payload: &[u8], stamp: Stamp) -> Option<Stamp> {
    let rules = shard.rules.borrow();
    if stamp >= rules.horizon() || rules.is_empty() && rules.can_judge(stamp) {
        return Some(stamp.max(rules.horizon()));
    }
    let object = encoding::decode(key.to_vec().into(), &payload.to_vec().into(), stamp)?;
    rules.spares(&object).then(|| rules.horizon())
}
