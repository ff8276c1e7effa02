//! How long answers are remembered.

use std::fs;

use futures_lite::future::zip;
use ringroad_net::Resolver;

use crate::servers::{Core, Dnsmasq, Scripted, Setup, failed, with_address};

const RECORDS: &str = "--host-record=long.test,192.0.2.1,300 --host-record=brief.test,192.0.2.2,0 \
    --host-record=other.test,192.0.2.3,300";

/// How many queries it takes to resolve `names`.
fn queries<const N: usize>(server: &Dnsmasq, records: &[&str], names: [&'static str; N]) -> usize {
    let before = server.queries().len();
    let setup = Setup::asking(&[server.address]).record("hostdb.ip_resolve STRING ipv4;only");
    records.iter().fold(setup, |setup, line| setup.record(line)).resolve(names);
    server.queries().len() - before
}

#[test]
fn the_ttl_mode_weighs_the_answer_against_the_record() {
    let Some(server) = Dnsmasq::start(RECORDS) else { return };

    for (mode, expected) in [(0, [1, 2]), (1, [2, 1]), (2, [2, 2]), (3, [1, 1])] {
        let mode = format!("hostdb.ttl_mode INT {mode}");
        let long = queries(&server, &[&mode, "hostdb.timeout INT 0"], ["long.test"; 2]);
        let brief = queries(&server, &[&mode, "hostdb.timeout INT 300"], ["brief.test"; 2]);
        assert_eq!([long, brief], expected, "{mode}");
    }
    assert_eq!(queries(&server, &["hostdb INT 0"], ["long.test"; 2]), 2);
}

#[test]
fn an_answer_expires_when_its_time_is_up() {
    let server = Scripted::start(|number, answer| vec![with_address(answer, None, 1 + u8::from(number > 0))]);

    Setup::asking(&[server.address]).record("hostdb.ttl_mode INT 1").record("hostdb.timeout INT 1").run(async |core| {
        assert_eq!(core.resolve("a.test").await, "192.0.2.1");
        assert_eq!(core.next_answer("a.test", "192.0.2.1").await, "192.0.2.2");
    });
}

#[test]
fn a_failure_is_remembered_only_if_it_is_asked_for() {
    let Some(server) = Dnsmasq::start(RECORDS) else { return };

    assert_eq!(queries(&server, &[], ["none.test"; 2]), 2);
    assert_eq!(queries(&server, &["hostdb.fail.timeout INT 300"], ["none.test"; 2]), 1);
}

#[test]
fn a_full_cache_forgets() {
    let Some(server) = Dnsmasq::start(RECORDS) else { return };
    let names = ["long.test", "other.test", "long.test"];

    assert_eq!(queries(&server, &[], names), 2);
    assert_eq!(queries(&server, &["hostdb.max_count INT 1"], names), 3);
    assert_eq!(queries(&server, &["hostdb.max_size INT 256"], names), 3);
}

#[test]
fn a_stale_answer_is_served_through_failures_until_a_new_one_comes() {
    let server = Scripted::start(|number, answer| match number {
        0 => vec![with_address(answer, None, 1)],
        1 => vec![failed(answer)],
        _ => vec![with_address(answer, None, 2)],
    });
    let setup =
        Setup::asking(&[server.address]).record("dns.retries INT 0").record("hostdb.ip_resolve STRING ipv4;only");

    setup.record("hostdb.serve_stale_for INT 300").run(async |core| {
        assert_eq!(core.resolve("a.test").await, "192.0.2.1");
        assert_eq!(core.next_answer("a.test", "192.0.2.1").await, "192.0.2.2");
    });
}

#[test]
fn cores_that_want_one_name_share_one_lookup() {
    // The first query is not answered, so the lookup is under way for a second when the others join it.
    let server = Scripted::start(
        |number, answer| if number == 0 { vec![] } else { vec![with_address(answer, None, number as u8)] },
    );

    let found = Setup::asking(&[server.address]).run(async |core| {
        let (resolver, lookups) = (Resolver::new(core.lookups.clone()), core.lookups.clone());
        let other = Core { resolver, lookups, records: core.records.clone(), folder: core.folder.clone() };
        let ((first, second), third) =
            zip(zip(core.resolve("a.test"), core.resolve("A.test")), other.resolve("a.test")).await;
        [first, second, third]
    });

    assert_eq!(found, ["192.0.2.1"; 3]);
}

#[test]
fn a_hosts_file_comes_before_the_servers_and_is_read_again_at_its_interval() {
    let server = Scripted::start(|_, answer| vec![with_address(answer, None, 9)]);

    for (interval, later) in [(3600, "192.0.2.1"), (0, "192.0.2.2")] {
        Setup::asking(&[server.address])
            .record("hostdb.host_file.path STRING hosts")
            .record(&format!("hostdb.host_file.interval INT {interval}"))
            .file("hosts", "2001:db8::1 a.test\n192.0.2.1 other A.test # b.test\nnonsense b.test")
            .run(async move |core| {
                assert_eq!([core.resolve("a.test").await, core.resolve("b.test").await], ["192.0.2.1", "192.0.2.9"]);
                fs::write(core.folder.join("hosts"), "192.0.2.2 a.test").unwrap();
                assert_eq!(core.resolve("a.test").await, later);
            });
    }
}
