//! Tests that need no subscriber or allocator of their own.

mod admin;
mod files;
#[path = "../../tests/kit/mod.rs"]
mod kit;
mod lines;
mod metrics;
mod rolling;
mod statistics;
mod top;
