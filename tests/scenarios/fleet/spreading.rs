//! Each kind of purge, by each way in, while all is well.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::*;

#[test]
fn every_kind_of_purge_reaches_edges_and_a_parent_with_other_rules_and_spares_the_rest() {
    let Some(nats) = Nats::start() else { return };
    let site = Site::with_control("max-age=3600");
    let parent = site.parent(nats.address, "parent").start();
    let edges = ["one", "two"].map(|name| edge(nats.address, name, &[parent.address]).start());
    let by_header = |target: &str, name, value| {
        assert_eq!(edges[0].send(request("PURGE", target).host("site.test").field(name, value)).status, 200);
    };
    let purges: [(&str, &dyn Fn()); 12] = [
        ("a", &|| assert_eq!(edges[0].purge_page("a").status, 200)),
        ("b", &|| by_header("/b", "Purge-Mode", "soft")),
        ("c1", &|| by_header("/c", "Purge-By", "prefix")),
        ("d", &|| by_header("/", "Purge-By", "regex ^/d$")),
        ("e", &|| by_header("/", "Purge-By", "tag e")),
        ("f", &|| _ = edges[0].ctl("cache purge --url http://site.test/f")),
        ("g1", &|| _ = edges[0].ctl("cache purge --prefix http://site.test/g --soft")),
        ("h", &|| _ = edges[0].ctl("cache purge --tag h")),
        ("i", &|| _ = edges[0].ctl("cache purge --regex ^http://site.test/i$")),
        ("j", &|| _ = parent.ctl("cache purge --url http://shield.test/inner/j")),
        ("k1", &|| _ = parent.ctl("cache purge --prefix http://shield.test/inner/k")),
        ("l", &|| _ = parent.ctl("cache purge --regex /inner/l$")),
    ];
    edges.iter().for_each(|edge| edge.fill("spared"));

    for (page, purge) in purges {
        edges.iter().for_each(|edge| edge.fill(page));
        site.change(page);
        purge();
        parent.await_all_nodes();

        edges.iter().for_each(|edge| assert_eq!(edge.page(page).body, "1", "{page}"));
    }

    assert!(edges.iter().all(|edge| edge.page("spared").is_hit()));
    assert_eq!(site.origin.requests(), 1 + 2 * 12);
}

#[test]
fn wait_names_the_nodes_that_have_applied_a_purge_those_that_are_stopped_and_those_that_are_missing() {
    let Some(nats) = Nats::start() else { return };
    let site = Site::new();
    let [first, second, third] = ["a.test:1", "b", "c"].map(|name| site.node(nats.address, name).start());
    let everyone = "purged, and in the fleet's stream\napplied  a.test:1\napplied  b\napplied  c\n";
    assert_eq!(first.ctl("cache purge --tag x --wait 50s"), everyone);

    let _stopped = second.stop();
    assert!(first.ctl("cache purge --tag x --wait 50s").ends_with("stopped  b (it catches up before it serves)\n"));

    let killed = third.kill();
    eventually("the report was complete", || {
        let said = first.try_ctl("cache purge --tag x --wait 1s");
        said.code == 2 && said.out.ends_with("missing  c\n") && said.errors.contains("1 of 3 nodes have not confirmed")
    });

    let _third = killed.start();
    let nodes = &first.ctl_json("cache purge --tag x --wait 50s")["nodes"];
    assert_eq!(*nodes, serde_json::json!({"applied": ["a.test:1", "c"], "stopped": ["b"], "missing": []}));
    first.try_ctl("cache purge --tag x --wait 11m").assert_failed("the wait must be");
}

#[test]
fn without_a_server_a_node_purges_only_itself_and_waits_for_nobody() {
    let origin = Origin::counting("max-age=60");
    let proxy = Proxy::before(&origin).start();
    proxy.get("/a");

    let said = proxy.try_ctl(&format!("cache purge --url {} --wait", proxy.url("/a")));

    assert!(said.errors.contains("in no fleet"), "{said:?}");
    assert_eq!((said.success().as_str(), proxy.purge("/a")), ("purged\n", 404));
}

#[test]
fn a_node_whose_plugin_makes_other_keys_finds_the_object_by_the_headers_of_the_purge() {
    let Some(nats) = Nats::start() else { return };
    let site = Site::with_control("public, max-age=3600");
    let nodes = [("a", "one"), ("b", "two")].map(|(name, prefix)| {
        let plugin = format!("@plugin=cachekey.so @pparam=--static-prefix={prefix} @pparam=--include-headers=X-Kind @pparam=--include-cookies=size");
        let rule = format!("map http://site.test/ {}/ {plugin}", site.origin.url());
        site.node(nats.address, name).file("remap.config", rule).start()
    });
    let of_kind = |method, kind| {
        request(method, "/page").host("site.test").field("X-Kind", kind).field("Cookie", "session=mine; size=9")
    };
    ["red", "blue"]
        .into_iter()
        .for_each(|kind| eventually("it was a hit", || nodes[1].send(of_kind("GET", kind)).is_hit()));
    site.change("page");

    let purge = of_kind("PURGE", "red").field("Authorization", "Bearer mine");
    assert_eq!(nodes[0].send(purge).status, 200);
    let stored = nats.request("$JS.API.STREAM.MSG.GET.ringroad", r#"{"last_by_subj":"ringroad.purge"}"#);
    nodes[0].await_all_nodes();

    assert_eq!(["red", "blue"].map(|kind| nodes[1].send(of_kind("GET", kind)).body.text()), ["1", "0"]);
    let message = String::from_utf8(STANDARD.decode(stored["message"]["data"].as_str().unwrap()).unwrap()).unwrap();
    assert!(message.contains("X-Kind: red") && !message.contains("mine"), "{message}");
}

#[test]
fn remap_purge_purges_its_rule_on_every_node_and_for_every_host_of_the_rule() {
    let Some(nats) = Nats::start() else { return };
    let site = Site::new();
    let rules =
        format!("regex_map http://(.*)\\.shield.test/ {0}/$1/\nmap http://other.test/ {0}/other/", site.origin.url());
    let parent = site
        .parent(nats.address, "parent")
        .file("remap.config", rules.replace("$1/", ""))
        .record("url_remap.pristine_host_hdr", 1)
        .start();
    let edges = ["one", "two"].map(|name| {
        let setup = edge(nats.address, name, &[parent.address]);
        let plugin = format!(
            "@plugin=remap_purge.so @pparam=--secret=word @pparam=--state-file={}",
            setup.path("generation").display()
        );
        let rules = format!(
            "map http://other.test/ http://other.test/\nregex_map http://(.*)\\.test/ http://$1.shield.test/ {plugin}"
        );
        setup.file("remap.config", rules).start()
    });
    let from = |host| edges[1].send(get("/page").host(host));
    ["site.test", "shop.test", "other.test"]
        .into_iter()
        .for_each(|host| eventually("it was a hit", || from(host).is_hit()));
    site.change("page");

    assert_eq!(edges[0].purge_page("word").status, 200);
    parent.await_all_nodes();

    assert_eq!(["site.test", "shop.test", "other.test"].map(|host| from(host).body.text()), ["1", "1", "0"]);
    drop(nats);
    let unspread = edges[0].purge_page("word");
    assert!(unspread.status == 503 && unspread.body.text().contains("did not spread"), "{unspread:?}");
}

#[test]
fn reloads_restarts_and_upgrades_lose_no_purge_and_no_object() {
    let Some(nats) = Nats::start() else { return };
    let site = Site::with_control("max-age=3600");
    let [sender, node] = ["sender", "node"].map(|name| site.node(nats.address, name).start());
    node.fill("spared");
    let changes: [&(dyn Fn() + Sync); 3] = [&|| node.reload(), &|| _ = node.ctl("server restart"), &|| node.upgrade()];

    for change in changes {
        std::thread::scope(|scope| {
            let changing = scope.spawn(change);
            let mut is_last = false;
            while !std::mem::replace(&mut is_last, changing.is_finished()) {
                for (from, to) in [(&sender, &node), (&node, &sender)] {
                    to.page("page");
                    let version = site.change("page").to_string();
                    assert_eq!(from.purge_page("page").status, 200);
                    sender.await_all_nodes();
                    assert_eq!([from, to].map(|node| node.page("page").body.text()), [&*version; 2]);
                }
            }
        });
    }

    assert!(node.page("spared").is_hit());
    assert_eq!(node.fleet("gaps"), 0);
}

#[test]
fn a_purge_that_is_too_large_is_refused_before_it_spreads() {
    let Some(nats) = Nats::start() else { return };
    let node = Site::new().node(nats.address, "node").start();
    let position = node.fleet("position");

    node.try_ctl(&format!("cache purge --tag {}", "x".repeat(5000))).assert_failed("4000");

    assert_eq!(node.fleet("position"), position);
}

#[test]
fn a_response_that_a_plugin_removes_is_purged_everywhere_and_an_object_of_its_own_is_not() {
    let Some(nats) = Nats::start() else { return };
    let site = Site::new();
    let parent = site.parent(nats.address, "parent").start();
    let other = edge(nats.address, "other", &[parent.address]).start();
    let sender =
        edge(nats.address, "sender", &[parent.address]).file("plugin.config", "probe.so").start_example("probe");
    let order = |order: &str| sender.send(get("/any").host("site.test").field("At-ReadRequest", order)).status;
    other.fill("page");
    site.change("page");
    let position = sender.fleet("position");

    assert_eq!((order("remove-own name"), sender.fleet("position")), (200, position));
    assert_eq!(order("remove-response http://shield.test/inner/page"), 200);

    parent.await_all_nodes();
    assert_eq!(other.page("page").body, "1");
}
