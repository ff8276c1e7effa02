//! Ranges, conditions, viewers and replayed logs.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::load::assert_all_fail;
use super::server::{ok, serve, target, true_body};
use super::{measure, measure_once, parse};
use crate::replay::Replay;
use crate::tally::Failure;

#[test]
fn ranges_and_conditions_are_sent_and_their_answers_verified() {
    let ranged = measure("--origin 127.0.0.1:0 -c 2 --sizes 2M --ranges 100 --range-size 1000");
    let conditional = measure("--origin 127.0.0.1:0 -c 2 --conditional 100");

    assert_eq!((ranged.tally.failed(), ranged.tally.body_bytes), (0, ranged.tally.responses * 1000));
    assert_eq!((conditional.failure(), conditional.tally.failed(), conditional.tally.body_bytes), (None, 0, 0));
}

#[test]
fn a_range_from_another_place_is_a_wrong_body() {
    let shifted = serve(|head| {
        let (reply, then) = ok("Content-Range: bytes 0-9/1048576\r\n", &true_body(target(head))[..10]);
        ([b"HTTP/1.1 206", &reply[12..]].concat(), then)
    });

    let report = measure(&format!("{shifted} -c 1 --sizes 1M --ranges 100 --range-size 10"));

    assert_all_fail(&report, Failure::Body, "differs at byte");
}

#[test]
fn a_viewer_takes_its_time_and_that_is_no_timeout() {
    let report = measure("--origin 127.0.0.1:0 -c 1 --sizes 300K --pace 1M");

    assert_eq!(report.tally.failed(), 0, "{report}");
    assert!(report.tally.latency_nanos.min() > 290_000_000, "{report}");
}

fn log_of(text: &str) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}

#[test]
fn a_log_is_replayed_in_the_order_of_its_times_with_its_hosts() {
    let log = log_of(
        "1700000002.000 5 10.0.0.1 TCP_HIT/200 9 GET http://b.test/late?q - NONE/- text/html\n\
         1700000001.500 5 10.0.0.1 TCP_MISS/200 9 POST http://a.test/form - DIRECT/a text/html\n\
         1700000000.250 5 10.0.0.1 TCP_MISS/200 9 GET http://a.test/early - DIRECT/a text/html\n",
    );
    let seen = Arc::new(Mutex::new(Vec::new()));
    let noted = seen.clone();
    let server = serve(move |head| {
        let host = head.lines().find_map(|line| line.strip_prefix("Host: ")).unwrap();
        noted.lock().unwrap().push(format!("{host}{}", target(head)));
        ok("", b"")
    });
    let began = Instant::now();

    let report = measure_once(&format!("{server} -c 1 --replay {} --speed 10 -d 5s", log.path().display()));

    assert_eq!(*seen.lock().unwrap(), ["a.test/early", "b.test/late?q"]);
    assert_eq!((report.tally.responses, report.skipped_lines), (2, Some(1)));
    assert!(began.elapsed() >= Duration::from_millis(175));
}

#[test]
fn the_requests_of_one_second_are_spread_over_it() {
    let line = |second, path| {
        format!("::1 - - [10/Oct/2026:13:55:{second} -0700] \"GET {path} HTTP/1.1\" 404 7 \"-\" \"a\"\r\n")
    };
    let log =
        log_of(&["\u{feff}".into(), line(36, "/a"), line(36, "/b"), line(38, "/c"), "junk\r\n\r\n".into()].concat());

    let replay = Replay::read(log.path(), 2.0).unwrap();

    assert_eq!(*replay.times, [0, 250, 1000].map(Duration::from_millis));
    assert_eq!((&*replay.requests[2].target, replay.requests[2].status, replay.skipped_lines), ("/c", 404, 1));
}

#[test]
fn a_file_that_is_no_log_is_named() {
    let log = log_of("one\ntwo\n");

    let options = parse(&format!("http://127.0.0.1:1/ --replay {}", log.path().display())).unwrap();

    assert!(crate::measure(&options).err().unwrap().to_string().contains("no GET request in the squid"));
}
