"""Reads an OTLP request for traces with OpenTelemetry's own decoder, and prints its spans as a list in JSON."""

import json
import sys
from collections.abc import Iterable

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.common.v1.common_pb2 import KeyValue
from opentelemetry.proto.trace.v1.trace_pb2 import Span, Status


def values(pairs: Iterable[KeyValue]) -> dict[str, object]:
    listed = [(pair.key, getattr(pair.value, str(pair.value.WhichOneof("value")))) for pair in pairs]
    assert len(dict(listed)) == len(listed), f"a key is repeated in {listed}"
    return dict(listed)


request = ExportTraceServiceRequest.FromString(sys.stdin.buffer.read())
size = request.ByteSize()
request.DiscardUnknownFields()
assert request.ByteSize() == size, "there are fields that the decoder does not know"
spans = [
    {
        "trace": span.trace_id.hex(),
        "id": span.span_id.hex(),
        "parent": span.parent_span_id.hex(),
        "state": span.trace_state,
        "flags": span.flags,
        "name": span.name,
        "kind": Span.SpanKind.Name(span.kind),
        "start": span.start_time_unix_nano,
        "end": span.end_time_unix_nano,
        "status": Status.StatusCode.Name(span.status.code),
        "message": span.status.message,
        "events": {event.name: event.time_unix_nano for event in span.events},
        "scope": scope.scope.name,
        **values(resource.resource.attributes),
        **values(span.attributes),
    }
    for resource in request.resource_spans
    for scope in resource.scope_spans
    for span in scope.spans
]
json.dump(spans, sys.stdout)
