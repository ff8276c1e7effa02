//! Debug messages under a tag that is known only at run time. For a fixed tag, `tracing::debug!` will do.

use std::net::IpAddr;

use ringroad_config::logging::Debugging;
use ringroad_telemetry::TAGGED_BY_PLUGIN;

use crate::Records;

/// Whether the `diags.debug` records ask for messages with this tag.
pub fn is_debugging(records: &Records, tag: &str) -> bool {
    records.diags_debug_enabled != Debugging::Off && records.diags_debug_tags.matches(tag)
}

/// Writes a message for which [`is_debugging`] holds. `client` is whom it is about.
pub fn debug(tag: &str, client: Option<IpAddr>, message: &str) {
    tracing::debug!(target: TAGGED_BY_PLUGIN, client = client.map(tracing::field::display), "({tag}) {message}");
}
