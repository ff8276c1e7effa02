//! What is stored, for how long, and for whom (RFC 9111, 5861, 9211 and 9213).

use crate::kit::*;

#[test]
fn a_miss_is_followed_by_hits_from_disk_and_then_from_ram_on_every_core() {
    let origin = Origin::always(reply(200).max_age(600).field("Age", 30).body("page"));
    let proxy = Proxy::before(&origin).start();

    let miss = proxy.get("/page");
    let hits: Vec<_> = (0..20).map(|_| proxy.get("/page")).collect();

    assert!(
        miss.cache_status().starts_with("fwd=uri-miss; fwd-status=200; ttl=5")
            && miss.cache_status().ends_with("; stored")
    );
    assert!(hits[0].cache_status().ends_with("detail=disk") && hits[19].cache_status().ends_with("detail=ram"));
    for hit in hits {
        assert!(hit.is_hit() && hit.body == "page");
        assert!((30..100).contains(&hit.field("Age").unwrap().parse::<u32>().unwrap()));
    }
    assert_eq!(origin.requests(), 1);
}

#[test]
fn objects_of_every_size_and_framing_come_back_whole() {
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).store_size("256M").start();

    for len in [0, 1, 4 * KIB + 1, 70 * KIB, MIB - 1, MIB, MIB + 1, 2 * MIB, 3 * MIB + 17, 9 * MIB] {
        let script = reply(200).max_age(600).body(noise(len as u64, len));
        for (name, script) in
            [("counted", script.clone()), ("chunked", script.clone().chunked()), ("closed", script.until_close())]
        {
            origin.switch_to(script);
            for round in 0..4 {
                let reply = proxy.get(&format!("/{name}/{len}"));
                assert!(
                    reply.whole && reply.body == noise(len as u64, len) && reply.is_hit() == (round > 0),
                    "{name} {len} {reply:?}"
                );
            }
        }
    }
}

#[test]
fn what_a_shared_cache_may_not_store_is_fetched_each_time() {
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).start();

    for (script, request, reason) in [
        (reply(200).control("max-age=60, private"), get("/a"), "private"),
        (reply(200).control("max-age=60, no-store"), get("/b"), "no-store"),
        (reply(200).max_age(60), get("/c").field("Authorization", "secret"), "authorization"),
        (reply(200).max_age(60).field("Vary", "*"), get("/d"), "vary"),
        (reply(200), get("/e"), "no-lifetime"),
        (reply(404), get("/f"), "status"),
        (reply(200).max_age(60).field("CDN-Cache-Control", "no-store"), get("/g"), "no-store"),
        (reply(599).control("max-age=60, must-understand"), get("/h"), "status"),
    ] {
        origin.switch_to(script);
        for _ in 0..2 {
            assert!(proxy.send(request.clone()).cache_status().ends_with(&format!("detail={reason}")), "{reason}");
        }
    }
    assert_eq!(origin.requests(), 16);
}

#[test]
fn a_request_with_credentials_is_served_only_what_is_meant_to_be_shared() {
    let origin = Origin::serve(|seen| {
        reply(200).control(if seen.target() == "/public" { "public, max-age=60" } else { "max-age=60" })
    });
    let proxy = Proxy::before(&origin).start();
    let authorised = |target| proxy.send(get(target).field("Authorization", "secret"));

    (0..3).for_each(|_| _ = proxy.get("/plain"));
    authorised("/public");

    assert!(!authorised("/plain").is_hit() && proxy.get("/plain").is_hit());
    assert!(authorised("/public").is_hit() && proxy.get("/public").is_hit());
}

#[test]
fn cookies_and_withheld_fields_reach_only_the_client_that_they_were_sent_to() {
    let script = reply(200).control(r#"s-maxage=60, private="X-Mine", no-cache="X-Once""#);
    let origin = Origin::always(script.field("Set-Cookie", "id=1").field("X-Mine", 1).field("X-Once", 1));
    let proxy = Proxy::before(&origin).start();

    let (first, second) = (proxy.get("/"), proxy.get("/"));

    assert!(second.is_hit());
    assert!(["Set-Cookie", "X-Mine", "X-Once"].iter().all(|name| first.has(name) && !second.has(name)));
}

#[test]
fn a_stale_object_is_revalidated_and_takes_the_new_fields() {
    for len in [10, 100 * KIB, 3 * MIB] {
        let first = reply(200)
            .stale()
            .tag("v1")
            .field("Last-Modified", date_in(-500))
            .field("X-Note", "old")
            .body(noise(1, len));
        let origin = Origin::script([
            first,
            reply(304).control("public, max-age=600").field("X-Note", "new").field("Set-Cookie", "id=1"),
        ]);
        let proxy = Proxy::before(&origin).start();
        proxy.get("/");

        let refreshed = proxy.get("/");
        let hit = proxy.restart().get("/");

        assert!(origin.last().field("If-None-Match").unwrap() == "\"v1\"" && origin.last().has("If-Modified-Since"));
        assert!(refreshed.cache_status().starts_with("fwd=stale; fwd-status=304") && refreshed.has("Set-Cookie"));
        assert!(hit.is_hit() && !hit.has("Set-Cookie"));
        assert!(
            [refreshed, hit].iter().all(|reply| reply.body == noise(1, len) && reply.field("X-Note").unwrap() == "new")
        );
    }
}

#[test]
fn a_revalidation_can_replace_the_object_or_remove_it() {
    let origin =
        Origin::script([reply(200).stale().tag("1"), reply(200).stale().tag("2").body("two"), reply(404), reply(200)]);
    let proxy = Proxy::before(&origin).start();

    proxy.get("/");
    assert_eq!(proxy.get("/").body, "two");
    assert_eq!(proxy.get("/").status, 404);
    proxy.get("/");

    assert_eq!(origin.seen()[2].field("If-None-Match").unwrap(), "\"2\"");
    assert!(!origin.last().has("If-None-Match"));
}

#[test]
fn a_304_for_some_other_version_does_not_freshen_the_stored_one() {
    let origin = Origin::script([
        reply(200).stale().tag("1").body("old"),
        reply(304).max_age(60).tag("2"),
        reply(200).max_age(60).body("new"),
    ]);
    let proxy = Proxy::before(&origin).start();

    proxy.get("/");

    assert_eq!(proxy.get("/").body, "new");
    assert!(!origin.last().has("If-None-Match"));
}

#[test]
fn the_cache_answers_conditional_requests_even_on_a_miss() {
    let origin = Origin::always(resource("v1", "page").max_age(60).field("Last-Modified", date_in(-100)));
    let proxy = Proxy::before(&origin).start();

    for _ in 0..3 {
        let current = proxy.send(get("/").field("If-None-Match", "W/\"v0\", \"v1\""));
        assert_eq!((current.status, current.field("ETag").unwrap()), (304, "\"v1\"".into()));
        assert_eq!(proxy.send(get("/").field("If-Modified-Since", date_in(-50))).status, 304);
        assert_eq!(proxy.send(get("/").field("If-None-Match", "\"v0\"")).body, "page");
    }
    assert_eq!(origin.requests(), 1);
}

#[test]
fn head_refreshes_a_stale_object_or_shows_that_it_has_changed() {
    let origin = Origin::always(reply(200).stale().tag("v1").body("page"));
    let proxy = Proxy::before(&origin).start();
    ["/same", "/changed"].iter().for_each(|target| _ = proxy.get(target));

    origin.switch_to(reply(200).max_age(60).tag("v1").field("X-Note", "new").body("page"));
    proxy.send(request("HEAD", "/same"));
    origin.switch_to(reply(200).max_age(60).tag("v2").body("other"));
    proxy.send(request("HEAD", "/changed"));

    let same = proxy.get("/same");
    assert!(same.is_hit() && same.body == "page" && same.has("X-Note"));
    assert_eq!(proxy.get("/changed").body, "other");
}

#[test]
fn each_variant_is_stored_beside_the_others() {
    let body = |colour: &str| colour.repeat(3000);
    let origin = Origin::serve(move |seen| {
        reply(200).max_age(60).field("Vary", "Colour").body(body(&seen.field("Colour").unwrap_or_default()))
    });
    let proxy = Proxy::before(&origin).start();

    for _ in 0..4 {
        assert_eq!(proxy.get("/").body, "");
        ["red", "green", "blue"]
            .iter()
            .for_each(|colour| assert_eq!(proxy.send(get("/").field("Colour", colour)).body, body(colour)));
    }
    assert_eq!(origin.requests(), 4);
    assert!(proxy.send(get("/").field("Colour", "grey")).cache_status().starts_with("fwd=vary-miss"));
}

#[test]
fn a_field_that_the_origin_never_saw_does_not_select_its_response() {
    let origin = Origin::serve(|seen| {
        reply(200).max_age(60).field("Vary", "Colour").body(seen.field("Colour").unwrap_or_default())
    });
    let proxy = Proxy::before(&origin).start();

    proxy.send(get("/").field("Colour", "red").field("Connection", "Colour"));

    assert_eq!(proxy.send(get("/").field("Colour", "red")).body, "red");
}

#[test]
fn the_variant_limit_evicts_the_oldest() {
    let origin = Origin::always(reply(200).max_age(60).field("Vary", "N"));
    let proxy = Proxy::before(&origin).record("cache.limits.http.max_alts", 2).start();

    let hits = [1, 2, 3, 3, 2, 1].map(|number| proxy.send(get("/").field("N", number)).is_hit());

    assert_eq!(hits, [false, false, false, true, true, false]);
}

#[test]
fn the_newest_suitable_variant_wins_in_whichever_order_they_were_stored() {
    let origin = Origin::serve(|seen| {
        let (name, age) = if seen.has("A") { ("A", -20) } else { ("B", -10) };
        reply(200).max_age(600).field("Vary", name).field("Date", date_in(age)).body(name)
    });
    let proxy = Proxy::before(&origin).start();

    for (target, order) in [("/one", ["A", "B"]), ("/other", ["B", "A"])] {
        order.iter().for_each(|name| _ = proxy.send(get(target).field(name, 1)));
        assert_eq!(proxy.send(get(target).field("A", 1).field("B", 1)).body, "B");
    }
    assert_eq!(origin.requests(), 4);
}

#[test]
fn accept_encoding_is_normalised_before_it_selects_a_variant() {
    let origin = Origin::serve(|seen| {
        reply(200).max_age(60).field("Vary", "Accept-Encoding").body(seen.field("Accept-Encoding").unwrap_or_default())
    });
    let proxy = Proxy::before(&origin).start();

    for (asked, sent) in
        [("gzip, deflate, br", "gzip"), ("x-gzip;q=0.5", "gzip"), ("gzip", "gzip"), ("br", ""), ("gzip;q=0", "")]
    {
        assert_eq!(proxy.send(get("/").field("Accept-Encoding", asked)).body, sent);
    }
    assert_eq!(origin.requests(), 2);
}

#[test]
fn a_successful_unsafe_request_invalidates_its_url_and_those_that_it_names() {
    let origin = Origin::always(reply(200).max_age(600));
    let proxy = Proxy::before(&origin).start();
    let targets = ["/docs/1", "/docs/list", "/moved", "/foreign"];

    for (method, status, expected) in [
        ("POST", 500, [true; 4]),
        ("PUT", 201, [false, false, false, true]),
        ("FROB", 303, [false, false, false, true]),
    ] {
        origin.switch_to(reply(200).max_age(600));
        targets.iter().for_each(|target| (0..3).for_each(|_| _ = proxy.get(target)));
        origin.switch_to(
            reply(status).field("Content-Location", "list").field("Location", format!("{}/moved", origin.url())),
        );
        proxy.send(request(method, "/docs/1").body("new"));
        origin.switch_to(reply(status).field("Location", "http://other.test/foreign"));
        proxy.send(request(method, "/docs/1").body("new"));

        assert_eq!(targets.map(|target| proxy.is_cached(target)), expected, "{method}");
    }
}

#[test]
fn stale_while_revalidate_serves_at_once_and_refreshes_once() {
    let gate = Gate::new();
    let old = reply(200).control("s-maxage=60, stale-while-revalidate=600").field("Age", 100).body("old");
    let origin = Origin::script([old, reply(200).max_age(60).body(noise(1, 2 * MIB)).held_at(&gate)]);
    let proxy = Proxy::before(&origin).start();
    proxy.get("/");

    for reply in proxy.get_together(10, "/") {
        assert!(reply.body == "old" && reply.cache_status().starts_with("hit; ttl=-"));
    }
    gate.await_arrivals(1);
    gate.open();

    eventually("the object is refreshed", || proxy.get("/").body == noise(1, 2 * MIB));
    assert_eq!(origin.requests(), 2);
}

#[test]
fn a_stale_object_stands_in_for_a_failing_origin_where_it_may() {
    let origin = Origin::serve(|seen| {
        reply(200).control(&format!("max-age=60, {}", &seen.target()[1..])).field("Age", 100).body("stale")
    });
    let proxy = Proxy::before(&origin).start();
    let cases = [
        ("/public", true),
        ("/stale-if-error=600", true),
        ("/stale-if-error=10", false),
        ("/must-revalidate", false),
        ("/proxy-revalidate", false),
    ];
    cases.iter().for_each(|(target, _)| _ = proxy.get(target));

    for (failure, status) in [(reply(503), 503), (hang_up_before_head(), 502)] {
        origin.switch_to(failure);
        for (target, stands_in) in cases {
            let reply = proxy.get(target);
            assert_eq!(
                (reply.status, reply.body == "stale"),
                (if stands_in { 200 } else { status }, stands_in),
                "{target}"
            );
        }
    }
}

#[test]
fn only_if_cached_never_reaches_the_origin() {
    let origin = Origin::always(reply(200).stale());
    let proxy = Proxy::before(&origin).start();
    proxy.get("/stale");

    for target in ["/stale", "/absent"] {
        assert_eq!(proxy.send(get(target).field("Cache-Control", "only-if-cached")).status, 504);
    }
    assert!(proxy.send(get("/stale").field("Cache-Control", "only-if-cached, max-stale")).is_hit());
    assert_eq!(origin.requests(), 1);
}

#[test]
fn cache_status_keeps_the_entries_of_caches_nearer_the_origin() {
    let origin = Origin::always(reply(200).max_age(60).field("Cache-Status", "inner; hit"));
    let proxy = Proxy::before(&origin).record("proxy_name", "1st.edge").start();

    for _ in 0..4 {
        assert!(proxy.get("/").field("Cache-Status").unwrap().starts_with("inner; hit, \"1st.edge\"; "));
    }
    assert!(proxy.send(request("POST", "/").body("")).cache_status().starts_with("fwd=method"));
}

#[test]
fn push_stores_a_response_if_it_is_switched_on() {
    let origin = Origin::always(reply(404));
    let push = |head: &str, body: &[u8]| {
        request("PUSH", "/pushed").body([format!("HTTP/1.1 200 OK\r\n{head}\r\n\r\n").as_bytes(), body].concat())
    };
    assert_eq!(Proxy::before(&origin).start().send(push("Cache-Control: max-age=60", b"")).status, 403);
    let proxy = Proxy::before(&origin).record("http.push_method_enabled", 1).start();

    assert_eq!(proxy.send(push("Cache-Control: max-age=60\r\nContent-Length: 5", b"small")).status, 201);
    assert_eq!(proxy.get("/pushed").body, "small");
    assert_eq!(proxy.send(push("Cache-Control: max-age=60", &noise(1, 3 * MIB))).status, 200);
    assert_eq!(proxy.send(push("Cache-Control: no-store", b"secret")).status, 400);
    assert_eq!(proxy.send(push("Cache-Control: max-age=60\r\nContent-Length: 50", b"short")).status, 400);
    assert_eq!(proxy.get("/pushed").body, noise(1, 3 * MIB));
    assert_eq!(origin.requests(), 0);
}

#[test]
fn a_new_generation_empties_the_cache_and_the_old_one_brings_it_back() {
    let origin = Origin::counting("max-age=600");
    let mut setup = Proxy::before(&origin);

    for (generation, body) in [(1, "0"), (2, "1"), (1, "0")] {
        let proxy = setup.record("http.cache.generation", generation).start();
        assert_eq!(proxy.get("/").body, body);
        setup = proxy.stop();
    }
}

#[test]
fn a_head_that_proves_nothing_leaves_a_stale_object_stale() {
    for head in [reply(200).max_age(600), reply(200).max_age(600).tag("v2")] {
        let origin = Origin::script([reply(200).stale().body("old"), head.chunked(), reply(200).body("new")]);
        let proxy = Proxy::before(&origin).start();
        proxy.get("/");

        proxy.send(request("HEAD", "/"));

        assert_eq!(proxy.get("/").body, "new");
    }
}

#[test]
fn a_response_that_varies_on_the_clients_address_is_not_shared() {
    for name in ["X-Forwarded-For", "Client-ip", "Forwarded"] {
        let origin =
            Origin::serve(move |seen| reply(200).max_age(60).field("Vary", name).body(seen.field(name).unwrap()));
        let proxy = Proxy::before(&origin).record("http.insert_forwarded", "for").start();

        for client in ["127.0.0.2", "127.0.0.3"] {
            assert!(Connection::from(client, proxy.address).send(get("/")).body.text().ends_with(client));
        }
    }
}

#[test]
fn negative_revalidation_spares_the_origin_but_never_beyond_max_stale_age() {
    let origin = Origin::script([
        reply(200).field("Date", date_in(-100)).field("Expires", date_in(-50)),
        reply(503),
        reply(503),
    ]);
    let proxy = Proxy::before(&origin).start();
    proxy.get("/");

    assert!(proxy.get("/").status == 200 && proxy.get("/").is_hit());

    assert_eq!(proxy.stop().record("http.cache.max_stale_age", 10).start().get("/").status, 503);
}

#[test]
fn a_status_other_than_200_gets_a_guessed_lifetime_only_where_that_is_harmless() {
    let origin =
        Origin::serve(|seen| reply(seen.target()[1..].parse().unwrap()).field("Last-Modified", date_in(-100_000)));
    let proxy = Proxy::before(&origin).start();

    for (statuses, is_stored) in [([204, 301, 405, 410, 414, 501], true), ([201, 302, 403, 404, 500, 503], false)] {
        for target in statuses.map(|status| format!("/{status}")) {
            proxy.get(&target);
            assert_eq!(proxy.get(&target).is_hit(), is_stored, "{target}");
        }
    }
}

#[test]
fn the_loss_of_a_variant_can_be_noted() {
    let origin = Origin::always(reply(200).max_age(60).field("Vary", "Colour"));
    let setup = Proxy::before(&origin).record("cache.limits.http.max_alts", 2);
    let mut proxy = setup.record("cache.log.alternate.eviction", 1).start();

    ["red", "green", "blue"].iter().for_each(|colour| _ = proxy.send(get("/paint").field("Colour", colour)));

    assert_eq!(proxy.whole_log().matches("/paint loses a variant").count(), 1);
}
