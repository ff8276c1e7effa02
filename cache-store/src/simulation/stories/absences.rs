use super::disks::{KEYS, filled, hits, keys_on};
use super::*;
use crate::{HostPattern, HostingRule, Key, SpanId, VolumePlan, VolumeSize};

/// With disk 0 away: removes one of its keys, replaces another, and adds a rule.
async fn change(store: &Running, keys: &[usize]) -> Rule {
    store.remove(keys[0]).await;
    store.put_all(keys[1]..keys[1] + 1, 200).await;
    store.add_rule(20).await.unwrap()
}

#[test]
fn a_disk_that_returns_keeps_all_but_what_changed_and_learns_the_rules_that_it_missed() {
    let machine = Machine { witness: None, ..filled(2, 2) };
    let (keys, rule) = machine.run(async |store| {
        let keys = keys_on(&store, 0);
        store.store.take_offline(SpanId(0));
        (keys.clone(), change(&store, &keys).await)
    });
    machine.cut_power();

    let changed = keys[..2].to_vec();
    machine.run(async move |store| {
        assert_eq!((store.get(changed[0]).await, store.get(changed[1]).await), (None, None));
        assert_eq!(store.count(0..KEYS).await, KEYS - 2);
        store.put_all(changed[0]..changed[0] + 1, 300).await;
    });
    let alone = Machine { present: vec![0], ..machine };
    assert_eq!(alone.run(async move |store| (store.get(keys[0]).await, store.live_rules())), (Some(300), vec![rule]));
}

#[test]
fn no_rule_retires_while_a_disk_is_away() {
    let machine = filled(2, 2);
    Machine { present: vec![1], ..machine.clone() }.run(async |store| {
        store.add_rule(20).await.unwrap();
        store.fill(1.3).await;
        assert_eq!(store.live_rules().len(), 1);
    });
    assert!(machine.run(async |store| store.count(0..KEYS).await == keys_on(&store, 0).len()));
}

#[test]
fn a_new_disk_that_stands_in_for_a_missing_one_costs_only_what_changed() {
    for present in [1, 2] {
        let mut machine = Machine { are_others_missed: false, ..filled(3, present) };
        let keys = machine.run(async |store| keys_on(&store, 0));
        machine.present[0] = 2;
        let rule = machine.run(async move |store| change(&store, &keys).await);
        machine.cut_power();

        machine.present[0] = 0;

        assert_eq!(machine.run(async |store| (store.count(0..KEYS).await, store.live_rules())), (KEYS - 2, vec![rule]));
    }
}

#[test]
fn a_disk_that_returns_to_a_store_which_has_lost_its_tombstones_starts_empty() {
    let mut machine = filled(2, 1);
    machine.present = vec![1];
    machine.run(async |store| {
        change(&store, &[0, 1]).await;
        store.add_rule(4000).await.unwrap();
    });
    let witness = machine.witness.clone().unwrap();
    for mirror in [1 << 20, 3 << 19] {
        witness.platter().overwrite(mirror..mirror + 4096, 0xff);
    }

    machine.present = vec![0];

    assert_eq!(hits(&machine), 0);
}

#[test]
fn a_disk_that_has_missed_more_changes_than_there_is_room_for_starts_empty() {
    let machine = filled(2, 2);
    let others = machine.run(async |store| {
        let others = keys_on(&store, 1).len();
        store.store.take_offline(SpanId(0));
        for number in FILLER..FILLER + 40_000 {
            store.note_change(&head(number));
        }
        store.store.settle().await.unwrap();
        others
    });
    assert_eq!(hits(&machine), others);
}

#[test]
fn a_disk_taken_offline_with_a_write_pending_does_not_return_with_the_older_version() {
    let machine = filled(1, 1);
    machine.run(async |store| {
        store.put(0, 200).await;
        store.store.take_offline(SpanId(0));
        sleep(DURABLE_AFTER).await;
    });
    assert_eq!(machine.run(async |store| (store.get(0).await, store.count(0..KEYS).await)), (None, KEYS - 1));
}

/// Two disks with two volumes, one for `example.test` and one for other hosts.
fn with_volumes(has_volume_per_disk: bool) -> Machine {
    let mut machine = Machine { has_volume_per_disk, ..Machine::new(2, 2, 512, 1) };
    let volume = |number| VolumePlan {
        number,
        size: VolumeSize::Rest,
        ram_cache: true,
        average_object_bytes: None,
        fragment_bytes: None,
        origin: String::new(),
    };
    let rule = |pattern, volume| HostingRule { pattern, volumes: vec![volume], origin: String::new() };
    machine.plan.volumes = vec![volume(1), volume(2)];
    machine.plan.hosting = vec![rule(HostPattern::Host("example.test".into()), 1), rule(HostPattern::Default, 2)];
    machine.run(async |store| store.put_all(0..KEYS, 100).await);
    machine
}

#[test]
fn disks_can_leave_and_return_again_and_again_without_loss_and_without_bringing_back_a_stand_in() {
    for has_volume_per_disk in [false, true] {
        let machine = with_volumes(has_volume_per_disk);
        let other_hosts = || (FILLER..FILLER + 100).map(head);
        let stripe_of = |store: &Running, key: &Key| {
            store.stripes[store.store.placement().head(b"other.test", key.digest()).unwrap().index()].clone()
        };
        let key = machine.run(async move |store| {
            let options = WriteOptions { stamp: store.store.stamp(), ..WriteOptions::default() };
            other_hosts().for_each(|key| stripe_of(&store, &key).write(&key, &[], options).unwrap());
            sleep(DURABLE_AFTER).await;
            keys_on(&store, 0)[0]
        });
        let without = |disk: usize| Machine { present: vec![1 - disk], ..machine.clone() };

        for disk in [0, 0, 1, 0] {
            without(disk).run(async move |store| {
                assert_eq!(store.get(key).await.filter(|&bytes| bytes != 100), None);
                store.put_all(key..key + 1, 200).await;
            });
            machine.run(async move |store| {
                store.put_all(key..key + 1, 100).await;
                assert_eq!(store.count(0..KEYS).await, KEYS);
                for key in other_hosts() {
                    assert!(stripe_of(&store, &key).read(&key).await.is_some());
                }
            });
        }
    }
}

#[test]
fn a_disk_that_returns_after_the_hosting_rules_changed_starts_empty() {
    let machine = with_volumes(true);
    let mut meanwhile = Machine { present: vec![1], ..machine.clone() };
    meanwhile.run(async |_| {});
    meanwhile.plan.hosting.remove(0);
    meanwhile.run(async |store| store.remove(2).await);

    assert_eq!(hits(&machine), 0);
}
