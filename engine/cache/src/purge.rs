//! Carrying out purges: on every core and on disk before they are answered.

use std::pin::pin;
use std::rc::Rc;

use crate::key::CacheKey;
use crate::object::{Object, Variant};
use crate::purge_request::{Purge, PurgeError};
use crate::retirement::{self, RULES_CORE, Shortage};
use crate::rules::{Mode, PATTERN_LIMIT, Rule};
use crate::shard::CacheShard;
use crate::{disks, objects};
use bytes::Bytes;
use futures_lite::future::poll_once;
use ringroad_cache_store::{MAX_RULE_BYTES, RuleError, Stamp, Store};
use ringroad_telemetry::Metric;

/// How often a rule is offered again after room has been made for rules.
const ATTEMPTS: usize = 1024;
/// A sweep is asked for each time that this many more patterns are live.
const PATTERNS_PER_SWEEP: usize = PATTERN_LIMIT / 4;

/// Carries out a purge, and returns whether it found anything, stored or on its way. A rule always counts as having.
pub async fn carry_out(shard: &Rc<CacheShard>, purge: Purge) -> Result<bool, PurgeError> {
    let handover = &shard.cache.handover;
    let outcome = match &purge {
        _ if handover.is_released() => Err(PurgeError::Stopping),
        Purge::Key(key, mode) => by_key(shard, key, *mode).await,
        Purge::Rules(rules) => by_rules(shard, rules.clone()).await.map(|()| true),
    };
    if outcome.is_err() && handover.is_released() {
        return handover.pass_on(purge).await;
    }
    handover.outlast_predecessor().await;
    outcome
}

async fn by_key(shard: &Rc<CacheShard>, key: &CacheKey, mode: Mode) -> Result<bool, PurgeError> {
    let (core, key) = (shard.cache.core_of(key), key.clone());
    let purge = async move |shard: Rc<CacheShard>| {
        let found = objects::load(&shard, &key).await;
        let was_arriving = withdraw(&shard, &key);
        // A soft purge removes the fresh copy too: whatever a crash leaves, it is not that.
        let mut removal = pin!(disks::remove(&shard, &key));
        let at_once = poll_once(&mut removal).await;
        found.as_ref().inspect(|found| keep_remains(&shard, &key, &found.object, mode));
        let removed = match at_once {
            Some(removed) => removed,
            None => removal.await,
        };
        removed.map(|()| found.is_some() || was_arriving)
    };
    Ok(shard.ask(core, purge).await.ok_or(PurgeError::Stopping)??)
}

/// Stores what a purge leaves of an object whose head has been removed.
pub(crate) fn keep_remains(shard: &CacheShard, key: &CacheKey, object: &Object, mode: Mode) {
    let mark = match mode {
        Mode::Hard => return disks::unpin_dropped(shard, key, object, &[]),
        Mode::Soft => Variant::expired,
        Mode::Doubt => Variant::in_doubt,
    };
    objects::put_again(shard, key, object, object.variants.iter().map(mark).collect());
}

/// Removes an object that a request has changed, as durably as a purge. For one that is not stored, no disk is written.
/// Returns whether that succeeded. If not, the object is still gone until a restart.
pub async fn invalidate(shard: &Rc<CacheShard>, key: &CacheKey) -> bool {
    let Err(error) = remove_changed(shard, key).await else { return true };
    tracing::error!(
        throttled = true,
        "{} is invalid, but may return after a restart: {error}",
        key.text().escape_ascii()
    );
    false
}

async fn remove_changed(shard: &Rc<CacheShard>, key: &CacheKey) -> Result<(), PurgeError> {
    let (core, own) = (shard.cache.core_of(key), key.clone());
    let remove = async move |shard: Rc<CacheShard>| {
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
    let (removed, handover) = (shard.ask(core, remove).await, &shard.cache.handover);
    // What a released store holds in memory says nothing of what its successor has recovered.
    if handover.is_released() {
        return handover.pass_on(Purge::Key(key.clone(), Mode::Hard)).await.map(drop);
    }
    handover.outlast_predecessor().await;
    Ok(removed.ok_or(PurgeError::Stopping)??)
}

/// Takes a key out of RAM, and from the fetches that are under way. Returns whether any could be joined.
pub(crate) fn withdraw(shard: &CacheShard, key: &CacheKey) -> bool {
    objects::note_removed(shard, key);
    shard.locks.borrow_mut().purge(key)
}

async fn by_rules(shard: &Rc<CacheShard>, rules: Vec<Rule>) -> Result<(), PurgeError> {
    shard.ask(RULES_CORE, async move |shard| issue(&shard, rules).await).await.ok_or(PurgeError::Stopping)?
}

async fn issue(shard: &Rc<CacheShard>, rules: Vec<Rule>) -> Result<(), PurgeError> {
    let Some(everywhere) = announce(shard, rules).await? else { return Ok(()) };
    let stored = disks::settle_together(shard).await;
    everywhere.await;
    Ok(stored?)
}

/// Gives rules to the store and to every core. The result, if any, resolves when all cores have them.
pub(crate) async fn announce(
    shard: &Rc<CacheShard>,
    rules: Vec<Rule>,
) -> Result<Option<impl Future<Output = ()> + use<>>, PurgeError> {
    let Some(store) = &shard.cache.store else { return Ok(None) };
    let (encoded, mut everywhere) = (encode_all(&rules)?, None);
    for (rule, bytes) in rules.into_iter().zip(encoded) {
        // Nothing is awaited between taking a stamp and sending it out, so cores get stamps in their order.
        let stamp = store_rule(shard, store, &rule, bytes).await?;
        everywhere = Some(shard.tell_all(move |shard| shard.rules.borrow_mut().add(stamp, &rule)));
    }
    Ok(everywhere)
}

/// The rules as the store keeps them, unless one is too large for that.
pub fn encode_all(rules: &[Rule]) -> Result<Vec<Bytes>, PurgeError> {
    let encoded: Vec<Bytes> = rules.iter().map(Rule::encode).collect();
    match encoded.iter().find(|bytes| bytes.len() > MAX_RULE_BYTES) {
        Some(bytes) => Err(RuleError::TooLarge(bytes.len()).into()),
        None => Ok(encoded),
    }
}

/// Gives the store a rule, after making room for it if need be.
async fn store_rule(shard: &Rc<CacheShard>, store: &Store, rule: &Rule, bytes: Bytes) -> Result<Stamp, PurgeError> {
    for _ in 0..ATTEMPTS {
        if shard.cache.handover.is_released() {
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
