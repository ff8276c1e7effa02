//! The built-in origin and the canned responder, as a client sees them.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use ringroad_http::{Limits, Name, Response};

use super::ANY_PORT;
use super::server::true_body;
use crate::Origin;
use crate::origin::Service;

/// Sends `pieces`, and returns all that comes back.
fn exchange(origin: &Origin, pieces: &[&str]) -> Vec<u8> {
    let mut stream = TcpStream::connect(origin.address()).unwrap();
    stream.set_nodelay(true).unwrap();
    pieces.iter().for_each(|piece| stream.write_all(piece.as_bytes()).unwrap());
    // This fails if the origin has closed already.
    drop(stream.shutdown(Shutdown::Write));
    let mut received = Vec::new();
    stream.read_to_end(&mut received).unwrap();
    received
}

fn ask(origin: &Origin, first_words: &str, fields: &str) -> (Response, Vec<u8>) {
    let received = exchange(origin, &[&format!("{first_words} HTTP/1.1\r\nHost: a\r\n{fields}\r\n")]);
    let mut response = Response::default();
    let len = response.parse(&received, &Limits::default()).unwrap().unwrap();
    (response, received[len..].to_vec())
}

fn text(response: &Response, name: Name) -> &str {
    str::from_utf8(response.fields.get(name).unwrap()).unwrap()
}

fn count(received: &[u8], words: &str) -> usize {
    memchr::memmem::find_iter(received, words).count()
}

#[test]
fn the_path_decides_size_cacheability_and_body() {
    let origin = Origin::start(ANY_PORT).unwrap();

    let (page, html) = ask(&origin, "GET /", "");
    let (kept, large) = ask(&origin, "GET /objects/3M/a?ignored", "");
    let (passed, small) = ask(&origin, "GET /uncacheable/10/a", "");

    assert!(text(&page, Name::CacheControl).contains("max-age") && html.starts_with(b"<!doctype html>"));
    assert_eq!((text(&kept, Name::CacheControl), large.len()), ("public, max-age=86400", 3 << 20));
    assert!(large == true_body("/objects/3M/a") && large != true_body("/objects/3M/b"));
    assert_eq!((text(&passed, Name::CacheControl), small.len()), ("no-store", 10));
    assert_eq!(origin.requests(), 3);
}

#[test]
fn bodies_stay_the_same_from_release_to_release() {
    assert_eq!(true_body("/objects/8/a"), [10, 190, 217, 59, 165, 27, 147, 32]);
}

#[test]
fn head_gets_the_length_and_no_body() {
    let (response, body) = ask(&Origin::start(ANY_PORT).unwrap(), "HEAD /objects/5G/a", "Range: bytes=0-1\r\n");

    assert_eq!((response.status, text(&response, Name::ContentLength), body.len()), (200, "5368709120", 0));
}

#[test]
fn a_current_tag_gets_a_304() {
    let origin = Origin::start(ANY_PORT).unwrap();
    for request in ["GET /", "GET /objects/1K/a"] {
        let condition = format!("If-None-Match: {}\r\n", text(&ask(&origin, request, "").0, Name::ETag));

        let (response, body) = ask(&origin, request, &condition);

        assert_eq!((response.status, body.len()), (304, 0));
        assert!(response.fields.has(Name::CacheControl));
        assert_eq!(ask(&origin, "GET /objects/1K/b", &condition).0.status, 200);
    }
}

#[test]
fn single_ranges_are_served() {
    let origin = Origin::start(ANY_PORT).unwrap();
    let whole = true_body("/objects/3000000/a");
    let get = |fields: &str| ask(&origin, "GET /objects/3000000/a", fields);

    for (range, part) in [("5-9", 5..10), ("700000-", 700_000..3_000_000), ("-3", 2_999_997..3_000_000)] {
        let (response, body) = get(&format!("Range: bytes={range}\r\n"));
        let expected = format!("bytes {}-{}/3000000", part.start, part.end - 1);
        assert_eq!((response.status, text(&response, Name::ContentRange)), (206, &*expected));
        assert!(body == whole[part]);
    }
    let (beyond, _) = get("Range: bytes=3000000-\r\n");
    assert_eq!((beyond.status, text(&beyond, Name::ContentRange)), (416, "bytes */3000000"));
    assert_eq!(get("Range: bytes=0-1,5-6\r\n").0.status, 200);
    assert_eq!(get("Range: bytes=0-1\r\nIf-Range: \"old\"\r\n").0.status, 200);
    assert_eq!(ask(&origin, "GET /", "Range: bytes=2-8\r\n").1, b"doctype");
}

#[test]
fn other_requests_are_refused() {
    let origin = Origin::start(ANY_PORT).unwrap();
    for (request, status) in [
        ("GET /nothing", 404),
        ("GET /objects/1K", 404),
        ("GET /objects/huge/a", 404),
        ("GET /objects/1025G/a", 404),
        ("DELETE /", 405),
        ("GET  two spaces", 400),
    ] {
        assert_eq!(ask(&origin, request, "").0.status, status, "{request}");
    }
}

#[test]
fn pipelined_requests_are_answered_until_one_says_close() {
    let requests = "GET / HTTP/1.1\r\nHost: a\r\n\r\nGET / HTTP/1.0\r\n\r\nGET / HTTP/1.1\r\nHost: a\r\n\r\n";

    assert_eq!(count(&exchange(&Origin::start(ANY_PORT).unwrap(), &[requests]), "200 OK"), 2);
}

#[test]
fn the_canned_responder_answers_each_head_however_it_is_cut() {
    let responder = Origin::serving(ANY_PORT, Service::canned(2), 1).unwrap();

    let received = exchange(&responder, &["GET /a HTTP/1.1\r\n\r\nGET /b HTTP/1.1\r", "\n\r", "\nGET /unfinished"]);

    assert_eq!(received, b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n..".repeat(2));
}

#[test]
fn an_address_in_use_is_refused_until_its_origin_is_dropped() {
    let first = Origin::start(ANY_PORT).unwrap();
    let address = first.address();

    assert_eq!(Origin::start(address).unwrap_err().kind(), std::io::ErrorKind::AddrInUse);
    drop(first);
    assert_eq!(Origin::start(address).unwrap().address(), address);
}
