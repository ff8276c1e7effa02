//! Going back to the configuration from before the last reload, whatever the files say now.
//!
//! Its plugins are not kept, since one that a reload has removed must end. They are made again, from their files as
//! those were.

use std::sync::Arc;

use ringroad_config::{Config, Recipe};
use ringroad_net::tls::Tls;
use ringroad_plugins::host::PluginFiles;
use ringroad_proxy::Snapshot;

use super::reload::{self, ChangeError};
use super::slot::Turn;
use crate::lock;

pub const ROLLBACK: (&str, &str) = ("Rollback", "rollback");

/// What there is to go back to.
#[derive(Default)]
pub struct History {
    pub earlier: Option<Earlier>,
    /// Set from a rollback until a reload reads the files. Meanwhile, setting a record must not bring them in.
    pub distrusts_files: bool,
}

/// A configuration that a reload has replaced.
#[derive(Clone)]
pub struct Earlier {
    /// The token of that reload.
    replaced_by: String,
    recipe: Recipe,
    config: Arc<Config>,
    tls: Arc<Tls>,
    plugin_files: PluginFiles,
}

impl Earlier {
    pub fn of(snapshot: &Snapshot, recipe: Recipe, replaced_by: &str) -> Self {
        let (config, tls, plugin_files) =
            (snapshot.config.clone(), snapshot.tls.clone(), snapshot.plugins.files_as_read());
        Self { replaced_by: replaced_by.into(), recipe, config, tls, plugin_files }
    }
}

/// Gives the token of the reload that has been undone.
pub fn run(turn: &Turn) -> Result<String, String> {
    let Some(earlier) = lock(&turn.control.history).earlier.clone() else {
        let cause =
            "no reload has changed anything since the last start or rollback, so there is nothing to go back to";
        return turn.conclude(Err(ChangeError::Failed(cause.into()))).map(|()| String::new());
    };
    let Earlier { replaced_by, recipe, config, tls, plugin_files } = earlier;
    turn.control.systemd.tell_reloading();
    turn.trace.at(&[], |root| root.log(format!("This undoes {replaced_by}.")));
    let built = reload::in_background(turn, move |running, trace| {
        let plugins = reload::load_plugins(&config, running, Some(&plugin_files), trace);
        let plugins = plugins.ok_or_else(|| trace.errors().join("\n"))?;
        Snapshot::of_parts(config, tls, plugins, Some(running)).map_err(|error| error.to_string())
    });
    let outcome = built.and_then(|snapshot| Ok(reload::apply(turn, recipe, Arc::new(snapshot))?));
    if outcome.is_ok() {
        *lock(&turn.control.history) = History { earlier: None, distrusts_files: true };
    }
    turn.report(outcome).map(|()| replaced_by)
}
