//! Traffic Server's own plugins, loaded by both servers.

use std::time::Duration;

use super::case::{Case, Side};
use super::replay;
use super::servers::Servers;
use crate::kit::*;

/// Plays cases that were written for the built-in plugins, with Debian's in their place.
fn replay_with_debians(text: &str) {
    let mut surprises = Vec::new();
    // Debian's plugin stores a part as if it were a whole response, and the cache does not take that.
    let is_fit = |case: &&str| !case.contains("cache_range_requests.so") && has_c_plugins();
    for case in text.split("== ").skip(1).filter(is_fit) {
        let mut text = format!("== {case}\n");
        for name in debians_plugins().iter().filter(|name| case.contains(&format!("{name}.so"))) {
            for before in ["=", "plugin.config "] {
                text = text.replace(&format!("{before}{name}.so"), &format!("{before}{{folder}}/c_{name}.so"));
            }
            text += &format!("debian {name}\n");
        }
        for case in Case::read_all(&text) {
            let servers = Servers::new();
            let proxy = case.setup(&servers).start();
            surprises.extend(case.play(Side::Host, proxy.address, &servers, Duration::ZERO));
        }
    }
    assert!(surprises.is_empty(), "\n{}\n", surprises.join("\n"));
}

#[test]
fn debians_header_rewrite() {
    replay_with_debians(include_str!("header_rewrite.txt"));
}

#[test]
fn debians_plugins_for_keys_and_codings() {
    replay_with_debians(include_str!("plugins.txt"));
}

#[test]
fn debians_plugins_that_guard() {
    replay_with_debians(include_str!("guards.txt"));
}

#[test]
fn debians_plugins_that_fetch_and_make_pages() {
    replay_with_debians(include_str!("origin_plugins.txt"));
}

#[test]
fn debians_plugins_that_are_not_built_in() {
    if has_c_plugins() {
        replay(include_str!("c_plugins.txt"));
    }
}

#[test]
fn the_examples() {
    if has_c_plugins() {
        replay(include_str!("c_examples.txt"));
    }
}
