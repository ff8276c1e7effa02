//! Starting a server, in two steps: all that can be done beside a predecessor, and then taking the store.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use ringroad_cache_store::{Checked, Held, Plan, Store, is_file_of};
use ringroad_config::{Config, WaitForCache};
use ringroad_fleet::Start;
use ringroad_net::tls::Stapler;
use ringroad_net::{Source, origin_socket_from};
use ringroad_plugins::Event;
use ringroad_ring::{self as ring, Cores};
use ringroad_telemetry::{Admin, Telemetry};

use super::sockets::Bound;
use super::{Resources, Server, StartError, fleet};
use crate::core::{Core, Shared};
use crate::governor::{self, MemoryBound};
use crate::{lock, metrics, topology};
use ringroad_proxy::Snapshot;

const METRICS_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Opening {
    snapshot: Arc<Snapshot>,
    cpus: Vec<Option<usize>>,
    bound: Bound,
    disks: Disks,
}

enum Disks {
    /// There is no predecessor.
    Checked(Box<Checked>),
    /// The predecessor has yet to release them.
    Held(Held),
}

impl Opening {
    /// The spans are checked first, so that no client connects to a server that is about to refuse them.
    pub fn first(snapshot: Arc<Snapshot>) -> Result<Self, StartError> {
        let checked = Checked::new(Plan::from_config(&snapshot.config), Held::default()).map_err(StartError::Store)?;
        Ok(Self { disks: Disks::Checked(Box::new(checked)), ..Self::bind(snapshot, Resources::default())? })
    }

    /// Fails now for all that can be known to fail later. Nothing is written.
    pub fn after(snapshot: Arc<Snapshot>, resources: Resources) -> Result<Self, StartError> {
        if !snapshot.config.storage.spans.is_empty() {
            Store::inspect_held(&Plan::from_config(&snapshot.config), &resources.disks).map_err(StartError::Store)?;
        }
        Self::bind(snapshot, resources)
    }

    fn bind(snapshot: Arc<Snapshot>, Resources { sockets, disks }: Resources) -> Result<Self, StartError> {
        // Before a disk is touched, find out whether there is io_uring at all.
        thread::spawn(|| ring::run(None, async {})).join().map_err(|_| io::Error::other("the executor failed"))??;
        let cpus = topology::place_threads(&snapshot.config.records, &ring::allowed_cpus()?);
        let bound = sockets.bind(&snapshot.config, cpus.len())?;
        [Event::TlsConfigured, Event::PortsInitialized].into_iter().for_each(|event| snapshot.plugins.announce(event));
        Ok(Self { snapshot, cpus, bound, disks: Disks::Held(disks) })
    }

    /// Returns when the store is recovered. `when_open` is called as soon as ports and disks are open. A successor
    /// accepts no client before [`Server::announce_ready`].
    pub fn start(self, when_open: impl FnOnce() -> io::Result<()>) -> Result<Server, StartError> {
        let Self { snapshot, cpus, bound: Bound { ports, by_core, sockets }, disks } = self;
        let (config, is_first) = (&snapshot.config, matches!(disks, Disks::Checked(_)));
        let (store, held) = open_store(config, disks)?;
        when_open()?;
        if config.poses_as_clients() {
            let anywhere = SocketAddr::from(([0; 4], 0));
            origin_socket_from(Source::Foreign(anywhere), anywhere, &config.records)?;
        }
        let (telemetry, logs) = Telemetry::start(config)?;
        let listening: Vec<_> = ports.iter().map(|port| port.listen.address).collect();
        let start = if is_first { Start::Afresh } else { Start::AsSuccessor };
        let member = fleet::member(config, store.as_ref(), &listening, start);
        let (shared, inboxes) = Shared::new(cpus.len(), &config.records, Arc::new(telemetry), store, listening, member);
        collect_from(shared.cores.clone(), &shared.telemetry);
        let server = Server {
            memory: Arc::new(MemoryBound::new(&config.records, &shared.cache)),
            shared,
            snapshot: Mutex::new(snapshot.clone()),
            ports,
            unopened: Mutex::new(by_core),
            sockets: Mutex::new(sockets),
            held: Mutex::new(held),
            stapler: Stapler::start()?,
            admin: Mutex::default(),
            has_passed_plugins_on: (!is_first).into(),
            ends: Mutex::default(),
            threads: Mutex::default(),
        };
        if is_first {
            server.open_admin()?;
        }
        server.stapler.look_after(&snapshot.tls, &config.records);
        let (report, reports) = mpsc::channel();
        for (index, (cpu, inboxes)) in cpus.into_iter().zip(inboxes).enumerate() {
            let (end, must_end) = ring::oneshot();
            let (shared, snapshot, logs, recovered) =
                (server.shared.clone(), snapshot.clone(), logs.clone(), report.clone());
            let serve = async move || {
                let core = Core::start(index, shared, inboxes, snapshot, logs);
                core.cache.start().await;
                let _ = recovered.send(Ok(()));
                core.run_until(must_end).await;
            };
            let (builder, report) = (thread::Builder::new().name(format!("core-{index}")), report.clone());
            let run = move || _ = ring::run(cpu, serve()).map_err(|error| report.send(Err(error)));
            lock(&server.threads).push(builder.stack_size(config.records.thread_default_stacksize).spawn(run)?);
            lock(&server.ends).push(end);
        }
        if is_first && config.records.http_wait_for_cache == WaitForCache::No {
            server.open_ports();
        }
        for _ in 0..server.threads() {
            let ended = || io::Error::other("a serving thread ended unexpectedly");
            server.await_answer(&reports, None).ok_or_else(ended)??;
        }
        check_spans(config, server.store())?;
        governor::watch(&server.memory, &server.shared)?;
        server.join_fleet()?;
        snapshot.plugins.announce(Event::CacheReady);
        Ok(server)
    }
}

impl Server {
    /// The configured paths of the spans that could not be opened at the start, less those that are to stay offline.
    pub(crate) fn late_spans(&self) -> Vec<PathBuf> {
        let mut known = lock(&self.held).offline.clone();
        known.extend(self.store().into_iter().flat_map(Store::spans).map(|span| span.path));
        let snapshot = self.snapshot();
        let configured = snapshot.config.storage.spans.iter().map(|span| &span.path);
        configured.filter(|path| !known.iter().any(|file| is_file_of(path, file))).cloned().collect()
    }

    /// The open device or file of a span, if this server has it.
    pub(crate) fn held_span(&self, configured: &Path) -> Held {
        let mut held = lock(&self.held).try_clone().unwrap_or_default();
        held.files.retain(|(file, _)| is_file_of(configured, file));
        held
    }

    fn open_admin(&self) -> io::Result<()> {
        let socket = lock(&self.sockets).admin.as_ref().map(|(_, socket)| socket.try_clone()).transpose()?;
        *lock(&self.admin) = socket.map(|socket| Admin::on(socket, &self.shared.telemetry)).transpose()?;
        Ok(())
    }

    /// Begins to serve in place of a predecessor that [expects](Self::expect_successor) it.
    pub(crate) fn succeed(&self) {
        self.has_passed_plugins_on.store(false, std::sync::atomic::Ordering::Relaxed);
        self.shared.cache.handover.note_predecessor();
        self.announce_ready();
        self.open_admin().unwrap_or_else(|error| tracing::error!("the admin listener cannot start: {error}"));
    }
}

fn open_store(config: &Config, disks: Disks) -> Result<(Option<Store>, Held), StartError> {
    let checked = match disks {
        Disks::Checked(checked) => Ok(*checked),
        Disks::Held(held) => Checked::new(Plan::from_config(config), held),
    };
    let (store, held) = checked.and_then(Checked::open).map_err(StartError::Store)?;
    store.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    // With no spans, a witness of earlier ones still takes the purges that they would miss.
    let is_needed = !config.storage.spans.is_empty() || store.has_witness();
    Ok((is_needed.then_some(store), held))
}

fn check_spans(config: &Config, store: Option<&Store>) -> Result<(), StartError> {
    let working = store.into_iter().flat_map(Store::spans).filter(|span| span.online).count();
    let wanted = match config.records.http_wait_for_cache {
        WaitForCache::No | WaitForCache::UntilOpened => 0,
        WaitForCache::RequireOneSpan => 1,
        WaitForCache::RequireAllSpans => config.storage.spans.len().max(1),
    };
    if working < wanted { Err(StartError::TooFewSpans { wanted, working }) } else { Ok(()) }
}

fn collect_from(cores: Cores<Core>, telemetry: &Telemetry) {
    telemetry.collect_with(move || {
        let (sender, answers) = mpsc::channel();
        for core in 0..cores.count() {
            let sender = sender.clone();
            cores.tell(core, move |core| _ = sender.send(metrics::current(core)));
        }
        (0..cores.count()).map(|_| answers.recv_timeout(METRICS_TIMEOUT).ok()).sum()
    });
}
