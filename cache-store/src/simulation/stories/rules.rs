use bytes::Bytes;

use super::*;
use crate::{MAX_RULE_BYTES, Rule, RuleError, Shed, Stamp};

fn rule(store: &Running, bytes: usize) -> Rule {
    Rule { stamp: store.store.stamp(), bytes: Bytes::from_static(noise(0, bytes)) }
}

#[test]
fn a_rule_survives_a_power_cut_and_retires_after_the_heads_before_it() {
    let machine = Machine::small();
    let added = machine.run(async |store| {
        store.put_all(0..1, KIB).await;
        let rule = rule(&store, 20);
        store.store.add_rule(rule.clone()).await.map(|()| rule).unwrap()
    });
    machine.cut_power();
    machine.run(async move |store| {
        store.fill(0.8).await;
        assert_eq!((store.store.retired_through(), store.store.rules()), (Stamp(0), vec![added.clone()]));
        store.fill(0.4).await;
        assert_eq!((store.store.retired_through(), store.store.rules()), (added.stamp, vec![]));
    });
}

#[test]
fn a_head_in_the_write_buffer_keeps_a_rule_alive() {
    Machine::small().run(async |store| {
        store.put(0, KIB).await;
        store.store.add_rule(rule(&store, 20)).await.unwrap();
        assert_eq!((store.store.retired_through(), store.get(0).await), (Stamp(0), Some(KIB)));
    });
}

#[test]
fn a_head_that_missed_a_retired_rule_is_not_taken() {
    Machine::small().run(async |store| {
        let options = WriteOptions { stamp: store.store.stamp(), ..WriteOptions::default() };
        store.store.add_rule(rule(&store, 20)).await.unwrap();
        assert!(store.store.retired_through() > options.stamp);
        assert_eq!(store.stripes[0].write(&head(0), &[], options), Err(Shed::Outdated));
    });
}

#[test]
fn rules_are_bounded_and_their_room_is_used_again() {
    let machine = Machine::small();
    machine.run(async |store| {
        store.put(0, KIB).await;
        let add = async |bytes| store.store.add_rule(rule(&store, bytes)).await;
        assert!(matches!(add(MAX_RULE_BYTES + 1).await, Err(RuleError::TooLarge(_))));
        for _ in 0..128 {
            add(MAX_RULE_BYTES).await.unwrap();
        }
        assert!(matches!(add(MAX_RULE_BYTES).await, Err(RuleError::Full(128))));
        store.fill(1.2).await;
        add(MAX_RULE_BYTES).await.unwrap();
    });
    assert_eq!(machine.run(async |store| store.store.rules().len()), 1);
}
