//! The plugins that are built in. They use only the public interface.

mod cache_promote;
mod cachekey;
mod compress;
mod conf_remap;
mod fastcgi;
mod header_rewrite;
mod healthchecks;
mod in_core;
mod regex_remap;
mod regex_revalidate;
mod spelling;
mod stats_over_http;
mod syntax;
mod watch;
mod xdebug;

use crate::Registry;

pub(crate) fn registry() -> Registry {
    Registry::default()
        .with("ats_fastcgi.so", fastcgi::FastCgi::new)
        .with("background_fetch.so", in_core::Ranges::new)
        .with("cache_promote.so", cache_promote::CachePromote::new)
        .with("cache_range_requests.so", in_core::Ranges::new)
        .with("cachekey.so", cachekey::CacheKey::new)
        .with("collapsed_forwarding.so", in_core::Collapsing::new)
        .with("compress.so", compress::Compress::new)
        .with("conf_remap.so", conf_remap::ConfRemap::new)
        .with("header_rewrite.so", header_rewrite::HeaderRewrite::new)
        .with("healthchecks.so", healthchecks::HealthChecks::new)
        .with("regex_remap.so", regex_remap::RegexRemap::new)
        .with("regex_revalidate.so", regex_revalidate::RegexRevalidate::new)
        .with("slice.so", in_core::Ranges::new)
        .with("stats_over_http.so", stats_over_http::StatsOverHttp::new)
        .with("xdebug.so", xdebug::XDebug::new)
}
