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
    "http2.max_concurrent_streams_in" INT("100") [RELOAD] => http2_max_concurrent_streams_in: u32 = Int(0, INT_MAX),
        "How many streams one connection may have.";
    "http2.max_continuation_frames_per_minute" INT("120") [RELOAD]
        => http2_max_continuation_frames_per_minute: u32 = Int(0, INT_MAX),
        "More CONTINUATION frames end the connection; 0 for no limit.";
    "http2.max_frame_size" INT("16384") [RELOAD] => http2_max_frame_size: u32 = Int(16384, (1 << 24) - 1),
        "The largest frame that a client may send.";
    "http2.max_header_list_size" INT("131072") [RELOAD] => http2_max_header_list_size: u32 = Int(0, u32::MAX as i64),
        "The most bytes of a request's fields; above 1 MiB, that.";
    "http2.max_ping_frames_per_minute" INT("60") [RELOAD] => http2_max_ping_frames_per_minute: u32 = Int(0, INT_MAX),
        "More PING frames end the connection; 0 for no limit.";
    "http2.max_priority_frames_per_minute" INT("120") [RELOAD]
        => http2_max_priority_frames_per_minute: u32 = Int(0, INT_MAX),
        "With priorities on, more priority frames end the connection; 0 for no limit.";
    "http2.max_rst_stream_frames_per_minute" INT("200") [RELOAD]
        => http2_max_rst_stream_frames_per_minute: u32 = Int(0, INT_MAX),
        "More resets end the connection; 0 for no limit.";
    "http2.max_settings_frames_per_minute" INT("14") [RELOAD]
        => http2_max_settings_frames_per_minute: u32 = Int(0, INT_MAX),
        "More SETTINGS frames end the connection; 0 for no limit.";
    "http2.max_settings_per_frame" INT("7") [RELOAD] => http2_max_settings_per_frame: u32 = Int(0, INT_MAX),
        "More settings in one frame end the connection; 0 for no limit.";
    "http2.max_settings_per_minute" INT("14") [RELOAD] => http2_max_settings_per_minute: u32 = Int(0, INT_MAX),
        "More settings in all end the connection; 0 for no limit.";
    "http2.min_avg_window_update" FLOAT("2560.0") [RELOAD]
        => http2_min_avg_window_update: f64 = Float(0.0, 2_147_483_647.0),
        "A smaller average of the last five window updates ends the connection.";
    "http2.min_concurrent_streams_in" INT("10") [RELOAD] => http2_min_concurrent_streams_in: u32 = Int(0, INT_MAX),
        "How many streams a connection may have while `max_active_streams_in` is exceeded.";
    "http2.no_activity_timeout_in" INT("120") [RELOAD]
        => http2_no_activity_timeout_in: Option<Duration> = SecondsOrNone,
        "How long an HTTP/2 connection may be idle, or a body be left untaken.";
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
    "http3.header_table_size" INT("0") [RELOAD]: HTTP3;
    "http3.max_header_list_size" INT("4096") [RELOAD]: HTTP3;
    "http3.max_settings" INT("10") [RELOAD]: HTTP3;
    "http3.num_placeholders" INT("100") [RELOAD]: HTTP3;
    "http3.qpack_blocked_streams" INT("0") [RELOAD]: HTTP3;
    "quic.ack_delay_exponent_in" INT("3") [RELOAD]: HTTP3;
    "quic.ack_delay_exponent_out" INT("3") [RELOAD]: HTTP3;
    "quic.active_cid_limit_in" INT("4") [RELOAD]: HTTP3;
    "quic.active_cid_limit_out" INT("8") [RELOAD]: HTTP3;
    "quic.client.cm_exercise_enabled" INT("0") [RELOAD]: HTTP3;
    "quic.client.quantum_readiness_test_enabled" INT("0") [RELOAD]: HTTP3;
    "quic.client.session_file" STRING("") [RELOAD]: HTTP3;
    "quic.client.supported_groups" STRING("P-256:X25519:P-384:P-521") [RELOAD]: HTTP3;
    "quic.client.vn_exercise_enabled" INT("0") [RELOAD]: HTTP3;
    "quic.congestion_control.initial_window" INT("12000") [RELOAD]: HTTP3;
    "quic.congestion_control.loss_reduction_factor" FLOAT("0.5") [RELOAD]: HTTP3;
    "quic.congestion_control.max_datagram_size" INT("1200") [RELOAD]: HTTP3;
    "quic.congestion_control.minimum_window" INT("2400") [RELOAD]: HTTP3;
    "quic.congestion_control.persistent_congestion_threshold" INT("3") [RELOAD]: HTTP3;
    "quic.connection_table.size" INT("65521") []: HTTP3;
    "quic.disable_active_migration" INT("0") [RELOAD]: HTTP3;
    "quic.initial_max_data_in" INT("65536") [RELOAD]: HTTP3;
    "quic.initial_max_data_out" INT("65536") [RELOAD]: HTTP3;
    "quic.initial_max_stream_data_bidi_local_in" INT("0") [RELOAD]: HTTP3;
    "quic.initial_max_stream_data_bidi_local_out" INT("4096") [RELOAD]: HTTP3;
    "quic.initial_max_stream_data_bidi_remote_in" INT("4096") [RELOAD]: HTTP3;
    "quic.initial_max_stream_data_bidi_remote_out" INT("0") [RELOAD]: HTTP3;
    "quic.initial_max_stream_data_uni_in" INT("4096") [RELOAD]: HTTP3;
    "quic.initial_max_stream_data_uni_out" INT("4096") [RELOAD]: HTTP3;
    "quic.initial_max_streams_bidi_in" INT("100") [RELOAD]: HTTP3;
    "quic.initial_max_streams_bidi_out" INT("100") [RELOAD]: HTTP3;
    "quic.initial_max_streams_uni_in" INT("100") [RELOAD]: HTTP3;
    "quic.initial_max_streams_uni_out" INT("100") [RELOAD]: HTTP3;
    "quic.instance_id" INT("0") [RELOAD]: HTTP3;
    "quic.loss_detection.granularity" INT("1") [RELOAD]: HTTP3;
    "quic.loss_detection.initial_rtt" INT("500") [RELOAD]: HTTP3;
    "quic.loss_detection.packet_threshold" INT("3") [RELOAD]: HTTP3;
    "quic.loss_detection.time_threshold" FLOAT("1.25") [RELOAD]: HTTP3;
    "quic.max_ack_delay_in" INT("25") [RELOAD]: HTTP3;
    "quic.max_ack_delay_out" INT("25") [RELOAD]: HTTP3;
    "quic.max_stream_data_bidi_local_in" INT("0") [RELOAD]: HTTP3;
    "quic.max_stream_data_bidi_local_out" INT("4096") [RELOAD]: HTTP3;
    "quic.max_stream_data_bidi_remote_in" INT("4096") [RELOAD]: HTTP3;
    "quic.max_stream_data_bidi_remote_out" INT("0") [RELOAD]: HTTP3;
    "quic.max_stream_data_uni_in" INT("4096") [RELOAD]: HTTP3;
    "quic.max_stream_data_uni_out" INT("0") [RELOAD]: HTTP3;
    "quic.max_streams_bidi_in" INT("100") [RELOAD]: HTTP3;
    "quic.max_streams_bidi_out" INT("100") [RELOAD]: HTTP3;
    "quic.max_streams_uni_in" INT("100") [RELOAD]: HTTP3;
    "quic.max_streams_uni_out" INT("100") [RELOAD]: HTTP3;
    "quic.no_activity_timeout_in" INT("30000") [RELOAD]: HTTP3;
    "quic.no_activity_timeout_out" INT("30000") [RELOAD]: HTTP3;
    "quic.num_alt_connection_ids" INT("8") [RELOAD]: HTTP3;
    "quic.preferred_address_ipv4" STRING("") [RELOAD]: HTTP3;
    "quic.preferred_address_ipv6" STRING("") [RELOAD]: HTTP3;
    "quic.qlog_dir" STRING("") [RELOAD]: HTTP3;
    "quic.server.quantum_readiness_test_enabled" INT("0") [RELOAD]: HTTP3;
    "quic.server.stateless_retry_enabled" INT("0") []: HTTP3;
    "quic.server.supported_groups" STRING("P-256:X25519:P-384:P-521") [RELOAD]: HTTP3;
    "quic.stateless_retry_enabled" INT("0") [RELOAD]: HTTP3;
}
