//! Origins behind real SOCKS servers, and clients that speak SOCKS.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use crate::kit::*;

fn server() -> Option<Peer> {
    installed("microsocks").then(|| Peer::microsocks(Setup::new(), None))
}

/// Each request takes a connection of its own.
fn through(setup: Setup, servers: &[SocketAddr]) -> Setup {
    let list = servers.iter().map(SocketAddr::to_string).collect::<Vec<_>>().join(";");
    let setup = setup.record("socks.socks_needed", 1).record("socks.socks_version", 5);
    setup.record("socks.default_servers", list).record("http.keep_alive_enabled_out", 0)
}

/// Takes connections and counts them. It closes each at once, or never.
fn broken(closes: bool) -> (SocketAddr, Arc<AtomicUsize>) {
    let (listener, count) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicUsize::new(0)));
    let (address, counted) = (listener.local_addr().unwrap(), count.clone());
    let kept = move |_: &_| counted.fetch_add(1, SeqCst) < usize::MAX && !closes;
    thread::spawn(move || listener.incoming().filter(kept).collect::<Vec<_>>());
    (address, count)
}

#[test]
fn version_4_is_the_default_and_its_replies_are_cached() {
    if !installed("danted") {
        return;
    }
    let (origin, server) = (Origin::always(reply(200).max_age(60).body(noise(1, 3 * MIB))), Peer::dante());
    let setup = Proxy::before(&origin).record("socks.socks_needed", 1);
    let proxy = setup.record("socks.default_servers", server.address).start();

    assert!(proxy.get("/").body == noise(1, 3 * MIB) && proxy.get("/").is_hit());
    let told = format!("127.0.0.1.{}", origin.address.port());
    eventually("the server told of it", || fs::read_to_string(server.setup().path("output")).unwrap().contains(&told));
}

#[test]
fn the_file_gives_the_login_and_says_which_server_each_address_takes() {
    let Some(usual) = server() else { return };
    let guarded = [(); 2].map(|()| Peer::microsocks(Setup::new(), Some(["edge", "s3cr#t"])));
    let origins = [(); 3].map(|()| Origin::serve_on(TcpListener::bind(own_address()).unwrap(), |_| reply(200)));
    let [direct, ruled, _] = origins.each_ref().map(|origin| origin.address.ip());
    let rules = origins.iter().zip(0..).map(|(origin, number)| format!("map /{number} {}/\n", origin.url()));
    let file = |password| {
        let servers = format!("{}; {}", guarded[0].address, guarded[1].address);
        format!(
            "no_socks 192.0.2.1 - 192.0.2.9, {direct}\nauth u edge {password}\n\
                 dest_ip={ruled} parent=\"{servers}\" round_robin=strict\n"
        )
    };
    let setup = through(Setup::new(), &[usual.address]).file("remap.config", rules.collect::<String>());
    let proxy = setup.file("own.config", file("s3cr#t")).record("socks.socks_config_file", "own.config").start();

    assert!(["/0", "/1", "/1", "/2"].iter().all(|path| proxy.get(path).status == 200));

    let sources = origins.iter().flat_map(Origin::peers).map(|peer| peer.ip());
    let expected = [[127, 0, 0, 1].into(), guarded[0].address.ip(), guarded[1].address.ip(), usual.address.ip()];
    assert_eq!(sources.collect::<Vec<_>>(), expected);
    proxy.setup().rewrite("own.config", file("wrong"));
    proxy.reload();
    assert!(proxy.get("/1").body.text().contains("no SOCKS server"));
    eventually("it said why", || proxy.log().contains("refuses the user or the password"));
}

#[test]
fn a_failing_server_is_passed_over_marked_down_and_tried_again_later() {
    let (Some(good), (bad, attempts), origin) = (server(), broken(true), Origin::always(reply(200))) else { return };
    let setup = through(Proxy::before(&origin), &[bad, good.address]).record("socks.server_fail_threshold", 4);
    let proxy = setup.record("socks.per_server_connection_attempts", 2).start();

    assert!((0..10).all(|_| proxy.get("/").status == 200));
    assert_eq!(attempts.load(SeqCst), 4);

    proxy.ctl("config set proxy.config.socks.server_retry_time 0");
    assert!((0..10).all(|_| proxy.get("/").status == 200));
    assert_eq!(attempts.load(SeqCst), 24);
}

#[test]
fn with_no_server_left_nothing_goes_directly() {
    let ((bad, attempts), origin) = (broken(true), Origin::always(reply(200)));
    let proxy = through(Proxy::before(&origin), &[bad]).record("socks.connection_attempts", 3).start();

    assert_eq!((proxy.get("/").status, attempts.load(SeqCst), origin.connections()), (502, 3, 0));
}

#[test]
fn each_timeout_ends_the_wait_for_a_server() {
    let (Some(good), (silent, _), origin) = (server(), broken(false), Origin::always(reply(200))) else { return };
    // With its queue full, a listener drops what else comes.
    let full = TcpListener::bind("127.0.0.1:0").unwrap();
    socket2::SockRef::from(&full).listen(0).unwrap();
    let _queued = Connection::to(full.local_addr().unwrap());
    let status = |first, record| {
        let setup = through(Proxy::before(&origin), &[first, good.address]).record("socks.server_connect_timeout", 0);
        setup.record(record, 2).start().get("/").status
    };

    assert_eq!(status(silent, "socks.socks_timeout"), 200);
    assert_eq!(status(full.local_addr().unwrap(), "socks.server_connect_timeout"), 200);
    assert_eq!(status(silent, "socks.server_retry_timeout"), 502);
}

#[test]
fn an_origin_that_refuses_is_no_fault_of_the_server() {
    let Some(server) = server() else { return };
    let setup = Setup::new().file("remap.config", format!("map / http://{}/\n", own_address()));
    let mut proxy = through(setup, &[server.address]).start();

    assert!(proxy.get("/").body.text().contains("the connection to the origin failed"));
    assert!(!proxy.whole_log().contains("SOCKS"));
}

#[test]
fn socks_clients_get_http_from_the_cache_and_tunnels_to_the_ports_for_connect() {
    let Some(server) = server().filter(|_| installed("curl")) else { return };
    let (site, other, greeter) = (Origin::counting("max-age=60"), Origin::counting("max-age=60"), own_address());
    let (setup, listener) = (through(Setup::new(), &[server.address]), TcpListener::bind(greeter).unwrap());
    thread::spawn(move || listener.incoming().flatten().for_each(|mut stream| _ = stream.write_all(b"I speak first")));
    let address = SocketAddr::new(setup.address.ip(), setup.address.port() + 1);
    let _proxy = (setup.record("socks.accept_enabled", 1).record("socks.accept_port", address.port()))
        .records_line(&format!("LOCAL proxy.local.incoming_ip_to_bind STRING {}", address.ip()))
        .record("socks.http_port", site.address.port())
        .record("http.connect_ports", format!("{} {}", other.address.port(), greeter.port()))
        .record("url_remap.remap_required", 0)
        .start();
    let curl = |kind: &str, url: String| {
        Said::by(tool("curl").env_clear().args(["-sS", "-m50", "-x", &format!("{kind}://{address}"), &url]))
    };

    for (number, kind) in ["socks4", "socks4a", "socks5", "socks5h"].into_iter().enumerate() {
        assert_eq!(curl(kind, site.url()).success(), "0");
        assert_eq!(curl(kind, format!("http://localhost:{}", other.address.port())).success(), number.to_string());
        assert!(curl(kind, "http://127.0.0.1:25".into()).errors.contains("SOCKS"));
    }

    assert!([site, other].iter().flat_map(Origin::peers).all(|peer| peer.ip() == server.address.ip()));
    let (SocketAddr::V4(to), mut client, mut got) = (greeter, Connection::to(address), [0; 21]) else { unreachable!() };
    client.write([&[4, 1][..], &to.port().to_be_bytes(), &to.ip().octets(), &[0]].concat());
    client.input().read_exact(&mut got).unwrap();
    assert_eq!((got[1], &got[8..]), (90, &b"I speak first"[..]));
    assert!(Connection::to(address).write("GET / HTTP/1.1\r\n\r\n").closes());
}
