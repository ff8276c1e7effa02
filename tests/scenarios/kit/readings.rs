//! What a server says of itself: its metrics, and the lines of its logs.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use super::{Connection, Setup, eventually, get, own_address};

/// The JSON of `stats_over_http`.
pub struct Metrics(serde_json::Value);

impl Metrics {
    pub fn at(address: SocketAddr) -> Self {
        Self(serde_json::from_slice(&Connection::to(address).send(get("/_stats")).body).unwrap())
    }

    /// `name` comes without `proxy.process.`, unless it begins with `proxy.`.
    #[track_caller]
    pub fn number(&self, name: &str) -> f64 {
        let name = if name.starts_with("proxy.") { name.into() } else { format!("proxy.process.{name}") };
        self.0["global"][&name].as_str().unwrap_or_else(|| panic!("there is no {name}")).parse().unwrap()
    }

    #[track_caller]
    pub fn count(&self, name: &str) -> i64 {
        self.number(name) as i64
    }

    #[track_caller]
    pub fn assert(&self, expected: &[(&str, i64)]) {
        assert_eq!(expected.iter().map(|(name, _)| (*name, self.count(name))).collect::<Vec<_>>(), expected);
    }
}

impl Setup {
    /// With an admin listener, at the address that is returned.
    pub fn with_admin(self) -> (Self, SocketAddr) {
        let address = own_address();
        (self.record("admin.http.address", address.ip()).record("admin.http.port", address.port()), address)
    }

    /// With `state/access.log` in this format, written without delay.
    pub fn logging(self, format: &str) -> Self {
        let state = self.path("state");
        let yaml = format!(
            "logging:\n  formats: [{{name: own, format: '{format}'}}]\n  logs: [{{filename: access, format: own}}]\n"
        );
        self.file("logging.yaml", yaml).record("log.logfile_dir", state.display()).record("log.max_secs_per_buffer", 0)
    }
}

/// Waits until the file has `count` lines.
#[track_caller]
pub fn lines_of(path: &Path, count: usize) -> Vec<String> {
    let read = || fs::read_to_string(path).unwrap_or_default().lines().map(String::from).collect::<Vec<_>>();
    eventually(&format!("{} had {count} lines", path.display()), || read().len() >= count);
    read()
}
