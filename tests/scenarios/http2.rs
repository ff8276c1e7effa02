//! HTTP/2 from clients: real programs, and frames written by hand.

mod flow;
mod limits;
mod messages;
mod programs;

use crate::kit::*;

fn before(origin: &Origin) -> Setup {
    Setup::new().tls().file("remap.config", format!("map https://site.test/ {}/\n", origin.url()))
}
