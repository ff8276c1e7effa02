//! Formulas over one node and over several.

use std::io::Write;
use std::net::TcpListener;
use std::time::{Duration, Instant};

use super::kit::{Folder, eventually, hit, miss, value};
use crate::statistics::{Cluster, Processor, Values};
use crate::*;

const REQUESTS: &str = "proxy.process.http.completed_requests";

fn formula(attributes: &str, name: &str, expression: &str) -> String {
    format!(
        "<statistics {attributes}><destination>{name}</destination><expression>{expression}</expression></statistics>"
    )
}

struct Bench {
    processor: Processor,
    start: Instant,
}

impl Bench {
    fn new(formulas: &[String]) -> Bench {
        let mut bench = Bench { processor: Processor::default(), start: Instant::now() };
        bench.configure(formulas);
        bench
    }

    fn configure(&mut self, formulas: &[String]) {
        self.processor.configure(&Folder::new().formulas(&formulas.join("\n")).config().statistics);
    }

    /// The results in order of name, given the requests of this node and of its peers.
    fn at(&mut self, seconds: u64, own: i64, peers: &[(&str, i64)]) -> Vec<f64> {
        let values = |requests| Values::from([(REQUESTS.into(), Value::Int(requests))]);
        let cluster = Cluster {
            peers: peers.iter().map(|(id, requests)| (id.to_string(), values(*requests))).collect(),
            down: 0,
        };
        self.processor.advance(self.start + Duration::from_secs(seconds), &values(own), &cluster);
        self.processor.results().iter().map(|(_, value)| value.number().unwrap()).collect()
    }
}

#[test]
fn formulas_build_on_earlier_ones_within_their_bounds() {
    let mut bench = Bench::new(&[
        formula("", "a", &format!("{REQUESTS} / 8")),
        formula("", "b", "a * $PCT_TO_INTPCT_SCALE"),
        formula("maximum='100'", "c", "b"),
        formula("minimum='200' default='7'", "d", "b"),
        formula("minimum='0'", "e", "a / 0"),
        formula("", "f", "e + 1"),
        formula("", "g", "proxy.process.absent"),
    ]);

    assert_eq!(bench.at(0, 10, &[]), [1.25, 125.0, 100.0, 7.0, -9999.0, -9999.0, -9999.0]);
}

#[test]
fn a_rate_covers_its_interval_and_outlasts_a_reload() {
    let rate = formula("interval='10'", "rate", &format!("#{REQUESTS} * $HRTIME_SECOND / _DIFFTIME"));
    let mut bench = Bench::new(std::slice::from_ref(&rate));

    assert_eq!(
        [(0, 500), (9, 590), (12, 620), (19, 999)].map(|(at, own)| bench.at(at, own, &[])[0]),
        [0.0, 0.0, 10.0, 10.0]
    );
    assert_eq!(bench.processor.next_due(bench.start), Some(bench.start + Duration::from_secs(20)));

    bench.configure(&[formula("", "two", "2"), rate]);
    assert_eq!([bench.at(19, 999, &[]), bench.at(20, 660, &[])], [[10.0, 2.0], [5.0, 2.0]]);
}

#[test]
fn peers_that_come_go_or_restart_cause_no_jump_in_a_rate() {
    let of_cluster = "<destination scope='cluster' operation='re-calculate'>";
    let mut bench =
        Bench::new(&[formula("interval='1'", "all", &format!("#{REQUESTS}")).replace("<destination>", of_cluster)]);
    bench.at(0, 0, &[("a", 1000), ("b", 5000)]);

    assert_eq!(bench.at(1, 1, &[("a", 1010), ("b", 5100)]), [111.0]);
    assert_eq!(bench.at(2, 2, &[("a", 1020)]), [11.0], "one is down");
    assert_eq!(bench.at(3, 3, &[("a", 1030), ("b again", 7)]), [11.0], "it has restarted");
    assert_eq!(bench.at(4, 4, &[("a", 0), ("b again", 107)]), [101.0], "the other was set to zero");
}

#[test]
fn one_warning_names_all_formulas_that_need_a_missing_metric() {
    let formulas = [
        formula("", "fine", REQUESTS),
        formula("", "a", "no.such"),
        formula("", "b", "a + fine"),
        formula("", REQUESTS, "1"),
    ];

    let warnings = check(&Folder::new().formulas(&formulas.join("\n")).config().statistics);

    let [lacking, hidden] = &warnings[..] else { panic!("{warnings:?}") };
    assert_eq!(
        lacking.to_string(),
        "stats.config.xml:2: ringroad lacks the metrics no.such, so these statistics read -9999: a, b"
    );
    assert_eq!(hidden.place.line, 4);
    assert_eq!(check(&Default::default()), []);
}

#[test]
fn three_nodes_agree_on_the_clusters_sum_and_hit_ratio() {
    let listeners = [(); 4].map(|_| TcpListener::bind("127.0.0.1:0").unwrap());
    let [a, b, c, broken] = listeners.each_ref().map(|listener| listener.local_addr().unwrap());
    let peers = format!("stats.cluster.peers STRING {a} {b},{c} {broken}");
    let folder =
        Folder::new().records(&[&peers, "stats.cluster.interval_ms INT 50", "stats.cluster.timeout_ms INT 30000"]);
    let [listeners @ .., broken] = listeners;
    std::thread::spawn(move || {
        broken.incoming().flatten().for_each(|mut client| _ = client.write(b"HTTP/1.1 200 OK\r\n\r\n{"))
    });
    let node = |(listener, (hits, misses))| {
        let (telemetry, _) = folder.start();
        telemetry.collect_with(move || {
            let metrics = Metrics::new(0);
            [(hit(), hits), (miss(), misses)]
                .iter()
                .for_each(|(sample, times)| (0..*times).for_each(|_| metrics.count(&sample.summary)));
            Some(metrics.snapshot())
        });
        (Admin::on(listener, &telemetry).unwrap(), telemetry)
    };
    let nodes: Vec<_> = listeners.into_iter().zip([(90, 10), (1, 19), (5, 3)]).map(node).collect();
    let figures = |telemetry: &Telemetry| {
        let reading = telemetry.read().unwrap();
        ["proxy.cluster.cache_total_hits", "proxy.cluster.cache_hit_ratio", "cluster.nodes", "cluster.nodes_down"]
            .map(|name| value(&reading, name))
    };

    nodes.iter().for_each(|(_, telemetry)| eventually(|| figures(telemetry) == [96.0, 96.0 / 128.0, 3.0, 1.0]));

    nodes[2].1.stop();
    eventually(|| figures(&nodes[0].1) == [91.0, 91.0 / 120.0, 2.0, 2.0]);
}

#[test]
fn a_name_stands_for_its_addresses_and_a_silent_peer_is_given_up_on() {
    let (peer, _) = Folder::new().start();
    let admin = Admin::on(TcpListener::bind("127.0.0.1:0").unwrap(), &peer).unwrap();
    let named = format!("stats.cluster.peers STRING localhost:{}", admin.address().port());
    let (telemetry, _) = Folder::new().records(&[&named, "stats.cluster.interval_ms INT 50"]).start();
    eventually(|| value(&telemetry.read().unwrap(), "cluster.nodes") == 2.0);

    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let error = fetch_json(silent.local_addr().unwrap(), Duration::from_millis(20)).unwrap_err();
    assert!(error.to_string().contains("timeout"), "{error}");
}
