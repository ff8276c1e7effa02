//! What a rule of `sni.yaml` can set in place of a record, for the connections that ask for its name.

use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::number::parse_integer;
use crate::problem::{Problems, quoted};
use crate::text::parse_switch;
use crate::url::parse_port;
use crate::yaml::{Fields, Node};

pub(super) const KEYS: &[&str] = &[
    "http2_initial_window_size_in",
    "http2_max_continuation_frames_per_minute",
    "http2_max_ping_frames_per_minute",
    "http2_max_priority_frames_per_minute",
    "http2_max_rst_stream_frames_per_minute",
    "http2_max_settings_frames_per_minute",
    "server_TLSv1_3_cipher_suites",
    "server_cipher_suite",
    "server_groups_list",
    "server_max_early_data",
    "ssl_ticket_enabled",
    "ssl_ticket_number",
];
const MOST_EARLY_BYTES: u32 = 1 << 20;
const MOST_TICKETS: u32 = 16;

/// Each replaces the `http2` record of its name. A limit of 0 is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Http2Limits {
    /// `initial_window_size_in`.
    pub window_bytes: Option<u32>,
    /// `max_continuation_frames_per_minute`.
    pub continuations: Option<u32>,
    /// `max_ping_frames_per_minute`.
    pub pings: Option<u32>,
    /// `max_priority_frames_per_minute`.
    pub priorities: Option<u32>,
    /// `max_rst_stream_frames_per_minute`.
    pub resets: Option<u32>,
    /// `max_settings_frames_per_minute`.
    pub settings_frames: Option<u32>,
}

/// Each replaces the `ssl.server` record of its name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct HandshakeSettings {
    /// `cipher_suite`.
    pub tls_1_2_suites: Option<Box<str>>,
    /// `TLSv1_3.cipher_suites`.
    pub tls_1_3_suites: Option<Box<str>>,
    /// `groups_list`.
    pub groups: Option<Box<str>>,
    /// `max_early_data`.
    pub early_data_bytes: Option<u32>,
    /// `session_ticket.enable`.
    pub tickets: Option<bool>,
    /// `session_ticket.number`.
    pub ticket_count: Option<usize>,
}

impl Http2Limits {
    /// Nothing if the rule sets none.
    pub(super) fn read(fields: &Fields, problems: &mut Problems) -> Option<Arc<Self>> {
        let mut count = |key| fields.parse_or_warn(key, |text| parse_count(text, i32::MAX as u32), problems);
        let limits = Self {
            window_bytes: count("http2_initial_window_size_in").filter(|bytes| *bytes > 0),
            continuations: count("http2_max_continuation_frames_per_minute"),
            pings: count("http2_max_ping_frames_per_minute"),
            priorities: count("http2_max_priority_frames_per_minute"),
            resets: count("http2_max_rst_stream_frames_per_minute"),
            settings_frames: count("http2_max_settings_frames_per_minute"),
        };
        (limits != Self::default()).then(|| Arc::new(limits))
    }
}

impl HandshakeSettings {
    pub(super) fn read(fields: &Fields, problems: &mut Problems) -> Self {
        let list = |text: &str| Ok(text.into());
        let switch = |text: &str| if matches!(text, "0" | "1") { Ok(text == "1") } else { parse_switch(text) };
        let tickets = |text: &str| parse_count(text, MOST_TICKETS).map(|count| count as usize);
        Self {
            tls_1_2_suites: fields.parse_or_warn("server_cipher_suite", list, problems),
            tls_1_3_suites: fields.parse_or_warn("server_TLSv1_3_cipher_suites", list, problems),
            groups: fields.get("server_groups_list").and_then(|node| read_groups(node, problems)),
            early_data_bytes: fields.parse_or_warn(
                "server_max_early_data",
                |it| parse_count(it, MOST_EARLY_BYTES),
                problems,
            ),
            tickets: fields.parse_or_warn("ssl_ticket_enabled", switch, problems),
            ticket_count: fields.parse_or_warn("ssl_ticket_number", tickets, problems),
        }
    }
}

/// A port or a range of them, or a list of those.
pub(super) fn read_ports(list: &Node, problems: &mut Problems) -> Vec<RangeInclusive<u16>> {
    let range = |text: &str| {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let ports = parse_port(first.trim())?..=parse_port(last.trim())?;
        if ports.is_empty() { Err(format!("the range {} ends before it starts", quoted(text))) } else { Ok(ports) }
    };
    list.each(|text| text.split(',').map(range).collect::<Result<Vec<_>, String>>(), problems).concat()
}

/// One list, or several with the percentage of connections that each is for.
fn read_groups(node: &Node, problems: &mut Problems) -> Option<Box<str>> {
    let mut lists = Vec::new();
    for item in node.items() {
        let fields = item.is_mapping().then(|| item.tolerant_fields(&["group", "percentage"], &[], problems)).flatten();
        let list = fields.as_ref().and_then(|fields| fields.get("group")).unwrap_or(item);
        lists.extend(problems.leniently(true, |problems| list.text(problems)));
    }
    if lists.len() > 1 {
        problems.warn(&node.place, "percentages have no effect: every client is offered the groups of all the lists");
    }
    (!lists.is_empty()).then(|| lists.join(":").into())
}

/// -1 stands for 0.
fn parse_count(text: &str, most: u32) -> Result<u32, String> {
    let count = parse_integer(text).filter(|count| (-1..=most.into()).contains(count));
    count.map(|count| count.max(0) as u32).ok_or_else(|| format!("{} is not a number from 0 to {most}", quoted(text)))
}
