//! What a session announces to its peer, and the limits that it keeps for itself.

use std::time::Duration;

use crate::Guards;

/// A value outside the range of RFC 9113 section 6.5.2 stands for the nearest within it.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub concurrent_streams: u32,
    /// How much of one stream's body the peer may send ahead of [`consume`](crate::Session::consume).
    pub window_bytes: u32,
    /// How many streams' windows the connection's own has room for.
    pub windows_per_connection: u32,
    pub frame_bytes: u32,
    /// The size of the table for fields that arrive.
    pub decoder_table_bytes: u32,
    /// The most that is used of the table which the peer offers.
    pub encoder_table_bytes: u32,
    /// Counted as in RFC 9113 section 6.5.2. A larger list ends the connection.
    pub field_list_bytes: u32,
    /// How long a block of fields may take to arrive.
    pub field_block_timeout: Duration,
    /// Whether a server follows the priorities of RFC 9218. Streams without one take turns.
    pub heeds_priorities: bool,
    /// Whether a client checks responses against RFC 9113 section 8. One that fails then ends the whole connection.
    pub checks_responses: bool,
    pub guards: Guards,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            concurrent_streams: 100,
            window_bytes: 65_535,
            windows_per_connection: 1,
            frame_bytes: 16_384,
            decoder_table_bytes: 4096,
            encoder_table_bytes: 4096,
            field_list_bytes: 128 << 10,
            field_block_timeout: Duration::MAX,
            heeds_priorities: false,
            checks_responses: true,
            guards: Guards::default(),
        }
    }
}
