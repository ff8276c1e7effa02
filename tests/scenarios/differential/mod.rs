//! Replays traffic through ringroad and through the real Traffic Server, on the same folder.
//!
//! A file has cases. Each begins with `== name`, goes on with its configuration, and then has steps:
//!
//! ```text
//! record http.cache.required_headers 1
//! file cache.config url_regex=. action=never-cache
//! GET /page | Cookie: a  <  200 | Cache-Control: max-age=60  >  200 #1 fetched | reply Age=none
//!   Traffic Server: 200 #1 fetched | reply Age=0  (why ringroad differs)
//! ```
//!
//! A step has the request, what the origin answers if it is asked, and the outcome: the status, the step that the
//! body comes from, and whether the origin was asked. `reply NAME=VALUE` and `origin NAME=VALUE` add fields to it,
//! `origin target=…` the request's target, and `reply body=…` the body. `later target=…` waits for a request that
//! the proxy makes by itself. `geo FILE ADDRESS=COUNTRY …` makes a database in MaxMind's format.
//!
//! `debian NAME…` and `example NAME…` put C plugins in the folder, each as `c_NAME.so`.
//!
//! A case can also name the servers `{direct}`, `{p1}`, `{p2}` and `{p3}`, and `{secure}`, which has TLS. They answer as
//! the origin does, or as a part such as `// p1 503` says, and `asked servers=…` lists those that were asked. Nothing
//! listens at `{dead}`. After `tls NAME`, the port is an `ssl` one and requests are made under that server name.

mod accounts;
mod c_plugins;
mod c_sockets;
mod case;
mod hashing;
mod log_fields;
mod lua;
mod servers;

use std::time::Duration;

use self::case::{Case, Side};
use self::servers::Servers;
use crate::kit::*;

/// Traffic Server finishes its cache writes after its replies, and nothing tells when. If a case goes wrong for it
/// with short pauses between the steps, it gets longer ones.
const PAUSES: [Duration; 3] = [Duration::from_millis(10), Duration::from_millis(200), Duration::from_millis(1000)];

fn replay(text: &str) {
    let (has_peer, mut surprises) = (installed("traffic_server"), Vec::new());
    for case in Case::read_all(text) {
        let servers = Servers::new();
        let proxy = case.setup(&servers).start();
        surprises.extend(case.play(Side::Ringroad, proxy.address, &servers, Duration::ZERO));
        let mut theirs = Vec::new();
        for pause in PAUSES.into_iter().filter(|_| has_peer) {
            let peer = Peer::traffic_server(case.setup(&servers));
            let before = std::mem::replace(&mut theirs, case.play(Side::TrafficServer, peer.address, &servers, pause));
            if theirs.is_empty() || pause == PAUSES[1] && theirs == before && std::env::var_os("CI").is_none() {
                break;
            }
        }
        surprises.extend(theirs);
    }
    assert!(surprises.is_empty(), "\n{}\n", surprises.join("\n"));
}

#[test]
fn the_default_records() {
    replay(include_str!("defaults.txt"));
}

#[test]
fn the_cache_records() {
    replay(include_str!("cache_records.txt"));
}

#[test]
fn the_rules_of_cache_config() {
    replay(include_str!("cache_config.txt"));
}

#[test]
fn the_rules_of_remap_config() {
    replay(include_str!("remap.txt"));
}

#[test]
fn access_rules_and_the_forward_proxy() {
    replay(include_str!("access.txt"));
}

#[test]
fn what_origins_are_told_and_error_pages() {
    replay(include_str!("requests.txt"));
}

#[test]
fn the_records_for_fields_and_connections() {
    replay(include_str!("field_records.txt"));
}

#[test]
fn the_rules_of_parent_config() {
    replay(include_str!("parents.txt"));
}

#[test]
fn the_rules_of_header_rewrite() {
    replay(include_str!("header_rewrite.txt"));
}

#[test]
fn the_other_plugins() {
    replay(include_str!("plugins.txt"));
}

#[test]
fn the_plugins_that_guard() {
    replay(include_str!("guards.txt"));
}

#[test]
fn the_plugins_that_fetch_and_make_pages() {
    replay(include_str!("origin_plugins.txt"));
}

#[test]
fn the_strategies() {
    replay(include_str!("strategies.txt"));
}

#[test]
fn tls_on_either_side() {
    replay(include_str!("tls.txt"));
}
