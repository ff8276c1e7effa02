//! The last step of the client machine: each transaction is counted, and offered to the logs.

mod ledger;
mod meter;
mod sight;

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use ringroad_http::Name;
use ringroad_ring as ring;
use ringroad_telemetry::{CacheResult, Finish, Metric, Series, Sizes, Summary};

pub use self::ledger::{Ledger, Replied};
pub use self::meter::{Meter, Metering};
pub use self::sight::Sight;
use crate::cache::keeper::Tier;
use crate::client::{Client, Course, Hit, Outcome};
use crate::shard::Shard;
use crate::transaction::Transaction;

/// What a protocol has moved for one transaction.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub request_body_bytes: u64,
    pub response: Sizes,
    /// Whether the whole response has been queued.
    pub is_ended: bool,
}

impl Traffic {
    #[inline]
    pub fn count(cell: &Cell<Self>, change: impl FnOnce(&mut Self)) {
        let mut traffic = cell.get();
        change(&mut traffic);
        cell.set(traffic);
    }
}

/// Closes a transaction's account when it is dropped, so that one which is cancelled is counted too.
pub struct Account<'a> {
    shard: &'a Shard,
    client: &'a dyn Client,
    pub transaction: &'a mut Transaction,
}

impl<'a> Account<'a> {
    pub fn open(shard: &'a Shard, client: &'a dyn Client, transaction: &'a mut Transaction) -> Self {
        shard.telemetry.metrics.increment(Metric::OpenTransactions);
        transaction.ledger.mark(ringroad_telemetry::Milestone::ClientHeadRead);
        Self { shard, client, transaction }
    }
}

impl Drop for Account<'_> {
    fn drop(&mut self) {
        let is_logged = crate::plugins::detach(self.transaction, self.client.traffic());
        let (metrics, transaction) = (&self.shard.telemetry.metrics, &*self.transaction);
        metrics.decrement(Metric::OpenTransactions);
        if let Some(reason) = transaction.ledger.reply.borrow().as_ref().and_then(|it| it.outcome.why_not_stored()) {
            metrics.add_to(Series::NotCached, reason, 1);
        }
        let summary = summarise(transaction, self.client.traffic());
        if is_logged {
            finish(self.shard, &Sight::new(transaction, summary))
        } else {
            metrics.count(&summary)
        }
        match Rc::get_mut(&mut self.transaction.ledger) {
            Some(ledger) => *ledger = Ledger::default(),
            None => self.transaction.ledger = Rc::default(),
        }
    }
}

/// `head_bytes` is the size of the head that was sent.
#[inline]
pub fn count_hit(shard: &Shard, hit: &Hit<'_>, head_bytes: usize) {
    let summary = Summary {
        method: hit.transaction.request.method,
        status: hit.response.status,
        result: CacheResult::RamHit,
        request: Sizes { head_bytes: hit.transaction.head_bytes as u64, body_bytes: 0 },
        response: Sizes { head_bytes: head_bytes as u64, body_bytes: if hit.body.is_empty() { 0 } else { hit.len } },
        started_unix_millis: ring::unix_millis(),
        ..Summary::default()
    };
    finish(shard, &Sight::of_hit(hit, summary));
}

#[inline]
fn finish(shard: &Shard, sight: &Sight<'_>) {
    if sight.transaction.request.is_over_tls {
        shard.telemetry.metrics.increment(Metric::TlsRequests);
    }
    shard.telemetry.finish(sight);
    tracing::debug!(target: "http", client = %sight.transaction.peer.client.ip(), "{sight}");
}

/// The transaction as far as it has come.
pub fn summarise(transaction: &Transaction, traffic: Traffic) -> Summary {
    let (ledger, elapsed) = (&transaction.ledger, ring::now() - transaction.began);
    let (reply, upstream) = (ledger.reply.borrow(), ledger.meter.borrow().as_ref().map(|meter| meter.exchange()));
    let fetch_finish = upstream.map_or(Finish::Complete, |exchange| exchange.finish);
    let result = match (&*reply, fetch_finish) {
        (Some(reply), _) if traffic.is_ended || transaction.tunnel.is_some() => result_of(transaction, reply),
        (Some(_), Finish::TimedOut) => CacheResult::UpstreamTimedOut,
        (Some(_), Finish::Interrupted) => CacheResult::UpstreamFailed,
        _ => CacheResult::ClientAborted,
    };
    let has_expired = transaction.records.http_transaction_active_timeout_in.is_some_and(|limit| elapsed >= limit);
    Summary {
        method: transaction.request.method,
        status: reply.as_ref().map_or(0, |reply| reply.response.status),
        result,
        request: Sizes { head_bytes: transaction.head_bytes as u64, body_bytes: traffic.request_body_bytes },
        response: traffic.response,
        started_unix_millis: ring::unix_millis().saturating_sub(millis(elapsed)),
        elapsed,
        finish: match (traffic.is_ended, has_expired) {
            (true, _) => Finish::Complete,
            (false, true) => Finish::TimedOut,
            (false, false) => Finish::Interrupted,
        },
        cache_write: reply.as_ref().filter(|reply| reply.outcome.stored).map(|_| fetch_finish),
        upstream,
    }
}

fn result_of(transaction: &Transaction, Replied { response, outcome, .. }: &Replied) -> CacheResult {
    let is_conditional = transaction.request.fields.has_any(&[Name::IfModifiedSince, Name::IfNoneMatch]);
    match (*outcome, outcome.course) {
        (Outcome { verdict: Some(result), .. }, _) => result,
        (Outcome { collapsed: true, .. }, _) => CacheResult::CollapsedHit,
        (_, Course::Hit(Tier::Ram)) if response.status == 304 => CacheResult::RamNotModified,
        (_, Course::Hit(Tier::Disk)) if response.status == 304 => CacheResult::DiskNotModified,
        (_, Course::Hit(Tier::Ram)) => CacheResult::RamHit,
        (_, Course::Hit(Tier::Disk)) => CacheResult::DiskHit,
        (Outcome { origin_status: Some(304), .. }, Course::Stale | Course::Request) => CacheResult::Revalidated,
        (_, Course::Stale | Course::Request) if outcome.is_stale_served() => CacheResult::StaleServed,
        (_, Course::Stale) => CacheResult::Changed,
        (_, Course::Request) => CacheResult::ClientRefresh,
        (_, Course::UriMiss | Course::VaryMiss) if is_conditional => CacheResult::ConditionalMiss,
        (_, Course::UriMiss | Course::VaryMiss | Course::Partial) => CacheResult::Miss,
        (_, Course::Bypass | Course::Method) => CacheResult::Bypass,
        (_, Course::Own) if transaction.tunnel.is_some() => CacheResult::Bypass,
        (_, Course::Own) => CacheResult::Other,
    }
}

fn millis(time: Duration) -> u64 {
    time.as_millis() as u64
}
