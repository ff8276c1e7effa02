//! One set of serving threads, with its ports and its store.

mod fleet;
mod opening;
mod sockets;

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use ringroad_cache_store::{Held, OpenError, Store, Stripe};
use ringroad_config::{Config, Problem};
use ringroad_net::tls::Stapler;
use ringroad_plugins::Event;
use ringroad_ring::Question;
use ringroad_telemetry::{Admin, Telemetry};

pub(crate) use self::fleet::outbox;
pub(crate) use self::opening::Opening;
pub(crate) use self::sockets::Sockets;
use crate::core::{Core, Shared};
use crate::governor::MemoryBound;
use crate::lock;
use ringroad_frontend::accept::{self, Port, Ports};
use ringroad_frontend::http3::{self, QuicListener};
use ringroad_plugins::Registry;
use ringroad_proxy::{Prepared, Snapshot};

/// How long a core may take over what it can do at once.
pub(crate) const CORE_TIMEOUT: Duration = Duration::from_secs(60);
const LIVENESS_POLL: Duration = Duration::from_millis(100);

/// A running proxy. Dropping it stops it in good order: requests get their grace period, and the store is flushed.
pub struct Server {
    pub(crate) shared: Shared,
    memory: Arc<MemoryBound>,
    snapshot: Mutex<Arc<Snapshot>>,
    ports: Vec<Port>,
    /// For each core, until it is to accept.
    unopened: Mutex<Vec<(Ports, Vec<QuicListener>)>>,
    /// Duplicates, for a successor.
    sockets: Mutex<Sockets>,
    held: Mutex<Held>,
    stapler: Stapler,
    admin: Mutex<Option<Admin>>,
    /// Whether its plugins go on in another server of this process.
    has_passed_plugins_on: AtomicBool,
    /// Dropping one makes a core close its stripes, and end.
    ends: Mutex<Vec<Question<()>>>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

/// What one server leaves to the next.
#[derive(Default)]
pub(crate) struct Resources {
    pub sockets: Sockets,
    pub disks: Held,
}

/// Why a server cannot start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant's message describes it")]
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
    pub fn start(config: Config, plugins: Registry) -> Result<Self, StartError> {
        let (prepared, problems) = Prepared::new(config, plugins);
        let (errors, warnings): (Vec<_>, Vec<_>) = problems.into_iter().partition(Problem::is_error);
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Self::start_prepared(prepared.ok_or(StartError::Config(errors))?)
    }

    /// Like [`start`](Self::start), for a caller that has reported the problems itself.
    pub fn start_prepared(prepared: Prepared) -> Result<Self, StartError> {
        let server = Opening::first(Arc::new(Snapshot::new(prepared, None)?))?.start(|| Ok(()))?;
        server.announce_ready();
        Ok(server)
    }

    /// Where it listens, with the ports that the kernel chose.
    pub fn addresses(&self) -> &[SocketAddr] {
        &self.shared.host.listening
    }

    /// The same, each with its scheme, and then the Unix sockets and the `quic` ports.
    pub fn urls(&self) -> Vec<String> {
        let mut quic: Vec<_> =
            lock(&self.sockets).quic.iter().map(|(address, _)| format!("quic://{address}")).collect();
        quic.dedup();
        let unix: Vec<_> =
            lock(&self.sockets).unix.iter().map(|(path, _)| format!("unix:{}", path.display())).collect();
        self.ports
            .iter()
            .map(|port: &Port| format!("{}://{}", port.scheme(), port.listen.address))
            .chain(unix)
            .chain(quic)
            .collect()
    }

    /// Where the status page and the metrics are served.
    pub fn admin_address(&self) -> Option<SocketAddr> {
        lock(&self.admin).as_ref().map(Admin::address)
    }

    /// The metrics and logs.
    pub fn telemetry(&self) -> &Arc<Telemetry> {
        &self.shared.telemetry
    }

    /// How many threads serve clients.
    pub fn threads(&self) -> usize {
        self.shared.cores.count()
    }

    /// The room for objects on all spans.
    pub fn store_bytes(&self) -> u64 {
        self.store().into_iter().flat_map(Store::stripes).map(|stripe| stripe.log_bytes).sum()
    }

    /// The size of the RAM tier.
    pub fn ram_tier_bytes(&self) -> u64 {
        self.shared.cache.ram_bytes
    }

    /// The memory that the directory of the store takes.
    pub fn directory_bytes(&self) -> u64 {
        self.store().map_or(0, Store::directory_bytes)
    }

    /// The most memory that it means to hold: the RAM tier, the directory and the buffers.
    pub fn memory_bytes(&self) -> u64 {
        self.memory.announced_bytes
    }

    pub(crate) fn store(&self) -> Option<&Store> {
        self.shared.cache.store.as_ref()
    }

    pub(crate) fn snapshot(&self) -> Arc<Snapshot> {
        lock(&self.snapshot).clone()
    }

    /// Runs `job` on every core. `None` if one has ended, or takes longer than `timeout`.
    pub(crate) fn on_cores<T: Send + 'static>(
        &self,
        timeout: Duration,
        job: impl AsyncFnOnce(Rc<Core>) -> T + Clone + Send + 'static,
    ) -> Option<Vec<T>> {
        let answers: Vec<_> = (0..self.threads()).map(|core| self.post(core, job.clone())).collect();
        let deadline = Instant::now().checked_add(timeout);
        answers.iter().map(|answer| self.await_answer(answer, deadline)).collect()
    }

    /// The same on the first core alone.
    pub(crate) fn on_a_core<T: Send + 'static>(
        &self,
        timeout: Duration,
        job: impl AsyncFnOnce(Rc<Core>) -> T + Send + 'static,
    ) -> Option<T> {
        self.on_core(0, timeout, job)
    }

    /// The same on the core with this number.
    pub(crate) fn on_core<T: Send + 'static>(
        &self,
        core: usize,
        timeout: Duration,
        job: impl AsyncFnOnce(Rc<Core>) -> T + Send + 'static,
    ) -> Option<T> {
        self.await_answer(&self.post(core, job), Instant::now().checked_add(timeout))
    }

    fn post<T: Send + 'static>(
        &self,
        core: usize,
        job: impl AsyncFnOnce(Rc<Core>) -> T + Send + 'static,
    ) -> mpsc::Receiver<T> {
        let (sender, answer) = mpsc::channel();
        self.shared.cores.start(core, async move |core| _ = sender.send(job(core).await));
        answer
    }

    fn await_answer<T>(&self, answer: &mpsc::Receiver<T>, deadline: Option<Instant>) -> Option<T> {
        loop {
            match answer.recv_timeout(LIVENESS_POLL) {
                Err(mpsc::RecvTimeoutError::Timeout) if deadline.is_none_or(|deadline| Instant::now() < deadline) => {
                    let threads = lock(&self.threads);
                    if threads.is_empty() || threads.iter().any(JoinHandle::is_finished) {
                        return None;
                    }
                }
                outcome => return outcome.ok(),
            }
        }
    }

    /// Gives every core the snapshot, and returns when they all have it.
    pub(crate) fn adopt(&self, snapshot: Arc<Snapshot>) -> io::Result<()> {
        let (records, logs) = (&snapshot.config.records, self.shared.telemetry.configure(&snapshot.config)?);
        *lock(&self.snapshot) = snapshot.clone();
        self.stapler.look_after(&snapshot.tls, records);
        self.memory.configure(records);
        lock(&self.sockets).clients.iter().for_each(|(_, socket)| _ = ringroad_net::set_backlog(socket, records));
        if let Some(store) = self.store() {
            store.permit_pinning(records.cache_permit_pinning);
            store.force_sector_bytes(records.cache_force_sector_size);
            store.set_max_disk_errors(records.cache_max_disk_errors);
        }
        let adopt = async move |core: Rc<Core>| core.adopt(snapshot, logs);
        self.on_cores(Duration::MAX, adopt).map(drop).ok_or_else(|| io::Error::other("a serving thread has ended"))
    }

    fn open_ports(&self) {
        for (core, (ports, listeners)) in lock(&self.unopened).drain(..).enumerate() {
            self.shared.cores.tell(core, move |core| {
                accept::open(&core.frontend, ports);
                http3::open(&core.frontend, listeners);
            });
        }
    }

    /// Accepts clients, if it does not yet.
    pub(crate) fn announce_ready(&self) {
        self.open_ports();
        self.snapshot().plugins.announce(Event::PortsReady);
        self.shared.telemetry.set_ready(true);
        self.answer_roll_calls();
    }

    /// Connections that are waiting to be accepted are left to a successor, if there is one.
    pub(crate) fn close_ports(&self) {
        lock(&self.unopened).clear();
        *lock(&self.sockets) = Sockets::default();
        self.on_cores(CORE_TIMEOUT, async |core| accept::close(&core.frontend).await);
    }

    /// While it drains, each connection ends after its next response.
    pub(crate) fn drain(&self, is_draining: bool) {
        self.shared.telemetry.set_ready(!is_draining);
        self.on_cores(CORE_TIMEOUT, async move |core| core.frontend.drain(is_draining));
    }

    /// Its spans that are offline stay so, but for those in `revived`. If all are, they all come back.
    pub(crate) fn resources(&self, revived: &[PathBuf]) -> io::Result<Resources> {
        let (mut disks, spans) = (lock(&self.held).try_clone()?, self.store().into_iter().flat_map(Store::spans));
        let (online, offline): (Vec<_>, Vec<_>) = spans.partition(|span| span.online);
        disks.offline.extend(offline.into_iter().map(|span| span.path));
        let all_come_back = online.is_empty() && revived.is_empty();
        disks.offline.retain(|path| !all_come_back && !revived.contains(path));
        Ok(Resources { sockets: lock(&self.sockets).try_clone()?, disks })
    }

    /// The device or file of a span that was left out at the start.
    pub(crate) fn left_out(&self, configured: &Path) -> Option<PathBuf> {
        lock(&self.held).offline.iter().find(|path| *path == configured || path.parent() == Some(configured)).cloned()
    }

    /// Flushes the store and writes to it no more. Objects are still served, and purges are forwarded.
    pub(crate) fn release_store(&self) {
        self.shared.fleet.iter().for_each(|member| member.release());
        self.shared.cache.handover.release();
        self.on_cores(Duration::MAX, async |core| {
            core.cache.on_stripes(async |stripe: Stripe| stripe.release().await).await
        });
        self.on_a_core(Duration::MAX, async |core| {
            if let Some(store) = &core.cache.cache.store {
                store.release().await;
            }
        });
    }

    /// To be called before a successor accepts its first client.
    pub(crate) fn expect_successor(&self) {
        self.on_cores(Duration::MAX, async |core| core.cache.expect_successor());
    }

    /// Takes no more clients, and lets the present ones finish.
    pub(crate) fn step_down(&self) {
        lock(&self.admin).take();
        self.close_ports();
        self.drain(true);
    }

    /// For a server that has stepped down: frees its directory and its disks, unless a reply still needs them.
    pub(crate) fn let_go_of_store(&self) {
        let is_done = async |core: Rc<Core>| core.cache.has_lost_cache() && Rc::strong_count(&core.cache.reading) == 1;
        if lock(&self.held).files.is_empty()
            || self.on_cores(CORE_TIMEOUT, is_done).is_none_or(|it| it.contains(&false))
        {
            return;
        }
        let let_go = async |core: Rc<Core>| core.cache.on_stripes(async |stripe: Stripe| stripe.let_go()).await;
        if self.on_cores(CORE_TIMEOUT, let_go).is_some() {
            lock(&self.held).files.clear();
            if let Some(Err(error)) = self.store().map(Store::close_disks) {
                tracing::warn!("the server that has stepped down keeps its disks open: {error}");
            }
        }
    }

    pub(crate) fn pass_plugins_on(&self) {
        self.has_passed_plugins_on.store(true, Ordering::Relaxed);
    }

    /// Whether a request is under way, or a response is yet to be sent.
    pub(crate) fn is_busy(&self) -> bool {
        self.on_cores(CORE_TIMEOUT, async |core| core.is_busy()).is_some_and(|cores| cores.contains(&true))
    }

    /// Does nothing the second time.
    pub(crate) fn stop(&self) {
        let (ends, snapshot) = (std::mem::take(&mut *lock(&self.ends)), self.snapshot());
        if ends.is_empty() {
            return;
        }
        if !self.has_passed_plugins_on.load(Ordering::Relaxed) {
            snapshot.plugins.announce(Event::Shutdown);
        }
        self.drain(true);
        let records = &snapshot.config.records;
        let is_accepting = lock(&self.unopened).is_empty() && !lock(&self.sockets).is_empty();
        let mut grace = records.stop_shutdown_timeout;
        if is_accepting && records.restart_stop_listening == Some(0) {
            thread::sleep(std::mem::take(&mut grace));
        }
        self.close_ports();
        // No stripe closes while another core may still write to it.
        let finish = async move |core: Rc<Core>| core.finish_requests(grace).await;
        self.on_cores(grace.saturating_add(Duration::from_secs(5)), finish);
        // Nor does a core stop reading datagrams while they may be for another.
        self.on_cores(CORE_TIMEOUT, async |core| http3::abandon(&core.frontend).await);
        self.shared.fleet.iter().for_each(|member| member.stop());
        drop(ends);
        let threads = std::mem::take(&mut *lock(&self.threads));
        threads.into_iter().for_each(|thread| _ = thread.join());
        (*lock(&self.admin), *lock(&self.held)) = Default::default();
        self.shared.telemetry.stop();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}
