//! Which parent each server's consistent hashing gives an object, and which follow it.

use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};

use crate::kit::*;

const WEIGHTS: [&str; 5] = ["1", "2.5", "0.333", "1", "0.999"];
/// The first three parents are one ring, and the others a second.
const FIRST_RING: usize = 3;
const HASH_KEYS: [&str; 6] = ["path", "path+query", "path+fragment", "hostname", "url", "cache_key"];

/// Parents that note who was asked. Those that a request lists in `X-Fail` answer 404.
struct Tier {
    parents: Vec<Origin>,
    asked: Arc<Mutex<String>>,
}

impl Tier {
    fn new() -> Self {
        let asked = Arc::new(Mutex::new(String::new()));
        let parent = |name: char| {
            let asked = asked.clone();
            Origin::serve_on(TcpListener::bind(own_address()).unwrap(), move |seen| {
                asked.lock().unwrap().push(name);
                reply(if seen.field("X-Fail").is_some_and(|names| names.contains(name)) { 404 } else { 200 })
            })
        };
        Self { parents: "abcde".chars().map(parent).collect(), asked }
    }

    /// Each site has another rule or strategy.
    fn setup(&self) -> (Setup, Vec<String>) {
        let members = || self.parents.iter().map(|parent| parent.address).zip(WEIGHTS).enumerate();
        let listed: Vec<_> = members()
            .map(|(at, (address, weight))| format!("{address}|{weight}{}", if at == 1 { "&Old" } else { "" }))
            .collect();
        let hosts: Vec<_> = members()
            .map(|(at, (address, weight))| {
                let (ip, port, name) = (address.ip(), address.port(), if at == 1 { ", hash_string: Old" } else { "" });
                format!("{{host: {ip}, weight: {weight}{name}, protocol: [{{scheme: http, port: {port}}}]}}")
            })
            .collect();
        let (mut sites, mut remap, mut rules, mut strategies) =
            (Vec::new(), String::new(), String::new(), String::new());
        for (number, options) in
            ["secondary_mode=1", "secondary_mode=2", "secondary_mode=3", "qstring=ignore"].iter().enumerate()
        {
            let (first, second) = (listed[..FIRST_RING].join(";"), listed[FIRST_RING..].join(";"));
            remap += &format!("map http://rule{number}.test/ http://to{number}.test/base/\n");
            rules += &format!(
                "dest_host=to{number}.test parent=\"{first}\" secondary_parent=\"{second}\" round_robin=consistent_hash \
                 go_direct=false parent_retry=simple_retry max_simple_retries=4 {options}\n"
            );
            sites.push(format!("rule{number}.test"));
        }
        for (number, key) in HASH_KEYS.iter().enumerate() {
            let (first, second) = (hosts[..FIRST_RING].join(", "), hosts[FIRST_RING..].join(", "));
            let (mode, port) = [("exhaust_ring", ":8080"), ("alternate_ring", "")][number % 2];
            remap += &format!("map http://strategy{number}.test/ http://far{number}.test{port}/ @strategy=s{number}\n");
            strategies += &format!(
                "  - {{strategy: s{number}, policy: consistent_hash, hash_key: {key}, scheme: http, go_direct: false, \
                 groups: [[{first}], [{second}]], \
                 failover: {{ring_mode: {mode}, max_simple_retries: 4, response_codes: [404], health_check: [passive]}}}}\n"
            );
            sites.push(format!("strategy{number}.test"));
        }
        let setup = (Setup::new().file("remap.config", remap).file("parent.config", rules))
            .file("strategies.yaml", format!("strategies:\n{strategies}"))
            .record("http.cache.http", 0)
            .record("http.no_dns_just_forward_to_parent", 1)
            .record("http.parent_proxy.total_connect_attempts", 20)
            .record("http.parent_proxy.self_detect", 0);
        (setup, sites)
    }

    /// For each request, the parents in the order in which they were first asked.
    fn orders(&self, server: SocketAddr, sites: &[String], failing: &str) -> Vec<String> {
        let odd = ["/", "/a;b=c?d", "/a?", "//a", "/a%20b/?c=%2F"].map(String::from);
        let targets: Vec<_> = (0..20).map(|number| format!("/object/{number}?v={}", number % 3)).chain(odd).collect();
        let order = |site: &String, target: &String| {
            Connection::to(server).send(get(target).host(site).field("X-Fail", failing));
            let asked = std::mem::take(&mut *self.asked.lock().unwrap());
            let firsts = asked.char_indices().filter(|(at, name)| !asked[..*at].contains(*name));
            format!("{site}{target} {}", firsts.map(|(_, name)| name).collect::<String>())
        };
        sites.iter().flat_map(|site| targets.iter().map(move |target| order(site, target))).collect()
    }
}

#[test]
fn each_object_has_the_parent_that_traffic_server_gives_it_and_the_same_ones_follow() {
    if !installed("traffic_server") {
        return;
    }
    let tier = Tier::new();
    let (setup, sites) = tier.setup();
    let (proxy, peer) = (setup.start(), Peer::traffic_server(tier.setup().0));

    for failing in ["-", "b", "abd"] {
        let [ours, theirs] = [proxy.address, peer.address].map(|server| tier.orders(server, &sites, failing));

        // Traffic Server may spend its retries on parents that it has asked before.
        let is_same = |ours: &String, theirs: &String| ours.starts_with(theirs) && !theirs.ends_with(' ');
        let differing: Vec<_> = ours.iter().zip(&theirs).filter(|(ours, theirs)| !is_same(ours, theirs)).collect();
        assert!(differing.is_empty(), "with {failing} failing: {differing:#?}");
    }
}
