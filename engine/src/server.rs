//! Starting and stopping the serving threads.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use futures_lite::FutureExt;
use ringroad_cache_store::{OpenError, Plan, Store};
use ringroad_config::{Config, ListenPort, Problem, WaitForCache};
use ringroad_net::listen_as_configured;
use ringroad_net::tls::Stapler;
use ringroad_plugins::Event;
use ringroad_ring::{self as ring, Answer, Mailbox, Question};
use ringroad_telemetry::{Admin, LogSet, Telemetry};

use crate::accept::{self, Port};
use crate::cache::purge;
use crate::node::Node;
use crate::settings::{Prepared, Snapshot};
use crate::shard::{Job, Shard};
use crate::{fetch, topology};

const DRAIN_POLL: Duration = Duration::from_millis(10);

/// A running proxy. Dropping it stops it in good order: requests get their grace period, and the store is flushed.
pub struct Server {
    node: Arc<Node>,
    snapshot: Arc<Snapshot>,
    ports: Vec<Port>,
    _stapler: Stapler,
    _admin: Option<Admin>,
    /// For each core, in turn: start accepting, stop serving, and close the stripes. Dropping a cue gives it.
    cues: [Vec<Question<()>>; 3],
    reports: mpsc::Receiver<io::Result<()>>,
    threads: Vec<JoinHandle<()>>,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    #[error("cannot listen on {address}: {cause}")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("{}", .0.iter().map(OpenError::to_string).collect::<Vec<_>>().join("\n"))]
    Store(Vec<OpenError>),
    #[error("{}", .0.iter().map(Problem::to_string).collect::<Vec<_>>().join("\n"))]
    Config(Vec<Problem>),
    #[error("proxy.config.http.wait_for_cache asks for {wanted} working spans, and there are {working}")]
    TooFewSpans { wanted: usize, working: usize },
    #[error(transparent)]
    System(#[from] io::Error),
}

impl Server {
    /// Returns when the ports are open and the store is recovered. Clients may be served before that, as
    /// `proxy.config.http.wait_for_cache` allows.
    pub fn start(config: Config) -> Result<Self, StartError> {
        let (prepared, problems) = Prepared::new(config);
        let (errors, warnings): (Vec<_>, Vec<_>) = problems.into_iter().partition(Problem::is_error);
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Self::start_prepared(prepared.ok_or(StartError::Config(errors))?)
    }

    /// Like [`start`](Self::start), for a caller that has reported the problems itself.
    pub fn start_prepared(prepared: Prepared) -> Result<Self, StartError> {
        let snapshot = Arc::new(Snapshot::new(prepared)?);
        let config = &snapshot.config;
        // Before a disk is touched, find out whether there is io_uring at all.
        thread::spawn(|| ring::run(None, async {})).join().map_err(|_| io::Error::other("the executor failed"))??;
        let cpus = topology::place_threads(&config.records, &ring::allowed_cpus()?);
        let (ports, listeners) = open_ports(config, cpus.len())?;
        [Event::TlsConfigured, Event::PortsInitialized].into_iter().for_each(|event| snapshot.plugins.announce(event));
        let store = open_store(config)?;
        let (postboxes, mailboxes): (Vec<_>, Vec<_>) = cpus.iter().map(|_| ring::mailbox()).unzip();
        let listening = ports.iter().map(|port| port.listen.address).collect();
        let (telemetry, logs) = Telemetry::start(config)?;
        let admin = Admin::start(&config.records, &telemetry)?;
        let everyone: Vec<_> = postboxes.clone();
        telemetry.collect_with(move || {
            let (sender, answers) = mpsc::channel();
            for (postbox, sender) in everyone.iter().map(|postbox: &ring::Postbox<Job>| (postbox, sender.clone())) {
                postbox.send(Box::new(move |shard| _ = sender.send(crate::metrics::current(shard))));
            }
            everyone.iter().map(|_| answers.recv_timeout(Duration::from_secs(2)).ok()).sum()
        });
        let node = Arc::new(Node::new(config.records.clone(), Arc::new(telemetry), store, listening, postboxes));
        let stapler = Stapler::start()?;
        stapler.look_after(&snapshot.tls, &config.records);
        let (report, reports) = mpsc::channel();
        let mut server = Self {
            node: node.clone(),
            snapshot: snapshot.clone(),
            ports,
            _stapler: stapler,
            _admin: admin,
            cues: Default::default(),
            reports,
            threads: Vec::new(),
        };
        for (index, ((cpu, listeners), mailbox)) in cpus.into_iter().zip(listeners).zip(mailboxes).enumerate() {
            let cues = server.cues.each_mut().map(|cues| {
                let (cue, awaited) = ring::oneshot();
                cues.push(cue);
                awaited
            });
            let core = Core {
                index,
                node: node.clone(),
                snapshot: snapshot.clone(),
                logs: logs.clone(),
                listeners,
                mailbox,
                cues,
                report: report.clone(),
            };
            let (builder, report) = (thread::Builder::new().name(format!("core-{index}")), report.clone());
            let run = move || _ = ring::run(cpu, core.run()).map_err(|error| report.send(Err(error)));
            server.threads.push(builder.stack_size(node.records.thread_default_stacksize).spawn(run)?);
        }
        drop(report);
        server.await_cores()?;
        server.check_spans()?;
        snapshot.plugins.announce(Event::CacheReady);
        server.cues[0].drain(..).for_each(|cue| cue.answer(()));
        snapshot.plugins.announce(Event::PortsReady);
        node.telemetry.set_ready(true);
        Ok(server)
    }

    /// Where it listens, with the ports that the kernel chose.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.node.listening
    }

    /// The same, each with its scheme.
    pub fn urls(&self) -> Vec<String> {
        let url = |port: &Port| format!("http{}://{}", if port.options.tls { "s" } else { "" }, port.listen.address);
        self.ports.iter().map(url).collect()
    }

    pub fn threads(&self) -> usize {
        self.node.cores()
    }

    /// The room for objects on all spans.
    pub fn store_bytes(&self) -> u64 {
        self.node.store.iter().flat_map(Store::stripes).map(|stripe| stripe.log_bytes).sum()
    }

    pub fn ram_tier_bytes(&self) -> u64 {
        self.node.ram_bytes()
    }

    pub fn directory_bytes(&self) -> u64 {
        self.node.store.as_ref().map_or(0, Store::directory_bytes)
    }

    /// Waits for one report from each core.
    fn await_cores(&self) -> io::Result<()> {
        let ended = |_| io::Error::other("a serving thread ended unexpectedly");
        self.threads.iter().try_for_each(|_| self.reports.recv().map_err(ended)?)
    }

    fn check_spans(&self) -> Result<(), StartError> {
        let working = self.node.store.iter().flat_map(Store::spans).filter(|span| span.online).count();
        let wanted = match self.node.records.http_wait_for_cache {
            WaitForCache::No | WaitForCache::UntilOpened => 0,
            WaitForCache::RequireOneSpan => 1,
            WaitForCache::RequireAllSpans => self.snapshot.config.storage.spans.len().max(1),
        };
        if working < wanted { Err(StartError::TooFewSpans { wanted, working }) } else { Ok(()) }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.snapshot.plugins.announce(Event::Shutdown);
        self.cues[..2].iter_mut().for_each(Vec::clear);
        // No stripe closes while another core may still write to it.
        let patience = self.snapshot.config.records.stop_shutdown_timeout.saturating_add(Duration::from_secs(5));
        let _ = self.threads.iter().try_for_each(|_| self.reports.recv_timeout(patience).map(drop));
        self.cues[2].clear();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
        self.node.telemetry.stop();
    }
}

type Ports = Vec<(Port, TcpListener)>;

/// The addresses as bound, and each core's sockets.
fn open_ports(config: &Config, cores: usize) -> Result<(Vec<Port>, Vec<Ports>), StartError> {
    let (mut bound, mut by_core) = (Vec::new(), Vec::from_iter((0..cores).map(|_| Vec::new())));
    for (position, &port) in config.ports.iter().enumerate() {
        let address = port.address;
        let sockets = match listen_as_configured(address, cores, &config.records) {
            // The default ports include one for IPv6, which a host need not have.
            Err(cause) if address.is_ipv6() && config.ports.len() > 1 && ringroad_net::lacks_family(&cause) => {
                tracing::warn!("{address} is skipped: this host has no IPv6");
                continue;
            }
            sockets => sockets.map_err(|cause| StartError::Listen { address, cause })?,
        };
        let listen = ListenPort { address: sockets[0].local_addr()?, ..port };
        let port = Port { listen, options: config.port_options(position) };
        bound.push(port);
        by_core.iter_mut().zip(sockets).for_each(|(own, socket)| own.push((port, socket)));
    }
    Ok((bound, by_core))
}

fn open_store(config: &Config) -> Result<Option<Store>, StartError> {
    if config.storage.spans.is_empty() {
        return Ok(None);
    }
    let store = Store::open(&Plan::from_config(config)).map_err(StartError::Store)?;
    store.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(Some(store))
}

/// What a serving thread starts with.
struct Core {
    index: usize,
    node: Arc<Node>,
    snapshot: Arc<Snapshot>,
    logs: LogSet,
    listeners: Ports,
    mailbox: Mailbox<Job>,
    cues: [Answer<()>; 3],
    report: mpsc::Sender<io::Result<()>>,
}

impl Core {
    async fn run(self) {
        let Self { index, node, snapshot, logs, listeners, mailbox, cues: [may_accept, must_stop, may_close], report } =
            self;
        let shard = Rc::new(Shard::new(index, node, snapshot, logs));
        crate::plugins::start_on_core(&shard);
        ring::spawn(fetch::keep_warm(shard.clone(), shard.settings()));
        ring::spawn(shard.clone().handle_messages(mailbox));
        ring::spawn(shard.clone().do_chores());
        ring::spawn(purge::retire_rules(shard.clone()));
        let recover = async {
            recover_stripes(&shard).await;
            let _ = report.send(Ok(()));
        };
        let accept = async {
            if shard.node.records.http_wait_for_cache == WaitForCache::No || may_accept.await.is_some() {
                accept::serve(&shard, listeners).await;
            }
        };
        futures_lite::future::zip(recover, accept.or(async { _ = must_stop.await })).await;
        shard.stopping.set(true);
        shard.http2_connections.rouse_all();
        let grace = shard.records().stop_shutdown_timeout;
        ring::timeout(grace, finish_requests(&shard)).await;
        let _ = report.send(Ok(()));
        ringroad_plugins::host::clear_core();
        may_close.await;
        join_all(shard.disks.all_own().into_iter().map(|stripe| async move { stripe.close().await })).await;
    }
}

async fn recover_stripes(shard: &Rc<Shard>) {
    let stripes = shard.node.store.iter().flat_map(|store| store.stripes().iter().map(|it| (store.clone(), it.id)));
    let recover = |(store, id): (Store, _)| {
        let (shard, keeper) = (shard.clone(), Rc::downgrade(shard));
        let keep = move |key: &[u8], payload: &[u8], stamp| purge::restamp(&*keeper.upgrade()?, key, payload, stamp);
        async move { shard.disks.adopt(id, store.start_stripe(id, keep).await) }
    };
    join_all(stripes.filter(|(_, id)| shard.node.owner_of(*id) == shard.index).map(recover)).await;
    shard.node.note_core_recovered();
}

async fn finish_requests(shard: &Shard) {
    while Rc::strong_count(&shard.busy) > 1 || ring::has_unsent_bytes() {
        ring::sleep(DRAIN_POLL).await;
    }
}

async fn join_all(tasks: impl Iterator<Item = impl Future<Output = ()> + 'static>) {
    let spawn = |task| {
        let (done, awaited) = ring::oneshot();
        ring::spawn(async move {
            task.await;
            done.answer(());
        });
        awaited
    };
    for awaited in tasks.map(spawn).collect::<Vec<_>>() {
        awaited.await;
    }
}
