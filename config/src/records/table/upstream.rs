//! Records for origins and parents.

subject! { $ upstream
    "http.attach_server_session_to_client" INT("0") [RELOAD OVERRIDE]
        => http_attach_server_session_to_client: bool = Switch,
        "Keep an origin connection for the client connection that used it.";
    "http.connect.dead.policy" INT("2") [RELOAD OVERRIDE]
        => http_connect_dead_policy: DeadPolicy = Choice,
        "Which failures count towards taking an origin for dead.";
    "http.connect_attempts_max_retries" INT("3") [RELOAD OVERRIDE]
        => http_connect_attempts_max_retries: u32 = Int(0, 255),
        "Further attempts after a failure to connect to an origin.";
    "http.connect_attempts_max_retries_dead_server" INT("1") [RELOAD OVERRIDE]
        => http_connect_attempts_max_retries_dead_server: u32 = Int(0, 255),
        "Attempts to connect to an origin that is taken for dead.";
    "http.connect_attempts_retry_backoff_base" INT("0") [RELOAD OVERRIDE]
        => http_connect_attempts_retry_backoff_base: Duration = Millis,
        "The pause before the second attempt to connect to an address. It doubles with each further one, up to a minute.";
    "http.connect_attempts_rr_retries" INT("3") [RELOAD OVERRIDE]
        => http_connect_attempts_rr_retries: u32 = Int(0, 255),
        "Failed attempts on one of a name's addresses before the next is tried.";
    "http.connect_attempts_timeout" INT("30") [RELOAD OVERRIDE]
        => http_connect_attempts_timeout: Option<Duration> = SecondsOrNone,
        "How long one attempt to connect to an origin may take.";
    "http.doc_in_cache_skip_dns" INT("1") [RELOAD OVERRIDE]
        => http_doc_in_cache_skip_dns: bool = Switch,
        "Serve a fresh object without resolving its origin's name.";
    "http.down_server.cache_time" INT("60") [RELOAD OVERRIDE]
        => http_down_server_cache_time: Duration = Seconds,
        "How long an unreachable origin is taken for dead.";
    "http.forward.proxy_auth_to_parent" INT("0") [RELOAD OVERRIDE]
        => http_forward_proxy_auth_to_parent: bool = Switch,
        "Pass Proxy-Authorization on to parents.";
    "http.no_dns_just_forward_to_parent" INT("0") [RELOAD OVERRIDE]
        => http_no_dns_just_forward_to_parent: bool = Switch,
        "Never resolve an origin's name: a request goes to a parent or fails.";
    "http.no_origin_server_dns" INT("0") [RELOAD]
        => http_no_origin_server_dns: bool = Switch,
        "With `http.no_dns_just_forward_to_parent`, a request that has no parent fails even if its object is stored.";
    "http.number_of_redirections" INT("0") [RELOAD OVERRIDE]
        => http_number_of_redirections: u32 = Int(0, 255),
        "How many redirects are followed for one request.";
    "http.parent_proxies" STRING("") [RELOAD]
        => http_parent_proxies: Option<Arc<str>> = Parsed,
        "Parents for requests that no rule of parent.config covers.";
    "http.parent_proxy.connect_attempts_timeout" INT("30") [RELOAD OVERRIDE]
        => http_parent_proxy_connect_attempts_timeout: Option<Duration> = SecondsOrNone,
        "How long one attempt to connect to a parent may take.";
    "http.parent_proxy.disable_parent_markdowns" INT("0") [RELOAD OVERRIDE]
        => http_parent_proxy_disable_parent_markdowns: bool = Switch,
        "Never mark a parent down.";
    "http.parent_proxy.enable_parent_timeout_markdowns" INT("0") [RELOAD OVERRIDE]
        => http_parent_proxy_enable_parent_timeout_markdowns: bool = Switch,
        "Count a parent that stalls as one that failed.";
    "http.parent_proxy.fail_threshold" INT("10") [RELOAD OVERRIDE]
        => http_parent_proxy_fail_threshold: u32 = Int(0, INT_MAX),
        "Failures after which a parent is marked down.";
    "http.parent_proxy.consistent_hash_algorithm" STRING("siphash24") [RELOAD]
        => http_parent_proxy_consistent_hash_algorithm: Arc<str> = Text,
        "The `hash_algorithm` of rules in `parent.config` that name none: `siphash24` or `siphash13`.";
    "http.parent_proxy.file" STRING("parent.config") [RELOAD]
        => http_parent_proxy_file: Arc<str> = Text,
        "The file of parent rules.";
    "http.parent_proxy.mark_down_hostdb" INT("0") [RELOAD OVERRIDE]
        => http_parent_proxy_mark_down_hostdb: bool = Switch,
        "Also take the address of a parent that fails for dead, as with an origin.";
    "http.parent_proxy.max_trans_retries" INT("2") [RELOAD]
        => http_parent_proxy_max_trans_retries: u32 = Int(0, INT_MAX),
        "How many requests at once may try a parent whose retry time has passed.";
    "http.parent_proxy.per_parent_connect_attempts" INT("2") [RELOAD OVERRIDE]
        => http_parent_proxy_per_parent_connect_attempts: u32 = Int(0, 255),
        "Attempts that one request makes on each parent.";
    "http.parent_proxy.retry_time" INT("300") [RELOAD OVERRIDE]
        => http_parent_proxy_retry_time: Duration = Seconds,
        "How long a parent stays marked down before it is tried again.";
    "http.parent_proxy.self_detect" INT("2") [RELOAD]
        => http_parent_proxy_self_detect: SelfDetect = Choice,
        "What is done with a parent that is this machine.";
    "http.parent_proxy.total_connect_attempts" INT("4") [RELOAD OVERRIDE]
        => http_parent_proxy_total_connect_attempts: u32 = Int(0, 255),
        "Attempts that one request makes on all parents together.";
    "http.per_server.connection.alert_delay" INT("60") [RELOAD]
        => http_per_server_connection_alert_delay: Duration = Seconds,
        "The least time between two warnings that an origin is at its limit.";
    "http.per_server.connection.match" STRING("both") [RELOAD OVERRIDE]
        => http_per_server_connection_match: ServerGrouping = Parsed,
        "Which origin connections count against one limit.";
    "http.per_server.connection.max" INT("0") [RELOAD OVERRIDE]
        => http_per_server_connection_max: Option<usize> = Unless(0, Int(1, MAX)),
        "The most connections to one origin.";
    "http.per_server.connection.min" INT("0") [RELOAD OVERRIDE]
        => http_per_server_connection_min: usize = Int(0, MAX),
        "Idle connections to one origin that are kept past their timeout.";
    "http.per_server.connection.queue_delay" INT("100") [RELOAD]
        => http_per_server_connection_queue_delay: Duration = Millis,
        "How long a request waits for an origin at its limit before it looks again.";
    "http.per_server.connection.queue_size" INT("0") [RELOAD]
        => http_per_server_connection_queue_size: Option<usize> = Unless(-1, Int(0, MAX)),
        "How many requests may wait for an origin at its limit; unset, any number.";
    "http.post_connect_attempts_timeout" INT("1800") [RELOAD OVERRIDE]
        => http_post_connect_attempts_timeout: Option<Duration> = SecondsOrNone,
        "How long one attempt to connect may take for a POST or PUT.";
    "http.post_copy_size" INT("2048") [RELOAD]
        => http_post_copy_size: usize = Int(0, GIB),
        "The largest request body that is kept so that it can be sent again, in bytes.";
    "http.redirect.actions" STRING("routable:follow") [RELOAD]
        => http_redirect_actions: RedirectActions = Parsed,
        "What is done with a redirect, by the address that it leads to.";
    "http.redirect_host_no_port" INT("1") [RELOAD]
        => http_redirect_host_no_port: bool = Switch,
        "Leave a default port out of Host when following a redirect.";
    "http.redirect_use_orig_cache_key" INT("0") [RELOAD OVERRIDE]
        => http_redirect_use_orig_cache_key: bool = Switch,
        "Store what a redirect leads to under the key of the first request.";
    "http.send_http11_requests" INT("1") [RELOAD OVERRIDE]
        => http_send_http11_requests: SendHttp11 = Choice,
        "When requests to an origin say HTTP/1.1.";
    "http.server_max_connections" INT("0") [RELOAD]
        => http_server_max_connections: Option<usize> = Unless(0, Int(1, MAX)),
        "The most connections to all origins together.";
    "http.server_session_sharing.match" STRING("both") [RELOAD OVERRIDE]
        => http_server_session_sharing_match: SessionMatch = Parsed,
        "What an idle origin connection must have in common with a request to serve it.";
    "http.uncacheable_requests_bypass_parent" INT("1") [RELOAD OVERRIDE]
        => http_uncacheable_requests_bypass_parent: bool = Switch,
        "Send a request that cannot be cached straight to its origin, if its rule has go_direct.";
    "proxy.local.http.parent_proxy.disable_connect_tunneling" INT("0") [RELOAD]
        => http_parent_proxy_disable_connect_tunneling: bool = Switch,
        "Open CONNECT tunnels straight to their targets, not through parents.";
    "url_remap.strategies.filename" STRING("strategies.yaml") [RELOAD]
        => url_remap_strategies_filename: Arc<str> = Text,
        "The file of strategies.";
    "socks.accept_enabled" INT("0") [] => socks_accept_enabled: bool = Switch,
        "Take SOCKS requests from clients.";
    "socks.accept_port" INT("1080") [] => socks_accept_port: u16 = Int(1, 65535),
        "The port for SOCKS requests.";
    "socks.connection_attempts" INT("4") [RELOAD] => socks_connection_attempts: usize = Int(1, 1000),
        "Attempts to reach a SOCKS server for one connection, over all servers.";
    "socks.default_servers" STRING("") [RELOAD] => socks_default_servers: Option<Arc<str>> = Parsed,
        "The SOCKS servers for addresses that no rule covers, as host:port.";
    "socks.http_port" INT("80") [RELOAD] => socks_http_port: u16 = Int(1, 65535),
        "A SOCKS request for this port is served as HTTP, from the cache.";
    "socks.per_server_connection_attempts" INT("1") [RELOAD]
        => socks_per_server_connection_attempts: usize = Int(1, 1000),
        "Attempts to reach one SOCKS server before the next is tried.";
    "socks.server_connect_timeout" INT("10") [RELOAD] => socks_server_connect_timeout: Option<Duration> = SecondsOrNone,
        "How long one attempt to reach a SOCKS server may take.";
    "socks.server_fail_threshold" INT("2") [RELOAD] => socks_server_fail_threshold: u32 = Int(1, INT_MAX),
        "Failures in a row that mark a SOCKS server down.";
    "socks.server_retry_time" INT("300") [RELOAD] => socks_server_retry_time: Duration = Seconds,
        "How long a SOCKS server that is marked down is tried only after all others.";
    "socks.server_retry_timeout" INT("300") [RELOAD] => socks_server_retry_timeout: Option<Duration> = SecondsOrNone,
        "How long all attempts for one connection may take.";
    "socks.socks_config_file" STRING("socks.config") [RELOAD] => socks_socks_config_file: Arc<str> = Text,
        "The file of SOCKS rules.";
    "socks.socks_needed" INT("0") [] => socks_socks_needed: bool = Switch,
        "Connect to origins and parents through SOCKS servers.";
    "socks.socks_timeout" INT("100") [RELOAD] => socks_socks_timeout: Option<Duration> = SecondsOrNone,
        "How long a SOCKS handshake may take, with a server or a client.";
    "socks.socks_version" INT("4") [RELOAD] => socks_socks_version: u8 = Int(4, 5),
        "The version spoken to SOCKS servers. IPv6 addresses always take version 5.";
    "http.use_client_source_port" INT("0") [RELOAD] => http_use_client_source_port: bool = Switch,
        "With tr-out, connect from the client's port too, if it is free.";
    "http.use_client_target_addr" INT("0") [RELOAD] => http_use_client_target_addr: ClientTarget = Choice,
        "Whether an intercepted request that no rule maps goes to the address that its client chose.";

    "http.server_session_sharing.pool" STRING("thread") []: POOL;
    "http.per_server.connection.metric_enabled" INT("0") [RELOAD]: ORIGIN_METRICS;
    "http.per_server.connection.metric_prefix" STRING("") [RELOAD]: ORIGIN_METRICS;
}
