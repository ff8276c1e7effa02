//! What the records mean for a connection to an origin.

use ringroad_budget::{CoreBudget, LOW_MEMORY_BLOCK_BYTES};
use ringroad_config::Records;
use ringroad_http2::{Guards, Settings};
use ringroad_txn::Timeouts;

/// What a stream may hold without a charge, which is no more than a connection of HTTP/1 may have queued.
pub const FREE_WINDOW_BYTES: usize = 65_535;
/// A window grows to this while its client keeps up, unless the records allow more.
const GROWN_WINDOW_BYTES: usize = 1 << 20;
/// A larger list of fields ends the connection. It is well beyond the limit on a head, which costs only its stream.
const FIELD_LIST_LIMIT_BYTES: u32 = 1 << 20;

/// A connection keeps those that it began with, and takes only requests that would have the same.
#[derive(Clone, Copy, PartialEq)]
pub struct Terms {
    pub most_streams: usize,
    pub initial_window_bytes: usize,
    /// What every stream may be sent before it has been charged for anything.
    announced_window_bytes: usize,
    policy: u8,
}

impl Terms {
    #[inline]
    pub fn of(records: &Records, budget: &CoreBudget) -> Self {
        let initial_window_bytes = records.http2_initial_window_size_out.max(1) as usize;
        let free_bytes = if budget.is_low() { LOW_MEMORY_BLOCK_BYTES } else { FREE_WINDOW_BYTES };
        Self {
            most_streams: records.http2_max_concurrent_streams_out.max(1) as usize,
            initial_window_bytes,
            announced_window_bytes: initial_window_bytes.min(free_bytes),
            policy: records.http2_flow_control_policy_out,
        }
    }

    /// How far one of `open_streams` may grow its window.
    pub fn largest_window_bytes(&self, open_streams: usize) -> usize {
        let all_bytes = if self.policy == 2 { self.initial_window_bytes * self.most_streams } else { 0 };
        (all_bytes / open_streams.max(1)).max(self.initial_window_bytes).clamp(GROWN_WINDOW_BYTES, i32::MAX as usize)
    }

    /// Frames are not counted, since one origin connection does the work of many clients. What they can make it hold
    /// is bounded by the windows, by the limit on fields, and by the library's limit on unsent answers.
    pub fn for_session(&self, records: &Records) -> Settings {
        let windows = if self.policy == 0 { 1 } else { self.most_streams };
        let windows = (windows * self.initial_window_bytes).div_ceil(self.announced_window_bytes);
        Settings {
            // This is for the streams that the server opens.
            concurrent_streams: 0,
            window_bytes: self.announced_window_bytes as u32,
            windows_per_connection: windows.try_into().unwrap_or(u32::MAX),
            frame_bytes: records.http2_max_frame_size,
            decoder_table_bytes: records.http2_header_table_size,
            encoder_table_bytes: records.http2_header_table_size_limit,
            field_list_bytes: FIELD_LIST_LIMIT_BYTES,
            field_block_timeout: records.origin_idle_timeout(),
            heeds_priorities: false,
            checks_responses: false,
            guards: Guards::default(),
        }
    }
}
