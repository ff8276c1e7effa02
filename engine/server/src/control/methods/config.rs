//! Changing the configuration, and asking how that went.

use std::sync::Arc;
use std::thread;

use ringroad_config::{Reread, Status};
use serde_json::{Value as Json, json};

use super::CONFIG;
use super::records::update_type;
use crate::control::Control;
use crate::control::params::{Fault, Flag, Ignored, List, Number, Outcome};
use crate::control::reload::{self, Effect, RELOAD};
use crate::control::rollback::{self, ROLLBACK};
use crate::control::slot::{IfTaken, Refused, Turn};
use crate::lock;
use serde::Deserialize;

const IN_PROGRESS: i32 = 1001;
const TOKEN_REUSED: i32 = 1002;
const UNKNOWN_TOKEN: i32 = 1003;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct ReloadParams {
    /// Replaces files. It maps keys such as `ip_allow` to their content.
    configs: Option<serde_json::Map<String, Json>>,
    token: String,
    dry_run: Flag,
    force: Flag,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct RollbackParams {
    force: Flag,
}

#[derive(Deserialize)]
pub struct Assignment {
    record_name: String,
    record_value: Json,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct StatusParams {
    token: String,
    count: Option<Count>,
    files: Flag,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Count {
    All,
    #[serde(untagged)]
    Last(Number),
}

impl From<Refused> for Fault {
    fn from(refused: Refused) -> Self {
        match &refused {
            Refused::Taken(token) => Self::of_change(IN_PROGRESS, &refused, token),
            Refused::Reused(token) => Self::of_change(TOKEN_REUSED, &refused, token),
            Refused::BadToken | Refused::Closed => Self::failed(CONFIG, refused),
        }
    }
}

/// Returns once the reload has begun.
pub fn reload(control: &Arc<Control>, params: ReloadParams) -> Outcome {
    let configs = params.configs.as_ref();
    if configs.is_some_and(serde_json::Map::is_empty) {
        return Err(Fault::Params("configs must map keys such as ip_allow to their content".into()));
    }
    let amend = |recipe: &mut ringroad_config::Recipe| {
        let mut given = configs.into_iter().flatten();
        given.try_for_each(|(key, content)| recipe.give(key, content)).map_err(|cause| Fault::failed(CONFIG, cause))
    };
    // What is plainly wrong takes no turn, and displaces nobody.
    amend(&mut lock(&control.recipe).clone())?;
    let (effect, kind) = match (params.dry_run.0, configs) {
        (true, _) => (Effect::DryRun, "Dry run"),
        (false, Some(_)) => (Effect::Apply, "Inline reload"),
        (false, None) => (Effect::Apply, RELOAD.0),
    };
    let if_taken = if params.force.0 { IfTaken::Displace } else { IfTaken::Refuse };
    let turn = Turn::take(control, (kind, RELOAD.1), Some(&*params.token).filter(|it| !it.is_empty()), if_taken)?;
    let (mut recipe, begun) = (turn.recipe(), turn.trace.to_json());
    amend(&mut recipe)?;
    let reread = if configs.is_some() { Reread::Nothing } else { Reread::ChangedFiles };
    let run = move || drop(reload::run(&turn, recipe, reread, effect));
    thread::Builder::new().name("reload".into()).spawn(run).map_err(|error| Fault::failed(CONFIG, error))?;
    let (token, created) = (&begun["config_token"], &begun["meta"]["created_time_ms"]);
    Ok(json!({"token": token, "created_time": created, "message": ["Reload task scheduled"]}))
}

/// Returns once the configuration from before the last reload is in effect.
pub fn roll_back(control: &Arc<Control>, params: RollbackParams) -> Outcome {
    let turn = Turn::take(control, ROLLBACK, None, if params.force.0 { IfTaken::Displace } else { IfTaken::Refuse })?;
    let undone = rollback::run(&turn).map_err(|cause| Fault::of_change(CONFIG, cause, &turn.trace.token))?;
    Ok(json!({"token": turn.trace.token, "undone": undone}))
}

/// Returns once the values have taken effect, all of them or none.
pub fn set(control: &Arc<Control>, assignments: List<Assignment>) -> Outcome {
    let amend = |recipe: &mut ringroad_config::Recipe| -> Result<Vec<Json>, Fault> {
        let set = |Assignment { record_name: name, record_value: value }: &Assignment| {
            let value = value.as_str().map(String::from).or_else(|| value.as_number().map(ToString::to_string));
            let value = value.ok_or_else(|| Fault::Params("record_value must be given".into()))?;
            let record = recipe.set(name, &value).map_err(|error| Fault::failed(CONFIG, error))?;
            let no_effect = match record.status {
                Status::Works(_) => None,
                Status::NotApplicable(reason) | Status::Unsupported(reason) | Status::Refused(reason) => Some(reason),
            };
            Ok(json!({"record_name": name, "update_type": update_type(record), "no_effect": no_effect}))
        };
        assignments.0.iter().map(set).collect()
    };
    if amend(&mut lock(&control.recipe).clone())?.is_empty() {
        return Err(Fault::Params("expected a list of record_name and record_value".into()));
    }
    let turn = Turn::take(control, ("Reload for config set", RELOAD.1), None, IfTaken::Wait)?;
    let mut recipe = turn.recipe();
    let set = amend(&mut recipe)?;
    reload::run(&turn, recipe, Reread::Nothing, Effect::Apply).map_err(|cause| Fault::failed(CONFIG, cause))?;
    Ok(set.into())
}

pub fn status(control: &Arc<Control>, params: StatusParams) -> Outcome {
    let token = Some(&*params.token).filter(|it| !it.is_empty());
    let count = match params.count {
        None => 1,
        Some(Count::All) => usize::MAX,
        Some(Count::Last(count)) => count.0 as usize,
    };
    let tasks = control.slot.traces(token, count);
    if let Some(token) = token.filter(|_| tasks.is_empty()) {
        return Err(Fault::failed(UNKNOWN_TOKEN, format!("no reload is known by the token {token:?}")));
    }
    let mut status = json!({"tasks": tasks});
    if params.files.0 {
        let snapshot = control.server().snapshot();
        status["reconfigure_required"] = snapshot.is_outdated().into();
        status["restart_required"] = snapshot.config.needs_restart().into();
    }
    Ok(status)
}

pub fn files(control: &Arc<Control>, _: Ignored) -> Outcome {
    let snapshot = control.server().snapshot();
    let mut paths: Vec<_> = snapshot.config.files().chain(snapshot.plugins.files()).filter(|it| it.exists()).collect();
    paths.sort_unstable();
    paths.dedup();
    let files: Vec<_> = paths.iter().map(|path| json!({"file_path": path.to_string_lossy()})).collect();
    Ok(json!({"config_registry": files}))
}
