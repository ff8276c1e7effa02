//! `ringroad demo`: a proxy before the built-in origin, on loopback, with a store that goes when it ends.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use ringroad_bench::Origin;
use ringroad_config::{Environment, OneOrigin, Recipe};

use crate::diagnostics::print;
use crate::run;

const USUAL_PORT: u16 = 8080;
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Args)]
pub struct Options {
    /// Where the proxy listens [default: 127.0.0.1:8080, or any port if that is taken]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
}

pub fn demo(options: &Options) -> Result<ExitCode> {
    let folder = tempfile::Builder::new().prefix("ringroad-demo-").tempdir()?;
    let origin = Origin::start((Ipv4Addr::LOCALHOST, 0).into()).context("the built-in origin could not start")?;
    let (mut flags, url) = (OneOrigin::default(), format!("http://{}", origin.address()));
    flags.listen = vec![options.listen.map_or_else(free_address, Ok)?];
    (flags.url, flags.storage) = (url.clone(), vec![format!("{}:256M", folder.path().display())]);
    // The store does not outlive the demo, so nor does its witness.
    let environment = Environment::from_process().with("STATE_DIRECTORY", folder.path());
    let service = run::start(Recipe::for_one_origin(flags, &environment), crate::built_in_plugins(), |_, _| Ok(()))?;
    let (proxy, admin) = (service.server().addresses()[0], service.server().admin_address());
    print(format_args!("origin  {url}\nproxy   http://{proxy}"));
    admin.inspect(|admin| print(format_args!("status  http://{admin}/")));
    print(format_args!("store   {}\n", folder.path().display()));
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
    Ok(run::serve(service))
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
