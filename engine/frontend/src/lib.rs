//! Accepting clients, and speaking TLS, HTTP/1, HTTP/2 and HTTP/3 with them.
//!
//! A front end reads a request into a [`RequestContext`](ringroad_proxy::RequestContext), gives the transaction its
//! [`Client`](ringroad_txn::Client), and calls [`serve`](ringroad_proxy::serve). Only if that says to wait does the
//! request get a box, or a task.

#![warn(missing_docs)]

pub mod accept;
mod core;
mod http1;
mod http2;
pub mod http3;
mod multiplexed;
mod pacing;
mod per_client;
mod permit;
mod socks;
mod tls;

pub use self::core::{Frontend, SharedFrontend};
