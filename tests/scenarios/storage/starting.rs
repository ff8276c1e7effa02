//! What a start does with spans that are someone else's, locked, missing or hung.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use super::*;

fn online_spans(proxy: &Proxy) -> usize {
    proxy.ctl("storage status").matches("  online").count()
}

#[test]
fn two_processes_never_share_a_span() {
    let origin = objects();
    let first = Proxy::before(&origin).start();
    let line = fs::read(first.setup().path("storage.config")).unwrap();

    let (started, said) = Proxy::before(&origin).file("storage.config", line).run(&["run"]);

    assert!(!started && said.contains("storage.config:1:") && said.contains("in use"), "{said}");
    assert!(first.setup().run(&["check"]).0);
}

#[test]
fn a_former_cache_disk_with_a_file_system_is_refused_untouched_until_it_is_formatted_by_force() {
    let Some(disk) = LoopDevice::attach(32 * MIB, 512).filter(|_| installed("mkfs.ext4")) else { return };
    let (origin, path) = (objects(), disk.path.to_str().unwrap());
    let setup = Proxy::before(&origin).file("storage.config", disk.line()).start().stop();
    let format = || tool("mkfs.ext4").args(["-q", "-E", "nodiscard", path]).output().unwrap().status.success();
    eventually("the kernel has let go of the disk", format);
    let before = fs::read(disk.backing()).unwrap();

    for command in [&["run"][..], &["check"], &["store", "format", path]] {
        let (succeeded, said) = setup.run(command);
        assert!(!succeeded && said.contains(&format!("ringroad store format --force {path}")), "{said}");
    }
    assert!(fs::read(disk.backing()).unwrap() == before);

    assert!(setup.run(&["store", "format", "--force", path]).0);
    assert_eq!(hits(&setup.start(), &["/5/1".into(), "/5/1".into()]), 1);
}

#[test]
fn the_files_and_folders_of_a_store_are_closed_to_other_users() {
    let (origin, setup) = (objects(), Setup::new());
    let (home, listen) = (setup.path("home"), setup.address.to_string());
    let mut command = ringroad();
    command.args(["run", "--origin", &origin.url(), "--listen", &listen]).env("HOME", &home);

    let _proxy = setup.start_with(command);

    let (mut unseen, mut files) = (vec![home], 0);
    while let Some(path) = unseen.pop() {
        // The control socket judges its callers by itself.
        let is_socket = path.extension().is_some_and(|it| it == "sock");
        assert!(is_socket || path.metadata().unwrap().permissions().mode() & 0o007 == 0, "{}", path.display());
        files += usize::from(path.is_file());
        unseen.extend(fs::read_dir(&path).into_iter().flatten().map(|entry| entry.unwrap().path()));
    }
    assert!(files > 0);
}

#[test]
fn spans_that_are_locked_or_missing_are_left_out_and_taken_up_when_they_answer() {
    let (origin, all) = (objects(), targets(100, 60));
    let setup = spans(Proxy::before(&origin), &["free", "locked", "late/span"]).file("locked", "");
    let (holder, folder) = (fs::File::open(setup.path("locked")).unwrap(), setup.path("late"));
    holder.lock().unwrap();

    let proxy = setup.start();

    assert!(proxy.log().contains("locked is mounted or in use by another process; going on without it"));
    assert_eq!((online_spans(&proxy), hits(&proxy, &all), hits(&proxy, &all)), (1, 0, all.len()));
    holder.unlock().unwrap();
    fs::create_dir(folder).unwrap();
    eventually("both are taken up", || online_spans(&proxy) == 3);
}

/// A file system that holds every write while it is frozen.
struct Freezer {
    folder: PathBuf,
    _disk: LoopDevice,
}

impl Freezer {
    fn mount(folder: PathBuf) -> Option<Self> {
        let disk = LoopDevice::attach(64 * MIB, 512).filter(|_| installed("mkfs.ext4") && installed("fsfreeze"))?;
        fs::create_dir(&folder).unwrap();
        assert!(tool("mkfs.ext4").arg("-q").arg(&disk.path).status().unwrap().success());
        if !tool("mount").arg(&disk.path).arg(&folder).status().unwrap().success() {
            skip("this user may not mount a file system");
            return None;
        }
        Some(Self { folder, _disk: disk })
    }

    fn run(&self, option: &str) -> bool {
        tool("fsfreeze").arg(option).arg(&self.folder).output().unwrap().status.success()
    }
}

impl Drop for Freezer {
    fn drop(&mut self) {
        self.run("--unfreeze");
        let _ = tool("umount").arg("--lazy").arg(&self.folder).status();
    }
}

#[test]
fn a_span_that_hangs_is_left_out_and_taken_up_when_it_answers() {
    let (origin, all, place) = (objects(), targets(100, 60), tempfile::tempdir().unwrap());
    let Some(freezer) = Freezer::mount(place.path().join("mount")) else { return };
    let setup = spans(Proxy::before(&origin), &["healthy", &format!("{}/span", freezer.folder.display())]);
    assert!(freezer.run("--freeze"));

    let proxy = setup.start();
    // A process cannot end while it waits for a frozen file system, so nothing is asserted before the thaw.
    let while_frozen = (proxy.log(), online_spans(&proxy), hits(&proxy, &all), hits(&proxy, &all));
    assert!(freezer.run("--unfreeze"));

    assert!(while_frozen.0.contains("span: no answer within 5 s; going on without it"), "{while_frozen:?}");
    assert_eq!((while_frozen.1, while_frozen.2, while_frozen.3), (1, 0, all.len()));
    eventually("it is taken up", || online_spans(&proxy) == 2);
}

#[test]
fn the_stock_folder_for_the_store_is_made_and_no_other() {
    let origin = Origin::always(reply(200).max_age(60));
    let with_span = |path: &str| Proxy::before(&origin).file("storage.config", format!("{path} 64M"));
    let setup = with_span("var/trafficserver");
    assert!(setup.run(&["check"]).0 && !setup.path("var").exists());

    let proxy = setup.start();

    assert!(proxy.setup().path("var/trafficserver/ringroad.span").is_file());
    assert!(!with_span("var/other").run(&["check"]).0);
}
