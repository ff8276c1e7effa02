//! `PURGE` by URL, prefix, pattern and tag.

mod durability;
mod plugins;
pub mod room;

use crate::kit::*;

const TARGETS: [&str; 5] = ["/news/1.html", "/news/2.jpg?size=big", "/newsletter", "/shop/1.jpg", "/shop/2.html"];

/// Tags each object with its folder, and with `all`.
fn site() -> Origin {
    Origin::serve(|seen| {
        let folder = seen.target().split('/').nth(1).unwrap();
        resource("v1", seen.target()).max_age(600).field("Surrogate-Key", folder).field("Cache-Tag", "other,all")
    })
}

/// Gets the objects into RAM on both cores.
fn warm(proxy: &Proxy) {
    (0..10).for_each(|_| TARGETS.iter().for_each(|target| _ = proxy.get(target)));
}

fn cached(proxy: &Proxy) -> [bool; 5] {
    let first = TARGETS.map(|target| proxy.is_cached(target));
    (0..8).for_each(|_| assert_eq!(TARGETS.map(|target| proxy.is_cached(target)), first));
    first
}

fn purges() -> [(Request, [bool; 5]); 8] {
    let by = |target, how| request("PURGE", target).field("Purge-By", how);
    [
        (request("PURGE", "/newsletter"), [true, true, false, true, true]),
        (by("/news/", "prefix"), [false, false, true, true, true]),
        (by("/news", "prefix"), [false, false, false, true, true]),
        (by("/", r"regex \.jpg(\?|$)"), [true, false, true, false, true]),
        (by("/shop/", "regex ^/shop/.*html$"), [true, true, true, true, false]),
        (by("/", "tag news"), [false, false, true, true, true]),
        (by("/", "tag ne shop newsletter"), [true, true, false, false, false]),
        (by("/shop/", "tag all"), [true, true, true, false, false]),
    ]
}

#[test]
fn a_purge_by_url_says_whether_there_was_an_object() {
    let origin = site();
    let proxy = Proxy::before(&origin).start();
    proxy.get("/page");

    assert_eq!([proxy.purge("/page"), proxy.purge("/page"), proxy.purge("/never")], [200, 404, 404]);
    assert_eq!(origin.requests(), 1);
}

#[test]
fn a_purge_holds_on_every_core_when_it_is_answered_and_spares_later_objects() {
    let origin = site();
    let proxy = Proxy::before(&origin).start();

    for (purge, expected) in purges() {
        warm(&proxy);
        assert_eq!(cached(&proxy), [true; 5]);

        assert_eq!(proxy.send(purge).status, 200);
        assert_eq!(cached(&proxy), expected);
    }
}

#[test]
fn an_answered_purge_survives_a_crash() {
    let origin = site();
    let mut proxy = Proxy::before(&origin).start();

    for (mode, (purge, expected)) in ["hard", "soft"].iter().flat_map(|mode| purges().map(|purge| (mode, purge))) {
        TARGETS.iter().for_each(|target| _ = proxy.get(target));
        proxy = proxy.restart();

        assert_eq!(proxy.send(purge.field("Purge-Mode", mode)).status, 200);
        proxy = proxy.kill().start();

        assert_eq!(cached(&proxy), expected);
    }
}

#[test]
fn a_soft_purge_costs_a_revalidation_and_no_body() {
    let origin = site();
    let proxy = Proxy::before(&origin).start();
    warm(&proxy);
    let body_bytes = origin.body_bytes_sent();

    for (purge, expected) in purges() {
        assert_eq!(proxy.send(purge.field("Purge-Mode", "soft")).status, 200);

        for (target, is_spared) in TARGETS.iter().zip(expected) {
            let reply = proxy.get(target);
            assert!(reply.body == *target && reply.is_hit() == is_spared && proxy.get(target).is_hit());
        }
    }
    assert_eq!(origin.body_bytes_sent(), body_bytes);
}

#[test]
fn a_purge_covers_a_fill_in_flight() {
    for by in [None, Some("prefix"), Some("tag news"), Some("regex page")] {
        for in_body in [false, true] {
            let (gate, old) = (Gate::new(), reply(200).max_age(600).field("Surrogate-Key", "news").body("old body"));
            let old = if in_body { old.paused_after(3, &gate) } else { old.held_at(&gate) };
            let origin = Origin::script([old, reply(200).max_age(600).body("new body")]);
            let proxy = Proxy::before(&origin).start();
            let mut first = proxy.begin(get("/page"));
            gate.await_arrivals(1);

            proxy.send(by.iter().fold(request("PURGE", "/page"), |purge, how| purge.field("Purge-By", how)));
            let mut later = proxy.begin_many(1, get("/page"));
            gate.open();

            assert_eq!(
                (first.reply().body.text(), later[0].reply().body.text()),
                ("old body".into(), "new body".into())
            );
            assert_eq!(proxy.get("/page").body, "new body", "{by:?} {in_body}");
        }
    }
}

#[test]
fn a_tag_purges_only_the_variants_that_carry_it() {
    let origin = Origin::serve(|seen| {
        reply(200).max_age(600).field("Vary", "Colour").field("Cache-Tag", seen.field("Colour").unwrap())
    });
    let proxy = Proxy::before(&origin).start();
    let hits = || ["red", "blue"].map(|colour| proxy.send(get("/").field("Colour", colour)).is_hit());
    hits();

    proxy.send(request("PURGE", "/").field("Purge-By", "tag red"));

    assert_eq!(hits(), [false, true]);
}

#[test]
fn a_purge_reaches_every_origin_of_its_site_and_no_other_site() {
    let (pages, images) = (site(), site());
    let rules = format!(
        "map http://a.test/img/ {0}/v2/\nmap http://a.test/ {1}/a\nmap http://b.test/ {1}/b\n",
        images.url(),
        pages.url()
    );
    let proxy = Setup::new().file("remap.config", rules).start();
    let hits = || {
        [("a.test", "/x"), ("a.test", "/img/x"), ("b.test", "/x")]
            .map(|(host, target)| proxy.send(get(target).host(host)).is_hit())
    };
    hits();

    for (how, expected) in [
        ("prefix", [false, false, true]),
        ("tag all", [false, false, true]),
        ("regex ^/img/x$", [true, false, true]),
        ("regex ^/x$", [false, true, true]),
    ] {
        proxy.send(request("PURGE", "/").host("a.test").field("Purge-By", how));
        assert_eq!(hits(), expected, "{how}");
    }
}

#[test]
fn a_purge_that_makes_no_sense_is_refused_and_removes_nothing() {
    let origin = site();
    let proxy = Proxy::before(&origin).start();
    proxy.get("/page");

    for (name, value) in [
        ("Purge-By", "colour"),
        ("Purge-By", "tag"),
        ("Purge-By", "regex ("),
        ("Purge-By", "regex (a{999}){999}"),
        ("Purge-By", &format!("tag {}", "x".repeat(5000))),
        ("Purge-Mode", "gentle"),
    ] {
        assert_eq!(proxy.send(request("PURGE", "/page").field(name, value)).status, 400, "{value}");
    }
    assert!(proxy.is_cached("/page"));
}

#[test]
fn soft_purges_that_overlap_leave_the_object_stale_and_in_place() {
    let origin = site();
    let proxy = Proxy::before(&origin).start();
    proxy.get("/page");

    let mut purges = proxy.begin_many(10, request("PURGE", "/page").field("Purge-Mode", "soft"));

    assert!(purges.iter_mut().all(|purge| purge.reply().status == 200));
    assert!(proxy.restart().get("/page").cache_status().starts_with("fwd=stale; fwd-status=304"));
}
