//! The control plane: all that changes a running proxy. None of it runs on a core.
//!
//! One change at a time holds the [slot](slot), and leaves a [trace](trace). A reload gives the server a new
//! snapshot. A restart or an upgrade gives its ports and its store to a new server, here or in a new process.

mod alarms;
mod hosts;
mod late_spans;
mod launch;
mod methods;
mod params;
mod purge_forwarder;
mod reload;
mod restart;
mod rollback;
mod rpc;
mod slot;
mod socket;
mod starter;
mod systemd;
mod trace;
mod upgrade;
mod user;
mod wire;

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::time::{Duration, Instant, SystemTime};

use ringroad_config::Recipe;

use self::alarms::Alarms;
use self::hosts::Hosts;
use self::late_spans::LateSpans;
pub use self::launch::Launch;
use self::slot::Slot;
use self::socket::ControlSocket;
pub use self::socket::call;
pub use self::starter::act_as_go_between;
use self::systemd::{LONGEST_FLUSH, Systemd};
use self::upgrade::Successor;
use crate::lock;
use crate::server::Server;
use ringroad_budget::Count;
use ringroad_cache::PurgeForwarder;
use ringroad_proxy::Snapshot;

const TICK: Duration = Duration::from_secs(1);
/// While something is waited for.
const QUICK_TICK: Duration = Duration::from_millis(20);
/// How long a server that has stepped down keeps connections that are idle.
const IDLE_GRACE: Duration = Duration::from_secs(5);

/// A proxy with its control plane.
pub struct Service {
    control: Arc<Control>,
    orders: mpsc::Receiver<Order>,
}

/// Lets another thread, such as one that waits for signals, tell a [`Service`] what to do.
#[derive(Clone)]
pub struct Switch(mpsc::SyncSender<Order>);

enum Order {
    Reload,
    ReopenLogs,
    LogMemory,
    Stop,
    StopWhenDrained,
    /// Something has changed that the loop should look at.
    Look,
}

struct Control {
    server: Mutex<Arc<Server>>,
    recipe: Mutex<Recipe>,
    history: Mutex<rollback::History>,
    slot: Slot,
    alarms: Alarms,
    late_spans: LateSpans,
    hosts: Mutex<Hosts>,
    is_draining: AtomicBool,
    /// Servers that finish what they have begun, each with the time when it stepped down.
    retired: Mutex<Vec<(Arc<Server>, Instant)>>,
    /// Kept until no transaction has them, so that no core has to free one.
    outdated: Mutex<Vec<Arc<Snapshot>>>,
    socket: Mutex<Option<ControlSocket>>,
    successor: OnceLock<Successor>,
    /// Each tells an earlier process, by closing, that the proxy has ended.
    lifelines: Mutex<Vec<OwnedFd>>,
    builders: Count,
    has_reload_waiting: AtomicBool,
    purge_forwarder: PurgeForwarder,
    switch: Switch,
    systemd: Systemd,
}

impl Switch {
    /// Reloads the configuration, after any change that is under way.
    pub fn reload(&self) {
        self.order(Order::Reload);
    }

    /// Writes what the logs hold back, and lets go of files that have been moved or removed.
    pub fn reopen_logs(&self) {
        self.order(Order::ReopenLogs);
    }

    /// Says in the log what the memory is used for.
    pub fn log_memory(&self) {
        self.order(Order::LogMemory);
    }

    /// Stops the proxy in good order.
    pub fn stop(&self) {
        let _ = self.0.send(Order::Stop);
    }

    fn order(&self, order: Order) {
        let _ = self.0.try_send(order);
    }
}

impl Service {
    /// The server that has the clients now.
    pub fn server(&self) -> Arc<Server> {
        self.control.server()
    }

    /// A handle by which other threads control the service.
    pub fn switch(&self) -> Switch {
        self.control.switch.clone()
    }

    /// Returns when the proxy has stopped, or has been upgraded and has seen its last client off.
    pub fn run(self) {
        let (control, mut stops_when_drained) = (&self.control, false);
        while !(control.has_ended() || stops_when_drained && control.is_drained()) {
            let is_waiting = stops_when_drained || !lock(&control.retired).is_empty();
            let tick = if is_waiting { QUICK_TICK } else { TICK.min(control.systemd.pulse_period()) };
            match self.orders.recv_timeout(tick) {
                Ok(Order::Stop) => break,
                Ok(Order::StopWhenDrained) => stops_when_drained = true,
                Ok(Order::Reload) => reload::on_signal(control),
                Ok(Order::ReopenLogs) => control.reopen_logs(),
                Ok(Order::LogMemory) => control.log_memory(),
                Ok(Order::Look) | Err(_) => {}
            }
            control.tidy();
        }
        control.stop();
    }
}

impl Control {
    fn server(&self) -> Arc<Server> {
        lock(&self.server).clone()
    }

    fn drain(&self, is_draining: bool) {
        self.is_draining.store(is_draining, SeqCst);
        self.server().drain(is_draining);
    }

    fn reopen_logs(&self) {
        self.server().shared.telemetry.flush();
        tracing::info!("the logs have been reopened");
    }

    fn log_memory(&self) {
        let values = self.server().shared.telemetry.read().map(|reading| reading.values()).unwrap_or_default();
        let uses =
            values.iter().filter_map(|(name, bytes)| Some(format!("{} {bytes}", name.split_once(".memory.")?.1)));
        tracing::info!(console = true, "bytes of memory: {}", uses.collect::<Vec<_>>().join(", "));
    }

    fn is_drained(&self) -> bool {
        let server = self.server();
        server.shared.budget.client_connections.get()
            <= server.snapshot().config.records.restart_active_client_threshold
    }

    fn retire(&self, server: Arc<Server>) {
        server.step_down();
        lock(&self.retired).push((server, Instant::now()));
        self.switch.order(Order::Look);
    }

    fn has_ended(&self) -> bool {
        let is_over = |successor: &Successor| lock(&self.retired).is_empty() || successor.has_ended();
        self.slot.is_closed() && self.successor.get().is_some_and(is_over)
    }

    fn tidy(self: &Arc<Self>) {
        let unused: Vec<_> = lock(&self.outdated).extract_if(.., |snapshot| Arc::strong_count(snapshot) == 1).collect();
        drop(unused);
        let retired = lock(&self.retired).clone();
        for (server, since) in retired {
            server.let_go_of_store();
            if (server.shared.budget.client_connections.get() == 0 || since.elapsed() > IDLE_GRACE) && !server.is_busy()
            {
                server.stop();
                lock(&self.retired).retain(|(other, _)| !Arc::ptr_eq(other, &server));
            }
        }
        if self.successor.get().is_none() {
            self.alarms.look(&self.server());
            self.late_spans.look(self);
            self.systemd.pulse(|timeout| self.server().on_cores(timeout, async |_| ()).is_some());
        }
    }

    fn stop(&self) {
        self.slot.close_when_free();
        if self.successor.get().is_none() {
            self.systemd.tell("STOPPING=1");
        }
        let retired = std::mem::take(&mut *lock(&self.retired));
        let server = self.server();
        let stop = || [&server].into_iter().chain(retired.iter().map(|it| &it.0)).for_each(|server| server.stop());
        match self.successor.get() {
            Some(_) => stop(),
            None => {
                let grace = server.snapshot().config.records.stop_shutdown_timeout;
                self.systemd.ask_for_time(grace.saturating_add(LONGEST_FLUSH), stop);
            }
        }
        lock(&self.socket).take().into_iter().for_each(ControlSocket::close);
    }
}

fn unix_millis() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64)
}
