//! Records whose text is a small language of its own, and what each comes to.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::choices::{VerifyPolicy, VerifyProperties};
use super::convert::{FromText, list};
use crate::address::Range;
use crate::address::is_host_name;
use crate::text::parse_choice;

/// What is done with an origin's redirect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RedirectAction {
    Follow,
    /// Pass it to the client.
    Return,
    /// Answer 403.
    Reject,
}

/// The action for each class of address that a redirect can lead to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RedirectActions([Option<RedirectAction>; CLASSES.len()]);

const CLASSES: [&str; 7] = ["self", "loopback", "private", "multicast", "linklocal", "routable", "default"];

impl RedirectActions {
    /// `is_self` says whether the address belongs to one of this machine's interfaces.
    pub fn action_for(&self, address: IpAddr, is_self: bool) -> RedirectAction {
        let [own, loopback, private, multicast, link_local, routable, default] = self.0;
        // The kernel takes the unspecified address for this host.
        let by_class = match address.to_canonical() {
            address if address.is_loopback() || address.is_unspecified() => loopback,
            address if address.is_multicast() => multicast,
            IpAddr::V4(v4) if v4.is_private() || matches!(v4.octets(), [100, 64..128, ..]) => private,
            IpAddr::V6(v6) if v6.is_unique_local() => private,
            IpAddr::V4(v4) if v4.is_link_local() => link_local,
            IpAddr::V6(v6) if v6.is_unicast_link_local() => link_local,
            IpAddr::V4(v4) if matches!(v4.octets(), [0 | 240.., ..]) => None,
            _ if is_self && own.is_none() => None,
            _ => routable,
        };
        own.filter(|_| is_self).or(by_class).or(default).unwrap_or(RedirectAction::Return)
    }
}

impl FromText for RedirectActions {
    const FORM: &str = "a list of CLASS:ACTION, where a class is self, loopback, private, multicast, linklocal, \
        routable or default, and an action is follow, return or reject";

    fn from_text(text: &str) -> Option<Self> {
        let mut actions = [None; CLASSES.len()];
        for item in list(text) {
            let (class, action) = item.split_once(':')?;
            actions[CLASSES.iter().position(|known| *known == class)?] = Some(match action {
                "follow" => RedirectAction::Follow,
                "return" => RedirectAction::Return,
                "reject" => RedirectAction::Reject,
                _ => return None,
            });
        }
        Some(RedirectActions(actions))
    }
}

/// A set of ports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortSet(Arc<[RangeInclusive<u16>]>);

impl PortSet {
    pub fn contains(&self, port: u16) -> bool {
        self.0.iter().any(|range| range.contains(&port))
    }
}

impl FromText for PortSet {
    const FORM: &str = "a list of ports, ranges such as 8000-8100, or *";

    fn from_text(text: &str) -> Option<Self> {
        let range = |item: &str| {
            let (first, last) = if item == "*" { ("0", "65535") } else { item.split_once('-').unwrap_or((item, item)) };
            Some(first.parse().ok()?..=last.parse().ok()?).filter(|range| !range.is_empty())
        };
        list(text).map(range).collect::<Option<_>>().map(PortSet)
    }
}

/// The peers that may send a PROXY header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Allowlist(Arc<[Range]>);

impl Allowlist {
    /// With no list, every peer is allowed.
    pub fn contains(&self, peer: IpAddr) -> bool {
        self.0.is_empty() || self.names(peer)
    }

    /// Whether `peer` may say that it speaks for `client`. Loopback has rights that not every peer may claim.
    pub fn believes(&self, peer: IpAddr, client: IpAddr) -> bool {
        !client.is_loopback() || peer.is_loopback() || self.names(peer)
    }

    fn names(&self, peer: IpAddr) -> bool {
        self.0.iter().any(|range| range.contains(peer))
    }
}

impl FromText for Allowlist {
    const FORM: &str = "a list of addresses, ranges and networks, or none to allow every peer";

    fn from_text(text: &str) -> Option<Self> {
        let items = list(if text.eq_ignore_ascii_case("none") { "" } else { text });
        items.map(|item| Range::parse(item).ok()).collect::<Option<_>>().map(Allowlist)
    }
}

/// A set of addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AddressSet(Arc<[Range]>);

impl AddressSet {
    /// Whether `address` is in one of its ranges.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|range| range.contains(address))
    }
}

impl FromText for AddressSet {
    const FORM: &str = "a list of addresses, ranges and networks";

    fn from_text(text: &str) -> Option<Self> {
        list(text).map(|item| Range::parse(item).ok()).collect::<Option<_>>().map(AddressSet)
    }
}

/// Whose address access rules are applied to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AclSubject {
    /// The other end of the connection.
    Peer,
    /// The client that a PROXY header names, or the peer if there is no header.
    Proxied,
}

impl FromText for AclSubject {
    const FORM: &str = "PEER or PROXY, or both in order of preference";

    fn from_text(text: &str) -> Option<Self> {
        let subject = |word| match word {
            "PEER" => Some(AclSubject::Peer),
            "PROXY" => Some(AclSubject::Proxied),
            _ => None,
        };
        // No plugin can vouch for an address, so that source never has one.
        list(&text.to_ascii_uppercase())
            .filter(|word| *word != "PLUGIN")
            .map(subject)
            .collect::<Option<Vec<_>>>()?
            .first()
            .copied()
    }
}

/// The parameters written in `Forwarded` (RFC 7239), in the order of these fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Forwarded {
    /// `for=`, the client's address.
    pub client: bool,
    pub by_unknown: bool,
    /// `by=`, the value of `proxy_name`.
    pub by_server_name: bool,
    /// `by=`, an underscore and the process's UUID.
    pub by_uuid: bool,
    /// `by=`, the address that the client connected to.
    pub by_ip: bool,
    pub proto: bool,
    pub host: bool,
    pub connection_compact: bool,
    pub connection_standard: bool,
    pub connection_full: bool,
}

impl FromText for Option<Forwarded> {
    const FORM: &str = "none, or for, by=ip, by=unknown, by=servername, by=uuid, proto, host, connection=compact, \
        connection=std and connection=full, separated by colons or bars";

    fn from_text(text: &str) -> Option<Self> {
        let text = text.replace([' ', '\t'], "").to_ascii_lowercase();
        if text == "none" || text.is_empty() {
            return Some(None);
        }
        let mut wanted = Forwarded::default();
        for word in text.split([':', '|']) {
            *match word {
                "for" => &mut wanted.client,
                "by=ip" => &mut wanted.by_ip,
                "by=unknown" => &mut wanted.by_unknown,
                "by=servername" => &mut wanted.by_server_name,
                "by=uuid" => &mut wanted.by_uuid,
                "proto" => &mut wanted.proto,
                "host" => &mut wanted.host,
                "connection=compact" => &mut wanted.connection_compact,
                "connection=std" | "connection=standard" => &mut wanted.connection_standard,
                "connection=full" => &mut wanted.connection_full,
                _ => return None,
            } = true;
        }
        Some(Some(wanted))
    }
}

/// What an idle origin connection must have in common with a request, besides scheme and port, to serve it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionMatch {
    /// Connections are not shared.
    Never,
    Address,
    Host,
    Both,
}

impl FromText for SessionMatch {
    const FORM: &str = "none, or a list of ip, host, hostonly, both, sni and cert";

    fn from_text(text: &str) -> Option<Self> {
        let (mut address, mut host) = (false, false);
        for word in list(&text.to_ascii_lowercase()) {
            match word {
                "ip" | "2" => address = true,
                "host" | "hostonly" | "3" => host = true,
                "both" | "1" => (address, host) = (true, true),
                "none" | "0" | "sni" | "cert" => {}
                _ => return None,
            }
        }
        Some(match (address, host) {
            (false, false) => SessionMatch::Never,
            (true, false) => SessionMatch::Address,
            (false, true) => SessionMatch::Host,
            (true, true) => SessionMatch::Both,
        })
    }
}

/// Which origin connections count against one limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ServerGrouping {
    Address,
    AddressAndPort,
    Host,
    /// Address, port and host.
    Both,
}

impl FromText for ServerGrouping {
    const FORM: &str = "ip, port, host or both";

    fn from_text(text: &str) -> Option<Self> {
        match text.to_ascii_lowercase().as_str() {
            "ip" => Some(ServerGrouping::Address),
            "port" => Some(ServerGrouping::AddressAndPort),
            "host" => Some(ServerGrouping::Host),
            "both" => Some(ServerGrouping::Both),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Family {
    V4,
    V6,
}

/// The address families that a name is resolved in, each tried if the one before it has no address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FamilyOrder {
    for_v4_clients: &'static [Family],
    for_v6_clients: &'static [Family],
}

impl FamilyOrder {
    pub fn for_client(&self, client: IpAddr) -> &'static [Family] {
        if client.to_canonical().is_ipv4() { self.for_v4_clients } else { self.for_v6_clients }
    }
}

impl FromText for FamilyOrder {
    const FORM: &str = "ipv4, ipv6 and client in order of preference, separated by semicolons, perhaps ending in only";

    fn from_text(text: &str) -> Option<Self> {
        use Family::{V4, V6};
        let text = text.to_ascii_lowercase();
        let order = |client| -> Option<&'static [Family]> {
            let mut named = Vec::new();
            let mut words = text.split([';', ',', ' ']).filter(|word| !word.is_empty()).chain(["ipv4", "ipv6"]);
            while let Some(word) = words.next().filter(|word| !matches!(*word, "only" | "none")) {
                named.push([("ipv4", V4), ("ipv6", V6), ("client", client)].iter().find(|(name, _)| *name == word)?.1);
            }
            named.dedup();
            match named[..] {
                [] => None,
                [V4] => Some(&[V4]),
                [V6] => Some(&[V6]),
                [V4, ..] => Some(&[V4, V6]),
                [V6, ..] => Some(&[V6, V4]),
            }
        };
        Some(FamilyOrder { for_v4_clients: order(V4)?, for_v6_clients: order(V6)? })
    }
}

/// The socket options that are switched on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SocketFlags {
    pub no_delay: bool,
    pub keep_alive: bool,
    /// Close with a reset.
    pub zero_linger: bool,
    pub fast_open: bool,
    pub packet_mark: bool,
    pub packet_tos: bool,
    pub notsent_lowat: bool,
}

pub(crate) const VERIFY_POLICIES: &[(&str, VerifyPolicy)] = &[
    ("DISABLED", VerifyPolicy::Disabled),
    ("PERMISSIVE", VerifyPolicy::Permissive),
    ("ENFORCED", VerifyPolicy::Enforced),
];

pub(crate) const VERIFY_PROPERTIES: &[(&str, VerifyProperties)] = &[
    ("NONE", VerifyProperties::Nothing),
    ("SIGNATURE", VerifyProperties::Signature),
    ("NAME", VerifyProperties::Name),
    ("ALL", VerifyProperties::All),
];

impl FromText for VerifyPolicy {
    const FORM: &str = "DISABLED, PERMISSIVE or ENFORCED";

    fn from_text(text: &str) -> Option<Self> {
        parse_choice("", text, VERIFY_POLICIES).ok()
    }
}

impl FromText for VerifyProperties {
    const FORM: &str = "NONE, SIGNATURE, NAME or ALL";

    fn from_text(text: &str) -> Option<Self> {
        parse_choice("", text, VERIFY_PROPERTIES).ok()
    }
}

/// The server name that an origin is asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SniPolicy {
    /// That of the `Host` that it gets.
    Host,
    /// The one that the client asked for.
    ServerName,
    /// The one that it is reached by.
    Remap,
    /// That of `Host`, while its certificate must have the name that it is reached by.
    VerifyWithNameSource,
    Literal(Arc<str>),
}

impl FromText for SniPolicy {
    const FORM: &str = "host, server_name, remap, verify_with_name_source, or @ and a name";

    fn from_text(text: &str) -> Option<Self> {
        Some(match text.to_ascii_lowercase().as_str() {
            "" | "host" => Self::Host,
            "server_name" => Self::ServerName,
            "remap" => Self::Remap,
            "verify_with_name_source" => Self::VerifyWithNameSource,
            other => Self::Literal(other.strip_prefix('@').filter(|name| is_host_name(name))?.into()),
        })
    }
}

/// The versions of HTTP that an origin is offered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OriginProtocols {
    /// HTTP/1, without a word about it.
    Unstated,
    Http1,
    Http2,
    Http1First,
    Http2First,
}

impl OriginProtocols {
    /// As ALPN spells them, the preferred one first.
    pub fn names(self) -> &'static [&'static [u8]] {
        match self {
            Self::Unstated => &[],
            Self::Http1 => &[b"http/1.1"],
            Self::Http2 => &[b"h2"],
            Self::Http1First => &[b"http/1.1", b"h2"],
            Self::Http2First => &[b"h2", b"http/1.1"],
        }
    }

    pub fn has_http2(self) -> bool {
        !matches!(self, Self::Unstated | Self::Http1)
    }

    #[must_use]
    pub fn without_http2(self) -> Self {
        if self.has_http2() { Self::Http1 } else { self }
    }
}

impl FromText for OriginProtocols {
    const FORM: &str = "a list of h2, http/1.1 and http/1.0";

    fn from_text(text: &str) -> Option<Self> {
        let mut names = text.split([',', ' ', '\t']).filter(|name| !name.is_empty());
        names.try_fold(Self::Unstated, |before, name| {
            Some(match (before, name.to_ascii_lowercase().as_str()) {
                (Self::Unstated, "h2") => Self::Http2,
                (Self::Http1, "h2") => Self::Http1First,
                (Self::Unstated, "http/1.1" | "http/1.0") => Self::Http1,
                (Self::Http2, "http/1.1" | "http/1.0") => Self::Http2First,
                (_, "h2" | "http/1.1" | "http/1.0") => before,
                _ => return None,
            })
        })
    }
}

pub(crate) fn parse_sni_policy(text: &str) -> Result<SniPolicy, String> {
    SniPolicy::from_text(text).ok_or_else(|| format!("expected {}", SniPolicy::FORM))
}
