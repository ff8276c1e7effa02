//! What the records mean for a connection. It keeps those that it began with.

use std::time::Duration;

use crate::core::Frontend;
use ringroad_config::{Http2Limits, Records};
use ringroad_http2::{BodyTimeouts, Guards, Settings};
use ringroad_txn::{Timeouts as _, unlimited_if_none};

/// However much the records allow, a list of fields is held in memory whole.
const FIELD_LIST_LIMIT_BYTES: u32 = 1 << 20;

pub fn for_session(frontend: &Frontend, records: &Records, of_rule: Option<&Http2Limits>) -> Settings {
    let own = of_rule.copied().unwrap_or_default();
    let window_bytes = own.window_bytes.unwrap_or(records.http2_initial_window_size_in);
    let unless_zero = |limit: u32| Some(limit).filter(|&limit| limit > 0);
    let is_crowded =
        records.http2_max_active_streams_in.is_some_and(|limit| frontend.shared.http2_streams.get() >= limit);
    let most_streams = records.http2_max_concurrent_streams_in;
    Settings {
        concurrent_streams: if is_crowded {
            records.http2_min_concurrent_streams_in.min(most_streams)
        } else {
            most_streams
        },
        window_bytes,
        windows_per_connection: if records.http2_flow_control_policy_in == 0 { 1 } else { most_streams },
        frame_bytes: records.http2_max_frame_size,
        decoder_table_bytes: records.http2_header_table_size,
        encoder_table_bytes: records.http2_header_table_size_limit,
        field_list_bytes: records.http2_max_header_list_size.min(FIELD_LIST_LIMIT_BYTES),
        field_block_timeout: unlimited_if_none(
            records.http2_incomplete_header_timeout_in.or(records.http2_no_activity_timeout_in),
        ),
        heeds_priorities: records.http2_stream_priority_enabled,
        checks_responses: false,
        guards: Guards {
            resets_per_minute: unless_zero(own.resets.unwrap_or(records.http2_max_rst_stream_frames_per_minute)),
            continuations_per_minute: unless_zero(
                own.continuations.unwrap_or(records.http2_max_continuation_frames_per_minute),
            ),
            settings_frames_per_minute: unless_zero(
                own.settings_frames.unwrap_or(records.http2_max_settings_frames_per_minute),
            ),
            settings_per_frame: unless_zero(records.http2_max_settings_per_frame),
            settings_per_minute: unless_zero(records.http2_max_settings_per_minute),
            pings_per_minute: unless_zero(own.pings.unwrap_or(records.http2_max_ping_frames_per_minute)),
            // Browsers send many for a large page, and those that are not heeded cost next to nothing.
            priorities_per_minute: unless_zero(own.priorities.unwrap_or(records.http2_max_priority_frames_per_minute))
                .filter(|_| records.http2_stream_priority_enabled),
            empty_frames_per_minute: records.http2_max_empty_frames_per_minute,
            window_update_bytes: unless_zero(records.http2_min_avg_window_update.ceil() as u32),
            stream_error_rate: Some(records.http2_stream_error_rate_threshold),
            stream_error_sample: records.http2_stream_error_sampling_threshold,
        },
    }
}

/// How long a client may take over a response's body.
#[inline]
pub fn for_body(records: &Records) -> BodyTimeouts {
    BodyTimeouts {
        stall: records.client_idle_timeout().min(unlimited_if_none(records.http2_no_activity_timeout_in)),
        whole: unlimited_if_none(records.http_transaction_active_timeout_in),
    }
}

#[derive(Clone, Copy)]
pub struct Timeouts {
    pub first_request: Duration,
    pub idle: Duration,
    pub lifetime: Duration,
    /// For the socket to take anything, and to take the last frames.
    pub stall: Duration,
    pub whole: Duration,
}

impl Timeouts {
    pub fn of(records: &Records) -> Self {
        let BodyTimeouts { stall, whole } = for_body(records);
        Self {
            first_request: records.idle_timeout(records.http2_accept_no_activity_timeout),
            idle: records.idle_timeout(records.http2_no_activity_timeout_in),
            lifetime: unlimited_if_none(records.http2_active_timeout_in),
            stall,
            whole,
        }
    }

    /// For a connection that is being shut down already.
    pub fn none() -> Self {
        let never = Duration::MAX;
        Self { first_request: never, idle: never, lifetime: never, stall: never, whole: never }
    }
}
