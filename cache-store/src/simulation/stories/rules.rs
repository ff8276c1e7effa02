use std::collections::BTreeSet;

use super::*;
use crate::simulation::executor;
use crate::{MAX_RULE_BYTES, Shed};

#[test]
fn a_rule_survives_a_power_cut_and_retires_after_the_heads_before_it() {
    let machine = Machine::small();
    let added = machine.run(async |store| {
        store.put_all(0..1, KIB).await;
        store.add_rule(20).await.unwrap()
    });
    machine.cut_power();
    machine.run(async move |store| {
        store.fill(0.8).await;
        assert_eq!((store.live_rules(), store.store.retired_through()), (vec![added.clone()], Stamp(0)));
        store.fill(0.4).await;
        assert_eq!((store.live_rules(), store.store.retired_through()), (vec![], added.stamp));
    });
}

#[test]
fn a_head_in_the_write_buffer_keeps_a_rule_alive() {
    Machine::small().run(async |store| {
        store.put(0, KIB).await;
        store.add_rule(20).await.unwrap();
        assert_eq!((store.live_rules().len(), store.get(0).await), (1, Some(KIB)));
    });
}

#[test]
fn a_head_that_missed_a_retired_rule_is_not_taken() {
    Machine::small().run(async |store| {
        let options = WriteOptions { stamp: store.store.stamp(), ..WriteOptions::default() };
        store.add_rule(20).await.unwrap();
        assert_eq!(store.live_rules(), []);
        assert_eq!(store.stripes[0].write(&head(0), &[], options), Err(Shed::Outdated));
    });
}

#[test]
fn rules_are_bounded_and_their_room_is_used_again() {
    let machine = Machine::small();
    machine.run(async |store| {
        store.put(0, KIB).await;
        assert!(matches!(store.add_rule(MAX_RULE_BYTES + 1).await, Err(RuleError::TooLarge(_))));
        for _ in 0..97 {
            store.add_rule(MAX_RULE_BYTES).await.unwrap();
        }
        assert!(matches!(store.add_rule(MAX_RULE_BYTES).await, Err(RuleError::Full(97))));
        store.fill(1.2).await;
        assert_eq!(store.live_rules(), []);
        store.add_rule(MAX_RULE_BYTES).await.unwrap();
    });
    assert_eq!(machine.run(async |store| store.store.rule_count()), 1);
}

#[test]
fn a_rule_that_is_repeated_takes_no_more_room_and_does_not_push_an_older_one_out() {
    let machine = Machine::small();
    let expected = machine.run(async |store| {
        store.put_all(0..1, KIB).await;
        let (old, mut repeated) = (store.add_rule(20).await.unwrap(), store.add_rule(MAX_RULE_BYTES).await.unwrap());
        for _ in 0..500 {
            repeated.stamp = store.store.stamp();
            store.store.add_rule(repeated.clone()).unwrap();
            store.store.settle().await.unwrap();
        }
        vec![old, repeated]
    });
    machine.cut_power();
    assert_eq!(machine.run(async |store| store.live_rules()), expected);
}

/// Each rule lists the numbers that it purges.
fn listing(stamp: Stamp, numbers: impl IntoIterator<Item = u32>, padding: usize) -> Rule {
    let numbers: Vec<u8> = numbers.into_iter().flat_map(u32::to_le_bytes).collect();
    Rule { stamp, bytes: [&vec![0; padding + 1][..], &[1], &numbers].concat().into() }
}

fn listed(rule: &Rule) -> Vec<u32> {
    let start = rule.bytes.iter().position(|&byte| byte == 1).unwrap() + 1;
    rule.bytes[start..].as_chunks().0.iter().map(|bytes| u32::from_le_bytes(*bytes)).collect()
}

#[test]
fn no_acknowledged_rule_is_lost_to_power_cuts_while_rules_are_moved_and_merged() {
    for seed in 0..6 {
        let (machine, mut random) = (Machine::new(1, 1, 512, seed), fastrand::Rng::with_seed(seed));
        machine.run(async |store| store.put_all(0..1, KIB).await);
        let acknowledged = std::rc::Rc::new(std::cell::RefCell::new(BTreeSet::new()));
        for _ in 0..8 {
            let (starting, done, mut own) = (machine.clone(), acknowledged.clone(), random.fork());
            let work = async move {
                let store = starting.start_stripes(starting.open().await).await.store;
                let live: BTreeSet<u32> = store.rules(usize::MAX).iter().flat_map(listed).collect();
                assert!(store.warnings().is_empty() && done.borrow().is_subset(&live), "seed {seed}");
                starting.disks[0].platter().faults.latency = Duration::from_millis(1);
                loop {
                    let number = own.u32(..400);
                    let rule = listing(store.stamp(), [number], number as usize * 7919 % 3000);
                    if store.add_rule(rule).is_err() {
                        let old = store.rules(own.usize(2..40));
                        let numbers: BTreeSet<u32> = old.iter().flat_map(listed).collect();
                        drop(store.replace_rules(&old, &[listing(old.last().unwrap().stamp, numbers, 0)]));
                        store.settle().await.unwrap();
                    } else if own.bool() {
                        store.settle().await.unwrap();
                        done.borrow_mut().insert(number);
                    }
                }
            };
            executor::run_for::<()>(Duration::from_micros(random.u64(..600_000)), work);
            machine.cut_power();
            machine.disks[0].platter().faults.latency = Duration::ZERO;
        }
        assert!(machine.disks[0].platter().writes.len() > 4 * 2 * 128, "the ring hardly comes round");
    }
}

#[test]
fn the_newest_bookmark_survives_laps_of_the_ring_and_a_power_cut_and_is_no_rule() {
    let machine = Machine::small();
    let added = machine.run(async |store| {
        store.put_all(0..1, KIB).await;
        assert_eq!(store.store.bookmark(), None);
        let added = store.add_rule(20).await.unwrap();
        for number in 0..=250 {
            store.store.set_bookmark(&[number; 3000]).unwrap();
            store.store.settle().await.unwrap();
        }
        added
    });
    machine.cut_power();
    machine.run(async move |store| {
        assert_eq!(store.live_rules(), [added]);
        for _ in 0..3 {
            for _ in 0..90 {
                store.add_rule(MAX_RULE_BYTES).await.unwrap();
            }
            store.fill(1.2).await;
            assert_eq!(store.live_rules(), []);
        }
    });
    assert_eq!(machine.run(async |store| store.store.bookmark()).unwrap(), [250; 3000][..]);
}
