//! Which SOCKS servers are up, as all cores see it.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use ringroad_config::{Records, Socks};
use ringroad_ring as ring;

/// What all cores know of the SOCKS servers.
pub struct SocksHealth {
    pub turn: AtomicU64,
    pub servers: Vec<ServerHealth>,
}

#[derive(Default)]
pub struct ServerHealth {
    pub failures: AtomicU32,
    failed_unix_millis: AtomicU64,
}

impl SocksHealth {
    pub fn new(socks: &Socks) -> Self {
        Self { turn: 0.into(), servers: socks.servers().iter().map(|_| ServerHealth::default()).collect() }
    }
}

impl ServerHealth {
    pub fn is_down(&self, records: &Records) -> bool {
        let since = Duration::from_millis(ring::steady_unix_millis().abs_diff(self.failed_unix_millis.load(Relaxed)));
        self.failures.load(Relaxed) >= records.socks_server_fail_threshold && since < records.socks_server_retry_time
    }

    pub fn note_failure(&self) {
        self.failed_unix_millis.store(ring::steady_unix_millis(), Relaxed);
        let _ = self.failures.fetch_update(Relaxed, Relaxed, |count| count.checked_add(1));
    }
}
