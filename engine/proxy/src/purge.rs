//! `PURGE`: of one URL, or with `Purge-By` of all that lie under it, match a pattern or carry a tag.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::context::{Proxy, RequestContext};
use crate::fleet;
use crate::key::{self, client_url};
use crate::local_reply::LocalReply;
use bytes::Bytes;
use ringroad_cache::rules::{self, Mode, Rule, Test};
use ringroad_cache::{NameKind, Purge, PurgeError, purge};
use ringroad_cache_store::RuleError;
use ringroad_http::split_tags;
use ringroad_plugins::ObjectKey;
use ringroad_telemetry::CacheResult;
use ringroad_txn::{Outcome, Request};

/// The most places at origins that one purge may reach.
const SCOPE_LIMIT: usize = 1024;

/// The beginning of some keys, and the path that clients use for it.
type KeyScope = (Vec<u8>, Vec<u8>);

/// How a purge has gone.
pub struct Purged {
    /// False if it is known that there was nothing to purge. In a fleet, that is never known.
    pub found: bool,
    /// The nodes of the fleet that have come this far have applied it.
    pub position: Option<ringroad_fleet::Position>,
}

pub async fn purge(cx: &RequestContext) -> Result<(), LocalReply> {
    let request = cx.txn.request();
    let mode = match only(&request, "Purge-Mode")? {
        Some(mode) if mode.eq_ignore_ascii_case(b"soft") => Mode::Soft,
        Some(mode) if !mode.eq_ignore_ascii_case(b"hard") => {
            return Err(LocalReply::new(400, "Purge-Mode must be hard or soft"));
        }
        _ => Mode::Hard,
    };
    let test = only(&request, "Purge-By")?.map(read_test).transpose()?;
    if !purge_under(cx, mode, test).await?.found {
        return Err(LocalReply::new(404, "the object is not in the cache"));
    }
    cx.txn.log.outcome.set(Outcome { result: Some(CacheResult::DiskHit), ..Outcome::default() });
    cx.txn.response.replace(cx.reply.borrow_mut().make_local(200, "", Bytes::new()));
    Ok(())
}

/// Purges the request's own object, or with a `test` those under its URL.
pub async fn purge_under(cx: &RequestContext, mode: Mode, test: Option<Test>) -> Result<Purged, LocalReply> {
    carry_out(&cx.proxy, purges_for(cx, mode, test.as_ref())?, Some(cx)).await
}

/// Purges the objects of every site that pass `test`.
pub async fn purge_everywhere(proxy: &Proxy, mode: Mode, test: Test) -> Result<Purged, LocalReply> {
    carry_out(proxy, vec![Purge::Rules(vec![Rule::of_keys(mode, Bytes::new(), test)])], None).await
}

/// What a purge of the request's object, or of those under its URL, comes to on this node.
pub fn purges_for(cx: &RequestContext, mode: Mode, test: Option<&Test>) -> Result<Vec<Purge>, LocalReply> {
    let Some(test) = test else {
        let methods = [false].into_iter().chain(cx.txn.records().http_cache_post_method.then_some(true));
        return Ok(methods.map(|is_post| Purge::Key(key::bare(&key::with_method(cx, is_post)), mode)).collect());
    };
    Ok(vec![Purge::Rules(rules_for(cx, mode, test)?)])
}

/// The fleet comes first: from then on, no parent that lacks the purge can refill what it removes here.
pub async fn carry_out(
    proxy: &Proxy,
    purges: Vec<Purge>,
    request: Option<&RequestContext>,
) -> Result<Purged, LocalReply> {
    proxy.cache.await_recovery(Duration::MAX).await;
    let (mut spread, mut found) = (None, false);
    // What a plugin has written for itself is this node's alone.
    let is_plugins_own =
        |cx: &RequestContext| !cx.txn.route.borrow().is_remapped && ObjectKey::is_own(&cx.txn.key.borrow().text);
    if let Some(member) = proxy.fleet.as_ref().filter(|_| !request.is_some_and(is_plugins_own)) {
        let config = proxy.config();
        spread = Some(Box::pin(fleet::spread::spread(member, &config.config, &purges, request)).await?);
    }
    // The stream has brought it back already, and would again after a crash, so no disk need be waited for.
    if let (Some(member), Some(&Ok(position))) = (&proxy.fleet, spread.as_ref())
        && member.progress().has_applied(position)
        && !proxy.cache.cache.handover.is_released()
    {
        proxy.cache.cache.handover.outlast_predecessor().await;
        return Ok(Purged { found: true, position: Some(position) });
    }
    for purge in purges {
        found |= purge::carry_out(&proxy.cache, purge).await?;
    }
    let unspread = |cause| LocalReply::new(503, format!("purged on this node, but it did not spread: {cause}"));
    let position = spread.transpose().map_err(unspread)?;
    Ok(Purged { found: found || position.is_some(), position })
}

fn only<'a>(request: &'a Request, name: &'static str) -> Result<Option<&'a [u8]>, LocalReply> {
    let mut lines = request.headers().named(name);
    let first = lines.next();
    lines.next().map_or(Ok(first), |_| Err(LocalReply::new(400, format!("{name} may be given once only"))))
}

fn read_test(value: &[u8]) -> Result<Test, LocalReply> {
    let (kind, rest) = value.split_at(value.iter().position(u8::is_ascii_whitespace).unwrap_or(value.len()));
    match (&kind.to_ascii_lowercase()[..], rest.trim_ascii()) {
        (b"prefix", []) => Ok(Test::All),
        (b"tag", tags) if split_tags(tags).next().is_some() => Ok(Test::Tags(Bytes::copy_from_slice(tags))),
        (b"regex", pattern @ [_, ..]) => match rules::compile(&String::from_utf8_lossy(pattern)) {
            Ok(pattern) => Ok(Test::Pattern { pattern, client_path: Bytes::new() }),
            Err(error) => Err(LocalReply::new(400, format!("the regular expression cannot be used: {error}"))),
        },
        _ => Err(LocalReply::new(400, "Purge-By must be `prefix`, `regex EXPRESSION` or `tag TAG...`")),
    }
}

/// One rule for the objects that were fetched under the request's URL, and more for the keys that such URLs lead to,
/// which a request for another URL may have filled.
fn rules_for(cx: &RequestContext, mode: Mode, test: &Test) -> Result<Vec<Rule>, LocalReply> {
    let rule = |kind, scope: &[u8], client_path: &[u8], covers_unnamed| {
        let test = match test.clone() {
            Test::Pattern { pattern, .. } => {
                Test::Pattern { pattern, client_path: Bytes::copy_from_slice(client_path) }
            }
            other => other,
        };
        Rule { mode, kind, scope: Bytes::copy_from_slice(scope), test, covers_unnamed }
    };
    let (config, url, received) = (cx.txn.config(), cx.txn.pristine_url(), cx.received_url());
    let has_plugins = !config.plugins.global.is_empty() || config.remap.rules().iter().any(|it| it.plugins.is_some());
    let mut rules = vec![rule(NameKind::Url, &client_url(&url), url.path_and_query(), has_plugins)];
    if *received != *url {
        rules.push(rule(NameKind::Url, &client_url(&received), received.path_and_query(), has_plugins));
    }
    rules.extend(key_scopes(cx)?.iter().map(|(scope, path)| rule(NameKind::Key, scope, path, false)));
    Ok(rules)
}

/// Those under the request's URL. There is one for each remap rule that takes a part of its path elsewhere.
fn key_scopes(cx: &RequestContext) -> Result<Vec<KeyScope>, LocalReply> {
    let (txn, url) = (&cx.txn, cx.txn.pristine_url());
    let (own, mut other) = (url.path_and_query(), url.clone());
    let mut scopes = vec![(txn.key.borrow().name().to_vec(), own.to_vec())];
    let below = own.strip_prefix(b"/").unwrap_or(own);
    let paths = txn.settings.config.remap.rules().iter().map(|rule| rule.path().as_bytes());
    let deeper: BTreeSet<&[u8]> = paths.filter(|path| path.len() > below.len() && path.starts_with(below)).collect();
    for path in [own.to_vec()].into_iter().chain(deeper.into_iter().map(|path| [b"/", path].concat())) {
        other.set_path_and_query(&path);
        let Ok(key) = key::without_plugins(txn.config(), &txn.settings.records, &other, txn.peer.local.port()) else {
            continue;
        };
        let key = key.name();
        let covers = |(scope, client_path): &KeyScope| {
            key.strip_prefix(&scope[..]).is_some_and(|rest| Some(rest) == path.strip_prefix(&client_path[..]))
        };
        if !scopes.iter().any(covers) {
            scopes.push((key.to_vec(), path));
        }
        if scopes.len() > SCOPE_LIMIT {
            return Err(LocalReply::new(
                400,
                format!("more than {SCOPE_LIMIT} remap rules lie under this URL; purge a longer one"),
            ));
        }
    }
    Ok(scopes)
}

impl From<PurgeError> for LocalReply {
    fn from(error: PurgeError) -> Self {
        Self::new(if matches!(error, PurgeError::Rule(RuleError::TooLarge(_))) { 400 } else { 503 }, error.to_string())
    }
}
