"""Jaeger's JSON, from its user interface or its `/api/traces`."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.errors import InputError
from oplaws.readers.parsing.json_cursor import Cursor
from oplaws.readers.parsing.json_values import by_key, by_row, collector_paused, in_columns, items
from oplaws.readers.parsing.lines import HEAD_BYTES, mask, numbers
from oplaws.readers.protocol import Batch, Chunk, Layout, State
from oplaws.readers.traces.span_table import (
    ATTRIBUTES,
    EXPORT_AGAIN,
    RESOURCE,
    service_of,
    span_batch,
    stated_rates,
    with_misshapen,
)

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
    found: list[int] = []
    listed = (_with_service(span, trace) for trace in _traces(chunk, found) for span in trace["spans"])
    spans, misshapen = in_columns(listed, _SPAN)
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
    batch = with_misshapen(span_batch(columns, tags, "us", chunk, None), misshapen, "Jaeger")
    return batch.with_notes(_CAPPED) if set(found) & set(_USUAL_LIMITS) else batch


def _traces(chunk: Chunk, found: list[int]) -> Iterator[dict[str, Any]]:
    """Each trace in turn. `found` gets the number that each search found."""
    cursor = Cursor(chunk, EXPORT_AGAIN)
    for _ in cursor.documents():
        rest = {}
        found.append(0)
        for key in cursor.keys() if cursor.peek() == "{" else [_checked(cursor.value(), chunk)]:
            searched = key == "data" and cursor.peek() == "["
            rest[key] = None if searched else cursor.value()
            for _ in cursor.items() if searched else ():
                found[-1] += 1
                yield _checked(cursor.value(), chunk)
        if "data" not in rest or rest["data"]:
            yield _checked(rest, chunk)


def _checked(trace: Any, chunk: Chunk) -> Any:
    if not (isinstance(trace, dict) and isinstance(trace.get("spans"), list)):
        raise InputError(
            f"{chunk.path}: the JSON does not have the shape of Jaeger's traces (data, spans, processes). "
            "Save the answer of /api/traces as it comes."
        )
    return trace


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
    only_follows = mask(pc.and_(child.is_null(), follower.is_valid()))
    return pc.coalesce(child, follower, spans.field("parentSpanID")), only_follows
