//! The state that requests upstream use: that of the process, of a core, and of a configuration.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;
use ringroad_budget::{CoreBudget, Count};
use ringroad_config::{Config, FamilyOrder, OriginPolicy, Records};
use ringroad_net::tls::{Profile, Tls};
use ringroad_net::{Lookups, Resolver};
use ringroad_ring::Cores;
use ringroad_txn::{FetchError, Settings, Txn};

use crate::health::Health;
use crate::http2::SharedPool;
use crate::limits::Groups;
use crate::parents::ParentHealth;
use crate::pool::Pool;
use crate::reserve::Reserve;
use crate::socks::SocksHealth;

/// What all cores know of this machine, and their common limits.
pub struct Host {
    /// The addresses that this process listens on.
    pub listening: Vec<SocketAddr>,
    addresses: Vec<IpAddr>,
    pub(crate) groups: Groups,
    /// Counted only under `http2.max_active_streams_out`.
    pub(crate) http2_streams: Count,
    pub(crate) cores: Cores<UpstreamCore>,
}

/// What one core keeps through reloads.
pub struct UpstreamCore {
    /// What all cores share.
    pub host: Arc<Host>,
    pub(crate) pool: Pool,
    pub(crate) shared_pool: SharedPool,
    pub(crate) health: Health,
    pub(crate) budget: Rc<CoreBudget>,
    pub(crate) telemetry: Rc<ringroad_telemetry::Core>,
}

/// What all cores share under one configuration.
pub struct SharedUpstreams {
    /// Which parents are up.
    pub parents: ParentHealth,
    socks: SocksHealth,
    /// The names that have been resolved.
    pub lookups: Lookups,
}

/// One core's way upstream under one configuration.
pub struct Upstreams {
    /// What the core keeps through reloads.
    pub core: Rc<UpstreamCore>,
    /// The configuration.
    pub settings: Rc<Settings>,
    /// The core's cache of names.
    pub resolver: Rc<Resolver>,
    /// Set when the core has another configuration, or is stopping.
    pub is_retired: Cell<bool>,
    pub(crate) shared: Arc<SharedUpstreams>,
    pub(crate) tls: Arc<Tls>,
    pub(crate) profiles: RefCell<HashMap<OriginPolicy, Arc<Profile>>>,
    pub(crate) prewarmed: Vec<Rc<Reserve>>,
}

impl Host {
    /// `addresses` are those of this machine's interfaces.
    pub fn new(listening: Vec<SocketAddr>, addresses: Vec<IpAddr>, cores: Cores<UpstreamCore>) -> Self {
        Self { listening, addresses, groups: Groups::default(), http2_streams: Count::default(), cores }
    }

    /// Whether an interface of this machine had `address` at the start.
    pub fn has_address(&self, address: IpAddr) -> bool {
        self.addresses.contains(&address)
    }

    /// Whether a connection to `address` would come to this process.
    pub(crate) fn listens_at(&self, address: SocketAddr) -> bool {
        let ip = address.ip();
        self.listening.iter().filter(|own| own.port() == address.port()).any(|own| {
            let is_any = own.ip().is_unspecified() && own.is_ipv4() == address.is_ipv4();
            // The kernel takes the unspecified address for this host.
            own.ip() == ip || is_any && (ip.is_loopback() || ip.is_unspecified() || self.has_address(ip))
        })
    }
}

impl UpstreamCore {
    /// A core with no connections yet.
    pub fn new(host: Arc<Host>, budget: Rc<CoreBudget>, telemetry: Rc<ringroad_telemetry::Core>) -> Self {
        Self {
            host,
            pool: Pool::default(),
            shared_pool: SharedPool::default(),
            health: Health::default(),
            budget,
            telemetry,
        }
    }

    /// How many idle connections it has.
    pub fn idle_connections(&self) -> usize {
        self.pool.len() + self.shared_pool.idle_count()
    }

    /// Closes the idle connections that have run into their timeout, or that the origin has closed.
    pub fn close_idle(&self, records: &Records) {
        self.pool.close_idle(records.http_per_server_connection_min);
        self.shared_pool.close_idle(records);
    }

    /// Forgets which addresses have refused connections.
    pub fn forget_dead_addresses(&self) {
        self.health.forget_dead();
    }
}

impl SharedUpstreams {
    /// What is known of parents and of names is taken from `before`, as far as it still applies.
    pub fn new(config: &Config, before: Option<(&Config, &Self)>) -> io::Result<Self> {
        let parents = ParentHealth::new(&config.parents, before.map(|(old, shared)| (&old.parents, &shared.parents)));
        let lookups = match before.filter(|(old, _)| config.resolves_as(old)) {
            Some((_, shared)) => shared.lookups.clone(),
            None => Lookups::for_config(config)?,
        };
        Ok(Self { parents, socks: SocksHealth::new(&config.socks), lookups })
    }

    pub(crate) fn socks(&self) -> &SocksHealth {
        &self.socks
    }
}

impl Upstreams {
    /// The cache of names is taken from `before` if names are resolved as they were.
    pub fn new(
        core: Rc<UpstreamCore>,
        settings: Rc<Settings>,
        (shared, tls): (Arc<SharedUpstreams>, Arc<Tls>),
        before: Option<&Self>,
    ) -> Self {
        let resolver = before.filter(|it| it.shared.lookups.is_same_as(&shared.lookups)).map(|it| it.resolver.clone());
        let resolver = resolver.unwrap_or_else(|| Rc::new(Resolver::new(shared.lookups.clone())));
        let (is_retired, profiles, prewarmed) = (Cell::new(false), RefCell::default(), Reserve::all(&settings.config));
        Self { core, settings, resolver, is_retired, shared, tls, profiles, prewarmed }
    }

    /// The addresses of `host`, for this transaction. There is at least one.
    pub async fn resolve(&self, txn: &Txn, host: &str) -> Result<Rc<[IpAddr]>, FetchError> {
        let addresses = self.resolver.resolve_in(families_of(txn), host, &txn.records(), txn.peer.client.ip()).await;
        addresses.ok().filter(|addresses| !addresses.is_empty()).ok_or(FetchError::Dns)
    }
}

pub(crate) fn families_of(txn: &Txn) -> FamilyOrder {
    let of_port = txn.peer.port.as_ref().and_then(|port| port.passage.families);
    of_port.unwrap_or(txn.records().hostdb_ip_resolve)
}
