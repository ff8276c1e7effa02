//! A router that hands connections to ringroad with TPROXY, between a client's host and an origin's.

use std::io::Read;
use std::net::{Shutdown, SocketAddr, TcpListener};
use std::thread;

use crate::kit::*;

const CLIENT: &str = "10.1.0.2";
const ROUTER: &str = "10.2.0.1";
const SITE: &str = "10.2.0.2:80";
/// Another address of the origin's host, which the site's name does not lead to.
const IMPOSTOR: &str = "10.2.0.3:80";

const DIVERSION: &str = "
    for family in -4 -6; do
        ip $family rule add fwmark 1 lookup 100
        ip $family route add local default dev lo table 100
    done
    nft 'table inet divert { chain early { type filter hook prerouting priority mangle;
        meta l4proto tcp socket transparent 1 meta mark set 1 accept;
        iifname inside tcp dport { 80, 81 } tproxy to :8080 meta mark set 1 accept; }; }'";

struct Network {
    client: Namespace,
    router: Namespace,
    origin: Namespace,
}

impl Network {
    fn new() -> Option<Self> {
        let [client, router, origin] = [Namespace::new()?, Namespace::new()?, Namespace::new()?];
        router.attach(&client, "inside", 1);
        router.attach(&origin, "outside", 2);
        router.run(DIVERSION);
        origin.run("ip address add 10.2.0.3/24 dev outside");
        Some(Self { client, router, origin })
    }

    fn listen(&self, address: &str) -> TcpListener {
        self.origin.enter(|| TcpListener::bind(address).unwrap())
    }

    /// It answers with its own address.
    fn origin(&self, address: &'static str) -> Origin {
        Origin::serve_on(self.listen(address), move |_| reply(200).max_age(60).body(address))
    }

    fn proxy(&self, options: &str, adjust: impl FnOnce(Setup) -> Setup) -> Proxy {
        let setup = Setup::new().record("http.server_ports", format!("8080:{options} 8080:ipv6:{options}"));
        let setup = setup.file("hosts", "10.2.0.2 site.test\nfd00:2::2 site.test\n").file("resolv.conf", "");
        let setup = setup.record("hostdb.host_file.path", "hosts").record("dns.resolv_conf", "resolv.conf");
        let setup = adjust(setup.record("url_remap.remap_required", 0));
        self.router.enter(|| setup.start())
    }

    fn connect(&self, to: &str) -> Connection {
        self.client.enter(|| Connection::to(to.parse().unwrap()))
    }
}

fn last_source(origin: &Origin) -> String {
    origin.last().peer.ip().to_string()
}

#[test]
fn tr_in_caches_what_was_meant_for_the_origin_and_finds_that_by_name() {
    let Some(network) = Network::new() else { return };
    let (site, _proxy) = (network.origin(SITE), network.proxy("tr-in", |setup| setup));

    assert_eq!(network.connect(IMPOSTOR).send(get("/")).body, SITE);
    assert!(network.connect(SITE).send(get("/")).is_hit());
    assert_eq!(last_source(&site), ROUTER);

    assert_eq!(network.connect(SITE).send(get("/").without_host().http_1_0()).body, SITE);
    assert_eq!(site.last().field("Host").unwrap(), "10.2.0.2");
    assert_eq!(network.connect(SITE).write("SSH-2.0\r\n\r\n").reply().status, 400);
}

#[test]
fn tr_full_shows_each_origin_its_own_client_in_either_family_also_without_root() {
    let Some(network) = Network::new() else { return };
    let (site, newer) = (network.origin(SITE), network.origin("[fd00:2::2]:80"));
    let _proxy = network.proxy("tr-full", |setup| setup.cores(1).record("admin.user_id", "nobody"));
    network.client.run("ip address add 10.1.0.9/24 dev inside");

    network.connect(SITE).send(get("/first"));
    assert_eq!(last_source(&site), CLIENT);
    network.client.enter(|| Connection::from("10.1.0.9", SITE.parse().unwrap())).send(get("/second"));
    assert_eq!(last_source(&site), "10.1.0.9");
    network.connect(SITE).send(get("/third"));
    assert_eq!((last_source(&site), site.connections()), (CLIENT.into(), 2));
    assert!(!network.connect("[fd00:2::2]:80").send(get("/fourth")).is_hit());
    assert_eq!(last_source(&newer), "fd00:1::2");
}

#[test]
fn tr_out_alone_takes_ordinary_clients_and_can_keep_their_port() {
    let Some(network) = Network::new() else { return };
    let site = network.origin(SITE);
    let _proxy = network.proxy("tr-out", |setup| setup.record("http.use_client_source_port", 1));
    let mut client = network.connect("10.1.0.1:8080");

    client.send(get("http://site.test/"));
    assert_eq!(site.last().peer, client.stream().local_addr().unwrap());

    // The first connection, which is idle in the pool, has that port.
    assert_eq!(client.send(request("POST", "http://site.test/").body("x")).status, 200);
    assert_eq!(last_source(&site), CLIENT);
}

#[test]
fn an_address_that_the_client_chose_cannot_poison_the_cache_unless_it_is_trusted() {
    let Some(network) = Network::new() else { return };
    let _origins = [SITE, IMPOSTOR, "10.2.0.2:81"].map(|address| network.origin(address));
    let proxy = network.proxy("tr-in", |setup| {
        let setup = setup.record("http.use_client_target_addr", 1).record("http.server_session_sharing.match", "host");
        setup.cores(1).file("remap.config", "map http://mapped.test/ http://site.test/\n")
    });
    let fetch = |to: &str, target: &str| network.connect(to).send(get(target));

    for to in [IMPOSTOR, "10.2.0.2:81"] {
        let reply = fetch(to, "/");
        assert!(reply.body == to && reply.cache_status().contains("unverified-address"), "{reply:?}");
    }
    assert!(fetch(SITE, "/").body == SITE && fetch(SITE, "/").is_hit());
    assert_eq!(fetch(IMPOSTOR, "/").body, IMPOSTOR);
    assert_eq!(network.connect(IMPOSTOR).send(get("/mapped").host("mapped.test")).body, SITE);

    proxy.ctl("config set proxy.config.http.use_client_target_addr 2");
    assert!(fetch(IMPOSTOR, "/other").body == IMPOSTOR && fetch(SITE, "/other").body == IMPOSTOR);
}

#[test]
fn tr_pass_tunnels_what_is_not_http_with_its_first_bytes() {
    let Some(network) = Network::new() else { return };
    let (_site, listener) = (network.origin(SITE), network.listen("10.2.0.2:81"));
    let _proxy = network.proxy("tr-full:tr-pass", |setup| setup);
    let echo = thread::spawn(move || -> SocketAddr {
        let (stream, peer) = listener.accept().unwrap();
        std::io::copy(&mut &stream, &mut &stream).unwrap();
        peer
    });
    let (mut client, sent, mut echoed) =
        (network.connect("10.2.0.2:81"), [&[0x16][..], &noise(1, 20_000)].concat(), vec![]);

    client.write(&sent).stream().shutdown(Shutdown::Write).unwrap();
    client.input().read_to_end(&mut echoed).unwrap();

    assert!(echoed == sent && echo.join().unwrap().ip().to_string() == CLIENT);
    let mut speaks_http = network.connect(SITE);
    assert_eq!(speaks_http.send(get("/")).status, 200);
    assert_eq!(speaks_http.write("\x16 later").reply().status, 400);
}
