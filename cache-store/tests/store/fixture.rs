//! A span of each format version is kept in `tests/fixtures`, and every release must open them all.
//!
//! To add one, run these tests with `RINGROAD_NEW_FIXTURE` naming a file, and compress that file with `xz`.

use std::fs;
use std::path::Path;
use std::time::Duration;

use ringroad_cache_store::{FORMAT_VERSION, Key, Plan, Rule, WriteOptions, tools};
use tempfile::tempdir;

use crate::kit::{MIB, body, key, once_released, plan, run};

/// The log has wrapped, and the directory is partly in the checkpoint and partly in the journal alone.
fn write(plan: &Plan) {
    run(plan, async |store| {
        store.put(10_000..10_200, 100_000).await;
        store.put(0..4000, 20).await;
        store.put(0..10, 5000).await;
        assert!(store.stripe(&key(0)).room(80_000, Duration::from_secs(60)).await);
        let fragment = Key::fragment(42, 3);
        store.stripe(&key(0)).write(&fragment, &[&body(42, 70_000)], WriteOptions::default()).unwrap();
        store.stripe(&key(10)).remove(&key(10)).await.unwrap();
        store.store.add_rule(Rule { stamp: store.store.stamp(), bytes: "tag=news".into() }).unwrap();
        store.store.settle().await.unwrap();
    });
}

fn check(plan: &Plan) {
    let verdict = once_released(|| tools::verify(plan, |_| {}).remove(0)).unwrap();
    assert!(verdict.is_sound() && verdict.flawed_copies == 0 && verdict.records > 4000);
    run(plan, async |store| {
        assert_eq!(store.count(0..11, 5000).await, 10);
        assert_eq!(store.count(11..4000, 20).await, 3989);
        assert_eq!((store.count(10_000..10_020, 100_000).await, store.count(10_180..10_200, 100_000).await), (0, 20));
        assert!(store.stripe(&key(0)).read(&Key::fragment(42, 3)).await.unwrap().payload == body(42, 70_000));
        assert!(
            matches!(&store.store.rules(9)[..], [rule] if rule.bytes == "tag=news" && rule.stamp < store.store.stamp())
        );
    });
}

fn plan_for(path: &Path) -> Plan {
    let mut plan = plan(&[path], Some(16 * MIB));
    plan.settings.average_object_bytes = 1000;
    plan
}

#[test]
fn the_span_of_every_format_version_opens_with_all_its_records() {
    for version in 1..=FORMAT_VERSION {
        let fixture = format!("{}/tests/fixtures/format-{version}.span.xz", env!("CARGO_MANIFEST_DIR"));
        let (folder, mut span) = (tempdir().unwrap(), Vec::new());
        lzma_rs::xz_decompress(&mut &fs::read(fixture).unwrap()[..], &mut span).unwrap();
        fs::write(folder.path().join("span"), span).unwrap();
        check(&plan_for(&folder.path().join("span")));
    }
}

#[test]
fn this_release_writes_a_span_that_passes_as_a_fixture() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("span");
    write(&plan_for(&path));
    if let Some(copy) = std::env::var_os("RINGROAD_NEW_FIXTURE") {
        fs::copy(&path, copy).unwrap();
    }
    check(&plan_for(&path));
}
