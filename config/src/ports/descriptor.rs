//! Reads one port descriptor, such as `8443:ssl:ipv6` or `/run/proxy.sock:pp`.

use std::net::IpAddr;
use std::path::PathBuf;

use super::PortOptions;
use crate::address::parse_address;
use crate::problem::{quoted, resembles, unknown};
use crate::records::convert::FromText;
use crate::records::policies::FamilyOrder;

/// As open as a port on loopback is.
const USUAL_MODE: u32 = 0o666;
/// The room in `sockaddr_un`.
const LONGEST_PATH_BYTES: usize = 107;

/// The options without which a port would be open to more clients, or misread them.
const VITAL: &[&str] =
    &["ssl", "tls", "https", "pp", "ip-in", "blind", "tr-in", "tr-out", "tr-full", "uds-perm", "uds-user", "uds-group"];
const OPTIONS: &[&str] = &[
    "ipv4",
    "ipv6",
    "ip-in",
    "ip-out",
    "ip-resolve",
    "blind",
    "pp",
    "ssl",
    "allow-plain",
    "quic",
    "proto",
    "mptcp",
    "tr-in",
    "tr-out",
    "tr-full",
    "tr-pass",
    "uds-perm",
    "uds-user",
    "uds-group",
];

/// One port descriptor. [`Config::ports`](crate::Config::ports) has the addresses that they come to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Port {
    pub(super) number: u16,
    pub(super) path: Option<PathBuf>,
    pub(super) mode: u32,
    pub(super) user: Option<String>,
    pub(super) group: Option<String>,
    pub(super) ipv6: bool,
    pub(super) address: Option<IpAddr>,
    pub(super) blind: bool,
    pub(super) proxy_protocol: bool,
    pub(super) quic: bool,
    pub(super) options: PortOptions,
    pub(super) is_skipped: bool,
    pub(super) warnings: Vec<String>,
}

/// A descriptor that is being read.
#[derive(Default)]
struct Reader {
    port: Port,
    number: Option<u16>,
    ipv6: Option<bool>,
    /// Why the port is not opened.
    obstacle: Option<&'static str>,
}

/// It fails only if the port would be open to more clients than is meant, or would misread them.
pub(crate) fn parse(descriptor: &str) -> Result<Port, String> {
    let mut reader = Reader { port: Port { mode: USUAL_MODE, ..Port::default() }, ..Reader::default() };
    let mut in_brackets = false;
    let separates = |character| {
        in_brackets = character == '[' || (in_brackets && character != ']');
        character == ':' && !in_brackets
    };
    let mut options = descriptor.trim_matches('"').split(separates).filter(|option| !option.is_empty());
    let port = options.try_for_each(|option| reader.read(option)).and_then(|()| reader.finish());
    let mut port = port.map_err(|cause| format!("has a bad port {}: {cause}", quoted(descriptor)))?;
    port.warnings.iter_mut().for_each(|warning| *warning = format!("port {}: {warning}", quoted(descriptor)));
    Ok(port)
}

impl Port {
    pub(super) fn name(&self) -> String {
        self.path.as_ref().map_or_else(|| self.number.to_string(), |path| path.display().to_string())
    }

    pub(super) fn obstacle_to_quic(&self) -> Option<&'static str> {
        let passage = self.options.passage;
        if self.blind || self.proxy_protocol || self.options.multipath || passage.intercepts || passage.poses_as_client
        {
            return Some("quic does not go with blind, pp, mptcp or tr- options");
        }
        (self.number == 0).then_some("quic needs a number that Alt-Svc can name")
    }
}

impl Reader {
    fn read(&mut self, written: &str) -> Result<(), String> {
        let (option, port) = (written.to_ascii_lowercase(), &mut self.port);
        match option.as_str() {
            "ipv4" | "ipv6" => self.ipv6 = Some(option == "ipv6"),
            "blind" => port.blind = true,
            "pp" => port.proxy_protocol = true,
            // The client that a PROXY header names is always taken for the client.
            "pp-clnt" => {}
            "ssl" => port.options.tls = true,
            "allow-plain" => port.options.allows_plain = true,
            "quic" => port.quic = true,
            "mptcp" => port.options.multipath = true,
            "tr-in" | "tr-out" | "tr-full" => {
                port.options.passage.intercepts |= option != "tr-out";
                port.options.passage.poses_as_client |= option != "tr-in";
            }
            "tr-pass" => port.options.passage.passes_other_protocols = true,
            "compress" | "compressed" => self.warn(format!("the option {option} is not implemented and has no effect")),
            "plugin" => self.obstacle = Some("no plugin takes connections of its own"),
            _ if written.starts_with('/') => port.path = Some(written.into()),
            _ => match parse_address(&option) {
                Some(address) => {
                    port.address = Some(address);
                    self.warn(format!("the address is read as ip-in={option}, whereas Traffic Server ignores it"));
                }
                None if option.starts_with(|first: char| first.is_ascii_digit()) => self.read_number(&option)?,
                None => self.read_setting(written)?,
            },
        }
        Ok(())
    }

    fn read_number(&mut self, option: &str) -> Result<(), String> {
        let (digits, rest) = option.split_at(option.find(|it: char| !it.is_ascii_digit()).unwrap_or(option.len()));
        if rest.starts_with('.') || VITAL.iter().any(|vital| rest.contains(vital)) {
            return Err(format!("{} is neither a number nor an option", quoted(option)));
        } else if !rest.is_empty() {
            self.warn(format!("{} is ignored", quoted(rest)));
        }
        match digits.parse().map(|number| self.number.replace(number)) {
            Ok(None) => {}
            Ok(Some(earlier)) => self.warn(format!("{earlier} is ignored; separate ports with spaces")),
            Err(_) => self.warn(format!("{digits} is above 65535")),
        }
        Ok(())
    }

    /// An option with a value, which follows `=`, `-` or nothing.
    fn read_setting(&mut self, option: &str) -> Result<(), String> {
        let value_of = |name: &str| {
            let (_, value) =
                option.split_at_checked(name.len()).filter(|(start, _)| start.eq_ignore_ascii_case(name))?;
            Some(value.strip_prefix(['=', '-']).unwrap_or(value))
        };
        let port = &mut self.port;
        if let Some(value) = value_of("ip-in") {
            port.address = Some(parse_address(value).ok_or("ip-in needs an address, in brackets if it is IPv6")?);
        } else if let Some(value) = value_of("ip-out") {
            match parse_address(value) {
                Some(IpAddr::V4(source)) => port.options.passage.source_v4 = Some(source),
                Some(IpAddr::V6(source)) => port.options.passage.source_v6 = Some(source),
                None => self.warn("ip-out is ignored: it needs an address, in brackets if it is IPv6"),
            }
        } else if let Some(value) = value_of("ip-resolve") {
            port.options.passage.families = FamilyOrder::from_text(value);
            if port.options.passage.families.is_none() {
                self.warn(format!("ip-resolve is ignored: it must be {}", FamilyOrder::FORM));
            }
        } else if let Some(list) = value_of("proto") {
            self.read_protocols(&list.to_ascii_lowercase());
        } else if let Some(value) = value_of("uds-perm") {
            let mode = u32::from_str_radix(value, 8).ok().filter(|mode| *mode <= 0o777);
            port.mode = mode.ok_or("uds-perm needs permissions such as 0660")?;
        } else if let Some(name) = value_of("uds-user") {
            port.user = Some(name.into());
        } else if let Some(name) = value_of("uds-group") {
            port.group = Some(name.into());
        } else if value_of("fd").is_some() {
            self.obstacle = Some("no descriptor is inherited");
        } else {
            let name = option.split('=').next().unwrap_or_default();
            if resembles(name, VITAL) {
                return Err(unknown("option", name, OPTIONS));
            }
            self.warn(unknown("option", name, OPTIONS));
        }
        Ok(())
    }

    fn read_protocols(&mut self, list: &str) {
        const NAMES: [&str; 6] = ["http", "http/0.9", "http/1.0", "http/1.1", "http2", "h2"];
        let (mut http1, mut http2) = (false, false);
        for name in list.split([';', '|']).filter(|name| !name.is_empty()) {
            match NAMES.iter().position(|it| *it == name) {
                Some(..4) => http1 = true,
                Some(_) => http2 = true,
                // Names of protocols that are long gone, or that belong to other kinds of port.
                None if ["spdy", "h2-", "h3", "hq", "quic"].iter().any(|old| name.starts_with(old)) => {}
                None => self.warn(unknown("protocol", name, &NAMES)),
            }
        }
        (self.port.options.http1, self.port.options.http2) = (http1 || !http2, http2);
    }

    fn finish(mut self) -> Result<Port, String> {
        self.settle_passage();
        let family = self.port.address.map(|address| address.is_ipv6());
        if let Some(path) = &self.port.path {
            let PortOptions { multipath, passage, .. } = self.port.options;
            if path.as_os_str().len() > LONGEST_PATH_BYTES {
                return Err(format!("the path is longer than {LONGEST_PATH_BYTES} bytes"));
            } else if self.port.blind || self.port.quic || multipath || passage.intercepts || passage.poses_as_client {
                self.obstacle = Some("a Unix socket does not go with blind, quic, mptcp or tr- options");
            } else if self.number.take().is_some() || family.is_some() {
                self.warn("a Unix socket has no number and no address, so those are ignored");
            }
        } else if self.number.is_none() {
            self.obstacle = self.obstacle.or(Some("it has no number"));
        } else if self.ipv6.zip(family).is_some_and(|(stated, actual)| stated != actual) {
            self.obstacle = Some("ip-in is of the other address family");
        }
        if let Some(cause) = self.obstacle {
            self.warn(format!("it is not opened: {cause}"));
        }
        let (number, ipv6) = (self.number.unwrap_or(0), self.ipv6.or(family).unwrap_or(false));
        Ok(Port { number, ipv6, is_skipped: self.obstacle.is_some(), ..self.port })
    }

    fn settle_passage(&mut self) {
        let mut passage = self.port.options.passage;
        if !passage.intercepts && std::mem::take(&mut passage.passes_other_protocols) {
            self.warn("tr-pass is ignored without tr-in or tr-full");
        }
        if passage.poses_as_client {
            if passage.source_v4.take().is_some() | passage.source_v6.take().is_some() {
                self.warn("ip-out is ignored: with tr-out, connections come from the client's address");
            }
            let own_family = FamilyOrder::from_text("client;only");
            if passage.families.is_some() && passage.families != own_family {
                self.warn("ip-resolve is ignored: with tr-out, origins must be of the client's address family");
            }
            passage.families = own_family;
        }
        self.port.options.passage = passage;
    }

    fn warn(&mut self, warning: impl Into<String>) {
        self.port.warnings.push(warning.into());
    }
}
