//! The time as HTTP needs it, and the timeouts that the records give.

use std::cell::RefCell;
use std::time::Duration;

use ringroad_config::Records;
use ringroad_http::{Exchanged, Timestamp};
use ringroad_ring as ring;

/// The time for ages, which runs on when the wall clock is set back. It is not for dates.
#[inline]
pub fn now() -> Timestamp {
    Timestamp::from_unix_millis(ring::steady_unix_millis())
}

/// The times of a response that has just come, for a request that was sent at `requested`.
pub fn exchanged_since(requested: Timestamp) -> Exchanged {
    let received = now();
    Exchanged { requested, received, clock_setback: received.since(Timestamp::from_unix_millis(ring::unix_millis())) }
}

/// Lends the present time as the `Date` header spells it.
pub fn with_date<T>(take: impl FnOnce(&str) -> T) -> T {
    thread_local!(static DATE: RefCell<(u64, String)> = RefCell::default());
    DATE.with_borrow_mut(|(second, text)| {
        let millis = ring::unix_millis();
        if *second != millis / 1000 {
            (*second, *text) = (millis / 1000, Timestamp::from_unix_millis(millis).to_http_date());
        }
        take(text)
    })
}

/// A record's timeout, where `None` means that there is no limit.
#[inline]
pub fn unlimited_if_none(timeout: Option<Duration>) -> Duration {
    timeout.unwrap_or(Duration::MAX)
}

/// The idle timeouts, with their common default applied.
pub trait Timeouts {
    /// One of the inactivity records, or else `net.default_inactivity_timeout`.
    fn idle_timeout(&self, record: Option<Duration>) -> Duration;

    /// How long a client may send or take nothing during a transaction.
    fn client_idle_timeout(&self) -> Duration;

    /// How long an origin, or a plugin in its place, may send or take nothing during a transaction.
    fn origin_idle_timeout(&self) -> Duration;
}

impl Timeouts for Records {
    #[inline]
    fn idle_timeout(&self, record: Option<Duration>) -> Duration {
        unlimited_if_none(record.or(self.net_default_inactivity_timeout))
    }

    #[inline]
    fn client_idle_timeout(&self) -> Duration {
        self.idle_timeout(self.http_transaction_no_activity_timeout_in)
    }

    fn origin_idle_timeout(&self) -> Duration {
        self.idle_timeout(self.http_transaction_no_activity_timeout_out)
    }
}
