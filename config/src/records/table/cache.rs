//! Records for caching decisions and the store.

subject! { $ cache
    "cache.alt_rewrite_max_size" INT("4096") [RELOAD]
        => cache_alt_rewrite_max_size: u64 = Int(0, MAX),
        "The largest body that is written again together with its updated head, in bytes.";
    "cache.control.filename" STRING("cache.config") [RELOAD]
        => cache_control_filename: Arc<str> = Text,
        "The file of caching rules.";
    "cache.default_volumes" STRING("") []
        => cache_default_volumes: Option<Arc<str>> = Parsed,
        "The volumes, such as `1,2`, for hosts that hosting.config does not name. It replaces the rule for `*`.";
    "cache.enable_read_while_writer" INT("1") [RELOAD]
        => cache_enable_read_while_writer: ReadWhileWriter = Choice,
        "When an object is served while it is still arriving.";
    "cache.force_sector_size" INT("0") [RELOAD]
        => cache_force_sector_size: Option<u32> = SectorSize,
        "A sector size to use instead of the one that a disk reports.";
    "cache.hit_evacuate_percent" INT("0") []
        => cache_hit_evacuate_percent: u8 = Int(0, 100),
        "An object that is hit within this share of the log from being overwritten is kept.";
    "cache.hit_evacuate_size_limit" INT("0") []
        => cache_hit_evacuate_size_limit: Option<u64> = Unless(0, Int(1, MAX)),
        "The largest object that is kept that way, in bytes.";
    "cache.hosting_filename" STRING("hosting.config") []
        => cache_hosting_filename: Arc<str> = Text,
        "The file that assigns hosts to volumes.";
    "cache.ip_allow.filename" STRING("ip_allow.yaml") [RELOAD]
        => cache_ip_allow_filename: Arc<str> = Text,
        "The file of access rules.";
    "cache.ip_categories.filename" STRING("ip_categories.yaml") [RELOAD]
        => cache_ip_categories_filename: Arc<str> = Text,
        "The file of named address groups for access rules.";
    "cache.limits.http.max_alts" INT("5") [RELOAD]
        => cache_limits_http_max_alts: Option<usize> = Unless(0, Int(1, INT_MAX)),
        "The most variants of one URL.";
    "cache.max_disk_errors" INT("5") [RELOAD]
        => cache_max_disk_errors: u32 = Int(1, INT_MAX),
        "Errors after which a span is taken offline.";
    "cache.max_doc_size" INT("0") [RELOAD]
        => cache_max_doc_size: Option<u64> = Unless(0, Int(1, MAX)),
        "The largest body that is stored, in bytes.";
    "cache.min_average_object_size" INT("8000") []
        => cache_min_average_object_size: u64 = Int(1, GIB),
        "Bytes of storage for each directory entry.";
    "cache.permit.pinning" INT("0") [RELOAD]
        => cache_permit_pinning: bool = Switch,
        "Honour pin-in-cache in cache.config.";
    "cache.ram_cache.size" INT("-1") []
        => cache_ram_cache_size: Option<u64> = Unless(-1, Int(0, MAX)),
        "Bytes of memory for the RAM tier; unset, it follows the size of the store.";
    "cache.ram_cache.use_seen_filter" INT("1") []
        => cache_ram_cache_use_seen_filter: u8 = Int(0, 9),
        "Unless it is 0: during a scan, let an object into a full RAM tier only when it has been asked for before.";
    "cache.ram_cache_cutoff" INT("4194304") [RELOAD]
        => cache_ram_cache_cutoff: Option<u64> = Unless(0, Int(1, MAX)),
        "The largest object in the RAM tier, in bytes.";
    "cache.read_while_writer.max_retries" INT("-1") [RELOAD]
        => cache_read_while_writer_max_retries: Option<u32> = Unless(-1, Int(0, INT_MAX)),
        "How many waits a request makes for the start of an arriving object.";
    "cache.read_while_writer_retry.delay" INT("50") [RELOAD]
        => cache_read_while_writer_retry_delay: Duration = Millis,
        "The length of one such wait.";
    "cache.target_fragment_size" INT("1048576") []
        => cache_target_fragment_size: usize = Int(4 * KIB, 4 * MIB),
        "The size of the pieces that bodies are stored in, in bytes.";
    "cache.volume_filename" STRING("volume.config") []
        => cache_volume_filename: Arc<str> = Text,
        "The file that defines volumes.";
    "http.allow_multi_range" INT("0") [RELOAD OVERRIDE]
        => http_allow_multi_range: MultiRange = Choice,
        "What a request for several ranges gets from the cache.";
    "http.background_fill_active_timeout" INT("0") [RELOAD OVERRIDE]
        => http_background_fill_active_timeout: Option<Duration> = SecondsOrNone,
        "How long a fetch may go on after its last client left.";
    "http.background_fill_completed_threshold" FLOAT("0.0") [RELOAD OVERRIDE]
        => http_background_fill_completed_threshold: f64 = Float(0.0, 1.0),
        "The share of a body that must have arrived for its fetch to outlive its clients.";
    "http.cache.cache_responses_to_cookies" INT("4") [RELOAD OVERRIDE]
        => http_cache_cache_responses_to_cookies: CookieCaching = Choice,
        "Which responses are cached when cookies are involved.";
    "http.cache.cache_urls_that_look_dynamic" INT("1") [RELOAD OVERRIDE]
        => http_cache_cache_urls_that_look_dynamic: bool = Switch,
        "Cache URLs that hold a query, a semicolon or cgi, or end in .asp.";
    "http.cache.generation" INT("-1") [RELOAD OVERRIDE]
        => http_cache_generation: Option<i64> = Unless(-1, Int(i64::MIN, MAX)),
        "A number mixed into every key: changing it empties the cache.";
    "http.cache.guaranteed_max_lifetime" INT("31536000") [RELOAD OVERRIDE]
        => http_cache_guaranteed_max_lifetime: Option<Duration> = SecondsOrNone,
        "Longer lifetimes are cut to this.";
    "http.cache.guaranteed_min_lifetime" INT("0") [RELOAD OVERRIDE]
        => http_cache_guaranteed_min_lifetime: Duration = Seconds,
        "Shorter lifetimes are raised to this.";
    "http.cache.heuristic_lm_factor" FLOAT("0.10") [RELOAD OVERRIDE]
        => http_cache_heuristic_lm_factor: f64 = Float(0.0, 1000.0),
        "A guessed lifetime is the time since Last-Modified, times this.";
    "http.cache.heuristic_max_lifetime" INT("86400") [RELOAD OVERRIDE]
        => http_cache_heuristic_max_lifetime: Duration = Seconds,
        "The longest lifetime that is guessed for a response that states none.";
    "http.cache.heuristic_min_lifetime" INT("3600") [RELOAD OVERRIDE]
        => http_cache_heuristic_min_lifetime: Duration = Seconds,
        "The shortest lifetime that is guessed for a response that states none.";
    "http.cache.http" INT("1") [RELOAD OVERRIDE]
        => http_cache_http: bool = Switch,
        "Use the cache.";
    "http.cache.ignore_accept_charset_mismatch" INT("2") [RELOAD OVERRIDE]
        => http_cache_ignore_accept_charset_mismatch: IgnoreMismatch = Choice,
        "When a variant is served although it does not suit Accept-Charset.";
    "http.cache.ignore_accept_encoding_mismatch" INT("2") [RELOAD OVERRIDE]
        => http_cache_ignore_accept_encoding_mismatch: IgnoreMismatch = Choice,
        "When a variant is served although it does not suit Accept-Encoding.";
    "http.cache.ignore_accept_language_mismatch" INT("2") [RELOAD OVERRIDE]
        => http_cache_ignore_accept_language_mismatch: IgnoreMismatch = Choice,
        "When a variant is served although it does not suit Accept-Language.";
    "http.cache.ignore_accept_mismatch" INT("2") [RELOAD OVERRIDE]
        => http_cache_ignore_accept_mismatch: IgnoreMismatch = Choice,
        "When a variant is served although it does not suit Accept.";
    "http.cache.ignore_authentication" INT("0") [RELOAD OVERRIDE]
        => http_cache_ignore_authentication: bool = Switch,
        "Cache responses although they involve authentication.";
    "http.cache.ignore_client_cc_max_age" INT("1") [RELOAD OVERRIDE]
        => http_cache_ignore_client_cc_max_age: bool = Switch,
        "Disregard max-age in requests.";
    "http.cache.ignore_client_no_cache" INT("1") [RELOAD OVERRIDE]
        => http_cache_ignore_client_no_cache: bool = Switch,
        "Disregard no-cache and no-store in requests.";
    "http.cache.ignore_query" INT("0") [RELOAD OVERRIDE]
        => http_cache_ignore_query: bool = Switch,
        "Leave the query out of the cache key.";
    "http.cache.ignore_server_no_cache" INT("0") [RELOAD OVERRIDE]
        => http_cache_ignore_server_no_cache: bool = Switch,
        "Disregard no-cache in responses.";
    "http.cache.ims_on_client_no_cache" INT("1") [RELOAD OVERRIDE]
        => http_cache_ims_on_client_no_cache: bool = Switch,
        "Revalidate, rather than fetch anew, for a request with no-cache.";
    "http.cache.max_open_read_retries" INT("-1") [RELOAD OVERRIDE]
        => http_cache_max_open_read_retries: Option<u32> = Unless(-1, Int(0, INT_MAX)),
        "How many such waits a request makes before it fetches for itself.";
    "http.cache.max_open_write_retries" INT("2") [RELOAD OVERRIDE]
        => http_cache_max_open_write_retries: u32 = Int(0, INT_MAX),
        "How often a request tries again to become the one that fetches an object.";
    "http.cache.max_open_write_retry_timeout" INT("0") [RELOAD OVERRIDE]
        => http_cache_max_open_write_retry_timeout: Duration = Millis,
        "How long a request waits for another's fetch before `open_write_fail_action` applies; 0 for unset.";
    "http.cache.max_stale_age" INT("604800") [RELOAD OVERRIDE]
        => http_cache_max_stale_age: Duration = Seconds,
        "How far past its lifetime an object may ever be served.";
    "http.cache.open_read_retry_time" INT("10") [RELOAD OVERRIDE]
        => http_cache_open_read_retry_time: Duration = Millis,
        "The length of one wait for an object that another request is fetching.";
    "http.cache.open_write_fail_action" INT("5") [RELOAD OVERRIDE]
        => http_cache_open_write_fail_action: WriteFailAction = Choice,
        "What a request does while another fetches its object.";
    "http.cache.post_method" INT("0") [RELOAD OVERRIDE]
        => http_cache_post_method: bool = Switch,
        "Cache responses to POST.";
    "http.cache.range.lookup" INT("1") [RELOAD OVERRIDE]
        => http_cache_range_lookup: bool = Switch,
        "Answer range requests from the cache.";
    "http.cache.range.write" INT("1") [RELOAD OVERRIDE]
        => http_cache_range_write: bool = Switch,
        "Store what a range request brings.";
    "http.cache.required_headers" INT("2") [RELOAD OVERRIDE]
        => http_cache_required_headers: RequiredHeaders = Choice,
        "What a response must state to be stored.";
    "http.cache.required_headers_anonymous" INT("2") [RELOAD OVERRIDE]
        => http_cache_required_headers_anonymous: RequiredHeaders = Choice,
        "Lowers `required_headers` for exchanges without cookies or credentials. It is 1 with `--origin`. \
         Traffic Server has no such record.";
    "http.cache.when_to_revalidate" INT("0") [RELOAD OVERRIDE]
        => http_cache_when_to_revalidate: Revalidation = Choice,
        "When a stored object is checked with the origin.";
    "http.insert_cache_status" INT("0") [RELOAD OVERRIDE]
        => http_insert_cache_status: bool = Switch,
        "Add an RFC 9211 Cache-Status field to responses. Traffic Server has no such record.";
    "http.negative_caching_enabled" INT("0") [RELOAD OVERRIDE]
        => http_negative_caching_enabled: bool = Switch,
        "Store error responses that state no lifetime.";
    "http.negative_caching_lifetime" INT("1800") [RELOAD OVERRIDE]
        => http_negative_caching_lifetime: Duration = Seconds,
        "How long such an error response stays fresh.";
    "http.negative_caching_list" STRING("204 305 403 404 414 500 501 502 503 504") [RELOAD OVERRIDE]
        => http_negative_caching_list: Arc<[u16]> = Statuses,
        "The statuses that negative caching stores.";
    "http.negative_revalidating_enabled" INT("1") [RELOAD OVERRIDE]
        => http_negative_revalidating_enabled: bool = Switch,
        "Serve a stale object when its revalidation fails.";
    "http.negative_revalidating_lifetime" INT("1800") [RELOAD OVERRIDE]
        => http_negative_revalidating_lifetime: Duration = Seconds,
        "How long a stale object is served after a failed revalidation.";
    "http.negative_revalidating_list" STRING("500 502 503 504") [RELOAD OVERRIDE]
        => http_negative_revalidating_list: Arc<[u16]> = Statuses,
        "The statuses that count as a failed revalidation. A 401 or a 403 never does.";
    "http.normalize_ae" INT("1") [RELOAD OVERRIDE]
        => http_normalize_ae: NormalizeAe = Choice,
        "The codings that Accept-Encoding is reduced to.";
    "http.push_method_enabled" INT("0") [RELOAD]
        => http_push_method_enabled: bool = Switch,
        "Let PUSH requests store objects.";
    "cache.log.alternate.eviction" INT("0") [RELOAD]
        => cache_log_alternate_eviction: bool = Switch,
        "Write a note when an object loses a variant to `cache.limits.http.max_alts`.";
    "http.wait_for_cache" INT("0") []
        => http_wait_for_cache: WaitForCache = Choice,
        "What the store must achieve before clients are accepted.";

    "cache.agg_write_backlog" INT("5242880") [RELOAD]: BACKLOG;
    "cache.dir.sync_frequency" INT("60") [RELOAD]: JOURNAL;
    "cache.enable_checksum" INT("0") [RELOAD]: CHECKSUMS;
    "cache.mutex_retry_delay" INT("2") [RELOAD]: EVENT_LOOP;
    "cache.ram_cache.algorithm" INT("1") []: ONE_RAM_POLICY;
    "cache.ram_cache.compress" INT("0") []: RAM_COMPRESSION;
    "cache.ram_cache.compress_percent" INT("90") []: RAM_COMPRESSION;
    "cache.select_alternate" INT("1") [RELOAD]: VARIANTS;
    "cache.threads_per_disk" INT("8") [RELOAD]: EVENT_LOOP;
    "cache.dir.sync_delay" INT("500") [RELOAD]: JOURNAL;
    "cache.dir.sync_max_write" INT("2097152") [RELOAD]: JOURNAL;
    "cache.dir.sync_parallel_tasks" INT("1") []: JOURNAL;
    "cache.persist_bad_disks" INT("0") []: BAD_DISKS;
    "cache.ram_cache.s3fifo.ghost_mem_percent" INT("25") []: ONE_RAM_POLICY;
    "cache.ram_cache.s3fifo.ghost_size_percent" INT("90") []: ONE_RAM_POLICY;
    "cache.ram_cache.s3fifo.main_percent" INT("90") []: ONE_RAM_POLICY;
    "cache.ram_cache.s3fifo.promote_threshold" INT("2") []: ONE_RAM_POLICY;
    "cache.shm.enabled" INT("0") []: SHARED_MEMORY;
    "cache.shm.name_prefix" STRING("ats") []: SHARED_MEMORY;
    "cache.shm.purge_stale_on_start" INT("0") []: SHARED_MEMORY;
    "cache.shm.use_hugepages" INT("0") []: SHARED_MEMORY;
    "http.cache.targeted_cache_control_headers" STRING("CDN-Cache-Control") [RELOAD OVERRIDE]: TARGETED;
    "http.cache.try_compat_key_read" INT("0") [RELOAD]: OLD_KEYS;
}
