//! The replies that the proxy makes itself when it cannot do what was asked, or sends the client elsewhere.

use std::borrow::Cow;

use bytes::Bytes;
use ringroad_config::Suppression;
use ringroad_http::{Malformed, Name, reason_phrase};
use ringroad_telemetry::{CacheResult, Metric};

use super::outcome::Outcome;
use super::{Reply, pages};
use crate::fetch::{ClientFault, Failure};
use crate::shard::Shard;
use crate::transaction::Transaction;

#[derive(Debug)]
pub struct Refusal(Box<Reasons>);

#[derive(Debug)]
struct Reasons {
    status: u16,
    cause: Cow<'static, str>,
    /// The name of the operator's template for it.
    page: &'static str,
    location: Option<Vec<u8>>,
    outcome: Outcome,
}

impl Refusal {
    #[cold]
    pub fn new(status: u16, cause: impl Into<Cow<'static, str>>) -> Self {
        let page = match status {
            400 => "request#syntax_error",
            403 => "access#denied",
            411 => "request#no_content_length",
            413 => "request#entity_too_large",
            414 => "request#uri_len_too_long",
            _ => "default",
        };
        Self(Box::new(Reasons { status, cause: cause.into(), page, location: None, outcome: Outcome::default() }))
    }

    pub fn short_of_memory() -> Self {
        Self::new(503, "memory is short").page("congestion#retryAfter")
    }

    pub fn redirect(status: u16, location: Vec<u8>) -> Self {
        let page = if status == 301 { "redirect#moved_permanently" } else { "redirect#moved_temporarily" };
        let mut refusal = Self::new(status, "see Location").page(page);
        refusal.0.location = Some(location);
        refusal
    }

    pub fn page(mut self, page: &'static str) -> Self {
        self.0.page = page;
        self
    }

    pub fn after(mut self, outcome: Outcome) -> Self {
        self.0.outcome = outcome;
        self
    }

    pub fn cause(&self) -> &str {
        &self.0.cause
    }

    pub fn reply(self, shard: &Shard, transaction: &Transaction) -> Reply {
        let Reasons { status, cause, page, location, outcome } = *self.0;
        let mut reply = match transaction.records.body_factory_response_suppression_mode {
            Suppression::Always => Reply::own(shard, status, "", Bytes::new()),
            Suppression::Internal if transaction.peer.depth > 0 => Reply::own(shard, status, "", Bytes::new()),
            Suppression::Never | Suppression::Internal => {
                pages::render(shard, transaction, status, page, location.as_deref()).unwrap_or_else(|| {
                    let text = format!("{status} {}: {cause}\n", reason_phrase(status));
                    Reply::own(shard, status, "text/plain; charset=utf-8", text.into())
                })
            }
        };
        location.inspect(|location| reply.response.fields.set(Name::Location, location));
        match page {
            "request#no_host" => shard.telemetry.metrics.increment(Metric::MissingHost),
            "request#entity_too_large" => shard.telemetry.metrics.increment(Metric::BodyTooLarge),
            _ => {}
        }
        Reply { outcome: Outcome { verdict: outcome.verdict.or(Some(verdict(status, page))), ..outcome }, ..reply }
    }
}

fn verdict(status: u16, page: &str) -> CacheResult {
    match (status, page) {
        (408, _) => CacheResult::ClientReadFailed,
        (_, "connect#dns_failed") => CacheResult::DnsFailed,
        (_, "connect#failed_connect") => CacheResult::ConnectFailed,
        (_, "timeout#inactivity") => CacheResult::UpstreamTimedOut,
        (_, "response#bad_response") => CacheResult::UpstreamFailed,
        (_, "request#cycle_detected") => CacheResult::Loop,
        (_, "urlrouting#no_mapping") => CacheResult::Unmapped,
        (_, "cache#not_in_cache") | (404, _) => CacheResult::Miss,
        (403, _) => CacheResult::Denied,
        (300..400, _) => CacheResult::Redirected,
        (400..=499 | 501 | 505, _) => CacheResult::InvalidRequest,
        _ => CacheResult::Other,
    }
}

impl From<Malformed> for Refusal {
    fn from(fault: Malformed) -> Self {
        let refusal = Self::new(fault.status(), fault.to_string());
        if fault == Malformed::Host { refusal.page("request#no_host") } else { refusal }
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        let refusal = Self::new(failure.status(), failure.to_string());
        refusal.page(match failure {
            Failure::Unresolved => "connect#dns_failed",
            Failure::Unreachable | Failure::Insecure | Failure::NoParent | Failure::NoSocks => "connect#failed_connect",
            Failure::Silent | Failure::Client(ClientFault::Silent) => "timeout#inactivity",
            Failure::Closed | Failure::Malformed(_) | Failure::Status(_) => "response#bad_response",
            Failure::Loop => "request#cycle_detected",
            Failure::Throttled => "congestion#retryAfter",
            Failure::Forbidden | Failure::NeedsLength | Failure::Plugin | Failure::Client(_) => {
                return Self::new(failure.status(), failure.to_string());
            }
        })
    }
}
