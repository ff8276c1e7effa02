//! Hooks, and what a plugin can do in them.

use super::{assert_field, probed};
use crate::kit::*;

#[test]
fn every_hook_comes_in_its_order_and_may_wait() {
    let origin = Origin::counting("max-age=60");
    let rules = format!("map /rule {0}/rule @plugin=probe.so\nmap / {0}/", origin.url());
    let mut proxy = probed(&origin).file("remap.config", rules).start_example("probe");
    let traced = || get("/page").at("All", "trace");

    let miss = "Start ReadRequest PreRemap PostRemap CacheLookupComplete Dns SendRequest ReadResponse SendResponse";
    assert_field(&proxy.send(traced()), "Notes", miss);
    let hit = "Start ReadRequest PreRemap PostRemap ReadCache CacheLookupComplete SendResponse";
    assert_field(&proxy.send(traced()), "Notes", hit);
    assert_field(&proxy.send(get("/rule").at("Remap", "trace")), "Notes", "Remap");
    eventually("the hit was closed", || proxy.log().contains(&format!("closed with {hit} Close")));

    let log = proxy.whole_log();
    let events: Vec<_> = log.lines().filter_map(|line| line.strip_prefix("probe: event ")).collect();
    let each = ["TlsConfigured", "PortsInitialized", "CacheReady", "PortsReady", "Shutdown"];
    assert_eq!(events, each.iter().flat_map(|event| [*event; 2]).collect::<Vec<_>>());
    assert_eq!([0, 1].map(|core| log.matches(&format!("probe: on core {core}")).count()), [2, 2]);
}

#[test]
fn a_hook_that_waits_holds_nobody_up_and_learns_that_its_client_has_left() {
    let gate = Gate::new();
    let (held, long) = (reply(200).body("late").held_at(&gate), reply(200).body(noise(1, MIB)).repeated(200));
    let origin = Origin::serve(move |seen| match seen.target() {
        "/held" => held.clone(),
        "/long" => long.clone(),
        _ => reply(200).max_age(60).body("page"),
    });
    let proxy = probed(&origin).cores(1).start_example("probe");

    let mut waiting = proxy.begin(get("/page").at("CacheLookupComplete", "fetch http://site.test/held"));
    gate.await_arrivals(1);
    assert_eq!(proxy.get("/page").body, *"page");
    gate.open();
    assert_field(&waiting.reply(), "Notes", "200 late");

    proxy.begin(get("/long").at("Close", "aborted")).head();
    eventually("it was closed", || proxy.log().contains("closed with aborted=true"));
}

#[test]
fn hooks_change_each_message_and_steer_the_cache() {
    let (origin, other) = (Origin::counting("max-age=60"), Origin::always(reply(200).body("other")));
    let proxy = probed(&origin).start_example("probe");

    let request =
        get("/a").at("ReadRequest", "field First 1").at("PostRemap", "path /b").at("SendRequest", "field Second 2");
    let reply = proxy
        .send(request.at("ReadResponse", "field Stored 3").at("SendResponse", "field Sent 4").at("Dns", "later 5"));
    let (seen, hit) = (origin.last(), proxy.get("/b"));
    assert_eq!((seen.target(), seen.field("First"), seen.field("Second")), ("/b", Some("1".into()), Some("2".into())));
    assert_eq!(["Stored", "Sent", "Later"].map(|name| reply.field(name).unwrap()), ["3", "4", "5"]);
    assert!(hit.is_hit() && hit.has("Stored") && !hit.has("Sent"));

    let named = |target| proxy.send(get(target).at("PostRemap", "key shared")).body;
    assert_eq!([named("/c"), named("/d")], ["1", "1"].map(String::from));
    assert_eq!(proxy.send(get("/b").at("CacheLookupComplete", "stale")).body, *"2");
    proxy.send(get("/e").at("ReadResponse", "no-store"));
    assert!(!proxy.is_cached("/e"));
    proxy.send(get("/f").at("ReadResponse", "field Age 100"));
    assert!(proxy.send(get("/f").at("ReadCache", "fresh")).is_hit() && !proxy.get("/f").is_hit());

    let parent = format!("parent {} {}", other.address.ip(), other.address.port());
    let orders = [
        ("Dns", format!("address {}", other.address)),
        ("PostRemap", parent),
        ("ReadResponse", format!("follow {}/h", other.url())),
    ];
    for (hook, order) in orders {
        assert_eq!(proxy.send(get("/g").at(hook, order)).body, *"other", "{hook}");
    }
    assert_eq!(other.seen().iter().map(Seen::target).collect::<Vec<_>>(), ["/g", &format!("{}/g", origin.url()), "/h"]);
}

#[test]
fn overrides_own_replies_formats_metrics_and_uuids() {
    let origin =
        Origin::serve(|seen| if seen.target() == "/broken" { hang_up_before_head() } else { reply(200).max_age(60) });
    let (setup, admin) = probed(&origin).with_admin();
    let proxy = setup.start_example("probe");
    let mut connection = proxy.connect();

    connection.send(get("/"));
    assert!(
        connection.send(get("/").at("PostRemap", "override http.cache.http 0")).cache_status().contains("cache-off")
    );
    assert!(connection.send(get("/")).is_hit());
    assert_eq!(connection.send(get("/").at("PostRemap", "override exec_thread.limit 1")).status, 500);

    let refused = connection.send(get("/").at("PreRemap", "status 403").at("PreRemap", "body keep out"));
    assert_eq!((refused.status, refused.body.text()), (403, "keep out".into()));
    assert_field(&refused, "Content-Type", "text/x-own");
    let failed = connection.send(get("/broken").at("ReadRequest", "body sorry"));
    assert_eq!((failed.status, failed.body.text()), (502, "sorry".into()));
    assert_eq!(connection.send(get("/").at("SendResponse", "body instead")).body, *"instead");
    assert_eq!(connection.send(get("/").at("PostRemap", "refuse")).status, 500);

    let formatted =
        connection.send(get("/?q").field("Tag", "t").at("SendResponse", "format %<cqhm> %<{Tag}cqh> %<pssc> %<chi>"));
    assert_field(&formatted, "Notes", "GET t 200 127.0.0.1");
    let stored = connection.send(get("/").at("SendResponse", "format %<{Cache-Control}cssh>"));
    assert_field(&stored, "Notes", "max-age=60");

    (0..8).for_each(|_| _ = proxy.send(get("/").at("ReadRequest", "count proxy.probe.count")));
    assert_eq!(Metrics::at(admin).count("proxy.probe.count"), 8);

    let uuids =
        || proxy.send(get("/").at("ReadRequest", "uuids c71e2bab-90dc-1770-9535-c9304c3de38e")).field("Notes").unwrap();
    let (first, second) = (uuids(), uuids());
    let ([process, own, version], second) =
        (first.split(' ').collect::<Vec<_>>().try_into().unwrap(), second.split(' ').collect::<Vec<_>>());
    assert!(
        process == second[0] && own != second[1] && own.len() == 36 && &own[14..15] == "4" && version == "1",
        "{first}"
    );
    assert!(Connection::to(admin).send(get("/_stats")).body.text().contains(process));
    assert_eq!(proxy.send(get("/").at("ReadRequest", "uuids c71e2bab")).status, 500);
    assert_field(&proxy.send(get("/").at("ReadRequest", "resolve 127.0.0.9")), "Notes", "127.0.0.9");
}

#[test]
fn no_value_can_begin_another_line() {
    let origin = Origin::always(reply(200));
    let proxy = probed(&origin).start_example("probe");

    for hook in ["ReadRequest", "SendRequest", "ReadResponse", "SendResponse"] {
        let reply = proxy.send(get("/").at(hook, r"field Own a\nForged: 1").at("PostRemap", r"path /a\nForged: 1"));
        assert!(reply.status == 200 && !reply.has("Forged") && !origin.last().has("Forged"), "{hook}");
        assert!(reply.has("Own") || origin.last().has("Own"));
    }
    let redirected = proxy.send(get("/").at("PostRemap", r"redirect /a\nForged: 1"));
    assert!(redirected.status == 302 && !redirected.has("Forged"));
}

#[test]
fn a_failure_or_a_panic_costs_its_own_transaction_a_500_and_is_logged() {
    let origin = Origin::serve(|seen| reply(200).max_age(if seen.target() == "/stored" { 60 } else { 0 }).body("fine"));
    let proxy = probed(&origin).cores(1).record("log.throttling_interval_msec", 0).start_example("probe");
    let mut connection = proxy.connect();
    connection.send(get("/stored"));

    let hooks =
        "ReadRequest PreRemap PostRemap ReadCache CacheLookupComplete Dns SendRequest ReadResponse SendResponse";
    for (hook, action) in hooks.split(' ').flat_map(|hook| [(hook, "fail"), (hook, "panic")]) {
        let target = if hook == "ReadCache" { "/stored" } else { "/" };
        assert_eq!(connection.send(get(target).at(hook, action)).status, 500, "{action} at {hook}");
        assert_eq!(connection.send(get(target)).body, *"fine");
    }
    assert_eq!(connection.send(get("/").at("Close", "panic")).status, 200);
    for order in ["transform panic", "transform panic original", "intercept panic", "intercept-server panic"] {
        assert_eq!(connection.send(get("/").at("PostRemap", order)).status, 500, "{order}");
    }
    assert_eq!(proxy.send(request("POST", "/").at("PostRemap", "transform panic request").body("a")).status, 500);

    let log = proxy.log_with_panics();
    let count = |what: &str| log.matches(&format!("probe.so failed: {what}")).count();
    assert_eq!(
        [count("as it was told"), count("it panicked: as it was told"), count("it panicked")],
        [9, 10, 15],
        "{log}"
    );
}

#[test]
fn a_reload_is_traced_and_takes_effect_whole_or_not_at_all_and_messages_arrive() {
    let origin = Origin::counting("max-age=60");
    let rule = |value| format!("cond %{{SEND_RESPONSE_HDR_HOOK}}\nset-header Edition {value}");
    let setup = Proxy::before(&origin).file("plugin.config", "probe.so\nheader_rewrite.so rules");
    let proxy = setup.file("rules", rule("1")).start_example("probe");
    let rewrite = |text: String| std::fs::write(proxy.setup().path("rules"), text).unwrap();

    rewrite(rule("2"));
    let trace = proxy.ctl("config reload -s -l");
    assert!(trace.contains("header_rewrite.so"), "{trace}");
    assert_field(&proxy.get("/"), "Edition", "2");

    rewrite(rule("3").replace("set-header", "set-headr"));
    let refused = proxy.try_ctl("config reload -s -l");
    assert!(format!("{refused:?}").contains("rules:2"), "{refused:?}");
    assert_field(&proxy.get("/"), "Edition", "2");

    proxy.ctl("plugin msg own ab");
    eventually("it arrived", || proxy.log().contains("event Message { tag: \"own\", data: [97, 98] }"));
    assert_eq!(["event Reloaded", "on core"].map(|what| proxy.log().matches(what).count()), [1, 2]);
}
