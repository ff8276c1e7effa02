//! Rules that send a whole connection elsewhere.

use std::time::Duration;

use super::names::NamePattern;
use crate::problem::{Problems, quoted};
use crate::records::Records;
use crate::text::parse_switch;
use crate::url::{check_host, parse_port};
use crate::yaml::Fields;

const LOCAL_PORT: &str = "{inbound_local_port}";
const PROXIED_PORT: &str = "{proxy_protocol_port}";
const KINDS: [(&str, RouteKind); 3] = [
    ("tunnel_route", RouteKind::Tunnel),
    ("forward_route", RouteKind::Forward),
    ("partial_blind_route", RouteKind::PartialBlind),
];
/// For each core, whatever a rule says.
const MOST_PREWARMED: usize = 10_000;

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SniRoute {
    pub kind: RouteKind,
    /// What a client of a partial blind route may choose from.
    pub alpn: Vec<Box<[u8]>>,
    pub prewarm: Option<Prewarm>,
    pattern: NamePattern,
    host: Box<str>,
    port: Box<str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RouteKind {
    /// Nothing is decrypted.
    Tunnel,
    /// What is decrypted goes on in the clear.
    Forward,
    /// What is decrypted goes on in a new TLS connection.
    PartialBlind,
}

/// Connections that each core opens before they are needed.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Prewarm {
    pub uses_srv: bool,
    /// How many are added for each client that found none.
    pub rate: f64,
    pub least: usize,
    pub most: usize,
    pub connect_timeout: Option<Duration>,
    pub idle_timeout: Option<Duration>,
}

impl SniRoute {
    /// The host and port for a client that asked for `name`; nothing if they come out malformed.
    pub fn target(&self, name: &str, local_port: u16, proxied_port: Option<u16>) -> Option<(String, u16)> {
        let mut captures = Vec::new();
        self.pattern.matches(name, |text| captures.insert(0, text));
        let port = match &*self.port {
            LOCAL_PORT => local_port,
            PROXIED_PORT => proxied_port?,
            template => parse_port(&expand(template, &captures).ok()?).ok()?,
        };
        let host = if self.host.is_empty() { name.into() } else { expand(&self.host, &captures).ok()? };
        (!host.is_empty() && check_host(&host).is_ok()).then_some((host, port))
    }

    /// Whether the rule states the port. Any other must be among `connect_ports`.
    pub fn states_port(&self) -> bool {
        parse_port(&self.port).is_ok()
    }

    /// The target, if it is the same for every client.
    pub fn fixed_target(&self) -> Option<(&str, u16)> {
        Some((&*self.host, parse_port(&self.port).ok()?)).filter(|(host, _)| !host.is_empty() && !host.contains('$'))
    }

    pub(super) fn read(
        fields: &Fields,
        pattern: &NamePattern,
        records: &Records,
        problems: &mut Problems,
    ) -> Option<SniRoute> {
        let mut given = KINDS.iter().filter_map(|(key, kind)| Some((fields.get(key)?, *kind)));
        let (first, second) = (given.next(), given.next());
        if let Some((node, _)) = second {
            problems.warn(&node.place, "this route is ignored: a rule has only one");
        }
        let alpn = fields.get("tunnel_alpn");
        if let Some(alpn) = alpn.filter(|_| first.is_none_or(|(_, kind)| kind != RouteKind::PartialBlind)) {
            problems.warn(&alpn.place, "tunnel_alpn has no effect without partial_blind_route");
        }
        let prewarm = read_prewarm(fields, records, problems);
        let (node, kind) = first?;
        let text = if node.is_blank() { "" } else { node.text(problems)? };
        let (host, port) = problems.check(&node.place, parse_target(text, pattern))?;
        let protocol = |text: &str| match text.len() {
            ..=255 => Ok(text.as_bytes().into()),
            _ => Err("the name of a protocol has at most 255 bytes".into()),
        };
        let alpn = alpn
            .filter(|_| kind == RouteKind::PartialBlind)
            .map(|list| problems.leniently(true, |problems| list.each(protocol, problems)));
        let mut route =
            SniRoute { kind, alpn: alpn.unwrap_or_default(), prewarm, pattern: pattern.clone(), host, port };
        let is_asked_for = fields.get("tunnel_prewarm").is_some();
        if route.fixed_target().is_none() && route.prewarm.take().is_some() && is_asked_for {
            problems.warn(&node.place, "this route is not pre-warmed, since its target depends on the client");
        }
        route.prewarm.take_if(|_| kind == RouteKind::Tunnel && !is_asked_for);
        Some(route)
    }
}

fn parse_target(text: &str, pattern: &NamePattern) -> Result<(Box<str>, Box<str>), String> {
    let (host, port) = text.rsplit_once(':').filter(|_| !text.ends_with(']')).unwrap_or((text, LOCAL_PORT));
    let samples = vec!["1"; pattern.wildcards()];
    check_host(&expand(host, &samples)?)?;
    if ![LOCAL_PORT, PROXIED_PORT].contains(&port) {
        parse_port(&expand(port, &samples)?).map_err(|cause| format!("{cause}, {LOCAL_PORT} or {PROXIED_PORT}"))?;
    }
    Ok((host.to_ascii_lowercase().into(), port.into()))
}

/// Replaces `$1` to `$9`.
fn expand(template: &str, captures: &[&str]) -> Result<String, String> {
    let mut parts = template.split('$');
    let mut text = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let number = part.bytes().next().and_then(|digit| digit.checked_sub(b'1')).filter(|number| *number < 9);
        let capture = number.and_then(|number| captures.get(usize::from(number)));
        text += capture.ok_or_else(|| format!("{} refers to a wildcard that fqdn does not have", quoted(template)))?;
        text += &part[1..];
    }
    Ok(text)
}

fn read_prewarm(fields: &Fields, records: &Records, problems: &mut Problems) -> Option<Prewarm> {
    let count = |text: &str| match text {
        "-1" => Ok(MOST_PREWARMED),
        _ => text.parse().ok().filter(|it| *it <= MOST_PREWARMED).ok_or(format!("expected 0 to {MOST_PREWARMED}")),
    };
    let seconds = |text: &str| text.parse::<u32>().map_err(|_| format!("{} is not a number of seconds", quoted(text)));
    let rate =
        |text: &str| text.parse().ok().filter(|it| (0.0..=1000.0).contains(it)).ok_or("expected 0 to 1000".into());
    let mut timeout = |key| {
        fields.parse_or_warn(key, seconds, problems).filter(|it| *it > 0).map(|it| Duration::from_secs(it.into()))
    };
    let prewarm = Prewarm {
        connect_timeout: timeout("tunnel_prewarm_connect_timeout"),
        idle_timeout: timeout("tunnel_prewarm_inactive_timeout"),
        uses_srv: fields.parse_or_warn("tunnel_prewarm_srv", parse_switch, problems).unwrap_or(false),
        rate: fields.parse_or_warn("tunnel_prewarm_rate", rate, problems).unwrap_or(1.0),
        least: fields.parse_or_warn("tunnel_prewarm_min", count, problems).unwrap_or(0),
        most: fields.parse_or_warn("tunnel_prewarm_max", count, problems).unwrap_or(MOST_PREWARMED),
    };
    fields.parse_or_warn("tunnel_prewarm", parse_switch, problems).unwrap_or(records.tunnel_prewarm).then_some(prewarm)
}
