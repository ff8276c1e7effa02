//! Records for HTTP/2, HTTP/3 and QUIC.

subject! { $ multiplexed
    "http2.accept_no_activity_timeout" INT("120") [RELOAD]
        => http2_accept_no_activity_timeout: Option<Duration> = SecondsOrNone,
        "How long a new HTTP/2 connection may go without a request.";
    "http2.active_timeout_in" INT("0") [RELOAD] => http2_active_timeout_in: Option<Duration> = SecondsOrNone,
        "How long an HTTP/2 connection may last.";
    "http2.connection.slow.log.threshold" INT("0") [RELOAD] => http2_connection_slow_log_threshold: Duration = Millis,
        "Warn of a connection that lasts longer than this; 0 for never.";
    "http2.default_buffer_water_mark" INT("-1") [RELOAD]
        => http2_default_buffer_water_mark: Option<usize> = Unless(-1, Int(0, INT_MAX)),
        "How many bytes of frames may wait to be sent on one connection.";
    "http2.flow_control.policy_in" INT("0") [RELOAD] => http2_flow_control_policy_in: u8 = Int(0, 2),
        "With 1 or 2, a connection's window has room for the whole window of each stream that it may have.";
    "http2.header_table_size" INT("4096") [RELOAD] => http2_header_table_size: u32 = Int(0, 1 << 20),
        "The size of the table that clients may compress fields with.";
    "http2.header_table_size_limit" INT("65536") [RELOAD] => http2_header_table_size_limit: u32 = Int(0, 65536),
        "The largest table that fields are compressed with for clients.";
    "http2.incomplete_header_timeout_in" INT("10") [RELOAD]
        => http2_incomplete_header_timeout_in: Option<Duration> = SecondsOrNone,
        "How long a request's fields may take to arrive.";
    "http2.initial_window_size_in" INT("65535") [RELOAD] => http2_initial_window_size_in: u32 = Int(0, INT_MAX),
        "How many bytes of an upload may be on their way.";
    "http2.max_active_streams_in" INT("0") [RELOAD]
        => http2_max_active_streams_in: Option<usize> = Unless(0, Int(1, MAX)),
        "With this many streams in all, new connections are held to `min_concurrent_streams_in`.";
    "http2.max_active_streams_policy_in" INT("0") [RELOAD] => http2_max_active_streams_policy_in: bool = Switch,
        "Also refuse each stream beyond `max_active_streams_in`, unless it can be answered at once.";
    "http2.max_concurrent_streams_in" INT("100") [RELOAD] => http2_max_concurrent_streams_in: u32 = Int(0, INT_MAX),
        "How many streams one connection may have.";
    "http2.max_continuation_frames_per_minute" INT("120") [RELOAD]
        => http2_max_continuation_frames_per_minute: u32 = Allowance,
        "More CONTINUATION frames end the connection; 0 for no limit.";
    "http2.max_empty_frames_per_minute" INT("100") [RELOAD]
        => http2_max_empty_frames_per_minute: Option<u32> = Unless(-1, Int(0, INT_MAX)),
        "More frames that neither carry nor end anything end the connection.";
    "http2.max_frame_size" INT("16384") [RELOAD] => http2_max_frame_size: u32 = Int(16384, (1 << 24) - 1),
        "The largest frame that a client may send.";
    "http2.max_header_list_size" INT("131072") [RELOAD] => http2_max_header_list_size: u32 = Int(0, u32::MAX as i64),
        "The most bytes of a request's fields; above 1 MiB, that.";
    "http2.max_ping_frames_per_minute" INT("60") [RELOAD] => http2_max_ping_frames_per_minute: u32 = Allowance,
        "More PING frames end the connection; 0 for no limit.";
    "http2.max_priority_frames_per_minute" INT("120") [RELOAD]
        => http2_max_priority_frames_per_minute: u32 = Allowance,
        "With priorities on, more priority frames end the connection; 0 for no limit.";
    "http2.max_rst_stream_frames_per_minute" INT("200") [RELOAD]
        => http2_max_rst_stream_frames_per_minute: u32 = Allowance,
        "More resets end the connection; 0 for no limit.";
    "http2.max_settings_frames_per_minute" INT("14") [RELOAD]
        => http2_max_settings_frames_per_minute: u32 = Allowance,
        "More SETTINGS frames end the connection; 0 for no limit.";
    "http2.max_settings_per_frame" INT("7") [RELOAD] => http2_max_settings_per_frame: u32 = Allowance,
        "More settings in one frame end the connection; 0 for no limit.";
    "http2.max_settings_per_minute" INT("14") [RELOAD] => http2_max_settings_per_minute: u32 = Allowance,
        "More settings in all end the connection; 0 for no limit.";
    "http2.min_avg_window_update" FLOAT("2560.0") [RELOAD]
        => http2_min_avg_window_update: f64 = Float(0.0, 2_147_483_647.0),
        "A smaller average of the last five window updates ends the connection.";
    "http2.min_concurrent_streams_in" INT("10") [RELOAD] => http2_min_concurrent_streams_in: u32 = Int(0, INT_MAX),
        "How many streams a connection may have while `max_active_streams_in` is exceeded.";
    "http2.no_activity_timeout_in" INT("120") [RELOAD]
        => http2_no_activity_timeout_in: Option<Duration> = SecondsOrNone,
        "How long an HTTP/2 connection may be idle, or a body be left untaken.";
    "http2.flow_control.policy_out" INT("0") [RELOAD] => http2_flow_control_policy_out: u8 = Int(0, 2),
        "With 1, an origin connection's window has room for that of each stream that it may have. With 2, the open \
         streams may also grow to share all of it.";
    "http2.initial_window_size_out" INT("65535") [RELOAD] => http2_initial_window_size_out: u32 = Int(0, INT_MAX),
        "How many bytes of a response an origin may send ahead of the client at first.";
    "http2.max_active_streams_out" INT("0") [RELOAD]
        => http2_max_active_streams_out: Option<usize> = Unless(0, Int(1, MAX)),
        "With this many streams to origins in all, new connections are held to `min_concurrent_streams_out`.";
    "http2.max_concurrent_streams_out" INT("100") [RELOAD] => http2_max_concurrent_streams_out: u32 = Int(0, INT_MAX),
        "How many streams one origin connection may have.";
    "http2.min_concurrent_streams_out" INT("10") [RELOAD] => http2_min_concurrent_streams_out: u32 = Int(0, INT_MAX),
        "How many streams a new origin connection may have beyond `max_active_streams_out`.";
    "http2.no_activity_timeout_out" INT("120") [RELOAD]
        => http2_no_activity_timeout_out: Option<Duration> = SecondsOrNone,
        "How long an HTTP/2 connection to an origin is kept without a stream.";
    "http2.prior_knowledge_out" INT("0") [RELOAD OVERRIDE] => http2_prior_knowledge_out: u8 = Int(0, 2),
        "Speak HTTP/2 without TLS: with 1 to origins, with 2 to parent proxies too. Traffic Server has no such record.";
    "http2.push_diary_size" INT("256") [RELOAD]: SERVER_PUSH;
    "http2.stream.slow.log.threshold" INT("0") [RELOAD] => http2_stream_slow_log_threshold: Duration = Millis,
        "Warn of a stream that lasts longer than this; 0 for never.";
    "http2.stream_error_rate_threshold" FLOAT("0.1") [RELOAD]
        => http2_stream_error_rate_threshold: f64 = Float(0.0, 1000.0),
        "A connection is closed once this share of its streams has failed.";
    "http2.stream_error_sampling_threshold" INT("10") [RELOAD]
        => http2_stream_error_sampling_threshold: u32 = Int(0, INT_MAX),
        "How many streams a connection has before that share counts.";
    "http2.stream_priority_enabled" INT("0") [RELOAD] => http2_stream_priority_enabled: bool = Switch,
        "Follow clients' priorities (RFC 9218), instead of sending bodies in turns.";
    "http2.write_buffer_block_size" INT("262144") [RELOAD]: FRAME_DELAY;
    "http2.write_size_threshold" FLOAT("0.5") [RELOAD]: FRAME_DELAY;
    "http2.write_time_threshold" INT("100") [RELOAD]: FRAME_DELAY;
    "http2.zombie_debug_timeout_in" INT("0") [RELOAD]: ZOMBIES;
    "http3.header_table_size" INT("0") [RELOAD]: QPACK_TABLE;
    "http3.max_header_list_size" INT("131072") [RELOAD] => http3_max_header_list_size: u32 = Int(0, u32::MAX as i64),
        "The most bytes of a request's fields, up to 512 KiB.";
    "http3.max_settings" INT("10") [RELOAD] => http3_max_settings: usize = Int(0, INT_MAX),
        "More settings from a client end its connection.";
    "http3.num_placeholders" INT("100") [RELOAD]: PLACEHOLDERS;
    "http3.qpack_blocked_streams" INT("0") [RELOAD]: QPACK_BLOCKING;
    "quic.ack_delay_exponent_in" INT("3") [RELOAD]: ACK_TIMING;
    "quic.ack_delay_exponent_out" INT("3") [RELOAD]: QUIC_CLIENT;
    "quic.active_cid_limit_in" INT("4") [RELOAD]: CONNECTION_IDS;
    "quic.active_cid_limit_out" INT("8") [RELOAD]: QUIC_CLIENT;
    "quic.cc_algorithm" INT("-1") [RELOAD] => quic_cc_algorithm: Option<CongestionControl> = ChoiceOrOff,
        "The congestion control. With -1, `quic.congestion_control.loss_reduction_factor` chooses it.";
    "quic.client.cm_exercise_enabled" INT("0") [RELOAD]: QUIC_CLIENT;
    "quic.client.quantum_readiness_test_enabled" INT("0") [RELOAD]: QUIC_CLIENT;
    "quic.client.session_file" STRING("") [RELOAD]: QUIC_CLIENT;
    "quic.client.supported_groups" STRING("P-256:X25519:P-384:P-521") [RELOAD]: QUIC_CLIENT;
    "quic.client.vn_exercise_enabled" INT("0") [RELOAD]: QUIC_CLIENT;
    "quic.congestion_control.initial_window" INT("12000") [RELOAD] => quic_initial_window: u64 = Int(0, INT_MAX),
        "How many bytes are sent before any is acknowledged; at least 2400.";
    "quic.congestion_control.loss_reduction_factor" FLOAT("0.7") [RELOAD]
        => quic_loss_reduction_factor: f64 = Float(0.0, 1.0),
        "A loss multiplies the window by this. 0.7 is CUBIC's; with any other, NewReno replaces CUBIC.";
    "quic.congestion_control.max_datagram_size" INT("1452") [RELOAD] => quic_max_datagram_size: u16 = Int(0, 65535),
        "The largest datagram that a path is probed for, from 1200 to 1452.";
    "quic.congestion_control.minimum_window" INT("2400") [RELOAD] => quic_minimum_window: u64 = Int(0, INT_MAX),
        "The least congestion window, in bytes; at least two datagrams.";
    "quic.congestion_control.persistent_congestion_threshold" INT("3") [RELOAD]
        => quic_persistent_congestion_threshold: u32 = Int(1, 100_000),
        "Losses over this many probe timeouts bring the window to its least.";
    "quic.connection_table.size" INT("65521") []: QUIC_TABLE;
    "quic.disable_active_migration" INT("0") [RELOAD] => quic_disable_active_migration: bool = Switch,
        "Drop a connection's packets if they come from a new address.";
    "quic.initial_max_data_in" INT("4194304") [RELOAD] => quic_initial_max_data_in: u32 = Int(0, u32::MAX as i64),
        "How many bytes of a connection's uploads may be on their way.";
    "quic.initial_max_data_out" INT("65536") [RELOAD]: QUIC_CLIENT;
    "quic.initial_max_stream_data_bidi_local_in" INT("0") [RELOAD]: SERVER_STREAMS;
    "quic.initial_max_stream_data_bidi_local_out" INT("4096") [RELOAD]: QUIC_CLIENT;
    "quic.initial_max_stream_data_bidi_remote_in" INT("524288") [RELOAD]
        => quic_initial_max_stream_data_bidi_remote_in: u32 = Int(0, u32::MAX as i64),
        "How many bytes of one upload may be on their way.";
    "quic.initial_max_stream_data_bidi_remote_out" INT("0") [RELOAD]: QUIC_CLIENT;
    "quic.initial_max_stream_data_uni_in" INT("4096") [RELOAD]: ONE_WAY_WINDOW;
    "quic.initial_max_stream_data_uni_out" INT("4096") [RELOAD]: QUIC_CLIENT;
    "quic.initial_max_streams_bidi_in" INT("100") [RELOAD]
        => quic_initial_max_streams_bidi_in: u32 = Int(0, u32::MAX as i64),
        "How many requests one connection may have, up to 10000.";
    "quic.initial_max_streams_bidi_out" INT("100") [RELOAD]: QUIC_CLIENT;
    "quic.initial_max_streams_uni_in" INT("100") [RELOAD]
        => quic_initial_max_streams_uni_in: u32 = Int(0, u32::MAX as i64),
        "How many one-way streams a client may have, from 3 to 10000.";
    "quic.initial_max_streams_uni_out" INT("100") [RELOAD]: QUIC_CLIENT;
    "quic.instance_id" INT("0") [RELOAD]: RESET_SECRET;
    "quic.loss_detection.granularity" INT("1") [RELOAD]: GRANULARITY;
    "quic.loss_detection.initial_rtt" INT("333") [RELOAD] => quic_initial_rtt: u64 = Int(1, 60_000),
        "The round trip that is assumed at first, in milliseconds.";
    "quic.loss_detection.packet_threshold" INT("3") [RELOAD] => quic_packet_threshold: u32 = Int(1, INT_MAX),
        "A packet is lost once one that was sent this many later is acknowledged.";
    "quic.loss_detection.time_threshold" FLOAT("1.25") [RELOAD] => quic_time_threshold: f64 = Float(1.0, 100_000.0),
        "A packet that was overtaken is lost after this many round trips.";
    "quic.max_ack_delay_in" INT("25") [RELOAD]: ACK_TIMING;
    "quic.max_ack_delay_out" INT("25") [RELOAD]: QUIC_CLIENT;
    "quic.max_send_udp_payload_size_in" INT("65527") [RELOAD] => quic_max_send_udp_payload_size_in: u16 = Int(0, 65535),
        "A second bound beside `quic.congestion_control.max_datagram_size`; the lower one holds.";
    "quic.max_stream_data_bidi_local_in" INT("0") [RELOAD]: SERVER_STREAMS;
    "quic.max_stream_data_bidi_local_out" INT("4096") [RELOAD]: QUIC_CLIENT;
    "quic.max_stream_data_bidi_remote_in" INT("524288") [RELOAD]
        => quic_max_stream_data_bidi_remote_in: u32 = Int(0, u32::MAX as i64),
        "Stands for `quic.initial_max_stream_data_bidi_remote_in`, while that has its default.";
    "quic.max_stream_data_bidi_remote_out" INT("0") [RELOAD]: QUIC_CLIENT;
    "quic.max_stream_data_uni_in" INT("4096") [RELOAD]: ONE_WAY_WINDOW;
    "quic.max_stream_data_uni_out" INT("0") [RELOAD]: QUIC_CLIENT;
    "quic.max_streams_bidi_in" INT("100") [RELOAD] => quic_max_streams_bidi_in: u32 = Int(0, u32::MAX as i64),
        "Stands for `quic.initial_max_streams_bidi_in`, while that has its default.";
    "quic.max_streams_bidi_out" INT("100") [RELOAD]: QUIC_CLIENT;
    "quic.max_streams_uni_in" INT("100") [RELOAD] => quic_max_streams_uni_in: u32 = Int(0, u32::MAX as i64),
        "Stands for `quic.initial_max_streams_uni_in`, while that has its default.";
    "quic.max_streams_uni_out" INT("100") [RELOAD]: QUIC_CLIENT;
    "quic.no_activity_timeout_in" INT("30000") [RELOAD]
        => quic_no_activity_timeout_in: Option<u32> = Unless(0, Int(1, INT_MAX)),
        "How many milliseconds a connection may go without a packet.";
    "quic.no_activity_timeout_out" INT("30000") [RELOAD]: QUIC_CLIENT;
    "quic.num_alt_connection_ids" INT("8") [RELOAD]: CONNECTION_IDS;
    "quic.preferred_address_ipv4" STRING("") [RELOAD]: PREFERRED_ADDRESS;
    "quic.preferred_address_ipv6" STRING("") [RELOAD]: PREFERRED_ADDRESS;
    "quic.qlog.file_base" STRING("") [RELOAD] => quic_qlog_file_base: Option<Arc<str>> = Parsed,
        "Unless `quic.qlog_dir` is set, traces are written to the folder that this path lies in.";
    "quic.qlog_dir" STRING("") [RELOAD] => quic_qlog_dir: Option<Arc<str>> = Parsed,
        "The folder to write a trace of each connection to.";
    "quic.server.quantum_readiness_test_enabled" INT("0") [RELOAD]: DEBUG_ACTIONS;
    "quic.server.stateless_retry_enabled" INT("0") [] => quic_server_stateless_retry_enabled: bool = Switch,
        "Make every client prove its address before anything is kept for it.";
    "quic.server.supported_groups" STRING("") [RELOAD]
        => quic_server_supported_groups: Option<Arc<str>> = Parsed,
        "The key exchange groups for QUIC; unset, those of `ssl` ports.";
    "quic.stateless_retry_enabled" INT("0") [RELOAD] => quic_stateless_retry_enabled: bool = Switch,
        "The same as `quic.server.stateless_retry_enabled`; either switches it on.";
    "quic.disable_http_0_9" INT("1") [RELOAD]: ONLY_HTTP3;
    "quic.max_recv_udp_payload_size_in" INT("65527") [RELOAD]: DATAGRAM_SIZE;
    "quic.max_recv_udp_payload_size_out" INT("65527") [RELOAD]: QUIC_CLIENT;
    "quic.max_send_udp_payload_size_out" INT("65527") [RELOAD]: QUIC_CLIENT;
    "quic.server.token_key.filename" STRING("") [RELOAD]: RESET_SECRET;
}
