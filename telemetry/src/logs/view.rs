//! What the engine tells a log about a transaction, and the numbers that follow from it.

use std::net::SocketAddr;
use std::time::Duration;

use ringroad_config::logging::{End, Fact, Message, Milestone, Number, Part, Text, Url};

use crate::summary::{Sizes, Summary};

/// A borrowed view of a transaction. A method is called only for a field that a format or a filter uses. What is not
/// known is logged as `-` or as zero.
pub trait View {
    fn summary(&self) -> &Summary;

    fn address(&self, end: End) -> Option<SocketAddr>;

    /// Appends the absolute URL, with its query.
    fn url(&self, url: Url, out: &mut Vec<u8>);

    fn text(&self, text: Text) -> Option<&[u8]>;

    /// Calls `visit` with the name and the value of each of the message's header fields.
    fn fields(&self, message: Message, visit: &mut dyn FnMut(&[u8], &[u8]));

    /// The same for the values of those with one name.
    fn values(&self, message: Message, wanted: &[u8], visit: &mut dyn FnMut(&[u8])) {
        self.fields(message, &mut |name, value| {
            if name.eq_ignore_ascii_case(wanted) {
                visit(value);
            }
        });
    }

    fn fact(&self, fact: Fact) -> Option<i64>;

    /// The time from the transaction's start. The first and the last milestones are known without it.
    fn milestone(&self, milestone: Milestone) -> Option<Duration>;

    /// How long before the transaction's start the client's TLS handshake began and ended. Only the first transaction
    /// of a connection has one.
    fn handshake(&self) -> Option<[Duration; 2]> {
        None
    }
}

#[inline]
pub(super) fn number(number: Number, view: &impl View) -> i64 {
    let summary = view.summary();
    let upstream = summary.upstream.as_ref();
    let fact = |fact| view.fact(fact).unwrap_or(0);
    match number {
        Number::Status(Message::UpstreamResponse) => upstream.map_or(0, |exchange| exchange.status.into()),
        Number::Status(Message::StoredResponse) => fact(Fact::StoredStatus),
        Number::Status(_) => summary.status.into(),
        Number::Size(message, part) => {
            let sizes = sizes(message, view);
            (match part {
                Part::Head => sizes.head_bytes,
                Part::Body => sizes.body_bytes,
                Part::Whole => sizes.total(),
            }) as i64
        }
        Number::Port(end) => view.address(end).map_or(0, |address| address.port().into()),
        Number::StartedMillis => summary.started_unix_millis as i64,
        Number::StartedSeconds => (summary.started_unix_millis / 1000) as i64,
        Number::ElapsedMillis => millis(summary.elapsed),
        Number::ElapsedSeconds => summary.elapsed.as_secs() as i64,
        Number::UpstreamMillis => upstream.map_or(-1, |exchange| millis(exchange.elapsed)),
        Number::UpstreamSeconds => upstream.map_or(0, |exchange| exchange.elapsed.as_secs() as i64),
        Number::RetryAfter => retry_after(view),
        Number::SizeWithHandshake(message) => {
            let is_request = message == Message::ClientRequest;
            let handshake = if is_request { Fact::HandshakeBytesReceived } else { Fact::HandshakeBytesSent };
            sizes(message, view).total() as i64 + fact(handshake)
        }
        Number::Milestone(which) => {
            micros_to(which, view).map_or(0, |at| summary.started_unix_millis as i64 + at.div_euclid(1000))
        }
        Number::Between(later, earlier) => {
            micros_to(later, view).zip(micros_to(earlier, view)).map_or(-1, |(later, earlier)| (later - earlier) / 1000)
        }
        Number::Fact(which) => fact(which),
    }
}

/// From the transaction's start. It is negative for what came before.
fn micros_to(which: Milestone, view: &impl View) -> Option<i64> {
    match which {
        Milestone::TlsStart => view.handshake().map(|[began, _]| -(began.as_micros() as i64)),
        Milestone::TlsEnd => view.handshake().map(|[_, ended]| -(ended.as_micros() as i64)),
        _ => milestone(which, view).map(|at| at.as_micros() as i64),
    }
}

pub(super) fn milestone(milestone: Milestone, view: &impl View) -> Option<Duration> {
    view.milestone(milestone).or(match milestone {
        Milestone::Start | Milestone::ClientBegin => Some(Duration::ZERO),
        Milestone::ClientClose | Milestone::Finish => Some(view.summary().elapsed),
        _ => None,
    })
}

#[inline]
fn sizes(message: Message, view: &impl View) -> Sizes {
    let summary = view.summary();
    let bytes = |fact| view.fact(fact).and_then(|bytes| u64::try_from(bytes).ok());
    match message {
        Message::ClientRequest => summary.request,
        Message::ClientResponse => summary.response,
        Message::UpstreamRequest => summary.upstream.unwrap_or_default().request,
        Message::UpstreamResponse => summary.upstream.unwrap_or_default().response,
        Message::StoredResponse => bytes(Fact::StoredHeadBytes)
            .map(|head_bytes| Sizes { head_bytes, body_bytes: bytes(Fact::ObjectBytes).unwrap_or(0) })
            .unwrap_or_default(),
    }
}

fn retry_after(view: &impl View) -> i64 {
    let mut seconds = None;
    view.fields(Message::UpstreamResponse, &mut |name, value| {
        if name.eq_ignore_ascii_case(b"retry-after") {
            seconds = str::from_utf8(value).ok().and_then(|text| text.parse::<u32>().ok());
        }
    });
    seconds.map_or(0, i64::from)
}

#[inline]
fn millis(time: Duration) -> i64 {
    time.as_millis() as i64
}
