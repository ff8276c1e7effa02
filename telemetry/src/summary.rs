//! A finished transaction in plain numbers: all that metrics need, and most of what logs do.

use std::time::Duration;

use ringroad_http::Method;

#[derive(Clone, Copy, Debug, Default)]
pub struct Summary {
    pub method: Method,
    /// 0 if no response was sent.
    pub status: u16,
    pub result: CacheResult,
    pub request: Sizes,
    /// What was sent, which may be less than was meant to be.
    pub response: Sizes,
    pub started_unix_millis: u64,
    pub elapsed: Duration,
    pub finish: Finish,
    /// How the writing to the cache went, if there was any.
    pub cache_write: Option<Finish>,
    /// Set if this transaction tried an origin or a parent.
    pub upstream: Option<Exchange>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sizes {
    pub head_bytes: u64,
    pub body_bytes: u64,
}

/// A request to an origin or a parent, and its response.
#[derive(Clone, Copy, Debug, Default)]
pub struct Exchange {
    pub is_parent: bool,
    /// 0 if no response came.
    pub status: u16,
    /// Zero if no connection was made.
    pub request: Sizes,
    pub response: Sizes,
    pub elapsed: Duration,
    pub finish: Finish,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Finish {
    #[default]
    Complete,
    Interrupted,
    TimedOut,
}

macro_rules! results {
    ($($(#[$doc:meta])* $variant:ident $code:literal $tier:literal,)*) => {
        /// How a request was dealt with.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum CacheResult {
            $($(#[$doc])* $variant,)*
        }

        impl CacheResult {
            pub(crate) const COUNT: usize = [$($code),*].len();

            /// As in Squid's logs.
            #[inline]
            pub fn code(self) -> &'static str {
                match self {
                    $(Self::$variant => $code,)*
                }
            }

            /// The value of `%<chm>`.
            pub(crate) fn tier(self) -> &'static str {
                match self {
                    $(Self::$variant => $tier,)*
                }
            }
        }
    };
}

results! {
    RamHit "TCP_MEM_HIT" "HIT_RAM",
    DiskHit "TCP_HIT" "HIT",
    /// Served from another request's fetch.
    CollapsedHit "TCP_CF_HIT" "HIT_RWW",
    /// A 304 from a fresh object in memory.
    RamNotModified "TCP_IMS_HIT" "HIT_RAM",
    DiskNotModified "TCP_IMS_HIT" "HIT",
    /// Stale, and confirmed by the origin.
    Revalidated "TCP_REFRESH_HIT" "MISS_PRE_EXPIRED",
    /// Stale, and served as it was.
    StaleServed "TCP_REFRESH_FAIL_HIT" "MISS_PRE_EXPIRED",
    /// Looked up and not found, whether or not the response was then stored.
    #[default]
    Miss "TCP_MISS" "MISS",
    /// A conditional request for something that was not found.
    ConditionalMiss "TCP_IMS_MISS" "MISS",
    /// Stale, and replaced.
    Changed "TCP_REFRESH_MISS" "MISS_PRE_EXPIRED",
    /// The client's directives ruled the stored response out.
    ClientRefresh "TCP_CLIENT_REFRESH_MISS" "MISS_PRAGMA_NOCACHE",
    /// Forwarded or tunnelled without a look at the cache.
    Bypass "TCP_MISS" "MISS",
    /// Found, but not readable.
    ReadFailed "TCP_SWAPFAIL_MISS" "MISS",
    /// The client left before it had the whole response.
    ClientAborted "ERR_CLIENT_ABORT" "MISS",
    /// The request did not arrive whole.
    ClientReadFailed "ERR_CLIENT_READ_ERROR" "MISS",
    ConnectFailed "ERR_CONNECT_FAIL" "MISS",
    DnsFailed "ERR_DNS_FAIL" "MISS",
    UpstreamTimedOut "ERR_READ_TIMEOUT" "MISS",
    /// The origin's response was cut short or malformed.
    UpstreamFailed "ERR_READ_ERROR" "MISS",
    InvalidRequest "ERR_INVALID_REQ" "MISS_ERROR",
    /// No rule maps the URL.
    Unmapped "ERR_INVALID_URL" "MISS",
    Denied "ERR_PROXY_DENIED" "MISS_ERROR",
    Loop "ERR_LOOP_DETECTED" "MISS_ERROR",
    /// A redirect by a remap rule.
    Redirected "TCP_MISS" "MISS",
    /// Any other answer of the proxy's own.
    Other "ERR_UNKNOWN" "MISS",
}

impl Sizes {
    #[inline]
    pub fn total(self) -> u64 {
        self.head_bytes + self.body_bytes
    }
}
