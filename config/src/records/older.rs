//! Records of releases before Traffic Server 9.2.

use super::PREFIX;

/// Each older name without `proxy.config.`, and its successor.
pub(super) const RENAMED: &[(&str, &str)] = &[
    ("http.normalize_ae_gzip", "http.normalize_ae"),
    ("http.origin_max_connections", "http.per_server.connection.max"),
    ("http.origin_max_connections_queue", "http.per_server.connection.queue_size"),
    ("http.origin_min_keep_alive_connections", "http.per_server.connection.min"),
    ("http.proxy_protocol_whitelist", "http.proxy_protocol_allowlist"),
];

const CLUSTERING: &str = "hash requests to a tier of parents with parent.config or strategies.yaml";
const COLLATION: &str = "write logs to a file, a pipe or standard output, and run a log shipper";
const WATCHDOG: &str = "use systemd's Restart= and WatchdogSec=, or probe the admin listener's health page";
const BACKUPS: &str = "the files are never rewritten, so keep them under version control";

/// The beginnings of names that have no successor, each with what to do.
const DROPPED: &[(&str, &str)] = &[
    ("admin.number_config_bak", BACKUPS),
    ("admin.synthetic_port", WATCHDOG),
    ("arm.", "use a port with tr-in"),
    ("cluster.", CLUSTERING),
    ("config_dir", "give --config-dir, or set PROXY_CONFIG_CONFIG_DIR"),
    ("cop.linux_min_", "set proxy.config.memory.max_usage"),
    ("cop.", WATCHDOG),
    ("disable_configuration_modification", BACKUPS),
    ("http.cache.allow_empty_doc", "empty bodies are always stored; exclude URLs in cache.config"),
    ("http.cache.cluster_cache_local", CLUSTERING),
    ("http.cache.enable_default_vary_headers", "add Vary with the header_rewrite plugin"),
    ("http.cache.fuzz.", "requests for a stale object share one fetch; see also stale-while-revalidate"),
    ("http.cache.vary_default_", "add Vary with the header_rewrite plugin"),
    ("http.congestion_control.", "set proxy.config.http.per_server.connection.max"),
    ("http.down_server.abort_threshold", "set proxy.config.http.transaction_no_activity_timeout_out"),
    ("http.parent_proxy_routing_enable", "parent.config always applies; empty it to use no parent"),
    ("http.record_heartbeat", WATCHDOG),
    ("http.redirection_enabled", "proxy.config.http.number_of_redirections decides alone; 0 follows none"),
    ("http.safe_requests_retryable", "set proxy.config.http.connect_attempts_max_retries"),
    ("http.server_tcp_init_cwnd", "set initcwnd on the route, with ip route"),
    ("log.collation_", COLLATION),
    ("log.max_space_mb_for_orphan_logs", COLLATION),
    ("process_manager.mgmt_port", "ringroad ctl uses a Unix socket"),
    ("remap.num_remap_threads", "remapping runs on the serving threads"),
    ("snapshot_dir", BACKUPS),
    ("ssl.client.verify.server", "set proxy.config.ssl.client.verify.server.policy"),
    ("ssl.wire_trace_", "set proxy.config.ssl.keylog_file, and capture the packets"),
];

/// What to say of a full name that is not in the table, if Traffic Server once had it.
pub(super) fn advice(name: &str) -> Option<&'static str> {
    let name = name.strip_prefix(PREFIX).or_else(|| name.strip_prefix("proxy.local."))?;
    // A misspelling of a longer name that is still in use must get its suggestion.
    let covers = |start: &str| if start.ends_with(['.', '_']) { name.starts_with(start) } else { name == start };
    DROPPED.iter().find(|(start, _)| covers(start)).map(|(_, advice)| *advice)
}

pub(super) fn is_renamed(name: &str) -> bool {
    RENAMED.iter().any(|(older, _)| name.strip_prefix(PREFIX) == Some(older))
}
