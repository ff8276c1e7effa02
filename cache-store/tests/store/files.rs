//! Spans in files and folders.

use std::fs;

use ringroad_cache_store::{FORMAT_VERSION, Fault, Held, Store};
use tempfile::tempdir;

use crate::kit::{MIB, key, once_released, open, patch, plan, refusal, run};

#[test]
fn the_smallest_span_takes_whole_fragments_wraps_and_survives_a_restart() {
    let folder = tempdir().unwrap();
    let plan = plan(&[folder.path()], Some(16 * MIB));
    run(&plan, async |store| {
        assert!(store.store.stripes().iter().all(|stripe| stripe.fragment_bytes == 1 << 20));
        store.put(0..40, 1 << 20).await;
    });
    assert_eq!(
        run(&plan, async |store| (store.count(0..10, 1 << 20).await, store.count(37..40, 1 << 20).await)),
        (0, 3)
    );
    assert_eq!(fs::metadata(folder.path().join("ringroad.span")).unwrap().len(), 16 * MIB);
}

#[test]
fn renaming_and_reordering_spans_loses_nothing() {
    let folder = tempdir().unwrap();
    let [a, b, c] = ["a", "b", "c"].map(|name| folder.path().join(name));
    run(&plan(&[&a, &b], Some(16 * MIB)), async |store| store.put(0..200, 1000).await);
    fs::rename(&a, &c).unwrap();
    assert_eq!(run(&plan(&[&b, &c], None), async |store| store.count(0..200, 1000).await), 200);
}

#[test]
fn a_missing_span_is_left_out_with_a_warning() {
    let folder = tempdir().unwrap();
    let (here, gone) = (folder.path().join("a"), folder.path().join("no/such/folder"));
    let store = open(&plan(&[&here, &gone], Some(16 * MIB)));
    assert!(store.spans().len() == 1 && store.warnings().iter().any(|warning| warning.contains("going on without it")));
    assert_eq!(refusal(&plan(&[&gone], Some(16 * MIB))).fault, Fault::Unreadable);
}

#[test]
fn a_locked_span_is_left_out_until_it_is_free() {
    let folder = tempdir().unwrap();
    let [free, locked] = ["free", "locked"].map(|name| folder.path().join(name));
    let (holder, plan) = (fs::File::create(&locked).unwrap(), plan(&[&free, &locked], Some(16 * MIB)));
    holder.lock().unwrap();

    let store = open(&plan);

    assert!(store.spans().len() == 1 && store.warnings()[0].contains("in use by another process; going on without"));
    assert!(!Store::is_available(&plan.spans[1], &Held::default()));
    holder.unlock().unwrap();
    assert!(Store::is_available(&plan.spans[1], &Held::default()));
}

#[test]
fn a_span_cannot_be_used_twice() {
    let folder = tempdir().unwrap();
    let [span, link, copy] = ["span", "link", "copy"].map(|name| folder.path().join(name));
    let first = open(&plan(&[&span], Some(16 * MIB)));
    assert_eq!(refusal(&plan(&[&span], None)).fault, Fault::InUse);
    drop(first);

    std::os::unix::fs::symlink(&span, &link).unwrap();
    fs::copy(&span, &copy).unwrap();
    let refusal = |other| once_released(|| Err::<(), _>(refusal(&plan(&[&span, other], None)))).unwrap_err().message;
    assert!(refusal(&link).contains("listed twice") && refusal(&copy).contains("is a copy"));
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("span");
    drop(open(&plan(&[&path], Some(16 * MIB))));
    let label = [&b"ringroad span\0\0\0"[..], &(FORMAT_VERSION + 1).to_le_bytes(), &32u32.to_le_bytes()].concat();
    patch(&path, 0, &[&crc_fast::crc64_nvme(&label).to_le_bytes()[..], &label].concat());
    let before = fs::read(&path).unwrap();
    let error = once_released(|| Err::<(), _>(refusal(&plan(&[&path], None)))).unwrap_err();
    assert_eq!(error.fault, Fault::NewerFormat);
    assert!(fs::read(&path).unwrap() == before);
}

#[test]
fn an_inspection_finds_faults_and_creates_nothing() {
    let folder = tempdir().unwrap();
    assert_eq!(Store::inspect(&plan(&[folder.path()], Some(16 * MIB))), Ok(vec![]));
    for (size, cause) in [(Some(MIB), "at least 16 MiB"), (None, "needs a size"), (Some(1 << 60), "has room for")] {
        assert!(Store::inspect(&plan(&[folder.path()], size)).unwrap_err()[0].message.contains(cause));
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn a_span_that_grows_keeps_the_keys_that_do_not_move_to_the_new_space() {
    let folder = tempdir().unwrap();
    run(&plan(&[folder.path()], Some(32 * MIB)), async |store| store.put(0..600, 100).await);
    let hits = run(&plan(&[folder.path()], Some(42 * MIB)), async |store| store.count(0..600, 100).await);
    assert!((380..520).contains(&hits), "{hits}");
}

#[test]
fn the_witness_tells_a_span_what_was_removed_while_another_ran_alone() {
    let folder = tempdir().unwrap();
    let [a, b] = ["a", "b"].map(|name| folder.path().join(name));
    let with_witness = |paths: &[_]| {
        let mut plan = plan(paths, Some(16 * MIB));
        plan.settings.witnesses = vec![vec!["/proc/unwritable".into(), folder.path().join("state/witness")]];
        plan
    };
    run(&with_witness(&[&a, &b]), async |store| store.put(0..100, 100).await);
    let on_a = run(&with_witness(&[&a]), async |store| {
        (0..50).for_each(|number| store.store.add_tombstone(key(number).digest()));
        store.store.settle().await.unwrap();
        store.count(50..100, 100).await
    });

    let on_b =
        run(&with_witness(&[&b]), async |store| [store.count(0..50, 100).await, store.count(50..100, 100).await]);

    assert!((1..50).contains(&on_a));
    assert_eq!(on_b, [0, 50 - on_a]);
}
