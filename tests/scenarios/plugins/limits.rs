//! `rate_limit.so`, whose limits hold across the cores.

use std::net::TcpStream;

use super::{assert_field, plugin_metric, with_plugin};
use crate::kit::*;

#[test]
fn the_limit_and_the_queue_count_the_requests_of_all_cores() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).held_at(&gate));
    let proxy = with_plugin(&origin, "rate_limit.so --limit=2 --queue=3 --retry=9 --header=Waited --tag=own").start();
    let mut clients: Vec<_> = (0..5).map(|number| proxy.begin(get(&format!("/{number}")))).collect();
    gate.await_arrivals(2);
    eventually("three wait", || plugin_metric(&proxy, "plugin.rate_limiter.remap.own.queued") == 3);
    proxy.reload();

    for _ in 0..8 {
        let refusal = proxy.get("/more");
        assert_eq!(refusal.status, 429);
        assert_field(&refusal, "Retry-After", "9");
    }
    assert_eq!(origin.requests(), 2);
    gate.open();
    assert!(clients.iter_mut().all(|client| client.reply().status == 200));
    assert_eq!(origin.seen().iter().filter(|seen| seen.has("Waited")).count(), 3);
    assert_eq!(plugin_metric(&proxy, "plugin.rate_limiter.remap.own.rejected"), 8);
}

#[test]
fn a_request_waits_no_longer_than_its_greatest_age() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).held_at(&gate));
    let proxy = with_plugin(&origin, "rate_limit.so --limit=1 --queue=1 --maxage=50 --error=503").start();
    let mut first = proxy.begin(get("/first"));
    gate.await_arrivals(1);

    assert_eq!([proxy.get("/second").status, proxy.get("/third").status], [503, 503]);
    gate.open();
    assert_eq!(first.reply().status, 200);
    eventually("the permit is back", || proxy.get("/").status == 200);
}

#[test]
fn a_rate_bounds_hits_too() {
    let origin = Origin::always(reply(200).max_age(60));
    let (proxy, began) = (with_plugin(&origin, "rate_limit.so --rate=5").start(), std::time::Instant::now());

    let admitted = (0..100).filter(|_| proxy.get("/").status == 200).count() as f64;

    assert!((5.0..=6.0 + 5.0 * began.elapsed().as_secs_f64()).contains(&admitted), "{admitted}");
}

#[test]
fn connections_are_limited_by_their_server_name() {
    let yaml = "lists: [{name: own, cidr: [127.0.0.9]}]\nselector: [{sni: site.test, limit: 2, exclude: own}]";
    for arguments in ["SNI=other.test,site.test --limit=2", "limits.yaml", "any.yaml"] {
        let origin = Origin::always(reply(200));
        let setup = Proxy::before(&origin).tls().file("plugin.config", format!("rate_limit.so {arguments}"));
        let any = "selector: [{sni: '*', limit: 2, queue: {size: 1, max_age: 1}}, {sni: other.test, limit: 9}]";
        let proxy = setup.file("limits.yaml", yaml).file("any.yaml", any).start();
        let is_served = |stream: &TcpStream| {
            let connection = TlsClient::new().over(stream.try_clone().unwrap(), "site.test");
            connection.is_ok_and(|mut connection| !connection.start(&get("/")).closes())
        };
        let mut held = [proxy.connect_securely(), proxy.connect_securely()];
        assert!(held.iter_mut().all(|connection| connection.send(get("/")).status == 200));

        assert!(!is_served(proxy.connect().stream()));
        assert_eq!(is_served(Connection::from("127.0.0.9", proxy.address).stream()), arguments == "limits.yaml");
        drop(held);
        eventually("there is room again", || is_served(proxy.connect().stream()));
    }
}
