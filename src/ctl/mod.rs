//! `ringroad ctl`, which is also `traffic_ctl`: the same words, shapes of output and exit codes.

mod cache;
mod config;
mod link;
mod records;
mod reload;
mod report;
mod server;
mod warm;

use std::fmt::Display;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand, ValueEnum};
use serde_json::{Value as Json, json};

use self::link::Failure;
pub use self::link::Link;
use crate::diagnostics::{harmless, print, say};

const FAILED: u8 = 2;

type Outcome<T = ()> = Result<T, Failure>;

/// Ask or tell a running ringroad.
#[derive(Parser)]
#[command(name = "traffic_ctl", version)]
pub struct TrafficCtl {
    #[command(flatten)]
    pub options: Options,
}

#[derive(Args)]
#[command(after_help = "Example:\n  ringroad ctl config reload -m")]
pub struct Options {
    #[command(flatten)]
    session: Session,
    #[command(subcommand)]
    command: Command,
}

#[derive(Args)]
struct Session {
    #[command(flatten)]
    link: Link,
    /// How to show the answer
    #[arg(short, long, global = true, default_value = "text")]
    format: Format,
    /// Also show each call and its answer, on standard error
    #[arg(long, global = true)]
    debug: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    #[value(alias = "legacy")]
    Text,
    /// The method's result, or its error
    Json,
}

#[derive(Subcommand)]
enum Command {
    /// Read and change records, and reload files
    #[command(subcommand, after_help = "Example:\n  ringroad ctl config reload -m")]
    Config(config::Command),
    /// Read metrics, and set them to zero
    #[command(subcommand, after_help = "Example:\n  ringroad ctl metric match cache_hit")]
    Metric(records::MetricCommand),
    /// Drain, stop, restart or upgrade the server
    #[command(subcommand, after_help = "Example:\n  ringroad ctl server upgrade")]
    Server(server::Command),
    /// Take spans out of service, and back in
    #[command(subcommand, after_help = "Example:\n  ringroad ctl storage status")]
    Storage(cache::StorageCommand),
    /// Purge objects, fetch them ahead of clients, and look at them
    #[command(subcommand, after_help = "Example:\n  ringroad ctl cache lookup http://example.com/")]
    Cache(cache::Command),
    /// Mark parents down and up
    #[command(subcommand, after_help = "Example:\n  ringroad ctl host down parent-2.example.com")]
    Host(server::HostCommand),
    /// Show or forget the names that have been resolved
    #[command(subcommand, after_help = "Example:\n  ringroad ctl hostdb status")]
    Hostdb(server::NamesCommand),
    /// Send a message to plugins
    #[command(subcommand, after_help = "Example:\n  ringroad ctl plugin msg ts_lua print_stats")]
    Plugin(server::PluginCommand),
}

pub fn run(Options { session, command }: Options) -> ExitCode {
    let outcome = match command {
        Command::Config(command) => config::run(&session, command),
        Command::Metric(command) => records::run(&session, command),
        Command::Server(command) => server::run(&session, command),
        Command::Storage(command) => cache::run_storage(&session, command),
        Command::Cache(command) => cache::run(&session, command),
        Command::Host(command) => server::run_host(&session, command),
        Command::Hostdb(command) => server::run_names(&session, command),
        Command::Plugin(command) => server::run_plugin(&session, command),
    };
    let Err(Failure { cause, error }) = outcome else { return ExitCode::SUCCESS };
    if session.format == Format::Json && !error.is_null() {
        print(json!({"error": error}));
    }
    cause.lines().for_each(|line| say(harmless(line)));
    ExitCode::from(FAILED)
}

impl Session {
    /// Under `--format json`, this shows the result.
    fn call(&self, method: &str, params: Json) -> Outcome<Json> {
        self.ask(method, params).inspect(|result| self.show_json(result))
    }

    /// Shows nothing.
    fn ask(&self, method: &str, params: Json) -> Outcome<Json> {
        let outcome = self.link.call(method, &params);
        if self.debug {
            say(format_args!(
                "--> {method} {params}\n<-- {}",
                outcome.as_ref().unwrap_or_else(|failure| &failure.error)
            ));
        }
        outcome
    }

    fn show_json(&self, result: &Json) {
        if self.format == Format::Json {
            print(result);
        }
    }

    /// One line, unless JSON is wanted.
    fn show(&self, line: impl Display) {
        if self.format == Format::Text {
            print(line.to_string().replace(|it: char| it.is_control() && it != '\t', " "));
        }
    }
}

fn text(value: &Json) -> &str {
    value.as_str().unwrap_or_default()
}

fn items(value: &Json) -> &[Json] {
    value.as_array().map_or(&[], Vec::as_slice)
}
