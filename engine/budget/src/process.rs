//! What all cores know of the process's memory and connections.

use std::sync::atomic::{AtomicU8, AtomicU32, AtomicUsize, Ordering::Relaxed};

use ringroad_config::Records;

use crate::count::Count;

/// The state of the whole process, as the governor last saw it.
#[derive(Default)]
pub struct Budget {
    /// The open connections from clients.
    pub client_connections: Count,
    /// The open connections to origins and parents.
    pub origin_connections: Count,
    pressure: AtomicU8,
    /// What each core may add before the process is at its bound. It counts once there has been a reading.
    room_bytes: AtomicUsize,
    readings: AtomicU32,
}

/// How short of memory the process is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    /// There is enough.
    None,
    /// The RAM tier has given up half of its size.
    Squeezed,
    /// The RAM tier has given up all that it can.
    Tight,
    /// A limit is near, so only what is in RAM is served.
    Shedding,
    /// The limit has been reached, so no connection is accepted either.
    Closed,
}

impl Budget {
    /// Publishes how much each core may add. Returns whether the process has just reached its bound.
    pub fn set_room(&self, bytes: usize) -> bool {
        let was_full = self.is_full();
        self.room_bytes.store(bytes, Relaxed);
        self.readings.store(self.readings.load(Relaxed).wrapping_add(1).max(1), Relaxed);
        !was_full && bytes == 0
    }

    /// Publishes the pressure. Returns whether it has risen.
    pub fn set_pressure(&self, pressure: Pressure) -> bool {
        self.pressure.swap(pressure as u8, Relaxed) < pressure as u8
    }

    /// Whether the process is at its bound, so that nothing may grow that can be refused.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.room_bytes.load(Relaxed) == 0 && self.readings.load(Relaxed) > 0
    }

    /// Whether the pressure is this high, or higher.
    #[inline]
    pub fn is_at_least(&self, pressure: Pressure) -> bool {
        self.pressure.load(Relaxed) >= pressure as u8
    }

    /// Whether `net.connections_throttle` and memory allow another connection of either kind.
    pub fn has_room_for_connection(&self, records: &Records) -> bool {
        let open = self.client_connections.get() + self.origin_connections.get();
        records.net_connections_throttle.is_none_or(|limit| open < limit) && !self.is_at_least(Pressure::Closed)
    }

    /// The number of the latest reading, and the room that it found for each core.
    #[inline]
    pub(crate) fn room_for_core(&self) -> (u32, usize) {
        (self.readings.load(Relaxed), self.room_bytes.load(Relaxed))
    }
}
