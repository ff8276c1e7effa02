//! `ringroad check`: all that a start would find, without opening a port or writing to a disk.

use std::net::IpAddr;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, anyhow};
use clap::Args;
use ringroad_cache_store::{Plan, Store};
use ringroad_config::{Environment, Problem, Recipe};
use ringroad_plugins::Registry;
use ringroad_server::Prepared;

use crate::diagnostics::{harmless, print};
use crate::problems::{Label, Report};
use crate::settings::Folder;

/// The beginnings of the names of the files that lay out the store.
const STORAGE_FILES: [&str; 3] = ["storage.", "volume.", "hosting."];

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
        return check(&options.folder.path(), &Environment::from_process(), registry, Label::Own);
    };
    let steps = ringroad_server::explain(&options.folder.load()?, url, options.client);
    for (step, decision) in steps.map_err(|cause| anyhow!(cause))? {
        print(format_args!("{step:11} {}", harmless(&decision)));
    }
    Ok(ExitCode::SUCCESS)
}

/// Reports every problem of the files, the plugins, the host and the store in one pass.
pub fn check(folder: &Path, environment: &Environment, registry: Registry, label: Label) -> Result<ExitCode> {
    let (config, mut problems) = Recipe::for_folder(folder, environment).load_for_checking();
    let is_about_storage = |problem: &Problem| STORAGE_FILES.iter().any(|name| problem.place.file.contains(name));
    let is_storage_known = !problems.iter().any(|problem| problem.is_error() && is_about_storage(problem));
    let _parts = config.as_ref().map(|config| Prepared::parts(config, registry.for_check(), &mut problems));
    let mut report = Report::of(&problems);
    if let Some(config) = &config {
        crate::run::raise_file_limit();
        let about_host = ringroad_server::examine_host(config);
        report.warnings.extend(about_host.into_iter().map(|warning| format!("host: warning: {warning}")));
        if is_storage_known && !config.storage.spans.is_empty() {
            match Store::inspect(&Plan::from_config(config)) {
                Ok(warnings) => report.warnings.extend(warnings),
                Err(errors) => report.errors.extend(errors.iter().map(ToString::to_string)),
            }
        }
    }
    report.tell(label)?;
    print(format_args!("{} can be used", folder.display()));
    Ok(ExitCode::SUCCESS)
}
