//! `prefetch.so`: fetches the objects that come next in a sequence, before a client asks for them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use hashlink::LruCache;
use ringroad_plugins::{Flow, Hook, Hooks, Lookup, Metric, Plugin, Result, Scope, Setup, Transaction, Url};

use crate::background::{self, Declined, UnderWay};
use crate::cachekey::capture::Capture;
use crate::options::{each_option, is_true, leading_number};
use crate::syntax::{expect_scope, header_name, lock, query_pairs, warn_of_argument};

const OPTIONS: [&str; 15] = [
    "--front [=true]",
    "--api-header [=]",
    "--next-header [=]",
    "--fetch-policy [=]",
    "--fetch-count [=]",
    "--fetch-path-pattern [=]",
    "--fetch-query [=]",
    "--fetch-max [=]",
    "--replace-host [=]",
    "--name-space [=]",
    "--metrics-prefix [=]",
    "--exact-match [=true]",
    "--log-name [=]",
    "--cmcd-nor [=true]",
    "--fetch-overflow [=]",
];
const METRICS: [&str; 11] = [
    "active",
    "completed",
    "errors",
    "throttled",
    "already_cached",
    "total",
    "unique.yes",
    "unique.no",
    "match.yes",
    "match.no",
    "policy.no",
];
/// That of Traffic Server 9.2 and that of 10, since the other tier may be either.
const API_HEADERS: [&str; 2] = ["X-AppleCDN-Prefetch", "X-CDN-Prefetch"];
const MOST_FETCHES: usize = 1024;
const MOST_AHEAD: usize = 1000;
const FEWEST_RECENT: usize = 10;
const MOST_RECENT: usize = 10_000_000;

#[derive(Default)]
pub struct Prefetch {
    /// The front tier finds out what comes next. The back tier fetches what the front tier names, and keeps it.
    is_front: bool,
    /// Each marks a request as a prefetch between the tiers.
    api_headers: Vec<String>,
    count: usize,
    most_fetches: usize,
    patterns: Vec<Capture>,
    query_key: Option<String>,
    heeds_cmcd: bool,
    other_host: Option<String>,
    /// Whether the policy judges each URL that would be fetched, and not the one that the client has asked for.
    is_exact: bool,
    space: Arc<Space>,
}

/// What the rules of one `--name-space` share.
#[derive(Default)]
struct Space {
    under_way: UnderWay,
    /// With the policy `lru`, the URLs that have been dealt with lately.
    recent: Option<Mutex<LruCache<Vec<u8>, ()>>>,
    metrics: BTreeMap<&'static str, Metric>,
}

impl Prefetch {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        expect_scope(setup, Scope::Rule)?;
        let api_headers = API_HEADERS.map(String::from).into();
        let mut plugin = Self { api_headers, count: 1, most_fetches: MOST_FETCHES, ..Self::default() };
        let (mut policy, mut space, mut prefix) = ("simple", "default", "prefetch.stats");
        each_option(setup, &OPTIONS, |setup, name, value| {
            let mut is_on = || is_true(value, |why| setup.warn(format_args!("{name}: {why}")));
            match name {
                "--front" => plugin.is_front = is_on(),
                "--exact-match" => plugin.is_exact = is_on(),
                "--cmcd-nor" => plugin.heeds_cmcd = is_on(),
                "--api-header" => plugin.api_headers = vec![header_name(value)?],
                "--fetch-policy" => policy = value,
                "--fetch-count" => {
                    plugin.count = leading_number(value, 0..=usize::MAX, |why| setup.warn(why))?.min(MOST_AHEAD)
                }
                "--fetch-max" if value == "0" => {}
                "--fetch-max" => {
                    plugin.most_fetches =
                        leading_number(value, 1..=usize::MAX, |why| setup.warn(why))?.min(MOST_FETCHES)
                }
                "--fetch-path-pattern" => plugin.patterns.push(Capture::parse(value)?),
                "--fetch-query" => plugin.query_key = Some(value.into()),
                "--replace-host" => {
                    plugin.other_host = Some(Url::parse(format!("http://{value}/")).map(|_| value.into())?)
                }
                "--name-space" => space = value,
                "--metrics-prefix" => prefix = value,
                // Sums have 128 bits here, which is more than it can ask for.
                "--fetch-overflow" => {}
                "" => warn_of_argument(setup, value),
                _ => setup.warn(format_args!("{name} has no effect")),
            }
            Ok(())
        })?;
        plugin.space = Space::named(&format!("{prefix}.{space}"), policy, setup)?;
        Ok(plugin)
    }

    /// The client's URL with each of the paths that come next.
    fn next_urls(&self, transaction: &Transaction) -> Result<Vec<Url>> {
        let (mut url, request) = (transaction.pristine_url(), transaction.request());
        self.other_host.iter().try_for_each(|host| url.set_host(host).or_else(|_| url.set_authority(host)))?;
        let in_query = self
            .query_key
            .iter()
            .flat_map(|key| query_pairs(&url).filter_map(|pair| pair.strip_prefix(key.as_bytes())?.strip_prefix(b"=")));
        let of_cmcd = request.fields.members("Cmcd-Request").filter(|_| self.heeds_cmcd);
        let of_cmcd = of_cmcd.filter_map(|member| member.strip_prefix(b"nor=\"")?.strip_suffix(b"\""));
        // A client must not have another site fetched for it.
        let named = in_query.chain(of_cmcd).filter_map(|name| url.join(name).ok().filter(|it| it.has_origin_of(&url)));
        let mut urls: Vec<Url> = named.take(self.count).collect();
        if urls.is_empty() {
            while urls.len() < self.count {
                let mut replacements = self.patterns.iter().map(|pattern| pattern.apply(&url.path()[1..]));
                let Some(path) = replacements.find_map(|found| found.ok()?.pop()) else { break };
                url.set_path(evaluate(&path));
                urls.push(url.clone());
            }
            self.space.count(if urls.is_empty() { "match.no" } else { "match.yes" }, 1);
        }
        Ok(urls)
    }

    /// False if the fetch is not begun.
    fn begin(&self, transaction: &Transaction, url: Url) -> Result<bool> {
        let (space, mut request) = (self.space.clone(), background::request_like(transaction, url)?);
        request.fields.remove("Cmcd-Request");
        for name in &self.api_headers {
            if self.is_front { request.fields.set(name, "1")? } else { request.fields.remove(name) }
        }
        let ticket = match space.under_way.enter(&request.url, self.most_fetches) {
            Ok(ticket) => ticket,
            Err(why) => {
                space.count(if matches!(why, Declined::Duplicate) { "unique.no" } else { "throttled" }, 1);
                return Ok(false);
            }
        };
        ["unique.yes", "total", "active"].into_iter().for_each(|name| space.count(name, 1));
        background::fetch("prefetch.so", transaction, request, move |status| {
            drop(ticket);
            space.count("active", -1);
            space.count(if status.is_some() { "completed" } else { "errors" }, 1);
        });
        Ok(true)
    }

    /// For a request that is a prefetch itself.
    fn answer(&self, transaction: &Transaction) -> Result<()> {
        let is_cached = transaction.lookup() == Some(Lookup::Fresh);
        self.space.count("already_cached", is_cached.into());
        let (status, text) = match self.is_front {
            true if !is_cached => return Ok(()),
            false if !is_cached && self.begin(transaction, transaction.pristine_url())? => (200, "fetch scheduled\n"),
            _ => (208, "fetch not scheduled\n"),
        };
        transaction.set_error_body("text/plain", text);
        transaction.set_status(status);
        Ok(())
    }
}

impl Space {
    fn named(name: &str, policy: &str, setup: &mut Setup<'_>) -> Result<Arc<Self>> {
        static ALL: Mutex<BTreeMap<(String, String), Arc<Space>>> = Mutex::new(BTreeMap::new());
        let recent = match policy.split_once(':').unwrap_or((policy, "10")) {
            ("simple", _) => None,
            ("lru", size) => {
                let size = leading_number(size, 0..=usize::MAX, |why| setup.warn(why))?;
                Some(Mutex::new(LruCache::new(size.clamp(FEWEST_RECENT, MOST_RECENT))))
            }
            _ => return Err(format!("expected the policy simple or lru:SIZE, not {policy:?}").into()),
        };
        let metrics = METRICS.into_iter().map(|own| Ok((own, Metric::named(&format!("{name}.fetch.{own}"))?)));
        let space = Self { under_way: UnderWay::default(), recent, metrics: metrics.collect::<Result<_>>()? };
        Ok(lock(&ALL).entry((name.into(), policy.into())).or_insert_with(|| Arc::new(space)).clone())
    }

    fn count(&self, name: &str, amount: i64) {
        self.metrics.get(name).inspect(|metric| metric.add(amount));
    }

    /// Notes `url`, and says whether it was not among the recent ones.
    fn is_new(&self, url: &Url) -> bool {
        let is_new = self.recent.as_ref().is_none_or(|recent| lock(recent).insert(url.to_bytes(), ()).is_none());
        self.count("policy.no", (!is_new).into());
        is_new
    }
}

impl Plugin for Prefetch {
    fn hooks(&self) -> Hooks {
        Hook::CacheLookupComplete | Hook::SendResponse
    }

    fn concerns(&self, _: &[u8], has_field: &dyn Fn(&str) -> bool) -> bool {
        self.is_front || self.api_headers.iter().any(|name| has_field(name))
    }

    async fn handle(&self, hook: Hook, transaction: &Transaction) -> Result<Flow> {
        let is_prefetch = self.api_headers.iter().any(|name| transaction.request().fields.has(name));
        let has_succeeded = transaction.response().is_some_and(|it| matches!(it.status(), 200 | 206 | 304));
        if transaction.request().method() != "GET" {
            return Ok(Flow::Continue);
        } else if is_prefetch && hook == Hook::CacheLookupComplete {
            self.answer(transaction)?;
        } else if !is_prefetch
            && self.is_front
            && has_succeeded
            && (self.is_exact || self.space.is_new(&transaction.pristine_url()))
        {
            for url in self.next_urls(transaction)?.into_iter().filter(|url| !self.is_exact || self.space.is_new(url)) {
                self.begin(transaction, url)?;
            }
        }
        Ok(Flow::Continue)
    }
}

/// Replaces each `{A+B}` or `{A-B}` by its result. `{WIDTH:A+B}` fills it up with zeros.
fn evaluate(mut path: &[u8]) -> Vec<u8> {
    let result_of = |expression: &[u8]| {
        let text = str::from_utf8(expression).ok()?;
        let (width, sum) =
            text.split_once(':').map_or(Some((0, text)), |(width, sum)| Some((width.parse::<u8>().ok()?, sum)))?;
        let number = |text: &str| text.parse::<u128>().ok();
        let value = match (sum.split_once('+'), sum.split_once('-')) {
            (Some((left, right)), _) => number(left)?.checked_add(number(right)?)?,
            (_, Some((left, right))) => number(left)?.saturating_sub(number(right)?),
            _ => number(sum)?,
        };
        Some(format!("{value:00$}", usize::from(width)))
    };
    let mut result = Vec::new();
    while let Some(start) = memchr::memchr(b'{', path)
        && let Some(len) = memchr::memchr(b'}', &path[start..])
    {
        result.extend_from_slice(&path[..start]);
        result.extend(
            result_of(&path[start + 1..start + len]).map_or(path[start..=start + len].to_vec(), String::into_bytes),
        );
        path = &path[start + len + 1..];
    }
    [result, path.to_vec()].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_in_braces_are_worked_out() {
        assert_eq!(evaluate(b"a-{9+1}/{4:007+2}/{1-2}/{x}/{"), b"a-10/0009/0/{x}/{");
    }
}
