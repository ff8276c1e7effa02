//! One rule: its type, its two URLs, and the guards on it.

use std::sync::Arc;

use super::filter::{Filter, FilterQuery};
use super::pattern::HostPattern;
use super::referer::Referers;
use crate::path::normalise_rule;
use crate::problem::{Place, quoted, unknown};
use crate::records::Records;
use crate::records::choices::FilterPolicy;
use crate::url::{self, Scheme, Target, split_query, unrooted};

#[derive(Debug)]
pub struct Rule {
    pub kind: RuleKind,
    /// For a pattern rule, the host still holds its `$1`; [`Match`](super::Match) has the real one.
    pub to: Target,
    /// The position in [`Parents::groups`](crate::Parents::groups) of the rule's strategy, which replaces
    /// `parent.config`.
    pub strategy: Option<usize>,
    /// The volumes for its objects, in ascending order. If there are none, `hosting.config` decides.
    pub volumes: Box<[u8]>,
    /// Whether the inbound rules of `ip_allow.yaml` apply too.
    pub obeys_ip_allow: bool,
    /// Its own in [`Remap::rules`](super::Remap::rules).
    pub position: usize,
    /// The position in [`Remap::plugin_chains`](super::Remap::plugin_chains) of its plugins.
    pub plugins: Option<usize>,
    pub place: Place,
    pub(super) table: Table,
    pub(super) traffic: Traffic,
    /// The server that requests name; without it, any.
    pub(super) from: Option<Target>,
    pub(super) pattern: Option<Box<HostPattern>>,
    /// Both paths are kept without leading slashes, and this one with its escapes in normal form.
    pub(super) from_path: Box<str>,
    to_path: Box<str>,
    /// Its own, and then the named ones in the order of their activation.
    pub(super) filters: Vec<Arc<Filter>>,
    pub(super) filter_policy: FilterPolicy,
    pub(super) referers: Option<Box<Referers>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RuleKind {
    Map,
    /// Answer 301 if it is permanent, and otherwise 307.
    Redirect {
        permanent: bool,
    },
    /// Answer 404. The rule leads to one of Traffic Server's own pages, such as `http://{cache}`.
    Inspector,
}

/// Rules that compete with each other by their order in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Table {
    ReceivingPort,
    Forward,
    Redirects,
    Reverse,
}

/// What a URL's scheme says besides whether there is TLS.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Traffic {
    Http,
    WebSocket,
    Tunnel,
}

/// What the first word of a rule says.
#[derive(Clone, Copy)]
pub(super) struct RuleType {
    table: Table,
    kind: RuleKind,
    pub is_pattern: bool,
    pub checks_referer: bool,
}

pub(super) const MAP: RuleType =
    RuleType { table: Table::Forward, kind: RuleKind::Map, is_pattern: false, checks_referer: false };

const TYPES: [(&str, RuleType); 6] = [
    ("map", MAP),
    ("map_with_recv_port", RuleType { table: Table::ReceivingPort, ..MAP }),
    ("map_with_referer", RuleType { checks_referer: true, ..MAP }),
    ("reverse_map", RuleType { table: Table::Reverse, ..MAP }),
    ("redirect", RuleType { table: Table::Redirects, kind: RuleKind::Redirect { permanent: true }, ..MAP }),
    ("redirect_temporary", RuleType { table: Table::Redirects, kind: RuleKind::Redirect { permanent: false }, ..MAP }),
];

const SCHEMES: [(&str, Traffic, Scheme); 5] = [
    ("http", Traffic::Http, Scheme::Http),
    ("https", Traffic::Http, Scheme::Https),
    ("ws", Traffic::WebSocket, Scheme::Http),
    ("wss", Traffic::WebSocket, Scheme::Https),
    ("tunnel", Traffic::Tunnel, Scheme::Http),
];

impl Rule {
    /// The path that requests must begin with, without its leading slash.
    pub fn path(&self) -> &str {
        &self.from_path
    }

    /// The same for the origin.
    pub fn to_path(&self) -> &str {
        &self.to_path
    }

    /// The server that requests must name, unless any will do.
    pub fn site(&self) -> Option<&Target> {
        self.from.as_ref()
    }

    /// Whether the rule's filters let a request pass. One that they do not gets a 403.
    #[inline]
    pub fn allows(&self, query: &FilterQuery) -> bool {
        self.decide(query) != Some(false)
    }

    /// Whether the filters allow a request; nothing if they leave that to `ip_allow.yaml`.
    #[inline]
    pub fn decide(&self, query: &FilterQuery) -> Option<bool> {
        match self.filter_policy {
            FilterPolicy::AllMustPass => self.filters.iter().any(|filter| !filter.passes(query)).then_some(false),
            FilterPolicy::FirstDecides => self.filters.iter().find_map(|filter| filter.decide(query)),
        }
    }

    /// Whether [`allows`](Self::allows) or [`refuse_referer`](Self::refuse_referer) can refuse anything.
    #[inline]
    pub fn is_guarded(&self) -> bool {
        !self.filters.is_empty() || self.referers.is_some()
    }

    /// Where a 302 sends a request whose `Referer` the rule refuses. `request_url` is the URL as the client gave it.
    pub fn refuse_referer(&self, referer: Option<&[u8]>, request_url: &[u8], records: &Records) -> Option<Vec<u8>> {
        let referers = self.referers.as_ref().filter(|_| records.http_referer_filter)?;
        (!referers.accept(referer)).then(|| referers.redirect(referer, request_url, records))
    }

    /// Appends the origin's path and query for a request that this rule matched.
    pub(super) fn translate(&self, path_and_query: &[u8], out: &mut Vec<u8>) {
        let (path, query) = split_query(path_and_query);
        let mut rest = path.get(self.from_path.len()..).unwrap_or_default();
        out.push(b'/');
        out.extend_from_slice(self.to_path.as_bytes());
        // Traffic Server joins the two with one slash, except that it adds none after a prefix that it replaced.
        if self.to_path.is_empty() {
            rest = unrooted(rest);
        } else if self.to_path.ends_with('/') {
            rest = rest.strip_prefix(b"/").unwrap_or(rest);
        } else if self.from_path.is_empty() && !rest.is_empty() {
            out.push(b'/');
        }
        out.extend_from_slice(rest);
        out.extend_from_slice(query);
    }

    /// The client's path for one of the origin's, if that lies under this rule's target. A query or a fragment stays.
    pub fn translate_back(&self, path: &[u8]) -> Option<Vec<u8>> {
        let folder = self.to_path.trim_end_matches('/');
        let rest = unrooted(path).strip_prefix(folder.as_bytes())?;
        if !folder.is_empty() && rest.first().is_some_and(|next| !b"/?#".contains(next)) {
            return None;
        }
        let needs_slash = !self.from_path.is_empty()
            && !self.from_path.ends_with('/')
            && unrooted(rest).first().is_some_and(|next| !b"?#".contains(next));
        let joint = if needs_slash { "/" } else { "" };
        Some([b"/", self.from_path.as_bytes(), joint.as_bytes(), unrooted(rest)].concat())
    }

    pub(super) fn into_inspector(self) -> Rule {
        Rule { kind: RuleKind::Inspector, ..self }
    }

    /// A rule without guards.
    pub(super) fn parse(rule_type: RuleType, from_url: &str, to_url: &str, place: &Place) -> Result<Rule, String> {
        let RuleType { table, kind, is_pattern, .. } = rule_type;
        if let Some((scheme, rest)) = from_url.split_once("+unix://").filter(|_| table == Table::ReceivingPort) {
            let mut rule =
                Rule::parse(rule_type, &format!("{}://{rest}", Scheme::parse(scheme)?.as_str()), to_url, place)?;
            // That is the port of every Unix socket, and of nothing else.
            rule.from.iter_mut().for_each(|from| from.port = 0);
            return Ok(rule);
        }
        let (traffic, from, from_path) = match from_url.strip_prefix('/') {
            Some(path) => url::check_path(path).map(|()| (Traffic::Http, None, path.trim_start_matches('/')))?,
            None => parse_url(from_url, is_pattern)
                .map(|(traffic, from, path)| (traffic, Some(from).filter(|from| !from.host.is_empty()), path))?,
        };
        let (to_traffic, mut to, to_path) = parse_url(to_url, is_pattern)?;
        to.host.make_ascii_lowercase();
        if to.host.is_empty() {
            return Err(format!("{} names no host", quoted(to_url)));
        } else if from.is_none() && (table != Table::Forward || is_pattern || traffic != Traffic::Http) {
            return Err(format!(
                "{} names no host, which only a plain map rule for HTTP can do without",
                quoted(from_url)
            ));
        } else if traffic == Traffic::WebSocket && to_traffic != Traffic::WebSocket {
            return Err("a ws or wss URL can only be mapped to another".into());
        }
        let pattern = from.as_ref().filter(|_| is_pattern).map(|from| HostPattern::new(&from.host, &to.host));
        Ok(Rule {
            pattern: pattern.transpose()?.map(Box::new),
            kind,
            to,
            strategy: None,
            volumes: Box::default(),
            position: 0,
            plugins: None,
            obeys_ip_allow: true,
            filter_policy: FilterPolicy::AllMustPass,
            place: place.clone(),
            table,
            traffic,
            from,
            from_path: normalise_rule(from_path),
            to_path: escape_non_ascii(to_path),
            filters: Vec::new(),
            referers: None,
        })
    }
}

impl RuleType {
    pub fn goes_by_receiving_port(self) -> bool {
        self.table == Table::ReceivingPort
    }

    /// Whether its requests go on to an origin.
    pub fn is_map(self) -> bool {
        matches!(self.table, Table::Forward | Table::ReceivingPort)
    }

    pub fn is_reverse(self) -> bool {
        self.table == Table::Reverse
    }

    pub fn parse(word: &str) -> Result<RuleType, String> {
        let lower = word.to_ascii_lowercase();
        let plain = lower.strip_prefix("regex_");
        match TYPES.iter().find(|(name, _)| *name == plain.unwrap_or(&lower)) {
            Some((_, rule_type)) => Ok(RuleType { is_pattern: plain.is_some(), ..*rule_type }),
            None => {
                let prefix = if plain.is_some() { "regex_" } else { "" };
                let names = TYPES.map(|(name, _)| format!("{prefix}{name}"));
                Err(unknown("rule type", word, &names.each_ref().map(String::as_str)))
            }
        }
    }
}

impl Traffic {
    pub fn scheme_name(self, scheme: Scheme) -> &'static str {
        SCHEMES.iter().find(|known| (known.1, known.2) == (self, scheme)).map_or(scheme.as_str(), |known| known.0)
    }
}

/// A request line holds nothing but ASCII.
fn escape_non_ascii(path: &str) -> Box<str> {
    percent_encoding::utf8_percent_encode(path, percent_encoding::CONTROLS).to_string().into()
}

/// In a pattern rule the host is taken as it is written, to be checked as a pattern or a template.
fn parse_url(text: &str, is_pattern: bool) -> Result<(Traffic, Target, &str), String> {
    let (name, rest) = url::split_scheme(text)?;
    let known = SCHEMES.iter().find(|(known, ..)| known.eq_ignore_ascii_case(name));
    let &(_, traffic, scheme) = known.ok_or_else(|| unknown("scheme", name, &SCHEMES.map(|(name, ..)| name)))?;
    if !is_pattern {
        return url::parse_after_scheme(scheme, rest).map(|(target, path)| (traffic, target, path));
    }
    let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
    url::check_path(path)?;
    let (host, port) = match authority.rsplit_once(':') {
        Some((host, "")) => (host, scheme.default_port()),
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => (host, url::parse_port(port)?),
        _ => (authority, scheme.default_port()),
    };
    Ok((traffic, Target { scheme, host: host.into(), port }, path.trim_start_matches('/')))
}
