//! Waiting for another request's fetch, as long as the records allow.

use std::time::Duration;

use futures_lite::future::poll_once;
use ringroad_cache::{Cursor, FetchStatus, Flight};
use ringroad_config::{ReadWhileWriter, Records, WriteFailAction};
use ringroad_http::Ranges;
use ringroad_ring as ring;
use ringroad_txn::Txn;

/// Where the origin has no timeout.
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// After this long, so many waiters may give up on a fetch that could be another user's long poll.
const STRANGERS_PERIOD: Duration = Duration::from_secs(1);
const MOST_STRANGERS: u32 = 16;

pub enum Waited {
    Status(FetchStatus, Cursor),
    /// The fetch is over; the cache has whatever it brought.
    Over,
    /// The records ask for something else than waiting longer.
    GaveUp(WriteFailAction),
    /// It is another user's fetch, and nothing says that it will be of use to this one.
    Apart,
    TimedOut,
}

impl Waited {
    /// Its spelling in traces.
    pub fn token(&self) -> &'static str {
        match self {
            Self::Status(FetchStatus::Failed(_), _) => "fetch-failed",
            Self::Status(FetchStatus::Abandoned, _) => "fetch-abandoned",
            Self::Status(FetchStatus::Unshareable, _) | Self::Apart => "not-shared",
            Self::Status(..) | Self::Over => "answered",
            Self::GaveUp(_) => "gave-up",
            Self::TimedOut => "timeout",
        }
    }
}

/// Time for a fetch to connect and to get its answer.
pub fn wait_timeout(records: &Records) -> Duration {
    records.http_transaction_no_activity_timeout_out.map_or(LONGEST_WAIT, |timeout| timeout.saturating_mul(2))
}

/// How many fetches in a row may fail before a request gives up waiting for the next.
pub fn failure_limit(records: &Records) -> u32 {
    records.http_cache_max_open_write_retries.saturating_add(1)
}

/// `waited` is how long the request has been looking already. A stranger has other credentials than the fetch, and has
/// seen no sign that the URL's responses are shared.
pub async fn wait(txn: &Txn, flight: &Flight, waited: Duration, is_stranger: bool) -> Waited {
    let (records, cursor) = (&txn.records(), flight.fill.cursor(0));
    let action = records.http_cache_open_write_fail_action;
    let (limit, timeout) = (configured_limit(records), wait_timeout(records).saturating_sub(waited));
    let status = match limit {
        Some(Duration::ZERO) => poll_once(cursor.status()).await,
        None if is_stranger => match ring::timeout(timeout, status_unless_let_go(flight, &cursor)).await {
            Some(None) => return Waited::Apart,
            status => status.flatten(),
        },
        limit => ring::timeout(limit.unwrap_or(timeout), cursor.status()).await,
    };
    match status {
        None if limit.is_some() || action == WriteFailAction::RetryReadThenStale => Waited::GaveUp(action),
        None => Waited::TimedOut,
        Some(FetchStatus::Arriving(body)) if !may_read_now(txn, &cursor, body.len) => {
            match limit.filter(|_| waits(action)) {
                Some(limit) if ring::timeout(limit, cursor.ending()).await.is_some() => Waited::Over,
                _ => Waited::GaveUp(action),
            }
        }
        Some(status) => Waited::Status(status, cursor),
    }
}

async fn status_unless_let_go(flight: &Flight, cursor: &Cursor) -> Option<FetchStatus> {
    loop {
        let status = ring::timeout(STRANGERS_PERIOD, cursor.status()).await;
        if status.is_some() || flight.fill.lets_go(MOST_STRANGERS, STRANGERS_PERIOD, ring::now()) {
            return status;
        }
    }
}

fn configured_limit(records: &Records) -> Option<Duration> {
    let for_head = records
        .http_cache_max_open_read_retries
        .map(|tries| records.http_cache_open_read_retry_time.saturating_mul(tries));
    let for_body = records
        .cache_read_while_writer_max_retries
        .map(|tries| records.cache_read_while_writer_retry_delay.saturating_mul(tries));
    let for_lock = Some(records.http_cache_max_open_write_retry_timeout)
        .filter(|timeout| !timeout.is_zero() || !waits(records.http_cache_open_write_fail_action));
    [for_head, for_body, for_lock].into_iter().flatten().reduce(Duration::saturating_add)
}

fn waits(action: WriteFailAction) -> bool {
    matches!(action, WriteFailAction::RetryRead | WriteFailAction::RetryReadThenStale)
}

fn may_read_now(txn: &Txn, cursor: &Cursor, len: Option<u64>) -> bool {
    match txn.records().cache_enable_read_while_writer {
        ReadWhileWriter::Never => false,
        ReadWhileWriter::Always => true,
        ReadWhileWriter::ExceptRanges => Ranges::of(txn.request().headers()).is_none_or(|ranges| {
            len.is_some_and(|len| ranges.resolve(len).iter().all(|part| cursor.has_arrived(part.end - 1)))
        }),
    }
}
