//! The field names that ringroad acts on, recognised once so that later tests are a bit mask.

macro_rules! names {
    ($($variant:ident $text:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Name {
            $($variant,)*
        }

        impl Name {
            #[inline(always)]
            pub const fn text(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }

            #[inline]
            pub const fn lower_case(self) -> &'static str {
                match self {
                    $(Self::$variant => const { as_text(&const { lower_case::<{ $text.len() }>($text) }) },)*
                }
            }

            #[inline(always)]
            pub fn of(name: &[u8]) -> Option<Self> {
                // The compiler turns the lengths into a jump table.
                $(if name.len() == $text.len() && is_spelt::<{ $text.len() }>(name, $text) {
                    return Some(Self::$variant);
                })*
                None
            }
        }

        const _: () = assert!([$(Name::$variant),*].len() <= 64);
    };
}

/// Compares whole words at a time. `known` has only letters and hyphens, and `name` no control characters, so one bit
/// is all the difference that case makes.
#[inline(always)]
fn is_spelt<const LEN: usize>(name: &[u8], known: &str) -> bool {
    let (Some(name), Some(known)) = (name.first_chunk::<LEN>(), known.as_bytes().first_chunk::<LEN>()) else {
        return false;
    };
    let word = |bytes: &[u8; LEN], at: usize| {
        let (mut word, start) = ([0; 8], at.min(LEN.saturating_sub(8)));
        word[..LEN.min(8)].copy_from_slice(&bytes[start..start + LEN.min(8)]);
        u64::from_ne_bytes(word) | u64::from_ne_bytes([0x20; 8])
    };
    // The last word overlaps the one before it.
    (0..LEN.div_ceil(8)).all(|number| word(name, number * 8) == word(known, number * 8))
}

const fn lower_case<const LEN: usize>(text: &str) -> [u8; LEN] {
    let mut bytes = *text.as_bytes().first_chunk().expect("the length is the text's own");
    bytes.make_ascii_lowercase();
    bytes
}

const fn as_text(bytes: &[u8]) -> &str {
    match str::from_utf8(bytes) {
        Ok(text) => text,
        Err(_) => panic!("names are ASCII"),
    }
}

names! {
    AcceptEncoding "Accept-Encoding",
    Age "Age",
    Authorization "Authorization",
    CacheControl "Cache-Control",
    CacheStatus "Cache-Status",
    CacheTag "Cache-Tag",
    CdnCacheControl "CDN-Cache-Control",
    ClientIp "Client-ip",
    Connection "Connection",
    ContentEncoding "Content-Encoding",
    ContentLanguage "Content-Language",
    ContentLength "Content-Length",
    ContentLocation "Content-Location",
    ContentRange "Content-Range",
    ContentType "Content-Type",
    Cookie "Cookie",
    Date "Date",
    ETag "ETag",
    Expect "Expect",
    Expires "Expires",
    Forwarded "Forwarded",
    Host "Host",
    IfMatch "If-Match",
    IfModifiedSince "If-Modified-Since",
    IfNoneMatch "If-None-Match",
    IfRange "If-Range",
    IfUnmodifiedSince "If-Unmodified-Since",
    KeepAlive "Keep-Alive",
    LastModified "Last-Modified",
    Location "Location",
    MaxForwards "Max-Forwards",
    Pragma "Pragma",
    ProxyAuthenticate "Proxy-Authenticate",
    ProxyAuthenticationInfo "Proxy-Authentication-Info",
    ProxyAuthorization "Proxy-Authorization",
    ProxyConnection "Proxy-Connection",
    Range "Range",
    Referer "Referer",
    Server "Server",
    SetCookie "Set-Cookie",
    SurrogateKey "Surrogate-Key",
    Te "TE",
    Trailer "Trailer",
    TransferEncoding "Transfer-Encoding",
    Upgrade "Upgrade",
    Vary "Vary",
    Via "Via",
    WwwAuthenticate "WWW-Authenticate",
    XForwardedFor "X-Forwarded-For",
    StrictTransportSecurity "Strict-Transport-Security",
    AltSvc "Alt-Svc",
    Accept "Accept",
    FleetPosition "Ringroad-Fleet-Position",
}

impl Name {
    pub(crate) const fn bit(self) -> u64 {
        1 << self as u64
    }

    /// The fields that concern one connection alone (RFC 9110 sections 7.6.1 and 11.7).
    /// `Trailer` is among them because trailers are not always forwarded.
    pub(crate) const HOP_BY_HOP: [Self; 10] = [
        Self::Connection,
        Self::KeepAlive,
        Self::ProxyAuthenticate,
        Self::ProxyAuthenticationInfo,
        Self::ProxyAuthorization,
        Self::ProxyConnection,
        Self::Te,
        Self::Trailer,
        Self::TransferEncoding,
        Self::Upgrade,
    ];

    #[inline]
    pub fn is_hop_by_hop(self) -> bool {
        Self::HOP_BY_HOP.iter().fold(0, |mask, name| mask | name.bit()) & self.bit() != 0
    }

    /// Whether HTTP/2 forbids it (RFC 9113 section 8.2.2).
    #[inline]
    pub fn is_connection_specific(self) -> bool {
        use Name::*;
        matches!(self, Connection | KeepAlive | ProxyConnection | Te | TransferEncoding | Upgrade)
    }
}
