//! Counting, collecting and rendering.

use std::collections::HashSet;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs, thread};

use super::kit::{Folder, hit, miss, value};
use crate::CacheResult::*;
use crate::metrics::Baseline;
use crate::*;

fn read(snapshot: &Snapshot) -> Reading {
    Reading::of(snapshot, &Baseline::default())
}

/// Traffic Server 9.2 counted these figures for this mix.
#[test]
fn a_mix_of_traffic_is_counted_as_traffic_server_counts_it() {
    let metrics = Metrics::new(0);
    for (result, status, times) in [
        (RamHit, 200, 3),
        (DiskHit, 200, 1),
        (DiskHit, 206, 1),
        (RamNotModified, 304, 1),
        (Revalidated, 200, 1),
        (Miss, 200, 5),
        (Miss, 404, 1),
        (ConditionalMiss, 304, 1),
        (Changed, 200, 1),
        (Bypass, 200, 1),
        (ConnectFailed, 502, 3),
        (Unmapped, 404, 1),
    ] {
        (0..times).for_each(|_| metrics.count(&hit().ending(result, status).summary));
    }

    let reading = read(&metrics.snapshot());

    for (name, expected) in [
        ("completed_requests", 20),
        ("cache_lookups", 18),
        ("cache_hit_fresh", 5),
        ("cache_hit_mem_fresh", 3),
        ("cache_hit_ims", 1),
        ("cache_miss_cold", 9),
        ("cache_miss_client_not_cacheable", 1),
        ("tcp_hit_count_stat", 5),
        ("tcp_miss_count_stat", 7),
        ("err_connect_fail_count_stat", 3),
        ("misc_count_stat", 1),
        ("invalid_client_requests", 1),
        ("200_responses", 12),
        ("2xx_responses", 13),
        ("5xx_responses", 3),
        ("transaction_counts.hit_fresh", 6),
        ("transaction_counts.miss_cold", 7),
        ("transaction_counts.errors.connect_failed", 3),
        ("transaction_counts.errors.other", 1),
    ] {
        assert_eq!(value(&reading, &format!("http.{name}")), f64::from(expected), "{name}");
    }
}

#[test]
fn the_snapshots_of_cores_add_up_and_keep_their_own_series() {
    let core = |index: usize| {
        thread::spawn(move || {
            let metrics = Metrics::new(index);
            (0..=index).for_each(|_| metrics.count(&hit().summary));
            metrics.count(&miss().summary);
            metrics.count_fetch("origin.test:80", &miss().summary.upstream.unwrap());
            metrics.increment(Metric::OpenTransactions);
            metrics.snapshot()
        })
    };

    let reading = read(&[core(0), core(1)].into_iter().map(|core| core.join().unwrap()).sum());

    for (name, expected) in [
        ("http.incoming_requests", 7.0),
        ("http.get_requests", 5.0),
        ("http.response_document_size_100", 5.0),
        ("http.user_agent_response_header_total_size", 5.0 * 205.0),
        ("http.tcp_miss_origin_server_bytes_stat", 2.0 * 312.0),
        ("origin_server_total_bytes", 2.0 * 312.0),
        ("http.transaction_totaltime.miss_cold", 2.084),
        ("ringroad.core.1.requests", 3.0),
        ("ringroad.origin.origin.test:80.requests", 2.0),
        ("ringroad.latency.transaction.p50_us", 40.0),
        ("ringroad.latency.transaction.le_25us", 0.0),
        ("ringroad.latency.transaction.le_50us", 3.0),
        ("ringroad.latency.transaction.le_2500000us", 5.0),
    ] {
        assert_eq!(value(&reading, name), expected, "{name}");
    }
}

#[test]
fn labels_that_clients_choose_are_bounded() {
    let metrics = Metrics::new(0);
    (0..1000).for_each(|number| metrics.add_to(Series::OriginRequests, &format!("host{number}"), 1));

    assert_eq!(value(&read(&metrics.snapshot()), "ringroad.origin.other.requests"), 1000.0 - 128.0);
}

#[test]
fn zeroing_restarts_the_chosen_counters_and_spares_gauges() {
    let (telemetry, core) = Folder::new().start();
    let publish = |snapshot: Snapshot| {
        let snapshot = Mutex::new(snapshot);
        telemetry.collect_with(move || Some(lock(&snapshot).clone()));
    };
    core.metrics.increment(Metric::OpenClientConnections);
    core.finish(&miss());
    publish(core.metrics.snapshot());

    assert!(telemetry.zero(|name| !name.contains("get_requests")) > Some(100));
    core.finish(&hit());
    publish(core.metrics.snapshot());

    let reading = telemetry.read().unwrap();
    let names = [
        "http.completed_requests",
        "http.get_requests",
        "http.current_client_connections",
        "proxy.node.cache_hit_ratio",
    ];
    assert_eq!(names.map(|name| value(&reading, name)), [1.0, 2.0, 1.0, 1.0]);
    assert_eq!(value(&reading, "ringroad.latency.transaction.max_us"), 40.0);
}

#[test]
fn cores_never_give_out_the_same_id() {
    let (_telemetry, logs) = Telemetry::start(&Folder::new().config()).unwrap();
    let cores = [0, 1, 2].map(|index| Core::new(index, 3, logs.clone()));

    assert_eq!(cores.iter().flat_map(|core| (0..10).map(|_| core.next_id())).collect::<HashSet<_>>().len(), 30);
}

/// With a member in every series.
fn full_reading(label: &'static str) -> Reading {
    let (telemetry, _) = Folder::new().start();
    telemetry.collect_with(move || {
        let mut snapshot = Metrics::new(0).snapshot();
        Series::ALL.iter().for_each(|series| snapshot.add_to(*series, label, 1_500_000_000));
        Some(snapshot)
    });
    telemetry.read().unwrap()
}

#[test]
fn every_name_is_declared_once_and_can_be_described() {
    let names: HashSet<_> = Description::all().iter().map(|row| &row.name).collect();
    assert_eq!(names.len(), Description::all().len());

    let values = full_reading("/dev/sdb").values();
    assert!(values.keys().all(|name| describe(name).is_some() == name.starts_with("proxy.process.")));
    assert_eq!(describe("proxy.process.ringroad.disk./dev/sdb.reads").unwrap().kind, Kind::Counter);
}

#[test]
fn json_carries_every_value_whatever_is_in_its_name() {
    let reading = full_reading("a\"b\\c\nd é");

    let parsed = Reading::values_in(reading.json().as_bytes()).unwrap();

    assert!(reading.json().contains("\n\"proxy.process.http.completed_requests\": \"0\",\n"));
    assert_eq!(parsed["proxy.process.ringroad.closed.a\"b\\c\nd é"], Value::Int(1_500_000_000));
    assert_eq!(parsed.len(), reading.values().len() + 1);
}

#[test]
fn promtool_accepts_the_metrics() {
    let text = full_reading("a\"b\\c\nd").prometheus();
    assert!(text.contains("\nringroad_origin_seconds_total{origin=\"a\\\"b\\\\c\\nd\"} 1.5\n"));
    assert!(text.contains("\nringroad_statistic{name=\"proxy.node.cache_hit_ratio\"} 0\n"));
    assert_eq!(text.matches("\nringroad_fetch_duration_seconds_bucket{").count(), 22);
    let series: Vec<_> = text.lines().filter_map(|line| Some(line.rsplit_once(' ')?.0)).collect();
    assert_eq!(series.iter().collect::<HashSet<_>>().len(), series.len());

    let started =
        Command::new("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let Ok(mut promtool) = started else {
        return assert!(env::var_os("CI").is_none(), "promtool is not installed");
    };
    promtool.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
    let verdict = promtool.wait_with_output().unwrap();
    assert!(verdict.status.success(), "{}", String::from_utf8_lossy(&verdict.stderr));
}

#[test]
fn the_reference_page_is_current() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/metrics.md");
    let written = fs::read_to_string(&path).unwrap();
    let page = written.split("| Names | In Prometheus").next().unwrap().to_owned() + &reference();

    if env::var_os("UPDATE_DOCS").is_some() {
        return fs::write(path, page).unwrap();
    }
    assert!(
        written == page,
        "docs/metrics.md is out of date; run UPDATE_DOCS=1 cargo test -p ringroad-telemetry reference"
    );
}
