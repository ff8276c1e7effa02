//! The port descriptors of `proxy.config.http.server_ports`, and the addresses to listen on that they come to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::address::parse_address;
use crate::problem::{Place, Problems, quoted, unknown};
use crate::records::Records;

const MOST_PORTS: usize = 1024;

/// One port descriptor. [`Config::ports`](crate::Config::ports) has the addresses that they come to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    number: u16,
    ipv6: bool,
    address: Option<IpAddr>,
    blind: bool,
    proxy_protocol: bool,
    options: PortOptions,
    /// The options that are not implemented.
    missing: Vec<(&'static str, Fallback)>,
}

/// An address to listen on, and what its connections carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListenPort {
    pub address: SocketAddr,
    /// Connections are tunnelled without being read as HTTP.
    pub blind: bool,
    /// Connections may start with a PROXY header.
    pub proxy_protocol: bool,
}

/// What a port speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PortOptions {
    pub tls: bool,
    pub http1: bool,
    /// Only with TLS.
    pub http2: bool,
}

impl Default for PortOptions {
    fn default() -> Self {
        Self { tls: false, http1: true, http2: true }
    }
}

impl From<SocketAddr> for ListenPort {
    fn from(address: SocketAddr) -> ListenPort {
        ListenPort { address, blind: false, proxy_protocol: false }
    }
}

/// What happens to a port that has an option which is not implemented.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fallback {
    IgnoreOption,
    SkipPort,
    /// Serving without the option would misread clients or misdirect their traffic.
    Refuse,
}

const FLAGS: &[(&str, Fallback)] = &[
    ("quic", Fallback::SkipPort),
    ("mptcp", Fallback::IgnoreOption),
    ("compress", Fallback::IgnoreOption),
    ("plugin", Fallback::Refuse),
    ("tr-full", Fallback::Refuse),
    ("tr-in", Fallback::Refuse),
    ("tr-out", Fallback::Refuse),
    ("tr-pass", Fallback::Refuse),
];

const WITH_VALUES: &[(&str, Fallback)] = &[("ip-resolve", Fallback::IgnoreOption), ("ip-out", Fallback::Refuse)];

pub(crate) fn parse(descriptor: &str) -> Result<Port, String> {
    parse_options(&descriptor.to_ascii_lowercase())
        .map_err(|cause| format!("has a bad port {}: {cause}", quoted(descriptor)))
}

fn parse_options(descriptor: &str) -> Result<Port, String> {
    let (mut number, mut ipv6, mut address, mut missing) = (None, None, None, Vec::new());
    let (mut blind, mut proxy_protocol, mut in_brackets) = (false, false, false);
    let mut options = PortOptions::default();
    let separates = |character| {
        in_brackets = character == '[' || (in_brackets && character != ']');
        character == ':' && !in_brackets
    };
    for option in descriptor.split(separates).filter(|option| !option.is_empty()) {
        let value_of = |name: &str| option.strip_prefix(name).map(|value| value.strip_prefix('=').unwrap_or(value));
        if option.bytes().all(|byte| byte.is_ascii_digit()) {
            let parsed = option.parse().map_err(|_| "the number is above 65535")?;
            if number.replace(parsed).is_some() {
                return Err("it has two numbers; separate ports with spaces".into());
            }
        } else if option == "ipv4" || option == "ipv6" {
            ipv6 = Some(option == "ipv6");
        } else if option == "blind" {
            blind = true;
        } else if option == "pp" {
            proxy_protocol = true;
        } else if option == "ssl" {
            options.tls = true;
        } else if let Some(list) = value_of("proto") {
            (options.http1, options.http2) = parse_protocols(list)?;
        } else if let Some(value) = value_of("ip-in") {
            address = Some(parse_address(value).ok_or("ip-in needs an address, in brackets if it is IPv6")?);
        } else if parse_address(option).is_some() {
            return Err(format!("write the address as ip-in={option}"));
        } else {
            let flag = FLAGS.iter().find(|(name, _)| *name == option);
            let known = flag.or_else(|| WITH_VALUES.iter().find(|(name, _)| value_of(name).is_some()));
            missing.push(*known.ok_or_else(|| unknown_option(option))?);
        }
    }
    let family = address.map(|address| address.is_ipv6());
    if ipv6.zip(family).is_some_and(|(stated, actual)| stated != actual) {
        return Err("ip-in is of the other address family".into());
    }
    Ok(Port {
        number: number.ok_or("it has no number")?,
        ipv6: ipv6.or(family).unwrap_or(false),
        address,
        blind,
        proxy_protocol,
        options,
        missing,
    })
}

/// Whether the list has HTTP/1, and whether it has HTTP/2.
fn parse_protocols(list: &str) -> Result<(bool, bool), String> {
    const NAMES: [&str; 6] = ["http", "http/0.9", "http/1.0", "http/1.1", "http2", "h2"];
    list.split(';').try_fold((false, false), |(http1, http2), name| match NAMES.iter().position(|it| *it == name) {
        Some(..4) => Ok((true, http2)),
        Some(_) => Ok((http1, true)),
        // Names of protocols that are long gone, or that belong to other kinds of port.
        None if ["spdy", "h2-", "h3", "hq", "quic"].iter().any(|old| name.starts_with(old)) => Ok((http1, http2)),
        None => Err(unknown("protocol", name, &NAMES)),
    })
}

fn unknown_option(option: &str) -> String {
    let others = FLAGS.iter().chain(WITH_VALUES).map(|(name, _)| *name);
    let names: Vec<_> = ["ipv4", "ipv6", "ip-in", "blind", "pp", "ssl", "proto"].into_iter().chain(others).collect();
    unknown("option", option.split('=').next().unwrap_or_default(), &names)
}

/// The addresses to listen on. `place` is where the ports were set.
pub(crate) fn resolve(
    records: &Records,
    place: &Place,
    problems: &mut Problems,
) -> (Vec<ListenPort>, Vec<PortOptions>) {
    if records.http_server_ports.len() > MOST_PORTS {
        problems.error(place, format!("more than {MOST_PORTS} ports"));
        return Default::default();
    }
    let (mut listen, mut all_options) = (Vec::new(), Vec::new());
    for Port { number, ipv6, address, blind, proxy_protocol, options, missing } in records.http_server_ports.iter() {
        if let Some((option, _)) = missing.iter().find(|(_, fallback)| *fallback == Fallback::SkipPort) {
            problems.warn(place, format!("port {number} is not opened: {option} is not implemented yet"));
            continue;
        }
        for (option, fallback) in missing {
            let cause = format!("port {number}: the option {option} is not implemented yet");
            match fallback {
                Fallback::Refuse => problems.error(place, cause + ", and the port is not safe to open without it"),
                _ => problems.warn(place, cause + " and has no effect"),
            }
        }
        if !options.tls && !options.http1 {
            problems.warn(place, format!("port {number}: HTTP/2 needs ssl, so the port speaks HTTP/1"));
        }
        all_options.push(*options);
        let any = if *ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        let shared = records.incoming_ip_to_bind.iter().copied().find(|address| address.is_ipv6() == *ipv6);
        let address = SocketAddr::new(address.or(shared).unwrap_or(any), *number);
        listen.push(ListenPort { address, blind: *blind, proxy_protocol: *proxy_protocol });
    }
    check(&listen, place, problems);
    (listen, all_options)
}

/// Every core binds every address with `SO_REUSEPORT`, so the kernel would not object to one that is listed twice.
pub(crate) fn check(listen: &[ListenPort], place: &Place, problems: &mut Problems) {
    if listen.is_empty() {
        problems.error(place, "there is no port to listen on");
    }
    for (at, ListenPort { address, .. }) in listen.iter().enumerate() {
        if address.port() != 0 && listen[..at].iter().any(|earlier| earlier.address == *address) {
            problems.error(place, format!("{address} is listed twice"));
        }
    }
}
