use bytes::Bytes;

use super::*;
use crate::{Judgement, Key, MAX_RULE_BYTES};

fn number_of(key: &[u8]) -> usize {
    str::from_utf8(key).unwrap().rsplit('/').next().unwrap().parse().unwrap()
}

async fn sweep_out_odd_keys(store: &Running) {
    let judge = |key: &[u8], _: &Bytes, _| if number_of(key) % 2 == 1 { Judgement::Remove } else { Judgement::Keep };
    for stripe in &store.stripes {
        stripe.sweep(store.store.stamp(), judge).await.unwrap();
    }
}

#[test]
fn a_sweep_lets_rules_retire_without_writing_to_the_log_and_its_work_survives_a_power_cut() {
    let machine = Machine::new(1, 2, 512, 1);
    machine.run(async |store| {
        store.put_all(0..200, KIB).await;
        store.put_all(200..210, 100 * KIB).await;
        store.add_rule(20).await.unwrap();
        let written = store.total(|counters| counters.log_bytes_written);
        assert_eq!(store.live_rules().len(), 1);

        sweep_out_odd_keys(&store).await;

        assert_eq!((store.live_rules(), store.total(|counters| counters.log_bytes_written)), (vec![], written));
        store.add_rule(20).await.unwrap();
    });
    machine.cut_power();
    machine.run(async |store| {
        assert_eq!((store.count(0..210).await, store.get(0).await, store.get(209).await), (105, Some(KIB), None));
    });
}

#[test]
fn a_sweep_may_replace_a_head_and_reads_only_the_first_block_of_a_large_fragment() {
    let machine = Machine::small();
    let disk = machine.disks[0].clone();
    machine.run(async move |store| {
        store.put(0, KIB).await;
        store.stripes[0].write(&Key::fragment(1, 0), &[noise(0, 500 * KIB)], WriteOptions::default()).unwrap();
        store.put_all(1..2, KIB).await;
        disk.platter().reads.clear();

        let shorten = |_: &[u8], payload: &Bytes, _| Judgement::Replace(payload[..10].into());
        store.stripes[0].sweep(store.store.stamp(), shorten).await.unwrap();

        assert!(disk.platter().reads.iter().map(|(_, len)| len).sum::<usize>() < 16 * KIB);
        assert_eq!([store.get(0).await, store.get(1).await], [Some(10); 2]);
        assert!(store.stripes[0].read(&Key::fragment(1, 0)).await.is_some());
    });
}

#[test]
fn a_head_that_was_crowded_out_before_a_sweep_does_not_come_back_as_checked() {
    let machine = Machine::small();
    machine.run(async |store| {
        store.put_all(0..1500, 100).await;
        // Hits decide who is crowded out, and a replay does not know them.
        store.count(0..1500).await;
        store.put_all(1500..2000, 100).await;
        assert!(store.total(|counters| counters.crowded_out) > 500);
        store.stripes[0].sweep(store.store.stamp(), |_, _, _| Judgement::Remove).await.unwrap();
    });
    machine.cut_power();
    assert_eq!(machine.run(async |store| store.count(0..2000).await), 0);
}

#[test]
fn sweeps_fall_due_a_stripe_at_a_time_when_rules_have_taken_an_eighth_of_their_room() {
    Machine::new(1, 2, 512, 1).run(async |store| {
        store.put_all(0..20, KIB).await;
        for _ in 0..17 {
            assert_eq!(store.store.sweeps_due(), []);
            store.add_rule(MAX_RULE_BYTES).await.unwrap();
        }

        for _ in 0..2 {
            let [due] = store.store.sweeps_due()[..] else { panic!("one stripe should be due") };
            store.stripes[due.index()].sweep(store.store.stamp(), |_, _, _| Judgement::Keep).await.unwrap();
        }

        assert_eq!((store.store.sweeps_due(), store.live_rules(), store.count(0..20).await), (vec![], vec![], 20));
    });
}
