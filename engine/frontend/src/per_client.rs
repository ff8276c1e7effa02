//! Counts each client's connections over all cores, for `net.per_client.max_connections_in`.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

const SHARDS: usize = 32;

/// A client has an entry only while it has a connection, so the limits on connections bound it too.
#[derive(Default)]
pub struct ClientCounts {
    hasher: RandomState,
    shards: [Mutex<HashMap<IpAddr, Entry>>; SHARDS],
}

#[derive(Default)]
struct Entry {
    connections: usize,
    warned: Option<Instant>,
}

impl ClientCounts {
    /// Counts one more connection, unless the client has `limit` already. Refusals are warned of once in `alert_delay`.
    pub fn add(&self, client: IpAddr, limit: usize, alert_delay: Duration, now: Instant) -> bool {
        let mut shard = self.shard_of(client);
        let entry = shard.entry(client).or_default();
        if entry.connections < limit {
            entry.connections += 1;
            return true;
        }
        if entry.warned.is_none_or(|when| now.saturating_duration_since(when) >= alert_delay) {
            entry.warned = Some(now);
            drop(shard);
            tracing::warn!("{client} is turned away: proxy.config.net.per_client.max_connections_in is {limit}");
        }
        false
    }

    /// Undoes an [`add`](Self::add) that has succeeded.
    pub fn remove(&self, client: IpAddr) {
        let mut shard = self.shard_of(client);
        match shard.get_mut(&client) {
            Some(entry) if entry.connections > 1 => entry.connections -= 1,
            _ => drop(shard.remove(&client)),
        }
    }

    fn shard_of(&self, client: IpAddr) -> MutexGuard<'_, HashMap<IpAddr, Entry>> {
        self.shards[self.hasher.hash_one(client) as usize % SHARDS].lock().unwrap_or_else(PoisonError::into_inner)
    }
}
