//! What is asked of which server, and what is made of the answers.

use std::collections::BTreeSet;
use std::rc::Rc;

use futures_lite::future::zip;
use hickory_proto::op::ResponseCode;
use hickory_proto::rr::rdata::CNAME;
use hickory_proto::rr::{Name, RData, Record};
use ringroad_config::Scheme;

use crate::servers::{Dnsmasq, Scripted, Setup, failed, with_address};

const THREE: &str = "--host-record=a.test,192.0.2.1 --host-record=a.test,192.0.2.2 --host-record=a.test,192.0.2.3";

fn answering(last: u8) -> Scripted {
    Scripted::start(move |_, answer| vec![with_address(answer, None, last)])
}

#[test]
fn names_aliases_and_absent_names_resolve_as_the_server_says() {
    let Some(server) = Dnsmasq::start("--host-record=a.test,192.0.2.1 --cname=w.test,a.test") else { return };

    let found = Setup::asking(&[server.address]).resolve(["A.test", "w.test.", "none.test", "bad..name", ""]);

    assert_eq!(found, ["192.0.2.1", "192.0.2.1", "NotFound", "NotFound", "NotFound"]);
}

#[test]
fn addresses_and_localhost_need_no_server() {
    let server = answering(9);

    Setup::asking(&[server.address]).run(async |core| {
        assert_eq!([core.resolve("[::1]").await, core.resolve("localhost").await], ["::1", "127.0.0.1"]);
        let literal = async || core.resolver.resolve("192.0.2.1", &core.records, [0; 4].into()).await.unwrap();
        assert!(Rc::ptr_eq(&literal().await, &literal().await));
    });

    assert_eq!(server.names(), [""; 0]);
}

#[test]
fn ip_resolve_chooses_the_family() {
    let records = "--host-record=both.test,192.0.2.1,2001:db8::1 --host-record=six.test,2001:db8::2";
    let Some(server) = Dnsmasq::start(records) else { return };
    let with = |order| Setup::asking(&[server.address]).record(&format!("hostdb.ip_resolve STRING {order}"));
    let names = ["both.test", "six.test"];

    assert_eq!(with("NULL").resolve(names), ["192.0.2.1", "2001:db8::2"]);
    assert_eq!(with("ipv6").resolve(names), ["2001:db8::1", "2001:db8::2"]);
    assert_eq!(with("ipv4;only").resolve(names), ["192.0.2.1", "NotFound"]);
    with("client").run(async |core| {
        assert_eq!(core.resolve("both.test").await, "192.0.2.1");
        assert_eq!(core.resolve_for("both.test", "::1".parse().unwrap()).await, "2001:db8::1");
    });
}

#[test]
fn a_client_keeps_its_address_unless_they_are_taken_in_turn() {
    let Some(server) = Dnsmasq::start(THREE) else { return };
    let setup = || Setup::asking(&[server.address]);
    let turns = ["192.0.2.1 192.0.2.2 192.0.2.3", "192.0.2.2 192.0.2.3 192.0.2.1", "192.0.2.3 192.0.2.1 192.0.2.2"];

    assert_eq!(setup().record("hostdb.strict_round_robin INT 1").resolve(["a.test"; 3]), turns);
    assert_eq!(BTreeSet::from(setup().resolve(["a.test"; 4])).len(), 1);
    setup().run(async move |core| {
        let mut orders = BTreeSet::new();
        for client in 0..40 {
            orders.insert(core.resolve_for("a.test", [10, 0, 0, client].into()).await);
        }
        assert_eq!(Vec::from_iter(orders), turns);
    });
    setup().record("hostdb.timed_round_robin INT 1").run(async move |core| {
        let later = core.next_answer("a.test", &core.resolve("a.test").await).await;
        assert!(turns.contains(&later.as_str()));
    });
}

#[test]
fn a_long_answer_comes_whole_only_over_tcp() {
    let records: String = (1..=100).map(|n| format!("--host-record=a.test,192.0.2.{n} ")).collect();
    let Some(server) = Dnsmasq::start(&records) else { return };
    let count = |mode, most| {
        let setup = Setup::asking(&[server.address]).record(&format!("dns.connection_mode INT {mode}"));
        let before = server.queries().len();
        let [found] = setup.record(&format!("hostdb.round_robin_max_count INT {most}")).resolve(["a.test"]);
        (found.matches("192.").count(), server.queries().len() - before)
    };

    // Without EDNS, a datagram would hold 30.
    assert!((60..100).contains(&count(0, 100).0));
    assert_eq!([count(1, 100), count(2, 100), count(2, 5)], [(100, 2), (100, 1), (5, 1)]);
}

#[test]
fn an_answer_that_is_cut_before_its_first_record_is_fetched_over_tcp() {
    let server = Scripted::with_tcp(7, |number, mut answer| {
        answer.metadata.truncation = true;
        answer.queries.truncate(number);
        vec![answer]
    });

    assert_eq!(Setup::asking(&[server.address]).resolve(["a.test", "b.test"]), ["192.0.2.7"; 2]);
}

#[test]
fn a_server_that_refuses_edns_is_asked_without_it() {
    let server = Scripted::start(|_, mut answer| {
        if answer.edns.take().is_none() {
            return vec![with_address(answer, None, 1)];
        }
        answer.metadata.response_code = ResponseCode::FormErr;
        answer.queries.clear();
        vec![answer]
    });

    assert_eq!(Setup::asking(&[server.address]).resolve(["a.test"]), ["192.0.2.1"]);
    assert_eq!(server.names().len(), 2);
}

#[test]
fn no_records_are_believed_only_from_a_server_that_would_know() {
    let found = |recurses, is_authority, has_alias: bool| {
        let first = Scripted::start(move |_, mut answer| {
            (answer.metadata.recursion_available, answer.metadata.authoritative) = (recurses, is_authority);
            let alias = RData::CNAME(CNAME(Name::from_ascii("elsewhere.test.").unwrap()));
            answer.answers.extend(has_alias.then(|| Record::from_rdata(answer.queries[0].name.clone(), 0, alias)));
            vec![answer]
        });
        let setup = Setup::asking(&[first.address, answering(2).address]);
        let [found] = setup.record("dns.round_robin_nameservers INT 0").resolve(["a.test"]);
        found
    };

    assert_eq!([found(false, false, false), found(false, true, true)], ["192.0.2.2"; 2]);
    assert_eq!([found(true, false, false), found(true, false, true), found(false, true, false)], ["NotFound"; 3]);
}

#[test]
fn queries_come_from_the_local_address_of_their_family() {
    let Some(server) = Dnsmasq::start(THREE) else { return };

    for mode in [0, 2] {
        let setup = Setup::asking(&[server.address]).record(&format!("dns.connection_mode INT {mode}"));
        setup.record("dns.local_ipv4 STRING 127.0.0.7").resolve(["a.test"]);
    }

    assert_eq!(server.queries(), ["[A] a.test from 127.0.0.7"; 2]);
    // A machine without IPv6 has no socket for a server to listen on.
    let Ok(listener) = std::net::UdpSocket::bind("[::1]:0") else { return };
    let setup = Setup::asking(&[listener.local_addr().unwrap()]).record("dns.local_ipv6 STRING 2001:db8::7");
    assert_eq!(setup.record("dns.lookup_timeout INT 1").resolve(["a.test"]), ["AddrNotAvailable"]);
}

#[test]
fn search_domains_are_tried_only_when_they_are_asked_for() {
    let records = "--host-record=near.b.a.test,192.0.2.1 --host-record=far.a.test,192.0.2.2";
    let Some(server) = Dnsmasq::start(records) else { return };
    let found = |mode, text| {
        let setup = Setup::asking(&[server.address]).record(&format!("dns.search_default_domains INT {mode}"));
        setup.file("resolv.conf", text).resolve(["near", "far", "near."])
    };

    assert_eq!(found(0, "domain b.a.test"), ["NotFound"; 3]);
    assert_eq!(found(1, "domain b.a.test"), ["192.0.2.1", "192.0.2.2", "NotFound"]);
    assert_eq!(found(2, "domain b.a.test"), ["192.0.2.1", "NotFound", "NotFound"]);
    assert_eq!(found(2, "search x.test a.test"), ["NotFound", "192.0.2.2", "NotFound"]);
}

#[test]
fn ndots_decides_whether_a_name_is_first_tried_as_it_is() {
    let records = "--host-record=db.test,192.0.2.1 --host-record=db.test.a.test,192.0.2.2";
    let Some(server) = Dnsmasq::start(records) else { return };
    let found = |options| {
        let setup = Setup::asking(&[server.address]).record("dns.search_default_domains INT 2");
        setup.file("resolv.conf", &format!("search a.test\n{options}")).resolve(["db.test", "db.test."])
    };

    assert_eq!(found(""), ["192.0.2.1", "192.0.2.1"]);
    assert_eq!(found("options ndots:2"), ["192.0.2.2", "192.0.2.1"]);
}

#[test]
fn split_rules_choose_the_server() {
    let (usual, inner, outer) = (answering(1), answering(2), answering(3));
    let rules = format!(
        "dest_host=short named={0} def_domain=corp.test\nurl_regex=^db[0-9] named={0}\ndest_domain=!a.test named={1}",
        inner.address, outer.address
    );
    let setup = || Setup::asking(&[usual.address]).file("splitdns.config", &rules);
    let names = ["w.a.test", "db1.a.test", "short", "b.test"];

    assert_eq!(setup().resolve(names), ["192.0.2.1"; 4]);
    let found = setup().record("dns.splitDNS.enabled INT 1").resolve(names);

    assert_eq!(found, ["192.0.2.1", "192.0.2.2", "192.0.2.2", "192.0.2.3"]);
    assert_eq!(inner.names(), ["db1.a.test.", "short.corp.test."]);
}

#[test]
fn services_are_ordered_by_priority_and_drawn_by_weight() {
    let records = ["last.test,83,2,100", "light.test,81,1,10", "heavy.test,82,1,30"]
        .map(|service| format!("--srv-host=_http._tcp.a.test,{service} "));
    let Some(server) = Dnsmasq::start(&(records.concat() + "--local-ttl=300")) else { return };

    Setup::asking(&[server.address]).run(async |core| {
        fastrand::seed(1);
        let mut heavy = 0;
        for _ in 0..1000 {
            let services = core.resolver.resolve_service("a.test", Scheme::Http).await.unwrap();
            assert_eq!(services[2..], [("last.test".into(), 83)]);
            heavy += usize::from(services[0].1 == 82);
        }
        assert!((680..820).contains(&heavy), "{heavy}");
        assert_eq!(core.resolver.resolve_service("a.test", Scheme::Https).await, None);
    });
}

#[test]
fn servers_are_taken_in_turn_or_in_order() {
    let servers = [answering(1).address, answering(2).address];

    assert_eq!(Setup::asking(&servers).resolve(["a.test"; 2]), ["192.0.2.1", "192.0.2.2"]);
    let in_order = Setup::asking(&servers).record("dns.round_robin_nameservers INT 0");
    assert_eq!(in_order.resolve(["a.test"; 2]), ["192.0.2.1"; 2]);
}

#[test]
fn a_silent_or_failing_server_is_passed_over() {
    let (silent, failing) = (Scripted::start(|_, _| vec![]), Scripted::start(|_, answer| vec![failed(answer)]));

    let setup = Setup::asking(&[silent.address, failing.address, answering(1).address]);

    assert_eq!(
        setup.record("dns.lookup_timeout INT 3600").record("dns.retries INT 0").resolve(["a.test"]),
        ["192.0.2.1"]
    );
}

#[test]
fn retries_and_timeouts_bound_a_lookup() {
    let (silent, failing) = (Scripted::start(|_, _| vec![]), Scripted::start(|_, answer| vec![failed(answer)]));
    let setup = |server: &Scripted| Setup::asking(&[server.address]).record("hostdb.ip_resolve STRING ipv4;only");

    assert_eq!(setup(&failing).record("dns.retries INT 2").resolve(["a.test"]), ["Other"]);
    assert_eq!(failing.names().len(), 3);
    for (query, whole) in [(1, 0), (3600, 1)] {
        let setup = setup(&silent).record("dns.retries INT 0").record(&format!("dns.lookup_timeout INT {query}"));
        assert_eq!(setup.record(&format!("hostdb.lookup_timeout INT {whole}")).resolve(["a.test"]), ["TimedOut"]);
    }
}

#[test]
fn only_the_answer_to_the_question_counts() {
    let server = Scripted::start(|_, answer| {
        let (mut other_id, mut other_name) =
            (with_address(answer.clone(), None, 66), with_address(answer.clone(), None, 67));
        other_id.metadata.id ^= 1;
        other_name.queries[0].name = Name::from_ascii("b.test.").unwrap();
        vec![other_id, other_name, with_address(with_address(answer, Some("b.test."), 68), None, 1)]
    });

    assert_eq!(Setup::asking(&[server.address]).resolve(["a.test"]), ["192.0.2.1"]);
}

#[test]
fn a_lookup_waits_while_the_most_are_in_flight() {
    let server =
        Scripted::start(|number, answer| if number == 0 { vec![] } else { vec![with_address(answer, None, 1)] });

    let setup = Setup::asking(&[server.address]).record("dns.max_dns_in_flight INT 1");
    setup.run(async |core| zip(core.resolve("a.test"), core.resolve("b.test")).await);

    assert_eq!(server.names()[..2], ["a.test."; 2]);
    assert_eq!(server.names().last().unwrap(), "b.test.");
}
