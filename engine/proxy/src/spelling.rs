//! Keeps other spellings of a URL from leading past a rule's guards, or out of the rule's target.

use crate::local_reply::LocalReply;
use ringroad_config::{Config, Match, Normalised, RemapQuery, Rule, Scheme, path};
use ringroad_http::{Form, Name};
use ringroad_plugins::host::CorePlugins;
use ringroad_txn::{Txn, Url};

/// Gives the request the spelling that rules are to judge. Returns whether it has a plain one, which has no other reading.
#[inline]
pub fn respell(txn: &Txn) -> bool {
    let request = txn.request.borrow();
    let query = query_of(txn, &request.url);
    if query.is_plain() {
        return true;
    }
    let spelling = txn.config().remap.respell(&query).filter(|_| txn.received.get().form != Form::Asterisk);
    drop(request);
    spelling.inspect(|spelling| respell_request(txn, spelling));
    false
}

/// Gives a URL that a GET would have the spelling that rules are to judge.
pub fn respell_url(config: &Config, url: &mut Url, recv_port: u16) {
    let query = remap_query(url, recv_port);
    (!query.is_plain()).then(|| config.remap.respell(&query)).flatten().inspect(|spelling| set_spelling(url, spelling));
}

/// Global plugins see a request before any rule does.
#[inline]
pub fn respell_for_plugins(txn: &Txn, plugins: &CorePlugins) -> Result<(), LocalReply> {
    let request = txn.request.borrow();
    let query = query_of(txn, &request.url);
    if query.is_plain() || !plugins.any_global_concerned(&request) {
        return Ok(());
    }
    let spelling = query.respelt_for_plugins();
    drop(request);
    spelling.inspect(|spelling| respell_request(txn, spelling));
    if path::may_step_up(txn.request().url.path_and_query()) { Err(steps_up()) } else { Ok(()) }
}

/// The guarded rules that the request does not meet, although its origin may take it for one that would. Their guards
/// apply too. Fails if there is no safe way to pass it on.
#[inline]
pub fn rules_passed_by<'a>(
    config: &'a Config,
    query: &RemapQuery<'_>,
    found: Option<&Match<'_>>,
    is_plain: bool,
) -> Result<Vec<&'a Rule>, LocalReply> {
    let remap = &config.remap;
    let mut rules = found.map(|found| remap.rules_on_other_ports(query, found)).unwrap_or_default();
    if query.is_websocket && remap.has_guards() {
        let is_narrower = |rule: &&Rule| match found.map(|found| found.rule) {
            Some(own) if own.site().is_some() => rule.site().is_some() && rule.path().len() > own.path().len(),
            _ => true,
        };
        rules.extend(rules_for_pages(config, query)?.into_iter().filter(is_narrower));
    }
    if !is_plain && !query.is_plain() {
        rules.extend(rules_of_readings(config, query, found.map(|found| found.rule))?);
    }
    rules.retain(|rule| rule.is_guarded());
    Ok(rules)
}

/// The rules that a request for a WebSocket would meet as a plain GET, which is what an origin may take it for.
pub fn rules_for_pages<'a>(config: &'a Config, query: &RemapQuery<'_>) -> Result<Vec<&'a Rule>, LocalReply> {
    let query = RemapQuery { is_websocket: false, ..*query };
    let mut rules = config.remap.rules_of_readings(&query).map_err(|_| ambiguous())?;
    rules.extend(config.remap.decide(&query).map(|found| found.rule));
    Ok(rules)
}

/// What the rules are asked about a GET of `url`.
#[inline]
pub fn remap_query(url: &Url, recv_port: u16) -> RemapQuery<'_> {
    let (scheme, host, path_and_query) = (url.scheme(), url.host_bytes(), url.path_and_query());
    RemapQuery { scheme, host, port: url.port(), recv_port, path_and_query, is_websocket: false }
}

/// What the rules are asked about the transaction's request, which has this URL.
#[inline]
pub fn query_of<'a>(txn: &Txn, url: &'a Url) -> RemapQuery<'a> {
    let mut query = RemapQuery { is_websocket: txn.is_websocket(), ..remap_query(url, txn.peer.local.port()) };
    if txn.received.get().form == Form::Authority {
        // CONNECT names no scheme, so its port must tell.
        query.scheme = if query.port == 80 { Scheme::Http } else { Scheme::Https };
    }
    query
}

#[cold]
fn rules_of_readings<'a>(
    config: &'a Config,
    query: &RemapQuery<'_>,
    own: Option<&Rule>,
) -> Result<Vec<&'a Rule>, LocalReply> {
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
fn respell_request(txn: &Txn, spelling: &Normalised) {
    let mut request = txn.request_mut();
    let changes_host = spelling.host != request.url.host_bytes() && request.headers().has(Name::Host);
    set_spelling(&mut request.url, spelling);
    if changes_host {
        request.set_host_from_url();
    }
}

fn set_spelling(url: &mut Url, Normalised { host, path_and_query }: &Normalised) {
    url.begin_anew(url.scheme(), host, url.named_port()).extend_from_slice(path_and_query);
}

fn steps_up() -> LocalReply {
    LocalReply::new(400, "the path has a disguised `..`, which could lead out of the remap rule's target")
}

fn ambiguous() -> LocalReply {
    LocalReply::new(400, "the path is ambiguous: servers could read it as belonging to different remap rules")
}
