"""Jaeger's JSON, from its user interface or its `/api/traces`."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.errors import InputError
from oplaws.readers.parsing.json_values import as_column, by_key, by_row, collector_paused, documents, items
from oplaws.readers.parsing.lines import HEAD_BYTES, mask, numbers
from oplaws.readers.protocol import REJECTS, Batch, Chunk, Layout, State
from oplaws.readers.traces.span_table import ATTRIBUTES, RESOURCE, service_of, span_batch, stated_rates
from oplaws.records import build

NAME = "jaeger"
LAYOUT: Layout = "document"

_OPENING = re.compile(rb'[\s\[]*\{\s*"(data|total|limit|offset|errors|traceID|spans|processes|warnings)"\s*:')
_SPAN_KEY = re.compile(rb'"(spanID|operationName)"\s*:')
_TAGS = ("span.kind", "error", "otel.status_code", "w3c.tracestate", *ATTRIBUTES)
_SPAN = pa.struct(
    dict.fromkeys(
        ("traceID", "spanID", "parentSpanID", "operationName", "startTime", "duration", *RESOURCE),
        pa.string(),
    )
    | {
        "references": pa.list_(pa.struct(dict.fromkeys(("refType", "traceID", "spanID"), pa.string()))),
        "tags": pa.list_(pa.struct({"key": pa.string(), "value": pa.string()})),
    }
)
_USUAL_LIMITS = (20, 50, 100, 200, 500, 1000, 1500, 2000, 5000, 10_000)  # on the results of a search

_CAPPED = (
    "A Jaeger export holds a round number of traces, as when a search reaches its limit. If it did, traces "
    "are missing, and throughput and utilization are too low: raise the limit, or export shorter periods."
)


def recognises(head: Chunk) -> bool:
    """A search's results, or one trace."""
    return bool(_OPENING.match(head.data) and _SPAN_KEY.search(head.data, 0, HEAD_BYTES))


@collector_paused()
def read(chunk: Chunk, state: State) -> Batch:
    """The spans of every trace. The copies that a download nests inside references are not among them."""
    searches = [_traces(document, chunk) for document in documents(chunk)]
    listed = [
        _with_service(span, trace) for traces in searches for trace in traces for span in trace["spans"]
    ]
    spans, misshapen = as_column(listed, _SPAN)
    spans = spans.drop_null()
    pairs, rows = items(spans, "tags")
    tags = by_key(pairs.field("key"), pairs.field("value"), rows, len(spans), _TAGS)
    parent, follows = _parents(spans)
    kind, start = pc.ascii_lower(tags["span.kind"]), numbers(spans.field("startTime"))
    columns = {
        "job": spans.field("traceID"),
        "span": spans.field("spanID"),
        "parent": parent,
        **service_of({key: spans.field(key) for key in RESOURCE}),
        "rate": stated_rates(tags["w3c.tracestate"]),
        "name": spans.field("operationName"),
        # Its parent does not wait for a span that only follows from it.
        "kind": pc.if_else(
            follows & ~mask(pc.is_in(kind, pa.array(["client", "producer"]))), "consumer", kind
        ),
        "start": pa.array(start),
        "end": pa.array(start + numbers(spans.field("duration"))),
        "failed": mask(pc.equal(tags["error"], "true")) | mask(pc.equal(tags["otel.status_code"], "ERROR")),
    }
    batch = span_batch(columns, tags, "us", chunk, None)
    texts = [ascii(listed[place])[:200] for place in misshapen]
    odd = build(REJECTS, len(texts), {"reason": "not the shape of a Jaeger span", "text": texts})
    notes = (_CAPPED,) if any(len(traces) in _USUAL_LIMITS for traces in searches) else ()
    return replace(
        batch, facts=replace(batch.facts, notes=notes), rejects=pa.concat_tables([odd, batch.rejects])
    )


def _traces(document: Any, chunk: Chunk) -> list[dict[str, Any]]:
    traces = document.get("data", [document]) or [] if isinstance(document, dict) else None
    if not isinstance(traces, list) or not all(
        isinstance(t, dict) and isinstance(t.get("spans"), list) for t in traces
    ):
        raise InputError(
            f"{chunk.path}: the JSON does not have the shape of Jaeger's traces (data, spans, processes). "
            "Save the answer of /api/traces as it comes."
        )
    return traces


def _with_service(span: Any, trace: dict[str, Any]) -> Any:
    """The span with its service's name and only the tags that matter, or text for a misshapen one."""
    try:
        process = span.get("process") or (trace.get("processes") or {}).get(span.get("processID"), {})
        tags = [
            {"key": tag["key"], "value": "true" if tag.get("value") is True else str(tag.get("value", ""))}
            for tag in span.get("tags") or []
            if tag["key"] in _TAGS
        ]
        own = {
            tag["key"]: str(tag.get("value")) for tag in process.get("tags") or [] if tag["key"] in RESOURCE
        }
        return span | own | {"service.name": process.get("serviceName"), "tags": tags}
    except (AttributeError, KeyError, TypeError):
        return str(span)


def _parents(spans: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Each span's parent in its own trace, and whether it only follows from that."""
    references, rows = items(spans, "references")
    kind, trace, target = references.flatten()
    elsewhere = mask(pc.not_equal(trace, spans.field("traceID").take(rows)))
    child, follower = (
        by_row(target.filter(chosen), rows.filter(chosen), len(spans))
        for chosen in (mask(pc.equal(kind, name)) & ~elsewhere for name in ("CHILD_OF", "FOLLOWS_FROM"))
    )
    return pc.coalesce(child, follower, spans.field("parentSpanID")), mask(
        pc.and_(child.is_null(), follower.is_valid())
    )
