//! The control plane: `ctl`, reloads, and handing over to a new server.

mod cache;
mod commands;
mod life;
mod reloads;
mod rollback;
mod upgrades;
mod warming;

use std::sync::LazyLock;

use crate::kit::*;

/// An origin whose bodies are the targets that it is asked for, and can be cached.
fn echo() -> Origin {
    Origin::serve(|seen| reply(200).max_age(600).body(seen.target()))
}

/// For a test that never looks at its origin.
fn before_echo() -> Setup {
    static ORIGIN: LazyLock<Origin> = LazyLock::new(echo);
    Proxy::before(&ORIGIN)
}

fn rule(origin: &Origin, path: &str) -> String {
    format!("map / {}{path}\n", origin.url())
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "expected {part:?} in:\n{text}"));
}
