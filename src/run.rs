//! `ringroad run`: serves until a signal asks it to stop.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Args;
use ringroad_config::{Environment, OneOrigin, Recipe};
use ringroad_engine::{Prepared, Server};
use ringroad_plugins::Registry;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::diagnostics::size;
use crate::settings::{self, Folder};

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
}

impl Options {
    fn one_origin(&self) -> Option<OneOrigin> {
        let mut flags = OneOrigin::default();
        (flags.url, flags.listen, flags.storage) = (self.origin.clone()?, self.listen.clone(), self.storage.clone());
        (flags.certificate, flags.key) = (self.cert.clone(), self.key.clone());
        Some(flags)
    }
}

pub fn run(options: &Options, registry: Registry) -> Result<ExitCode> {
    let prepared = match options.one_origin() {
        None => options.folder.prepare(registry)?,
        Some(flags) => settings::prepare(Recipe::for_one_origin(flags, &Environment::from_process()).load(), registry)?,
    };
    if options.origin.is_some() && options.storage.is_empty() {
        for folder in prepared.config().storage.spans.iter().filter_map(|span| span.path.parent()) {
            fs::create_dir_all(folder)
                .with_context(|| format!("cannot create {}; give --storage", folder.display()))?;
        }
    }
    let stop = Stop::listen()?;
    let server = start(prepared)?;
    tracing::info!(
        console = true,
        "ready: {} on {} threads, with {} of storage, {} of RAM tier and {} of directory",
        server.urls().join(" "),
        server.threads(),
        size(server.store_bytes()),
        size(server.ram_tier_bytes()),
        size(server.directory_bytes()),
    );
    stop.wait();
    drop(server);
    tracing::info!(console = true, "stopped");
    Ok(ExitCode::SUCCESS)
}

pub fn start(prepared: Prepared) -> Result<Server> {
    let most = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }) {
        tracing::warn!("the limit on open files could not be raised: {error}");
    }
    Ok(Server::start_prepared(prepared)?)
}

/// Made before the start, so that a signal that comes during it still ends in a flush.
pub struct Stop(Signals);

impl Stop {
    pub fn listen() -> Result<Self> {
        Ok(Self(Signals::new([SIGTERM, SIGINT, SIGHUP])?))
    }

    pub fn wait(mut self) {
        for _ in self.0.forever().take_while(|&signal| signal == SIGHUP) {
            tracing::warn!("SIGHUP is ignored: restart to apply a changed configuration");
        }
    }
}
