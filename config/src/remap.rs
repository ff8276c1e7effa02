//! Remap rules: which origin a request goes to and under which path, or where its client is sent instead.

mod builder;
mod file;
mod filter;
mod hidden;
mod index;
mod pattern;
mod referer;
mod rule;
mod spelling;
mod urls;
mod words;
mod yaml;

use std::borrow::Cow;
use std::sync::Arc;

use builder::Builder;
pub(crate) use builder::Context;
pub use filter::FilterQuery;
use index::{Index, Site};
pub use rule::{Rule, RuleKind};
use rule::{Table, Traffic};
pub use spelling::Normalised;

use crate::plugins::PluginLine;
use crate::problem::{Place, Problems};
use crate::text::Source;
use crate::url::{self, Scheme, unrooted};

/// The rules of `remap.config` or `remap.yaml`.
#[derive(Clone, Debug, Default)]
pub struct Remap {
    /// In file order. Each table has an index of its own into them.
    rules: Arc<Vec<Rule>>,
    chains: Arc<Vec<Vec<PluginLine>>>,
    by_receiving_port: Arc<Index>,
    forward: Arc<Index>,
    redirects: Arc<Index>,
    reverse: Arc<Index>,
    needs_addresses: bool,
    lifts_ip_allow: bool,
    has_guards: bool,
    guarded_sites: Arc<[Site]>,
}

/// What rules can ask about a request.
#[derive(Clone, Copy, Debug)]
pub struct RemapQuery<'a> {
    pub scheme: Scheme,
    /// In lower case; it may be empty.
    pub host: &'a [u8],
    pub port: u16,
    /// The port that the client connected to. It is read only if [`Remap::needs_addresses`].
    pub recv_port: u16,
    pub path_and_query: &'a [u8],
    /// A request to upgrade to WebSocket matches `ws` and `wss` rules, and rules that name no host.
    pub is_websocket: bool,
}

/// A request's rule, and the server that it leads to: an origin, or for a redirect the server in `Location`.
#[derive(Clone, Debug)]
pub struct Match<'a> {
    pub rule: &'a Rule,
    /// `ws` and `wss` are given as `http` and `https`.
    pub scheme: Scheme,
    /// In lower case, with a pattern's groups filled in.
    pub host: Cow<'a, [u8]>,
    pub port: u16,
    /// The rule's pattern has given up, so it is not known which rule applies. The request must be refused.
    pub is_undecided: bool,
}

impl Remap {
    /// The rule for a request. `map_with_recv_port` rules come first, then `map` rules that name a host, then those
    /// that name none, then redirects. Within each, the first in the file wins, whether or not it is a pattern.
    #[inline]
    pub fn decide(&self, query: &RemapQuery) -> Option<Match<'_>> {
        let RemapQuery { scheme, host, port, .. } = *query;
        let traffic = if query.is_websocket { Traffic::WebSocket } else { Traffic::Http };
        // No rule holds a question mark, so a query never extends a match and need not be cut off.
        let (site, path) = (Site { traffic, scheme, port }, unrooted(query.path_and_query));
        (self.by_receiving_port.find(&self.rules, host, Site { port: query.recv_port, ..site }, path))
            .or_else(|| self.forward.find(&self.rules, host, site, path))
            .or_else(|| self.forward.find_for_any_host(&self.rules, path))
            .or_else(|| self.redirects.find(&self.rules, host, site, path))
    }

    /// The `map tunnel://host:port` rule for a connection that is not read as HTTP.
    pub fn decide_tunnel(&self, host: &[u8], port: u16) -> Option<Match<'_>> {
        let site = Site { traffic: Traffic::Tunnel, scheme: Scheme::Http, port };
        [host, spelling::without_root(host)]
            .into_iter()
            .find_map(|host| self.forward.find(&self.rules, host, site, b""))
    }

    /// What an origin's `Location` or `Content-Location` becomes, if a `reverse_map` rule covers it.
    pub fn reverse(&self, location: &[u8]) -> Option<Vec<u8>> {
        let after_scheme = memchr::memmem::find(location, b"://")? + 3;
        let authority = location[after_scheme..].iter().take_while(|byte| !b"/?#".contains(byte)).count();
        let (server, rest) = location.split_at(after_scheme + authority);
        let (rest, fragment) = rest.split_at(memchr::memchr(b'#', rest).unwrap_or(rest.len()));
        let (server, _) = url::parse(str::from_utf8(server).ok()?).ok()?;
        let site = Site { traffic: Traffic::Http, scheme: server.scheme, port: server.port };
        let found = self
            .reverse
            .find(&self.rules, server.host.as_bytes(), site, unrooted(rest))
            .filter(|it| !it.is_undecided)?;
        let mut url = found.url(rest);
        url.extend_from_slice(fragment);
        Some(url)
    }

    #[inline]
    pub fn has_reverse(&self) -> bool {
        !self.reverse.is_empty()
    }

    pub(crate) fn has_https_origin(&self) -> bool {
        let goes_on = |rule: &&Rule| matches!(rule.table, Table::Forward | Table::ReceivingPort);
        self.rules.iter().filter(goes_on).any(|rule| rule.to.scheme == Scheme::Https)
    }

    /// The hosts that rules send requests to. That of a pattern rule still holds its `$1`.
    pub(crate) fn origins(&self) -> impl Iterator<Item = &str> {
        let goes_on = |rule: &&Rule| matches!(rule.table, Table::Forward | Table::ReceivingPort);
        self.rules.iter().filter(goes_on).map(|rule| &*rule.to.host)
    }

    /// The rules that lead to an origin which they name, and which no plugin can change.
    pub(crate) fn fixed_routes(&self) -> impl Iterator<Item = &Rule> {
        let may_reroute =
            |rule: &Rule| rule.plugins.is_some_and(|at| self.chains[at].iter().any(PluginLine::may_guard));
        let goes_on = |rule: &&Rule| matches!(rule.table, Table::Forward | Table::ReceivingPort);
        self.rules.iter().filter(goes_on).filter(move |rule| rule.pattern.is_none() && !may_reroute(rule))
    }

    /// Whether a rule reads [`RemapQuery::recv_port`] or [`FilterQuery::local`].
    pub fn needs_addresses(&self) -> bool {
        self.needs_addresses
    }

    /// Whether a rule is exempt from `ip_allow.yaml`, so that no client can be refused before its request is routed.
    pub fn lifts_ip_allow(&self) -> bool {
        self.lifts_ip_allow
    }

    /// Every rule, in file order.
    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    /// The plugins of each rule that has any.
    pub fn plugin_chains(&self) -> &[Vec<PluginLine>] {
        &self.chains
    }

    pub(crate) fn read(source: &Source, context: Context, problems: &mut Problems) -> Remap {
        let mut builder = Builder::new(context, problems);
        match source.is_yaml() {
            true => yaml::read(source, &mut builder),
            false => file::read(source, &mut builder),
        }
        let (rules, chains) = builder.finish();
        let remap = Remap { chains: Arc::new(chains), ..Remap::new(rules, problems) };
        hidden::report(&remap, problems);
        remap
    }

    /// The rule `map / origin_url`.
    pub(crate) fn all_to(origin_url: &str, place: &Place, problems: &mut Problems) -> Remap {
        let rule = problems.check(place, Rule::parse(rule::MAP, "/", origin_url, place));
        Remap::new(rule.into_iter().collect(), problems)
    }

    fn new(rules: Vec<Rule>, problems: &mut Problems) -> Remap {
        let [by_receiving_port, forward, redirects, reverse] =
            [Table::ReceivingPort, Table::Forward, Table::Redirects, Table::Reverse]
                .map(|table| Index::new(rules.iter().enumerate().filter(|(_, rule)| rule.table == table), problems))
                .map(Arc::new);
        let reads_local = |rule: &Rule| rule.filters.iter().any(|filter| !filter.local.is_empty());
        let needs_addresses = !by_receiving_port.is_empty() || rules.iter().any(reads_local);
        let lifts_ip_allow = rules.iter().any(|rule| !rule.obeys_ip_allow);
        Remap {
            has_guards: rules.iter().any(|rule| rule.is_guarded() || rule.plugins.is_some()),
            guarded_sites: spelling::guarded_sites(&rules).into(),
            rules: Arc::new(rules),
            chains: Arc::default(),
            by_receiving_port,
            forward,
            redirects,
            reverse,
            needs_addresses,
            lifts_ip_allow,
        }
    }
}

impl<'a> Match<'a> {
    /// Appends the new path and query.
    #[inline]
    pub fn translate(&self, path_and_query: &[u8], out: &mut Vec<u8>) {
        self.rule.translate(path_and_query, out);
    }

    /// The whole new URL, such as the `Location` of a redirect.
    pub fn url(&self, path_and_query: &[u8]) -> Vec<u8> {
        let mut url = [self.rule.traffic.scheme_name(self.scheme).as_bytes(), b"://", &self.host].concat();
        if self.port != self.scheme.default_port() {
            url.extend_from_slice(format!(":{}", self.port).as_bytes());
        }
        self.translate(path_and_query, &mut url);
        url
    }

    #[inline]
    fn plain(rule: &'a Rule) -> Match<'a> {
        Match {
            rule,
            scheme: rule.to.scheme,
            host: rule.to.host.as_bytes().into(),
            port: rule.to.port,
            is_undecided: false,
        }
    }
}
