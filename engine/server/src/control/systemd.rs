//! Telling systemd how the proxy is, as sd_notify(3) describes.

use std::env;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

use crate::lock;

/// For how long more time is asked. Reading the directories of many slow disks can take longer than any unit allows.
pub const LONGEST_START: Duration = Duration::from_secs(3600);
/// The same for the flush, beyond the time that requests get to finish.
pub const LONGEST_FLUSH: Duration = Duration::from_secs(600);
const EXTENSION: Duration = Duration::from_secs(30);
const EXTENSION_PERIOD: Duration = Duration::from_secs(1);

pub struct Systemd {
    address: Option<SocketAddr>,
    watchdog: Option<Duration>,
    last_pulse: Mutex<Instant>,
}

impl Systemd {
    pub fn from_environment() -> Self {
        let address = env::var_os("NOTIFY_SOCKET").and_then(|name| match name.as_bytes() {
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name).ok(),
            _ => SocketAddr::from_pathname(name).ok(),
        });
        let number = |name| env::var(name).ok()?.parse::<u64>().ok();
        let is_watched = number("WATCHDOG_PID").is_none_or(|process| process == u64::from(std::process::id()));
        let watchdog = number("WATCHDOG_USEC").filter(|&micros| is_watched && micros > 0).map(Duration::from_micros);
        Self { address, watchdog, last_pulse: Mutex::new(Instant::now()) }
    }

    pub fn tell(&self, lines: &str) {
        let send = |address| {
            let socket = UnixDatagram::unbound()?;
            socket.set_write_timeout(Some(Duration::from_secs(1)))?;
            socket.send_to_addr(lines.as_bytes(), address)
        };
        if let Some(Err(error)) = self.address.as_ref().map(send) {
            tracing::warn!(throttled = true, "systemd cannot be notified: {error}");
        }
    }

    pub fn tell_reloading(&self) {
        let now = clock_gettime(ClockId::Monotonic);
        self.tell(&format!("RELOADING=1\nMONOTONIC_USEC={}", now.tv_sec * 1_000_000 + now.tv_nsec / 1000));
    }

    /// Keeps systemd's timeout from ending `work`, unless that takes longer than `most`.
    pub fn ask_for_time<T>(&self, most: Duration, work: impl FnOnce() -> T) -> T {
        let (began, (working, done)) = (Instant::now(), mpsc::channel::<()>());
        let ask = move || {
            while done.recv_timeout(EXTENSION_PERIOD) == Err(mpsc::RecvTimeoutError::Timeout) && began.elapsed() < most
            {
                self.tell(&format!("EXTEND_TIMEOUT_USEC={}", EXTENSION.as_micros()));
            }
        };
        thread::scope(|scope| {
            let _working = working;
            if self.address.is_some() {
                drop(thread::Builder::new().name("systemd".into()).spawn_scoped(scope, ask));
            }
            work()
        })
    }

    pub fn pulse_period(&self) -> Duration {
        self.watchdog.map_or(Duration::MAX, |limit| limit / 4)
    }

    /// If it is time, and the cores answer within the time that `is_alive` is given.
    pub fn pulse(&self, is_alive: impl FnOnce(Duration) -> bool) {
        let (period, mut last) = (self.pulse_period(), lock(&self.last_pulse));
        if last.elapsed() >= period && is_alive(period) {
            *last = Instant::now();
            self.tell("WATCHDOG=1");
        }
    }
}
