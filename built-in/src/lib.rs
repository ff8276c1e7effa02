//! The plugins that are built in. They use only the public interface. `docs/built-in-plugins.md` describes each.

mod astats_over_http;
mod authproxy;
mod background;
mod background_fetch;
mod cache_promote;
mod cachekey;
mod collapsed_forwarding;
mod compress;
mod conf_remap;
mod escalate;
mod esi;
mod fastcgi;
mod fq_pacing;
mod generator;
mod geo;
mod header_rewrite;
mod healthchecks;
mod maxmind_acl;
mod options;
mod prefetch;
mod ranges;
mod rate_limit;
mod regex_remap;
mod regex_revalidate;
mod remap_purge;
mod remap_stats;
mod s3_auth;
mod spelling;
mod statichit;
mod stats_over_http;
mod syntax;
mod uri_signing;
mod url_sig;
mod watch;
mod xdebug;

use ringroad_plugins::Registry;

/// A registry with the plugins of this crate.
pub fn registry() -> Registry {
    Registry::default()
        .with_shared("astats_over_http.so", astats_over_http::Astats::new)
        .with_shared("ats_fastcgi.so", fastcgi::FastCgi::new)
        .with_shared("authproxy.so", authproxy::AuthProxy::new)
        .with_shared("background_fetch.so", background_fetch::BackgroundFetch::new)
        .with("cache_promote.so", cache_promote::CachePromote::new)
        .with_shared("cache_range_requests.so", ranges::CacheRangeRequests::new)
        .with_shared("cachekey.so", cachekey::CacheKey::new)
        .with_shared("collapsed_forwarding.so", collapsed_forwarding::Collapsing::new)
        .with_shared("compress.so", compress::Compress::new)
        .with_shared("conf_remap.so", conf_remap::ConfRemap::new)
        .with_shared("escalate.so", escalate::Escalate::new)
        .with_shared("esi.so", esi::Esi::new)
        .with_shared("fq_pacing.so", fq_pacing::Pacing::new)
        .with_shared("generator.so", generator::Generator::new)
        .with_shared("header_rewrite.so", header_rewrite::HeaderRewrite::new)
        .with_shared("healthchecks.so", healthchecks::HealthChecks::new)
        .with_shared("maxmind_acl.so", maxmind_acl::MaxmindAcl::new)
        .with_shared("origin_server_auth.so", s3_auth::S3Auth::new)
        .with_shared("prefetch.so", prefetch::Prefetch::new)
        .with("rate_limit.so", rate_limit::RateLimit::new)
        .with_shared("regex_remap.so", regex_remap::RegexRemap::new)
        .with_shared("regex_revalidate.so", regex_revalidate::RegexRevalidate::new)
        .with("remap_purge.so", remap_purge::RemapPurge::new)
        .with_shared("remap_stats.so", remap_stats::RemapStats::new)
        .with_shared("s3_auth.so", s3_auth::S3Auth::new)
        .with_shared("slice.so", ranges::Slice::new)
        .with_shared("statichit.so", statichit::StaticHit::new)
        .with_shared("stats_over_http.so", stats_over_http::StatsOverHttp::new)
        .with_shared("uri_signing.so", uri_signing::UriSigning::new)
        .with_shared("url_sig.so", url_sig::UrlSig::new)
        .with_shared("xdebug.so", xdebug::XDebug::new)
}
