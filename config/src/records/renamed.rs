//! The names that releases after Traffic Server 9.2 gave to its records.

/// Each newer name without `proxy.config.`, and the name in the table.
pub(super) const RENAMED: &[(&str, &str)] = &[
    ("exec_thread.autoconfig.enabled", "exec_thread.autoconfig"),
    ("hostdb.enabled", "hostdb"),
    ("http.connect.down.policy", "http.connect.dead.policy"),
    ("http.connect_attempts_max_retries_down_server", "http.connect_attempts_max_retries_dead_server"),
    ("http.connect_attempts_max_retries_suspect_server", "http.connect_attempts_max_retries_dead_server"),
    ("http.parent_proxy.disable_connect_tunneling", "proxy.local.http.parent_proxy.disable_connect_tunneling"),
    ("http3.max_field_section_size", "http3.max_header_list_size"),
    ("incoming_ip_to_bind", "proxy.local.incoming_ip_to_bind"),
    ("outgoing_ip_to_bind", "proxy.local.outgoing_ip_to_bind"),
    ("output.logfile.name", "output.logfile"),
    ("ssl.TLSv1_3.enabled", "ssl.TLSv1_3"),
    ("ssl.client.TLSv1_3.enabled", "ssl.client.TLSv1_3"),
    ("ssl.origin_session_cache.enabled", "ssl.origin_session_cache"),
    ("ssl.session_cache.enabled", "ssl.session_cache"),
    ("ssl.session_cache.mode", "ssl.session_cache"),
    ("ssl.session_cache.value", "ssl.session_cache"),
    ("tunnel.prewarm.enabled", "tunnel.prewarm"),
];
