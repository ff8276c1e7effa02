//! `ats_fastcgi.so`, before a real php-fpm.

use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::{io, thread};

use rustix::process::{Pid, Signal, kill_process};

use super::assert_field;
use crate::kit::*;

const SCRIPTS: [(&str, &str); 8] = [
    ("www/env.php", "echo json_encode($_SERVER);"),
    ("www/echo.php", "header('Cache-Control: no-store'); readfile('php://input');"),
    ("www/status.php", "header('HTTP/1.1 404 Lost'); error_log(\"two\\nlines\"); echo 'gone';"),
    ("www/moved.php", "header('Location: http://other.test/');"),
    ("www/nap.php", "usleep(20000); echo 'awake';"),
    ("www/held.php", "header('Cache-Control: max-age=60'); echo file_get_contents($_SERVER['HTTP_SOURCE']);"),
    ("www/half.php", "header('Cache-Control: max-age=60'); printf('%10d', getmypid()); flush(); sleep(100);"),
    ("secret.php", "echo 'secret';"),
];

fn php_fpm(workers: usize) -> Option<Peer> {
    let setup = SCRIPTS.iter().fold(Setup::new(), |setup, (name, code)| setup.file(name, format!("<?php {code}")));
    installed("php-fpm").then(|| Peer::php_fpm(setup, workers))
}

/// Each of `more` is a name and a value.
fn settings(php: &Peer, address: SocketAddr, more: &[&str]) -> String {
    let root = format!("root_directory {}/", php.setup().path("www").display());
    let usual = [format!("server_ip {}", address.ip()), format!("server_port {}", address.port()), root];
    let line = |pair: &str| format!("CONFIG proxy.config.http.fcgi.host.{}\n", pair.replacen(' ', " STRING ", 1));
    usual.iter().map(String::as_str).chain(more.iter().copied()).map(line).collect()
}

fn before(origin: &Origin, settings: String) -> Setup {
    Proxy::before(origin).file("plugin.config", "ats_fastcgi.so fcgi.config").file("fcgi.config", settings)
}

#[test]
fn scripts_get_the_request_and_make_the_reply_over_either_kind_of_socket() {
    let Some(php) = php_fpm(4) else { return };
    let (origin, socket) = (
        Origin::always(reply(200).body("origin")),
        format!("server_ip unix:{}", php.setup().path("php.sock").display()),
    );
    let rules = format!(
        "map /off/ {0}/ @plugin=ats_fastcgi.so @pparam=0\nmap /unix/ {0}/ @plugin=ats_fastcgi.so @pparam=unix.config\n\
        map /front/ {0}/env.php/ \nmap / {0}/",
        origin.url()
    );
    let setup = before(&origin, settings(&php, php.address, &[])).file("remap.config", rules);
    let proxy = setup.file("unix.config", settings(&php, php.address, &[&socket, "hostname own.test"])).start();
    let variables = |request| serde_json::from_slice::<serde_json::Value>(&proxy.send(request).body).unwrap();

    let request_with_fields =
        get("/%65nv.php/a%20b?q=1").field("Proxy", "http://a.test/").field("X-Tag", "real").field("X_Tag", "forged");
    let seen =
        variables(request_with_fields.field("Cookie", "a=1").field("Cookie", "b=2").field("Long", "x".repeat(300)));
    let names = ["SCRIPT_NAME", "PATH_INFO", "QUERY_STRING", "REMOTE_ADDR", "HTTP_X_TAG", "HTTP_COOKIE", "HTTP_LONG"];
    assert_eq!(
        names.map(|name| seen[name].as_str().unwrap()),
        ["/env.php", "/a b", "q=1", "127.0.0.1", "real", "a=1; b=2", &"x".repeat(300)]
    );
    assert!(seen.get("HTTP_PROXY").is_none());
    assert_eq!(variables(get("/unix/env.php"))["SERVER_NAME"], "own.test");
    assert_eq!(variables(get("/front/any/path"))["PATH_INFO"], "/any/path");
    assert_eq!(["/off/env.php", "/style.css", "/a.phpx"].map(|target| proxy.get(target).body.text()), ["origin"; 3]);

    let body = noise(1, 3 * MIB);
    for target in ["/echo.php", "/unix/echo.php"] {
        let echo = proxy.send(request("PUT", target).body(body.clone()));
        assert!(echo.body == body, "{target}: {echo:?}");
    }
    let mut chunked = proxy.begin(request("PUT", "/echo.php").field("Transfer-Encoding", "chunked"));
    assert_eq!(chunked.write("2\r\nab\r\n1\r\nc\r\n0\r\n\r\n").reply().body, *"abc");

    let lost = proxy.get("/status.php");
    assert!(lost.first_line.ends_with("404 Lost") && lost.body == *"gone" && !lost.has("Status"), "{lost:?}");
    eventually("its stderr was logged", || {
        proxy.log().lines().any(|line| line.contains("two") && line.contains("lines"))
    });
    assert_field(&proxy.get("/moved.php"), "Location", "http://other.test/");
    assert_eq!([proxy.get("/moved.php").status, proxy.get("/none.php").status], [302, 404]);
    assert_eq!(proxy.send(request("HEAD", "/env.php")).status, 200);

    for target in ["/../secret.php", "/%2e%2e/secret.php", "/a/../../secret.php"] {
        assert_eq!(proxy.get(target).status, 404, "{target}");
    }
    for target in ["/..%2fsecret.php", "/a%00/env.php", "/env.php/a%0ab"] {
        assert_eq!(proxy.get(target).status, 400, "{target}");
    }
}

#[test]
fn replies_are_collapsed_and_cached_unless_the_worker_is_killed_in_the_middle() {
    let Some(php) = php_fpm(4) else { return };
    let gate = Gate::new();
    let source = Origin::always(reply(200).body("made once").then_close().held_at(&gate));
    let proxy = before(&source, settings(&php, php.address, &[])).start();

    let mut waiting = proxy.begin_many(8, get("/held.php").field("Source", source.url()));
    gate.open();
    assert!(waiting.iter_mut().all(|connection| connection.reply().body == *"made once"));
    eventually("it was stored", || proxy.is_cached("/held.php"));
    assert_eq!(source.requests(), 1);

    let mut connection = proxy.begin(get("/half.php"));
    let (head, worker) = (connection.head(), connection.read(10).text().trim().parse().unwrap());
    kill_process(Pid::from_raw(worker).unwrap(), Signal::KILL).unwrap();
    assert!(!connection.finish(head).whole && !proxy.is_cached("/half.php"));
    assert_eq!(proxy.get("/nap.php").body, *"awake");

    drop(php);
    assert_eq!(proxy.get("/nap.php").status, 502);
}

#[test]
fn a_full_queue_answers_503_and_those_in_it_get_their_turn() {
    let Some(php) = php_fpm(4) else { return };
    let gate = Gate::new();
    let source = Origin::always(reply(200).then_close().held_at(&gate));
    let proxy = before(&source, settings(&php, php.address, &["max_connections 2", "request_queue_size 3"])).start();
    let (statuses, arrived) = mpsc::channel();

    for number in 0..9 {
        let (mut connection, statuses) =
            (proxy.begin(get(&format!("/held.php?{number}")).field("Source", source.url())), statuses.clone());
        thread::spawn(move || statuses.send(connection.reply().status));
    }
    assert_eq!(arrived.iter().take(4).collect::<Vec<_>>(), [503; 4]);
    gate.await_arrivals(2);
    assert_eq!(source.requests(), 2);
    gate.open();
    assert_eq!(arrived.iter().take(5).collect::<Vec<_>>(), [200; 5]);
}

#[test]
fn more_connections_than_workers_leave_nobody_waiting_for_an_idle_one() {
    let Some(php) = php_fpm(1) else { return };
    let setup = before(&Origin::always(reply(200)), settings(&php, php.address, &["min_connections 4"]));
    let proxy = setup.record("http.transaction_no_activity_timeout_out", 8).start();

    for _ in 0..3 {
        let mut connections: Vec<_> = (0..6).map(|number| proxy.begin(get(&format!("/nap.php?{number}")))).collect();
        assert!(connections.iter_mut().all(|connection| connection.reply().body == *"awake"));
    }
}

#[test]
fn connections_are_opened_ahead_and_used_as_often_as_is_allowed() {
    let Some(php) = php_fpm(4) else { return };
    let (address, opened) = counting_relay(php.address);
    let more = ["min_connections 1", "max_requests 3"];
    let proxy = before(&Origin::always(reply(200)), settings(&php, address, &more)).cores(1).start();
    eventually("one was opened", || opened.load(SeqCst) == 1);
    proxy.settle();

    (0..7).for_each(|_| assert_eq!(proxy.get("/env.php").status, 200));

    assert_eq!(opened.load(SeqCst), 3);
    proxy.stop();
}

/// Passes connections on to `server`, and counts them.
fn counting_relay(server: SocketAddr) -> (SocketAddr, Arc<AtomicUsize>) {
    let (listener, opened) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicUsize::new(0)));
    let result = (listener.local_addr().unwrap(), opened.clone());
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            opened.fetch_add(1, SeqCst);
            let far = TcpStream::connect(server).unwrap();
            for (mut from, mut to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
                thread::spawn(move || (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Write)));
            }
        }
    });
    result
}
