//! Rolling and retention, on a fake clock.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixDatagram;
use std::time::{Duration, SystemTime};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use ringroad_config::logging::{Destination, Output};

use super::kit::Folder;
use crate::logs::space::Space;
use crate::logs::writer::{Settings, Writer};

fn writer_of(output: Output) -> Writer {
    Writer::new(Settings { output, host: "edge".into(), zone: TimeZone::UTC, pause: Duration::ZERO })
}

/// With a size of 10 bytes for rolling.
fn writer(folder: &Folder) -> Writer {
    let mut output = folder.config().logging.logs.remove(0).output;
    output.rolling.size_bytes = 10;
    writer_of(output)
}

fn folder(options: &str) -> Folder {
    Folder::new().log("format: x", options)
}

/// On a day that lies before the real one.
fn at(time: &str) -> Timestamp {
    format!("2020-03-04T{time}:00Z").parse().unwrap()
}

#[test]
fn a_log_rolls_at_the_hours_counted_from_its_offset() {
    let folder = folder("header: top, rolling_interval_sec: 21600, rolling_offset_hr: 1");
    let mut writer = writer(&folder);

    writer.write(b"one\n", at("02:00"));
    writer.write(b"two\n", at("06:59"));
    writer.write(b"three\n", at("07:00"));

    let rolled = "a.log_edge.20200304.02h00m00s-20200304.07h00m00s.old";
    assert_eq!(folder.names(), ["a.log", rolled]);
    assert_eq!([folder.read(rolled), folder.read("a.log")], ["top\none\ntwo\n", "top\nthree\n"]);
}

#[test]
fn each_way_of_rolling_has_its_own_occasions() {
    for (way, expected) in
        [("none", [0, 0, 0]), ("time", [0, 1, 1]), ("size", [1, 0, 1]), ("both", [1, 1, 1]), ("any", [0, 0, 1])]
    {
        let rolls =
            [("large enough\n", "01:30"), ("small\n", "02:00"), ("large enough\n", "02:00")].map(|(line, time)| {
                let folder = folder(&format!("rolling_enabled: {way}, rolling_interval_sec: 3600"));
                let mut writer = writer(&folder);
                writer.write(line.as_bytes(), at("01:00"));
                writer.look_after(at(time));
                folder.names().iter().filter(|name| name.ends_with(".old")).count()
            });
        assert_eq!(rolls, expected, "{way}");
    }
}

#[test]
fn an_empty_log_is_rolled_only_if_that_is_allowed() {
    for (is_allowed, files) in [(0, 1), (1, 3)] {
        let folder = folder(&format!("header: top, rolling_interval_sec: 3600, rolling_allow_empty: {is_allowed}"));
        let mut writer = writer(&folder);

        ["01:00", "02:00", "03:00"].into_iter().for_each(|time| writer.look_after(at(time)));

        assert_eq!(folder.names().len(), files);
    }
}

#[test]
fn rolls_within_a_second_overwrite_nothing_and_only_the_newest_are_kept() {
    let folder = folder("rolling_enabled: size, rolling_max_count: 2");
    let mut writer = writer(&folder);

    for (number, time) in ["01:00", "02:00", "02:00", "02:00", "03:00"].into_iter().enumerate() {
        writer.write(format!("line number {number}\n").as_bytes(), at(time));
    }

    let mut kept: Vec<_> = folder.names().iter().map(|name| folder.read(name)).collect();
    kept.sort();
    assert_eq!(kept, ["line number 2\n", "line number 3\n", "line number 4\n"]);
}

#[test]
fn of_two_processes_only_one_rolls_and_the_other_follows() {
    let folder = folder("rolling_interval_sec: 3600");
    let mut writers = [writer(&folder), writer(&folder)];

    for time in ["01:00", "02:00"] {
        writers.iter_mut().for_each(|writer| _ = writer.write(format!("{time}\n").as_bytes(), at(time)));
    }

    assert_eq!(
        folder.names().iter().map(|name| folder.read(name)).collect::<Vec<_>>(),
        ["02:00\n02:00\n", "01:00\n01:00\n"]
    );
}

#[test]
fn an_unfinished_line_is_ended_before_the_next() {
    let folder = folder("");
    fs::write(folder.path("a.log"), "cut sh").unwrap();

    writer(&folder).write(b"next\n", at("01:00"));

    assert_eq!(folder.read("a.log"), "cut sh\nnext\n");
}

#[test]
fn a_link_is_never_rolled() {
    let folder = folder("rolling_enabled: both, rolling_interval_sec: 60");
    symlink(folder.path("stream"), folder.path("a.log")).unwrap();
    let mut writer = writer(&folder);

    ["01:00", "02:00"].into_iter().for_each(|time| _ = writer.write(b"large enough\n", at(time)));

    assert_eq!((folder.names(), folder.read("stream").len()), (vec!["a.log".into(), "stream".into()], 26));
}

#[test]
fn space_is_taken_from_the_log_that_most_exceeds_its_claim() {
    let folder = Folder::new();
    let name = |log: &str, day: u64| format!("{log}_edge.2020030{day}.00h00m00s-2020030{day}.12h00m00s.old");
    let names = [("a.log", 1), ("a.log", 2), ("a.log", 3), ("b.log", 1), ("b.log", 2), ("a.log_2", 1)];
    for (log, day) in names {
        let file = File::create(folder.path(&name(log, day))).unwrap();
        file.set_len(100).unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(day)).unwrap();
    }
    let logs = vec![(folder.path("a.log"), Some(1)), (folder.path("b.log"), None)];
    let space = Space { folder: folder.path(""), limit_bytes: 500, headroom_bytes: 50, logs };

    let usage = space.enforce();

    assert_eq!((usage.bytes, usage.is_full), (400, false));
    assert_eq!(folder.names(), [name("a.log_2", 1), name("a.log", 3), name("b.log", 1), name("b.log", 2)]);
    assert!(Space { limit_bytes: 100, ..space }.enforce().is_full);
    assert_eq!(folder.names(), [name("a.log_2", 1)]);
}

#[test]
fn syslog_gets_a_datagram_for_a_message() {
    let (folder, mut received) = (Folder::new(), [0; 64]);
    let daemon = UnixDatagram::bind(folder.path("syslog")).unwrap();

    let written =
        writer_of(Output::plain(Destination::Syslog(folder.path("syslog")))).write(b"<28>hello\n", at("01:00"));

    assert_eq!((written, daemon.recv(&mut received).unwrap()), (10, 10));
    assert!(received.starts_with(b"<28>hello"));
}

#[test]
fn diagnostics_roll_by_their_own_records() {
    let rolls = |records: &[&str]| {
        let folder = Folder::new().records(records);
        fs::create_dir_all(folder.path("")).unwrap();
        let mut writer = writer_of(folder.config().logging.diagnostics.unwrap());
        writer.write(&[b'\n'; 1 << 20], at("01:00"));
        writer.look_after(at("01:02"));
        folder.names().iter().any(|name| name.ends_with(".old"))
    };
    let (by_time, by_size) = ("diags.logfile.rolling_enabled INT 1", "diags.logfile.rolling_enabled INT 2");
    let (soon, small) = ("diags.logfile.rolling_interval_sec INT 60", "diags.logfile.rolling_size_mb INT 1");

    assert_eq!([[by_time, soon], [by_size, small]].map(|it| rolls(&it)), [true; 2]);
    assert_eq!([[by_time, small], [by_size, soon], [soon, small]].map(|it| rolls(&it)), [false; 3]);
}

#[test]
fn records_decide_whose_rolled_files_are_deleted() {
    let kept = |record| {
        let folder = folder("").records(&["log.max_space_mb_for_logs INT 1", record]);
        for log in ["a.log", "diags.log"] {
            let name = format!("{log}_edge.20200301.00h00m00s-20200301.12h00m00s.old");
            File::create(folder.path(&name)).unwrap().set_len(600_000).unwrap();
        }
        Space::of(&folder.config()).unwrap().enforce();
        folder.names().iter().map(|name| name.split('.').next().unwrap()).collect::<Vec<_>>().join(" ")
    };

    assert_eq!(kept("log.rolling_min_count INT 1"), "diags");
    assert_eq!(kept("diags.logfile.rolling_min_count INT 1"), "a");
    assert_eq!(kept("log.auto_delete_rolled_files INT 0"), "a diags");
}
