//! The enums behind records whose value is one of a few numbers.

/// An enum whose variants are numbered in a record.
pub trait Numbered: Copy + 'static {
    /// Each variant with its meaning, in the order of their numbers from 0.
    const VARIANTS: &[(Self, &str)];

    fn from_number(number: i64) -> Option<Self> {
        Self::VARIANTS.get(usize::try_from(number).ok()?).map(|(variant, _)| *variant)
    }
}

macro_rules! choices {
    ($($(#[$doc:meta])* $name:ident { $($variant:ident $meaning:literal,)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name {
            $(#[doc = $meaning] $variant,)*
        }

        impl Numbered for $name {
            const VARIANTS: &[(Self, &str)] = &[$((Self::$variant, $meaning),)*];
        }
    )*};
}

choices! {
    /// What a serving thread is pinned to.
    ThreadAffinity {
        Machine "the whole machine",
        NumaNode "a NUMA node",
        Socket "a socket",
        Core "a core",
        ProcessingUnit "a hardware thread",
    }
    /// Whether a request goes to the address that its client meant to reach.
    ClientTarget {
        Ignored "no",
        Verified "yes, and past the cache unless the host's name leads there too",
        Trusted "yes, although any client can then fill the cache for any host",
    }
    /// How the filters of a remap rule work together.
    FilterPolicy {
        AllMustPass "a request must pass all of them and ip_allow.yaml",
        FirstDecides "the first that applies decides",
    }
    /// What is added to `Via`.
    Via {
        Off "nothing",
        Basic "protocol and name",
        Codes "also short codes",
        DetailedCodes "also detailed codes",
        ProtocolStack "also the protocol stack",
    }
    /// When `Server` is written.
    ServerField {
        Never "never",
        Always "always",
        IfMissing "if the origin sent none",
    }
    /// When a response may be chunked.
    Chunking {
        Never "never",
        Always "always",
        IfOriginHttp11 "if the origin speaks HTTP/1.1",
        IfBothHttp11 "if origin and client speak HTTP/1.1",
    }
    /// When `Client-ip` is written.
    ClientIpField {
        Never "never",
        IfMissing "if the client sent none",
        Always "always",
    }
    /// What `Accept-Encoding` is reduced to.
    NormalizeAe {
        Off "left alone",
        Gzip "gzip",
        BrotliOrGzip "br, else gzip",
        BrotliAndGzip "br and gzip",
        BestOfThree "zstd, else br, else gzip",
        AllThree "zstd, br and gzip",
    }
    /// What a request for several ranges gets.
    MultiRange {
        Ignore "the whole object",
        Allow "the ranges",
        Refuse "a 416",
    }
    /// What the store must achieve before clients are accepted.
    WaitForCache {
        No "nothing",
        UntilOpened "every span has been tried",
        RequireOneSpan "one span works",
        RequireAllSpans "every span works",
    }
    /// Which responses are cached when cookies are involved.
    CookieCaching {
        Never "none",
        Always "all",
        Images "images",
        NotText "all but text",
        NotTextUnlessPublic "all but text, JSON, XML and untyped responses that set a cookie without `public` or `s-maxage`",
    }
    /// When a stored object is checked with the origin.
    Revalidation {
        WhenStale "when stale",
        WhenHeuristic "also when its lifetime is a guess",
        Always "always",
        Never "never",
        WhenStaleOrConditional "when stale or asked for with If-Modified-Since",
    }
    /// What a response must state to be stored.
    RequiredHeaders {
        Nothing "nothing",
        LastModifiedOrLifetime "Last-Modified or a lifetime",
        Lifetime "a lifetime",
    }
    /// When a variant is served although it does not suit an `Accept` field.
    IgnoreMismatch {
        Never "never",
        Always "always",
        WithoutVary "unless its coding or its type rules it out; see [Caching](caching.md#variants)",
    }
    /// What a request does while another fetches its object.
    WriteFailAction {
        GoToOrigin "fetch without storing",
        ErrorOnMiss "502 on a miss",
        StaleOnRevalidate "serve stale",
        ErrorOnMissStaleOnRevalidate "502 on a miss, else serve stale",
        Error "502",
        RetryRead "wait for the other fetch",
        RetryReadThenStale "wait for the other fetch, and serve stale if that takes too long",
    }
    /// When requests to an origin say HTTP/1.1 rather than HTTP/1.0.
    SendHttp11 {
        Never "never",
        Always "always",
        IfOriginHttp11 "if the origin has answered in HTTP/1.1",
        IfBothHttp11 "if the origin has and the client speaks it",
    }
    /// Which failures count towards taking an origin for dead.
    DeadPolicy {
        Never "none",
        Tcp "failures to connect",
        TcpOrTls "failures to connect or to shake hands",
        AlsoTimeouts "also an origin that stalls before its response",
        AlsoErrors "also a status from 500 up",
    }
    /// Which characters a request's target may hold.
    UriParsing {
        Lenient "any",
        Rfc3986 "those of RFC 3986",
        Printable "printable ASCII",
    }
    /// The PROXY header that an origin connection starts with.
    ProxyProtocolOut {
        AsReceived "the one that the client's connection began with",
        Version1 "version 1",
        Version2 "version 2",
    }
    /// What is done with a parent that is this machine.
    SelfDetect {
        Off "nothing",
        Remove "leave it out",
        MarkDown "take it for down",
    }
    /// Which set of templates an error page comes from.
    Customization {
        Off "none",
        DefaultSet "the default set",
        ByLanguage "by the client's language",
        ByHost "by the request's host",
    }
    /// When an error is sent without a page.
    Suppression {
        Never "never",
        Always "always",
        Internal "for the proxy's own requests",
    }
    /// How name servers are reached.
    DnsTransport {
        Udp "UDP",
        UdpThenTcp "UDP, then TCP if the answer is cut short",
        Tcp "TCP",
    }
    /// Which domains are tried behind a name.
    SearchDomains {
        Off "none",
        WithParents "the search list, or the local domain and its parents",
        Listed "the search list, or the local domain alone",
    }
    /// How long a resolved name is remembered.
    TtlMode {
        Answer "the answer's TTL",
        Fixed "hostdb.timeout",
        Shorter "the shorter of the two",
        Longer "the longer of the two",
    }
    /// When an object is served while it is still arriving.
    ReadWhileWriter {
        Never "never",
        Always "always",
        ExceptRanges "except for ranges that have not arrived",
    }
    /// What follows from a check that fails.
    VerifyPolicy {
        Disabled "nothing",
        Permissive "a warning",
        Enforced "a refusal",
    }
    /// What is checked in an origin's certificate.
    VerifyProperties {
        Nothing "nothing",
        Signature "who signed it, and its dates",
        Name "its name",
        All "both",
    }
    /// Whether a client is asked for a certificate.
    ClientCertificate {
        Ignored "not asked for",
        Optional "checked if there is one",
        Required "required",
    }
    /// How QUIC finds the rate to send at.
    CongestionControl {
        Reno "NewReno",
        Cubic "CUBIC",
        Bbr "BBR",
        Bbr2 "BBR too",
    }
    /// A version of TLS.
    TlsVersion {
        V1_0 "1.0",
        V1_1 "1.1",
        V1_2 "1.2",
        V1_3 "1.3",
    }
}
