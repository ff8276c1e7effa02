//! The examples that have sockets of their own, or list the cache, on both servers.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use crate::kit::*;

/// Plays `story` with ringroad, and then with Traffic Server.
fn on_both(setup: impl Fn() -> Setup, story: impl Fn(SocketAddr)) {
    if has_c_plugins() {
        story(setup().start().address);
        story(Peer::traffic_server(setup()).address);
    }
}

/// For the examples whose ports are fixed.
fn on_own_host(story: impl FnOnce() + Send) {
    Namespace::new().inspect(|host| host.enter(story));
}

fn with_example(origin: &Origin, name: &str, arguments: &str) -> Setup {
    let setup = Proxy::before(origin).example_plugin(name);
    let line = format!("{} {arguments}\n", setup.path(&format!("c_{name}.so")).display());
    setup.file("plugin.config", line)
}

/// Answers each connection on a thread of its own.
fn serve(listener: TcpListener, answer: impl Fn(TcpStream) + Send + Sync + 'static) {
    let answer = Arc::new(answer);
    thread::spawn(move || {
        for (stream, answer) in listener.incoming().flatten().zip(std::iter::repeat(answer)) {
            thread::spawn(move || answer(stream));
        }
    });
}

#[test]
fn cache_scan_lists_each_stored_response() {
    let origin = Origin::serve(|request| {
        reply(200)
            .max_age(600)
            .field("X-Mark", request.target())
            .body(noise(1, if request.target() == "/large" { 9 * MIB } else { 9 }))
    });

    on_both(
        || with_example(&origin, "cache_scan", ""),
        |proxy| {
            let fetch = |target: &str| Connection::to(proxy).send(get(target)).body.text();
            (0..3).for_each(|number| _ = Connection::to(proxy).send(get(&format!("/{number}"))));
            // Traffic Server lists only what has left its write buffer.
            Connection::to(proxy).send(get("/large"));

            eventually("all are listed", || fetch("/show-cache").contains("X-Mark: /2"));
            let page = fetch("/show-cache");
            for number in 0..3 {
                assert!(page.contains(&format!("URL: {}/{number}\n", origin.url())), "{page}");
                assert!(page.contains(&format!("X-Mark: /{number}\r\n")), "{page}");
            }
        },
    );
}

#[test]
fn protocol_keeps_its_own_objects_in_the_cache() {
    on_own_host(|| {
        let (origin, asked) = (Origin::always(reply(404)), Arc::new(AtomicUsize::new(0)));
        let counted = asked.clone();
        serve(TcpListener::bind("127.0.0.1:4112").unwrap(), move |mut stream| {
            let mut request = [0; 100];
            let len = stream.read(&mut request).unwrap();
            counted.fetch_add(1, SeqCst);
            stream.write_all(&request[..len].to_ascii_uppercase()).unwrap();
        });

        // The plugin does not put the server's port in network order, so its two bytes are the same.
        on_both(
            || with_example(&origin, "protocol", "4666 4112"),
            |_| {
                let fetch = |name| {
                    let (mut stream, mut answer) = (TcpStream::connect("127.0.0.1:4666").unwrap(), String::new());
                    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
                    stream.write_all(format!("127.0.0.1 {name} \r\n\r\n").as_bytes()).unwrap();
                    stream.read_to_string(&mut answer).unwrap();
                    answer.split(' ').nth(1).unwrap_or_default().to_owned()
                };
                asked.store(0, SeqCst);

                assert_eq!(["a", "b", "a", "b"].map(fetch), ["A", "B", "A", "B"]);
                assert_eq!(asked.load(SeqCst), 2);
            },
        );
    });
}

#[test]
fn intercept_answers_misses_from_its_own_socket() {
    on_own_host(|| {
        let origin = Origin::always(reply(404));
        let own =
            Origin::serve_on(TcpListener::bind("127.0.0.1:60000").unwrap(), |_| reply(200).max_age(60).body("own"));

        on_both(
            || with_example(&origin, "intercept", ""),
            |proxy| {
                let before = own.requests();
                let bodies = [(); 2].map(|()| Connection::to(proxy).send(get("/a")).body.text());

                assert_eq!(bodies, ["own", "own"]);
                assert_eq!((own.requests() - before, origin.requests()), (1, 0));
            },
        );
    });
}

#[test]
fn server_transform_has_a_body_changed_by_another_server() {
    on_own_host(|| {
        let origin = Origin::always(reply(200).body("quiet"));
        // The plugin means port 7, and does not put it in network order.
        serve(TcpListener::bind(("127.0.0.1", 7_u16.to_be())).unwrap(), |mut stream| {
            let mut message = [0; 9];
            stream.read_exact(&mut message).unwrap();
            stream.write_all(&message.to_ascii_uppercase()).unwrap();
            stream.shutdown(Shutdown::Write).unwrap();
        });

        on_both(
            || with_example(&origin, "server_transform", ""),
            |proxy| assert_eq!(Connection::to(proxy).send(get("/a")).body.text(), "QUIET"),
        );
    });
}

#[test]
fn passthru_serves_the_proxy_on_a_port_of_its_own() {
    let (origin, port) = (Origin::always(reply(200).body("page")), own_address());
    let line = format!("CONFIG config.plugin.passthru.server_ports STRING {}:ip-in={}", port.port(), port.ip());

    on_both(
        || with_example(&origin, "passthru", "").records_line(&line),
        |_| assert_eq!(Connection::to(port).send(get("/a")).body.text(), "page"),
    );
}

/// The real server fails an assertion in this one, so there is nothing to compare. Its thread reads the file and
/// then forgets that it has, so all that shows is that the tag is gone.
#[test]
fn thread_pool_resumes_a_transform_from_its_own_threads() {
    if has_c_plugins() {
        let page = reply(200).field("Content-Type", "text/html").field("X-Psi", "true").body("a<!--include=part-->c");
        let origin = Origin::always(page);
        let setup = with_example(&origin, "thread_pool", "").file("include/part", "b\n");
        let folder = setup.folder().display().to_string();

        assert_eq!(setup.record("plugin.plugin_dir", folder).start().get("/").body.text(), "ac");
    }
}
