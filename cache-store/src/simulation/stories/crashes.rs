use super::*;
use crate::span::header::COPY_OFFSETS;

/// A stripe whose journal has wrapped, with keys 1 to 499 and without key 0, which was removed last.
fn aged() -> (Machine, Regions) {
    let mut machine = Machine::small();
    machine.plan.settings.average_object_bytes = 512;
    let regions = machine.run(async |store| {
        store.put_all(0..500, 100).await;
        for _ in 0..13 {
            store.put_all(FILLER..FILLER + 470, 100).await;
        }
        assert!(store.remove(0).await);
        store.regions()
    });
    (machine, regions)
}

fn survivors(machine: &Machine) -> usize {
    machine.run(async |store| {
        assert_eq!(store.get(0).await, None, "a removed key is back");
        store.count(1..500).await
    })
}

#[test]
fn a_power_cut_keeps_writes_of_two_seconds_ago_and_removals_of_just_now() {
    let machine = Machine::small();
    machine.run(async |store| {
        store.put_all(0..50, 5 * KIB).await;
        store.stripes[0].forget(&head(0));
        sleep(DURABLE_AFTER).await;
        store.put(50, KIB).await;
        assert!(store.remove(1).await && store.remove(50).await);
    });
    machine.cut_power();
    assert_eq!(machine.run(async |store| (store.count(0..51).await, store.count(2..50).await)), (48, 48));
}

#[test]
fn a_close_keeps_every_write() {
    let machine = Machine::small();
    machine.run(async |store| {
        store.put(1, KIB).await;
        store.close().await;
    });
    machine.cut_power();
    assert_eq!(machine.run(async |store| store.get(1).await), Some(KIB));
}

#[test]
fn a_flipped_bit_costs_one_record_and_is_counted_once() {
    let machine = Machine::small();
    let disk = machine.disks[0].clone();
    machine.run(async move |store| {
        store.put_all(0..10, 4 * KIB).await;
        let first = store.regions().log.start;
        disk.platter().flip_bit_in(first..first + 4096);
        assert_eq!((store.get(0).await, store.count(0..10).await), (None, 9));
        assert!(!store.stripes[0].may_hold(head(0).digest()));
        assert_eq!(store.total(|counters| counters.damaged_records), 1);
    });
}

#[test]
fn a_dropped_write_does_not_uncover_what_a_crashed_run_left() {
    let machine = Machine::small();
    let log = machine.run(async |store| {
        store.put_all(0..1, KIB).await;
        store.put(1, 70 * KIB).await;
        sleep(Duration::from_millis(1)).await;
        assert_eq!(store.total(|counters| counters.backlog_bytes), 0);
        store.regions().log
    });
    let disk = machine.disks[0].clone();
    machine.run(async move |store| {
        disk.platter().faults.fragile = vec![log];
        disk.platter().faults.lost_writes = 1.0;
        store.put_all(1..2, 71 * KIB).await;
        assert_eq!(store.get(1).await, None);
    });
}

#[test]
fn losing_one_copy_of_the_header_journal_and_checkpoint_costs_nothing() {
    for first in [0, 1] {
        let (machine, regions) = aged();
        for copy in [first, 1 - first] {
            let header = COPY_OFFSETS[copy] as u64..COPY_OFFSETS[copy] as u64 + 4096;
            machine.disks[0].platter().overwrite(header, 0xff);
            machine.disks[0].platter().overwrite(regions.journal[copy].clone(), 0xff);
            assert_eq!(survivors(&machine), 499);
        }
        machine.disks[0].platter().overwrite(regions.checkpoint[first].clone(), 0xff);
        assert_eq!(survivors(&machine), 499);
    }
}

#[test]
fn losing_both_copies_of_one_piece_costs_its_share_of_the_keys() {
    let (machine, regions) = aged();
    regions.checkpoint.iter().for_each(|copy| machine.disks[0].platter().flip_bit_in(copy.start..copy.start + 4096));
    assert!((200..300).contains(&survivors(&machine)));
}

#[test]
fn losing_the_last_commit_from_both_mirrors_empties_the_stripe_rather_than_undo_a_removal() {
    let (machine, regions) = aged();
    for mirror in regions.journal {
        let platter = &mut machine.disks[0].platter();
        let (last, _) = *platter.writes.iter().rfind(|(offset, _)| mirror.contains(offset)).unwrap();
        platter.flip_bit_in(last..last + 4096);
    }
    assert_eq!(survivors(&machine), 0);
    machine.run(async |store| store.put_all(1..3, KIB).await);
    assert_eq!(survivors(&machine), 2);
}

#[test]
fn stamps_keep_rising_across_a_crash() {
    let machine = Machine::small();
    let before = machine.run(async |store| store.store.stamp());
    machine.cut_power();
    assert!(machine.run(async |store| store.store.stamp()) > before);
}
