//! Spans on block devices. Where the user may not attach a loop device, a test says so and passes, except in CI.

use std::fs::{self, File, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use ringroad_cache_store::{Fault, Store, tools};
use tempfile::{TempDir, tempdir};

use crate::kit::{MIB, once_released, open, patch, plan, refusal, run};

struct Loop {
    path: PathBuf,
    folder: TempDir,
}

impl Loop {
    fn attach(sector_bytes: u32) -> Option<Self> {
        let folder = tempdir().unwrap();
        let backing = folder.path().join("backing");
        File::create(&backing).unwrap().set_len(32 * MIB).unwrap();
        let path = command("losetup", &["--find", "--show", "--sector-size", &sector_bytes.to_string()], &[&backing])?;
        Some(Self { path: path.trim().into(), folder })
    }
}

impl Drop for Loop {
    fn drop(&mut self) {
        // The kernel keeps a user's claim until its I/O has ended. Some kernels crash if the device goes before that.
        let exclusive = rustix::fs::OFlags::EXCL.bits() as i32;
        for _ in 0..6000 {
            if OpenOptions::new().read(true).custom_flags(exclusive).open(&self.path).is_ok() {
                command("losetup", &["--detach"], &[&self.path]);
                return;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        eprintln!("{} is still in use, and stays attached", self.path.display());
    }
}

struct Mount(PathBuf);

impl Drop for Mount {
    fn drop(&mut self) {
        command("umount", &[], &[&self.0]);
    }
}

fn command(program: &str, options: &[&str], paths: &[&Path]) -> Option<String> {
    let reason = match Command::new(program).args(options).args(paths).output() {
        Ok(output) if output.status.success() => return String::from_utf8(output.stdout).ok(),
        Ok(output) => String::from_utf8_lossy(&output.stderr).into_owned(),
        Err(error) => error.to_string(),
    };
    assert!(std::env::var_os("CI").is_none(), "{program} failed: {reason}");
    eprintln!("skipped: {program} is not available to this user: {reason}");
    None
}

#[test]
fn devices_of_both_sector_sizes_keep_records_across_laps_and_a_restart() {
    for sector_bytes in [512, 4096] {
        let Some(device) = Loop::attach(sector_bytes) else { return };
        let plan = plan(&[&device.path], None);
        run(&plan, async move |store| {
            let span = &store.store.spans()[0];
            assert_eq!((span.sector_bytes, span.size_bytes), (sector_bytes, 32 * MIB));
            store.put(1000..1200, 300_001).await;
            store.put(0..300, 777).await;
        });
        assert_eq!(
            run(&plan, async |store| store.count(0..300, 777).await + store.count(1190..1200, 300_001).await),
            310
        );
        let verdict = once_released(|| tools::verify(&plan, |_| {}).remove(0)).unwrap();
        assert!(verdict.is_sound() && verdict.records > 310);
    }
}

#[test]
fn a_device_in_use_is_refused_by_either_of_its_names() {
    let Some(device) = Loop::attach(512) else { return };
    let _first = open(&plan(&[&device.path], None));
    assert_eq!(refusal(&plan(&[&device.path], None)).fault, Fault::InUse);
    assert_eq!(refusal(&plan(&[device.folder.path().join("backing")], None)).fault, Fault::InUse);
    assert_eq!(Store::inspect(&plan(&[&device.path], None)), Ok(vec![]));
}

#[test]
fn a_partitioned_device_is_refused_untouched() {
    let Some(device) = Loop::attach(512) else { return };
    patch(&device.path, 510, b"\x55\xaa");
    let before = fs::read(&device.path).unwrap();
    assert!(refusal(&plan(&[&device.path], None)).message.contains("holds a partition table"));
    assert!(fs::read(&device.path).unwrap() == before);
}

#[test]
fn a_file_system_is_erased_only_by_force_and_never_while_mounted() {
    let Some(device) = Loop::attach(512) else { return };
    let Some(_) = command("mkfs.ext4", &["-q"], &[&device.path]) else { return };
    let plan = plan(&[&device.path], None);
    assert!(refusal(&plan).message.contains("a file system (ext4)"));
    assert_eq!(once_released(|| tools::format(&plan.spans[0], false)).unwrap_err().fault, Fault::Foreign);

    let point = device.folder.path().join("mounted");
    fs::create_dir(&point).unwrap();
    if let Some(_mount) = command("mount", &[], &[&device.path, &point]).map(|_| Mount(point)) {
        let beside_another = crate::kit::plan(&[&device.path, &device.folder.path().join("span")], Some(16 * MIB));
        assert!(refusal(&beside_another).message.contains("is mounted"));
        assert_eq!(tools::format(&plan.spans[0], true).unwrap_err().fault, Fault::InUse);
    }

    once_released(|| tools::format(&plan.spans[0], true)).unwrap();
    assert_eq!(open(&plan).warnings(), [""; 0]);
}

#[test]
fn a_size_beyond_the_device_is_refused() {
    let Some(device) = Loop::attach(512) else { return };
    assert!(refusal(&plan(&[&device.path], Some(64 * MIB))).message.contains("less than the 64 MiB"));
}
