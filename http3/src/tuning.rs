//! What the records mean for a connection. It keeps those that it began with.

use std::any::Any;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use quinn_proto::congestion::{BbrConfig, Controller, ControllerFactory, CubicConfig, NewRenoConfig};
use quinn_proto::{MtuDiscoveryConfig, RttEstimator, TransportConfig, VarInt};
use ringroad_config::{CongestionControl, Records};

/// What CUBIC multiplies its window by after a loss (RFC 9438 section 4.6).
const CUBIC_FACTOR: f64 = 0.7;
/// The most that a connection holds of what it has sent, or is about to.
const UNACKNOWLEDGED_BYTES: u64 = 2 << 20;
/// Each stream may hold a list, so the record is not followed beyond this.
const LONGEST_FIELD_LIST_BYTES: u32 = 512 << 10;
/// So much of a list is read even if it is too long, so that it can be answered with 431.
const LEAST_FRAME_LIMIT_BYTES: u32 = 64 << 10;
/// Each that a client may open costs memory from the start.
const MOST_STREAMS: u32 = 10_000;
/// The control stream and QPACK's two (RFC 9114 section 6.2).
const LEAST_ONE_WAY_STREAMS: u32 = 3;
/// RFC 9000 section 14, and what Ethernet leaves beside IPv6 and UDP.
const DATAGRAM_BYTES: (u16, u16) = (1200, 1452);

#[derive(Clone, Copy)]
pub struct Limits {
    /// The most that a message's fields may come to (RFC 9114 section 4.2.2).
    pub field_list_bytes: u32,
    /// Of any frame but DATA.
    pub frame_bytes: u64,
    pub settings: usize,
}

pub fn limits(records: &Records) -> Limits {
    let field_list_bytes = records.http3_max_header_list_size.min(LONGEST_FIELD_LIST_BYTES);
    let frame_bytes = field_list_bytes.max(LEAST_FRAME_LIMIT_BYTES).into();
    Limits { field_list_bytes, frame_bytes, settings: records.http3_max_settings }
}

pub fn transport(records: &Records) -> TransportConfig {
    static USUAL: LazyLock<Records> = LazyLock::new(Records::default);
    // Traffic Server's manual and its code have different names for these.
    let either = |initial: fn(&Records) -> u32, plain: u32| {
        Some(initial(records)).filter(|&value| value != initial(&USUAL)).unwrap_or(plain)
    };
    let stream_window =
        either(|it| it.quic_initial_max_stream_data_bidi_remote_in, records.quic_max_stream_data_bidi_remote_in);
    let requests = either(|it| it.quic_initial_max_streams_bidi_in, records.quic_max_streams_bidi_in);
    let one_way = either(|it| it.quic_initial_max_streams_uni_in, records.quic_max_streams_uni_in);
    let (mut config, mut discovery) = (TransportConfig::default(), MtuDiscoveryConfig::default());
    let largest_bytes = records.quic_max_datagram_size.min(records.quic_max_send_udp_payload_size_in);
    discovery.upper_bound(largest_bytes.clamp(DATAGRAM_BYTES.0, DATAGRAM_BYTES.1));
    config
        .stream_receive_window(stream_window.into())
        .receive_window(records.quic_initial_max_data_in.into())
        .initial_rtt(Duration::from_millis(records.quic_initial_rtt))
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
    config
}

/// CUBIC, unless the operator has chosen another algorithm, or another factor than its own.
fn congestion(records: &Records) -> Arc<dyn ControllerFactory + Send + Sync> {
    let factor = Some(records.quic_loss_reduction_factor).filter(|&factor| factor != CUBIC_FACTOR);
    let (mut cubic, mut reno) = (CubicConfig::default(), NewRenoConfig::default());
    // A window that no packet fits would never open.
    let initial_bytes = records.quic_initial_window.max(2 * u64::from(DATAGRAM_BYTES.0));
    cubic.initial_window(initial_bytes);
    let inner: Arc<dyn ControllerFactory + Send + Sync> = match (records.quic_cc_algorithm, factor) {
        (None, None) | (Some(CongestionControl::Cubic), _) => Arc::new(cubic),
        (None | Some(CongestionControl::Reno), factor) => {
            factor.inspect(|factor| _ = reno.loss_reduction_factor(*factor as f32));
            Arc::new(reno.initial_window(initial_bytes).clone())
        }
        (Some(CongestionControl::Bbr | CongestionControl::Bbr2), _) => {
            Arc::new(BbrConfig::default().initial_window(initial_bytes).clone())
        }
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
