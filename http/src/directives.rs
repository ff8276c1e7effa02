//! `Cache-Control` (RFC 9111 section 5.2, RFC 5861) and `CDN-Cache-Control` (RFC 9213).

use std::time::Duration;

use sfv::{BareItem, Dictionary, ListEntry};

use crate::syntax::{is_token_byte, members, saturating_decimal, split_once};
use crate::{Fields, Mark, Name};

/// RFC 9111 section 1.2.2: a larger number of seconds counts as this one.
const SECONDS_LIMIT: u64 = 1 << 31;

/// What a response allows a shared cache to do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ResponseDirectives {
    /// They came from `CDN-Cache-Control`, so `Expires` does not count.
    pub targeted: bool,
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub max_age: Option<Duration>,
    pub s_maxage: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    /// Fields that a qualified `no-cache` or `private` keeps out of the cache.
    pub withheld: Vec<Vec<u8>>,
}

impl ResponseDirectives {
    pub fn of(fields: &Fields) -> Self {
        Self::targeted(fields).unwrap_or_else(|| {
            let mut directives = Self::default();
            fields
                .members(Name::CacheControl)
                .map(directive)
                .for_each(|(name, argument)| directives.add(name, argument));
            directives
        })
    }

    /// `None` if the field is absent, empty or invalid (RFC 9213 section 2.2).
    fn targeted(fields: &Fields) -> Option<Self> {
        if !fields.has(Name::CdnCacheControl) {
            return None;
        }
        let text = fields.lines(Name::CdnCacheControl).collect::<Vec<_>>().join(&b',');
        let dictionary = sfv::Parser::new(&text).parse::<Dictionary>().ok().filter(|parsed| !parsed.is_empty())?;
        let mut directives = Self { targeted: true, ..Self::default() };
        for (key, entry) in &dictionary {
            let value = if let ListEntry::Item(item) = entry { Some(&item.bare_item) } else { None };
            let name = key.as_str().as_bytes();
            let takes_seconds =
                matches!(name, b"max-age" | b"s-maxage" | b"stale-while-revalidate" | b"stale-if-error");
            match value {
                Some(BareItem::Integer(number)) => directives.add(name, Some(number.to_string().as_bytes())),
                _ if takes_seconds => return None,
                Some(BareItem::Boolean(false)) => {}
                Some(BareItem::String(text)) => directives.add(name, Some(text.as_str().as_bytes())),
                _ => directives.add(name, None),
            }
        }
        Some(directives)
    }

    /// The first of two conflicting lifetimes counts, and an invalid one is zero (RFC 9111 section 4.2.1).
    fn add(&mut self, name: &[u8], argument: Option<&[u8]>) {
        let mut buffer = [0; 24];
        let set = |slot: &mut Option<Duration>| *slot = slot.or(Some(argument.and_then(seconds).unwrap_or_default()));
        let qualified = argument.filter(|names| can_withhold(names));
        match (lower_case(name, &mut buffer), qualified) {
            (b"no-cache" | b"private", Some(names)) => self.withheld.extend(members(names).map(<[u8]>::to_vec)),
            (b"no-cache", None) => self.no_cache = true,
            (b"private", None) => self.private = true,
            (b"no-store", _) => self.no_store = true,
            (b"public", _) => self.public = true,
            (b"must-revalidate", _) => self.must_revalidate = true,
            (b"proxy-revalidate", _) => self.proxy_revalidate = true,
            (b"must-understand", _) => self.must_understand = true,
            (b"max-age", _) => set(&mut self.max_age),
            (b"s-maxage", _) => set(&mut self.s_maxage),
            (b"stale-while-revalidate", _) => set(&mut self.stale_while_revalidate),
            (b"stale-if-error", _) => set(&mut self.stale_if_error),
            _ => {}
        }
    }

    /// Whether the origin has shared caches in mind. RFC 9111 section 3.5 counts `must-revalidate` too, but
    /// frameworks put that on pages for one user.
    pub fn invites_sharing(&self) -> bool {
        self.public || self.s_maxage.is_some()
    }

    /// Whether the origin forbids stale use (RFC 9111 section 4.2.4). `s-maxage` implies that, but an origin that
    /// sends it together with a directive of RFC 5861 has said otherwise.
    pub fn forbids_stale(&self) -> bool {
        let allows_stale = self.stale_while_revalidate.or(self.stale_if_error).is_some();
        self.must_revalidate || self.proxy_revalidate || self.s_maxage.is_some() && !allows_stale
    }
}

/// Whether `Cache-Control` has been set since `mark`, to something that keeps a shared cache from serving the response.
pub fn is_restricted_since(fields: &Fields, mark: Mark) -> bool {
    let mut directives = ResponseDirectives::default();
    let lines = fields.since(mark).filter(|field| field.known == Some(Name::CacheControl));
    lines.flat_map(|line| members(line.value)).map(directive).for_each(|(name, it)| directives.add(name, it));
    directives.private || directives.no_store || directives.no_cache
}

/// What a client asks of caches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RequestDirectives {
    pub no_store: bool,
    pub no_cache: bool,
    pub only_if_cached: bool,
    pub max_age: Option<Duration>,
    pub max_stale: Option<Duration>,
    pub min_fresh: Option<Duration>,
    pub stale_if_error: Option<Duration>,
}

impl RequestDirectives {
    #[inline]
    pub fn of(fields: &Fields) -> Self {
        if fields.has_any(&[Name::CacheControl, Name::Pragma]) { Self::parse(fields) } else { Self::default() }
    }

    fn parse(fields: &Fields) -> Self {
        let no_cache = !fields.has(Name::CacheControl) && fields.lists(Name::Pragma, "no-cache");
        let mut directives = Self { no_cache, ..Self::default() };
        for (name, argument) in fields.members(Name::CacheControl).map(directive) {
            match lower_case(name, &mut [0; 24]) {
                b"no-store" => directives.no_store = true,
                b"no-cache" => directives.no_cache = true,
                b"only-if-cached" => directives.only_if_cached = true,
                b"max-age" => directives.max_age = argument.and_then(seconds),
                b"max-stale" => directives.max_stale = argument.map_or(Some(Duration::MAX), seconds),
                b"min-fresh" => directives.min_fresh = argument.and_then(seconds),
                b"stale-if-error" => directives.stale_if_error = argument.and_then(seconds),
                _ => {}
            }
        }
        directives
    }
}

pub(crate) fn seconds(text: &[u8]) -> Option<Duration> {
    saturating_decimal(text).map(|seconds| Duration::from_secs(seconds.min(SECONDS_LIMIT)))
}

/// Whether a qualifier lists fields that a stored response can do without. Any other covers the whole response, so
/// that a mistyped `private` is still private.
fn can_withhold(names: &[u8]) -> bool {
    let is_dispensable = |name: &[u8]| {
        name.iter().copied().all(is_token_byte)
            && !matches!(Name::of(name), Some(Name::CacheControl | Name::CdnCacheControl | Name::ContentEncoding))
    };
    members(names).next().is_some() && members(names).all(is_dispensable)
}

/// A directive's name, and its argument without quotes.
fn directive(member: &[u8]) -> (&[u8], Option<&[u8]>) {
    let Some((name, argument)) = split_once(member, b'=') else { return (member, None) };
    let unquoted = argument.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
    (name, Some(unquoted.unwrap_or(argument)))
}

/// Empty if `name` is longer than any directive.
fn lower_case<'a>(name: &[u8], buffer: &'a mut [u8; 24]) -> &'a [u8] {
    let Some(lower) = buffer.get_mut(..name.len()) else { return &[] };
    lower.copy_from_slice(name);
    lower.make_ascii_lowercase();
    lower
}
