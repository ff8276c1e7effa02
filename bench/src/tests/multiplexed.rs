//! Runs over HTTP/2, against a server without TLS whose replies a test writes.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Instant;

use bytes::Bytes;
use ringroad_http2::{Block, BodyTimeouts, Code, Field, Follows, Part, Session, Settings, StreamId};

use super::load::assert_all_fail;
use super::server::{ok, serve, true_body};
use super::{ANY_PORT, measure};
use crate::tally::Failure;

struct Asked {
    stream: StreamId,
    path: String,
    /// All the fields, as lines.
    head: String,
}

/// Calls `answer` with the requests of one connection that have not been taken out of the list yet.
fn serve_2(settings: Settings, answer: impl Fn(&mut Session, &mut Vec<Asked>) + Send + Sync + 'static) -> String {
    let (listener, answer) = (TcpListener::bind(ANY_PORT).unwrap(), Arc::new(answer));
    let url = format!("http://{}/ --http2", listener.local_addr().unwrap());
    thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let answer = answer.clone();
            thread::spawn(move || exchange(socket, settings, &*answer));
        }
    });
    url
}

fn exchange(mut socket: TcpStream, settings: Settings, answer: &dyn Fn(&mut Session, &mut Vec<Asked>)) -> Option<()> {
    let (now, mut input, mut asked) = (Instant::now(), Vec::new(), Vec::new());
    let mut session = Session::server(settings, now).unwrap();
    socket.set_nodelay(true).unwrap();
    loop {
        let (mut out, mut buffer) = (Vec::new(), [0; 4096]);
        session.send(&mut out, usize::MAX, now);
        socket.write_all(&out).ok()?;
        let len = socket.read(&mut buffer).ok().filter(|&len| len > 0)?;
        input.extend_from_slice(&buffer[..len]);
        let mut rest = &input[..];
        while let Some(arrival) = session.receive(&mut rest, now) {
            assert_eq!((&arrival.part, arrival.is_last), (&Part::Request, true));
            asked.push(describe(arrival.stream, session.fields()));
        }
        input = rest.to_vec();
        answer(&mut session, &mut asked);
    }
}

fn describe(stream: StreamId, fields: &Block) -> Asked {
    let head = fields.iter().map(|(name, value)| format!("{}: {}\n", name.escape_ascii(), value.escape_ascii()));
    Asked { stream, path: fields.get(":path").unwrap().escape_ascii().to_string(), head: head.collect() }
}

fn reply(session: &mut Session, stream: StreamId, status: &str, body: Vec<u8>) {
    let fields = [Field::known(":status", status.as_bytes()), Field::known("x-cache", b"HIT")];
    session.respond(stream, &fields, Follows::Body(&[&Bytes::from(body)], BodyTimeouts::ENDLESS));
}

fn reply_truly(session: &mut Session, asked: &mut Vec<Asked>) {
    asked.drain(..).for_each(|one| reply(session, one.stream, "200", true_body(&one.path)));
}

fn serve_each(answer: impl Fn(&mut Session, Asked) + Send + Sync + 'static) -> String {
    serve_2(Settings::default(), move |session, asked| asked.drain(..).for_each(|one| answer(session, one)))
}

#[test]
fn a_connection_has_as_many_streams_as_asked_and_every_body_is_verified() {
    let most = Arc::new(Mutex::new(0));
    let seen = most.clone();
    let server = serve_2(Settings::default(), move |session, asked| {
        let mut most = seen.lock().unwrap();
        *most = asked.len().max(*most);
        if *most >= 5 {
            reply_truly(session, asked);
        }
    });

    let report = measure(&format!("{server} -c 1 --streams 5 --sizes 0,100,70K,3M"));

    assert_eq!((report.failure(), report.tally.failed(), *most.lock().unwrap()), (None, 0, 5), "{report}");
    let json = report.to_json();
    assert_eq!((&json["verified"], &json["hit_ratio"], &json["streams"]), (&true.into(), &1.0.into(), &5.into()));
}

#[test]
fn the_request_has_the_url_and_the_given_fields() {
    let head = Arc::new(Mutex::new(String::new()));
    let seen = head.clone();
    let server = serve_each(move |session, one| {
        session.send_interim(one.stream, &[Field::known(":status", b"103")]);
        reply(session, one.stream, "204", Vec::new());
        *seen.lock().unwrap() = one.head;
    });

    let report = measure(&format!("{} -c 1 -H Host:a.test -H X-Mine:1", server.replace("/ ", "/page?q ")));

    assert_eq!(report.tally.failed(), 0, "{report}");
    assert_eq!(*head.lock().unwrap(), ":method: GET\n:scheme: http\n:authority: a.test\n:path: /page?q\nx-mine: 1\n");
}

#[test]
fn each_way_to_fail_is_counted_as_its_kind() {
    type Answer = fn(&mut Session, Asked);
    let answers: [(Answer, Failure, &str); 6] = [
        (|session, one| reply(session, one.stream, "200", vec![0; 1024]), Failure::Body, "differs at byte"),
        (|session, one| reply(session, one.stream, "200", true_body(&one.path)[..9].into()), Failure::Body, "after 9"),
        (|session, one| reply(session, one.stream, "503", vec![0; 5]), Failure::Status, "status 503"),
        (|session, one| reply(session, one.stream, "2000", vec![]), Failure::Malformed, "not valid HTTP/2"),
        (|session, one| session.reset(one.stream, Code::REFUSED_STREAM), Failure::Closed, "reset with code 7"),
        (|_, _| {}, Failure::Timeout, "--timeout"),
    ];
    for (answer, kind, words) in answers {
        let timeout = if kind == Failure::Timeout { "200ms" } else { "60s" };
        assert_all_fail(
            &measure(&format!("{} -c 1 -m 2 --keys 9 --timeout {timeout}", serve_each(answer))),
            kind,
            words,
        );
    }
}

#[test]
fn a_server_that_allows_few_streams_and_keeps_closing_causes_no_error() {
    let server = serve_2(Settings { concurrent_streams: 2, ..Settings::default() }, |session, asked| {
        if asked.iter().any(|one| one.stream.number() > 6) {
            session.shut_down();
        }
        reply_truly(session, asked);
    });

    let report = measure(&format!("{server} -c 2 -m 8 --keys 9"));

    assert_eq!((report.failure(), report.tally.failed()), (None, 0), "{report}");
}

#[test]
fn a_fixed_rate_is_shared_by_the_streams() {
    let report = measure(&format!("{} -c 2 -m 3 --keys 9 --rate 200", serve_2(Settings::default(), reply_truly)));

    let due = report.tally.responses + report.tally.unsent;
    assert!(report.tally.failed() == 0 && [20, 200, 2000].contains(&due), "{report}");
}

#[test]
fn a_server_of_http_1_is_no_success() {
    let report = measure(&format!("{} --http2 -c 1", serve(|_| ok("", b"this is not a frame"))));

    assert_all_fail(&report, Failure::Malformed, "not valid HTTP/2");
}
