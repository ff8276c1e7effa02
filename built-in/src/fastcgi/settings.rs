//! The nine settings of `ats_fastcgi.so`.

use std::net::{IpAddr, Ipv4Addr};

use crate::syntax::{lines, number, read_settings, record_line, switch};
use ringroad_plugins::{Endpoint, Error, Result, Setup};

const MOST: usize = 65_535;

pub struct Settings {
    pub is_enabled: bool,
    /// For `SERVER_NAME`, in place of the request's host.
    pub hostname: Option<String>,
    pub server: Endpoint,
    /// On the server's machine, without a last slash.
    pub root: String,
    pub least_connections: usize,
    pub most_connections: usize,
    /// Zero if there is no limit.
    pub requests_per_connection: u64,
    pub queue_len: usize,
}

impl Settings {
    pub fn read(setup: &mut Setup<'_>) -> Result<Self> {
        let mut settings = Self {
            is_enabled: true,
            hostname: None,
            server: Endpoint::Tcp((Ipv4Addr::LOCALHOST, 60_000).into()),
            root: "/var/www/html".into(),
            least_connections: 2,
            most_connections: 16,
            requests_per_connection: 1000,
            queue_len: 250,
        };
        match setup.arguments() {
            [] => {}
            [digit] if digit == "0" || digit == "1" => settings.is_enabled = digit == "1",
            [file] => {
                for (number, line) in lines(&read_settings(setup, file)?) {
                    record_line(line)
                        .and_then(|(name, value)| settings.set(name, value))
                        .map_err(|it| it.at(file, number))?;
                }
            }
            _ => return Err("expected 0, 1, or the name of one file".into()),
        }
        settings.least_connections = settings.least_connections.min(settings.most_connections);
        Ok(settings)
    }

    fn set(&mut self, name: &str, value: &str) -> Result<()> {
        match (name.strip_prefix("proxy.config.http.fcgi.").unwrap_or_default(), &mut self.server) {
            ("enabled", _) => self.is_enabled = switch(value)?,
            ("host.hostname", _) => self.hostname = Some(value.into()),
            ("host.server_ip", server) if value.starts_with("unix:") || value.starts_with('/') => {
                *server = Endpoint::Unix(value.trim_start_matches("unix:").into());
            }
            ("host.server_ip", Endpoint::Tcp(address)) => {
                let bad = |_| format!("expected an IP address, or unix: and a path, not {value:?}");
                address.set_ip(value.parse::<IpAddr>().map_err(bad)?);
            }
            ("host.server_ip", _) => return Err("the server has been named already".into()),
            ("host.server_port", Endpoint::Tcp(address)) => address.set_port(number(value, 1..=u16::MAX)?),
            ("host.server_port", _) => {}
            ("host.root_directory", _) if value.starts_with('/') => self.root = value.trim_end_matches('/').into(),
            ("host.root_directory", _) => return Err("the root must be an absolute path".into()),
            ("host.min_connections", _) => self.least_connections = number(value, 0..=MOST)?,
            ("host.max_connections", _) => self.most_connections = number(value, 1..=MOST)?,
            ("host.max_requests", _) => self.requests_per_connection = number(value, 0..=u64::MAX)?,
            ("host.request_queue_size", _) => self.queue_len = number(value, 0..=MOST)?,
            _ => return Err(Error::new(format_args!("{name:?} is not one of its settings"))),
        }
        Ok(())
    }
}
