//! Finding and checking the configuration.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, anyhow};
use clap::Args;
use ringroad_cache_store::{Plan, Store};
use ringroad_config::{Config, Environment, Problem, find_folder};
use ringroad_engine::Prepared;
use ringroad_plugins::Registry;

use crate::diagnostics::{print, say};

#[derive(Args)]
pub struct Folder {
    /// The configuration folder [default: $PROXY_CONFIG_CONFIG_DIR, else under $TS_ROOT, else /etc/ringroad]
    #[arg(long, value_name = "FOLDER")]
    config_dir: Option<PathBuf>,
}

impl Folder {
    pub fn prepare(&self, registry: Registry) -> Result<Prepared> {
        prepare(Config::load(&self.path(), &Environment::from_process()), registry)
    }

    /// Without reading certificates.
    pub fn load(&self) -> Result<Config> {
        accept(Config::load(&self.path(), &Environment::from_process()))
    }

    fn path(&self) -> PathBuf {
        find_folder(self.config_dir.as_deref(), &Environment::from_process())
    }
}

pub fn prepare(loaded: (Option<Config>, Vec<Problem>), registry: Registry) -> Result<Prepared> {
    accept(Prepared::with_plugins(accept(loaded)?, registry))
}

/// Reports every problem, and fails if any is an error.
pub fn accept<T>((config, problems): (Option<T>, Vec<Problem>)) -> Result<T> {
    for problem in &problems {
        say(format_args!("{}: {}{}", problem.place, if problem.is_error() { "" } else { "warning: " }, problem.cause));
    }
    config.ok_or_else(|| unusable(problems.iter().filter(|problem| problem.is_error()).count()))
}

pub fn check(folder: &Folder, registry: Registry) -> Result<ExitCode> {
    let prepared = folder.prepare(registry)?;
    let config = prepared.config();
    let inspected =
        if config.storage.spans.is_empty() { Ok(Vec::new()) } else { Store::inspect(&Plan::from_config(config)) };
    match inspected {
        Ok(warnings) => warnings.iter().for_each(say),
        Err(errors) => {
            errors.iter().for_each(say);
            return Err(unusable(errors.len()));
        }
    }
    print(format_args!("{} can be used", folder.path().display()));
    Ok(ExitCode::SUCCESS)
}

fn unusable(errors: usize) -> anyhow::Error {
    anyhow!("the configuration cannot be used: {errors} {}", if errors == 1 { "error" } else { "errors" })
}
