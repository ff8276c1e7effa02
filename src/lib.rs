//! The command line, as a library so that a build can add plugins of its own. `docs/plugins.md` is the guide.

mod advice;
mod check;
mod ctl;
mod demo;
mod diagnostics;
mod problems;
mod run;
mod settings;
mod store;
mod top;
mod traffic_server;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Context;
use clap::{CommandFactory, Parser, Subcommand};
pub use ringroad_plugins as plugins;

#[global_allocator]
static ALLOCATOR: ringroad_ring::Allocator = ringroad_ring::Allocator;

/// An HTTP caching proxy that reads Traffic Server's configuration.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve, from a configuration folder or in front of one origin
    Run(run::Options),
    /// Report every problem in a configuration folder and on this host, without opening a port or writing to a disk
    Check(check::Options),
    /// Ask or tell a running proxy, as traffic_ctl does
    Ctl(ctl::Options),
    /// Show a running proxy's rates, hit ratios, latency, cores, disks and origins
    Top(top::Options),
    /// Start a proxy before a built-in origin, and show a miss and a hit
    Demo(demo::Options),
    /// Put load on any HTTP proxy or server
    Bench(Box<ringroad_bench::Options>),
    /// Look into the store or empty it, with the proxy stopped
    #[command(subcommand)]
    Store(store::Command),
    /// Print a script that completes ringroad's commands in a shell
    #[command(after_help = "Example:\n  ringroad completions bash > /etc/bash_completion.d/ringroad")]
    Completions {
        shell: clap_complete::Shell,
        /// For a link named traffic_ctl instead
        #[arg(long)]
        traffic_ctl: bool,
    },
    /// Write a manual page for each command into a folder, for a package
    #[command(hide = true)]
    Manual { folder: PathBuf },
}

/// The plugins that every build has.
pub fn built_in_plugins() -> plugins::Registry {
    let registry = ringroad_lua::register(ringroad_built_in::registry());
    #[cfg(feature = "c-plugins")]
    let registry = ringroad_c_plugins::register(registry);
    registry
}

/// The exit code of Traffic Server's programs for arguments that they do not understand.
const USAGE: u8 = 64;

/// Does what the process's arguments say. A configuration can name the plugins in `registry`.
pub fn main(registry: plugins::Registry) -> ExitCode {
    if let Some(code) = ringroad_server::act_as_go_between() {
        return code;
    }
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let name = arguments.first().and_then(|name| Path::new(name).file_name()?.to_str());
    let parsed = match name {
        Some("traffic_ctl") => ctl::TrafficCtl::try_parse().map(|parsed| Ok(Command::Ctl(parsed.options))),
        Some("traffic_server") => traffic_server::Options::try_parse().map(Err),
        _ => Arguments::try_parse().map(|parsed| Ok(parsed.command)),
    };
    let is_like_theirs =
        matches!(name, Some("traffic_ctl" | "traffic_server")) || arguments.get(1).is_some_and(|word| word == "ctl");
    let chosen = match parsed {
        Ok(chosen) => chosen,
        Err(error) if is_like_theirs && error.use_stderr() => {
            let _ = error.print();
            return ExitCode::from(USAGE);
        }
        Err(error) => error.exit(),
    };
    let diagnostics = Arc::new(ringroad_telemetry::Diagnostics::start());
    let flush_diagnostics = move || diagnostics.iter().for_each(ringroad_telemetry::Diagnostics::flush);
    if let Err(error) = ringroad_ring::report_fatal_signals(flush_diagnostics.clone()) {
        tracing::warn!("a fatal signal will leave no backtrace: {error}");
    }
    let outcome = match chosen {
        Ok(command) => carry_out(command, registry),
        Err(options) => traffic_server::run(&options, registry),
    };
    flush_diagnostics();
    outcome.unwrap_or_else(|error| {
        diagnostics::say(format_args!("{error:#}"));
        ExitCode::FAILURE
    })
}

fn carry_out(command: Command, registry: plugins::Registry) -> anyhow::Result<ExitCode> {
    match command {
        Command::Run(options) => run::run(&options, registry),
        Command::Check(options) => check::run(&options, registry),
        Command::Ctl(options) => Ok(ctl::run(options)),
        Command::Top(options) => top::run(&options),
        Command::Demo(options) => demo::demo(&options),
        Command::Bench(options) => ringroad_bench::run(*options).map_err(Into::into),
        Command::Store(command) => store::run(command),
        Command::Completions { shell, traffic_ctl } => {
            let mut command = if traffic_ctl { ctl::TrafficCtl::command() } else { Arguments::command() };
            let (name, mut script) = (command.get_name().to_owned(), Vec::new());
            clap_complete::generate(shell, &mut command, name, &mut script);
            diagnostics::print(String::from_utf8_lossy(&script));
            Ok(ExitCode::SUCCESS)
        }
        Command::Manual { folder } => clap_mangen::generate_to(Arguments::command(), &folder)
            .map(|()| ExitCode::SUCCESS)
            .with_context(|| format!("cannot write to {}", folder.display())),
    }
}
