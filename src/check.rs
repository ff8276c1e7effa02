//! `ringroad check`: all that a start would find, without opening a port or writing to a disk.

use std::net::IpAddr;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, anyhow};
use clap::Args;
use ringroad_cache_store::{Plan, Store};
use ringroad_config::{Config, Environment};
use ringroad_plugins::Registry;

use crate::diagnostics::{harmless, print, say};
use crate::settings::{self, Folder};

#[derive(Args)]
#[command(after_help = "Example:\n  ringroad check --explain https://www.example.com/logo.png")]
pub struct Options {
    #[command(flatten)]
    folder: Folder,
    /// Show which rules a GET of this URL would meet, its cache key and its upstream
    #[arg(long, value_name = "URL")]
    explain: Option<String>,
    /// The client that --explain is about
    #[arg(long, value_name = "ADDRESS", requires = "explain", default_value = "127.0.0.1")]
    client: IpAddr,
}

pub fn run(options: &Options, registry: Registry) -> Result<ExitCode> {
    let Some(url) = &options.explain else {
        return check(&options.folder.path(), &Environment::from_process(), registry);
    };
    let steps = ringroad_server::explain(&options.folder.load()?, url, options.client);
    for (step, decision) in steps.map_err(|cause| anyhow!(cause))? {
        print(format_args!("{step:11} {}", harmless(&decision)));
    }
    Ok(ExitCode::SUCCESS)
}

pub fn check(folder: &Path, environment: &Environment, registry: Registry) -> Result<ExitCode> {
    let prepared = settings::prepare(Config::load(folder, environment), registry)?;
    let config = &prepared.config;
    crate::run::raise_file_limit();
    for warning in ringroad_server::examine_host(config) {
        say(format_args!("host: warning: {warning}"));
    }
    let inspected =
        if config.storage.spans.is_empty() { Ok(Vec::new()) } else { Store::inspect(&Plan::from_config(config)) };
    match inspected {
        Ok(warnings) => warnings.iter().for_each(say),
        Err(errors) => {
            errors.iter().for_each(say);
            return Err(settings::unusable(errors.len()));
        }
    }
    print(format_args!("{} can be used", folder.display()));
    Ok(ExitCode::SUCCESS)
}
