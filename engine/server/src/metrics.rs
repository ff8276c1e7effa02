//! What a core reports when its metrics are collected.

use ringroad_cache_store::{Store, Stripe, StripeInfo};
use ringroad_net::DnsCounts;
use ringroad_telemetry::{Metric, Series, Snapshot};

use crate::core::Core;

/// What it has counted, and the state of what it owns. The first core speaks for what all of them share.
pub fn current(core: &Core) -> Snapshot {
    let mut snapshot = core.proxy.telemetry.metrics.snapshot();
    let (shard, store) = (&core.cache, &core.cache.cache.store);
    let (ram_bytes, ram_bytes_used) = shard.ram_usage();
    let names = DnsCounts::read();
    snapshot.add(Metric::PooledConnections, core.upstream.idle_connections() as u64);
    snapshot.add(Metric::NameLookups, names.needed_here);
    snapshot.add(Metric::NameHits, names.known_here);
    snapshot.add(Metric::CoreMessages, ringroad_ring::messages_sent());
    snapshot.add(Metric::CoreWakeUps, ringroad_ring::wake_ups_sent());
    snapshot.add(Metric::RamBytes, ram_bytes as u64);
    snapshot.add(Metric::RamBytesUsed, ram_bytes_used as u64);
    snapshot.add_to(Series::Memory, "ram_tier", ram_bytes_used as u64);
    for (label, bytes) in shard.budget.held_bytes() {
        snapshot.add_to(Series::Memory, label, bytes as u64);
    }
    snapshot.add_to(Series::Memory, "sealed", ringroad_ring::queued_copy_bytes() as u64);
    if let Some(store) = store {
        for (info, stripe) in store.stripes().iter().filter_map(|info| Some((info, shard.stripe(info.id)?))) {
            add_stripe(&mut snapshot, store, info, &stripe);
        }
    }
    if shard.index == 0 {
        snapshot.add_to(Series::Memory, "large_bodies", ringroad_ring::lendable_bytes() as u64);
        snapshot.of_plugins = ringroad_plugins::host::metrics();
        for (name, end) in &core.proxy.config().tls.expiries {
            snapshot.add_to(Series::CertificateExpiry, name, *end);
        }
        let spans = store.iter().flat_map(Store::spans);
        spans.for_each(|it| snapshot.add(if it.online { Metric::SpansOnline } else { Metric::SpansOffline }, 1));
        snapshot.add(Metric::PurgeRules, store.as_ref().map_or(0, Store::rule_count) as u64);
        snapshot.add(Metric::OpenUpstreamConnections, shard.budget.process.origin_connections.get() as u64);
        snapshot.add(Metric::DnsLookups, names.found + names.failed);
        snapshot.add(Metric::DnsSuccesses, names.found);
        snapshot.add(Metric::DnsFailures, names.failed);
        core.proxy.fleet.iter().for_each(|member| add_fleet(&mut snapshot, &member.progress().read()));
    }
    snapshot
}

fn add_fleet(snapshot: &mut Snapshot, readings: &ringroad_fleet::Readings) {
    let [quickly, slowly, late] = readings.applied_by_delay;
    for (metric, amount) in [
        (Metric::FleetConnected, readings.is_connected.into()),
        (Metric::FleetPosition, readings.position),
        (Metric::FleetLagPurges, readings.lag_purges),
        (Metric::FleetLagSeconds, readings.lag.as_secs()),
        (Metric::FleetUnsent, readings.unsent),
        (Metric::FleetGaps, readings.gaps),
        (Metric::FleetAppliedQuickly, quickly),
        (Metric::FleetAppliedSlowly, slowly),
        (Metric::FleetAppliedLate, late),
    ] {
        snapshot.add(metric, amount);
    }
}

fn add_stripe(snapshot: &mut Snapshot, store: &Store, info: &StripeInfo, stripe: &Stripe) {
    let (counters, span) = (stripe.counters(), store.span(info.span));
    let (capacity, entries) = if span.online { (info.log_bytes, info.directory_entries) } else { (0, 0) };
    for (metric, amount) in [
        (Metric::CacheBytes, capacity),
        (Metric::CacheBytesUsed, counters.used_bytes),
        (Metric::DirectoryEntries, entries),
        (Metric::DirectoryEntriesUsed, counters.entries),
        (Metric::RecordsRead, counters.records_read),
        (Metric::RecordsWritten, counters.records_written),
        (Metric::RecordsShed, counters.writes_shed),
        (Metric::RecordsRemoved, counters.removals),
        (Metric::RecordsSaved, counters.records_saved),
        (Metric::RecordsCrowdedOut, counters.crowded_out),
        (Metric::RecordBytesWritten, counters.bytes_written),
        (Metric::RecordBytesSaved, counters.bytes_saved),
        (Metric::ChecksumFailures, counters.damaged_records),
        (Metric::DiskReadErrors, counters.read_errors),
        (Metric::Laps, counters.laps),
        (Metric::IndexCommits, counters.commits),
        (Metric::IndexBytes, counters.index_bytes_written),
    ] {
        snapshot.add(metric, amount);
    }
    let (volume, disk) = (&*info.volume.to_string(), &*span.path.to_string_lossy());
    for (series, label, amount) in [
        (Series::VolumeBytes, volume, capacity),
        (Series::VolumeBytesUsed, volume, counters.used_bytes),
        (Series::VolumeEntries, volume, counters.entries),
        (Series::VolumeDirectory, volume, entries),
        (Series::VolumeReads, volume, counters.records_read),
        (Series::VolumeWrites, volume, counters.records_written),
        (Series::VolumeShed, volume, counters.writes_shed),
        (Series::VolumeRemovals, volume, counters.removals),
        (Series::VolumeBytesWritten, volume, counters.bytes_written),
        (Series::VolumeLaps, volume, counters.laps),
        (Series::DiskBytes, disk, capacity),
        (Series::DiskBytesUsed, disk, counters.used_bytes),
        (Series::DiskReads, disk, counters.records_read),
        (Series::DiskBytesRead, disk, counters.bytes_read),
        (Series::DiskBytesWritten, disk, counters.log_bytes_written + counters.index_bytes_written),
        (Series::DiskBacklog, disk, counters.backlog_bytes),
        (Series::DiskErrors, disk, counters.read_errors + counters.damaged_records),
        (Series::Memory, "directory", info.directory_bytes),
        (Series::Memory, "disk_backlog", counters.backlog_bytes),
    ] {
        snapshot.add_to(series, label, amount);
    }
}
