//! Which rules a URL would meet, worked out from the configuration alone.

use std::net::IpAddr;
use std::time::{SystemTime, UNIX_EPOCH};

use ringroad_config::{CacheQuery, Choice, Config, FilterQuery, RuleKind};
use ringroad_http::{Policy, Request};

use crate::client::{Route, remap_query, respelt, rule_for, rules_passed_by};
use crate::inspect::{receiving_port, request_for};

type Steps = Vec<(&'static str, String)>;

/// The steps of a GET from `client`, each with what is decided there. No name is resolved, and no plugin is run.
pub fn explain(config: &Config, url: &str, client: IpAddr) -> Result<Vec<(&'static str, String)>, String> {
    let (request, mut steps) = (request_for(url, &[])?, Steps::new());
    let request = respelt(config, &request, receiving_port(config, &request), false).unwrap_or(request);
    if let Some(route) = route(config, &request, client, &mut steps) {
        let query = CacheQuery {
            scheme: route.scheme(),
            host: route.host().as_bytes(),
            port: route.port(),
            path_and_query: route.path_and_query(),
            method: b"GET",
            client,
            destination: route.host().trim_matches(['[', ']']).parse().ok(),
            internal: false,
            unix_seconds: SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
        };
        cache(config, &request, &route, &query, &mut steps);
        upstream(config, &request, &route, &query, &mut steps);
    }
    Ok(steps)
}

/// `None` if the request goes no further.
fn route(config: &Config, request: &Request, client: IpAddr, steps: &mut Steps) -> Option<Route> {
    let (port, path, host) = (receiving_port(config, request), request.path_and_query(), text(request.host()));
    steps.push(("request", format!("GET from {client}, to port {port}")));
    if let Some(rule) = config.tls.sni.find(&host).filter(|_| request.is_https()) {
        let verdict = if !rule.allows(client) { ": this client is refused" } else { "" };
        steps.push(("sni", format!("{}{verdict}", rule.place)));
        if rule.route.is_some() {
            steps.push(("upstream", "the rule's route, as a tunnel".into()));
            return None;
        }
    }
    let found = rule_for(config, request, port, path, false);
    steps.push(("remap", found.as_ref().map_or("no rule matches".into(), |found| found.rule.place.to_string())));
    let query = FilterQuery { client, local: client, method: b"GET" };
    let (is_allowed, by) = match found.as_ref().map(|found| (found.rule.decide(&query), found.rule.obeys_ip_allow)) {
        Some((Some(is_allowed), _)) => (is_allowed, "the rule's filters"),
        Some((None, false)) => (true, "the rule"),
        _ => (config.access.inbound(client).allows(b"GET"), "ip_allow.yaml"),
    };
    steps.push(("access", format!("{} by {by}", if is_allowed { "allowed" } else { "refused with 403" })));
    let passed_by = rules_passed_by(config, &remap_query(request, port, path, false), found.as_ref());
    let passed_by =
        passed_by.inspect_err(|refusal| steps.push(("answer", format!("refused: {}", refusal.cause())))).ok()?;
    if let Some(rule) = passed_by.iter().find(|rule| is_allowed && !rule.allows(&query)) {
        steps.push(("access", format!("refused with 403 by {}, which covers another spelling of the URL", rule.place)));
        return None;
    }
    if let Some(found) = found.as_ref().filter(|found| is_allowed && found.rule.kind != RuleKind::Map) {
        steps.push(("answer", format!("a redirect to {}", text(&found.url(path)))));
        return None;
    }
    let mut route = is_allowed.then(Route::default)?;
    if let Err(refusal) = route.follow(found.as_ref(), &config.records, request, path) {
        steps.push(("answer", format!("refused: {}", refusal.cause())));
        return None;
    }
    let of_rule = found.and_then(|found| found.rule.plugins).map(|chain| &config.remap.plugin_chains()[chain]);
    for line in config.plugins.global.iter().chain(of_rule.into_iter().flat_map(|lines| lines.iter())) {
        steps.push(("plugin", format!("{} at {}, which may change what follows", line.name, line.place)));
    }
    Some(route)
}

fn cache(config: &Config, request: &Request, route: &Route, query: &CacheQuery<'_>, steps: &mut Steps) {
    let subject = || query.received_on(receiving_port(config, request));
    steps.extend(config.cache_rules.places_for(subject()).into_iter().map(|place| ("cache rule", place.to_string())));
    let control = config.cache_rules.decide(subject());
    let times = [("fresh for", control.ttl), ("revalidated after", control.revalidate), ("pinned for", control.pin)];
    let times = times.into_iter().filter_map(|(what, time)| Some(format!("; {what} {} s", time?.as_secs())));
    steps.push(match Policy::new(&config.records, &control, request).bypass() {
        Some(reason) => ("cache", format!("passed by: {}", reason.token())),
        None if config.storage.spans.is_empty() => ("cache", "passed by: no-store-configured".into()),
        None => ("cache", format!("looked up{}", times.collect::<String>())),
    });
    steps.push(("cache key", text(route.key_text())));
    let of_remap = route.rule.map(|at| &config.remap.rules()[at]).map(|rule| (&*rule.volumes, &rule.place));
    let of_host = || config.storage.rule_for(route.cache_key().host()).map(|rule| (&*rule.volumes, &rule.place));
    if let Some((volumes, place)) = of_remap.filter(|(volumes, _)| !volumes.is_empty()).or_else(of_host) {
        let volumes: Vec<_> = volumes.iter().map(u8::to_string).collect();
        steps.push(("volumes", format!("{}, by {place}", volumes.join(", "))));
    }
}

fn upstream(config: &Config, request: &Request, route: &Route, query: &CacheQuery<'_>, steps: &mut Steps) {
    let (parents, subject) = (&config.parents, query.received_on(receiving_port(config, request)));
    let group = route.strategy.or_else(|| parents.group_for(subject)).map(|number| &parents.groups()[number]);
    if let Some(group) = group {
        let CacheQuery { host, port, path_and_query, client, .. } = *query;
        let choice =
            Choice { host, port, path_and_query, cache_key: route.key_text(), client, turn: 0, latched: usize::MAX };
        for parent in group.candidates(&choice).map(|position| &parents.hosts()[position]) {
            steps.push(("parent", format!("{}:{}, by {}", parent.host, parent.port, group.place)));
        }
    }
    if group.is_none_or(|group| group.go_direct) {
        steps.push(("origin", format!("{}, with Host: {}", text(route.url()), text(route.host_field()))));
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
