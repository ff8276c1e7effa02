//! Records for logs, diagnostics and statistics.

subject! { $ logging
    "admin.http.address" STRING("127.0.0.1") []
        => admin_http_address: IpAddr = Parsed,
        "The address of the admin listener.";
    "admin.http.port" INT("0") []
        => admin_http_port: Option<u16> = Unless(0, Int(1, 65_535)),
        "The port of the admin listener, which serves metrics and the status page; unset, there is none.";
    "diags.debug.client_ip" STRING("") [RELOAD]
        => diags_debug_client_ip: Option<IpAddr> = Parsed,
        "The client whose debug messages are written when `diags.debug.enabled` is 2.";
    "diags.debug.enabled" INT("0") [RELOAD]
        => diags_debug_enabled: crate::logging::Debugging = Choice,
        "Write debug messages.";
    "diags.debug.tags" STRING("http|dns") [RELOAD]
        => diags_debug_tags: crate::logging::Tags = Parsed,
        "How the tags of the debug messages to write begin.";
    "diags.debug.throttling_interval_msec" INT("0") [RELOAD]
        => diags_debug_throttling_interval_msec: Duration = Millis,
        "The least time between two debug messages from one place.";
    "diags.logfile.filename" STRING("") [RELOAD]
        => diags_logfile_filename: Option<Arc<str>> = Parsed,
        "The file for diagnostics, or `stdout` or `stderr`; unset, `diags.log` if `log.logfile_dir` names a folder.";
    "diags.logfile.rolling_enabled" INT("0") [RELOAD]
        => diags_logfile_rolling_enabled: crate::logging::RollOn = Choice,
        "When `diags.log` is rolled.";
    "diags.logfile.rolling_interval_sec" INT("3600") [RELOAD]
        => diags_logfile_rolling_interval_sec: u64 = Int(1, INT_MAX),
        "The age at which `diags.log` is rolled by time.";
    "diags.logfile.rolling_min_count" INT("0") [RELOAD]
        => diags_logfile_rolling_min_count: Option<u32> = Unless(0, Int(1, INT_MAX)),
        "The claim of `diags.log` on the folder's space, in rolled files; unset, they are deleted last.";
    "diags.logfile.rolling_size_mb" INT("10") [RELOAD]
        => diags_logfile_rolling_size_mb: u64 = Int(1, INT_MAX),
        "The size at which `diags.log` is rolled.";
    "diags.logfile_perm" STRING("rw-r-----") [RELOAD]
        => diags_logfile_perm: crate::logging::Permissions = Parsed,
        "The permissions of a new `diags.log`.";
    "diags.output.debug" STRING("E") [RELOAD]
        => diags_output_debug: crate::logging::Outputs = Parsed,
        "Where debug messages go.";
    "diags.output.diag" STRING("E") [RELOAD]
        => diags_output_diag: crate::logging::Outputs = Parsed,
        "Where the most detailed debug messages go.";
    "diags.output.error" STRING("L") [RELOAD]
        => diags_output_error: crate::logging::Outputs = Parsed,
        "Where errors go.";
    "diags.output.note" STRING("L") [RELOAD]
        => diags_output_note: crate::logging::Outputs = Parsed,
        "Where notes go.";
    "diags.output.warning" STRING("L") [RELOAD]
        => diags_output_warning: crate::logging::Outputs = Parsed,
        "Where warnings go.";
    "diags.show_location" INT("1") [RELOAD]
        => diags_show_location: crate::logging::Locations = Choice,
        "Which messages name their place in the source.";
    "error.logfile.filename" STRING("") [RELOAD]
        => error_logfile_filename: Option<Arc<str>> = Parsed,
        "The file for failed transactions, or `stdout` or `stderr`; unset, `error.log` if `log.logfile_dir` names a folder.";
    "http.errors.log_error_pages" INT("1") [RELOAD]
        => http_errors_log_error_pages: bool = Switch,
        "Note in `error.log` each error that the proxy itself answers with.";
    "http.slow.log.threshold" INT("0") [RELOAD OVERRIDE]
        => http_slow_log_threshold: Option<u64> = Unless(0, Int(1, INT_MAX)),
        "The milliseconds from which a transaction is reported as slow, with its milestones.";
    "log.ascii_buffer_size" INT("36864") [RELOAD]
        => log_ascii_buffer_size: usize = Int(1, 1 << 24),
        "The longest line in a log other than a pipe, if it is above `log.max_line_size`.";
    "log.auto_delete_rolled_files" INT("1") [RELOAD]
        => log_auto_delete_rolled_files: bool = Switch,
        "Delete rolled files when space runs short.";
    "log.config.filename" STRING("logging.yaml") [RELOAD]
        => log_config_filename: Arc<str> = Text,
        "The file that defines the access logs.";
    "log.hostname" STRING("localhost") [RELOAD]
        => log_hostname: Arc<str> = Word,
        "The host in the names of rolled files and in `%<phn>`; `localhost` stands for the machine's name.";
    "log.log_buffer_size" INT("9216") [RELOAD]
        => log_log_buffer_size: usize = Int(1, 1 << 24),
        "The longest line in any log, whatever other records allow.";
    "log.logfile_dir" STRING("") [RELOAD]
        => log_logfile_dir: Option<Arc<str>> = Parsed,
        "The folder for logs; unset, `var/log/trafficserver`, and diagnostics go to standard error.";
    "log.logfile_perm" STRING("rw-r-----") [RELOAD]
        => log_logfile_perm: crate::logging::Permissions = Parsed,
        "The permissions of a new log.";
    "log.logging_enabled" INT("3") [RELOAD]
        => log_logging_enabled: crate::logging::Logged = Choice,
        "Which of `error.log` and the access logs are written.";
    "log.max_line_size" INT("9216") [RELOAD]
        => log_max_line_size: usize = Int(1, 1 << 24),
        "The longest line in a log.";
    "log.max_secs_per_buffer" INT("5") [RELOAD]
        => log_max_secs_per_buffer: Duration = Seconds,
        "The longest that a line waits on its core.";
    "log.max_space_mb_for_logs" INT("25000") [RELOAD]
        => log_max_space_mb_for_logs: u64 = Int(0, INT_MAX),
        "The size of the folder for logs at which lines are dropped.";
    "log.max_space_mb_headroom" INT("1000") [RELOAD]
        => log_max_space_mb_headroom: u64 = Int(0, INT_MAX),
        "How much space is kept free by deleting rolled files.";
    "log.rolling_allow_empty" INT("0") [RELOAD]
        => log_rolling_allow_empty: bool = Switch,
        "Roll a log even if it is empty, and open the next at once.";
    "log.rolling_enabled" INT("1") [RELOAD]
        => log_rolling_enabled: crate::logging::RollOn = Choice,
        "When logs are rolled.";
    "log.rolling_interval_sec" INT("86400") [RELOAD]
        => log_rolling_interval_sec: u64 = Int(1, INT_MAX),
        "The time between rolls. Logs that roll by time do so at least once a day.";
    "log.rolling_max_count" INT("0") [RELOAD]
        => log_rolling_max_count: Option<u32> = Unless(0, Int(1, INT_MAX)),
        "The most rolled files of one log.";
    "log.rolling_min_count" INT("0") [RELOAD]
        => log_rolling_min_count: Option<u32> = Unless(0, Int(1, INT_MAX)),
        "A log's claim on the folder's space, in rolled files; unset, they are deleted last.";
    "log.rolling_offset_hr" INT("0") [RELOAD]
        => log_rolling_offset_hr: u8 = Int(0, 23),
        "The hour of the local day from which the times of rolling are counted.";
    "log.rolling_size_mb" INT("10") [RELOAD]
        => log_rolling_size_mb: u64 = Int(1, INT_MAX),
        "The size at which a log is rolled.";
    "log.sampling_frequency" INT("1") [RELOAD]
        => log_sampling_frequency: u32 = Int(1, INT_MAX),
        "Log one transaction in this many.";
    "log.space_used_frequency" INT("2") [RELOAD]
        => log_space_used_frequency: u64 = Int(1, 86_400),
        "The seconds between measurements of the folder for logs.";
    "log.throttling_interval_msec" INT("60000") [RELOAD]
        => log_throttling_interval_msec: Duration = Millis,
        "The least time between two warnings of a kind that can come in floods.";
    "otel.CA.cert.filename" STRING("") [RELOAD] => otel_ca_cert_filename: Option<Arc<str>> = Parsed,
        "The authorities that vouch for an `https` collector; unset, the system's. Traffic Server has no such record.";
    "otel.endpoint" STRING("") [RELOAD] => otel_endpoint: crate::TraceEndpoint = Parsed,
        "The collector that gets traces by OTLP over HTTP; unset, tracing is off. Traffic Server has no such record.";
    "otel.headers.filename" STRING("") [RELOAD] => otel_headers_filename: Option<Arc<str>> = Parsed,
        "A file of headers for the collector, such as its credentials. Traffic Server has no such record.";
    "otel.interval_ms" INT("1000") [RELOAD] => otel_interval_ms: u64 = Int(10, 600_000),
        "How long a span may wait for its batch to fill. Traffic Server has no such record.";
    "otel.sample_rate" FLOAT("0.01") [RELOAD OVERRIDE] => otel_sample_rate: f64 = Float(0.0, 1.0),
        "The share of requests that are traced, unless a trusted client decides. Traffic Server has no such record.";
    "otel.service_name" STRING("ringroad") [RELOAD] => otel_service_name: Arc<str> = Text,
        "The `service.name` of spans. Traffic Server has no such record.";
    "otel.trusted_clients" STRING("127.0.0.0/8,::1") [RELOAD OVERRIDE] => otel_trusted_clients: AddressSet = Parsed,
        "The clients whose `traceparent` decides whether a request is traced. Traffic Server has no such record.";
    "stats.cluster.interval_ms" INT("5000") [RELOAD]
        => stats_cluster_interval_ms: u64 = Int(10, 86_400_000),
        "The time between readings of the peers.";
    "stats.cluster.peers" STRING("") [RELOAD]
        => stats_cluster_peers: crate::logging::Peers = Parsed,
        "The admin listeners of the cluster's nodes. A name stands for all of its addresses.";
    "stats.cluster.timeout_ms" INT("1000") [RELOAD]
        => stats_cluster_timeout_ms: u64 = Int(10, 60_000),
        "How long a peer may take to answer before it is left out.";
    "stats.config_file" STRING("stats.config.xml") [RELOAD]
        => stats_config_file: Arc<str> = Text,
        "The file that defines derived statistics.";
    "stats.max_sites" INT("200") [RELOAD]
        => stats_max_sites: usize = Int(0, 2000),
        "How many sites get metrics of their own. Traffic Server has no such record.";
    "syslog_facility" STRING("LOG_DAEMON") [RELOAD]
        => syslog_facility: crate::logging::Facility = Parsed,
        "The facility of messages to syslog.";

    "diags.action.enabled" INT("0") [RELOAD]: DEBUG_ACTIONS;
    "diags.action.tags" STRING("") [RELOAD]: DEBUG_ACTIONS;
    "diags.output.alert" STRING("L") []: LEVELS;
    "diags.output.emergency" STRING("L") []: LEVELS;
    "diags.output.fatal" STRING("L") []: LEVELS;
    "diags.output.status" STRING("L") []: LEVELS;
    "http.enable_http_info" INT("0") [RELOAD]: STATISTICS;
    "http.enable_http_stats" INT("1") [RELOAD]: STATISTICS;
    "http_ui_enabled" INT("0") []: STATISTICS;
    "log.file_stat_frequency" INT("32") [RELOAD]: LOG_WRITERS;
    "log.periodic_tasks_interval" INT("5") [RELOAD]: LOG_WRITERS;
    "log.preproc_threads" INT("1") [RELOAD]: EVENT_LOOP;
    "output.logfile" STRING("traffic.out") []: STREAMS;
    "output.logfile.rolling_enabled" INT("0") [RELOAD]: STREAMS;
    "output.logfile.rolling_interval_sec" INT("3600") [RELOAD]: STREAMS;
    "output.logfile.rolling_min_count" INT("0") [RELOAD]: STREAMS;
    "output.logfile.rolling_size_mb" INT("100") [RELOAD]: STREAMS;
    "output.logfile_perm" STRING("rw-r--r--") []: STREAMS;
}
