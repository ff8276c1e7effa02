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

impl Registry {
    /// A registry with the plugins of this crate.
    pub fn built_in() -> Self {
        Self::default()
            .with_shared("ats_fastcgi.so", fastcgi::FastCgi::new)
            .with_shared("background_fetch.so", in_core::Ranges::new)
            .with("cache_promote.so", cache_promote::CachePromote::new)
            .with_shared("cache_range_requests.so", in_core::Ranges::new)
            .with_shared("cachekey.so", cachekey::CacheKey::new)
            .with_shared("collapsed_forwarding.so", in_core::Collapsing::new)
            .with_shared("compress.so", compress::Compress::new)
            .with_shared("conf_remap.so", conf_remap::ConfRemap::new)
            .with_shared("header_rewrite.so", header_rewrite::HeaderRewrite::new)
            .with_shared("healthchecks.so", healthchecks::HealthChecks::new)
            .with_shared("regex_remap.so", regex_remap::RegexRemap::new)
            .with_shared("regex_revalidate.so", regex_revalidate::RegexRevalidate::new)
            .with_shared("slice.so", in_core::Ranges::new)
            .with_shared("stats_over_http.so", stats_over_http::StatsOverHttp::new)
            .with_shared("xdebug.so", xdebug::XDebug::new)
    }
}
