//! A serving thread: the parts that it is built from, and its life.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use ringroad_budget::Budget;
use ringroad_cache::{Cache, CacheShard};
use ringroad_cache_store::{Store, Stripe};
use ringroad_config::Records;
use ringroad_fleet::Member;
use ringroad_frontend::{Frontend, SharedFrontend};
use ringroad_proxy::{CoreConfig, Proxy, RequestCounts, Snapshot};
use ringroad_ring::{self as ring, Answer, Cores, Inbox};
use ringroad_telemetry::{LogSet, Telemetry};
use ringroad_txn::Settings;
use ringroad_upstream::{Host, UpstreamCore};

const CHORE_PERIOD: Duration = Duration::from_secs(1);
const DRAIN_POLL: Duration = Duration::from_millis(10);

/// What all cores of one server share.
#[derive(Clone)]
pub struct Shared {
    pub cores: Cores<Core>,
    pub cache: Arc<Cache>,
    pub budget: Arc<Budget>,
    pub telemetry: Arc<Telemetry>,
    pub host: Arc<Host>,
    pub fleet: Option<Arc<Member>>,
    frontend: Arc<SharedFrontend>,
    counts: Arc<RequestCounts>,
}

/// Where each part of one core gets its messages.
pub struct Inboxes(Inbox<Core>, Inbox<CacheShard>, Inbox<UpstreamCore>, Inbox<Frontend>);

/// The parts of one core.
pub struct Core {
    pub cache: Rc<CacheShard>,
    pub upstream: Rc<UpstreamCore>,
    pub proxy: Rc<Proxy>,
    pub frontend: Rc<Frontend>,
}

impl Shared {
    /// For `count` cores, whose inboxes it also gives.
    pub fn new(
        count: usize,
        records: &Records,
        telemetry: Arc<Telemetry>,
        store: Option<Store>,
        listening: Vec<SocketAddr>,
        fleet: Option<Member>,
    ) -> (Self, Vec<Inboxes>) {
        let (cores, for_cores) = Cores::new(count);
        let (shards, for_shards) = Cores::new(count);
        let (upstreams, for_upstreams) = Cores::new(count);
        let (frontends, for_frontends) = Cores::new(count);
        let addresses = if_addrs::get_if_addrs().unwrap_or_default().iter().map(if_addrs::Interface::ip).collect();
        let shared = Self {
            cores,
            cache: Arc::new(Cache::new(records, store, shards)),
            budget: Arc::default(),
            fleet: fleet.map(Arc::new),
            telemetry,
            host: Arc::new(Host::new(listening, addresses, upstreams)),
            frontend: Arc::new(SharedFrontend::new(frontends)),
            counts: Arc::default(),
        };
        if shared.fleet.is_some() {
            shared.cache.begin_catching_up();
        }
        let inboxes = for_cores.into_iter().zip(for_shards).zip(for_upstreams).zip(for_frontends);
        (
            shared,
            inboxes.map(|(((core, shard), upstream), frontend)| Inboxes(core, shard, upstream, frontend)).collect(),
        )
    }
}

impl Core {
    /// Builds the core numbered `index` on this thread. It answers messages from then on.
    pub fn start(index: usize, shared: Shared, inboxes: Inboxes, snapshot: Arc<Snapshot>, logs: LogSet) -> Rc<Self> {
        let telemetry = Rc::new(ringroad_telemetry::Core::new(index, shared.cores.count(), logs));
        let settings = settings_of(&snapshot);
        let records = settings.records.clone();
        let cache = Rc::new(CacheShard::new(index, shared.cache, shared.budget, telemetry.clone(), records));
        let upstream = Rc::new(UpstreamCore::new(shared.host, cache.budget.clone(), telemetry.clone()));
        let config = Rc::new(CoreConfig::new(snapshot, settings, upstream.clone(), None));
        let proxy = Rc::new(Proxy {
            cache: cache.clone(),
            budget: cache.budget.clone(),
            telemetry,
            process_telemetry: shared.telemetry,
            counts: shared.counts,
            fleet: shared.fleet,
            busy: Rc::new(()),
            config: config.clone().into(),
        });
        proxy.adopt(config);
        let frontend = Rc::new(Frontend::new(proxy.clone(), shared.frontend));
        let core = Rc::new(Self { cache, upstream, proxy, frontend });
        inboxes.0.serve(core.clone());
        inboxes.1.serve(core.cache.clone());
        inboxes.2.serve(core.upstream.clone());
        inboxes.3.serve(core.frontend.clone());
        ring::spawn(core.clone().do_chores());
        core
    }

    /// Serves until the other end of `must_end` is dropped, and then closes its stripes.
    pub async fn run_until(&self, must_end: Answer<()>) {
        must_end.await;
        ringroad_plugins::host::clear_core();
        self.cache.on_stripes(async |stripe: Stripe| stripe.close().await).await;
    }

    /// Transactions that are under way keep the configuration that they have.
    pub fn adopt(&self, snapshot: Arc<Snapshot>, logs: LogSet) {
        let settings = settings_of(&snapshot);
        let config = CoreConfig::new(snapshot, settings, self.upstream.clone(), Some(&self.proxy.config()));
        self.proxy.telemetry.replace_logs(logs);
        self.proxy.adopt(Rc::new(config));
        self.frontend.drop_outdated_spares();
    }

    /// Whether a request is under way, or a response has yet to be sent.
    pub fn is_busy(&self) -> bool {
        Rc::strong_count(&self.proxy.busy) > 1 || ring::has_unsent_bytes()
    }

    pub async fn finish_requests(&self, grace: Duration) {
        self.cache.stopping.set(true);
        self.proxy.config().upstreams.is_retired.set(true);
        self.frontend.wake_connections();
        let finish = async {
            while self.is_busy() {
                ring::sleep(DRAIN_POLL).await;
            }
        };
        ring::timeout(grace, finish).await;
    }

    async fn do_chores(self: Rc<Self>) {
        loop {
            ring::sleep(CHORE_PERIOD).await;
            self.proxy.telemetry.tick(ring::now());
            ringroad_plugins::host::sweep_core();
            self.upstream.close_idle(&self.proxy.records());
            self.frontend.drop_outdated_spares();
        }
    }
}

fn settings_of(snapshot: &Snapshot) -> Rc<Settings> {
    Rc::new(Settings { config: snapshot.config.clone(), records: Rc::new(snapshot.config.records.clone()) })
}
