"""Tables as Parquet files. A reject's line is its row's number."""

from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oplaws.errors import InputError
from oplaws.options import ReadOptions
from oplaws.readers.parsing.lines import Lines, flat
from oplaws.readers.parsing.text import binary_kind
from oplaws.readers.protocol import Batch, Chunk, Layout, State
from oplaws.readers.tables.read import plan, read_table
from oplaws.records import EVENTS, SCHEMAS, VISITS

NAME = "parquet"
LAYOUT: Layout = "document"

ROWS_AT_ONCE = 500_000


def recognises(head: Chunk) -> bool:
    """Whether the file opens as Parquet does."""
    return binary_kind(head.data) == NAME


def read(chunk: Chunk, state: State) -> Batch:
    """The records in a whole file."""
    return Batch.concat(list(batches(pa.BufferReader(chunk.data), chunk.path, chunk.options)))


def batches(file: BinaryIO, path: str, options: ReadOptions) -> Iterator[Batch]:
    """The same for a seekable file, with only some of its rows in memory at once."""
    chunk, state, first = Chunk(path, b"", options), State(), 1
    for headers, rows in _rows(file, chunk):
        cells = dict(zip(rows.schema.names, rows.columns, strict=True))
        batch = read_table(headers, cells, partial(_as_lines, rows, first), chunk, state)
        state, first = batch.state, first + rows.num_rows
        yield batch


def _rows(file: BinaryIO, chunk: Chunk) -> Iterator[tuple[list[str], pa.RecordBatch]]:
    import pyarrow.parquet as pq

    try:
        parquet = pq.ParquetFile(file)
        headers = parquet.schema_arrow.names
        if _is_part(parquet.schema_arrow):
            raise InputError(f"{chunk.path}: this is a part of a store. Name the store's folder instead.")
        used = list(dict.fromkeys(plan(headers, chunk)[0].values()))
        for rows in parquet.iter_batches(ROWS_AT_ONCE, columns=used, use_threads=False):
            rows.validate(full=True)
            yield headers, pa.record_batch({name: _plain(rows[name], name, chunk.path) for name in used})
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"{chunk.path}: the Parquet data is truncated or corrupt ({str(error).strip():.200}). "
            "If the file is still being written, try again when it is whole; otherwise export it again."
        ) from None


def _is_part(found: pa.Schema) -> bool:
    """Whether these are the columns of a store's table, of which an older store lacks the last few."""
    fewest = len(EVENTS) - 1
    tables = (schema for schema in SCHEMAS.values() if schema is not VISITS)
    return any(list(found) == list(schema)[: max(len(found), fewest)] for schema in tables)


def _plain(column: pa.Array, name: str, path: str) -> pa.Array:
    """A column as text, numbers or times. Ids that are bytes, as UUIDs are, become hexadecimal."""
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if pa.types.is_fixed_size_binary(kind):
        distinct = column.dictionary_encode()
        return pa.array([value.hex() for value in distinct.dictionary.to_pylist()], pa.string()).take(
            distinct.indices
        )
    if pa.types.is_nested(kind):
        raise InputError(
            f"{path}: {name} holds values of the type {kind}, not text, numbers or times. "
            "Give its role to another column with --column ROLE=HEADER, or to none with --column ROLE=-."
        )
    return column.cast(pa.string()) if kind in (pa.binary(), pa.large_binary(), pa.binary_view()) else column


def _as_lines(rows: pa.RecordBatch, first: int) -> Lines:
    cells = [flat(column).cast(pa.string()) for column in rows.columns]
    text = pc.binary_join_element_wise(*cells, ",", null_handling="replace")
    return Lines(text, np.arange(rows.num_rows) + first)
