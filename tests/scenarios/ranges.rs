//! Ranges, and large objects of which only some fragments are stored.

mod large;
mod quirks;
mod transparent;

use std::ops::Range;

use crate::kit::*;

fn film() -> Vec<u8> {
    noise(60, 60 * MIB + 123)
}

#[track_caller]
fn assert_part(proxy: &Proxy, body: &[u8], part: Range<usize>) -> Reply {
    let reply = proxy.send(get("/").range(format!("{}-{}", part.start, part.end - 1)));
    assert_eq!(reply.field("Content-Range"), Some(format!("bytes {}-{}/{}", part.start, part.end - 1, body.len())));
    assert!(reply.status == 206 && reply.whole && reply.body == body[part], "{reply:?}");
    reply
}

fn ranges_asked(origin: &Origin) -> Vec<String> {
    origin.seen().iter().map(|seen| seen.field("Range").unwrap_or_default()).collect()
}

fn fragments(run: Range<usize>) -> String {
    format!("bytes={}-{}", run.start * MIB, run.end * MIB - 1)
}

#[test]
fn every_form_of_range_is_served_from_ram_and_from_disk() {
    for len in [1000, 3 * MIB + 5] {
        let (body, origin) = (noise(1, len), Origin::always(resource("v1", noise(1, len)).max_age(600)));
        for setup in [Proxy::before(&origin), Proxy::before(&origin).without_ram()] {
            let proxy = setup.start();
            (0..3).for_each(|_| _ = proxy.get("/"));
            let ask = |range: &str| proxy.send(get("/").range(range));

            assert!(assert_part(&proxy, &body, len / 3 - 10..len - 7).is_hit());
            assert_eq!(ask("-10").body, body[len - 10..]);
            assert_eq!(ask("900-").body, body[900..]);
            assert_eq!(ask("5-99999999999999999999999").body, body[5..]);
            let beyond = ask(&format!("{len}-"));
            assert_eq!((beyond.status, beyond.field("Content-Range").unwrap()), (416, format!("bytes */{len}")));
            assert_eq!(ask("9-3").status, 200);
            assert_eq!(proxy.send(get("/").range("0-1").field("If-Range", "\"v1\"")).status, 206);
            assert_eq!(proxy.send(get("/").range("0-1").field("If-Range", "\"v0\"")).body, body);
        }
        assert_eq!(origin.requests(), 2);
    }
}

#[test]
fn several_ranges_get_the_whole_object_their_parts_or_a_416_as_configured() {
    let body = noise(1, 5 * MIB);
    let origin = Origin::always(resource("v1", body.clone()).max_age(60).field("Content-Type", "video/mp4"));
    let ask = |mode| {
        let proxy = Proxy::before(&origin).record("http.allow_multi_range", mode).start();
        proxy.get("/");
        proxy.send(get("/").range("10-19,-5"))
    };

    assert_eq!(ask(0).body, body);
    assert_eq!(ask(2).status, 416);
    let reply = ask(1);
    let boundary =
        reply.field("Content-Type").unwrap().strip_prefix("multipart/byteranges; boundary=").unwrap().to_owned();
    let part = |part: Range<usize>| {
        let range = format!("bytes {}-{}/{}", part.start, part.end - 1, body.len());
        [
            format!("\r\n--{boundary}\r\nContent-Type: video/mp4\r\nContent-Range: {range}\r\n\r\n").as_bytes(),
            &body[part],
        ]
        .concat()
    };
    assert_eq!(
        reply.body,
        [part(10..20), part(5 * MIB - 5..5 * MIB), format!("\r\n--{boundary}--\r\n").into()].concat()
    );
    assert_eq!(origin.requests(), 3);
}

#[test]
fn a_cold_range_fetches_the_fragments_around_it_and_later_ones_only_the_holes() {
    let (body, origin) = (film(), Origin::always(resource("v1", film()).max_age(600)));
    let proxy = Proxy::before(&origin).store_size("1G").start();

    assert_part(&proxy, &body, 30 * MIB - 10..30 * MIB + 10);
    eventually("both fragments are stored", || {
        proxy.send(get("/").bytes_at(30 * MIB, 30 * MIB).field("Cache-Control", "only-if-cached")).status == 206
    });
    assert!(assert_part(&proxy, &body, 29 * MIB..31 * MIB).is_hit());
    assert!(assert_part(&proxy, &body, 27 * MIB + 1..33 * MIB).cache_status().starts_with("fwd=partial"));
    assert_eq!(ranges_asked(&origin), [fragments(29..31), fragments(27..29), fragments(31..33)]);

    assert!(proxy.get("/").body == body);
    assert_eq!(ranges_asked(&origin)[3..], [format!("bytes=0-{}", body.len() - 1)]);
    let again = proxy.restart().get("/");
    assert!(again.is_hit() && again.body == body);
}

#[test]
fn a_cold_suffix_or_open_range_is_cached_too() {
    for range in ["-100", &format!("{}-", 60 * MIB + 23)] {
        let (body, origin) = (film(), Origin::always(resource("v1", film()).max_age(600)));
        let proxy = Proxy::before(&origin).start();

        for is_hit in [false, true] {
            let reply = proxy.send(get("/").range(range));
            assert!(reply.body == body[body.len() - 100..] && reply.is_hit() == is_hit);
        }
        assert!(origin.body_bytes_sent() < 2 * MIB);
    }
}

#[test]
fn an_object_with_holes_is_refreshed_by_one_304_and_removed_by_one_purge() {
    let (body, origin) = (film(), Origin::always(resource("v1", film()).max_age(600)));
    let proxy = Proxy::before(&origin).start();
    let parts = [5 * MIB..6 * MIB, 40 * MIB..41 * MIB];
    parts.iter().for_each(|part| _ = assert_part(&proxy, &body, part.clone()));

    proxy.send(request("PURGE", "/").field("Purge-Mode", "soft"));
    parts.iter().for_each(|part| _ = assert_part(&proxy, &body, part.clone()));
    assert_eq!((origin.requests(), origin.body_bytes_sent()), (3, 2 * MIB));

    assert_eq!(proxy.purge("/"), 200);
    parts.iter().for_each(|part| assert!(!assert_part(&proxy, &body, part.clone()).is_hit()));
}

#[test]
fn concurrent_requests_for_one_hole_cause_one_fetch() {
    let (gate, body, origin) = (Gate::new(), film(), Origin::always(resource("v1", film()).max_age(600)));
    let proxy = Proxy::before(&origin).start();
    assert_part(&proxy, &body, 0..MIB);
    origin.switch_to(resource("v1", film()).max_age(600).held_at(&gate));

    let mut connections = proxy.begin_many(20, get("/").bytes_at(9 * MIB, 9 * MIB + 9));
    gate.await_arrivals(1);
    proxy.settle();
    gate.open();

    assert!(connections.iter_mut().all(|connection| connection.reply().body == body[9 * MIB..9 * MIB + 10]));
    assert_eq!(origin.requests(), 2);
}

#[test]
fn a_range_is_served_from_a_fill_in_progress() {
    let (gate, body) = (Gate::new(), noise(1, 6 * MIB));
    let origin = Origin::always(reply(200).max_age(60).body(body.clone()).paused_after(4 * MIB + 50, &gate));
    let proxy = Proxy::before(&origin).store_size("256M").start();
    let mut first = proxy.begin(get("/"));
    first.head();
    first.read(4 * MIB + 50);

    assert_part(&proxy, &body, 10..20);
    assert_part(&proxy, &body, 4 * MIB - 10..4 * MIB + 50);
    let mut ahead = proxy.begin(get("/").range("-10"));
    let head = ahead.head();
    gate.open();

    assert_eq!(ahead.finish(head).body, body[6 * MIB - 10..]);
    assert_eq!(origin.requests(), 1);
}

#[test]
fn fragments_of_two_versions_are_never_mixed() {
    let old = noise(1, 5 * MIB);
    for (tag, new) in [("v2", noise(2, 5 * MIB)), ("v1", noise(2, 5 * MIB + 1))] {
        let origin = Origin::always(resource("v1", old.clone()).max_age(600));
        let proxy = Proxy::before(&origin).store_size("256M").start();
        assert_part(&proxy, &old, 0..MIB);

        origin.switch_to(resource(tag, new.clone()).max_age(600));

        assert_part(&proxy, &new, 10..3 * MIB);
        assert!(proxy.get("/").body == new);
    }
}

#[test]
fn a_version_that_changes_in_the_middle_of_a_reply_cuts_it_visibly() {
    let (old, new) = (noise(1, 5 * MIB), noise(2, 5 * MIB));
    let scripts = [resource("v1", old.clone()).max_age(600), resource("v2", new.clone()).max_age(600)];
    let origin = Origin::serve(move |seen| scripts[usize::from(seen.number > 1)].clone());
    let proxy = Proxy::before(&origin).store_size("256M").start();
    assert_part(&proxy, &old, 2 * MIB..3 * MIB);

    let cut = proxy.send(get("/").bytes_at(0, 4 * MIB));

    assert!(!cut.whole && cut.body == old[..cut.body.len()]);
    assert!(proxy.get("/").body == new);
    eventually("it was logged", || proxy.log().contains("lacks a part and is dropped: the origin has another version"));
}

#[test]
fn an_origin_that_ignores_range_still_works() {
    let body = noise(1, 4 * MIB);
    let origin = Origin::always(reply(200).max_age(60).body(body.clone()));
    let proxy = Proxy::before(&origin).start();

    assert_part(&proxy, &body, 2 * MIB + 5..2 * MIB + 10);

    assert!(proxy.get("/").body == body);
    assert_eq!(origin.requests(), 1);
}

#[test]
fn parts_that_cannot_be_stored_are_relayed_exactly() {
    let body = noise(1, 4 * MIB);
    for script in [
        resource("v1", body.clone()).control("private"),
        resource("v1", body.clone()).max_age(60).field("ETag", "W/\"two tags\""),
    ] {
        let origin = Origin::always(script);
        let proxy = Proxy::before(&origin).start();

        for _ in 0..3 {
            assert!(!assert_part(&proxy, &body, MIB + 5..2 * MIB + 10).is_hit());
        }
        assert_eq!(origin.last().field("Range").unwrap(), format!("bytes={}-{}", MIB + 5, 2 * MIB + 9));
        assert!(proxy.send(get("/other").range("5-9").field("If-Range", "\"v0\"")).body == body);
    }
}

#[test]
fn range_lookup_and_range_write_can_be_switched_off() {
    let (body, origin) = (noise(1, 100), Origin::always(resource("v1", noise(1, 100)).max_age(60)));
    for (record, is_hit_once_stored) in [("lookup", false), ("write", true)] {
        let proxy = Proxy::before(&origin).record(&format!("http.cache.range.{record}"), 0).start();

        assert_part(&proxy, &body, 5..10);
        assert!(origin.last().field("Range").unwrap() == "bytes=5-9" && !proxy.get("/").is_hit());
        assert_eq!(assert_part(&proxy, &body, 5..10).is_hit(), is_hit_once_stored);
    }
}

#[test]
fn random_ranges_of_changing_objects_are_each_from_one_version() {
    let version = |number: usize| noise(number as u64, 300 * KIB + number);
    let origin =
        Origin::serve(move |seen| resource(&(seen.number / 25).to_string(), version(seen.number / 25)).max_age(600));
    let proxy = Proxy::before(&origin).record("cache.target_fragment_size", 16 * KIB).start();

    std::thread::scope(|scope| {
        for seed in 0..6 {
            let (proxy, mut random) = (&proxy, fastrand::Rng::with_seed(seed));
            scope.spawn(move || {
                for _ in 0..150 {
                    let (target, start) = (format!("/{}", random.u8(..4)), random.usize(..290 * KIB));
                    if random.u8(..20) == 0 {
                        proxy.purge(&target);
                    }
                    let reply = proxy.send(get(&target).bytes_at(start, start + random.usize(..60 * KIB)));
                    let expected = version(reply.field("ETag").unwrap().trim_matches('"').parse().unwrap());
                    assert!(reply.status == 206 && expected[start..].starts_with(&reply.body), "{reply:?}");
                }
            });
        }
    });
}

#[test]
fn a_hole_is_never_filled_with_what_is_meant_for_one_client() {
    let body = noise(1, 3 * MIB);
    for personal in [
        resource("v1", noise(2, 3 * MIB)).control("private"),
        resource("v1", noise(2, 3 * MIB)).max_age(60).field("Vary", "Cookie"),
        reply(429),
    ] {
        let public = resource("v1", body.clone()).max_age(600);
        let origin = Origin::serve(move |seen| if seen.has("Cookie") { personal.clone() } else { public.clone() });
        let proxy = Proxy::before(&origin).start();
        assert_part(&proxy, &body, 0..MIB);

        let own = proxy.send(get("/").bytes_at(2 * MIB, 3 * MIB - 1).field("Cookie", "id=1"));

        assert!(own.status == 429 || own.body == noise(2, 3 * MIB)[2 * MIB..]);
        assert!(assert_part(&proxy, &body, 0..MIB).is_hit());
        assert_part(&proxy, &body, 2 * MIB..3 * MIB);
    }
}

#[test]
fn an_origin_that_sends_less_than_a_fragment_at_a_time_still_works() {
    let body = noise(1, 3 * MIB);
    let origin = Origin::serve({
        let body = body.clone();
        move |seen| {
            let whole = reply(200).max_age(600).tag("v1").body(body.clone());
            let Some(range) = seen.field("Range") else { return whole };
            let first: usize = range[6..].split('-').next().unwrap().parse().unwrap();
            let range = format!("bytes {first}-{}/{}", first + 999, body.len());
            reply(206).max_age(600).tag("v1").field("Content-Range", range).body(&body[first..first + 1000])
        }
    });
    let proxy = Proxy::before(&origin).start();

    assert_part(&proxy, &body, 0..10);
    assert_part(&proxy, &body, 600_000..601_000);
    assert!(proxy.get("/").body == body);
}

#[test]
fn a_crowd_at_a_hole_that_cannot_be_filled_still_shares_its_fetches() {
    let (gate, origin) = (Gate::new(), Origin::always(resource("v1", noise(1, 3 * MIB)).max_age(600)));
    let proxy = Proxy::before(&origin).start();
    assert_part(&proxy, &noise(1, 3 * MIB), 0..MIB);
    origin.switch_to(resource("v2", noise(2, 3 * MIB)).max_age(600).held_at(&gate));

    let mut connections = proxy.begin_many(20, get("/").range("-10"));
    gate.await_arrivals(1);
    proxy.settle();
    gate.open();

    assert!(connections.iter_mut().all(|connection| connection.reply().body == noise(2, 3 * MIB)[3 * MIB - 10..]));
    assert_eq!(origin.requests(), 3);
}

#[test]
fn an_open_range_of_an_object_larger_than_the_store_is_one_request_and_does_not_stop_caching() {
    let (body, origin) = (film(), Origin::always(resource("v1", film()).max_age(600)));
    let proxy = Proxy::before(&origin).start();

    assert!(proxy.send(get("/").range("0-")).body == body);

    assert_eq!(ranges_asked(&origin), ["bytes=0-"]);
    eventually("a part is a hit", || assert_part(&proxy, &body, 100..200).is_hit());
}

#[test]
fn ranges_are_cached_again_as_soon_as_the_origin_allows_it() {
    let (body, origin) = (noise(1, 3 * MIB), Origin::always(resource("v1", noise(1, 3 * MIB)).control("no-store")));
    let proxy = Proxy::before(&origin).start();
    assert_part(&proxy, &body, 5..MIB);

    origin.switch_to(resource("v1", body.clone()).max_age(600));

    assert!((0..5).any(|_| assert_part(&proxy, &body, 5..MIB).is_hit()));
}
