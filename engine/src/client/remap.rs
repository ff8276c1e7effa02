//! Finds a request's remap rule, applies the guards on it, and routes the request by it.

use std::net::IpAddr;

use ringroad_config::{CacheControl, Config, FilterQuery, Match, Records, Rule, RuleKind};
use ringroad_http::{Name, Version, normalise_accept_encoding};

use super::spelling::{query_of, respelt, rules_for_pages, rules_passed_by};
use super::{Refusal, admit, forwarded};
use crate::transaction::{Transaction, Tunnel};

#[inline]
pub fn remap(transaction: &mut Transaction) -> Result<(), Refusal> {
    if transaction.sni_rule.is_some() {
        transaction.route.go_to(&transaction.request, true);
        return admit::check_method(transaction);
    }
    let (config, port) = (&transaction.settings.config, transaction.peer.local.port());
    if let Some(request) = respelt(config, &transaction.request, port, transaction.is_websocket()) {
        transaction.request = request;
    }
    let (query, is_operator) = (query_of(transaction), transaction.peer.is_operator);
    let tunnel = || config.remap.decide_tunnel(query.host, transaction.request.port.unwrap_or_default());
    let found = match transaction.tunnel {
        None | Some(Tunnel::WebSocket) => config.remap.decide(&query),
        Some(Tunnel::Blind) => tunnel(),
        Some(Tunnel::Connect) => match tunnel() {
            None => config.remap.decide(&query).map(refuse_as_tunnel).transpose()?,
            found => found,
        },
    };
    let guarded = found.as_ref().filter(|found| found.rule.is_guarded() && !is_operator);
    match guarded.and_then(|found| ask_filters(transaction, found.rule)) {
        Some(false) => return Err(admit::forbidden()),
        None if found.as_ref().is_none_or(|found| found.rule.obeys_ip_allow) => admit::check_method(transaction)?,
        _ => {}
    }
    if let Some(found) = found.as_ref().filter(|found| found.rule.is_guarded() || found.rule.kind != RuleKind::Map) {
        redirect(transaction, found)?;
        check_referer(transaction, found.rule)?;
    }
    if !is_operator {
        for rule in rules_passed_by(config, &query, found.as_ref())? {
            check_guards(transaction, rule)?;
        }
    }
    let Transaction { route, records, request, .. } = transaction;
    route.follow(found.as_ref(), records, request, request.path_and_query())?;
    route.plugins = found
        .and_then(|found| found.rule.plugins)
        .filter(|&chain| transaction.settings.plugins.is_active(chain, request));
    Ok(())
}

/// For a page that an origin has sent in place of opening a WebSocket. It must not be one that the client could not
/// have had by asking for it.
pub fn check_page(transaction: &Transaction) -> Result<(), Refusal> {
    for rule in rules_for_pages(&transaction.settings.config, &query_of(transaction))? {
        if Some(rule.position) != transaction.route.rule && rule.plugins.is_some() {
            return Err(Refusal::new(403, "the origin has opened no WebSocket, and its pages are under another rule"));
        }
        check_guards(transaction, rule)?;
    }
    Ok(())
}

/// Nothing in a tunnel is read, so it would lead past all that applies to requests for the rule's origin.
fn refuse_as_tunnel(found: Match<'_>) -> Result<Match<'_>, Refusal> {
    if found.rule.kind == RuleKind::Map {
        return Err(Refusal::new(403, "CONNECT needs a `map tunnel://` rule").page("access#connect_forbidden"));
    }
    Ok(found)
}

fn check_guards(transaction: &Transaction, rule: &Rule) -> Result<(), Refusal> {
    if ask_filters(transaction, rule) == Some(false) {
        return Err(admit::forbidden());
    }
    check_referer(transaction, rule)
}

fn ask_filters(transaction: &Transaction, rule: &Rule) -> Option<bool> {
    let Transaction { request, records, peer, .. } = transaction;
    rule.decide(&FilterQuery { client: peer.subject(records), local: peer.local.ip(), method: request.method_text() })
}

fn redirect(Transaction { request, .. }: &Transaction, found: &Match<'_>) -> Result<(), Refusal> {
    let RuleKind::Redirect { permanent } = found.rule.kind else { return Ok(()) };
    let temporary = if request.version == Version::Http10 { 302 } else { 307 };
    Err(Refusal::redirect(if permanent { 301 } else { temporary }, found.url(request.path_and_query())))
}

fn check_referer(transaction: &Transaction, rule: &Rule) -> Result<(), Refusal> {
    let Transaction { request, records, .. } = transaction;
    let referer = request.fields.get(Name::Referer);
    let is_asked = records.http_referer_filter && !transaction.peer.is_operator;
    let elsewhere = is_asked.then(|| rule.refuse_referer(referer, &request.url(), records));
    elsewhere.flatten().map_or(Ok(()), |location| Err(Refusal::redirect(302, location)))
}

/// Whether the origin's name must be resolved before the cache is asked.
#[inline]
pub fn needs_destination(config: &Config, records: &Records) -> bool {
    config.cache_rules.needs_destination() || config.parents.needs_destination() || !records.http_doc_in_cache_skip_dns
}

/// Applies `cache.config`, `normalize_ae` and `forward_client_host` to a routed transaction.
#[inline]
pub fn apply_rules(transaction: &mut Transaction, destination: Option<IpAddr>) {
    if transaction.records.url_remap_forward_client_host {
        forwarded::tell_site(transaction);
    }
    let config = &transaction.settings.config;
    transaction.route.destination = destination;
    normalise_accept_encoding(&mut transaction.request.fields, transaction.records.http_normalize_ae);
    transaction.control = match config.cache_rules.is_empty() {
        true => CacheControl::default(),
        false => {
            config.cache_rules.decide(transaction.route.query(transaction).received_on(transaction.peer.local.port()))
        }
    };
}
