//! Carrying out purges: on every core and on disk before they are answered.

use std::io;
use std::pin::pin;
use std::rc::Rc;

use bytes::Bytes;
use futures_lite::future::poll_once;
use ringroad_cache_store::{MAX_RULE_BYTES, RuleError, Stamp, Store};
use ringroad_telemetry::Metric;

use super::retirement::{self, RULING_CORE, Shortage};
use super::rules::{Mode, PATTERN_LIMIT, Rule};
use super::succession::Purge;
use super::{CacheKey, Variant, disks, shelf};
use crate::shard::Shard;

/// How often a rule is offered again after room has been made for rules.
const ATTEMPTS: usize = 1024;
/// A sweep is asked for each time that this many more patterns are live.
const PATTERNS_PER_SWEEP: usize = PATTERN_LIMIT / 4;

#[derive(Debug, thiserror::Error)]
pub enum PurgeError {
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
        Purge::Rules(rules) => by_rules(shard, rules.clone()).await.map(|()| true),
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
                shelf::put_again(&shard, &key, object, object.variants.iter().map(Variant::expired).collect());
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

/// Removes an object that a request has changed, as durably as a purge. For one that is not stored, no disk is written.
/// Returns whether that succeeded. If not, the object is still gone until a restart.
pub async fn invalidate(shard: &Rc<Shard>, key: &CacheKey) -> bool {
    let Err(error) = remove_changed(shard, key).await else { return true };
    tracing::error!(
        throttled = true,
        "{} is invalid, but may return after a restart: {error}",
        key.text().escape_ascii()
    );
    false
}

async fn remove_changed(shard: &Rc<Shard>, key: &CacheKey) -> Result<(), PurgeError> {
    let (core, own) = (shard.node.keeper_of(key), key.clone());
    let remove = async move |shard: Rc<Shard>| {
        withdraw(&shard, &own);
        if disks::may_hold_head(&shard, &own) {
            shard.telemetry.metrics.increment(Metric::CacheDeletes);
        }
        if disks::may_head_return(&shard, &own) {
            return disks::remove(&shard, &own).await;
        }
        disks::tell_absent_spans(&shard, &own);
        disks::settle(&shard).await
    };
    let (removed, succession) = (shard.ask(core, remove).await, &shard.node.succession);
    // What a released store holds in memory says nothing of what its successor has recovered.
    if succession.is_released() {
        return succession.pass_on(Purge::Key(key.clone(), Mode::Hard)).await.map(drop);
    }
    succession.outlast_predecessor().await;
    Ok(removed.ok_or(PurgeError::Stopping)??)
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

async fn by_rules(shard: &Rc<Shard>, rules: Vec<Rule>) -> Result<(), PurgeError> {
    shard.ask(RULING_CORE, async move |shard| issue(&shard, rules).await).await.ok_or(PurgeError::Stopping)?
}

async fn issue(shard: &Rc<Shard>, rules: Vec<Rule>) -> Result<(), PurgeError> {
    let Some(store) = &shard.node.store else { return Ok(()) };
    let encoded: Vec<Bytes> = rules.iter().map(Rule::encode).collect();
    if let Some(bytes) = encoded.iter().find(|bytes| bytes.len() > MAX_RULE_BYTES) {
        return Err(RuleError::TooLarge(bytes.len()).into());
    }
    let mut everywhere = None;
    for (rule, bytes) in rules.into_iter().zip(encoded) {
        // Nothing is awaited between taking a stamp and sending it out, so cores get stamps in their order.
        let stamp = store_rule(shard, store, &rule, bytes).await?;
        everywhere = Some(shard.tell_all(move |shard| shard.rules.borrow_mut().add(stamp, &rule)));
    }
    let stored = disks::settle_together(shard).await;
    if let Some(everywhere) = everywhere {
        everywhere.await;
    }
    Ok(stored?)
}

/// Gives the store a rule, after making room for it if need be.
async fn store_rule(shard: &Rc<Shard>, store: &Store, rule: &Rule, bytes: Bytes) -> Result<Stamp, PurgeError> {
    for _ in 0..ATTEMPTS {
        if shard.node.succession.is_released() {
            return Err(PurgeError::Stopping);
        }
        let (stamp, patterns) = (store.stamp(), retirement::live_patterns(shard, store));
        let shortage = if rule.is_pattern() && patterns >= PATTERN_LIMIT {
            Shortage::Patterns
        } else if store.add_rule(ringroad_cache_store::Rule { stamp, bytes: bytes.clone() }).is_err() {
            Shortage::Pages
        } else {
            if rule.is_pattern() && (patterns + 1).is_multiple_of(PATTERNS_PER_SWEEP) {
                store.hasten_sweeps(stamp);
            }
            return Ok(stamp);
        };
        retirement::await_room(shard, shortage).await;
    }
    Err(RuleError::Full(store.rule_count()).into())
}
