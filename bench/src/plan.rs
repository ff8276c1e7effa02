//! Options, checked against each other and against the machine, before any load is made.

use std::io;
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::time::Duration;

use http::Uri;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::error::Fault;
use crate::tls::Tls;
use crate::workload::Workload;
use crate::{Options, Origin};

const DEFAULT_DURATION: Duration = Duration::from_secs(10);
const LAST_REQUEST_GRACE: Duration = Duration::from_millis(100);
/// Bodies are checked as they arrive, so a large window costs no memory.
const LARGEST_WINDOW_BYTES: u64 = 16 << 20;
const MOST_IN_FLIGHT: u64 = 1_000_000;
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
/// For a thread's rings and event descriptors.
const DESCRIPTORS_PER_THREAD: u64 = 16;

pub(crate) struct Plan {
    pub url: String,
    pub address: SocketAddr,
    pub workload: Workload,
    pub tls: Option<Tls>,
    pub connections: u32,
    /// For each connection, if they speak HTTP/2 or 3.
    pub streams: Option<u32>,
    pub is_http3: bool,
    /// How many bytes of each body are read in a second.
    pub pace: Option<u64>,
    pub threads: u32,
    pub warm_up: Duration,
    pub duration: Duration,
    pub has_charts: bool,
    pub timeout: Duration,
    pub rate: Option<u32>,
}

impl Plan {
    pub fn new(options: &Options, origin: Option<&Origin>) -> Result<Self, Fault> {
        let (connections, threads) = (options.connections, u32::from(options.threads));
        if connections < threads {
            return Err(Fault::Usage("each thread needs a connection; raise --connections or lower --threads"));
        }
        let streams = (options.http2 || options.http3).then(|| options.streams.unwrap_or(1));
        if u64::from(connections) * u64::from(streams.unwrap_or(1)) > MOST_IN_FLIGHT {
            return Err(Fault::Usage("at most a million requests can be in flight; lower --connections or --streams"));
        }
        if streams.is_some() && options.url.is_none() {
            return Err(Fault::Usage("the built-in origin speaks only HTTP/1.1; name the URL of a proxy before it"));
        }
        let url = options.url.clone().or_else(|| origin.map(|origin| format!("http://{}/", origin.address())));
        let url = url.ok_or(Fault::Usage("name a URL to request"))?;
        let Url { scheme, host, port, authority, target } =
            Url::parse(&url).map_err(|why| Fault::Url { url: url.clone(), why })?;
        let workload = Workload::new(options, scheme, &authority, &target)?;
        let tls = match scheme {
            "https" => Some(Tls::new(options, &host_of(workload.authority()).unwrap_or_else(|| host.clone()))?),
            _ if options.http3 => return Err(Fault::Usage("--http3 needs an https URL")),
            _ if options.insecure || options.cacert.is_some() => {
                return Err(Fault::Usage("--cacert and --insecure are for an https URL"));
            }
            _ => None,
        };
        let sides = if origin.is_some() { 2 } else { 1 };
        allow_descriptors(sides * (u64::from(connections) + u64::from(threads) * DESCRIPTORS_PER_THREAD))?;
        let address = reach(&host, port, (!options.http3).then(|| options.timeout.min(PROBE_TIMEOUT)))?;
        let Options { warm_up, timeout, rate, pace, .. } = *options;
        let duration = match workload.replay().and_then(|replay| replay.times.last()) {
            Some(&last) if last < warm_up => return Err(Fault::Usage("the log ends within the warm-up")),
            // The last request must have time to be sent.
            Some(&last) => options.duration.unwrap_or(last - warm_up + LAST_REQUEST_GRACE),
            None => options.duration.unwrap_or(DEFAULT_DURATION),
        };
        let has_charts = options.report.is_some();
        Ok(Self {
            url,
            address,
            workload,
            tls,
            connections,
            streams,
            threads,
            warm_up,
            duration,
            timeout,
            rate,
            has_charts,
            pace,
            is_http3: options.http3,
        })
    }

    /// How much of a stream the server may send ahead. A viewer's window holds a quarter of a second.
    pub fn window_bytes(&self) -> u32 {
        self.pace.map_or(u64::MAX, |pace| pace / 4).clamp(64 << 10, LARGEST_WINDOW_BYTES) as u32
    }

    /// Whether the times of the requests are settled in advance.
    pub fn is_scheduled(&self) -> bool {
        self.rate.is_some() || self.workload.replay().is_some()
    }
}

/// Raises the limit on open files as far as it goes.
pub(crate) fn allow_descriptors(needed: u64) -> Result<(), Fault> {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    match setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).map_or(current, |()| maximum) {
        Some(limit) if limit < needed => Err(Fault::Descriptors { needed, limit }),
        _ => Ok(()),
    }
}

struct Url {
    scheme: &'static str,
    host: String,
    port: u16,
    authority: String,
    target: String,
}

impl Url {
    fn parse(text: &str) -> Result<Self, String> {
        let (scheme, usual_port) = match text.split_once("://") {
            Some((scheme, _)) if scheme.eq_ignore_ascii_case("http") => ("http", 80),
            Some((scheme, _)) if scheme.eq_ignore_ascii_case("https") => ("https", 443),
            _ => return Err("it must start with http:// or https://".into()),
        };
        let uri = text.parse::<Uri>().map_err(|error| error.to_string())?;
        let authority = uri.authority().map(|authority| authority.as_str()).unwrap_or_default();
        if authority.contains('@') {
            return Err("send credentials with --header instead".into());
        }
        let host = uri.host().filter(|host| !host.is_empty()).ok_or("it has no host")?;
        let port = if authority == host { Some(usual_port) } else { uri.port_u16().filter(|&port| port > 0) };
        Ok(Self {
            scheme,
            host: host.trim_matches(['[', ']']).into(),
            port: port.ok_or("the port must be a number from 1 to 65535")?,
            authority: authority.into(),
            target: uri.query().map_or_else(|| uri.path().into(), |query| format!("{}?{query}", uri.path())),
        })
    }
}

fn host_of(authority: &str) -> Option<String> {
    Some(authority.parse::<http::uri::Authority>().ok()?.host().trim_matches(['[', ']']).into())
}

/// The first of the host's addresses that takes a TCP connection within `timeout`, or without one the first of all.
fn reach(host: &str, port: u16, timeout: Option<Duration>) -> Result<SocketAddr, Fault> {
    let unresolved = |cause| Fault::Resolve { host: host.into(), cause };
    let mut fault = unresolved(io::Error::other("it has no address"));
    for address in (host, port).to_socket_addrs().map_err(unresolved)? {
        match timeout.map(|timeout| TcpStream::connect_timeout(&address, timeout)).transpose() {
            Ok(_) => return Ok(address),
            Err(cause) => fault = Fault::Unreachable { address, cause },
        }
    }
    Err(fault)
}
