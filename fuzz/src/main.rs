//! Every parser in one binary, which keeps the build short. The variable `PARSER` chooses one.

#![no_main]

mod configuration;
mod fastcgi;
mod messages;
mod preambles;
mod socks;
mod storage;

use std::sync::LazyLock;

// For the files that are compiled here from other crates.
use ringroad_plugins::{Bytes, Result};

static PARSER: LazyLock<String> =
    LazyLock::new(|| std::env::var("PARSER").expect("PARSER; scripts/fuzz has the names"));

libfuzzer_sys::fuzz_target!(|input: &[u8]| match PARSER.as_str() {
    "framing" => messages::framing(input),
    "fields" => messages::fields(input),
    "proxy-protocol" => preambles::proxy_protocol(input),
    "client-hello" => preambles::client_hello(input),
    "socks" => socks::message(input),
    "fastcgi" => fastcgi::records(input),
    "expressions" => configuration::expression(input),
    "disk" => storage::structure(input),
    "plugin-arguments" => configuration::plugin_arguments(input),
    plugin if plugin.ends_with(".so") => configuration::plugin_file(plugin, input),
    name => configuration::file(name, input),
});
