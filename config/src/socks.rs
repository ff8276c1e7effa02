//! Which connections go through which SOCKS servers: `socks.config`, and `socks.default_servers`.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use crate::address::Range;
use crate::cache_rules::CacheQuery;
use crate::condition::MOST_RULES;
use crate::parents::{Choice, Parent, Parents};
use crate::problem::{Place, Problems, quoted};
use crate::records::Records;
use crate::records::file::Places;
use crate::text::{Source, pairs, without_comment};
use crate::url::Scheme;

const KEYS: [&str; 3] = ["dest_ip", "parent", "round_robin"];

#[derive(Clone, Debug, Default)]
pub struct Socks {
    is_needed: bool,
    direct: Vec<Range>,
    servers: Parents,
    pub credentials: Option<Credentials>,
}

/// Each of 1 to 255 bytes (RFC 1929).
#[derive(Clone)]
pub struct Credentials {
    pub user: Box<str>,
    pub password: Box<str>,
}

impl Socks {
    pub fn is_needed_for(&self, destination: IpAddr) -> bool {
        self.is_needed && !self.direct.iter().any(|range| range.contains(destination))
    }

    pub fn servers(&self) -> &[Parent] {
        self.servers.hosts()
    }

    /// Positions in [`servers`](Self::servers), best first. `turn` counts connections.
    pub fn candidates(&self, destination: SocketAddr, client: IpAddr, turn: u64) -> Vec<usize> {
        let (host, port) = (destination.ip().to_string(), destination.port());
        let query = CacheQuery {
            scheme: Scheme::Http,
            host: host.as_bytes(),
            port,
            path_and_query: b"/",
            method: b"CONNECT",
            client,
            destination: Some(destination.ip()),
            internal: false,
            unix_seconds: 0,
        };
        let Some(group) = self.servers.group_for(&query) else { return Vec::new() };
        let host = host.as_bytes();
        let choice =
            Choice { host, url: host, path_and_query: host, selection_url: None, client, turn, latched: usize::MAX };
        self.servers.groups()[group].candidates(&choice).collect()
    }

    pub(crate) fn read(source: Option<&Source>, records: &Records, places: &Places, problems: &mut Problems) -> Self {
        let place = |name: &str| places.get(&format!("proxy.config.socks.{name}"));
        let mut socks = Self { is_needed: records.socks_socks_needed, ..Self::default() };
        let Some(switch) = place("socks_needed").filter(|_| socks.is_needed) else {
            if let Some(place) = place("accept_enabled").filter(|_| records.socks_accept_enabled) {
                problems.warn(place, "SOCKS is accepted only if proxy.config.socks.socks_needed is 1");
            }
            return socks;
        };
        for (count, (place, line)) in source.into_iter().flat_map(Source::lines).enumerate() {
            if count == MOST_RULES {
                problems.error(&place, format!("more than {MOST_RULES} rules"));
                break;
            }
            let outcome = socks.read_line(line, &place, problems);
            problems.skip(&place, outcome);
        }
        if let Some((list, place)) = records.socks_default_servers.as_ref().zip(place("default_servers")) {
            socks.servers.read_default(list, place, problems);
        }
        if socks.servers().is_empty() {
            problems.warn(switch, "SOCKS is needed, but socks.config and socks.default_servers name no server");
        }
        socks
    }

    fn read_line(&mut self, line: &str, place: &Place, problems: &mut Problems) -> Result<(), String> {
        let (word, rest) = line.split_once([' ', '\t']).unwrap_or((line, ""));
        if word.eq_ignore_ascii_case("no_socks") {
            let ranges = without_comment(rest).split(',').map(Range::parse).collect::<Result<Vec<_>, _>>()?;
            self.direct.extend(ranges);
        } else if word.eq_ignore_ascii_case("auth") {
            self.credentials = match rest.split_whitespace().collect::<Vec<_>>()[..] {
                ["u" | "U", user, password] if user.len().max(password.len()) < 256 => {
                    Some(Credentials { user: user.into(), password: password.into() })
                }
                _ => return Err("expected auth u USER PASSWORD, each of at most 255 bytes".into()),
            };
        } else if let Some((key, _)) = pairs(line)?.iter().find(|(key, _)| !KEYS.contains(&key.as_str())) {
            return Err(format!("expected no_socks, auth, or a rule of {}, not {}", KEYS.join(", "), quoted(key)));
        } else {
            self.servers.read_rule(line, place, problems)?;
        }
        Ok(())
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Credentials").field("user", &self.user).finish_non_exhaustive()
    }
}
