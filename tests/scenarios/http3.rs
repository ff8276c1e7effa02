//! HTTP/3 from clients that we did not write: aioquic, and ngtcp2's.

mod access;
mod life;
mod messages;
mod programs;
mod records;

use crate::kit::*;

/// RFC 9114 section 8.1.
const NO_ERROR: u64 = 0x100;
const INTERNAL_ERROR: u64 = 0x102;
const FRAME_ERROR: u64 = 0x106;
const EXCESSIVE_LOAD: u64 = 0x107;
const REQUEST_REJECTED: u64 = 0x10b;
const MESSAGE_ERROR: u64 = 0x10e;
/// RFC 9000 section 20.1.
const CONNECTION_REFUSED: u64 = 2;

fn before(origin: &Origin) -> Setup {
    Proxy::before(origin).quic().file("remap.config", format!("regex_map https://.*site.test/ {}/\n", origin.url()))
}

/// Changes records of a proxy that is running.
fn set(proxy: &Proxy, lines: &[&str]) {
    lines.iter().for_each(|line| proxy.setup().append("records.config", &format!("CONFIG proxy.config.{line}")));
    proxy.reload();
}
