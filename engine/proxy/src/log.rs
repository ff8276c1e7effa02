//! The end of a request: it is counted, offered to the logs, and closed for its plugins.

use std::rc::Rc;

use ringroad_budget::{Counted, Pressure, RequestPermit};
use ringroad_telemetry::{Metric, Milestone, Series, Standing};
use ringroad_txn::{Hook, LateLine, LogView, Traffic, Txn};

use crate::context::RequestContext;
use crate::local_reply::{LocalReply, Page};

/// A request that has had to wait, with its place within the limits. Dropping it logs the request, so that one which is
/// cancelled is logged too.
pub struct Waiting {
    pub cx: Rc<RequestContext>,
    _held: (Rc<()>, Option<RequestPermit>, Option<Counted>),
}

/// Closes a transaction that has no client when it is dropped.
pub struct Closing<'a>(pub &'a RequestContext);

impl Waiting {
    /// Also gives the reply that the request must get if there is no room for it.
    pub fn admit(cx: &Rc<RequestContext>) -> (Self, Result<(), LocalReply>) {
        let (proxy, limit) = (&cx.proxy, cx.txn.settings.records.net_max_requests_in);
        let permit = proxy.budget.admit(cx.txn.received.get().head_bytes);
        let counted = limit.and_then(|limit| proxy.counts.waiting.add_below(Some(limit)));
        let verdict = if limit.is_some() && counted.is_none() {
            Err(LocalReply::new(503, "too many requests are in progress").page(Page::Congestion))
        } else if permit.is_none() || proxy.budget.process.is_at_least(Pressure::Shedding) {
            Err(LocalReply::short_of_memory())
        } else {
            Ok(())
        };
        cx.metrics().add(Metric::ThrottledRequests, verdict.is_err().into());
        cx.metrics().increment(Metric::OpenTransactions);
        (Self { cx: cx.clone(), _held: (proxy.busy.clone(), permit, counted) }, verdict)
    }

    /// Whether the request could not even be charged for its head.
    pub fn lacks_permit(&self) -> bool {
        self._held.1.is_none()
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.cx.metrics().decrement(Metric::OpenTransactions);
        // What the request holds may hold its context in turn.
        drop((self.cx.reply.borrow_mut().stream.take(), self.cx.search.take()));
        finish(&self.cx);
    }
}

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        drop((self.0.reply.borrow_mut().stream.take(), self.0.search.take()));
        self.0.txn.end_background_trace("background fetch");
        self.0.txn.close();
    }
}

#[inline]
pub fn finish(cx: &RequestContext) {
    let (txn, telemetry, client) = (&cx.txn, &cx.proxy.telemetry, cx.txn.client.take());
    let traffic = client.as_ref().map_or(Traffic::default(), |client| client.traffic());
    let errors = || client.as_ref().map(|client| client.errors()).unwrap_or_default();
    if cx.has_hooks() {
        [Milestone::ClientClose, Milestone::Finish].into_iter().for_each(|milestone| txn.log.mark(milestone));
        let _ = txn.plugins.ending.set((traffic, errors()));
    }
    if let Some(reason) = txn.log.outcome.get().why_not_stored() {
        telemetry.metrics.add_to(Series::NotCached, reason, 1);
    }
    if txn.received.get().is_over_tls {
        telemetry.metrics.increment(Metric::TlsRequests);
    }
    let summary = txn.summary(traffic);
    telemetry.metrics.count(&summary);
    telemetry.metrics.count_for_site(txn.pristine_url().host_bytes(), || standing(txn), &summary);
    if !summary.elapsed.is_zero() {
        telemetry.metrics.count_times(&summary, |milestone| txn.milestone(milestone));
    }
    let slow = txn.records.borrow().http_slow_log_threshold;
    if telemetry.is_logging() || summary.status >= 400 || slow.is_some() {
        if telemetry.tracer().is_some() {
            txn.end_trace(summary);
        }
        if txn.plugins.chain.wants(Hook::Close) {
            let mut tcp_info = None;
            client.inspect(|client| client.with_socket(&mut |socket| tcp_info = socket.tcp_info()));
            txn.plugins.late_line.replace(Some(Box::new(LateLine { summary, tcp_info })));
        } else {
            txn.write_log_line(summary, errors());
        }
    }
    tracing::debug!(target: "http", client = %txn.peer.client.ip(), "{}", LogView::new(txn, summary));
    txn.close();
}

#[cold]
fn standing(txn: &Txn) -> Standing {
    match txn.rule() {
        Some(rule) if rule.site().is_some_and(|site| *site.host == *txn.pristine_url().host()) => Standing::Named,
        _ if txn.route.borrow().is_remapped => Standing::Served,
        _ => Standing::Unknown,
    }
}
