//! Keeps purge rules from piling up. Sweeps check the stored objects against them, so that they can retire, and
//! rules are merged when that is not fast enough.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use crate::encoding;
use crate::names::Names;
use crate::object::Object;
use crate::rules::merge::{self, Breadth, Stamped};
use crate::rules::{PATTERN_LIMIT, Rule};
use crate::shard::{CacheShard, RECOVERY_POLL};
use bytes::Bytes;
use ringroad_cache_store::{self as store, Judgement, Stamp, Store, StripeId};
use ringroad_ring as ring;
use ringroad_telemetry::Metric;

/// The core that stamps rules and sends them out, so that all cores get them in one order.
pub const RULES_CORE: usize = 0;
/// How often a core looks for work while rules come or go, and otherwise.
const BUSY_PERIOD: Duration = Duration::from_millis(20);
const IDLE_PERIOD: Duration = Duration::from_secs(1);
/// How long a core keeps a retired rule at least, for the fetches that began before it.
const RETENTION: Duration = Duration::from_secs(600);
/// How long purges wait for sweeps to make room, before rules are merged instead.
const SWEEP_WAIT: Duration = Duration::from_secs(3);
/// After such a wait has been in vain, there is none for this long.
const NO_WAIT_PERIOD: Duration = Duration::from_secs(600);
/// The most rules that are looked at or merged at once.
const RULES_PER_STEP: usize = 1024;

/// What has run out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shortage {
    Pages,
    Patterns,
}

/// Runs on each core, until its server gives the store up.
pub async fn run(shard: Rc<CacheShard>) {
    let Some(store) = &shard.cache.store else { return };
    while !shard.cache.has_all_stripes() {
        ring::sleep(RECOVERY_POLL).await;
    }
    let (mut seen, mut outdated, mut next_outdated) = (Stamp(0), Stamp(0), (store.retired_through(), ring::now()));
    while !shard.cache.handover.is_released() {
        let (horizon, due) = (shard.rules.borrow().horizon(), store.sweeps_due());
        let mut is_busy = std::mem::replace(&mut seen, horizon) != horizon || !due.is_empty();
        due.into_iter().for_each(|stripe| start_sweep(&shard, stripe));
        if shard.index == RULES_CORE && store.rule_count() > 0 {
            is_busy |= retire(&shard, store).await || is_busy && drop_covered(&shard, store, RULES_PER_STEP / 16);
        }
        if ring::now() - next_outdated.1 > RETENTION {
            outdated = std::mem::replace(&mut next_outdated, (store.retired_through(), ring::now())).0;
        }
        shard.rules.borrow_mut().retire(store.retired_through(), outdated);
        ring::sleep(if is_busy { BUSY_PERIOD } else { IDLE_PERIOD }).await;
    }
}

/// Resolves when something has been done about a shortage. For [`RULES_CORE`].
pub async fn await_room(shard: &Rc<CacheShard>, shortage: Shortage) {
    let (question, answer) = ring::oneshot();
    shard.retirement.waiting.borrow_mut().push(question);
    if shard.retirement.waiting.borrow().len() == 1 {
        let shard = shard.clone();
        ring::spawn(async move {
            if let Some(store) = &shard.cache.store {
                make_room(&shard, store, shortage).await;
            }
            shard.retirement.waiting.take().into_iter().for_each(|question| question.answer(()));
        });
    }
    answer.await;
}

/// The rules with a pattern that the store has not retired.
pub fn live_patterns(shard: &CacheShard, store: &Store) -> usize {
    shard.rules.borrow().patterns_after(store.retired_through()).len()
}

/// The stamp for a head that is to be copied ahead of the write cursor, or `None` if it has been purged.
pub fn restamp(shard: &CacheShard, key: &[u8], payload: &[u8], stamp: Stamp) -> Option<Stamp> {
    let rules = shard.rules.borrow();
    if stamp >= rules.horizon() || rules.is_empty() && rules.can_judge(stamp) {
        return Some(stamp.max(rules.horizon()));
    }
    let object = encoding::decode(key.to_vec().into(), &payload.to_vec().into(), stamp)?;
    rules.spares(&object).then(|| rules.horizon())
}

fn start_sweep(shard: &Rc<CacheShard>, id: StripeId) {
    let Some(stripe) = shard.stripes.own(id).filter(|_| shard.retirement.sweeping.borrow_mut().insert(id)) else {
        return;
    };
    let shard = shard.clone();
    ring::spawn(async move {
        let through = shard.rules.borrow().horizon();
        if stripe.sweep(through, |key, payload, stamp| judge(&shard, key, payload, stamp)).await.is_ok() {
            shard.telemetry.metrics.increment(Metric::StripeSweeps);
        }
        shard.retirement.sweeping.borrow_mut().remove(&id);
    });
}

fn judge(shard: &CacheShard, key: &[u8], payload: &Bytes, stamp: Stamp) -> Judgement {
    let Some(object) = encoding::decode(Bytes::copy_from_slice(key), payload, stamp) else { return Judgement::Remove };
    match shard.rules.borrow().screen(&object, Names::none()) {
        None => Judgement::Keep,
        Some(variants) if variants.is_empty() => Judgement::Remove,
        Some(variants) => {
            let Object { key, names, pinned_until_unix_seconds: pinned, .. } = object;
            let changed = Object::new(key, names, fastrand::u64(..), pinned, variants, stamp);
            Judgement::Replace(encoding::encode(&changed).concat())
        }
    }
}

/// Retires what no stored object is older than, and says whether there was any.
async fn retire(shard: &CacheShard, store: &Store) -> bool {
    // A core that has yet to hear of a retired rule could store nothing.
    let known_everywhere = shard.rules.borrow().horizon();
    shard.tell_all(|_| {}).await;
    store.retire_rules(known_everywhere)
}

/// Tries the remedies in the order of what they cost.
async fn make_room(shard: &CacheShard, store: &Store, shortage: Shortage) {
    let has_room = || match shortage {
        Shortage::Pages => store.has_room_for_rule(),
        Shortage::Patterns => live_patterns(shard, store) < PATTERN_LIMIT,
    };
    // Only pages that have been written can be used again.
    drop(store.settle().await);
    if has_room() || retire(shard, store).await || drop_covered(shard, store, RULES_PER_STEP) {
        return;
    }
    if shortage == Shortage::Patterns {
        let (old, new) = merge::join_patterns(shard.rules.borrow().patterns_after(store.retired_through()));
        if !old.is_empty() && replace(shard, store, old, new) {
            return;
        }
    }
    store.hasten_sweeps(shard.rules.borrow().horizon());
    let (began, in_vain) = (ring::now(), &shard.retirement.waited_in_vain);
    if in_vain.get().is_none_or(|when| began - when > NO_WAIT_PERIOD) {
        while ring::now() - began < SWEEP_WAIT && !shard.cache.handover.is_released() {
            ring::sleep(BUSY_PERIOD).await;
            if retire(shard, store).await || has_room() {
                return;
            }
        }
        in_vain.set(Some(ring::now()));
    }
    let old: Vec<store::Rule> = match shortage {
        Shortage::Pages => store.rules(store.rule_count().div_ceil(4).min(RULES_PER_STEP)),
        Shortage::Patterns => {
            shard.rules.borrow().patterns_after(store.retired_through()).take(PATTERN_LIMIT / 4).map(encode).collect()
        }
    };
    widen(shard, store, &old);
}

/// Drops those of the oldest `count` rules that newer ones cover. Says whether that was a good part of them.
fn drop_covered(shard: &CacheShard, store: &Store, count: usize) -> bool {
    let mut oldest = store.rules(count);
    let examined = oldest.len();
    oldest.retain(|rule| shard.rules.borrow().covers(rule.stamp, &Rule::decode_roughly(&rule.bytes)));
    !oldest.is_empty() && exchange(shard, store, &oldest, Vec::new()) && oldest.len() >= examined / 8
}

fn widen(shard: &CacheShard, store: &Store, old: &[store::Rule]) {
    let (Some(newest), rough) = (old.last(), decode_roughly(old)) else { return };
    tracing::warn!(
        throttled = true,
        "purges come faster than sweeps retire them, so old ones are merged into wider ones"
    );
    shard.telemetry.metrics.increment(Metric::PurgeRuleWidenings);
    for breadth in [Breadth::Scope, Breadth::Site, Breadth::Everywhere] {
        let new = merge::widen(&rough, breadth);
        if new.len() <= old.len() / 2 && exchange(shard, store, old, new) {
            return;
        }
    }
    store.abandon_rules(newest.stamp);
}

fn replace(shard: &CacheShard, store: &Store, old: Stamped, new: Stamped) -> bool {
    exchange(shard, store, &Vec::from_iter(old.iter().map(encode)), new)
}

/// Puts `new` in the place of `old`, in the store and on every core. False if the store has no room for that.
fn exchange(shard: &CacheShard, store: &Store, old: &[store::Rule], new: Stamped) -> bool {
    if store.replace_rules(old, &Vec::from_iter(new.iter().map(encode))).is_err() {
        return false;
    }
    let change = Arc::new((old.to_vec(), new));
    drop(shard.tell_all(move |shard| {
        let ((old, new), mut rules) = (&*change, shard.rules.borrow_mut());
        rules.remove(old);
        new.iter().for_each(|(stamp, rule)| rules.add(*stamp, rule));
    }));
    true
}

fn encode((stamp, rule): &(Stamp, Rule)) -> store::Rule {
    store::Rule { stamp: *stamp, bytes: rule.encode() }
}

fn decode_roughly(rules: &[store::Rule]) -> Stamped {
    rules.iter().map(|rule| (rule.stamp, Rule::decode_roughly(&rule.bytes))).collect()
}
