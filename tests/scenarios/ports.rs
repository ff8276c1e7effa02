//! The options of a port that need no router.

use std::net::{SocketAddr, TcpListener};

use socket2::{Domain, Protocol, Socket, Type};

use crate::kit::*;

/// Gives the folder a second port with these options, and says where that is.
fn with_port(setup: Setup, options: &str) -> (Setup, SocketAddr) {
    let describe = |address: SocketAddr| format!("{}:ip-in={}", address.port(), address.ip());
    let (first, second) = (describe(setup.address), own_address());
    (setup.record("http.server_ports", format!("{first} {}:{options}", describe(second))), second)
}

fn sockets(options: &str, address: SocketAddr) -> String {
    Said::by(tool("ss").args([options, "src", &address.to_string()])).success()
}

#[test]
fn ip_out_gives_a_ports_requests_their_own_source_and_their_own_connections() {
    let origin = Origin::always(reply(200));
    let (setup, special) = with_port(Proxy::before(&origin).cores(1), "ip-out=[::1]:ip-out=127.0.0.77");
    let proxy = setup.start();

    [proxy.address, special, proxy.address, special]
        .into_iter()
        .for_each(|port| _ = Connection::to(port).send(get("/")));

    let sources: Vec<_> = origin.seen().iter().map(|seen| seen.peer.ip().to_string()).collect();
    assert_eq!(sources, ["127.0.0.1", "127.0.0.77", "127.0.0.1", "127.0.0.77"]);
    assert_eq!(origin.connections(), 2);
}

#[test]
fn ip_resolve_chooses_the_family_for_a_ports_requests() {
    let Ok(listener) = TcpListener::bind("[::1]:0") else { return eprintln!("skipped: this host has no IPv6") };
    let origin = Origin::serve_on(listener, |_| reply(200));
    let setup = Setup::new().file("remap.config", format!("map / http://twin.test:{}/\n", origin.address.port()));
    let setup = setup.file("hosts", format!("{} twin.test\n::1 twin.test\n", own_address().ip()));
    let (setup, special) = with_port(setup.record("hostdb.host_file.path", "hosts"), "ip-resolve=ipv6;only");
    let proxy = setup.start();

    assert_eq!((proxy.get("/").status, Connection::to(special).send(get("/")).status), (502, 200));
}

#[test]
fn an_mptcp_port_speaks_multipath_and_plain_tcp() {
    let Some(socket) = Socket::new(Domain::IPV4, Type::STREAM, Some(Protocol::MPTCP)).ok().filter(|_| installed("ss"))
    else {
        return eprintln!("skipped: this kernel has no Multipath TCP");
    };
    let origin = Origin::always(reply(200).max_age(60).body(noise(1, 900 * KIB)));
    let (setup, special) = with_port(Proxy::before(&origin), "mptcp");
    let proxy = setup.start();
    socket.connect(&special.into()).unwrap();

    for mut client in [Connection::over(socket.into()), Connection::to(special)] {
        assert!((0..4).all(|_| client.send(get("/")).body == noise(1, 900 * KIB)));
    }
    assert!(!sockets("-HlM", special).is_empty() && sockets("-HlM", proxy.address).is_empty());
}

#[test]
fn the_backlog_follows_a_reload() {
    if !installed("ss") {
        return;
    }
    let proxy = Setup::new().record("net.listen_backlog", 77).start();
    let backlog = || sockets("-Hlt", proxy.address).split_whitespace().nth(2).unwrap().to_owned();
    assert_eq!(backlog(), "77");

    proxy.ctl("config set proxy.config.net.listen_backlog 99");

    assert_eq!(backlog(), "99");
}
