//! `ctl cache warm` and `ctl cache popular`.

use std::time::{Duration, Instant};

use crate::kit::*;

fn warm(proxy: &Proxy, list: &str, options: &[&str]) -> Said {
    proxy.setup().rewrite("list", list);
    Said::by(proxy.setup().command(&["ctl", "cache", "warm"]).arg(proxy.setup().path("list")).args(options))
}

fn varying_origin() -> Origin {
    Origin::serve(|seen| {
        let coding = seen.field("Accept-Encoding").unwrap_or_default();
        reply(200).control("public, max-age=600").field("Vary", "Accept-Encoding, X-User").body(coding)
    })
}

#[test]
fn warming_stores_a_list_as_people_save_it_and_says_what_became_of_each_url() {
    let gate = Gate::new();
    let held = gate.clone();
    let origin = Origin::serve(move |seen| match seen.target() {
        "/large" => reply(200).max_age(600).body(noise(1, 3 * MIB)),
        "/endless" => reply(200).control("no-store").body(noise(2, MIB)).paused_after(KIB, &held),
        "/cut" => reply(200).max_age(600).body(noise(3, 2 * MIB)).cut_after(MIB),
        "/gone" => reply(404),
        _ => reply(200).max_age(600).body("page"),
    });
    let rules = format!(
        "map https://site.test/ {0}/\nmap http://site.test/ {0}/ @plugin=cachekey.so @pparam=--remove-all-params=true",
        origin.url()
    );
    let proxy = Setup::new().file("remap.config", rules).logging("%<pssc>").start();
    let from_site = |target| proxy.send(get(target).host("site.test"));
    from_site("/known");
    let paths =
        ["page?a", "page?a", "large", "known", "endless", "cut", "gone"].map(|path| format!("http://site.test/{path}"));
    let list = format!(
        "\u{feff}# Launch day\r\n\r\n{}\r\n  https://site.test/secure \r\nhttp://other.test/",
        paths.join("\r\n")
    );

    let said = warm(&proxy, &list, &["--rate", "1000"]);

    assert_eq!(said.out, "3 stored, 1 cached already, 1 not stored (1 no-store), 3 failed\n", "{said:?}");
    ["/gone: status 404", "/cut: ", "other.test/: status 404", "3 of 8"]
        .into_iter()
        .for_each(|it| said.assert_failed(it));
    let asked = origin.requests();
    assert!(from_site("/page?b").is_hit() && from_site("/large").body == noise(1, 3 * MIB));
    assert_eq!((origin.requests(), lines_of(&proxy.setup().path("state/access.log"), 11).len()), (asked, 11));
    gate.open();
}

#[test]
fn warming_keeps_to_its_rate_and_to_its_number_of_requests_at_once() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).max_age(600).held_at(&gate));
    let proxy = Proxy::before(&origin).start();
    let list = |name| String::from_iter((0..6).map(|number| format!("http://site.test/{name}{number}\n")));

    std::thread::scope(|scope| {
        let warming =
            scope.spawn(|| warm(&proxy, &list("held"), &["--parallel", "2", "--rate", "10000", "--format", "json"]));
        gate.await_arrivals(2);
        proxy.settle();
        assert_eq!(origin.requests(), 2);
        gate.open();
        assert_eq!(serde_json::from_str::<serde_json::Value>(&warming.join().unwrap().success()).unwrap()["stored"], 6);
    });

    let began = Instant::now();
    warm(&proxy, &list("paced"), &["--rate", "10"]).success();
    assert!(began.elapsed() >= Duration::from_millis(500));
}

#[test]
fn a_list_with_a_line_that_is_no_url_fetches_nothing() {
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).start();

    warm(&proxy, "http://site.test/a\n\n/b\n", &[]).assert_failed("list:3: expected one URL");
    warm(&proxy, "http://site.test/a", &["-H", "gzip"]).assert_failed("Name: value");
    assert!(warm(&proxy, "http://site.test/a", &["--rate", "0"]).errors.contains("from 0.01"));
    proxy.try_ctl("cache warm absent.txt").assert_failed("cannot read absent.txt");
    proxy.try_ctl("cache warm --from other").assert_failed("in no fleet");

    assert_eq!(origin.requests(), 0);
}

#[test]
fn the_popular_list_has_the_most_hit_first_with_its_variants_and_nothing_of_a_user() {
    let origin = varying_origin();
    let [proxy, cold] = [(); 2].map(|()| Proxy::before(&origin).cores(1).start());
    let page = |target| get(target).host("site.test");
    let zipped = |target| page(target).field("Accept-Encoding", "gzip");
    for request in [page("/a-rare"), page("/purged"), page("/often").field("X-User", "secret"), zipped("/often")] {
        (0..3).for_each(|_| _ = proxy.send(request.clone()));
    }
    proxy.ctl("cache purge --prefix http://site.test/purged");
    let often = "http://site.test/often\nhttp://site.test/often\taccept-encoding: gzip\n";

    eventually("it was the most popular", || {
        proxy.send(zipped("/often")).is_hit() && proxy.ctl("cache popular").starts_with(often)
    });

    assert_eq!(proxy.ctl("cache popular --limit 1"), "http://site.test/often\n");
    let list = proxy.ctl("cache popular");
    assert_eq!(list, format!("{often}http://site.test/a-rare\n"));
    assert!(warm(&cold, &list, &["-H", "Accept-Encoding: identity"]).success().starts_with("3 stored"));
    let reply = cold.send(zipped("/often"));
    assert!(reply.is_hit() && reply.body == "gzip");
}

#[test]
fn a_new_node_warms_itself_from_another_of_its_fleet() {
    let Some(nats) = Nats::start() else { return };
    let origin = varying_origin();
    let [busy, new] = ["busy.test:80", "new"].map(|name| Proxy::before(&origin).in_fleet(nats.address, name).start());
    // Together they need several messages.
    let requests =
        Vec::from_iter((0..40).map(|number| get(&format!("/{number}{}", "x".repeat(8000))).host("site.test")));
    requests.iter().for_each(|request| (0..2).for_each(|_| _ = busy.send(request.clone())));

    let said = new.ctl("cache warm --from busy.test:80 --rate 1000");

    assert_eq!(said, "40 stored, 0 cached already, 0 not stored, 0 failed\n");
    assert!(requests.iter().all(|request| new.send(request.clone()).is_hit()));
    ["absent", "*"]
        .into_iter()
        .for_each(|name| new.try_ctl(&format!("cache warm --from {name}")).assert_failed("no node named"));
}
