//! The tools behind `ringroad store`.

use ringroad_cache_store::{FORMAT_VERSION, Fault, Plan, tools};
use tempfile::{TempDir, tempdir};

use crate::kit::{MIB, body, key, once_released, open, patch, plan, run};

/// Keys 1 to 99.
fn filled() -> (TempDir, Plan) {
    let folder = tempdir().unwrap();
    let plan = plan(&[folder.path()], Some(16 * MIB));
    run(&plan, async |store| {
        store.put(0..100, 4000).await;
        store.stripe(&key(0)).remove(&key(0)).await.unwrap();
    });
    (folder, plan)
}

#[test]
fn list_and_find_work_beside_a_running_store() {
    let (_folder, plan) = filled();
    let store = open(&plan);
    let report = tools::list(&plan).remove(0).unwrap();
    assert_eq!(
        report.identity,
        Some(tools::SpanIdentity { uuid: store.spans()[0].uuid, format_version: FORMAT_VERSION })
    );
    assert_eq!(report.stripes.iter().map(|stripe| stripe.records).sum::<u64>(), 99);
    assert_eq!(report.stripes.iter().map(|stripe| stripe.used_bytes).sum::<u64>(), 99 * 4096);

    assert!(matches!(&tools::find(&plan, &key(7)).unwrap()[..], [found] if found.payload == body(7, 4000)));
    assert!(tools::find(&plan, &key(0)).unwrap().is_empty());
    assert_eq!(tools::verify(&plan, |_| {}).remove(0).unwrap_err().fault, Fault::InUse);
    assert_eq!(tools::format(&plan.spans[0], true).unwrap_err().fault, Fault::InUse);
}

#[test]
fn verify_counts_damaged_records_and_reports_progress() {
    let (_folder, plan) = filled();
    let found = tools::find(&plan, &key(7)).unwrap().remove(0);
    patch(&found.path, found.offset + 2000, b"\0");

    let mut steps = Vec::new();
    let verdict = once_released(|| tools::verify(&plan, |progress| steps.push(progress)).remove(0)).unwrap();
    assert_eq!(
        (verdict.records, verdict.damaged_records, verdict.flawed_copies, verdict.is_sound()),
        (99, 1, 0, false)
    );
    assert!(steps.is_sorted_by_key(|step| step.done_bytes));
    assert!(steps.last().is_some_and(|last| last.done_bytes == last.total_bytes));
    assert_eq!(run(&plan, async |store| store.count(0..100, 4000).await), 98);
}

#[test]
fn format_empties_a_span_and_gives_it_a_new_uuid() {
    let (_folder, plan) = filled();
    let before = tools::list(&plan).remove(0).unwrap().identity.unwrap();
    let after = once_released(|| tools::format(&plan.spans[0], false)).unwrap().identity.unwrap();
    assert_ne!(before, after);
    assert_eq!(
        run(&plan, async |store| (store.store.spans()[0].uuid, store.count(0..100, 4000).await)),
        (after.uuid, 0)
    );
}

#[test]
fn list_does_not_make_a_span_that_is_not_there() {
    let folder = tempdir().unwrap();
    let report = tools::list(&plan(&[folder.path()], Some(16 * MIB))).remove(0).unwrap();
    assert!(report.identity.is_none() && !report.path.exists());
}
