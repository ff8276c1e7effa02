//! The messages of OTLP for traces, by the field numbers of opentelemetry-proto.

use super::protobuf::{Message, find};

/// Longer text is cut, which bounds a span.
const TEXT_LIMIT_BYTES: usize = 512;

/// The fields of `Span`.
pub mod span {
    pub const TRACE_ID: u64 = 1;
    pub const SPAN_ID: u64 = 2;
    pub const TRACE_STATE: u64 = 3;
    pub const PARENT_SPAN_ID: u64 = 4;
    pub const NAME: u64 = 5;
    pub const KIND: u64 = 6;
    pub const START_TIME: u64 = 7;
    pub const END_TIME: u64 = 8;
    pub const ATTRIBUTES: u64 = 9;
    pub const EVENTS: u64 = 11;
    pub const STATUS: u64 = 15;
    pub const FLAGS: u64 = 16;
}

/// Beside the trace's own flags: it is known whether the parent is another process's, and it is.
pub const HAS_IS_REMOTE: u32 = 0x100;
pub const IS_REMOTE: u32 = 0x200;

/// Fills in a `KeyValue`.
pub fn text_attribute<'a>(pair: &'a mut Message, key: &str, value: &[u8]) -> &'a mut Message {
    pair.bytes(1, key.as_bytes()).message(2, |any| text(any, 1, value))
}

pub fn flag_attribute<'a>(pair: &'a mut Message, key: &str, value: bool) -> &'a mut Message {
    pair.bytes(1, key.as_bytes()).message(2, |any| any.number(2, value.into()))
}

pub fn number_attribute<'a>(pair: &'a mut Message, key: &str, value: u64) -> &'a mut Message {
    pair.bytes(1, key.as_bytes()).message(2, |any| any.number(3, value))
}

/// Fills in an `Event`.
pub fn event<'a>(event: &'a mut Message, name: &str, unix_nanos: u64) -> &'a mut Message {
    event.fixed_64(1, unix_nanos).bytes(2, name.as_bytes())
}

/// Fills in a `Status`.
pub fn error_status<'a>(status: &'a mut Message, description: &str) -> &'a mut Message {
    text(status, 2, description.as_bytes()).number(3, 2)
}

/// A decoder refuses the whole batch for one string that is not UTF-8.
fn text<'a>(message: &'a mut Message, field: u64, value: &[u8]) -> &'a mut Message {
    let text = String::from_utf8_lossy(&value[..value.len().min(TEXT_LIMIT_BYTES)]);
    message.bytes(field, text[..text.floor_char_boundary(TEXT_LIMIT_BYTES)].as_bytes())
}

/// An `ExportTraceServiceRequest` with the encoded `spans` of the process that has these attributes.
pub fn request(attributes: &[(&str, &str)], spans: &[Vec<u8>]) -> Vec<u8> {
    let mut request = Message::default();
    request.message(1, |resource_spans| {
        resource_spans.message(1, |resource| {
            attributes.iter().fold(resource, |resource, (key, value)| {
                resource.message(1, |pair| text_attribute(pair, key, value.as_bytes()))
            })
        });
        resource_spans.message(2, |scope_spans| {
            scope_spans.message(1, |scope| scope.bytes(1, b"ringroad").bytes(2, env!("CARGO_PKG_VERSION").as_bytes()));
            spans.iter().fold(scope_spans, |scope_spans, span| scope_spans.bytes(2, span))
        })
    });
    request.0
}

/// How many spans an `ExportTraceServiceResponse` rejects, and what it says.
pub fn rejections(response: &[u8]) -> (u64, String) {
    let (_, partial) = find(response, 1).unwrap_or_default();
    (find(partial, 1).unwrap_or_default().0, message_of(partial))
}

/// The text of a partial success, or of the `Status` that comes with a failure. It is fit for a log.
pub fn message_of(status: &[u8]) -> String {
    let (_, text) = find(status, 2).unwrap_or_default();
    text[..text.len().min(TEXT_LIMIT_BYTES)].escape_ascii().to_string()
}
