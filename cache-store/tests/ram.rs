//! The RAM tier's policy and accounting.

use std::collections::HashMap;
use std::sync::Arc;

use ringroad_cache_store::{Digest, Heat, RamTier, Resident};

const OBJECT_BYTES: usize = 1 << 20;

#[derive(Default)]
struct Object {
    heat: Heat,
    serial: usize,
}

impl Resident for Object {
    fn heat(&self) -> &Heat {
        &self.heat
    }
}

type Tier = RamTier<Arc<Object>>;

fn tier(objects: usize, seen_filter: bool) -> Tier {
    RamTier::new(objects * OBJECT_BYTES + OBJECT_BYTES / 2, seen_filter)
}

fn digest(key: usize) -> Digest {
    Digest::of_head(&key.to_le_bytes())
}

fn hits(tier: &mut Tier, keys: impl IntoIterator<Item = usize>) -> usize {
    let request = |digest: &Digest| {
        let is_hit = tier.get(*digest).inspect(|object| object.heat().warm()).is_some();
        if !is_hit && tier.admits(*digest, OBJECT_BYTES) {
            tier.insert(*digest, Arc::default(), OBJECT_BYTES, |_, _| {});
        }
        is_hit
    };
    keys.into_iter().map(digest).filter(request).count()
}

#[test]
fn a_scan_does_not_push_out_what_is_popular() {
    for seen_filter in [false, true] {
        let mut tier = tier(100, seen_filter);
        hits(&mut tier, (0..50).chain(0..50));
        assert_eq!(hits(&mut tier, 1000..5000), 0);
        assert_eq!(hits(&mut tier, 0..50), 50);
    }
}

#[test]
fn the_tier_follows_a_working_set_that_changes_completely() {
    for seen_filter in [false, true] {
        let (mut tier, mut random) = (tier(500, seen_filter), fastrand::Rng::with_seed(1));
        for first in [0, 1000, 2000] {
            hits(&mut tier, (0..6000).map(|_| first + random.usize(..400)));
            assert!(hits(&mut tier, first..first + 400) >= 396);
        }
    }
}

#[test]
fn during_a_scan_the_seen_filter_takes_an_object_the_second_time() {
    let answers = |seen_filter, scanned| {
        let mut tier = tier(10, seen_filter);
        hits(&mut tier, 0..scanned);
        [(); 2].map(|()| tier.admits(digest(9999), OBJECT_BYTES))
    };
    assert_eq!([answers(true, 200), answers(true, 20), answers(false, 200)], [[false, true], [true; 2], [true; 2]]);
}

#[test]
fn the_seen_filter_stands_down_when_newcomers_are_wanted_again() {
    let mut tier = tier(10, true);
    hits(&mut tier, 0..200);
    assert!(hits(&mut tier, (1000..1100).flat_map(|key| [key, key])) > 85);
}

#[test]
fn an_object_larger_than_the_tier_evicts_nothing_else() {
    let (mut tier, mut gone) = (tier(2, false), Vec::new());
    hits(&mut tier, 0..2);
    assert!(!tier.admits(digest(9), usize::MAX));
    tier.insert(digest(9), Arc::default(), usize::MAX, |digest, _| gone.push(digest));
    assert_eq!((gone, hits(&mut tier, 0..2)), (vec![digest(9)], 2));
}

#[test]
fn empty_objects_are_charged_for_their_bookkeeping() {
    let (mut tier, mut evictions) = (Tier::new(10_000, false), 0);
    (0..1000).for_each(|key| tier.insert(digest(key), Arc::default(), 0, |_, _| evictions += 1));
    assert!(evictions > 850 && tier.used_bytes() <= 10_000);
}

#[test]
fn every_value_leaves_exactly_once_and_every_byte_is_counted() {
    let (mut random, mut capacity) = (fastrand::Rng::with_seed(2), 200_000);
    let (mut tier, mut held) = (Tier::new(capacity, true), HashMap::new());
    tier.insert(digest(0), Arc::default(), 0, |_, _| {});
    let overhead = tier.used_bytes();
    tier.remove(digest(0));
    for serial in 0..20_000 {
        let (key, mut left) = (digest(random.usize(..200)), Vec::new());
        match random.u8(..100) {
            0 => {
                capacity = random.usize(..400_000);
                tier.resize(capacity, |digest, object| left.push((digest, object.serial)));
            }
            1..10 => left.extend(tier.remove(key).map(|object| (key, object.serial))),
            10..60 => tier.get(key).iter().for_each(|object| object.heat().warm()),
            _ => {
                let (object, bytes) = (Arc::new(Object { serial, ..Object::default() }), random.usize(..10_000));
                held.insert((key, serial), bytes + overhead);
                tier.insert(key, object, bytes, |digest, object| left.push((digest, object.serial)));
            }
        }
        assert!(left.iter().all(|value| held.remove(value).is_some()));
        assert_eq!(tier.used_bytes(), held.values().sum::<usize>());
        assert!(tier.used_bytes() <= capacity);
    }
    assert!(held.keys().all(|&(key, serial)| tier.get(key).is_some_and(|object| object.serial == serial)));
}
