//! `ringroad run`: serves until it is asked to stop, or has been upgraded.

use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use clap::Args;
use ringroad_config::{Config, Environment, OneOrigin, Recipe};
use ringroad_plugins::Registry;
use ringroad_server::{Launch, Service};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::Signals;

use crate::advice;
use crate::diagnostics::size;
use crate::settings::{self, Folder};

const STOP_SIGNALS: [i32; 2] = [SIGTERM, SIGINT];
const HARMLESS_SIGNALS: [i32; 3] = [SIGHUP, SIGUSR1, SIGUSR2];

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    folder: Folder,
    /// Cache this one http or https origin, and read no folder
    #[arg(long, value_name = "URL", conflicts_with = "config_dir")]
    origin: Option<String>,
    /// Where to listen; may be repeated [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDRESS", requires = "origin")]
    listen: Vec<SocketAddr>,
    /// A device, file or folder for the store; may be repeated [default: 256M in the user's cache folder]
    #[arg(long, value_name = "PATH[:SIZE]", requires = "origin")]
    storage: Vec<String>,
    /// Speak TLS and HTTP/2 to clients, with this certificate and its chain
    #[arg(long, value_name = "FILE", requires = "origin")]
    cert: Option<PathBuf>,
    /// The certificate's key [default: in the certificate's file]
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// Store responses that state no lifetime for this long, such as 90s or 5m, unless a cookie or a login is involved
    /// [default: only those with Last-Modified, for a tenth of their age]
    #[arg(long, value_name = "TIME", requires = "origin", value_parser = lifetime)]
    default_lifetime: Option<Duration>,
}

/// A bare number counts seconds.
fn lifetime(text: &str) -> Result<Duration, &'static str> {
    let parsed = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    parsed.ok().filter(|time| (1..=365 * 86_400).contains(&time.as_secs())).ok_or("expected a time from 1s to 365d")
}

impl Options {
    fn one_origin(&self) -> Option<OneOrigin> {
        let mut flags = OneOrigin::default();
        (flags.url, flags.listen, flags.storage) = (self.origin.clone()?, self.listen.clone(), self.storage.clone());
        (flags.certificate, flags.key) = (self.cert.clone(), self.key.clone());
        flags.default_lifetime = self.default_lifetime;
        Some(flags)
    }
}

pub fn run(options: &Options, registry: Registry) -> Result<ExitCode> {
    let environment = Environment::from_process();
    let recipe = match options.one_origin() {
        None => Recipe::for_folder(&options.folder.path(), &environment),
        Some(flags) => Recipe::for_one_origin(flags, &environment),
    };
    let service = start(recipe, registry, |config, _| {
        let has_own_store = options.origin.is_some() && options.storage.is_empty();
        for folder in config.storage.spans.iter().filter(|_| has_own_store).filter_map(|span| span.path.parent()) {
            (fs::DirBuilder::new().recursive(true).mode(0o700).create(folder))
                .with_context(|| format!("cannot create {}; give --storage", folder.display()))?;
        }
        Ok(())
    })?;
    if options.origin.is_some() {
        advice::give_when_needed(Arc::downgrade(service.server().telemetry()))?;
    }
    Ok(serve(service))
}

/// `before_start` is told whether this is an upgrade.
pub fn start(
    recipe: Recipe,
    registry: Registry,
    before_start: impl FnOnce(&Config, bool) -> Result<()>,
) -> Result<Service> {
    raise_file_limit();
    let mut signals = Signals::new(HARMLESS_SIGNALS)?;
    let mut launch = Launch::new(recipe).context("cannot take over from the running proxy")?;
    let prepared = settings::accept(launch.prepare(registry))?;
    before_start(&prepared.config, launch.is_upgrade())?;
    // From here on, a stop must end in a flush.
    STOP_SIGNALS.into_iter().try_for_each(|signal| signals.add_signal(signal))?;
    let service = launch.start(prepared)?;
    let (server, switch) = (service.server(), service.switch());
    server.admin_address().inspect(|address| tracing::info!(console = true, "status page: http://{address}/"));
    tracing::info!(
        console = true,
        "ready: {} on {} threads, with {} of storage, {} of RAM tier and {} of directory; {} of memory in all",
        server.urls().join(" "),
        server.threads(),
        size(server.store_bytes()),
        size(server.ram_tier_bytes()),
        size(server.directory_bytes()),
        size(server.memory_bytes()),
    );
    drop(server);
    let relay = move || {
        signals.forever().for_each(|signal| match signal {
            SIGHUP => switch.reload(),
            SIGUSR1 => switch.log_memory(),
            SIGUSR2 => switch.reopen_logs(),
            _ => switch.stop(),
        });
    };
    thread::Builder::new().name("signals".into()).spawn(relay)?;
    Ok(service)
}

pub fn serve(service: Service) -> ExitCode {
    service.run();
    tracing::info!(console = true, "stopped");
    ExitCode::SUCCESS
}

pub fn raise_file_limit() {
    let most = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }) {
        tracing::warn!("the limit on open files could not be raised: {error}");
    }
}
