//! `ringroad run`: serves until a signal asks it to stop.

use std::fs;
use std::net::SocketAddr;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Args;
use ringroad_config::{Config, Environment};
use ringroad_engine::Server;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::diagnostics::size;
use crate::settings::{self, Folder};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    folder: Folder,
    /// Cache this one origin, and read no folder
    #[arg(long, value_name = "URL", conflicts_with = "config_dir")]
    origin: Option<String>,
    /// Where to listen; may be repeated [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDRESS", requires = "origin")]
    listen: Vec<SocketAddr>,
    /// A device, file or folder for the store; may be repeated [default: 256M in the user's cache folder]
    #[arg(long, value_name = "PATH[:SIZE]", requires = "origin")]
    storage: Vec<String>,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let config = match &options.origin {
        None => options.folder.load()?,
        Some(url) => {
            settings::accept(Config::for_origin(url, &options.listen, &options.storage, &Environment::from_process()))?
        }
    };
    if options.origin.is_some() && options.storage.is_empty() {
        for folder in config.storage.spans.iter().filter_map(|span| span.path.parent()) {
            fs::create_dir_all(folder)
                .with_context(|| format!("cannot create {}; give --storage", folder.display()))?;
        }
    }
    let stop = Stop::listen()?;
    let server = start(config)?;
    let addresses: Vec<_> = server.addresses().iter().map(|address| format!("http://{address}")).collect();
    tracing::info!(
        "ready: {} on {} threads, with {} of storage, {} of RAM tier and {} of directory",
        addresses.join(" "),
        server.threads(),
        size(server.store_bytes()),
        size(server.ram_tier_bytes()),
        size(server.directory_bytes()),
    );
    stop.wait();
    drop(server);
    tracing::info!("stopped");
    Ok(ExitCode::SUCCESS)
}

pub fn start(config: Config) -> Result<Server> {
    let most = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }) {
        tracing::warn!("the limit on open files could not be raised: {error}");
    }
    Ok(Server::start(config)?)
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
