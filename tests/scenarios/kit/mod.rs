//! The test kit: a scripted origin, the real binary before it, and a client that hides nothing.
//!
//! It shares no code with the product, and every wait has a deadline. To make a stored response stale, give it an
//! `Age` rather than sleeping.

mod browser;
mod c_plugins;
mod chopper;
mod client;
mod control;
mod disk;
mod frame_origin;
mod frames;
mod gate;
mod geo;
mod namespace;
mod nats;
mod origin;
mod peer;
mod proxy;
mod quic;
mod readings;
mod script;
mod tls;
mod wire;

use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant, SystemTime};

pub use browser::chromium;
pub use c_plugins::{built_plugin, debians_plugins, has_c_plugins};
pub use chopper::Chopper;
pub use client::{Connection, Reply, Request, get, request};
pub use control::Said;
pub use disk::LoopDevice;
pub use frame_origin::FrameOrigin;
pub use frames::{Frames, block, frame, h2, request_fields};
pub use gate::Gate;
pub use geo::geo_database;
pub use namespace::Namespace;
pub use nats::{Nats, Relay};
pub use origin::{Origin, Seen};
pub use peer::Peer;
pub use proxy::{Proxy, Setup, own_address, ringroad};
pub use quic::{Quic, h3};
pub use readings::{Metrics, lines_of};
pub use script::{Script, hang_up_before_head, raw, reply, resource};
pub use tls::{AUTHORITY, Authority, Handshake, Identity, TlsClient, Wire};

/// How long anything may take before a test fails.
pub const TIMEOUT: Duration = Duration::from_secs(60);
pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// Bytes that differ for every seed and position.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// An HTTP date this many seconds from now.
pub fn date_in(seconds: i64) -> String {
    let (now, offset) = (SystemTime::now(), Duration::from_secs(seconds.unsigned_abs()));
    httpdate::fmt_http_date(if seconds < 0 { now - offset } else { now + offset })
}

/// For what the proxy does in the background and announces to nobody.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !holds() {
        assert!(Instant::now() < deadline, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Says why a test cannot run here. In CI, that is a failure.
#[track_caller]
pub fn skip(reason: &str) {
    assert!(std::env::var_os("CI").is_none(), "{reason}");
    eprintln!("skipped: {reason}");
}

/// Whether `program` is installed. If not, says that the test is skipped; in CI, that is a failure.
pub fn installed(program: &str) -> bool {
    let found = find(program).is_some();
    if !found {
        skip(&format!("{program} is not installed"));
    }
    found
}

/// Runs a program of this kit in the Python that `scripts/test` has set up, if that has `module`.
pub fn python(program: &str, module: &str) -> Option<Command> {
    let python = || Command::new(PathBuf::from(env!("CARGO_TARGET_TMPDIR")).with_file_name("venv").join("bin/python"));
    if !python().args(["-c", &format!("import {module}")]).output().is_ok_and(|output| output.status.success()) {
        skip(&format!("Python's {module} is not installed; scripts/test does that"));
        return None;
    }
    let mut command = python();
    command.arg(format!("{}/tests/scenarios/kit/{program}", env!("CARGO_MANIFEST_DIR")));
    Some(command)
}

/// An installed program, which may be one that is not on an ordinary user's path.
pub fn tool(program: &str) -> Command {
    Command::new(find(program).unwrap())
}

fn find(program: &str) -> Option<PathBuf> {
    let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin";
    let plain = std::env::split_paths(&path).map(|folder| folder.join(program)).find(|path| path.exists());
    // Debian has only names such as `php-fpm8.2`.
    let is_versioned = |name: &str| name.strip_prefix(program).is_some_and(|version| version.parse::<f32>().is_ok());
    let mut others = std::fs::read_dir("/usr/sbin").into_iter().flatten().flatten();
    plain.or_else(|| Some(others.find(|file| is_versioned(&file.file_name().to_string_lossy()))?.path()))
}
