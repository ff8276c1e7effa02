//! Origins that are found through a real name server.

use std::net::{SocketAddr, TcpListener};

use crate::kit::*;

/// A folder that maps everything to `authority`, and asks `server` alone.
fn asking(server: &Peer, authority: &str) -> Setup {
    let setup = Setup::new().file("remap.config", format!("map / http://{authority}/\n")).file("resolv.conf", "");
    let empty = setup.path("resolv.conf");
    setup.record("dns.nameservers", server.address).record("dns.resolv_conf", empty.display())
}

#[test]
fn a_name_with_a_dead_and_a_live_address_serves_every_request_and_an_unknown_one_gets_a_502() {
    let (dead, alive) = (own_address(), own_address());
    let Some(server) = Peer::dnsmasq(&[dead, alive].map(|each| format!("--host-record=twin.test,{}", each.ip())))
    else {
        return;
    };
    let origin = Origin::serve_on(TcpListener::bind(alive).unwrap(), |_| reply(200));
    let proxy = asking(&server, &format!("twin.test:{}", alive.port())).record("hostdb.strict_round_robin", 1).start();

    assert!((0..10).all(|_| proxy.get("/").status == 200) && origin.requests() == 10);
    assert!(asking(&server, "unknown.test").start().get("/").body.text().contains("DNS lookup"));
}

#[test]
fn srv_records_name_the_servers_and_ports_in_order_of_priority() {
    let (first, second) = (Origin::always(reply(200).body("first")), Origin::always(reply(200).body("second")));
    let ports = [1, first.address.port(), second.address.port()];
    let services = ports
        .iter()
        .zip(1..)
        .map(|(port, priority)| format!("--srv-host=_http._tcp.site.test,node.test,{port},{priority}"));
    let Some(server) = Peer::dnsmasq(&services.chain(["--host-record=node.test,127.0.0.1".into()]).collect::<Vec<_>>())
    else {
        return;
    };

    assert_eq!(asking(&server, "site.test").start().get("/").status, 502);
    assert_eq!(asking(&server, "site.test").record("srv_enabled", 1).start().get("/").body, "first");
    assert_eq!(first.last().field("Host").unwrap(), "site.test");
}

#[test]
fn a_fresh_object_is_served_without_its_origins_name_unless_the_record_says_otherwise() {
    let (Some(knowing), Some(ignorant)) =
        (Peer::dnsmasq(&["--host-record=site.test,127.0.0.1".into()]), Peer::dnsmasq(&[]))
    else {
        return;
    };
    let origin = Origin::always(reply(200).max_age(600));
    let proxy = asking(&knowing, &format!("site.test:{}", origin.address.port())).start();
    proxy.get("/");

    let proxy = proxy.stop().record("dns.nameservers", ignorant.address).start();
    assert!(proxy.get("/").is_hit());
    assert_eq!(proxy.stop().record("http.doc_in_cache_skip_dns", 0).start().get("/").status, 502);
}

#[test]
fn a_reload_resolves_the_name_again_if_the_record_says_so_and_a_failure_keeps_the_old_address() {
    let (old, new) = (own_address(), own_address());
    let _origins = [(old, "old"), (new, "new")]
        .map(|(address, text)| Origin::serve_on(TcpListener::bind(address).unwrap(), move |_| reply(200).body(text)));
    let naming = |address: SocketAddr| [format!("--host-record=site.test,{},3600", address.ip())];
    for (enabled, ignores, expected) in [(1, 0, "new"), (0, 0, "old"), (1, 1, "old")] {
        let Some(server) = Peer::dnsmasq(&naming(old)) else { return };
        let setup = asking(&server, &format!("site.test:{}", old.port())).cores(1);
        let setup = setup.record("hostdb.re_dns_on_reload", enabled).record("hostdb.fail.timeout", 60);
        let proxy = setup.record("http.cache.ignore_client_no_cache", ignores).start();
        let reload = || proxy.send(get("/").field("Cache-Control", "no-cache")).body.text();
        assert_eq!(proxy.get("/").body, "old");

        let server = server.with_other_names(&naming(new));
        assert_eq!([proxy.get("/").body.text(), reload(), proxy.get("/").body.text()], ["old", expected, expected]);
        let _server = server.with_other_names(&[]);
        assert_eq!(reload(), expected);
    }
}
