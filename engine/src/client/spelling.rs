//! Keeps other spellings of a URL from leading past a rule's guards, or out of the rule's target.

use ringroad_config::{Config, Match, RemapQuery, Respelt, Rule, path};
use ringroad_http::{Form, Name, Request};

use super::Refusal;
use super::route::remap_query;
use crate::transaction::Transaction;

/// The request in the spelling that rules are to judge, if that is not the client's.
#[inline]
pub fn respelt(config: &Config, request: &Request, recv_port: u16, is_websocket: bool) -> Option<Request> {
    let query = remap_query(request, recv_port, request.path_and_query(), is_websocket);
    if query.is_plain() || request.form == Form::Asterisk {
        return None;
    }
    config.remap.respell(&query).map(|spelling| with_spelling(request, &spelling))
}

/// Global plugins see a request before any rule does.
pub fn respell_for_plugins(transaction: &mut Transaction) -> Result<(), Refusal> {
    let query = query_of(transaction);
    if query.is_plain() {
        return Ok(());
    }
    if let Some(spelling) = query.respelt_for_plugins() {
        transaction.request = with_spelling(&transaction.request, &spelling);
    }
    if path::may_step_up(transaction.request.path_and_query()) { Err(steps_up()) } else { Ok(()) }
}

/// The guarded rules that the request does not meet, although its origin may take it for one that would. Their guards
/// apply too. Fails if there is no safe way to pass it on.
#[inline]
pub fn rules_passed_by<'a>(
    config: &'a Config,
    query: &RemapQuery<'_>,
    found: Option<&Match<'_>>,
) -> Result<Vec<&'a Rule>, Refusal> {
    let remap = &config.remap;
    let mut rules = found.map(|found| remap.rules_on_other_ports(query, found)).unwrap_or_default();
    if query.is_websocket && remap.has_guards() {
        let is_narrower = |rule: &&Rule| match found.map(|found| found.rule) {
            Some(own) if own.site().is_some() => rule.site().is_some() && rule.path().len() > own.path().len(),
            _ => true,
        };
        rules.extend(rules_for_pages(config, query)?.into_iter().filter(is_narrower));
    }
    if !query.is_plain() {
        rules.extend(rules_of_readings(config, query, found.map(|found| found.rule))?);
    }
    rules.retain(|rule| rule.is_guarded());
    Ok(rules)
}

/// The rules that a request for a WebSocket would meet as a plain GET, which is what an origin may take it for.
pub fn rules_for_pages<'a>(config: &'a Config, query: &RemapQuery<'_>) -> Result<Vec<&'a Rule>, Refusal> {
    let query = RemapQuery { is_websocket: false, ..*query };
    let mut rules = config.remap.rules_of_readings(&query).map_err(|_| ambiguous())?;
    rules.extend(config.remap.decide(&query).map(|found| found.rule));
    Ok(rules)
}

#[inline]
pub fn query_of(transaction: &Transaction) -> RemapQuery<'_> {
    let request = &transaction.request;
    remap_query(request, transaction.peer.local.port(), request.path_and_query(), transaction.is_websocket())
}

#[cold]
fn rules_of_readings<'a>(
    config: &'a Config,
    query: &RemapQuery<'_>,
    own: Option<&Rule>,
) -> Result<Vec<&'a Rule>, Refusal> {
    let path = query.path_and_query;
    // A plugin may put any part of the path under a target of its own.
    if own.is_some_and(|rule| rule.is_left_by(path) || rule.plugins.is_some() && path::may_step_up(path)) {
        return Err(steps_up());
    }
    if !config.remap.has_guards() {
        return Ok(Vec::new());
    }
    let rules = config.remap.rules_of_readings(query).map_err(|_| ambiguous())?;
    // The plugins of another rule may be guards, and cannot be asked.
    if rules.iter().any(|rule| rule.plugins.is_some()) { Err(ambiguous()) } else { Ok(rules) }
}

#[cold]
fn with_spelling(request: &Request, Respelt { host, path_and_query }: &Respelt) -> Request {
    let mut fields = request.fields.clone();
    if host != request.host() && fields.has(Name::Host) {
        let port = request.port.map(|port| format!(":{port}")).unwrap_or_default();
        fields.set(Name::Host, [host, port.as_bytes()].concat());
    }
    request.remade(&String::from_utf8_lossy(request.method_text()), host, path_and_query, fields)
}

fn steps_up() -> Refusal {
    Refusal::new(400, "the path has a disguised `..`, which could lead out of the remap rule's target")
}

fn ambiguous() -> Refusal {
    Refusal::new(400, "the path is ambiguous: servers could read it as belonging to different remap rules")
}
