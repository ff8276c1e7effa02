//! URLs as rules spell them.

use std::fmt;
use std::net::Ipv6Addr;

use crate::address::is_host_name;
use crate::problem::{quoted, unknown};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Scheme {
    Http,
    Https,
}

/// A server, displayed as `scheme://host:port` without a default port.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Target {
    pub scheme: Scheme,
    /// In lower case, and in brackets if it is an IPv6 address.
    pub host: String,
    pub port: u16,
}

impl Scheme {
    pub fn as_str(self) -> &'static str {
        match self {
            Scheme::Http => "http",
            Scheme::Https => "https",
        }
    }

    pub fn default_port(self) -> u16 {
        match self {
            Scheme::Http => 80,
            Scheme::Https => 443,
        }
    }

    pub(crate) fn parse(text: &str) -> Result<Scheme, String> {
        let named = |scheme: &Scheme| scheme.as_str().eq_ignore_ascii_case(text);
        [Scheme::Http, Scheme::Https].into_iter().find(named).ok_or_else(|| unknown("scheme", text, &["http", "https"]))
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.scheme.as_str(), self.host)?;
        if self.port == self.scheme.default_port() { Ok(()) } else { write!(f, ":{}", self.port) }
    }
}

/// The server and the path of an absolute URL. The path comes without leading slashes, and the host may be empty.
pub(crate) fn parse(text: &str) -> Result<(Target, &str), String> {
    let (scheme, rest) = split_scheme(text)?;
    parse_after_scheme(Scheme::parse(scheme)?, rest)
}

pub(crate) fn split_scheme(text: &str) -> Result<(&str, &str), String> {
    text.split_once("://").ok_or_else(|| format!("{} does not start with http:// or https://", quoted(text)))
}

pub(crate) fn parse_after_scheme(scheme: Scheme, rest: &str) -> Result<(Target, &str), String> {
    check_path(rest)?;
    let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
    if authority.contains('@') {
        return Err("a URL here cannot hold a user name or a password".into());
    }
    let (host, port) = match authority.rsplit_once(':').filter(|_| !authority.ends_with(']')) {
        Some((host, "")) => (host, scheme.default_port()),
        Some((host, port)) => (host, parse_port(port)?),
        None => (authority, scheme.default_port()),
    };
    check_host(host)?;
    Ok((Target { scheme, host: host.to_ascii_lowercase(), port }, path.trim_start_matches('/')))
}

/// An empty host passes.
pub(crate) fn check_host(host: &str) -> Result<(), String> {
    let is_ipv6 = |inside: &str| inside.strip_suffix(']').is_some_and(|inside| inside.parse::<Ipv6Addr>().is_ok());
    if !host.is_empty() && !is_host_name(host) && !host.strip_prefix('[').is_some_and(is_ipv6) {
        return Err(format!(
            "{} is not an ASCII host name, an IPv4 address or an IPv6 address in brackets",
            quoted(host)
        ));
    }
    Ok(())
}

/// A path in a rule is compared with, or written into, a request line.
pub(crate) fn check_path(path: &str) -> Result<(), String> {
    if path.contains(['?', '#']) {
        Err(format!("{} has a query or a fragment; rules map only host, port and path", quoted(path)))
    } else if path.contains(|character: char| character.is_whitespace() || character.is_control()) {
        Err(format!("{} holds a space or a control character; write it with a % escape", quoted(path)))
    } else {
        Ok(())
    }
}

pub(crate) fn parse_port(text: &str) -> Result<u16, String> {
    let port = text.parse().ok().filter(|port| *port > 0 && !text.starts_with('+'));
    port.ok_or_else(|| format!("{} is not a port from 1 to 65535", quoted(text)))
}

/// Drops every leading slash, as Traffic Server does. Otherwise `//admin` would slip past a rule for `/admin`.
#[inline]
pub(crate) fn unrooted(path: &[u8]) -> &[u8] {
    &path[path.iter().take_while(|byte| **byte == b'/').count()..]
}

/// A request's path without its leading slashes, and its query with the question mark.
pub(crate) fn split_query(path_and_query: &[u8]) -> (&[u8], &[u8]) {
    let rest = unrooted(path_and_query);
    rest.split_at(memchr::memchr(b'?', rest).unwrap_or(rest.len()))
}
