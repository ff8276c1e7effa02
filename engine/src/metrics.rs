//! What a core reports when its metrics are collected.

use ringroad_telemetry::Snapshot;

use crate::shard::Shard;

/// What it has counted itself. This stays in the totals after the core has ended.
pub fn counted(shard: &Shard) -> Snapshot {
    shard.telemetry.metrics.snapshot()
}

/// That, and the state of what it owns.
pub fn current(shard: &Shard) -> Snapshot {
    counted(shard)
}
