//! The messages about single transactions: slow ones, and those that the proxy answered with an error.

use ringroad_config::logging::{End, Fact, Milestone, Url};

use super::view::{self, View};
use crate::diagnostics::ERROR_LOG;
use crate::summary::CacheResult;

const LONGEST_URL_BYTES: usize = 2048;

#[cold]
pub fn report_slow(view: &impl View) {
    let (summary, id) = (view.summary(), view.fact(Fact::TransactionId).unwrap_or(0));
    let time = |&(name, milestone): &(&str, Milestone)| {
        view::milestone(milestone, view).map(|at| format!(" {name}: {:.3}", at.as_secs_f64()))
    };
    tracing::error!(
        "[{id}] Slow Request: client_ip: {} url: {} status: {} bytes: {}{}",
        view.address(End::Client).map_or("-".into(), |client| client.to_string()),
        url(view),
        summary.status,
        summary.response.body_bytes,
        Milestone::ALL.iter().filter_map(time).collect::<String>(),
    );
}

#[cold]
pub fn report_error_page(view: &impl View) {
    let (status, code) = (view.summary().status, view.summary().result.code());
    if code.starts_with("ERR_") && view.summary().result != CacheResult::ClientAborted {
        let client = view.address(End::Client).map_or("-".into(), |client| client.ip().to_string());
        tracing::warn!(target: ERROR_LOG, "RESPONSE: sent {client} status {status} ({code}) for '{}'", url(view));
    }
}

/// Without its query, which may hold secrets that no filter wipes here. It stands between single quotes.
fn url(view: &impl View) -> String {
    let mut url = Vec::new();
    view.url(Url::Remapped, &mut url);
    url.truncate(memchr::memchr(b'?', &url).unwrap_or(usize::MAX).min(LONGEST_URL_BYTES));
    String::from_utf8_lossy(&url).replace('\'', "%27")
}
