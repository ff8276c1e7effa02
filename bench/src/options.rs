//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;

use crate::size::{self, SizeMix};

const LONGEST: Duration = Duration::from_secs(7 * 86_400);
const CANNED_LIMIT_BYTES: u64 = 64 << 20;
const FOR_LOAD_ALONE: [&str; 24] = [
    "http3",
    "ranges",
    "range_size",
    "conditional",
    "pace",
    "replay",
    "speed",
    "url",
    "connections",
    "http2",
    "streams",
    "cacert",
    "insecure",
    "warm_up",
    "rate",
    "timeout",
    "header",
    "keys",
    "zipf",
    "sizes",
    "uncacheable",
    "origin",
    "json",
    "report",
];

/// Puts HTTP/1.1, 2 or 3 load on a proxy or a server, and reports throughput, hit ratio, errors and latency.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The http or https URL to request; `{key}` in it stands for a key's number
    ///
    /// Without `{key}`, any of --origin, --keys, --zipf, --sizes and --uncacheable makes it the base under which the
    /// built-in origin's objects are requested, and every body is verified. With --origin and no URL, the load goes
    /// straight to the origin.
    #[arg(required_unless_present_any = ["origin", "serve"])]
    pub(crate) url: Option<String>,

    /// Connections, over all threads
    #[arg(short, long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub(crate) connections: u32,

    /// Speak HTTP/2: by ALPN for an https URL, and from the first byte for an http URL
    #[arg(long, group = "multiplexed")]
    pub(crate) http2: bool,

    /// Speak HTTP/3, to an https URL
    #[arg(long, group = "multiplexed")]
    pub(crate) http3: bool,

    /// With --http2 or --http3, requests in flight on each connection [default: 1]
    #[arg(short = 'm', long, value_name = "N", requires = "multiplexed", value_parser = value_parser!(u32).range(1..=10_000))]
    pub(crate) streams: Option<u32>,

    /// Trust the authorities in this PEM file instead of the system's
    #[arg(long, value_name = "FILE")]
    pub(crate) cacert: Option<PathBuf>,

    /// Accept any certificate
    #[arg(long, conflicts_with = "cacert")]
    pub(crate) insecure: bool,

    /// Threads that make load; the built-in origin gets as many
    #[arg(short, long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=256))]
    pub(crate) threads: u16,

    /// How long to measure, such as 30s or 2m [default: 10s; with --replay, the log's length; with --serve, until interrupted]
    #[arg(short, long, value_name = "TIME", value_parser = positive_time)]
    pub(crate) duration: Option<Duration>,

    /// How long to apply the same load before measuring
    #[arg(short, long, value_name = "TIME", default_value = "0s", value_parser = time)]
    pub(crate) warm_up: Duration,

    /// Requests per second, with latency counted from when each was due [default: as fast as replies come]
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u32).range(1..=100_000_000))]
    pub(crate) rate: Option<u32>,

    /// How long one request may take
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = positive_time)]
    pub(crate) timeout: Duration,

    /// A field to send with every request; may be repeated
    #[arg(short = 'H', long, value_name = "NAME: VALUE", value_parser = field)]
    pub(crate) header: Vec<(String, String)>,

    /// How many different objects to request [default: 1000]
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u64).range(1..=1_000_000_000_000))]
    pub(crate) keys: Option<u64>,

    /// Choose keys by Zipf's law with this exponent, such as 0.9 [default: uniformly]
    #[arg(long, value_name = "EXPONENT", value_parser = exponent)]
    pub(crate) zipf: Option<f64>,

    /// Object sizes, each with an optional weight, such as 1K:90,32K:9,1M:1 [default: 1K]
    #[arg(short, long, value_name = "MIX")]
    pub(crate) sizes: Option<SizeMix>,

    /// The share of keys whose objects are marked no-store [default: 0]
    #[arg(long, value_name = "PERCENT", value_parser = value_parser!(u8).range(..=100))]
    pub(crate) uncacheable: Option<u8>,

    /// The share of requests that ask for a range, at a random place in the object [default: 0]
    #[arg(long, value_name = "PERCENT", value_parser = value_parser!(u8).range(..=100))]
    pub(crate) ranges: Option<u8>,

    /// The length of those ranges
    #[arg(long, value_name = "SIZE", default_value = "64K", requires = "ranges", value_parser = positive_size)]
    pub(crate) range_size: u64,

    /// The share of requests that have the object's ETag in If-None-Match [default: 0]
    #[arg(long, value_name = "PERCENT", value_parser = value_parser!(u8).range(..=100))]
    pub(crate) conditional: Option<u8>,

    /// Read each body no faster than this many bytes a second, as a viewer does, such as 500K
    #[arg(long, value_name = "SIZE", value_parser = positive_size)]
    pub(crate) pace: Option<u64>,

    /// Send the GET requests of this access log at their times, to the URL's server
    #[arg(long, value_name = "FILE", conflicts_with_all = ["rate", "keys", "zipf", "sizes", "uncacheable", "ranges", "conditional"])]
    pub(crate) replay: Option<PathBuf>,

    /// With --replay, how many times as fast as the log was written
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, requires = "replay", value_parser = speed)]
    pub(crate) speed: f64,

    /// Run the built-in origin on this address during the load, such as 127.0.0.1:9000
    #[arg(long, value_name = "ADDRESS")]
    pub(crate) origin: Option<SocketAddr>,

    /// Print the report as JSON
    #[arg(long)]
    pub(crate) json: bool,

    /// Also write a page with charts of throughput and latency over time
    #[arg(long, value_name = "FILE.html")]
    pub(crate) report: Option<PathBuf>,

    /// Make no load: only run the built-in origin on this address
    #[arg(long, value_name = "ADDRESS", conflicts_with_all = FOR_LOAD_ALONE)]
    pub(crate) serve: Option<SocketAddr>,

    /// With --serve, give every request the same reply of this size unparsed: the floor for CPU per response
    #[arg(long, value_name = "SIZE", requires = "serve", conflicts_with_all = FOR_LOAD_ALONE, value_parser = canned)]
    pub(crate) canned: Option<usize>,
}

/// A bare number counts seconds.
fn time(text: &str) -> Result<Duration, String> {
    let parsed = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    let time = parsed.map_err(|_| "expected a time such as 500ms, 30s or 2m")?;
    if time > LONGEST { Err("the longest time is 7 days".into()) } else { Ok(time) }
}

fn positive_time(text: &str) -> Result<Duration, String> {
    Some(time(text)?).filter(|time| !time.is_zero()).ok_or_else(|| "the time must be more than zero".into())
}

fn exponent(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|&value| value > 0.0 && value <= 10.0).ok_or("expected a number above 0 and at most 10")
}

fn speed(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|value| (0.001..=1e6).contains(value)).ok_or("expected a number from 0.001 to 1000000")
}

fn positive_size(text: &str) -> Result<u64, &'static str> {
    size::parse(text.as_bytes()).filter(|&bytes| bytes > 0).ok_or("expected a size above zero, such as 100 or 64K")
}

fn canned(text: &str) -> Result<usize, &'static str> {
    let bytes = size::parse(text.as_bytes()).filter(|&bytes| bytes <= CANNED_LIMIT_BYTES);
    bytes.map(|bytes| bytes as usize).ok_or("expected a size of at most 64M, such as 100 or 1K")
}

fn field(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once(':').ok_or("expected a name, a colon and a value")?;
    let known = http::HeaderName::try_from(name).map_err(|_| "the name is not a valid field name")?;
    http::HeaderValue::try_from(value).map_err(|_| "the value holds a control character")?;
    if known == http::header::CONTENT_LENGTH || known == http::header::TRANSFER_ENCODING {
        return Err("requests have no body");
    }
    Ok((name.into(), value.trim().into()))
}
