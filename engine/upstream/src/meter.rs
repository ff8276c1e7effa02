//! Counting one request to an origin or a parent.

use std::rc::Rc;

use ringroad_ring as ring;
use ringroad_telemetry::{Finish, Metric};
use ringroad_txn::{FetchError, UpstreamLog};

use crate::core::UpstreamCore;
use crate::fetch::{Fetch, Hop, Role};

/// Counts the request when it is dropped, which may be after the end of its transaction.
pub struct Meter {
    pub log: Rc<UpstreamLog>,
    pub core: Rc<UpstreamCore>,
}

impl Meter {
    pub fn begin(fetch: &Fetch, hop: &Hop<'_>) -> Self {
        let log = Rc::new(UpstreamLog::new(hop.host, hop.port, hop.role != Role::Origin));
        fetch.txn.log.upstream.replace(Some(log.clone()));
        fetch.metrics().increment(Metric::OpenFetches);
        Self { log, core: fetch.upstreams.core.clone() }
    }

    pub fn note_error(&self, error: &FetchError) {
        match error {
            FetchError::Client(_) | FetchError::Plugin => {}
            FetchError::Timeout | FetchError::ConnectTimeout => self.log.update(|it| it.finish = Finish::TimedOut),
            _ => self.log.update(|it| it.finish = Finish::Interrupted),
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        let metrics = &self.core.telemetry.metrics;
        self.log.ended.set(Some(ring::now()));
        metrics.decrement(Metric::OpenFetches);
        metrics.count_fetch(&self.log.server, &self.log.exchange());
    }
}
