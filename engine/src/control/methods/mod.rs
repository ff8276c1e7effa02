//! The methods of the control socket. Those that begin with `ringroad_` are ours; the others have Traffic Server's
//! names and shapes.

mod cache;
mod config;
mod records;
mod server;
mod storage;
mod upstreams;

use std::sync::Arc;

use serde_json::json;

use super::rpc::{Fault, Outcome, Params};
use super::{Control, heir};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Anyone,
    Owner,
}

type Method = fn(&Arc<Control>, Params<'_>) -> Outcome;

const METHODS: &[(&str, Access, Method)] = &[
    ("admin_clear_all_metrics_records", Access::Owner, records::zero_all),
    ("admin_clear_metrics_records", Access::Owner, records::zero),
    ("admin_config_reload", Access::Owner, config::reload),
    ("admin_config_set_records", Access::Owner, config::set),
    ("admin_host_set_status", Access::Owner, upstreams::mark_hosts),
    ("admin_lookup_records", Access::Anyone, records::look_up),
    ("admin_plugin_send_basic_msg", Access::Owner, server::message_plugins),
    ("admin_server_shutdown", Access::Owner, server::stop),
    ("admin_server_start_drain", Access::Owner, server::drain),
    ("admin_server_stop_drain", Access::Owner, server::undo_drain),
    ("admin_storage_get_device_status", Access::Anyone, storage::status),
    ("admin_storage_set_device_offline", Access::Owner, storage::take_offline),
    ("filemanager.get_files_registry", Access::Anyone, config::files),
    ("get_hostdb_status", Access::Owner, upstreams::names),
    ("get_reload_config_status", Access::Owner, config::status),
    ("get_server_status", Access::Anyone, server::status),
    ("ringroad_cache_lookup", Access::Owner, cache::look_up),
    ("ringroad_cache_purge", Access::Owner, cache::purge),
    ("ringroad_hostdb_flush", Access::Owner, upstreams::forget_names),
    (heir::METHOD, Access::Owner, cache::inherit_purge),
    ("ringroad_metrics", Access::Anyone, records::metrics),
    ("ringroad_server_restart", Access::Owner, server::restart),
    ("ringroad_server_upgrade", Access::Owner, server::upgrade),
    ("ringroad_storage_set_device_online", Access::Owner, storage::bring_online),
    ("show_registered_handlers", Access::Anyone, list),
];

/// The codes of failures, beside those for records.
const CONFIG: u32 = 1000;
const SERVER: u32 = 3000;
const STORAGE: u32 = 4000;

pub fn find(name: &str) -> Option<(Access, Method)> {
    METHODS.iter().find(|(known, ..)| *known == name).map(|&(_, access, method)| (access, method))
}

fn list(_: &Arc<Control>, _: Params<'_>) -> Outcome {
    Ok(json!({"methods": METHODS.iter().map(|(name, ..)| *name).collect::<Vec<_>>(), "notifications": []}))
}

fn success() -> Outcome {
    Ok("success".into())
}

fn no_answer() -> Fault {
    Fault::failed(SERVER, "the cores do not answer")
}
