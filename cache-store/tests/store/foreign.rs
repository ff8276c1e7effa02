//! Spans that hold something other than ringroad's cache.

use std::fs;
use std::path::Path;

use ringroad_cache_store::{Fault, Key, OpenError, Store, WriteOptions, tools};
use tempfile::tempdir;

use crate::kit::{MIB, once_released, open, patch, plan, refusal, run};

const SIZE: u64 = 16 * MIB;
const TRAFFIC_SERVER: (u64, [u8; 4]) = (8192, 0xabcd_1237_u32.to_le_bytes());
/// What an Intel RAID controller writes to the last sector but one.
const INTEL_RAID: &[u8] = b"Intel Raid ISM Cfg Sig. 1.0.00";

/// Offset, bytes, and libblkid's name for them.
fn signatures() -> [(u64, Vec<u8>, &'static str); 5] {
    let bcache = 0xc685_73f6_4e1a_45ca_8265_f57f_48ba_6d81_u128.to_be_bytes();
    let md = [&0xa92b_4efc_u32.to_le_bytes()[..], &[1], &[0; 139], &((SIZE - 8192) / 512).to_le_bytes()].concat();
    [
        (0, b"bluestore block device\n".into(), "ceph_bluestore"),
        (4096 + 8, [&8_u64.to_le_bytes()[..], &1_u64.to_le_bytes(), &bcache].concat(), "bcache"),
        (MIB, 0xc001_d00d_u32.to_le_bytes().into(), "VMFS_volume_member"),
        (SIZE - 8192, md, "linux_raid_member"),
        (SIZE - 1024, INTEL_RAID.into(), "isw_raid_member"),
    ]
}

fn blank(path: &Path) {
    fs::File::create(path).unwrap().set_len(SIZE).unwrap();
}

/// A span of ours whose logs have wrapped.
fn used(path: &Path) {
    run(&plan(&[path], Some(SIZE)), async |store| store.put(0..300, 100_000).await);
}

#[track_caller]
fn refusal_untouched(path: &Path) -> OpenError {
    let (before, plan) = (fs::read(path).unwrap(), plan(&[path], None));
    let error = once_released(|| Err::<(), _>(refusal(&plan))).unwrap_err();
    assert_eq!((error.fault, &Store::inspect(&plan).unwrap_err()[0]), (Fault::Foreign, &error));
    assert!(fs::read(path).unwrap() == before);
    error
}

#[test]
fn a_signature_is_refused_untouched_whatever_the_span_held_before() {
    let folder = tempdir().unwrap();
    let [path, empty, ours, theirs] = ["span", "empty", "ours", "theirs"].map(|name| folder.path().join(name));
    blank(&empty);
    used(&ours);
    blank(&theirs);
    patch(&theirs, TRAFFIC_SERVER.0, &TRAFFIC_SERVER.1);

    for past in [&empty, &ours, &theirs] {
        for (offset, bytes, name) in signatures() {
            fs::copy(past, &path).unwrap();
            patch(&path, offset, &bytes);

            let message = refusal_untouched(&path).message;

            assert!(message.contains(name) && message.contains("ringroad store format --force"), "{message}");
        }
    }
}

#[test]
fn formatting_by_force_erases_every_signature() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("span");
    blank(&path);
    signatures().iter().for_each(|(offset, bytes, _)| patch(&path, *offset, bytes));
    let plan = plan(&[&path], None);

    assert_eq!(once_released(|| tools::format(&plan.spans[0], false)).unwrap_err().fault, Fault::Foreign);
    once_released(|| tools::format(&plan.spans[0], true)).unwrap();

    assert_eq!(open(&plan).spans().len(), 1);
}

#[test]
fn unknown_data_is_refused_wherever_it_lies_in_a_sparse_file_and_over_the_front_of_a_span() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("span");
    let blanks = [70_000, 3 * MIB + 77_000, 11 * MIB + 200_000, SIZE - 20].map(|offset| (blank as fn(&Path), offset));
    for (make, offset) in blanks.into_iter().chain([(used as fn(&Path), 0), (used, 70_000)]) {
        let _ = fs::remove_file(&path);
        make(&path);
        patch(&path, offset, b"somebody's notes");

        assert!(refusal_untouched(&path).message.contains("does not recognise"), "{offset}");
    }
}

#[test]
fn a_traffic_server_cache_is_refused_until_it_is_formatted() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("cache.db");
    blank(&path);
    patch(&path, TRAFFIC_SERVER.0, &TRAFFIC_SERVER.1);
    let plan = plan(&[&path], None);

    assert!(refusal_untouched(&path).message.contains(&format!("`ringroad store format {}`", path.display())));
    once_released(|| tools::format(&plan.spans[0], false)).unwrap();

    assert_eq!(open(&plan).spans().len(), 1);
}

#[test]
fn a_cached_body_that_looks_like_a_signature_does_not_lock_the_store_out() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("span");
    let plan = plan(&[&path], Some(SIZE));
    let has_signature = || fs::read(&path).unwrap()[SIZE as usize - 1024..].starts_with(INTEL_RAID);
    // Each sector but the first begins with the signature, and records of one page fill a log to its very end.
    let mut sector = INTEL_RAID.to_vec();
    sector.resize(512, 0);
    let body = [&[0; 512 - 64][..], &sector.repeat(7)].concat();
    let pages = open(&plan).stripes().last().unwrap().log_bytes / 4096;
    run(&plan, async move |store| {
        for key in (16..pages).map(|number| Key::fragment(u128::from(number) << 64, 0)) {
            assert!(store.last_stripe().room(4096, std::time::Duration::from_secs(60)).await);
            store.last_stripe().write(&key, &[&[0; 4096 - 64]], WriteOptions::default()).unwrap();
        }
    });

    run(&plan, async move |store| {
        for key in (0..16).map(|number| Key::fragment(number, 0)) {
            store.last_stripe().write(&key, &[&body], WriteOptions::default()).unwrap();
        }
    });

    assert!(has_signature());
    assert!(run(&plan, async |store| store.last_stripe().read(&Key::fragment(0, 0)).await.is_some()));
    assert!(!has_signature());
}
