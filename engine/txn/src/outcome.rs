//! How the cache dealt with a request, and the spelling of that in `Cache-Status` (RFC 9211).

use ringroad_http::{Bypass, NotStored};
use ringroad_telemetry::CacheResult;

/// A short header value, built without allocating.
pub type ShortText = smallvec::SmallVec<[u8; 128]>;

/// All that `Cache-Status`, `Via`, the metrics and the logs say about the cache's part in a transaction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    /// Whether it was a hit, and if not, why.
    pub status: CacheStatus,
    /// What the origin answered, if it was asked.
    pub origin_status: Option<u16>,
    /// How long the response stays fresh; negative once it is stale.
    pub seconds_to_live: Option<i64>,
    /// Whether the response is being stored.
    pub stored: bool,
    /// Whether the response came from another request's fetch.
    pub collapsed: bool,
    /// Whether the origin that sent the response speaks HTTP/1.0.
    pub is_from_http_1_0: bool,
    /// Why the cache was passed by, or the response was not stored, or is stale.
    pub detail: Option<Detail>,
    /// What metrics and logs are to say, where the rest does not tell.
    pub result: Option<CacheResult>,
}

/// Whether the cache answered a request, and if not, why.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CacheStatus {
    /// The proxy answered by itself.
    #[default]
    Local,
    /// A stored response was served.
    Hit(Tier),
    /// The request went past the cache.
    Bypass,
    /// The method is not cached.
    Method,
    /// Nothing is stored under the key.
    UriMiss,
    /// No stored variant suits the request.
    VaryMiss,
    /// The stored response had to be revalidated.
    Stale,
    /// A fresh response is stored, but the request rules it out.
    Request,
    /// Some of the body's fragments were absent.
    Partial,
}

/// Where a stored response was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    /// In memory.
    Ram,
    /// On a span.
    Disk,
}

/// The `detail` of `Cache-Status`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    /// The request is not one for the cache.
    Bypass(Bypass),
    /// The response is not one for the cache.
    NotStored(NotStored),
    /// No span is configured.
    NoStore,
    /// The store has been handed to another server.
    HandedOver,
    /// An intercepted client chose an address that is not known to be its host's.
    UnverifiedAddress,
    /// The key is too long to be stored.
    UrlTooLong,
    /// The store is still being recovered.
    Recovering,
    /// The client is an edge that has applied a purge which this node may lack.
    BehindEdge,
    /// A stale response stands in for an origin that has failed.
    StaleOnError,
    /// Another request is fetching the object.
    BeingFetched,
}

impl Detail {
    /// Its spelling in `Cache-Status` and in metrics.
    pub fn token(self) -> &'static str {
        match self {
            Self::Bypass(reason) => reason.token(),
            Self::NotStored(reason) => reason.token(),
            Self::NoStore => "no-store-configured",
            Self::HandedOver => "handed-over",
            Self::UnverifiedAddress => "unverified-address",
            Self::UrlTooLong => "url-too-long",
            Self::Recovering => "recovering",
            Self::BehindEdge => "behind-edge",
            Self::StaleOnError => "stale-on-error",
            Self::BeingFetched => "being-fetched",
        }
    }
}

impl Outcome {
    /// An outcome of which only the status is known.
    #[inline]
    pub fn of(status: CacheStatus) -> Self {
        Self { status, ..Self::default() }
    }

    /// The same outcome, with a detail.
    #[must_use]
    pub fn because(self, detail: Detail) -> Self {
        Self { detail: Some(detail), ..self }
    }

    /// Whether a stale response stands in for the origin's.
    pub fn is_stale_served(&self) -> bool {
        matches!(self.detail, Some(Detail::StaleOnError | Detail::BeingFetched))
    }

    /// The reason, if a response was fetched for this request and kept out of the cache.
    #[inline]
    pub fn why_not_stored(&self) -> Option<&'static str> {
        if self.origin_status.is_none() || self.stored || self.collapsed || self.is_stale_served() {
            return None;
        }
        self.detail.map(Detail::token).or((self.status == CacheStatus::Method).then_some("method"))
    }

    /// The entry of the cache `name` in `Cache-Status`. A reply of the proxy's own has none (RFC 9211 section 2).
    pub fn cache_status(&self, name: &str) -> Option<ShortText> {
        let mut text = ShortText::new();
        push_name(&mut text, name);
        let mut push = |parts: &[&str]| parts.iter().for_each(|part| text.extend_from_slice(part.as_bytes()));
        push(match self.status {
            CacheStatus::Local => return None,
            CacheStatus::Hit(_) => &["; hit"],
            CacheStatus::Bypass => &["; fwd=bypass"],
            CacheStatus::Method => &["; fwd=method"],
            CacheStatus::UriMiss => &["; fwd=uri-miss"],
            CacheStatus::VaryMiss => &["; fwd=vary-miss"],
            CacheStatus::Stale => &["; fwd=stale"],
            CacheStatus::Request => &["; fwd=request"],
            CacheStatus::Partial => &["; fwd=partial"],
        });
        self.origin_status.inspect(|&status| push(&["; fwd-status=", itoa::Buffer::new().format(status)]));
        self.seconds_to_live.inspect(|&seconds| push(&["; ttl=", itoa::Buffer::new().format(seconds)]));
        push(&[if self.stored { "; stored" } else { "" }, if self.collapsed { "; collapsed" } else { "" }]);
        let tier = match self.status {
            CacheStatus::Hit(Tier::Ram) => Some("ram"),
            CacheStatus::Hit(Tier::Disk) => Some("disk"),
            _ => None,
        };
        self.detail.map(Detail::token).or(tier).inspect(|detail| push(&["; detail=", detail]));
        Some(text)
    }
}

/// As a token if it is one, and otherwise as a string (RFC 8941 section 3.3).
fn push_name(text: &mut ShortText, name: &str) {
    let is_token = name.starts_with(|first: char| first.is_ascii_alphabetic())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    if is_token {
        return text.extend_from_slice(name.as_bytes());
    }
    text.push(b'"');
    for byte in name.bytes() {
        text.extend(b"\"\\".contains(&byte).then_some(b'\\'));
        text.push(if byte.is_ascii_graphic() { byte } else { b'?' });
    }
    text.push(b'"');
}
