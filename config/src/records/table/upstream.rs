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
    "http.no_dns_just_forward_to_parent" INT("0") [RELOAD]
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

    "http.server_session_sharing.pool" STRING("thread") []: POOL;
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
}
