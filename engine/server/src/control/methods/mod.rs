//! The methods of the control socket. Those that begin with `ringroad_` are ours; the others have Traffic Server's
//! names and shapes.

mod cache;
mod config;
mod records;
mod server;
mod storage;
mod upstreams;
mod warming;

use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::params::{Fault, Ignored, Outcome, call_typed};
use super::{Control, purge_forwarder};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Anyone,
    Owner,
}

type Method = fn(&Arc<Control>, &Json) -> Outcome;

/// A row of the table, for a function that takes its parameters in a type of its own.
macro_rules! method {
    ($name:expr, $access:ident, $method:path) => {
        ($name, Access::$access, |control, params| call_typed(params, |params| $method(control, params)))
    };
}

const METHODS: &[(&str, Access, Method)] = &[
    method!("admin_clear_all_metrics_records", Owner, records::zero_all),
    method!("admin_clear_metrics_records", Owner, records::zero),
    method!("admin_config_reload", Owner, config::reload),
    method!("admin_config_set_records", Owner, config::set),
    method!("admin_host_set_status", Owner, upstreams::mark_hosts),
    method!("admin_lookup_records", Anyone, records::look_up),
    method!("admin_plugin_send_basic_msg", Owner, server::message_plugins),
    method!("admin_server_shutdown", Owner, server::stop),
    method!("admin_server_start_drain", Owner, server::drain),
    method!("admin_server_stop_drain", Owner, server::undo_drain),
    method!("admin_storage_get_device_status", Anyone, storage::status),
    method!("admin_storage_set_device_offline", Owner, storage::take_offline),
    method!("filemanager.get_files_registry", Anyone, config::files),
    method!("get_hostdb_status", Owner, upstreams::names),
    method!("get_reload_config_status", Owner, config::status),
    method!("get_server_status", Anyone, server::status),
    method!("ringroad_cache_lookup", Owner, cache::look_up),
    method!("ringroad_cache_popular", Owner, warming::popular),
    method!("ringroad_cache_purge", Owner, cache::purge),
    method!("ringroad_cache_warm", Owner, warming::fetch),
    method!("ringroad_config_rollback", Owner, config::roll_back),
    method!("ringroad_hostdb_flush", Owner, upstreams::forget_names),
    method!(purge_forwarder::METHOD, Owner, cache::inherit_purge),
    method!("ringroad_metrics", Anyone, records::metrics),
    method!("ringroad_server_restart", Owner, server::restart),
    method!("ringroad_server_upgrade", Owner, server::upgrade),
    method!("ringroad_storage_set_device_online", Owner, storage::bring_online),
    method!("show_registered_handlers", Anyone, list),
];

/// The codes of failures, beside those for records.
const CONFIG: i32 = 1000;
const SERVER: i32 = 3000;
const STORAGE: i32 = 4000;

pub fn find(name: &str) -> Option<(Access, Method)> {
    METHODS.iter().find(|(known, ..)| *known == name).map(|&(_, access, method)| (access, method))
}

fn list(_: &Arc<Control>, _: Ignored) -> Outcome {
    Ok(json!({"methods": METHODS.iter().map(|(name, ..)| *name).collect::<Vec<_>>(), "notifications": []}))
}

fn success() -> Outcome {
    Ok("success".into())
}

fn no_answer() -> Fault {
    Fault::failed(SERVER, "the cores do not answer")
}
