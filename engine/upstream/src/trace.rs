//! The span of one attempt upstream, and the header that makes it the parent of the server's own.

use std::cell::{Cell, RefCell};

use ringroad_config::Scheme;
use ringroad_http::Fields;
use ringroad_ring as ring;
use ringroad_telemetry::{Span, SpanKind, Trace};
use ringroad_txn::{FetchError, Txn, UpstreamLog, describe_method, span_name, version_number};

use crate::fetch::{Fetch, Hop, Role};

pub struct AttemptSpan {
    span: RefCell<Box<Span>>,
    error: Cell<Option<FetchError>>,
}

impl AttemptSpan {
    /// Gives the attempt its place in the trace. `None` unless that is sampled.
    #[cold]
    pub fn begin(fetch: &Fetch, hop: &Hop<'_>, trace: &Trace, log: &mut UpstreamLog) -> Option<Box<Self>> {
        let (own, request) = (trace.child(), &fetch.request);
        let resends = fetch.txn.log.upstream.borrow().as_ref().map_or(0, |earlier| earlier.resends.saturating_add(1));
        (log.trace_parent, log.resends) = (Some(own.own), resends);
        let mut span = fetch.txn.span_of(&own, span_name(request), SpanKind::Client, ring::now())?;
        describe_method(&mut span, request);
        span.text("server.address", hop.host.trim_matches(['[', ']'])).number("server.port", hop.port);
        // Without the query, which may hold secrets.
        let scheme: &[u8] = if request.url.scheme() == Scheme::Https { b"https://" } else { b"http://" };
        span.text("url.full", [scheme, request.url.authority().as_bytes(), request.url.path()].concat());
        span.flag("ringroad.upstream.is_parent", hop.role != Role::Origin);
        if resends > 0 {
            span.number("http.request.resend_count", resends);
        }
        Some(Box::new(Self { span: RefCell::new(span), error: Cell::new(None) }))
    }

    pub fn event(&self, name: &str) {
        self.span.borrow_mut().event(name);
    }

    pub fn note_error(&self, error: FetchError) {
        self.error.update(|first| first.or(Some(error)));
    }

    pub fn end(&self, log: &UpstreamLog) {
        let (span, exchange) = (&mut *self.span.borrow_mut(), log.exchange());
        let connection = log.connection.borrow();
        if let Some(address) = connection.as_ref().map(|it| it.address).or(log.resolved.get()) {
            span.text("network.peer.address", address.ip().to_string()).number("network.peer.port", address.port());
        }
        if let Some(connection) = &*connection {
            span.text("network.protocol.version", version_number(connection.version));
            span.number("ringroad.upstream.connection_reuses", connection.reuses);
        }
        if exchange.status != 0 {
            span.number("http.response.status_code", exchange.status);
            span.number("http.response.body.size", exchange.response.body_bytes);
        }
        match self.error.get() {
            Some(error) => span.fail(kind_of(error), &error.to_string()),
            None if exchange.status >= 400 => span.fail(&exchange.status.to_string(), ""),
            None => {}
        }
    }
}

/// Names the latest attempt as the parent. While tracing is off, the client's headers pass as they are.
#[inline]
pub fn pass_on(txn: &Txn, headers: &mut Fields) {
    let Some(parent) = txn.log.upstream.borrow().as_ref().and_then(|log| log.trace_parent) else { return };
    headers.remove_named(b"traceparent");
    headers.append("traceparent", parent.to_string());
    if txn.trace().is_some_and(|trace| !trace.is_continued()) {
        headers.remove_named(b"tracestate");
    }
}

fn kind_of(error: FetchError) -> &'static str {
    match error {
        FetchError::Dns => "dns",
        FetchError::Connect | FetchError::NoSocks | FetchError::NoParent => "connect",
        FetchError::TlsHandshake | FetchError::TlsInterrupted | FetchError::Certificate => "tls",
        FetchError::Timeout | FetchError::ConnectTimeout => "timeout",
        FetchError::Closed | FetchError::Reset(_) => "closed",
        FetchError::Refused => "refused",
        FetchError::Malformed(_) | FetchError::Status(_) => "malformed",
        FetchError::NeedsLength | FetchError::Forbidden | FetchError::Loop => "not_sent",
        FetchError::Throttled => "throttled",
        FetchError::Plugin => "plugin",
        FetchError::Client(_) => "client",
    }
}
