//! `PURGE`: of one URL, or with `Purge-By` of all that lie under it, match a pattern or carry a tag.

use std::time::Duration;

use bytes::Bytes;
use ringroad_cache_store::RuleError;
use ringroad_http::split_tags;
use ringroad_telemetry::CacheResult;

use super::{Outcome, Refusal, Reply, Route, Visit};
use crate::cache::purge::{self, PurgeError};
use crate::cache::rules::{self, Mode, Rule, Test};
use crate::cache::succession::Purge;

/// The most remap rules that one purge may reach.
const SCOPE_LIMIT: usize = 64;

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
    for (scope, client_path) in scopes(visit)? {
        let test = match test.clone() {
            Test::Pattern { pattern, .. } => Test::Pattern { pattern, client_path },
            other => other,
        };
        purge::carry_out(shard, Purge::Rule(Rule { mode, scope, test })).await?;
    }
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

/// The beginnings of the keys under the request's URL, each with the client's path for it. There is one for each
/// remap rule that takes a part of that path elsewhere.
fn scopes(visit: Visit<'_>) -> Result<Vec<(Bytes, Bytes)>, Refusal> {
    let (config, transaction) = (&visit.transaction.settings.config, visit.transaction);
    let (request, mut route) = (&transaction.request, Route::default());
    let (own, copy) = (request.path_and_query(), Bytes::copy_from_slice);
    let mut scopes = vec![(copy(transaction.route.key_prefix()), copy(own))];
    let below = own.strip_prefix(b"/").unwrap_or(own);
    for rule in config
        .remap
        .rules()
        .iter()
        .filter(|rule| rule.path().len() > below.len() && rule.path().as_bytes().starts_with(below))
    {
        let path = [b"/", rule.path().as_bytes()].concat();
        let is_covered = |route: &Route| {
            let is_same = |(scope, client_path): &(Bytes, Bytes)| {
                route
                    .key_prefix()
                    .strip_prefix(&scope[..])
                    .is_some_and(|rest| Some(rest) == path.strip_prefix(&client_path[..]))
            };
            scopes.iter().any(is_same)
        };
        if route.find(config, &transaction.records, request, transaction.peer.local.port(), &path).is_ok()
            && !is_covered(&route)
        {
            scopes.push((copy(route.key_prefix()), path.into()));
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
