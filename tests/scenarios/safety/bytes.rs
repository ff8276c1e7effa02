//! The bytes are right, and so is what the head says of them.

use std::fs;

use super::*;

/// Answers a range with this status, and with a checksum that names the bytes which it sends.
fn ranging(status: u16, body: &[u8], is_chunked: bool) -> Origin {
    let body = body.to_vec();
    Origin::serve(move |seen| {
        let (total, range) = (body.len(), seen.field("Range"));
        let (first, last) = range.as_ref().map_or(("0", ""), |range| range[6..].split_once('-').unwrap());
        let part = first.parse::<usize>().unwrap()..last.parse().map_or(total, |last: usize| total.min(last + 1));
        let script = match range {
            Some(_) => reply(status).field("Content-Range", format!("bytes {}-{}/{total}", part.start, part.end - 1)),
            None => reply(200),
        };
        let sums = ["Content-MD5", "Content-Digest", "x-amz-checksum-crc32"];
        let script = sums.iter().fold(script, |script, name| script.field(name, format!("{part:?}")));
        let script = script.field("Repr-Digest", "whole").max_age(60).tag("v1").body(&body[part]);
        if is_chunked { script.chunked() } else { script }
    })
}

#[test]
fn a_part_with_status_200_is_taken_for_a_part() {
    let film = noise(1, 3 * MIB);
    for is_chunked in [false, true] {
        let origin = ranging(200, &film, is_chunked);
        let proxy = Proxy::before(&origin).start();

        let part = proxy.send(get("/").bytes_at(MIB + 5, MIB + 9));

        assert!(part.status == 206 && part.body == film[MIB + 5..MIB + 10], "{part:?}");
        assert!(proxy.get("/").body == film && proxy.get("/").is_hit());
    }
}

#[test]
fn one_that_cannot_be_placed_or_was_not_asked_for_is_relayed_and_not_stored() {
    for range in ["bytes 0-3/10", "bytes 0-3/*", "bytes 0-9/10", "nonsense 0-3"] {
        let origin = Origin::always(reply(200).max_age(60).tag("v1").field("Content-Range", range).body("part"));
        let proxy = Proxy::before(&origin).start();

        assert_eq!(proxy.get("/").body, "part");
        assert!(!proxy.is_cached("/"), "{range}");
    }
}

#[test]
fn a_checksum_goes_only_with_the_bytes_that_it_covers() {
    let film = noise(1, 3 * MIB);
    let origin = ranging(206, &film, false);
    let proxy = Proxy::before(&origin).start();
    let sums = |reply: Reply| {
        ["Content-MD5", "Content-Digest", "x-amz-checksum-crc32", "Repr-Digest"].map(|it| reply.field(it))
    };
    let of_whole_only = [None, None, None, Some("whole".to_owned())];

    assert_eq!(sums(proxy.send(get("/joined").bytes_at(5, 9))), of_whole_only);
    assert_eq!(sums(proxy.get("/joined")), of_whole_only);
    assert_eq!(sums(proxy.get("/whole"))[0], Some(format!("{:?}", 0..film.len())));
    assert_eq!(sums(proxy.send(get("/whole").bytes_at(5, 9))), of_whole_only);
}

#[test]
fn a_304_changes_neither_the_type_nor_a_checksum() {
    let described = |script: Script, text| script.field("Content-Type", text).field("Content-MD5", text).tag("v1");
    let origin = Origin::script([
        described(reply(200).stale(), "text/javascript"),
        described(reply(304).max_age(60), "text/html"),
    ]);
    let proxy = Proxy::before(&origin).start();

    for reply in [proxy.get("/"), proxy.get("/"), proxy.get("/")] {
        assert_eq!(["Content-Type", "Content-MD5"].map(|name| reply.field(name).unwrap()), ["text/javascript"; 2]);
    }
    assert_eq!(origin.requests(), 2);
}

#[test]
fn a_client_gets_no_image_format_that_the_origin_would_not_send_it_and_still_hits_if_it_would() {
    let origin = Origin::serve(|seen| {
        let is_webp = seen.target() == "/a.webp" || seen.field("Accept").unwrap().contains("webp");
        reply(200).max_age(60).field("Content-Type", if is_webp { "image/webp" } else { "image/png" })
    });
    let proxy = Proxy::before(&origin).start();
    let [new, old] = ["image/avif,image/webp,*/*", "image/png,image/svg+xml,image/*;q=0.8,*/*;q=0.5"];
    let ask = |target, accept| proxy.send(get(target).field("Accept", accept));

    assert_eq!([new, old].map(|it| ask("/a", it).field("Content-Type").unwrap()), ["image/webp", "image/png"]);
    assert_eq!([new, old, new, old, "*/*"].map(|it| ask("/a.webp", it).is_hit()), [false, false, true, true, true]);
}

/// The span was written by a release that stored these, and that marked none of its objects as checked for that.
#[test]
fn parts_and_personal_pages_that_an_earlier_release_stored_are_not_served() {
    let compressed = fs::read(format!("{}/tests/fixtures/unvetted-1.span.xz", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let mut span = Vec::new();
    lzma_rs::xz_decompress(&mut &compressed[..], &mut span).unwrap();
    let setup = Setup::new().file("remap.config", "map / http://127.0.0.1:1/").file("span", span);
    let line = format!("{} 16M", setup.path("span").display());
    let proxy = setup.file("storage.config", line).record("http.cache.when_to_revalidate", 3).start();

    for target in ["/part", "/never-fresh", "/guessed"] {
        assert_eq!(proxy.get(target).status, 502, "{target}");
    }
    let sound = proxy.get("/in-fragments");
    assert!(sound.is_hit() && sound.body.len() == 10_000 && !sound.has("Content-MD5"), "{sound:?}");
}
