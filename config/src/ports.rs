//! The port descriptors of `proxy.config.http.server_ports`, and the addresses to listen on that they come to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::address::parse_address;
use crate::problem::{Place, Problems, quoted, unknown};
use crate::records::Records;
use crate::records::convert::FromText;
use crate::records::policies::FamilyOrder;

const MOST_PORTS: usize = 1024;
const MOST_ADVERTISED: usize = 4;

/// One port descriptor. [`Config::ports`](crate::Config::ports) has the addresses that they come to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    number: u16,
    ipv6: bool,
    address: Option<IpAddr>,
    blind: bool,
    proxy_protocol: bool,
    quic: bool,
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

/// A UDP address to take HTTP/3 on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct QuicPort {
    pub address: SocketAddr,
    pub passage: Passage,
}

/// What a port speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PortOptions {
    pub tls: bool,
    pub http1: bool,
    /// Only with TLS.
    pub http2: bool,
    pub multipath: bool,
    /// Connections begin with a SOCKS request.
    pub socks: bool,
    pub passage: Passage,
}

/// How a port's clients reach the proxy, and how the proxy reaches their origins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Passage {
    /// `tr-in`: connections were meant for other addresses.
    pub intercepts: bool,
    /// `tr-out`: origins see the client's address.
    pub poses_as_client: bool,
    /// `tr-pass`: what is not HTTP is tunnelled.
    pub passes_other_protocols: bool,
    pub source_v4: Option<Ipv4Addr>,
    pub source_v6: Option<Ipv6Addr>,
    pub families: Option<FamilyOrder>,
}

impl Default for PortOptions {
    fn default() -> Self {
        Self { tls: false, http1: true, http2: true, multipath: false, socks: false, passage: Passage::default() }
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
    /// Serving without the option would misread clients or misdirect their traffic.
    Refuse,
}

const FLAGS: &[(&str, Fallback)] = &[("compress", Fallback::IgnoreOption), ("plugin", Fallback::Refuse)];

const OPTIONS: &[&str] = &[
    "ipv4",
    "ipv6",
    "ip-in",
    "ip-out",
    "ip-resolve",
    "blind",
    "pp",
    "ssl",
    "quic",
    "proto",
    "mptcp",
    "tr-in",
    "tr-out",
    "tr-full",
    "tr-pass",
];

pub(crate) fn parse(descriptor: &str) -> Result<Port, String> {
    parse_options(&descriptor.to_ascii_lowercase())
        .map_err(|cause| format!("has a bad port {}: {cause}", quoted(descriptor)))
}

fn parse_options(descriptor: &str) -> Result<Port, String> {
    let (mut number, mut ipv6, mut address, mut missing) = (None, None, None, Vec::new());
    let (mut blind, mut proxy_protocol, mut quic, mut in_brackets) = (false, false, false, false);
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
        } else if option == "quic" {
            quic = true;
        } else if option == "mptcp" {
            options.multipath = true;
        } else if matches!(option, "tr-in" | "tr-out" | "tr-full") {
            options.passage.intercepts |= option != "tr-out";
            options.passage.poses_as_client |= option != "tr-in";
        } else if option == "tr-pass" {
            options.passage.passes_other_protocols = true;
        } else if let Some(value) = value_of("ip-out") {
            match parse_address(value).ok_or("ip-out needs an address, in brackets if it is IPv6")? {
                IpAddr::V4(source) => options.passage.source_v4 = Some(source),
                IpAddr::V6(source) => options.passage.source_v6 = Some(source),
            }
        } else if let Some(value) = value_of("ip-resolve") {
            let order =
                FamilyOrder::from_text(value).ok_or_else(|| format!("ip-resolve must be {}", FamilyOrder::FORM));
            options.passage.families = Some(order?);
        } else if let Some(list) = value_of("proto") {
            (options.http1, options.http2) = parse_protocols(list)?;
        } else if let Some(value) = value_of("ip-in") {
            address = Some(parse_address(value).ok_or("ip-in needs an address, in brackets if it is IPv6")?);
        } else if parse_address(option).is_some() {
            return Err(format!("write the address as ip-in={option}"));
        } else {
            let known = FLAGS.iter().find(|(name, _)| *name == option);
            missing.push(*known.ok_or_else(|| unknown_option(option))?);
        }
    }
    options.passage.settle()?;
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
        quic,
        options,
        missing,
    })
}

impl Passage {
    fn settle(&mut self) -> Result<(), &'static str> {
        if self.passes_other_protocols && !self.intercepts {
            return Err("tr-pass needs tr-in or tr-full");
        }
        if self.poses_as_client && (self.source_v4.is_some() || self.source_v6.is_some()) {
            return Err("with tr-out, connections come from the client's address, so ip-out cannot apply");
        }
        if self.poses_as_client {
            let own_family = FamilyOrder::from_text("client;only");
            if self.families.is_some() && self.families != own_family {
                return Err("with tr-out, origins must be of the client's address family, so ip-resolve cannot apply");
            }
            self.families = own_family;
        }
        Ok(())
    }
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
    let names: Vec<_> = OPTIONS.iter().copied().chain(FLAGS.iter().map(|(name, _)| *name)).collect();
    unknown("option", option.split('=').next().unwrap_or_default(), &names)
}

/// The addresses to listen on. `place` is where the ports were set.
pub(crate) fn resolve(
    records: &Records,
    place: &Place,
    problems: &mut Problems,
) -> (Vec<ListenPort>, Vec<PortOptions>, Vec<QuicPort>) {
    if records.http_server_ports.len() > MOST_PORTS {
        problems.error(place, format!("more than {MOST_PORTS} ports"));
        return Default::default();
    }
    let (mut listen, mut all_options, mut quic_ports) = (Vec::new(), Vec::new(), Vec::<QuicPort>::new());
    for port in records.http_server_ports.iter() {
        let Port { number, ipv6, address, blind, proxy_protocol, quic, options, missing } = port;
        for (option, fallback) in missing {
            let cause = format!("port {number}: the option {option} is not implemented");
            match fallback {
                Fallback::Refuse => problems.error(place, cause + ", and the port is not safe to open without it"),
                _ => problems.warn(place, cause + " and has no effect"),
            }
        }
        let default = if options.passage.intercepts { any_address(*ipv6) } else { usual_address(records, *ipv6) };
        let address = SocketAddr::new(address.unwrap_or(default), *number);
        if *quic {
            match port.obstacle_to_quic() {
                Some(cause) => problems.warn(place, format!("port {number} is not opened: {cause}")),
                None if quic_ports.iter().any(|earlier| earlier.address == address) => {
                    problems.error(place, format!("{address} is listed twice with quic"));
                }
                None => quic_ports.push(QuicPort { address, passage: options.passage }),
            }
            continue;
        }
        if !options.tls && !options.http1 {
            problems.warn(place, format!("port {number}: HTTP/2 needs ssl, so the port speaks HTTP/1"));
        }
        all_options.push(*options);
        listen.push(ListenPort { address, blind: *blind, proxy_protocol: *proxy_protocol });
    }
    if records.socks_accept_enabled && records.socks_socks_needed {
        listen.push(SocketAddr::new(usual_address(records, false), records.socks_accept_port).into());
        all_options.push(PortOptions { socks: true, ..PortOptions::default() });
    }
    check(&listen, place, problems);
    (listen, all_options, quic_ports)
}

impl Port {
    fn obstacle_to_quic(&self) -> Option<&'static str> {
        let Passage { intercepts, poses_as_client, .. } = self.options.passage;
        if self.blind || self.proxy_protocol || self.options.multipath || intercepts || poses_as_client {
            return Some("quic does not go with blind, pp, mptcp or tr- options");
        }
        (self.number == 0).then_some("quic needs a number that Alt-Svc can name")
    }
}

/// The value of `Alt-Svc` that names these ports (RFC 7838). Clients remember it for an hour.
pub(crate) fn alt_svc(ports: &[QuicPort]) -> Option<Box<str>> {
    let numbers: std::collections::BTreeSet<_> = ports.iter().map(|port| port.address.port()).collect();
    let entries: Vec<_> =
        numbers.iter().take(MOST_ADVERTISED).map(|number| format!("h3=\":{number}\"; ma=3600")).collect();
    (!entries.is_empty()).then(|| entries.join(", ").into())
}

fn usual_address(records: &Records, ipv6: bool) -> IpAddr {
    records.incoming_ip_to_bind.iter().copied().find(|address| address.is_ipv6() == ipv6).unwrap_or(any_address(ipv6))
}

fn any_address(ipv6: bool) -> IpAddr {
    if ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() }
}

/// Every core binds every address with `SO_REUSEPORT`, so the kernel would not object to one that is listed twice.
pub(crate) fn check(listen: &[ListenPort], place: &Place, problems: &mut Problems) {
    if listen.is_empty() {
        problems.error(place, "there is no port to listen on with TCP");
    }
    for (at, ListenPort { address, .. }) in listen.iter().enumerate() {
        if address.port() != 0 && listen[..at].iter().any(|earlier| earlier.address == *address) {
            problems.error(place, format!("{address} is listed twice"));
        }
    }
}
