//! One mix of traffic, and what each server then says of it in its counters and its log.

use std::net::SocketAddr;
use std::time::Duration;

use crate::kit::*;

/// The squid format without its times. Its size is split, since the heads of the two servers differ.
const FORMAT: &str = "%<chi> %<crc>/%<pssc> %<pscl> %<cqhm> %<cquc> %<caun> %<phr>/%<shn> %<psct> %<sssc> %<cqcl>";
const COUNTERS: &str = "completed_requests outgoing_requests \
    head_requests post_requests delete_requests purge_requests options_requests \
    200_responses 206_responses 304_responses 404_responses 500_responses 502_responses \
    3xx_responses 4xx_responses 5xx_responses \
    cache_hit_fresh cache_hit_ims cache_hit_revalidated cache_hit_stale_served \
    cache_miss_cold cache_miss_changed cache_miss_ims cache_miss_client_no_cache cache_miss_client_not_cacheable \
    cache_writes cache_updates cache_deletes \
    origin_server_response_document_total_size origin_server_request_document_total_size \
    user_agent_request_document_total_size";

fn origin() -> Origin {
    Origin::serve(|seen| {
        let page = |status| reply(status).field("Content-Type", "text/html").body("x".repeat(2000));
        match (seen.method(), seen.target()) {
            ("POST" | "DELETE" | "OPTIONS", _) => page(200),
            (_, "/same") if seen.has("If-None-Match") => reply(304).tag("a").max_age(600),
            (_, "/changed") if seen.has("If-None-Match") => page(200).tag("b").max_age(600),
            (_, "/same" | "/changed") => page(200).tag("a").stale(),
            (_, "/private") => page(200).control("private"),
            (_, "/absent") => page(404),
            (_, "/broken") => page(500),
            _ => page(200).tag("a").max_age(600),
        }
    })
}

fn mix() -> Vec<Request> {
    vec![
        get("/page"),
        get("/page"),
        get("/page").field("If-None-Match", "\"a\""),
        request("HEAD", "/page"),
        get("/other?a=b").field("If-None-Match", "\"z\""),
        get("/same"),
        get("/same"),
        get("/changed"),
        get("/changed"),
        get("/private"),
        get("/absent"),
        get("/broken"),
        request("POST", "/form").body("name=value"),
        request("OPTIONS", "/form"),
        request("PURGE", "/page"),
        request("PURGE", "/page"),
        get("/").host("unmapped.test"),
        get("/").host("closed.test"),
        get("/").host("moved.test"),
    ]
}

fn setup(origin: &Origin, closed: SocketAddr) -> Setup {
    let rules = format!(
        "map http://site.test/ {}/\nmap http://closed.test/ http://{closed}/\nredirect http://moved.test/ http://site.test/\n",
        origin.url()
    );
    let setup = Setup::new().file("remap.config", rules).without_ram().logging(FORMAT);
    setup.record("body_factory.response_suppression_mode", 1)
}

/// The lines, and then the counters. Traffic Server has hits from memory even without a RAM tier.
fn account(server: SocketAddr, setup: &Setup, admin: SocketAddr, pause: Duration) -> Vec<String> {
    for request in mix() {
        Connection::to(server).send(request);
        std::thread::sleep(pause);
    }
    let lines = lines_of(&setup.path("state/access.log"), mix().len());
    let metrics = Metrics::at(admin);
    let counters = COUNTERS.split(' ').map(|name| format!("{name} {}", metrics.count(&format!("http.{name}"))));
    lines.iter().map(|line| line.replace("TCP_MEM_HIT", "TCP_HIT")).chain(counters).collect()
}

#[test]
fn counters_and_log_lines_agree_with_traffic_servers() {
    if !installed("traffic_server") {
        return;
    }
    let (origin, closed) = (origin(), own_address());
    let (ours, admin) = setup(&origin, closed).cores(1).with_admin();
    let proxy = ours.start();
    let ours = account(proxy.address, proxy.setup(), admin, Duration::ZERO);

    let mut differences = String::new();
    for pause in super::PAUSES {
        let theirs = setup(&origin, closed).file("plugin.config", "stats_over_http.so\n");
        let theirs = theirs.record("raw_stat_sync_interval_ms", 50).record("log.periodic_tasks_interval", 1);
        let peer = Peer::traffic_server(theirs.record("log.max_secs_per_buffer", 1));
        let theirs = account(peer.address, peer.setup(), peer.address, pause);
        let differing = ours.iter().zip(&theirs).filter(|(ours, theirs)| ours != theirs);
        differences = differing.map(|(ours, theirs)| format!("ours   {ours}\ntheirs {theirs}\n")).collect();
        if differences.is_empty() {
            break;
        }
    }
    assert!(differences.is_empty(), "{differences}");
}

#[test]
fn each_of_traffic_servers_metrics_exists_or_has_a_reason() {
    if !installed("traffic_server") {
        return;
    }
    let peer = Peer::traffic_server(Setup::new().file("plugin.config", "stats_over_http.so\n"));
    let all: serde_json::Value =
        serde_json::from_str(&Connection::to(peer.address).send(get("/_stats")).body.text()).unwrap();

    let names = all["global"].as_object().unwrap().keys().filter(|name| ringroad_telemetry::describe(name).is_none());
    let unexplained: Vec<_> = (names.filter_map(|name| name.strip_prefix("proxy.process.")))
        .filter(|name| ["http.", "net.", "ssl.", "cache."].iter().any(|subject| name.starts_with(subject)))
        .filter(|name| ringroad_telemetry::why_absent(name).is_none())
        .collect();

    assert!(unexplained.is_empty(), "{unexplained:?}");
}
