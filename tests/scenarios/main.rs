//! End-to-end scenarios: the real binary, on two cores, between a scripted origin and a plain client.

mod kit;

mod alarms;
mod caching;
mod collapsing;
mod command_line;
mod control;
mod differential;
mod faults;
mod host;
mod hostile;
mod http2;
mod http3;
mod logs;
mod lua;
mod memory;
mod metrics;
mod names;
mod origins;
mod parents;
mod plugins;
mod ports;
mod process;
mod purging;
mod ranges;
mod real_parts;
mod relaying;
mod releases;
mod sni;
mod socks;
mod storage;
mod tls;
mod tls_origins;
mod transparency;
mod tunnels;
mod views;
