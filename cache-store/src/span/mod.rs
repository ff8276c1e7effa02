//! A span is one device or file: a label, two copies of a header, two copies of the purge rules, then extents.

pub mod carve;
pub mod file;
pub mod header;
pub mod probe;
pub mod signatures;

use std::path::PathBuf;
use std::sync::Arc;

use crate::device::Device;
use crate::plan::SpanPlan;

/// The label and the headers lie in here.
pub const FRONT_BYTES: usize = 1 << 20;
pub const MIN_SPAN_BYTES: u64 = 16 << 20;

/// Something to keep a span or the witness on.
#[derive(Clone)]
pub struct Medium {
    /// For use before the cores run.
    pub blocking: Arc<dyn Device>,
    pub ring: Arc<dyn Device>,
}

/// A span that passed every check and has not been written to yet.
pub struct Candidate {
    pub plan: SpanPlan,
    /// The device or file itself, where the plan may name its folder.
    pub path: PathBuf,
    pub medium: Medium,
    pub size_bytes: u64,
    pub sector_bytes: u32,
    pub rotational: bool,
    pub content: probe::Content,
}
