//! What a run counts, and how it judges responses.

use std::collections::HashSet;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::server::{Then, ok, serve, target, true_body};
use super::{ANY_PORT, measure, measure_once, parse};
use crate::Origin;
use crate::origin::Service;
use crate::report::Report;
use crate::tally::Failure;

#[track_caller]
pub fn assert_all_fail(report: &Report, kind: Failure, words: &str) {
    assert_eq!((report.tally.responses, report.tally.failures(kind).count), (0, report.tally.failed()), "{report}");
    assert!(report.failure().unwrap().contains(words), "{report}");
}

#[test]
fn with_no_cache_between_every_request_reaches_the_origin() {
    let report = measure("--origin 127.0.0.1:0 -c 5 -t 2 --warm-up 50ms --sizes 0,100,70K,3M --uncacheable 50");

    assert_eq!((report.failure(), report.tally.failed()), (None, 0));
    assert_eq!(report.origin_requests, Some(report.tally.responses));
    assert_eq!(report.tally.latency_nanos.len(), report.tally.responses);
    assert_eq!((&report.to_json()["hit_ratio"], &report.to_json()["verified"]), (&0.0.into(), &true.into()));
}

#[test]
fn what_the_origin_did_not_see_was_a_hit() {
    let cache = serve(|head| ok("X-Cache: MISS\r\n", &true_body(target(head))));

    let report = measure(&format!("{cache} --origin 127.0.0.1:0 -c 2"));

    assert_eq!(report.to_json()["hit_ratio"], 1.0);
    assert_eq!(report.tally.body_bytes, report.tally.responses * 1024);
}

#[test]
fn without_the_origin_the_hit_ratio_comes_from_fields() {
    let served = AtomicU64::new(0);
    let marking = serve(move |_| ok(["Age: 3\r\n", ""][served.fetch_add(1, Ordering::Relaxed) as usize % 2], b""));
    let silent = serve(|_| ok("", b""));

    let report = measure(&format!("{marking} -c 1"));

    let responses = report.tally.responses;
    assert_eq!(report.to_json()["hit_ratio"], responses.div_ceil(2) as f64 / responses as f64);
    assert!(measure(&format!("{silent} -c 1")).to_json()["hit_ratio"].is_null());
}

#[test]
fn a_damaged_short_long_or_misplaced_body_fails_the_run() {
    type Damage = fn(&mut Vec<u8>);
    let damages: [(Damage, &str); 4] = [
        (|body| body[700] ^= 1, "differs at byte 700"),
        (|body| body.truncate(1000), "ended after 1000 of 1024 bytes"),
        (|body| body.push(0), "differs at byte 1024"),
        (|body| *body = true_body("/objects/1024/another"), "differs at byte 0"),
    ];
    for (damage, words) in damages {
        let url = serve(move |head| {
            let mut body = true_body(target(head));
            damage(&mut body);
            ok("", &body)
        });
        assert_all_fail(&measure(&format!("{url} --keys 1 -c 1")), Failure::Body, words);
    }
}

#[test]
fn one_wrong_body_in_the_warm_up_fails_the_run() {
    let first = AtomicBool::new(true);
    let url = serve(move |head| ok("", &true_body(target(head))[first.swap(false, Ordering::Relaxed).into()..]));

    let report = measure(&format!("{url} --keys 9 -c 1 --warm-up 200ms"));

    assert!(report.failure().unwrap().starts_with("wrong bodies: 1,"), "{report}");
}

#[test]
fn the_exit_code_tells_a_good_run_from_a_bad_one() {
    let run = |url: String| crate::run(parse(&format!("{url} --keys 1 -c 1 -d 1s --rate 20 --json")).unwrap()).unwrap();

    assert_eq!(run(serve(|head| ok("", &true_body(target(head))))), ExitCode::SUCCESS);
    assert_eq!(run(serve(|_| ok("", b"wrong"))), ExitCode::FAILURE);
}

#[test]
fn chunked_and_close_delimited_bodies_are_read_after_interim_responses() {
    let chunked = serve(|head| {
        let body = true_body(target(head));
        let head = b"HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n";
        ([head, &body[..1], b"\r\n3ff\r\n", &body[1..], b"\r\n0\r\n\r\n"].concat(), Then::KeepOpen)
    });
    let until_close = serve(|head| ([b"HTTP/1.1 200 OK\r\n\r\n", &true_body(target(head))[..]].concat(), Then::Close));
    let closing = serve(|head| (ok("Connection: close\r\n", &true_body(target(head))).0, Then::Close));

    for url in [chunked, until_close, closing] {
        let report = measure(&format!("{url} --keys 9 -c 1"));
        assert_eq!((report.tally.failed(), report.tally.body_bytes), (0, report.tally.responses * 1024), "{report}");
    }
}

#[test]
fn errors_are_told_apart() {
    for (reply, kind, words) in [
        ("", Failure::Closed, "before a response"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf", Failure::Closed, "in the middle"),
        ("220 mail.example ESMTP\r\n", Failure::Malformed, "HTTP"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\ntoo much", Failure::Malformed, "more bytes"),
        ("HTTP/1.1 503 Busy\r\nConnection: close\r\nContent-Length: 0\r\n\r\n", Failure::Status, "status 503"),
    ] {
        let url = serve(move |_| (reply.into(), Then::Close));
        assert_all_fail(&measure(&format!("{url} -c 1")), kind, words);
    }
}

#[test]
fn a_server_that_goes_away_gives_connect_errors() {
    let origin = Origin::start(ANY_PORT).unwrap();
    let mut plan = crate::Plan::new(&parse("--origin 127.0.0.1:0 -c 1 -d 500ms").unwrap(), Some(&origin)).unwrap();
    // Unlike a closed port, a client's cannot be taken by another listener.
    let client = std::net::TcpStream::connect(origin.address()).unwrap();
    plan.address = client.local_addr().unwrap();

    assert_all_fail(&crate::load::apply(plan, None).unwrap(), Failure::Connect, "refused");
}

#[test]
fn a_silent_server_times_out_and_is_charged_for_the_wait() {
    let url = serve(|_| (Vec::new(), Then::KeepOpen));

    let report = measure(&format!("{url} -c 2 --timeout 500ms"));

    assert_all_fail(&report, Failure::Timeout, "--timeout");
    assert_eq!(report.tally.latency_nanos.len(), report.tally.failed());
}

#[test]
fn at_a_fixed_rate_every_due_request_is_accounted_for() {
    let report = measure_once("--origin 127.0.0.1:0 -c 4 -t 3 --rate 500 -d 200ms");

    assert_eq!((report.tally.responses + report.tally.unsent, report.tally.latency_nanos.len()), (100, 100));
}

#[test]
fn requests_held_up_by_a_stall_count_towards_latency() {
    let url = serve(|_| {
        std::thread::sleep(Duration::from_millis(400));
        ok("", b"")
    });

    let report = measure_once(&format!("{url} -c 1 --rate 1000 -d 300ms"));

    assert!(report.tally.unsent >= 299, "{report}");
    assert!(report.to_json()["latency_us"]["p50"].as_f64().unwrap() >= 149_000.0, "{report}");
    assert!(report.to_string().contains("the rate was not reached"));
}

#[test]
fn requests_carry_the_key_and_the_given_fields() {
    let heads = Arc::new(Mutex::new(HashSet::new()));
    let seen = heads.clone();
    let url = serve(move |head| {
        seen.lock().unwrap().insert(head.to_owned());
        ok("", b"")
    });

    measure(&format!("{url}a/{{key}}?b={{key}} --keys 1 -c 1 -H host:site.example -H Accept:*/*"));

    assert_eq!(*heads.lock().unwrap(), ["GET /a/0?b=0 HTTP/1.1\nHost: site.example\nAccept: */*\n".to_owned()].into());
}

#[test]
fn the_canned_responder_takes_load() {
    let responder = Origin::serving(ANY_PORT, Service::canned(300), 2).unwrap();

    let report = measure(&format!("http://{} -c 4", responder.address()));

    assert_eq!((report.tally.failed(), report.tally.body_bytes), (0, responder.requests() * 300));
}

#[test]
fn the_manual_lists_every_key_of_the_json_report() {
    let manual = include_str!("../../../docs/bench.md");
    let report = measure("--origin 127.0.0.1:0 -c 1").to_json();

    let maps = [&report, &report["errors"], &report["latency_us"]];
    for key in maps.into_iter().flat_map(|map| map.as_object().unwrap().keys()) {
        assert!(manual.contains(&format!("`{key}`")), "{key}");
    }
}
