//! What the admin listener answers.

use std::sync::atomic::Ordering::Relaxed;

use serde_json::json;

use crate::lock;
use crate::process::Shared;

pub struct Page {
    pub status: u16,
    pub content_type: &'static str,
    pub body: String,
}

pub fn at(path: &str, shared: &Shared) -> Page {
    let page = match path {
        "/" => Some(Page::ok("text/html; charset=utf-8", include_str!("status.html").into())),
        "/metrics" => shared.read().map(|all| Page::ok("text/plain; version=0.0.4; charset=utf-8", all.prometheus())),
        "/_stats" => shared.read().map(|all| Page::ok("application/json", all.json())),
        "/reloads" => Some(Page::ok("application/json", reloads(shared))),
        "/ready" if !shared.is_ready.load(Relaxed) => Some(Page::plain(503, "starting or draining")),
        "/health" | "/ready" => shared.snapshot().map(|_| Page::plain(200, "ok")),
        _ => Some(Page::plain(404, "try /, /metrics, /_stats, /reloads, /health or /ready")),
    };
    page.unwrap_or_else(|| Page::plain(503, "the cores do not answer"))
}

fn reloads(shared: &Shared) -> String {
    let state = lock(&shared.state);
    let reloads = state.reloads.iter();
    let all = reloads
        .map(|reload| json!({"time": reload.unix_seconds, "applied": reload.is_applied, "detail": reload.detail}));
    serde_json::Value::from_iter(all).to_string()
}

impl Page {
    pub fn plain(status: u16, text: &str) -> Page {
        Page { status, content_type: "text/plain; charset=utf-8", body: format!("{text}\n") }
    }

    fn ok(content_type: &'static str, body: String) -> Page {
        Page { status: 200, content_type, body }
    }
}
