//! Carrying out purges: on every core and on disk before they are answered.

use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_lite::future::poll_once;
use ringroad_cache_store::{RuleError, Stamp};
use ringroad_ring as ring;
use ringroad_telemetry::Metric;

use super::rules::{Mode, PATTERN_LIMIT, Rule, Test};
use super::succession::Purge;
use super::{CacheKey, Variant, disks, encoding, shelf};
use crate::shard::Shard;

/// The core that stamps rules and sends them out, so that all cores get them in one order.
const RULING_CORE: usize = 0;
const RETIREMENT_DELAY: Duration = Duration::from_secs(60);
const INVALIDATION_PATIENCE: Duration = Duration::from_millis(100);
const HAND_OVER_PATIENCE: Duration = Duration::from_secs(10);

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
    #[error("{0}")]
    Successor(String),
}

/// Returns whether there was anything to purge, stored or on its way. A rule counts as having found something.
pub async fn carry_out(shard: &Rc<Shard>, purge: Purge) -> Result<bool, PurgeError> {
    let succession = &shard.node.succession;
    let outcome = match &purge {
        _ if succession.is_released() => Err(PurgeError::Stopping),
        Purge::Key(key, mode) => by_key(shard, key, *mode).await,
        Purge::Rule(rule) => by_rule(shard, rule.clone()).await.map(|()| true),
    };
    if outcome.is_err() && succession.is_released() {
        return succession.pass_on(purge).await;
    }
    succession.outlast_predecessor().await;
    outcome
}

async fn by_key(shard: &Rc<Shard>, key: &CacheKey, mode: Mode) -> Result<bool, PurgeError> {
    let (core, key) = (shard.node.keeper_of(key), key.clone());
    let purge = async move |shard: Rc<Shard>| {
        let found = shelf::load(&shard, &key).await;
        let was_arriving = withdraw(&shard, &key);
        // A soft purge removes the fresh copy too: whatever a crash leaves, it is not that.
        let mut removal = pin!(disks::remove(&shard, &key));
        let at_once = poll_once(&mut removal).await;
        match (found.as_ref().map(|found| &found.object), mode) {
            (None, _) => {}
            (Some(object), Mode::Hard) => disks::unpin_dropped(&shard, &key, object, &[]),
            (Some(object), Mode::Soft) => {
                let stale = object.variants.iter().map(Variant::expired).collect();
                shelf::put(&shard, &key, stale, None, object.pinned_until_unix_seconds);
            }
        }
        let removed = match at_once {
            Some(removed) => removed,
            None => removal.await,
        };
        removed.map(|()| found.is_some() || was_arriving)
    };
    Ok(shard.ask(core, purge).await.ok_or(PurgeError::Stopping)??)
}

/// Removes an object that a request has changed. That holds at once, and its client waits only briefly for the disk.
pub async fn invalidate(shard: &Rc<Shard>, key: &CacheKey) {
    let (core, key) = (shard.node.keeper_of(key), key.clone());
    let invalidate = async move |shard: Rc<Shard>| {
        withdraw(&shard, &key);
        let (is_held, succession) = (disks::may_hold_head(&shard, &key), &shard.node.succession);
        let mut is_done = !is_held && !shard.has_successor();
        if is_held {
            shard.telemetry.metrics.increment(Metric::CacheDeletes);
            let removed = ring::timeout(INVALIDATION_PATIENCE, disks::remove(&shard, &key)).await;
            is_done = matches!(removed, Some(Ok(())));
            succession.outlast_predecessor().await;
        }
        if !is_done && succession.is_released() {
            ring::timeout(HAND_OVER_PATIENCE, succession.pass_on(Purge::Key(key, Mode::Hard))).await;
        }
    };
    shard.ask(core, invalidate).await;
}

/// Takes a key out of RAM, and from the fetches that are under way. Returns whether any could be joined.
fn withdraw(shard: &Shard, key: &CacheKey) -> bool {
    shelf::note_removed(shard, key);
    let mut keeper = shard.keeper.borrow_mut();
    keeper.purges += 1;
    keeper.slots.get(key).is_some_and(|slot| {
        slot.purges += 1;
        !std::mem::take(&mut slot.flights).is_empty()
    })
}

async fn by_rule(shard: &Rc<Shard>, rule: Rule) -> Result<(), PurgeError> {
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

/// Drops, on all cores, the rules that no stored object is older than. They stay a while longer than that, because a
/// fetch that began before a rule which is gone cannot be stored.
pub async fn retire_rules(shard: Rc<Shard>) {
    let Some(store) = shard.node.store.as_ref().filter(|_| shard.index == RULING_CORE) else { return };
    shard.await_cache(Duration::MAX).await;
    loop {
        let floor = store.retired_through();
        ring::sleep(RETIREMENT_DELAY).await;
        shard.tell_all(move |shard| shard.rules.borrow_mut().retire_through(floor)).await;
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
