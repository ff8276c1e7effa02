//! `sni.yaml`: what applies to a server name, inbound and outbound.

use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

use super::files::Authorities;
use super::names::NamePattern;
use super::overrides::{self, HandshakeSettings, Http2Limits};
use super::route::SniRoute;
use crate::address::Range;
use crate::number::parse_size;
use crate::problem::{Place, Problems, quoted};
use crate::records::Records;
use crate::records::choices::{ClientCertificate, TlsVersion, VerifyPolicy, VerifyProperties};
use crate::records::policies::{SniPolicy, VERIFY_POLICIES, VERIFY_PROPERTIES, parse_sni_policy};
use crate::text::{Source, parse_choice, parse_switch, without_comment};
use crate::yaml::{self, Fields, Node};

const KEYS: &[&str] = &[
    "fqdn",
    "inbound_port_ranges",
    "quic",
    "ip_allow",
    "verify_client",
    "verify_client_ca_certs",
    "host_sni_policy",
    "valid_tls_version_min_in",
    "valid_tls_version_max_in",
    "valid_tls_versions_in",
    "http2",
    "disable_h2",
    "http2_buffer_water_mark",
    "verify_server_policy",
    "verify_server_properties",
    "client_cert",
    "client_key",
    "client_sni_policy",
    "tunnel_route",
    "forward_route",
    "partial_blind_route",
    "tunnel_alpn",
    "tunnel_prewarm",
    "tunnel_prewarm_srv",
    "tunnel_prewarm_rate",
    "tunnel_prewarm_min",
    "tunnel_prewarm_max",
    "tunnel_prewarm_connect_timeout",
    "tunnel_prewarm_inactive_timeout",
];
/// The keys without which a client would be let in, or sent to the wrong place.
const VITAL_KEYS: &[&str] = &[
    "inbound_port_ranges",
    "ip_allow",
    "verify_client",
    "verify_client_ca_certs",
    "host_sni_policy",
    "verify_server_policy",
    "tunnel_route",
    "forward_route",
    "partial_blind_route",
];
const LEVELS: &[(&str, ClientCertificate)] = &[
    ("NONE", ClientCertificate::Ignored),
    ("MODERATE", ClientCertificate::Optional),
    ("STRICT", ClientCertificate::Required),
];
const VERSIONS: &[(&str, TlsVersion)] = &[
    ("TLSv1", TlsVersion::V1_0),
    ("TLSv1_1", TlsVersion::V1_1),
    ("TLSv1_2", TlsVersion::V1_2),
    ("TLSv1_3", TlsVersion::V1_3),
];

#[derive(Debug, Default)]
pub struct Sni {
    rules: Vec<SniRule>,
    /// The position of the first rule for each name that has no wildcard and no ports, and of all the others.
    exact: HashMap<Box<str>, usize>,
    patterns: Vec<usize>,
    has_guards: bool,
}

/// What is absent is left to the records.
#[derive(Debug)]
#[non_exhaustive]
pub struct SniRule {
    pub verify_client: Option<ClientCertificate>,
    pub client_authorities: Option<Authorities>,
    pub host_sni_policy: Option<VerifyPolicy>,
    pub versions: Option<TlsVersions>,
    pub http2: Option<bool>,
    pub http2_buffer_water_mark: Option<usize>,
    /// Its own limits for HTTP/2, if it has any.
    pub http2_limits: Option<Arc<Http2Limits>>,
    /// Its own suites, groups, early data and tickets.
    pub handshake: HandshakeSettings,
    /// Whether its name may be asked for on a `quic` port.
    pub allows_quic: bool,
    pub route: Option<SniRoute>,
    pub client_sni_policy: Option<SniPolicy>,
    pub place: Place,
    pub(super) verify_server_policy: Option<VerifyPolicy>,
    pub(super) verify_server_properties: Option<VerifyProperties>,
    pub(super) client_certificate: Option<Arc<str>>,
    pub(super) client_key: Option<Arc<str>>,
    pattern: NamePattern,
    /// The ports that it is for; with none, all.
    ports: Vec<RangeInclusive<u16>>,
    /// In order, and none overlaps the next.
    allowed: Option<Vec<Range>>,
}

/// The versions that are switched on, of those that can be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TlsVersions {
    pub v1_2: bool,
    pub v1_3: bool,
}

impl Sni {
    pub fn rules(&self) -> &[SniRule] {
        &self.rules
    }

    /// The position of the first rule for a client that asks for `name` on `port`. The name is in lower case, and
    /// empty if the client sent none.
    pub fn position(&self, name: &str, port: u16) -> Option<usize> {
        self.first(name, |rule| rule.covers(&(port..=port)))
    }

    /// The rule at that [`position`](Self::position).
    pub fn find_on(&self, name: &str, port: u16) -> Option<&SniRule> {
        self.position(name, port).map(|at| &self.rules[at])
    }

    /// The first rule for `name` on any port, which is the one for an origin of that name.
    pub fn find(&self, name: &str) -> Option<&SniRule> {
        self.first(name, |_| true).map(|at| &self.rules[at])
    }

    /// `fits` must hold for every rule without ports.
    fn first(&self, name: &str, fits: impl Fn(&SniRule) -> bool) -> Option<usize> {
        let name = name.trim_end_matches('.');
        let exact = self.exact.get(name).copied();
        let mut earlier = self.patterns.iter().copied().take_while(|at| exact.is_none_or(|exact| *at < exact));
        earlier.find(|at| self.rules[*at].pattern.matches(name, |_| {}) && fits(&self.rules[*at])).or(exact)
    }

    /// Whether any rule has a say in who may connect.
    #[inline]
    pub fn has_guards(&self) -> bool {
        self.has_guards
    }
}

impl SniRule {
    /// The name that it is for, if it is for only one.
    pub fn name(&self) -> Option<&str> {
        (self.pattern.wildcards() == 0).then_some(&self.pattern.0)
    }

    fn covers(&self, ports: &RangeInclusive<u16>) -> bool {
        self.ports.is_empty() || self.ports.iter().any(|own| own.contains(ports.start()) && own.contains(ports.end()))
    }

    pub(crate) fn has_client_certificate(&self) -> bool {
        self.client_certificate.is_some()
    }

    pub fn allows(&self, client: IpAddr) -> bool {
        self.allowed.as_ref().is_none_or(|ranges| {
            let at = ranges.partition_point(|range| range.last < client.to_canonical());
            ranges.get(at).is_some_and(|range| range.contains(client))
        })
    }

    /// The key of a guard of this rule that `other` does not match.
    fn guard_lacking_in(&self, other: &SniRule, records: &Records) -> Option<&'static str> {
        let level = |rule: &SniRule| rule.verify_client.unwrap_or(records.ssl_client_certification_level) as u8;
        let enforces = |policy| policy == Some(VerifyPolicy::Enforced);
        let holds = |own: &[Range], range: &Range| {
            let found = own.get(own.partition_point(|own| own.last < range.first));
            found.is_some_and(|own| own.first <= range.first && range.last <= own.last)
        };
        let allows_more = self.allowed.as_ref().is_some_and(|own| {
            other.allowed.as_ref().is_none_or(|ranges| !ranges.iter().all(|range| holds(own, range)))
        });
        let has_own_authorities =
            self.client_authorities.is_some() && self.client_authorities != other.client_authorities;
        let origin_policy = other.verify_server_policy.or(Some(records.ssl_client_verify_server_policy));
        let lacks = [
            ("ip_allow", allows_more),
            ("verify_client", self.verify_client.is_some() && level(self) > level(other)),
            ("verify_client_ca_certs", has_own_authorities),
            ("host_sni_policy", enforces(self.host_sni_policy) && !enforces(other.host_sni_policy)),
            ("verify_server_policy", enforces(self.verify_server_policy) && !enforces(origin_policy)),
        ];
        lacks.into_iter().find(|(_, is_lacking)| *is_lacking).map(|(key, _)| key)
    }
}

impl TlsVersions {
    /// Bounds, if there are any, replace the switches.
    pub fn new(least: Option<TlsVersion>, most: Option<TlsVersion>, v1_2: bool, v1_3: bool) -> Self {
        let range = least.unwrap_or(TlsVersion::V1_0) as u8..=most.unwrap_or(TlsVersion::V1_3) as u8;
        let has = |version: TlsVersion| range.contains(&(version as u8));
        if least.or(most).is_none() {
            Self { v1_2, v1_3 }
        } else {
            Self { v1_2: has(TlsVersion::V1_2), v1_3: has(TlsVersion::V1_3) }
        }
    }
}

pub(super) fn read(source: &Source, folder: &Path, records: &Records, problems: &mut Problems) -> Sni {
    let (root, mut sni) = (yaml::parse(source, problems), Sni::default());
    let list = root.as_ref().and_then(|root| root.tolerant_fields(&["sni"], &["sni"], problems)?.get("sni"));
    for node in list.map(Node::items).unwrap_or_default() {
        let Some(rule) = read_rule(node, folder, records, problems) else { continue };
        // A pattern that matches another's text, wildcards and all, matches every name that the other does.
        let has_its_ports = |earlier: &SniRule| {
            earlier.ports.is_empty() || !rule.ports.is_empty() && rule.ports.iter().all(|ports| earlier.covers(ports))
        };
        if let Some(earlier) = sni.first(&rule.pattern.0, has_its_ports).map(|at| &sni.rules[at]) {
            let cause = format!("this rule has no effect: the one at {} comes first", earlier.place);
            match rule.guard_lacking_in(earlier, records) {
                Some(key) => problems.error(&rule.place, format!("{cause}, without its {key}; move this rule above")),
                None => problems.warn(&rule.place, cause),
            }
        }
        let level = records.ssl_client_certification_level;
        if rule.client_authorities.is_some() && rule.verify_client.is_none() && level == ClientCertificate::Ignored {
            problems
                .error(&rule.place, "no client is asked for a certificate; verify_client_ca_certs needs verify_client");
        }
        if rule.pattern.wildcards() > 0 || !rule.ports.is_empty() {
            sni.patterns.push(sni.rules.len());
        } else {
            sni.exact.entry(rule.pattern.0.clone()).or_insert(sni.rules.len());
        }
        sni.has_guards |= rule.allowed.is_some() || rule.verify_client.is_some() || rule.client_authorities.is_some();
        sni.rules.push(rule);
    }
    sni
}

fn read_rule(node: &Node, folder: &Path, records: &Records, problems: &mut Problems) -> Option<SniRule> {
    let fields = node.tolerant_fields(&[KEYS, overrides::KEYS].concat(), VITAL_KEYS, problems)?;
    let lifts = |value: &Node| {
        value.to_json().as_str().is_some_and(|it| ["NONE", "DISABLED"].contains(&&*it.to_ascii_uppercase()))
    };
    let is_vital = VITAL_KEYS.iter().filter_map(|key| fields.get(key)).any(|value| !lifts(value));
    let pattern = match fields.required("fqdn", problems)? {
        name if name.is_blank() => NamePattern("".into()),
        name => problems.leniently(!is_vital, |problems| name.parse(NamePattern::parse, problems))?,
    };
    let mut policy = |key| fields.parse(key, |text| parse_choice("policy", text, VERIFY_POLICIES), problems);
    let (host_sni_policy, verify_server_policy) = (policy("host_sni_policy"), policy("verify_server_policy"));
    let mut name = |key| fields.parse_or_warn(key, |text| Ok(Arc::from(text)), problems);
    let (client_certificate, client_key) = (name("client_cert"), name("client_key"));
    if client_key.is_some() && client_certificate.is_none() {
        problems.warn(&node.place, "client_key has no effect without client_cert");
    }
    let bytes =
        |text: &str| parse_size(text).ok().and_then(|size| size.try_into().ok()).ok_or("expected a size".into());
    let properties = |text: &str| parse_choice("choice of properties", text, VERIFY_PROPERTIES);
    let disables_h2 = fields.parse_or_warn("disable_h2", parse_switch, problems);
    Some(SniRule {
        verify_client: fields.parse("verify_client", |text| parse_choice("level", text, LEVELS), problems),
        client_authorities: fields.get("verify_client_ca_certs").and_then(|it| read_authorities(it, folder, problems)),
        host_sni_policy,
        versions: read_versions(&fields, &node.place, problems),
        http2: fields.parse("http2", parse_switch, problems).or(disables_h2.map(|disables| !disables)),
        http2_buffer_water_mark: fields.parse_or_warn("http2_buffer_water_mark", bytes, problems),
        http2_limits: Http2Limits::read(&fields, problems),
        handshake: HandshakeSettings::read(&fields, problems),
        allows_quic: fields.parse_or_warn("quic", parse_switch, problems).unwrap_or(true),
        ports: fields.get("inbound_port_ranges").map(|list| overrides::read_ports(list, problems)).unwrap_or_default(),
        route: SniRoute::read(&fields, &pattern, records, problems),
        client_sni_policy: fields.parse_or_warn("client_sni_policy", parse_sni_policy, problems),
        place: node.place.clone(),
        verify_server_policy,
        verify_server_properties: fields.parse("verify_server_properties", properties, problems),
        client_certificate,
        client_key,
        allowed: fields.get("ip_allow").map(|list| read_allowed(list, folder, problems)),
        pattern,
    })
}

fn read_authorities(node: &Node, folder: &Path, problems: &mut Problems) -> Option<Authorities> {
    let path = |name: &str| Ok(folder.join(name));
    if !node.is_mapping() {
        return Some(Authorities::new(Some(node.parse(path, problems)?), None));
    }
    let fields = node.fields(&["file", "dir"], problems)?;
    Some(Authorities::new(fields.parse("file", path, problems), fields.parse("dir", path, problems)))
}

fn read_versions(fields: &Fields, place: &Place, problems: &mut Problems) -> Option<TlsVersions> {
    let version = |text: &str| parse_choice("version", text, VERSIONS);
    let least = fields.parse("valid_tls_version_min_in", version, problems);
    let most = fields.parse("valid_tls_version_max_in", version, problems);
    let read = |list: &Node| problems.leniently(list.items().is_empty(), |problems| list.each(version, problems));
    let listed = fields.get("valid_tls_versions_in").map(read).unwrap_or_default();
    let mut named = listed.iter().chain(&least).chain(&most).peekable();
    named.peek()?;
    let versions =
        TlsVersions::new(least, most, listed.contains(&TlsVersion::V1_2), listed.contains(&TlsVersion::V1_3));
    if !versions.v1_2 && !versions.v1_3 {
        problems.warn(place, "every client is refused: this leaves neither TLS 1.2 nor 1.3, and no other is offered");
    } else if named.any(|version| matches!(version, TlsVersion::V1_0 | TlsVersion::V1_1)) {
        problems.warn(place, "TLS 1.0 and 1.1 are never offered");
    }
    Some(versions)
}

fn read_allowed(list: &Node, folder: &Path, problems: &mut Problems) -> Vec<Range> {
    let mut ranges = Vec::new();
    let mut add = |place: &Place, text: &str, problems: &mut Problems| {
        let items = text.split(',').map(str::trim).filter(|item| !item.is_empty());
        ranges.extend(items.filter_map(|item| problems.check(place, Range::parse(item))));
    };
    for text in list.each(|text| Ok(text.to_owned()), problems) {
        match text.strip_prefix('@').map(|name| (name, Source::read(folder, name, problems))) {
            None => add(&list.place, &text, problems),
            Some((_, Some(file))) => {
                file.lines().for_each(|(place, line)| add(&place, without_comment(line), problems))
            }
            Some((name, None)) => problems.error(&list.place, format!("{} does not exist", quoted(name))),
        }
    }
    ranges.sort_unstable_by_key(|range| range.first);
    ranges.dedup_by(|later, earlier| {
        let overlaps = later.first <= earlier.last;
        earlier.last = if overlaps { earlier.last.max(later.last) } else { earlier.last };
        overlaps
    });
    ranges
}
