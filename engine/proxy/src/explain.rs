//! Which rules a URL would meet, worked out from the configuration alone.

use std::net::IpAddr;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::spelling::{remap_query, respell_url, rules_passed_by};
use crate::{key, remap};
use ringroad_config::{CacheQuery, Choice, Config, FilterQuery, Rule, RuleKind, Scheme};
use ringroad_http::{self as http, Framing, Limits, Method, Policy, RequestRef};
use ringroad_txn::{Key, Request, Url};

pub type Steps = Vec<(&'static str, String)>;

/// The steps of a GET from `client`, each with what is decided there. No name is resolved, and no plugin is run.
pub fn explain(config: &Config, url: &str, client: IpAddr) -> Result<Steps, String> {
    let (mut request, mut steps) = (request_for(url, &[])?, Steps::new());
    let port = receiving_port(config, &request.url);
    respell_url(config, &mut request.url, port);
    if let Some(route) = route(config, &request.url, client, &mut steps) {
        let query = CacheQuery {
            scheme: route.origin.scheme(),
            host: route.origin.host_bytes(),
            port: route.origin.port(),
            path_and_query: route.origin.path_and_query(),
            method: b"GET",
            client,
            destination: route.origin.host().trim_matches(['[', ']']).parse().ok(),
            internal: false,
            unix_seconds: SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
        };
        cache(config, &request, &route, &query, &mut steps);
        upstream(config, &request.url, &route, &query, &mut steps);
    }
    Ok(steps)
}

/// The key that a GET of `url` is stored under, if no plugin changes it.
pub fn key_for_url(config: &Config, url: &str) -> Result<Vec<u8>, String> {
    let asked = request_for(url, &[])?.url;
    let key = key::without_plugins(config, &config.records, &asked, receiving_port(config, &asked));
    key.map(|key| key.text).map_err(|reply| format!("{url}: {}", reply.cause()))
}

/// A GET as a client would send it to a reverse proxy, or else to a forward one. `headers` are whole lines.
pub fn request_for(url: &str, headers: &[String]) -> Result<Request, String> {
    parse_get(url.as_bytes(), b"").ok_or_else(|| format!("{url:?} is not a URL"))?;
    let lines: String = headers.iter().map(|line| format!("{line}\r\n")).collect();
    Ok(parse_get(url.as_bytes(), lines.as_bytes())
        .ok_or("a header must be written `Name: value`, and cannot be Host")?)
}

/// The same from bytes. Each of the `lines` ends with CRLF, and none is `Host`.
pub fn parse_get(url: &[u8], lines: &[u8]) -> Option<Request> {
    let head = [b"GET ", url, b" HTTP/1.0\r\n", lines, b"\r\n"].concat();
    let (mut parsed, mut request) = (http::Request::default(), Request::blank());
    if parsed.parse(&head, &Limits::default()) != Ok(Some(head.len())) {
        return None;
    }
    request.take_parsed(parsed);
    if request.fields.has("Host") {
        return None;
    }
    if !request.url.host().is_empty() {
        request.set_host_from_url();
        request.version = http::Version::Http11;
    }
    Some(request)
}

/// The port that a request for `url` would most likely come to.
pub fn receiving_port(config: &Config, url: &Url) -> u16 {
    let ports = config.ports.iter().enumerate().map(|(at, port)| (port.address.port(), config.port_options(at).tls));
    let is_https = url.scheme() == Scheme::Https;
    ports.min_by_key(|&(port, is_tls)| (port != url.port(), is_tls != is_https)).map_or(0, |(port, _)| port)
}

struct Route<'a> {
    origin: Url,
    rule: Option<&'a Rule>,
    key: Key,
}

/// `None` if the request goes no further.
fn route<'a>(config: &'a Config, url: &Url, client: IpAddr, steps: &mut Steps) -> Option<Route<'a>> {
    let (port, path) = (receiving_port(config, url), url.path_and_query());
    steps.push(("request", format!("GET from {client}, to port {port}")));
    if let Some(rule) = config.tls.sni.find_on(url.host(), port).filter(|_| url.scheme() == Scheme::Https) {
        let verdict = if !rule.allows(client) { ": this client is refused" } else { "" };
        steps.push(("sni", format!("{}{verdict}", rule.place)));
        if rule.route.is_some() {
            steps.push(("upstream", "the rule's route, as a tunnel".into()));
            return None;
        }
    }
    let found = config.remap.decide(&remap_query(url, port));
    steps.push(("remap", found.as_ref().map_or("no rule matches".into(), |found| found.rule.place.to_string())));
    let query = FilterQuery { client, local: client, method: b"GET" };
    let (is_allowed, by) = match found.as_ref().map(|found| (found.rule.decide(&query), found.rule.obeys_ip_allow)) {
        Some((Some(is_allowed), _)) => (is_allowed, "the rule's filters"),
        Some((None, false)) => (true, "the rule"),
        _ => (config.access.inbound(client).allows(b"GET"), "ip_allow.yaml"),
    };
    steps.push(("access", format!("{} by {by}", if is_allowed { "allowed" } else { "refused with 403" })));
    let passed_by = rules_passed_by(config, &remap_query(url, port), found.as_ref(), false);
    let passed_by =
        passed_by.inspect_err(|reply| steps.push(("answer", format!("refused: {}", reply.cause())))).ok()?;
    if let Some(rule) = passed_by.iter().find(|rule| is_allowed && !rule.allows(&query)) {
        steps.push(("access", format!("refused with 403 by {}, which covers another spelling of the URL", rule.place)));
        return None;
    }
    if let Some(found) = found.as_ref().filter(|found| is_allowed && found.rule.kind != RuleKind::Map) {
        let redirect = || format!("a redirect to {}", text(&found.url(path)));
        steps.push(("answer", if found.rule.kind == RuleKind::Inspector { "404".into() } else { redirect() }));
        return None;
    }
    let routed = is_allowed.then(|| remap::without_guards(config, &config.records, &mut url.clone(), port))?;
    let (origin, rule) =
        routed.inspect_err(|reply| steps.push(("answer", format!("refused: {}", reply.cause())))).ok()?;
    let route = Route { origin, rule, key: key::without_plugins(config, &config.records, url, port).ok()? };
    let of_rule = found.and_then(|found| found.rule.plugins).map(|chain| &config.remap.plugin_chains()[chain]);
    for line in config.plugins.global.iter().chain(of_rule.into_iter().flat_map(|lines| lines.iter())) {
        steps.push(("plugin", format!("{} at {}, which may change what follows", line.name, line.place)));
    }
    Some(route)
}

fn cache(config: &Config, request: &Request, route: &Route<'_>, query: &CacheQuery<'_>, steps: &mut Steps) {
    let subject = || query.received_on(receiving_port(config, &request.url));
    steps.extend(config.cache_rules.places_for(subject()).into_iter().map(|place| ("cache rule", place.to_string())));
    let control = config.cache_rules.decide(subject());
    let times = [("fresh for", control.ttl), ("revalidated after", control.revalidate), ("pinned for", control.pin)];
    let times = times.into_iter().filter_map(|(what, time)| Some(format!("; {what} {} s", time?.as_secs())));
    let (path_and_query, fields) = (route.origin.path_and_query(), request.headers());
    let request = RequestRef { method: Method::Get, framing: Framing::None, path_and_query, fields };
    steps.push(match Policy::new(&config.records, &control, request).bypass() {
        Some(reason) => ("cache", format!("passed by: {}", reason.token())),
        None if config.storage.spans.is_empty() => ("cache", "passed by: no-store-configured".into()),
        None => ("cache", format!("looked up{}", times.collect::<String>())),
    });
    steps.push(("cache key", text(&route.key.text)));
    let of_remap = route.rule.map(|rule| (&*rule.volumes, &rule.place));
    let of_host = || config.storage.rule_for(key::bare(&route.key).host()).map(|rule| (&*rule.volumes, &rule.place));
    if let Some((volumes, place)) = of_remap.filter(|(volumes, _)| !volumes.is_empty()).or_else(of_host) {
        let volumes: Vec<_> = volumes.iter().map(u8::to_string).collect();
        steps.push(("volumes", format!("{}, by {place}", volumes.join(", "))));
    }
}

fn upstream(config: &Config, url: &Url, route: &Route<'_>, query: &CacheQuery<'_>, steps: &mut Steps) {
    let (parents, subject) = (&config.parents, query.received_on(receiving_port(config, url)));
    let group = route
        .rule
        .and_then(|rule| rule.strategy)
        .or_else(|| parents.group_for(subject))
        .map(|number| &parents.groups()[number]);
    if let Some(group) = group {
        let CacheQuery { host, path_and_query, client, .. } = *query;
        let url = &[route.origin.to_string().as_bytes(), path_and_query].concat();
        let choice = Choice { host, url, path_and_query, selection_url: None, client, turn: 0, latched: usize::MAX };
        for parent in group.candidates(&choice).map(|position| &parents.hosts()[position]) {
            steps.push(("parent", format!("{}:{}, by {}", parent.host, parent.port, group.place)));
        }
    }
    if group.is_none_or(|group| group.go_direct) {
        let keeps_host = config.records.url_remap_pristine_host_hdr && route.rule.is_some() && !url.host().is_empty();
        let host = if keeps_host { url.authority() } else { route.origin.authority() };
        steps.push(("origin", format!("{}, with Host: {host}", route.origin)));
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
