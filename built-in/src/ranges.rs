//! `slice.so` and `cache_range_requests.so`. The cache stores ranges by itself, and these only steer that.

use ringroad_plugins::{Flow, Hook, Hooks, Lookup, Overrides, Pattern, Plugin, Result, Setup, Transaction, Url};

use crate::options::{each_option, leading_number};
use crate::syntax::{header_name, pattern, warn_of_argument};

const SLICE_OPTIONS: [&str; 17] = [
    "--blockbytes -b =",
    "--blockbytes-test --test-blockbytes -t =",
    "--exclude-regex -e =",
    "--include-regex -i =",
    "--remap-host -r =",
    "--skip-header -s =",
    "--strip-range-for-head -h",
    "--crr-ims-header -c =",
    "--crr-ident-header -g =",
    "--ref-relative -l",
    "--prefetch-count -f =",
    "--disable-errorlog -d",
    "--pace-errorlog -p =",
    "--minimum-size -m =",
    "--metadata-cache-size -z =",
    "--stats-prefix -x =",
    "--throttle",
];
const RANGE_OPTIONS: [&str; 8] = [
    "--consider-ims -c",
    "--ims-header -i =",
    "--consider-ident -d",
    "--ident-header -j =",
    "--ps-cachekey -p",
    "--no-modify-cachekey -n",
    "--verify-cacheability -v",
    "--cache-complete-responses -r",
];
const USUAL_BLOCK_BYTES: u32 = 1 << 20;

/// Undoes the records that would keep the cache from storing ranges.
pub fn range_records() -> Result<Overrides> {
    let mut overrides = Overrides::default();
    overrides.add("proxy.config.http.cache.range.lookup", "1")?;
    overrides.add("proxy.config.http.cache.range.write", "1")?;
    Ok(overrides)
}

pub struct Slice {
    records: Overrides,
    block_bytes: u32,
    /// With whether the URLs that it matches are the ones to be sliced.
    urls: Option<(Pattern, bool)>,
    /// Requests go on to the rule for this host.
    other_host: Option<String>,
    skip_header: String,
    strips_range_for_head: bool,
}

impl Slice {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let (records, skip_header) = (range_records()?, "X-Slicer-Info".into());
        let (block_bytes, urls, other_host) = (USUAL_BLOCK_BYTES, None, None);
        let mut plugin = Self { records, block_bytes, urls, other_host, skip_header, strips_range_for_head: false };
        let (mut block_bytes, mut test_block_bytes) = (None, None);
        each_option(setup, &SLICE_OPTIONS, |setup, name, value| {
            let (name, value) = value
                .strip_prefix("blockbytes:")
                .filter(|_| name.is_empty())
                .map_or((name, value), |it| ("--blockbytes", it));
            match name {
                "--blockbytes" => block_bytes = Some(size(value, setup)?),
                "--blockbytes-test" => test_block_bytes = Some(size(value, setup)?),
                "--exclude-regex" | "--include-regex" if plugin.urls.is_some() => {
                    return Err("only the first regular expression counts".into());
                }
                "--exclude-regex" | "--include-regex" => {
                    plugin.urls = Some((pattern(value)?, name == "--include-regex"))
                }
                "--remap-host" => {
                    plugin.other_host = Some(Url::parse(format!("http://{value}/")).map(|_| value.into())?)
                }
                "--skip-header" => plugin.skip_header = header_name(value)?,
                "--strip-range-for-head" => plugin.strips_range_for_head = true,
                "" => warn_of_argument(setup, value),
                _ => setup.warn(format_args!(
                    "{name} is not needed: the cache fetches ahead, and keeps versions apart, by itself"
                )),
            }
            Ok(())
        })?;
        plugin.block_bytes = block_bytes.or(test_block_bytes).unwrap_or(USUAL_BLOCK_BYTES);
        Ok(plugin)
    }

    fn applies(&self, transaction: &Transaction) -> bool {
        let is_chosen = |(pattern, includes): &(Pattern, bool)| {
            pattern.is_match(&transaction.pristine_url().to_bytes()) == *includes
        };
        let request = transaction.request();
        matches!(request.method(), "GET" | "HEAD")
            && !request.fields.has(&self.skip_header)
            && self.urls.as_ref().is_none_or(is_chosen)
    }
}

/// A number, and then perhaps a word that begins with `k`, `m` or `g`.
fn size(text: &str, setup: &mut Setup<'_>) -> Result<u32> {
    let unit = text.trim_start_matches(|it: char| it.is_ascii_digit());
    let (digits, shift) = match "kmg".find(|own: char| unit.to_ascii_lowercase().starts_with(own)) {
        Some(position) => (&text[..text.len() - unit.len()], 10 * (position + 1)),
        None => (text, 0),
    };
    let bytes = u128::from(leading_number(digits, 1..=u64::MAX, |why| setup.warn(why))?) << shift;
    Ok(bytes.try_into().unwrap_or(u32::MAX))
}

/// What `slice.so` tells a request that it sends on to another rule: the size of its blocks.
const BLOCK_HEADER: &str = "@Slice-Bytes";

impl Plugin for Slice {
    fn hooks(&self) -> Hooks {
        Hook::PostRemap.into()
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        if !self.applies(transaction) {
            return Ok(Flow::Continue);
        }
        if self.strips_range_for_head && transaction.request().method() == "HEAD" {
            transaction.request_mut().fields.remove("Range");
        }
        self.records.apply(transaction)?;
        transaction.store_in_parts(self.block_bytes);
        let Some(host) = self.other_host.as_ref().filter(|_| !transaction.request().fields.has(BLOCK_HEADER)) else {
            return Ok(Flow::Continue);
        };
        let mut request = transaction.request().clone();
        request.url.set_scheme(ringroad_plugins::Scheme::Http);
        request.url.set_authority(host)?;
        request.fields.set("Host", host)?;
        request.fields.set(BLOCK_HEADER, self.block_bytes.to_string())?;
        transaction.intercept(async move |transaction, _, _| {
            transaction.core().fetch(request.clone(), Default::default(), Some(transaction.client())).await
        })?;
        Ok(Flow::Continue)
    }
}

pub struct CacheRangeRequests {
    records: Overrides,
    /// A stored response that is older than the date in this header is revalidated.
    date_header: Option<String>,
    /// So is one with another validator than this header has.
    validator_header: Option<String>,
    /// Whether the ranges of one object are spread over the parents.
    hashes_range: bool,
}

impl CacheRangeRequests {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let mut plugin =
            Self { records: range_records()?, date_header: None, validator_header: None, hashes_range: false };
        each_option(setup, &RANGE_OPTIONS, |setup, name, value| {
            match (name, value) {
                ("--consider-ims", _) => _ = plugin.date_header.get_or_insert("X-Crr-Ims".into()),
                ("--ims-header", _) => plugin.date_header = Some(header_name(value)?),
                ("--consider-ident", _) => _ = plugin.validator_header.get_or_insert("X-Crr-Ident".into()),
                ("--ident-header", _) => plugin.validator_header = Some(header_name(value)?),
                ("--ps-cachekey", _) | ("", "ps_mode:cache_key_url") => plugin.hashes_range = true,
                ("", _) => warn_of_argument(setup, value),
                // The key is never changed, only what may be stored is, and so is a whole response.
                _ => {}
            }
            Ok(())
        })?;
        Ok(plugin)
    }

    fn is_outdated(&self, transaction: &Transaction) -> Option<bool> {
        let (asked, stored) = (&transaction.request().fields, &transaction.cached_response()?.fields);
        let since = self.date_header.as_ref().and_then(|name| asked.unix_seconds(name));
        let differs = self.validator_header.as_ref().and_then(|name| {
            let line = asked.get(name)?;
            let (validator, value) = line.split_at(memchr::memchr(b' ', &line)?);
            Some(stored.get(validator).as_deref() != Some(value.trim_ascii()))
        });
        Some(differs == Some(true) || since.is_some_and(|since| stored.unix_seconds("Date") < Some(since)))
    }
}

impl Plugin for CacheRangeRequests {
    fn hooks(&self) -> Hooks {
        let checks = self.date_header.is_some() || self.validator_header.is_some();
        if checks { Hook::PostRemap | Hook::CacheLookupComplete } else { Hook::PostRemap.into() }
    }

    fn concerns(&self, _: &[u8], has_field: &dyn Fn(&str) -> bool) -> bool {
        has_field("Range") || has_field(BLOCK_HEADER)
    }

    async fn handle(&self, hook: Hook, transaction: &Transaction) -> Result<Flow> {
        let number = |name| str::from_utf8(&transaction.request().fields.get(name)?).ok()?.parse().ok();
        number(BLOCK_HEADER).into_iter().for_each(|bytes| transaction.store_in_parts(bytes));
        let Some(range) = transaction.request().fields.get("Range").map(|it| it.into_owned()) else {
            return Ok(Flow::Continue);
        };
        if hook == Hook::PostRemap {
            self.records.apply(transaction)?;
            if self.hashes_range {
                let text = [&transaction.request().url.to_bytes()[..], b"-", &range].concat();
                transaction.set_parent_selection_url(Url::parse(text)?);
            }
        } else if transaction.lookup() == Some(Lookup::Fresh) && self.is_outdated(transaction) == Some(true) {
            transaction.set_lookup(Lookup::Stale)?;
        }
        Ok(Flow::Continue)
    }
}
