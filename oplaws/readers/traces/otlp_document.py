"""OTLP JSON that has to be read whole: indented, or as Tempo's and Jaeger's query services give it."""

import re
from dataclasses import replace

import pyarrow as pa

from oplaws.errors import InputError
from oplaws.readers.parsing.json_values import as_column, documents
from oplaws.readers.protocol import Batch, Chunk, Layout, State
from oplaws.readers.traces import otlp
from oplaws.readers.traces.otlp_spans import read_requests, request_type, unwrapped, with_usual_keys

NAME = "otlp-document"
LAYOUT: Layout = "document"

_OPENING = re.compile(
    rb'[\s\[]*\{\s*("(result|trace)"\s*:\s*\{\s*)?"(resource(Spans|Metrics|Logs)|batches)"\s*:\s*\['
)


def recognises(head: Chunk) -> bool:
    """A request that is not one of many on lines of their own."""
    return bool(_OPENING.match(head.data)) and not otlp.recognises(head)


def read(chunk: Chunk, state: State) -> Batch:
    """The spans of every request in the file."""
    requests = list(map(unwrapped, documents(replace(chunk, data=with_usual_keys(chunk.data)))))
    column, misshapen = as_column(requests, request_type(pa.string(), pa.string()))
    if misshapen:
        raise InputError(
            f"{chunk.path}: JSON value {misshapen[0] + 1} does not have the shape of OTLP's traces "
            "(resourceSpans, scopeSpans, spans). Export the traces again as OTLP JSON."
        )
    return read_requests(column, chunk, None)
