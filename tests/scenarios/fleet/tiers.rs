//! What keeps an edge from refilling from a parent that lacks a purge.

use super::*;

const HEADER: &str = "Ringroad-Fleet-Position";

#[test]
fn an_edge_does_not_refill_from_a_parent_that_has_yet_to_hear_of_the_purge() {
    let Some(nats) = Nats::start() else { return };
    let (site, relay) = (Site::new(), Relay::before(nats.address));
    let parent = site.parent(relay.address, "parent").start();
    let edge = edge(nats.address, "edge", &[parent.address]).start();
    let at_parent = || parent.send(get("/inner/page").host("shield.test"));
    edge.fill("page");
    site.change("page");

    relay.stall(true);
    assert_eq!(edge.purge_page("page").status, 200);
    let refilled = edge.page("page");

    assert_eq!((refilled.body.text(), at_parent().body.text()), ("1".into(), "0".into()));
    assert!(parent.fleet("edge_requests.passed") > 0);
    relay.stall(false);
    edge.await_all_nodes();
    assert_eq!(at_parent().body, "1");
    eventually("the parent had the other page", || parent.send(get("/inner/other").host("shield.test")).is_hit());
    let asked = site.origin.requests();
    assert_eq!((edge.page("other").status, site.origin.requests()), (200, asked));
}

#[test]
fn an_edge_with_a_purge_that_did_not_spread_or_that_started_without_nats_trusts_no_parent() {
    let Some(mut nats) = Nats::start() else { return };
    let site = Site::new();
    let upper = site.parent(nats.address, "upper").start();
    let middle = edge(nats.address, "middle", &[upper.address]);
    let middle = middle.file("remap.config", "map http://shield.test/ http://shield.test/").start();
    let [purging, starting, idle] = ["a", "b", "c"].map(|name| edge(nats.address, name, &[middle.address]).start());
    idle.await_all_nodes();
    [&purging, &starting].into_iter().for_each(|edge| edge.fill("page"));
    let down = starting.stop().quick_to_give_up();
    site.change("page");
    nats.kill();

    assert_eq!(purging.purge_page("page").status, 503);

    assert_eq!([&purging, &down.start(), &idle].map(|edge| edge.page("page").body.text()), ["1", "1", "0"]);
}

#[test]
fn a_parent_gives_an_edge_nothing_that_a_soft_purge_has_made_stale() {
    let Some(nats) = Nats::start() else { return };
    let site = Site::new();
    let parent = site.parent(nats.address, "parent").start();
    let edge = edge(nats.address, "edge", &[parent.address]).start();
    for page in ["changed", "failing"] {
        eventually("it was a hit", || parent.send(get(&format!("/inner/{page}")).host("shield.test")).is_hit());
        site.change(page);
    }

    edge.ctl("cache purge --prefix http://site.test/ --soft --wait 50s");

    assert_eq!(edge.page("changed").body, "1");
    site.origin.switch_to(reply(503));
    assert_eq!(edge.page("failing").status, 503);
    assert_eq!(parent.send(get("/inner/failing").host("shield.test")).body, "0");
}

#[test]
fn no_client_can_forge_the_position_and_no_origin_plugin_or_log_sees_it() {
    let Some(nats) = Nats::start() else { return };
    let site = Site::new();
    let format = format!("%<{{{HEADER}}}cqh> %<{{{HEADER}}}pqh>");
    let rules = format!(
        "cond %{{SEND_RESPONSE_HDR_HOOK}}\nset-header X-Seen \"[%{{CLIENT-HEADER:{HEADER}}}]\"\n\
         cond %{{READ_REQUEST_HDR_HOOK}}\nset-header X-Early \"[%{{HEADER:{HEADER}}}]\"\n"
    );
    let watched =
        |setup: Setup| setup.logging(&format).file("plugin.config", "header_rewrite.so rules").file("rules", &rules);
    let parent = watched(site.parent(nats.address, "parent")).start();
    let edge = watched(edge(nats.address, "edge", &[parent.address])).start();
    let forged = |node: &Proxy, target, host| {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
        node.send(get(target).host(host).field(HEADER, format!("origin.{now}.{}", "0".repeat(32))))
    };

    assert_eq!(forged(&edge, "/page", "site.test").field("X-Seen"), Some("[]".into()));

    assert_eq!((site.origin.last().field(HEADER), site.origin.last().field("X-Early")), (None, Some("[]".into())));
    [&edge, &parent]
        .into_iter()
        .for_each(|node| assert_eq!(lines_of(&node.setup().path("state/access.log"), 1), ["- -"]));
    assert_eq!([&edge, &parent].map(|node| node.fleet("edge_requests.unsigned")), [1, 0]);
    eventually("it was a hit", || forged(&edge, "/page", "site.test").is_hit());
    eventually("it was a hit", || forged(&parent, "/inner/page", "shield.test").is_hit());
}

#[test]
fn a_reload_changes_the_secret_and_a_second_line_keeps_the_old_one_good() {
    let Some(nats) = Nats::start() else { return };
    let site = Site::new();
    let parent = site.parent(nats.address, "parent").start();
    let edge = edge(nats.address, "edge", &[parent.address]).start();
    let unsigned_with = |secrets: &str, page| {
        parent.setup().rewrite("fleet.secret", secrets);
        parent.reload();
        assert_eq!(edge.page(page).status, 200);
        parent.fleet("edge_requests.unsigned")
    };

    assert_eq!(unsigned_with("\u{feff}the next secret of this fleet\r\n\r\nthe secret of this fleet\r\n", "a"), 0);
    assert_eq!(unsigned_with("the next secret of this fleet", "b"), 1);
}

#[test]
fn a_parent_that_is_asked_in_http_2_is_told_the_position_too() {
    let Some(nats) = Nats::start() else { return };
    let (site, relay) = (Site::new(), Relay::before(nats.address));
    let rule = format!("map https://shield.site.test/ {}/", site.origin.url());
    let parent = site.parent(relay.address, "parent").tls().file("remap.config", rule).start();
    let edge = edge(nats.address, "edge", &[parent.address])
        .file("remap.config", "map http://site.test/ https://shield.site.test/")
        .file("ca.pem", AUTHORITY.pem())
        .record("ssl.client.CA.cert.filename", "ca.pem")
        .record("ssl.client.alpn_protocols", "h2")
        .start();
    edge.await_all_nodes();
    edge.fill("page");
    site.change("page");

    relay.stall(true);
    assert_eq!(edge.purge_page("page").status, 200);

    assert_eq!(edge.page("page").body, "1");
    assert_eq!((parent.metric("http2.total_client_connections") > 0, site.origin.last().field(HEADER)), (true, None));
}

#[test]
fn a_parent_that_is_behind_takes_no_part_of_a_page_from_its_cache_either() {
    let Some(nats) = Nats::start() else { return };
    let (site, relay) = (Site::new(), Relay::before(nats.address));
    let template = r#"version <esi:include src="http://shield.test/inner/part"/>"#;
    let pages = Origin::always(reply(200).field("Content-Type", "text/html").field("X-Esi", 1).body(template));
    let rules = format!(
        "map http://shield.test/inner/whole {}/ @plugin=esi.so\nmap http://shield.test/ {}/",
        pages.url(),
        site.origin.url()
    );
    let parent = site.parent(relay.address, "parent").file("remap.config", rules).start();
    let edge = edge(nats.address, "edge", &[parent.address]).start();
    eventually("the part was a hit", || parent.send(get("/inner/part").host("shield.test")).is_hit());
    assert_eq!(edge.page("whole").body, "version 0");
    site.change("part");

    relay.stall(true);
    edge.ctl("cache purge --tag part");

    assert_eq!(edge.page("whole").body, "version 1");
}

#[test]
fn a_parent_that_a_rule_names_as_its_origin_is_held_to_the_same() {
    let Some(nats) = Nats::start() else { return };
    let (site, relay) = (Site::new(), Relay::before(nats.address));
    let parent = site.node(relay.address, "parent").start();
    let overrides = "@pparam=proxy.config.fleet.origin_is_node=1 @pparam=proxy.config.url_remap.pristine_host_hdr=1";
    let rule = format!("map http://site.test/ {} @plugin=conf_remap.so {overrides}", parent.url("/"));
    let edge = Setup::new().in_fleet(nats.address, "edge").file("remap.config", rule).start();
    edge.fill("page");
    site.change("page");

    relay.stall(true);
    assert_eq!(edge.purge_page("page").status, 200);

    assert_eq!([&edge, &parent].map(|node| node.page("page").body.text()), ["1", "0"]);
}
