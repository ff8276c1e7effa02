//! What all cores share. Little of it changes after the start.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use ringroad_cache_store::{Placement, Stamp, Store, StripeId};
use ringroad_config::Records;
use ringroad_ring::Postbox;
use ringroad_telemetry::Telemetry;

use crate::cache::CacheKey;
use crate::cache::rules::Rule;
use crate::cache::succession::Succession;
use crate::fetch::Groups;
use crate::memory::{Memory, Pressure};
use crate::shard::Job;

/// A fragment's key, and a margin.
const FRAGMENT_KEY_BYTES: usize = 64;
/// With no size set, the RAM tier has a byte for this many of the store.
const STORE_BYTES_PER_RAM_BYTE: u64 = 1024;
const LEAST_AUTOMATIC_RAM_BYTES: u64 = 32 << 20;

pub struct Node {
    /// As they were at the start, for what a reload cannot change.
    pub records: Records,
    pub telemetry: Arc<Telemetry>,
    pub store: Option<Store>,
    pub listening: Vec<SocketAddr>,
    /// Tells this process from every other in `Via`.
    pub identity: String,
    /// The most that one record may hold, on any stripe.
    pub max_record_bytes: usize,
    /// The purge rules found at the start, the newest one retired, and a stamp above them all.
    pub first_rules: (Vec<(Stamp, Rule)>, Stamp, Stamp),
    pub succession: Succession,
    pub memory: Memory,
    pub client_connections: Count,
    pub origin_connections: Count,
    pub origin_groups: Groups,
    pub websockets: Count,
    /// These two are counted only if there is a limit.
    pub requests: Count,
    pub http2_streams: Count,
    /// Those on their way from one core to another.
    pub handed_datagrams: Count,
    /// Those of this machine's interfaces, at the start.
    addresses: Vec<IpAddr>,
    /// A key keeps its keeper when its disk goes offline.
    first_placement: Option<Arc<Placement>>,
    postboxes: Vec<Postbox<Job>>,
    cores_recovering: AtomicUsize,
}

impl Node {
    pub fn new(
        records: Records,
        telemetry: Arc<Telemetry>,
        store: Option<Store>,
        listening: Vec<SocketAddr>,
        postboxes: Vec<Postbox<Job>>,
    ) -> Self {
        let stripes = store.iter().flat_map(Store::stripes);
        let first_rules = store.as_ref().map(|store| {
            let floor = store.retired_through();
            let rules = store.rules(usize::MAX).into_iter().map(|rule| (rule.stamp, Rule::decode(&rule.bytes)));
            (rules.collect(), floor, store.stamp())
        });
        Self {
            max_record_bytes: stripes.map(|stripe| stripe.max_record_bytes).min().unwrap_or(0),
            first_rules: first_rules.unwrap_or_default(),
            first_placement: store.as_ref().map(Store::placement),
            identity: telemetry.uuid().into(),
            succession: Succession::default(),
            memory: Memory::new(&records, postboxes.len(), store.as_ref()),
            client_connections: Count::default(),
            origin_connections: Count::default(),
            origin_groups: Groups::default(),
            websockets: Count::default(),
            requests: Count::default(),
            http2_streams: Count::default(),
            handed_datagrams: Count::default(),
            addresses: if_addrs::get_if_addrs().unwrap_or_default().iter().map(if_addrs::Interface::ip).collect(),
            cores_recovering: AtomicUsize::new(postboxes.len()),
            records,
            telemetry,
            store,
            listening,
            postboxes,
        }
    }

    pub fn cores(&self) -> usize {
        self.postboxes.len()
    }

    pub fn postbox(&self, core: usize) -> &Postbox<Job> {
        &self.postboxes[core]
    }

    pub fn owner_of(&self, stripe: StripeId) -> usize {
        stripe.index() % self.cores()
    }

    pub fn keeper_of(&self, key: &CacheKey) -> usize {
        let stripe = self.first_placement.as_ref().and_then(|placement| placement.head(key.host(), key.digest()));
        stripe.map_or(0, |stripe| self.owner_of(stripe))
    }

    /// Whether every stripe has been recovered.
    pub fn is_cache_ready(&self) -> bool {
        self.cores_recovering.load(Ordering::Acquire) == 0
    }

    pub fn note_core_recovered(&self) {
        self.cores_recovering.fetch_sub(1, Ordering::AcqRel);
    }

    pub fn ram_bytes(&self) -> u64 {
        let stored: u64 = self.store.iter().flat_map(Store::stripes).map(|stripe| stripe.log_bytes).sum();
        let automatic = (stored / STORE_BYTES_PER_RAM_BYTE).max(LEAST_AUTOMATIC_RAM_BYTES.min(stored));
        self.records.cache_ram_cache_size.unwrap_or(automatic)
    }

    /// The RAM tier, the directory and the buffers.
    pub fn announced_bytes(&self) -> u64 {
        self.ram_bytes() + self.store.as_ref().map_or(0, Store::directory_bytes) + self.memory.buffer_bytes
    }

    /// A core's part of the RAM tier follows its part of the keys.
    pub fn ram_bytes_of(&self, core: usize) -> usize {
        let stripes = || self.store.iter().flat_map(Store::stripes).filter(|stripe| stripe.ram_cache);
        let all: u128 = stripes().map(|stripe| u128::from(stripe.log_bytes)).sum();
        let own = stripes().filter(|stripe| self.owner_of(stripe.id) == core);
        let own: u128 = own.map(|stripe| u128::from(stripe.log_bytes)).sum();
        (u128::from(self.ram_bytes()) * own).checked_div(all).unwrap_or(0) as usize
    }

    /// The size of the fragments of a body whose head is on `stripe`. They may lie on any other.
    pub fn fragment_bytes(&self, stripe: Option<StripeId>) -> u32 {
        let wanted =
            self.store.as_ref().zip(stripe).map(|(store, stripe)| store.stripes()[stripe.index()].fragment_bytes);
        let largest = self.max_record_bytes.saturating_sub(FRAGMENT_KEY_BYTES) / 4096 * 4096;
        wanted.unwrap_or(self.records.cache_target_fragment_size).min(largest).max(4096) as u32
    }

    pub fn has_address(&self, address: IpAddr) -> bool {
        self.addresses.contains(&address)
    }

    /// Whether a connection to `address` would come to this process.
    pub fn listens_at(&self, address: SocketAddr) -> bool {
        let ip = address.ip();
        self.listening.iter().filter(|own| own.port() == address.port()).any(|own| {
            let is_any = own.ip().is_unspecified() && own.is_ipv4() == address.is_ipv4();
            // The kernel takes the unspecified address for this host.
            own.ip() == ip || is_any && (ip.is_loopback() || ip.is_unspecified() || self.has_address(ip))
        })
    }

    /// Whether `net.connections_throttle` and memory allow another connection of either kind.
    pub fn has_room_for_connection(&self, records: &Records) -> bool {
        let open = self.client_connections.get() + self.origin_connections.get();
        records.net_connections_throttle.is_none_or(|limit| open < limit) && !self.memory.is_at_least(Pressure::Closed)
    }
}

/// A number of things that exist, each of which holds a [`Counted`].
#[derive(Default)]
pub struct Count(Arc<AtomicUsize>);

pub struct Counted(Arc<AtomicUsize>);

impl Count {
    pub fn get(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }

    /// `None` if there are `limit` already.
    pub fn add_below(&self, limit: Option<usize>) -> Option<Counted> {
        let add = |count: usize| limit.is_none_or(|limit| count < limit).then_some(count + 1);
        self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add).ok().map(|_| Counted(self.0.clone()))
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}
