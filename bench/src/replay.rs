//! Reads an access log, so that its requests can be sent again at their times.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::error::Fault;

const MOST_REQUESTS: usize = 20_000_000;
const LONGEST_LINE_BYTES: u64 = 1 << 20;

/// The GET requests of a log, in the order of their times.
pub(crate) struct Replay {
    /// When each is due, from the start.
    pub times: Arc<[Duration]>,
    pub requests: Vec<Logged>,
    /// Lines with other methods, or that could not be read.
    pub skipped_lines: u64,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Logged {
    /// Empty if the log has only the path.
    pub host: Box<str>,
    pub target: Box<str>,
    pub status: u16,
}

impl Replay {
    /// The log runs `speed` times as fast as it was written.
    pub fn read(path: &Path, speed: f64) -> Result<Self, Fault> {
        let fault = |why: String| Fault::Replay { path: path.into(), why };
        let mut input = BufReader::new(File::open(path).map_err(|error| fault(error.to_string()))?);
        let (mut line, mut all, mut skipped_lines) = (Vec::new(), Vec::new(), 0);
        while (&mut input).take(LONGEST_LINE_BYTES).read_until(b'\n', &mut line).map_err(|it| fault(it.to_string()))?
            > 0
        {
            match parse(String::from_utf8_lossy(&line).trim_start_matches('\u{feff}')) {
                _ if all.len() + skipped_lines as usize == MOST_REQUESTS => {
                    return Err(fault(format!("it has more than {MOST_REQUESTS} lines")));
                }
                Some(request) => all.push(request),
                None => skipped_lines += u64::from(!line.trim_ascii().is_empty()),
            }
            line.clear();
        }
        all.sort_by_key(|(time, _)| *time);
        let wanted = "it has no GET request in the squid, common or combined format, as uncompressed UTF-8";
        let first = all.first().ok_or_else(|| fault(wanted.into()))?.0;
        let mut times = Vec::with_capacity(all.len());
        // A log that counts whole seconds would otherwise send each second's requests at once.
        let tick = if all.iter().all(|(time, _)| time.subsec_nanos() == 0) { 1.0 } else { 0.001 };
        for group in all.chunk_by(|one, other| one.0 == other.0) {
            let seconds = |rank: usize| (group[0].0 - first).as_secs_f64() + tick * rank as f64 / group.len() as f64;
            times.extend((0..group.len()).map(|rank| Duration::from_secs_f64(seconds(rank) / speed)));
        }
        Ok(Self { times: times.into(), requests: all.into_iter().map(|(_, request)| request).collect(), skipped_lines })
    }
}

fn parse(line: &str) -> Option<(Duration, Logged)> {
    let (time, method, url, status) = parse_squid(line).or_else(|| parse_common(line))?;
    let (host, target) = match url.split_once("://").filter(|_| !url.starts_with('/')) {
        Some((_, rest)) => rest.split_at(rest.find('/')?),
        None => ("", url),
    };
    let is_sendable = method == "GET" && target.starts_with('/') && url.bytes().all(|byte| byte.is_ascii_graphic());
    is_sendable.then_some((time, Logged { host: host.into(), target: target.into(), status: status.parse().ok()? }))
}

/// `TIME ELAPSED CLIENT RESULT/STATUS BYTES METHOD URL ...`
fn parse_squid(line: &str) -> Option<(Duration, &str, &str, &str)> {
    let mut words = line.split_ascii_whitespace();
    let time = Duration::from_millis((words.next()?.parse::<f64>().ok()?.clamp(0.0, 1e10) * 1e3).round() as u64);
    let status = words.nth(2)?.split_once('/')?.1;
    Some((time, words.nth(1)?, words.next()?, status))
}

/// `... [TIME] "METHOD URL VERSION" STATUS ...`
fn parse_common(line: &str) -> Option<(Duration, &str, &str, &str)> {
    let (time, rest) = line.split_once(" [")?.1.split_once("] \"")?;
    let time = jiff::fmt::strtime::parse("%d/%b/%Y:%H:%M:%S %z", time).ok()?.to_timestamp().ok()?;
    let (request, rest) = rest.split_once("\" ")?;
    let mut words = request.split(' ');
    let status = rest.split_ascii_whitespace().next()?;
    Some((Duration::from_secs(time.as_second().try_into().ok()?), words.next()?, words.next()?, status))
}
