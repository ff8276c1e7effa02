//! Finds a request's remap rule, applies the guards on it, and routes the request by it.

use std::net::IpAddr;

use ringroad_config::{CacheControl, Config, FilterQuery, Match, Records, RuleKind};
use ringroad_http::{Name, Version, normalise_accept_encoding};

use super::route::rule_for;
use super::{Refusal, admit};
use crate::transaction::{Transaction, Tunnel};

#[inline]
pub fn remap(transaction: &mut Transaction) -> Result<(), Refusal> {
    if transaction.sni_rule.is_some() {
        transaction.route.go_to(&transaction.request, true);
        return admit::check_method(transaction);
    }
    let (config, request, local) = (&transaction.settings.config, &transaction.request, transaction.peer.local);
    let tunnel = || config.remap.decide_tunnel(request.host(), request.port.unwrap_or_default());
    let by_url = || rule_for(config, request, local.port(), request.path_and_query(), transaction.is_websocket());
    let found = match transaction.tunnel {
        None | Some(Tunnel::WebSocket) => by_url(),
        Some(Tunnel::Connect) => tunnel().or_else(by_url),
        Some(Tunnel::Blind) => tunnel(),
    };
    let guarded = found.as_ref().filter(|found| found.rule.is_guarded() && !transaction.peer.is_operator);
    match guarded.and_then(|found| ask_filters(transaction, found)) {
        Some(false) => return Err(admit::forbidden()),
        None if found.as_ref().is_none_or(|found| found.rule.obeys_ip_allow) => admit::check_method(transaction)?,
        _ => {}
    }
    if let Some(found) = found.as_ref().filter(|found| found.rule.is_guarded() || found.rule.kind != RuleKind::Map) {
        check_guards(transaction, found)?;
    }
    let Transaction { route, records, request, .. } = transaction;
    route.follow(found.as_ref(), records, request, request.path_and_query())?;
    route.plugins = found
        .and_then(|found| found.rule.plugins)
        .filter(|&chain| transaction.settings.plugins.is_active(chain, request));
    Ok(())
}

fn ask_filters(transaction: &Transaction, found: &Match<'_>) -> Option<bool> {
    let Transaction { request, records, peer, .. } = transaction;
    found.rule.decide(&FilterQuery {
        client: peer.subject(records),
        local: peer.local.ip(),
        method: request.method_text(),
    })
}

fn check_guards(transaction: &Transaction, found: &Match<'_>) -> Result<(), Refusal> {
    let Transaction { request, records, .. } = transaction;
    if let RuleKind::Redirect { permanent } = found.rule.kind {
        let temporary = if request.version == Version::Http10 { 302 } else { 307 };
        return Err(Refusal::redirect(if permanent { 301 } else { temporary }, found.url(request.path_and_query())));
    }
    let referer = request.fields.get(Name::Referer);
    let is_asked = records.http_referer_filter && !transaction.peer.is_operator;
    let elsewhere = is_asked.then(|| found.rule.refuse_referer(referer, &request.url(), records));
    elsewhere.flatten().map_or(Ok(()), |location| Err(Refusal::redirect(302, location)))
}

/// Whether the origin's name must be resolved before the cache is asked.
#[inline]
pub fn needs_destination(config: &Config, records: &Records) -> bool {
    config.cache_rules.needs_destination() || config.parents.needs_destination() || !records.http_doc_in_cache_skip_dns
}

/// Applies `cache.config` and `normalize_ae` to a routed transaction.
#[inline]
pub fn apply_rules(transaction: &mut Transaction, destination: Option<IpAddr>) {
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
