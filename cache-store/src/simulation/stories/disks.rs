use super::*;
use crate::simulation::executor::pause;
use crate::simulation::machine::disk_of;
use crate::{HostPattern, HostingRule, SpanId, VolumePlan, VolumeSize};

pub(super) const KEYS: usize = 400;

/// `present` of `disks` disks, holding `KEYS` keys.
pub(super) fn filled(disks: usize, present: usize) -> Machine {
    let mut machine = Machine::new(disks, 1, 512, 1);
    machine.present.truncate(present);
    machine.run(async |store| store.put_all(0..KEYS, 100).await);
    machine
}

pub(super) fn hits(machine: &Machine) -> usize {
    machine.run(async |store| store.count(0..KEYS).await)
}

pub(super) fn keys_on(store: &Running, disk: usize) -> Vec<usize> {
    (0..KEYS).filter(|&number| disk_of(&store.store, store.home(&head(number)).unwrap()) == disk).collect()
}

#[test]
fn reordering_disks_loses_nothing() {
    let mut machine = filled(3, 3);
    machine.present = vec![2, 0, 1];
    assert_eq!(hits(&machine), KEYS);
}

#[test]
fn adding_or_removing_one_of_four_disks_costs_a_quarter() {
    let mut growing = filled(4, 3);
    growing.present.push(3);
    assert!((270..330).contains(&hits(&growing)));

    let mut shrinking = filled(4, 4);
    shrinking.present.remove(1);
    assert!((270..330).contains(&hits(&shrinking)));
}

#[test]
fn a_disk_that_keeps_failing_goes_offline_and_its_keys_move() {
    let machine = filled(2, 2);
    let failing = machine.disks[0].clone();
    machine.run(async move |store| {
        let (version, lost) = (store.store.placement_version(), keys_on(&store, 0).len());
        failing.platter().faults.errors = 1.0;
        assert_eq!(store.count(0..KEYS).await, KEYS - lost);
        assert_eq!(
            store.store.spans().iter().map(|span| (span.online, span.errors)).collect::<Vec<_>>(),
            [(false, 5), (true, 0)]
        );
        assert_ne!(store.store.placement_version(), version);
        store.put_all(0..KEYS, 200).await;
        assert_eq!(store.count(0..KEYS).await, KEYS);
    });
}

#[test]
fn a_removal_whose_flush_fails_once_is_not_acknowledged_by_that_disk() {
    let machine = filled(1, 1);
    let disk = machine.disks[0].clone();
    machine.run(async move |store| {
        disk.platter().faults.flush_errors = 1.0;
        let recover = async {
            sleep(Duration::from_millis(10)).await;
            disk.platter().faults.flush_errors = 0.0;
        };
        let (removed, ()) = futures_lite::future::zip(store.stripes[0].remove(&head(0)), recover).await;
        assert!(removed.is_err() && !store.store.spans()[0].online);
    });
}

#[test]
fn a_pause_of_the_process_does_not_count_against_a_disk() {
    let machine = filled(1, 1);
    machine.disks[0].platter().faults.latency = Duration::from_millis(10);
    machine.run(async |store| {
        let pauses = async {
            for _ in 0..20 {
                sleep(Duration::from_micros(1)).await;
                pause(FOREVER);
            }
        };
        let work = futures_lite::future::zip(store.remove(0), store.get(1));
        assert_eq!(futures_lite::future::zip(work, pauses).await.0, (true, Some(100)));
        assert!(store.store.spans()[0].online);
    });
}

#[test]
fn a_hung_disk_fails_a_removal_and_leaves_the_store_with_no_stripe() {
    let machine = filled(1, 1);
    let disk = machine.disks[0].clone();
    machine.run(async move |store| {
        disk.platter().faults.hangs = 1.0;
        assert!(store.stripes[0].remove(&head(0)).await.is_err());
        assert_eq!(store.home(&head(0)), None);
        store.store.settle().await.unwrap();
        store.close().await;
    });
    machine.disks[0].platter().faults.hangs = 0.0;
    assert_eq!(machine.run(async |store| (store.get(0).await, store.count(0..KEYS).await)), (None, KEYS - 1));
}

#[test]
fn without_a_witness_the_loss_of_the_last_disk_cannot_be_settled() {
    let machine = Machine { witness: None, ..Machine::small() };
    machine.run(async |store| {
        store.store.take_offline(SpanId(0));
        assert!(store.store.settle().await.is_err());
    });
}

#[test]
fn a_key_that_moves_back_does_not_find_the_version_that_it_left() {
    let mut machine = filled(2, 1);
    machine.present = vec![0, 1];
    let moved = machine.run(async |store| {
        let moved = keys_on(&store, 1);
        store.put(moved[0], 200).await;
        store.remove(moved[1]).await;
        moved
    });
    machine.present = vec![0];
    assert_eq!(hits(&machine), KEYS - moved.len());
    assert_eq!(machine.run(async move |store| (store.get(moved[0]).await, store.get(moved[1]).await)), (None, None));
}

#[test]
fn a_host_that_returns_to_a_volume_does_not_find_what_it_left() {
    let mut machine = Machine::new(1, 2, 512, 1);
    let volume = |number| VolumePlan {
        number,
        size: VolumeSize::Rest,
        ram_cache: true,
        average_object_bytes: None,
        fragment_bytes: None,
        origin: String::new(),
    };
    machine.plan.volumes = vec![volume(1), volume(2)];
    let mut host_on = |volume| {
        machine.plan.hosting =
            vec![HostingRule { pattern: HostPattern::Default, volumes: vec![volume], origin: String::new() }];
        machine.clone()
    };
    host_on(1).run(async |store| store.put_all(0..1, 100).await);
    assert_eq!(hits(&host_on(1)), 1);
    host_on(2).run(async |store| store.remove(0).await);
    assert_eq!(hits(&host_on(1)), 0);
}
