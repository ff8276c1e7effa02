//! One mix of traffic, and what each server then says of it in its counters and its log.

use std::net::SocketAddr;

use crate::kit::*;

/// The squid format without its times. Its size is split, since the heads of the two servers differ.
const FORMAT: &str = "%<chi> %<crc>/%<pssc> %<pscl> %<cqhm> %<cquc> %<caun> %<phr>/%<shn> %<psct> %<sssc> %<cqcl>";
const COUNTERS: &str = "completed_requests outgoing_requests incoming_responses \
    head_requests post_requests delete_requests purge_requests options_requests \
    200_responses 206_responses 304_responses 404_responses 500_responses 502_responses 504_responses \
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
        get("/nowhere").field("Cache-Control", "only-if-cached"),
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

/// Each request waits for its line, which is written once the transaction's work in the cache is done.
fn play(address: SocketAddr, setup: &Setup) -> Vec<String> {
    let path = setup.path("state/access.log");
    for (sent, request) in mix().into_iter().enumerate() {
        Connection::to(address).send(request);
        lines_of(&path, sent + 1);
    }
    lines_of(&path, mix().len())
}

fn counters(metrics: &Metrics) -> Vec<String> {
    COUNTERS.split(' ').map(|name| format!("{name} {}", metrics.count(&format!("http.{name}")))).collect()
}

#[test]
fn counters_and_log_lines_agree_with_traffic_servers() {
    if !installed("traffic_server") {
        return;
    }
    let (origin, closed) = (origin(), own_address());
    let (ours, admin) = setup(&origin, closed).with_admin();
    let theirs = setup(&origin, closed).file("plugin.config", "stats_over_http.so\n");
    let theirs = theirs.record("raw_stat_sync_interval_ms", 50).record("log.periodic_tasks_interval", 1);
    // A buffer with room for one line is written as soon as the next one comes.
    let (proxy, peer) = (ours.start(), Peer::traffic_server(theirs.record("log.max_secs_per_buffer", 1)));

    let lines = play(proxy.address, proxy.setup());
    let their_lines = play(peer.address, peer.setup());

    let differing = |ours: Vec<String>, theirs: Vec<String>| -> String {
        ours.iter().zip(&theirs).filter(|(a, b)| a != b).map(|(a, b)| format!("ours   {a}\ntheirs {b}\n")).collect()
    };
    let differences =
        differing(lines, their_lines) + &differing(counters(&Metrics::at(admin)), counters(&Metrics::at(peer.address)));
    assert!(differences.is_empty(), "{differences}");
}
