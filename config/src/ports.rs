//! The port descriptors of `proxy.config.http.server_ports`, and the addresses to listen on that they come to.

mod descriptor;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

pub use descriptor::Port;
pub(crate) use descriptor::parse;

use crate::problem::{Place, Problems};
use crate::records::Records;
use crate::records::policies::FamilyOrder;

const MOST_PORTS: usize = 1024;
const MOST_ADVERTISED: usize = 4;
const FALLBACK_PORT: u16 = 8080;

/// An address to listen on, and what its connections carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListenPort {
    pub address: SocketAddr,
    /// Connections are tunnelled without being read as HTTP.
    pub blind: bool,
    /// Connections may start with a PROXY header.
    pub proxy_protocol: bool,
}

/// A Unix socket to listen on. Its clients count as clients on loopback.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UnixPort {
    /// Where the socket is made.
    pub path: PathBuf,
    /// The permissions of its file.
    pub mode: u32,
    /// The name or number of the user who gets the file.
    pub user: Option<String>,
    /// The name or number of the group that gets the file.
    pub group: Option<String>,
    /// What its connections carry. The address is `127.0.0.1:0`, and stands for both of their ends.
    pub listen: ListenPort,
    /// What is spoken on it.
    pub options: PortOptions,
}

/// All that the descriptors come to.
#[derive(Default)]
pub(crate) struct Resolved {
    pub tcp: Vec<ListenPort>,
    /// One for each of `tcp`.
    pub options: Vec<PortOptions>,
    pub quic: Vec<QuicPort>,
    pub unix: Vec<UnixPort>,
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
    /// Only with TLS: a connection that does not begin with a handshake is served in clear text.
    pub allows_plain: bool,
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
        Self {
            tls: false,
            http1: true,
            http2: true,
            allows_plain: false,
            multipath: false,
            socks: false,
            passage: Passage::default(),
        }
    }
}

impl From<SocketAddr> for ListenPort {
    fn from(address: SocketAddr) -> ListenPort {
        ListenPort { address, blind: false, proxy_protocol: false }
    }
}

/// The addresses to listen on. `place` is where the ports were set.
pub(crate) fn resolve(records: &Records, place: &Place, problems: &mut Problems) -> Resolved {
    let mut all = Resolved::default();
    if records.http_server_ports.len() > MOST_PORTS {
        problems.error(place, format!("more than {MOST_PORTS} ports"));
        return all;
    }
    for (at, port) in records.http_server_ports.iter().enumerate() {
        port.warnings.iter().for_each(|warning| problems.warn(place, warning));
        if records.http_server_ports[..at].contains(port) {
            problems.warn(place, format!("port {} is listed twice", port.name()));
        } else if !port.is_skipped {
            all.add(port, records, place, problems);
        }
    }
    if records.socks_accept_enabled && records.socks_socks_needed {
        all.tcp.push(SocketAddr::new(usual_address(records, false), records.socks_accept_port).into());
        all.options.push(PortOptions { socks: true, ..PortOptions::default() });
    }
    if records.http_server_ports.is_empty() {
        problems.warn(place, format!("no port is named, so {FALLBACK_PORT} is used"));
        all.tcp.push(SocketAddr::new(usual_address(records, false), FALLBACK_PORT).into());
        all.options.push(PortOptions::default());
    }
    if !all.tcp.is_empty() || all.unix.is_empty() {
        check(&all.tcp, place, problems);
    }
    all
}

impl Resolved {
    fn add(&mut self, port: &Port, records: &Records, place: &Place, problems: &mut Problems) {
        let Port { number, ipv6, address, blind, proxy_protocol, quic, options, .. } = *port;
        let default = if options.passage.intercepts { any_address(ipv6) } else { usual_address(records, ipv6) };
        let address = SocketAddr::new(address.unwrap_or(default), number);
        if quic {
            match port.obstacle_to_quic() {
                Some(cause) => problems.warn(place, format!("port {} is not opened: {cause}", port.name())),
                None if self.quic.iter().any(|earlier| earlier.address == address) => {
                    problems.error(place, format!("{address} is listed twice with quic"));
                }
                None => self.quic.push(QuicPort { address, passage: options.passage }),
            }
            return;
        }
        if !options.tls && !options.http1 {
            problems.warn(place, format!("port {}: HTTP/2 needs ssl, so the port speaks HTTP/1", port.name()));
        }
        let listen = ListenPort { address, blind, proxy_protocol };
        let Some(path) = &port.path else {
            self.options.push(options);
            return self.tcp.push(listen);
        };
        if self.unix.iter().any(|earlier| earlier.path == *path) {
            problems.error(place, format!("{} is listed twice", path.display()));
        }
        self.unix.push(UnixPort {
            path: path.clone(),
            mode: port.mode,
            user: port.user.clone(),
            group: port.group.clone(),
            listen: ListenPort { address: (Ipv4Addr::LOCALHOST, 0).into(), ..listen },
            options,
        });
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
