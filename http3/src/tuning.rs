//! What the records mean for a connection. It keeps those that it began with.
//!
//! Some of Traffic Server's defaults would cripple a real client, so those records count only if they are set.

use std::any::Any;
use std::sync::Arc;
use std::time::Instant;

use quinn_proto::congestion::{Controller, ControllerFactory, CubicConfig, NewRenoConfig};
use quinn_proto::{MtuDiscoveryConfig, RttEstimator, TransportConfig, VarInt};
use ringroad_config::Records;

use crate::frames::Limits;

const STREAM_WINDOW_BYTES: u32 = 512 << 10;
const CONNECTION_WINDOW_BYTES: u32 = 4 << 20;
/// The most that a connection holds of what it has sent, or is about to.
const UNACKNOWLEDGED_BYTES: u64 = 2 << 20;
const FIELD_LIST_BYTES: u32 = 128 << 10;
/// h3 cannot hold the fields that a longer list may have.
const LONGEST_FIELD_LIST_BYTES: u32 = 512 << 10;
/// So much of a list is read even if it is too long, so that it can be answered with 431.
const LEAST_FRAME_LIMIT_BYTES: u32 = 64 << 10;
/// Each that a client may open costs memory from the start.
const MOST_STREAMS: u32 = 10_000;
/// The control stream and QPACK's two (RFC 9114 section 6.2).
const LEAST_ONE_WAY_STREAMS: u32 = 3;
/// RFC 9000 section 14, and what Ethernet leaves beside IPv6 and UDP.
const DATAGRAM_BYTES: (u16, u16) = (1200, 1452);

fn if_set<T>(records: &Records, name: &str, value: T) -> Option<T> {
    records.is_set(&format!("proxy.config.{name}")).then_some(value)
}

/// The most that a request's fields may come to (RFC 9114 section 4.2.2).
pub fn field_list_bytes(records: &Records) -> u32 {
    let set = if_set(records, "http3.max_header_list_size", records.http3_max_header_list_size);
    set.unwrap_or(FIELD_LIST_BYTES).min(LONGEST_FIELD_LIST_BYTES)
}

pub fn limits(records: &Records) -> Limits {
    let frame_bytes = field_list_bytes(records).max(LEAST_FRAME_LIMIT_BYTES).into();
    Limits { frame_bytes, settings: records.http3_max_settings }
}

pub fn transport(records: &Records) -> TransportConfig {
    // Traffic Server's manual and its code have different names for these.
    let either = |name: &str, initial: u32, plain: u32| {
        if_set(records, &format!("quic.initial_{name}"), initial).or(if_set(records, &format!("quic.{name}"), plain))
    };
    let stream_window = either(
        "max_stream_data_bidi_remote_in",
        records.quic_initial_max_stream_data_bidi_remote_in,
        records.quic_max_stream_data_bidi_remote_in,
    );
    let (requests, one_way) = (records.quic_initial_max_streams_bidi_in, records.quic_initial_max_streams_uni_in);
    let requests = either("max_streams_bidi_in", requests, records.quic_max_streams_bidi_in).unwrap_or(requests);
    let one_way = either("max_streams_uni_in", one_way, records.quic_max_streams_uni_in).unwrap_or(one_way);
    let window = if_set(records, "quic.initial_max_data_in", records.quic_initial_max_data_in);
    let (mut config, mut discovery) = (TransportConfig::default(), MtuDiscoveryConfig::default());
    let largest = if_set(records, "quic.congestion_control.max_datagram_size", records.quic_max_datagram_size);
    discovery.upper_bound(largest.unwrap_or(DATAGRAM_BYTES.1).clamp(DATAGRAM_BYTES.0, DATAGRAM_BYTES.1));
    config
        .stream_receive_window(stream_window.unwrap_or(STREAM_WINDOW_BYTES).into())
        .receive_window(window.unwrap_or(CONNECTION_WINDOW_BYTES).into())
        .send_window(UNACKNOWLEDGED_BYTES)
        .max_concurrent_bidi_streams(requests.min(MOST_STREAMS).into())
        .max_concurrent_uni_streams(one_way.clamp(LEAST_ONE_WAY_STREAMS, MOST_STREAMS).into())
        .max_idle_timeout(records.quic_no_activity_timeout_in.map(|millis| VarInt::from_u32(millis).into()))
        .datagram_receive_buffer_size(None)
        .mtu_discovery_config(Some(discovery))
        .packet_threshold(records.quic_packet_threshold)
        .time_threshold(records.quic_time_threshold as f32)
        .persistent_congestion_threshold(records.quic_persistent_congestion_threshold)
        .congestion_controller_factory(congestion(records));
    if let Some(rtt) = if_set(records, "quic.loss_detection.initial_rtt", records.quic_initial_rtt) {
        config.initial_rtt(std::time::Duration::from_millis(rtt));
    }
    config
}

/// CUBIC, unless the operator has chosen the factor of NewReno.
fn congestion(records: &Records) -> Arc<dyn ControllerFactory + Send + Sync> {
    let factor = if_set(records, "quic.congestion_control.loss_reduction_factor", records.quic_loss_reduction_factor);
    let (mut cubic, mut reno) = (CubicConfig::default(), NewRenoConfig::default());
    // A window that no packet fits would never open.
    let initial_bytes = records.quic_initial_window.max(2 * u64::from(DATAGRAM_BYTES.0));
    cubic.initial_window(initial_bytes);
    let inner: Arc<dyn ControllerFactory + Send + Sync> = match factor {
        None => Arc::new(cubic),
        Some(factor) => Arc::new(reno.initial_window(initial_bytes).loss_reduction_factor(factor as f32).clone()),
    };
    Arc::new(Floored { inner, least_bytes: records.quic_minimum_window })
}

/// Keeps a congestion window from falling below a size.
struct Floored<T> {
    inner: T,
    least_bytes: u64,
}

impl ControllerFactory for Floored<Arc<dyn ControllerFactory + Send + Sync>> {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(Floored { inner: self.inner.clone().build(now, mtu), least_bytes: self.least_bytes })
    }
}

impl Controller for Floored<Box<dyn Controller>> {
    fn on_sent(&mut self, now: Instant, bytes: u64, last_packet: u64) {
        self.inner.on_sent(now, bytes, last_packet);
    }

    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, is_app_limited: bool, rtt: &RttEstimator) {
        self.inner.on_ack(now, sent, bytes, is_app_limited, rtt);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, is_app_limited: bool, largest: Option<u64>) {
        self.inner.on_end_acks(now, in_flight, is_app_limited, largest);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost_bytes: u64) {
        self.inner.on_congestion_event(now, sent, is_persistent, lost_bytes);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.inner.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.inner.window().max(self.least_bytes)
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { inner: self.inner.clone_box(), least_bytes: self.least_bytes })
    }

    fn initial_window(&self) -> u64 {
        self.inner.initial_window().max(self.least_bytes)
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
