//! Finding and reading the configuration.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use clap::Args;
use ringroad_config::{Config, Environment, Problem, find_folder};

use crate::problems::{Label, Report};

/// Where a distribution's Traffic Server keeps its configuration.
const THEIR_FOLDER: &str = "/etc/trafficserver";

#[derive(Args, Clone, Default)]
pub struct Folder {
    /// The configuration folder [default: $PROXY_CONFIG_CONFIG_DIR, else under $TS_ROOT, else /etc/ringroad]
    #[arg(long, value_name = "FOLDER", global = true)]
    pub config_dir: Option<PathBuf>,
}

impl Folder {
    /// Without reading certificates.
    pub fn load(&self) -> Result<Config> {
        accept(Config::load(&self.path(), &Environment::from_process()))
    }

    pub fn path(&self) -> PathBuf {
        find_folder(self.config_dir.as_deref(), &Environment::from_process())
    }

    /// Whether no flag and no variable names a folder.
    pub fn is_usual(&self) -> bool {
        self.config_dir.is_none() && self.path() == find_folder(None, &Environment::default())
    }

    /// The path, or Traffic Server's own if nothing names a folder and ours does not exist.
    pub fn path_or_theirs(&self) -> PathBuf {
        if self.is_usual() && !self.path().exists() && Path::new(THEIR_FOLDER).is_dir() {
            THEIR_FOLDER.into()
        } else {
            self.path()
        }
    }
}

/// Reports every problem, and fails if any is an error.
pub fn accept<T>((config, problems): (Option<T>, Vec<Problem>)) -> Result<T> {
    Report::of(&problems).tell(Label::Own)?;
    config.ok_or_else(|| anyhow!("the configuration cannot be used"))
}
