"""OTLP JSON with a request on each line, as the OpenTelemetry Collector's file exporter writes it."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.readers.parsing.input_bounds import check_nesting
from oplaws.readers.parsing.json_values import DECODER, MISSHAPEN, as_column
from oplaws.readers.parsing.lines import Lines, Rejects, head_lines, joined, mask, matches
from oplaws.readers.protocol import Batch, Chunk, Layout, State
from oplaws.readers.traces.otlp_spans import read_requests, request_type, unwrapped, with_usual_keys

NAME = "otlp"
LAYOUT: Layout = "lines"

_OPENING = re.compile(r'\s*\{\s*"resource(Spans|Metrics|Logs)"\s*:\s*\[\s*\{\s*"')
_OTHER_SIGNALS = r'^\s*(\{\s*("resource(Metrics|Logs|Profiles)".*)?\}\s*)?$'


def recognises(head: Chunk) -> bool:
    """One of the first lines opens a request and goes on. The very first may have been cut by rotation."""
    return any(map(_OPENING.match, head_lines(head, 3)))


def read(chunk: Chunk, state: State) -> Batch:
    """The spans on each line. Lines of metrics and logs are skipped."""
    check_nesting(chunk.data, chunk.path)
    lines = Lines.of(replace(chunk, data=with_usual_keys(chunk.data)))
    has_spans = matches(lines.text, '"resourceSpans"')
    others = lines.where(~has_spans)
    strays = Rejects(others)
    strays.add(~matches(others.text, _OTHER_SIGNALS), "not a line of OTLP JSON")

    lines = lines.where(has_spans)
    damaged = Rejects(lines)
    requests = _as_specified(lines.text)
    if requests is None:
        requests = _one_by_one(lines.text)
        damaged.add(requests.is_null(), "not a whole OTLP request in JSON")
    batch = read_requests(requests, chunk, lines.numbers).with_rejects(strays.table(), damaged.table())
    empty = np.count_nonzero(damaged.keep & ~matches(lines.text, '"spanId"'))
    return replace(batch, skipped=int(strays.keep.sum() + empty))


def _as_specified(lines: pa.Array) -> pa.Array | None:
    """The requests by Arrow's parser, which is quicker but needs every value to have its specified type."""
    from pyarrow import json

    if not len(lines) or not mask(pc.starts_with(lines, '{"resourceSpans"')).all():
        return None
    text = joined(lines)
    schema = pa.schema(request_type(pa.int64(), pa.float64()))
    try:
        table = json.read_json(
            pa.BufferReader(text),
            json.ReadOptions(use_threads=False, block_size=text.size + 1),
            json.ParseOptions(schema, unexpected_field_behavior="ignore"),
        )
        table.validate(full=True)
    except pa.ArrowException:
        return None
    return table.to_struct_array().combine_chunks() if len(table) == len(lines) else None


def _one_by_one(lines: pa.Array) -> pa.Array:
    """The requests, with null for each line that is not one."""
    shape = request_type(pa.string(), pa.string())
    requests = [pa.array([], shape)]
    for line in lines:
        try:
            request = unwrapped(DECODER.decode(line.as_py()))
        except MISSHAPEN:
            request = None
        requests.append(as_column([request], shape)[0])
    return pa.concat_arrays(requests)
