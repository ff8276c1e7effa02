//! The URLs of a rule as Traffic Server reads them, which is less strictly than a request's.

use std::borrow::Cow;

use super::rule::RuleType;
use crate::problem::{Place, Problems, quoted};
use crate::url::check_host;

/// The first URL with its scheme. The error says why no request can match it.
pub(super) fn source(url: &str, rule_type: RuleType) -> Result<Cow<'_, str>, String> {
    let is_pattern = rule_type.is_pattern;
    let url = url.strip_suffix("//").filter(|start| !start.is_empty() && !start.ends_with([':', '/'])).unwrap_or(url);
    let (scheme, rest) = split_scheme(url);
    let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
    let plain_part = if is_pattern { path } else { rest };
    if scheme.is_some_and(|scheme| scheme.eq_ignore_ascii_case("file")) {
        return Err("no request is for a file:// URL".into());
    } else if scheme.is_some_and(|scheme| scheme.ends_with("+unix")) && !rule_type.goes_by_receiving_port() {
        return Err("only map_with_recv_port matches a Unix socket's own scheme".into());
    } else if url.starts_with('/') && rule_type.goes_by_receiving_port() {
        return Err("map_with_recv_port needs a host and a port; for any host, use regex_map_with_recv_port".into());
    } else if plain_part.contains(['?', '#']) {
        return Err(format!("{} has a query or a fragment, and only host, port and path are matched", quoted(url)));
    } else if let Some(port) = odd_port(authority) {
        return Err(format!("{} is not a port, and a rule matches only one, given by its number", quoted(port)));
    } else if !is_pattern {
        check_host(without_port(authority))?;
    }
    Ok(match scheme {
        // The empty pattern is found in every host.
        None if url.starts_with('/') && is_pattern && rule_type.is_map() => format!("http://.*{url}").into(),
        None if !url.starts_with('/') => format!("http://{url}").into(),
        _ => url.into(),
    })
}

/// The second URL without the parts that play no part in it.
pub(super) fn target<'a>(url: &'a str, place: &Place, problems: &mut Problems) -> Cow<'a, str> {
    let (url, query) = url.split_at(url.find(['?', '#']).unwrap_or(url.len()));
    if !query.is_empty() {
        problems.warn(place, format!("{} is ignored: a request keeps its own query", quoted(query)));
    }
    let (Some(scheme), rest) = split_scheme(url) else { return url.into() };
    let (mut authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    if let Some((_, server)) = authority.rsplit_once('@') {
        problems.warn(place, "the user name and the password in the second URL are ignored");
        authority = server;
    }
    // With letters or further digits, another port may have been meant.
    let server = authority.trim_end_matches([';', ',']);
    if server != authority && odd_port(authority).is_some() {
        problems.warn(place, format!("{} after the port is ignored", quoted(&authority[server.len()..])));
        authority = server;
    }
    format!("{scheme}://{authority}{path}").into()
}

/// What stands in the place of the port, if that is not a number.
fn odd_port(authority: &str) -> Option<&str> {
    let (host, port) = authority.rsplit_once(':')?;
    let is_within = |open, close| host.matches(open).count() != host.matches(close).count();
    let is_port = !is_within('(', ')') && !is_within('[', ']') && !port.contains('@');
    (is_port && !port.bytes().all(|byte| byte.is_ascii_digit())).then_some(port)
}

/// Whether the second URL is one of Traffic Server's own pages, such as `http://{cache}`.
pub(super) fn is_inspector_page(url: &str) -> bool {
    split_scheme(url)
        .1
        .split('/')
        .next()
        .is_some_and(|host| host.starts_with('{') && host.ends_with('}') && !host.starts_with("{{"))
}

fn split_scheme(url: &str) -> (Option<&str>, &str) {
    match url.split_once("://").filter(|(scheme, _)| !scheme.contains('/')) {
        Some((scheme, rest)) => (Some(scheme), rest),
        None => (None, url),
    }
}

fn without_port(authority: &str) -> &str {
    authority.rsplit_once(':').filter(|_| !authority.ends_with(']')).map_or(authority, |(host, _)| host)
}
