//! What the origin is asked for a client's range, and how often.

use super::*;

#[test]
fn a_link_that_works_once_is_asked_once_whether_or_not_its_response_can_be_stored() {
    for (control, range) in [("no-store", "0-"), ("no-store", "5-"), ("max-age=60", "0-"), ("max-age=60", "5-")] {
        let (body, script) = (film(), resource("v1", film()).control(control));
        let origin = Origin::script([script, reply(410)]);
        let proxy = Proxy::before(&origin).store_size("1G").start();

        let reply = proxy.send(get("/").range(range).field("If-Range", "\"v1\""));

        assert!(reply.status == 206 && reply.whole && body.ends_with(&reply.body) && reply.body.len() > 60 * MIB);
        assert_eq!(origin.requests(), 1);
    }
}

#[test]
fn an_open_range_is_fetched_only_so_far_ahead_of_its_client_and_ends_when_that_leaves() {
    let (body, origin) = (noise(1, 120 * MIB), Origin::always(resource("v1", noise(1, 120 * MIB)).max_age(600)));
    let proxy = Proxy::before(&origin).store_size("1G").cores(1).start();
    let is_stored = |at| proxy.send(get("/").bytes_at(at, at).field("Cache-Control", "only-if-cached")).status == 206;

    let mut player = proxy.begin(get("/").range("0-"));
    player.head();
    eventually("it ran ahead", || is_stored(24 * MIB));
    assert!(player.read(20 * MIB) == body[..20 * MIB]);
    eventually("it went on", || is_stored(44 * MIB));
    drop(player);

    eventually("the fetch ended", || origin.open_connections() == 0);
    assert!(origin.requests() == 1 && origin.body_bytes_sent() < 100 * MIB, "{}", origin.body_bytes_sent());
}

#[test]
fn a_seek_far_ahead_of_a_fetch_has_one_of_its_own() {
    let (body, tagged) = (film(), resource("v1", film()).max_age(600));
    let weak = tagged.clone().field("ETag", "W/\"two tags\"");
    for (script, first) in [(&tagged, get("/").range("0-")), (&tagged, get("/")), (&weak, get("/"))] {
        let gate = Gate::new();
        let origin = Origin::script([script.clone().paused_after(KIB, &gate), script.clone()]);
        let proxy = Proxy::before(&origin).store_size("1G").start();
        let mut player = proxy.begin(first);
        let head = player.head();

        assert_part(&proxy, &body, 50 * MIB + 5..50 * MIB + 900);

        gate.open();
        assert!(player.finish(head).body == body);
        assert_eq!(origin.requests(), 2);
    }
}

#[test]
fn a_wider_range_that_is_refused_is_asked_again_as_the_client_has_it() {
    for refusal in [reply(416).field("Content-Range", "bytes */1000"), reply(403), reply(400), reply(500)] {
        let (body, script) = (noise(1, 1000), resource("v1", noise(1, 1000)).max_age(60));
        let is_own = |seen: &Seen| seen.field("Range").unwrap() == "bytes=5-9";
        let origin = Origin::serve(move |seen| if is_own(seen) { script.clone() } else { refusal.clone() });
        let proxy = Proxy::before(&origin).cores(1).start();

        (0..3).for_each(|_| _ = assert_part(&proxy, &body, 5..10));

        assert_eq!(ranges_asked(&origin), [&fragments(0..1), "bytes=5-9", "bytes=5-9", "bytes=5-9"]);
    }
}

#[test]
fn a_request_that_may_be_signed_keeps_its_range_and_its_conditions() {
    let origin = Origin::always(resource("v1", noise(1, 3 * MIB)).control("public, max-age=60"));
    let proxy = Proxy::before(&origin).start();
    assert_eq!(proxy.send(get("/part").range("0-9")).status, 206);
    let signers: [fn(&str) -> Request; 3] = [
        |path| get(path).field("Authorization", "AWS4-HMAC-SHA256 Signature=1"),
        |path| get(path).field("Signature", "sig=:AA==:"),
        |path| get(&format!("{path}?X-Amz-SignedHeaders=host%3Brange&X-Amz-Signature=1")),
    ];

    for signed in signers {
        for (path, name, value, status) in [
            ("/a", "Range", "bytes=5-9", 206),
            ("/b", "If-None-Match", "\"v1\"", 304),
            ("/part", "Range", "bytes=2500000-2500009", 206),
        ] {
            let before = origin.requests();
            assert_eq!(proxy.send(signed(path).field(name, value)).status, status);
            assert_eq!((origin.last().field(name).unwrap(), origin.requests()), (value.into(), before + 1));
        }
    }
    proxy.send(get("/c").range("5-9").field("Authorization", "Bearer 1"));
    assert_eq!(origin.last().field("Range").unwrap(), fragments(0..1));
}

#[test]
fn several_ranges_on_a_miss_and_ranges_in_other_units_are_the_origins_to_answer() {
    let origin = Origin::serve(|seen| match seen.field("Range") {
        Some(range) => reply(206).max_age(60).body(range),
        None => reply(200).max_age(60).body("whole"),
    });
    let proxy = Proxy::before(&origin).start();
    let ask = |range| proxy.send(get("/").field("Range", range)).body;

    assert_eq!(ask("bytes=1-2,6-7"), "bytes=1-2,6-7");
    assert_eq!(proxy.get("/").body, "whole");
    assert!(ask("bytes=1-2,6-7") == "whole" && ask("items=0-9") == "items=0-9");
}

#[test]
fn a_hole_whose_if_range_is_refused_is_asked_for_without_it_or_healed_by_a_whole_download() {
    for status in [400, 403, 412, 429, 501] {
        let (body, script) = (noise(1, 3 * MIB), resource("v1", noise(1, 3 * MIB)).max_age(600));
        let origin = Origin::serve(move |seen| if seen.has("If-Range") { reply(status) } else { script.clone() });
        let proxy = Proxy::before(&origin).start();
        assert_part(&proxy, &body, 0..MIB);

        let replies = [proxy.get("/"), proxy.get("/")];

        assert!(replies.iter().all(|reply| reply.body == body) && replies[1].is_hit());
        if status == 429 {
            eventually("it was logged", || proxy.log().contains("lacks a part that cannot be fetched"));
        } else {
            assert!(origin.last().has("Range") && !origin.last().has("If-Range"));
        }
    }
}

#[test]
fn with_a_plugin_for_ranges_parts_are_stored_under_a_weak_validator_or_none_but_not_joined_across_a_change() {
    for (plugin, tag) in [("slice.so", Some("W/\"1\"")), ("cache_range_requests.so", None)] {
        let origin = Origin::serve(move |seen| {
            let body = noise(seen.has("New").into(), 3 * MIB + usize::from(seen.has("New")));
            let script = quirks::part_of(&body, seen).max_age(600);
            tag.into_iter().fold(script, |script, tag| script.field("ETag", tag))
        });
        let rule = format!("map / http://{}/ @plugin={plugin}", origin.address);
        let (proxy, body) = (Setup::new().file("remap.config", rule).start(), noise(0, 3 * MIB));

        assert_part(&proxy, &body, 100..MIB);
        assert!(assert_part(&proxy, &body, 100..200).is_hit());
        assert_part(&proxy, &body, 100..2 * MIB);
        assert_eq!(ranges_asked(&origin), [fragments(0..1), fragments(1..2)]);
        assert!(proxy.send(get("/").field("New", 1)).body == noise(1, 3 * MIB + 1));
    }
}
