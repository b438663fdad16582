"""Reading a table's text or bytes as the store does, and its records as plain tuples."""

import io

import pyarrow as pa
from reading import read_in_pieces

from oplaws.options import ReadOptions
from oplaws.readers import registry
from oplaws.readers.parsing.text import open_content
from oplaws.readers.protocol import Chunk


def chunk_of(content=b"", **options):
    data = content.encode() if isinstance(content, str) else content
    read_options = ReadOptions(**options)
    return Chunk("t.csv", open_content(io.BytesIO(data), "t.csv", read_options.encoding).read(), read_options)


def read(content, **options):
    chunk = chunk_of(content, **options)
    return registry.choose(chunk).read(chunk, {})


def read_in_chunks(content, lines_each, **options):
    whole = chunk_of(content, **options)
    lines = io.BytesIO(whole.data).readlines()
    pieces = [b"".join(lines[first : first + lines_each]) for first in range(0, len(lines), lines_each)]
    return read_in_pieces(registry.choose(whole), pieces, whole.options)


def rows(batch, *columns):
    """The named columns of a batch's one table, with times as seconds since the epoch."""
    if not batch.tables:
        return []
    (table,) = batch.tables.values()
    return list(zip(*(_plain(table[name]) for name in columns), strict=True))


def rejected(batch):
    return dict(zip(batch.rejects["line"].to_pylist(), batch.rejects["reason"].to_pylist(), strict=True))


def _plain(column):
    if not pa.types.is_timestamp(column.type):
        return column.to_pylist()
    return [None if ticks is None else ticks / 10**9 for ticks in column.cast(pa.int64()).to_pylist()]
