//! What a shared cache may do for one request: RFC 9111, as the operator's records and rules adjust it.

mod freshness;
mod storing;
mod variants;

use ringroad_config::{CacheControl, CookieCaching, Records};

pub use freshness::Usability;
pub use storing::NotStored;

use crate::negotiation::starts_with_ignoring_case;
use crate::signatures::may_be_signed;
use crate::{Fields, Method, Name, Ranges, RequestDirectives, RequestRef, Rewrites};

#[derive(Clone, Copy)]
pub struct Policy<'a> {
    records: &'a Records,
    rules: &'a CacheControl,
    request: RequestRef<'a>,
    /// Without those that the operator has the cache ignore.
    directives: RequestDirectives,
    rewrites: Option<&'a Rewrites>,
    is_logged_in: bool,
    had_credentials: bool,
}

/// Why a request goes past the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bypass {
    CacheOff,
    Method,
    NeverCacheRule,
    LooksDynamic,
    RequestBody,
    /// `If-Match` and `If-Unmodified-Since` are for the origin to judge (RFC 9111 section 4.3.2).
    Precondition,
    RangeLookupOff,
    /// Only the origin knows what a range in another unit than bytes is.
    RangeUnit,
}

impl Bypass {
    pub fn token(self) -> &'static str {
        match self {
            Self::CacheOff => "cache-off",
            Self::Method => "method",
            Self::NeverCacheRule => "never-cache",
            Self::LooksDynamic => "looks-dynamic",
            Self::RequestBody => "request-body",
            Self::Precondition => "precondition",
            Self::RangeLookupOff => "range-lookup-off",
            Self::RangeUnit => "range-unit",
        }
    }
}

impl<'a> Policy<'a> {
    #[inline]
    pub fn new(records: &'a Records, rules: &'a CacheControl, request: impl Into<RequestRef<'a>>) -> Self {
        let request = request.into();
        let mut directives = RequestDirectives::of(request.fields);
        if records.http_cache_ignore_client_no_cache || rules.ignore_client_no_cache {
            (directives.no_cache, directives.no_store) = (false, false);
        }
        if records.http_cache_ignore_client_cc_max_age {
            directives.max_age = None;
        }
        Self { records, rules, request, directives, rewrites: None, is_logged_in: false, had_credentials: false }
    }

    /// For a request that plugins change in this way before the origin gets it.
    #[inline]
    pub fn with_rewrites(self, rewrites: Option<&'a Rewrites>) -> Self {
        Self { rewrites, ..self }
    }

    /// For a request on an origin connection that a user has logged in on, which stands for `Authorization`.
    pub fn logged_in(self) -> Self {
        Self { is_logged_in: true, ..self }
    }

    /// For a request that reached the origin with a cookie or credentials, although it may not show them now.
    pub fn sent_with_credentials(self) -> Self {
        Self { had_credentials: true, ..self }
    }

    #[inline]
    pub fn bypass(&self) -> Option<Bypass> {
        let Self { records, rules, request, .. } = self;
        let is_post = request.method == Method::Post && records.http_cache_post_method;
        Some(if !records.http_cache_http {
            Bypass::CacheOff
        } else if !is_post && !matches!(request.method, Method::Get | Method::Head) {
            Bypass::Method
        } else if rules.never_cache {
            Bypass::NeverCacheRule
        } else if !records.http_cache_cache_urls_that_look_dynamic && rules.ttl.is_none() && looks_dynamic(request) {
            Bypass::LooksDynamic
        } else if !is_post && !request.framing.is_empty() {
            Bypass::RequestBody
        } else if request.fields.has_any(&[Name::IfMatch, Name::IfUnmodifiedSince]) {
            Bypass::Precondition
        } else if !request.fields.has(Name::Range) {
            return None;
        } else if !records.http_cache_range_lookup {
            Bypass::RangeLookupOff
        } else if Ranges::are_in_other_unit(request.fields) {
            Bypass::RangeUnit
        } else {
            return None;
        })
    }

    /// Whether the origin must get the client's `Range` and conditions, and no others.
    pub fn keeps_request_as_it_is(&self) -> bool {
        let fields = self.request.fields;
        fields.has(Name::Range) && Ranges::of(fields).is_none_or(|ranges| ranges.is_multiple())
            || may_be_signed(self.request)
    }

    /// Whether the origin must not be asked.
    pub fn only_if_cached(&self) -> bool {
        self.directives.only_if_cached
    }

    /// Whether the client insists on an answer that the origin gave to this very request.
    pub fn wants_own_fetch(&self) -> bool {
        self.directives.no_cache || self.directives.no_store
    }

    fn ignores_server_no_cache(&self) -> bool {
        self.records.http_cache_ignore_server_no_cache || self.rules.ignore_server_no_cache
    }

    #[inline]
    fn is_authorised(&self) -> bool {
        (self.request.fields.has(Name::Authorization) || self.is_logged_in)
            && !self.records.http_cache_ignore_authentication
    }

    /// Whether cookies keep `response` from being stored for, or served to, this request.
    #[inline]
    fn cookies_forbid(&self, response: &Fields, invites_sharing: bool) -> bool {
        let is = |family| starts_with_ignoring_case(response.get(Name::ContentType).unwrap_or_default(), family);
        match self.cookie_caching() {
            CookieCaching::Always => false,
            _ if !response.has(Name::SetCookie) && !self.request.fields.has(Name::Cookie) => false,
            CookieCaching::Never => true,
            CookieCaching::Images => !is(b"image"),
            CookieCaching::NotText if is(b"text") => true,
            CookieCaching::NotText | CookieCaching::NotTextUnlessPublic => begins_session(response) && !invites_sharing,
        }
    }

    #[inline]
    fn cookie_caching(&self) -> CookieCaching {
        self.rules.cookies.unwrap_or(self.records.http_cache_cache_responses_to_cookies)
    }
}

/// Whether a response sets a cookie and is of a kind that applications write for one user: text, JSON, XML or untyped.
#[inline]
fn begins_session(response: &Fields) -> bool {
    let is_document = || {
        let content_type = response.get(Name::ContentType).unwrap_or_default().to_ascii_lowercase();
        let essence = content_type.split(|&byte| byte == b';').next().unwrap_or_default().trim_ascii();
        match essence.strip_prefix(b"application/") {
            Some(subtype) => subtype.ends_with(b"json") || subtype == b"xml" || subtype.ends_with(b"+xml"),
            None => essence.starts_with(b"text/") || !essence.contains(&b'/'),
        }
    };
    response.has(Name::SetCookie) && is_document()
}

fn looks_dynamic(RequestRef { path_and_query, .. }: &RequestRef<'_>) -> bool {
    let (path, query) = path_and_query.split_at(memchr::memchr(b'?', path_and_query).unwrap_or(path_and_query.len()));
    let ends_in_asp = path.last_chunk::<4>().is_some_and(|end| end.eq_ignore_ascii_case(b".asp"));
    query.len() > 1
        || path.contains(&b';')
        || ends_in_asp
        || path.windows(3).any(|part| part.eq_ignore_ascii_case(b"cgi"))
}
