//! The binary under the name `traffic_server`, with those of its options that mean something here.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, anyhow};
use clap::{Parser, ValueEnum};
use ringroad_cache_store::{Plan, tools};
use ringroad_config::{Config, Environment, Recipe};
use ringroad_plugins::Registry;

use crate::diagnostics::print;
use crate::problems::Label;
use crate::settings::{self, Folder};
use crate::{check, run, store};

/// ringroad, standing in for Traffic Server.
#[derive(Parser)]
#[command(
    name = "traffic_server",
    version,
    after_help = "Example:\n  traffic_server -C verify_config -D /etc/trafficserver"
)]
pub struct Options {
    /// Do this, and end
    #[arg(short = 'C', long)]
    command: Option<Command>,
    /// The configuration folder [default: as for ringroad, else /etc/trafficserver]
    #[arg(short = 'D', long = "conf_dir", value_name = "FOLDER")]
    folder: Option<PathBuf>,
    /// Empty the store first
    #[arg(short = 'K', long = "clear_cache")]
    clears_cache: bool,
    /// Start with no name known, as every start does
    #[arg(short = 'k', long = "clear_hostdb")]
    clears_names: bool,
    /// Sets proxy.config.http.server_ports
    #[arg(short = 'p', long = "httpport", value_name = "PORTS")]
    ports: Option<String>,
    /// Write the debug messages whose tags begin so
    #[arg(short = 'T', long = "debug_tags", value_name = "TAG|TAG")]
    tags: Option<String>,
    /// The number of serving threads
    #[arg(short = 'n', long = "net_threads", value_name = "COUNT")]
    threads: Option<String>,
}

#[derive(Clone, Copy, ValueEnum)]
#[value(rename_all = "snake_case")]
enum Command {
    /// As ringroad check
    VerifyConfig,
    /// As ringroad store list
    List,
    /// As ringroad store verify
    Check,
    /// Empty the store
    #[value(alias = "clear_cache")]
    Clear,
}

pub fn run(options: &Options, registry: Registry) -> Result<ExitCode> {
    let (folder, environment) = (Folder { config_dir: options.folder.clone() }.path_or_theirs(), options.environment());
    let spans = || store::Spans::of(Folder { config_dir: Some(folder.clone()) });
    match options.command {
        Some(Command::VerifyConfig) => check::check(&folder, &environment, registry, Label::TrafficServer),
        Some(Command::List) => store::run(store::Command::List(spans())),
        Some(Command::Check) => store::run(store::Command::Verify(spans())),
        Some(Command::Clear) => {
            clear(&settings::accept(Config::load(&folder, &environment))?)?;
            print("CLEAR, succeeded");
            Ok(ExitCode::SUCCESS)
        }
        None => run::start(Recipe::for_folder(&folder, &environment), registry, |config, is_upgrade| {
            if options.clears_cache && !is_upgrade { clear(config) } else { Ok(()) }
        })
        .map(run::serve),
    }
}

impl Options {
    /// An option holds against the files for as long as the process runs, as a variable does.
    fn environment(&self) -> Environment {
        let given = [
            ("PROXY_CONFIG_HTTP_SERVER_PORTS", self.ports.as_deref()),
            ("PROXY_CONFIG_DIAGS_DEBUG_TAGS", self.tags.as_deref()),
            ("PROXY_CONFIG_DIAGS_DEBUG_ENABLED", self.tags.as_ref().map(|_| "1")),
            ("PROXY_CONFIG_EXEC_THREAD_LIMIT", self.threads.as_deref()),
            ("PROXY_CONFIG_EXEC_THREAD_AUTOCONFIG", self.threads.as_ref().map(|_| "0")),
        ];
        let given = given.into_iter().filter_map(|(name, value)| Some((name.to_owned(), OsString::from(value?))));
        std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value))).chain(given).collect()
    }
}

fn clear(config: &Config) -> Result<()> {
    Plan::from_config(config)
        .spans
        .iter()
        .try_for_each(|span| tools::format(span, false).map(drop))
        .map_err(|it| anyhow!(it))
}
