//! How much may be queued for a client, and how long its transaction may take.

use std::future::pending;
use std::time::Duration;

use ringroad_config::Records;

/// With more than this waiting to be sent, nothing more is produced for a client.
pub const BACKLOG_BYTES: usize = 128 << 10;

/// With more than the first queued, nothing is produced until no more than the second is.
pub fn water_marks(records: &Records) -> (usize, usize) {
    let (high, low) = (records.http_flow_control_high_water, records.http_flow_control_low_water);
    let high = high.or(low).filter(|_| records.http_flow_control_enabled);
    high.map_or((BACKLOG_BYTES, BACKLOG_BYTES), |high| (high, low.unwrap_or(high).min(high)))
}

/// Resolves when a stream's active timeout has passed. A tunnel keeps its own time.
pub async fn active_timeout(limit: Duration, is_tunnel: &std::cell::Cell<bool>) {
    ringroad_ring::sleep(limit).await;
    if is_tunnel.get() {
        pending().await
    }
}
