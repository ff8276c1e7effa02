//! Headless Chromium, which reaches nothing but what a test points it at.

use std::process::Command;

use super::{Setup, tool};

/// With its profile in the folder.
pub fn chromium(setup: &Setup) -> Command {
    let mut chromium = tool("chromium");
    chromium.env("HOME", setup.folder()).arg(format!("--user-data-dir={}", setup.path("profile").display()));
    chromium.args(["--headless", "--disable-gpu", "--no-first-run", "--no-proxy-server", "--disable-sync"]);
    chromium.args(["--disable-background-networking", "--disable-component-update"]);
    chromium.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    chromium
}
