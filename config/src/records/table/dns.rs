//! Records for name resolution.

subject! { $ dns
    "dns.connection_mode" INT("0") [RELOAD]
        => dns_connection_mode: DnsTransport = Choice,
        "How name servers are reached.";
    "dns.local_ipv4" STRING("") [RELOAD]
        => dns_local_ipv4: Option<Ipv4Addr> = Parsed,
        "The address that queries over IPv4 come from.";
    "dns.local_ipv6" STRING("") [RELOAD]
        => dns_local_ipv6: Option<Ipv6Addr> = Parsed,
        "The address that queries over IPv6 come from.";
    "dns.lookup_timeout" INT("20") [RELOAD]
        => dns_lookup_timeout: Duration = Seconds,
        "How long one name server may take to answer.";
    "dns.max_dns_in_flight" INT("2048") [RELOAD]
        => dns_max_dns_in_flight: usize = Int(1, 65_536),
        "The most lookups under way at once.";
    "dns.nameservers" STRING("") [RELOAD]
        => dns_nameservers: Arc<[SocketAddr]> = Parsed,
        "Name servers to ask before those of resolv_conf.";
    "dns.resolv_conf" STRING("/etc/resolv.conf") [RELOAD]
        => dns_resolv_conf: Option<Arc<str>> = Parsed,
        "The file that lists name servers and search domains.";
    "dns.retries" INT("5") [RELOAD]
        => dns_retries: u32 = Int(0, 255),
        "Further attempts after a query that gets no answer.";
    "dns.round_robin_nameservers" INT("1") [RELOAD]
        => dns_round_robin_nameservers: bool = Switch,
        "Take name servers in turn rather than in order.";
    "dns.search_default_domains" INT("0") [RELOAD]
        => dns_search_default_domains: SearchDomains = Choice,
        "Which domains are tried behind a name.";
    "dns.splitDNS.enabled" INT("0") [RELOAD]
        => dns_splitdns_enabled: bool = Switch,
        "Choose name servers by splitdns.config.";
    "dns.splitdns.filename" STRING("splitdns.config") [RELOAD]
        => dns_splitdns_filename: Arc<str> = Text,
        "The file of split DNS rules.";
    "hostdb" INT("1") [RELOAD]
        => hostdb: bool = Switch,
        "Remember resolved names.";
    "hostdb.fail.timeout" INT("0") [RELOAD]
        => hostdb_fail_timeout: Duration = Seconds,
        "How long a failure to resolve a name is remembered.";
    "hostdb.host_file.interval" INT("86400") [RELOAD]
        => hostdb_host_file_interval: Duration = Seconds,
        "How often hosts files are read again.";
    "hostdb.host_file.path" STRING("") [RELOAD]
        => hostdb_host_file_path: Option<Arc<str>> = Parsed,
        "A hosts file, which is consulted before /etc/hosts and DNS.";
    "hostdb.ip_resolve" STRING("") [RELOAD OVERRIDE]
        => hostdb_ip_resolve: FamilyOrder = Parsed,
        "The address families that names are resolved in.";
    "hostdb.lookup_timeout" INT("30") [RELOAD]
        => hostdb_lookup_timeout: Option<Duration> = SecondsOrNone,
        "How long resolving a name may take.";
    "hostdb.max_count" INT("-1") [RELOAD]
        => hostdb_max_count: Option<usize> = Unless(-1, Int(1, MAX)),
        "The most names that are remembered.";
    "hostdb.max_size" INT("10M") [RELOAD]
        => hostdb_max_size: Option<usize> = Unless(-1, Int(1, MAX)),
        "The most bytes of remembered names, counting 256 for each.";
    "hostdb.re_dns_on_reload" INT("0") [RELOAD]
        => hostdb_re_dns_on_reload: bool = Switch,
        "A client's no-cache, unless it is ignored, makes the core that serves it resolve the server's name again.";
    "hostdb.round_robin_max_count" INT("16") [RELOAD]
        => hostdb_round_robin_max_count: usize = Int(1, 1024),
        "The most addresses kept for one name.";
    "hostdb.serve_stale_for" INT("0") [RELOAD]
        => hostdb_serve_stale_for: Duration = Seconds,
        "How long an expired answer is still used while a new one is fetched.";
    "hostdb.strict_round_robin" INT("0") [RELOAD]
        => hostdb_strict_round_robin: bool = Switch,
        "Start with a name's next address on each use.";
    "hostdb.timed_round_robin" INT("0") [RELOAD]
        => hostdb_timed_round_robin: Option<Duration> = SecondsOrNone,
        "How long one of a name's addresses comes first before the next does.";
    "hostdb.timeout" INT("86400") [RELOAD]
        => hostdb_timeout: Duration = Seconds,
        "The lifetime of a resolved name that ttl_mode may use.";
    "hostdb.ttl_mode" INT("0") [RELOAD]
        => hostdb_ttl_mode: TtlMode = Choice,
        "How long a resolved name is remembered.";
    "srv_enabled" INT("0") [RELOAD OVERRIDE]
        => srv_enabled: bool = Switch,
        "Look for an origin's SRV records before its addresses.";

    "cache.hostdb.disable_reverse_lookup" INT("0") [RELOAD]: NO_REVERSE_DNS;
    "cache.hostdb.sync_frequency" INT("0") []: HOST_FILE;
    "dns.dedicated_thread" INT("0") []: EVENT_LOOP;
    "dns.failover_number" INT("5") [RELOAD]: DNS_FAILOVER;
    "dns.failover_period" INT("60") [RELOAD]: DNS_FAILOVER;
    "dns.max_tcp_continuous_failures" INT("10") []: DNS_FAILOVER;
    "dns.validate_query_name" INT("0") []: DNS_CHECKED;
    "hostdb.filename" STRING("host.db") []: HOST_FILE;
    "hostdb.migrate_on_demand" INT("0") [RELOAD]: HOST_FILE;
    "hostdb.partitions" INT("64") []: HOST_FILE;
    "hostdb.storage_path" STRING("var/trafficserver") []: HOST_FILE;
    "hostdb.verify_after" INT("720") []: HOST_FILE;
}
