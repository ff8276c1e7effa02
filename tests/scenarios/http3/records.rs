//! What the `quic.*` records do, as a client sees it and as a connection's qlog tells.

use std::fs;

use serde_json::{Value, json};

use super::*;

#[test]
fn limits_reach_clients_and_small_defaults_count_only_when_set() {
    let Some(mut client) = Quic::new() else { return };
    let origin = Origin::always(reply(200));
    let proxy = before(&origin).logging("%<cqssu>").start();
    let mut announced = |lines: &[&str]| {
        set(&proxy, lines);
        let facts = client.connect(proxy.address);
        assert_eq!(client.send(json!({"fields": h3("PUT", "/", &[]), "body": "00".repeat(20_000)})).status(), 200);
        let names = ["data", "stream_data_bidi_remote", "streams_bidi", "streams_uni"];
        let limits = names.map(|name| facts[format!("initial_max_{name}")].clone());
        json!([limits, facts["max_idle_timeout"], facts["disable_active_migration"] == true])
    };

    assert_eq!(announced(&[]), json!([[4 * MIB, 512 * KIB, 100, 100], 30_000, false]));
    let by_the_manual = [
        "quic.max_stream_data_bidi_remote_in INT 4096",
        "quic.max_streams_bidi_in INT 7",
        "quic.max_streams_uni_in INT 1",
    ];
    assert_eq!(announced(&by_the_manual), json!([[4 * MIB, 4096, 7, 3], 30_000, false]));
    let by_the_code = [
        "quic.initial_max_data_in INT 65536",
        "quic.initial_max_stream_data_bidi_remote_in INT 5000",
        "quic.initial_max_streams_bidi_in INT 8",
        "quic.initial_max_streams_uni_in INT 9",
        "quic.no_activity_timeout_in INT 45000",
        "quic.disable_active_migration INT 1",
        "quic.server.supported_groups STRING P-384",
    ];
    assert_eq!(announced(&by_the_code), json!([[65536, 5000, 8, 9], 45_000, true]));
    let groups = lines_of(&proxy.setup().path("state/access.log"), 3);
    assert_eq!(groups.iter().filter(|group| *group == "secp384r1").count(), 1, "{groups:?}");
}

#[test]
fn each_congestion_control_delivers_a_large_body() {
    let Some(mut client) = Quic::new() else { return };
    let origin = Origin::always(reply(200).max_age(600).body(noise(1, 300 * KIB)));
    let proxy = before(&origin).record("quic.max_send_udp_payload_size_in", 1200).start();
    for algorithm in 0..3 {
        set(&proxy, &[&format!("quic.cc_algorithm INT {algorithm}")]);
        client.connect(proxy.address);

        assert_eq!(client.get("/").status(), 200);
    }
}

struct Trace(Vec<Value>);

impl Trace {
    /// Of a download under these records, of whose full datagrams the client drops some.
    #[track_caller]
    fn of(client: &mut Quic, records: &[(&str, &str)], loss: Value) -> Self {
        let origin = Origin::always(reply(200).max_age(60).body(noise(1, 60 * KIB)));
        let setup = before(&origin).cores(1).file("traces/.keep", "");
        let folder = setup.path("traces");
        let setup = records.iter().fold(setup, |setup, (name, value)| setup.record(&format!("quic.{name}"), value));
        let proxy = setup.record("quic.qlog_dir", folder.display()).start();
        client.connect(proxy.address);
        assert_eq!(client.send(json!({"fields": h3("HEAD", "/", &[])})).status(), 200);
        client.ask("lose", loss);
        assert_eq!(client.get("/").body.0.len(), 60 * KIB);
        client.ask("close", json!({}));
        let read = || -> String {
            fs::read_dir(&folder).unwrap().map(|file| fs::read_to_string(file.unwrap().path()).unwrap()).collect()
        };
        eventually("the trace was whole", || read().contains("connection_closed") && read().ends_with('\n'));
        Self(read().split('\x1e').skip(1).map(|record| serde_json::from_str(record).unwrap()).collect())
    }

    fn data(&self, name: &'static str) -> impl Iterator<Item = &Value> {
        self.0.iter().filter(move |event| event["name"] == name).map(|event| &event["data"])
    }

    fn windows(&self) -> impl Iterator<Item = u64> {
        self.data("recovery:metrics_updated").map(|data| data["congestion_window"].as_u64().unwrap())
    }

    fn datagrams_before_loss(&self) -> Option<u64> {
        let before = &self.0[..self.0.iter().position(|event| event["name"] == "recovery:packet_lost")?];
        let sends = before.iter().filter(|event| event["name"] == "transport:datagrams_sent");
        sends.map(|event| event["data"]["count"].as_u64()).sum()
    }

    fn largest_datagram(&self) -> Option<u64> {
        let datagrams = self.data("transport:datagrams_sent").flat_map(|data| data["raw"].as_array().unwrap());
        datagrams.map(|datagram| datagram["length"].as_u64().unwrap()).max()
    }
}

fn dropping(after: usize, count: usize) -> Value {
    json!({"after": after, "count": count})
}

/// No probe for a larger one may take the place of a datagram that is to be lost.
const SMALL: (&str, &str) = ("congestion_control.max_datagram_size", "1200");

#[test]
fn a_connection_begins_with_the_window_round_trip_and_size_of_the_records() {
    let Some(mut client) = Quic::new() else { return };
    let own = [("congestion_control.initial_window", "30000"), ("loss_detection.initial_rtt", "500"), SMALL];

    let [usual, tuned] = [&[][..], &own].map(|records| Trace::of(&mut client, records, dropping(0, 0)));

    let first = |trace: &Trace| trace.data("recovery:metrics_updated").next().cloned().unwrap();
    assert_eq!(first(&usual), json!({"congestion_window": 12_000, "smoothed_rtt": 333.0}));
    assert_eq!(first(&tuned), json!({"congestion_window": 30_000, "smoothed_rtt": 500.0}));
    assert!(usual.largest_datagram() > Some(1200) && tuned.largest_datagram() == Some(1200));
    assert_eq!(usual.0[0]["qlog_format"], "JSON-SEQ");
}

#[test]
fn either_threshold_declares_a_packet_lost() {
    let Some(mut client) = Quic::new() else { return };
    let mut sent_before_loss = |packets, time| {
        let records = [("loss_detection.packet_threshold", packets), ("loss_detection.time_threshold", time), SMALL];
        Trace::of(&mut client, &records, dropping(3, 1)).datagrams_before_loss()
    };

    // The whole download takes 53 datagrams, and the first window 10.
    assert!(sent_before_loss("3", "100000.0").is_some_and(|count| count < 50));
    assert!(sent_before_loss("46", "100000.0") >= Some(50));
    assert!(sent_before_loss("100000", "1.0").is_some());
}

#[test]
fn losses_shrink_the_window_as_the_records_say() {
    let Some(mut client) = Quic::new() else { return };
    let mut least_window = |factor, least, threshold, loss| {
        let records = [
            ("congestion_control.loss_reduction_factor", factor),
            ("congestion_control.minimum_window", least),
            ("congestion_control.persistent_congestion_threshold", threshold),
            SMALL,
        ];
        Trace::of(&mut client, &records, loss).windows().min().unwrap()
    };

    assert_eq!(least_window("0.0", "2400", "100000", dropping(3, 1)), 2400);
    assert_eq!(least_window("0.0", "9000", "100000", dropping(3, 1)), 9000);
    assert_eq!(least_window("1.0", "2400", "100000", dropping(0, 18)), 12_000);
    assert_eq!(least_window("1.0", "2400", "1", dropping(0, 18)), 2400);
}
