//! Records for the process, its threads and its sockets.

subject! { $ process
    "admin.api.restricted" INT("0") [RELOAD]
        => admin_api_restricted: bool = Switch,
        "Let only the server's user and root use the control socket at all. Others can never change anything.";
    "admin.reload.check_interval" STRING("2s") [RELOAD]
        => admin_reload_check_interval: Duration = Parsed,
        "How often a reload that is under way is held against its timeout; at least a second.";
    "admin.reload.timeout" STRING("1h") [RELOAD]
        => admin_reload_timeout: Duration = Parsed,
        "How long a reload, or a step of an upgrade, may take before it is given up; 0 for no limit.";
    "admin.user_id" STRING("#-1") []
        => admin_user_id: Arc<str> = Word,
        "The user that root becomes once ports and disks are open: a name, or `#` and a number; `#-1` for none.";
    "alarm.abs_path" STRING("") [RELOAD] => alarm_abs_path: Option<Arc<str>> = Parsed,
        "The folder of the alarm script; unset, `bin_path`.";
    "alarm.bin" STRING("example_alarm_bin.sh") [RELOAD] => alarm_bin: Option<Arc<str>> = Parsed,
        "The script that is run when a disk fails, log space runs out or a reload fails.";
    "alarm.script_runtime" INT("5") [RELOAD] => alarm_script_runtime: Duration = Seconds,
        "How long the alarm script may run; at least a second.";
    "alarm_email" STRING("") [RELOAD] => alarm_email: Option<Arc<str>> = Parsed,
        "With an address here, the alarm script also gets `product_name`, `admin.user_id` and this.";
    "bin_path" STRING("bin") [RELOAD] => bin_path: Arc<str> = Text,
        "The folder of `traffic_hrw4u`, and the usual one of the alarm script.";
    "product_name" STRING("Traffic Server") [RELOAD] => product_name: Arc<str> = FieldText,
        "The sender's name for the alarm script.";
    "plugin.plugin_dir" STRING("libexec/trafficserver") [] => plugin_plugin_dir: Arc<str> = Text,
        "The folder of C plugins. By default, those of an installed Traffic Server are found too.";
    "task_threads" INT("2") [] => task_threads: usize = Int(1, 4096),
        "How many threads run the work that C plugins schedule off the cores.";
    "core_limit" INT("-2") [] => core_limit: Option<i64> = Unless(-2, Int(-1, MAX)),
        "The largest core dump in bytes, or -1 for the hard limit. Unset, the process keeps the limit that it was given.";
    "system.file_max_pct" FLOAT("0.9") [] => system_file_max_pct: f64 = Float(0.0, 1.0),
        "The share of the host's `fs.file-max` that may be open, within the hard limit; at least 64 files.";
    "restart.active_client_threshold" INT("0") [RELOAD]
        => restart_active_client_threshold: usize = Int(0, MAX),
        "A stop or restart with `--drain` waits until no more client connections than this are left.";
    "restart.stop_listening" INT("-1") [RELOAD]
        => restart_stop_listening: Option<u8> = Unless(-1, Int(0, 1)),
        "When a stop closes the ports: with 0 after `stop.shutdown_timeout`, with 1 before any draining, else after it.";
    "track_config_files" INT("1") [RELOAD]
        => track_config_files: bool = Switch,
        "Have `ctl config status` say whether a file has changed since it was read.";
    "exec_thread.affinity" INT("1") []
        => exec_thread_affinity: ThreadAffinity = Choice,
        "What each serving thread is pinned to.";
    "exec_thread.autoconfig" INT("1") []
        => exec_thread_autoconfig: bool = Switch,
        "Derive the number of serving threads from the number of processors.";
    "exec_thread.autoconfig.scale" FLOAT("1.0") []
        => exec_thread_autoconfig_scale: f64 = Float(0.001, 64.0),
        "Serving threads for each processor, when their number is derived.";
    "exec_thread.limit" INT("2") []
        => exec_thread_limit: usize = Int(1, 4096),
        "The number of serving threads, when it is not derived.";
    "local_state_dir" STRING("") []
        => local_state_dir: Option<Arc<str>> = Parsed,
        "The folder for files that exist only while the proxy runs; unset, one under `/run/ringroad`.";
    "memory.max_usage" INT("0") [RELOAD]
        => memory_max_usage: Option<u64> = Unless(0, Int(1, MAX)),
        "The most resident bytes; 0 stands for the size announced at the start. Near it the RAM tier shrinks, and then load is shed.";
    "net.connections_throttle" INT("30000") [RELOAD]
        => net_connections_throttle: Option<usize> = Unless(0, Int(1, MAX)),
        "The most connections, to clients and origins together.";
    "net.default_inactivity_timeout" INT("86400") [RELOAD OVERRIDE]
        => net_default_inactivity_timeout: Option<Duration> = SecondsOrNone,
        "How long a connection may be silent when no other timeout applies.";
    "net.defer_accept" INT("0") []
        => net_defer_accept: Option<Duration> = SecondsOrNone,
        "How long the kernel holds back a connection that has sent nothing; with 0, not at all.";
    "net.listen_backlog" INT("-1") [RELOAD]
        => net_listen_backlog: Option<u32> = Unless(-1, Int(0, INT_MAX)),
        "Length of each port's queue of connections not yet accepted; unset, the kernel's largest.";
    "net.max_connections_in" INT("30000") [RELOAD]
        => net_max_connections_in: Option<usize> = Unless(0, Int(1, MAX)),
        "The most client connections.";
    "net.per_client.max_connections_in" INT("0") [RELOAD]
        => net_per_client_max_connections_in: Option<usize> = Unless(0, Int(1, MAX)),
        "The most connections from one address, over all cores.";
    "http.per_client.connection.exempt_list" STRING("") [RELOAD]
        => http_per_client_connection_exempt_list: AddressSet = Parsed,
        "The clients that `net.per_client.max_connections_in` does not apply to.";
    "http.per_client.connection.alert_delay" INT("60") [RELOAD]
        => http_per_client_connection_alert_delay: Duration = Seconds,
        "The least time between two warnings that a client is at its limit.";
    "net.max_requests_in" INT("0") [RELOAD]
        => net_max_requests_in: Option<usize> = Unless(0, Int(1, MAX)),
        "The most requests in progress.";
    "net.sock_mss_in" INT("0") []
        => net_sock_mss_in: Option<u32> = Unless(0, Int(88, 32_767)),
        "The largest TCP segment on client connections.";
    "net.sock_notsent_lowat" INT("32768") [OVERRIDE]
        => net_sock_notsent_lowat: u32 = Int(0, INT_MAX),
        "Unsent bytes that a socket with flag 64 may hold.";
    "net.sock_option_flag_in" INT("0x1") []
        => net_sock_option_flag_in: SocketFlags = Flags,
        "The options of client connections.";
    "net.sock_option_flag_out" INT("0x1") [RELOAD OVERRIDE]
        => net_sock_option_flag_out: SocketFlags = Flags,
        "The options of origin connections.";
    "net.sock_option_tfo_queue_size_in" INT("10000") []
        => net_sock_option_tfo_queue_size_in: u32 = Int(0, INT_MAX),
        "Pending fast-open connections for each listener with flag 8.";
    "net.sock_packet_mark_in" INT("0x0") []
        => net_sock_packet_mark_in: u32 = Int(0, u32::MAX.into()),
        "The packet mark of client connections, with flag 16.";
    "net.sock_packet_mark_out" INT("0x0") [RELOAD OVERRIDE]
        => net_sock_packet_mark_out: u32 = Int(0, u32::MAX.into()),
        "The packet mark of origin connections, with flag 16.";
    "net.sock_packet_tos_in" INT("0x0") []
        => net_sock_packet_tos_in: u8 = Int(0, 255),
        "The type of service of client connections, with flag 32.";
    "net.sock_packet_tos_out" INT("0x0") [RELOAD OVERRIDE]
        => net_sock_packet_tos_out: u8 = Int(0, 255),
        "The type of service of origin connections, with flag 32.";
    "net.sock_recv_buffer_size_in" INT("0") []
        => net_sock_recv_buffer_size_in: Option<usize> = Unless(0, Int(1, INT_MAX)),
        "The kernel's receive buffer for client connections, in bytes.";
    "net.sock_recv_buffer_size_out" INT("0") [RELOAD OVERRIDE]
        => net_sock_recv_buffer_size_out: Option<usize> = Unless(0, Int(1, INT_MAX)),
        "The kernel's receive buffer for origin connections, in bytes.";
    "net.sock_send_buffer_size_in" INT("0") []
        => net_sock_send_buffer_size_in: Option<usize> = Unless(0, Int(1, INT_MAX)),
        "The kernel's send buffer for client connections, in bytes.";
    "net.sock_send_buffer_size_out" INT("0") [RELOAD OVERRIDE]
        => net_sock_send_buffer_size_out: Option<usize> = Unless(0, Int(1, INT_MAX)),
        "The kernel's send buffer for origin connections, in bytes.";
    "net.tcp_congestion_control_in" STRING("") []
        => net_tcp_congestion_control_in: Option<Arc<str>> = Parsed,
        "The congestion control algorithm of client connections.";
    "net.tcp_congestion_control_out" STRING("") [RELOAD]
        => net_tcp_congestion_control_out: Option<Arc<str>> = Parsed,
        "The congestion control algorithm of origin connections.";
    "proxy.local.incoming_ip_to_bind" STRING("") []
        => incoming_ip_to_bind: Arc<[IpAddr]> = Addresses,
        "The addresses for ports that have no ip-in.";
    "proxy.local.outgoing_ip_to_bind" STRING("") [RELOAD]
        => outgoing_ip_to_bind: Arc<[IpAddr]> = Addresses,
        "The addresses that origin connections come from.";
    "proxy_name" STRING("ringroad") [RELOAD]
        => proxy_name: Arc<str> = Word,
        "This proxy's name in Via.";
    "stop.shutdown_timeout" INT("0") [RELOAD]
        => stop_shutdown_timeout: Duration = Seconds,
        "How long a stop waits for requests in progress.";
    "thread.default.stacksize" INT("1048576") []
        => thread_default_stacksize: usize = Int(128 * KIB, GIB),
        "Stack bytes for each serving thread.";

    "accept_threads" INT("1") []: EVENT_LOOP;
    "admin.autoconf.localhost_only" INT("1") []: ONE_PROCESS;
    "admin.cli_path" STRING("cli") []: ONE_PROCESS;
    "allocator.dontdump_iobuffers" INT("1") []: ALLOCATOR;
    "allocator.hugepages" INT("0") []: ALLOCATOR;
    "allocator.thread_freelist_low_watermark" INT("32") []: ALLOCATOR;
    "allocator.thread_freelist_size" INT("512") []: ALLOCATOR;
    "config_update_interval_ms" INT("3000") []: ONE_PROCESS;
    "crash_log_helper" STRING("traffic_crashlog") []: ONE_PROCESS;
    "dump_mem_info_frequency" INT("0") [RELOAD]: ALLOCATOR;
    "env_prep" STRING("") []: ONE_PROCESS;
    "exec_thread.listen" INT("0") []: EVENT_LOOP;
    "hostdb.io.max_buffer_index" INT("8") []: ALLOCATOR;
    "http.default_buffer_size" INT("8") [RELOAD OVERRIDE]: ALLOCATOR;
    "http.keepalive_internal_vc" INT("0") [RELOAD]: PLUGINS;
    "lm.pserver_timeout_msecs" INT("0") []: ONE_PROCESS;
    "lm.pserver_timeout_secs" INT("1") []: ONE_PROCESS;
    "log.io.max_buffer_index" INT("8") []: ALLOCATOR;
    "manager_binary" STRING("traffic_manager") []: ONE_PROCESS;
    "mlock_enabled" INT("0") []: LOCKED_MEMORY;
    "msg.io.max_buffer_index" INT("8") []: ALLOCATOR;
    "net.accept_period" INT("10") []: EVENT_LOOP;
    "net.additional_accepts" INT("-1") [RELOAD]: EVENT_LOOP;
    "net.event_period" INT("10") []: EVENT_LOOP;
    "net.inactivity_check_frequency" INT("1") []: EVENT_LOOP;
    "net.poll_timeout" INT("10") []: EVENT_LOOP;
    "net.retry_delay" INT("10") [RELOAD]: EVENT_LOOP;
    "net.throttle_delay" INT("50") [RELOAD]: EVENT_LOOP;
    "payload.io.max_buffer_index" INT("8") []: ALLOCATOR;
    "plugin.dynamic_reload_mode" INT("1") []: PLUGINS;
    "plugin.load_elevated" INT("0") []: PLUGINS;
    "plugin.vc.default_buffer_index" INT("8") [RELOAD OVERRIDE]: ALLOCATOR;
    "plugin.vc.default_buffer_water_mark" INT("0") [RELOAD OVERRIDE]: ALLOCATOR;
    "process_manager.timeout" INT("5") []: ONE_PROCESS;
    "product_company" STRING("Apache Software Foundation") []: PRODUCT;
    "product_vendor" STRING("Apache") []: PRODUCT;
    "proxy.node.config.manager_exponential_sleep_ceiling" INT("60") []: ONE_PROCESS;
    "proxy.node.config.manager_log_filename" STRING("manager.log") []: ONE_PROCESS;
    "proxy.node.config.manager_retry_cap" INT("5") []: ONE_PROCESS;
    "proxy_binary" STRING("traffic_server") []: ONE_PROCESS;
    "proxy_binary_opts" STRING("-M") []: ONE_PROCESS;
    "raw_stat_sync_interval_ms" INT("5000") []: ONE_PROCESS;
    "remote_sync_interval_ms" INT("5000") []: ONE_PROCESS;
    "res_track_memory" INT("0") []: ALLOCATOR;
    "ssl.misc.io.max_buffer_index" INT("8") []: ALLOCATOR;
    "stat_api.max_stats_allowed" INT("256") []: ALLOCATOR;
    "system_clock" INT("0") []: EVENT_LOOP;
    "thread.default.stackguard_pages" INT("1") []: EVENT_LOOP;
    "thread.max_heartbeat_mseconds" INT("60") []: EVENT_LOOP;
    "udp.free_cancelled_pkts_sec" INT("10") []: EVENT_LOOP;
    "udp.periodic_cleanup" INT("10") []: EVENT_LOOP;
    "udp.send_retries" INT("0") []: EVENT_LOOP;
    "udp.threads" INT("0") []: EVENT_LOOP;
    "aio.mode" STRING("auto") []: RINGS;
    "allocator.iobuf_chunk_sizes" STRING("") []: ALLOCATOR;
    "exec_thread.loop_time_update_probability" INT("10") []: EVENT_LOOP;
    "exec_thread.watchdog.timeout_ms" INT("0") []: WATCHDOG;
    "io_uring.attach_wq" INT("0") []: RINGS;
    "io_uring.entries" INT("1024") []: RINGS;
    "io_uring.sq_poll_ms" INT("0") []: RINGS;
    "io_uring.wq_workers_bounded" INT("0") []: RINGS;
    "io_uring.wq_workers_unbounded" INT("0") []: RINGS;
    "jsonrpc.filename" STRING("jsonrpc.yaml") []: CONTROL_SOCKET;
    "log.log_fast_buffer" INT("0") []: LOG_BUFFERS;
    "memory.malloc_stats_print_opts" STRING("") [RELOAD]: ALLOCATOR;
    "plugin.compiler_path" STRING("") []: PLUGINS;
    "udp.enable_gro" INT("1") []: OFFLOAD;
    "udp.enable_gso" INT("1") []: OFFLOAD;
    "udp.poll_timeout" INT("100") []: EVENT_LOOP;
}
