//! Records for origins, parents and name resolution.

subject! { $ upstream
    "hostdb.lookup_timeout" INT("30") [RELOAD]
        => hostdb_lookup_timeout: Option<Duration> = SecondsOrNone,
        "How long resolving a name may take.";
    "hostdb.timeout" INT("86400") [RELOAD]
        => hostdb_timeout: Duration = Seconds,
        "How long a resolved name is remembered.";
    "http.connect_attempts_max_retries" INT("3") [RELOAD OVERRIDE]
        => http_connect_attempts_max_retries: u32 = Int(0, 255),
        "Further attempts after a failure to connect to an origin.";
    "http.connect_attempts_timeout" INT("30") [RELOAD OVERRIDE]
        => http_connect_attempts_timeout: Option<Duration> = SecondsOrNone,
        "How long one attempt to connect to an origin may take.";

    "cache.hostdb.disable_reverse_lookup" INT("0") [RELOAD]: DNS;
    "cache.hostdb.sync_frequency" INT("0") []: HOST_FILE;
    "dns.connection_mode" INT("0") []: DNS;
    "dns.dedicated_thread" INT("0") []: EVENT_LOOP;
    "dns.failover_number" INT("5") [RELOAD]: DNS;
    "dns.failover_period" INT("60") [RELOAD]: DNS;
    "dns.local_ipv4" STRING("") []: DNS;
    "dns.local_ipv6" STRING("") []: DNS;
    "dns.lookup_timeout" INT("20") []: DNS;
    "dns.max_dns_in_flight" INT("2048") []: DNS;
    "dns.max_tcp_continuous_failures" INT("10") []: DNS;
    "dns.nameservers" STRING("") [RELOAD]: DNS;
    "dns.resolv_conf" STRING("/etc/resolv.conf") []: DNS;
    "dns.retries" INT("5") []: DNS;
    "dns.round_robin_nameservers" INT("1") [RELOAD]: DNS;
    "dns.search_default_domains" INT("0") [RELOAD]: DNS;
    "dns.splitDNS.enabled" INT("0") [RELOAD]: DETOUR;
    "dns.splitdns.filename" STRING("splitdns.config") []: DNS;
    "dns.validate_query_name" INT("0") []: DNS;
    "hostdb" INT("1") [RELOAD]: DNS;
    "hostdb.fail.timeout" INT("0") []: DNS;
    "hostdb.filename" STRING("host.db") []: HOST_FILE;
    "hostdb.host_file.interval" INT("86400") [RELOAD]: DNS;
    "hostdb.host_file.path" STRING("") []: DETOUR;
    "hostdb.ip_resolve" STRING("") [OVERRIDE]: DNS;
    "hostdb.max_count" INT("-1") []: DNS;
    "hostdb.max_size" INT("10M") []: DNS;
    "hostdb.migrate_on_demand" INT("0") [RELOAD]: HOST_FILE;
    "hostdb.partitions" INT("64") []: HOST_FILE;
    "hostdb.re_dns_on_reload" INT("0") [RELOAD]: DNS;
    "hostdb.round_robin_max_count" INT("16") []: DNS;
    "hostdb.serve_stale_for" INT("0") [RELOAD]: DNS;
    "hostdb.storage_path" STRING("var/trafficserver") []: HOST_FILE;
    "hostdb.strict_round_robin" INT("0") [RELOAD]: DNS;
    "hostdb.timed_round_robin" INT("0") [RELOAD]: DNS;
    "hostdb.ttl_mode" INT("0") [RELOAD]: DNS;
    "hostdb.verify_after" INT("720") []: HOST_FILE;
    "http.attach_server_session_to_client" INT("0") [RELOAD OVERRIDE]: ORIGINS;
    "http.connect.dead.policy" INT("2") [RELOAD OVERRIDE]: ORIGINS;
    "http.connect_attempts_max_retries_dead_server" INT("1") [RELOAD OVERRIDE]: ORIGINS;
    "http.connect_attempts_rr_retries" INT("3") [RELOAD OVERRIDE]: ORIGINS;
    "http.doc_in_cache_skip_dns" INT("1") [RELOAD OVERRIDE]: DNS;
    "http.down_server.cache_time" INT("60") [RELOAD OVERRIDE]: ORIGINS;
    "http.forward.proxy_auth_to_parent" INT("0") [RELOAD OVERRIDE]: PARENTS;
    "http.no_dns_just_forward_to_parent" INT("0") [RELOAD]: DETOUR;
    "http.no_origin_server_dns" INT("0") [RELOAD]: DNS;
    "http.number_of_redirections" INT("0") [RELOAD OVERRIDE]: REDIRECTS;
    "http.parent_proxies" STRING("") [RELOAD]: DETOUR;
    "http.parent_proxy.connect_attempts_timeout" INT("30") [RELOAD OVERRIDE]: PARENTS;
    "http.parent_proxy.disable_parent_markdowns" INT("0") [RELOAD OVERRIDE]: PARENTS;
    "http.parent_proxy.enable_parent_timeout_markdowns" INT("0") [RELOAD OVERRIDE]: PARENTS;
    "http.parent_proxy.fail_threshold" INT("10") [RELOAD OVERRIDE]: PARENTS;
    "http.parent_proxy.file" STRING("parent.config") [RELOAD]: PARENTS;
    "http.parent_proxy.mark_down_hostdb" INT("0") [RELOAD OVERRIDE]: PARENTS;
    "http.parent_proxy.max_trans_retries" INT("2") []: PARENTS;
    "http.parent_proxy.per_parent_connect_attempts" INT("2") [RELOAD OVERRIDE]: PARENTS;
    "http.parent_proxy.retry_time" INT("300") [RELOAD OVERRIDE]: PARENTS;
    "http.parent_proxy.self_detect" INT("2") [RELOAD]: PARENTS;
    "http.parent_proxy.total_connect_attempts" INT("4") [RELOAD OVERRIDE]: PARENTS;
    "http.per_server.connection.alert_delay" INT("60") [RELOAD]: ORIGINS;
    "http.per_server.connection.match" STRING("both") [RELOAD OVERRIDE]: ORIGINS;
    "http.per_server.connection.max" INT("0") [RELOAD OVERRIDE]: ORIGINS;
    "http.per_server.connection.min" INT("0") [RELOAD OVERRIDE]: ORIGINS;
    "http.per_server.connection.queue_delay" INT("100") [RELOAD]: ORIGINS;
    "http.per_server.connection.queue_size" INT("0") [RELOAD]: ORIGINS;
    "http.post_connect_attempts_timeout" INT("1800") [RELOAD OVERRIDE]: ORIGINS;
    "http.post_copy_size" INT("2048") [RELOAD]: REDIRECTS;
    "http.redirect.actions" STRING("routable:follow") [RELOAD]: REDIRECTS;
    "http.redirect_host_no_port" INT("1") [RELOAD]: REDIRECTS;
    "http.redirect_use_orig_cache_key" INT("0") [RELOAD OVERRIDE]: REDIRECTS;
    "http.send_http11_requests" INT("1") [RELOAD OVERRIDE]: ORIGINS;
    "http.server_max_connections" INT("0") [RELOAD]: ORIGINS;
    "http.server_session_sharing.match" STRING("both") [RELOAD OVERRIDE]: ORIGINS;
    "http.server_session_sharing.pool" STRING("thread") []: ORIGINS;
    "http.uncacheable_requests_bypass_parent" INT("1") [RELOAD OVERRIDE]: PARENTS;
    "proxy.local.http.parent_proxy.disable_connect_tunneling" INT("0") []: PARENTS;
    "socks.accept_enabled" INT("0") []: SOCKS;
    "socks.accept_port" INT("1080") []: SOCKS;
    "socks.connection_attempts" INT("4") []: SOCKS;
    "socks.default_servers" STRING("") []: SOCKS;
    "socks.http_port" INT("80") []: SOCKS;
    "socks.per_server_connection_attempts" INT("1") []: SOCKS;
    "socks.server_connect_timeout" INT("10") []: SOCKS;
    "socks.server_fail_threshold" INT("2") []: SOCKS;
    "socks.server_retry_time" INT("300") []: SOCKS;
    "socks.server_retry_timeout" INT("300") []: SOCKS;
    "socks.socks_config_file" STRING("socks.config") []: SOCKS;
    "socks.socks_needed" INT("0") []: DETOUR;
    "socks.socks_timeout" INT("100") []: SOCKS;
    "socks.socks_version" INT("4") []: SOCKS;
    "srv_enabled" INT("0") [RELOAD OVERRIDE]: DNS;
    "url_remap.strategies.filename" STRING("strategies.yaml") [RELOAD]: PARENTS;
}
