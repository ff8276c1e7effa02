//! Traffic Server's metrics under `http`, `net`, `ssl` and `cache` that ringroad does not have, each with the reason.

/// Names without `proxy.process.`, in which `*` stands for any text.
const ABSENT: &[(&str, &str)] = &[
    (
        "http.origin_shutdown.* http.origin.reuse_fail http.origin.no_sharing http.origin.body http.origin.private \
         http.origin.close_private http.origin.raw",
        "They name branches of Traffic Server's own code for closing and sharing connections. `http.origin.reuse`, \
         `.not_found` and `.make_new` tell how well the pool works.",
    ),
    (
        "http.origin.connect.adjust_thread http.cache.open_write.adjust_thread net.inactivity_cop_lock_acquire_failure \
         ssl.ssl_session_cache_lock_contention",
        "A transaction never changes its thread, and no lock is ever given up.",
    ),
    (
        "http.tcp_expired_miss_* http.transaction_*.errors.possible_aborts http.transaction_*.other.unclassified",
        "No transaction has that outcome here. A stale object is revalidated, and every abort is known as one.",
    ),
    (
        "http.transaction_*.errors.pre_accept_hangups",
        "A connection without a request is no transaction. `ringroad.closed.*` counts connections by how they ended.",
    ),
    (
        "http.current_cache_connections cache.*.active",
        "Nothing is opened in the cache. `ringroad.disk.*.backlog` shows the work that waits for a disk.",
    ),
    (
        "net.calls_to_* net.net_handler_run net.accepts_currently_open",
        "They count the calls and the threads of a loop around epoll. Each core here has one io_uring.",
    ),
    (
        "net.default_inactivity_timeout_* net.dynamic_keep_alive_timeout_in_*",
        "Each wait has a timeout of its own, and none is shortened under load. See `ringroad.closed.idle`.",
    ),
    ("net.fastopen_out.*", "The kernel decides on Fast Open, and counts it in `TcpExtTCPFastOpenActive`."),
    ("ssl.ssl_total_sslv3 ssl.ssl_total_tlsv1 ssl.ssl_total_tlsv11", "These versions are never offered."),
    (
        "ssl.user_agent_sessions ssl.user_agent_session_miss ssl.user_agent_session_timeout ssl.ssl_session_cache_* \
         ssl.total_ticket*",
        "rustls tells whether a session was resumed, but not how, or why not. See `ssl.user_agent_session_hit`.",
    ),
    (
        "ssl.ssl_error_syscall ssl.ssl_error_async ssl.ssl_sni_name_set_failure ssl.*_record_size_count",
        "They count results of calls to OpenSSL, and its records.",
    ),
    (
        "ssl.ssl_ocsp_*",
        "A response that cannot be had or stapled is reported in the diagnostics, with its certificate.",
    ),
    ("cache.*_per_sec", "Rates are left to Prometheus, `ringroad top` and [derived statistics](#derived-statistics)."),
    (
        "cache.*lookup.* cache.*scan.* cache.*pread_count cache.*read.seek.failure cache.*_marshal* \
         cache.*frags_per_doc.* cache.*directory_collision cache.*sync.time",
        "They count operations and structures of Traffic Server's own store. [This one](storage.md) has others.",
    ),
    (
        "cache.*update.failure cache.*remove.failure cache.*evacuate.failure cache.*read_busy.failure \
         cache.*span.errors.write cache.*span.failing",
        "These have no failures of their own: a disk that fails a write goes offline at once. See `cache.span.offline`.",
    ),
    (
        "cache.volume_*",
        "The RAM tier and requests belong to cores, and spans to several volumes. A volume has the metrics above.",
    ),
    ("ssl.handshake_sign_* ssl.group.*", "rustls does not time its signatures. The log field `cqssu` has each group."),
    ("http.total_client_connections_uds", "Connections on Unix sockets count in `http.total_client_connections`."),
];

/// Why there is no metric with this name, which comes without `proxy.process.`.
pub fn why_absent(name: &str) -> Option<&'static str> {
    let is_listed = |patterns: &str| patterns.split(' ').any(|pattern| matches(pattern, name));
    ABSENT.iter().find(|(patterns, _)| is_listed(patterns)).map(|(_, reason)| *reason)
}

/// The list in Markdown.
pub(super) fn reference() -> String {
    let row = |(patterns, reason): &(&str, &str)| format!("| `{}` | {reason} |\n", patterns.replace(' ', "`, `"));
    let head = "\n## Traffic Server's metrics that are absent\n\n| Those not above among | Why |\n|---|---|\n";
    head.to_owned() + &ABSENT.iter().map(row).collect::<String>()
}

fn matches(pattern: &str, name: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == name };
    let Some(name) = name.strip_prefix(start) else { return false };
    (0..=name.len()).filter_map(|at| name.get(at..)).any(|end| matches(rest, end))
}
