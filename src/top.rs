//! `ringroad top`: finds the proxy, and shows its metrics.

use std::io;
use std::net::SocketAddr;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use ringroad_telemetry::{fetch_json, top};
use serde_json::json;

use crate::ctl::Link;

const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Args)]
#[command(after_help = "Example:\n  ringroad top --admin 10.0.0.7:8083")]
pub struct Options {
    #[command(flatten)]
    link: Link,
    /// Read a proxy's admin listener, and not its control socket
    #[arg(long, value_name = "ADDRESS", conflicts_with_all = ["config_dir", "socket"])]
    admin: Option<SocketAddr>,
    /// Seconds between readings
    #[arg(long, value_name = "SECONDS", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=3600))]
    interval: u64,
}

pub fn run(options: &Options) -> Result<ExitCode> {
    let fetch = || match options.admin {
        Some(address) => fetch_json(address, TIMEOUT)
            .map_err(|error| io::Error::new(error.kind(), format!("cannot read from {address}: {error}"))),
        None => match options.link.call("ringroad_metrics", &json!({})) {
            Ok(metrics) => Ok(metrics.to_string().into()),
            Err(failure) => Err(io::Error::other(failure.cause)),
        },
    };
    top::run(fetch, Duration::from_secs(options.interval))?;
    Ok(ExitCode::SUCCESS)
}
