//! Whole runs on loopback, against the built-in origin and against scripted servers.

mod arguments;
mod load;
mod multiplexed;
mod origin;
mod server;
mod traffic;
mod workload;

use std::net::SocketAddr;

use clap::Parser;

use crate::Options;
use crate::report::Report;

const ANY_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 0);

#[derive(Parser)]
struct CommandLine {
    #[command(flatten)]
    options: Options,
}

fn parse(line: &str) -> Result<Options, clap::Error> {
    CommandLine::try_parse_from(std::iter::once("bench").chain(line.split_whitespace())).map(|parsed| parsed.options)
}

/// A short run. On a busy machine one can end before its first request, and is then made again for longer.
fn measure(line: &str) -> Report {
    let mut reports = [100, 1000, 10_000].into_iter().map(|millis| measure_once(&format!("{line} -d {millis}ms")));
    reports.find(|report| report.tally.responses + report.tally.failed() > 0).expect("no request was made")
}

fn measure_once(line: &str) -> Report {
    crate::measure(&parse(line).unwrap()).unwrap()
}
