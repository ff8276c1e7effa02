use std::rc::Rc;

use super::*;
use crate::Stamp;
use crate::simulation::executor::FIRST_UNIX_SECOND;

fn pinning() -> Machine {
    let mut machine = Machine::small();
    machine.plan.settings.permit_pinning = true;
    machine
}

#[test]
fn the_log_wraps_and_keeps_the_newest_records() {
    Machine::small().run(async |store| {
        let per_lap = store.store.stripes()[0].log_bytes as usize / (16 * KIB);
        store.put_all(0..5 * per_lap, 16 * KIB - 100).await;
        assert_eq!(store.count(0..4 * per_lap).await, 0);
        assert_eq!(store.count(5 * per_lap - per_lap * 85 / 100..5 * per_lap).await, per_lap * 85 / 100);
        assert_eq!(store.total(|counters| counters.damaged_records + counters.records_saved), 0);
    });
}

#[test]
fn a_hit_from_disk_or_from_ram_buys_one_more_lap() {
    Machine::small().run(async |store| {
        store.put_all(0..30, 10 * KIB).await;
        store.count(0..10).await;
        (10..20).for_each(|number| store.stripes[0].touch(head(number).digest()));
        store.fill(1.2).await;
        assert_eq!((store.count(0..10).await, store.count(20..30).await), (10, 0));
        assert!((10..20).all(|number| store.stripes[0].may_hold(head(number).digest())));
        store.fill(1.0).await;
        assert_eq!((store.count(0..10).await, store.count(10..20).await), (10, 0));
    });
}

#[test]
fn hits_outlive_a_close() {
    let machine = Machine::small();
    machine.run(async |store| {
        store.put_all(0..2, KIB).await;
        store.get(0).await;
        store.close().await;
    });
    machine.run(async |store| {
        store.fill(1.2).await;
        assert_eq!((store.get(0).await, store.get(1).await), (Some(KIB), None));
    });
}

#[test]
fn when_everything_is_popular_copies_add_at_most_half_to_the_writes() {
    Machine::small().run(async |store| {
        for newest in 0..2000 {
            store.put(newest, 16 * KIB - 100).await;
            sleep(Duration::from_millis(10)).await;
            for _ in 0..2 {
                store.stripes[0].touch(head(newest).digest());
            }
        }
        let (counters, log_bytes) = (store.stripes[0].counters(), store.store.stripes()[0].log_bytes);
        assert!(counters.bytes_saved > counters.bytes_written / 4);
        assert!(counters.bytes_saved <= counters.bytes_written / 2 + log_bytes / 4);
    });
}

#[test]
fn with_a_hit_evacuate_percent_only_a_hit_near_the_cursor_counts() {
    let mut machine = Machine::small();
    machine.plan.settings.hit_evacuate_percent = 20;
    machine.run(async |store| {
        store.put_all(0..2, KIB).await;
        store.fill(0.5).await;
        assert!(store.get(0).await.is_some());
        store.fill(0.35).await;
        assert!(store.get(1).await.is_some());
        store.fill(0.3).await;
        assert_eq!((store.get(0).await, store.get(1).await), (None, Some(KIB)));
    });
}

#[test]
fn hits_do_not_save_a_record_above_the_size_limit() {
    let mut machine = Machine::small();
    machine.plan.settings.hit_evacuate_limit_bytes = Some(20_000);
    machine.run(async |store| {
        store.put(0, 20_000).await;
        store.put(1, 20_001).await;
        store.count(0..2).await;
        store.fill(1.2).await;
        assert_eq!((store.get(0).await, store.get(1).await), (Some(20_000), None));
    });
}

#[test]
fn the_owner_may_drop_a_popular_head_or_renew_its_stamp() {
    let mut machine = Machine::small();
    machine.keep = Rc::new(|_, key, _| (key == head(0).as_bytes()).then_some(Stamp(777_777)));
    machine.run(async |store| {
        store.put_all(0..2, KIB).await;
        store.count(0..2).await;
        store.fill(1.2).await;
        assert_eq!(store.stripes[0].read(&head(0)).await.unwrap().stamp, Stamp(777_777));
        assert_eq!(store.get(1).await, None);
    });
}

#[test]
fn a_pin_holds_through_laps_and_a_crash_until_it_expires() {
    let machine = pinning();
    machine.run(async |store| {
        store.put_pinned(0, KIB, FIRST_UNIX_SECOND + 100).await;
        store.put_pinned(1, KIB, FIRST_UNIX_SECOND + 10_000).await;
        store.fill(2.2).await;
    });
    machine.cut_power();
    machine.run(async |store| {
        store.fill(1.2).await;
        assert!(store.stripes[0].may_hold(head(0).digest()));
        sleep(Duration::from_secs(100)).await;
        store.fill(1.2).await;
        assert_eq!((store.get(0).await, store.get(1).await), (None, Some(KIB)));
    });
}

#[test]
fn pins_count_only_while_they_are_permitted() {
    Machine::small().run(async |store| {
        store.put_pinned(0, KIB, u64::MAX).await;
        store.store.permit_pinning(true);
        store.put_pinned(1, KIB, u64::MAX).await;
        store.fill(1.2).await;
        assert_eq!([0, 1].map(|number| store.stripes[0].may_hold(head(number).digest())), [false, true]);
        store.store.permit_pinning(false);
        store.fill(1.2).await;
        assert_eq!(store.get(1).await, None);
    });
}

#[test]
fn pins_get_a_quarter_of_the_log_so_that_it_keeps_moving() {
    pinning().run(async |store| {
        for number in 0..200 {
            store.put_pinned(number, 16 * KIB - 100, u64::MAX).await;
        }
        store.fill(3.0).await;
        let quarter = store.store.stripes()[0].log_bytes as usize / 4 / (16 * KIB);
        assert_eq!((store.count(0..quarter).await, store.count(quarter..200).await), (quarter, 0));
        assert_eq!(store.total(|counters| counters.pins_refused), 200 - quarter as u64);
    });
}
