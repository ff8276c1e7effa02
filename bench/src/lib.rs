//! A load generator for any HTTP proxy, and an origin whose bodies it can verify.

mod core_thread;
mod error;
mod load;
mod object;
mod options;
mod origin;
mod page;
mod plan;
mod replay;
mod report;
mod size;
mod tally;
#[cfg(test)]
mod tests;
mod timeline;
mod tls;
mod workload;

use std::fs;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

pub use error::Error;
use error::Fault;
pub use options::Options;
pub use origin::Origin;
use origin::Service;
use plan::Plan;
use report::Report;
use ringroad_config::characters::escape_controls;

/// Does what `options` ask and prints the report. The code is a failure if any body was wrong or no request
/// succeeded.
pub fn run(options: Options) -> Result<ExitCode, Error> {
    if let Some(address) = options.serve {
        serve(address, &options)?;
        return Ok(ExitCode::SUCCESS);
    }
    // A path that cannot be written should not cost a whole run.
    let write = |page: &str| {
        let write = |path: &PathBuf| fs::write(path, page).map_err(|cause| Fault::Page { path: path.clone(), cause });
        options.report.iter().try_for_each(write)
    };
    write("")?;
    let report = measure(&options)?;
    write(&page::render(&report))?;
    print(&if options.json { format!("{:#}\n", report.to_json()) } else { report.to_string() })?;
    Ok(report.failure().map_or(ExitCode::SUCCESS, |failure| {
        eprintln!("{}", escape_controls(&failure));
        ExitCode::FAILURE
    }))
}

fn measure(options: &Options) -> Result<Report, Fault> {
    let origin = options.origin.map(|address| listen(address, Service::Objects, options)).transpose()?;
    load::apply(Plan::new(options, origin.as_ref())?, origin.as_ref())
}

fn serve(address: SocketAddr, options: &Options) -> Result<(), Fault> {
    plan::allow_descriptors(0)?;
    let origin = listen(address, options.canned.map_or(Service::Objects, Service::canned), options)?;
    print(&format!("serving on http://{}\n", origin.address()))?;
    std::thread::sleep(options.duration.unwrap_or(std::time::Duration::MAX));
    print(&format!("served {} requests\n", origin.requests()))
}

fn listen(address: SocketAddr, service: Service, options: &Options) -> Result<Origin, Fault> {
    Origin::serving(address, service, options.threads.into()).map_err(|cause| Fault::Listen { address, cause })
}

fn print(text: &str) -> Result<(), Fault> {
    match io::stdout().write_all(escape_controls(text).as_bytes()) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => Err(Fault::Output(cause)),
        _ => Ok(()),
    }
}
