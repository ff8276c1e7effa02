//! Traces for OpenTelemetry. A core encodes each sampled span and queues it, and a thread sends them by OTLP over HTTP.

mod context;
mod export;
mod otlp;
mod protobuf;
mod span;

pub use context::{Trace, TraceParent};
pub(crate) use export::Exporter;
pub use export::Tracer;
pub use span::{Span, SpanKind};
