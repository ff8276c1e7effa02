//! `compress.so`, with the bodies decoded.

use std::io::Read;

use super::assert_field;
use crate::kit::*;

fn decoded(reply: &Reply) -> Vec<u8> {
    let (mut plain, coded) = (Vec::new(), &reply.body[..]);
    let mut decoder: Box<dyn Read> = match reply.field("Content-Encoding").as_deref() {
        Some("gzip") => Box::new(flate2::read::GzDecoder::new(coded)),
        Some("deflate") => Box::new(flate2::read::ZlibDecoder::new(coded)),
        Some("br") => Box::new(brotli::Decompressor::new(coded, 4096)),
        Some("zstd") => Box::new(zstd::Decoder::new(coded).unwrap()),
        _ => Box::new(coded),
    };
    decoder.read_to_end(&mut plain).unwrap();
    plain
}

fn before(origin: &Origin, settings: &str) -> Proxy {
    let settings = format!("compressible-content-type text/*\nsupported-algorithms gzip,deflate,br,zstd\n{settings}");
    Proxy::before(origin)
        .record("http.normalize_ae", 0)
        .file("plugin.config", "compress.so own")
        .file("own", settings)
        .start()
}

fn text(lines: usize) -> Vec<u8> {
    (0..lines).flat_map(|line| format!("line {line}\n").into_bytes()).collect()
}

#[test]
fn each_coding_gives_the_body_back_whichever_is_stored() {
    let body = text(9000);
    for (settings, fetches) in [("cache true", 5), ("cache false", 1)] {
        let origin = Origin::always(resource("a", body.clone()).max_age(60).field("Content-Type", "text/css"));
        let proxy = before(&origin, settings);
        let cases = [
            ("identity", None),
            ("gzip, br;q=0.0", Some("gzip")),
            ("deflate", Some("deflate")),
            ("gzip, br", Some("br")),
            ("br, zstd", Some("zstd")),
            ("gzip, deflate", Some("gzip")),
        ];
        for (accepted, coding) in [cases, cases].concat() {
            let reply = proxy.send(get("/").field("Accept-Encoding", accepted));

            assert!(decoded(&reply) == body && (reply.body.len() < body.len() / 2) == coding.is_some(), "{accepted}");
            assert_eq!(reply.field("Content-Encoding").as_deref(), coding);
            assert_field(&reply, "Vary", "Accept-Encoding");
            assert_field(&reply, "ETag", if coding.is_some() { "W/\"a\"" } else { "\"a\"" });
        }
        assert_eq!(origin.requests(), fetches, "{settings}");
        assert_eq!(proxy.send(get("/new").field("Accept-Encoding", "gzip").range("5-6")).body, *"0\n");
        assert_eq!(decoded(&proxy.send(get("/new").field("Accept-Encoding", "gzip"))), body);
    }
}

#[test]
fn a_304_leaves_a_compressed_variant_to_the_clients_that_accept_it() {
    let page = reply(200).stale().tag("a").field("Content-Type", "text/css").field("Vary", "Tag").body(text(500));
    let origin =
        Origin::script([page.clone(), reply(304).max_age(60).field("Age", 0).tag("a").field("Vary", "Tag"), page]);
    let proxy = before(&origin, "");

    for _ in 0..3 {
        let reply = proxy.send(get("/").field("Accept-Encoding", "gzip"));
        assert!(
            reply.has("Content-Encoding") && reply.has("Content-Length") && decoded(&reply) == text(500),
            "{reply:?}"
        );
    }
    assert_eq!(proxy.get("/").body, text(500));
}

#[test]
fn what_has_come_is_sent_when_the_origin_pauses() {
    for settings in ["flush true", "flush false"] {
        let gate = Gate::new();
        let origin = Origin::always(
            reply(200).field("Content-Type", "text/css").chunked().body(text(500)).paused_after(7, &gate),
        );
        let proxy = before(&origin, settings);
        let mut connection = proxy.begin(get("/").field("Accept-Encoding", "gzip"));
        let (head, mut decoder) = (connection.head(), flate2::write::GzDecoder::new(Vec::new()));

        while decoder.get_ref() != b"line 0\n" {
            std::io::Write::write_all(&mut decoder, &connection.read(1)).unwrap();
            std::io::Write::flush(&mut decoder).unwrap();
        }
        gate.open();
        assert!(connection.finish(head).whole);
    }
}
