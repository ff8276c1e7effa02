//! Tests of the crate's public surface. Every name server that they ask is one that they start on loopback.

mod caching;
mod dns;
mod proxy_protocol;
mod servers;
