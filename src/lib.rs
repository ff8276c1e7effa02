//! The command line, as a library so that a build can add plugins of its own. `docs/plugins.md` is the guide.

mod demo;
mod diagnostics;
mod run;
mod settings;
mod store;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
pub use ringroad_plugins as plugins;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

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
    /// Report every problem in a configuration folder, without opening a port or writing to a disk
    Check(settings::Folder),
    /// Start a proxy before a built-in origin, and show a miss and a hit
    Demo(demo::Options),
    /// Put load on any HTTP proxy or server
    Bench(Box<ringroad_bench::Options>),
    /// Look into the store or empty it, with the proxy stopped
    #[command(subcommand)]
    Store(store::Command),
}

/// The plugins that every build has.
pub fn built_in_plugins() -> plugins::Registry {
    ringroad_lua::register(ringroad_engine::built_in_plugins())
}

/// Does what the process's arguments say. A configuration can name the plugins in `registry`.
pub fn main(registry: plugins::Registry) -> ExitCode {
    let command = Arguments::parse().command;
    let diagnostics = ringroad_telemetry::Diagnostics::start();
    let outcome = match command {
        Command::Run(options) => run::run(&options, registry),
        Command::Check(folder) => settings::check(&folder, registry),
        Command::Demo(options) => demo::demo(&options),
        Command::Bench(options) => ringroad_bench::run(*options).map_err(Into::into),
        Command::Store(command) => store::run(command),
    };
    drop(diagnostics);
    outcome.unwrap_or_else(|error| {
        diagnostics::say(format_args!("{error:#}"));
        ExitCode::FAILURE
    })
}
