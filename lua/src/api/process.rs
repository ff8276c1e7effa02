//! The time, and facts about the process.

use std::time::SystemTime;

use ringroad_config::RUNTIME_FOLDER;
use ringroad_plugins::{Result, Uuid};

use super::{Api, Call};

/// The release whose scripts these are.
const TRAFFIC_SERVER_VERSION: &str = "9.2.0";

pub(super) fn define(api: &mut Api) {
    api.define("now", |_| Ok(SystemTime::UNIX_EPOCH.elapsed()?.as_secs_f64()));
    api.define("process.uuid", |call| {
        Ok(if call.is_trial() { Uuid::nil() } else { call.core()?.process_uuid() }.to_string())
    });
    api.define("get_traffic_server_version", |_| Ok(TRAFFIC_SERVER_VERSION));
    api.define("get_install_dir", |call| Ok(call.shared.source.root.to_string_lossy().into_owned()));
    api.define("get_config_dir", |call| Ok(call.shared.source.folder.to_string_lossy().into_owned()));
    api.define("get_runtime_dir", |call| folder(call, "proxy.config.local_state_dir", RUNTIME_FOLDER));
    api.define("get_plugin_dir", |call| folder(call, "proxy.config.plugin.plugin_dir", ""));
}

fn folder(call: &Call<'_>, record: &str, usual: &str) -> Result<String> {
    let path = call.records()?.get(record).ok_or("there is no record for it")?.to_string();
    Ok(call.shared.source.root.join(if path.is_empty() { usual } else { &path }).to_string_lossy().into())
}
