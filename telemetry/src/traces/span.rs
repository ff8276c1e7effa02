//! One span, which is encoded as it is described.

use std::time::Instant;

use super::context::Trace;
use super::export::Tracer;
use super::otlp::{self, span::*};
use super::protobuf::Message;

/// What the standard asks to be kept of `tracestate`. A longer one is left out of spans, and is still passed on.
const STATE_LIMIT_BYTES: usize = 512;

#[derive(Clone, Copy)]
pub enum SpanKind {
    Internal = 1,
    /// The handling of a client's request.
    Server = 2,
    /// A request to another server.
    Client = 3,
}

/// It is queued for the collector when it is dropped, so work that is cancelled has its span too.
pub struct Span {
    tracer: Tracer,
    trace: Trace,
    message: Message,
    ended: Option<Instant>,
}

impl Span {
    /// The span that is `trace`'s own. `None` unless that is sampled.
    pub fn begin(tracer: &Tracer, trace: &Trace, name: &str, kind: SpanKind, began: Instant) -> Option<Box<Self>> {
        if !trace.own.is_sampled() {
            return None;
        }
        let (mut message, is_remote) = (Message(Vec::with_capacity(640)), trace.parent.is_some_and(|it| it.1));
        message.bytes(TRACE_ID, &trace.own.trace_id.to_be_bytes()).bytes(SPAN_ID, &trace.own.span_id.to_be_bytes());
        if let Some((parent, _)) = trace.parent {
            message.bytes(PARENT_SPAN_ID, &parent.to_be_bytes());
        }
        let flags = u32::from(trace.own.flags) | otlp::HAS_IS_REMOTE | if is_remote { otlp::IS_REMOTE } else { 0 };
        message.bytes(NAME, name.as_bytes()).number(KIND, kind as u64).fixed_32(FLAGS, flags);
        message.fixed_64(START_TIME, trace.unix_nanos(began));
        Some(Box::new(Self { tracer: tracer.clone(), trace: *trace, message, ended: None }))
    }

    pub fn text(&mut self, key: &str, value: impl AsRef<[u8]>) -> &mut Self {
        self.message.message(ATTRIBUTES, |pair| otlp::text_attribute(pair, key, value.as_ref()));
        self
    }

    pub fn number(&mut self, key: &str, value: impl Into<u64>) -> &mut Self {
        self.message.message(ATTRIBUTES, |pair| otlp::number_attribute(pair, key, value.into()));
        self
    }

    pub fn flag(&mut self, key: &str, value: bool) -> &mut Self {
        self.message.message(ATTRIBUTES, |pair| otlp::flag_attribute(pair, key, value));
        self
    }

    /// The value of `tracestate`.
    pub fn state(&mut self, value: &[u8]) {
        if (1..=STATE_LIMIT_BYTES).contains(&value.len()) && value.is_ascii() {
            self.message.bytes(TRACE_STATE, value);
        }
    }

    /// Notes that something has happened now.
    pub fn event(&mut self, name: &str) {
        self.message.message(EVENTS, |event| otlp::event(event, name, self.trace.unix_nanos(Instant::now())));
    }

    /// Marks it as failed, once at most. `kind` is one of few values.
    pub fn fail(&mut self, kind: &str, description: &str) {
        self.text("error.type", kind).message.message(STATUS, |status| otlp::error_status(status, description));
    }

    /// For one that is described afterwards. Any other ends when it is dropped.
    pub fn end_at(&mut self, ended: Instant) {
        self.ended = Some(ended);
    }
}

impl Drop for Span {
    fn drop(&mut self) {
        self.message.fixed_64(END_TIME, self.trace.unix_nanos(self.ended.unwrap_or_else(Instant::now)));
        self.tracer.queue(std::mem::take(&mut self.message.0));
    }
}
