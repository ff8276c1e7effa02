//! The rows of the table that are sums. A core counts each transaction once, and these are added up from that.

use std::ops::RangeInclusive;

use ringroad_config::logging::Milestone;
use ringroad_http::Method;

use super::counters::{Column, SIZE_CLASSES, SPEED_CLASSES, STATUS_LIMIT};
use super::reading::Value;
use super::snapshot::Snapshot;
use super::table::Kind::{Counter, Gauge, Nanoseconds, Seconds};
use super::table::{Description, Family, Metric, Source};
use crate::summary::CacheResult::{self, *};

const FRESH: &[CacheResult] = &[RamHit, DiskHit, CollapsedHit];
const NOT_MODIFIED: &[CacheResult] = &[RamNotModified, DiskNotModified];
const UNREACHED: &[CacheResult] = &[ConnectFailed, DnsFailed];
pub(super) const HITS: &[CacheResult] =
    &[RamHit, DiskHit, CollapsedHit, RamNotModified, DiskNotModified, Revalidated, StaleServed];
/// Traffic Server counts a fetch that failed as a cold miss.
const COLD: &[CacheResult] = &[Miss, ConnectFailed, DnsFailed, UpstreamTimedOut, UpstreamFailed];
const OTHER_MISSES: &[CacheResult] = &[ConditionalMiss, Changed, ClientRefresh, ReadFailed];
const OWN: &[CacheResult] = &[InvalidRequest, Unmapped, Denied, Loop, Redirected, Other];
const BROKEN: &[CacheResult] = &[UpstreamTimedOut, UpstreamFailed];
const REQUEST: &[Column] = &[Column::RequestHead, Column::RequestBody];
const RESPONSE: &[Column] = &[Column::ResponseHead, Column::ResponseBody];
const CLIENT: &[Column] = &[Column::RequestHead, Column::RequestBody, Column::ResponseHead, Column::ResponseBody];
/// Those that have a metric of their own.
const STATUSES: [RangeInclusive<u16>; 12] = [
    100..=101,
    200..=208,
    226..=226,
    300..=305,
    307..=308,
    400..=418,
    421..=426,
    428..=429,
    431..=431,
    451..=451,
    500..=508,
    510..=511,
];

#[derive(Debug)]
pub(super) enum Derivation {
    /// Columns of the transactions with these results.
    Of(&'static [Column], Vec<CacheResult>),
    OfAll(&'static [Column]),
    SecondsOf(Vec<CacheResult>),
    Method(Method),
    Statuses(RangeInclusive<u16>),
    /// Responses with a status that is not in [`STATUSES`].
    OtherStatuses,
    ClientSpeed(usize),
    UpstreamSpeed(usize),
    Milestone(Milestone),
    /// The first less the others, or zero.
    Rest(Metric, &'static [Metric]),
    /// Bytes exchanged with clients and upstream.
    Traffic(&'static [Column], &'static [Metric]),
    PerClientConnection,
    PerUpstreamConnection,
    ResponseSize(usize),
    RequestSize(usize),
    Sum(&'static [Metric]),
    /// Those finished and those in progress.
    Begun,
    PercentFull,
}

impl Derivation {
    pub fn value(&self, snapshot: &Snapshot) -> Value {
        let tallies = &snapshot.tallies;
        let count = |count: u64| Value::Int(count as i64);
        let sum = |metrics: &[Metric]| metrics.iter().map(|metric| snapshot.get(*metric)).sum::<i64>();
        let each = |count: i64, connections: i64| Value::Float(count as f64 / connections.max(1) as f64);
        match self {
            Self::OtherStatuses => {
                let others = (1..STATUS_LIMIT).filter(|status| !STATUSES.iter().any(|range| range.contains(status)));
                count(others.map(|status| tallies.statuses[usize::from(status)].get()).sum())
            }
            Self::ClientSpeed(class) if *class == SPEED_CLASSES.len() - 1 => {
                let slower = tallies.client_speeds[..*class].iter().map(|cell| cell.get()).sum();
                count(tallies.sum(&[Column::Count]).saturating_sub(slower))
            }
            Self::ClientSpeed(class) => count(tallies.client_speeds[*class].get()),
            Self::UpstreamSpeed(class) => count(tallies.upstream_speeds[*class].get()),
            Self::Milestone(milestone) => count(tallies.milestones[*milestone as usize].get()),
            Self::Rest(all, others) => Value::Int((snapshot.get(*all) - sum(others)).max(0)),
            Self::Traffic(columns, metrics) => Value::Int(tallies.sum(columns) as i64 + sum(metrics)),
            Self::PerClientConnection => each(
                tallies.sum(&[Column::Count]) as i64,
                sum(&[Metric::ClientConnectionsV4, Metric::ClientConnectionsV6]),
            ),
            Self::PerUpstreamConnection => each(sum(&[Metric::UpstreamResponses]), sum(&[Metric::UpstreamConnections])),
            Self::Of(columns, results) => count(tallies.sum_of(columns, results)),
            Self::OfAll(columns) => count(tallies.sum(columns)),
            Self::SecondsOf(results) => Value::Float(tallies.sum_of(&[Column::Nanos], results) as f64 / 1e9),
            Self::Method(method) => count(tallies.methods[*method as usize].get()),
            Self::Statuses(range) => {
                count(range.clone().map(|status| tallies.statuses[usize::from(status)].get()).sum())
            }
            Self::ResponseSize(class) => count(tallies.response_sizes[*class].get()),
            Self::RequestSize(class) => count(tallies.request_sizes[*class].get()),
            Self::Sum(metrics) => Value::Int(sum(metrics)),
            Self::Begun => Value::Int(tallies.sum(&[Column::Count]) as i64 + snapshot.get(Metric::OpenTransactions)),
            Self::PercentFull => {
                let used = snapshot.get(Metric::CacheBytesUsed).saturating_mul(100);
                Value::Int(used.checked_div(snapshot.get(Metric::CacheBytes)).unwrap_or(0))
            }
        }
    }
}

#[derive(Default)]
struct Rows(Vec<Description>);

impl Rows {
    fn add(&mut self, family: Family, name: &str, label: &str, derivation: Derivation) {
        self.0.push(family.row(name, label, Source::Derived(derivation)));
    }

    /// A counter that Prometheus does not get.
    fn sum(&mut self, name: &str, help: &'static str, derivation: Derivation) {
        self.add(Family(Counter, "", "", help), name, "", derivation);
    }
}

fn count(groups: &[&[CacheResult]]) -> Derivation {
    Derivation::Of(&[Column::Count], groups.concat())
}

pub(super) fn rows() -> Vec<Description> {
    let mut rows = Rows::default();
    requests(&mut rows);
    cache_results(&mut rows);
    outcomes(&mut rows);
    traffic(&mut rows);
    times(&mut rows);
    other_names(&mut rows);
    rows.0
}

fn requests(rows: &mut Rows) {
    use Method::{Connect, Delete, Get, Head, Options, Post, Purge, Push, Put, Trace};
    rows.sum("http.incoming_requests", "Requests, finished or not.", Derivation::Begun);
    rows.sum("http.completed_requests", "Finished transactions.", Derivation::OfAll(&[Column::Count]));
    let family = Family(Nanoseconds, "", "", "The time that they took.");
    rows.add(family, "http.total_transactions_time", "", Derivation::OfAll(&[Column::Nanos]));
    let family = Family(Counter, "requests_total", "method", "Finished transactions.");
    for method in [Get, Head, Post, Put, Delete, Connect, Options, Trace, Purge, Push] {
        let name = format!("{method:?}");
        rows.add(
            family,
            &format!("http.{}_requests", name.to_lowercase()),
            &name.to_uppercase(),
            Derivation::Method(method),
        );
    }
    rows.add(family, "http.extension_method_requests", "other", Derivation::Method(Method::Other));
    let family = Family(Counter, "responses_total", "class", "Responses to clients, by class.");
    for class in 1..=5 {
        let statuses = Derivation::Statuses(class * 100..=class * 100 + 99);
        rows.add(family, &format!("http.{class}xx_responses"), &format!("{class}xx"), statuses);
    }
    rows.add(family, "ringroad.http.responses_above_599", "other", Derivation::Statuses(600..=STATUS_LIMIT - 1));
    let family = Family(Counter, "response_statuses_total", "status", "Responses to clients, by status.");
    for status in STATUSES.into_iter().flatten() {
        rows.add(
            family,
            &format!("http.{status}_responses"),
            &status.to_string(),
            Derivation::Statuses(status..=status),
        );
    }
    rows.add(family, "ringroad.http.responses_with_other_status", "other", Derivation::OtherStatuses);
    rows.sum("http.000_responses", "Transactions that ended without a response.", Derivation::Statuses(0..=0));
    rows.sum("http.invalid_client_requests", "Malformed or unmapped requests.", count(&[&[InvalidRequest, Unmapped]]));
    rows.sum("http.http_proxy_loop_detected", "Requests that would have come back here.", count(&[&[Loop]]));
    for name in ["http.total_incoming_connections", "http.total_client_connections", "tcp.total_accepts"] {
        let both = Derivation::Sum(&[Metric::ClientConnectionsV4, Metric::ClientConnectionsV6]);
        rows.sum(name, "Connections accepted from clients.", both);
    }
    let open = Derivation::Sum(&[Metric::OpenClientConnections, Metric::OpenUpstreamConnections]);
    rows.add(
        Family(Gauge, "", "", "Open connections, to clients and upstream."),
        "net.connections_currently_open",
        "",
        open,
    );
}

fn cache_results(rows: &mut Rows) {
    let family = Family(Counter, "cache_results_total", "result", "Transactions by what the cache did for them.");
    for (result, results) in [
        ("hit_fresh", FRESH),
        ("hit_ims", NOT_MODIFIED),
        ("hit_revalidated", &[Revalidated]),
        ("hit_stale_served", &[StaleServed]),
        ("miss_cold", COLD),
        ("miss_ims", &[ConditionalMiss]),
        ("miss_changed", &[Changed]),
        ("miss_client_no_cache", &[ClientRefresh]),
        // Traffic Server counts the redirect of a remap rule here too.
        ("miss_client_not_cacheable", &[Bypass, Redirected]),
        ("read_error", &[ReadFailed]),
    ] {
        rows.add(family, &format!("http.cache_{result}"), result, count(&[results]));
    }
    let family = Family(Counter, "fresh_hits_total", "source", "The fresh hits that needed no disk.");
    rows.add(family, "http.cache_hit_mem_fresh", "ram", count(&[&[RamHit]]));
    rows.add(family, "http.cache_hit_rww", "fetch", count(&[&[CollapsedHit]]));
    let family =
        Family(Counter, "ram_cache_lookups_total", "result", "Lookups that the RAM tier answered, or did not.");
    rows.add(family, "cache.ram_cache.hits", "hit", count(&[&[RamHit, RamNotModified]]));
    rows.add(
        family,
        "cache.ram_cache.misses",
        "miss",
        count(&[&[DiskHit, DiskNotModified, Miss, ConditionalMiss, ReadFailed]]),
    );
    rows.sum(
        "http.cache_miss_not_cacheable",
        "The older name of `cache_miss_client_not_cacheable`.",
        count(&[&[Bypass, Redirected]]),
    );
    rows.sum("http.cache_lookups", "Transactions that looked in the cache.", count(&[HITS, COLD, OTHER_MISSES]));
    rows.sum("cache_total_hits", "Hits of every kind.", count(&[HITS]));
    rows.sum("cache_total_misses", "Misses of every kind.", count(&[COLD, OTHER_MISSES, &[Bypass]]));
    rows.sum("cache_total_requests", "Hits and misses.", count(&[HITS, COLD, OTHER_MISSES, &[Bypass]]));
    rows.add(Family(Gauge, "", "", "How full the store is."), "cache.percent_full", "", Derivation::PercentFull);
}

fn outcomes(rows: &mut Rows) {
    let outcomes: [(&str, &[&[CacheResult]]); 9] = [
        ("hit_fresh", &[FRESH, NOT_MODIFIED, &[StaleServed]]),
        ("hit_revalidated", &[&[Revalidated]]),
        ("miss_cold", &[&[Miss, ConditionalMiss, ReadFailed]]),
        ("miss_not_cacheable", &[&[Bypass]]),
        ("miss_changed", &[&[Changed]]),
        ("miss_client_no_cache", &[&[ClientRefresh]]),
        ("errors.aborts", &[&[ClientAborted, ClientReadFailed]]),
        ("errors.connect_failed", &[UNREACHED]),
        ("errors.other", &[OWN, BROKEN]),
    ];
    let family = Family(Counter, "transactions_total", "outcome", "Transactions by how they ended.");
    for (outcome, groups) in outcomes {
        rows.add(family, &format!("http.transaction_counts.{outcome}"), outcome, count(groups));
    }
    let family = Family(Seconds, "transaction_seconds_total", "outcome", "The time that they took.");
    for (outcome, groups) in outcomes {
        rows.add(
            family,
            &format!("http.transaction_totaltime.{outcome}"),
            outcome,
            Derivation::SecondsOf(groups.concat()),
        );
    }
    let codes: [(&str, &[&[CacheResult]]); 11] = [
        ("tcp_hit", &[FRESH]),
        ("tcp_miss", &[&[Miss, Bypass]]),
        ("tcp_refresh_hit", &[&[Revalidated]]),
        ("tcp_refresh_miss", &[&[Changed]]),
        ("tcp_client_refresh", &[&[ClientRefresh]]),
        ("tcp_ims_hit", &[NOT_MODIFIED]),
        ("tcp_ims_miss", &[&[ConditionalMiss]]),
        ("err_client_abort", &[&[ClientAborted]]),
        ("err_client_read_error", &[&[ClientReadFailed]]),
        ("err_connect_fail", &[&[ConnectFailed]]),
        ("misc", &[OWN, BROKEN, &[StaleServed, ReadFailed, DnsFailed]]),
    ];
    for (figure, columns, family, help) in [
        ("count", &[Column::Count][..], "", "Transactions by their code in the logs."),
        ("user_agent_bytes", CLIENT, "result_client_bytes_total", "Bytes exchanged with clients, by result."),
        (
            "origin_server_bytes",
            &[Column::Upstream],
            "result_upstream_bytes_total",
            "Bytes exchanged upstream, by result.",
        ),
    ] {
        for (code, groups) in codes {
            // Traffic Server's spelling of this one name.
            let stem = if (code, figure) == ("misc", "origin_server_bytes") { "http_misc" } else { code };
            let (family, name) = (Family(Counter, family, "result", help), format!("http.{stem}_{figure}_stat"));
            rows.add(family, &name, code, Derivation::Of(columns, groups.concat()));
        }
    }
}

fn traffic(rows: &mut Rows) {
    use Metric::{
        UpstreamRequestBodyBytes, UpstreamRequestHeadBytes, UpstreamResponseBodyBytes, UpstreamResponseHeadBytes,
    };
    const UPSTREAM: [Metric; 4] =
        [UpstreamRequestHeadBytes, UpstreamRequestBodyBytes, UpstreamResponseHeadBytes, UpstreamResponseBodyBytes];
    let family = Family(Counter, "client_bytes_total", "part", "Bytes exchanged with clients.");
    for (name, part, column) in [
        ("request_header", "request_head", &[Column::RequestHead]),
        ("request_document", "request_body", &[Column::RequestBody]),
        ("response_header", "response_head", &[Column::ResponseHead]),
        ("response_document", "response_body", &[Column::ResponseBody]),
    ] {
        rows.add(family, &format!("http.user_agent_{name}_total_size"), part, Derivation::OfAll(column));
    }
    for (name, derivation) in [
        ("http.user_agent_total_request_bytes", Derivation::OfAll(REQUEST)),
        ("http.user_agent_total_response_bytes", Derivation::OfAll(RESPONSE)),
        ("user_agent_total_bytes", Derivation::OfAll(CLIENT)),
        ("http.origin_server_total_request_bytes", Derivation::Sum(&UPSTREAM[..2])),
        ("http.origin_server_total_response_bytes", Derivation::Sum(&UPSTREAM[2..])),
        ("origin_server_total_bytes", Derivation::Sum(&UPSTREAM)),
    ] {
        rows.sum(name, "Heads and bodies together.", derivation);
    }
    let (received, sent) =
        (Derivation::Traffic(REQUEST, &UPSTREAM[2..]), Derivation::Traffic(RESPONSE, &UPSTREAM[..2]));
    rows.sum("net.read_bytes", "Bytes of HTTP messages on all connections, without those of TLS.", received);
    rows.sum("net.write_bytes", "Bytes of HTTP messages on all connections, without those of TLS.", sent);
    let family = Family(Counter, "request_bodies_total", "size", "Requests by the least size that holds their body.");
    for (class, (size, _)) in SIZE_CLASSES.iter().enumerate() {
        rows.add(family, &format!("http.request_document_size_{size}"), size, Derivation::RequestSize(class));
    }
    let family = Family(Counter, "response_bodies_total", "size", "Responses by the least size that holds their body.");
    for (class, (size, _)) in SIZE_CLASSES.iter().enumerate() {
        rows.add(family, &format!("http.response_document_size_{size}"), size, Derivation::ResponseSize(class));
    }
}

fn times(rows: &mut Rows) {
    let family = Family(Counter, "", "", "The milliseconds from transactions' starts to this point.");
    for &(name, milestone) in Milestone::ALL {
        // These are at the start or before it.
        if !matches!(milestone, Milestone::TlsStart | Milestone::TlsEnd) {
            rows.add(family, &format!("http.milestone.{name}"), name, Derivation::Milestone(milestone));
        }
    }
    let family =
        Family(Counter, "client_speeds_total", "speed", "Transactions by the least rate that holds their response's.");
    for (class, (speed, _)) in SPEED_CLASSES.iter().enumerate() {
        rows.add(
            family,
            &format!("http.user_agent_speed_bytes_per_sec_{speed}"),
            speed,
            Derivation::ClientSpeed(class),
        );
    }
    let family = Family(Counter, "upstream_speeds_total", "speed", "The same for responses from origins and parents.");
    for (class, (speed, _)) in SPEED_CLASSES.iter().enumerate() {
        rows.add(
            family,
            &format!("http.origin_server_speed_bytes_per_sec_{speed}"),
            speed,
            Derivation::UpstreamSpeed(class),
        );
    }
    let (name, help) = ("hit_fresh.process", "The same as `hit_fresh`.");
    let fresh = [FRESH, NOT_MODIFIED, &[StaleServed]];
    rows.sum(&format!("http.transaction_counts.{name}"), help, count(&fresh));
    let seconds = Derivation::SecondsOf(fresh.concat());
    rows.add(
        Family(Seconds, "", "", "The time that they took."),
        &format!("http.transaction_totaltime.{name}"),
        "",
        seconds,
    );
}

/// What Traffic Server counts apart, and follows from other metrics here.
fn other_names(rows: &mut Rows) {
    use Derivation::{Rest, Sum};
    use Metric::*;
    const TLS_FAILURES: &[Metric] = &[
        TlsBadCertificatesIn,
        TlsBadCertificatesOut,
        TlsFailuresIn,
        TlsFailuresOut,
        TlsExpiredIn,
        TlsExpiredOut,
        TlsRevokedIn,
        TlsRevokedOut,
        TlsUnknownCertificateIn,
        TlsUnknownCertificateOut,
        TlsRejectedIn,
        TlsRejectedOut,
        TlsUnknownAuthorityIn,
        TlsUnknownAuthorityOut,
        TlsUndecryptableIn,
        TlsUndecryptableOut,
        TlsWrongVersionIn,
        TlsWrongVersionOut,
    ];
    let active = Rest(OpenTransactions, &[OpenHttp2Streams, OpenHttp3Streams]);
    for (name, help, derivation) in [
        ("http.current_active_client_connections", "HTTP/1 connections with a request in progress.", active),
        (
            "http.avg_transactions_per_client_connection",
            "Requests for each connection.",
            Derivation::PerClientConnection,
        ),
        (
            "http.avg_transactions_per_server_connection",
            "Requests for each connection.",
            Derivation::PerUpstreamConnection,
        ),
    ] {
        rows.add(Family(Gauge, "", "", help), name, "", derivation);
    }
    let shed = "Records not written, because the disk was behind.";
    for (name, help, derivation) in [
        ("http.origin.make_new", "Connections made to origins and parents.", Sum(&[UpstreamConnections])),
        ("http.down_server.no_requests", "The newer name of `dead_server.no_requests`.", Sum(&[DeadOriginRequests])),
        ("http.cache_read_errors", "Stored objects that could not be read.", count(&[&[ReadFailed]])),
        ("http.cache_write_errors", shed, Sum(&[RecordsShed])),
        ("cache.write.failure", shed, Sum(&[RecordsShed])),
        ("cache.read.failure", "Lookups that found nothing to read.", count(&[COLD, &[ConditionalMiss, ReadFailed]])),
        ("cache.read.invalid", "Records that failed their checksum.", Sum(&[ChecksumFailures])),
        ("cache.read_busy.success", "Requests served from another's fetch.", count(&[&[CollapsedHit]])),
        ("cache.update.success", "Stored responses that were refreshed or replaced.", Sum(&[CacheUpdates])),
        ("cache.evacuate.success", "Records copied ahead of the write cursor.", Sum(&[RecordsSaved])),
        ("ssl.ssl_error_ssl", "Handshakes that failed, on either side.", Sum(TLS_FAILURES)),
        ("ssl.ssl_origin_session_cache_hit", "Handshakes upstream that resumed a session.", Sum(&[TlsResumedOut])),
        ("ssl.ssl_origin_session_cache_miss", "Those that did not.", Rest(TlsHandshakesOut, &[TlsResumedOut])),
    ] {
        rows.sum(name, help, derivation);
    }
}
