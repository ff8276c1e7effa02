//! Counting and logging a transaction allocates nothing.

mod kit;

use std::alloc::System;

use kit::{Folder, hit};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

#[test]
fn a_logged_hit_allocates_nothing() {
    let format =
        "escape: json, format: '%<cqtq> %<cqtn> %<ttms> %<chi> %<crc>/%<pssc> %<cqhm> %<cquc> %<psct> %<{X-A}cqh[1:]>'";
    let folder = Folder::new().log(format, "");
    let ((_telemetry, core), sample) = (folder.start(), hit().at("/a b").field("X-A", "\"quoted\""));

    // The allocator sees the other threads too, so one quiet round is what proves it.
    kit::eventually(|| {
        let region = Region::new(ALLOCATOR);
        (0..100).for_each(|_| {
            core.metrics.count(&sample.summary);
            core.log(&sample, None)
        });
        (region.change().allocations, region.change().reallocations) == (0, 0)
    });
}
