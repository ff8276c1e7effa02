//! How lines get from the cores to files and pipes, and what happens when they cannot.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::time::{Duration, Instant};

use rustix::fs::{CWD, Mode, OFlags};

use super::kit::{Folder, eventually, hit, settle, value};
use crate::*;

const PATH: &str = "format: '%<cqup>'";

fn count(telemetry: &Telemetry, name: &str) -> f64 {
    value(&telemetry.read().unwrap(), &format!("log.{name}"))
}

#[test]
fn a_line_waits_on_its_core_no_longer_than_it_may() {
    let folder = Folder::new().log(PATH, "").records(&["log.logfile_perm STRING rw-------"]);
    let ((telemetry, core), start) = (folder.start(), Instant::now());
    let after = |seconds| {
        core.tick(start + Duration::from_secs(seconds));
        settle(&telemetry);
        folder.read("a.log")
    };
    after(0);

    core.finish(&hit());

    assert_eq!([after(4), after(5)], ["", "b\n"]);
    assert_eq!(fs::metadata(folder.path("a.log")).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!((count(&telemetry, "num_flush_to_disk"), core.metrics.snapshot().get(Metric::LogsOk)), (1.0, 1));
}

#[test]
fn a_reload_loses_no_line_and_closes_what_is_no_longer_used() {
    let folder = Folder::new().log(PATH, "header: top").records(&["log.logging_enabled INT 2"]);
    let (telemetry, core) = folder.start();
    let reload = |folder: &Folder| core.replace_logs(telemetry.configure(&folder.config()).unwrap());

    core.finish(&hit().at("/1"));
    let folder = folder.log("format: 'new %<cqup>'", "");
    reload(&folder);
    core.finish(&hit().at("/2"));
    let folder = folder.logging("");
    reload(&folder);
    core.finish(&hit().at("/3"));

    eventually(|| folder.read("a.log").ends_with("1\nnew 2\n") && count(&telemetry, "log_files_open") == 0.0);
    assert!(!core.is_logging());
}

#[test]
fn two_processes_append_whole_lines_to_one_file() {
    let folder = Folder::new().log(&format!("format: '%<cqup> {}'", "x".repeat(997)), "");

    std::thread::scope(|scope| {
        for name in ["/a", "/b"] {
            let folder = &folder;
            scope.spawn(move || folder.logged(&vec![hit().at(name); 1000]));
        }
    });

    let log = folder.read("a.log");
    // A process that finds the other stalled in mid-write takes that for an unfinished line, and ends it.
    assert_eq!(log.lines().filter(|line| !line.is_empty()).map(str::len).collect::<Vec<_>>(), [999; 2000]);
}

#[test]
fn a_full_disk_drops_and_counts_lines() {
    let folder = Folder::new().log(PATH, "");
    symlink("/dev/full", folder.path("a.log")).unwrap();
    let (telemetry, core) = folder.start();

    (0..3).for_each(|_| core.finish(&hit()));
    drop(core);
    settle(&telemetry);

    assert_eq!(
        ["num_lost_before_flush_to_disk", "bytes_lost_before_written_to_disk"].map(|name| count(&telemetry, name)),
        [3.0, 6.0]
    );
}

#[test]
fn a_blocked_pipe_holds_up_neither_the_core_nor_another_log() {
    let formats = format!("formats: [{{name: short, {PATH}}}, {{name: long, format: {}}}]", "x".repeat(7999));
    let logs =
        "logs: [{filename: p, format: long, mode: ascii_pipe, pipe_buffer_size: 8192}, {filename: a, format: short}]";
    let folder = Folder::new().logging(&format!("{formats}, {logs}"));
    rustix::fs::mkfifoat(CWD, folder.path("p.pipe"), Mode::RWXU).unwrap();
    let pipe = rustix::fs::open(folder.path("p.pipe"), OFlags::RDWR | OFlags::CLOEXEC, Mode::empty()).unwrap();
    let (telemetry, core) = folder.start();

    (0..3000).for_each(|_| core.finish(&hit()));
    drop(core);

    eventually(|| folder.read("a.log").len() == 2 * 3000 && rustix::pipe::fcntl_getpipe_size(&pipe) == Ok(8192));
    let lost = count(&telemetry, "num_lost_before_flush_to_disk") as usize;
    assert!((500..2500).contains(&lost), "{lost}");
    assert!(BufReader::new(File::from(pipe)).lines().take(3000 - lost).all(|line| line.unwrap().len() == 7999));
}

#[test]
fn a_pipe_drops_lines_until_it_has_a_reader() {
    let folder = Folder::new().log(PATH, "mode: ascii_pipe").records(&["log.max_secs_per_buffer INT 0"]);
    let (telemetry, core) = folder.start();
    core.finish(&hit().at("/unheard"));
    settle(&telemetry);

    let pipe = rustix::fs::open(folder.path("a.pipe"), OFlags::RDWR | OFlags::CLOEXEC, Mode::empty()).unwrap();
    core.finish(&hit().at("/heard"));

    assert_eq!(BufReader::new(File::from(pipe)).lines().next().unwrap().unwrap(), "heard");
    assert_eq!(count(&telemetry, "num_lost_before_flush_to_disk"), 1.0);
}

#[test]
fn logs_stop_while_their_folder_is_at_its_limit() {
    let folder = Folder::new().log(PATH, "").records(&["log.max_space_mb_for_logs INT 1"]);
    File::create(folder.path("other")).unwrap().set_len(2 << 20).unwrap();
    let (telemetry, core) = folder.start();
    let is_counted_as = |metric| {
        let before = core.metrics.snapshot().get(metric);
        core.finish(&hit());
        core.metrics.snapshot().get(metric) > before
    };

    eventually(|| is_counted_as(Metric::LogsFull));
    assert!(count(&telemetry, "log_files_space_used") >= f64::from(2 << 20));

    fs::remove_file(folder.path("other")).unwrap();
    telemetry.configure(&folder.config()).unwrap();
    eventually(|| is_counted_as(Metric::LogsOk));
}
