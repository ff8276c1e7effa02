//! Counting one request to an origin or a parent.

use std::rc::Rc;

use ringroad_ring as ring;
use ringroad_telemetry::{Finish, Metric};
use ringroad_txn::{FetchError, UpstreamLog};

use crate::core::UpstreamCore;
use crate::fetch::{Fetch, Hop, Role};
use crate::trace::AttemptSpan;

/// Counts the request when it is dropped, which may be after the end of its transaction.
pub struct Meter {
    pub log: Rc<UpstreamLog>,
    pub core: Rc<UpstreamCore>,
    span: Option<Box<AttemptSpan>>,
}

impl Meter {
    pub fn begin(fetch: &Fetch, hop: &Hop<'_>) -> Self {
        let mut log = UpstreamLog::new(hop.host, hop.port, hop.role != Role::Origin);
        let span = fetch.txn.trace().and_then(|trace| AttemptSpan::begin(fetch, hop, &trace, &mut log));
        let log = Rc::new(log);
        fetch.txn.log.upstream.replace(Some(log.clone()));
        fetch.metrics().increment(Metric::OpenFetches);
        Self { log, core: fetch.upstreams.core.clone(), span }
    }

    /// Marks a moment in the attempt's span.
    #[inline]
    pub fn note(&self, event: &str) {
        self.span.iter().for_each(|span| span.event(event));
    }

    pub fn note_error(&self, error: &FetchError) {
        self.span.iter().for_each(|span| span.note_error(*error));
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
        self.span.take().inspect(|span| span.end(&self.log));
        metrics.decrement(Metric::OpenFetches);
        metrics.count_fetch(&self.log.server, &self.log.exchange());
    }
}
