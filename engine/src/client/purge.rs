//! `PURGE`: of one URL, or with `Purge-By` of all that lie under it, match a pattern or carry a tag.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use ringroad_cache_store::RuleError;
use ringroad_http::split_tags;
use ringroad_telemetry::CacheResult;

use super::names::{client_url, plain_key};
use super::{Outcome, Refusal, Reply, Route, Visit};
use crate::cache::NameKind;
use crate::cache::purge::{self, PurgeError};
use crate::cache::rules::{self, Mode, Rule, Test};
use crate::cache::succession::Purge;
use crate::transaction::Transaction;

/// The most places at origins that one purge may reach.
const SCOPE_LIMIT: usize = 1024;

/// The beginning of some keys, and the path that clients use for it.
type KeyScope = (Vec<u8>, Vec<u8>);

pub async fn purge(visit: Visit<'_>) -> Result<Reply, Refusal> {
    let mode = match only(visit, "Purge-Mode")? {
        Some(mode) if mode.eq_ignore_ascii_case(b"soft") => Mode::Soft,
        Some(mode) if !mode.eq_ignore_ascii_case(b"hard") => {
            return Err(Refusal::new(400, "Purge-Mode must be hard or soft"));
        }
        _ => Mode::Hard,
    };
    let test = only(visit, "Purge-By")?.map(read_test).transpose()?;
    if !purge_under(visit, mode, test).await? {
        return Err(Refusal::new(404, "the object is not in the cache"));
    }
    let outcome = Outcome { verdict: Some(CacheResult::DiskHit), ..Outcome::default() };
    Ok(Reply { outcome, ..Reply::own(visit.shard, 200, "", Bytes::new()) })
}

/// Purges the request's own object, or with a `test` those under its URL. False if it is known that there was none.
pub async fn purge_under(visit: Visit<'_>, mode: Mode, test: Option<Test>) -> Result<bool, Refusal> {
    let Visit { shard, transaction, .. } = visit;
    shard.await_cache(Duration::MAX).await;
    let Some(test) = test else {
        let mut route = transaction.route.clone();
        let mut found = purge::carry_out(shard, Purge::Key(route.cache_key(), mode)).await?;
        if transaction.records.http_cache_post_method {
            route.name_post();
            found |= purge::carry_out(shard, Purge::Key(route.cache_key(), mode)).await?;
        }
        return Ok(found);
    };
    purge::carry_out(shard, Purge::Rules(rules_for(transaction, mode, &test)?)).await?;
    Ok(true)
}

fn only<'a>(visit: Visit<'a>, name: &'static str) -> Result<Option<&'a [u8]>, Refusal> {
    let mut lines = visit.transaction.request.fields.named(name);
    let first = lines.next();
    lines.next().map_or(Ok(first), |_| Err(Refusal::new(400, format!("{name} may be given once only"))))
}

fn read_test(value: &[u8]) -> Result<Test, Refusal> {
    let (kind, rest) = value.split_at(value.iter().position(u8::is_ascii_whitespace).unwrap_or(value.len()));
    match (&kind.to_ascii_lowercase()[..], rest.trim_ascii()) {
        (b"prefix", []) => Ok(Test::All),
        (b"tag", tags) if split_tags(tags).next().is_some() => Ok(Test::Tags(Bytes::copy_from_slice(tags))),
        (b"regex", pattern @ [_, ..]) => match rules::compile(&String::from_utf8_lossy(pattern)) {
            Ok(pattern) => Ok(Test::Pattern { pattern, client_path: Bytes::new() }),
            Err(error) => Err(Refusal::new(400, format!("the regular expression cannot be used: {error}"))),
        },
        _ => Err(Refusal::new(400, "Purge-By must be `prefix`, `regex EXPRESSION` or `tag TAG...`")),
    }
}

/// One rule for the objects that were fetched under the request's URL, and more for the keys that such URLs lead to,
/// which a request for another URL may have filled.
fn rules_for(transaction: &Transaction, mode: Mode, test: &Test) -> Result<Vec<Rule>, Refusal> {
    let rule = |kind, scope: &[u8], client_path: &[u8], covers_unnamed| {
        let test = match test.clone() {
            Test::Pattern { pattern, .. } => {
                Test::Pattern { pattern, client_path: Bytes::copy_from_slice(client_path) }
            }
            other => other,
        };
        Rule { mode, kind, scope: Bytes::copy_from_slice(scope), test, covers_unnamed }
    };
    let (config, request) = (&transaction.settings.config, &transaction.request);
    let has_plugins = !config.plugins.global.is_empty() || config.remap.rules().iter().any(|it| it.plugins.is_some());
    let mut rules = vec![rule(NameKind::Url, &client_url(request), request.path_and_query(), has_plugins)];
    if let Some(url) = transaction.plugged.received_url() {
        let path = &url[memchr::memchr_iter(b'/', url).nth(2).unwrap_or(url.len())..];
        rules.push(rule(NameKind::Url, url, path, has_plugins));
    }
    rules.extend(key_scopes(transaction)?.iter().map(|(scope, path)| rule(NameKind::Key, scope, path, false)));
    Ok(rules)
}

/// Those under the request's URL. There is one for each remap rule that takes a part of its path elsewhere.
fn key_scopes(transaction: &Transaction) -> Result<Vec<KeyScope>, Refusal> {
    let (own, mut route) = (transaction.request.path_and_query(), Route::default());
    let mut scopes = vec![(transaction.route.key_prefix().to_vec(), own.to_vec())];
    let below = own.strip_prefix(b"/").unwrap_or(own);
    let paths = transaction.settings.config.remap.rules().iter().map(|rule| rule.path().as_bytes());
    let deeper: BTreeSet<&[u8]> = paths.filter(|path| path.len() > below.len() && path.starts_with(below)).collect();
    for path in [own.to_vec()].into_iter().chain(deeper.into_iter().map(|path| [b"/", path].concat())) {
        let Some(key) = plain_key(transaction, &path, &mut route) else { continue };
        let covers = |(scope, client_path): &KeyScope| {
            key.strip_prefix(&scope[..]).is_some_and(|rest| Some(rest) == path.strip_prefix(&client_path[..]))
        };
        if !scopes.iter().any(covers) {
            scopes.push((key.to_vec(), path));
        }
        if scopes.len() > SCOPE_LIMIT {
            return Err(Refusal::new(
                400,
                format!("more than {SCOPE_LIMIT} remap rules lie under this URL; purge a longer one"),
            ));
        }
    }
    Ok(scopes)
}

impl From<PurgeError> for Refusal {
    fn from(error: PurgeError) -> Self {
        Self::new(if matches!(error, PurgeError::Rule(RuleError::TooLarge(_))) { 400 } else { 503 }, error.to_string())
    }
}
