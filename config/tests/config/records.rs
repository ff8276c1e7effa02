use std::collections::HashSet;
use std::time::Duration;

use ringroad_config::{Record, RecordError, Records, Status, Value, Via};

use crate::folder::{Folder, assert_refused, assert_warned};

fn records(lines: &[&str]) -> Folder {
    Folder::with("records.config", lines.iter().map(|line| format!("CONFIG proxy.config.{line}\n")).collect::<String>())
}

fn ports(value: &str) -> Folder {
    records(&[&format!("http.server_ports STRING {value}")])
}

#[test]
fn values_of_every_type_reach_their_fields() {
    let config = records(&[
        "cache.ram_cache.size INT 2G # plenty",
        "cache.max_doc_size INT 0x100",
        "http.cache.heuristic_lm_factor FLOAT 0.25",
        "http.response_server_str STRING Edge #1 (café)",
        "http.request_via_str STRING NULL",
        "http.insert_response_via_str INT 2",
        "http.transaction_active_timeout_in INT 0",
        "http.negative_caching_list STRING 404 500-502",
    ])
    .clean();

    assert_eq!(config.records.cache_ram_cache_size, Some(2 << 30));
    assert_eq!(config.records.cache_max_doc_size, Some(256));
    assert_eq!(config.records.http_cache_heuristic_lm_factor, 0.25);
    assert_eq!(&*config.records.http_response_server_str, "Edge #1 (café)");
    assert_eq!(&*config.records.http_request_via_str, "");
    assert_eq!(config.records.http_insert_response_via_str, Via::Codes);
    assert_eq!(config.records.http_transaction_active_timeout_in, None);
    assert_eq!(*config.records.http_negative_caching_list, [404, 500, 501, 502]);
}

#[test]
fn a_later_line_wins_and_a_variable_wins_over_both() {
    let folder = records(&["exec_thread.limit INT 0", "exec_thread.limit INT 5"]);

    assert_eq!(folder.clean().records.exec_thread_limit, 5);
    let folder = folder.variable("PROXY_CONFIG_EXEC_THREAD_LIMIT", "7");
    assert_eq!(folder.clean().records.exec_thread_limit, 7);
    folder.variable("PROXY_CONFIG_EXEC_THREAD_LIMIT", "many").fails(&["PROXY_CONFIG_EXEC_THREAD_LIMIT: proxy.config."]);
}

#[test]
fn records_without_effect_are_named_when_they_are_in_use() {
    let lines =
        ["http.cache.htp INT 1", "accept_threads INT 1", "net.poll_timeout INT 9", "quic.max_ack_delay_in INT 9"];

    records(&lines).variable("PROXY_CONFIG_NONSENSE", "1").warns(&[
        "PROXY_CONFIG_NONSENSE: this variable names no record",
        "records.config:1: unknown record \"proxy.config.http.cache.htp\"; did you mean \"proxy.config.http.cache.http\"?",
        "records.config:3: proxy.config.net.poll_timeout does not apply",
        "records.config:4: proxy.config.quic.max_ack_delay_in is not supported",
    ]);
}

#[test]
fn bad_lines_name_their_cause() {
    assert_warned(
        "records.config",
        &[
            ("CONFG proxy.config.http.cache.http INT 1", "did you mean \"CONFIG\""),
            ("CONFIG proxy.config.http.cache.http 1", "expected INT, FLOAT or STRING"),
            ("CONFIG proxy.config.http.cache.http INT 2", "must be 0 or 1"),
            ("CONFIG proxy.config.cache.ram_cache.size INT 1.5G", "must be an integer"),
            ("CONFIG proxy.config.http.cache.heuristic_lm_factor FLOAT NaN", "must be a number"),
            ("CONFIG proxy.config.http.normalize_ae INT 9", "one of 0 (left alone)"),
            ("CONFIG proxy.config.socks.socks_needed INT 1", "name no server"),
        ],
    );
}

#[test]
fn ports_become_addresses() {
    let listen = |folder: Folder| {
        folder.load().0.unwrap().ports.iter().map(|port| port.address.to_string()).collect::<Vec<_>>().join(" ")
    };
    let bound = "LOCAL proxy.local.incoming_ip_to_bind STRING 192.0.2.1";

    assert_eq!(listen(records(&[])), "0.0.0.0:8080 [::]:8080");
    assert_eq!(listen(ports("80:ip-in=127.0.0.1, ip-in=[::1]:81 82:IPv6")), "127.0.0.1:80 [::1]:81 [::]:82");
    assert_eq!(listen(ports("80 443:ssl 444:quic")), "0.0.0.0:80 0.0.0.0:443");
    assert_eq!(listen(Folder::with("records.config", bound)), "192.0.2.1:8080 [::]:8080");
    ports("80 443:quic:pp").warns(&["records.config:1: port 443 is not opened"]);
    ports("80 0:quic").warns(&["records.config:1: port 0 is not opened"]);
    let both = ports("443 443:quic 443:quic:ipv6 8443:quic").clean();
    assert_eq!(
        both.quic_ports.iter().map(|port| port.address.to_string()).collect::<Vec<_>>(),
        ["0.0.0.0:443", "[::]:443", "0.0.0.0:8443"]
    );
    assert_eq!(both.alt_svc.as_deref(), Some(r#"h3=":443"; ma=3600, h3=":8443"; ma=3600"#));
}

#[test]
fn bad_ports_name_their_cause() {
    let cases = [
        ("70000:ip-in=127.0.0.1", "no port"),
        ("80 80:pp", "listed twice"),
        ("/a /a:pp", "listed twice"),
        ("80:tr-ful", "did you mean \"tr-full\""),
        ("443:quic", "no port"),
    ];
    for (value, cause) in cases {
        assert_refused("records.config", &[(&format!("CONFIG proxy.config.http.server_ports STRING {value}"), cause)]);
    }
}

#[test]
fn a_transaction_can_override_only_what_is_overridable() {
    let shared = Records::default();
    let mut own = shared.clone();
    let name = "proxy.config.http.cache.max_stale_age";

    own.override_for_transaction(name, "5").unwrap();

    assert_eq!(own.http_cache_max_stale_age, Duration::from_secs(5));
    assert_eq!(own.get(name), Some(Value::Int(5)));
    assert_eq!(shared.get(name), Some(Value::Int(604_800)));
    let before = own.clone();
    let mut refusal = |name, value| own.override_for_transaction(name, value).unwrap_err();
    assert!(matches!(refusal(name, "-1"), RecordError::BadValue { .. }));
    assert!(matches!(refusal("proxy.config.http.response_server_str", "a\r\nb: c"), RecordError::BadValue { .. }));
    assert!(matches!(refusal("proxy.config.exec_thread.limit", "1"), RecordError::NotOverridable { .. }));
    assert!(matches!(refusal("proxy.config.nonsense", "1"), RecordError::Unknown { .. }));
    assert_eq!(own, before);
}

#[test]
fn every_record_is_listed_once_and_accepts_its_default() {
    let mut names = HashSet::new();
    for record in Record::all() {
        assert!(names.insert(record.name()), "{}", record.name());
        assert_eq!(Records::default().set(&record.name(), record.default), Ok(()));
        assert_eq!(matches!(record.status, Status::Works(_)), !record.limits().is_empty(), "{}", record.name());
    }
}

#[test]
fn the_yaml_form_sets_the_same_records_under_either_name() {
    let yaml = "\
records:
  exec_thread: {autoconfig: {enabled: 0, scale: 2.5}, limit: 3}
  incoming_ip_to_bind: 192.0.2.1
  http:
    request_via_str: null
    connect_attempts_max_retries_down_server: 7
    cache.http: false
---
ts: {exec_thread: {limit: !!int '0x10'}}
";
    let older = records(&[
        "exec_thread.autoconfig INT 0",
        "exec_thread.autoconfig.scale FLOAT 2.5",
        "exec_thread.limit INT 16",
        "incoming_ip_to_bind STRING 192.0.2.1",
        "http.request_via_str STRING NULL",
        "http.connect_attempts_max_retries_dead_server INT 7",
        "http.cache.http INT 0",
    ]);

    assert_eq!(Folder::with("records.yaml", yaml).clean().records, older.clean().records);
}

#[test]
fn the_yaml_form_replaces_the_older_one_and_variables_win_over_it() {
    let folder =
        records(&["exec_thread.limit INT 5"]).and("records.yaml", "records:\n  hostdb: {enabled: 0}\n  nonsense: 1");

    let config = folder
        .variable("PROXY_CONFIG_HOSTDB_ENABLED", "1")
        .warns(&["records.config:1: this file has no effect", "records.yaml:3: unknown record"]);

    assert_eq!((config.records.exec_thread_limit, config.records.hostdb), (2, true));
    let odd =
        [("records: {http: {cache: {http: 2}}}", "must be 0 or 1"), ("records: {proxy_name: [a]}", "a single value")];
    assert_warned("records.yaml", &odd);
    assert_refused("records.yaml", &[("http: {connect_ports: 443}", "unknown key")]);
}

#[test]
fn bad_split_dns_rules_name_their_cause() {
    for (line, cause) in [
        ("dest_domain=a.test", "a rule needs named="),
        ("named=192.0.2.1", "a rule needs exactly one of"),
        ("dest_host=a named=ns.test", "\"ns.test\" is not an address"),
    ] {
        let folder = Folder::with("rules", line).variable("PROXY_CONFIG_DNS_SPLITDNS_FILENAME", "rules");
        folder
            .variable("PROXY_CONFIG_DNS_SPLITDNS_ENABLED", "1")
            .warns(&[&format!("rules:1: this line is skipped: {cause}")]);
    }
}

#[test]
fn an_older_name_sets_its_successor_with_a_notice() {
    let config = records(&["http.origin_max_connections INT 7", "http.normalize_ae_gzip INT 0"]).warns(&[
        "records.config:1: proxy.config.http.origin_max_connections is read as proxy.config.http.per_server.connection.max",
        "records.config:2: proxy.config.http.normalize_ae_gzip is read as proxy.config.http.normalize_ae,",
    ]);
    let mut own = config.records.clone();
    own.override_for_transaction("proxy.config.http.origin_min_keep_alive_connections", "3").unwrap();

    assert_eq!((own.http_per_server_connection_max, own.http_per_server_connection_min), (Some(7), 3));
    assert_eq!(own.get("proxy.config.http.normalize_ae"), Some(Value::Int(0)));
}

#[test]
fn a_record_that_traffic_server_has_dropped_is_told_what_took_its_place() {
    for (line, advice) in [
        ("LOCAL proxy.local.cluster.type INT 1", "parent.config"),
        ("LOCAL proxy.local.log.collation_mode INT 2", "log shipper"),
        ("CONFIG proxy.config.cop.core_signal INT 11", "WatchdogSec"),
        ("CONFIG proxy.config.cop.linux_min_memfree_kb INT 1", "memory.max_usage"),
        ("CONFIG proxy.config.ssl.client.verify.server.polcy STRING ENFORCED", "did you mean"),
    ] {
        let (config, problems) = Folder::with("records.config", line).load();
        assert!(config.is_some() && problems.len() == 1 && problems[0].cause.contains(advice), "{problems:?}");
    }
}
