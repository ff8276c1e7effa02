//! Telling systemd how the proxy is, as sd_notify(3) describes.

use std::env;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

use crate::lock;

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
