//! `ringroad demo`: a proxy before the built-in origin, on loopback, with a store that goes when it ends.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use ringroad_bench::Origin;
use ringroad_config::{Config, Environment};

use crate::diagnostics::print;
use crate::run::{self, Stop};
use crate::settings;

const USUAL_PORT: u16 = 8080;
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Args)]
pub struct Options {
    /// Where the proxy listens [default: 127.0.0.1:8080, or any port if that is taken]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
}

pub fn demo(options: &Options) -> Result<ExitCode> {
    let (stop, folder) = (Stop::listen()?, tempfile::Builder::new().prefix("ringroad-demo-").tempdir()?);
    let origin = Origin::start((Ipv4Addr::LOCALHOST, 0).into()).context("the built-in origin could not start")?;
    let listen = options.listen.map_or_else(free_address, Ok)?;
    let (origin_url, storage) = (format!("http://{}", origin.address()), format!("{}:256M", folder.path().display()));
    let mut config = Config::for_origin(&origin_url, &[listen], &[storage], &Environment::from_process());
    // Its store does not outlive it, so it leaves no witness file behind.
    config.0.iter_mut().for_each(|config| config.storage.witness_paths.clear());
    run::raise_file_limit();
    let server = ringroad_server::Server::start_prepared(settings::prepare(config, crate::built_in_plugins())?)?;
    let proxy = server.addresses()[0];
    print(format_args!("origin  {origin_url}\nproxy   http://{proxy}\nstore   {}\n", folder.path().display()));
    for _ in 0..2 {
        let began = Instant::now();
        let status = cache_status(proxy).context("the proxy did not answer")?;
        let (milliseconds, requests) = (began.elapsed().as_secs_f64() * 1000.0, origin.requests());
        print(format_args!("GET /  {milliseconds:5.2} ms  origin requests: {requests}  Cache-Status: {status}"));
    }
    print(format_args!(
        "
Try these in another terminal, and press Ctrl-C here to stop:

  curl -i http://{proxy}/
  curl -sD - -o /dev/null http://{proxy}/objects/1M/photo
  curl -sD - -o /dev/null -r 5000000-5000099 http://{proxy}/objects/60M/film
  curl -i -X PURGE http://{proxy}/"
    ));
    stop.wait();
    Ok(ExitCode::SUCCESS)
}

fn free_address() -> std::io::Result<SocketAddr> {
    let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
    bind(USUAL_PORT).or_else(|_| bind(0))?.local_addr()
}

fn cache_status(proxy: SocketAddr) -> Result<String> {
    let request = ureq::get(format!("http://{proxy}/")).config().proxy(None).timeout_global(Some(TIMEOUT)).build();
    let mut response = request.call()?;
    response.body_mut().read_to_vec()?;
    Ok(response.headers().get("Cache-Status").and_then(|value| value.to_str().ok()).unwrap_or("none").into())
}
