//! The one table of metrics. It gives the constants, the names, the Prometheus families and the reference page.
//!
//! A family is its kind, its name in Prometheus (without `ringroad_`), its label and its help. Each row in it is a
//! constant, a name (without `proxy.process.`) and the label's value. What is summed from finished transactions is
//! declared in `derived`, since it has no constant.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::derived::{self, Derivation};
use super::latency::Latency;

pub(super) const PREFIX: &str = "proxy.process.";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Counter,
    Gauge,
    /// A counter of nanoseconds. Prometheus gets seconds.
    Nanoseconds,
    /// A counter of seconds, with a fraction.
    Seconds,
    Histogram,
    Text,
}

/// One row of the table.
#[derive(Debug)]
pub struct Description {
    /// A `*` stands for the label's value.
    pub name: String,
    pub kind: Kind,
    pub help: &'static str,
    /// Unset for what Prometheus can add up from other families.
    pub family: Option<String>,
    /// The label's name and value.
    pub label: Option<(&'static str, String)>,
    pub(super) source: Source,
}

#[derive(Debug)]
pub(super) enum Source {
    Counted(Metric),
    Series(Series),
    Derived(Derivation),
    Latency(Latency),
    Text,
}

/// What the rows of a family share.
#[derive(Clone, Copy)]
pub(super) struct Family(pub Kind, pub &'static str, pub &'static str, pub &'static str);

impl Family {
    pub fn row(self, name: &str, value: &str, source: Source) -> Description {
        let Family(kind, family, label, help) = self;
        Description {
            name: format!("{PREFIX}{name}"),
            kind,
            help,
            family: (!family.is_empty()).then(|| format!("ringroad_{family}")),
            label: (!label.is_empty()).then(|| (label, value.into())),
            source,
        }
    }
}

macro_rules! table {
    (
        counted: $($kind:ident $family:literal $(by $label:ident)? $help:literal {
            $($metric:ident $name:literal $($value:literal)?),*
        })*
        ; series: $($series:ident $series_kind:ident $pattern:literal $series_family:literal
            by $key:ident $series_help:literal,)*
    ) => {
        /// A counter or a gauge.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Metric {
            $($(#[doc = $help] $metric,)*)*
        }

        /// Counters or gauges of one meaning, told apart by a label whose values are not known in advance.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Series {
            $(#[doc = $series_help] $series,)*
        }

        #[cfg(test)]
        impl Series {
            pub(crate) const ALL: &[Series] = &[$(Series::$series,)*];
        }

        pub(super) const METRICS: usize = [$($($name,)*)*].len();
        pub(super) const SERIES: usize = [$($pattern,)*].len();

        fn declared() -> Vec<Description> {
            let mut rows = Vec::new();
            $(
                let family = Family(Kind::$kind, $family, concat!($(stringify!($label))?), $help);
                $(rows.push(family.row($name, concat!($($value)?), Source::Counted(Metric::$metric)));)*
            )*
            $(
                let family = Family(Kind::$series_kind, $series_family, stringify!($key), $series_help);
                rows.push(family.row($pattern, "*", Source::Series(Series::$series)));
            )*
            rows
        }
    };
}

table! {
    counted:
    Counter "client_connections_total" by family "Connections accepted from clients." {
        ClientConnectionsV4 "http.total_client_connections_ipv4" "ipv4",
        ClientConnectionsV6 "http.total_client_connections_ipv6" "ipv6"
    }
    Gauge "client_connections" "Open client connections." { OpenClientConnections "http.current_client_connections" }
    Gauge "client_transactions" "Requests in progress." { OpenTransactions "http.current_client_transactions" }
    Counter "throttled_total" by limit "Connections and requests turned away by a limit." {
        ThrottledClients "net.connections_throttled_in" "clients",
        ThrottledRequests "net.max.requests_throttled_in" "requests",
        ThrottledUpstreams "net.connections_throttled_out" "upstreams",
        ThrottledForOrigin "http.origin_connections_throttled_out" "origin"
    }
    Counter "refused_requests_total" by fault "Requests refused for a fault of this kind." {
        MissingHost "http.missing_host_hdr" "no_host",
        BodyTooLarge "http.post_body_too_large" "body_too_large",
        ForbiddenExpectations "http.disallowed_post_100_continue" "expectation",
        LoopsThroughOthers "http.http_proxy_mh_loop_detected" "loop_through_others"
    }
    Counter "upstream_connections_total" "Connections made to origins and parents." {
        UpstreamConnections "http.total_server_connections"
    }
    Counter "parent_connections_total" "Connections made to parents." {
        ParentConnections "http.total_parent_proxy_connections"
    }
    Gauge "parent_connections" "Open connections to parents." {
        OpenParentConnections "http.current_parent_proxy_connections"
    }
    Nanoseconds "parent_seconds_total" "The time that fetches from parents took." {
        ParentNanos "http.parent_proxy_transaction_time"
    }
    Gauge "upstream_connections" "Open connections to origins and parents." {
        OpenUpstreamConnections "http.current_server_connections"
    }
    Gauge "pooled_connections" "Idle connections to origins and parents." {
        PooledConnections "http.pooled_server_connections"
    }
    Gauge "upstream_transactions" "Fetches in progress." { OpenFetches "http.current_server_transactions" }
    Counter "pool_lookups_total" by result "Searches for an idle connection." {
        PoolHits "http.origin.reuse" "reused", PoolMisses "http.origin.not_found" "none"
    }
    Counter "upstream_requests_total" "Requests for origins and parents, sent or not." {
        UpstreamRequests "http.outgoing_requests"
    }
    Counter "upstream_responses_total" "Responses from origins and parents." {
        UpstreamResponses "http.incoming_responses"
    }
    Counter "upstream_failures_total" "Fetches that brought no response, or not all of one." {
        UpstreamFailures "http.broken_server_connections"
    }
    Counter "upstream_bytes_total" by part "Bytes exchanged with origins and parents." {
        UpstreamRequestHeadBytes "http.origin_server_request_header_total_size" "request_head",
        UpstreamRequestBodyBytes "http.origin_server_request_document_total_size" "request_body",
        UpstreamResponseHeadBytes "http.origin_server_response_header_total_size" "response_head",
        UpstreamResponseBodyBytes "http.origin_server_response_document_total_size" "response_body"
    }
    Counter "parent_bytes_total" by part "Bytes exchanged with parents." {
        ParentRequestBytes "http.parent_proxy_request_total_bytes" "request",
        ParentResponseBytes "http.parent_proxy_response_total_bytes" "response"
    }
    Counter "parent_events_total" by event "Troubles with parents." {
        ParentRetries "http.total_parent_retries" "retry",
        ParentSwitches "http.total_parent_switches" "switch",
        ParentsExhausted "http.total_parent_retries_exhausted" "exhausted",
        ParentsMarkedDown "http.total_parent_marked_down_count" "marked_down"
    }
    Counter "dead_origin_requests_total" "Requests not sent, because the origin was marked down." {
        DeadOriginRequests "http.dead_server.no_requests"
    }
    Counter "redirects_followed_total" "Redirects that the proxy followed itself." {
        RedirectsFollowed "http.total_x_redirect_count"
    }
    Counter "background_fills_total" "Fetches that went on without a client." {
        BackgroundFills "http.background_fill_total_count"
    }
    Gauge "background_fills" "Those that are going on." { OpenBackgroundFills "http.background_fill_current_count" }
    Counter "background_fill_bytes_total" by result "What they fetched alone, by how they ended." {
        BackgroundBytesCompleted "http.background_fill_bytes_completed_stat" "completed",
        BackgroundBytesAborted "http.background_fill_bytes_aborted_stat" "aborted"
    }
    Counter "pushed_bytes_total" by part "The size of the responses that came by PUSH." {
        PushedHeadBytes "http.pushed_response_header_total_size" "head",
        PushedBodyBytes "http.pushed_document_total_size" "body"
    }
    Counter "tunnels_total" "Tunnels opened." { Tunnels "http.tunnels" }
    Gauge "tunnels" by protocol "Open tunnels." {
        OpenTunnels "tunnel.current_active_connections" "opaque",
        OpenWebSockets "http.websocket.current_active_client_connections" "websocket"
    }

    Counter "cache_changes_total" by change "Responses stored, refreshed and removed." {
        CacheWrites "http.cache_writes" "write", CacheUpdates "http.cache_updates" "update",
        CacheDeletes "http.cache_deletes" "delete"
    }
    Counter "collapsed_requests_total" "Requests that waited for another request's fetch." {
        CollapsedRequests "ringroad.cache.collapsed_requests"
    }
    Counter "core_messages_total" "Jobs that one core gave to another." { CoreMessages "ringroad.cores.messages" }
    Counter "core_wake_ups_total" "Times that one core woke another." { CoreWakeUps "ringroad.cores.wake_ups" }
    Gauge "cache_bytes" by state "The size of the store, and of the records in it." {
        CacheBytes "cache.bytes_total" "capacity", CacheBytesUsed "cache.bytes_used" "used"
    }
    Gauge "directory_entries" by state "The directory's entries." {
        DirectoryEntries "cache.direntries.total" "capacity", DirectoryEntriesUsed "cache.direntries.used" "used"
    }
    Counter "store_records_total" by event "What became of the store's records." {
        RecordsRead "cache.read.success" "read",
        RecordsWritten "cache.write.success" "written",
        RecordsShed "cache.write.backlog.failure" "shed",
        RecordsRemoved "cache.remove.success" "removed",
        RecordsSaved "cache.gc_frags_evacuated" "saved",
        RecordsCrowdedOut "ringroad.cache.crowded_out" "crowded_out"
    }
    Counter "store_bytes_total" by event "Bytes of new records, and of those copied ahead of the write cursor." {
        RecordBytesWritten "cache.write_bytes_stat" "written", RecordBytesSaved "cache.gc_bytes_evacuated" "saved"
    }
    Counter "checksum_failures_total" "Records that failed their checksum." {
        ChecksumFailures "ringroad.cache.checksum_failures"
    }
    Counter "store_read_errors_total" "Reads that a disk failed." { DiskReadErrors "cache.span.errors.read" }
    Counter "store_commits_total" "Times that a stripe's index was made durable." { IndexCommits "cache.sync.count" }
    Counter "store_index_bytes_total" "What that wrote." { IndexBytes "cache.sync.bytes" }
    Counter "store_laps_total" "Times that a stripe's write cursor has wrapped." { Laps "cache.wrap_count" }
    Gauge "purge_rules" "Live rules of purges by prefix, pattern or tag." { PurgeRules "ringroad.cache.purge_rules" }
    Counter "purge_rule_widenings_total" "Times that old purge rules were merged into wider ones for lack of room." {
        PurgeRuleWidenings "ringroad.cache.purge_rule_widenings"
    }
    Counter "store_sweeps_total" "Times that a stripe's objects were checked against the purge rules." {
        StripeSweeps "ringroad.cache.sweeps"
    }
    Gauge "fleet_connected" "1 while the node follows its fleet's stream of purges." {
        FleetConnected "ringroad.fleet.connected"
    }
    Gauge "fleet_position" "The sequence number of the last purge that the node has applied." {
        FleetPosition "ringroad.fleet.position"
    }
    Gauge "fleet_lag_purges" "Purges that the node knows to be in the stream, and has yet to apply." {
        FleetLagPurges "ringroad.fleet.lag_purges"
    }
    Gauge "fleet_lag_seconds" "How long ago the node last knew that it had every purge. It grows while NATS is down." {
        FleetLagSeconds "ringroad.fleet.lag_seconds"
    }
    Gauge "fleet_unsent_purges" "Purges that the node has accepted, and that wait for NATS." {
        FleetUnsent "ringroad.fleet.unsent_purges"
    }
    Counter "fleet_purges_applied_total" by delay "Purges from the stream, by how long after their storing they held here." {
        FleetAppliedQuickly "ringroad.fleet.applied.under_100ms" "under_100ms",
        FleetAppliedSlowly "ringroad.fleet.applied.under_1s" "under_1s",
        FleetAppliedLate "ringroad.fleet.applied.later" "later"
    }
    Counter "fleet_gaps_total" "Times that the node may have missed purges, and made all that it had stale." {
        FleetGaps "ringroad.fleet.gaps"
    }
    Counter "fleet_edge_requests_total" by result "Requests of edges that were ahead of this node, or not believed." {
        FleetEdgeWaits "ringroad.fleet.edge_requests.waited" "waited",
        FleetEdgePasses "ringroad.fleet.edge_requests.passed" "passed",
        FleetEdgeForgeries "ringroad.fleet.edge_requests.unsigned" "unsigned"
    }
    Gauge "spans" by state "Spans." {
        SpansOnline "cache.span.online" "online", SpansOffline "cache.span.offline" "offline"
    }
    Gauge "ram_cache_bytes" by state "The size of the RAM tier, and of what it holds." {
        RamBytes "cache.ram_cache.total_bytes" "capacity", RamBytesUsed "cache.ram_cache.bytes_used" "used"
    }

    Counter "name_lookups_total" "Names that were needed." { NameLookups "hostdb.total_lookups" }
    Counter "name_hits_total" "Names that were known already." { NameHits "hostdb.total_hits" }
    Counter "dns_lookups_total" "Names that name servers were asked for." { DnsLookups "dns.total_dns_lookups" }
    Counter "dns_results_total" by result "How those lookups ended." {
        DnsSuccesses "dns.lookup_successes" "success", DnsFailures "dns.lookup_failures" "failure"
    }

    Counter "tls_connections_total" "Client connections over TLS." { TlsConnections "https.total_client_connections" }
    Counter "tls_requests_total" "Requests over TLS." { TlsRequests "https.incoming_requests" }
    Counter "tls_attempts_total" by side "Handshakes begun." {
        TlsAttemptsIn "ssl.total_attempts_handshake_count_in" "client",
        TlsAttemptsOut "ssl.total_attempts_handshake_count_out" "upstream"
    }
    Counter "tls_handshakes_total" by side "Handshakes completed." {
        TlsHandshakesIn "ssl.total_success_handshake_count_in" "client",
        TlsHandshakesOut "ssl.total_success_handshake_count_out" "upstream"
    }
    Counter "tls_resumptions_total" by side "Sessions resumed." {
        TlsResumedIn "ssl.user_agent_session_hit" "client", TlsResumedOut "ssl.origin_session_reused" "upstream"
    }
    Counter "tls_bad_certificates_total" by side "Certificates that failed verification." {
        TlsBadCertificatesIn "ssl.user_agent_cert_verify_failed" "client",
        TlsBadCertificatesOut "ssl.origin_server_cert_verify_failed" "upstream"
    }
    Counter "tls_client_failures_total" by reason "Handshakes that a client ended with this alert, or could not begin." {
        TlsExpiredIn "ssl.user_agent_expired_cert" "certificate_expired",
        TlsRevokedIn "ssl.user_agent_revoked_cert" "certificate_revoked",
        TlsUnknownCertificateIn "ssl.user_agent_unknown_cert" "certificate_unknown",
        TlsRejectedIn "ssl.user_agent_bad_cert" "bad_certificate",
        TlsUnknownAuthorityIn "ssl.user_agent_unknown_ca" "unknown_ca",
        TlsUndecryptableIn "ssl.user_agent_decryption_failed" "decrypt_error",
        TlsWrongVersionIn "ssl.user_agent_wrong_version" "protocol_version"
    }
    Counter "tls_upstream_failures_total" by reason "The same for origins and parents." {
        TlsExpiredOut "ssl.origin_server_expired_cert" "certificate_expired",
        TlsRevokedOut "ssl.origin_server_revoked_cert" "certificate_revoked",
        TlsUnknownCertificateOut "ssl.origin_server_unknown_cert" "certificate_unknown",
        TlsRejectedOut "ssl.origin_server_bad_cert" "bad_certificate",
        TlsUnknownAuthorityOut "ssl.origin_server_unknown_ca" "unknown_ca",
        TlsUndecryptableOut "ssl.origin_server_decryption_failed" "decrypt_error",
        TlsWrongVersionOut "ssl.origin_server_wrong_version" "protocol_version"
    }
    Counter "tls_early_data_total" "Handshakes in which early data was accepted." { TlsEarlyData "ssl.early_data_received" }
    Counter "tls_other_failures_total" by side "Handshakes that failed for another reason." {
        TlsFailuresIn "ssl.user_agent_other_errors" "client", TlsFailuresOut "ssl.origin_server_other_errors" "upstream"
    }
    Counter "tls_versions_total" by version "Handshakes with clients." {
        Tls12 "ssl.ssl_total_tlsv12" "1.2", Tls13 "ssl.ssl_total_tlsv13" "1.3"
    }
    Nanoseconds "tls_handshake_seconds_total" "Time spent in handshakes with clients." {
        TlsHandshakeNanos "ssl.total_handshake_time"
    }

    Counter "http2_connections_total" "HTTP/2 connections from clients." {
        Http2Connections "http2.total_client_connections"
    }
    Gauge "http2_connections" "Open HTTP/2 connections." { OpenHttp2Connections "http2.current_client_connections" }
    Counter "http2_streams_total" "HTTP/2 streams from clients." { Http2Streams "http2.total_client_streams" }
    Gauge "http2_streams" "Open HTTP/2 streams." { OpenHttp2Streams "http2.current_client_streams" }
    Counter "http2_errors_total" by scope "HTTP/2 errors." {
        Http2ConnectionErrors "http2.connection_errors" "connection", Http2StreamErrors "http2.stream_errors" "stream"
    }
    Counter "upstream_http2_connections_total" "HTTP/2 connections to origins and parents." {
        Http2UpstreamConnections "http2.total_server_connections"
    }
    Gauge "upstream_http2_connections" "Open HTTP/2 connections to origins and parents." {
        OpenHttp2UpstreamConnections "http2.current_server_connections"
    }
    Counter "upstream_http2_streams_total" "HTTP/2 streams to origins and parents." {
        Http2UpstreamStreams "http2.total_server_streams"
    }
    Gauge "upstream_http2_streams" "Open HTTP/2 streams to origins and parents." {
        OpenHttp2UpstreamStreams "http2.current_server_streams"
    }
    Counter "upstream_http2_errors_total" by scope "HTTP/2 errors of origins and parents." {
        Http2UpstreamConnectionErrors "ringroad.http2.server_connection_errors" "connection",
        Http2UpstreamStreamErrors "ringroad.http2.server_stream_errors" "stream"
    }
    Counter "upstream_http2_retries_total" by cause "Requests that were sent again after an HTTP/2 stream failed." {
        Http2Refusals "ringroad.http2.server_streams_refused" "refused",
        Http2Fallbacks "ringroad.http2.server_fallbacks" "needs_http1"
    }
    Counter "http3_connections_total" "HTTP/3 connections from clients." {
        Http3Connections "http3.total_client_connections"
    }
    Gauge "http3_connections" "Open HTTP/3 connections." { OpenHttp3Connections "http3.current_client_connections" }
    Counter "http3_streams_total" "HTTP/3 requests from clients." { Http3Streams "http3.total_client_streams" }
    Gauge "http3_streams" "Open HTTP/3 requests." { OpenHttp3Streams "http3.current_client_streams" }
    Counter "http3_errors_total" by scope "HTTP/3 errors." {
        Http3ConnectionErrors "http3.connection_errors" "connection", Http3StreamErrors "http3.stream_errors" "stream"
    }
    Counter "quic_packets_sent_total" "Packets sent on QUIC connections that have ended." {
        QuicPacketsSent "quic.total_packets_sent"
    }
    Counter "quic_packets_lost_total" "Those of them that were lost." { QuicPacketsLost "quic.total_packets_lost" }
    Counter "quic_retries_total" "Clients that were asked to prove their address." { QuicRetries "quic.total_retries" }
    Counter "quic_handed_over_total" "Datagrams that one core received for another." {
        QuicHandedOver "quic.total_datagrams_handed_over"
    }

    Counter "access_log_events_total" by result "Transactions offered to the access logs." {
        LogsOk "log.event_log_access_ok" "logged",
        LogsSkipped "log.event_log_access_skip" "skipped",
        LogsAggregated "log.event_log_access_aggr" "summarised",
        LogsFull "log.event_log_access_full" "no_space",
        LogsFailed "log.event_log_access_fail" "too_long"
    }
    Counter "spans_total" by result "Spans of traces: taken by the collector, lost to a full queue, or not taken." {
        SpansExported "ringroad.otel.spans_exported" "exported",
        SpansNotQueued "ringroad.otel.spans_dropped" "dropped",
        SpansNotTaken "ringroad.otel.spans_failed" "failed"
    }
    Counter "log_lines_total" by result "Lines of all logs, diagnostics included." {
        LogLinesWritten "log.num_flush_to_disk" "written", LogLinesLost "log.num_lost_before_flush_to_disk" "lost"
    }
    Counter "log_bytes_total" by result "Bytes of all logs, diagnostics included." {
        LogBytesWritten "log.bytes_written_to_disk" "written",
        LogBytesNotQueued "log.bytes_lost_before_flush_to_disk" "queue_full",
        LogBytesNotWritten "log.bytes_lost_before_written_to_disk" "write_failed"
    }
    Gauge "log_files_open" "Open log files and pipes." { LogFilesOpen "log.log_files_open" }
    Gauge "log_folder_bytes" "The size of the folder for logs." { LogSpaceUsed "log.log_files_space_used" }

    Gauge "resident_bytes" "The process's resident memory." { ResidentBytes "traffic_server.memory.rss" }
    Gauge "start_time_seconds" "When the process started, since 1970." { StartTime "ringroad.start_time" }
    Nanoseconds "uptime_seconds_total" "The time since then." { Uptime "ringroad.uptime" }
    Counter "reloads_total" by result "Reloads of the configuration." {
        Reloads "ringroad.reloads.applied" "applied", FailedReloads "ringroad.reloads.failed" "failed"
    }
    Gauge "cluster_nodes" by state "Nodes whose numbers are in the cluster's statistics, and peers that are left out." {
        ClusterNodes "cluster.nodes" "up", ClusterNodesDown "cluster.nodes_down" "down"
    }

    ; series:
    VolumeBytes Gauge "cache.volume_*.bytes_total" "volume_capacity_bytes" by volume "A volume's size.",
    VolumeBytesUsed Gauge "cache.volume_*.bytes_used" "volume_used_bytes" by volume "The size of a volume's records.",
    VolumeEntries Gauge "cache.volume_*.direntries.used" "volume_entries" by volume "A volume's records.",
    VolumeDirectory Gauge "cache.volume_*.direntries.total" "volume_directory_entries" by volume
        "How many records a volume has room for.",
    VolumeReads Counter "cache.volume_*.read.success" "volume_reads_total" by volume "Records read from a volume.",
    VolumeWrites Counter "cache.volume_*.write.success" "volume_writes_total" by volume "Records written to a volume.",
    VolumeShed Counter "cache.volume_*.write.backlog.failure" "volume_shed_total" by volume
        "Records not written, because the disk was behind.",
    VolumeRemovals Counter "cache.volume_*.remove.success" "volume_removals_total" by volume
        "Records removed from a volume.",
    VolumeBytesWritten Counter "cache.volume_*.write_bytes_stat" "volume_written_bytes_total" by volume
        "Bytes of a volume's new records.",
    VolumeLaps Counter "cache.volume_*.wrap_count" "volume_laps_total" by volume
        "Times that a write cursor in a volume has wrapped.",
    Ciphers Counter "ssl.cipher.user_agent.*" "tls_ciphers_total" by cipher
        "Handshakes with clients. A suite appears once it has been used.",
    CoreRequests Counter "ringroad.core.*.requests" "core_requests_total" by core "Transactions that a core finished.",
    CoreCpu Nanoseconds "ringroad.core.*.cpu_time" "core_cpu_seconds_total" by core
        "Processor time of a core's thread.",
    CoreConnections Gauge "ringroad.core.*.connections" "core_connections" by core "A core's open client connections.",
    DiskBytes Gauge "ringroad.disk.*.capacity" "disk_capacity_bytes" by disk "A span's size.",
    DiskBytesUsed Gauge "ringroad.disk.*.used" "disk_used_bytes" by disk "The size of a span's records.",
    DiskReads Counter "ringroad.disk.*.reads" "disk_reads_total" by disk "Records read from a span.",
    DiskBytesRead Counter "ringroad.disk.*.bytes_read" "disk_read_bytes_total" by disk "Bytes read from a span.",
    DiskBytesWritten Counter "ringroad.disk.*.bytes_written" "disk_written_bytes_total" by disk
        "Bytes written to a span.",
    DiskBacklog Gauge "ringroad.disk.*.backlog" "disk_backlog_bytes" by disk "Bytes that wait for a span.",
    DiskErrors Counter "ringroad.disk.*.errors" "disk_errors_total" by disk
        "A span's failed reads and damaged records.",
    OriginRequests Counter "ringroad.origin.*.requests" "origin_fetches_total" by origin
        "Fetches from an origin or parent.",
    OriginFailures Counter "ringroad.origin.*.failures" "origin_failures_total" by origin
        "Those that failed or got a 5xx.",
    OriginBytes Counter "ringroad.origin.*.bytes" "origin_response_bytes_total" by origin
        "The size of their responses.",
    OriginTime Nanoseconds "ringroad.origin.*.time" "origin_seconds_total" by origin "The time that they took.",
    SiteRequests Counter "ringroad.site.*.requests" "site_requests_total" by site "Transactions for a site.",
    SiteHits Counter "ringroad.site.*.hits" "site_hits_total" by site "Those that were hits of any kind.",
    SiteBytes Counter "ringroad.site.*.bytes" "site_response_bytes_total" by site "The size of a site's responses.",
    Site2xx Counter "ringroad.site.*.2xx" "" by site
        "A site's responses by status; in Prometheus, `ringroad_site_responses_total{site,class}`.",
    Site3xx Counter "ringroad.site.*.3xx" "" by site
        "A site's responses by status; in Prometheus, `ringroad_site_responses_total{site,class}`.",
    Site4xx Counter "ringroad.site.*.4xx" "" by site
        "A site's responses by status; in Prometheus, `ringroad_site_responses_total{site,class}`.",
    Site5xx Counter "ringroad.site.*.5xx" "" by site
        "A site's responses by status; in Prometheus, `ringroad_site_responses_total{site,class}`.",
    SiteTime Nanoseconds "ringroad.site.*.time" "" by site
        "Its transactions' times; in Prometheus, the histogram `ringroad_site_duration_seconds{site}`.",
    SiteWithin1ms Counter "ringroad.site.*.le_1000us" "" by site
        "Its transactions' times; in Prometheus, the histogram `ringroad_site_duration_seconds{site}`.",
    SiteWithin5ms Counter "ringroad.site.*.le_5000us" "" by site
        "Its transactions' times; in Prometheus, the histogram `ringroad_site_duration_seconds{site}`.",
    SiteWithin25ms Counter "ringroad.site.*.le_25000us" "" by site
        "Its transactions' times; in Prometheus, the histogram `ringroad_site_duration_seconds{site}`.",
    SiteWithin100ms Counter "ringroad.site.*.le_100000us" "" by site
        "Its transactions' times; in Prometheus, the histogram `ringroad_site_duration_seconds{site}`.",
    SiteWithin500ms Counter "ringroad.site.*.le_500000us" "" by site
        "Its transactions' times; in Prometheus, the histogram `ringroad_site_duration_seconds{site}`.",
    SiteWithin2500ms Counter "ringroad.site.*.le_2500000us" "" by site
        "Its transactions' times; in Prometheus, the histogram `ringroad_site_duration_seconds{site}`.",
    SiteWithin10s Counter "ringroad.site.*.le_10000000us" "" by site
        "Its transactions' times; in Prometheus, the histogram `ringroad_site_duration_seconds{site}`.",
    CertificateExpiry Gauge "ringroad.certificate.*.expiry" "certificate_expiry_timestamp_seconds" by name
        "When a certificate for clients ends, since 1970. It is given for the 100 that end first, by their first names.",
    NotCached Counter "ringroad.not_cached.*" "not_cached_total" by reason "Responses that were not stored.",
    Closed Counter "ringroad.closed.*" "closed_connections_total" by reason "Client connections that ended.",
    Memory Gauge "ringroad.memory.*" "memory_bytes" by purpose "Memory by what it is used for.",
}

const TEXTS: [(&str, &str); 4] = [
    ("version.server.short", "The version."),
    ("version.server.long", "The product and its version."),
    ("version.server.uuid", "An identifier that is new with each start."),
    ("ringroad.hostname", "The machine's name."),
];

impl Description {
    /// Every metric. The rows of a family are next to each other.
    pub fn all() -> &'static [Description] {
        static ALL: LazyLock<Vec<Description>> = LazyLock::new(|| {
            let texts = TEXTS.map(|(name, help)| Family(Kind::Text, "", "", help).row(name, "", Source::Text));
            derived::rows().into_iter().chain(Latency::rows()).chain(declared()).chain(texts).collect()
        });
        &ALL
    }
}

/// The row for a full name, which may be that of one member of a series or one figure of a histogram.
pub fn describe(name: &str) -> Option<&'static Description> {
    static BY_NAME: LazyLock<HashMap<&str, &Description>> =
        LazyLock::new(|| Description::all().iter().map(|row| (row.name.as_str(), row)).collect());
    let covers = |row: &&Description| match &row.source {
        Source::Series(_) => {
            row.name.split_once('*').and_then(|(start, end)| name.strip_prefix(start)?.strip_suffix(end)).is_some()
        }
        Source::Latency(_) => name.strip_prefix(&row.name).is_some_and(|figure| figure.starts_with('.')),
        _ => false,
    };
    BY_NAME.get(name).copied().or_else(|| Description::all().iter().find(covers))
}

/// The table in Markdown, one line for each family.
pub fn reference() -> String {
    let mut page = String::from("| Names | In Prometheus | Kind | Meaning |\n|---|---|---|---|\n");
    for rows in Description::all().chunk_by(|a, b| (&a.family, a.help) == (&b.family, b.help)) {
        let Some(first) = rows.first() else { continue };
        let names: Vec<_> = rows.iter().map(|row| format!("`{}`", row.name.trim_start_matches(PREFIX))).collect();
        let label = first.label.as_ref().map_or(String::new(), |(label, _)| format!("{{{label}}}"));
        let family = first.family.as_ref().map_or(String::new(), |family| format!("`{family}{label}`"));
        let kind = format!("{:?}", first.kind).to_lowercase();
        page += &format!("| {} | {family} | {kind} | {} |\n", names.join(", "), first.help);
    }
    page + &super::absent::reference()
}
