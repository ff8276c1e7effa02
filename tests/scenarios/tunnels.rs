//! CONNECT, blind ports, WebSocket and half-closed connections.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener};
use std::thread;

use crate::kit::*;

/// Sends back all that it gets, and then says "bye". With `accepts_upgrade`, it first answers a request with a 101.
fn echo(accepts_upgrade: bool) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let exchange = move |stream| {
        let mut connection = Connection::over(stream);
        if accepts_upgrade {
            assert_eq!(connection.any_head().field("Upgrade").unwrap(), "websocket");
            connection.write(
                "HTTP/1.1 101 Go\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: x\r\n\r\nhello",
            );
        }
        let mut output = connection.stream().try_clone().unwrap();
        let _ = std::io::copy(connection.input(), &mut output).and_then(|_| output.write_all(b"bye"));
    };
    thread::spawn(move || listener.incoming().flatten().for_each(|stream| _ = thread::spawn(move || exchange(stream))));
    address
}

/// Sends megabytes and stops sending, and expects them back after `greeting`, and then the echo's last word.
#[track_caller]
fn assert_echoes(mut connection: Connection, greeting: &str) {
    let (mut output, mut echoed) = (connection.stream().try_clone().unwrap(), Vec::new());
    thread::spawn(move || output.write_all(&noise(1, 5 * MIB)).and_then(|()| output.shutdown(Shutdown::Write)));
    connection.input().read_to_end(&mut echoed).unwrap();
    assert!(echoed == [greeting.as_bytes(), &noise(1, 5 * MIB), b"bye"].concat());
}

fn forward_proxy(port: u16) -> Setup {
    Setup::new()
        .record("url_remap.remap_required", 0)
        .records_line(&format!("CONFIG proxy.config.http.connect_ports STRING {port}"))
}

fn upgrade() -> Request {
    get("/chat")
        .field("Connection", "keep-alive, Upgrade")
        .field("Upgrade", "websocket")
        .field("Sec-WebSocket-Key", "x")
}

fn websocket_proxy() -> Setup {
    Setup::new().file("remap.config", format!("map ws://site.test/ ws://{}/\n", echo(true)))
}

#[test]
fn connect_opens_a_tunnel_to_the_listed_ports_only() {
    let (target, other) = (echo(false), echo(false));
    let proxy = forward_proxy(target.port()).start();

    let mut tunnel = proxy.connect();
    let head = tunnel.write([request("CONNECT", &target.to_string()).bytes(), b"early".into()].concat()).any_head();

    assert!(
        head.first_line.starts_with("HTTP/1.1 200") && !head.has("Transfer-Encoding") && !head.has("Content-Length")
    );
    assert_echoes(tunnel, "early");
    let mut refused = proxy.connect();
    assert_eq!(refused.send(request("CONNECT", &other.to_string())).status, 403);
    assert!(refused.closes());
}

#[test]
fn connect_goes_through_a_parent_unless_the_records_say_otherwise() {
    let target = echo(false);
    let parent = forward_proxy(target.port()).record("http.response_server_str", "parent").start();
    let rule = format!("dest_domain=. parent=\"{}\"\n", parent.address);

    for (record, value, is_through_parent) in [
        ("CONFIG proxy.config.http.uncacheable_requests_bypass_parent", 0, true),
        ("CONFIG proxy.config.http.uncacheable_requests_bypass_parent", 1, false),
        ("LOCAL proxy.local.http.parent_proxy.disable_connect_tunneling", 1, false),
    ] {
        let setup = forward_proxy(target.port()).file("parent.config", &rule).record("http.response_server_enabled", 0);
        let edge = setup
            .record("http.uncacheable_requests_bypass_parent", 0)
            .records_line(&format!("{record} INT {value}"))
            .start();

        let mut tunnel = edge.begin(request("CONNECT", &target.to_string()));

        assert_eq!(tunnel.any_head().has("Server"), is_through_parent, "{record} {value}");
        assert_echoes(tunnel, "");
    }
}

#[test]
fn forward_connect_method_sends_connect_to_the_next_hop() {
    let origin = Origin::always(reply(407).body("who are you?"));
    let proxy = forward_proxy(origin.address.port()).record("http.forward_connect_method", 1).start();

    assert_eq!(proxy.send(request("CONNECT", &origin.address.to_string())).body, "who are you?");
    assert_eq!(origin.last().first_line, format!("CONNECT {} HTTP/1.1", origin.address));
}

#[test]
fn a_blind_port_tunnels_where_its_rule_says_and_nowhere_without_one() {
    let (setup, unmapped) = (Setup::new(), own_address());
    let ports =
        [setup.address, unmapped].map(|address| format!("{}:ip-in={}:blind", address.port(), address.ip())).join(" ");
    let rule = format!("map tunnel://{} tunnel://{}\n", setup.address, echo(false));
    let proxy = setup.record("http.server_ports", ports).file("remap.config", rule).start();

    assert_echoes(proxy.connect(), "");
    assert!(Connection::to(unmapped).closes());
}

#[test]
fn a_websocket_passes_both_ways_and_outlasts_the_timeouts_for_requests() {
    let setup = websocket_proxy()
        .record("http.transaction_active_timeout_in", 1)
        .record("http.transaction_no_activity_timeout_in", 1);
    let proxy = setup.record("http.accept_no_activity_timeout", 2).start();

    let mut socket = proxy.begin(upgrade());
    let head = socket.any_head();
    assert!(proxy.connect().closes());

    assert!(head.first_line.starts_with("HTTP/1.1 101") && head.has("Sec-WebSocket-Accept"));
    assert_eq!(
        (head.field("Upgrade").unwrap(), head.field("Connection").unwrap()),
        ("websocket".into(), "Upgrade".into())
    );
    assert_echoes(socket, "hello");
    assert_eq!(proxy.get("/chat").status, 404);
}

#[test]
fn websockets_have_their_own_timeouts_and_limit() {
    for timeout in ["no_activity_timeout", "active_timeout"] {
        let setup = websocket_proxy().record(&format!("websocket.{timeout}"), 2);
        let proxy = setup.record("http.websocket.max_number_of_connections", 1).start();
        let mut socket = proxy.begin(upgrade());
        socket.any_head();
        socket.input().read_exact(&mut [0; 5]).unwrap();

        let second = proxy.begin(upgrade()).head().status;

        assert!(socket.closes() && [503, 101].contains(&second));
        eventually("there is room again", || proxy.begin(upgrade()).head().status == 101);
    }
    assert_eq!(
        websocket_proxy().record("http.websocket.max_number_of_connections", 0).start().send(upgrade()).status,
        503
    );
}

#[test]
fn an_origin_that_declines_an_upgrade_is_relayed_and_not_cached() {
    let origin = Origin::always(reply(200).max_age(60).body("plain"));
    let proxy = Proxy::before(&origin).start();

    assert_eq!(proxy.send(upgrade()).body, "plain");
    assert!(!proxy.is_cached("/chat"));
}

#[test]
fn without_half_open_a_client_that_stops_sending_has_left() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).held_at(&gate));
    let proxy = Proxy::before(&origin).record("http.allow_half_open", 0).start();
    let mut connection = proxy.begin(get("/"));
    gate.await_arrivals(1);

    connection.stream().shutdown(Shutdown::Write).unwrap();

    assert!(connection.closes());
    gate.open();
}
