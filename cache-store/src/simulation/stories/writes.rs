use bytes::Bytes;
use futures_lite::future::{poll_once, zip};

use super::*;
use crate::{Key, MAX_KEY_BYTES, Shed};

#[test]
fn a_record_is_readable_at_once_and_a_later_write_replaces_it() {
    Machine::small().run(async |store| {
        store.put(1, 100).await;
        assert_eq!(store.get(1).await, Some(100));
        sleep(DURABLE_AFTER).await;
        store.put(1, 0).await;
        assert_eq!(store.get(1).await, Some(0));
        sleep(DURABLE_AFTER).await;
        assert_eq!(store.get(1).await, Some(0));
        assert_eq!(store.total(|counters| counters.entries), 1);
    });
}

#[test]
fn a_miss_needs_no_read_and_a_hit_needs_one() {
    let machine = Machine::small();
    let disk = machine.disks[0].clone();
    machine.run(async move |store| {
        store.put_all(0..20, 32 * KIB).await;
        disk.platter().reads.clear();
        assert_eq!(store.count(20..2000).await, 0);
        assert!(!store.stripes[0].may_hold(head(20).digest()) && store.stripes[0].may_hold(head(7).digest()));
        assert_eq!(store.get(7).await, Some(32 * KIB));
        assert!(matches!(disk.platter().reads[..], [(_, len)] if len <= 34 * KIB));
    });
}

#[test]
fn any_fragment_of_a_body_may_be_absent() {
    Machine::small().run(async |store| {
        let (stripe, fragment) = (&store.stripes[0], |index| Key::fragment(7, index));
        stripe.write(&fragment(2), &[b"third ", b"part"], WriteOptions::default()).unwrap();
        sleep(DURABLE_AFTER).await;
        assert_eq!(stripe.read(&fragment(2)).await.unwrap().payload, "third part");
        assert_eq!(stripe.read(&fragment(1)).await, None);
        assert_eq!(stripe.read(&Key::head(Bytes::copy_from_slice(fragment(2).as_bytes()))).await, None);
    });
}

#[test]
fn the_largest_record_fits_lap_after_lap_and_a_larger_one_leaves_the_old_one() {
    Machine::small().run(async |store| {
        let (stripe, key) = (&store.stripes[0], head(1));
        let body = vec![7; store.store.stripes()[0].max_record_bytes - key.as_bytes().len()];
        for _ in 0..8 {
            stripe.write(&key, &[&body], WriteOptions::default()).unwrap();
            sleep(DURABLE_AFTER).await;
            assert!(stripe.read(&key).await.unwrap().payload == body);
        }
        assert_eq!(stripe.write(&key, &[&body, b"!"], WriteOptions::default()), Err(Shed::TooLarge));
        assert!(stripe.read(&key).await.unwrap().payload == body);
        let long_key = Key::head(vec![b'k'; MAX_KEY_BYTES + 1].into());
        assert_eq!(stripe.write(&long_key, &[], WriteOptions::default()), Err(Shed::TooLarge));
    });
}

#[test]
fn a_slow_disk_sheds_writes_until_there_is_room() {
    let machine = Machine::small();
    let disk = machine.disks[0].clone();
    machine.run(async move |store| {
        disk.platter().faults.latency = Duration::from_secs(20);
        let write =
            |number| store.stripes[0].write(&head(number), &[noise(number as u64, 64 * KIB)], WriteOptions::default());
        let taken = (0..).take_while(|&number| write(number).is_ok()).count();
        assert!(taken * 64 * KIB <= 2 << 20);
        assert_eq!(write(taken), Err(Shed::Backlog));
        assert_eq!(store.count(0..taken).await, taken);

        assert!(!store.stripes[0].room(64 * KIB, Duration::from_micros(1)).await);
        assert!(store.stripes[0].room(64 * KIB, FOREVER).await);
        assert_eq!(write(taken), Ok(()));
        assert_eq!(store.total(|counters| counters.writes_shed), 2);
    });
}

#[test]
fn a_removal_hides_the_key_from_a_read_that_is_under_way() {
    Machine::small().run(async |store| {
        store.put_all(1..2, KIB).await;
        assert_eq!(zip(store.get(1), store.remove(1)).await, (None, true));
        assert!(!store.remove(1).await);
    });
}

#[test]
fn a_slow_read_of_a_record_that_is_overwritten_meanwhile_misses_without_blaming_the_disk() {
    let machine = Machine::small();
    let disk = machine.disks[0].clone();
    machine.run(async move |store| {
        store.put_all(1..2, KIB).await;
        let mut read = Box::pin(store.get(1));
        assert_eq!(poll_once(&mut read).await, None);
        store.fill(1.2).await;
        assert_eq!(read.await, None);
        assert_eq!(
            (disk.platter().reads.last().unwrap().0, store.total(|it| it.damaged_records)),
            (store.regions().log.start, 0)
        );
    });
}

#[test]
fn a_closed_stripe_misses_and_sheds() {
    Machine::small().run(async |store| {
        store.put(1, KIB).await;
        store.close().await;
        let stripe = &store.stripes[0];
        assert_eq!(stripe.write(&head(2), &[], WriteOptions::default()), Err(Shed::Offline));
        assert!(
            store.get(1).await.is_none() && stripe.remove(&head(1)).await.is_err() && !stripe.room(1, FOREVER).await
        );
        assert_eq!(stripe.counters().records_written, 1);
    });
}

#[test]
fn a_forced_sector_size_aligns_reads() {
    let alignment_of_reads = |forced| {
        let mut machine = Machine::small();
        machine.plan.settings.force_sector_bytes = forced;
        machine.run(async |store| {
            store.put_all(0..9, 100).await;
            assert_eq!(store.count(0..9).await, 9);
        });
        let platter = machine.disks[0].platter();
        1 << platter.reads.iter().map(|&(offset, len)| (offset | len as u64).trailing_zeros()).min().unwrap()
    };
    assert_eq!([None, Some(2048), Some(4096)].map(alignment_of_reads), [512, 2048, 4096]);
}

#[test]
fn the_average_object_size_decides_how_many_records_a_stripe_holds() {
    let held = |average_object_bytes| {
        let mut machine = Machine::small();
        machine.plan.settings.average_object_bytes = average_object_bytes;
        machine.run(async |store| {
            store.put_all(0..2000, 100).await;
            (store.count(0..2000).await, store.count(1950..2000).await, store.total(|counters| counters.crowded_out))
        })
    };
    assert_eq!(held(2090), (2000, 50, 0));
    let (all, newest, crowded_out) = held(8000);
    assert!((520..700).contains(&all) && newest == 50 && crowded_out == 2000 - all as u64);
}
