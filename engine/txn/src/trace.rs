//! A transaction's trace. Nothing is decided until a span or a request upstream needs it, so that it costs a hit nothing
//! while tracing is off.

use std::time::Instant;

use ringroad_http::{Method, Version};
use ringroad_telemetry::{Finish, Milestone, Span, SpanKind, Summary, Trace, TraceParent};

use crate::message::Request;
use crate::transaction::Txn;

impl Txn {
    /// `None` while tracing is off.
    #[inline]
    pub fn trace(&self) -> Option<Trace> {
        self.host.telemetry().tracer().is_some().then(|| self.known_trace().unwrap_or_else(|| self.decide_trace()))
    }

    /// Makes the transaction a part of another's trace.
    pub fn set_trace(&self, trace: Trace) {
        self.log.trace.set(Some((self.id, trace)));
    }

    /// Begins a span within the transaction's own, if that is sampled.
    pub fn span(&self, name: &str, began: Instant) -> Option<Box<Span>> {
        self.span_of(&self.trace().filter(|it| it.own.is_sampled())?.child(), name, SpanKind::Internal, began)
    }

    /// Begins the span that is `trace`'s own, if that is sampled.
    pub fn span_of(&self, trace: &Trace, name: &str, kind: SpanKind, began: Instant) -> Option<Box<Span>> {
        Span::begin(self.host.telemetry().tracer().as_ref()?, trace, name, kind, began)
    }

    /// Queues the spans of a client's request that has ended, if it is sampled.
    #[inline(never)]
    pub fn end_trace(&self, summary: Summary) {
        // A request that ends in a panic may still be borrowed.
        if self.request.try_borrow().is_err() {
            return;
        }
        let Some(trace) = self.trace().filter(|it| it.own.is_sampled()) else { return };
        let (request, received) = (self.request(), self.received.get());
        let Some(mut span) = self.span_of(&trace, span_name(&request), SpanKind::Server, self.began) else { return };
        describe_method(&mut span, &request);
        self.describe_url(&mut span);
        span.text("client.address", self.peer.address_text()).number("client.port", self.peer.client.port());
        span.text("network.protocol.version", if self.peer.is_quic() { "3" } else { version_number(received.version) });
        request.headers().named("user-agent").next().inspect(|agent| _ = span.text("user_agent.original", agent));
        if trace.is_continued() {
            span.state(&request.headers().named("tracestate").collect::<Vec<_>>().join(&b','));
        }
        span.number("http.response.body.size", summary.response.body_bytes);
        span.text("ringroad.cache.result", summary.result.code());
        self.log.outcome.get().detail.inspect(|detail| _ = span.text("ringroad.cache.detail", detail.token()));
        if summary.status != 0 {
            span.number("http.response.status_code", summary.status);
        }
        // A client that leaves is no error of the server's.
        let is_cut =
            summary.upstream.is_some_and(|it| it.finish != Finish::Complete) && summary.finish != Finish::Complete;
        match summary.finish {
            _ if summary.status >= 500 => span.fail(&summary.status.to_string(), ""),
            Finish::TimedOut => span.fail("timeout", "the request has run into its active timeout"),
            _ if is_cut => span.fail("cut", "the origin's response has broken off"),
            _ => {}
        }
        self.trace_lookup();
    }

    /// The same for a transaction without a client, if it has been made a part of a trace.
    pub fn end_background_trace(&self, name: &str) {
        let span = self.known_trace().and_then(|trace| self.span_of(&trace, name, SpanKind::Internal, self.began));
        span.into_iter().for_each(|mut span| self.describe_url(&mut span));
    }

    /// Without the query, which may hold secrets.
    fn describe_url(&self, span: &mut Span) {
        let url = self.pristine_url();
        span.text("url.scheme", if self.received.get().is_over_tls { "https" } else { "http" })
            .text("url.path", url.path());
        if !url.host().is_empty() {
            span.text("server.address", url.host().trim_matches(['[', ']'])).number("server.port", url.port());
        }
    }

    fn trace_lookup(&self) {
        let Some(began) = self.log.when(Milestone::CacheReadBegin) else { return };
        if let Some((mut span, ended)) = self.span("cache lookup", began).zip(self.log.when(Milestone::CacheReadEnd)) {
            span.end_at(ended);
        }
    }

    /// What an earlier transaction in the same place has left does not count.
    fn known_trace(&self) -> Option<Trace> {
        self.log.trace.get().filter(|(id, _)| *id == self.id).map(|(_, trace)| trace)
    }

    fn decide_trace(&self) -> Trace {
        let (request, records) = (self.request(), self.records());
        let mut lines = request.headers().named("traceparent");
        let received = lines.next().filter(|_| lines.next().is_none()).and_then(TraceParent::parse);
        let is_trusted = received.is_some() && records.otel_trusted_clients.contains(self.peer.subject(&records));
        let trace = Trace::decide(received, is_trusted, records.otel_sample_rate);
        self.set_trace(trace);
        trace
    }
}

/// The method, if it is a known one. A client must not be able to make up names.
pub fn span_name(request: &Request) -> &str {
    if has_known_method(request) { request.method() } else { "HTTP" }
}

/// Names the request's method as OpenTelemetry's conventions do.
pub fn describe_method(span: &mut Span, request: &Request) {
    match has_known_method(request) {
        false => span.text("http.request.method", "_OTHER").text("http.request.method_original", request.method()),
        true => span.text("http.request.method", request.method()),
    };
}

fn has_known_method(request: &Request) -> bool {
    request.method_kind() != Method::Other || request.method() == "PATCH"
}

/// A version of HTTP as those conventions spell it.
pub fn version_number(version: Version) -> &'static str {
    match version {
        Version::Http10 => "1.0",
        Version::Http11 => "1.1",
        Version::Http2 => "2",
    }
}
